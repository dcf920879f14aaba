"""Running one function over many objects, on as many cores as pays."""

import os
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from itertools import islice
from typing import TypeVar

from orbfuse_ccsds.errors import OrbfuseError, Problem

Progress = Callable[[int, int], None]

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")

# A worker takes a few seconds to load the compiled code, so short work stays in this process.
_WORTH_A_POOL_S = 10.0
_LARGEST_BATCH = 16
_BATCHES_IN_FLIGHT = 64
_ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}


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
            workers = workers or _worker_count()
            if workers > 1:
                # Unlike the standard pool, loky neither forks threads nor reruns the user's script.
                from loky import ProcessPoolExecutor

                with ProcessPoolExecutor(min(workers, len(left)), env=_ONE_THREAD) as pool:
                    yield from _run_on(pool, function, left, task_for)
                return


def _worker_count() -> int:
    from loky import cpu_count

    text = os.environ.get("ORBFUSE_WORKERS", "").strip()
    if text and not (text.isdecimal() and int(text) > 0):
        raise OrbfuseError(
            "WORKERS_INVALID", f"ORBFUSE_WORKERS is {text!r}", "Set it to 1 or more, or unset it"
        )
    return int(text or cpu_count())


def _run_on(
    executor: Executor,
    function: Callable[[_Task], _Result],
    ids: Sequence[str],
    task_for: Callable[[str], _Task],
) -> Iterator[tuple[str, _Result | Problem]]:
    size = min(_LARGEST_BATCH, 1 + len(ids) // (4 * _BATCHES_IN_FLIGHT))
    batches = (ids[start : start + size] for start in range(0, len(ids), size))
    running: set[Future[list[tuple[str, _Result | Problem]]]] = set()
    try:
        while True:
            for batch in islice(batches, _BATCHES_IN_FLIGHT - len(running)):
                tasks = [(object_id, task_for(object_id)) for object_id in batch]
                running.add(executor.submit(_attempt_all, function, tasks))
            if not running:
                return
            finished, running = wait(running, return_when=FIRST_COMPLETED)
            for future in finished:
                yield from future.result()
    except BrokenExecutor as error:
        raise OrbfuseError(
            "WORKER_LOST",
            "A worker process ended before its work was done",
            "If memory ran out, set ORBFUSE_WORKERS to fewer workers",
        ) from error
    finally:
        for future in running:
            future.cancel()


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
