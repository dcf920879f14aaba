"""The sensors file: a CSV with one row a site."""

import csv
import io
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

from orbfuse_ccsds.errors import MessageError, Problem
from orbfuse_ccsds.table import Row, read_table
from orbfuse_ccsds.text import decode
from orbfuse_fusion.measurements.sensors import ARCSECOND_RAD, BiasPrior, Sensor
from orbfuse_fusion.toml_file import nearest

_DEGREE_RAD = math.pi / 180
_CONVENTIONS = {"path": "path", "half": "half"}
_MODES = {"ignore": "ignore", "consider": "consider", "estimate": "estimate"}
# A spreadsheet saves a truth value in its own language.
_BOOLEANS = {
    **dict.fromkeys(("true", "yes", "1", "wahr", "vrai", "vero", "verdadero", "waar"), True),
    **dict.fromkeys(("false", "no", "0", "falsch", "faux", "falso", "onwaar"), False),
}


@dataclass(frozen=True, slots=True)
class Column:
    """A heading, the `Sensor` field that it fills, and what its cells may hold.

    Attributes:
        field: With a dot for a part of a `BiasPrior`.
        bounds: Of a number, in the heading's unit.
        unit: The heading's unit in SI.
        choices: The words allowed, with their values, if the cell is not a number.
    """

    name: str
    field: str
    bounds: tuple[float, float] = (-math.inf, math.inf)
    unit: float = 1.0
    choices: Mapping[str, object] | None = None
    is_text: bool = False


def _bias_columns(name: str, suffix: str, limit: float, unit: float = 1.0) -> tuple[Column, ...]:
    return (
        Column(f"{name}_mode", f"{name}.mode", choices=_MODES),
        Column(f"{name}_{suffix}", f"{name}.value", (-limit, limit), unit),
        Column(f"{name}_sigma_{suffix}", f"{name}.sigma", (0, limit), unit),
    )


COLUMNS = (
    Column("latitude_deg", "latitude_rad", (-90, 90), _DEGREE_RAD),
    Column("longitude_deg", "longitude_rad", (-180, 360), _DEGREE_RAD),
    Column("height_m", "height_m", (-1000, 10_000)),
    Column("angle_sigma_arcsec", "angle_sigma_rad", (1e-6, 1e5), ARCSECOND_RAD),
    Column("range_sigma_m", "range_sigma_m", (1e-6, 1e6)),
    Column("range_rate_sigma_m_s", "range_rate_sigma_m_s", (1e-9, 1e4)),
    Column("range_convention", "range_convention", choices=_CONVENTIONS),
    Column("range_rate_convention", "range_rate_convention", choices=_CONVENTIONS),
    Column(
        "range_rate_positive",
        "range_rate_positive",
        choices={"receding": "receding", "closing": "closing"},
    ),
    Column(
        "angle_reduction",
        "angle_reduction",
        choices={"geometric": "geometric", "stellar": "stellar"},
    ),
    Column("frequency_hz", "frequency_hz", (1e6, 1e12)),
    Column("wavelength_nm", "wavelength_m", (200, 12_000), 1e-9),
    Column("atmosphere_removed", "atmosphere_removed", choices=_BOOLEANS),
    Column("refraction", "refraction", choices={"weather": "weather", "itu-p834": "itu-p834"}),
    *_bias_columns("time_bias", "s", 86_400),
    *_bias_columns("range_bias", "m", 1e7),
    *_bias_columns("range_rate_bias", "m_s", 1e5),
    *_bias_columns("angle_bias", "arcsec", 1e5, ARCSECOND_RAD),
    Column("min_elevation_deg", "min_elevation_rad", (-10, 90), _DEGREE_RAD),
    Column("max_elevation_deg", "max_elevation_rad", (0, 90), _DEGREE_RAD),
    Column("min_azimuth_deg", "min_azimuth_rad", (-360, 360), _DEGREE_RAD),
    Column("max_azimuth_deg", "max_azimuth_rad", (-360, 720), _DEGREE_RAD),
    Column("azimuth_rate_deg_s", "azimuth_rate_rad_s", (1e-4, 1e4), _DEGREE_RAD),
    Column("elevation_rate_deg_s", "elevation_rate_rad_s", (1e-4, 1e4), _DEGREE_RAD),
    Column("max_sun_elevation_deg", "max_sun_elevation_rad", (-90, 90), _DEGREE_RAD),
    Column("max_range_km", "max_range_m", (1, 1e7), 1e3),
    Column("transmitter", "transmitter", is_text=True),
    Column("power_w", "power_w", (1e-3, 1e9)),
    Column("gain_dbi", "gain_dbi", (-30, 100)),
    Column("beamwidth_deg", "beamwidth_rad", (1e-4, 180), _DEGREE_RAD),
    Column("noise_temperature_k", "noise_temperature_k", (1, 1e6)),
    Column("bandwidth_hz", "bandwidth_hz", (1e-3, 1e10)),
    Column("min_snr_db", "min_snr_db", (-50, 100)),
)
_BY_NAME = {column.name: column for column in COLUMNS}
_NEEDED = ("id", "latitude_deg", "longitude_deg", "height_m")


def parse_sensors(data: bytes, source: str, warnings: list[Problem]) -> tuple[Sensor, ...]:
    """Return the sensors of a file, or refuse it. What is merely doubtful joins ``warnings``."""
    return tuple(map(sensor_from_row, read_rows(data, source, warnings)))


