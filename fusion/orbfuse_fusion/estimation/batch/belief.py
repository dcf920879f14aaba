"""What is known of a fit's parameters beforehand, and how to widen it if the data disagree."""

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
from orbfuse_fusion.estimation.batch.arc import DRAG, ELEMENTS, RADIATION, Arc
from orbfuse_fusion.estimation.batch.disturbances import Disturbances
from orbfuse_fusion.estimation.batch.settings import BatchSettings
from orbfuse_fusion.estimation.chart import Chart
from orbfuse_fusion.estimation.default_uncertainty import coefficient_priors, offset_covariance
from orbfuse_fusion.estimation.inputs import Prior

# The air's density wanders about its model by this share, and forgets a departure in about a day.
_DENSITY_WANDER, _NOMINAL_DENSITY_WANDER, _DENSITY_MEMORY_NS = 0.15, 0.3, 86_400e9
_MANOEUVRE_ERROR, _LEAST_MANOEUVRE_SIGMA_M_S = 0.03, 1e-4
_LEAST_VARIANCE_M2 = 1e-6
_NODES_A_REVOLUTION = 8
# SGP4 itself is off by about this in a day.
_SGP4_BLIND_M = 1000.0
_ECCENTRIC = 0.2


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Anchor:
    """A prior as carried to the time that a fit starts from.

    Attributes:
        mean: Zero offsets in the chart, then CrA/m and CdA/m; shape (8,).
        covariance: Of those, shape (8, 8).
        typical: The covariance of a fresh TLE of such an orbit, shape (6, 6).
    """

    tai_ns: int
    chart: Chart
    mean: Floats
    covariance: Floats
    typical: Floats


def carry_prior(prior: Prior, environment: Environment, tai_ns: int) -> Anchor:
    """Bring a prior and its uncertainty to a time, by the model that it was made for."""
    nominal = environment.earth.space_weather.is_nominal(tai_ns, tai_ns)
    values, sigmas = coefficient_priors(prior, prior.state, nominal)
    mean, covariance = np.append(np.zeros(6), values), np.diag(np.append(np.zeros(6), sigmas**2))
    if prior.elements is not None and prior.covariance is None:
        start_tai_ns, state = _sgp4_start(prior.elements, environment, tai_ns)
        with suppress(PropagationError):
            state = _following(prior.elements, environment, start_tai_ns, state, mean)
        chart = Chart(state)
        covariance[ELEMENTS, ELEMENTS] = offset_covariance(prior, chart, start_tai_ns)
    else:
        prior = _nearest_part(prior, tai_ns)
        start_tai_ns, chart = prior.epoch_tai_ns, Chart(prior.state)
        if prior.covariance is None:
            covariance[ELEMENTS, ELEMENTS] = offset_covariance(prior, chart, prior.epoch_tai_ns)
        else:
            inverse = np.linalg.inv(chart.jacobian())
            covariance[ELEMENTS, ELEMENTS] = inverse @ prior.covariance @ inverse.T
    anchor = Anchor(
        tai_ns=start_tai_ns,
        chart=chart,
        mean=mean,
        covariance=covariance + np.diag([_LEAST_VARIANCE_M2] * 6 + [0, 0]),
        typical=offset_covariance(prior, chart, prior.epoch_tai_ns),
    )
    return anchor if anchor.tai_ns == tai_ns else _propagated(anchor, prior, environment, tai_ns)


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
    elements: MeanElements, environment: Environment, tai_ns: int, state: Floats, mean: Floats
) -> Floats:
    """Return the state whose numerical orbit best follows SGP4's for a revolution each way.

    A TLE knows its period far better than one of SGP4's states tells it. Raises
    ``PropagationError`` if either orbit comes down in that time.
    """
    chart = Chart(state)
    times = tai_ns + (1e9 * chart.period_s * np.linspace(-1, 1, 33)).astype(np.int64)
    span = int(times[0]), int(times[-1])
    environment = coarsened(environment, state, _SGP4_BLIND_M)
    arc = Arc(environment, Body(), chart, tai_ns, span, BatchSettings(), rough=True)
    path = arc.fly(np.append(mean, np.zeros(arc.size - len(mean))), times)
    misses_m = (Sgp4Trajectory(elements, environment.earth).states(times) - path.states)[:, :3]
    design = path.partials[:, :3, ELEMENTS].reshape(-1, 6)
    return chart.states(np.linalg.lstsq(design, misses_m.ravel())[0].astype(np.float64))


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


