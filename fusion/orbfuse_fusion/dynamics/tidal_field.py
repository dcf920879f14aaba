"""What the tides add to the gravity field. IERS Conventions (2010), chapter 6."""

from functools import cache

import numpy as np

from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.dynamics.gravity_field import GravityField
from orbfuse_fusion.earth.bodies import moon_position_m, sun_position_m
from orbfuse_fusion.earth.constants import EARTH_GM_M3_S2, MOON_GM_M3_S2, SUN_GM_M3_S2
from orbfuse_fusion.earth.earth import Earth
from orbfuse_fusion.earth.tidal_series import doodson_arguments_rad, ocean_phasors, series
from orbfuse_fusion.earth.time import DAY_NS

SOLID_DEGREE, OCEAN_DEGREE = 4, 8

# The figure axis follows the secular pole, eq. (6.5). For static fields that hold in 2000, this is
# the yearly change of C21 - i S21.
POLE_DRIFTS = {"EGM2008": -0.682e-11 - 1.407e-11j}
_YEAR_NS = 365.25 * DAY_NS

# Table 6.3, anelastic.
_LOVE_2 = np.array([0.30190, 0.29830 - 0.00144j, 0.30102 - 0.00130j])
_LOVE_2_PLUS = np.array([-0.00089, -0.00080, -0.00057])
_LOVE_3 = np.array([0.093, 0.093, 0.093, 0.094])


def tidal_coefficients(earth: Earth, tai_ns: Ints, field: GravityField, ocean: bool) -> Floats:
    """Return what to add to a tide-free C and S, shape (n, 2, degree + 1, degree + 1)."""
    size = 1 + (OCEAN_DEGREE if ocean else SOLID_DEGREE)
    # Throughout, a coefficient is the complex number C - iS.
    change = np.zeros((len(tai_ns), size, size), dtype=np.complex128)
    for position_m, gm in ((moon_position_m, MOON_GM_M3_S2), (sun_position_m, SUN_GM_M3_S2)):
        second, third = _forcing(
            earth.from_gcrf("ITRF", tai_ns, position_m(tai_ns)) / field.radius_m
        )
        change[:, 2, :3] += gm / EARTH_GM_M3_S2 * _LOVE_2 * second
        change[:, 3, :4] += gm / EARTH_GM_M3_S2 * _LOVE_3 * third
        change[:, 4, :3] += gm / EARTH_GM_M3_S2 * _LOVE_2_PLUS * second
    arguments = doodson_arguments_rad(
        tai_ns, tai_ns / DAY_NS + earth.ut1_minus_tai_s(tai_ns) / 86_400
    )
    change[:, 2, :3] += _frequency_dependence(arguments)
    change[:, 2, 1] += _pole_tide(earth, tai_ns, ocean)
    change[:, 2, 1] += POLE_DRIFTS.get(field.name, 0.0) * tai_ns / _YEAR_NS
    if ocean:
        multipliers, prograde, retrograde = _ocean_waves()
        phasors = ocean_phasors(arguments, multipliers)
        change += np.tensordot(phasors, prograde, 1) + np.tensordot(phasors.conj(), retrograde, 1)
    change.imag[:, :, 0] = 0.0
    return np.stack([change.real, -change.imag], axis=1)


def _forcing(body: Floats) -> tuple[Floats, Floats]:
    """Return eq. (6.6) for degrees 2 and 3 without Love numbers or mass; distances in radii."""
    distance = np.linalg.norm(body, axis=1)
    z, w = body[:, 2] / distance, (body[:, 0] - 1j * body[:, 1]) / distance
    second = np.sqrt([5 / 4, 15, 15 / 4]) * np.column_stack([3 * z**2 - 1, z * w, w**2])
    third = np.sqrt([7 / 4, 21 / 8, 105 / 4, 35 / 8]) * np.column_stack(
        [5 * z**3 - 3 * z, (5 * z**2 - 1) * w, z * w**2, w**3]
    )
    return second / (5 * distance[:, None] ** 3), third / (7 * distance[:, None] ** 4)


def _frequency_dependence(arguments: Floats) -> Floats:
    """Eqs. (6.8a) and (6.8b), for orders 0 to 2."""
    multipliers, amplitudes = series("solid_field")
    waves = np.exp(1j * arguments @ multipliers.T) * (amplitudes @ [1e-12, 1e-12j])
    return np.asarray(waves @ (multipliers[:, :1] == range(3)) * [1, -1j, 1])


def _pole_tide(earth: Earth, tai_ns: Ints, ocean: bool) -> Floats:
    """Sections 6.4 and 6.5."""
    m1, m2 = earth.orientation_table.wobble_arcsec(tai_ns)
    change = -1.333e-9 * ((m1 + 0.0115 * m2) - 1j * (m2 - 0.0115 * m1))
    if ocean:
        change += -2.1778e-10 * (m1 - 0.01724 * m2) + 1.7232e-10j * (m2 - 0.03365 * m1)
    return np.asarray(change)


@cache
def _ocean_waves() -> tuple[Floats, Floats, Floats]:
    """Return each wave's multipliers and its two sets of coefficients in eq. (6.15)."""
    multipliers, columns = series("ocean_field")
    waves, wave = np.unique(multipliers, axis=0, return_inverse=True)
    amplitudes = np.zeros((2, len(waves), OCEAN_DEGREE + 1, OCEAN_DEGREE + 1), dtype=np.complex128)
    degree, order = columns[:, :2].T.astype(np.int64)
    amplitudes[0, wave, degree, order] = columns[:, 2:4] @ [1e-11, -1e-11j]
    amplitudes[1, wave, degree, order] = columns[:, 4:6] @ [1e-11, 1e-11j]
    return waves, amplitudes[0], amplitudes[1]
