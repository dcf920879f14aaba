"""The catalogue, and the page of each object."""

import json
import math
from collections.abc import Sequence

import numpy as np
from markupsafe import Markup
from starlette.responses import Response

from orbfuse_api.v1.measurements_pb2 import ListTracksRequest, Track
from orbfuse_api.v1.messages_pb2 import GetMessageRequest, Message
from orbfuse_api.v1.objects_pb2 import GetObjectRequest
from orbfuse_api.v1.orbits_pb2 import GetOrbitRequest, ListArcsRequest, ListOrbitsRequest, Orbit
from orbfuse_ccsds import Omm
from orbfuse_fusion.earth.constants import EARTH_GM_M3_S2, EARTH_RADIUS_M
from orbfuse_fusion.earth.time import parse_utc
from orbfuse_fusion.report import units
from orbfuse_fusion.report.pages import Figure
from orbfuse_fusion.report.plots import uncertainty_plot
from orbfuse_fusion.report.sensor_page import residual_figure
from orbfuse_server.errors import Code, RefusalError
from orbfuse_server.service import (
    arcs,
    measurements,
    messages,
    objects,
    orbits,
    sensor_reports,
    tasking,
    views,
)
from orbfuse_server.service.access import SENDERS, Call
from orbfuse_server.service.conventions import whole_number
from orbfuse_server.web.rendering import PAGE_SIZE, inline, page
from orbfuse_server.web.visit import Visit

_MOST_PLOTS = 12
_MOST_ROWS = 10
_LATEST_RECEIVED = 200


def show_all(visit: Visit) -> Response:
    """Show a page of the catalogue."""
    text, trouble, order = (visit.query.get(name, "").strip() for name in ("q", "show", "sort"))
    token = visit.query.get("page", "")
    search = views.Search(
        text=text, trouble=trouble, order=order, page_size=PAGE_SIZE, page_token=token
    )
    listed = views.search_catalogue(visit.call, search)
    return page(visit, "objects", listed=listed, q=text, show=trouble, sort=order)


def show(visit: Visit, object_id: str) -> Response:
    """Show one version of an object's orbit; by default the latest."""
    found = objects.get_object(visit.call, GetObjectRequest(name=f"objects/{object_id}"))
    asked = visit.query.get("version")
    conflicts = [(one, _own(visit.call, one.source)) for one in found.conflicts[:_MOST_ROWS]]
    if not (asked or found.HasField("orbit")):
        return page(visit, "object", object=found, conflicts=conflicts, orbit=None)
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
        conflicts=conflicts,
        orbit=orbit,
        is_latest=is_latest,
        summary=json.loads(orbit.summary_json),
        shape=_shape(views.get_omm(visit.call, (found.id, version))),
        passes=tasking.list_next_passes(visit.call, found.id) if is_latest else [],
        arcs=arcs.list_arcs(visit.call, ListArcsRequest(parent=found.name)),
        tracks=_latest_tracks(visit.call, found.id),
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


def _shape(omm: Omm | None) -> dict[str, float] | None:
    """Return the figures of a catalogue: from the mean elements, with heights over the equator."""
    if omm is None or not (revolutions := omm.elements.mean_motion_rev_day):
        return None
    period_s, eccentricity = 86_400 / revolutions, omm.elements.eccentricity
    axis_m = math.cbrt(EARTH_GM_M3_S2 * (period_s / math.tau) ** 2)
    return {
        "perigee_km": (axis_m * (1 - eccentricity) - EARTH_RADIUS_M) / 1e3,
        "apogee_km": (axis_m * (1 + eccentricity) - EARTH_RADIUS_M) / 1e3,
        "period_min": period_s / 60,
        "inclination_deg": omm.elements.inclination_deg,
    }


def _latest_tracks(call: Call, object_id: str) -> Sequence[Track]:
    if call.caller.role not in SENDERS:
        return ()
    request = ListTracksRequest(object_id=object_id, page_size=_LATEST_RECEIVED)
    received = measurements.list_tracks(call, request).tracks
    return sorted(received, key=lambda track: track.stop_epoch, reverse=True)[:_MOST_ROWS]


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
