"""One object's dynamics, as the filter needs them: a linear model of each leg, with its noise."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.dynamics.body import Body
from orbfuse_fusion.dynamics.environment import Environment
from orbfuse_fusion.dynamics.propagator import Propagator
from orbfuse_fusion.earth.constants import EARTH_GM_M3_S2
from orbfuse_fusion.earth.time import DAY_NS, SECOND_NS
from orbfuse_fusion.errors import PropagationError
from orbfuse_fusion.estimation.grid import natural_step_s
from orbfuse_fusion.estimation.process_noise import default_noise
from orbfuse_fusion.estimation.uskf import kernels
from orbfuse_fusion.estimation.uskf.kernels import BLOCK
from orbfuse_fusion.estimation.uskf.settings import FilterSettings

# A transition over more revolutions is too ill-conditioned to map noise through.
_REVOLUTIONS_A_LEG = 3
_FIXED_SHARE = 5e-5
# The shares of themselves by which CrA/m and CdA/m wander in a day. The second stands for the
# error of the air's density, which also has gusts that last a part of a revolution.
_RADIATION_WALK, _DRAG_WALK, _NOMINAL_DRAG_WALK = 0.02, 0.15, 0.3
_GUST_SHARE, _GUST_S = 0.15, 1500.0
_LEAST_COEFFICIENT_M2_KG = 1e-4
# How far a planned manoeuvre may miss, on each axis, as a share of its size.
_EXECUTION_SHARE = 0.03
# The noise also shapes the orbit between measurements, so some must remain.
_LEAST_SCALE, _LEAST_DENSITY_M2_S3 = 1e-6, 1e-24


@dataclass(frozen=True, slots=True, kw_only=True)
class Burn:
    """An unknown change of velocity, of some sigma on each axis, at any time within a span."""

    object_id: str
    first_tai_ns: int
    last_tai_ns: int
    sigma_m_s: float


class Leg(NamedTuple):
    """A linear model about a centre, at k times; see `kernels.follow_lanes`."""

    images: Floats
    transitions: Floats
    gathered: Floats
    scatter: Floats


class Motion:
    """The forces on one object and the noise on them. The first state (8,) chooses both."""

    def __init__(
        self,
        environment: Environment,
        body: Body,
        first_state: Floats,
        span_tai_ns: tuple[int, int],
        settings: FilterSettings,
    ) -> None:
        state = first_state[:6]
        self.first_state = first_state
        self.propagator = Propagator(environment, state, *span_tai_ns, body, cloud=True)
        self.step_ns = round(natural_step_s(state) * SECOND_NS)
        self.leg_ns = _leg_ns(state, self.step_ns)
        self.planned = tuple(
            Burn(
                object_id="",
                first_tai_ns=burn.start_tai_ns,
                last_tai_ns=burn.end_tai_ns + 1,
                sigma_m_s=_EXECUTION_SHARE * math.hypot(*burn.delta_v_m_s),
            )
            for burn in body.manoeuvres
        )
        self._scale = max(settings.process_noise_scale, _LEAST_SCALE) ** 2
        self._drag_walk = _NOMINAL_DRAG_WALK if self.propagator.nominal_weather else _DRAG_WALK
        self._noise = self._noise_vector(settings)
        self._root, self._states = np.empty((BLOCK, BLOCK)), np.empty((2 * BLOCK, 6))
        self._parameters = self.propagator.parameters(2 * BLOCK)

    def draw(self, centre: Floats, covariance: Floats, start: int, probing: bool) -> bool:
        """Set the sigma points for the next flight; see `kernels.draw_lanes`."""
        if self.propagator.has_drag:
            variance = self._scale * max(abs(centre[7]), _LEAST_COEFFICIENT_M2_KG) ** 2
            self._noise[kernels.WALKS + 1] = variance * self._drag_walk**2 / 86_400
            self._noise[kernels.GUSTS] = variance * _GUST_SHARE**2 * _GUST_S
        return kernels.draw_lanes(
            centre, covariance, start, probing, self._root, self._states, self._parameters
        )

    def fly(self, start_tai_ns: int, tai_ns: Ints) -> Floats:
        """Return the sigma points at some times, shape (k, 16, 6)."""
        if len(tai_ns) == 1:
            return self.propagator.step(start_tai_ns, self._states, tai_ns[0], self._parameters)[
                None
            ]
        return self.propagator.propagate(start_tai_ns, self._states, tai_ns, self._parameters)

    def fly_until_lost(self, start_tai_ns: int, tai_ns: Ints) -> Floats:
        """Like `fly`, but return only the times that every point reaches."""
        try:
            lanes = self.propagator.fly(start_tai_ns, self._states, tai_ns, self._parameters).states
        except PropagationError:
            return np.empty((0, 2 * BLOCK, 6))
        return lanes[np.isfinite(lanes).all(axis=(1, 2))]

    def follow(
        self, lanes: Floats, centre: Floats, start_tai_ns: int, tai_ns: Ints, burns: Sequence[Burn]
    ) -> Leg:
        """Return the linear model of a flight, with the burns that may fall within it."""
        variances = np.zeros(len(tai_ns))
        for burn in (*self.planned, *burns):
            first, last = burn.first_tai_ns, burn.last_tai_ns
            passed_ns = np.abs(np.diff(np.append(start_tai_ns, tai_ns).clip(first, last)))
            variances += burn.sigma_m_s**2 * (passed_ns / (last - first))
        flight = lanes, centre, self._root, start_tai_ns, tai_ns
        return Leg(*kernels.follow_lanes(*flight, self._noise, variances))

    def _noise_vector(self, settings: FilterSettings) -> Floats:
        radiation, drag = np.maximum(np.abs(self.first_state[6:]), _LEAST_COEFFICIENT_M2_KG)
        default = default_noise(self.first_state[:6], radiation, self.propagator.gravity_degree)
        near, far = default.near, default.far
        if settings.process_noise_rtn_m2_s3 is not None:
            near, far = np.zeros(3), np.array(settings.process_noise_rtn_m2_s3)
        walks = np.array([_RADIATION_WALK * radiation, _DRAG_WALK * drag]) ** 2 / 86_400
        noise = np.concatenate([near, np.maximum(far, _LEAST_DENSITY_M2_S3), [0.0], walks, [0.0]])
        noise *= self._scale
        noise[kernels.PERIGEE] = default.perigee_m
        return noise


def is_fixed(state: Floats, covariance: Floats) -> bool:
    """Tell whether an orbit is known so well, now and a revolution on, that it needs no guide."""
    radius_m = float(np.linalg.norm(state[:3]))
    by_energy = np.concatenate([state[:3] / radius_m, state[3:] * radius_m**2 / EARTH_GM_M3_S2])
    drift_m2 = (6 * math.pi) ** 2 * (by_energy @ covariance @ by_energy)
    return bool(np.trace(covariance[:3, :3]) + drift_m2 < (_FIXED_SHARE * radius_m) ** 2)


def timing_variance_s2(states: Floats, covariances: Floats) -> Floats:
    """Return the variance of how early or late an object is on its path. Any leading shape."""
    velocity = states[..., 3:6]
    along = np.einsum("...i,...ij,...j->...", velocity, covariances[..., :3, :3], velocity)
    return np.asarray(along / np.vecdot(velocity, velocity) ** 2)


def bend(states: Floats, fourth_power_s4: Floats) -> Floats:
    """Return the second moment (..., 6, 6) of the curvature that a linear covariance misses.

    An object that is late by τ lies off the tangent by τ²/2 times its acceleration and jerk, and
    the mean of τ⁴ is three times the fourth power of its sigma.
    """
    position, velocity = states[..., :3], states[..., 3:6]
    squared = np.vecdot(position, position)[..., None]
    turning = velocity - 3 * position * np.vecdot(position, velocity)[..., None] / squared
    curve = EARTH_GM_M3_S2 / squared**1.5 * np.concatenate([position, turning], axis=-1)
    size = 0.75 * np.asarray(fourth_power_s4)[..., None, None]
    return np.asarray(size * curve[..., :, None] * curve[..., None, :])


def _leg_ns(state: Floats, step_ns: int) -> int:
    binding = 2 / np.linalg.norm(state[:3]) - state[3:] @ state[3:] / EARTH_GM_M3_S2
    period_ns = 2e9 * math.pi / math.sqrt(EARTH_GM_M3_S2 * binding**3) if binding > 0 else DAY_NS
    return max(int(min(_REVOLUTIONS_A_LEG * period_ns, DAY_NS) // step_ns), 1) * step_ns
