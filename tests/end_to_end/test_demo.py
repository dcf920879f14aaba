import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from datetime import UTC, datetime, timedelta
from itertools import takewhile

import httpx
import pytest
from lxml import html
from sgp4.api import Satrec
from typer.testing import CliRunner

from orbfuse import OrbfuseError
from orbfuse.cli import build_app


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    out = tmp_path_factory.mktemp("demo") / "with a space"
    out.mkdir()
    (out / "notes.txt").write_text("mine")
    # Settings meant for a user's real service must not reach the demo's own.
    environment = os.environ | {"ORBFUSE_TOKEN": "another-service"}
    command = [sys.executable, "-m", "orbfuse", "demo", "--out", out, "--serve", "--json"]
    command += ["--date", "2025-04-24"]
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as process:
        try:
            lines = takewhile(lambda line: line != "}\n", process.stdout)
            yield out, json.loads("".join(lines) + "}")
        finally:
            process.terminate()
    assert process.returncode == 0 or os.name == "nt"


def test_console_stays_up_on_the_demos_data(demo):
    with httpx.Client(base_url=demo[1]["url"], trust_env=False, timeout=120) as web:
        overview = web.get("/").text
        assert "RADAR-ITALY" in overview and "manoeuvre" in overview
        chained = html.fromstring(web.get("/sensors/SCOPE-CHILE").text)
    assert len(chained.xpath("//ol[@class='chain']/li")) == 4


def test_service_finds_every_hidden_bias(demo):
    out, found = demo
    truth = json.loads((out / "simulated/truth/biases.json").read_text())
    assert len(truth) == 5
    for sensor, biases in truth.items():
        entry = found["sensors"][sensor]
        ((key, true),) = biases.items()
        sigma = entry[key.replace("_bias", "_bias_sigma")]
        assert entry[key] == pytest.approx(true, abs=3 * sigma)
        # The widest is a 24th: at GEO, a clock's error is much like the offsets of the tracks.
        assert sigma < abs(true) / 16
        assert entry["trust"] == ("suspect" if sensor == "RADAR-ITALY" else "trusted")


def test_service_handles_the_fault_the_burn_and_the_track_with_no_label(demo):
    fault, burn, track = demo[1]["events"]
    step = re.search(r"stepped by ([\d.]+) m at 2025-04-25T0[34]", fault["found"])
    assert float(step[1]) == pytest.approx(150, abs=15)
    size, time = re.fullmatch(r"([\d.]+) m/s at (\S+)", burn["found"]).groups()
    assert float(size) == pytest.approx(0.3, abs=0.03)
    assert abs(datetime.fromisoformat(time) - datetime(2025, 4, 24, 22, 30)) < timedelta(minutes=15)
    sent = (demo[0] / "simulated/unlabelled/SCOPE-NAMIBIA.tdm").read_text()
    assert "PARTICIPANT_2 = UNKNOWN" in sent and track["happened"].split()[-1] not in sent
    assert track["found"] == track["happened"]


def test_every_orbit_is_far_better_and_as_good_as_it_claims(demo):
    out, found = demo
    assert len(found["objects"]) == 6
    for name, entry in found["objects"].items():
        assert entry["error_after_m"] < min(
            entry["error_before_m"] / 10, 3 * entry["position_sigma_m"]
        )
        lines = (out / f"pulled/{name}.tle").read_text().splitlines()
        assert Satrec.twoline2rv(*lines[-2:]).satnum == int(name)


def test_report_has_the_truth_and_the_chain_through_a_shared_object(demo):
    page = html.parse(demo[0] / "report.html").getroot()
    attention = page.get_element_by_id("attention").text_content()
    assert "RADAR-ITALY" in attention and "90004" in attention
    assert len(page.get_element_by_id("truth").xpath(".//svg/title")) == 5
    assert len(page.xpath("//*[@id='chain']//tr[th='SCOPE-CHILE']//li")) == 4


def run(*words):
    """Run a command in this process, which spares each one its start-up."""
    return CliRunner().invoke(build_app(), list(map(str, words)), catch_exceptions=False)


def test_second_run_is_of_the_last_day_replaces_the_first_and_keeps_the_users_files(demo, tmp_path):
    out = shutil.copytree(demo[0], tmp_path / "copy")
    orbit = (out / "pulled/90006.tle").read_text()
    printed = run("demo", "--out", out, "--seed", 1).stdout
    assert all(name in printed for name in (*demo[1]["sensors"], *demo[1]["objects"]))
    assert (out / "pulled/90006.tle").read_text() != orbit
    assert (out / "notes.txt").read_text() == "mine"
    start = tomllib.loads((out / "scenario.toml").read_text())["start"].replace(tzinfo=UTC)
    assert timedelta(days=1) <= datetime.now(UTC) - start < timedelta(days=2, hours=1)


def test_users_own_report_is_never_overwritten(tmp_path):
    (tmp_path / "report.html").write_text("mine")
    with pytest.raises(OrbfuseError, match="--out"):
        run("demo", "--out", tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.skipif(os.name == "nt", reason="splits the commands as a POSIX shell does")
def test_commands_by_hand_give_the_same_answer(demo, monkeypatch):
    out, found = demo
    lines = (out / "commands.txt").read_text().splitlines()
    assert shlex.split(lines[1]) == ["cd", str(out.resolve())]
    monkeypatch.chdir(out)
    simulate, serve, *rest = (shlex.split(line)[1:] for line in lines if line.startswith("orbfuse"))
    assert run(*simulate).exit_code == 0
    command = [sys.executable, "-m", "orbfuse", *serve, "--listen", "127.0.0.1:0", "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as server:
        try:
            monkeypatch.setenv("ORBFUSE_SERVER", json.loads(server.stdout.readline())["address"])
            for words in rest:
                assert run(*words).exit_code == 0, words
            served = json.loads(run("sensors", "show", "SCOPE-CHILE", "--json").stdout)
        finally:
            server.terminate()
    fused = json.loads((out / "by-hand/fused/summary.json").read_text())["sensors"]["SCOPE-CHILE"]
    expected = found["sensors"]["SCOPE-CHILE"]
    # The command is not given the track with no label.
    for entry, sigmas in ((served, 0.05), (fused, 0.2)):
        tolerance_s = sigmas * expected["time_bias_sigma_s"]
        assert entry["time_bias_s"] == pytest.approx(expected["time_bias_s"], abs=tolerance_s)
    assert (out / "by-hand/90006.oem").read_text().startswith("CCSDS_OEM_VERS")
