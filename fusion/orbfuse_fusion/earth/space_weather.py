"""Solar flux and geomagnetic activity, which drive the density of the upper atmosphere."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from orbfuse_ccsds.errors import Problem
from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.earth.space_weather_file import read_days
from orbfuse_fusion.earth.time import DAY_NS, format_mjd, from_tai_ns

# Near the means of the record since 1957.
NOMINAL_FLUX_SFU = 120.0
NOMINAL_AP = 12.0

# How fast a forecast forgets: the last day's flux and activity give way to the last 81 days' mean.
_FLUX_MEMORY_DAYS = 8.0
_AP_MEMORY_DAYS = 1.5
_MEAN_DAYS = 81
# A forecast, anyone's, serves for this long after the last measured day. Ours then fades to the
# nominal values.
_FORECAST_DAYS = 81
_FADE_DAYS = 730.0
# A publisher's forecast of the next few days is part of any prediction, and is not warned of.
_USUAL_LEAD_DAYS = 5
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

    def forecast_lead_days(self, tai_ns: Ints | Sequence[int]) -> Floats:
        """Return how long after the last measured day each time is, shape (n,).

        It is zero where the values are measured, and infinite where nothing measured came before.
        """
        mjd, of_day = from_tai_ns(np.asarray(tai_ns), "UTC")
        lead_days = np.maximum(mjd - self.last_measured_mjd - 1 + of_day / DAY_NS, 0.0)
        unknown = (mjd < self.first_mjd) | (self.last_measured_mjd < self.first_mjd)
        return np.where(unknown, np.inf, lead_days)

    def is_nominal(self, first_tai_ns: int, last_tai_ns: int) -> bool:
        """Tell whether some of a span has neither measured values nor a recent forecast."""
        return bool(self.forecast_lead_days([first_tai_ns, last_tai_ns]).max() >= _FORECAST_DAYS)

    def is_measured(self, first_tai_ns: int, last_tai_ns: int) -> bool:
        """Tell whether all of a span has measured values."""
        first, last = from_tai_ns([first_tai_ns, last_tai_ns], "UTC")[0].tolist()
        return bool(self.first_mjd <= first and last <= self.last_measured_mjd)

    def warnings(self, first_tai_ns: int, last_tai_ns: int) -> list[Problem]:
        """Say where a span leaves the measured days. It matters only where there is drag."""
        remedy = "Give a current CelesTrak file with --space-weather, or run `orbfuse data update`"
        until = format_mjd(self.last_measured_mjd)
        if self.is_nominal(first_tai_ns, last_tai_ns):
            known = "No measured space weather is at hand"
            if self.last_measured_mjd >= self.first_mjd:
                known = (
                    f"Space weather is measured from {format_mjd(self.first_mjd)} to {until} only"
                )
            basis = (
                "nominal values or a long-range forecast" if len(self.values) else "nominal values"
            )
            cause = f"{known}, so drag rests on {basis} and may be off severalfold"
            return [Problem(reason="SPACE_WEATHER_NOMINAL", cause=cause, remedy=remedy)]
        lead_days = self.forecast_lead_days([last_tai_ns])[0]
        if lead_days > _USUAL_LEAD_DAYS or from_tai_ns(last_tai_ns, "UTC")[0] > self.last_mjd:
            cause = f"Space weather is measured until {until} and is forecast from there"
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
        if (
            mjd.size
            and self.first_mjd <= mjd.min()
            and mjd.max() < self.first_mjd + len(self.values)
        ):
            return np.asarray(self.values[mjd - self.first_mjd])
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
    """Read a CelesTrak space weather file, as a table or in its older text form."""
    first_mjd, last_measured_mjd, values = read_days(data, source, NOMINAL_AP)
    return SpaceWeather(
        source=source,
        first_mjd=first_mjd,
        last_measured_mjd=last_measured_mjd,
        values=values,
        digest=_digest(values),
    )


def _level(values: Floats) -> Floats:
    return np.array([values[:, 0].mean()] + 8 * [values[:, 1:].mean()])


def _digest(values: Floats) -> str:
    return hashlib.sha256(values.tobytes()).hexdigest()
