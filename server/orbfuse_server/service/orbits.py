"""The published orbits: their versions, products, residuals, and the watch for new ones."""

from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import numpy as np
from sqlalchemy import Connection, Row, exists, func, select

from orbfuse_api.v1 import orbits_pb2 as api
from orbfuse_api.v1.common_pb2 import Chunk
from orbfuse_ccsds import OrbfuseError, Problem, write
from orbfuse_fusion.dynamics.elements import rtn_axes
from orbfuse_fusion.exchange.epochs import utc_epochs
from orbfuse_fusion.measurements.sensors import ARCSECOND_RAD
from orbfuse_fusion.measurements.table import Observable
from orbfuse_server.errors import Code, RefusalError
from orbfuse_server.fusion import blobs
from orbfuse_server.fusion.gather import identity_of
from orbfuse_server.intake.merging import CATALOGUED
from orbfuse_server.intake.origins import note
from orbfuse_server.service import conventions, exports
from orbfuse_server.service.access import EVERYONE, SENDERS, Call, operation
from orbfuse_server.service.catalogue import ORBIT_COLUMNS, describe_orbit
from orbfuse_server.service.view import View
from orbfuse_server.store import cursors, queue
from orbfuse_server.store.database import counter
from orbfuse_server.store.schema import ephemerides, jobs, objects, orbits, residuals

_UNCERTAINTY_POINTS = 300
_UNITS = {Observable.RANGE: ("m", 1.0), Observable.RANGE_RATE: ("m_s", 1.0)}
_BEHIND = Problem(
    reason="FUSION_PENDING",
    cause="Newer data of this object is still being fused",
    remedy="`orbfuse jobs wait` returns when it is in",
)


@operation(EVERYONE)
def get_orbit(call: Call, request: api.GetOrbitRequest) -> api.Orbit:
    """Describe a version, with its inputs and its uncertainty over time."""
    with call.hub.store.read() as connection:
        view = View(connection, call.caller)
        found = view.find_named_object(request.object)
        row = _version(connection, found, request, view)
        ephemeris = _ephemeris(connection, row)
    orbit = describe_orbit(row, found.code, view)
    orbit.uncertainty.extend(_uncertainty(ephemeris) if ephemeris else ())
    return orbit


@operation(EVERYONE)
def list_orbits(call: Call, request: api.ListOrbitsRequest) -> api.ListOrbitsResponse:
    """List an object's versions."""
    with call.hub.store.read() as connection:
        view = View(connection, call.caller)
        found = view.find_named_object(request.parent)
        query = select(*ORBIT_COLUMNS).where(orbits.c.object == found.id, view.orbits_condition())
        rows, token = conventions.page(connection, query, orbits.c.version, request)
    listed = [describe_orbit(row, found.code, view) for row in rows]
    return api.ListOrbitsResponse(orbits=listed, next_page_token=token)


@operation(EVERYONE)
def export_orbit(call: Call, request: api.ExportOrbitRequest) -> api.ExportOrbitResponse:
    """Return a version as a TLE, OMM, OPM, OEM or RDM."""
    with call.hub.store.read() as connection:
        view = View(connection, call.caller)
        found = view.find_named_object(request.object)
        row = _version(connection, found, request, view)
        needs_states = request.format in (
            api.ORBIT_FORMAT_OPM,
            api.ORBIT_FORMAT_OEM,
            api.ORBIT_FORMAT_OCM,
        )
        ephemeris = _ephemeris(connection, row) if needs_states else None
        server = note("server", f"{counter(connection, 'identity'):012x}")
    if row.status == "withdrawn":
        cause, remedy = f"The orbit of {found.code} has been withdrawn", "Push a prior for it"
        raise RefusalError(Code.NOT_FOUND, "ORBIT_WITHDRAWN", cause, remedy)
    reason = view.summary(row.summary.get("reason", ""))
    failure = view.problem(found.problem) if row.id == found.orbit else None
    own = [*([failure] if failure else []), *view.problems(row.warnings)]
    remarks = [f"Reason: {reason}"] if reason else []
    remarks += dict.fromkeys(f"Warning {one.reason}: {one.cause}" for one in own)
    content, warnings = exports.export(
        call.hub, identity_of(found), row, ephemeris, request, [*remarks, server]
    )
    if row.status not in ("converged", "prior"):
        cause = f"The orbit's status is {row.status}: {reason.rstrip('.')}"
        warnings.append(Problem(reason="ORBIT_DOUBTFUL", cause=cause))
    if not failure and row.id == found.orbit and found.fused_revision < found.revision:
        warnings.append(_BEHIND)
    return api.ExportOrbitResponse(
        content=content,
        orbit=describe_orbit(row, found.code, view),
        warnings=[*conventions.problems(map(asdict, warnings)), *own],
    )


