"""How much acceleration the force model misses."""

from dataclasses import dataclass

import numpy as np

from orbfuse_fusion.arrays import Floats
from orbfuse_fusion.dynamics.elements import perigee_radius_m
from orbfuse_fusion.earth.constants import EARTH_GM_M3_S2, EARTH_RADIUS_M, SOLAR_PRESSURE_N_M2

# The noise from the gravity field falls off with this power of the distance beyond perigee.
FALL_OFF = 8

# Each density is an acceleration squared times the time for which it acts one way. Gravity does no
# net work, so along the track, where work would move the object most, that time is very short.
_GRAVITY_TIMES_S = np.array([100.0, 0.1, 100.0])
# What is missing from the tides and the coefficients, at the Earth's surface.
_FIELD_ERROR_M_S2 = 1e-7
# The share of radiation pressure that a sphere does not describe.
_RADIATION_SHARE = 0.02
_RADIATION_TIME_S = 4e4


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class ProcessNoise:
    """Spectral densities of white acceleration in m²/s³: radial, along the track, across it.

    Attributes:
        near: The part that fades with height, at perigee, shape (3,).
        far: The part that is the same everywhere, shape (3,).
    """

    near: Floats
    far: Floats
    perigee_m: float

    def density(self, radius_m: float) -> Floats:
        """Return the whole density at a distance from the Earth's centre, shape (3,)."""
        return self.far + self.near * min(1.0, self.perigee_m / radius_m) ** FALL_OFF


def default_noise(state: Floats, radiation_m2_kg: float, gravity_degree: int) -> ProcessNoise:
    """Return the noise that suits an orbit. The error of drag is not in it.

    The degrees that the field leaves out have the size that Kaula's rule gives, 1e-5 / n².
    """
    perigee_m = max(float(perigee_radius_m(state[:6])), EARTH_RADIUS_M + 100e3)
    ratio = EARTH_RADIUS_M / perigee_m
    degrees = np.arange(max(gravity_degree, 1) + 1, gravity_degree + 200, dtype=np.float64)
    coefficients = np.where(degrees == 2, 2.2e-4, 1e-5 / degrees**2)
    shares = ratio ** (2 * degrees) * (degrees + 1) * (2 * degrees + 1) ** 2 * coefficients**2
    omitted = (EARTH_GM_M3_S2 / perigee_m**2) ** 2 * shares.sum()
    radiation = _RADIATION_SHARE * SOLAR_PRESSURE_N_M2 * radiation_m2_kg
    return ProcessNoise(
        near=(omitted + (_FIELD_ERROR_M_S2 * ratio**4) ** 2) * _GRAVITY_TIMES_S,
        far=np.full(3, radiation**2 * _RADIATION_TIME_S),
        perigee_m=perigee_m,
    )
