"""Sensors: who owns them, who may see them, and how far they are trusted."""

import csv
import io
import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

from google.protobuf.empty_pb2 import Empty
from sqlalchemy import Connection, Row, delete, func, select, update

from orbfuse_api.v1 import sensors_pb2 as api
from orbfuse_ccsds import OrbfuseError, Problem
from orbfuse_fusion.earth.time import DAY_NS, format_utc
from orbfuse_fusion.exchange.sensors_file import COLUMNS, as_one_row, periods_of, read_rows
from orbfuse_server.errors import Code, RefusalError
from orbfuse_server.fusion.arcs import tai_ns_of
from orbfuse_server.intake import affiliation, periods, registry
from orbfuse_server.intake.sites import Sites, centres, distance_m, qualified
from orbfuse_server.service import conventions
from orbfuse_server.service.access import (
    EVERYONE,
    OPERATORS,
    Call,
    Caller,
    audit,
    centre_meant,
    denied,
    operation,
)
from orbfuse_server.service.conventions import timestamp
from orbfuse_server.service.view import View
from orbfuse_server.store.database import now_us
from orbfuse_server.store.schema import assessments, evidence, sensors, tracks

_SITE = ("latitude_deg", "longitude_deg", "height_m")
_OTHER_COLUMNS = [column.name for column in COLUMNS if column.name not in _SITE]
# A row this near to a sensor of its name corrects it, rather than describes another.
_CORRECTION_M = 1000.0


@operation(OPERATORS)
def import_sensors(call: Call, request: api.ImportSensorsRequest) -> api.ImportSensorsResponse:
    """Add or replace the sensors of a file."""
    warnings: list[Problem] = []
    rows = read_rows(request.content, request.file_name, warnings)
    centre = centre_meant(call.caller, request.centre or None)
    choices = {"shared": request.shared} if request.HasField("shared") else {}
    with call.hub.store.write() as connection:
        doubts: list[Problem] = []
        ids = [_put(connection, call.caller, cells, centre, choices, doubts) for cells in rows]
        saved, noted = (
            _saved(connection, call.caller, ids),
            conventions.problems(map(asdict, warnings)),
        )
        if not request.correction:
            noted += View(connection, call.caller).problems(map(asdict, doubts))
    return api.ImportSensorsResponse(sensors=saved, warnings=noted)


@operation(OPERATORS)
def create_sensor(call: Call, request: api.CreateSensorRequest) -> api.Sensor:
    """Add one sensor."""
    wanted = request.sensor
    cells = checked_cells(conventions.checked_text(request.sensor_id, "sensor_id"), wanted)
    centre = centre_meant(call.caller, wanted.centre or None)
    with call.hub.store.write() as connection:
        if _replaced(connection, call.caller, cells, centre):
            raise _taken(cells["id"])
        made = _put(connection, call.caller, cells, centre, {"shared": wanted.shared}, [])
        return _saved(connection, call.caller, [made])[0]


@operation(EVERYONE)
def get_sensor(call: Call, request: api.GetSensorRequest) -> api.Sensor:
    """Return a sensor with its trust."""
    with call.hub.store.read() as connection:
        view = View(connection, call.caller)
        return described(connection, view, [_named(connection, view, request.name)])[0]


@operation(EVERYONE)
def list_sensors(call: Call, request: api.ListSensorsRequest) -> api.ListSensorsResponse:
    """List or search the sensors that the caller may see."""
    text = conventions.checked_text(request.query, "query", required=False).casefold()
    query = select(sensors)
    if request.stage:
        query = query.outerjoin(assessments, assessments.c.id == sensors.c.assessment)
        stage = conventions.word(api.Trust.Stage, request.stage)
        query = query.where(func.coalesce(assessments.c.stage, "unverified") == stage)
    with call.hub.store.read() as connection:
        view = View(connection, call.caller)
        ids = [found for found, name in view.sensor_names.items() if text in name.casefold()]
        rows, token = conventions.page(
            connection, query.where(sensors.c.id.in_(ids)), sensors.c.id, request
        )
        listed = described(connection, view, rows)
    return api.ListSensorsResponse(sensors=listed, next_page_token=token)


