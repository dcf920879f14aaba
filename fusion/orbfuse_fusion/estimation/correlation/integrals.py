"""Orbits of any shape through two short tracks of angles, by the integrals of Kepler's problem.

A track gives a direction u and its rate, and leaves the range ρ and its rate open. With the site s,
the angular momentum is c = D ρ̇ + E ρ² + F ρ + G, where D = s × u, E = u × u̇, F = s × u̇ + u × ṡ and
G = s × ṡ. Setting c₁ = c₂ gives ρ₂ and both rates from ρ₁, and equal energies then give ρ₁. The
perigee and the phase are left over, to test the pair (Gronchi, Dimare and Milani 2010).
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.dynamics.elements import (
    from_keplerian,
    mean_anomaly_rad,
    to_keplerian,
)
from orbfuse_fusion.earth.constants import EARTH_GM_M3_S2, EARTH_RADIUS_M
from orbfuse_fusion.earth.time import DAY_NS
from orbfuse_fusion.estimation.correlation.attributables import ANGLES, RANGES, Attributables

_RANGES_M = np.geomspace(5e5, 1.5e8, 60)
# Over a longer time J2 turns the plane of a transfer orbit too far.
_FURTHEST_NS = 3 * DAY_NS // 2
_MOST_PAIRS = 400
# How far the two orbits may differ: in the eccentricity vector, and in phase for each radian flown.
_SHAPE_TOLERANCE, _PHASE_TOLERANCE = 0.03, 0.02


class _Sight(NamedTuple):
    """GCRF vectors at the middle of tracks, each of shape (n, 3)."""

    site: Floats
    site_rate: Floats
    direction: Floats
    direction_rate: Floats

    def take(self, rows: Ints) -> "_Sight":
        return _Sight(*(column[rows] for column in self))

    def momentum(self) -> tuple[Floats, Floats, Floats, Floats]:
        s, s_dot, u, u_dot = self
        mixed = np.cross(s, u_dot) + np.cross(u, s_dot)
        return np.cross(s, u), np.cross(u, u_dot), mixed, np.cross(s, s_dot)

    def states(self, range_m: Floats, rate_m_s: Floats) -> Floats:
        s, s_dot, u, u_dot = (column[:, None] for column in self)
        rho, rho_dot = range_m[..., None], rate_m_s[..., None]
        return np.concatenate([s + rho * u, s_dot + rho_dot * u + rho * u_dot], axis=-1)


def orbits_through(tracks: Attributables, track: int, others: Ints) -> Iterator[tuple[int, Floats]]:
    """Yield other tracks with a GCRF state at this one's time, the best agreement first."""
    is_optical = (tracks.rows[:, ANGLES] >= 0).all(axis=1) & (tracks.rows[:, RANGES.start] < 0)
    apart_ns = np.abs(tracks.tai_ns - tracks.tai_ns[track])
    others = others[is_optical[others] & (apart_ns[others] < _FURTHEST_NS)]
    others = others[np.argsort(apart_ns[others])[:_MOST_PAIRS]]
    if not is_optical[track] or not len(others):
        return
    both = _sights(tracks, np.append(track, others))
    # Each pair comes twice, once for each root of the quadratic.
    pair, sign = np.tile(np.arange(len(others)), 2), np.repeat([1.0, -1.0], len(others))
    first, second = both.take(0 * pair), both.take(1 + pair)
    grid = np.broadcast_to(_RANGES_M, (len(pair), len(_RANGES_M)))
    excess = _excess(*_solved(first, second, sign, grid))
    row, cell = np.nonzero(excess[:, :-1] * excess[:, 1:] < 0)
    first, second, sign = first.take(row), second.take(row), sign[row]
    ends_m = np.column_stack([_RANGES_M[cell], _RANGES_M[cell + 1]])
    at_ends = np.column_stack([excess[row, cell], excess[row, cell + 1]])
    for _ in range(4):
        range_m = ends_m[:, :1] - at_ends[:, :1] * np.diff(ends_m) / np.diff(at_ends)
        one, other = _solved(first, second, sign, range_m)
        replaced = (found := _excess(one, other)) * at_ends > 0
        ends_m, at_ends = np.where(replaced, range_m, ends_m), np.where(replaced, found, at_ends)
    seconds = (tracks.tai_ns[others[pair[row]]] - tracks.tai_ns[track]) / 1e9
    misfits, states = _in_phase(one[:, 0], other[:, 0], seconds)
    for place in np.argsort(misfits)[: np.count_nonzero(misfits < 1)]:
        yield int(others[pair[row[place]]]), states[place]


