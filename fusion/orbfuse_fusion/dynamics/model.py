"""The forces on one object, laid out as the kernels read them."""

from typing import NamedTuple

from orbfuse_fusion.arrays import Floats, Ints

# Columns of the parameters of a lane: CrA/m, CdA/m and the empirical acceleration.
RADIATION, DRAG = 0, 1
EMPIRICAL = slice(2, 5)
PARAMETERS = 5

AXES = ("GCRF", "RTN", "TNW")
INERTIAL_AXES, RTN_AXES, TNW_AXES = range(3)

# Where things start in a row of ``Model.sky``: the rotations from CIRS to GCRF and from ITRF to
# TIRS, the Earth rotation angle less its nominal growth, the Sun, the Moon and the tidal terms.
POLE, WOBBLE, ANGLE, SUN, MOON, TIDES = 0, 9, 18, 19, 22, 25
SKY_STEP_S = 1800
# In a row that has been read for some times, the axes of ITRF stand in place of the first rotation.
X_AXIS, Y_AXIS, Z_AXIS = POLE, POLE + 3, POLE + 6

# Columns of ``Model.burns``. The push is the change of velocity of an impulse, or else thrust
# over the first mass; the loss is the share of that mass that the burn uses.
PUSH, BURN_AXES, LOSS = 0, 3, 4

# Density is tabulated at even steps of h / (h + AIR_KNEE_M), which crowds the nodes where the
# scale height changes fastest. At each, its logarithm is a polynomial in the GCRF direction.
AIR_STEP_S = 10_800
AIR_KNEE_M = 200e3
AIR_CELLS = 50
AIR_CEILING_M = 2500e3
AIR_CELL_WIDTH = AIR_CEILING_M / (AIR_CEILING_M + AIR_KNEE_M) / AIR_CELLS
AIR_DEGREE, AIR_ORDER = 7, 3
AIR_TERMS = sum(AIR_DEGREE + 1 - abs(order) for order in range(-AIR_ORDER, AIR_ORDER + 1))


class Model(NamedTuple):
    """Tables and switches. Times in seconds count from ``origin_tai_ns``.

    Attributes:
        oblateness_m2: 3/2 J2 R².
        terms: The static field without J2, as ``harmonics.arrange`` lays it out.
        resolved_decay: Steps are short enough to follow the degrees n at which (R / r)^n is
            above e to minus this.
        tide_degree: Zero for no tides.
        sky: What depends on time alone; row i holds time (i - 1) ``SKY_STEP_S``.
        air: Cubic B-spline coefficients in height, shape (times, cells + 3, ``AIR_TERMS``).
            Empty for no drag.
        first_air_row: The number i of its first row, which holds time (i - 1/2) ``AIR_STEP_S``:
            the middle of the three hours of one ap index.
        first_air_cell: The lowest of its cells.
        burn_tai_ns: Each manoeuvre's start and end, in order, shape (burns, 2).
        tolerance_m: The error allowed in one step.
    """

    origin_tai_ns: int
    gm_m3_s2: float
    radius_m: float
    oblateness_m2: float
    degree: int
    terms: Floats
    tide_degree: int
    sky: Floats
    air: Floats
    first_air_row: int
    first_air_cell: int
    sun_gm_m3_s2: float
    moon_gm_m3_s2: float
    radiation_pressure: bool
    earth_radiation: bool
    relativity: bool
    empirical_axes: int
    burn_tai_ns: Ints
    burns: Floats
    tolerance_m: float
    resolved_decay: float
