"""Doodson's arguments, and the packaged series of the IERS Conventions that use them."""

from functools import cache
from importlib.resources import files

import erfa
import numpy as np

from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.earth.time import ORIGIN_JD, tt_days


@cache
def series(name: str) -> tuple[Floats, Floats]:
    """Return a table's Doodson multipliers, shape (terms, 6), and its other columns."""
    with (files("orbfuse_fusion.earth") / "data" / f"{name}.txt").open(encoding="utf-8") as file:
        table = np.loadtxt(file)
    return table[:, :6], table[:, 6:]


def doodson_arguments_rad(tai_ns: Ints, ut1_days: Floats) -> Floats:
    """Return τ, s, h, p, N' and ps, shape (n, 6). IERS Conventions (2010), section 6.2.1."""
    days = tt_days(tai_ns)
    centuries = (days - 0.5) / 36525
    node, elongation = erfa.faom03(centuries), erfa.fad03(centuries)
    moon = erfa.faf03(centuries) + node
    sun = moon - elongation
    lunar_time = erfa.gmst06(ORIGIN_JD, ut1_days, ORIGIN_JD, days) + np.pi - moon
    perigee, perihelion = moon - erfa.fal03(centuries), sun - erfa.falp03(centuries)
    return np.stack([lunar_time, moon, sun, perigee, -node, perihelion], axis=-1)
