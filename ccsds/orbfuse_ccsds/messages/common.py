"""The blocks that several messages share."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from orbfuse_ccsds.epochs import Epoch
from orbfuse_ccsds.keywords import NOT_NEGATIVE, Key

Vector = tuple[float, float, float]

_AXES = ("X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT")
_TRIANGLE = [(row, column) for row in range(6) for column in range(row + 1)]
_TRIANGLE_KEY = Key(
    " ".join(f"C{_AXES[row]}_{_AXES[column]}" for row, column in _TRIANGLE),
    " ".join(("km**2", "km**2/s", "km**2/s**2")[row // 3 + col // 3] for row, col in _TRIANGLE),
)


@dataclass(frozen=True, slots=True, kw_only=True)
class Header:
    """Who made the message and when (always UTC). The writer fills in what is empty."""

    comments: tuple[str, ...] = ()
    classification: Annotated[str | None, Key("CLASSIFICATION", since="3.0")] = None
    creation_date: Annotated[Epoch | None, Key("CREATION_DATE", blank=True)] = None
    originator: Annotated[str, Key("ORIGINATOR", blank=True)] = ""
    message_id: Annotated[str | None, Key("MESSAGE_ID", since="3.0")] = None


@dataclass(frozen=True, slots=True, kw_only=True)
class OrbitMetadata:
    """What an orbit is of, and its frame and time system."""

    comments: tuple[str, ...] = ()
    object_name: Annotated[str, Key("OBJECT_NAME", blank=True)]
    object_id: Annotated[str, Key("OBJECT_ID", blank=True)]
    center_name: Annotated[str, Key("CENTER_NAME", upper=True)]
    ref_frame: Annotated[str, Key("REF_FRAME", upper=True)]
    ref_frame_epoch: Annotated[Epoch | None, Key("REF_FRAME_EPOCH", since="2.0")] = None
    time_system: Annotated[str, Key("TIME_SYSTEM", upper=True)]


@dataclass(frozen=True, slots=True, kw_only=True)
class StateVector:
    """Position and velocity in the message's frame."""

    comments: tuple[str, ...] = ()
    epoch: Annotated[Epoch, Key("EPOCH")]
    position_km: Annotated[Vector, Key("X Y Z", "km")]
    velocity_km_s: Annotated[Vector, Key("X_DOT Y_DOT Z_DOT", "km/s")]


@dataclass(frozen=True, slots=True, kw_only=True)
class SpacecraftParameters:
    """Mass, areas and coefficients."""

    comments: tuple[str, ...] = ()
    mass_kg: Annotated[float | None, Key("MASS", "kg", NOT_NEGATIVE, firm=True)] = None
    solar_rad_area_m2: Annotated[
        float | None, Key("SOLAR_RAD_AREA", "m**2", NOT_NEGATIVE, firm=True)
    ] = None
    solar_rad_coeff: Annotated[float | None, Key("SOLAR_RAD_COEFF", "", NOT_NEGATIVE)] = None
    drag_area_m2: Annotated[float | None, Key("DRAG_AREA", "m**2", NOT_NEGATIVE, firm=True)] = None
    drag_coeff: Annotated[float | None, Key("DRAG_COEFF", "", NOT_NEGATIVE)] = None


def _lower_triangle(matrix: ArrayLike) -> tuple[float, ...]:
    return tuple(np.asarray(matrix, dtype=np.float64)[np.tril_indices(6)].tolist())


def _symmetric(lower_triangle: tuple[float, ...]) -> NDArray[np.float64]:
    matrix = np.zeros((6, 6))
    rows, columns = np.tril_indices(6)
    matrix[rows, columns] = matrix[columns, rows] = lower_triangle
    return matrix


@dataclass(frozen=True, slots=True, kw_only=True)
class Covariance:
    """The covariance of a state, in km and km/s; with no ``ref_frame``, in the state's frame."""

    comments: tuple[str, ...] = ()
    ref_frame: Annotated[str | None, Key("COV_REF_FRAME", upper=True)] = None
    lower_triangle: Annotated[tuple[float, ...], _TRIANGLE_KEY]

    @classmethod
    def of(cls, matrix: ArrayLike, ref_frame: str | None = None) -> Self:
        """Return the block for a matrix of shape (6, 6)."""
        return cls(ref_frame=ref_frame, lower_triangle=_lower_triangle(matrix))

    @property
    def matrix(self) -> NDArray[np.float64]:
        """The whole matrix, shape (6, 6)."""
        return _symmetric(self.lower_triangle)


@dataclass(frozen=True, slots=True, kw_only=True)
class OemCovariance:
    """A `Covariance` with an epoch of its own."""

    comments: tuple[str, ...] = ()
    epoch: Annotated[Epoch, Key("EPOCH")]
    ref_frame: Annotated[str | None, Key("COV_REF_FRAME", upper=True)] = None
    lower_triangle: Annotated[tuple[float, ...], _TRIANGLE_KEY]

    @classmethod
    def of(cls, epoch: Epoch, matrix: ArrayLike, ref_frame: str | None = None) -> Self:
        """Return the block for a matrix of shape (6, 6)."""
        return cls(epoch=epoch, ref_frame=ref_frame, lower_triangle=_lower_triangle(matrix))

    @property
    def matrix(self) -> NDArray[np.float64]:
        """The whole matrix, shape (6, 6)."""
        return _symmetric(self.lower_triangle)


@dataclass(frozen=True, slots=True, kw_only=True)
class UserDefined:
    """Parameters outside the standard, by their names without ``USER_DEFINED_``."""

    comments: tuple[str, ...] = ()
    parameters: Mapping[str, str] = field(default_factory=dict)