@operation(EVERYONE)
def export_catalogue(call: Call, request: api.ExportCatalogueRequest) -> Iterator[Chunk]:
    """Return the latest elements of every object that has some."""
    kind, encoding = exports.chosen_form(request.format, request.encoding)
    if kind not in ("tle", "omm"):
        cause = f"The catalogue does not come as {kind.upper()}"
        raise OrbfuseError("FORMAT_INVALID", cause, "Ask for TLE or OMM")
    latest = select(orbits.c[kind]).join_from(objects, orbits, orbits.c.id == objects.c.orbit)
    latest = latest.where(CATALOGUED)
    with call.hub.store.read() as connection:
        latest = latest.where(orbits.c[kind] != "", View(connection, call.caller).objects())
        texts = connection.scalars(latest.order_by(objects.c.sort_key)).all()
    if encoding == "kvn":
        content = ("" if kind == "tle" else "\n").join(texts)
    elif texts:
        content = write([exports.stored_omm(text) for text in texts], encoding).text
    else:
        content = {"json": "[]\n", "xml": '<?xml version="1.0"?>\n<ndm/>\n'}.get(encoding, "")
    yield from conventions.chunks([content.encode()])


@operation(EVERYONE)
def watch_orbits(call: Call, request: api.WatchOrbitsRequest) -> Iterator[api.WatchOrbitsResponse]:
    """Send each new orbit. A watcher is a cursor into the store, so nothing queues for it."""
    store = call.hub.store
    query = select(orbits, objects.c.code).join(objects, objects.c.id == orbits.c.object)
    with store.read() as connection:
        if request.objects:
            view = View(connection, call.caller)
            numbers = [view.find_named_object(name).id for name in request.objects]
            query = query.where(orbits.c.object.in_(numbers))
        cursor = newest = _newest(connection)
        if request.cursor:
            cursor = conventions.whole_number(request.cursor, "a cursor")
        conventions.check_cursor(
            cursor, newest, is_lost=cursors.is_lost(connection, "orbit", cursor)
        )
    yield api.WatchOrbitsResponse(cursor=str(cursor))
    while call.is_active():
        call.renew()
        generation = store.generation("orbits")
        with store.read() as connection:
            # From the beginning means from whatever is kept.
            if cursor < counter(connection, "pruned_orbit") and request.cursor != "0":
                raise RefusalError(
                    Code.OUT_OF_RANGE,
                    "CURSOR_EXPIRED",
                    "Some orbits after this cursor are older than the history that is kept",
                    "Watch again from the cursor 0, or fetch the catalogue and watch from now",
                )
            later = query.where(orbits.c.id > cursor).order_by(orbits.c.id).limit(100)
            rows = connection.execute(later).all()
            cursor = rows[-1].id if rows else _newest(connection)
            if rows:
                view = View(connection, call.caller)
        for row in rows:
            if row.object not in view.hidden_objects and view.lifts(row.restriction):
                orbit = describe_orbit(row, row.code, view)
                yield api.WatchOrbitsResponse(cursor=str(row.id), orbit=orbit)
        if not rows:
            store.wait("orbits", generation)


