"""What is concluded about a sensor."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, Self

from orbfuse_fusion.measurements.table import Observable

Stage = Literal["unverified", "calibrated", "trusted", "suspect"]


@dataclass(frozen=True, slots=True)
class Requirement:
    """One condition of a sensor's next stage.

    Attributes:
        name: What is counted or measured; it ends in its unit.
        has: The sensor's figure.
        needs: The least that will do or, for a sigma, the most.
    """

    name: str
    has: float
    needs: float
    met: bool

    @classmethod
    def at_least(cls, name: str, has: float, needs: float) -> Self:
        """Return the condition that a figure reaches a threshold."""
        return cls(name, has, needs, bool(has >= needs))


@dataclass(frozen=True, slots=True, kw_only=True)
class Metrics:
    """The evidence from some measurements of one observable, in SI units and per component.

    A figure is ``None`` where the data, or the method, cannot give it.

    Attributes:
        first_tai_ns: The first of those measurements.
        last_tai_ns: The last.
        declared_noise: The sigma that the sensor claims.
        measured_noise: The scatter of its residuals, whatever their offset.
        rms_before: Of the residuals against the filter's predictions, or the prior orbit.
        rms_after: Of the residuals against the final orbits and biases.
        innovation_rms: Of the innovations over their predicted sigma; near 1 if all is well.
        autocorrelation: Of successive residuals within a track; near 0 if they are white.
        consistency_failed_share: The share of updates that fail McReynolds' filter-smoother test.
        information_bits: The Fisher information added, as half the log2 of the ratio of the
            determinants of the information matrix after and before.
    """

    first_tai_ns: int
    last_tai_ns: int
    count: int
    rejected_share: float
    declared_noise: float
    measured_noise: float | None = None
    rms_before: float | None = None
    rms_after: float | None = None
    innovation_rms: float | None = None
    autocorrelation: float | None = None
    consistency_failed_share: float | None = None
    information_bits: float | None = None


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class SensorTrust:
    """A sensor's stage, and the evidence for it.

    Attributes:
        reason: Why it is at that stage, in plain words.
        chain: The links from a reference ephemeris to this sensor, as ("object" or "sensor", id).
        metrics: Over all its measurements.
        history: The same for successive spans of time, oldest first.
        flags: What was found wrong and what was done about it, in plain words.
        details: More for the summary: plain JSON values, each key with its unit.
    """

    stage: Stage
    reason: str
    chain: tuple[tuple[str, str], ...] = ()
    metrics: Mapping[Observable, Metrics] = field(default_factory=dict)
    history: Mapping[Observable, tuple[Metrics, ...]] = field(default_factory=dict)
    flags: tuple[str, ...] = ()
    details: Mapping[str, object] = field(default_factory=dict)
