"""One step of Gauss-Legendre collocation for all lanes, and its dense output.

The acceleration over a step is the polynomial through its values at the nodes, which gives
order 2n from n nodes (Hairer, Lubich and Wanner 2006, section II.1). The nodes' positions come
from iteration. The central force and J2 are cheap, and are swept until they settle; the
perturbations are evaluated twice, the first time with a shortened gravity field, and more often
only under strong drag or thrust.
"""

import math

import numpy as np
from numpy.polynomial import legendre

from orbfuse_fusion.arrays import Floats
from orbfuse_fusion.compiled import part
from orbfuse_fusion.dynamics.earthlight import earthlight
from orbfuse_fusion.dynamics.forces import (
    field_acceleration,
    main_acceleration,
    other_acceleration,
    read_sky,
    relativity,
)
from orbfuse_fusion.dynamics.geometry import one_lane, vector_at, vectors_down, with_vector
from orbfuse_fusion.dynamics.model import SUN, TIDES, X_AXIS, Y_AXIS, Z_AXIS, Model
from orbfuse_fusion.dynamics.simd import (
    WIDTH,
    Pack,
    Vector,
    dot,
    greatest,
    if_less,
    least,
    load,
    maximum,
    minimum,
    pack,
    sqrt,
    store,
    vector,
)

FEWEST_NODES, MOST_NODES = 4, 12

# Rows of the work array, whose shape is (ROWS, packs, 3, WIDTH). For each lane: CrA/m and CdA/m
# as x and y, the empirical acceleration, and the state at the step's start. For each node: the
# position (and one more for the step's end), the whole acceleration, two of its
# parts, the Earth's light, and the harmonics at the first lane with their three gradients. Last,
# the Legendre coefficients of the dense position and velocity.
AREAS, PUSH, POSITION, VELOCITY, PLACES = range(5)
ACCELERATIONS = PLACES + MOST_NODES + 1
_OTHER = ACCELERATIONS + MOST_NODES
_FIELD = _OTHER + MOST_NODES
_LIGHT = _FIELD + MOST_NODES
_SHARED = _LIGHT + MOST_NODES
_CURVE = _SHARED + 4 * MOST_NODES
ROWS = _CURVE + 2 * (MOST_NODES + 2)

# What the weights of the nodes' accelerations give: the velocity and the position at each node
# and at the end; the Legendre coefficients of those two; and those of the acceleration itself.
_ONCE, _TWICE, _SERIES_ONCE, _SERIES_TWICE, _SERIES = range(5)

# The sweeps of the main force stop when it changes by less than these shares of itself.
_FIRST_CHANGE, _MIDDLE_CHANGE, _LAST_CHANGE = 1e-5, 1e-8, 1e-12
_MOST_SWEEPS, _MOST_PASSES = 20, 10
FAILED = 1e100
# A degree n is skipped once (R / r)^n is below e to minus this: under 1e-12 m/s².
_NEGLIGIBLE_DECAY = 16.0
# The first pass takes this many degrees of the field, and more near the ground.
_DRAFT_DEGREE = 12
# The first lane's place, and a metre from it along each axis.
_PROBES_M = np.eye(4, 3, k=-1)


def _tableau() -> tuple[Floats, Floats]:
    """Return the nodes on a step of length one, and the weights, for each number of nodes."""
    nodes = np.ones((MOST_NODES + 1, MOST_NODES + 1))
    weights = np.zeros((MOST_NODES + 1, 5, MOST_NODES + 2, MOST_NODES))
    for n in range(FEWEST_NODES, MOST_NODES + 1):
        x, quadrature = legendre.leggauss(n)
        nodes[n, :n] = (x + 1) / 2
        series = (np.arange(n) + 0.5)[:, None] * legendre.legvander(x, n - 1).T * quadrature
        weights[n, _SERIES, :n, :n] = series
        for times, values, coefficients in ((1, _ONCE, _SERIES_ONCE), (2, _TWICE, _SERIES_TWICE)):
            integral = legendre.legint(series, times, lbnd=-1, scl=0.5)
            weights[n, coefficients, : n + times, :n] = integral
            weights[n, values, : n + 1, :n] = legendre.legval(np.append(x, 1.0), integral).T
    return nodes, weights


