"""Streams of typed measurements in and out, and the tracks that hold them."""

import zlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from datetime import UTC, datetime
from typing import Any
from uuid import uuid4

import numpy as np
from sqlalchemy import Connection, Row, Select, bindparam, func, insert, select, update

from orbfuse_api.v1 import measurements_pb2 as api
from orbfuse_api.v1.common_pb2 import Chunk
from orbfuse_api.v1.messages_pb2 import PushMessageRequest
from orbfuse_ccsds import Epoch, Header, OrbfuseError, Problem, Tdm, write
from orbfuse_fusion.earth.time import format_utc, parse_utc
from orbfuse_fusion.exchange.markings import highest
from orbfuse_fusion.exchange.sensors_file import sensor_from_row
from orbfuse_fusion.jobs.fuse_calibrated import calibrated_tdm
from orbfuse_fusion.measurements.table import Measurements
from orbfuse_server.errors import Code, RefusalError
from orbfuse_server.fusion import gather
from orbfuse_server.fusion.calibrations import latest_version, without_biases
from orbfuse_server.fusion.inputs import job_inputs
from orbfuse_server.intake import batches
from orbfuse_server.intake.affiliation import account
from orbfuse_server.intake.directory import is_temporary_number, own_label
from orbfuse_server.intake.parties import Parties, with_sensor_ids
from orbfuse_server.intake.parts import cut
from orbfuse_server.intake.placing import TRACK_COLUMNS
from orbfuse_server.intake.restrictions import markings_in
from orbfuse_server.service import conventions, outgoing
from orbfuse_server.service.access import SENDERS, Call, Role, audit_reading, audited, operation
from orbfuse_server.service.hub import Hub
from orbfuse_server.service.messages import store_message
from orbfuse_server.service.view import View
from orbfuse_server.store import cursors
from orbfuse_server.store.database import counter
from orbfuse_server.store.schema import messages, objects, screenings, streams, tracks

TRACKS: Select[Any] = (
    select(*TRACK_COLUMNS, objects.c.code, screenings.c.candidates)
    .outerjoin(objects, objects.c.id == tracks.c.object)
    .outerjoin(screenings, screenings.c.track == tracks.c.id)
)
_STREAM = (streams.c.sender == bindparam("of")) & (streams.c.stream_id == bindparam("stream"))
_BOOKMARK = update(streams).where(_STREAM)
_TRACKS_AT_ONCE = 100
# A measurement's time differs from its tag by delays and half an integration interval.
_TAG_MARGIN_NS = 10**9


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
    owner = account(call.caller.sender, call.caller.centre)
    this = {"of": owner, "stream": request.stream_id}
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
            new = {"sender": owner, "stream_id": request.stream_id}
            connection.execute(insert(streams).values(sequence=request.sequence, **new))

    name, tdm = f"{request.stream_id}#{request.sequence}", batches.to_tdm(request.batch)
    parts = cut([tdm], name, reference=False)
    # Its tracks are TDMs already, and TDMs in KVN may follow one another.
    content = b"\n".join(zlib.decompress(track.content) for track in parts.tracks)
    result = store_message(call, content, parts, PushMessageRequest(file_name=name), bookmark)
    return api.StreamMeasurementsResponse(sequence=request.sequence, result=result)


@operation(SENDERS)
def list_tracks(call: Call, request: api.ListTracksRequest) -> api.ListTracksResponse:
    """List the tracks that the caller may see."""
    with call.hub.store.read() as connection:
        view = View(connection, call.caller)
        query = _selection(view, request.sensor_id, request.object_id)
        if request.state:
            query = query.where(tracks.c.state == conventions.word(api.Track.State, request.state))
        if request.message:
            query = query.where(
                tracks.c.message == conventions.number_in(request.message, "messages")
            )
        rows, token = conventions.page(connection, query, tracks.c.id, request)
    return api.ListTracksResponse(
        tracks=[describe_track(row, view) for row in rows], next_page_token=token
    )


@operation(SENDERS)
def watch_measurements(
    call: Call, request: api.WatchMeasurementsRequest
) -> Iterator[api.WatchMeasurementsResponse]:
    """Send each accepted track that the caller may see."""
    store, cursor = call.hub.store, conventions.whole_number(request.cursor or "0", "a cursor")
    with store.read() as connection:
        _selection(View(connection, call.caller), request.sensor_id, request.object_id)
        is_lost = cursors.is_lost(connection, "acceptance", cursor)
        conventions.check_cursor(cursor, counter(connection, "acceptance"), is_lost=is_lost)
    audit_reading(call, "watch_measurements", request.sensor_id)
    while call.is_active():
        call.renew()
        generation, response = store.generation("tracks"), None
        with store.read() as connection:
            newest, row = counter(connection, "acceptance"), None
            if newest > cursor:
                view = View(connection, call.caller)
                later = _selection(view, request.sensor_id, request.object_id)
                later = later.where(tracks.c.acceptance > cursor).order_by(tracks.c.acceptance)
                if row := connection.execute(later.limit(1)).first():
                    response = _typed(connection, call.hub, view, row, request.calibrated)
            cursor = row.acceptance if row else newest
        if response:
            yield response
        else:
            store.wait("tracks", generation)