@operation(OPERATORS)
def update_sensor(call: Call, request: api.UpdateSensorRequest) -> api.Sensor:
    """Change some of a sensor's fields."""
    fields = conventions.masked(request.update_mask, (*_SITE, "columns", "centre", "shared"))
    with call.hub.store.write() as connection:
        row = _owned(connection, call.caller, request.sensor.name)
        if row.home:
            cause = f"The sensor {row.name} is mirrored from another server"
            remedy = "Change it there, or import a row of its name and site here"
            raise RefusalError(Code.FAILED_PRECONDITION, "SENSOR_MIRRORED", cause, remedy)
        wanted = describe_site(row)
        request.update_mask.MergeMessage(request.sensor, wanted, replace_repeated_field=True)
        centre = centre_meant(call.caller, wanted.centre) if "centre" in fields else None
        wanted.ClearField("earlier")
        columns = periods.joined(row, checked_cells(row.name, wanted))
        _change(connection, call.caller, row, centre, columns | {"shared": wanted.shared})
        return _saved(connection, call.caller, [row.id])[0]


@operation(OPERATORS)
def delete_sensor(call: Call, request: api.DeleteSensorRequest) -> Empty:
    """Remove a sensor that no live track names."""
    with call.hub.store.write() as connection:
        row = _owned(connection, call.caller, request.name)
        if registry.is_in_use(connection, row):
            cause = f"Tracks, or a link, name the sensor {row.name}"
            remedy = "Withdraw their messages, or undo the link, first"
            raise RefusalError(Code.FAILED_PRECONDITION, "SENSOR_IN_USE", cause, remedy)
        # Whoever takes the id next must not inherit the right to read what was withdrawn.
        forget = update(tracks).where(tracks.c.sensor == row.id)
        connection.execute(forget.values(sensor="", vouched=False))
        for table in (assessments, evidence):
            connection.execute(delete(table).where(table.c.sensor == row.id))
        connection.execute(delete(sensors).where(sensors.c.id == row.id))
        audit(connection, call.caller, "delete_sensor", _resource(row))
    return Empty()


@operation(EVERYONE)
def list_trust_history(
    call: Call, request: api.ListTrustHistoryRequest
) -> api.ListTrustHistoryResponse:
    """List a sensor's assessments."""
    with call.hub.store.read() as connection:
        view = View(connection, call.caller)
        sensor = _named(connection, view, request.parent)
        query = select(assessments).where(assessments.c.sensor == sensor.id)
        rows, token = conventions.page(connection, query, assessments.c.id, request)
    listed = [_trust(row, view) for row in rows]
    return api.ListTrustHistoryResponse(assessments=listed, next_page_token=token)


def _put(
    connection: Connection,
    caller: Caller,
    cells: Mapping[str, str],
    centre: str | None,
    choices: Mapping[str, Any],
    doubts: list[Problem],
) -> str:
    """Store one row of a sensors file, and return its sensor's id."""
    conventions.checked_text(cells["id"], "sensor's id")
    if row := _replaced(connection, caller, cells, centre):
        columns = periods.joined(row, cells)
        doubts += filter(None, [periods.reinterpretation(connection, row, columns["cells"])])
        _change(connection, caller, row, centre, {**columns, **choices})
        return str(row.id)
    row = registry.add_sensor(connection, cells, centre=centre or "", **choices)
    audit(connection, caller, "create_sensor", _resource(row))
    # With several centres, a site's token finds its sensor only when it is next used.
    for token in affiliation.site_tokens(connection, row.name, None):
        if (
            len(centres(connection)) <= 1
            and affiliation.evident_centre(connection, token) is not None
        ):
            affiliation.affiliate(connection, token, row.centre, untie=False)
    return str(row.id)


