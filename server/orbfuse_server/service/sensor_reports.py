"""A sensor's report, from as much of the evidence as the caller may see."""

import json
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from sqlalchemy import Connection, Row, Select, Table, select

from orbfuse_api.v1 import sensors_pb2 as api
from orbfuse_fusion.earth.time import SECOND_NS, from_tai_ns
from orbfuse_fusion.estimation.results import Residuals
from orbfuse_fusion.exchange.markings import highest
from orbfuse_fusion.exchange.sensors_file import EARLIER, sensor_from_row
from orbfuse_fusion.measurements.sensors import BiasKind
from orbfuse_fusion.report.sensor_page import render
from orbfuse_fusion.report.sensor_record import SensorRecord
from orbfuse_fusion.report.series import Series, split
from orbfuse_server.fusion import blobs
from orbfuse_server.fusion.probation import is_on_probation
from orbfuse_server.intake.restrictions import markings_in
from orbfuse_server.service import conventions
from orbfuse_server.service.access import EVERYONE, Call, operation
from orbfuse_server.service.sensors import described, find_sensor
from orbfuse_server.service.view import View
from orbfuse_server.store import schema
from orbfuse_server.store.schema import coverage, evidence, objects, sensors, tracks

RECENT_OBJECTS = 50
_RECENT_TRACKS = 5000
_UNIX_MJD = 40_587
# A measurement's time differs from its tag by delays and half an integration interval.
_MARGIN_NS = 60 * SECOND_NS


@operation(EVERYONE)
def get_sensor_report(call: Call, request: api.GetSensorReportRequest) -> api.SensorReport:
    """Return a sensor's report as JSON, or as a page."""
    record = get_sensor_record(call, conventions.id_in(request.name, "sensors"))
    if request.page:
        return api.SensorReport(html=render(record))
    return api.SensorReport(report_json=json.dumps(record.to_json(), allow_nan=False))


@operation(EVERYONE)
def get_sensor_record(call: Call, sensor_id: str) -> SensorRecord:
    """Return what lies behind a sensor's assessment, on the objects that it has tracked last."""
    with call.hub.store.read() as connection:
        view = View(connection, call.caller)
        row = find_sensor(connection, view, sensor_id)
        (sensor,) = described(connection, view, [row])
        stored = connection.scalar(select(evidence.c.content).where(evidence.c.sensor == row.id))
        content = stored if stored and row.assessment else {"chain": [], "courses": {}}
        seen = select(objects).join(coverage).where(coverage.c.sensor == row.id, view.objects())
        marked = seen.with_only_columns(objects.c.restriction).distinct()
        record = SensorRecord(
            id=sensor.id,
            entry=json.loads(sensor.trust.summary_json or '{"trust": "unverified"}'),
            row=_row(sensor, row.cells | content.get("learned", {})),
            chain=view.chain(content["chain"]),
            courses={BiasKind[kind]: np.array(rows) for kind, rows in content["courses"].items()},
            residuals=None,
            classification=highest(m for t in connection.scalars(marked) for m in markings_in(t)),
        )
        if is_on_probation(row.cells):
            record = replace(record, entry={**record.entry, "probation": True})
        if row.id not in view.readable_sensors:
            return record
        return _with_tracks(connection, view, record, row, seen)


@operation(EVERYONE)
def list_residual_series(call: Call, object_id: str) -> list[Series]:
    """Return an object's residuals, for the sensors whose measurements the caller may see."""
    with call.hub.store.read() as connection:
        view = View(connection, call.caller)
        found, names = view.find_object(object_id), view.readable_sensors
        return split(_residuals(connection, view, schema.residuals, [found], names))


def _row(sensor: api.Sensor, cells: dict[str, str]) -> dict[str, str]:
    """Return a sensor's cells under the names that the caller knows."""
    names = {"id": sensor.id, "transmitter": sensor.columns.get("transmitter", "")}
    return {name: text for name, text in (cells | names).items() if text and name != EARLIER}


