"""The Earth as the numerical code sees it: its frames, its space weather and its tides."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from orbfuse_ccsds.errors import Problem
from orbfuse_fusion.arrays import Floats
from orbfuse_fusion.earth.frames import Frames, frame_name, frames_of
from orbfuse_fusion.earth.grid import as_times
from orbfuse_fusion.earth.ionex import IonosphereMaps
from orbfuse_fusion.earth.leap_seconds import leap_seconds
from orbfuse_fusion.earth.loading import OceanLoading
from orbfuse_fusion.earth.orientation import Orientation, packaged_orientation
from orbfuse_fusion.earth.space_weather import SpaceWeather
from orbfuse_fusion.earth.time import format_mjd, from_tai_ns

# The IERS puts the error of its UT1 prediction at 0.00025 days^0.75 s: 1.5 m after a month.
_TRUSTED_PREDICTION_DAYS = 30


@dataclass(frozen=True, kw_only=True)
class Earth:
    """Tables of the Earth's state. ``Earth()`` has the packaged orientation and nominal weather.

    Times are one ``tai_ns`` or shape (n,). A frame is any name that ``frame_name`` knows.

    Attributes:
        ocean_loading: ``None`` leaves out the sites' ocean loading and pole tide.
    """

    orientation: Orientation | None = None
    space_weather: SpaceWeather = field(default_factory=SpaceWeather)
    ionosphere: IonosphereMaps | None = None
    ocean_loading: OceanLoading | None = field(default_factory=OceanLoading)

    @property
    def orientation_table(self) -> Orientation:
        """The table in use."""
        return self.orientation or packaged_orientation()

    @property
    def frames(self) -> Frames:
        """The tabulated rotations."""
        return frames_of(self.orientation_table)

    def rotation(self, frame: str, tai_ns: ArrayLike) -> Floats:
        """Return the rotations from a frame to GCRF, shape (n, 3, 3)."""
        return self.frames.rotation(frame_name(frame), as_times(tai_ns))

    def to_gcrf_matrix(self, frame: str, tai_ns: ArrayLike) -> Floats:
        """Return the matrices M, shape (n, 6, 6), that take states to GCRF; P becomes M P Mᵀ."""
        return _state_matrix(*self.frames.rotation_and_rate(frame_name(frame), as_times(tai_ns)))

    def from_gcrf_matrix(self, frame: str, tai_ns: ArrayLike) -> Floats:
        """Return the inverses of ``to_gcrf_matrix``."""
        rotation, rate = self.frames.rotation_and_rate(frame_name(frame), as_times(tai_ns))
        return _state_matrix(rotation.mT, rate.mT)

    def to_gcrf(self, frame: str, tai_ns: ArrayLike, states: Floats) -> Floats:
        """Turn states, shape (n, 6), or positions, shape (n, 3), from a frame to GCRF."""
        if np.shape(states)[-1] == 3:
            return _apply(self.rotation(frame, tai_ns), states)
        return _apply(self.to_gcrf_matrix(frame, tai_ns), states)

    def from_gcrf(self, frame: str, tai_ns: ArrayLike, states: Floats) -> Floats:
        """Turn states, shape (n, 6), or positions, shape (n, 3), from GCRF to a frame."""
        if np.shape(states)[-1] == 3:
            return _apply(self.rotation(frame, tai_ns).mT, states)
        return _apply(self.from_gcrf_matrix(frame, tai_ns), states)

    def ut1_minus_tai_s(self, tai_ns: ArrayLike) -> Floats:
        """Return UT1 - TAI, shape (n,)."""
        return self.frames.terrestrial(tai_ns)[:, 9]

    def warnings(self, first_tai_ns: int, last_tai_ns: int) -> list[Problem]:
        """Say where a span of time leaves the tables of orientation and leap seconds."""
        first, last = from_tai_ns([first_tai_ns, last_tai_ns], "UTC")[0].tolist()
        table, leaps = self.orientation_table, leap_seconds()
        remedy = "Run `orbfuse data update`, or set earth_orientation_file under [forces]"
        problems = []
        if first < table.first_mjd or last >= table.last_mjd:
            cause = (
                f"Earth orientation is known from {format_mjd(table.first_mjd)} to "
                f"{format_mjd(table.last_mjd)} only; outside that the nearest values are held, "
                "and places on the Earth may be hundreds of metres off"
            )
            problems.append(Problem(reason="EARTH_ORIENTATION_MISSING", cause=cause, remedy=remedy))
        elif last > table.last_measured_mjd + _TRUSTED_PREDICTION_DAYS:
            cause = (
                f"Earth orientation after {format_mjd(table.last_measured_mjd)} is a prediction, "
                "so places on the Earth may be metres off"
            )
            problems.append(
                Problem(reason="EARTH_ORIENTATION_PREDICTED", cause=cause, remedy=remedy)
            )
        if last > leaps.last_mjd:
            problems.append(
                Problem(
                    reason="LEAP_SECONDS_EXPIRED",
                    cause=f"Leap seconds after {format_mjd(leaps.last_mjd)} are not known",
                    remedy="Run `orbfuse data update`",
                )
            )
        return problems


def _state_matrix(rotation: Floats, rate: Floats) -> Floats:
    matrix = np.zeros((len(rotation), 6, 6))
    matrix[:, :3, :3] = matrix[:, 3:, 3:] = rotation
    matrix[:, 3:, :3] = rate
    return matrix


def _apply(matrices: Floats, vectors: Floats) -> Floats:
    turned: Floats = np.einsum("...ij,...j->...i", matrices, vectors)
    return turned[0] if np.ndim(vectors) == 1 and len(matrices) == 1 else turned
