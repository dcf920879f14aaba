"""Sensors: who owns them, who may see them, and how far they are trusted."""

import csv
import io
import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

from google.protobuf.empty_pb2 import Empty
from sqlalchemy import Connection, Row, delete, exists, func, insert, select, update

from orbfuse_api.v1 import sensors_pb2 as api
from orbfuse_ccsds import OrbfuseError, Problem
from orbfuse_fusion.exchange.sensors_file import COLUMNS, read_rows
from orbfuse_server.errors import Code, RefusalError
from orbfuse_server.intake.placing import Placer
from orbfuse_server.service import conventions
from orbfuse_server.service.access import (
    EVERYONE,
    OPERATORS,
    Call,
    Caller,
    audit,
    denied,
    operation,
)
from orbfuse_server.service.conventions import timestamp
from orbfuse_server.store import queue
from orbfuse_server.store.database import now_us
from orbfuse_server.store.schema import assessments, sensors, tracks

_SITE = ("latitude_deg", "longitude_deg", "height_m")
_OTHER_COLUMNS = [column.name for column in COLUMNS if column.name not in _SITE]


@operation(OPERATORS)
def import_sensors(call: Call, request: api.ImportSensorsRequest) -> api.ImportSensorsResponse:
    """Add or replace the sensors of a file."""
    warnings: list[Problem] = []
    rows = read_rows(request.content, request.file_name, warnings)
    shared = request.shared if request.HasField("shared") else None
    with call.hub.store.write() as connection:
        saved = _save(connection, call.caller, rows, request.centre or None, shared)
    noted = conventions.problems(map(asdict, warnings))
    return api.ImportSensorsResponse(sensors=saved, warnings=noted)


@operation(OPERATORS)
def create_sensor(call: Call, request: api.CreateSensorRequest) -> api.Sensor:
    """Add one sensor."""
    wanted = request.sensor
    cells = _checked_cells(conventions.checked_text(request.sensor_id, "sensor_id"), wanted)
    with call.hub.store.write() as connection:
        if connection.scalar(select(exists().where(sensors.c.key == cells["id"].casefold()))):
            cause = f"There is a sensor {cells['id']!r} already"
            raise RefusalError(
                Code.ALREADY_EXISTS, "NAME_TAKEN", cause, "Update it, or take another id"
            )
        return _save(connection, call.caller, [cells], wanted.centre or None, wanted.shared)[0]


@operation(EVERYONE)
def get_sensor(call: Call, request: api.GetSensorRequest) -> api.Sensor:
    """Return a sensor with its trust."""
    with call.hub.store.read() as connection:
        return _described(connection, [_named(connection, call.caller, request.name)])[0]


@operation(EVERYONE)
def list_sensors(call: Call, request: api.ListSensorsRequest) -> api.ListSensorsResponse:
    """List or search the sensors that the caller may see."""
    query = select(sensors).where(call.caller.visible_sensors())
    if text := conventions.checked_text(request.query, "query", required=False):
        query = query.where(sensors.c.key.contains(text.casefold(), autoescape=True))
    if request.stage:
        query = query.outerjoin(assessments, assessments.c.id == sensors.c.assessment)
        stage = conventions.word(api.Trust.Stage, request.stage)
        query = query.where(func.coalesce(assessments.c.stage, "unverified") == stage)
    with call.hub.store.read() as connection:
        rows, token = conventions.page(connection, query, sensors.c.id, request)
        return api.ListSensorsResponse(sensors=_described(connection, rows), next_page_token=token)


@operation(OPERATORS)
def update_sensor(call: Call, request: api.UpdateSensorRequest) -> api.Sensor:
    """Change some of a sensor's fields."""
    fields = conventions.masked(request.update_mask, (*_SITE, "columns", "centre", "shared"))
    with call.hub.store.write() as connection:
        row = _named(connection, call.caller, request.sensor.name)
        wanted = _sensor(row, None)
        request.update_mask.MergeMessage(request.sensor, wanted, replace_repeated_field=True)
        centre = wanted.centre if "centre" in fields else None
        cells = _checked_cells(row.id, wanted)
        return _save(connection, call.caller, [cells], centre, wanted.shared)[0]


@operation(OPERATORS)
def delete_sensor(call: Call, request: api.DeleteSensorRequest) -> Empty:
    """Remove a sensor that no live track names."""
    with call.hub.store.write() as connection:
        row = _named(connection, call.caller, request.name)
        _check_owner(call.caller, row)
        named = (tracks.c.sensor == row.id) | (tracks.c.transmitter == row.id)
        if connection.scalar(select(exists().where(named, tracks.c.state != "withdrawn"))):
            cause, remedy = f"Tracks name the sensor {row.id}", "Withdraw their messages first"
            raise RefusalError(Code.FAILED_PRECONDITION, "SENSOR_IN_USE", cause, remedy)
        # Whoever takes the id next must not inherit the right to read what was withdrawn.
        connection.execute(update(tracks).where(tracks.c.sensor == row.id).values(vouched=False))
        connection.execute(delete(assessments).where(assessments.c.sensor == row.id))
        connection.execute(delete(sensors).where(sensors.c.id == row.id))
        audit(connection, call.caller, "delete_sensor", f"sensors/{row.id}")
    return Empty()


@operation(EVERYONE)
def list_trust_history(
    call: Call, request: api.ListTrustHistoryRequest
) -> api.ListTrustHistoryResponse:
    """List a sensor's assessments."""
    with call.hub.store.read() as connection:
        sensor = _named(connection, call.caller, request.parent)
        query = select(assessments).where(assessments.c.sensor == sensor.id)
        rows, token = conventions.page(connection, query, assessments.c.id, request)
    return api.ListTrustHistoryResponse(assessments=map(_trust, rows), next_page_token=token)


