import math
import os
import time
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor

import pytest

from orbfuse_ccsds.errors import OrbfuseError, Problem
from orbfuse_fusion.execution import parallel
from orbfuse_fusion.execution.processes import Processes, report_progress
from tests.server.errands import fatal_for_13


@pytest.mark.parametrize("threads", [0, 3])
def test_a_failure_costs_one_object_and_the_order_holds(threads):
    ids, reports = [str(number) for number in range(300, -2, -1)], []

    done = parallel.map_objects(
        math.sqrt,
        ids,
        float,
        executor=ThreadPoolExecutor(threads) if threads else None,
        progress=lambda *counts: reports.append(counts),
    )

    assert list(done) == ids
    assert done["9"] == 3.0
    assert [name for name in ids if isinstance(done[name], Problem)] == ["-1"]
    assert reports == [(count + 1, len(ids)) for count in range(len(ids))]


def test_long_work_moves_to_other_processes(monkeypatch):
    monkeypatch.setattr(parallel, "_WORTH_A_POOL_S", 0.1)
    monkeypatch.setenv("ORBFUSE_WORKERS", "2")

    done = parallel.map_objects(lambda s: time.sleep(s) or os.getpid(), "abcdef", lambda _: 0.3)

    assert done["a"] == os.getpid() != done["f"]


def test_an_object_that_kills_a_local_worker_costs_only_itself():
    ids = [str(number) for number in range(20)]
    with Processes(2) as pool:
        done = parallel.map_objects(fatal_for_13, ids, int, executor=pool)

    assert done.pop("13").reason == "WORKER_DIED"
    assert done == {name: int(name) ** 2 for name in ids if name != "13"}


def test_workers_that_all_die_end_the_run():
    def die(_):
        raise BrokenExecutor

    class Dying(ThreadPoolExecutor):
        def submit(self, *_):
            return super().submit(die, None)

    with pytest.raises(OrbfuseError, match="worker processes end"):
        parallel.map_objects(abs, [str(n) for n in range(50)], int, executor=Dying(1))


def test_a_worker_reports_its_progress_and_can_be_ended_in_the_middle_of_a_task():
    pool = Processes()
    pool.submit(report_progress, 1, 4).result()
    endless = pool.submit(time.sleep, 3600)

    pool.shutdown(cancel_futures=True)

    assert [pool.progress(), pool.progress()] == [0.25, None]
    assert endless.done()
