"""What a sensor should observe, and when an object will next be in view."""

import math
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from datetime import UTC, datetime, timedelta
from itertools import islice
from typing import Any

import numpy as np
from sqlalchemy import Connection, Row, select

from orbfuse_api.v1 import tasks_pb2 as api
from orbfuse_ccsds import OrbfuseError
from orbfuse_fusion.earth.time import parse_utc
from orbfuse_fusion.errors import PropagationError
from orbfuse_fusion.exchange.sensors_file import sensor_from_row
from orbfuse_fusion.jobs.pass_tables import pointing_table, window_entries
from orbfuse_fusion.jobs.tasks import Sky
from orbfuse_fusion.measurements.sensors import Sensor
from orbfuse_fusion.planning.fleet import Span
from orbfuse_fusion.planning.settings import PassSettings
from orbfuse_fusion.planning.stations import Station, receives, stations
from orbfuse_server.fusion.calibrations import latest_version
from orbfuse_server.intake.sites import all_sites, distance_m
from orbfuse_server.service import conventions
from orbfuse_server.service.access import EVERYONE, SENDERS, Call, denied, operation
from orbfuse_server.service.hub import Hub
from orbfuse_server.service.sensors import find_sensor
from orbfuse_server.service.targets import Targets
from orbfuse_server.service.view import View
from orbfuse_server.store.database import now_us
from orbfuse_server.store.schema import assessments, sensors

_MOST_HOURS = 168
_TRACK_S = 300.0
_MOST_PLANNED_TOGETHER = 8
_NEXT_PASSES = 20
_SENSORS = (
    select(
        *sensors.c["id", "centre", "cells", "home", "last_track_us", "update_us"],
        assessments.c.stage,
    )
    .outerjoin(assessments, assessments.c.id == sensors.c.assessment)
    .where(sensors.c.same_as.is_(None))
    .order_by(sensors.c.id)
)
# A plan takes seconds of the server's own process.
_planning = threading.Lock()


@operation(SENDERS)
def plan_tasks(call: Call, request: api.PlanTasksRequest) -> api.PlanTasksResponse:
    """Return a sensor's tasks."""
    hub, label = call.hub, conventions.id_in(request.parent, "sensors")
    track_s = _checked_track_s(request, hub.settings.passes)
    span = _span(hub, request.start_epoch, request.hours)
    with hub.store.read() as connection:
        view = View(connection, call.caller)
        own = find_sensor(connection, view, label)
        if own.id not in view.readable_sensors:
            raise denied("SENSOR_FOREIGN", f"{label} is not your sensor", "Ask with its own token")
        rows = _rows(connection)
        sites = _sites(connection, rows)
        wanted = [view.find_object(name).id for name in request.objects]
        targets = Targets(connection, hub, view, span, wanted)
        calibration = hub.calibrations.get(connection, latest_version(connection))
    if (station := _station(sites, own.id)) is None:
        cause, remedy = f"{label} only transmits", "Ask for the tasks of its receiver"
        raise OrbfuseError("SENSOR_ONLY_SENDS", cause, remedy)
    team = _stations(sites, _team(hub, rows, sites, own.id))
    place = [one.id for one in team].index(own.id)
    stages: dict[str, Any] = {one.id: rows[one.id].stage or "unverified" for one in team}
    with hub.stream(), _planning:
        sky = Sky(team, span, hub.settings, hub.environment)
        chosen = [targets.completed(one) for one in sky.shortlist(targets.batches())]
        most = request.max_tracks or math.inf
        found = sky.schedule(place, chosen, stages, calibration, track_s=track_s, most_tracks=most)
        keys = [field.name for field in api.Task.DESCRIPTOR.fields]
        response = api.PlanTasksResponse(
            tasks=[api.Task(**{key: entry[key] for key in keys}) for entry in found.entries],
            warnings=conventions.problems(map(asdict, [*targets.warnings, *found.warnings])),
        )
        if request.pointing:
            response.pointing_csv = pointing_table(
                found.search,
                found.windows,
                hub.settings.passes.step_s,
                receiver_only=station.transmitter.sensor.id not in view.sensor_names,
            )
        if request.cpf or (request.pointing and station.kind == "laser"):
            by_id = {target.identity.id: target for target in chosen}
            ends_s = dict(zip(found.windows.object, found.windows.end_s, strict=True))
            for index, last_s in ends_s.items():
                name = found.search.fleet.ids[index]
                try:
                    response.cpfs[name] = sky.cpf(by_id[name], last_s)
                except PropagationError as error:
                    cause = f"{name} has no CPF: {error.problem.cause}"
                    response.warnings.add(reason="CPF_MISSING", cause=cause, object_id=name)
    return response


