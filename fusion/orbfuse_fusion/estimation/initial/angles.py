"""Orbits through three lines of sight. Light time is left to the fit that follows."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from orbfuse_fusion.arrays import Floats
from orbfuse_fusion.earth.constants import EARTH_GM_M3_S2, EARTH_RADIUS_M
from orbfuse_fusion.estimation.initial.two_body import lambert, propagate

_FURTHEST_M = 2e9


@dataclass(frozen=True, slots=True, eq=False)
class Sights:
    """Three observations in time order. Every orbit is returned as its state at the second.

    Attributes:
        seconds: From the second observation, shape (3,).
        sites_m: GCRF, one a row.
        directions: GCRF unit vectors, one a row.
    """

    seconds: Floats
    sites_m: Floats
    directions: Floats

    def through(self, ranges_m: Floats, long_way: bool = False) -> Floats | None:
        """Return the orbit with the given ranges at the first and the last observation."""
        first, last = self.sites_m[::2] + ranges_m[:, None] * self.directions[::2]
        state = lambert(first, last, self.seconds[2] - self.seconds[0], long_way)
        return None if state is None else propagate(state[None], -self.seconds[:1])[0, 0]


def gauss(sights: Sights) -> Iterator[Floats]:
    """Yield an orbit for each root of Gauss's polynomial that lies in front of the observer.

    The Lagrange coefficients are cut after the third order in time, which suits arcs of up to some
    tens of degrees (Curtis 2014, section 5.10).
    """
    (before, _, after), sites, directions = sights.seconds, sights.sites_m, sights.directions
    if abs(np.linalg.det(directions)) < 1e-16:
        return
    span = after - before
    # The middle position is c1 r1 + c3 r3, with c = constant + curved μ / r³.
    constant = np.array([after / span, -1.0, -before / span])
    curved = constant * np.array([span**2 - after**2, 0.0, span**2 - before**2]) / 6
    by_site = -np.linalg.solve(directions.T, sites.T)
    unit = EARTH_RADIUS_M
    a = -by_site[1] @ constant / unit
    b = -by_site[1] @ curved * EARTH_GM_M3_S2 / unit**4
    lean, site = directions[1] @ sites[1] / unit, sites[1] @ sites[1] / unit**2
    roots = np.roots(
        [1, 0, -(a**2 + 2 * a * lean + site), 0, 0, -2 * b * (a + lean), 0, 0, -(b**2)]
    )
    for radius_m in unit * roots.real[(np.abs(roots.imag) < 1e-9) & (roots.real > 1)]:
        pull = EARTH_GM_M3_S2 / radius_m**3
        mixture = constant + curved * pull
        ranges_m = by_site @ mixture / mixture
        if (ranges_m > 0).all() and ranges_m.max() < _FURTHEST_M:
            first, middle, last = sites + ranges_m[:, None] * directions
            f = 1 - pull * sights.seconds**2 / 2
            g = sights.seconds - pull * sights.seconds**3 / 6
            yield np.append(middle, (f[0] * last - f[2] * first) / (f[0] * g[2] - f[2] * g[0]))


def gooding(sights: Sights, ranges_m: Floats, long_way: bool = False) -> Floats | None:
    """Return the exact two-body orbit nearest a guess of the outer ranges (Gooding 1997).

    Newton's method moves the two ranges until the Lambert orbit between them crosses the middle
    line of sight.
    """
    across = np.linalg.svd(sights.directions[1:2])[2][1:]

    def miss(logarithms: Floats) -> tuple[Floats, Floats]:
        state = sights.through(np.exp(logarithms), long_way)
        if state is None or (sight := state[:3] - sights.sites_m[1]) @ sights.directions[1] <= 0:
            return np.full(2, np.nan), np.full(6, np.nan)
        return across @ sight / np.linalg.norm(sight), state

    logarithms = np.log(ranges_m)
    for _ in range(25):
        offset, state = miss(logarithms)
        slopes = (
            np.column_stack([miss(logarithms + s)[0] - offset for s in 1e-5 * np.eye(2)]) / 1e-5
        )
        if not np.isfinite(slopes).all() or logarithms.max() > math.log(_FURTHEST_M):
            return None
        step = -np.linalg.lstsq(slopes, offset)[0]
        if np.abs(step).max() < 1e-6:
            return state
        logarithms = logarithms + step * min(1.0, 0.4 / np.abs(step).max())
    return None


def circular_ranges(sights: Sights) -> Iterator[tuple[Floats, bool]]:
    """Yield the ranges of each circular orbit through the outer sights, and if it goes far round.

    These start Gooding's method, and the fit itself where an arc is too short to show its bend.
    """
    sites, directions = sights.sites_m[::2], sights.directions[::2]
    radii_m = (EARTH_RADIUS_M + np.geomspace(1e5, 5e8, 2000))[:, None]
    lean = np.vecdot(sites, directions)
    ranges_m = np.sqrt(lean**2 + radii_m**2 - np.vecdot(sites, sites)) - lean
    units = (sites + ranges_m[..., None] * directions) / radii_m[..., None]
    angles = 2 * np.arcsin(np.minimum(np.linalg.norm(units[:, 1] - units[:, 0], axis=1) / 2, 1.0))
    swept = np.sqrt(EARTH_GM_M3_S2 / radii_m[:, 0] ** 3) * np.ptp(sights.seconds)
    for long_way, excess in ((False, angles - swept), (True, math.tau - angles - swept)):
        for index in np.flatnonzero(excess[:-1] * excess[1:] < 0):
            yield ranges_m[index], long_way
