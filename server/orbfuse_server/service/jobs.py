"""Showing and steering the jobs, and waiting for them."""

import time
from dataclasses import asdict
from typing import Any

from sqlalchemy import Connection, Row, func, select, union, update

from orbfuse_api.v1 import jobs_pb2 as api
from orbfuse_api.v1.common_pb2 import Problem
from orbfuse_ccsds.errors import OrbfuseError
from orbfuse_server.errors import Code, RefusalError
from orbfuse_server.service import conventions
from orbfuse_server.service.access import (
    ADMINISTRATORS,
    OPERATORS,
    SENDERS,
    Call,
    Caller,
    audit,
    operation,
)
from orbfuse_server.service.conventions import timestamp
from orbfuse_server.service.view import View
from orbfuse_server.store import queue
from orbfuse_server.store.database import announce, clock_us, counter, in_batches, set_counter
from orbfuse_server.store.schema import jobs, messages, objects, priors, tracks

_LONGEST_WAIT_S = 20
_JOBS = select(jobs, objects.c.code).outerjoin(objects, objects.c.id == jobs.c.object)
_KINDS = {queue.CALIBRATION: api.Job.KIND_CALIBRATION, queue.CORRELATION: api.Job.KIND_CORRELATION}
_CANCELLED = {
    "reason": "JOB_CANCELLED",
    "cause": "Its job was cancelled, so its orbit lacks the latest data",
    "remedy": "Run `orbfuse jobs run` for it, or wait for its next track",
}


@operation(ADMINISTRATORS)
def create_job(call: Call, request: api.CreateJobRequest) -> api.Job:
    """Queue a job by hand."""
    if request.job.kind not in (api.Job.KIND_OBJECT, api.Job.KIND_CALIBRATION):
        raise OrbfuseError("KIND_MISSING", "The job has no kind", "Give one")
    with call.hub.store.write() as connection:
        view = View(connection, call.caller)
        if request.job.kind == api.Job.KIND_OBJECT:
            number = view.find_object(request.job.object_id).id
            queue.inputs_changed(connection, [number])
        else:
            number = queue.CALIBRATION
            queue.enqueue_calibration(connection, counter(connection, "change"))
            set_counter(connection, "calibration_due_us", 0)
        queued = _JOBS.where(jobs.c.object == number, jobs.c.state == "queued").limit(1)
        job = _job(connection.execute(queued).one(), view)
        audit(connection, call.caller, "create_job", job.name)
    return job


@operation(OPERATORS)
def get_job(call: Call, request: api.GetJobRequest) -> api.Job:
    """Return one job."""
    with call.hub.store.read() as connection:
        view = View(connection, call.caller)
        return _job(_find(connection, view, request.name), view)


@operation(OPERATORS)
def list_jobs(call: Call, request: api.ListJobsRequest) -> api.ListJobsResponse:
    """List jobs."""
    query = _JOBS
    if request.state:
        query = query.where(jobs.c.state == conventions.word(api.Job.State, request.state))
    with call.hub.store.read() as connection:
        view = View(connection, call.caller)
        query = query.where(view.of_objects(jobs.c.object))
        rows, token = conventions.page(connection, query, jobs.c.id, request)
    return api.ListJobsResponse(jobs=[_job(row, view) for row in rows], next_page_token=token)


@operation(ADMINISTRATORS)
def cancel_job(call: Call, request: api.CancelJobRequest) -> api.Job:
    """Stop a job, and mark its object as behind."""
    with call.hub.store.write() as connection:
        view = View(connection, call.caller)
        job = _find(connection, view, request.name)
        if job.state in queue.PENDING:
            stop = update(jobs).where(jobs.c.id == job.id)
            connection.execute(stop.values(state="cancelled", end_us=clock_us(connection)))
            mark = update(objects).where(objects.c.id == job.object)
            connection.execute(mark.values(problem=_CANCELLED, failed=True))
            audit(connection, call.caller, "cancel_job", request.name)
            announce(connection, "jobs")
        elif job.state != "cancelled":
            cause, remedy = f"The job has {job.state} already", "See `orbfuse jobs list`"
            raise RefusalError(Code.FAILED_PRECONDITION, "JOB_ENDED", cause, remedy)
        return _job(_find(connection, view, request.name), view)