def _replaced(
    connection: Connection, caller: Caller, cells: Mapping[str, str], centre: str | None
) -> Row[Any] | None:
    """Return the sensor that a row replaces. It is never another centre's, unless that is plain."""
    spelt = cells["id"].casefold()
    endings = [spelt, *(spelt[at + 1 :] for at, sign in enumerate(spelt) if sign == "/")]
    alike = select(sensors).where(sensors.c.name_key.in_(endings), sensors.c.home == 0)
    found = Sites(connection.execute(alike)).named(cells["id"], centre)
    near = [row for row in found if distance_m(row.cells, cells) <= _CORRECTION_M]
    if centre is not None:
        # An administrator's import gives a centre the sensors that have no owner yet.
        unowned = (row for row in near if caller.is_administrator and not row.centre)
        return next((row for row in found if row.centre == centre), None) or next(unowned, None)
    if len(near) == 1:
        return near[0]
    is_plain = len(found) == 1 and (
        not found[0].centre or found[0].name_key != spelt or len(centres(connection)) <= 1
    )
    if found and not is_plain:
        owners = " or ".join(map(qualified, found[:5]))
        cause = f"The row {cells['id']} may correct {owners}, or be another centre's sensor"
        raise OrbfuseError("SENSOR_AMBIGUOUS", cause, "Say whose it is with --centre NAME")
    return found[0] if found else None


def _change(
    connection: Connection,
    caller: Caller,
    row: Row[Any],
    centre: str | None,
    wanted: dict[str, Any],
) -> None:
    """Change a sensor. When it goes to another centre, its site's tokens and messages go too."""
    if moves := centre is not None and centre != row.centre:
        if centre in affiliation.owners_of(connection, row.name):
            raise _taken(f"{centre}/{row.name}")
        wanted["centre"] = centre
    if registry.change_sensor(connection, row, **wanted):
        audit(connection, caller, "update_sensor", _resource(row))
    for token in affiliation.site_tokens(connection, row.name, row.centre) if moves else ():
        affiliation.affiliate(connection, token, wanted["centre"], untie=False)


def _saved(connection: Connection, caller: Caller, ids: Sequence[str]) -> list[api.Sensor]:
    """Take up the tracks that waited for some sensors, and describe these."""
    registry.take_up_waiting(connection)
    saved = select(sensors).where(sensors.c.id.in_(ids)).order_by(sensors.c.id)
    return described(connection, View(connection, caller), connection.execute(saved).all())


def _resource(row: Row[Any]) -> str:
    return f"sensors/{row.name if row.id == row.name else qualified(row)}"


def _taken(name: str) -> RefusalError:
    cause, remedy = f"There is a sensor {name!r} already", "Update it, or take another id"
    return RefusalError(Code.ALREADY_EXISTS, "NAME_TAKEN", cause, remedy)


def checked_cells(sensor_id: str, sensor: api.Sensor) -> dict[str, str]:
    """Put a sensor through the reader of sensors files, so that one set of rules holds."""
    if unknown := sorted(set(sensor.columns) - set(_OTHER_COLUMNS)):
        cause, remedy = f"There is no column {unknown[0]!r}", f"Use {', '.join(_OTHER_COLUMNS)}"
        raise OrbfuseError("COLUMN_UNKNOWN", cause, remedy)
    cells = {"id": "-", **{name: repr(getattr(sensor, name)) for name in _SITE}, **sensor.columns}
    text = io.StringIO()
    csv.writer(text).writerows([cells.keys(), cells.values()])
    try:
        latest = read_rows(text.getvalue().encode(), "", [])[0] | {"id": sensor_id}
    except OrbfuseError as error:
        raise OrbfuseError(
            error.problem.reason, error.problem.cause, error.problem.remedy
        ) from None
    rows = [*(periods_of(checked_cells(sensor_id, one))[-1] for one in sensor.earlier), latest]
    if len({cells.get("valid_from") for cells in rows}) < len(rows):
        cause = f"Two rows of the sensor {sensor_id} hold from the same time"
        raise OrbfuseError("SENSOR_REPEATED", cause, "Give each later row a valid_from of its own")
    return as_one_row(rows)


