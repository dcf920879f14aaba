"""Running one function over many objects, on as many cores as pays."""

import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from itertools import islice
from typing import TypeVar

from orbfuse_ccsds.errors import OrbfuseError, Problem
from orbfuse_fusion.execution.processes import ExecutorError, Processes, worker_count

Progress = Callable[[int, int], None]

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")

# A worker takes a few seconds to load the compiled code, so short work stays in this process.
_WORTH_A_POOL_S = 10.0
_LARGEST_BATCH = 16
_LEAST_BATCHES = 256
_BATCHES_A_THREAD = 3
_THREADS_ASSUMED = 20  # Of an executor that does not say.
_MOST_DEATHS_IN_A_ROW = 5


def map_objects(
    function: Callable[[_Task], _Result],
    object_ids: Sequence[str],
    task_for: Callable[[str], _Task],
    *,
    executor: Executor | None = None,
    progress: Progress | None = None,
    keep: Callable[[_Result], _Result] | None = None,
) -> dict[str, _Result | Problem]:
    """Return ``function(task_for(id))`` for each object, in order, or the reason that it failed.

    Args:
        function: Importable by a worker: a module's own function, or a partial of one.
        task_for: Called here, only when the task is about to run. It picks one object's data.
        executor: Where to run. With none, work starts in this process and moves to a pool of
            local processes once the rest looks long enough. ``ORBFUSE_WORKERS`` caps that pool.
        progress: Called with the number of objects done and their total.
        keep: Called here on each result as it arrives; what it returns is stored instead.
    """
    done: dict[str, _Result | Problem] = {}
    if executor is None:
        outcomes = _run_locally(function, object_ids, task_for)
    else:
        outcomes = _run_on(executor, function, object_ids, task_for)
    for object_id, outcome in outcomes:
        done[object_id] = keep(outcome) if keep and not isinstance(outcome, Problem) else outcome
        if progress:
            progress(len(done), len(object_ids))
    return {object_id: done[object_id] for object_id in object_ids}


def _run_locally(
    function: Callable[[_Task], _Result], ids: Sequence[str], task_for: Callable[[str], _Task]
) -> Iterator[tuple[str, _Result | Problem]]:
    workers, started = None, 0.0
    for index, object_id in enumerate(ids):
        yield object_id, _attempt(function, object_id, task_for(object_id))
        if index == 0:
            # The first object pays for compiling, which says nothing about the others.
            started = time.perf_counter()
            continue
        elapsed_s, left = time.perf_counter() - started, ids[index + 1 :]
        if elapsed_s > 0.5 and len(left) > 1 and elapsed_s / index * len(left) > _WORTH_A_POOL_S:
            workers = workers or worker_count()
            if workers > 1:
                pool = Processes(min(workers, len(left)))
                try:
                    yield from _run_on(pool, function, left, task_for)
                finally:
                    pool.shutdown(cancel_futures=True)
                return


def _run_on(
    executor: Executor,
    function: Callable[[_Task], _Result],
    ids: Sequence[str],
    task_for: Callable[[str], _Task],
) -> Iterator[tuple[str, _Result | Problem]]:
    """Keep an executor busy. When a worker dies, find the object that killed it, if one did."""

    def submit(batch: Sequence[str]) -> None:
        tasks = [(object_id, task_for(object_id)) for object_id in batch]
        running[executor.submit(_attempt_all, function, tasks)] = batch

    def in_flight() -> int:
        return _BATCHES_A_THREAD * max(getattr(executor, "threads", _THREADS_ASSUMED), 1)

    size = min(_LARGEST_BATCH, 1 + len(ids) // max(_LEAST_BATCHES, 4 * in_flight()))
    batches = (ids[start : start + size] for start in range(0, len(ids), size))
    running: dict[Future[list[tuple[str, _Result | Problem]]], Sequence[str]] = {}
    suspects: deque[str] = deque()
    deaths_in_a_row = 0
    try:
        while True:
            # A worker takes all of its tasks with it, so each of their objects is then run alone.
            alone = bool(suspects) and not running
            if alone:
                submit([suspects.popleft()])
            elif not suspects:
                for batch in islice(batches, max(in_flight() - len(running), 0)):
                    submit(batch)
            if not running:
                return
            # The timeout lets a cluster that has grown get more to do.
            for future in wait(running, None if alone else 1.0, FIRST_COMPLETED).done:
                batch = running.pop(future)
                if not isinstance(death := future.exception(), BrokenExecutor):
                    deaths_in_a_row = 0
                    yield from future.result()
                elif not alone:
                    suspects += batch
                elif (deaths_in_a_row := deaths_in_a_row + 1) < _MOST_DEATHS_IN_A_ROW:
                    yield batch[0], _killed_its_worker(batch[0])
                else:
                    raise death
    except BrokenExecutor as error:
        raise ExecutorError(
            "WORKER_LOST",
            "The worker processes end before their work is done",
            "If memory ran out, use fewer workers; on this machine ORBFUSE_WORKERS sets how many",
        ) from error
    finally:
        for future in running:
            future.cancel()


def _killed_its_worker(object_id: str) -> Problem:
    return Problem(
        reason="WORKER_DIED",
        cause=f"The computation for {object_id} ended its worker process, also when it ran alone",
        remedy="Check the worker's memory; or else report this fault, with the object's files",
    )


def _attempt_all(
    function: Callable[[_Task], _Result], tasks: Sequence[tuple[str, _Task]]
) -> list[tuple[str, _Result | Problem]]:
    return [(object_id, _attempt(function, object_id, task)) for object_id, task in tasks]


def _attempt(
    function: Callable[[_Task], _Result], object_id: str, task: _Task
) -> _Result | Problem:
    try:
        return function(task)
    except OrbfuseError as error:
        return error.problem
    except Exception as error:  # Even a bug must cost one object, not the catalogue.
        return Problem(
            reason="INTERNAL_ERROR",
            cause=f"The computation for {object_id} broke down: {type(error).__name__}: {error}",
            remedy="Report this fault, with the object's files",
        )
