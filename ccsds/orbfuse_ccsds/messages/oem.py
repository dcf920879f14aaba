"""The Orbit Ephemeris Message, CCSDS 502.0-B-3 section 5. SP3 and CPF files are read as such."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Annotated, overload

import numpy as np
from numpy.typing import NDArray

from orbfuse_ccsds.epochs import Epoch, Epochs
from orbfuse_ccsds.keywords import POSITIVE, Key
from orbfuse_ccsds.messages.common import Header, OemCovariance, OrbitMetadata
from orbfuse_ccsds.messages.notes import Notes


@dataclass(frozen=True, slots=True, kw_only=True)
class OemMetadata(OrbitMetadata):
    """What a segment is of, its span, and how to interpolate it."""

    start_time: Annotated[Epoch, Key("START_TIME")]
    useable_start_time: Annotated[Epoch | None, Key("USEABLE_START_TIME")] = None
    useable_stop_time: Annotated[Epoch | None, Key("USEABLE_STOP_TIME")] = None
    stop_time: Annotated[Epoch, Key("STOP_TIME")]
    interpolation: Annotated[str | None, Key("INTERPOLATION", upper=True)] = None
    interpolation_degree: Annotated[int | None, Key("INTERPOLATION_DEGREE", "", POSITIVE)] = None

    @property
    def notes(self) -> Notes:
        """What the comments say that has no keyword."""
        return Notes.from_comments(self.comments)


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class OemStates:
    """States as columns, in the order of the file, where an epoch may repeat.

    Attributes:
        position_km: Shape (n, 3), as are the velocity and the acceleration.
        acceleration_km_s2: ``None`` if no state has one; NaN in the rows that have none.
        line: Each state's line in the source, shape (n,); ``None`` if there is no source.
    """

    epochs: Epochs
    position_km: NDArray[np.float64]
    velocity_km_s: NDArray[np.float64]
    acceleration_km_s2: NDArray[np.float64] | None = None
    line: NDArray[np.int64] | None = None

    def __len__(self) -> int:
        return len(self.epochs)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, OemStates):
            return NotImplemented
        ours, theirs = self.acceleration_km_s2, other.acceleration_km_s2
        return (
            self.epochs == other.epochs
            and np.array_equal(self.position_km, other.position_km)
            and np.array_equal(self.velocity_km_s, other.velocity_km_s)
            and (
                ours is theirs
                if ours is None or theirs is None
                else np.array_equal(ours, theirs, equal_nan=True)
            )
        )


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class CovarianceColumns(Sequence[OemCovariance]):
    """Many covariances in the states' frame and without comments, which are quick to write.

    Attributes:
        lower_triangles: Shape (n, 21).
    """

    epochs: Epochs
    lower_triangles: NDArray[np.float64]

    def __len__(self) -> int:
        return len(self.epochs)

    @overload
    def __getitem__(self, index: int) -> OemCovariance: ...
    @overload
    def __getitem__(self, index: slice) -> "CovarianceColumns": ...
    def __getitem__(self, index: int | slice) -> "OemCovariance | CovarianceColumns":
        values = self.lower_triangles[index]
        if isinstance(index, slice):
            return CovarianceColumns(epochs=self.epochs[index], lower_triangles=values)
        return OemCovariance(epoch=self.epochs[index], lower_triangle=tuple(values.tolist()))

    def __eq__(self, other: object) -> bool:
        return tuple(self) == tuple(other) if isinstance(other, Sequence) else NotImplemented


@dataclass(frozen=True, slots=True, kw_only=True)
class OemSegment:
    """States that may be interpolated together. ``comments`` are those of the data."""

    metadata: OemMetadata
    comments: tuple[str, ...] = ()
    states: OemStates
    covariances: Sequence[OemCovariance] = ()
    line: int | None = field(default=None, compare=False)


@dataclass(frozen=True, slots=True, kw_only=True)
class Oem:
    """An ephemeris, in one time system."""

    version: str = field(default="2.0", compare=False)
    header: Header = field(default_factory=Header)
    segments: tuple[OemSegment, ...]
    source: str = field(default="", compare=False)
    line: int | None = field(default=None, compare=False)
