"""Takes jobs from the queue and sees each through a worker, whatever goes wrong on the way."""

import logging
import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, Future, wait
from contextlib import suppress
from dataclasses import asdict
from typing import Any, TypeVar

from sqlalchemy import Connection, Row, update

from orbfuse_ccsds.errors import OrbfuseError, Problem
from orbfuse_server.errors import StoreError
from orbfuse_server.fusion.plans import Plan, plan_job
from orbfuse_server.fusion.tasks import Outcome, Task
from orbfuse_server.fusion.workers import LocalWorker, WorkerFactory, run_task
from orbfuse_server.logs import log, log_bug
from orbfuse_server.service.hub import Hub
from orbfuse_server.store import queue
from orbfuse_server.store.database import now_us, set_counter
from orbfuse_server.store.schema import objects

_TRIES = 3
_RENEW_EVERY_S = 1.0
# The calibration rests this many times as long as it ran, which leaves the workers to new tracks.
_REST = 10
_Result = TypeVar("_Result")

_WORKER_DIED = Problem(
    reason="WORKER_DIED",
    cause="The worker process ended in the middle of the job",
    remedy="Check the machine's memory, then run `orbfuse jobs run`",
)


class _AbandonedError(Exception):
    """The job is no longer this server's to finish."""


class Scheduler:
    """Keeps one job running on each worker until the hub is stopping."""

    def __init__(self, hub: Hub, name: str, make_worker: WorkerFactory) -> None:
        self._hub, self._name = hub, name
        self._release()
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        count = hub.settings.service.workers or cores or 1
        self.lanes = [Lane(hub, name, make_worker) for _ in range(count)]

    def join(self) -> None:
        """Wait for the workers to end, and hand their jobs back."""
        for lane in self.lanes:
            lane.thread.join()
        self._release()

    def _release(self) -> None:
        # If the store cannot be written now, the leases lapse by themselves.
        with suppress(StoreError), self._hub.store.write() as connection:
            queue.release(connection, self._name)


class Lane:
    """A thread, and the worker that it feeds."""

    def __init__(self, hub: Hub, name: str, make_worker: WorkerFactory) -> None:
        self._hub, self._name, self._make_worker = hub, name, make_worker
        self.worker: Executor | None = None
        self.thread = threading.Thread(target=self._serve, name="lane", daemon=True)
        self.thread.start()

    def _serve(self) -> None:
        while not self._hub.stopping.is_set():
            try:
                if job := self._claim():
                    self._run(job)
            except _AbandonedError:
                continue
            except Exception:
                log_bug("scheduler_failed")
                self._hub.stopping.wait(1.0)
        self._end_worker()

    def _claim(self) -> Row[Any] | None:
        store = self._hub.store
        generation = store.generation("jobs")
        if self._persist(queue.next_job, write=False):
            return self._persist(lambda connection: queue.claim(connection, self._name))
        store.wait("jobs", generation)
        return None

    def _run(self, job: Row[Any]) -> None:
        began = time.monotonic()
        try:
            plan = self._persist(lambda snapshot: plan_job(snapshot, self._hub, job), write=False)
            outcome = self._compute(job, plan.task) if plan.task else Outcome()
            self._persist(lambda connection: self._publish(connection, job, plan, outcome))
        except _AbandonedError:
            raise
        except BrokenExecutor:
            self._end_worker()
            if job.failure_count + 1 < _TRIES:
                log("worker_died", logging.WARNING, job=job.id)
                self._persist(lambda connection: queue.retry(connection, job, _WORKER_DIED))
            else:
                self._fail(job, _WORKER_DIED)
        except OrbfuseError as error:
            self._fail(job, error.problem)
        except Exception as error:
            log_bug("job_crashed", job=job.id)
            cause = f"The job met a fault in orbfuse ({type(error).__name__})"
            remedy = "Report the entry in the server's log"
            self._fail(job, Problem(reason="INTERNAL", cause=cause, remedy=remedy))
        else:
            log("job_done", job=job.id, seconds=round(time.monotonic() - began, 3))

    def _compute(self, job: Row[Any], task: Task) -> Outcome:
        self.worker = self.worker or self._make_worker()
        if isinstance(self.worker, LocalWorker):
            self.worker.progress.value = 0
        future = self.worker.submit(run_task, task)
        try:
            self._attend(job, future)
        except BaseException:
            future.cancel()
            self._end_worker()
            raise
        return future.result()

    def _attend(self, job: Row[Any], future: Future[Any]) -> None:
        """Hold the lease until the work is done, unless it should stop."""
        limit_s = self._hub.settings.service.job_timeout_s
        began = renewed = time.monotonic()
        while wait([future], timeout=0.1).not_done:
            now = time.monotonic()
            if self._hub.stopping.is_set():
                raise _AbandonedError
            if now - began > limit_s:
                cause = f"The job ran for more than {limit_s:g} s"
                raise OrbfuseError("JOB_TIMED_OUT", cause, "Raise job_timeout_s under [service]")
            if now - renewed > _RENEW_EVERY_S:
                renewed = now
                self._renew(job)

    def _renew(self, job: Row[Any]) -> None:
        progress = self.worker.progress.value if isinstance(self.worker, LocalWorker) else 0.0
        if not self._persist(lambda connection: queue.renew(connection, job, progress)):
            raise _AbandonedError

    def _publish(self, connection: Connection, job: Row[Any], plan: Plan, outcome: Outcome) -> None:
        if queue.finish(connection, job, plan.problem(outcome)):
            plan.publish(connection, outcome)
            if not outcome.replay:
                self._rest(connection, job)

    def _fail(self, job: Row[Any], problem: Problem) -> None:
        log("job_failed", logging.WARNING, job=job.id, reason=problem.reason, text=str(problem))

        def record(connection: Connection) -> None:
            if queue.finish(connection, job, problem):
                mark = update(objects).where(objects.c.id == job.object)
                connection.execute(mark.values(problem=asdict(problem), failed=True))
                self._rest(connection, job)

        self._persist(record)

    def _rest(self, connection: Connection, job: Row[Any]) -> None:
        if job.object == queue.CALIBRATION:
            longest_us = int(self._hub.settings.service.calibration_delay_s * 1e6)
            rest_us = min(_REST * (now_us() - job.start_us), longest_us)
            set_counter(connection, "calibration_due_us", now_us() + rest_us)

    def _persist(self, work: Callable[[Connection], _Result], *, write: bool = True) -> _Result:
        """Run a transaction, again and again for as long as the store is full or locked."""
        store = self._hub.store
        while True:
            try:
                with store.write() if write else store.read() as connection:
                    return work(connection)
            except StoreError as error:
                log("store_failed", logging.ERROR, reason=error.problem.reason, text=str(error))
                if self._hub.stopping.wait(1.0):
                    raise _AbandonedError from error

    def _end_worker(self) -> None:
        if self.worker is not None:
            self.worker.shutdown(cancel_futures=True)
            self.worker = None
