"""The queue of jobs. A job is leased to one server, and an object has one running job at most."""

from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

from sqlalchemy import (
    BindParameter,
    ColumnElement,
    Connection,
    Row,
    and_,
    bindparam,
    exists,
    insert,
    select,
    update,
)

from orbfuse_ccsds.errors import Problem
from orbfuse_server.store.database import announce, counter, in_batches, now_us, set_counter
from orbfuse_server.store.schema import calibrations, jobs, objects

CALIBRATION = 0  # Stands for the calibration where a job or a checkpoint names an object.
PENDING = ("queued", "running")
LEASE_US = 30_000_000

# Priorities. The calibration may come first because it rests between runs.
_CALIBRATING, FRESH, BACKGROUND = range(3)

# Building a statement costs more than running it, and these run for every message and job.
_OBJECTS: BindParameter[list[int]] = bindparam("objects", expanding=True)
_REVISE = update(objects).where(objects.c.id.in_(_OBJECTS)).values(revision=objects.c.revision + 1)
_QUEUED = select(jobs).where(jobs.c.state == "queued", jobs.c.object.in_(_OBJECTS))
_SET_JOB = update(jobs).where(jobs.c.id == bindparam("job"))
_LAPSED = select(jobs).where(jobs.c.state == "running", jobs.c.lease_us < bindparam("now")).limit(1)
_other = jobs.alias()
_READY = (
    select(jobs)
    .where(jobs.c.state == "queued")
    .where(~exists().where(_other.c.object == jobs.c.object, _other.c.state == "running"))
    .order_by(jobs.c.priority, jobs.c.id)
    .limit(2)
)
_FIRST_CALIBRATION_PENDING = select(
    exists().where(jobs.c.object == CALIBRATION, jobs.c.state.in_(PENDING))
    & ~exists().select_from(calibrations)
)
_OBJECTS_PENDING = select(
    exists().where(
        jobs.c.state.in_(PENDING),
        jobs.c.object != CALIBRATION,
        jobs.c.change <= bindparam("awaited"),
    )
)


def inputs_changed(connection: Connection, numbers: Iterable[int], priority: int = FRESH) -> None:
    """Note that some objects' data has changed, and queue the fusion that follows from it."""
    changed = sorted(set(numbers))
    if not changed:
        return
    change = counter(connection, "change") + 1
    set_counter(connection, "change", change)
    for batch in in_batches(changed):
        connection.execute(_REVISE, {"objects": batch})
    enqueue_calibration(connection, change)
    enqueue(connection, changed, priority, change)


def enqueue_calibration(connection: Connection, change: int) -> None:
    """Queue the calibration, to run when it has rested."""
    enqueue(connection, [CALIBRATION], _CALIBRATING, change)


def enqueue(connection: Connection, numbers: Iterable[int], priority: int, change: int) -> None:
    """Queue a job for each object. One that is queued already serves both causes."""
    for batch in in_batches(numbers):
        present = connection.execute(_QUEUED, {"objects": batch}).all()
        sooner = [
            {
                "job": job.id,
                "priority": min(job.priority, priority),
                "change": min(job.change, change),
            }
            for job in present
            if job.priority > priority or job.change > change
        ]
        if sooner:
            connection.execute(_SET_JOB, sooner)
        new = {"state": "queued", "priority": priority, "change": change, "create_us": now_us()}
        new |= {"claim_count": 0, "failure_count": 0, "progress": 0}
        if missing := sorted(set(batch) - {job.object for job in present}):
            connection.execute(insert(jobs), [new | {"object": number} for number in missing])
            announce(connection, "jobs")


def next_job(connection: Connection) -> Row[Any] | None:
    """Return the job that should run now. No object runs before there is a calibration."""
    if lapsed := connection.execute(_LAPSED, {"now": now_us()}).first():
        return lapsed
    if not (ready := connection.execute(_READY).all()):
        return None
    first_pending = connection.scalar(_FIRST_CALIBRATION_PENDING)
    for job in ready:
        if job.object != CALIBRATION:
            return None if first_pending else job
        if first_pending or not _rests(connection, job):
            return job
    return None


def _rests(connection: Connection, calibration: Row[Any]) -> bool:
    """Say whether the calibration is between runs, with nobody waiting for it."""
    if counter(connection, "calibration_due_us") <= now_us():
        return False
    awaited = counter(connection, "awaited_change")
    # It assesses the objects' residuals, so it is hurried only once those are in.
    return bool(
        calibration.change > awaited or connection.scalar(_OBJECTS_PENDING, {"awaited": awaited})
    )


def claim(connection: Connection, owner: str) -> Row[Any] | None:
    """Lease the next job to a server."""
    job = next_job(connection)
    if job is None:
        return None
    now = now_us()
    lease = {"lease_owner": owner, "lease_us": now + LEASE_US, "claim_count": job.claim_count + 1}
    started = update(jobs).where(jobs.c.id == job.id).returning(jobs)
    return connection.execute(
        started.values(state="running", start_us=now, progress=0, **lease)
    ).one()


def held(job: Row[Any]) -> ColumnElement[bool]:
    """Select a claimed job, unless it has been cancelled or claimed anew since."""
    same_claim = jobs.c.claim_count == job.claim_count
    return and_(jobs.c.id == job.id, same_claim, jobs.c.state == "running")


def renew(connection: Connection, job: Row[Any], progress: float) -> bool:
    """Extend a lease, and say whether it was still held."""
    renewal = update(jobs).where(held(job)).values(lease_us=now_us() + LEASE_US, progress=progress)
    return bool(connection.execute(renewal).rowcount)


def finish(connection: Connection, job: Row[Any], problem: Problem | None = None) -> bool:
    """End a job, and say whether its lease was still held. If not, it must publish nothing."""
    ending: dict[str, object] = {"state": "succeeded", "progress": 1}
    if problem:
        ending = {"state": "failed", "problem": asdict(problem)}
    announce(connection, "jobs")
    done = update(jobs).where(held(job)).values(end_us=now_us(), **ending)
    return bool(connection.execute(done).rowcount)


def retry(connection: Connection, job: Row[Any], problem: Problem) -> None:
    """Queue a job again after its worker died."""
    again = {"state": "queued", "failure_count": job.failure_count + 1, "problem": asdict(problem)}
    connection.execute(update(jobs).where(held(job)).values(again))
    announce(connection, "jobs")


def release(connection: Connection, owner: str) -> None:
    """Queue again whatever a server was running when it stopped."""
    left = (jobs.c.state == "running") & (jobs.c.lease_owner == owner)
    connection.execute(update(jobs).where(left).values(state="queued", progress=0))
    announce(connection, "jobs")
