"""The examples for each kind of user, and the contract for other languages."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from orbfuse.client import Client
from tests.server.support import network, prepare, read

ROOT = Path(__file__).resolve().parents[2]
EXAMPLES = ROOT / "examples" / "service"


def test_each_kind_of_user(service, tmp_path):
    address, files = service[0].address, network()
    names = ["sensors.csv", "priors/90002.opm", "tracking/B.tdm"]
    for name in names:
        (tmp_path / Path(name).name).write_bytes(files[name])

    def run(script, token, *arguments, given=None):
        environment = os.environ | {"ORBFUSE_SERVER": address, "ORBFUSE_TOKEN": token}
        command = [sys.executable, EXAMPLES / script, *arguments]
        options = {"env": environment, "cwd": tmp_path, "input": given, "timeout": 300}
        return subprocess.check_output(command, text=True, **options)

    tokens = dict(map(str.split, run("administrator.py", "", "North", "A", "backup").splitlines()))
    assert (tmp_path / "backup").stat().st_size

    assert "range_bias" in run("centre.py", tokens["centre"], *(Path(name).name for name in names))

    segments = read(files["tracking/A.tdm"].decode()).segments
    ranges = [s.records.select("RANGE") for s in segments if s.metadata.participants[2] == "90002"]
    lines = [f"{t} {km * 1e3}\n" for r in ranges for t, km in zip(r.epochs, r.value, strict=True)]
    sent = run("sensor_site.py", tokens["sensor"], "A", "90002", given="".join(lines))
    assert sent == "batch 1 is stored\n"
    with Client(address, tokens["sensor"]) as client:
        client.wait()
        assert client.sensor_summary("A")["used"] == len(lines)

    for version in (1, 2):
        printed = run("consumer.py", tokens["consumer"], "90002", "cursor", "1")
        assert printed.startswith(f"version {version}, ")
        assert "\n2 90002 " in printed


@pytest.mark.skipif(not (shutil.which("node") and shutil.which("npm")), reason="needs node and npm")
def test_a_node_client_built_from_the_proto_files_alone(client, tmp_path):
    command = [
        "npm",
        "install",
        "--prefix",
        tmp_path,
        "--ignore-scripts",
        "--no-audit",
        "--no-fund",
    ]
    command += [
        "--fetch-retries=0",
        "--fetch-timeout=20000",
        "@grpc/grpc-js@1",
        "@grpc/proto-loader",
    ]
    installed = subprocess.run(command, capture_output=True, text=True, timeout=300)
    if installed.returncode:
        pytest.skip(f"npm could not install the gRPC packages: {installed.stderr[:200]}")
    protos = tmp_path / "proto" / "orbfuse_api" / "v1"
    protos.mkdir(parents=True)
    for file in (ROOT / "proto" / "orbfuse_api" / "v1").glob("*.proto"):
        shutil.copy(file, protos)
    shutil.copy(EXAMPLES / "node_client.js", tmp_path)
    (tmp_path / "A.tdm").write_bytes(network()["tracking/A.tdm"])
    prepare(client, network())

    command = ["node", "node_client.js", "proto", client.server, "A.tdm", "90002"]
    direct = os.environ | {"no_grpc_proxy": "127.0.0.1"}
    tle = subprocess.check_output(command, cwd=tmp_path, env=direct, text=True, timeout=300)

    orbit = client.orbit("90002")
    assert (tle, orbit.status) == (orbit.tle, "converged")
    assert next(client.messages()).file_name == "A.tdm"


def test_the_proto_files_pass_the_lint_and_the_stubs_are_current():
    subprocess.run([sys.executable, ROOT / "proto" / "generate.py", "--check"], check=True)
