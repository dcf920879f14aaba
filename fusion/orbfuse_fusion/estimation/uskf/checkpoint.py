"""The forward filter's state at a time, from which a later run can go on."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from orbfuse_ccsds.errors import OrbfuseError
from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.estimation.uskf.calibration import Calibration

_FORMAT = 1


class CheckpointError(OrbfuseError):
    """A run from a checkpoint would not give what a run over all the data gives."""

    @classmethod
    def because(cls, cause: str) -> Self:
        """Return the error for a cause."""
        return cls("CHECKPOINT_STALE", cause, "Fuse again from the raw measurements")


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Checkpoint:
    """The filter after every measurement with a tag before ``tai_ns``.

    Attributes:
        objects: Their ids, sorted.
        object_tai_ns: The time of each one's state.
        first_states: Each one's first state (8,), from which its force model was chosen.
        sensors: What the run started from.
        wandered_tai_ns: How far the drift of each of those biases has been allowed for.
        mean: Eight values for each object, then each bias's offset from its starting value.
        covariance: Of that.
    """

    tai_ns: int
    objects: tuple[str, ...]
    object_tai_ns: Ints
    first_states: Floats
    sensors: Calibration
    wandered_tai_ns: Ints
    mean: Floats
    covariance: Floats

    def to_json(self) -> dict[str, Any]:
        """Return plain JSON values."""
        return {
            "format": _FORMAT,
            "tai_ns": self.tai_ns,
            "objects": list(self.objects),
            "object_tai_ns": self.object_tai_ns.tolist(),
            "first_states": self.first_states.tolist(),
            "sensors": self.sensors.to_json(),
            "wandered_tai_ns": self.wandered_tai_ns.tolist(),
            "mean": self.mean.tolist(),
            "covariance": self.covariance[np.tril_indices(len(self.mean))].tolist(),
        }

    @classmethod
    def from_json(cls, values: Mapping[str, Any]) -> Self:
        """Read what `to_json` gave, or raise `CheckpointError` if another version wrote it."""
        if values.get("format") != _FORMAT:
            raise CheckpointError.because(f"The checkpoint has format {values.get('format')}")
        size = len(values["mean"])
        covariance, (rows, columns) = np.empty((size, size)), np.tril_indices(size)
        covariance[rows, columns] = covariance[columns, rows] = values["covariance"]
        return cls(
            tai_ns=values["tai_ns"],
            objects=tuple(values["objects"]),
            object_tai_ns=np.array(values["object_tai_ns"], dtype=np.int64),
            first_states=np.array(values["first_states"], dtype=np.float64),
            sensors=Calibration.from_json(values["sensors"]),
            wandered_tai_ns=np.array(values["wandered_tai_ns"], dtype=np.int64),
            mean=np.array(values["mean"], dtype=np.float64),
            covariance=covariance,
        )