def _save(
    connection: Connection,
    caller: Caller,
    rows: Sequence[Mapping[str, str]],
    centre: str | None,
    shared: bool | None,
) -> list[api.Sensor]:
    """Store sensors, take up the tracks that waited, and fuse again what a change bears on."""
    if not caller.is_administrator:
        if centre not in (None, caller.subject):
            cause = "Only an administrator gives a sensor to a centre"
            raise denied("OWNER_NOT_ALLOWED", cause, "Leave the centre out")
        centre = caller.subject
    choices: dict[str, Any] = {} if shared is None else {"shared": shared}
    if centre is not None:
        choices["centre"] = conventions.checked_text(centre, "centre", required=False)
    altered = [name for cells in rows if (name := _put(connection, caller, cells, choices))]
    placer = Placer(connection)
    placer.place_where(tracks.c.state == "waiting")
    changed = placer.changed
    if altered:
        named = tracks.c.sensor.in_(altered) | tracks.c.transmitter.in_(altered)
        seen = select(tracks.c.object).where(named, tracks.c.state == "accepted").distinct()
        changed |= set(connection.scalars(seen))
    queue.inputs_changed(connection, changed, queue.BACKGROUND)
    keys = [cells["id"].casefold() for cells in rows]
    saved = select(sensors).where(sensors.c.key.in_(keys)).order_by(sensors.c.id)
    return _described(connection, connection.execute(saved).all())


def _put(
    connection: Connection, caller: Caller, cells: Mapping[str, str], choices: dict[str, Any]
) -> str | None:
    """Store one sensor, and return its id if it was there with other cells."""
    name = conventions.checked_text(cells["id"], "sensor's id")
    row = connection.execute(select(sensors).where(sensors.c.key == name.casefold())).first()
    if row is None:
        new = {"id": name, "key": name.casefold(), "cells": cells, "centre": "", "shared": False}
        new |= {"measurement_count": 0, "update_us": now_us()}
        connection.execute(insert(sensors), new | choices)
        audit(connection, caller, "create_sensor", f"sensors/{name}")
        return None
    _check_owner(caller, row)
    wanted = choices | {"cells": {**cells, "id": row.id}}
    if any(row._mapping[column] != value for column, value in wanted.items()):
        change = update(sensors).where(sensors.c.id == row.id)
        connection.execute(change.values(update_us=now_us(), **wanted))
        audit(connection, caller, "update_sensor", f"sensors/{row.id}")
    return row.id if wanted["cells"] != row.cells else None


def _check_owner(caller: Caller, row: Row[Any]) -> None:
    if not caller.is_administrator and row.centre != caller.subject:
        cause = f"The sensor {row.id} is not the centre {caller.subject}'s"
        raise denied("SENSOR_NOT_YOURS", cause, "Leave it out, or ask the administrator for it")


def _checked_cells(sensor_id: str, sensor: api.Sensor) -> dict[str, str]:
    """Put a sensor through the reader of sensors files, so that one set of rules holds."""
    if unknown := sorted(set(sensor.columns) - set(_OTHER_COLUMNS)):
        cause, remedy = f"There is no column {unknown[0]!r}", f"Use {', '.join(_OTHER_COLUMNS)}"
        raise OrbfuseError("COLUMN_UNKNOWN", cause, remedy)
    cells = {"id": "-", **{name: repr(getattr(sensor, name)) for name in _SITE}, **sensor.columns}
    text = io.StringIO()
    csv.writer(text).writerows([cells.keys(), cells.values()])
    try:
        return read_rows(text.getvalue().encode(), "", [])[0] | {"id": sensor_id}
    except OrbfuseError as error:
        raise OrbfuseError(
            error.problem.reason, error.problem.cause, error.problem.remedy
        ) from None


def find_sensor(connection: Connection, caller: Caller, sensor_id: str) -> Row[Any]:
    """Return a sensor that the caller may see."""
    named = sensors.c.key == conventions.checked_text(sensor_id, "sensor").casefold()
    if row := connection.execute(select(sensors).where(named, caller.visible_sensors())).first():
        return row
    raise conventions.not_found("sensor", sensor_id, "See `orbfuse sensors list`")


def _named(connection: Connection, caller: Caller, name: str) -> Row[Any]:
    return find_sensor(connection, caller, conventions.id_in(name, "sensors"))


def _described(connection: Connection, rows: Sequence[Row[Any]]) -> list[api.Sensor]:
    latest = select(assessments).where(assessments.c.id.in_([row.assessment for row in rows]))
    found = {assessment.id: assessment for assessment in connection.execute(latest)}
    return [_sensor(row, found.get(row.assessment)) for row in rows]


def _sensor(row: Row[Any], assessment: Row[Any] | None) -> api.Sensor:
    return api.Sensor(
        name=f"sensors/{row.id}",
        id=row.id,
        latitude_deg=float(row.cells["latitude_deg"]),
        longitude_deg=float(row.cells["longitude_deg"]),
        height_m=float(row.cells["height_m"]),
        columns={name: text for name, text in row.cells.items() if name not in ("id", *_SITE)},
        centre=row.centre,
        shared=row.shared,
        trust=_trust(assessment) if assessment else None,
        measurement_count=row.measurement_count,
        last_track_time=timestamp(row.last_track_us),
        update_time=timestamp(row.update_us),
    )


def _trust(row: Row[Any]) -> api.Trust:
    return api.Trust(
        stage=conventions.enum_value(api.Trust.Stage, row.stage),
        reason=row.reason,
        biases=[api.Bias(**bias) for bias in row.biases],
        summary_json=json.dumps(row.summary),
        calibration_version=row.calibration,
        create_time=timestamp(row.create_us),
    )