@operation(SENDERS)
def wait_until_settled(
    call: Call, request: api.WaitUntilSettledRequest
) -> api.WaitUntilSettledResponse:
    """Wait for the jobs that answer the changes made so far."""
    store = call.hub.store
    numbers = [conventions.number_in(name, "messages") for name in request.messages]
    if request.cursor:
        change = conventions.whole_number(request.cursor, "a cursor")
    else:
        with store.write() as connection:
            change = counter(connection, "change")
            set_counter(connection, "awaited_change", change)
            announce(connection, "jobs")
    awaited = select(func.count()).where(jobs.c.state.in_(queue.PENDING), jobs.c.change <= change)
    response = api.WaitUntilSettledResponse(cursor=str(change))
    deadline = time.monotonic() + _LONGEST_WAIT_S
    with call.hub.stream():
        while True:
            generation = store.generation("jobs")
            with store.read() as connection:
                response.pending_job_count = connection.scalar(awaited) or 0
                if not response.pending_job_count:
                    _report(connection, response, numbers, call.caller)
            if response.settled:
                return response
            # A caller who has only begun to wait learns at once that it may be long.
            hindrance = hindrance_of(call)
            if (
                (hindrance and not request.cursor)
                or time.monotonic() > deadline
                or not call.is_active()
            ):
                response.MergeFrom(api.WaitUntilSettledResponse(hindrance=hindrance))
                return response
            time.sleep(0.05)
            store.wait("jobs", generation)
            call.renew()


def hindrance_of(call: Call) -> Problem | None:
    """Return why this server runs no jobs. The details name its hosts, so they are for its own."""
    if ailment := call.hub.store.write_fault or call.hub.ailment:
        return Problem(**asdict(ailment))
    if (found := call.hub.hindrance) is None:
        return None
    if call.caller.is_administrator:
        return Problem(**asdict(found))
    cause, remedy = "The server can run no fusion at present", "Tell its administrator"
    return Problem(reason=found.reason, cause=cause, remedy=remedy)


def _report(
    connection: Connection,
    response: api.WaitUntilSettledResponse,
    numbers: list[int],
    caller: Caller,
) -> None:
    """Say how the objects of some messages have fared."""
    view, outcomes = View(connection, caller), dict[str, Any]()
    for batch in in_batches(numbers):
        sent = select(messages.c.id).where(messages.c.id.in_(batch), view.messages())
        named = union(*(select(t.c.object).where(t.c.message.in_(sent)) for t in (tracks, priors)))
        query = select(objects.c.code, objects.c.problem).where(
            objects.c.id.in_(named), view.objects()
        )
        outcomes |= {row.code: row.problem for row in connection.execute(query)}
    response.settled = True
    ended = (jobs.c.object == queue.CALIBRATION) & jobs.c.state.not_in(queue.PENDING)
    last = connection.execute(select(jobs).where(ended).order_by(jobs.c.id.desc()).limit(1)).first()
    if last and last.state == "failed" and (problem := view.problem(last.problem)):
        response.calibration_problem.CopyFrom(problem)
    for code, stored in outcomes.items():
        if problem := view.problem(stored):
            response.failed_objects[code].CopyFrom(problem)
        else:
            response.updated_object_count += 1


def _find(connection: Connection, view: View, name: str) -> Row[Any]:
    number = conventions.number_in(name, "jobs")
    row = connection.execute(
        _JOBS.where(jobs.c.id == number, view.of_objects(jobs.c.object))
    ).first()
    if row is None:
        raise conventions.not_found("job", number, "See `orbfuse jobs list`")
    return row


def _job(row: Row[Any], view: View) -> api.Job:
    return api.Job(
        name=f"jobs/{row.id}",
        kind=_KINDS.get(row.object, api.Job.KIND_OBJECT),
        object_id=row.code or "",
        state=conventions.enum_value(api.Job.State, row.state),
        progress=row.progress,
        failure_count=row.failure_count,
        problem=view.problem(row.problem),
        create_time=timestamp(row.create_us),
        start_time=timestamp(row.start_us),
        end_time=timestamp(row.end_us),
    )
