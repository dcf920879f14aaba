"""One step of Dormand and Prince's method 8(5,3) for all lanes, and its dense output.

Hairer, Nørsett and Wanner, Solving Ordinary Differential Equations I (1993), section II.10.
"""

from importlib.resources import files

import numpy as np

from orbfuse_fusion.arrays import Floats
from orbfuse_fusion.compiled import part
from orbfuse_fusion.dynamics.forces import TRIAL
from orbfuse_fusion.dynamics.simd import Pack, Vector, dot, if_less, load, sqrt, store, vector

_TABLEAU = np.loadtxt(
    (files("orbfuse_fusion.dynamics") / "data" / "dop853.txt").read_text().splitlines()
)
END_STAGE, STAGES = 12, 16
_FIFTH_ORDER, _THIRD_ORDER, _DENSE = 16, 17, 18

# Rows of the work array: the position at the step's start, each stage's velocity and
# acceleration, and the seven coefficients of the dense position and of the dense velocity.
POSITION = TRIAL + 1
VELOCITY = POSITION + 1
ACCELERATION = VELOCITY + STAGES
_CURVE = ACCELERATION + STAGES
ROWS = _CURVE + 14


@part
def _weighted(work: Floats, p: int, row: int, stages: int) -> tuple[Vector, Vector]:
    """Sum the velocities and the accelerations of the first stages by a row of the tableau."""
    velocity = acceleration = vector(0.0, 0.0, 0.0)
    for stage in range(stages):
        weight = load(_TABLEAU, row, stage + 1)
        if weight != 0.0:
            velocity += weight * load(work, VELOCITY + stage, p)
            acceleration += weight * load(work, ACCELERATION + stage, p)
    return velocity, acceleration


@part
def prepare_stage(work: Floats, stage: int, step_s: float) -> float:
    """Set a stage's trial position and velocity, and return its time from the step's start."""
    for p in range(work.shape[1]):
        velocity, acceleration = _weighted(work, p, stage, stage)
        store(load(work, POSITION, p) + step_s * velocity, work, TRIAL, p)
        store(load(work, VELOCITY, p) + step_s * acceleration, work, VELOCITY + stage, p)
    return float(load(_TABLEAU, stage, 0) * step_s)


@part
def step_error_m(work: Floats, p: int, step_s: float, gm_m3_s2: float) -> Pack:
    """Estimate a step's error. A velocity counts as the distance that it makes in a radian."""
    position = load(work, POSITION, p)
    squared = dot(position, position)
    radian_squared_s2 = squared * sqrt(squared) / gm_m3_s2
    a, b = _weighted(work, p, _FIFTH_ORDER, END_STAGE)
    c, d = _weighted(work, p, _THIRD_ORDER, END_STAGE)
    fifth = dot(a, a) + radian_squared_s2 * dot(b, b)
    third = dot(c, c) + radian_squared_s2 * dot(d, d)
    error = abs(step_s) * fifth / sqrt(fifth + 0.01 * third + 1e-100)
    return if_less(error, 1e100, error, 1e100)


@part
def fit_curve(work: Floats, step_s: float) -> None:
    """Compute the coefficients of the dense output from all the stages."""
    for p in range(work.shape[1]):
        for half in range(2):
            rates, curve = VELOCITY + half * STAGES, _CURVE + 7 * half
            change = step_s * _weighted(work, p, END_STAGE, END_STAGE)[half]
            first, last = load(work, rates, p), load(work, rates + END_STAGE, p)
            store(change, work, curve, p)
            store(step_s * first - change, work, curve + 1, p)
            store(2.0 * change - step_s * (first + last), work, curve + 2, p)
        for k in range(4):
            velocity, acceleration = _weighted(work, p, _DENSE + k, STAGES)
            store(step_s * velocity, work, _CURVE + 3 + k, p)
            store(step_s * acceleration, work, _CURVE + 10 + k, p)


@part
def on_curve(work: Floats, p: int, fraction: Pack) -> tuple[Vector, Vector]:
    """Return the position and velocity at a fraction of the step."""
    position = velocity = vector(0.0, 0.0, 0.0)
    for k in range(6, -1, -1):
        factor = 1.0 - fraction if k & 1 else fraction
        position = (position + load(work, _CURVE + k, p)) * factor
        velocity = (velocity + load(work, _CURVE + 7 + k, p)) * factor
    return load(work, POSITION, p) + position, load(work, VELOCITY, p) + velocity
