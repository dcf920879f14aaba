"""Between the priors and the element sets of the rest, and `Orbits`."""

import math
from dataclasses import replace

import numpy as np

from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.dynamics.environment import Environment
from orbfuse_fusion.dynamics.sgp4 import MeanElements
from orbfuse_fusion.earth.earth import Earth
from orbfuse_fusion.earth.time import DAY_NS
from orbfuse_fusion.estimation.correlation.hypotheses import with_theory_error
from orbfuse_fusion.estimation.correlation.orbits import DECAY, MOTION, Orbits
from orbfuse_fusion.estimation.default_uncertainty import state_covariance
from orbfuse_fusion.estimation.inputs import Prior
from orbfuse_fusion.estimation.priors import prior_trajectory
from orbfuse_fusion.estimation.tle.from_states import fit_states
from orbfuse_fusion.estimation.tle.start import period_of

_FITTED_STATES = 61


def orbit_of(prior: Prior, environment: Environment) -> Orbits:
    """Return a prior's orbit. One that is no element set is fitted with one, over its next day."""
    elements, covariance, epoch = prior.elements, prior.covariance, prior.epoch_tai_ns
    if elements is None:
        times = _a_day_from(epoch, period_of(prior.state) * 1e9)
        trajectory = prior_trajectory(prior, environment, epoch, int(times[-1]))
        elements = fit_states(times, trajectory.states(times), environment.earth).elements
        if covariance is None and prior.ephemeris is None:
            covariance = state_covariance(prior, prior.state, epoch)
    orbit = Orbits.of_elements([elements])
    return orbit if covariance is None else with_covariance(orbit, covariance, environment.earth)


def with_covariance(orbit: Orbits, covariance: Floats, earth: Earth) -> Orbits:
    """Return one orbit with the covariance (6, 6) of its GCRF state at its epoch."""
    partials = orbit.linearised(np.zeros((1, 1)))[1][0, 0, :, :DECAY]
    partials = earth.to_gcrf_matrix("TEME", orbit.epoch_tai_ns)[0] @ partials
    if not (np.isfinite(partials).all() and np.isfinite(covariance).all()):
        return orbit
    inverse, own = np.linalg.inv(partials), np.zeros_like(orbit.covariance)
    own[0, :DECAY, :DECAY] = inverse @ covariance @ inverse.T
    return with_theory_error(replace(orbit, covariance=own, untested=np.array([False])))


def states_of(orbit: Orbits, tai_ns: Ints, earth: Earth) -> Floats:
    """Return one orbit's GCRF states, shape (n, 6); NaN where it fails."""
    each = orbit.take(np.zeros(len(tai_ns), dtype=np.int64)).at(tai_ns)
    return earth.to_gcrf("TEME", tai_ns, each.states(np.zeros((len(tai_ns), 1)))[:, 0])


def elements_of(orbit: Orbits, earth: Earth) -> MeanElements:
    """Return the element set that follows one orbit over its next day."""
    period_ns = DAY_NS * math.tau / orbit.vector[0, MOTION]
    times = _a_day_from(int(orbit.epoch_tai_ns[0]), period_ns)
    return fit_states(times, states_of(orbit, times, earth), earth).elements


def _a_day_from(tai_ns: int, period_ns: float) -> Ints:
    return tai_ns + np.linspace(0, max(DAY_NS, period_ns), _FITTED_STATES).astype(np.int64)
