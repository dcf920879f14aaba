"""The acceleration of every lane at one time, in GCRF."""

import math

from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.compiled import part
from orbfuse_fusion.dynamics.harmonics import harmonic_acceleration
from orbfuse_fusion.dynamics.model import (
    AIR_CEILING_M,
    AIR_CELL_WIDTH,
    AIR_CELLS,
    AIR_DEGREE,
    AIR_KNEE_M,
    AIR_ORDER,
    AIR_STEP_S,
    ANGLE,
    BURN_AXES,
    INERTIAL_AXES,
    LOSS,
    MOON,
    POLE,
    PUSH,
    RTN_AXES,
    SKY_STEP_S,
    SUN,
    TIDES,
    WOBBLE,
    Model,
)
from orbfuse_fusion.dynamics.shadow import sunlit_share
from orbfuse_fusion.dynamics.simd import (
    Pack,
    Vector,
    dot,
    exp,
    floor,
    if_less,
    least,
    load,
    maximum,
    pack,
    sqrt,
    store,
    vector,
)
from orbfuse_fusion.earth.constants import (
    ASTRONOMICAL_UNIT_M,
    EARTH_FLATTENING,
    EARTH_RADIUS_M,
    EARTH_ROTATION_RAD_S,
    SOLAR_PRESSURE_N_M2,
    SPEED_OF_LIGHT_M_S,
)

# The work array has the shape (rows, packs, 3, WIDTH). The forces read these rows: CrA/m and
# CdA/m as x and y, the empirical acceleration, and the position to evaluate at.
COEFFICIENTS, PUSHES, TRIAL = 0, 1, 2

# A degree n is skipped once (R / r)^n is below e to minus this: under 1e-12 m/s².
_NEGLIGIBLE = 16.0


@part
def accelerate(
    model: Model,
    time_s: float,
    middle_s: float,
    work: Floats,
    velocities: int,
    result: int,
    now: Floats,
) -> None:
    """Fill the row ``result`` from the rows ``TRIAL`` and ``velocities``, and ``now`` from the sky.

    ``middle_s`` is a time inside the step. It decides which burns are on, also at the step's ends.
    """
    _interpolate(model.sky, time_s, now)
    x_axis, y_axis, z_axis = _earth_axes(now, time_s)
    sun, moon = vector_at(now, SUN), vector_at(now, MOON)
    mass = _mass_share(model.burn_tai_ns, model.burns, model.origin_tai_ns, time_s, middle_s)
    for p in range(work.shape[1]):
        position, velocity = load(work, TRIAL, p), load(work, velocities, p)
        areas = load(work, COEFFICIENTS, p) * (1.0 / mass)
        radius = sqrt(dot(position, position))
        fixed = vector(dot(x_axis, position), dot(y_axis, position), dot(z_axis, position))
        field = _gravity(model.terms, model.degree, now, model.tide_degree, model.radius_m, fixed)
        total = model.gm_m3_s2 * (x_axis * field.x + y_axis * field.y + z_axis * field.z)
        total += model.sun_gm_m3_s2 * _tidal_pull(position, sun)
        total += model.moon_gm_m3_s2 * _tidal_pull(position, moon)
        if model.radiation_pressure:
            total += areas.x * _sunlight(position, sun)
        if model.air.shape[0]:
            total += areas.y * _drag(model.air, time_s, position, velocity, z_axis)
        if model.relativity:
            total += _schwarzschild(model.gm_m3_s2, position, velocity, radius)
        total += along(model.empirical_axes, load(work, PUSHES, p), position, velocity)
        for b in range(model.burns.shape[0]):
            start_s, end_s = burn_span_s(model.burn_tai_ns, b, model.origin_tai_ns)
            if start_s < middle_s < end_s:
                total += burn_push(model.burns, b, position, velocity) * (1.0 / mass)
        store(total - position * (model.gm_m3_s2 / (radius * radius * radius)), work, result, p)


