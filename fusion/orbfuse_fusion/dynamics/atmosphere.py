"""The density of the air from MSIS, and its table for the kernel."""

from functools import cache, lru_cache

import numpy as np

from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.dynamics.model import (
    AIR_CEILING_M,
    AIR_CELL_WIDTH,
    AIR_CELLS,
    AIR_DEGREE,
    AIR_KNEE_M,
    AIR_ORDER,
    AIR_STEP_S,
    AIR_TERMS,
)
from orbfuse_fusion.earth.constants import EARTH_RADIUS_M
from orbfuse_fusion.earth.earth import Earth
from orbfuse_fusion.earth.sites import geodetic
from orbfuse_fusion.earth.time import DAY_NS, SECOND_NS, from_tai_ns

_VERSIONS = {"nrlmsis-2.1": "2.1", "nrlmsise-00": "0"}
_LATITUDES, _LONGITUDES = AIR_DEGREE + 2, 2 * AIR_ORDER + 2
# NRLMSIS 2.1 spends as long on a place as on 20 heights there, so it is asked for some to spare.
_SPARE_LEVELS = {"nrlmsis-2.1": 5, "nrlmsise-00": 0}
_SMOOTH_ABOVE_M = 250e3
_ROWS_KEPT, _ROWS_AT_ONCE = 2048, 16


def density_kg_m3(
    earth: Earth,
    model: str,
    tai_ns: Ints,
    latitude_rad: Floats,
    longitude_rad: Floats,
    height_m: Floats,
) -> Floats:
    """Return MSIS's density for drag at geodetic places, shape (times, places)."""
    # pymsis is slow to import, and high orbits never need it.
    import pymsis

    mjd, of_day = from_tai_ns(tai_ns, "UTC")
    dates = np.datetime64("1858-11-17", "s") + (
        86_400 * mjd + np.minimum(of_day, DAY_NS - 1) // 10**9
    )
    places = np.broadcast_arrays(
        np.degrees(longitude_rad), np.degrees(latitude_rad), height_m / 1e3, tai_ns[:, None]
    )[:3]
    count = places[0].shape[1]
    weather = [
        np.repeat(values, count, axis=0) for values in earth.space_weather.msis_inputs(tai_ns)
    ]
    values = pymsis.calculate(
        np.repeat(dates, count),
        *(place.ravel() for place in places),
        *weather,
        version=_VERSIONS[model],
        geomagnetic_activity=-1,
    )
    return np.asarray(values[..., 0], dtype=np.float64).reshape(len(tai_ns), count)


class AirTable:
    """``Model.air`` for any hours and heights. MSIS is asked only for what is new.

    At each level of height, the logarithm of density is fitted over the sphere. The spline through
    the levels is local, so its values do not depend on which others have been asked for.
    """

    def __init__(self, earth: Earth, model: str) -> None:
        self._earth, self._model = earth, model
        self._fits = lru_cache(_ROWS_KEPT)(lambda _row: np.full((AIR_CELLS + 1, AIR_TERMS), np.nan))

    def __call__(self, rows: range, cells: range) -> Floats:
        """Return the coefficients, shape (rows, cells + 3, terms). Rows count from 2000."""
        to_spline = _to_spline()[cells.start : cells.stop + 3]
        low, high = np.flatnonzero(to_spline.any(axis=0))[[0, -1]] + [0, 1]
        fits = [self._fits(row) for row in rows]
        lacking = np.flatnonzero(np.isnan([fit[low:high, -1] for fit in fits]).any(axis=1))
        spare = _SPARE_LEVELS[self._model]
        for start in range(0, len(lacking), _ROWS_AT_ONCE):
            some = lacking[start : start + _ROWS_AT_ONCE]
            levels = np.flatnonzero(np.isnan([fits[i][:, -1] for i in some]).any(axis=0))
            levels = levels[(levels >= low - spare) & (levels < high + spare)]
            for i, fitted in zip(some, self._fitted(rows.start + some, levels), strict=True):
                fits[i][levels] = fitted
        return np.asarray(to_spline[:, low:high] @ np.array([fit[low:high] for fit in fits]))

    def _fitted(self, rows: Ints, levels: Ints) -> Floats:
        """Return the terms over the sphere, shape (rows, levels, terms)."""
        tai_ns = (2 * rows - 1) * (AIR_STEP_S * SECOND_NS // 2)
        directions, to_terms = _sphere()
        # The direction from the centre is taken at 400 km; at other heights it is within 0.03°.
        fixed = (EARTH_RADIUS_M + 400e3) * directions @ self._earth.rotation("ITRF", tai_ns)
        # Heights run fastest, which lets MSIS reuse its work for a place.
        latitude, longitude = (np.repeat(a, len(levels), axis=1) for a in geodetic(fixed)[:2])
        share = AIR_CELL_WIDTH * np.tile(levels, len(directions))
        places = latitude, longitude, AIR_KNEE_M * share / (1 - share)
        density = density_kg_m3(self._earth, self._model, tai_ns, *places)
        samples = np.log(density).reshape(len(rows), len(directions), len(levels)).mT
        # One product for each level, so that its rounding does not depend on the others.
        return np.asarray(np.matvec(to_terms, np.ascontiguousarray(samples)))


def air_cells(lowest_m: float, highest_m: float) -> range:
    """Return the cells that hold a span of heights, or else the one that is nearest to it."""
    heights_m = (min(max(height_m, 0.0), AIR_CEILING_M - 1) for height_m in (lowest_m, highest_m))
    first, last = (int(h / (h + AIR_KNEE_M) / AIR_CELL_WIDTH) for h in heights_m)
    return range(first, last + 1)


@cache
def _sphere() -> tuple[Floats, Floats]:
    """Return the GCRF directions to sample, and the least-squares matrix from samples to terms.

    The terms are the real, then the imaginary parts of z^k (x + iy)^m; for each m, k runs down.
    """
    z = np.tile(np.polynomial.legendre.leggauss(_LATITUDES)[0], _LONGITUDES)
    turns = np.repeat(np.arange(_LONGITUDES) / _LONGITUDES, _LATITUDES)
    level = np.sqrt(1 - z**2) * np.exp(2j * np.pi * turns)
    columns = [
        part * z**power
        for order in range(AIR_ORDER + 1)
        for part in ((level**order).real, (level**order).imag)[: 2 if order else 1]
        for power in range(AIR_DEGREE - order, -1, -1)
    ]
    return np.column_stack([level.real, level.imag, z]), np.linalg.pinv(np.column_stack(columns))


@cache
def _to_spline() -> Floats:
    """Return the matrix from values at the levels to cubic B-splines.

    Each coefficient is its level's value less a sixth of the second difference, which is exact
    for a cubic. Low down, where the scale height changes fast, two more terms of that series count.
    """
    beyond = 4
    values = np.eye(AIR_CELLS + 1)
    for _ in range(beyond):
        # Past each end, the fourth difference vanishes.
        onward = np.array([4, -6, 4, -1])
        values = np.vstack([onward @ values[:4], values, onward @ values[:-5:-1]])
    terms = [
        (-1 / 6) ** k * np.diff(values, 2 * k, axis=0)[beyond - 1 - k :][: AIR_CELLS + 3]
        for k in range(beyond)
    ]
    is_low = np.arange(AIR_CELLS + 3)[:, None] <= air_cells(0.0, _SMOOTH_ABOVE_M).stop
    return np.asarray(sum(terms[:2]) + is_low * sum(terms[2:]))
