"""The sensors file: a table with one row a site."""

import csv
import difflib
import io
import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise, takewhile
from operator import attrgetter
from typing import Any

from orbfuse_ccsds.errors import MessageError, OrbfuseError, Problem
from orbfuse_ccsds.log import Log
from orbfuse_ccsds.table import Row, Table, has_header, read_table
from orbfuse_ccsds.table.cells import guarded
from orbfuse_ccsds.table.headings import KINDS_OF_UNIT, Heading, Quantity, Vocabulary, squeezed
from orbfuse_ccsds.text import decode
from orbfuse_fusion.earth.time import format_utc, parse_utc
from orbfuse_fusion.exchange import site_columns as sites
from orbfuse_fusion.measurements.sensors import ARCSECOND_RAD, BiasPrior, Sensor, former_id, own_id
from orbfuse_fusion.toml_file import nearest

_DEGREE_RAD = math.pi / 180
_VELOCITIES = ("velocity_x_m_yr", "velocity_y_m_yr", "velocity_z_m_yr")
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
    Column("position_epoch_year", "position_epoch_year", (1950, 2150)),
    *(Column(name, name, (-1, 1)) for name in _VELOCITIES),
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
    Column("ionosphere_removed", "ionosphere_removed", choices=_BOOLEANS),
    Column("refraction", "refraction", choices={"weather": "weather", "itu-p834": "itu-p834"}),
    *_bias_columns("time_bias", "s", 86_400),
    *_bias_columns("range_bias", "m", 1e7),
    *_bias_columns("range_rate_bias", "m_s", 1e5),
    *_bias_columns("angle_bias", "arcsec", 1e5, ARCSECOND_RAD),
    *_bias_columns("angle_1_bias", "arcsec", 1e5, ARCSECOND_RAD),
    *_bias_columns("angle_2_bias", "arcsec", 1e5, ARCSECOND_RAD),
    Column("site_bias_mode", "site_bias.mode", choices=_MODES),
    Column("site_bias_sigma_m", "site_bias.sigma", (0, 1e5)),
    Column("angle_offset_sigma_arcsec", "angle_offset_sigma_rad", (0, 1e5), ARCSECOND_RAD),
    Column("range_offset_sigma_m", "range_offset_sigma_m", (0, 1e7)),
    Column("range_rate_offset_sigma_m_s", "range_rate_offset_sigma_m_s", (0, 1e5)),
    Column("time_offset_sigma_s", "time_offset_sigma_s", (0, 100)),
    Column("probation", "probation", choices=_BOOLEANS),
    Column("valid_from", "valid_from", is_text=True),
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
    Column("pointing_azimuth_deg", "pointing_azimuth_rad", (-360, 360), _DEGREE_RAD),
    Column("pointing_elevation_deg", "pointing_elevation_rad", (0, 90), _DEGREE_RAD),
    Column("beam_across_deg", "beam_across_rad", (1e-4, 60), _DEGREE_RAD),
    Column("beam_along_deg", "beam_along_rad", (1e-4, 60), _DEGREE_RAD),
    Column("field_across_deg", "field_across_rad", (1e-3, 360), _DEGREE_RAD),
    Column("field_along_deg", "field_along_rad", (1e-3, 360), _DEGREE_RAD),
    Column("lobe_across_deg", "lobe_across_rad", (0, 90), _DEGREE_RAD),
    Column("lobe_along_deg", "lobe_along_rad", (0, 90), _DEGREE_RAD),
)
_BY_NAME = {column.name: column for column in COLUMNS}
# The columns by which measurements are read, the site's first.
MODEL_COLUMNS = tuple(takewhile(lambda name: name != "probation", _BY_NAME))
# The cell in which a sensor's latest row holds its earlier ones, as JSON.
EARLIER = "earlier"
_NEEDED = ("id", "latitude_deg", "longitude_deg", "height_m")
# A heading near one of ours is refused if it is this alike, or if ours would change a fit unseen.
_MISSPELT, _RELATED = 0.85, 0.6
_BEARS_ON_FITS = re.compile(r"sigma|bias|convention|positive|reduction|sphere|probation")
# Many a heading that only describes a site comes near these: site_code, utc_offset.
_EVERYDAY = re.compile(r"site_|time_offset")
# Each of these has the cells of angle_bias where it has none of its own.
_EACH_ANGLE = ("angle_1_bias", "angle_2_bias")


def parse_sensors(data: bytes, source: str, warnings: list[Problem]) -> tuple[Sensor, ...]:
    """Return the sensors of a file, or refuse it. What is merely doubtful joins ``warnings``."""
    return tuple(map(sensor_from_row, read_rows(data, source, warnings)))


