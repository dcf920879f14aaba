"""The usual vertical electron content of the ionosphere, for want of a map.

NTCM-G (Hoque, Jakowski and Orús-Pérez 2019), as the Galileo open service describes it: a product
of five factors with twelve coefficients. Its one input, which Galileo broadcasts, is taken from
the solar flux.
"""

import numpy as np

from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.earth.space_weather import SpaceWeather
from orbfuse_fusion.earth.time import DAY_NS

SHELL_HEIGHT_M = 450e3
# The line in the solar flux that gives the mean of the IGS centres' maps of 1999, 2019-20 and 2024.
_LEVEL_SLOPE, _LEVEL_OFFSET_SFU = 1.2, -47.0
_MAGNETIC_POLE_RAD = np.radians([79.74, -71.78])
# Each crest of the equatorial anomaly: its height, its geomagnetic latitude and its width.
_CRESTS = ((1.14023, 16.0, 12.0), (1.20556, -10.0, 13.0))


def usual_tecu(
    weather: SpaceWeather, tai_ns: Ints, latitude_rad: Floats, longitude_rad: Floats
) -> Floats:
    """Return the content at some places, shape (times, places)."""
    flux_sfu, mean_sfu, _ = weather.msis_inputs(tai_ns)
    days = tai_ns[:, None] / DAY_NS
    level_sfu = _LEVEL_SLOPE * (flux_sfu + mean_sfu)[:, None] / 2 + _LEVEL_OFFSET_SFU
    return ntcm_tecu(days % 365.25 + 0.5, days % 1, level_sfu, latitude_rad, longitude_rad)


def ntcm_tecu(
    day_of_year: Floats, of_day: Floats, level_sfu: Floats, latitude: Floats, longitude: Floats
) -> Floats:
    """Return the model's value. Angles are in radians, and ``of_day`` is a share of the UTC day."""
    local = 2 * np.pi * of_day + longitude
    declination = np.radians(23.44) * np.sin(np.radians(0.9856 * (day_of_year - 80.7)))
    noon = np.cos(latitude - declination)
    waves = (
        0.92519 * np.cos(local - np.radians(14 * 15))
        + (0.16951 * np.cos(2 * local) + 0.00443 * np.sin(2 * local))
        + (0.06626 * np.cos(3 * local) + 0.00899 * np.sin(3 * local))
    )
    daily = noon + 0.4 + (noon - 2 / np.pi * latitude * np.sin(declination)) * waves
    year = 2 * np.pi / 365.25
    seasonal = 0.21289 * np.cos(year * (day_of_year - 18))
    seasonal -= 0.15414 * np.cos(2 * year * (day_of_year - 6))
    pole_latitude, pole_longitude = _MAGNETIC_POLE_RAD
    magnetic = np.arcsin(
        np.sin(latitude) * np.sin(pole_latitude)
        + np.cos(latitude) * np.cos(pole_latitude) * np.cos(longitude - pole_longitude)
    )
    crests = sum(
        height * np.exp(-(((np.degrees(magnetic) - centre_deg) / width_deg) ** 2) / 2)
        for height, centre_deg, width_deg in _CRESTS
    )
    shape = daily * (1 + seasonal) * (1 - 0.38439 * np.cos(magnetic)) * (1 + crests)
    return np.asarray(shape * (1.41808 + 0.13985 * level_sfu))
