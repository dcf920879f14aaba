"""One object's dynamics: its force parameters, and flights with their partials."""

import math
from dataclasses import dataclass

import numpy as np

from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.compiled import kernel
from orbfuse_fusion.dynamics.body import Axes
from orbfuse_fusion.dynamics.environment import Environment
from orbfuse_fusion.dynamics.model import DRAG, EMPIRICAL, PARAMETERS, RADIATION
from orbfuse_fusion.dynamics.propagator import Propagator
from orbfuse_fusion.dynamics.simd import load, store
from orbfuse_fusion.earth.constants import EARTH_RADIUS_M, SOLAR_PRESSURE_N_M2
from orbfuse_fusion.earth.time import DAY_NS
from orbfuse_fusion.estimation.default_uncertainty import coefficient_priors
from orbfuse_fusion.estimation.equinoctial import Equinoctial
from orbfuse_fusion.estimation.grid import perigee_rate_rad_s
from orbfuse_fusion.estimation.inputs import Prior
from orbfuse_fusion.estimation.numerical.matrices import blank, in_packs, multiply, put
from orbfuse_fusion.estimation.problem.settings import Options

ELEMENTS = slice(0, 6)
_REVOLUTIONS_A_LEG, _SAMPLES_A_REVOLUTION = 4, 12
# Steps for differences: far above rounding, and too small for the orbit's curve to show.
_ELEMENT_STEPS_M = (0.02, 0.5, 0.5, 0.5, 0.5, 0.5)
_RADIATION_STEP_M2_KG, _ACCELERATION_STEP_M_S2 = 1e-4, 1e-10
# Sigma points keep within this share of the orbit's size, where they can share their harmonics.
_WIDEST_SHARE = 2e-4
# The sigma of a parameter that is zero until a finding gives it one.
_IDLE = 1e-6
# The Earth's own light and heat push outward by this share of sunlight. Where the forces have them,
# clouds and the object's shape leave this share of that unknown.
_EARTHSHINE, _EARTHSHINE_ERROR = 0.3, 0.3
_NOWHERE = np.empty(0, dtype=np.int64)


@dataclass(frozen=True, slots=True)
class Parameter:
    """A state beyond the six elements, with its a priori value and sigma.

    Attributes:
        force: The propagator's parameter that it adds to, or -1.
        memory_s: It decays toward zero with this time constant, as a Gauss-Markov process.
    """

    name: str
    force: int
    value: float
    sigma: float
    memory_s: float = math.inf


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Flight:
    """A reference trajectory from one state, and a linear model about it.

    Attributes:
        states: GCRF, shape (t, 6).
        partials: Theirs by the first state, shape (t, 6, n).
        image: The elements at the last time, shape (6,).
        transition: Their partials, shape (6, n).
        scatter: The covariance of what is not linear in that, shape (6, 6).
    """

    states: Floats
    partials: Floats
    image: Floats
    transition: Floats
    scatter: Floats


