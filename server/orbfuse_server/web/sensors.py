"""The table of sensors, and the page of each."""

import json
from collections.abc import Callable, Iterator
from itertools import groupby
from typing import Any

from starlette.responses import Response

from orbfuse_api.v1 import sensors_pb2 as api
from orbfuse_ccsds import OrbfuseError
from orbfuse_fusion.measurements.sensors import BiasKind
from orbfuse_fusion.report import sensor_entry, units
from orbfuse_fusion.report.sensor_page import bias_figures, residual_figure
from orbfuse_fusion.report.series import split
from orbfuse_server.fusion.probation import is_on_probation
from orbfuse_server.service import sensor_reports, sensors
from orbfuse_server.service.access import Call
from orbfuse_server.service.conventions import whole_number, word
from orbfuse_server.web.messages import receive
from orbfuse_server.web.rendering import PAGE_SIZE, age_s, inline, page
from orbfuse_server.web.visit import Visit

STAGES = ("suspect", "unverified", "calibrated", "trusted")


class SensorView:
    """A sensor, with its summary in the words and units of a page.

    Attributes:
        silent: Nothing has come from it for long, whenever its tracks were measured.
    """

    def __init__(self, sensor: api.Sensor, silent_hours: float) -> None:
        self.sensor, self.id, self.summary = sensor, sensor.id, summary_of(sensor)
        self.stage: str = self.summary["trust"]
        self.probation = is_on_probation(sensor.columns)
        self.heard = sensor.last_track_time if sensor.HasField("last_track_time") else None
        self.silent = self.heard is not None and age_s(self.heard) > silent_hours * 3600
        self.biases = dict(sensor_entry.biases(self.summary))
        self.noises = list(sensor_entry.noises(self.summary))
        self.time_bias = self.biases.get(BiasKind.TIME)
        self.range_bias = self.biases.get(BiasKind.RANGE)
        others = (bias for kind, bias in self.biases.items() if kind > BiasKind.RANGE)
        self.other_biases = [bias for bias in others if bias.sigmas > 3]


# Each column's first order puts what wants attention on top.
_ORDERS: dict[str, Callable[[SensorView], Any]] = {
    "id": lambda view: view.id.casefold(),
    "stage": lambda view: (view.stage != "suspect", not view.silent, STAGES.index(view.stage)),
    "time_bias": lambda view: -view.time_bias.size if view.time_bias else 1,
    "range_bias": lambda view: -view.range_bias.size if view.range_bias else 1,
    "noise": lambda view: -max((noise.ratio or 0 for noise in view.noises), default=0),
    "measurements": lambda view: -view.sensor.measurement_count,
    "last_track": lambda view: view.sensor.last_track_epoch or "never",
}


def summary_of(sensor: api.Sensor) -> dict[str, Any]:
    """Return a sensor's entry of ``summary.json``."""
    return dict(json.loads(sensor.trust.summary_json or '{"trust": "unverified"}'))


def all_sensors(call: Call, query: str = "") -> Iterator[api.Sensor]:
    """Yield the sensors that the caller may see."""
    request = api.ListSensorsRequest(page_size=1000, query=query)
    while True:
        listed = sensors.list_sensors(call, request)
        yield from listed.sensors
        if not listed.next_page_token:
            return
        request.page_token = listed.next_page_token


def all_views(visit: Visit, query: str = "", order: str = "stage") -> list[SensorView]:
    """Return the sensors that the caller may see, in an order, or in the reverse of ``-order``."""
    if (key := _ORDERS.get(order.removeprefix("-"))) is None:
        raise OrbfuseError("SORT_INVALID", "There is no such order", f"Use {', '.join(_ORDERS)}")
    silent_hours = visit.hub.settings.service.silent_hours
    found = (SensorView(sensor, silent_hours) for sensor in all_sensors(visit.call, query))
    return sorted(found, key=key, reverse=order.startswith("-"))


def show_all(visit: Visit, status: int = 200, receipts: object = ()) -> Response:
    """Show the table."""
    query, order = visit.query.get("q", "").strip(), visit.query.get("sort", "stage")
    found = all_views(visit, query, order)
    first = whole_number(visit.query.get("page", "0"), "a page")
    after = first + PAGE_SIZE
    values = {"q": query, "order": order, "views": found[first:after], "total": len(found)}
    return page(
        visit, "sensors", status, next=after * (after < len(found)), receipts=receipts, **values
    )


def upload(visit: Visit) -> Response:
    """Import sensors files."""

    def send(name: str, content: bytes) -> api.ImportSensorsResponse:
        request = api.ImportSensorsRequest(content=content, file_name=name)
        return sensors.import_sensors(visit.call, request)

    return show_all(visit, *receive(visit, send))


def show(visit: Visit, sensor_id: str) -> Response:
    """Show why a sensor is at its stage."""
    call, name = visit.call, f"sensors/{sensor_id}"
    sensor = sensors.get_sensor(call, api.GetSensorRequest(name=name))
    view = SensorView(sensor, visit.hub.settings.service.silent_hours)
    record = sensor_reports.get_sensor_record(call, sensor_id)
    history = sensors.list_trust_history(call, api.ListTrustHistoryRequest(parent=name))
    runs = groupby(history.assessments, lambda trust: word(api.Trust.Stage, trust.stage))
    return page(
        visit,
        "sensor",
        view=view,
        record=record,
        requirements=list(sensor_entry.requirements(view.summary)),
        next_stage=sensor_entry.NEXT_STAGES.get(view.stage),
        courses=list(map(inline, bias_figures(sensor.id, record.courses, view.biases))),
        residuals=[
            inline(residual_figure(series, units.OBSERVABLES[series.observable][0]))
            for series in (split(record.residuals) if record.residuals else ())
        ],
        changes=[(stage, list(run)[-1]) for stage, run in runs],
        is_cut=bool(history.next_page_token),
        recent_objects=sensor_reports.RECENT_OBJECTS,
    )
