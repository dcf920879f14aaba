"""The prior orbit as a vector at the epoch of the fit, with its uncertainty."""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.dynamics.environment import Environment
from orbfuse_fusion.dynamics.sgp4 import MeanElements, Sgp4Trajectory
from orbfuse_fusion.earth.constants import EARTH_GM_M3_S2
from orbfuse_fusion.earth.earth import Earth
from orbfuse_fusion.errors import PropagationError
from orbfuse_fusion.estimation.inputs import Prior
from orbfuse_fusion.estimation.priors import prior_trajectory
from orbfuse_fusion.estimation.tle import parameters
from orbfuse_fusion.estimation.tle.from_states import fit_vector
from orbfuse_fusion.estimation.tle.parameters import (
    BSTAR,
    LONGITUDE,
    MOTION,
    PLANE,
    SHAPE,
    SIZE,
    Sgp4Model,
)
from orbfuse_fusion.estimation.tle.settings import PriorSigmas
from orbfuse_fusion.estimation.tle.uncertainty import DAY_S, Sgp4Error, sgp4_error

# The groups of elements that go wrong together: drag, timing, shape and plane.
_GROUP = np.array([0, 1, 1, 2, 2, 3, 3])
# The chi-square at which a group's Gaussian prior gives way to a power law.
_KNEE = 6.0
# A catalogue's own errors: radial, transverse and normal in radians, and their growth.
_CATALOGUE_ERRORS = np.array([1e-4, 3e-4, 1e-4])
_CATALOGUE_DRIFT_M_DAY = 1500.0
_UNKNOWN_BSTAR = 1e-3
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True, eq=False)
class ElementPrior:
    """A prior with heavy tails: it holds what the data leave open and yields where they insist.

    Attributes:
        root: The lower Cholesky factor of the covariance, shape (7, 7).
    """

    vector: Floats
    root: Floats

    @cached_property
    def _whitening(self) -> Floats:
        scale = np.diag(self.root)
        return np.asarray(np.linalg.inv(self.root / scale[:, None]) / scale)

    def whiten(self, vector: Floats) -> Floats:
        """Return a vector's distance from the prior in independent sigmas, shape (7,)."""
        return self._whitening @ parameters.difference(vector, self.vector)

    def distances(self, vector: Floats) -> Floats:
        """Return the distance in sigmas of B*, the timing, the shape and the plane."""
        return np.sqrt(np.bincount(_GROUP, self.whiten(vector) ** 2))

    def weights(self, whitened: Floats) -> Floats:
        """Return the share of its pull that the prior keeps on each component."""
        return np.asarray(_KNEE / np.maximum(np.bincount(_GROUP, whitened**2), _KNEE)[_GROUP])

    def doubted(self, vector: Floats, covariance: Floats) -> Floats:
        """Return a fit's covariance, widened as far as the prior has proved wrong.

        If the prior is far off in one group, it may be as far off in the others. So its pull on
        them is taken out again, and the move that the fit would then make counts as error.
        """
        whitened = self.whiten(vector)
        feared = max(1.0, self.distances(vector)[1:].max() ** 2 / _KNEE / 4)
        lost = np.maximum(self.weights(whitened) - 1 / feared, 0.0) * (_GROUP > 0)
        tight = self._whitening @ covariance @ self._whitening.T
        wide = np.linalg.solve(np.eye(SIZE) - (1 - 1e-9) * tight * lost, tight)
        move = wide @ (lost * whitened)
        return np.asarray(self.root @ (wide + np.outer(move, move)) @ self.root.T)

    def cost(self, vector: Floats) -> float:
        """Return the prior's part of the chi-square."""
        squares = self.distances(vector) ** 2
        beyond = np.log(np.maximum(squares / _KNEE, 1.0))
        return float(np.sum(np.minimum(squares, _KNEE) + _KNEE * beyond))


def prior_vector(
    prior: Prior, environment: Environment, epoch_tai_ns: int, first_tai_ns: int, last_tai_ns: int
) -> tuple[Sgp4Model, Floats]:
    """Return the elements at an epoch that follow the prior orbit over a span."""
    earth, elements = environment.earth, prior.elements
    period_s = period_of(prior.state)
    if elements is None:
        # A day averages out the terms that SGP4 lacks.
        times = _spread(first_tai_ns, last_tai_ns, max(DAY_S, period_s), 400)
        if prior.ephemeris is not None and prior.ephemeris.covers(times).sum() >= 40:
            times = times[prior.ephemeris.covers(times)]
        trajectory = prior_trajectory(prior, environment, int(times[0]), int(times[-1]))
        return fit_vector(
            times, trajectory.states(times), earth, epoch_tai_ns, 0.0, allow_smooth=True
        )
    if (vector := _near_earth_vector(elements, epoch_tai_ns)) is not None:
        sense = parameters.sense_of(elements.inclination_rad)
        return Sgp4Model(epoch_tai_ns, sense, np.array([epoch_tai_ns]), earth), vector
    times = _spread(first_tai_ns, last_tai_ns, period_s, 24)
    try:
        states = Sgp4Trajectory(elements, earth).states(times)
    except PropagationError:
        # The object is seen after its TLE has it decay, so that TLE's drag is no guide.
        elements = dataclasses.replace(elements, bstar=0.0)
        states = Sgp4Trajectory(elements, earth).states(times)
    return fit_vector(
        times, states, earth, epoch_tai_ns, elements.bstar, hold_bstar=True, allow_smooth=True
    )


