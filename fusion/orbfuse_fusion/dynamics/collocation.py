"""One step of Gauss-Legendre collocation for some lanes, and its dense output.

The acceleration over a step is the polynomial through its values at the nodes, which gives
order 2n from n nodes (Hairer, Lubich and Wanner 2006, section II.1). The nodes' positions come
from iteration. The central force and J2 are cheap, and are swept until they settle; the
perturbations are evaluated twice, the first time with a shortened gravity field, and more often
only under strong drag or thrust.

A pack holds ``WIDTH`` successive nodes of one lane, so a lone orbit fills the registers too.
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
)
from orbfuse_fusion.dynamics.geometry import cross, vector_at
from orbfuse_fusion.dynamics.model import SUN, TIDES, Z_AXIS, Model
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
    store,
    vector,
)
from orbfuse_fusion.earth.constants import EARTH_ROTATION_RAD_S

MOST_NODES = 16
MOST_PACKS = MOST_NODES // WIDTH

# Rows of the work array, whose shape is (lanes, ROWS, 3, WIDTH). First what is the same at every
# node: CrA/m and CdA/m as x and y, the empirical acceleration, and the state at the step's start.
# Then for each pack of nodes: the position (and one more for the step's end), the whole
# acceleration, two of its parts, and the Earth's light. Last, the Legendre coefficients of the
# dense position and velocity.
AREAS, PUSH, POSITION, VELOCITY, PLACES = range(5)
ACCELERATIONS = PLACES + MOST_PACKS + 1
_OTHER = ACCELERATIONS + MOST_PACKS
_FIELD = _OTHER + MOST_PACKS
_LIGHT = _FIELD + MOST_PACKS
_CURVE = _LIGHT + MOST_PACKS
_SLOPE = _CURVE + MOST_PACKS + 1
ROWS = _SLOPE + MOST_PACKS + 1

# What the weights of the nodes' accelerations give: the velocity and the position at each node
# and at the end; the Legendre coefficients of those two; and the last one of the acceleration.
# Then the acceleration and its rate, without the terms that one pack of nodes cannot hold, or two.
_ONCE, _TWICE, _SERIES_ONCE, _SERIES_TWICE, _LAST_TERM, _SMOOTHED = range(6)
_KINDS = _SMOOTHED + 4

# The sweeps of the main force stop when it changes by less than these shares of itself.
_FIRST_CHANGE, _MIDDLE_CHANGE, _LAST_CHANGE = 1e-5, 1e-8, 1e-12
_MOST_SWEEPS, _MOST_PASSES = 20, 10
FAILED = 1e100
# A degree n is skipped once (R / r)^n is below e to minus this: under 1e-12 m/s².
_NEGLIGIBLE_DECAY = 16.0
# The first pass takes this many degrees of the field, and more near the ground.
_DRAFT_DEGREE = 12
# A cloud's perturbations are not evaluated again for a move that is this far below a scale height.
_CLOUD_MOVE_M = 1.0
# An object that is slower than this over the ground learns nothing of the field's gradient.
_AT_REST_M_S = 100.0


def _tableau() -> tuple[Floats, Floats]:
    """Return the nodes on a step of length one, and the weights, for each number of packs."""
    nodes = np.ones((MOST_PACKS + 1, MOST_NODES + WIDTH))
    weights = np.zeros((MOST_PACKS + 1, _KINDS, MOST_NODES + WIDTH, MOST_NODES))
    for packs in range(1, MOST_PACKS + 1):
        x, quadrature = legendre.leggauss(n := packs * WIDTH)
        nodes[packs, :n], own = (x + 1) / 2, weights[packs, :, :, :n]
        series = (np.arange(n) + 0.5)[:, None] * legendre.legvander(x, n - 1).T * quadrature
        own[_LAST_TERM] = series[-1]
        for times, values, coefficients in ((1, _ONCE, _SERIES_ONCE), (2, _TWICE, _SERIES_TWICE)):
            own[coefficients, : n + times] = legendre.legint(series, times, lbnd=-1, scl=0.5)
            own[values] = legendre.legval(2 * nodes[packs] - 1, own[coefficients]).T
        for few in (1, 2):
            at, kind = legendre.leggauss(few * WIDTH)[0], _SMOOTHED + 2 * (few - 1)
            for times in (0, 1):
                terms = legendre.legder(series, times, scl=2)[: len(at)]
                own[kind + times, : len(at)] = legendre.legval(at, terms).T
    by_pack = weights.reshape(MOST_PACKS + 1, _KINDS, -1, WIDTH, MOST_NODES).mT
    return nodes.reshape(MOST_PACKS + 1, -1, WIDTH), np.ascontiguousarray(by_pack)


NODES, _WEIGHTS = _tableau()


@part
def take_step(
    model: Model,
    time_s: float,
    step_s: float,
    packs: int,
    work: Floats,
    sky: Floats,
    lead: Floats,
    lead_packs: int,
) -> float:
    """Solve for the accelerations at the nodes; return the error over its tolerance.

    Args:
        lead: For a cloud, the first lane, which has taken the step already.
        lead_packs: Its packs of nodes, or zero if the lanes are no cloud.
    """
    cloud = lead_packs > 0
    for p in range(packs):
        columns = TIDES if cloud else model.sky.shape[1]
        read_sky(model.sky, time_s + step_s * load(NODES, packs, p), columns, sky[p])
        for i in range(len(work)):
            for row in range(ACCELERATIONS + p, _CURVE, MOST_PACKS):
                store(vector(0.0, 0.0, 0.0), work, i, row)
    # An acceleration that is wrong for a step moves the object by about this much for each unit.
    lever_s2 = abs(step_s) * _radian_s(work, model.gm_m3_s2)
    limit, change, error, settled = _FIRST_CHANGE, 0.0, 0.0, False
    for passes in range(_MOST_PASSES):
        if not _settle(model.gm_m3_s2, model.oblateness_m2, step_s, packs, work, sky, limit):
            return FAILED
        if passes == 1 and not cloud:
            error = _unresolved_m(work, step_s, packs) / model.tolerance_m
        if settled or error > 1.0:
            return error
        if cloud and not passes:
            _borrow_field(lead, lead_packs, step_s, packs, work, sky)
        before = change
        change = _perturb(model, time_s, step_s, packs, work, sky, cloud, passes == 0)
        # The changes shrink geometrically, so the next can be foretold.
        settled = passes > 0 and change * change * lever_s2 <= before * model.tolerance_m
        settled |= cloud and change * step_s * step_s < _CLOUD_MOVE_M
        limit = _LAST_CHANGE if settled and not cloud else _MIDDLE_CHANGE
    return FAILED


@part
def _one(work: Floats, i: int, row: int, j: int) -> Vector:
    """Return one of the vectors that a row holds."""
    return vector(load(work, i, row, 0, j), load(work, i, row, 1, j), load(work, i, row, 2, j))


@part
def _combine(work: Floats, i: int, row: int, packs: int, kind: int, p: int) -> Vector:
    total = vector(0.0, 0.0, 0.0)
    for q in range(packs):
        for j in range(WIDTH):
            total += load(_WEIGHTS, packs, kind, p, q * WIDTH + j) * _one(work, i, row + q, j)
    return total


@part
def _position_at(work: Floats, i: int, packs: int, p: int, step_s: float) -> Vector:
    drift = load(NODES, packs, p) * load(work, i, VELOCITY)
    fall = _combine(work, i, ACCELERATIONS, packs, _TWICE, p)
    return load(work, i, POSITION) + step_s * (drift + step_s * fall)


@part
def _velocity_at(work: Floats, i: int, packs: int, p: int, step_s: float) -> Vector:
    return load(work, i, VELOCITY) + step_s * _combine(work, i, ACCELERATIONS, packs, _ONCE, p)


@part
def _largest(squares: Pack) -> float:
    """Return the root of the largest; a NaN counts as very large."""
    return math.sqrt(greatest(if_less(squares, FAILED, squares, FAILED)))


@part
def _radian_s(work: Floats, gm_m3_s2: float) -> float:
    return math.sqrt(least_radius_m(work, POSITION, 1) ** 3 / gm_m3_s2)


@part
def _settle(
    gm_m3_s2: float,
    oblateness_m2: float,
    step_s: float,
    packs: int,
    work: Floats,
    sky: Floats,
    limit: float,
) -> bool:
    """Sweep the main force over the nodes, the rest held, until the positions agree with it.

    Every lane gets the same number of sweeps, which keeps their differences smooth.
    """
    for _ in range(_MOST_SWEEPS):
        excess = pack(0.0)
        for p in range(packs):
            pole = vector_at(sky[p], Z_AXIS)
            # Two short loops let the processor work on several lanes at once.
            for i in range(len(work)):
                store(_position_at(work, i, packs, p, step_s), work, i, PLACES + p)
            for i in range(len(work)):
                main = main_acceleration(gm_m3_s2, oblateness_m2, load(work, i, PLACES + p), pole)
                whole = main + (load(work, i, _OTHER + p) + load(work, i, _FIELD + p))
                change = whole - load(work, i, ACCELERATIONS + p)
                excess = if_less(
                    dot(change, change), limit * limit * dot(whole, whole), excess, 1.0
                )
                store(whole, work, i, ACCELERATIONS + p)
        if greatest(excess) == 0.0:
            return True
    return False


@part
def _perturb(
    model: Model,
    time_s: float,
    step_s: float,
    packs: int,
    work: Floats,
    sky: Floats,
    cloud: bool,
    draft: bool,
) -> float:
    """Evaluate the perturbations afresh; return by how much those not from the field changed."""
    lowest_m = least_radius_m(work, PLACES, packs)
    degree = felt_degree(model.degree, model.radius_m, lowest_m, _NEGLIGIBLE_DECAY)
    if draft:
        more = felt_degree(degree, model.radius_m, lowest_m, 0.14 * model.resolved_decay)
        degree = min(degree, _DRAFT_DEGREE + more)
    total = pack(0.0)
    for p in range(packs):
        node_s, now = time_s + step_s * load(NODES, packs, p), sky[p]
        for i in range(len(work)):
            position, velocity = load(work, i, PLACES + p), _velocity_at(work, i, packs, p, step_s)
            # The Earth's light need be no better than the draft has it, and a cloud shares it.
            if draft and model.earth_radiation and not (cloud and i):
                light = earthlight(position, vector_at(now, SUN), vector_at(now, Z_AXIS))
                store(light, work, i, _LIGHT + p)
            areas, push = load(work, i, AREAS), load(work, i, PUSH)
            light = load(work, 0 if cloud else i, _LIGHT + p)
            other = other_acceleration(model, node_s, now, position, velocity, areas, push, light)
            change = other - load(work, i, _OTHER + p)
            total += dot(change, change)
            if not cloud:
                field = field_acceleration(model, now, degree, draft, position, velocity)
                change += field - load(work, i, _FIELD + p)
                store(field, work, i, _FIELD + p)
            store(load(work, i, ACCELERATIONS + p) + change, work, i, ACCELERATIONS + p)
            store(other, work, i, _OTHER + p)
    return _largest(total / (packs * len(work)))


@part
def _borrow_field(
    lead: Floats, lead_packs: int, step_s: float, packs: int, work: Floats, sky: Floats
) -> None:
    """Give a cloud the field, smoothed, and its gradient G as far as the first lane felt it.

    That lane moves through the field with a velocity u, and so knows w = G u. The least symmetric
    G that agrees keeps each lane's Jacobi integral, and so its period, as the whole field would.
    """
    anchor, kind = len(work) - 1, _SMOOTHED + 2 * (packs - 1)
    for p in range(packs):
        spin = EARTH_ROTATION_RAD_S * vector_at(sky[p], Z_AXIS)
        centre = load(work, anchor, PLACES + p)
        u = _velocity_at(work, anchor, packs, p, step_s) - cross(spin, centre)
        field = _combine(lead, 0, _FIELD, lead_packs, kind, p)
        w = _combine(lead, 0, _FIELD, lead_packs, kind + 1, p) * (1 / step_s) - cross(spin, field)
        inverse = 1.0 / (dot(u, u) + _AT_REST_M_S**2)
        w = (w - u * (0.5 * dot(u, w) * inverse)) * inverse
        for i in range(len(work)):
            apart = load(work, i, PLACES + p) - centre
            store(field + (u * dot(w, apart) + w * dot(u, apart)), work, i, _FIELD + p)


@part
def felt_degree(degree: int, radius_m: float, distance_m: float, decay: float) -> int:
    """Return the highest n, up to a degree, at which (R / r)^n is above e to minus ``decay``."""
    each = math.log(distance_m / radius_m)
    return int(decay / each) if each * degree > decay else degree


@part
def _unresolved_m(work: Floats, step_s: float, packs: int) -> float:
    """Estimate the error within the step from the last term of the acceleration's series.

    The gravity field is left out: its wavelengths are known, and the step was chosen for them.
    """
    worst = pack(0.0)
    for i in range(len(work)):
        last = _combine(work, i, ACCELERATIONS, packs, _LAST_TERM, 0)
        last -= _combine(work, i, _FIELD, packs, _LAST_TERM, 0)
        worst = maximum(worst, dot(last, last))
    return _largest(worst) * (step_s / (4 * packs * WIDTH)) ** 2


@part
def least_radius_m(work: Floats, row: int, rows: int) -> float:
    """Return the least length of the vectors in some rows."""
    squared = pack(FAILED)
    for i in range(len(work)):
        for at in range(row, row + rows):
            squared = minimum(squared, dot(load(work, i, at), load(work, i, at)))
    return math.sqrt(least(squared))


@part
def place_end(work: Floats, step_s: float, packs: int) -> None:
    """Put the position at the step's end after those of the nodes."""
    for i in range(len(work)):
        store(_position_at(work, i, packs, packs, step_s), work, i, PLACES + packs)


