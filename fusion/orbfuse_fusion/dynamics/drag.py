"""Drag, from the tabulated density of the air."""

from orbfuse_fusion.arrays import Floats
from orbfuse_fusion.compiled import part
from orbfuse_fusion.dynamics.geometry import cross, height_m, unit
from orbfuse_fusion.dynamics.model import (
    AIR_CEILING_M,
    AIR_CELL_WIDTH,
    AIR_CELLS,
    AIR_DEGREE,
    AIR_KNEE_M,
    AIR_ORDER,
    AIR_STEP_S,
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
)
from orbfuse_fusion.earth.constants import (
    EARTH_ROTATION_RAD_S,
)


@part
def drag(air: Floats, time_s: float, position: Vector, velocity: Vector, pole: Vector) -> Vector:
    """Return the acceleration for a CdA/m of one, in air that turns with the Earth."""
    height = maximum(height_m(position, pole), 0.0)
    level = height / ((height + AIR_KNEE_M) * AIR_CELL_WIDTH)
    cells, direction = floor(level), unit(position)
    density = pack(0.0)
    # Lanes nearly always share one cell of height, and then this loop runs once.
    while least(cells) < AIR_CELLS:
        cell = least(cells)
        value = exp(_log_density(air, time_s, int(cell), level - cell, direction))
        density = if_less(cells, cell + 0.5, value, density)
        cells = if_less(cells, cell + 0.5, AIR_CEILING_M, cells)
    wind = velocity - EARTH_ROTATION_RAD_S * cross(pole, position)
    return wind * (-0.5 * density * sqrt(dot(wind, wind)))


@part
def _log_density(air: Floats, time_s: float, cell: int, x: Pack, direction: Vector) -> Pack:
    row = int(time_s / AIR_STEP_S + 0.5)
    later = time_s / AIR_STEP_S + 0.5 - row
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