NODES, _WEIGHTS = _tableau()


@part
def take_step(
    model: Model, time_s: float, step_s: float, n: int, lanes: int, work: Floats, sky: Floats
) -> float:
    """Solve for the accelerations at n nodes; return the error over its tolerance."""
    for i in range(n):
        read_sky(model.sky, time_s + step_s * load(NODES, n, i), sky[i])
        for p in range(work.shape[1]):
            for row in range(ACCELERATIONS + i, _SHARED, MOST_NODES):
                store(vector(0.0, 0.0, 0.0), work, row, p)
    # An acceleration that is wrong for a step moves the object by about this much for each unit.
    lever_s2 = abs(step_s) * _radian_s(work, model.gm_m3_s2)
    limit, change, error, settled = _FIRST_CHANGE, 0.0, 0.0, False
    for passes in range(_MOST_PASSES):
        if not _settle(model.gm_m3_s2, model.oblateness_m2, step_s, n, work, sky, limit):
            return FAILED
        if passes == 1:
            error = _unresolved_m(work, step_s, n) / model.tolerance_m
        if settled or error > 1.0:
            return error
        before, change = change, _perturb(model, time_s, step_s, n, lanes, work, sky, passes == 0)
        # The changes shrink geometrically, so the next can be foretold.
        settled = passes > 0 and change * change * lever_s2 <= before * model.tolerance_m
        limit = _LAST_CHANGE if settled else _MIDDLE_CHANGE
    return FAILED


@part
def _combine(work: Floats, p: int, n: int, kind: int, row: int) -> Vector:
    total = vector(0.0, 0.0, 0.0)
    for j in range(n):
        total += load(_WEIGHTS, n, kind, row, j) * load(work, ACCELERATIONS + j, p)
    return total


@part
def _position_at(work: Floats, p: int, n: int, node: int, step_s: float) -> Vector:
    drift = load(NODES, n, node) * load(work, VELOCITY, p)
    return load(work, POSITION, p) + step_s * (drift + step_s * _combine(work, p, n, _TWICE, node))


@part
def _velocity_at(work: Floats, p: int, n: int, node: int, step_s: float) -> Vector:
    return load(work, VELOCITY, p) + step_s * _combine(work, p, n, _ONCE, node)


@part
def _largest(squares: Pack) -> float:
    """Return the root of the largest lane; a NaN counts as very large."""
    return float(greatest(sqrt(if_less(squares, FAILED, squares, FAILED))))


@part
def _radian_s(work: Floats, gm_m3_s2: float) -> float:
    squared = dot(load(work, POSITION, 0), load(work, POSITION, 0))
    return float(least(sqrt(squared * sqrt(squared) / gm_m3_s2)))


@part
def _settle(
    gm_m3_s2: float,
    oblateness_m2: float,
    step_s: float,
    n: int,
    work: Floats,
    sky: Floats,
    limit: float,
) -> bool:
    """Sweep the main force over the nodes, the rest held, until the positions agree with it.

    Every lane gets the same number of sweeps, which keeps their differences smooth.
    """
    for _ in range(_MOST_SWEEPS):
        excess = pack(0.0)
        for i in range(n):
            pole = vector_at(sky[i], Z_AXIS)
            for p in range(work.shape[1]):
                position = _position_at(work, p, n, i, step_s)
                main = main_acceleration(gm_m3_s2, oblateness_m2, position, pole)
                whole = main + (load(work, _OTHER + i, p) + load(work, _FIELD + i, p))
                change = whole - load(work, ACCELERATIONS + i, p)
                excess = if_less(
                    dot(change, change), limit * limit * dot(whole, whole), excess, 1.0
                )
                store(position, work, PLACES + i, p)
                store(whole, work, ACCELERATIONS + i, p)
        if greatest(excess) == 0.0:
            return True
    return False


