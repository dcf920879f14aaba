"""Sees each job through a worker, whatever goes wrong on the way."""

import logging
import threading
import time
from collections.abc import Sequence
from concurrent.futures import BrokenExecutor, Executor, Future, wait
from dataclasses import asdict
from typing import Any, TypeVar

from sqlalchemy import Connection, Row, update

from orbfuse_ccsds.errors import OrbfuseError, Problem
from orbfuse_fusion.execution.cluster import Cluster
from orbfuse_fusion.execution.processes import ExecutorError, Processes
from orbfuse_server.correlation.plans import after_orbits, plan_correlation
from orbfuse_server.correlation.publishing import publish_findings
from orbfuse_server.correlation.tasks import Findings
from orbfuse_server.fusion import outcasts
from orbfuse_server.fusion.holdings import Holdings
from orbfuse_server.fusion.leases import AbandonedError, Claim, Leases
from orbfuse_server.fusion.plans import Plan, plan_jobs, plan_trial
from orbfuse_server.fusion.tasks import Outcome, Task
from orbfuse_server.fusion.workers import WorkerFactory, get_ready, run_correlation, run_tasks
from orbfuse_server.logs import log, log_bug
from orbfuse_server.service.hub import Hub
from orbfuse_server.store import queue
from orbfuse_server.store.database import clock_us, set_counter
from orbfuse_server.store.schema import objects

# How often a job is tried, by why it failed. For any other reason, once.
_TRIES = {"WORKER_DIED": 3, "INTERNAL": 2}
_HINDERED_PAUSE_S = 2.0
_LONGEST_START_S = 600.0
# These jobs rest this many times as long as they ran, which leaves the workers to new tracks.
_REST = 10
_DUE = {queue.CALIBRATION: "calibration_due_us", queue.CORRELATION: "correlation_due_us"}
_Result = TypeVar("_Result")

_WORKER_DIED = Problem(
    reason="WORKER_DIED",
    cause="The worker process ended in the middle of the job",
    remedy="Check the machine's memory, then run `orbfuse jobs run`",
)


