"""Drag, from the tabulated density of the air."""

import math

from orbfuse_fusion.arrays import Floats
from orbfuse_fusion.compiled import part
from orbfuse_fusion.dynamics.geometry import cross, height_m, unit, vector_at
from orbfuse_fusion.dynamics.model import (
    AIR_CELL_WIDTH,
    AIR_CELLS,
    AIR_DEGREE,
    AIR_KNEE_M,
    AIR_ORDER,
    Z_AXIS,
)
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
)
from orbfuse_fusion.earth.constants import (
    EARTH_ROTATION_RAD_S,
)


@part
def drag(
    air: Floats, row: Pack, first_cell: int, sky: Floats, position: Vector, velocity: Vector
) -> Vector:
    """Return the acceleration for a CdA/m of one, in air that turns with the Earth.

    Args:
        row: The time, counted in rows of ``air``.
        sky: Its last column is set if a height is beyond those of ``air``.
    """
    pole = vector_at(sky, Z_AXIS)
    height = maximum(height_m(position, pole), 0.0)
    level = height / ((height + AIR_KNEE_M) * AIR_CELL_WIDTH)
    # A block is a row and a cell. The nodes mostly share one, and then the loop runs once.
    blocks = if_less(level, float(AIR_CELLS), floor(row) * AIR_CELLS + floor(level), math.inf)
    direction, density = unit(position), pack(0.0)
    while least(blocks) < math.inf:
        block = int(least(blocks))
        before, cell = divmod(block, AIR_CELLS)
        if first_cell <= cell < first_cell + air.shape[1] - 3:
            early, late = air[before, cell - first_cell :], air[before + 1, cell - first_cell :]
            logs = _log_density(early, late, row - floor(row), level - floor(level), direction)
            density = if_less(blocks, block + 0.5, exp(logs), density)
        else:
            store(pack(1.0), sky, len(sky) - 1)
        blocks = if_less(blocks, block + 0.5, math.inf, blocks)
    wind = velocity - EARTH_ROTATION_RAD_S * cross(pole, position)
    return wind * (-0.5 * density * sqrt(dot(wind, wind)))


@part
def _log_density(early: Floats, late: Floats, t: Pack, x: Pack, direction: Vector) -> Pack:
    """Interpolate between two rows, a share t of the way, and a share x up through a cell."""
    rest = 1.0 - x
    w0, w3 = rest * rest * rest * (1 / 6), x * x * x * (1 / 6)
    w1 = 2 / 3 - x * x * (1.0 - 0.5 * x)
    w2 = 1.0 - w0 - w1 - w3
    total, real, imaginary, at = pack(0.0), pack(1.0), pack(0.0), 0
    for order in range(AIR_ORDER + 1):
        for is_imaginary in range(2 if order else 1):
            first = second = pack(0.0)
            for _ in range(AIR_DEGREE + 1 - order):
                first = first * direction.z + _spline(early, at, w0, w1, w2, w3)
                second = second * direction.z + _spline(late, at, w0, w1, w2, w3)
                at += 1
            total += (first + t * (second - first)) * (imaginary if is_imaginary else real)
        real, imaginary = (
            real * direction.x - imaginary * direction.y,
            real * direction.y + imaginary * direction.x,
        )
    return total


@part
def _spline(cells: Floats, at: int, w0: Pack, w1: Pack, w2: Pack, w3: Pack) -> Pack:
    low = w0 * load(cells, 0, at) + w1 * load(cells, 1, at)
    return low + w2 * load(cells, 2, at) + w3 * load(cells, 3, at)
