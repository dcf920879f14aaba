"""First guesses at the orbit through two tracks, which may be many revolutions apart."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
from scipy.special import chdtri

from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.dynamics.elements import perigee_radius_m, to_keplerian
from orbfuse_fusion.earth.constants import EARTH_RADIUS_M
from orbfuse_fusion.earth.time import DAY_NS
from orbfuse_fusion.estimation.correlation import hypotheses, integrals
from orbfuse_fusion.estimation.correlation.attributables import ANGLES, RANGES, Attributables
from orbfuse_fusion.estimation.correlation.likelihood import (
    GATE,
    iterated,
    log_densities,
    whitening,
)
from orbfuse_fusion.estimation.correlation.orbits import (
    DECAY,
    ECCENTRICITY,
    LONGITUDE,
    MOTION,
    PLANE,
    SIZE,
    Orbits,
    difference,
    osculating,
    secular,
    sense_of,
)
from orbfuse_fusion.estimation.initial.angles import Sights, circular_ranges
from orbfuse_fusion.estimation.initial.guesses import guesses

# The sigma of each component of the eccentricity: of the three orbits in four that are nearly
# circular, and of any.
CIRCULAR, ANY_SHAPE = 0.015, 0.5
_GATE_SIGMAS = 5.0
_TURNS = math.tau * np.array([0, -1, 1])


@dataclass(frozen=True, slots=True, eq=False)
class Start:
    """An orbit at one track's time that also passes near another track."""

    other: int
    orbit: Orbits
    eccentricity_sigma: float


class Starts:
    """The orbit of each of some tracks alone, with its covariance.

    Angles with ranges fix one. Angles alone fix a circular one, and the covariance allows for the
    eccentricity of most real orbits. Two tracks may be of one object if these orbits agree. For
    angles of an eccentric orbit they do not, and `integrals` gives the guess.
    """

    def __init__(self, tracks: Attributables, which: Ints) -> None:
        self._tracks = tracks
        found = [(track, state) for track in which.tolist() for state in _guesses(tracks, track)]
        owner = np.array([track for track, _ in found], dtype=np.int64)
        states = np.reshape([state for _, state in found], (-1, 6))
        self._sigmas = np.where(tracks.rows[owner, RANGES.start] >= 0, ANY_SHAPE, CIRCULAR)
        self._owner, self._orbits = owner, _through(tracks, owner, states)
        if len(owner):
            self._orbits = _fitted(tracks, owner, self._orbits, self._sigmas)
        vector, covariance = self._orbits.vector, self._orbits.covariance
        # The size and the inclination hardly change, so they are compared first.
        self._steady = np.column_stack([vector[:, MOTION], np.hypot(*vector[:, PLANE].T)])
        plane = np.einsum("nii->n", covariance[:, PLANE, PLANE]) + 1e-3**2
        self._variances = np.column_stack([covariance[:, MOTION, MOTION] + 3e-2**2, plane])

    def of(self, track: int, others: Ints) -> Iterator[Start]:
        """Yield starts through a track and one of some others, the likeliest first."""
        found = [
            entry
            for own in np.flatnonzero(self._owner == track).tolist()
            for entry in self._agreeing(own, others)
        ]
        for _, own, other, vector in sorted(found, key=lambda entry: -entry[0]):
            orbit = self._orbits.take([own]).with_vector(vector[None])
            yield Start(int(self._owner[other]), orbit, float(self._sigmas[[own, other]].max()))

    def eccentric(self, track: int, others: Ints) -> Iterator[Start]:
        """Yield the same for any shape of orbit, from angles alone."""
        for other, state in integrals.orbits_through(self._tracks, track, others):
            yield Start(other, _through(self._tracks, np.array([track]), state[None]), ANY_SHAPE)

    def _agreeing(self, own: int, others: Ints) -> Iterator[tuple[float, int, int, Floats]]:
        """Yield the log density of each agreement, its two orbits, and the first one corrected."""
        orbits, apart = self._orbits, self._steady - self._steady[own]
        near = (apart**2 < _GATE_SIGMAS**2 * (self._variances + self._variances[own])).all(axis=1)
        near &= np.isin(self._owner, others) & (orbits.sense == orbits.sense[own])
        if not len(rows := np.flatnonzero(near)):
            return
        first, second = orbits.take(np.full(len(rows), own)), orbits.take(rows)
        days = (second.epoch_tai_ns - first.epoch_tai_ns) / DAY_NS
        transition = first.transition(days)[:, :DECAY]
        seen = transition @ first.covariance
        noise = second.covariance + hypotheses.process_noise(first, days, np.zeros(len(rows)))
        covariance = seen @ transition.mT + noise[:, :DECAY, :DECAY]
        misses = difference(second.vector, secular(first.vector, first.sense, days))[
            :, None, :DECAY
        ]
        misses = misses + np.outer(_TURNS, np.eye(DECAY)[LONGITUDE])
        logs, squares, white = log_densities(misses, covariance[:, None])
        for row, turn in np.argwhere(squares < chdtri(DECAY, GATE)):
            step = (white[row, 0] @ misses[row, turn]) @ white[row, 0] @ seen[row]
            yield logs[row, turn], own, rows[row], first.vector[row] + step


