"""Where the Sun and the Moon are: geometric, from the Earth's centre, in GCRF."""

from functools import cache
from importlib.resources import files

import erfa
import numpy as np
from numpy.typing import ArrayLike

from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.earth.constants import ASTRONOMICAL_UNIT_M
from orbfuse_fusion.earth.grid import HOUR_NS, Grid
from orbfuse_fusion.earth.time import ORIGIN_JD, tt_days

# The packaged Moon: Chebyshev series fitted to JPL's DE440, one for each span of days.
MOON_FIRST_DAY = -15_712
MOON_SPAN_DAYS = 32


def sun_position_m(tai_ns: ArrayLike) -> Floats:
    """Return the Sun's position, good to about 10 km, shape (n, 3)."""
    return _EARTH_ORBIT(tai_ns)[:, :3]


def earth_velocity_m_s(tai_ns: ArrayLike) -> Floats:
    """Return the Earth's velocity about the solar system's barycentre, shape (n, 3)."""
    return _EARTH_ORBIT(tai_ns)[:, 3:]


def moon_position_m(tai_ns: ArrayLike) -> Floats:
    """Return the Moon's position, shape (n, 3): to 50 m from 1957 to 2069, else to 30 km."""
    return _MOON(tai_ns)


def _earth_orbit(tai_ns: Ints) -> Floats:
    # The bare function returns a status where its wrapper would warn of years past 2100.
    heliocentric, barycentric, _ = erfa.ufunc.epv00(ORIGIN_JD, tt_days(tai_ns))
    in_au: Floats = np.hstack([-heliocentric["p"], barycentric["v"] / 86_400])
    return ASTRONOMICAL_UNIT_M * in_au


@cache
def _moon_series() -> Floats:
    with (files("orbfuse_fusion.earth") / "data" / "moon.npz").open("rb") as file:
        return np.asarray(np.load(file)["chebyshev_m"], dtype=np.float64)


def _moon(tai_ns: Ints) -> Floats:
    days, series = tt_days(tai_ns), _moon_series()
    span, part = np.divmod((days - MOON_FIRST_DAY) / MOON_SPAN_DAYS, 1.0)
    inside = (span >= 0) & (span < len(series))
    basis = np.cos(np.arccos(2 * part[inside, None] - 1) * np.arange(series.shape[1]))
    positions = np.empty((len(days), 3))
    positions[inside] = np.einsum("nk,nkc->nc", basis, series[span[inside].astype(np.int64)])
    positions[~inside] = ASTRONOMICAL_UNIT_M * erfa.moon98(ORIGIN_JD, days[~inside])["p"]
    return positions


_EARTH_ORBIT = Grid(_earth_orbit, 12 * HOUR_NS, 16)
_MOON = Grid(_moon, HOUR_NS, 192)