@part
def vector_at(values: Floats, start: int) -> Vector:
    """Return three neighbouring floats as a vector that all lanes share."""
    return vector(load(values, start), load(values, start + 1), load(values, start + 2))


@part
def along(axes: int, components: Vector, position: Vector, velocity: Vector) -> Vector:
    """Turn components along GCRF, RTN or TNW axes into GCRF."""
    if axes == INERTIAL_AXES or least(-1.0 * dot(components, components)) == 0.0:
        return components
    first = _unit(position if axes == RTN_AXES else velocity)
    third = _unit(_cross(position, velocity))
    return first * components.x + _cross(third, first) * components.y + third * components.z


@part
def burn_span_s(burn_tai_ns: Ints, burn: int, origin_tai_ns: int) -> tuple[float, float]:
    """Return when a burn starts and ends, from an origin."""
    return (burn_tai_ns[burn, 0] - origin_tai_ns) / 1e9, (
        burn_tai_ns[burn, 1] - origin_tai_ns
    ) / 1e9


@part
def burn_push(burns: Floats, burn: int, position: Vector, velocity: Vector) -> Vector:
    """Return a burn's push in GCRF."""
    push = vector(load(burns, burn, PUSH), load(burns, burn, PUSH + 1), load(burns, burn, PUSH + 2))
    return along(int(load(burns, burn, BURN_AXES)), push, position, velocity)


@part
def height_m(position: Vector, pole: Vector) -> Pack:
    """Return the height above the ellipsoid, to second order in the flattening (0.2 m)."""
    radius = sqrt(dot(position, position))
    sine = dot(position, pole) / radius
    bulge = EARTH_FLATTENING * (1.0 - sine * sine) * (1.5 - 2.0 * EARTH_RADIUS_M / radius)
    return radius - EARTH_RADIUS_M * (1.0 - EARTH_FLATTENING * sine * sine * (1.0 + bulge))


@part
def _unit(value: Vector) -> Vector:
    return value * (1.0 / sqrt(dot(value, value)))


@part
def _cross(a: Vector, b: Vector) -> Vector:
    return vector(a.y, a.z, a.x) * vector(b.z, b.x, b.y) - vector(a.z, a.x, a.y) * vector(
        b.y, b.z, b.x
    )


@part
def _interpolate(sky: Floats, time_s: float, now: Floats) -> None:
    """Lagrange's cubic through the four nearest rows."""
    row = int(time_s / SKY_STEP_S)
    x = time_s / SKY_STEP_S - row
    a, b = x * (x - 1.0) * (1 / 6), (x + 1.0) * (x - 2.0) * 0.5
    w0, w1, w2, w3 = a * (2.0 - x), b * (x - 1.0), -b * x, a * (x + 1.0)
    for i in range(now.shape[0]):
        early = w0 * load(sky, row, i) + w1 * load(sky, row + 1, i)
        store(early + w2 * load(sky, row + 2, i) + w3 * load(sky, row + 3, i), now, i)


@part
def _earth_axes(now: Floats, time_s: float) -> tuple[Vector, Vector, Vector]:
    """Return the axes of ITRF in GCRF."""
    angle = load(now, ANGLE) + EARTH_ROTATION_RAD_S * time_s
    cosine, sine = math.cos(angle), math.sin(angle)
    x, y, z = vector_at(now, POLE), vector_at(now, POLE + 3), vector_at(now, POLE + 6)
    x, y = cosine * x + sine * y, cosine * y - sine * x
    a, b, c = vector_at(now, WOBBLE), vector_at(now, WOBBLE + 3), vector_at(now, WOBBLE + 6)
    return x * a.x + y * a.y + z * a.z, x * b.x + y * b.y + z * b.z, x * c.x + y * c.y + z * c.z