def _near_earth_vector(elements: MeanElements, epoch_tai_ns: int) -> Floats | None:
    """Return SGP4's own mean elements at another epoch, which near the Earth need no fit."""
    record = elements.satrec()
    record.sgp4_tsince(0.0)
    motion = record.nm
    if record.method != "n" or record.sgp4_tsince((epoch_tai_ns - elements.epoch_tai_ns) / 6e10)[0]:
        return None
    moved = dataclasses.replace(
        elements,
        mean_motion_rad_s=elements.mean_motion_rad_s * record.nm / motion,
        eccentricity=record.em,
        ascending_node_rad=record.Om,
        argument_of_perigee_rad=record.om,
        mean_anomaly_rad=record.mm,
    )
    return parameters.to_vector(moved, parameters.sense_of(elements.inclination_rad))


def period_of(state: Floats) -> float:
    """Return a state's two-body period in seconds; for an open orbit, a day."""
    energy = 2 / np.linalg.norm(state[:3]) - state[3:] @ state[3:] / EARTH_GM_M3_S2
    return math.tau / math.sqrt(EARTH_GM_M3_S2 * energy**3) if energy > 0 else DAY_S


def element_prior(
    prior: Prior, model: Sgp4Model, vector: Floats, sigmas: PriorSigmas, earth: Earth
) -> ElementPrior:
    """Return the prior at the model's epoch, where ``vector`` is its value."""
    drag_rate = model.drag_rate(vector)
    error = sgp4_error(vector, drag_rate, 0.0)
    known_at = prior.epoch_tai_ns
    if prior.ephemeris is not None:
        ends = prior.ephemeris.first_tai_ns, prior.ephemeris.last_tai_ns
        known_at = int(np.clip(model.epoch_tai_ns, *ends))
    age_s = (model.epoch_tai_ns - known_at) / 1e9

    own = np.diag(_typical_sigmas(vector, error, drag_rate, sigmas) ** 2)
    if prior.covariance is not None and prior.ephemeris is None:
        # What is left of the typical error stands for the conversion to mean elements.
        own[MOTION:, MOTION:] /= 10
        own += _mapped_covariance(prior, prior.covariance, model.sense, earth)
    carry = _transition(model, vector, drag_rate, age_s)
    covariance = carry @ own @ carry.T + 4 * error.drift(np.array([age_s]))[0]
    scale = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(scale, scale) + 1e-12 * np.eye(SIZE)
    return ElementPrior(vector, scale[:, None] * np.linalg.cholesky(correlation))


def _typical_sigmas(
    vector: Floats, error: Sgp4Error, drag_rate: float, given: PriorSigmas
) -> Floats:
    """Return generous sigmas for a catalogue's TLE at its epoch."""
    axis_m, motion = parameters.semi_major_axis_m(vector), vector[MOTION]
    radial_m, along_m, across_m = np.hypot(3 * error.sigmas_m, axis_m * _CATALOGUE_ERRORS)
    tilt = 1 + vector[PLANE] @ vector[PLANE]
    sigmas = np.empty(SIZE)
    # B* also takes up whatever else acts along the track. A B* of zero was never fitted.
    other_forces = min(2 * error.motion_rate / max(abs(drag_rate), 1e-30), _UNKNOWN_BSTAR)
    least = 1e-4 if vector[BSTAR] else _UNKNOWN_BSTAR
    sigmas[BSTAR] = given.bstar or math.hypot(least, vector[BSTAR] / 2, other_forces)
    sigmas[MOTION] = math.hypot(3 * error.sigmas_m[1], _CATALOGUE_DRIFT_M_DAY) / axis_m / DAY_S
    if given.semi_major_axis_m:
        sigmas[MOTION] = 1.5 * motion * given.semi_major_axis_m / axis_m
    sigmas[LONGITUDE] = (given.along_track_m or along_m) / axis_m
    sigmas[SHAPE] = given.eccentricity or radial_m / axis_m
    plane_rad = math.radians(given.plane_deg or 0) or across_m / axis_m
    sigmas[PLANE] = plane_rad * tilt / 2
    return sigmas


def _mapped_covariance(prior: Prior, covariance: Floats, sense: int, earth: Earth) -> Floats:
    """Return a state's covariance in terms of the vector, by two-body differences."""
    to_teme = earth.from_gcrf_matrix("TEME", prior.epoch_tai_ns)[0]
    centre = parameters.osculating_vector(to_teme @ prior.state, sense)
    steps = np.repeat([1.0, 1e-3], 3)
    moved = [
        parameters.osculating_vector(to_teme @ (prior.state + s), sense) for s in np.diag(steps)
    ]
    partials = np.column_stack([parameters.difference(end, centre) for end in moved]) / steps
    return np.asarray(partials @ covariance @ partials.T)


def _transition(model: Sgp4Model, vector: Floats, drag_rate: float, seconds: float) -> Floats:
    """Return how an error in the vector grows and turns over a time."""
    record, carry = model.record(vector), np.eye(SIZE)
    carry[MOTION, BSTAR] = drag_rate * seconds
    carry[LONGITUDE, [BSTAR, MOTION]] = drag_rate * seconds**2 / 2, seconds
    apse_rate = record.argpdot + model.sense * record.nodedot
    for pair, rate in ((SHAPE, apse_rate), (PLANE, record.nodedot)):
        cosine, sine = math.cos(rate * seconds / 60), math.sin(rate * seconds / 60)
        carry[pair, pair] = [[cosine, -sine], [sine, cosine]]
    return carry


def _spread(first_tai_ns: int, last_tai_ns: int, shortest_s: float, count: int) -> Ints:
    """Return times over a span, widened if short, and uneven so that no period aliases them."""
    span_ns = max(last_tai_ns - first_tai_ns, round(shortest_s * 1e9))
    shares = np.sort(np.arange(count) * _GOLDEN % 1.0) - 0.5
    return (first_tai_ns + last_tai_ns) // 2 + (shares * span_ns).astype(np.int64)
