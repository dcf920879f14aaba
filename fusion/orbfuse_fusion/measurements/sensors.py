"""A sensor site, as its operator declares it."""

import math
import re
from dataclasses import dataclass
from enum import IntEnum
from typing import Literal

ARCSECOND_RAD = math.pi / 648_000

BiasMode = Literal["ignore", "consider", "estimate"]
PathConvention = Literal["path", "half"]


class BiasKind(IntEnum):
    """The columns of a bias vector.

    True time = tag - time bias. For the others, measured = true + bias. The angle biases add to
    the coordinates as reported: right ascension and declination, or azimuth and elevation. The
    site's position as declared is the true one plus its three biases.
    """

    TIME = 0
    RANGE = 1
    RANGE_RATE = 2
    ANGLE_1 = 3
    ANGLE_2 = 4
    SITE_EAST = 5
    SITE_NORTH = 6
    SITE_UP = 7


ANGLE_BIASES = slice(BiasKind.ANGLE_1, BiasKind.ANGLE_2 + 1)
SITE_BIASES = slice(BiasKind.SITE_EAST, BiasKind.SITE_UP + 1)


@dataclass(frozen=True, slots=True, kw_only=True)
class BiasPrior:
    """What is known of a bias before any fit, in SI units. ``None`` leaves the choice to us.

    The value is applied in every mode: ``ignore`` ignores only its uncertainty.
    """

    mode: BiasMode | None = None
    value: float = 0.0
    sigma: float | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class Sensor:
    """One row of the sensors file, in SI units. The position is on WGS-84.

    Attributes:
        position_epoch_year: When the site was there, if it has a velocity in ITRF.
        ionosphere_removed: Unless it is set, it goes with ``atmosphere_removed``.
        angle_1_bias: With ``angle_2_bias``, stands in for ``angle_bias`` on one angle.
        site_bias: The mode and the sigma, on each axis, of the site's position.
        angle_offset_sigma_rad: With the other three, the size of an error that is common to a
            track. Unless it is declared, it is learned.
        valid_from: The UTC time from which this row holds, if it has not always.
        earlier: The rows that held before, oldest first, each under an id of `former_id`.
        probation: It is assessed, but its measurements enter no orbit.
    """

    id: str
    latitude_rad: float
    longitude_rad: float
    height_m: float
    position_epoch_year: float | None = None
    velocity_x_m_yr: float = 0.0
    velocity_y_m_yr: float = 0.0
    velocity_z_m_yr: float = 0.0
    angle_sigma_rad: float | None = None
    range_sigma_m: float | None = None
    range_rate_sigma_m_s: float | None = None
    range_convention: PathConvention | None = None
    range_rate_convention: PathConvention | None = None
    range_rate_positive: Literal["receding", "closing"] | None = None
    angle_reduction: Literal["geometric", "stellar"] = "geometric"
    frequency_hz: float | None = None
    wavelength_m: float | None = None
    atmosphere_removed: bool = False
    ionosphere_removed: bool | None = None
    refraction: Literal["weather", "itu-p834"] = "weather"
    time_bias: BiasPrior = BiasPrior()
    range_bias: BiasPrior = BiasPrior()
    range_rate_bias: BiasPrior = BiasPrior()
    angle_bias: BiasPrior = BiasPrior()
    angle_1_bias: BiasPrior | None = None
    angle_2_bias: BiasPrior | None = None
    site_bias: BiasPrior = BiasPrior()
    angle_offset_sigma_rad: float | None = None
    range_offset_sigma_m: float | None = None
    range_rate_offset_sigma_m_s: float | None = None
    time_offset_sigma_s: float | None = None
    probation: bool = False
    valid_from: str | None = None
    earlier: tuple["Sensor", ...] = ()
    # What follows bears on what a site can see, and on no measurement model.
    min_elevation_rad: float | None = None
    max_elevation_rad: float | None = None
    min_azimuth_rad: float | None = None
    max_azimuth_rad: float | None = None
    azimuth_rate_rad_s: float | None = None
    elevation_rate_rad_s: float | None = None
    max_sun_elevation_rad: float | None = None
    max_range_m: float | None = None
    transmitter: str | None = None
    power_w: float | None = None
    gain_dbi: float | None = None
    beamwidth_rad: float | None = None
    noise_temperature_k: float | None = None
    bandwidth_hz: float | None = None
    min_snr_db: float = 6.0
    pointing_azimuth_rad: float | None = None
    pointing_elevation_rad: float | None = None
    beam_across_rad: float | None = None
    beam_along_rad: float | None = None
    field_across_rad: float | None = None
    field_along_rad: float | None = None
    lobe_across_rad: float | None = None
    lobe_along_rad: float | None = None

    @property
    def velocity_m_yr(self) -> tuple[float, float, float]:
        """The site's velocity in ITRF."""
        return self.velocity_x_m_yr, self.velocity_y_m_yr, self.velocity_z_m_yr

    def bias(self, kind: BiasKind) -> BiasPrior:
        """Return what was declared of one bias."""
        angles = self.angle_1_bias or self.angle_bias, self.angle_2_bias or self.angle_bias
        site = [self.site_bias] * 3
        return (self.time_bias, self.range_bias, self.range_rate_bias, *angles, *site)[kind]


def former_id(sensor_id: str, until: str) -> str:
    """Return what a fit calls a sensor as it was before a time, with biases of its own."""
    return f"{sensor_id} until {until}"


def own_id(sensor_id: str) -> str:
    """Return the id of the sensor that a `former_id` is of; any other id, as it is."""
    return re.sub(r" until \d{4}-\d\d-\d\dT[\d:]{8}$", "", sensor_id)
