"""The tracks, those that wait first of all, and the page of each."""

from collections import Counter

from starlette.responses import Response

from orbfuse_api.v1.correlation_pb2 import ListDecisionsRequest
from orbfuse_api.v1.measurements_pb2 import ListTracksRequest, Track
from orbfuse_server.service import decisions, measurements, views
from orbfuse_server.service.access import Call
from orbfuse_server.service.conventions import enum_value
from orbfuse_server.web.rendering import PAGE_SIZE, page
from orbfuse_server.web.visit import Visit

STATES = ("waiting", "accepted", "excluded", "duplicate", "withdrawn")
_MOST_WAITING = 200


def commonest_wait(call: Call) -> str:
    """Return why most of the latest waiting tracks wait."""
    request = ListTracksRequest(state=Track.STATE_WAITING, page_size=_MOST_WAITING)
    listed = measurements.list_tracks(call, request).tracks
    causes = Counter(track.waiting_reason.cause for track in listed)
    return max(causes, key=causes.__getitem__, default="")


def show_all(visit: Visit) -> Response:
    """Show a page of the tracks, the latest to arrive first."""
    state = visit.choice("state", STATES)
    filters = {name: visit.query.get(name, "").strip() for name in ("sensor", "object")}
    request = ListTracksRequest(
        state=enum_value(Track.State, state) if state else Track.STATE_UNSPECIFIED,
        sensor_id=filters["sensor"],
        object_id=filters["object"],
        page_size=PAGE_SIZE,
        page_token=visit.query.get("page", ""),
    )
    listed = measurements.list_tracks(visit.call, request)
    return page(visit, "tracks", listed=listed, state=state, states=STATES, filters=filters)


def show(visit: Visit, number: str) -> Response:
    """Show a track, what it may be of, and what has been decided."""
    track = views.get_track(visit.call, f"tracks/{number}")
    history = decisions.list_decisions(visit.call, ListDecisionsRequest(track=track.name))
    return page(visit, "track", track=track, decisions=history.decisions)