def read_rows(data: bytes, source: str, warnings: list[Problem]) -> list[dict[str, str]]:
    """Return each site's filled cells by heading: checked, and spelt as the manual spells them."""
    log = Log(source)
    text, problems = decode(data, source)
    table = sites.sattools_table(text, log) or read_table(
        text, source, ("id",), _VOCABULARY.name_of
    )
    table.warn_of_idle_sheets(log)
    headings = _headings(table, log)
    rows: dict[str, dict[str | None, dict[str, str]]] = {}
    for row in table.rows:
        cells = _cells(row, headings, log)
        own = rows.setdefault(cells["id"].casefold(), {})
        if own.setdefault(cells.get("valid_from"), cells) != cells:
            cause = f"The sensor {cells['id']} has two rows that differ"
            remedy = "Keep one, give each site an id of its own, or date the later with valid_from"
            raise row.refusal("SENSOR_REPEATED", cause, remedy)
    if not rows:
        remedy = "Add a row for each site under the headings"
        raise MessageError("SENSORS_EMPTY", "There is no sensor", remedy, source, table.header_line)
    warnings += (*problems, *log.warnings())
    return [as_one_row(own.values()) for own in rows.values()]


def as_one_row(periods: Iterable[Mapping[str, str]]) -> dict[str, str]:
    """Return the latest of a sensor's rows, with what the others say of measurements in it."""
    *earlier, latest = sorted(periods, key=lambda cells: cells.get("valid_from", ""))
    kept = [
        {n: cells[n] for n in (*MODEL_COLUMNS, "valid_from") if n in cells} for cells in earlier
    ]
    return {**latest, **({EARLIER: json.dumps(kept)} if kept else {})}


def periods_of(row: Mapping[str, str]) -> list[dict[str, str]]:
    """Return the rows that `as_one_row` has joined, oldest first."""
    earlier = [{"id": row["id"], **cells} for cells in json.loads(row.get(EARLIER, "[]"))]
    return [*earlier, {name: text for name, text in row.items() if name != EARLIER}]


def is_sensors_file(text: str) -> bool:
    """Tell whether decoded text names sites and where they are."""
    wanted = (("id", "latitude_deg"), ("id", "x_m"), ("latitude_deg", "longitude_deg"))
    found = any(has_header(text, names, _VOCABULARY.name_of) for names in wanted)
    return found or sites.is_sattools(text)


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
    for name, parts in biases.items():
        shared = biases.get("angle_bias", {}) if name in _EACH_ANGLE else {}
        fields[name] = BiasPrior(**shared | parts)
    if EARLIER in row:
        shared = {name: row[name] for name in ("probation",) if name in row}
        fields[EARLIER] = tuple(
            sensor_from_row(cells | shared | {"id": former_id(row["id"], later["valid_from"])})
            for cells, later in pairwise(periods_of(row))
        )
    return Sensor(id=row["id"], **fields)


def format_sensors(sensors: Iterable[Sensor]) -> str:
    """Return a sensors file with the columns that any of the sensors needs."""
    return format_rows(
        [row_from_sensor(row) for sensor in sensors for row in (*sensor.earlier, sensor)]
    )


def format_rows(rows: Sequence[Mapping[str, str]]) -> str:
    """Return a sensors file of some rows of cells."""
    names = [name for name in ("id", *_BY_NAME) if name in _NEEDED or any(name in r for r in rows)]
    text = io.StringIO()
    writer = csv.DictWriter(text, names, lineterminator="\n")
    writer.writeheader()
    texts = ("id", *(column.name for column in COLUMNS if column.is_text))
    writer.writerows({**row, **{n: guarded(row[n]) for n in texts if n in row}} for row in rows)
    return text.getvalue()


def row_from_sensor(sensor: Sensor) -> dict[str, str]:
    """Return the cells in which a sensor differs from the defaults."""
    blank = Sensor(id="", latitude_rad=math.nan, longitude_rad=math.nan, height_m=math.nan)
    row = {"id": own_id(sensor.id)}
    for column in COLUMNS:
        field, _, part = column.field.partition(".")
        if field not in _EACH_ANGLE:
            value, default = map(attrgetter(column.field), (sensor, blank))
        else:
            value, default = getattr(getattr(sensor, field), part, None), None
        if column.is_text and value:
            row[column.name] = value
        elif value not in (default, None):
            row[column.name] = (
                str(value).lower() if column.choices else f"{value / column.unit:.14g}"
            )
    return row


def _quantity(column: Column) -> Quantity:
    """Return a column's spellings: its own, and that with any other unit of the same kind."""
    parted = re.fullmatch(r"(.+?)_((?:[a-z]*m_|deg_)?s|[a-z]+)", column.name)
    for kind in KINDS_OF_UNIT:
        if parted and (own := kind.get(squeezed(parted[2]))):
            return Quantity(
                column.name, parted[1], {unit: size / own for unit, size in kind.items()}
            )
    return Quantity(column.name, column.name)


