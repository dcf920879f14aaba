"""Streams of typed measurements in and out, and the tracks that hold them."""

import zlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from datetime import UTC, datetime
from itertools import chain
from typing import Any

from sqlalchemy import Connection, Row, Select, bindparam, insert, select, update

from orbfuse_api.v1 import measurements_pb2 as api
from orbfuse_api.v1.common_pb2 import Chunk
from orbfuse_ccsds import Epoch, Problem, write
from orbfuse_fusion.earth.time import format_utc, parse_utc
from orbfuse_fusion.exchange.sensors_file import sensor_from_row
from orbfuse_fusion.jobs.fuse_calibrated import calibrated_tdm
from orbfuse_fusion.measurements.table import Measurements
from orbfuse_server.errors import Code, RefusalError
from orbfuse_server.fusion import gather
from orbfuse_server.fusion.calibrations import latest_version, without_biases
from orbfuse_server.fusion.inputs import job_inputs
from orbfuse_server.intake import batches
from orbfuse_server.intake.parts import cut
from orbfuse_server.intake.placing import TRACK_COLUMNS
from orbfuse_server.service import conventions
from orbfuse_server.service.access import SENDERS, Call, audit_reading, audited, operation
from orbfuse_server.service.catalogue import find_object
from orbfuse_server.service.hub import Hub
from orbfuse_server.service.messages import store_message
from orbfuse_server.store.database import counter
from orbfuse_server.store.schema import objects, sensors, streams, tracks

_TRACKS = select(*TRACK_COLUMNS, objects.c.code).outerjoin(objects, objects.c.id == tracks.c.object)
_STREAM = (streams.c.sender == bindparam("of")) & (streams.c.stream_id == bindparam("stream"))
_BOOKMARK = update(streams).where(_STREAM)
_TRACKS_AT_ONCE = 100


@operation(SENDERS)
def stream_measurements(
    call: Call, requests: Iterator[api.StreamMeasurementsRequest]
) -> Iterator[api.StreamMeasurementsResponse]:
    """Store and acknowledge each batch in turn."""
    for request in requests:
        call.renew()
        call.spend()
        conventions.checked_text(request.stream_id, "stream_id")
        with audited(call, "stream_measurements"):
            response = _take_batch(call, request)
        yield response


def _take_batch(
    call: Call, request: api.StreamMeasurementsRequest
) -> api.StreamMeasurementsResponse:
    this = {"of": call.caller.sender, "stream": request.stream_id}
    if not request.HasField("batch"):
        with call.hub.store.read() as connection:
            last = connection.scalar(select(streams.c.sequence).where(_STREAM), this)
        return api.StreamMeasurementsResponse(sequence=last or 0)
    size, limit = len(request.batch.measurements), call.hub.settings.service.max_batch_measurements
    if size > limit:
        cause = f"The batch has {size} measurements, and the limit is {limit}"
        raise RefusalError(Code.RESOURCE_EXHAUSTED, "BATCH_TOO_LARGE", cause, "Split it")

    # The sequence is only a bookmark. What makes a batch count once is its content, so a sender
    # that loses count cannot lose data.
    def bookmark(connection: Connection) -> None:
        if not connection.execute(_BOOKMARK, this | {"sequence": request.sequence}).rowcount:
            new = {"sender": call.caller.sender, "stream_id": request.stream_id}
            connection.execute(insert(streams).values(sequence=request.sequence, **new))

    name, tdm = f"{request.stream_id}#{request.sequence}", batches.to_tdm(request.batch)
    parts = cut([tdm], name, reference=False)
    # Its tracks are TDMs already, and TDMs in KVN may follow one another.
    content = b"\n".join(zlib.decompress(track.content) for track in parts.tracks)
    result = store_message(call, content, parts, name, also=bookmark)
    return api.StreamMeasurementsResponse(sequence=request.sequence, result=result)


@operation(SENDERS)
def list_tracks(call: Call, request: api.ListTracksRequest) -> api.ListTracksResponse:
    """List the tracks that the caller may see."""
    with call.hub.store.read() as connection:
        query = _selection(connection, call, request.sensor_id, request.object_id)
        if request.state:
            query = query.where(tracks.c.state == conventions.word(api.Track.State, request.state))
        if request.message:
            query = query.where(
                tracks.c.message == conventions.number_in(request.message, "messages")
            )
        rows, token = conventions.page(connection, query, tracks.c.id, request)
    return api.ListTracksResponse(tracks=map(_track, rows), next_page_token=token)


@operation(SENDERS)
def watch_measurements(
    call: Call, request: api.WatchMeasurementsRequest
) -> Iterator[api.WatchMeasurementsResponse]:
    """Send each accepted track that the caller may see."""
    store, cursor = call.hub.store, conventions.whole_number(request.cursor or "0", "a cursor")
    with store.read() as connection:
        query = _selection(connection, call, request.sensor_id, request.object_id)
        conventions.check_not_ahead(cursor, counter(connection, "acceptance"))
    audit_reading(call, "watch_measurements", request.sensor_id)
    while call.is_active():
        call.renew()
        generation, response = store.generation("tracks"), None
        with store.read() as connection:
            later = query.where(tracks.c.acceptance > cursor).order_by(tracks.c.acceptance)
            if row := connection.execute(later.limit(1)).first():
                response = _typed(connection, call.hub, row, request.calibrated)
            cursor = row.acceptance if row else counter(connection, "acceptance")
        if response:
            yield response
        else:
            store.wait("tracks", generation)