@part
def _mass_share(
    burn_tai_ns: Ints, burns: Floats, origin_tai_ns: int, time_s: float, middle_s: float
) -> float:
    share = 1.0
    for b in range(burns.shape[0]):
        start_s, end_s = burn_span_s(burn_tai_ns, b, origin_tai_ns)
        if middle_s > start_s:
            done = 1.0 if middle_s >= end_s else (time_s - start_s) / (end_s - start_s)
            share -= done * load(burns, b, LOSS)
    return share


@part
def _gravity(
    terms: Floats, degree: int, now: Floats, tide_degree: int, radius_m: float, fixed: Vector
) -> Vector:
    decay = 0.5 * math.log(least(dot(fixed, fixed)) / (radius_m * radius_m))
    used = int(_NEGLIGIBLE / decay) if decay * degree > _NEGLIGIBLE else degree
    field = harmonic_acceleration(terms, 0, degree, used, radius_m, fixed)
    if tide_degree:
        used = (
            int(0.5 * _NEGLIGIBLE / decay)
            if decay * tide_degree > 0.5 * _NEGLIGIBLE
            else tide_degree
        )
        field += harmonic_acceleration(now, TIDES, tide_degree, used, radius_m, fixed)
    return field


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
def _schwarzschild(gm_m3_s2: float, position: Vector, velocity: Vector, radius: Pack) -> Vector:
    """IERS Conventions (2010), the first line of eq. (10.12)."""
    inverse = 1.0 / radius
    outward = (4.0 * gm_m3_s2 * inverse - dot(velocity, velocity)) * position
    scale = gm_m3_s2 / (SPEED_OF_LIGHT_M_S * SPEED_OF_LIGHT_M_S) * inverse * inverse * inverse
    return scale * (outward + 4.0 * dot(position, velocity) * velocity)


@part
def _drag(air: Floats, time_s: float, position: Vector, velocity: Vector, pole: Vector) -> Vector:
    """Return the acceleration for a CdA/m of one, in air that turns with the Earth."""
    height = maximum(height_m(position, pole), 0.0)
    level = height / ((height + AIR_KNEE_M) * AIR_CELL_WIDTH)
    cells, direction = floor(level), _unit(position)
    density = pack(0.0)
    # Lanes nearly always share one cell of height, and then this loop runs once.
    while least(cells) < AIR_CELLS:
        cell = least(cells)
        value = exp(_log_density(air, time_s, int(cell), level - cell, direction))
        density = if_less(cells, cell + 0.5, value, density)
        cells = if_less(cells, cell + 0.5, AIR_CEILING_M, cells)
    wind = velocity - EARTH_ROTATION_RAD_S * _cross(pole, position)
    return wind * (-0.5 * density * sqrt(dot(wind, wind)))


@part
def _log_density(air: Floats, time_s: float, cell: int, x: Pack, direction: Vector) -> Pack:
    row = int(time_s / AIR_STEP_S)
    later = time_s / AIR_STEP_S - row
    rest = 1.0 - x
    w0, w3 = rest * rest * rest * (1 / 6), x * x * x * (1 / 6)
    w1 = 2 / 3 - x * x * (1.0 - 0.5 * x)
    w2 = 1.0 - w0 - w1 - w3
    total = pack(0.0)
    for r in range(row, row + 2):
        real, imaginary, at = pack(later if r > row else 1.0 - later), pack(0.0), 0
        for order in range(AIR_ORDER + 1):
            for phase in (real, imaginary):
                polynomial = pack(0.0)
                for _ in range(AIR_DEGREE + 1 - order):
                    low = w0 * load(air, r, cell, at) + w1 * load(air, r, cell + 1, at)
                    term = low + w2 * load(air, r, cell + 2, at) + w3 * load(air, r, cell + 3, at)
                    polynomial = polynomial * direction.z + term
                    at += 1
                total += polynomial * phase
            real, imaginary = (
                real * direction.x - imaginary * direction.y,
                real * direction.y + imaginary * direction.x,
            )
    return total
