"""What really happened in a simulation."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numpy.typing import ArrayLike

from orbfuse_fusion.arrays import Bools, Floats
from orbfuse_fusion.dynamics.body import Body
from orbfuse_fusion.dynamics.elements import perigee_radius_m
from orbfuse_fusion.dynamics.environment import Environment
from orbfuse_fusion.dynamics.propagator import EMPIRICAL, PropagatedTrajectory
from orbfuse_fusion.earth.grid import as_times
from orbfuse_fusion.earth.time import DAY_NS
from orbfuse_fusion.measurements.sensors import BiasKind
from orbfuse_fusion.simulation.object_plan import Unmodelled
from orbfuse_fusion.simulation.sensor_plan import SensorPlan

# An unmodelled acceleration is held for this share of its correlation time.
_HELD_SHARE = 0.25
_LOW_M = 100e3
_WALK_STEP_NS = 600 * 10**9


class Chance(IntEnum):
    """What a random number is for. Each has its own stream, so changing one leaves the rest."""

    PRIOR = 0
    REFERENCE = 1
    ACCELERATION = 2
    SCHEDULE = 3
    BIAS = 4
    NOISE = 5
    OUTLIER = 6
    OFFSET = 7
    FOREIGN = 8


@dataclass(frozen=True, slots=True)
class Dice:
    """The random numbers of one object or one sensor."""

    seed: int
    index: int

    def __call__(self, chance: Chance, part: int = 0) -> np.random.Generator:
        """Return a stream from its beginning."""
        sequence = np.random.SeedSequence(self.seed, spawn_key=(chance, self.index, part))
        return np.random.default_rng(sequence)


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class TrueOrbit:
    """An object's real motion, as a ``Trajectory``. Each call integrates afresh from the epoch."""

    environment: Environment
    epoch_tai_ns: int
    state: Floats
    body: Body
    unmodelled: Unmodelled | None
    dice: Dice

    def states(self, tai_ns: ArrayLike) -> Floats:
        """Return GCRF states, shape (n, 6)."""
        times, modelled = as_times(tai_ns), self._modelled()
        if self.unmodelled is None or not len(times):
            return modelled.states(times)
        held_ns = round(_HELD_SHARE * self.unmodelled.correlation_hours * 3600e9)
        piece = np.maximum((times - self.epoch_tai_ns) // held_ns, 0)
        propagator = modelled.propagator(times)
        parameters = propagator.parameters(1)
        states, state = np.empty((len(times), 6)), self.state
        pushes = self.unmodelled.sigma_m_s2 * self._markov(int(piece.max()) + 1)
        for index, parameters[0, EMPIRICAL] in enumerate(pushes):
            start, rows = self.epoch_tai_ns + index * held_ns, piece == index
            wanted = np.append(times[rows], min(start + held_ns, times.max()))
            flown = propagator.propagate(start, state[None], wanted, parameters)[:, 0]
            states[rows], state = flown[:-1], flown[-1]
        return states

    @property
    def step_s(self) -> float:
        """A spacing at which an ephemeris of it interpolates well: wider the higher its perigee."""
        return 60.0 * min(5, max(1, round(float(perigee_radius_m(self.state)) / 7e6)))

    def aloft_until(self, wanted_tai_ns: int) -> int:
        """Return a time, or one shortly before the object decays if that comes first."""
        propagator = self._modelled().propagator(wanted_tai_ns)
        flight = propagator.fly(self.epoch_tai_ns, self.state[None], wanted_tai_ns, None, _LOW_M)
        return int(flight.stop_tai_ns[0]) if flight.stopped[0] else wanted_tai_ns

    def _modelled(self) -> PropagatedTrajectory:
        return PropagatedTrajectory(self.environment, self.epoch_tai_ns, self.state, self.body)

    def _markov(self, count: int) -> Floats:
        """Return the first terms of a stationary sequence of unit variance, shape (count, 3)."""
        terms = self.dice(Chance.ACCELERATION).standard_normal((count, 3))
        memory = math.exp(-_HELD_SHARE)
        for index in range(1, count):
            terms[index] = memory * terms[index - 1] + math.sqrt(1 - memory**2) * terms[index]
        return terms


@dataclass(frozen=True, slots=True, eq=False)
class TrueBiases:
    """A sensor's real biases."""

    plan: SensorPlan
    start_tai_ns: int
    dice: Dice

    def at(self, tai_ns: ArrayLike) -> Floats:
        """Return them at some time tags, in SI units and by `BiasKind`, shape (n, kinds)."""
        return np.column_stack([self.of(kind, tai_ns) for kind in BiasKind])

    def of(self, kind: BiasKind, tai_ns: ArrayLike) -> Floats:
        """Return one of them, shape (n,)."""
        elapsed_ns = as_times(tai_ns) - self.start_tai_ns
        (plan, unit), random = self.plan.bias(kind), self.dice(Chance.BIAS, kind)
        drawn = plan.declared + (plan.sigma or 0.0) * random.standard_normal()
        start = drawn if plan.value is None else plan.value[kind == BiasKind.ANGLE_2]
        values = start + plan.drift_per_day * (elapsed_ns / DAY_NS)
        for step in plan.steps:
            values += step.by * (elapsed_ns >= round(step.at_hours * 3600e9))
        if plan.walk_per_day:
            steps = elapsed_ns / _WALK_STEP_NS
            walk = np.append(0, random.standard_normal(int(steps.max(initial=0)) + 1).cumsum())
            size = plan.walk_per_day * math.sqrt(_WALK_STEP_NS / DAY_NS)
            values += size * np.interp(steps, np.arange(len(walk)), walk)
        return np.asarray(unit * values)


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Truth:
    """All that the fit is not told.

    Attributes:
        orbits: By object id.
        final: For each object that was tracked, the last time tag and its GCRF state then.
        biases: By sensor id.
        outliers: Which rows of the measurements were thrown off, or are of another object.
    """

    orbits: Mapping[str, TrueOrbit]
    final: Mapping[str, tuple[int, Floats]]
    biases: Mapping[str, TrueBiases]
    outliers: Bools
