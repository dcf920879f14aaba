"""A parked receiver with many beams, and what it records."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.planning.stations import lobe_db


@dataclass(frozen=True, eq=False, kw_only=True)
class Beams:
    """The beams about a pointing.

    A place among them is two direction cosines: towards greater azimuth, and greater elevation.
    Pairs of widths and spacings are in that order too. Local vectors are east, north and up.

    Attributes:
        pointing_rad: The receiver's azimuth and elevation.
        centres: Shape (beams, 2).
        widths: Of every beam, whole, at half power.
        field: Likewise, of the single element, which dims all beams away from the pointing.
        lobe_spacing: Each beam repeats at these steps; zero where it does not.
        transmitter_pointing_rad: Its azimuth and elevation, if it is parked too.
    """

    pointing_rad: Floats
    centres: Floats
    widths: Floats
    field: Floats
    lobe_spacing: Floats
    transmitter_pointing_rad: Floats | None

    @cached_property
    def axes(self) -> Floats:
        """The two directions across the pointing, then the pointing, as local rows."""
        azimuth, ahead = self.pointing_rad[0], unit_vectors(self.pointing_rad)
        across = np.array([math.cos(azimuth), -math.sin(azimuth), 0.0])
        return np.array([across, np.cross(across, ahead), ahead])

    def places(self, local: Floats) -> Floats:
        """Return the places (n, 2) of local vectors (n, 3)."""
        return np.asarray(local @ self.axes[:2].T / np.linalg.norm(local, axis=1, keepdims=True))

    def directions(self, places: Floats) -> Floats:
        """Return the local unit vectors (n, 3) of places (n, 2)."""
        ahead = np.sqrt(np.maximum(1 - np.sum(places**2, axis=1), 0))
        return np.asarray(np.column_stack([places, ahead]) @ self.axes)

    def beam_db(self, places: Floats) -> Floats:
        """Return each beam's gain below the peak of its nearest lobe, shape (n, beams)."""
        offsets = places[:, None] - self.centres
        steps = np.where(self.lobe_spacing > 0, self.lobe_spacing, 8.0)
        return lobe_db(offsets - steps * np.rint(offsets / steps), self.widths)

    def envelope_db(
        self, places: Floats, from_transmitter: Floats, width_rad: float | None
    ) -> Floats:
        """Return what all beams lose alike: to the element, and in a transmitter's round beam.

        Args:
            from_transmitter: The object's local vectors there, shape (n, 3).
        """
        loss_db = lobe_db(places, self.field)
        if self.transmitter_pointing_rad is None or not width_rad:
            return loss_db
        axis = unit_vectors(self.transmitter_pointing_rad)
        cosine = from_transmitter @ axis / np.linalg.norm(from_transmitter, axis=1)
        return loss_db + lobe_db(np.arccos(cosine.clip(-1, 1))[:, None], width_rad)


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Echo:
    """One object's signal in every beam.

    Attributes:
        tai_ns: Ascending, shape (n,).
        doppler_hz: Received less sent, shape (n,); NaN where the echo is too weak to tell.
        snr_db: Shape (n, beams); NaN where a beam shows nothing.
        thermal: Two terms of the variance of a linear SNR ``s`` from noise: a + b s.
        floor_sigma_db: How well each beam's noise was measured, to which its SNR refers.
    """

    tai_ns: Ints
    doppler_hz: Floats
    snr_db: Floats
    thermal: tuple[float, float] = (0.0, 0.0)
    floor_sigma_db: float = 0.0


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Spectrograms:
    """Power in any linear unit, shape (beams, times, channels), on even steps of both axes.

    Attributes:
        tai_ns: The middle of each spectrum.
        offset_hz: Each channel's centre less the carrier, ascending.
    """

    tai_ns: Ints
    offset_hz: Floats
    power: Floats


def unit_vectors(angles_rad: Floats) -> Floats:
    """Return east, north and up, shape (..., 3), of azimuths and elevations, shape (..., 2)."""
    azimuth, elevation = angles_rad[..., 0], angles_rad[..., 1]
    level = np.cos(elevation)
    return np.stack([level * np.sin(azimuth), level * np.cos(azimuth), np.sin(elevation)], axis=-1)


def azimuth_elevation(local: Floats) -> Floats:
    """Return the angles, shape (n, 2), of local vectors, shape (n, 3)."""
    east, north, up = local.T
    return np.column_stack(
        [np.arctan2(east, north) % math.tau, np.arctan2(up, np.hypot(east, north))]
    )