@part
def _perturb(
    model: Model,
    time_s: float,
    step_s: float,
    n: int,
    lanes: int,
    work: Floats,
    sky: Floats,
    draft: bool,
) -> float:
    """Evaluate the perturbations afresh; return by how much those not from the field changed."""
    lowest_m = least_radius_m(work, PLACES, n)
    degree = felt_degree(model.degree, model.radius_m, lowest_m, _NEGLIGIBLE_DECAY)
    if draft:
        degree = min(
            degree,
            _DRAFT_DEGREE
            + felt_degree(degree, model.radius_m, lowest_m, 0.1 * model.resolved_decay),
        )
    is_close = lanes == 1 or _spread_m(work) < model.cloud_m
    if is_close:
        _share(model, n, work, sky, degree, draft, 4 if draft and lanes > 1 else 1)
    total, radius_m, tide_degree = pack(0.0), model.radius_m, model.tide_degree
    for i in range(n):
        node_s, now = time_s + step_s * load(NODES, n, i), sky[i]
        axes = vector_at(now, X_AXIS), vector_at(now, Y_AXIS), vector_at(now, Z_AXIS)
        centre, tide = one_lane(load(work, PLACES + i, 0), 0), vector(0.0, 0.0, 0.0)
        for p in range(work.shape[1]):
            position, velocity = load(work, PLACES + i, p), _velocity_at(work, p, n, i, step_s)
            if is_close:
                field = _extrapolate(work, _SHARED + 4 * i, position - centre, lanes)
            else:
                field = field_acceleration(
                    model.terms, model.degree, degree, radius_m, axes, position
                )
                if draft and model.earth_radiation:
                    store(earthlight(position, vector_at(now, SUN), axes[2]), work, _LIGHT + i, p)
            if tide_degree and not draft and not (is_close and p):
                place = centre if is_close else position
                tide = field_acceleration(
                    now[TIDES:], tide_degree, tide_degree, radius_m, axes, place
                )
            field = model.gm_m3_s2 * (field + tide)
            if model.relativity and not draft:
                field += relativity(model.gm_m3_s2, now, position, velocity)
            areas, push = load(work, AREAS, p), load(work, PUSH, p)
            light = load(work, _LIGHT + i, 0 if is_close else p)
            other = other_acceleration(model, node_s, now, position, velocity, areas, push, light)
            change = other - load(work, _OTHER + i, p)
            total += dot(change, change)
            change += field - load(work, _FIELD + i, p)
            store(load(work, ACCELERATIONS + i, p) + change, work, ACCELERATIONS + i, p)
            store(field, work, _FIELD + i, p)
            store(other, work, _OTHER + i, p)
    return _largest(total / (n * work.shape[1]))


@part
def _share(
    model: Model, n: int, work: Floats, sky: Floats, degree: int, draft: bool, probes: int
) -> None:
    """Evaluate the costly forces at the first lane alone, with the nodes in place of the lanes.

    The Earth's light and the harmonics' gradient need be no better than the draft has them.
    """
    for first in range(0, n, WIDTH):
        nodes = sky[first:n]
        count = len(nodes) if len(nodes) < WIDTH else WIDTH
        centres = _first_lanes(work, PLACES + first, count)
        pole = vectors_down(nodes, Z_AXIS)
        axes = vectors_down(nodes, X_AXIS), vectors_down(nodes, Y_AXIS), pole
        value = vector(0.0, 0.0, 0.0)
        for probe in range(probes):
            place = centres + vector_at(_PROBES_M[probe], 0)
            field = field_acceleration(
                model.terms, model.degree, degree, model.radius_m, axes, place
            )
            for j in range(count):
                store(one_lane(field - value, j), work, _SHARED + 4 * (first + j) + probe, 0)
            value = value if probe else field
        if draft and model.earth_radiation:
            light = earthlight(centres, vectors_down(nodes, SUN), pole)
            for j in range(count):
                store(one_lane(light, j), work, _LIGHT + first + j, 0)


