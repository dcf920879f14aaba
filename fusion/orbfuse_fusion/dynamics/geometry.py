"""Vector geometry for the kernels."""

from orbfuse_fusion.arrays import Floats
from orbfuse_fusion.compiled import part
from orbfuse_fusion.dynamics.model import (
    INERTIAL_AXES,
    RTN_AXES,
)
from orbfuse_fusion.dynamics.simd import (
    Pack,
    Vector,
    dot,
    least,
    load,
    sqrt,
    vector,
)
from orbfuse_fusion.earth.constants import (
    EARTH_FLATTENING,
    EARTH_RADIUS_M,
)


@part
def vector_at(values: Floats, start: int) -> Vector:
    """Return three neighbouring floats, or packs, as a vector."""
    return vector(load(values, start), load(values, start + 1), load(values, start + 2))


@part
def along(axes: int, components: Vector, position: Vector, velocity: Vector) -> Vector:
    """Turn components along GCRF, RTN or TNW axes into GCRF."""
    if axes == INERTIAL_AXES or least(-1.0 * dot(components, components)) == 0.0:
        return components
    first = unit(position if axes == RTN_AXES else velocity)
    third = unit(cross(position, velocity))
    return first * components.x + cross(third, first) * components.y + third * components.z


@part
def height_m(position: Vector, pole: Vector) -> Pack:
    """Return the height above the ellipsoid, to second order in the flattening (0.2 m)."""
    radius = sqrt(dot(position, position))
    sine = dot(position, pole) / radius
    bulge = EARTH_FLATTENING * (1.0 - sine * sine) * (2.0 * EARTH_RADIUS_M / radius - 0.5)
    return radius - EARTH_RADIUS_M * (1.0 - EARTH_FLATTENING * sine * sine * (1.0 + bulge))


@part
def unit(value: Vector) -> Vector:
    """Return a vector over its length."""
    return value * (1.0 / sqrt(dot(value, value)))


@part
def cross(a: Vector, b: Vector) -> Vector:
    """Return the vector product."""
    return vector(a.y, a.z, a.x) * vector(b.z, b.x, b.y) - vector(a.z, a.x, a.y) * vector(
        b.y, b.z, b.x
    )