@operation(SENDERS)
def list_residuals(call: Call, request: api.ListResidualsRequest) -> api.ListResidualsResponse:
    """List the residuals of the sensors whose measurements the caller may see."""
    size, first = conventions.page_bounds(request, int)
    with call.hub.store.read() as connection:
        view = View(connection, call.caller)
        number, names = view.find_named_object(request.parent).id, view.readable_sensors
        if request.sensor_id:
            sensor = view.find_sensor(request.sensor_id)
            names = [name for name in names if sensor and name == sensor.id]
        content = connection.scalar(select(residuals.c.content).where(residuals.c.object == number))
    if not content or not names:
        return api.ListResidualsResponse()
    columns, first = blobs.unpack_columns(content), first or 0
    rows = np.flatnonzero(np.isin(columns["sensor"], names))
    return api.ListResidualsResponse(
        residuals=_residuals(blobs.take(columns, rows[first : first + size]), view),
        next_page_token=conventions.page_token(first + size) if first + size < len(rows) else "",
    )


def _residuals(columns: blobs.Columns, view: View) -> Iterator[api.Residual]:
    for row, epoch in enumerate(utc_epochs(columns["tai_ns"]).texts()):
        observable = Observable(columns["observable"][row])
        unit, size = _UNITS.get(observable, ("arcsec", ARCSECOND_RAD))
        values = columns["after"][row, : 1 if observable in _UNITS else 2] / size
        yield api.Residual(
            epoch=epoch,
            sensor_id=view.sensor_names[str(columns["sensor"][row])],
            observable=observable.name.lower(),
            unit=unit,
            values=values[np.isfinite(values)].tolist(),
            sigma=columns["sigma"][row] / size,
            rejected=not columns["used"][row],
        )


def _newest(connection: Connection) -> int:
    return connection.scalar(select(func.max(orbits.c.id))) or 0


def _version(
    connection: Connection,
    found: Row[Any],
    request: api.GetOrbitRequest | api.ExportOrbitRequest,
    view: View,
) -> Row[Any]:
    query = select(orbits).where(orbits.c.object == found.id, view.orbits_condition())
    query = query.order_by(orbits.c.version.desc())
    revision = request.WhichOneof("revision")
    if revision == "version":
        query = query.where(orbits.c.version == request.version)
    elif revision:
        query = query.where(orbits.c.create_us <= conventions.microseconds(request.as_of_time))
    if row := connection.execute(query.limit(1)).first():
        return row
    pending = exists().where(jobs.c.object == found.id, jobs.c.state.in_(queue.PENDING))
    cause, remedy = f"The object {found.code} has no orbit", "Push a prior for it"
    if revision and found.orbit:
        cause, remedy = f"No such version of {found.code} is kept", "See `orbfuse objects history`"
    elif connection.scalar(select(pending)):
        cause, remedy = f"{cause} yet", _BEHIND.remedy
    elif failure := view.problem(found.problem):
        cause, remedy = f"{cause}: {failure.cause}", failure.remedy
    raise RefusalError(Code.NOT_FOUND, "ORBIT_NOT_FOUND", cause, remedy)


def _ephemeris(connection: Connection, row: Row[Any]) -> bytes | None:
    stored = select(ephemerides.c.content).where(ephemerides.c.orbit == row.id)
    content: bytes | None = connection.scalar(stored)
    return content


def _uncertainty(ephemeris: bytes) -> Iterator[api.Uncertainty]:
    orbit = blobs.unpack_ephemeris(ephemeris)
    known = np.flatnonzero(np.isfinite(orbit.covariances).all(axis=(1, 2)))
    rows = known[:: len(known) // _UNCERTAINTY_POINTS + 1]
    axes = rtn_axes(orbit.states[rows])
    variances = np.einsum("nij,njk,nik->ni", axes, orbit.covariances[rows, :3, :3], axes)
    for epoch, (radial, along, across) in zip(
        utc_epochs(orbit.tai_ns[rows]).texts(), np.sqrt(variances.clip(0)).tolist(), strict=True
    ):
        yield api.Uncertainty(
            epoch=epoch,
            radial_sigma_m=radial,
            along_track_sigma_m=along,
            cross_track_sigma_m=across,
        )
