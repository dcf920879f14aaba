"""Many orbits over one span, each at its own times, in the frame that turns with the Earth."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import erfa
import numpy as np

from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.dynamics.elements import to_keplerian
from orbfuse_fusion.dynamics.sgp4 import MeanElements, satrecs
from orbfuse_fusion.dynamics.trajectory import Trajectory
from orbfuse_fusion.earth.bodies import sun_position_m
from orbfuse_fusion.earth.constants import EARTH_GM_M3_S2, EARTH_ROTATION_RAD_S
from orbfuse_fusion.earth.earth import Earth
from orbfuse_fusion.earth.time import DAY_NS, ORIGIN_JD
from orbfuse_fusion.errors import PropagationError
from orbfuse_fusion.estimation.grid import natural_step_s

_NODE_S = 3600.0
# How far an object may turn about the Earth's centre between two samples of a search.
_STEP_RAD = 1.1
_LONGEST_STEP_S = 5400.0
# Long after a decay SGP4 gives numbers again, so it is also tried on the way from its epoch.
_PROBE_SHARES = 0.5 ** np.arange(1, 9)
_PROBE_AFTER_S = 86_400.0


@dataclass(frozen=True, slots=True)
class Track:
    """A trajectory that is not SGP4's, and a GCRF state that tells the shape of its orbit."""

    trajectory: Trajectory
    state: Floats


class Span:
    """A stretch of time, counted in seconds from its start, and the Earth's turning during it.

    "Earth-fixed" leaves out polar motion, which is at most 0.6″.
    """

    def __init__(self, start_tai_ns: int, length_s: float, earth: Earth) -> None:
        self.start_tai_ns, self.length_s, self.earth = start_tai_ns, length_s, earth
        self._nodes_s = np.arange(-_NODE_S, length_s + 2 * _NODE_S, _NODE_S)
        nodes = self.tai_ns(self._nodes_s)
        ut1_days = nodes / DAY_NS + earth.ut1_minus_tai_s(nodes) / 86_400
        self._sidereal_rad = np.unwrap(erfa.gmst82(ORIGIN_JD, ut1_days))
        self._sun_m = earth.from_gcrf("TEME", nodes, sun_position_m(nodes))

    def tai_ns(self, seconds: Floats) -> Ints:
        """Return the times."""
        return self.start_tai_ns + np.rint(seconds * 1e9).astype(np.int64)

    def fixed(self, teme: Floats, seconds: Floats) -> Floats:
        """Return TEME positions (n, 3) or states (n, 6) as Earth-fixed ones."""
        angle = np.interp(seconds, self._nodes_s, self._sidereal_rad)
        turned = teme.copy()
        _turn(turned, np.cos(angle), np.sin(angle))
        if teme.shape[1] == 6:
            turned[:, 3] += EARTH_ROTATION_RAD_S * turned[:, 1]
            turned[:, 4] -= EARTH_ROTATION_RAD_S * turned[:, 0]
        return turned

    def celestial(self, fixed: Floats, seconds: Floats) -> Floats:
        """Return Earth-fixed vectors (n, 3) on the axes of GCRF."""
        angle, teme = np.interp(seconds, self._nodes_s, self._sidereal_rad), fixed.copy()
        _turn(teme, np.cos(angle), -np.sin(angle))
        return self.earth.to_gcrf("TEME", self.tai_ns(seconds), teme)

    def sun_m(self, seconds: Floats) -> Floats:
        """Return the Sun's Earth-fixed position, shape (n, 3)."""
        teme = [np.interp(seconds, self._nodes_s, axis) for axis in self._sun_m.T]
        return self.fixed(np.column_stack(teme), seconds)