@operation(SENDERS)
def export_measurements(call: Call, request: api.ExportMeasurementsRequest) -> Iterator[Chunk]:
    """Return the tracks of one state as one TDM."""
    state = conventions.word(api.Track.State, request.state or api.Track.STATE_ACCEPTED)
    if request.calibrated and state != "accepted":
        cause, remedy = "Only accepted tracks can be calibrated", "Export these raw"
        raise OrbfuseError("CALIBRATION_UNAVAILABLE", cause, remedy)
    span = [tracks.c.state == state]
    if request.start_epoch:
        span.append(tracks.c.stop_tai_ns >= int(parse_utc(request.start_epoch)))
    if request.stop_epoch:
        span.append(tracks.c.start_tai_ns <= int(parse_utc(request.stop_epoch)))
    with call.hub.store.read() as connection:
        view = View(connection, call.caller)
        query = _selection(view, request.sensor_id, request.object_id).where(*span)
        found = query.with_only_columns(tracks.c.marking, objects.c.restriction).distinct()
        markings = connection.execute(found).all()
        last = connection.scalar(query.with_only_columns(func.max(tracks.c.id)))
    audit_reading(call, "export_measurements", request.sensor_id)
    if not markings:
        cause, remedy = f"No {state} track that you may see fits", "See `orbfuse tracks list`"
        raise RefusalError(Code.NOT_FOUND, "TRACK_NOT_FOUND", cause, remedy)
    # The tracks of a marked object tell of it, whatever they were marked themselves.
    marking = highest(m for own, whole in markings for m in (own, *markings_in(whole or "")))
    header = Header(
        classification=marking or None,
        creation_date=Epoch.from_datetime(datetime.now(UTC)),
        originator=call.hub.settings.products.originator,
        message_id=str(uuid4()),
    )
    tdms = _tdms(call, query.where(tracks.c.id <= last), request.calibrated)
    yield from conventions.chunks(_as_one(header, tdms))


def _tdms(call: Call, query: Select[Any], calibrated: bool) -> Iterator[Tdm]:
    """Yield TDMs, reading in short transactions so that a slow reader holds none open."""
    last = 0
    while True:
        call.renew()
        with call.hub.store.read() as connection:
            view = View(connection, call.caller)
            some = query.where(tracks.c.id > last, view.tracks_condition()).order_by(tracks.c.id)
            rows = connection.execute(some.limit(_TRACKS_AT_ONCE)).all()
            found = list(
                _calibrated(connection, call.hub, view, rows)
                if calibrated
                else _raw(connection, view, rows)
            )
        if not rows:
            return
        yield from found
        last = rows[-1].id


def _as_one(header: Header, tdms: Iterator[Tdm]) -> Iterator[bytes]:
    begun = False
    for tdm in tdms:
        text = write(replace(tdm, version="2.0", header=header)).text
        yield (text[text.index("\nMETA_START") :] if begun else text).encode()
        begun = True
    if not begun:
        cause, remedy = "None of the tracks has a measurement to calibrate", "Export them raw"
        raise RefusalError(Code.NOT_FOUND, "TRACK_NOT_FOUND", cause, remedy)


def _raw(connection: Connection, view: View, rows: Sequence[Row[Any]]) -> Iterator[Tdm]:
    numbers = messages.c.id.in_({row.message for row in rows})
    own = set(connection.scalars(select(messages.c.id).where(numbers, view.messages())))
    parts = gather.track_parts(connection, [row.id for row in rows])
    parties = Parties(connection)
    parties.expect(rows)
    for row, part in zip(rows, parts, strict=True):
        sites = (view.sensor_names.get(name, "") for name in (row.sensor, row.transmitter))
        names = with_sensor_ids(row.heading, row.label, *sites)
        if row.code and row.object not in view.hidden_objects and _is_misnamed(row, parties):
            names = {i: row.code if name == row.label else name for i, name in names.items()}
        yield outgoing.as_shared(part.content, row, names, whole=row.message in own)[0]


def _is_misnamed(row: Row[Any], parties: Parties) -> bool:
    """Tell whether a track's label would lead a reader to another object than its own."""
    if parties.decision_on(row, row.sensor, row.label):
        return True
    # What one centre calls an object in a sense of its own is another object to the rest.
    is_own = bool(row.centre) and row.code == own_label(row.centre, row.label)
    return is_own or (bool(row.centre) and is_temporary_number(row.label))


