"""Which objects come near enough to a track to be compared with it."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from sgp4.api import Satrec, SatrecArray

from orbfuse_fusion.arrays import Bools, Floats, Ints
from orbfuse_fusion.earth.constants import EARTH_GM_M3_S2
from orbfuse_fusion.earth.time import DAY_NS, ORIGIN_JD, SECOND_NS
from orbfuse_fusion.estimation.correlation.attributables import Attributables
from orbfuse_fusion.estimation.correlation.hypotheses import reach_m
from orbfuse_fusion.estimation.correlation.orbits import DAY_S, DECAY, MOTION, Orbits
from orbfuse_fusion.estimation.initial import two_body
from orbfuse_fusion.measurements import model
from orbfuse_fusion.measurements.table import Observable, SignalPath

# SGP4 gives the whole catalogue's states this often, and a series carries them to each track.
_NODE_NS = 600 * SECOND_NS
_SLICE_NS = DAY_NS // 12
_SHORTLIST = 8
# An object may seem this far below the horizon, for the error of its orbit.
_BELOW_M = 500e3
# The error of the series, and of a range that was measured up to a second from the angles.
_SERIES_M = 15e3
_REFRACTION_RAD = 3e-4
_PAIRS_AT_ONCE = 500_000


@dataclass(frozen=True, slots=True, eq=False)
class Pairs:
    """Tracks with orbits that they may be of.

    Attributes:
        miss: How far apart they are, as a share of how far the object may be from its orbit.
        lead_s: By how much the object would be ahead of its orbit.
    """

    track: Ints
    orbit: Ints
    miss: Floats
    lead_s: Floats

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        """Return the pairs of any number, end to end."""
        empty = [np.zeros(0, dtype=np.int64)] * 2 + [np.zeros(0)] * 2
        columns = zip(empty, *((p.track, p.orbit, p.miss, p.lead_s) for p in parts), strict=True)
        return cls(*map(np.concatenate, columns))

    def __len__(self) -> int:
        return len(self.track)

    def take(self, rows: Ints | Bools) -> Self:
        """Return some pairs."""
        return type(self)(self.track[rows], self.orbit[rows], self.miss[rows], self.lead_s[rows])

    def nearest(self) -> Self:
        """Return each track's few nearest within reach, or else its one nearest."""
        ranked = self.take(np.lexsort((self.miss, self.track)))
        rank = np.arange(len(ranked)) - np.searchsorted(ranked.track, ranked.track)
        is_near = (ranked.miss < 1) | ((rank == 0) & np.isfinite(ranked.miss))
        return ranked.take(is_near & (rank < _SHORTLIST))


def in_slices(tracks: Attributables, which: Ints) -> list[Ints]:
    """Cut some tracks into groups of a few hours, in order of time."""
    slices = (tracks.tai_ns[which] - tracks.tai_ns[which].min()) // _SLICE_NS
    return [which[slices == number] for number in np.unique(slices)]


