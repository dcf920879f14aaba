"""Numbers as a reader wants them: few digits, and always a unit."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from orbfuse_fusion.jobs.summary import plain
from orbfuse_fusion.measurements.sensors import ARCSECOND_RAD, BiasKind
from orbfuse_fusion.measurements.table import Observable

MISSING = "–"
_MOST_ITEMS = 6


@dataclass(frozen=True, slots=True)
class Unit:
    """A unit, its size in SI, and the smallest SI value that reads well in it."""

    symbol: str
    size: float
    least: float = 0.0


Quantity = tuple[Unit, ...]

ANGLE: Quantity = (Unit("arcsec", ARCSECOND_RAD), Unit("deg", math.pi / 180, math.pi / 180))
LENGTH: Quantity = (Unit("mm", 1e-3), Unit("m", 1.0, 0.1), Unit("km", 1e3, 1e3))
SPEED: Quantity = (Unit("mm/s", 1e-3), Unit("m/s", 1.0, 0.1), Unit("km/s", 1e3, 1e3))
TIME: Quantity = (Unit("µs", 1e-6), Unit("ms", 1e-3, 1e-4), Unit("s", 1.0, 10.0))
SPAN: Quantity = (
    Unit("s", 1.0),
    Unit("min", 60.0, 120.0),
    Unit("h", 3600.0, 7200.0),
    Unit("days", 86_400.0, 172_800.0),
)

# What each is called, what it measures, and what its components are called.
OBSERVABLES: dict[Observable, tuple[str, Quantity, tuple[str, ...]]] = {
    Observable.RADEC: ("RA/Dec", ANGLE, ("RA·cos Dec", "Dec")),
    Observable.AZEL: ("Azimuth/elevation", ANGLE, ("Az·cos El", "El")),
    Observable.RANGE: ("Range", LENGTH, ("Range",)),
    Observable.RANGE_RATE: ("Range rate", SPEED, ("Range rate",)),
}
BIASES: dict[BiasKind, tuple[str, Quantity]] = {
    BiasKind.TIME: ("Time bias", TIME),
    BiasKind.RANGE: ("Range bias", LENGTH),
    BiasKind.RANGE_RATE: ("Range-rate bias", SPEED),
    BiasKind.ANGLE_1: ("RA or azimuth bias", ANGLE),
    BiasKind.ANGLE_2: ("Dec or elevation bias", ANGLE),
    BiasKind.SITE_EAST: ("Site's error to the east", LENGTH),
    BiasKind.SITE_NORTH: ("Site's error to the north", LENGTH),
    BiasKind.SITE_UP: ("Site's error in height", LENGTH),
}

# The endings of summary keys. One that ends with another comes before it.
_KEY_UNITS = {
    "_arcsec_day": "arcsec a day",
    "_m_s_day": "m/s a day",
    "_m_day": "m a day",
    "_s_day": "s a day",
    "_bits": "bits",
    "_m_s2": "m/s²",
    "_m2_kg": "m²/kg",
    "_m_s": "m/s",
    "_km_s": "km/s",
    "_arcsec": "arcsec",
    "_deg": "deg",
    "_km": "km",
    "_m2": "m²",
    "_kg": "kg",
    "_hz": "Hz",
    "_utc": "UTC",
    "_m": "m",
    "_s": "s",
    "_h": "h",
}


def unit_for(quantity: Quantity, magnitude: float) -> Unit:
    """Return the unit in which an SI value of this size reads best."""
    return next((unit for unit in reversed(quantity) if abs(magnitude) >= unit.least), quantity[0])


def number(value: float) -> str:
    """Return three significant digits, or every digit before the point."""
    if not math.isfinite(value):
        return MISSING
    if value == 0:
        return "0"
    if not 1e-4 <= abs(value) < 1e9:
        return f"{value:.2e}"
    return f"{value:,.{max(0, 2 - math.floor(math.log10(abs(value))))}f}"


def amount(value: float, quantity: Quantity) -> str:
    """Return an SI value with a unit that suits it."""
    unit = unit_for(quantity, value)
    return f"{number(value / unit.size)} {unit.symbol}" if math.isfinite(value) else MISSING


def with_sigma(value: float, sigma: float, quantity: Quantity) -> str:
    """Return ``value ± sigma unit``, both rounded to the second digit of the sigma."""
    if not (math.isfinite(value) and 0 < sigma < math.inf):
        return amount(value, quantity)
    unit, decimals = _precision(value, sigma, quantity)
    return f"{value / unit.size:z,.{decimals}f} ± {sigma / unit.size:,.{decimals}f} {unit.symbol}"


def beside(other: float, value: float, sigma: float, quantity: Quantity) -> str:
    """Return another value in the unit and the digits that `with_sigma` gives ``value``."""
    if not (math.isfinite(value) and 0 < sigma < math.inf):
        return amount(other, quantity)
    unit, decimals = _precision(value, sigma, quantity)
    return f"{other / unit.size:z,.{decimals}f} {unit.symbol}"


def _precision(value: float, sigma: float, quantity: Quantity) -> tuple[Unit, int]:
    unit = unit_for(quantity, min(max(abs(value), sigma), 100 * sigma))
    return unit, min(9, max(0, 1 - math.floor(math.log10(sigma / unit.size))))


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, in the plural where it needs one."""
    return f"{count:,} {noun}{'' if count == 1 else 'es' if noun.endswith('s') else 's'}"


def share(value: float | None) -> str:
    """Return a share in percent."""
    return MISSING if value is None else f"{100 * value:.1f} %"


def sentence(text: str) -> str:
    """Return text with a full stop at its end, unless it is empty."""
    return text if not text or text.endswith(".") else f"{text}."


def described(details: Mapping[str, object], prefix: str = "") -> Iterator[tuple[str, str]]:
    """Yield a label and a text for each JSON value, moving the unit from key to value."""
    for key, value in plain(details).items():
        ending = next((ending for ending in _KEY_UNITS if key.endswith(ending)), "")
        label = prefix + key.removesuffix(ending).replace("_", " ")
        if isinstance(value, Mapping):
            yield from described(value, f"{label}: ")
        elif isinstance(value, list) and value and isinstance(value[0], Mapping):
            yield from ((label, _text(item)) for item in value[:_MOST_ITEMS])
            if len(value) > _MOST_ITEMS:
                yield label, f"and {len(value) - _MOST_ITEMS:,} more"
        elif value not in (None, []):
            yield label, f"{_text(value)} {_KEY_UNITS.get(ending, '')}".rstrip()


def _text(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return number(value)
    if isinstance(value, Mapping):
        return ", ".join(f"{label} {text}" for label, text in described(value))
    if isinstance(value, list):
        return (
            "; ".join(map(_text, value))
            if len(value) <= _MOST_ITEMS
            else counted(len(value), "value")
        )
    return str(value)
