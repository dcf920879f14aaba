"""Drag, from the tabulated density of the air."""

from orbfuse_fusion.arrays import Floats
from orbfuse_fusion.compiled import part
from orbfuse_fusion.dynamics.geometry import cross, height_m, unit
from orbfuse_fusion.dynamics.model import (
    AIR_BLEND,
    AIR_CEILING_M,
    AIR_CELL,
    AIR_CELL_WIDTH,
    AIR_CELLS,
    AIR_DEGREE,
    AIR_KNEE_M,
    AIR_MISSED,
    AIR_ORDER,
    AIR_TERMS,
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
    minimum,
    pack,
    sqrt,
    store,
)
from orbfuse_fusion.earth.constants import (
    EARTH_ROTATION_RAD_S,
)


@part
def drag(
    air: Floats,
    row: float,
    first_cell: int,
    now: Floats,
    position: Vector,
    velocity: Vector,
    pole: Vector,
) -> Vector:
    """Return the acceleration for a CdA/m of one, in air that turns with the Earth.

    Args:
        row: The time, counted in rows of ``air``.
        now: The air at that time, of ``AIR_COLUMNS``.
    """
    height = maximum(height_m(position, pole), 0.0)
    level = height / ((height + AIR_KNEE_M) * AIR_CELL_WIDTH)
    cells, direction = floor(level), unit(position)
    density = pack(0.0)
    # Lanes nearly always share one cell of height, and then this loop runs once.
    while least(cells) < AIR_CELLS:
        cell = least(cells)
        if first_cell <= cell < first_cell + air.shape[1] - 3:
            if load(now, AIR_CELL) != cell:
                _blend(air, row, int(cell) - first_cell, now)
                store(cell, now, AIR_CELL)
            value = exp(_log_density(now, minimum(level - cell, 1.0), direction))
            density = if_less(cells, cell + 0.5, value, density)
        else:
            store(1.0, now, AIR_MISSED)
        cells = if_less(cells, cell + 0.5, AIR_CEILING_M, cells)
    wind = velocity - EARTH_ROTATION_RAD_S * cross(pole, position)
    return wind * (-0.5 * density * sqrt(dot(wind, wind)))


@part
def _blend(air: Floats, row: float, cell: int, now: Floats) -> None:
    """Interpolate a cell's coefficients in time."""
    before = int(row)
    for k in range(4):
        for at in range(AIR_TERMS):
            early, late = load(air, before, cell + k, at), load(air, before + 1, cell + k, at)
            store(early + (row - before) * (late - early), now, AIR_BLEND + k * AIR_TERMS + at)


@part
def _log_density(now: Floats, x: Pack, direction: Vector) -> Pack:
    rest = 1.0 - x
    w0, w3 = rest * rest * rest * (1 / 6), x * x * x * (1 / 6)
    w1 = 2 / 3 - x * x * (1.0 - 0.5 * x)
    w2 = 1.0 - w0 - w1 - w3
    total, real, imaginary, at = pack(0.0), pack(1.0), pack(0.0), AIR_BLEND
    for order in range(AIR_ORDER + 1):
        for is_imaginary in range(2 if order else 1):
            polynomial = pack(0.0)
            for _ in range(AIR_DEGREE + 1 - order):
                low = w0 * load(now, at) + w1 * load(now, at + AIR_TERMS)
                high = w2 * load(now, at + 2 * AIR_TERMS) + w3 * load(now, at + 3 * AIR_TERMS)
                polynomial = polynomial * direction.z + (low + high)
                at += 1
            total += polynomial * (imaginary if is_imaginary else real)
        real, imaginary = (
            real * direction.x - imaginary * direction.y,
            real * direction.y + imaginary * direction.x,
        )
    return total
