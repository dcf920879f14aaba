"""The accelerations in GCRF, in the three groups that the integrator treats apart."""

import math

from orbfuse_fusion.arrays import Floats
from orbfuse_fusion.compiled import part
from orbfuse_fusion.dynamics.drag import drag
from orbfuse_fusion.dynamics.geometry import along, cross, vector_at
from orbfuse_fusion.dynamics.harmonics import harmonic_acceleration
from orbfuse_fusion.dynamics.model import (
    AIR_CELL,
    AIR_STEP_S,
    ANGLE,
    BURN_AXES,
    LOSS,
    MOON,
    POLE,
    PUSH,
    SKY_STEP_S,
    SUN,
    WOBBLE,
    Z_AXIS,
    Model,
)
from orbfuse_fusion.dynamics.shadow import sunlit_share
from orbfuse_fusion.dynamics.simd import (
    Vector,
    dot,
    load,
    sqrt,
    store,
    vector,
)
from orbfuse_fusion.earth.constants import (
    ASTRONOMICAL_UNIT_M,
    EARTH_ROTATION_RAD_S,
    SOLAR_PRESSURE_N_M2,
    SPEED_OF_LIGHT_M_S,
    SUN_GM_M3_S2,
)

# The Earth's angular momentum for each kilogram; the pole of its orbit, and the momentum of that.
_SPIN_M2_S = 9.8e8
_OBLIQUITY_RAD = math.radians(23.4393)
_ECLIPTIC_Y, _ECLIPTIC_Z = -math.sin(_OBLIQUITY_RAD), math.cos(_OBLIQUITY_RAD)
_YEARLY_M2_S = math.sqrt(SUN_GM_M3_S2 * ASTRONOMICAL_UNIT_M)


@part
def read_sky(table: Floats, time_s: float, sky: Floats) -> None:
    """Interpolate a row of ``Model.sky``, and put the axes of ITRF in place of its rotations."""
    row = int(time_s / SKY_STEP_S)
    t = time_s / SKY_STEP_S - row
    even, odd = t * (t - 1.0) * (1 / 6), (t + 1.0) * (t - 2.0) * 0.5
    w0, w1, w2, w3 = even * (2.0 - t), odd * (t - 1.0), -odd * t, even * (t + 1.0)
    store(-1.0, sky, table.shape[1] + AIR_CELL)
    for i in range(table.shape[1]):
        early = w0 * load(table, row, i) + w1 * load(table, row + 1, i)
        store(early + w2 * load(table, row + 2, i) + w3 * load(table, row + 3, i), sky, i)
    angle = load(sky, ANGLE) + EARTH_ROTATION_RAD_S * time_s
    cosine, sine = math.cos(angle), math.sin(angle)
    for i in range(POLE, POLE + 3):
        x, y, z = load(sky, i), load(sky, i + 3), load(sky, i + 6)
        x, y = cosine * x + sine * y, cosine * y - sine * x
        for axis in range(0, 9, 3):
            at = WOBBLE + axis
            store(x * load(sky, at) + y * load(sky, at + 1) + z * load(sky, at + 2), sky, i + axis)


@part
def main_acceleration(
    gm_m3_s2: float, oblateness_m2: float, position: Vector, pole: Vector
) -> Vector:
    """Return the central force and J2."""
    inverse_squared = 1.0 / dot(position, position)
    north = dot(position, pole)
    bulge = oblateness_m2 * inverse_squared
    inward = position * (1.0 + bulge * (1.0 - 5.0 * north * north * inverse_squared))
    return (inward + pole * (2.0 * bulge * north)) * (
        -gm_m3_s2 * inverse_squared * sqrt(inverse_squared)
    )