def _calibrated(
    connection: Connection, hub: Hub, view: View, rows: Sequence[Row[Any]]
) -> Iterator[Tdm]:
    calibration = hub.calibrations.get(connection, latest_version(connection))
    by_object = defaultdict(list)
    for row in rows:
        by_object[row.object].append(row)
    for own in by_object.values():
        table, _ = _normalised(connection, hub, own)
        if not len(table):
            continue
        tdm = calibrated_tdm(table, calibration, hub.environment.earth)
        shift_ns = np.abs(without_biases(table, calibration).tai_ns - table.tai_ns).max()
        traced = outgoing.traced(tdm.segments, own, int(shift_ns) + _TAG_MARGIN_NS)
        names = _names(view, own)
        yield replace(tdm, segments=tuple(outgoing.with_names(one, names) for one in traced))


def _names(view: View, rows: Sequence[Row[Any]]) -> dict[str, str]:
    """Return what to call the sensors and the object of some tracks, by their ids."""
    names = {}
    for row in rows:
        names[row.sensor] = view.sensor_names.get(row.sensor, row.receiver)
        if row.transmitter:
            written = row.heading["participants"][str(row.heading["path"][0])]
            names[row.transmitter] = view.sensor_names.get(row.transmitter, written)
    return {rows[0].code: _object_id(rows[0], view)} | names


def _typed(
    connection: Connection, hub: Hub, view: View, row: Row[Any], calibrated: bool
) -> api.WatchMeasurementsResponse:
    table, warnings = _normalised(connection, hub, [row])
    if calibrated:
        table = without_biases(table, hub.calibrations.get(connection, latest_version(connection)))
    found, names = list(batches.to_batches(table, hub.environment.earth)), _names(view, [row])
    for batch in found:
        for field in ("sensor_id", "transmitter_id", "object_id"):
            setattr(batch, field, names.get(getattr(batch, field), getattr(batch, field)))
        batch.derived_from.extend(outgoing.sources_of([row]))
    return api.WatchMeasurementsResponse(
        cursor=str(row.acceptance),
        track=describe_track(row, view),
        batches=found,
        warnings=view.problems(map(asdict, warnings)),
    )


def _normalised(
    connection: Connection, hub: Hub, rows: Sequence[Row[Any]]
) -> tuple[Measurements, tuple[Problem, ...]]:
    """Return some tracks of one object as a table."""
    found = connection.execute(select(objects).where(objects.c.id == rows[0].object)).one()
    data = gather.load_tracks(connection, found, rows, hub.settings)
    sites = [sensor_from_row(cells) for cells in gather.sensor_cells(connection).values()]
    inputs = job_inputs([data], sites, hub.settings, hub.environment)
    table = inputs.campaign.measurements
    return inputs.unmatched if inputs.unmatched else table, inputs.warnings


def _selection(view: View, sensor_id: str, object_id: str) -> Select[Any]:
    query = TRACKS.where(view.tracks_condition())
    if sensor_id:
        # A track whose sensor the caller does not know goes by the name that it gives.
        unknown = tracks.c.sensor.not_in(view.sensor_names) & (tracks.c.receiver == sensor_id)
        known = view.find_sensor(sensor_id)
        query = query.where(unknown | (tracks.c.sensor == known.id) if known else unknown)
    if object_id:
        query = query.where(tracks.c.object == view.find_object(object_id).id)
    return query


def _object_id(row: Row[Any], view: View) -> str:
    return str(row.label if row.object in view.hidden_objects else row.code or row.label)


def describe_track(row: Row[Any], view: View) -> api.Track:
    """Return a row of `TRACKS` for a response."""
    # A sender is told of the names in its own message, which a hidden sensor may have too.
    is_own = row.centre == view.caller.centre and (
        view.caller.role is Role.CENTRE or row.sender == view.caller.sender
    )
    return api.Track(
        name=f"tracks/{row.id}",
        message=f"messages/{row.message}",
        state=conventions.enum_value(api.Track.State, row.state),
        sensor_id=view.sensor_names.get(row.sensor, row.receiver),
        object_id=_object_id(row, view),
        start_epoch=format_utc(row.start_tai_ns),
        stop_epoch=format_utc(row.stop_tai_ns),
        measurement_count=row.measurement_count,
        waiting_reason=(conventions.problem if is_own else view.problem)(row.problem),
        create_time=conventions.timestamp(row.create_us),
        marking=row.marking,
        label=row.label,
        candidates=describe_candidates(row.candidates, view),
    )


def describe_candidates(stored: Sequence[dict[str, Any]] | None, view: View) -> list[api.Candidate]:
    """Return those of a track's candidates that the caller may see."""
    return [
        api.Candidate(**{name: value for name, value in one.items() if name != "object"})
        for one in stored or ()
        if one["object"] not in view.hidden_objects
    ]
