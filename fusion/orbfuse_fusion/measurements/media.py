"""The neutral atmosphere: zenith delays, their mapping to any elevation, and refractivity.

A layer of the atmosphere is four numbers: its zenith delay in metres, and the coefficients a, b
and c of the continued fraction that maps it down. Every function takes arrays of shape (n,).
"""

import erfa
import numpy as np

from orbfuse_fusion.arrays import Floats

_CELSIUS_K = 273.15

# Mendes et al. (2002), FCULa. Rows a, b, c; columns 1, temperature (°C), cos latitude, height (m).
_FCUL_A = np.array(
    [
        [1.21008e-3, 1.7295e-6, 3.191e-5, -1.8478e-8],
        [3.04965e-3, 2.346e-6, -1.035e-4, -1.856e-8],
        [6.8777e-2, 1.972e-5, -3.458e-3, 1.060e-7],
    ]
)

# Niell (1996), tables 3 and 4. Rows a, b, c; one column a latitude.
_NIELL_LATITUDES_RAD = np.radians([15.0, 30.0, 45.0, 60.0, 75.0])
_NIELL_DRY_MEAN = [
    [1.2769934e-3, 1.2683230e-3, 1.2465397e-3, 1.2196049e-3, 1.2045996e-3],
    [2.9153695e-3, 2.9152299e-3, 2.9288445e-3, 2.9022565e-3, 2.9024912e-3],
    [6.2610505e-2, 6.2837393e-2, 6.3721774e-2, 6.3824265e-2, 6.4258455e-2],
]
_NIELL_DRY_SEASONAL = [
    [0.0, 1.2709626e-5, 2.6523662e-5, 3.4000452e-5, 4.1202191e-5],
    [0.0, 2.1414979e-5, 3.0160779e-5, 7.2562722e-5, 1.1723375e-4],
    [0.0, 9.0128400e-5, 4.3497037e-5, 8.4795348e-4, 1.7037206e-3],
]
_NIELL_WET = [
    [5.8021897e-4, 5.6794847e-4, 5.8118019e-4, 5.9727542e-4, 6.1641693e-4],
    [1.4275268e-3, 1.5138625e-3, 1.4572752e-3, 1.5007428e-3, 1.7599082e-3],
    [4.3472961e-2, 4.6729510e-2, 4.3908931e-2, 4.4626982e-2, 5.4736038e-2],
]


def standard_weather(height_m: Floats) -> tuple[Floats, Floats, Floats]:
    """Return pressure (Pa), temperature (K) and relative humidity where none was measured.

    The troposphere of the ISO standard atmosphere, half saturated.
    """
    temperature_k = 288.15 - 0.0065 * np.minimum(height_m, 11_000.0)
    pressure_pa = 101_325.0 * (temperature_k / 288.15) ** 5.25588
    return pressure_pa, temperature_k, np.full_like(height_m, 0.5)


def vapour_pressure_pa(pressure_pa: Floats, temperature_k: Floats, humidity: Floats) -> Floats:
    """Return the partial pressure of water vapour, by the CIPM formula (Davis, 1992)."""
    t = temperature_k
    saturated_pa = np.exp(1.2378847e-5 * t**2 - 1.9121316e-2 * t + 33.93711047 - 6343.1645 / t)
    enhancement = 1.00062 + 3.14e-8 * pressure_pa + 5.6e-7 * (t - _CELSIUS_K) ** 2
    return np.asarray(humidity * enhancement * saturated_pa)


def laser_layer(
    latitude_rad: Floats,
    height_m: Floats,
    pressure_pa: Floats,
    temperature_k: Floats,
    vapour_pa: Floats,
    wavelength_m: Floats,
) -> Floats:
    """Return the whole atmosphere as one layer for light, shape (n, 4).

    Mendes and Pavlis (2004), as in the IERS Conventions (2010), section 9.1, with 375 ppm of CO2.
    """
    square = (1e-6 / wavelength_m) ** 2
    dry_dispersion = (0.01 * (1 + 0.534e-6 * (375 - 450))) * (
        19990.975 * (238.0185 + square) / (238.0185 - square) ** 2
        + 579.55174 * (57.362 + square) / (57.362 - square) ** 2
    )
    wet_dispersion = 0.003101 * np.polyval(
        [7 * 0.004028, 5 * -0.03238, 3 * 2.6422, 295.235], square
    )
    zenith_m = (
        2.416579e-5 * dry_dispersion * pressure_pa
        + 1e-6 * (5.316 * wet_dispersion - 3.759 * dry_dispersion) * vapour_pa
    ) / _relative_gravity(latitude_rad, height_m)
    terms = [np.ones_like(height_m), temperature_k - _CELSIUS_K, np.cos(latitude_rad), height_m]
    return np.column_stack([zenith_m, np.column_stack(terms) @ _FCUL_A.T])


def radio_layers(
    latitude_rad: Floats,
    height_m: Floats,
    pressure_pa: Floats,
    temperature_k: Floats,
    vapour_pa: Floats,
    day_of_year: Floats,
) -> tuple[Floats, Floats]:
    """Return the dry and the wet layer for radio waves, each of shape (n, 4).

    Zenith delays of Saastamoinen (1972), with the mapping functions of Niell (1996).
    """

    def at_latitude(table: list[list[float]]) -> Floats:
        latitude = np.abs(latitude_rad)
        return np.column_stack([np.interp(latitude, _NIELL_LATITUDES_RAD, row) for row in table])

    winter = np.cos(2 * np.pi * (day_of_year - 28) / 365.25) * np.where(latitude_rad < 0, -1, 1)
    dry = at_latitude(_NIELL_DRY_MEAN) - winter[:, None] * at_latitude(_NIELL_DRY_SEASONAL)
    dry_m = 2.2768e-5 * pressure_pa / _relative_gravity(latitude_rad, height_m)
    wet_m = 2.277e-5 * (1255 / temperature_k + 0.05) * vapour_pa
    return np.column_stack([dry_m, dry]), np.column_stack([wet_m, at_latitude(_NIELL_WET)])


def refraction_rad(
    pressure_pa: Floats, temperature_k: Floats, humidity: Floats, wavelength_m: Floats
) -> Floats:
    """Return the constant that multiplies the tangent of the zenith distance."""
    constant, _ = erfa.refco(
        pressure_pa / 100, temperature_k - _CELSIUS_K, humidity, wavelength_m * 1e6
    )
    return np.asarray(constant)


def _relative_gravity(latitude_rad: Floats, height_m: Floats) -> Floats:
    return np.asarray(1 - 0.00266 * np.cos(2 * latitude_rad) - 2.8e-7 * height_m)