def _with_tracks(
    connection: Connection, view: View, record: SensorRecord, sensor: Row[Any], seen: Select[Any]
) -> SensorRecord:
    """Add the residuals, the tracks that reached no fit, and the latencies."""
    seen = seen.order_by(objects.c.epoch.desc().nulls_last(), objects.c.id).limit(RECENT_OBJECTS)
    latest = connection.execute(seen).all()
    table = schema.trial_residuals if is_on_probation(sensor.cells) else schema.residuals
    residuals = _residuals(connection, view, table, latest, [sensor.id])
    sent = connection.execute(
        select(*tracks.c["object", "label", "state", "start_tai_ns", "stop_tai_ns", "create_us"])
        .where(tracks.c.sensor == sensor.id, tracks.c.measurement_count > 0)
        .where(tracks.c.state.not_in(("duplicate", "withdrawn")), view.tracks_condition())
        .order_by(tracks.c.id.desc())
        .limit(_RECENT_TRACKS)
    ).all()
    return replace(
        record,
        residuals=residuals,
        unfitted_tracks=_unfitted(sent, latest, residuals),
        waiting_tracks=sum(track.state == "waiting" for track in sent),
        latencies_s=_latencies_s(sent),
    )


def _latencies_s(sent: Sequence[Row[Any]]) -> list[float]:
    """Return the time from each track's end to its arrival, which the store's clock has in UTC."""
    stops = np.array([track.stop_tai_ns for track in sent], dtype=np.int64)
    mjd, of_day_ns = from_tai_ns(stops, "UTC")
    stops_s = (mjd - _UNIX_MJD) * 86_400 + of_day_ns / SECOND_NS
    return [track.create_us / 1e6 - float(s) for track, s in zip(sent, stops_s, strict=True)]


def _unfitted(sent: Sequence[Row[Any]], latest: Sequence[Row[Any]], residuals: Residuals) -> int:
    """Count the passes within the span of some residuals that have none: excluded, or slipped."""
    table = residuals.measurements
    rows_of = table.rows_by_object()
    # An object that is about to be fused again may have tracks that have had no chance yet.
    times_of = {
        row.id: table.tai_ns[rows_of[row.code]]
        for row in latest
        if row.code in rows_of and row.fused_revision >= row.revision
    }
    lost, earliest = [], int(table.tai_ns.min(initial=2**62))
    for track in sent:
        span = track.start_tai_ns - _MARGIN_NS, track.stop_tai_ns + _MARGIN_NS
        first, last = np.searchsorted(times_of.get(track.object, ()), span)
        if 0 < first == last or (track.state == "excluded" and span[1] > earliest):
            lost.append((track.label, *span))
    # The segments of one pass overlap.
    pairs = pairwise([(None, 0, 0), *sorted(lost)])
    return sum(one[0] != earlier[0] or one[1] > earlier[2] for earlier, one in pairs)


def _residuals(
    connection: Connection, view: View, table: Table, found: Sequence[Row[Any]], ids: Sequence[str]
) -> Residuals:
    """Return some sensors' stored residuals of some objects, under the caller's names."""
    codes = {row.id: row.code for row in found}
    stored = select(table).where(table.c.object.in_(codes)).order_by(table.c.object)
    by_object = {}
    for row in connection.execute(stored) if ids else ():
        columns = blobs.unpack_columns(row.content)
        shown = np.isin(columns["sensor"], ids)
        shown &= np.isin(columns["transmitter"], ["", *view.sensor_names])
        if shown.any():
            by_object[codes[row.object]] = blobs.take(columns, shown)
    if not by_object:
        return Residuals.empty()
    rows = connection.execute(select(sensors).where(sensors.c.id.in_(ids)).order_by(sensors.c.id))
    sites = [sensor_from_row(row.cells | {"id": row.id}) for row in rows]
    residuals = blobs.as_residuals(by_object, sites)
    named = tuple(replace(site, id=view.sensor_names[site.id]) for site in sites)
    return replace(residuals, measurements=replace(residuals.measurements, sensors=named))
