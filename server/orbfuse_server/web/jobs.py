"""The fusion's jobs."""

from starlette.responses import Response

from orbfuse_api.v1.jobs_pb2 import Job, ListJobsRequest
from orbfuse_server.service import jobs
from orbfuse_server.service.conventions import enum_value
from orbfuse_server.web.rendering import PAGE_SIZE, page
from orbfuse_server.web.visit import Visit

_STATES = ("failed", "running", "queued", "succeeded", "cancelled")


def show_all(visit: Visit) -> Response:
    """Show a page of the jobs, the latest first."""
    state = visit.choice("state", _STATES)
    request = ListJobsRequest(
        state=enum_value(Job.State, state) if state else Job.STATE_UNSPECIFIED,
        page_size=PAGE_SIZE,
        page_token=visit.query.get("page", ""),
    )
    listed, hindrance = jobs.list_jobs(visit.call, request), jobs.hindrance_of(visit.call)
    return page(visit, "jobs", listed=listed, state=state, states=_STATES, hindrance=hindrance)