@part
def advance(work: Floats, step_s: float, packs: int) -> None:
    """Make the step's end the next step's start."""
    for i in range(len(work)):
        store(load(work, i, PLACES + packs), work, i, POSITION)
        store(_velocity_at(work, i, packs, packs, step_s), work, i, VELOCITY)


@part
def fit_curve(work: Floats, step_s: float, packs: int) -> None:
    """Compute the coefficients of the dense output."""
    for i in range(len(work)):
        for p in range(packs + 1):
            twice = _combine(work, i, ACCELERATIONS, packs, _SERIES_TWICE, p)
            once = _combine(work, i, ACCELERATIONS, packs, _SERIES_ONCE, p)
            store(step_s * step_s * twice, work, i, _CURVE + p)
            store(step_s * once, work, i, _SLOPE + p)


@part
def on_curve(
    work: Floats, i: int, step_s: float, packs: int, fraction: Pack
) -> tuple[Vector, Vector]:
    """Return a lane's positions and velocities at some fractions of the step."""
    position, velocity = step_s * fraction * load(work, i, VELOCITY), vector(0.0, 0.0, 0.0)
    x, before, value = 2.0 * fraction - 1.0, pack(0.0), pack(1.0)
    for k in range(packs * WIDTH + 2):
        position += value * _one(work, i, _CURVE + k // WIDTH, k % WIDTH)
        velocity += value * _one(work, i, _SLOPE + k // WIDTH, k % WIDTH)
        share = k / (k + 1)
        before, value = value, (1.0 + share) * x * value - share * before
    return load(work, i, POSITION) + position, load(work, i, VELOCITY) + velocity