class Motion:
    """The forces on one object. Its state vector is six elements, then its parameters.

    Attributes:
        leg_ns: The longest flight from one node.
        sample_ns: How finely process noise is summed, and burns are looked for.
        widest_m: How far from the reference sigma points may lie.
    """

    def __init__(
        self,
        prior: Prior,
        environment: Environment,
        state: Floats,
        span_tai_ns: tuple[int, int],
        options: Options,
        reference_sigma_m: float = 0.0,
    ) -> None:
        settings, self.options, self.prior = options.filter, options, prior
        self.elements = Equinoctial(state)
        self.is_inertial = settings.empirical_acceleration == "inertial"
        axes: Axes = "GCRF" if self.is_inertial else "RTN"
        self.propagator = Propagator(environment, state, *span_tai_ns, prior.body, axes, cloud=True)
        self.leg_ns = round(min(_REVOLUTIONS_A_LEG * self.elements.period_s * 1e9, DAY_NS))
        revolution_s = min(math.tau / perigee_rate_rad_s(state), 86_400.0)
        self.sample_ns = round(1e9 * revolution_s / _SAMPLES_A_REVOLUTION)
        self.widest_m = _WIDEST_SHARE * self.elements.length_m
        self.parameters = self._parameters(reference_sigma_m)
        self.size = 6 + len(self.parameters)
        names = np.array([parameter.name for parameter in self.parameters])
        self._places = {name: 6 + np.flatnonzero(names == name) for name in names.tolist()}
        self.memories_s = np.array([parameter.memory_s for parameter in self.parameters])

        forces = np.array([parameter.force for parameter in self.parameters])
        self._varied = np.unique(forces[forces >= 0])
        self._to_lanes = np.zeros((6 + len(self._varied), self.size))
        self._to_lanes[ELEMENTS, ELEMENTS] = np.eye(6)
        self._to_lanes[6:, 6:] = self._varied[:, None] == forces
        steps = np.full(PARAMETERS, _ACCELERATION_STEP_M_S2)
        steps[[RADIATION, DRAG]] = _RADIATION_STEP_M2_KG, self._drag_step_m2_kg()
        self._steps = np.append(_ELEMENT_STEPS_M, steps[self._varied])
        self._differences = np.diag(self._steps), np.diag(1 / self._steps)

    def _parameters(self, reference_sigma_m: float) -> tuple[Parameter, ...]:
        settings, propagator, found = self.options.filter, self.propagator, []
        values, sigmas = coefficient_priors(
            self.prior, self.prior.state, propagator.nominal_weather
        )
        if propagator.has_radiation_pressure:
            found.append(Parameter("radiation", RADIATION, values[0], sigmas[0]))
        if propagator.has_drag:
            # A shorter memory could not be mapped back from the end of a leg.
            memory_s = max(3600 * self.options.batch.drag_interval_h, self.leg_ns / 8e9)
            found.append(Parameter("drag", DRAG, values[1], sigmas[1]))
            found.append(Parameter("density", DRAG, 0.0, _IDLE * sigmas[1], memory_s))
        spreads = [settings.empirical_sigma_m_s2] * 3
        if settings.empirical_acceleration == "none":
            nearness = (EARTH_RADIUS_M / self.elements.length_m) ** 2
            glow_m_s2 = _EARTHSHINE * SOLAR_PRESSURE_N_M2 * nearness * np.hypot(values, sigmas)[0]
            if propagator.environment.forces.has_earth_radiation:
                glow_m_s2 *= _EARTHSHINE_ERROR
            spreads = [_IDLE * 1e-6 + glow_m_s2 * is_radial for is_radial in (1, 0, 0)]
        forces = range(PARAMETERS)[EMPIRICAL]
        found += [Parameter("empirical", f, 0.0, s) for f, s in zip(forces, spreads, strict=True)]
        found += [Parameter("reference", -1, 0.0, reference_sigma_m)] * 3 * bool(reference_sigma_m)
        return tuple(found)

    def _drag_step_m2_kg(self) -> float:
        """Return a step that grows as the air at perigee thins, to move every orbit alike."""
        height_m = self.elements.length_m * (1 - self.elements.eccentricity) - EARTH_RADIUS_M
        return float(10 ** np.interp(height_m, [150e3, 400e3, 800e3, 1500e3], [-9, -6, -4, -2]))

    def places(self, name: str) -> Ints:
        """Return where the parameters of one name stand in the state vector."""
        return self._places.get(name, _NOWHERE)

    def vector(self, state: Floats) -> Floats:
        """Return the state vector of a GCRF state, with the a priori parameters."""
        return np.append(self.elements.offsets(state), [p.value for p in self.parameters])

    def sigma_points(self, covariance: Floats) -> Floats:
        """Return the offsets of Kelecy et al.'s 2n sigma points, narrowed if they are wide."""
        spread = self._to_lanes @ covariance @ self._to_lanes.T / np.outer(self._steps, self._steps)
        values, axes = np.linalg.eigh(spread)
        root = axes * np.sqrt(len(values) * np.maximum(values, 0.0))
        reach_m = np.linalg.norm(root[ELEMENTS] * self._steps[ELEMENTS, None], axis=0)
        root /= np.maximum(reach_m / self.widest_m, 1.0)
        columns = (root + axes).T * self._steps
        return np.concatenate([columns, -columns])

    def fly(
        self, start_tai_ns: int, vector: Floats, tai_ns: Ints, offsets: Floats | None = None
    ) -> Flight:
        """Propagate, and regress the images of some offsets on them.

        Args:
            offsets: From `sigma_points`. Without them, short steps give the derivatives.
        """
        if offsets is None:
            offsets, inverse = self._differences
        else:
            # They come in opposite pairs.
            half = np.linalg.inv(offsets[: len(self._steps)] / self._steps).T / (2 * self._steps)
            inverse = np.concatenate([half, -half])
        lanes = (self._to_lanes @ vector)[None].repeat(1 + len(offsets), axis=0)
        lanes[1:] += offsets
        forces = np.zeros((len(lanes), PARAMETERS))
        forces[:, self._varied] = lanes[:, 6:]
        first = self.elements.states(lanes[:, ELEMENTS])
        flown = self.propagator.propagate(start_tai_ns, first, tai_ns, forces)
        ends = self.elements.offsets(flown[-1])
        moved = self.elements.difference(ends[1:], ends[0])
        left = moved - offsets @ (inverse.T @ moved)
        inverse = inverse @ self._to_lanes
        return Flight(
            states=flown[:, 0].copy(),
            partials=_regressed(flown, inverse),
            image=ends[0] + left.sum(axis=0) / len(left),
            transition=moved.T @ inverse,
            scatter=left.T @ left / len(left),
        )


@kernel
def _regressed(flown: Floats, inverse: Floats) -> Floats:
    """Return at each time the other lanes' offsets from the first, (6, k), times a matrix."""
    count, size = inverse.shape
    found, right, product = np.empty((len(flown), 6, size)), blank(count, size), blank(6, size)
    put(right, 0, 0, inverse, (0, 0, count, size))
    apart, into, packs = np.empty((6, count)), in_packs(product), in_packs(right)
    for time in range(len(flown)):
        for i in range(count):
            for axis in range(6):
                store(load(flown, time, i + 1, axis) - load(flown, time, 0, axis), apart, axis, i)
        multiply(into, apart, packs, 0.0)
        put(found[time], 0, 0, product, (0, 0, 6, size))
    return found