def read_rows(data: bytes, source: str, warnings: list[Problem]) -> list[dict[str, str]]:
    """Return each site's filled cells by heading: checked, and spelt as the manual spells them."""
    text, problems = decode(data, source)
    warnings.extend(problems)
    table = read_table(text, source, ("id",))
    headings = _headings(table.columns, source, table.header_line, warnings)
    rows: dict[str, dict[str, str]] = {}
    for row in table.rows:
        cells = _cells(row, headings, source)
        if rows.setdefault(cells["id"].casefold(), cells) != cells:
            cause = f"The sensor {cells['id']} has two rows that differ"
            remedy = "Keep one, or give each site an id of its own"
            raise MessageError("SENSOR_REPEATED", cause, remedy, source, row.line)
    if not rows:
        remedy = "Add a row for each site under the headings"
        raise MessageError("SENSORS_EMPTY", "There is no sensor", remedy, source, table.header_line)
    return list(rows.values())


def sensor_from_row(row: Mapping[str, str]) -> Sensor:
    """Return the sensor of a row of `read_rows`."""
    fields: dict[str, Any] = {}
    biases: dict[str, dict[str, Any]] = {}
    for column in COLUMNS:
        if column.is_text:
            fields[column.field] = row.get(column.name) or None
        elif cell := row.get(column.name):
            value = column.choices[cell] if column.choices else float(cell) * column.unit
            field, _, part = column.field.partition(".")
            (biases.setdefault(field, {}) if part else fields)[part or field] = value
    fields |= {name: BiasPrior(**parts) for name, parts in biases.items()}
    return Sensor(id=row["id"], **fields)


def format_sensors(sensors: Iterable[Sensor]) -> str:
    """Return a sensors file with the columns that any of the sensors needs."""
    rows = [row_from_sensor(sensor) for sensor in sensors]
    names = [name for name in ("id", *_BY_NAME) if name in _NEEDED or any(name in r for r in rows)]
    text = io.StringIO()
    writer = csv.DictWriter(text, names, lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def row_from_sensor(sensor: Sensor) -> dict[str, str]:
    """Return the cells in which a sensor differs from the defaults."""
    blank = Sensor(id="", latitude_rad=math.nan, longitude_rad=math.nan, height_m=math.nan)
    row = {"id": sensor.id}
    for column in COLUMNS:
        value, default = map(attrgetter(column.field), (sensor, blank))
        if column.is_text and value:
            row[column.name] = value
        elif value != default:
            row[column.name] = (
                str(value).lower() if column.choices else f"{value / column.unit:.14g}"
            )
    return row


def _headings(
    written: Sequence[str], source: str, line: int, warnings: list[Problem]
) -> dict[str, str]:
    """Return how the file spells each of our headings that it has."""
    names = ("id", *_BY_NAME)
    headings: dict[str, str] = {}
    for heading in filter(None, written):
        name = re.sub(r"[\W_]+", "_", heading).strip("_")
        if name in headings:
            cause = f"There are two columns {name}"
            raise MessageError("COLUMN_REPEATED", cause, "Remove one", source, line)
        if name in names:
            headings[name] = heading
        elif close := nearest(name, [known for known in names if known not in written]):
            remedy = f"Call it {close} and use that unit, or remove it if it means something else"
            cause = f"There is no column {heading}"
            raise MessageError("COLUMN_UNKNOWN", cause, remedy, source, line)
        else:
            cause = f"The column {heading} means nothing to orbfuse and is not used"
            warnings.append(Problem(reason="COLUMN_UNUSED", cause=cause, source=source, line=line))
    if missing := [name for name in _NEEDED if name not in headings]:
        cause = f"The sensors file has no column {', '.join(missing)}"
        remedy = f"Give each site its {', '.join(_NEEDED)}"
        raise MessageError("COLUMN_MISSING", cause, remedy, source, line)
    return headings


def _cells(row: Row, headings: Mapping[str, str], source: str) -> dict[str, str]:
    cells = {}
    for name, heading in headings.items():
        text = row.text(heading)
        if not text.isprintable():
            cause = f"{name} holds a line break or an invisible character: {text[:40]!r}"
            raise MessageError("CELL_INVALID", cause, "Type it again", source, row.line)
        if text:
            cells[name] = text if name == "id" else _checked(row, heading, _BY_NAME[name], source)
        elif name in _NEEDED:
            remedy = "Fill it in, or remove the row"
            raise MessageError("CELL_EMPTY", f"{name} is empty", remedy, source, row.line)
    return cells


def _checked(row: Row, heading: str, column: Column, source: str) -> str:
    text = row.text(heading)
    if column.is_text:
        return text
    if column.choices:
        if text.lower() in column.choices:
            return str(column.choices[text.lower()]).lower()
        words = dict.fromkeys(str(value).lower() for value in column.choices.values())
        remedy = f"Write {' or '.join(words)}, or leave it empty"
    else:
        number, (low, high) = row.number(heading), column.bounds
        if number is not None and low <= number <= high:
            return repr(number)
        remedy = f"Give a number from {low:g} to {high:g}, in the unit of the heading"
    raise MessageError("CELL_INVALID", f"{column.name} cannot be {text}", remedy, source, row.line)
