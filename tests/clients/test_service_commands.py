"""The commands of the service, run in this process against a server on loopback."""

import json
import signal
import subprocess
import sys

import pytest
from typer.testing import CliRunner

from orbfuse.cli import build_app
from orbfuse.client import Client, ServiceError
from orbfuse.client._follow import Follower
from orbfuse_ccsds import OrbfuseError
from orbfuse_server.server import Server
from tests.server.support import eventually, in_thread, network, range_tdm, read, running


@pytest.fixture
def orbfuse(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    for name, content in network().items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(content)
    app = build_app()
    with running(tmp_path / "data") as (server, _):

        def run(line, status=0):
            environment = {"ORBFUSE_SERVER": server.address}
            done = CliRunner().invoke(app, line, env=environment, catch_exceptions=False)
            assert done.exit_code == status, done.output
            return json.loads(done.stdout) if "--json" in line else done

        yield run


def test_from_files_to_products(orbfuse, tmp_path):
    assert "sensor A is not known" in orbfuse("push tracking").stderr
    assert "waiting" in orbfuse("tracks list --state waiting").stdout
    orbfuse("sensors import sensors.csv")
    orbfuse("push reference --reference")
    report = orbfuse("push priors tracking --wait --json")
    assert (report["updated_object_count"], report["failed_objects"]) == (3, {})
    assert [entry["repeated"] for entry in report["files"]] == [False] * 3 + [True] * 2

    shown = orbfuse("sensors show A --json")
    assert abs(shown["range_bias_m"] - 80) < 3 * shown["range_bias_sigma_m"]
    orbfuse("pull 90002 --format oem --step 600 --frame TEME -o orbit.oem")
    assert read((tmp_path / "orbit.oem").read_text()).segments[0].metadata.ref_frame == "TEME"
    assert orbfuse("pull 90002").stdout in orbfuse("pull --all").stdout
    assert orbfuse("pull 90002 --as-of 2100-01-01").stdout == orbfuse("pull 90002").stdout
    assert orbfuse("watch 90002 --cursor 0 --count 1 --json")["orbit"]["version"] == 1
    assert "CORRECTION_RANGE" in orbfuse("tracks export --sensor A --calibrated").stdout
    assert orbfuse("messages download 1").stdout_bytes == network()["tracking/A.tdm"]

    reports = ["sensors list", "sensors show A", "sensors history A", "objects list", "status"]
    reports += ["objects show 90002", "objects history 90002", "messages list", "tracks list"]
    for line in [*reports, "jobs list", "jobs show 1", "audit"]:
        assert orbfuse(line).stdout.strip()
        assert orbfuse(f"{line} --json")

    orbfuse("objects update 90002 --alias FRIEND")
    orbfuse("sensors update A --shared --centre North")
    orbfuse("messages withdraw 2 --wait")
    assert orbfuse("objects show friend --json")["id"] == "90002"
    listed = [
        (s["centre"], s["shared"], s["trust"] is None) for s in orbfuse("sensors list --json")
    ]
    assert listed == [("North", True, False), ("", False, True)]


def test_one_bad_file_does_not_stop_the_others(orbfuse, tmp_path):
    (tmp_path / "priors" / "0.opm").write_text("CCSDS_OPM_VERS = 2.0\nnonsense\n")

    done = orbfuse("push priors", status=1)

    assert done.stderr.startswith("error: 0.opm:2: ")
    assert len(orbfuse("objects list --json")) == 3
    orbfuse("pull", status=2)
    orbfuse("push priors/0.opm --follow", status=2)


def test_tokens_backup_and_restore(orbfuse, tmp_path):
    orbfuse("push priors")
    secret = orbfuse("tokens create --role administrator --data data").stdout.strip()
    with pytest.raises(ServiceError, match="needs a token"):
        orbfuse("objects list")
    made = orbfuse(f"tokens create --role centre --subject North --token {secret} --json")
    orbfuse(f"tokens revoke {made['name']} --token {secret}")
    assert orbfuse(f"tokens list --token {secret} --json")[0]["revoke_time"]

    orbfuse(f"backup remote --token {secret}")
    orbfuse("backup local --data data")
    with pytest.raises(OrbfuseError, match="file exists"):
        orbfuse("backup local --data data")
    with pytest.raises(OrbfuseError, match="running server"):
        orbfuse("restore local --data data")
    for name in ("remote", "local"):
        orbfuse(f"restore {name} --data from-{name}")
        with (
            running(tmp_path / f"from-{name}") as (server, _),
            Client(server.address, secret) as new,
        ):
            assert new.status().object_count == 3


def test_following_a_folder_keeps_what_is_unsent_through_an_outage(tmp_path):
    inbox = tmp_path / "inbox"
    inbox.mkdir()

    def two_steps(follower):
        assert not list(follower.step())  # A file must first be seen not to change.
        return [(path.name, isinstance(end, Exception)) for path, end in follower.step()]

    with running(tmp_path / "data") as (server, _):
        client = Client(server.address, retry_s=0)
        follower = Follower(client, inbox)
        for name, content in (
            ("1.tdm", range_tdm()),
            ("2.tdm", b"?"),
            ("3.part", range_tdm(minute=9)),
        ):
            (inbox / name).write_bytes(content)
        assert two_steps(follower) == [("1.tdm", False), ("2.tdm", True)]

    (inbox / "2.tdm").write_bytes(range_tdm(minute=1))
    with pytest.raises(ServiceError, match="No orbfuse server answers"):
        two_steps(follower)
    client.close()

    with (
        Server(tmp_path / "data", listen=server.address, make_worker=in_thread),
        Client(server.address) as client,
    ):
        assert two_steps(Follower(client, inbox)) == [("2.tdm", False)]
        (inbox / "3.part").rename(inbox / "3.tdm")
        command = [sys.executable, "-m", "orbfuse", "push", "--follow", inbox]
        with subprocess.Popen([*command, "--server", server.address]) as process:
            try:
                eventually(lambda: len(list(client.messages())) == 3)
            finally:
                process.terminate()
        assert process.returncode == 0


def test_a_push_imports_none_of_the_numerical_code():
    code = (
        "import sys, orbfuse.cli, orbfuse.client; orbfuse.cli.build_app();"
        "print(*{'numba', 'scipy', 'sqlalchemy', 'orbfuse_server'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""


def test_help_shows_no_value_beside_a_flag(cli):
    shown = cli("sensors", "import", "--help").stdout
    assert "--shared" in shown
    assert "bool" not in shown
