"""The accelerations in GCRF, in the three groups that the integrator treats apart."""

import math

from orbfuse_fusion.arrays import Floats
from orbfuse_fusion.compiled import part
from orbfuse_fusion.dynamics.drag import drag
from orbfuse_fusion.dynamics.geometry import along, cross, vector_at
from orbfuse_fusion.dynamics.harmonics import harmonic_acceleration
from orbfuse_fusion.dynamics.model import (
    AIR_STEP_S,
    ANGLE,
    BURN_AXES,
    LOSS,
    MOON,
    POLE,
    PUSH,
    SKY_STEP_S,
    SUN,
    TIDES,
    WOBBLE,
    X_AXIS,
    Y_AXIS,
    Z_AXIS,
    Model,
)
from orbfuse_fusion.dynamics.shadow import sunlit_share
from orbfuse_fusion.dynamics.simd import (
    WIDTH,
    Pack,
    Vector,
    dot,
    floor,
    if_less,
    lane,
    least,
    load,
    pack,
    sqrt,
    store,
    vector,
    with_lane,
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
def read_sky(table: Floats, time_s: Pack, columns: int, sky: Floats) -> None:
    """Interpolate some of ``Model.sky``, and put the axes of ITRF in place of its rotations."""
    place = time_s * (1 / SKY_STEP_S)
    rows, t = floor(place), place - floor(place)
    even, odd = t * (t - 1.0) * (1 / 6), (t + 1.0) * (t - 2.0) * 0.5
    w0, w1, w2, w3 = even * (2.0 - t), odd * (t - 1.0), -1.0 * odd * t, even * (t + 1.0)
    # The times mostly share one row, and then this loop runs once.
    while least(rows) < len(table):
        row, edge = int(least(rows)), least(rows) + 0.5
        for i in range(columns):
            early = w0 * load(table, row, i) + w1 * load(table, row + 1, i)
            late = w2 * load(table, row + 2, i) + w3 * load(table, row + 3, i)
            store(if_less(rows, edge, early + late, load(sky, i)), sky, i)
        rows = if_less(rows, edge, math.inf, rows)
    angle = cosine = sine = load(sky, ANGLE) + EARTH_ROTATION_RAD_S * time_s
    for j in range(WIDTH):
        cosine = with_lane(cosine, j, math.cos(lane(angle, j)))
        sine = with_lane(sine, j, math.sin(lane(angle, j)))
    for i in range(POLE, POLE + 3):
        x, y, z = load(sky, i), load(sky, i + 3), load(sky, i + 6)
        turned = vector(cosine * x + sine * y, cosine * y - sine * x, z)
        for axis in range(0, 9, 3):
            store(dot(turned, vector_at(sky, WOBBLE + axis)), sky, i + axis)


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
    time_s: Pack,
    sky: Floats,
    position: Vector,
    velocity: Vector,
    areas: Vector,
    push: Vector,
    earthlight: Vector,
) -> Vector:
    """Return Sun, Moon, light, drag, empirical acceleration and thrust, within one step."""
    sun = vector_at(sky, SUN)
    total = model.sun_gm_m3_s2 * _tidal_pull(position, sun)
    total += model.moon_gm_m3_s2 * _tidal_pull(position, vector_at(sky, MOON))
    total += along(model.empirical_axes, push, position, velocity)
    surface, mass = vector(0.0, 0.0, 0.0), pack(1.0)
    if model.radiation_pressure:
        surface += areas.x * (_sunlight(position, sun) + earthlight)
    if model.air.shape[0]:
        row = time_s * (1 / AIR_STEP_S) + (0.5 - model.first_air_row)
        surface += areas.y * drag(model.air, row, model.first_air_cell, sky, position, velocity)
    for b in range(model.burns.shape[0]):
        start_s = (model.burn_tai_ns[b, 0] - model.origin_tai_ns) / 1e9
        end_s = (model.burn_tai_ns[b, 1] - model.origin_tai_ns) / 1e9
        if start_s < lane(time_s, 0) < end_s:
            surface += burn_push(model.burns, b, position, velocity)
            mass -= load(model.burns, b, LOSS) * (time_s - start_s) / (end_s - start_s)
        elif start_s < lane(time_s, 0):
            mass -= load(model.burns, b, LOSS)
    return total + surface * (1.0 / mass)


@part
def field_acceleration(
    model: Model, sky: Floats, degree: int, draft: bool, position: Vector, velocity: Vector
) -> Vector:
    """Return the harmonics beyond J2 up to a degree; unless in draft, with tides and relativity."""
    x, y, z = vector_at(sky, X_AXIS), vector_at(sky, Y_AXIS), vector_at(sky, Z_AXIS)
    fixed, radius_m = vector(dot(x, position), dot(y, position), dot(z, position)), model.radius_m
    field = harmonic_acceleration(model.terms, model.degree, degree, radius_m, fixed)
    if model.tide_degree and not draft:
        held = model.tide_degree
        field += harmonic_acceleration(sky[TIDES:], held, held, radius_m, fixed)
    total = model.gm_m3_s2 * (x * field.x + y * field.y + z * field.z)
    if model.relativity and not draft:
        total += _relativity(model.gm_m3_s2, sky, position, velocity)
    return total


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
def _relativity(gm_m3_s2: float, sky: Floats, position: Vector, velocity: Vector) -> Vector:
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