_ID = Quantity(
    "id",
    "id sensor_id sensor station_id site_id station_code site_code station_number station_no"
    " site_number site_no cospar cospar_id code station site no number observatory sensor_name"
    " station_name site_name name",
    is_label=True,
)
_VOCABULARY = Vocabulary(
    [_ID, *sites.QUANTITIES, *(_quantity(c) for c in COLUMNS if c.name not in _NEEDED)]
)


def _headings(table: Table, log: Log) -> dict[str, Heading]:
    """Return where the file has each of our columns. A slip of the pen is refused."""
    line = table.header_line
    headings, others = _VOCABULARY.find(table.columns, line, log)
    for name, heading in list(headings.items()):
        # The unit of a site's coordinates can be told from their size. That of the rest cannot.
        if heading.quantity.units and not heading.unit and heading.quantity not in sites.QUANTITIES:
            others.append(headings.pop(name).column)
    others += sites.settle(headings, line, log)
    absent = [name for name in ("id", *_BY_NAME) if name not in headings]
    for column in others:
        written = re.sub(r"[\W_]+", "_", column).strip("_")
        is_error = _BEARS_ON_FITS.search(written)
        close = nearest(written, [n for n in absent if is_error or not _EVERYDAY.match(n)])
        remedy = f"Call it {close} and use that unit, if that is meant" if close else ""
        likeness = difflib.SequenceMatcher(None, written[:60], close or "").ratio()
        if close and (likeness > _MISSPELT or _BEARS_ON_FITS.search(close)):
            raise log.refusal("COLUMN_UNKNOWN", f"There is no column {column}", remedy, line)
        remedy = remedy if likeness > _RELATED else ""
        log.warn("COLUMN_UNUSED", f"The column {column} is not used", remedy, line)
    if missing := [name for name in ("id", *sites.needed(headings)) if name not in headings]:
        cause = f"The sensors file has no column {', '.join(missing)}"
        raise log.refusal("COLUMN_MISSING", cause, f"Give each site its {', '.join(_NEEDED)}", line)
    return headings


def _cells(row: Row, headings: Mapping[str, Heading], log: Log) -> dict[str, str]:
    for name, heading in headings.items():
        text = row.text(heading.column)
        if not text.isprintable():
            cause = f"{name} holds a line break or an invisible character: {text[:40]!r}"
            raise row.refusal("CELL_INVALID", cause, "Type it again")
        if not row.label(heading.column) and name in ("id", *sites.needed(headings)):
            raise row.refusal("CELL_EMPTY", f"{name} is empty", "Fill it in, or remove the row")
    cells = {"id": row.label(headings["id"].column)}
    for name, value in zip(_NEEDED[1:], sites.coordinates(row, headings, log), strict=True):
        written = row.text(headings[name].column) if name in headings else f"{value:.0f}"
        cells[name] = _bounded(row, _BY_NAME[name], value, written)
    for name, heading in headings.items():
        if name in _BY_NAME and name not in _NEEDED and row.text(heading.column):
            cells[name] = _checked(row, heading, _BY_NAME[name], log)
    if "position_epoch_year" not in cells and not cells.keys().isdisjoint(_VELOCITIES):
        cause = "The site has a velocity, but no date for its position"
        raise row.refusal("CELL_EMPTY", cause, "Add position_epoch_year, such as 2015.0")
    return cells


def _checked(row: Row, heading: Heading, column: Column, log: Log) -> str:
    text, units = row.label(heading.column), heading.quantity.units
    if column.name == "valid_from":
        try:
            return format_utc(parse_utc(text), 0)
        except OrbfuseError as error:
            cause = f"valid_from cannot be {text}"
            raise row.refusal("CELL_INVALID", cause, error.problem.remedy) from None
    if column.is_text:
        return text
    if not column.choices:
        number, unit = row.measure(heading, log)
        return _bounded(row, column, number * units.get(unit, 1.0), text)
    if text.lower() in column.choices:
        return str(column.choices[text.lower()]).lower()
    words = dict.fromkeys(str(value).lower() for value in column.choices.values())
    remedy = f"Write {' or '.join(words)}, or leave it empty"
    raise row.refusal("CELL_INVALID", f"{column.name} cannot be {text}", remedy)


def _bounded(row: Row, column: Column, value: float, written: str) -> str:
    low, high = column.bounds
    if low <= value <= high:
        return repr(value)
    remedy = f"Give a number from {low:g} to {high:g}, in the unit of {column.name}"
    raise row.refusal("CELL_INVALID", f"{column.name} cannot be {written}", remedy)