class Fleet:
    """The objects of a search, by number.

    Attributes:
        step_s: For each, a step over which its elevation has at most one peak or trough.
        apogee_m: For each, from the Earth's centre.
        lost_s: For each, the earliest time found so far at which its orbit fails; else infinite.
    """

    def __init__(self, orbits: Mapping[str, MeanElements | Track], span: Span) -> None:
        self.ids, self.span, self.orbits = list(orbits), span, list(orbits.values())
        sets = {n: one for n, one in enumerate(self.orbits) if isinstance(one, MeanElements)}
        self._records = dict(zip(sets, satrecs(list(sets.values())), strict=True))
        self._tables: dict[int, tuple[float, Floats]] = {}
        self.age_s = np.zeros(len(orbits))
        self.age_s[list(sets)] = [(span.start_tai_ns - s.epoch_tai_ns) / 1e9 for s in sets.values()]
        self._epochs = np.zeros((2, len(orbits)))
        self._epochs[0, list(sets)] = [record.jdsatepoch for record in self._records.values()]
        self._epochs[1, list(sets)] = [record.jdsatepochF for record in self._records.values()]
        perigee_m, e = np.reshape([_shape(orbit) for orbit in self.orbits], (-1, 2)).T
        fastest = np.sqrt(EARTH_GM_M3_S2 * (1 + e) / perigee_m**3) + EARTH_ROTATION_RAD_S
        self.step_s = np.clip(_STEP_RAD / fastest, 60.0, _LONGEST_STEP_S)
        self.apogee_m = np.where(e < 1, perigee_m * (1 + e) / np.abs(1 - e), np.inf)
        self.lost_s = np.full(len(orbits), np.inf)
        old = np.flatnonzero(np.abs(self.age_s) > _PROBE_AFTER_S)
        on_the_way_s = np.outer(self.age_s[old], _PROBE_SHARES - 1).ravel()
        self._teme(old.repeat(len(_PROBE_SHARES)), on_the_way_s)
        self.lost_s[np.isfinite(self.lost_s)] = 0.0

    def states(self, objects: Ints, seconds: Floats) -> Floats:
        """Return Earth-fixed states (n, 6), NaN where an orbit fails. Keep objects together."""
        return self.span.fixed(self._teme(objects, seconds), seconds)

    def _teme(self, objects: Ints, seconds: Floats) -> Floats:
        count = len(objects)
        codes, position, velocity = np.zeros(count, np.uint8), *np.empty((2, count, 3))
        day = self._epochs[0, objects]
        fraction = self._epochs[1, objects] + (self.age_s[objects] + seconds) / 86_400
        firsts = np.flatnonzero(np.diff(objects, prepend=-1, append=-1)).tolist()
        for index, rows in zip(
            objects[firsts[:-1]].tolist(), map(slice, firsts, firsts[1:]), strict=True
        ):
            if (record := self._records.get(index)) is not None:
                found = record.sgp4_array(day[rows], fraction[rows])
                codes[rows], position[rows], velocity[rows] = found
            else:
                position[rows], velocity[rows] = np.hsplit(self._other(index, seconds[rows]), 2)
        teme: Floats = 1e3 * np.hstack([position, velocity])
        reach_km = np.where(day > 0, 1.5e-3 * self.apogee_m[objects], np.inf)
        failed = (codes > 0) | ~(np.einsum("ni,ni->n", position, position) < reach_km**2)
        teme[failed] = np.nan
        np.minimum.at(self.lost_s, objects[failed], seconds[failed])
        return teme

    def _other(self, index: int, seconds: Floats) -> Floats:
        """Return TEME states in km, with NaN from shortly before the trajectory fails."""
        if index not in self._tables:
            track = self.orbits[index]
            assert isinstance(track, Track)
            self._tables[index] = _tabulated(track, self.span)
        step_s, table = self._tables[index]
        row = np.clip(seconds // step_s, 0, len(table) - 2).astype(np.int64)
        # Hermite's cubic, which at these steps is good to a metre or two.
        share, left, right = (seconds / step_s - row)[:, None], table[row], table[row + 1]
        rise, first, last = right[:, :3] - left[:, :3], left[:, 3:] * step_s, right[:, 3:] * step_s
        square, cube = 3 * rise - 2 * first - last, first + last - 2 * rise
        position = left[:, :3] + share * (first + share * (square + share * cube))
        return np.hstack([position, (first + share * (2 * square + 3 * share * cube)) / step_s])


def _tabulated(track: Track, span: Span) -> tuple[float, Floats]:
    """Return a step, and TEME states in km at each step of the span; NaN once the orbit fails."""
    steps = math.ceil(span.length_s / natural_step_s(track.state))
    tai_ns = span.tai_ns(np.linspace(0, span.length_s, steps + 1))
    states, good, bad = np.full((steps + 1, 6), np.nan), 0, steps + 2
    count = steps + 1
    while count > good:
        try:
            states[:count], good = track.trajectory.states(tai_ns[:count]), count
        except PropagationError:
            bad = count
        count = (good + bad) // 2
    return span.length_s / steps, span.earth.from_gcrf("TEME", tai_ns, states) / 1e3


def _shape(orbit: MeanElements | Track) -> tuple[float, float]:
    """Return the radius of the perigee and the eccentricity."""
    if isinstance(orbit, Track):
        axis_m, eccentricity = to_keplerian(orbit.state)[:2].tolist()
    else:
        axis_m = math.cbrt(EARTH_GM_M3_S2 / max(orbit.mean_motion_rad_s, 1e-9) ** 2)
        eccentricity = orbit.eccentricity
    return max(axis_m * (1 - eccentricity), 1.0), eccentricity


def _turn(vectors: Floats, cosine: Floats, sine: Floats) -> None:
    """Turn the axes of each triple of columns about z, in place."""
    for x in range(0, vectors.shape[1], 3):
        first, second = vectors[:, x], vectors[:, x + 1]
        first[:], second[:] = cosine * first + sine * second, cosine * second - sine * first