@part
def _first_lanes(work: Floats, row: int, count: int) -> Vector:
    """Return the first lane of some rows, a row in each lane."""
    vectors = one_lane(load(work, row, 0), 0)
    for j in range(1, count):
        vectors = with_vector(vectors, j, load(work, row + j, 0))
    return vectors


@part
def _extrapolate(work: Floats, row: int, offset: Vector, lanes: int) -> Vector:
    """Return a shared field at some offsets from the first lane."""
    if lanes == 1:
        return load(work, row, 0)
    rise = load(work, row + 1, 0) * offset.x + load(work, row + 2, 0) * offset.y
    return load(work, row, 0) + (rise + load(work, row + 3, 0) * offset.z)


@part
def _spread_m(work: Floats) -> float:
    """Return how far the farthest lane is from the first at the step's start."""
    squared = pack(0.0)
    for p in range(work.shape[1]):
        offset = load(work, POSITION, p) - one_lane(load(work, POSITION, 0), 0)
        squared = maximum(squared, dot(offset, offset))
    return _largest(squared)


@part
def felt_degree(degree: int, radius_m: float, distance_m: float, decay: float) -> int:
    """Return the highest n, up to a degree, at which (R / r)^n is above e to minus ``decay``."""
    each = math.log(distance_m / radius_m)
    return int(decay / each) if each * degree > decay else degree


@part
def _unresolved_m(work: Floats, step_s: float, n: int) -> float:
    """Estimate the error within the step from the last term of the acceleration's series.

    The gravity field is left out: its wavelengths are known, and the step was chosen for them.
    """
    worst = pack(0.0)
    for p in range(work.shape[1]):
        last = vector(0.0, 0.0, 0.0)
        for j in range(n):
            smooth = load(work, ACCELERATIONS + j, p) - load(work, _FIELD + j, p)
            last += load(_WEIGHTS, n, _SERIES, n - 1, j) * smooth
        worst = maximum(worst, dot(last, last))
    return _largest(worst) * step_s * step_s / (16 * n * n)


@part
def least_radius_m(work: Floats, row: int, rows: int) -> float:
    """Return the least length of the vectors in some rows."""
    squared = pack(FAILED)
    for i in range(row, row + rows):
        for p in range(work.shape[1]):
            squared = minimum(squared, dot(load(work, i, p), load(work, i, p)))
    return float(least(sqrt(squared)))


@part
def place_end(work: Floats, step_s: float, n: int) -> None:
    """Put the position at the step's end after those of the nodes."""
    for p in range(work.shape[1]):
        store(_position_at(work, p, n, n, step_s), work, PLACES + n, p)


@part
def advance(work: Floats, step_s: float, n: int) -> None:
    """Make the step's end the next step's start."""
    for p in range(work.shape[1]):
        store(load(work, PLACES + n, p), work, POSITION, p)
        store(_velocity_at(work, p, n, n, step_s), work, VELOCITY, p)


@part
def fit_curve(work: Floats, step_s: float, n: int) -> None:
    """Compute the coefficients of the dense output."""
    for p in range(work.shape[1]):
        for k in range(n + 2):
            store(step_s * step_s * _combine(work, p, n, _SERIES_TWICE, k), work, _CURVE + 2 * k, p)
            store(step_s * _combine(work, p, n, _SERIES_ONCE, k), work, _CURVE + 2 * k + 1, p)


@part
def on_curve(work: Floats, p: int, step_s: float, n: int, fraction: Pack) -> tuple[Vector, Vector]:
    """Return the position and velocity at a fraction of the step."""
    position, velocity = step_s * fraction * load(work, VELOCITY, p), vector(0.0, 0.0, 0.0)
    x, before, value = 2.0 * fraction - 1.0, pack(0.0), pack(1.0)
    for k in range(n + 2):
        position += value * load(work, _CURVE + 2 * k, p)
        velocity += value * load(work, _CURVE + 2 * k + 1, p)
        before, value = value, ((2 * k + 1) * x * value - k * before) * (1 / (k + 1))
    return load(work, POSITION, p) + position, load(work, VELOCITY, p) + velocity