@operation(EVERYONE)
def list_next_passes(call: Call, object_id: str) -> list[dict[str, Any]]:
    """List an object's first passes within a day over the sensors that the caller may see."""
    hub, span = call.hub, _span(call.hub, "", 24)
    with hub.store.read() as connection:
        view = View(connection, call.caller)
        targets = Targets(connection, hub, view, span, [view.find_object(object_id).id])
        sites = _sites(connection, _rows(connection))
    seen = [
        station
        for station in _stations(sites, list(_sound(sites, list(view.sensor_names))))
        if station.transmitter.sensor.id in view.sensor_names
    ]
    found = []
    for batch in targets.batches():
        for search in Sky(seen, span, hub.settings, hub.environment).searches(batch):
            passes, name = search.passes(np.arange(1)), view.sensor_names[search.station.id]
            entries = window_entries(search, passes, {0: batch[0].identity.name})
            found += [entry | {"sensor": name} for entry in entries]
    return sorted(found, key=lambda entry: entry["start"])[:_NEXT_PASSES]


def _span(hub: Hub, start: str, hours: float) -> Span:
    if not 0 < hours <= _MOST_HOURS:
        cause = f"The span cannot be {hours:g} hours"
        raise OrbfuseError("SPAN_INVALID", cause, f"Give more than 0 and at most {_MOST_HOURS}")
    start = start or f"{datetime.now(UTC) + timedelta(minutes=1):%Y-%m-%dT%H:%M}:00"
    return Span(parse_utc(start), hours * 3600, hub.environment.earth)


def _checked_track_s(request: api.PlanTasksRequest, settings: PassSettings) -> float:
    least_s, most_s = settings.shortest_track_s, settings.longest_track_s
    track_s = (
        request.track_s if request.HasField("track_s") else min(max(_TRACK_S, least_s), most_s)
    )
    if not least_s <= track_s <= most_s:
        remedy = f"Give from {least_s:g} to {most_s:g} s, as the server's [passes] allows"
        raise OrbfuseError("OPTION_INVALID", f"A track cannot last {track_s:g} s", remedy)
    if request.max_tracks < 0:
        cause = f"There cannot be {request.max_tracks} tracks"
        raise OrbfuseError("OPTION_INVALID", cause, "Give 1 or more, or leave it out")
    return track_s


def _rows(connection: Connection) -> dict[str, Any]:
    return {row.id: row for row in connection.execute(_SENSORS)}


def _sites(connection: Connection, rows: Mapping[str, Row[Any]]) -> dict[str, Sensor]:
    """Return every sensor, with its transmitter's id in place of its centre's name for that."""
    known, found = all_sites(connection), {}
    for row in rows.values():
        sensor = replace(sensor_from_row(row.cells), id=row.id)
        if sensor.transmitter and (named := known.named(sensor.transmitter, row.centre)):
            sensor = replace(sensor, transmitter=named[0].same_as or named[0].id)
        found[row.id] = sensor
    return found


def _stations(sites: Mapping[str, Sensor], ids: Sequence[str]) -> list[Station]:
    """Return the stations of some receivers. One transmitter is one mount to them all."""
    senders = {sites[name].transmitter or name for name in ids} & sites.keys() - {*ids}
    idle = (replace(sites[name], transmitter=None) for name in sorted(senders))
    return [one for one in stations([*map(sites.__getitem__, ids), *idle]) if one.id in ids]


def _station(sites: Mapping[str, Sensor], name: str) -> Station | None:
    """Return a sensor's station; nothing if it only sends, and a refusal if it is incomplete."""
    if not receives(sites[name]) and any(
        one.transmitter == name != one.id for one in sites.values()
    ):
        return None
    station = _stations(sites, [name])[0]
    if station.has_link_budget:
        station.snr_db(np.zeros((0, 3)), 1.0)
    return station


def _sound(sites: Mapping[str, Sensor], ids: Sequence[str]) -> Iterator[str]:
    """Yield those that can be planned for. The others hear why when they ask for themselves."""
    for name in ids:
        with suppress(OrbfuseError):
            if _station(sites, name):
                yield name


def _team(
    hub: Hub, rows: Mapping[str, Row[Any]], sites: Mapping[str, Sensor], own: str
) -> list[str]:
    """Return a sensor and the nearest others whose tracks can be counted on, by sorted id."""
    since_us = now_us() - hub.settings.service.silent_hours * 3600e6
    working = [
        name
        for name, row in rows.items()
        if name != own
        and not row.home  # A mirrored sensor takes its tasks from its own centre.
        and row.stage != "suspect"
        and not sites[name].probation
        and (row.last_track_us or row.update_us) > since_us
    ]
    working.sort(key=lambda name: distance_m(rows[own].cells, rows[name].cells))
    return sorted([own, *islice(_sound(sites, working), _MOST_PLANNED_TOGETHER - 1)])