def find_sensor(connection: Connection, view: View, label: str) -> Row[Any]:
    """Return a sensor that the caller may see."""
    if found := view.find_sensor(label):
        return connection.execute(select(sensors).where(sensors.c.id == found.id)).one()
    raise conventions.not_found("sensor", label, "See `orbfuse sensors list`")


def _named(connection: Connection, view: View, name: str) -> Row[Any]:
    return find_sensor(connection, view, conventions.id_in(name, "sensors"))


def _owned(connection: Connection, caller: Caller, name: str) -> Row[Any]:
    view = View(connection, caller)
    row = _named(connection, view, name)
    if not view.owns(row):
        cause = f"The sensor {row.name} is not the centre {caller.subject}'s"
        raise denied("SENSOR_NOT_YOURS", cause, "Leave it out, or ask the administrator for it")
    return row


def describe_site(row: Row[Any]) -> api.Sensor:
    """Return a sensor as its owner has declared it."""
    *earlier, sensor = (
        api.Sensor(
            latitude_deg=float(cells["latitude_deg"]),
            longitude_deg=float(cells["longitude_deg"]),
            height_m=float(cells["height_m"]),
            columns={name: text for name, text in cells.items() if name not in ("id", *_SITE)},
        )
        for cells in periods_of(row.cells)
    )
    sensor.MergeFrom(api.Sensor(id=row.name, centre=row.centre, shared=row.shared, earlier=earlier))
    return sensor


def described(connection: Connection, view: View, rows: Sequence[Row[Any]]) -> list[api.Sensor]:
    """Return sensors as the caller may see them."""
    latest = select(assessments).where(assessments.c.id.in_([row.assessment for row in rows]))
    found = {one.id: _trust(one, view) for one in connection.execute(latest)}
    counts, listed = view.find_measurement_counts(), []
    for row in rows:
        sensor, name = describe_site(row), view.sensor_names.get(row.id, row.name)
        label = sensor.columns.pop("transmitter", "")
        if label and (shown := view.transmitter_name(row, label)):
            sensor.columns["transmitter"] = shown
        more = api.Sensor(
            name=f"sensors/{name}",
            id=name,
            trust=found.get(row.assessment),
            measurement_count=counts.get(row.id, 0),
            last_track_time=timestamp(row.last_track_us),
            last_track_epoch=_last_track_epoch(connection, view, row.id),
            update_time=timestamp(row.update_us),
        )
        sensor.MergeFrom(more)
        listed.append(sensor)
    return listed


def _last_track_epoch(connection: Connection, view: View, sensor_id: str) -> str:
    """Return when a sensor last measured. A track that is dated in the future does not count."""
    tomorrow_tai_ns = tai_ns_of(now_us()) + DAY_NS
    stop = tracks.c.stop_tai_ns
    own = select(stop).where(tracks.c.sensor == sensor_id, stop < tomorrow_tai_ns)
    # An expression keeps SQLite from the index of the states, which holds every sensor's tracks.
    own = own.where(tracks.c.state + "" == "accepted", view.of_objects(tracks.c.object))
    last = connection.scalar(own.order_by(stop.desc()).limit(1))
    return "" if last is None else format_utc(last)


def _trust(row: Row[Any], view: View) -> api.Trust:
    return api.Trust(
        stage=conventions.enum_value(api.Trust.Stage, row.stage),
        reason=view.summary(row.reason),
        biases=[api.Bias(**bias) for bias in row.biases],
        summary_json=json.dumps(view.summary(row.summary)),
        calibration_version=row.calibration,
        create_time=timestamp(row.create_us),
    )
