"""How the solid tides move a site. IERS Conventions (2010), sections 7.1.1 and 7.1.4."""

import numpy as np
from numpy.typing import ArrayLike

from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.earth.bodies import moon_position_m, sun_position_m
from orbfuse_fusion.earth.constants import (
    EARTH_GM_M3_S2,
    EARTH_RADIUS_M,
    MOON_GM_M3_S2,
    SUN_GM_M3_S2,
)
from orbfuse_fusion.earth.earth import Earth
from orbfuse_fusion.earth.grid import HOUR_NS, Grid, as_times
from orbfuse_fusion.earth.sites import east_north_up
from orbfuse_fusion.earth.tidal_series import doodson_arguments_rad, series
from orbfuse_fusion.earth.time import DAY_NS


def site_displacement_m(site_gcrf_m: Floats, tai_ns: ArrayLike, earth: Earth) -> Floats:
    """Return what to add to a site's conventional tide-free position, in GCRF, shape (n, 3).

    Degrees 2 and 3, eqs. (7.5) and (7.6), and the frequency dependence of eqs. (7.12) and
    (7.13). The terms left out, eqs. (7.8) to (7.11), come to about a millimetre.
    """
    times = as_times(tai_ns)
    rotation = earth.rotation("ITRF", times)
    up = site_gcrf_m / np.linalg.norm(site_gcrf_m, axis=-1, keepdims=True)
    fixed = np.einsum("...ji,...j->...i", rotation, up)
    latitude, longitude = np.arcsin(fixed[:, 2].clip(-1, 1)), np.arctan2(fixed[:, 1], fixed[:, 0])
    local = _frequency_dependence_m(latitude, longitude, times)
    correction = np.einsum("nki,nk->ni", east_north_up(latitude, longitude), local)
    return np.asarray(
        _raised_by(moon_position_m(times), MOON_GM_M3_S2, up, latitude)
        + _raised_by(sun_position_m(times), SUN_GM_M3_S2, up, latitude)
        + np.einsum("nij,nj->ni", rotation, correction)
    )


def pole_tide_m(latitude_rad: float, longitude_rad: float, tai_ns: Ints, earth: Earth) -> Floats:
    """Return how the pole's wobble moves a site east, north and up, shape (n, 3). Eq. (7.26)."""
    m1, m2 = earth.orientation_table.wobble_arcsec(tai_ns)
    towards = m1 * np.cos(longitude_rad) + m2 * np.sin(longitude_rad)
    aside = m1 * np.sin(longitude_rad) - m2 * np.cos(longitude_rad)
    return np.column_stack(
        [
            0.009 * np.sin(latitude_rad) * aside,
            -0.009 * np.cos(2 * latitude_rad) * towards,
            -0.033 * np.sin(2 * latitude_rad) * towards,
        ]
    )


def _raised_by(body_m: Floats, gm_m3_s2: float, up: Floats, latitude: Floats) -> Floats:
    distance_m = np.linalg.norm(body_m, axis=-1, keepdims=True)
    cosine = np.sum(body_m * up, axis=-1, keepdims=True) / distance_m
    across = body_m / distance_m - cosine * up
    zonal = 1.5 * np.sin(latitude[:, None]) ** 2 - 0.5
    love, shida = 0.6078 - 0.0006 * zonal, 0.0847 + 0.0002 * zonal
    second = love * (1.5 * cosine**2 - 0.5) * up + 3 * shida * cosine * across
    third = 0.292 * (2.5 * cosine**2 - 1.5) * cosine * up + 0.015 * (7.5 * cosine**2 - 1.5) * across
    ratio = EARTH_RADIUS_M / distance_m
    return np.asarray(
        gm_m3_s2 / EARTH_GM_M3_S2 * EARTH_RADIUS_M * ratio**3 * (second + ratio * third)
    )


def _frequency_dependence_m(latitude: Floats, longitude: Floats, tai_ns: Ints) -> Floats:
    sums = _BAND_SUMS(tai_ns).view(np.complex128)
    radial, transverse = (sums[:, :2] * np.exp(1j * longitude)[:, None]).T
    east = transverse.real * np.sin(latitude)
    north = transverse.imag * np.cos(2 * latitude) + sums[:, 3].real * np.sin(2 * latitude)
    up = radial.imag * np.sin(2 * latitude) + sums[:, 2].real * (1.5 * np.sin(latitude) ** 2 - 0.5)
    return np.column_stack([east, north, up])


def _band_sums_m(tai_ns: Ints) -> Floats:
    """Sum the radial and transverse phasors of the daily band, then of the long-period band."""
    # TAI can stand in for UT1: a minute's error moves the largest term by 0.05 mm.
    arguments = doodson_arguments_rad(tai_ns, tai_ns / DAY_NS)
    sums = []
    for name, sign in (("site_daily", 1j), ("site_long_period", -1j)):
        multipliers, millimetres = series(name)
        phasors = millimetres[:, 0::2] + sign * millimetres[:, 1::2]
        sums.append(np.exp(1j * arguments @ multipliers.T) @ phasors)
    return np.asarray(1e-3 * np.hstack(sums).view(np.float64))


_BAND_SUMS = Grid(_band_sums_m, HOUR_NS, 96)
