"""The catalogue, and the page of each object."""

import json

import numpy as np
from markupsafe import Markup
from starlette.responses import Response

from orbfuse_api.v1.messages_pb2 import GetMessageRequest, Message
from orbfuse_api.v1.objects_pb2 import GetObjectRequest, ListObjectsRequest
from orbfuse_api.v1.orbits_pb2 import GetOrbitRequest, ListOrbitsRequest, Orbit
from orbfuse_fusion.earth.time import parse_utc
from orbfuse_fusion.report import units
from orbfuse_fusion.report.pages import Figure
from orbfuse_fusion.report.plots import uncertainty_plot
from orbfuse_fusion.report.sensor_page import residual_figure
from orbfuse_server.errors import Code, RefusalError
from orbfuse_server.service import messages, objects, orbits, sensor_reports, views
from orbfuse_server.service.access import SENDERS, Call
from orbfuse_server.service.conventions import whole_number
from orbfuse_server.web.rendering import PAGE_SIZE, inline, page
from orbfuse_server.web.visit import Visit

_MOST_PLOTS = 12
_MOST_ROWS = 10


def show_all(visit: Visit) -> Response:
    """Show a page of the catalogue."""
    query, trouble = visit.query.get("q", "").strip(), visit.query.get("show", "")
    request = ListObjectsRequest(
        query=query, page_size=PAGE_SIZE, page_token=visit.query.get("page", "")
    )
    if trouble:
        listed = views.list_troubled_objects(visit.call, (trouble, request))
    else:
        listed = objects.list_objects(visit.call, request)
    return page(visit, "objects", listed=listed, q=query, show=trouble)


def show(visit: Visit, object_id: str) -> Response:
    """Show one version of an object's orbit; by default the latest."""
    found = objects.get_object(visit.call, GetObjectRequest(name=f"objects/{object_id}"))
    asked = visit.query.get("version")
    if not (asked or found.HasField("orbit")):
        return page(visit, "object", object=found, orbit=None)
    version = whole_number(asked, "a version") if asked else found.orbit.version
    orbit = orbits.get_orbit(visit.call, GetOrbitRequest(object=found.name, version=version))
    listing = ListOrbitsRequest(
        parent=found.name, page_size=_MOST_ROWS, page_token=visit.query.get("page", "")
    )
    is_latest = version == found.orbit.version
    series = sensor_reports.list_residual_series(visit.call, found.id) if is_latest else []
    series.sort(key=lambda one: -one.tai_ns.max())
    return page(
        visit,
        "object",
        object=found,
        orbit=orbit,
        is_latest=is_latest,
        summary=json.loads(orbit.summary_json),
        uncertainty=_uncertainty(orbit),
        residuals=[
            inline(
                residual_figure(one, f"{one.sensor_id} · {units.OBSERVABLES[one.observable][0]}")
            )
            for one in series[:_MOST_PLOTS]
        ],
        series_count=len(series),
        versions=orbits.list_orbits(visit.call, listing),
        inputs={name: _own(visit.call, name) for name in orbit.messages[::-1][:_MOST_ROWS]},
    )


def _own(call: Call, name: str) -> Message | None:
    """Return a message, if the caller may see it."""
    if call.caller.role not in SENDERS:
        return None
    try:
        return messages.get_message(call, GetMessageRequest(name=name))
    except RefusalError as error:
        if error.code is not Code.NOT_FOUND:
            raise
        return None


def _uncertainty(orbit: Orbit) -> Figure | None:
    if not (points := orbit.uncertainty):
        return None
    sigmas_m = [(p.radial_sigma_m, p.along_track_sigma_m, p.cross_track_sigma_m) for p in points]
    svg = uncertainty_plot(
        np.array([parse_utc(point.epoch) for point in points]),
        np.array(sigmas_m),
        title=f"Position uncertainty of {orbit.object_id}",
        tracked_until_tai_ns=parse_utc(orbit.epoch),
    )
    return inline(
        Figure("Position uncertainty", "radial, along-track and cross-track", Markup(svg))
    )
