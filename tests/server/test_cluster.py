"""Dask gives the local result, and says so when it cannot give any."""

import math
import sys
import time
from pathlib import Path

import pytest

import orbfuse
from benchmarks import service_scale
from orbfuse_ccsds import OrbfuseError
from orbfuse_fusion.execution import cluster as clusters
from orbfuse_fusion.execution.parallel import map_objects
from tests.server.dask import Dask, kill
from tests.server.errands import fatal_for_13, hold
from tests.server.postgres import free_port
from tests.server.support import SETTINGS_TOML, eventually, load, network, prepare, running


@pytest.fixture
def dask(monkeypatch):
    monkeypatch.setenv("DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES", "0")
    with Dask() as started:
        yield started


def test_the_commands_give_the_local_files_when_a_worker_is_killed(tmp_path):
    # The field differs from the packaged one, and only the command's own folder has it.
    field = Path(clusters.__file__).parents[1] / "dynamics" / "data" / "egm2008.gfc"
    files = network(geostationary=11) | {"own.gfc": field.read_bytes().replace(b"-4.84", b"-4.85")}
    assert files["own.gfc"] != field.read_bytes()
    settings = f'{SETTINGS_TOML}gravity_file = "own.gfc"\n[filter]\ngroup_size = 2\n'

    found = service_scale.on_a_cluster(tmp_path, files, settings=settings)

    assert found["fuse"]["a_busy_worker_was_killed"]
    for command in found.values():
        assert command["objects"] == {"converged": 12}
        assert command["files"] > 24
        assert command["files_that_differ"] == command["lines_on_stderr_only_with_dask"] == []


def test_an_object_that_kills_its_worker_costs_only_itself(dask):
    dask.add_worker(threads=2, nanny=True)
    ids = [str(number) for number in range(600)]
    with orbfuse.Cluster(dask.address) as cluster:
        done = map_objects(fatal_for_13, ids, int, executor=cluster)
        with pytest.raises(ValueError, match="math domain"):
            cluster.submit(math.sqrt, -1).result()

    assert done.pop("13").reason == "WORKER_DIED"
    assert done == {name: int(name) ** 2 for name in ids if name != "13"}


def test_no_workers_unfit_workers_and_a_lost_scheduler_are_told(dask, tmp_path, monkeypatch):
    def reason_of(future):
        return future.exception(60).problem.reason

    told = []
    with orbfuse.Cluster(dask.address, wait_s=0.5, on_waiting=told.append) as cluster:
        assert reason_of(cluster.submit(abs, -1)) == "NO_WORKERS"
        assert "has no workers" in told[0]

        (tmp_path / "orbfuse_fusion.py").write_text("raise ImportError('no orbfuse here')")
        bare = dask.add_worker(PYTHONPATH=str(tmp_path))
        eventually(lambda: cluster.threads)
        assert reason_of(cluster.submit(abs, -1)) == "WORKER_UNFIT"
        with pytest.raises(OrbfuseError, match=r"cannot load this orbfuse .*no orbfuse here"):
            orbfuse.Cluster(dask.address)
        kill(bare)
        eventually(lambda: not cluster.threads)

        dask.add_worker()
        eventually(lambda: cluster.threads)
        assert cluster.submit(abs, -1).result(60) == 1
        with monkeypatch.context() as patch:
            own = clusters.stamp()
            patch.setattr(clusters, "stamp", lambda: own | {"orbfuse": "9.0"})
            with pytest.raises(OrbfuseError, match=r"has orbfuse .*, where this has 9\.0\."):
                orbfuse.Cluster(dask.address)

        running = cluster.submit(hold, tmp_path / "begun", tmp_path / "end")
        queued = cluster.submit(hold, tmp_path / "never", tmp_path / "end")
        eventually((tmp_path / "begun").exists)
        assert queued.cancel()
        after = cluster.submit(abs, -2)
        time.sleep(0.5)
        (tmp_path / "end").touch()
        assert (running.result(60), after.result(60)) == (None, 2)
        assert not (tmp_path / "never").exists()

        held = cluster.submit(hold, tmp_path / "again", tmp_path / "no end")
        eventually((tmp_path / "again").exists)
        kill(dask.scheduler)
        assert reason_of(held) == reason_of(cluster.submit(abs, -1)) == "SCHEDULER_LOST"


def test_a_server_s_jobs_wait_for_the_cluster(dask, tmp_path):
    with (
        orbfuse.Cluster(dask.address) as cluster,
        running(tmp_path, cluster=cluster, workers=None) as (server, client),
    ):
        prepare(client, network())
        assert client.status().hindrance.reason == "NO_WORKERS"
        kill(dask.scheduler)
        eventually(lambda: client.status().hindrance.reason.startswith("SCHEDULER_"))
        dask.start_scheduler()
        dask.add_worker(threads=3)
        load(client, network())

        assert len(server.scheduler.lanes) == 3
        assert not client.status().HasField("hindrance")
        assert not any(job.failure_count for job in client.jobs())
        assert client.sensor_summary("A")["range_bias_m"] == pytest.approx(80, abs=6)


def test_a_scheduler_that_cannot_be_had_is_refused(monkeypatch):
    monkeypatch.setattr(clusters, "_CONNECT_S", 0.3)
    with pytest.raises(OrbfuseError, match="No Dask scheduler answers"):
        orbfuse.Cluster(f"127.0.0.1:{free_port()}")
    for address in ("", "127.0.0.1", "http://127.0.0.1:1", "127.0.0.1:99999"):
        with pytest.raises(OrbfuseError, match="no address of a Dask scheduler"):
            orbfuse.Cluster(address)
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(OrbfuseError, match=r"\[scale\]"):
        orbfuse.Cluster(f"127.0.0.1:{free_port()}")
