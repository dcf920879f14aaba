"""The push of the sunlight that the Earth reflects, and of its heat.

Knocke, Ries and Tapley (1988): the ground is a Lambertian sphere, whose albedo and emissivity are
series in latitude with a term that follows the seasons.
"""

import math

import numpy as np

from orbfuse_fusion.compiled import part
from orbfuse_fusion.dynamics.geometry import cross, unit
from orbfuse_fusion.dynamics.simd import Vector, dot, load, maximum, minimum, pack, sqrt, vector
from orbfuse_fusion.earth.constants import ASTRONOMICAL_UNIT_M, EARTH_RADIUS_M, SOLAR_PRESSURE_N_M2

# The terms in P0, P1 and P2 of the sine of latitude. That in P1 is for the December solstice.
_ALBEDO, _EMISSIVITY = (0.34, 0.10, 0.29), (0.68, -0.07, -0.18)
_SOLSTICE_SINE = math.sin(math.radians(-23.44))

_RINGS, _SPOKES = 3, 6
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(_RINGS)
# For each ring: the cosine μ of the object's zenith angle on the ground, and its part of ∫ 2μ dμ.
_COSINES, _SHARES = (_NODES + 1) / 2, _WEIGHTS * (_NODES + 1) / 2
_AZIMUTHS_RAD = np.pi * (2 * np.arange(_SPOKES) + np.arange(_RINGS)[:, None]) / _SPOKES
_SUNWARD, _SIDEWAYS = np.cos(_AZIMUTHS_RAD), np.sin(_AZIMUTHS_RAD)


@part
def earthlight(position: Vector, sun: Vector, pole: Vector) -> Vector:
    """Return the acceleration of a sphere with a CrA/m of one.

    With M what leaves the ground, this is (R/r)² / c times the mean of M (up - tan θ spoke) over
    the Earth's disc as projected on the horizon, where θ is a place's angle from the nadir.
    """
    up, to_sun = unit(position), unit(sun)
    size = minimum(EARTH_RADIUS_M / sqrt(dot(position, position)), 1.0)
    level = to_sun - up * dot(up, to_sun)
    sunward = level * (1.0 / sqrt(dot(level, level) + 1e-30))
    sideways, season = cross(up, sunward), dot(to_sun, pole) * (1 / _SOLSTICE_SINE)
    total = vector(0.0, 0.0, 0.0)
    for ring in range(_RINGS):
        zenith_cosine = load(_COSINES, ring)
        zenith_sine = math.sqrt(1.0 - zenith_cosine * zenith_cosine)
        sine = size * zenith_sine
        cosine = sqrt(1.0 - sine * sine)
        # The angle at the Earth's centre is the zenith angle less that from the nadir.
        below = up * (zenith_cosine * cosine + zenith_sine * sine)
        aside = zenith_sine * cosine - zenith_cosine * sine
        upward, inward = pack(0.0), vector(0.0, 0.0, 0.0)
        for k in range(_SPOKES):
            spoke = sunward * load(_SUNWARD, ring, k) + sideways * load(_SIDEWAYS, ring, k)
            ground = below + spoke * aside
            north = dot(ground, pole)
            first, second = season * north, 1.5 * north * north - 0.5
            albedo = _ALBEDO[0] + _ALBEDO[1] * first + _ALBEDO[2] * second
            emissivity = _EMISSIVITY[0] + _EMISSIVITY[1] * first + _EMISSIVITY[2] * second
            leaving = albedo * maximum(dot(ground, to_sun), 0.0) + 0.25 * emissivity
            upward += leaving
            inward += spoke * leaving
        total += (up * upward - inward * (sine / cosine)) * (load(_SHARES, ring) / _SPOKES)
    pressure = SOLAR_PRESSURE_N_M2 * ASTRONOMICAL_UNIT_M * ASTRONOMICAL_UNIT_M / dot(sun, sun)
    return total * (pressure * size * size)