def _propagated(anchor: Anchor, prior: Prior, environment: Environment, tai_ns: int) -> Anchor:
    arc = Arc(
        environment, prior.body, anchor.chart, anchor.tai_ns, (tai_ns, tai_ns), BatchSettings()
    )
    belief = Belief(anchor, arc, np.empty(0), 0.0)
    first, last = sorted((anchor.tai_ns, tai_ns))
    nodes = 3 + int(_NODES_A_REVOLUTION * (last - first) / 1e9 / anchor.chart.period_s)
    times = np.append(first + (last - first) // nodes * np.arange(nodes), last)
    path, end = arc.fly(belief.mean, times), 0 if tai_ns == first else -1
    chart = Chart(path.states[end])
    mapping = np.eye(8, arc.size)
    mapping[ELEMENTS] = np.linalg.solve(chart.jacobian(), path.partials[end])
    covariance = belief.covariance(belief.mean)
    covariance[ELEMENTS, ELEMENTS] += Disturbances(arc, belief.mean, times, path).spread(times)[end]
    return dataclasses.replace(
        anchor, tai_ns=tai_ns, chart=chart, covariance=mapping @ covariance @ mapping.T
    )


class Belief:
    """The prior on an arc's parameters, followed by some biases' departures from their values.

    It can be widened in three parts: CrA/m, CdA/m and the orbit. A *widening* holds, for each,
    how many times a typical variance is added.
    """

    def __init__(
        self, anchor: Anchor, arc: Arc, bias_sigmas: Floats, empirical_sigma_m_s2: float
    ) -> None:
        self._anchor, self._arc = anchor, arc
        self.mean = np.zeros(arc.size + len(bias_sigmas))
        self.mean[:8] = anchor.mean
        sigmas = np.append(np.zeros(arc.size), bias_sigmas)
        sigmas[arc.empirical] = empirical_sigma_m_s2
        speeds = np.array([np.linalg.norm(m.delta_v_m_s) for m in arc.manoeuvres])
        sigmas[arc.kicks] = np.repeat(_MANOEUVRE_ERROR * speeds + _LEAST_MANOEUVRE_SIGMA_M_S, 3)
        self._covariance = np.diag(sigmas**2)
        self._covariance[:8, :8] = anchor.covariance
        edges = arc.drag_edges_tai_ns[:-1]
        wander = _NOMINAL_DENSITY_WANDER if arc.propagator.nominal_weather else _DENSITY_WANDER
        self._wander = wander**2 * np.exp(-np.abs(edges[:, None] - edges) / _DENSITY_MEMORY_NS)

    def covariance(self, parameters: Floats, widening: Floats | None = None) -> Floats:
        """Return the covariance. Drag wanders in proportion to its value in ``parameters``."""
        covariance, pieces = self._covariance.copy(), self._arc.drag_pieces
        least = 1e-4 * covariance[DRAG, DRAG]
        covariance[pieces, pieces] = self._wander * max(parameters[DRAG] ** 2, least)
        if widening is not None:
            covariance[RADIATION, RADIATION] *= 1 + widening[0]
            covariance[DRAG, DRAG] *= 1 + widening[1]
            covariance[ELEMENTS, ELEMENTS] += widening[2] * self._anchor.typical
        return covariance


def information_root(covariance: Floats) -> Floats:
    """Return a triangular W with WᵀW the inverse of a covariance, whatever its units."""
    sigmas = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(sigmas, sigmas)
    identity = np.eye(len(sigmas))
    try:
        lower = np.linalg.cholesky(correlation + 1e-14 * identity)
    except np.linalg.LinAlgError:
        # Rounding in a message can leave a thin covariance a little short of positive.
        lower = np.linalg.cholesky(correlation - 2 * np.linalg.eigvalsh(correlation)[0] * identity)
    return np.asarray(solve_triangular(lower, identity, lower=True, check_finite=False) / sigmas)
