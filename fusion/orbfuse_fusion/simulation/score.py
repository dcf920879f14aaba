"""Estimates beside the truth that a simulation hid from them."""

from collections.abc import Callable
from dataclasses import dataclass

from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.measurements.sensors import BiasKind


@dataclass(frozen=True, slots=True, kw_only=True)
class BiasScore:
    """One bias, in SI units: at the end, and with ``true_at`` its true values at any times."""

    sensor_id: str
    kind: BiasKind
    true: float
    true_at: Callable[[Ints], Floats]
    estimate: float
    sigma: float


@dataclass(frozen=True, slots=True, kw_only=True)
class OrbitScore:
    """An object's distance from its true position at the end of its tracking.

    Attributes:
        before_m: Of the prior orbit.
        after_m: Of the estimate.
        sigma_m: What the estimate claims: the root of its position covariance's trace.
    """

    object_id: str
    name: str
    before_m: float
    after_m: float
    sigma_m: float


@dataclass(frozen=True, slots=True, kw_only=True)
class Score:
    """How a run did against the truth."""

    biases: tuple[BiasScore, ...]
    orbits: tuple[OrbitScore, ...]