@operation(SENDERS)
def export_measurements(call: Call, request: api.ExportMeasurementsRequest) -> Iterator[Chunk]:
    """Return accepted tracks as one TDM."""
    with call.hub.store.read() as connection:
        query = _selection(connection, call, request.sensor_id, request.object_id)
    query = query.where(tracks.c.state == "accepted")
    if request.start_epoch:
        query = query.where(tracks.c.stop_tai_ns >= int(parse_utc(request.start_epoch)))
    if request.stop_epoch:
        query = query.where(tracks.c.start_tai_ns <= int(parse_utc(request.stop_epoch)))
    audit_reading(call, "export_measurements", request.sensor_id)
    yield from conventions.chunks(_one_tdm(_texts(call, query, request.calibrated)))


def _texts(call: Call, query: Select[Any], calibrated: bool) -> Iterator[str]:
    """Yield TDMs, reading in short transactions so that a slow reader holds none open."""
    last = 0
    while True:
        call.renew()
        with call.hub.store.read() as connection:
            some = query.where(tracks.c.id > last).order_by(tracks.c.id).limit(_TRACKS_AT_ONCE)
            rows = connection.execute(some).all()
            if calibrated:
                texts = list(_calibrated(connection, call.hub, rows))
            else:
                parts = gather.track_parts(connection, [row.id for row in rows])
                texts = [zlib.decompress(part.content).decode() for part in parts]
        if not rows:
            return
        yield from texts
        last = rows[-1].id


def _one_tdm(texts: Iterator[str]) -> Iterator[bytes]:
    if (first := next(texts, None)) is None:
        cause, remedy = "No accepted track that you may see fits", "See `orbfuse tracks list`"
        raise RefusalError(Code.NOT_FOUND, "TRACK_NOT_FOUND", cause, remedy)
    created = Epoch.from_datetime(datetime.now(UTC))
    yield f"CCSDS_TDM_VERS = 2.0\nCREATION_DATE = {created}\nORIGINATOR = ORBFUSE\n".encode()
    for text in chain([first], texts):
        yield text[text.index("\nMETA_START") :].encode()


def _calibrated(connection: Connection, hub: Hub, rows: Sequence[Row[Any]]) -> Iterator[str]:
    calibration = hub.calibrations.get(connection, latest_version(connection))
    by_object = defaultdict(list)
    for row in rows:
        by_object[row.object].append(row)
    for own in by_object.values():
        table, _ = _normalised(connection, hub, own)
        if len(table):
            yield write(calibrated_tdm(table, calibration, hub.environment.earth)).text


def _typed(
    connection: Connection, hub: Hub, row: Row[Any], calibrated: bool
) -> api.WatchMeasurementsResponse:
    table, warnings = _normalised(connection, hub, [row])
    if calibrated:
        table = without_biases(table, hub.calibrations.get(connection, latest_version(connection)))
    return api.WatchMeasurementsResponse(
        cursor=str(row.acceptance),
        track=_track(row),
        batches=batches.to_batches(table, hub.environment.earth),
        warnings=conventions.problems(map(asdict, warnings)),
    )


def _normalised(
    connection: Connection, hub: Hub, rows: Sequence[Row[Any]]
) -> tuple[Measurements, tuple[Problem, ...]]:
    """Return some tracks of one object as a table."""
    found = connection.execute(select(objects).where(objects.c.id == rows[0].object)).one()
    data = gather.load(connection, gather.holdings_of(connection, found, rows), hub.settings)
    sites = [sensor_from_row(cells) for cells in gather.sensor_cells(connection).values()]
    inputs = job_inputs([data], sites, hub.settings, hub.environment)
    table = inputs.campaign.measurements
    return inputs.unmatched if inputs.unmatched else table, inputs.warnings


def _selection(connection: Connection, call: Call, sensor_id: str, object_id: str) -> Select[Any]:
    query = _TRACKS.where(call.caller.readable_tracks())
    if conventions.checked_text(sensor_id, "sensor_id", required=False):
        known = connection.scalar(select(sensors.c.id).where(sensors.c.key == sensor_id.casefold()))
        query = query.where(tracks.c.sensor == (known or sensor_id))
    if object_id:
        query = query.where(tracks.c.object == find_object(connection, object_id).id)
    return query


def _track(row: Row[Any]) -> api.Track:
    return api.Track(
        name=f"tracks/{row.id}",
        message=f"messages/{row.message}",
        state=conventions.enum_value(api.Track.State, row.state),
        sensor_id=row.sensor,
        object_id=row.code or row.label,
        start_epoch=format_utc(row.start_tai_ns),
        stop_epoch=format_utc(row.stop_tai_ns),
        measurement_count=row.measurement_count,
        waiting_reason=conventions.problem(row.problem),
        create_time=conventions.timestamp(row.create_us),
    )
