"""Adding a sensor, changing its row, and putting it on probation."""

import math
from collections.abc import Mapping

from google.protobuf.field_mask_pb2 import FieldMask
from starlette.responses import Response

from orbfuse_api.v1 import sensors_pb2 as api
from orbfuse_ccsds import OrbfuseError
from orbfuse_fusion.exchange.sensors_file import COLUMNS
from orbfuse_server.service import sensors
from orbfuse_server.service.access import OPERATORS
from orbfuse_server.web.actions import done
from orbfuse_server.web.rendering import link, page, status_of
from orbfuse_server.web.visit import Visit

_SITE = ("latitude_deg", "longitude_deg", "height_m")
# What most sites fill in. The form folds the other columns away, unless they have a value.
_USUAL = (
    *_SITE,
    "angle_sigma_arcsec",
    "range_sigma_m",
    "range_rate_sigma_m_s",
    "probation",
    "valid_from",
)


def show(visit: Visit) -> Response:
    """Show the row of the sensor ``sensor``, or an empty one for a new sensor ``id``."""
    visit.require(OPERATORS, "update sensor")
    if not (sensor_id := visit.query.get("sensor", "")):
        return _form(visit, {"id": visit.query.get("id", "")})
    sensor = sensors.get_sensor(visit.call, api.GetSensorRequest(name=f"sensors/{sensor_id}"))
    cells = {name: repr(getattr(sensor, name)) for name in _SITE} | dict(sensor.columns)
    owner = {"centre": sensor.centre, "shared": "true" * sensor.shared}
    return _form(visit, cells | owner | {"sensor": sensor.id})


def save(visit: Visit) -> Response:
    """Store the row. A refusal brings the form back as it was filled in."""
    visit.require(OPERATORS, "update sensor")
    try:
        wanted = _filled_in(visit)
        if sensor_id := visit.field("sensor"):
            wanted.name, fields = f"sensors/{sensor_id}", [*_SITE, "columns", "shared"]
            fields += ["centre"] * ("centre" in visit.form)
            saved = _update(visit, wanted, fields)
        else:
            request = api.CreateSensorRequest(sensor_id=visit.field("id"), sensor=wanted)
            saved = sensors.create_sensor(visit.call, request)
    except OrbfuseError as error:
        return _form(visit, {name: visit.field(name) for name in visit.form}, error)
    return done(visit, "saved", link("sensors", saved.id))


def set_probation(visit: Visit, sensor_id: str) -> Response:
    """Put a sensor on probation, or admit it."""
    visit.require(OPERATORS, "update sensor")
    sensor = sensors.get_sensor(visit.call, api.GetSensorRequest(name=f"sensors/{sensor_id}"))
    sensor.columns.pop("probation", None)
    if is_wanted := visit.field("probation") == "true":
        sensor.columns["probation"] = "true"
    _update(visit, sensor, ["columns"])
    return done(visit, "probation" if is_wanted else "admitted")


def _update(visit: Visit, wanted: api.Sensor, fields: list[str]) -> api.Sensor:
    request = api.UpdateSensorRequest(sensor=wanted, update_mask=FieldMask(paths=fields))
    return sensors.update_sensor(visit.call, request)


def _filled_in(visit: Visit) -> api.Sensor:
    sensor = api.Sensor(centre=visit.field("centre"), shared=visit.field("shared") == "true")
    for column in COLUMNS:
        text = visit.field(column.name)
        if column.name in _SITE:
            setattr(sensor, column.name, _number(column.name, text))
        elif text:
            sensor.columns[column.name] = text
    return sensor


def _number(name: str, text: str) -> float:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        cause = f"{name} cannot be {text[:40]!r}"
        raise OrbfuseError("CELL_INVALID", cause, "Give a number with a decimal point, as in 48.25")
    return number


def _form(visit: Visit, values: Mapping[str, str], error: OrbfuseError | None = None) -> Response:
    shown = [column for column in COLUMNS if column.name in _USUAL or values.get(column.name)]
    return page(
        visit,
        "sensor_form",
        status_of(error) if error else 200,
        values=values,
        shown=shown,
        folded=[column for column in COLUMNS if column not in shown],
        needed=_SITE,
        problem=error and error.problem,
    )