def screen(tracks: Attributables, which: Ints, orbits: Orbits, records: list[Satrec]) -> Pairs:
    """Return some tracks of a few hours, each with its nearest among orbits and their records."""
    if not len(which) or not len(orbits):
        return Pairs.joined([])
    nodes = (tracks.tai_ns[which] + _NODE_NS // 2) // _NODE_NS * _NODE_NS
    catalogue, found = SatrecArray(records), []
    along_m, across_m = reach_m(orbits, (int(nodes.mean()) - orbits.epoch_tai_ns) / DAY_NS)
    for node in np.unique(nodes):
        whole, rest = np.divmod([node], DAY_NS)
        codes, *km = catalogue.sgp4(ORIGIN_JD + whole, rest / DAY_NS)
        teme = np.where(codes[..., None] == 0, 1e3 * np.concatenate(km, axis=2), np.nan)
        states, ahead_s = orbits.turned(teme)[:, 0], _ahead_s(orbits, node)
        own = which[nodes == node]
        for some in np.array_split(own, 1 + len(own) * len(orbits) // _PAIRS_AT_ONCE):
            row, seconds = _middle(tracks, some), (tracks.tai_ns[some] - node) / 1e9
            up = np.vecmat(tracks.geometry.up[row], tracks.from_teme[some])
            height_m = up @ states[:, :3].T + seconds[:, None] * (up @ states[:, 3:].T)
            level_m = np.vecdot(tracks.geometry.up[row], tracks.geometry.site_m[row])
            track, orbit = np.nonzero(height_m > level_m[:, None] - _BELOW_M)
            later_s, reach = seconds[track] + ahead_s[orbit], (along_m[orbit], across_m[orbit])
            misses = _misses(tracks, some[track], states[orbit], later_s, *reach)
            found.append(Pairs(some[track], orbit, *misses).nearest())
    return Pairs.joined(found)


def screen_one(tracks: Attributables, which: Ints, orbit: Orbits) -> Pairs:
    """Return those of any tracks that one orbit comes within reach of."""
    tai_ns, each = tracks.tai_ns[which], orbit.take(np.zeros_like(which))
    reach = reach_m(each, (tai_ns - each.epoch_tai_ns) / DAY_NS)
    misses = _misses(tracks, which, orbit.teme_states(tai_ns), np.zeros(len(which)), *reach)
    pairs = Pairs(which, np.zeros_like(which), *misses)
    return pairs.take(pairs.miss < 1)


def _ahead_s(orbits: Orbits, tai_ns: int) -> Floats:
    """Return the lead from the part of the decay that SGP4's records do not hold."""
    days = (tai_ns - orbits.epoch_tai_ns) / DAY_NS
    return np.asarray(DAY_S * orbits.vector[:, DECAY] * days**2 / 2 / orbits.vector[:, MOTION])


def _middle(tracks: Attributables, which: Ints) -> Ints:
    rows = tracks.rows[which, 1::3]
    return np.asarray(rows[np.arange(len(which)), (rows >= 0).argmax(axis=1)])


def _misses(
    tracks: Attributables,
    which: Ints,
    states: Floats,
    seconds: Floats,
    along_m: Floats,
    across_m: Floats,
) -> tuple[Floats, Floats]:
    """Return each pair's miss and lead, from TEME states that are so many seconds early."""
    miss, lead_s = np.full(len(which), np.inf), np.zeros(len(which))
    seen = tracks.rows[which, 1] >= 0
    miss[seen], lead_s[seen] = _by_position(
        tracks, which[seen], states[seen], seconds[seen], along_m[seen], across_m[seen]
    )
    for track in np.unique(which[~seen]):
        own = (which == track) & np.isfinite(states[:, 0])
        if own.any():
            now = _carried(states[own], seconds[own])
            miss[own], lead_s[own] = _by_range(tracks, track, now, along_m[own], across_m[own])
    return np.nan_to_num(miss, nan=np.inf), np.nan_to_num(lead_s)


def _by_position(
    tracks: Attributables,
    which: Ints,
    states: Floats,
    seconds: Floats,
    along_m: Floats,
    across_m: Floats,
) -> tuple[Floats, Floats]:
    """Slide each object along its orbit to the line of sight, or to the place if it has a range."""
    some, place = np.unique(which, return_inverse=True)
    rows, ranged, points = tracks.rows[some, 1], tracks.rows[some, 4], tracks.points
    geometry, turn = tracks.geometry.take(rows), tracks.from_teme[some]
    is_ranged = (ranged >= 0) & (points.path[ranged] != SignalPath.BISTATIC)
    is_ranged &= np.abs(points.tai_ns[ranged] - points.tai_ns[rows]) <= SECOND_NS
    sight = geometry.line_of_sight
    bent = (points.observable[rows] == Observable.AZEL) * _REFRACTION_RAD
    blur_rad = bent / np.maximum(np.vecdot(sight, geometry.up), 0.03)
    blur_rad += 4 * np.sqrt(tracks.noise[some, 1, 1])
    site_m, sight = np.vecmat(geometry.site_m, turn)[place], np.vecmat(sight, turn)[place]
    is_ranged, range_m = is_ranged[place], points.value[ranged, 0][place]

    lead_s, most_s = np.zeros(len(which)), along_m / np.linalg.norm(states[:, 3:], axis=1)
    for _ in range(2):
        now = _carried(states, seconds + lead_s)
        apart, velocity = now[:, :3] - site_m, now[:, 3:]
        distance_m = np.where(is_ranged, range_m, np.maximum(np.vecdot(apart, sight), 1e5))
        apart -= distance_m[:, None] * sight
        velocity -= (~is_ranged * np.vecdot(velocity, sight))[:, None] * sight
        wanted_s = lead_s - np.vecdot(apart, velocity) / np.vecdot(velocity, velocity)
        step_s = np.clip(wanted_s, -most_s, most_s) - lead_s
        lead_s += step_s
    off_m = np.linalg.norm(apart + step_s[:, None] * velocity, axis=1)
    width_m = across_m + _SERIES_M + blur_rad[place] * distance_m
    return np.hypot(off_m / width_m, 0.7 * lead_s / most_s), lead_s


def _by_range(
    tracks: Attributables, track: int, states: Floats, along_m: Floats, across_m: Floats
) -> tuple[Floats, Floats]:
    """Slide each object along its orbit to the ranges or the rates of a track with no angles."""
    rows = tracks.rows[track][tracks.rows[track] >= 0]
    geometry = tracks.geometry.take(rows)
    seconds = (geometry.tai_ns - tracks.tai_ns[track]) / 1e9
    states = (states.reshape(-1, 3) @ tracks.from_teme[track].T).reshape(-1, 6)
    now, ahead = (two_body.propagate(states, seconds + lead_s) for lead_s in (0.0, 1.0))
    misses = model.residuals(geometry, now)[..., 0]
    rates = misses - model.residuals(geometry, ahead)[..., 0]
    speed_m_s = np.linalg.norm(states[:, 3:], axis=1)
    turning_rad_s = speed_m_s / np.linalg.norm(now[0, :, :3] - geometry.site_m[0], axis=1)
    is_rate = tracks.points.observable[rows, None] == Observable.RANGE_RATE
    width = (across_m + _SERIES_M) * np.where(is_rate, turning_rad_s, 1.0)
    width += 4 * np.sqrt(
        np.diag(tracks.noise[track])[tracks.components(np.array([track]))[0], None]
    )
    misses, rates, most_s = misses / width, rates / width, along_m / speed_m_s
    lead_s = np.sum(misses * rates, axis=0) / (np.sum(rates**2, axis=0) + 1 / most_s**2)
    left = np.sqrt(np.mean((misses - lead_s * rates) ** 2, axis=0))
    return np.hypot(left, 0.7 * lead_s / most_s), np.clip(lead_s, -most_s, most_s)


def _carried(states: Floats, seconds: Floats) -> Floats:
    """Carry states over some minutes by Lagrange's coefficients: exact on a circle."""
    position, velocity = states[:, :3], states[:, 3:]
    square_m2 = np.vecdot(position, position)
    rate = np.sqrt(EARTH_GM_M3_S2 / square_m2**1.5)
    angle, climb = rate * seconds, np.vecdot(position, velocity) / square_m2
    cosine, sine = np.cos(angle), np.sin(angle)
    f, g = cosine + climb * seconds * angle**2 / 2, sine / rate
    f_dot = 1.5 * climb * angle**2 - rate * sine
    return np.hstack(
        [
            f[:, None] * position + g[:, None] * velocity,
            f_dot[:, None] * position + cosine[:, None] * velocity,
        ]
    )
