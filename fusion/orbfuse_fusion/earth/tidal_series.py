"""Doodson's arguments, and the packaged series of the IERS Conventions that use them."""

from functools import cache
from importlib.resources import files

import erfa
import numpy as np

from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.earth.time import ORIGIN_JD, tt_days

# The Moon's node modulates its tides over 18.6 years. For some waves, by their first four Doodson
# multipliers: each side wave's multiplier of N', and its share of the potential.
NODAL_SHARES = {
    (0, 1, 0, -1): {-1: -0.0657, 1: -0.0649},
    (0, 2, 0, 0): {1: 0.4146, 2: 0.0387},
    (1, -2, 0, 1): {-1: 0.1886},
    (1, -1, 0, 0): {-1: 0.1886},
    (1, 1, 0, 0): {-1: -0.0198, 1: 0.1357},
    (2, -1, 0, 1): {-1: -0.0373},
    (2, 0, 0, 0): {-1: -0.0373},
    (2, 2, 0, 0): {-1: -0.0128, 1: 0.2980, 2: 0.0324},
}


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


def ocean_phasors(arguments_rad: Floats, multipliers: Floats) -> Floats:
    """Return e^(iθ) for some of the ocean's waves with their nodal side waves, (n, waves)."""
    phasors = np.exp(1j * arguments_rad @ multipliers.T)
    node = np.exp(1j * arguments_rad[:, 4])
    for column, wave in enumerate(multipliers[:, :4].astype(np.int64).tolist()):
        if shares := NODAL_SHARES.get(tuple(wave)):
            phasors[:, column] *= 1 + sum(share * node**k for k, share in shares.items())
    return np.asarray(phasors)
