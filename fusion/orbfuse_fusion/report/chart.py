"""A plot on one pair of axes, as plain data. `svg` draws it for a page, and `canvas` for a user."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from orbfuse_ccsds.epochs import UNIX_MJD
from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.earth.time import DAY_NS, from_tai_ns

# Okabe and Ito's colours, which stay apart for colour-blind readers.
BLUE, ORANGE, GREEN, RED = "#0072b2", "#e69f00", "#009e73", "#d55e00"
INK, GREY, FAINT, WASH = "#475467", "#98a2b3", "#e4e7ec", "#eef1f5"

Marker = Literal["o", "s", "x"]
Dashes = Literal["-", "--", ":"]


@dataclass(frozen=True, slots=True)
class Axis:
    """An axis between two values.

    Attributes:
        label: With its unit; plain text.
        scale: On that of time, values are from `days`.
        ticks: Places and their texts. By default they are round values.
    """

    label: str
    low: float
    high: float
    scale: Literal["linear", "log", "time"] = "linear"
    ticks: Mapping[float, str] | None = None

    @classmethod
    def around(cls, label: str, values: Floats) -> Self:
        """Return an axis that holds some values, with a margin."""
        low, high = _extremes(values)
        margin = 0.05 * (high - low or abs(high) or 1.0)
        return cls(label, low - margin, high + margin)

    @classmethod
    def of_time(cls, x: Floats) -> Self:
        """Return an axis that holds some days, with a margin, and room even for one instant."""
        low, high = _extremes(x)
        margin = max(0.03 * (high - low), 3 / 86_400)
        return cls("Time (UTC)", low - margin, high + margin, "time")

    @classmethod
    def of_decades(cls, label: str, values: Floats) -> Self:
        """Return a logarithmic axis over the whole decades that hold some values."""
        low, high = (math.floor(math.log10(end)) for end in _extremes(values[values > 0]))
        return cls(label, 10.0**low, 10.0 ** (high + 1), "log")


@dataclass(frozen=True, slots=True, eq=False)
class Dots:
    """Points. This and the other marks have their sizes in points of type."""

    x: ArrayLike
    y: ArrayLike
    colour: str
    marker: Marker = "o"
    size: float = 4.0
    label: str = ""
    opacity: float = 1.0


@dataclass(frozen=True, slots=True, eq=False)
class Line:
    """A line, which NaN interrupts."""

    x: ArrayLike
    y: ArrayLike
    colour: str
    dashes: Dashes = "-"
    width: float = 1.3
    label: str = ""


@dataclass(frozen=True, slots=True, eq=False)
class Band:
    """The area between two lines."""

    x: ArrayLike
    low: ArrayLike
    high: ArrayLike
    colour: str = WASH
    label: str = ""
    opacity: float = 1.0


Mark = Dots | Line | Band


@dataclass(frozen=True, slots=True, eq=False)
class Chart:
    """Marks, in the order of their legend. Bands lie under the others."""

    x: Axis
    y: Axis
    marks: Sequence[Mark]


def days(tai_ns: Ints) -> Floats:
    """Return times as days of UTC since 1970."""
    mjd, of_day = from_tai_ns(tai_ns, "UTC")
    return np.asarray(mjd - UNIX_MJD + of_day / DAY_NS)


def _extremes(values: Floats) -> tuple[float, float]:
    known = values[np.isfinite(values)]
    return (float(known.min()), float(known.max())) if len(known) else (1.0, 1.0)
