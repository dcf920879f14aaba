"""The result of refine and of fuse."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from orbfuse_ccsds.errors import Problem
from orbfuse_fusion.estimation.problem.calibration import Calibration
from orbfuse_fusion.estimation.results import BiasEstimate, ObjectResult, Residuals
from orbfuse_fusion.measurements.sensors import BiasKind
from orbfuse_fusion.trust.assessment import SensorTrust


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class JobResult:
    """All that a job found, from which the summary, the products and the report are made.

    Attributes:
        method: ``refine``, ``uskf`` or ``batch``.
        objects: By object id, the failed ones too.
        biases: By sensor id.
        trust: By sensor id.
        calibration: For ``fuse``, the biases at every time, with the weights of the sensors.
        holdout: The residuals of measurements that no fit saw.
        sources: The names of the messages that went in.
        object_sources: By object id, those that gave its prior and its reference.
        unused: How much was read and left out, by keyword or by reason.
        settings: The settings that differ from the defaults, as plain JSON values.
        unfitted_tracks: By sensor id, how many tracks a slip kept out of the fit.
        trial: The run that the sensors on probation were judged in. Its ``trust`` has only them.
    """

    method: str
    objects: Mapping[str, ObjectResult]
    residuals: Residuals
    biases: Mapping[str, Mapping[BiasKind, BiasEstimate]] = field(default_factory=dict)
    trust: Mapping[str, SensorTrust] = field(default_factory=dict)
    calibration: Calibration | None = None
    holdout: Residuals | None = None
    warnings: tuple[Problem, ...] = ()
    sources: tuple[str, ...] = ()
    object_sources: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    unused: Mapping[str, int] = field(default_factory=dict)
    settings: Mapping[str, object] = field(default_factory=dict)
    unfitted_tracks: Mapping[str, int] = field(default_factory=dict)
    trial: "JobResult | None" = None

    def assessing(self, sensor_id: str) -> "JobResult":
        """Return the run that holds a sensor's residuals."""
        return self.trial if self.trial and sensor_id in self.trial.trust else self