def _sights(tracks: Attributables, which: Ints) -> _Sight:
    three = tracks.geometry.take(tracks.rows[which, ANGLES].ravel())
    before, _, after = (three.tai_ns.reshape(-1, 3) - tracks.tai_ns[which, None]).T / 1e9
    # The derivative of the parabola through three points, at the middle one.
    outer = np.array([after / before, -before / after]) / (after - before)
    weights = np.column_stack([outer[0], -outer.sum(axis=0), outer[1]])
    site, direction = three.site_m.reshape(-1, 3, 3), three.line_of_sight.reshape(-1, 3, 3)
    rates = np.vecmat(weights, site), np.vecmat(weights, direction)
    return _Sight(site[:, 1], rates[0], direction[:, 1], rates[1])


def _solved(first: _Sight, second: _Sight, sign: Floats, range_m: Floats) -> tuple[Floats, Floats]:
    """Return both states (n, k, 6) that have one angular momentum, given the first range (n, k)."""
    (d1, *rest1), (d2, *rest2) = first.momentum(), second.momentum()
    normal = np.cross(d1, d2)
    # The components of E, F and G that give the second range, and then each rate.
    axes = np.stack([normal, np.cross(d2, normal), np.cross(d1, normal)])
    axes /= np.vecdot(normal, normal)[:, None]
    (e1, f1, g1), (e2, f2, g2) = (
        [np.vecdot(axes, vector)[..., None] for vector in rest] for rest in (rest1, rest2)
    )
    constant = g2 - (e1 * range_m**2 + f1 * range_m + g1)
    root = sign[:, None] * np.sqrt(f2[0] ** 2 - 4 * e2[0] * constant[0])
    later_m = (root - f2[0]) / (2 * e2[0])
    later_m[~(later_m > _RANGES_M[0])] = np.nan
    rates = e2[1:] * later_m**2 + f2[1:] * later_m + constant[1:]
    return first.states(range_m, rates[0]), second.states(later_m, rates[1])


def _excess(one: Floats, other: Floats) -> Floats:
    """Return the difference of the energies."""
    first, second = (
        np.vecdot(x[..., 3:], x[..., 3:]) / 2
        - EARTH_GM_M3_S2 / np.sqrt(np.vecdot(x[..., :3], x[..., :3]))
        for x in (one, other)
    )
    return np.asarray(first - second)


def _in_phase(one: Floats, other: Floats, seconds: Floats) -> tuple[Floats, Floats]:
    """Return each pair's disagreement, and the first state with the period that joins the two."""
    first, second = to_keplerian(one), to_keplerian(other)
    (axis_m, e, _, _, perigee, anomaly), (_, e2, _, _, perigee2, anomaly2) = first.T, second.T
    flown = np.sqrt(EARTH_GM_M3_S2 / axis_m**3) * seconds
    lead = (
        perigee2 + mean_anomaly_rad(anomaly2, e2) - perigee - mean_anomaly_rad(anomaly, e) - flown
    )
    lead = (lead + math.pi) % math.tau - math.pi
    shape = np.abs(e2 * np.exp(1j * perigee2) - e * np.exp(1j * perigee)) / _SHAPE_TOLERANCE
    misfits = np.hypot(shape, lead / (_PHASE_TOLERANCE * (1 + np.abs(flown))))
    misfits[~(axis_m * (1 - e) > 0.95 * EARTH_RADIUS_M)] = np.inf
    first[:, 0] *= (1 + lead * flown / (1 + flown**2)) ** (-2 / 3)
    return np.nan_to_num(misfits, nan=np.inf), from_keplerian(first)
