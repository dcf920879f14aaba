"""The queue of jobs. A job is leased to one server, and an object has one running job at most.

Its times are by the database's clock, since those of several servers differ.
"""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import asdict
from typing import Any

from sqlalchemy import (
    BindParameter,
    Connection,
    Row,
    bindparam,
    exists,
    func,
    insert,
    select,
    update,
)

from orbfuse_ccsds.errors import Problem
from orbfuse_server.store.database import announce, clock_us, counter, in_batches, set_counter
from orbfuse_server.store.schema import calibrations, coverage, jobs, objects, sensors

CALIBRATION = 0  # Stands for the calibration where a job names an object.
CORRELATION = -1  # And this for the correlation.
PENDING = ("queued", "running")
LEASE_US = 30_000_000
_BATCH = 50
# With more tracked objects than this, those outside the group start a calibration only in a body.
_LARGE_CATALOGUE, _OBJECTS_A_CALIBRATION = 100, 50

# Priorities. The calibration may come first because it rests between runs.
_CALIBRATING, FRESH, BACKGROUND = range(3)

# Building a statement costs more than running it, and these run for every message and job.
_OBJECTS: BindParameter[list[int]] = bindparam("objects", expanding=True)
_REVISE = update(objects).where(objects.c.id.in_(_OBJECTS)).values(revision=objects.c.revision + 1)
_ANY_CALIBRATES = select(
    exists().where(objects.c.id.in_(_OBJECTS), objects.c.in_group | objects.c.reference)
)
_QUEUED = select(jobs).where(jobs.c.state == "queued", jobs.c.object.in_(_OBJECTS))
_SET_JOB = update(jobs).where(jobs.c.id == bindparam("job"))
_JOBS: BindParameter[list[int]] = bindparam("jobs", expanding=True)
_LAPSED = (
    select(jobs)
    .where(jobs.c.state == "running", jobs.c.lease_us < bindparam("now"), jobs.c.id.not_in(_JOBS))
    .limit(1)
)
_START = (
    update(jobs)
    .where(jobs.c.id.in_(_JOBS))
    .values(state="running", progress=0, claim_count=jobs.c.claim_count + 1)
    .returning(jobs)
)
_HELD = (
    update(jobs)
    .where(jobs.c.id == bindparam("job"), jobs.c.claim_count == bindparam("claim"))
    .where(jobs.c.state == "running")
)
_other = jobs.alias()
_READY = (
    select(jobs)
    .where(jobs.c.state == "queued")
    .where(~exists().where(_other.c.object == jobs.c.object, _other.c.state == "running"))
    .order_by(jobs.c.priority, jobs.c.id)
    .limit(3)
)
UNTRACKED = select(objects).where(
    objects.c.id.in_(_OBJECTS),
    ~objects.c.reference,
    ~exists().where(coverage.c.object == objects.c.id),
)
_MEASURING = select(func.count()).where(sensors.c.measurement_count > 0)
_BACKLOG = select(_other.c.id).where(_other.c.state == "queued").offset(_LARGE_CATALOGUE).limit(1)
# Objects that are fused before their sensors have been calibrated would all have to run again.
_FIRST_CALIBRATION_PENDING = select(
    exists().where(jobs.c.object == CALIBRATION, jobs.c.state.in_(PENDING))
    & (
        ~exists().select_from(calibrations)
        | ((_MEASURING.scalar_subquery() > bindparam("sensors")) & _BACKLOG.exists())
    )
)
_OBJECTS_PENDING = select(
    exists().where(
        jobs.c.state.in_(PENDING),
        jobs.c.object != CALIBRATION,
        jobs.c.change <= bindparam("awaited"),
        ~exists().where(objects.c.id == jobs.c.object, objects.c.in_group),
    )
)
_FIRST_ORBITS_PENDING = select(
    exists().where(
        jobs.c.state.in_(PENDING), jobs.c.object == objects.c.id, objects.c.orbit.is_(None)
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
    is_few = len(changed) < _OBJECTS_A_CALIBRATION and is_large(connection)
    if not is_few or connection.scalar(_ANY_CALIBRATES, {"objects": changed}):
        enqueue_calibration(connection, change)
    enqueue(connection, changed, priority, change)


def enqueue_calibration(connection: Connection, change: int) -> None:
    """Queue the calibration, to run when it has rested."""
    enqueue(connection, [CALIBRATION], _CALIBRATING, change)


def enqueue_assessment(connection: Connection, *, at_once: bool) -> None:
    """Note new residuals from outside the group, and queue the calibration if there are enough."""
    if not at_once and is_large(connection):
        set_counter(connection, "unassessed", waiting := counter(connection, "unassessed") + 1)
        if waiting < _OBJECTS_A_CALIBRATION:
            return
    enqueue_calibration(connection, counter(connection, "change"))


def note_calibration(connection: Connection) -> None:
    """Take stock after a calibration."""
    tracked = connection.scalar(select(func.count(coverage.c.object.distinct())))
    set_counter(connection, "tracked_objects", tracked or 0)
    set_counter(connection, "unassessed", 0)


def is_large(connection: Connection) -> bool:
    """Say whether the catalogue is too large to be fused again for every small change."""
    return counter(connection, "tracked_objects") > _LARGE_CATALOGUE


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
        if missing := sorted(set(batch) - {job.object for job in present}):
            new = {"state": "queued", "priority": priority, "change": change, "progress": 0}
            new |= {"claim_count": 0, "failure_count": 0, "create_us": clock_us(connection)}
            connection.execute(insert(jobs), [new | {"object": number} for number in missing])
            announce(connection, "jobs")


def hasten(connection: Connection, numbers: Iterable[int], change: int) -> None:
    """Make some objects' queued jobs answer an earlier change too."""
    later = update(jobs).where(jobs.c.state == "queued", jobs.c.change > change)
    for batch in in_batches(numbers):
        connection.execute(later.where(jobs.c.object.in_(batch)).values(change=change))


def next_job(connection: Connection, at_work: Collection[int] = ()) -> Row[Any] | None:
    """Return the job that should run now. No object runs before there is a calibration.

    Nor does a long queue of them, before the calibration has met every sensor that has measured.

    Args:
        at_work: Jobs that the asking server is running, even if it could not renew their leases.
    """
    asked = {"now": clock_us(connection), "jobs": list(at_work)}
    if lapsed := connection.execute(_LAPSED, asked).first():
        return lapsed
    if not (ready := connection.execute(_READY).all()):
        return None
    first_pending = connection.scalar(
        _FIRST_CALIBRATION_PENDING, {"sensors": counter(connection, "sensors_calibrated")}
    )
    for job in ready:
        if job.object == CORRELATION and _holds_back(connection, job):
            continue
        if job.object != CALIBRATION:
            return None if first_pending else job
        if first_pending or not _rests(connection, job):
            return job
    return None


def _holds_back(connection: Connection, correlation: Row[Any]) -> bool:
    """Say whether the correlation is between runs, or would miss objects that have no orbit yet."""
    is_due = counter(connection, "correlation_due_us") <= clock_us(connection)
    is_awaited = correlation.change <= counter(connection, "awaited_change")
    return not (is_due or is_awaited) or bool(connection.scalar(_FIRST_ORBITS_PENDING))


def _rests(connection: Connection, calibration: Row[Any]) -> bool:
    """Say whether the calibration is between runs, with nobody waiting for it."""
    if counter(connection, "calibration_due_us") <= clock_us(connection):
        return False
    awaited = counter(connection, "awaited_change")
    # It assesses the other objects' residuals, so it is hurried only once those are in.
    return bool(
        calibration.change > awaited or connection.scalar(_OBJECTS_PENDING, {"awaited": awaited})
    )


def claim(connection: Connection, owner: str, at_work: Collection[int] = ()) -> list[Row[Any]]:
    """Lease the next job to a server, with any that are best run along with it."""
    job = next_job(connection, at_work)
    if job is None:
        return []
    if job.object == CALIBRATION:
        set_counter(connection, "sensors_calibrating", connection.scalar(_MEASURING) or 0)
    now = clock_us(connection)
    lease = {"lease_owner": owner, "lease_us": now + LEASE_US, "start_us": now}
    started = connection.execute(_START, lease | {"jobs": _with_its_like(connection, job)})
    return sorted(started, key=lambda row: row.id)


def _with_its_like(connection: Connection, job: Row[Any]) -> list[int]:
    """Batch the jobs of a bulk load of priors, each of which costs less than its transactions."""

    def may_join(row: Row[Any]) -> bool:
        # One that has failed runs alone, so that its fault touches no other.
        return bool(row.state == "queued" and row.priority == BACKGROUND and not row.failure_count)

    if not may_join(job):
        return [job.id]
    ready = filter(may_join, connection.execute(_READY.limit(_BATCH)))
    by_object = {row.object: row.id for row in ready} | {job.object: job.id}
    untracked = connection.scalars(UNTRACKED, {"objects": list(by_object)}).all()
    return [by_object[number] for number in untracked] if job.object in untracked else [job.id]


def _change_held(connection: Connection, job: Row[Any], **columns: object) -> bool:
    """Change a claimed job and say so, unless it has been cancelled or claimed anew since."""
    changed = connection.execute(_HELD, {"job": job.id, "claim": job.claim_count, **columns})
    return bool(changed.rowcount)


def renew(connection: Connection, owner: str, claimed: Sequence[Row[Any]]) -> set[int]:
    """Extend a server's leases, and return the jobs that it still holds."""
    renewal = update(jobs).where(jobs.c.state == "running", jobs.c.lease_owner == owner)
    renewal = renewal.where(jobs.c.id.in_([job.id for job in claimed]))
    renewal = renewal.values(lease_us=clock_us(connection) + LEASE_US)
    renewed = connection.execute(renewal.returning(jobs.c.id, jobs.c.claim_count))
    claims = {row.id: row.claim_count for row in renewed}
    return {job.id for job in claimed if claims.get(job.id) == job.claim_count}


def report(connection: Connection, job: Row[Any], progress: float) -> None:
    """Say how far a job has come."""
    _change_held(connection, job, progress=progress)


def finish(connection: Connection, job: Row[Any], problem: Problem | None = None) -> bool:
    """End a job, and say whether its lease was still held. If not, it must publish nothing."""
    ending: dict[str, object] = {"state": "succeeded", "progress": 1}
    if problem:
        ending = {"state": "failed", "problem": asdict(problem)}
    if job.object == CALIBRATION:
        set_counter(connection, "sensors_calibrated", counter(connection, "sensors_calibrating"))
    announce(connection, "jobs")
    return _change_held(connection, job, end_us=clock_us(connection), **ending)


def retry(connection: Connection, job: Row[Any], problem: Problem) -> None:
    """Queue a job again after a failure that may have been its own fault."""
    count = job.failure_count + 1
    _change_held(connection, job, state="queued", failure_count=count, problem=asdict(problem))
    announce(connection, "jobs")


def put_back(connection: Connection, claimed: Sequence[Row[Any]]) -> None:
    """Queue jobs again that no worker could take."""
    for job in claimed:
        _change_held(connection, job, state="queued", progress=0)
    announce(connection, "jobs")


def release(connection: Connection, owner: str) -> None:
    """Queue again whatever a server was running when it stopped."""
    left = (jobs.c.state == "running") & (jobs.c.lease_owner == owner)
    connection.execute(update(jobs).where(left).values(state="queued", progress=0))
    announce(connection, "jobs")
