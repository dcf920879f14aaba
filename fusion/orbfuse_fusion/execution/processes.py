"""Worker processes on this machine."""

import gc
import os
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, Future
from contextvars import ContextVar
from multiprocessing.connection import Connection, Pipe
from typing import Any, TypeVar

from orbfuse_ccsds.errors import OrbfuseError

_Result = TypeVar("_Result")

_ENVIRONMENT = {
    # With a thread for each core, each worker's BLAS would spin on all of them.
    **dict.fromkeys(["OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"], "1"),
    # glibc would hand each object's large arrays back to the system, and fault them in again.
    "MALLOC_TOP_PAD_": str(64 * 2**20),
    "MALLOC_MMAP_THRESHOLD_": str(32 * 2**20),
    # The workers themselves are what runs in parallel.
    "ORBFUSE_WORKERS": "1",
    # loky would take the tables and a large job for a leak, and replace the worker.
    "LOKY_MAX_MEMORY_LEAK_SIZE": "1e15",
}
_LOOK_EVERY_S = 0.25

# True within a cluster's task, whose machine has its cores taken already.
ON_A_CLUSTER = ContextVar("on_a_cluster", default=False)
# In a worker, where its parent reads of its progress.
_reports: Connection | None = None


class ExecutorError(OrbfuseError):
    """There is no fit worker to be had. The task itself may be sound."""


class Processes(Executor):
    """Workers that end with their parent, and are started anew when one has died.

    A worker's death fails every task of its pool, so the server has a pool of one for each job.

    Args:
        niceness: By how much they give way to their parent.
    """

    def __init__(self, threads: int = 1, niceness: int = 0) -> None:
        self.threads, self._niceness = threads, niceness
        self._reports, self._reporting = Pipe(duplex=False)
        self._pool = self._start()

    def submit(self, fn: Callable[..., _Result], /, *args: Any, **kwargs: Any) -> Future[_Result]:
        """Run a function in a worker."""
        try:
            future: Future[_Result] = self._pool.submit(fn, *args, **kwargs)
        except BrokenExecutor:
            self._pool.shutdown()
            self._pool = self._start()
            future = self._pool.submit(fn, *args, **kwargs)
        return future

    def progress(self) -> float | None:
        """Return the latest share that was given to `report_progress` since the last call."""
        share = None
        while self._reports.poll():
            share = self._reports.recv()
        return share

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """End the workers. With ``cancel_futures``, even in the middle of a task."""
        self._pool.shutdown(wait, kill_workers=cancel_futures)

    def _start(self) -> Any:
        # Unlike the standard pool, loky neither forks threads nor reruns the user's script.
        from loky import ProcessPoolExecutor

        given = self._reporting, self._niceness, os.getpid()
        return ProcessPoolExecutor(
            self.threads, initializer=_begin, initargs=given, env=_ENVIRONMENT
        )


def worker_count() -> int:
    """Return how many processes may share some work: ``ORBFUSE_WORKERS``, or one for each core."""
    from loky import cpu_count

    if ON_A_CLUSTER.get():
        return 1
    text = os.environ.get("ORBFUSE_WORKERS", "").strip()
    if text and not (text.isdecimal() and int(text) > 0):
        raise OrbfuseError(
            "WORKERS_INVALID", f"ORBFUSE_WORKERS is {text!r}", "Set it to 1 or more, or unset it"
        )
    return int(text or cpu_count())


def report_progress(done: int, total: int) -> None:
    """Say, from inside a task, how far it has come."""
    if _reports is not None:
        _reports.send(done / max(total, 1))


def _begin(reports: Connection, niceness: int, parent: int) -> None:
    global _reports
    _reports = reports
    # The numerical libraries keep a million objects and make little garbage.
    gc.set_threshold(50_000, 20, 20)
    # Ctrl-C reaches the whole group; the parent ends its workers itself.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if hasattr(os, "nice"):
        os.nice(niceness)
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()


def _end_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(_LOOK_EVERY_S)
    os._exit(1)