def prior_sigmas(orbits: Orbits, eccentricity_sigma: Floats | float) -> Floats:
    """Return what is known of new objects' elements beforehand, shape (n, 7)."""
    sigmas = np.ones((len(orbits), SIZE))
    sigmas[:, MOTION] = orbits.vector[:, MOTION]
    sigmas[:, ECCENTRICITY] = np.reshape(eccentricity_sigma, (-1, 1))
    sigmas[:, DECAY] = hypotheses.unknown_decay_m(orbits) / orbits.axis_m
    return sigmas


def _guesses(tracks: Attributables, track: int) -> Iterator[Floats]:
    """Yield GCRF states at a track's time."""
    rows = tracks.rows[track]
    if (rows[ANGLES] < 0).sum() > 1:
        return
    if rows[RANGES.start] >= 0:
        rows = rows[rows >= 0]
        own, epoch = (tracks.points.take(rows), tracks.geometry.take(rows)), tracks.tai_ns[track]
        yield from (guess.state for guess in islice(guesses(*own, int(epoch), "range"), 1))
        return
    three = tracks.geometry.take(np.where(rows[ANGLES] < 0, rows[1], rows[ANGLES]))
    sights = Sights((three.tai_ns - three.tai_ns[1]) / 1e9, three.site_m, three.line_of_sight)
    for ranges_m, long_way in circular_ranges(sights):
        if not long_way and (state := sights.through(ranges_m)) is not None:
            yield state


def _through(tracks: Attributables, which: Ints, states: Floats) -> Orbits:
    """Return the two-body orbits of GCRF states; NaN for one that could not last."""
    teme = (states.reshape(-1, 2, 3) @ tracks.from_teme[which]).reshape(-1, 6)
    sense = sense_of(to_keplerian(teme)[:, 2])
    vector = np.column_stack([osculating(teme, sense), np.zeros(len(which))])
    vector[perigee_radius_m(teme) < 0.8 * EARTH_RADIUS_M] = np.nan
    return Orbits.of_vectors(tracks.tai_ns[which], vector, sense)


def _fitted(tracks: Attributables, which: Ints, orbits: Orbits, shape_sigmas: Floats) -> Orbits:
    """Fit each orbit to its track. One that misses it gets NaN."""
    sigmas = np.nan_to_num(prior_sigmas(orbits, shape_sigmas), nan=1.0) / 3
    sigmas[:, ECCENTRICITY] *= 3
    sigmas[:, DECAY] *= 3
    covariance = sigmas[:, None] ** 2 * np.eye(SIZE)
    at = iterated(tracks, which, orbits, covariance, np.zeros((len(which), SIZE)))
    # The prior is too wide for the Kalman form, in which it would have to cancel.
    white = whitening(at.noise)
    design, misses = white @ at.design * sigmas[:, None], np.matvec(white, at.residuals)
    scaled = np.linalg.inv(design.mT @ design + np.eye(SIZE))
    step = np.matvec(scaled, np.vecmat(misses, design))
    cost = np.sum((misses - np.matvec(design, step)) ** 2, axis=1) + np.vecdot(step, step)
    vector = orbits.vector + sigmas * step
    vector[~(cost < chdtri(tracks.components(which).sum(axis=1), GATE))] = np.nan
    return replace(orbits, vector=vector, covariance=scaled * sigmas[:, None] * sigmas[..., None])
