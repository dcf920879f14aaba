"""The executors that jobs run on."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from ctypes import c_double
from importlib import import_module
from typing import TYPE_CHECKING

from orbfuse_fusion.jobs.parallel import ONE_THREAD

if TYPE_CHECKING:
    from orbfuse_server.fusion.tasks import Outcome, Task

WorkerFactory = Callable[[], Executor]

# In a local worker, memory that its server reads. Anywhere else, nobody does.
_progress = c_double()


class LocalWorker(ProcessPoolExecutor):
    """One process, so that its death or its cancellation touches one job alone."""

    def __init__(self) -> None:
        # The process inherits these. With a thread for each core, each worker's BLAS would spin on
        # all of them and double the cost of a job.
        for name, value in ONE_THREAD.items():
            os.environ.setdefault(name, value)
        # gRPC's threads do not survive a fork.
        context = multiprocessing.get_context("spawn")
        self.progress = context.RawValue(c_double)
        super().__init__(1, context, initializer=_begin, initargs=(self.progress,))

    @property
    def process_ids(self) -> list[int]:
        """The id of its process, while it has one."""
        return list(self._processes or ())

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """End the process. With ``cancel_futures``, even in the middle of a job."""
        if cancel_futures:
            for process in list((self._processes or {}).values()):
                process.kill()
        super().shutdown(wait, cancel_futures=cancel_futures)


def get_ready() -> None:
    """Load the estimators, so that a worker which cannot is found before a job is blamed."""
    import_module("orbfuse_server.fusion.compute")
    import_module("orbfuse_server.fusion.reentry")


def run_tasks(tasks: "Sequence[Task]") -> "list[Outcome]":
    """Run tasks. The estimators are imported here, where they are used, and not in the server."""
    from orbfuse_server.fusion.compute import compute
    from orbfuse_server.fusion.light_curves import with_light_curves
    from orbfuse_server.fusion.reentry import with_reentries
    from orbfuse_server.fusion.scoring import with_scores

    return [
        with_scores(
            task, with_reentries(task, with_light_curves(task, compute(task, _report_progress)))
        )
        for task in tasks
    ]


def _report_progress(done: int, total: int) -> None:
    """Say, from inside a job, how far it has come."""
    _progress.value = done / max(total, 1)


def _begin(progress: c_double) -> None:
    global _progress
    _progress = progress
    os.environ["ORBFUSE_WORKERS"] = "1"  # The jobs themselves are what runs in parallel.
    # Ctrl-C reaches the whole group; the server ends its workers itself.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if hasattr(os, "nice"):
        os.nice(5)  # An acknowledgement comes before a fit.
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    parent = multiprocessing.parent_process()
    if parent is not None:
        parent.join()
        os._exit(1)