class Lane:
    """A thread, and the worker or the cluster that it feeds.

    Attributes:
        hindrance: Why its last job found no worker, if so.
    """

    def __init__(self, hub: Hub, leases: Leases, workers: WorkerFactory | Cluster) -> None:
        self._hub, self._leases, self._workers = hub, leases, workers
        self.worker: Executor | None = None
        self.hindrance: Problem | None = None
        self.thread = threading.Thread(target=self._serve, name="lane", daemon=True)
        self.thread.start()

    def _serve(self) -> None:
        while not self._hub.stopping.is_set():
            try:
                with self._leases.take(self._runs_alone) as claim:
                    self._run(claim)
                if self.hindrance:
                    self._hub.stopping.wait(_HINDERED_PAUSE_S)
                    self.hindrance = None
            except AbandonedError:
                continue
            except Exception:
                log_bug("scheduler_failed")
                self._hub.stopping.wait(1.0)
        self._end_worker()

    def _runs_alone(self, job: Row[Any]) -> bool:
        """A cluster's worker takes all of its jobs with it, so a last try must not share one."""
        return isinstance(self._workers, Cluster) and job.failure_count + 1 >= _TRIES["WORKER_DIED"]

    def _run(self, claim: Claim) -> None:
        plans: list[Plan] = []
        persist = self._leases.persist
        try:
            try:
                if claim.jobs[0].object == queue.CORRELATION:
                    done = self._correlate(claim)
                else:
                    plans = persist(
                        lambda snapshot: plan_jobs(snapshot, self._hub, claim.jobs), write=False
                    )
                    outcomes = self._compute(claim, [plan.task for plan in plans])
                    done = persist(lambda connection: self._publish(connection, plans, outcomes))
            except (AbandonedError, ExecutorError):
                raise
            except Exception as error:
                self._recover(claim, plans, self._problem_of(claim, error))
                return
        except ExecutorError as error:
            self.hindrance = error.problem
            persist(lambda connection: queue.put_back(connection, claim.jobs))
            return
        seconds = round((time.monotonic() - claim.began) / len(claim.jobs), 3)
        for job in done:
            log("job_done", job=job.id, seconds=seconds)

    def _correlate(self, claim: Claim) -> list[Row[Any]]:
        hub, persist, (job,) = self._hub, self._leases.persist, claim.jobs
        plan = persist(lambda snapshot: plan_correlation(snapshot, hub, job), write=False)
        findings = Findings()
        if plan.task:
            future = self._ready_worker(claim).submit(run_correlation, plan.task)
            findings = self._await(claim, future, hub.settings.service.job_timeout_s)

        def publish(connection: Connection) -> list[Row[Any]]:
            if not queue.finish(connection, job):
                return []
            publish_findings(connection, hub, plan, findings)
            self._rest(connection, job)
            return [job]

        return persist(publish)

    def _problem_of(self, claim: Claim, error: Exception) -> Problem:
        if isinstance(error, OrbfuseError):
            return error.problem
        # The fault may lie in the process, as after a failed import or allocation.
        self._end_worker()
        if isinstance(error, BrokenExecutor):
            log("worker_died", logging.WARNING, job=claim.jobs[0].id)
            return _WORKER_DIED
        log_bug("job_crashed", job=claim.jobs[0].id)
        cause = f"The job met a fault in orbfuse ({type(error).__name__})"
        return Problem(
            reason="INTERNAL", cause=cause, remedy="Report the entry in the server's log"
        )

    def _recover(self, claim: Claim, plans: Sequence[Plan], problem: Problem) -> None:
        """Try a failed job again, or go on without the objects that broke it, or record it."""
        job, persist = claim.jobs[0], self._leases.persist
        if len(claim.jobs) > 1 or job.failure_count + 1 < _TRIES.get(problem.reason, 1):
            persist(lambda connection: _retry(connection, claim.jobs, problem))
            return
        culprits: list[Row[Any]] = []
        if plans and job.object == queue.CALIBRATION and problem.reason != "JOB_TIMED_OUT":
            found = outcasts.search(plans[0].group, lambda some: self._tries(claim, plans[0], some))
            culprits = [holdings.row for holdings in found]
        log("job_failed", logging.WARNING, job=job.id, reason=problem.reason, text=str(problem))
        for row in culprits:
            log("left_out_of_calibration", logging.WARNING, job=job.id, object=row.code)

        def record(connection: Connection) -> None:
            if not queue.finish(connection, job, problem):
                return
            if culprits:
                outcasts.cast_out(connection, culprits, job.change)
                return
            mark = update(objects).where(objects.c.id == job.object)
            connection.execute(mark.values(problem=asdict(problem), failed=True))
            self._rest(connection, job)

        persist(record)

    def _tries(self, claim: Claim, plan: Plan, group: Sequence[Holdings]) -> bool:
        """Say whether some of the calibration's objects come through a joint run."""
        try:
            task = self._leases.persist(lambda read: plan_trial(read, plan, group), write=False)
            self._compute(claim, [task])
        except (AbandonedError, ExecutorError):
            raise
        except Exception as error:
            if isinstance(error, BrokenExecutor):
                self._end_worker()
            return False
        return True

    def _compute(self, claim: Claim, tasks: Sequence[Task | None]) -> list[Outcome]:
        wanted = [task for task in tasks if task]
        if not wanted:
            return [Outcome() for _ in tasks]
        worker = self._ready_worker(claim)
        if isinstance(worker, Processes):
            worker.progress()  # Of the job before.
        limit_s = self._hub.settings.service.job_timeout_s
        outcomes = iter(self._await(claim, worker.submit(run_tasks, wanted), limit_s))
        return [next(outcomes) if task else Outcome() for task in tasks]

    def _ready_worker(self, claim: Claim) -> Executor:
        if isinstance(self._workers, Cluster):
            return self._workers
        if self.worker is None:
            try:
                self.worker = self._workers()
                self._await(claim, self.worker.submit(get_ready), _LONGEST_START_S)
            except AbandonedError:
                raise
            except Exception as error:
                self._end_worker()
                cause = f"A worker process cannot start ({type(error).__name__}: {error})"
                remedy = "Check the machine's memory, and orbfuse's installation"
                raise ExecutorError("WORKER_UNFIT", cause, remedy) from error
        return self.worker

    def _await(self, claim: Claim, future: Future[_Result], limit_s: float) -> _Result:
        """Return the result of some work, unless it should stop first."""
        began = time.monotonic()
        try:
            while wait([future], timeout=0.1).not_done:
                if claim.lost or self._hub.stopping.is_set():
                    raise AbandonedError
                if time.monotonic() - began > limit_s:
                    cause = f"The job ran for more than {limit_s:g} s"
                    remedy = "Raise job_timeout_s under [service]"
                    raise OrbfuseError("JOB_TIMED_OUT", cause, remedy)
                if isinstance(self.worker, Processes):
                    claim.progress = self.worker.progress() or claim.progress
        except BaseException:
            future.cancel()
            self._end_worker()
            raise
        return future.result()

    def _publish(
        self, connection: Connection, plans: Sequence[Plan], outcomes: Sequence[Outcome]
    ) -> list[Row[Any]]:
        """Publish for the jobs that are still this server's, and return them."""
        done = []
        for plan, outcome in zip(plans, outcomes, strict=True):
            if queue.finish(connection, plan.job, plan.problem(outcome)):
                plan.publish(connection, outcome)
                done.append(plan.job)
                self._rest(connection, plan.job)
        if done:
            after_orbits(connection, self._hub, min(job.change for job in done))
        return done

    def _rest(self, connection: Connection, job: Row[Any]) -> None:
        if job.object in _DUE:
            longest_us = int(self._hub.settings.service.calibration_delay_s * 1e6)
            now_us = clock_us(connection)
            rest_us = min(_REST * (now_us - job.start_us), longest_us)
            set_counter(connection, _DUE[job.object], now_us + rest_us)

    def _end_worker(self) -> None:
        if self.worker is not None:
            self.worker.shutdown(cancel_futures=True)
            self.worker = None


def _retry(connection: Connection, jobs: Sequence[Row[Any]], problem: Problem) -> None:
    for job in jobs:
        queue.retry(connection, job, problem)
