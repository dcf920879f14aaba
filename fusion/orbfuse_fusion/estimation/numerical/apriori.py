"""What is known of an object's state vector before its first measurement."""

import dataclasses
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from orbfuse_fusion.arrays import Floats
from orbfuse_fusion.dynamics.body import Body
from orbfuse_fusion.dynamics.environment import Environment
from orbfuse_fusion.dynamics.propagator import coarsened
from orbfuse_fusion.dynamics.sgp4 import MeanElements, Sgp4Trajectory
from orbfuse_fusion.errors import PropagationError
from orbfuse_fusion.estimation.default_uncertainty import offset_covariance
from orbfuse_fusion.estimation.equinoctial import Equinoctial
from orbfuse_fusion.estimation.inputs import Prior
from orbfuse_fusion.estimation.numerical.arc import coast
from orbfuse_fusion.estimation.numerical.motion import ELEMENTS, Motion
from orbfuse_fusion.estimation.numerical.process_noise import ProcessNoise
from orbfuse_fusion.estimation.problem.settings import Options

_LEAST_VARIANCE_M2 = 1e-6
# SGP4 itself is off by about this in a day.
_SGP4_BLIND_M = 1000.0
_ECCENTRIC = 0.2


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Apriori:
    """Equations of unit variance on a state's offset x from ``vector``.

    Attributes:
        rows: [R | z], for R x = z.
    """

    tai_ns: int
    vector: Floats
    rows: Floats


def source_state(prior: Prior, environment: Environment, tai_ns: int) -> Prior:
    """Return the prior as one state with a covariance, as near a time as its own model goes."""
    if prior.elements is not None and prior.covariance is None:
        epoch_tai_ns, state = _sgp4_start(prior.elements, environment, tai_ns)
        with suppress(PropagationError):
            state = _following(prior, prior.elements, environment, epoch_tai_ns, state)
    else:
        prior = _nearest_part(prior, tai_ns)
        epoch_tai_ns, state = prior.epoch_tai_ns, prior.state
    if (covariance := prior.covariance) is None:
        elements = Equinoctial(state)
        jacobian = elements.jacobian()
        covariance = jacobian @ offset_covariance(prior, elements, epoch_tai_ns) @ jacobian.T
    return dataclasses.replace(prior, epoch_tai_ns=epoch_tai_ns, state=state, covariance=covariance)


def carried(motion: Motion, source: Prior, tai_ns: int) -> tuple[Floats, Floats]:
    """Return the state vector and its covariance at a time, from what `source_state` gave."""
    assert source.covariance is not None
    vector, epoch_tai_ns = motion.vector(source.state), source.epoch_tai_ns
    inverse = np.linalg.inv(motion.elements.jacobian(vector[ELEMENTS]))
    covariance = np.diag([_LEAST_VARIANCE_M2] * 6 + [p.sigma**2 for p in motion.parameters])
    covariance[ELEMENTS, ELEMENTS] += inverse @ source.covariance @ inverse.T
    if epoch_tai_ns == tai_ns:
        return vector, covariance
    if backward := tai_ns < epoch_tai_ns:
        vector[ELEMENTS] = motion.fly(epoch_tai_ns, vector, np.array([tai_ns])).image
    first, last = sorted((epoch_tai_ns, tai_ns))
    arc, failure = coast(motion, first, vector, last)
    if failure or arc is None:
        raise failure or AssertionError
    roots = arc.noise_roots(arc.noise(ProcessNoise(arc, fresh=True).variances({})))
    for transition, root in list(zip(arc.transitions, roots, strict=True))[:: 1 - 2 * backward]:
        if backward:
            inverse = np.linalg.inv(transition)
            covariance = inverse @ (covariance + root @ root.T) @ inverse.T
            # Run backward, a process that forgets would grow without bound.
            fading = np.append(np.zeros(6, dtype=np.bool_), np.isfinite(motion.memories_s))
            covariance[fading] = covariance[:, fading] = 0.0
            covariance[fading, fading] = [
                p.sigma**2 for p in motion.parameters if p.memory_s < np.inf
            ]
        else:
            covariance = transition @ covariance @ transition.T + root @ root.T
    return arc.vectors[0 if backward else -1], covariance


def fresh_apriori(tai_ns: int, vector: Floats, covariance: Floats) -> Apriori:
    """Return the equations of a mean and a covariance, whatever its units."""
    sigmas = np.sqrt(np.diag(covariance))
    correlation, identity = covariance / np.outer(sigmas, sigmas), np.eye(len(sigmas))
    try:
        lower = np.linalg.cholesky(correlation + 1e-14 * identity)
    except np.linalg.LinAlgError:
        # Rounding in a message can leave a thin covariance a little short of positive.
        lower = np.linalg.cholesky(correlation - 2 * np.linalg.eigvalsh(correlation)[0] * identity)
    root = solve_triangular(lower, identity, lower=True, check_finite=False) / sigmas
    return Apriori(tai_ns=tai_ns, vector=vector, rows=np.column_stack([root, 0 * sigmas]))


def _sgp4_start(
    elements: MeanElements, environment: Environment, tai_ns: int
) -> tuple[int, Floats]:
    """Return a time and a state from which to integrate a TLE's orbit to a given time.

    Near the perigee of an eccentric orbit SGP4's energy is wrong by tens of kilometres of height,
    which a day later is thousands along the track. Near the apogee it is sound.
    """
    times = np.array([tai_ns])
    if elements.eccentricity > _ECCENTRIC:
        period_ns = 2e9 * np.pi / elements.mean_motion_rad_s
        times = tai_ns + (period_ns * np.linspace(-0.5, 0.5, 17)).astype(np.int64)
    states = Sgp4Trajectory(elements, environment.earth).states(times)
    highest = np.linalg.norm(states[:, :3], axis=1).argmax()
    return int(times[highest]), states[highest]


def _following(
    prior: Prior, elements: MeanElements, environment: Environment, tai_ns: int, state: Floats
) -> Floats:
    """Return the state whose numerical orbit best follows SGP4's for a revolution each way.

    A TLE knows its period far better than one of SGP4's states tells it. Raises
    ``PropagationError`` if either orbit comes down in that time.
    """
    times = tai_ns + (1e9 * Equinoctial(state).period_s * np.linspace(-1, 1, 33)).astype(np.int64)
    environment = coarsened(environment, state, _SGP4_BLIND_M)
    coasting = dataclasses.replace(prior, body=Body())
    motion = Motion(coasting, environment, state, (int(times[0]), int(times[-1])), Options())
    flight = motion.fly(tai_ns, motion.vector(state), times)
    misses_m = (Sgp4Trajectory(elements, environment.earth).states(times) - flight.states)[:, :3]
    design = flight.partials[:, :3, ELEMENTS].reshape(-1, 6)
    return motion.elements.states(np.linalg.lstsq(design, misses_m.ravel())[0].astype(np.float64))


def _nearest_part(prior: Prior, tai_ns: int) -> Prior:
    """Move an ephemeris's epoch to its point nearest a time."""
    if prior.ephemeris is None:
        return prior
    ends = [min(max(tai_ns, s.first_tai_ns), s.last_tai_ns) for s in prior.ephemeris.segments]
    nearest = min(ends, key=lambda end: abs(end - tai_ns))
    covariance = prior.ephemeris.covariances(nearest)[0]
    return dataclasses.replace(
        prior,
        epoch_tai_ns=nearest,
        state=prior.ephemeris.states(nearest)[0],
        covariance=covariance if np.isfinite(covariance).all() else prior.covariance,
    )
