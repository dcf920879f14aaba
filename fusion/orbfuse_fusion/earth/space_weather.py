"""Solar flux and geomagnetic activity, which drive the density of the upper atmosphere."""

import csv
import datetime
import hashlib
from dataclasses import dataclass, field, replace

import numpy as np

from orbfuse_ccsds.errors import MessageError, Problem
from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.earth.leap_seconds import MJD_ORDINAL
from orbfuse_fusion.earth.time import DAY_NS, format_mjd, from_tai_ns

# Near the means of the record since 1957.
NOMINAL_FLUX_SFU = 120.0
NOMINAL_AP = 12.0

# How fast a forecast forgets: the last day's flux and activity give way to the last 81 days' mean.
_FLUX_MEMORY_DAYS = 8.0
_AP_MEMORY_DAYS = 1.5
_MEAN_DAYS = 81
# Past the table's end the forecast serves for this long, and then fades to the nominal values.
_FORECAST_DAYS = 81
_FADE_DAYS = 730.0
# A radio burst during the day's one measurement says nothing of the ultraviolet.
_BURST_SFU = 150.0


@dataclass(frozen=True, kw_only=True)
class SpaceWeather:
    """A daily table. ``SpaceWeather()`` is empty, and gives nominal values at all times.

    Attributes:
        values: Observed F10.7 (sfu) and the eight three-hourly ap, shape (days, 9).
        last_measured_mjd: Later rows are the publisher's forecast.
    """

    source: str = field(default="", compare=False)
    first_mjd: int = 0
    last_measured_mjd: int = -1
    values: Floats = field(default_factory=lambda: np.empty((0, 9)), compare=False, repr=False)
    digest: str = ""

    @property
    def last_mjd(self) -> int:
        """The UTC day of the last row."""
        return self.first_mjd + len(self.values) - 1

    def known_at(self, tai_ns: int) -> "SpaceWeather":
        """Return the weather without hindsight: whole days before a time, then a forecast."""
        last_mjd = min(int(from_tai_ns(tai_ns, "UTC")[0]) - 1, self.last_measured_mjd)
        if last_mjd == self.last_measured_mjd:
            return self
        values = self.values[: max(last_mjd - self.first_mjd + 1, 0)]
        return replace(self, values=values, last_measured_mjd=last_mjd, digest=_digest(values))

    def is_nominal(self, first_tai_ns: int, last_tai_ns: int) -> bool:
        """Tell whether some of a span has neither values nor a recent forecast."""
        first, last = from_tai_ns([first_tai_ns, last_tai_ns], "UTC")[0].tolist()
        return (
            not len(self.values) or first < self.first_mjd or last > self.last_mjd + _FORECAST_DAYS
        )

    def is_measured(self, first_tai_ns: int, last_tai_ns: int) -> bool:
        """Tell whether all of a span has measured values."""
        first, last = from_tai_ns([first_tai_ns, last_tai_ns], "UTC")[0].tolist()
        return bool(self.first_mjd <= first and last <= self.last_measured_mjd)

    def warnings(self, first_tai_ns: int, last_tai_ns: int) -> list[Problem]:
        """Say where a span of time leaves the table. It matters only where there is drag."""
        remedy = "Give a current CelesTrak file with --space-weather, or run `orbfuse data update`"
        if self.is_nominal(first_tai_ns, last_tai_ns):
            known = "No space weather is at hand"
            if len(self.values):
                span = f"{format_mjd(self.first_mjd)} to {format_mjd(self.last_mjd)}"
                known = f"Space weather is known from {span} only"
            cause = f"{known}, so drag rests on nominal values and may be off severalfold"
            return [Problem(reason="SPACE_WEATHER_NOMINAL", cause=cause, remedy=remedy)]
        if from_tai_ns(last_tai_ns, "UTC")[0] > self.last_mjd:
            cause = f"Space weather ends on {format_mjd(self.last_mjd)} and is forecast from there"
            return [Problem(reason="SPACE_WEATHER_FORECAST", cause=cause, remedy=remedy)]
        return []

    def msis_inputs(self, tai_ns: Ints) -> tuple[Floats, Floats, Floats]:
        """Return the previous day's flux, its centred 81-day mean, and MSIS's seven ap values."""
        mjd, of_day = from_tai_ns(tai_ns, "UTC")
        flux = self._days(mjd[:, None] + np.arange(-40, 41))[..., 0]
        slots = 8 * mjd + np.minimum(8 * of_day // DAY_NS, 7)
        days, slot = np.divmod(slots[:, None] - np.arange(20), 8)
        ap = np.take_along_axis(self._days(days), 1 + slot[..., None], axis=-1)[..., 0]
        daily = self._days(mjd)[:, 1:].mean(axis=1)
        history = np.column_stack([daily, ap[:, :4], ap[:, 4:12].mean(1), ap[:, 12:].mean(1)])
        mean = flux.mean(axis=1)
        return np.minimum(flux[:, 39], mean + _BURST_SFU), mean, history

    def _days(self, mjd: Ints) -> Floats:
        """Return the rows of any days, inside the table or not, shape (..., 9)."""
        nominal = np.array([NOMINAL_FLUX_SFU] + 8 * [NOMINAL_AP])
        if not len(self.values):
            return np.broadcast_to(nominal, (*mjd.shape, 9))
        ahead = np.maximum(mjd - self.last_mjd, 0)[..., None]
        behind = np.maximum(self.first_mjd - mjd, 0)[..., None]
        memory_days = np.array([_FLUX_MEMORY_DAYS] + 8 * [_AP_MEMORY_DAYS])
        last, recent = _level(self.values[-1:]), _level(self.values[-_MEAN_DAYS:])
        forecast = recent + (last - recent) * np.exp(-ahead / memory_days)
        outside = np.where(ahead > 0, forecast, _level(self.values[:_MEAN_DAYS]))
        fade = np.exp(-np.maximum(ahead + behind - _FORECAST_DAYS, 0) / _FADE_DAYS)
        inside = self.values[np.clip(mjd - self.first_mjd, 0, len(self.values) - 1)]
        return np.where(ahead + behind > 0, nominal + (outside - nominal) * fade, inside)


def parse_space_weather(data: bytes, source: str) -> SpaceWeather:
    """Read a CelesTrak space weather file, in CSV or in its older text form."""
    lines = data.decode("utf-8-sig", errors="replace").splitlines()
    read = _csv_rows if lines and lines[0].startswith("DATE,") else _text_rows
    rows = read(lines, source)
    if not rows:
        raise _refusal("The file holds no space weather", source)
    table = np.array(rows)
    mjd, measured = table[:, 1], table[:, 2] > 0
    wrong = ~((table[:, 3:] >= 0) & (table[:, 3:] <= [2000] + 8 * [400])).all(axis=1)
    if wrong.any():
        raise _refusal("F10.7 or ap is out of range", source, int(table[wrong.argmax(), 0]))
    # Only the forecast's far end, which is monthly, may skip days.
    wrong = (np.diff(mjd) < 1) | ((np.diff(mjd) > 1) & measured[1:])
    if wrong.any():
        line = int(table[wrong.argmax() + 1, 0])
        raise _refusal("This day does not follow the one before", source, line)
    has_flux = table[:, 3] > 0
    if not has_flux.any():
        raise _refusal("The file holds no solar flux", source)
    days = np.arange(mjd[0], mjd[-1] + 1)
    flux = np.interp(days, mjd[has_flux], table[has_flux, 3])
    values = np.column_stack([flux, *(np.interp(days, mjd, ap) for ap in table[:, 4:].T)])
    return SpaceWeather(
        source=source,
        first_mjd=int(mjd[0]),
        last_measured_mjd=int(mjd[measured].max(initial=mjd[0] - 1)),
        values=values,
        digest=_digest(values),
    )


def _csv_rows(lines: list[str], source: str) -> list[list[float]]:
    """Return each day's line number, MJD, whether it is measured, F10.7 and eight ap."""
    rows = []
    reader = csv.DictReader(lines, quoting=csv.QUOTE_NONE)
    try:
        for row in reader:
            mjd = datetime.date.fromisoformat(row["DATE"]).toordinal() - MJD_ORDINAL
            measured = not row["F10.7_DATA_TYPE"].startswith("PR")
            ap = [float(row[f"AP{i}"] or ("" if measured else NOMINAL_AP)) for i in range(1, 9)]
            rows.append([reader.line_num, mjd, measured, float(row["F10.7_OBS"] or 0), *ap])
    except KeyError as error:
        raise _refusal(f"The column {error} is missing", source, 1) from None
    except (ValueError, TypeError, AttributeError, csv.Error):
        raise _refusal("This line of space weather is malformed", source, reader.line_num) from None
    return rows


def _text_rows(lines: list[str], source: str) -> list[list[float]]:
    rows, section = [], ""
    for number, line in enumerate(lines, start=1):
        if line.startswith(("BEGIN ", "END ")):
            section = line[6:].strip() if line.startswith("BEGIN ") else ""
        elif section and line.strip():
            try:
                mjd = datetime.date(*map(int, line[:10].split())).toordinal() - MJD_ORDINAL
                ap = [float(line[i : i + 4].strip() or NOMINAL_AP) for i in range(46, 78, 4)]
                rows.append([number, mjd, section == "OBSERVED", float(line[112:118]), *ap])
            except (ValueError, TypeError, OverflowError):
                raise _refusal("This line of space weather is malformed", source, number) from None
    return rows


def _level(values: Floats) -> Floats:
    return np.array([values[:, 0].mean()] + 8 * [values[:, 1:].mean()])


def _digest(values: Floats) -> str:
    return hashlib.sha256(values.tobytes()).hexdigest()


def _refusal(cause: str, source: str, line: int | None = None) -> MessageError:
    return MessageError(
        reason="SPACE_WEATHER_UNREADABLE",
        cause=cause,
        remedy="Give CelesTrak's SW-All.csv or SW-Last5Years.csv",
        source=source,
        line=line,
    )