@part
def other_acceleration(
    model: Model,
    time_s: float,
    sky: Floats,
    position: Vector,
    velocity: Vector,
    areas: Vector,
    push: Vector,
    earthlight: Vector,
) -> Vector:
    """Return Sun, Moon, light, drag, empirical acceleration and thrust."""
    sun = vector_at(sky, SUN)
    total = model.sun_gm_m3_s2 * _tidal_pull(position, sun)
    total += model.moon_gm_m3_s2 * _tidal_pull(position, vector_at(sky, MOON))
    total += along(model.empirical_axes, push, position, velocity)
    surface, mass = vector(0.0, 0.0, 0.0), 1.0
    if model.radiation_pressure:
        surface += areas.x * (_sunlight(position, sun) + earthlight)
    if model.air.shape[0]:
        row, now = time_s / AIR_STEP_S + 0.5 - model.first_air_row, sky[model.sky.shape[1] :]
        pole = vector_at(sky, Z_AXIS)
        surface += areas.y * drag(
            model.air, row, model.first_air_cell, now, position, velocity, pole
        )
    for b in range(model.burns.shape[0]):
        start_s = (model.burn_tai_ns[b, 0] - model.origin_tai_ns) / 1e9
        end_s = (model.burn_tai_ns[b, 1] - model.origin_tai_ns) / 1e9
        if start_s < time_s < end_s:
            surface += burn_push(model.burns, b, position, velocity)
            mass -= load(model.burns, b, LOSS) * (time_s - start_s) / (end_s - start_s)
        elif start_s < time_s:
            mass -= load(model.burns, b, LOSS)
    return total + surface * (1.0 / mass)


@part
def field_acceleration(
    terms: Floats,
    held: int,
    degree: int,
    radius_m: float,
    axes: tuple[Vector, Vector, Vector],
    position: Vector,
) -> Vector:
    """Return the pull of some harmonics over GM, given the axes of ITRF."""
    x, y, z = axes
    fixed = vector(dot(x, position), dot(y, position), dot(z, position))
    field = harmonic_acceleration(terms, held, degree, radius_m, fixed)
    return x * field.x + y * field.y + z * field.z


@part
def burn_push(burns: Floats, burn: int, position: Vector, velocity: Vector) -> Vector:
    """Return a burn's push in GCRF."""
    push = vector(load(burns, burn, PUSH), load(burns, burn, PUSH + 1), load(burns, burn, PUSH + 2))
    return along(int(load(burns, burn, BURN_AXES)), push, position, velocity)


@part
def _tidal_pull(position: Vector, body: Vector) -> Vector:
    """Return a body's pull on the object less its pull on the Earth, over its GM."""
    offset = body - position
    near, far = dot(offset, offset), dot(body, body)
    return offset * (1.0 / (near * sqrt(near))) - body * (1.0 / (far * sqrt(far)))


@part
def _sunlight(position: Vector, sun: Vector) -> Vector:
    """Return the acceleration for a CrA/m of one."""
    away = position - sun
    squared = dot(away, away)
    pressure = SOLAR_PRESSURE_N_M2 * ASTRONOMICAL_UNIT_M * ASTRONOMICAL_UNIT_M
    return away * (pressure * sunlit_share(position, sun) / (squared * sqrt(squared)))


@part
def relativity(gm_m3_s2: float, sky: Floats, position: Vector, velocity: Vector) -> Vector:
    """Schwarzschild, Lense-Thirring and de Sitter: IERS Conventions (2010), eq. (10.12)."""
    inverse = 1.0 / sqrt(dot(position, position))
    outward = (4.0 * gm_m3_s2 * inverse - dot(velocity, velocity)) * position
    static = outward + 4.0 * dot(position, velocity) * velocity
    spin, sun = _SPIN_M2_S * vector_at(sky, Z_AXIS), vector_at(sky, SUN)
    dragged = cross(velocity, spin - position * (3.0 * inverse * inverse * dot(position, spin)))
    geodetic = cross(vector(0.0, _ECLIPTIC_Y, _ECLIPTIC_Z), velocity)
    total = (static + 2.0 * dragged) * (gm_m3_s2 * inverse * inverse * inverse)
    total += geodetic * (3.0 * SUN_GM_M3_S2 * _YEARLY_M2_S / (dot(sun, sun) * sqrt(dot(sun, sun))))
    return total * (1 / (SPEED_OF_LIGHT_M_S * SPEED_OF_LIGHT_M_S))
