"""The compiled integration of many lanes on shared, adaptive steps.

Of a *cloud*, only the first lane evaluates the field beyond J2. The others borrow its gradient,
and are flown on few nodes beside an *anchor* that starts each step on the first lane. What they
gain on the anchor they gain on the first lane, as in Encke's method.
"""

import math

from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.compiled import lean_kernel, part
from orbfuse_fusion.dynamics.collocation import (
    ACCELERATIONS,
    AREAS,
    FAILED,
    MOST_NODES,
    MOST_PACKS,
    NODES,
    PLACES,
    POSITION,
    PUSH,
    VELOCITY,
    advance,
    felt_degree,
    fit_curve,
    least_radius_m,
    on_curve,
    place_end,
    take_step,
)
from orbfuse_fusion.dynamics.forces import burn_push, main_acceleration
from orbfuse_fusion.dynamics.geometry import height_m, vector_at
from orbfuse_fusion.dynamics.model import SKY_STEP_S, SUN, Z_AXIS, Model
from orbfuse_fusion.dynamics.shadow import step_to_edge
from orbfuse_fusion.dynamics.simd import (
    WIDTH,
    Vector,
    dot,
    if_less,
    lane,
    least,
    load,
    maximum,
    pack,
    store,
    with_lane,
)
from orbfuse_fusion.earth.constants import EARTH_RADIUS_M, EARTH_ROTATION_RAD_S

# How a lane ended: the first column of ``fates``. The second holds the time.
FLYING, DECAYED, DIVERGED = 0, 1, 2

_SHORTEST_STEP_S = 1e-6
# No step turns an orbit by more than this, so that the search for the shadow holds.
_LONGEST_STEP_RAD = 0.5
# Steps follow waves of at least this many cycles an orbit, for drag and eccentricity.
_FEWEST_CYCLES = 30.0
# With n nodes, a step follows a wave through _RAD_A_NODE n - _RAD_LOST radians of its phase.
_RAD_A_NODE, _RAD_LOST = 2.4, 5.0
# A cloud has this many nodes, or twice as many if a step changes its radius by this share.
_CLOUD_NODES, _STEEP_CLIMB = 4, 0.05
# A lane this fast has run away, as one with negative drag does.
_RUNAWAY_M_S = 1e5
# A flight may take this many steps, and one more for each second that it lasts.
_SPARE_STEPS = 200_000


@lean_kernel
def integrate(
    model: Model,
    start_tai_ns: int,
    states: Floats,
    parameters: Floats,
    tai_ns: Ints,
    rows: Ints,
    floor_m: float,
    work: Floats,
    sky: Floats,
    out: Floats,
    fates: Ints,
) -> None:
    """Fill some rows of ``out``, shape (times, lanes, 6), and ``fates``.

    The times run away from the start, all on one side of it. The model's tables must cover them,
    and ``sky`` and ``fates`` must start as zeros. The result is void if the last column of ``sky``
    has been set. The lanes are a cloud if ``work`` has one more of them, for the anchor.
    """
    for i in range(len(work)):
        state, own = states[i % len(states)], parameters[i % len(states)]
        store(vector_at(state, 0), work, i, POSITION)
        store(vector_at(state, 3), work, i, VELOCITY)
        store(vector_at(own, 0), work, i, AREAS)
        store(vector_at(own, 2), work, i, PUSH)
    origin_s = (start_tai_ns - model.origin_tai_ns) / 1e9
    sign = 1.0 if tai_ns[tai_ns.shape[0] - 1] >= start_tai_ns else -1.0
    pole = vector_at(model.sky[int(origin_s / SKY_STEP_S)], Z_AXIS)
    flying = _screen(work, pole, floor_m, start_tai_ns, fates)
    leg_tai_ns, done = start_tai_ns, 0
    while flying:
        if sign < 0.0 and leg_tai_ns != start_tai_ns:
            _kick(model.burn_tai_ns, model.burns, leg_tai_ns, sign, work)
        while done < tai_ns.shape[0] and sign * (tai_ns[done] - leg_tai_ns) <= 0.0:
            for i in range(len(fates)):
                position, velocity = load(work, i, POSITION), load(work, i, VELOCITY)
                _write(position, velocity, out, rows[done : done + 1], i)
            done += 1
        if done == tai_ns.shape[0]:
            break
        if sign > 0.0:
            _kick(model.burn_tai_ns, model.burns, leg_tai_ns, sign, work)
        end_tai_ns = _next_break(model.burn_tai_ns, leg_tai_ns, tai_ns[tai_ns.shape[0] - 1])
        done, flying = _leg(
            model, leg_tai_ns, end_tai_ns, tai_ns, rows, done, floor_m, work, sky, out, fates
        )
        leg_tai_ns = end_tai_ns


@part
def _leg(
    model: Model,
    start_tai_ns: int,
    end_tai_ns: int,
    tai_ns: Ints,
    rows: Ints,
    done: int,
    floor_m: float,
    work: Floats,
    sky: Floats,
    out: Floats,
    fates: Ints,
) -> tuple[int, int]:
    """Fly a stretch in which no burn starts or ends. Return the outputs done and lanes flying."""
    origin_s, span_s = (start_tai_ns - model.origin_tai_ns) / 1e9, (end_tai_ns - start_tai_ns) / 1e9
    time_s, flying, budget = 0.0, _refill(work, fates), _SPARE_STEPS + abs(span_s)
    count = 1 if len(work) > len(fates) else len(work)
    exact, cloud = work[:count], work[count:]
    # The frequency that failed steps have shown to be needed. It is forgotten again by degrees.
    learned_rad_s = 0.0
    while flying and time_s != span_s:
        now_s, left_s = origin_s + time_s, span_s - time_s
        step_s, packs, few = _choose_step(model, work, now_s, left_s, learned_rad_s)
        error = 0.0
        for lanes, own, lead_packs in ((exact, packs, 0), (cloud, few, packs)):
            if len(lanes) and error <= 1.0:
                error += take_step(model, now_s, step_s, own, lanes, sky, exact, lead_packs)
                place_end(lanes, step_s, own)
        reached_tai_ns, budget = start_tai_ns + int(time_s * 1e9), budget - 1.0
        if budget < 0.0 or (error > 1.0 and abs(step_s) < _SHORTEST_STEP_S):
            _stop_worst(work, reached_tai_ns, fates)
            flying, learned_rad_s = _refill(work, fates), 0.0
            budget = budget if budget > 0.0 else 0.01 * _SPARE_STEPS + abs(left_s)
        elif error > 1.0:
            learned_rad_s = 1.5 * (_RAD_A_NODE * WIDTH * packs - _RAD_LOST) / abs(step_s)
        else:
            pole = vector_at(sky[0], Z_AXIS)
            lowest_m = least_radius_m(exact, PLACES, packs + 1)
            low = min(lowest_m, least_radius_m(cloud, PLACES, few + 1)) < EARTH_RADIUS_M + floor_m
            if low or abs((tai_ns[done] - start_tai_ns) / 1e9 - time_s) < abs(step_s):
                fit_curve(exact, step_s, packs)
                fit_curve(cloud, step_s, few)
                step = start_tai_ns, time_s, step_s, end_tai_ns
                done = _write_within(exact, packs, cloud, few, step, tai_ns, rows, done, out)
            if low:
                _stop_landed(exact, packs, pole, floor_m, reached_tai_ns, step_s, fates[:count])
                _stop_landed(cloud, few, pole, floor_m, reached_tai_ns, step_s, fates[count:])
            advance(exact, step_s, packs)
            advance(cloud, step_s, few)
            _rectify(exact, cloud)
            time_s = span_s if step_s == left_s else time_s + step_s
            if low or _fastest_m_s(work) > _RUNAWAY_M_S:
                flying = _screen(work, pole, floor_m, start_tai_ns + int(time_s * 1e9), fates)
            learned_rad_s *= 0.8 if error < 0.01 else 0.98
    return done, flying


@part
def _choose_step(
    model: Model, work: Floats, time_s: float, left_s: float, learned_rad_s: float
) -> tuple[float, int, int]:
    """Return the next step, signed like ``left_s``, and its packs of nodes; then a cloud's."""
    lowest_m = least_radius_m(work, POSITION, 1)
    turning_rad_s = max(_fastest_m_s(work), math.sqrt(model.gm_m3_s2 / lowest_m)) / lowest_m
    cycles = felt_degree(model.degree, model.radius_m, lowest_m, model.resolved_decay)
    wave_rad_s = max(
        cycles * (turning_rad_s + EARTH_ROTATION_RAD_S),
        _FEWEST_CYCLES * turning_rad_s,
        learned_rad_s,
    )
    size_s = min(
        (_RAD_A_NODE * MOST_NODES - _RAD_LOST) / wave_rad_s, _LONGEST_STEP_RAD / turning_rad_s
    )
    step_s = left_s if size_s >= abs(left_s) else math.copysign(size_s, left_s)
    position, velocity = load(work, 0, POSITION), load(work, 0, VELOCITY)
    if model.radiation_pressure:
        row = int(time_s / SKY_STEP_S) + 1
        earlier, pole = vector_at(model.sky[row], SUN), vector_at(model.sky[row], Z_AXIS)
        rate = (vector_at(model.sky[row + 1], SUN) - earlier) * (1 / SKY_STEP_S)
        sun = earlier + rate * (time_s - (row - 1) * SKY_STEP_S)
        pull = main_acceleration(model.gm_m3_s2, model.oblateness_m2, position, pole)
        step_s = step_to_edge(position, velocity, pull, sun, rate, step_s, 1.0 / turning_rad_s)
    packs = math.ceil((wave_rad_s * abs(step_s) + _RAD_LOST) / (_RAD_A_NODE * WIDTH))
    climb = abs(lane(dot(position, velocity), 0) * step_s) / lowest_m**2
    few = (WIDTH - 1 + (_CLOUD_NODES if climb < _STEEP_CLIMB else 2 * _CLOUD_NODES)) // WIDTH
    return step_s, MOST_PACKS if packs > MOST_PACKS else packs if packs > 1 else 1, few


@part
def _fastest_m_s(work: Floats) -> float:
    squared = pack(0.0)
    for i in range(len(work)):
        squared = maximum(squared, dot(load(work, i, VELOCITY), load(work, i, VELOCITY)))
    return math.sqrt(lane(squared, 0))


@part
def _rectify(exact: Floats, cloud: Floats) -> None:
    """Move a cloud as a whole, so that its anchor is on the first lane again."""
    for row in (POSITION, VELOCITY):
        for i in range(len(cloud)):
            apart = load(cloud, i, row) - load(cloud, len(cloud) - 1, row)
            store(load(exact, 0, row) + apart, cloud, i, row)


@part
def _write(position: Vector, velocity: Vector, out: Floats, rows: Ints, i: int) -> None:
    for j in range(len(rows)):
        for axis, values in enumerate((position, velocity)):
            store(lane(values.x, j), out, rows[j], i, 3 * axis)
            store(lane(values.y, j), out, rows[j], i, 3 * axis + 1)
            store(lane(values.z, j), out, rows[j], i, 3 * axis + 2)


@part
def _write_within(
    exact: Floats,
    packs: int,
    cloud: Floats,
    few: int,
    step: tuple[int, float, float, int],
    tai_ns: Ints,
    rows: Ints,
    done: int,
    out: Floats,
) -> int:
    """Write the outputs that fall in a step. Those at the leg's very end wait for its burn."""
    start_tai_ns, time_s, step_s, end_tai_ns = step
    while True:
        fractions, count = pack(0.0), 0
        while count < WIDTH and (end_tai_ns - tai_ns[done + count]) * step_s > 0.0:
            fraction = ((tai_ns[done + count] - start_tai_ns) / 1e9 - time_s) / step_s
            if fraction > 1.0:
                break
            fractions, count = with_lane(fractions, count, fraction), count + 1
        if not count:
            return done
        own, done = rows[done : done + count], done + count
        for i in range(len(exact)):
            position, velocity = on_curve(exact, i, step_s, packs, fractions)
            _write(position, velocity, out, own, i)
        if len(cloud):
            anchor, pace = on_curve(cloud, len(cloud) - 1, step_s, few, fractions)
            for i in range(len(cloud) - 1):
                there, moving = on_curve(cloud, i, step_s, few, fractions)
                _write(position + (there - anchor), velocity + (moving - pace), out, own, i + 1)


@part
def _next_break(burn_tai_ns: Ints, start_tai_ns: int, end_tai_ns: int) -> int:
    for b in range(burn_tai_ns.shape[0]):
        for side in range(2):
            edge = burn_tai_ns[b, side]
            if start_tai_ns < edge < end_tai_ns or end_tai_ns < edge < start_tai_ns:
                end_tai_ns = edge
    return end_tai_ns


@part
def _kick(burn_tai_ns: Ints, burns: Floats, tai_ns: int, sign: float, work: Floats) -> None:
    """Apply the impulses at a time, or undo them when flying backwards."""
    count = burns.shape[0]
    for k in range(count):
        b = k if sign > 0.0 else count - 1 - k
        if burn_tai_ns[b, 0] == tai_ns and burn_tai_ns[b, 1] == tai_ns:
            for i in range(len(work)):
                position, given = load(work, i, POSITION), load(work, i, VELOCITY)
                velocity = given
                # The axes are those before the impulse, so undoing it takes iteration.
                for _ in range(1 if sign > 0.0 else 200):
                    change = given + sign * burn_push(burns, b, position, velocity) - velocity
                    velocity += change * (1.0 if sign > 0.0 else 0.5)
                store(velocity, work, i, VELOCITY)


@part
def _screen(work: Floats, pole: Vector, floor_m: float, tai_ns: int, fates: Ints) -> int:
    """Stop the lanes that are under the floor or are no orbits at all. Return how many fly."""
    for i in range(fates.shape[0]):
        position, velocity = load(work, i, POSITION), load(work, i, VELOCITY)
        areas, pushes = load(work, i, AREAS), load(work, i, PUSH)
        size = (
            dot(position, position) * 1e-10
            + dot(velocity, velocity)
            + dot(areas, areas)
            + dot(pushes, pushes)
        )
        if fates[i, 0] != FLYING:
            continue
        if not lane(size, 0) < _RUNAWAY_M_S * _RUNAWAY_M_S:
            fates[i, 0], fates[i, 1] = DIVERGED, tai_ns
        elif not (
            lane(height_m(position, pole), 0) >= floor_m and lane(dot(position, position), 0) > 1e13
        ):
            fates[i, 0], fates[i, 1] = DECAYED, tai_ns
    return _refill(work, fates)


@part
def _stop_landed(
    work: Floats, packs: int, pole: Vector, floor_m: float, tai_ns: int, step_s: float, fates: Ints
) -> None:
    """Stop the lanes that go under the floor in a step, each at its own time, by bisection."""
    for i in range(len(fates)):
        under = pack(2.0)
        for p in range(packs, -1, -1):
            height = height_m(load(work, i, PLACES + p), pole)
            under = if_less(height, floor_m, load(NODES, packs, p), under)
        if least(under) > 1.0 or fates[i, 0] != FLYING:
            continue
        fraction, width = 0.5 * least(under), 0.25 * least(under)
        for _ in range(30):
            height = height_m(on_curve(work, i, step_s, packs, pack(fraction))[0], pole)
            fraction += -width if lane(height, 0) < floor_m else width
            width *= 0.5
        fates[i, 0], fates[i, 1] = DECAYED, tai_ns + int(fraction * step_s * 1e9)


@part
def _stop_worst(work: Floats, tai_ns: int, fates: Ints) -> None:
    """Give up the lane that holds the others back: the one pushed hardest."""
    worst, culprit = -1.0, 0
    for i in range(fates.shape[0]):
        squared = dot(load(work, i, ACCELERATIONS), load(work, i, ACCELERATIONS))
        size = lane(if_less(squared, FAILED, squared, FAILED), 0)
        if fates[i, 0] == FLYING and size > worst:
            worst, culprit = size, i
    fates[culprit, 0], fates[culprit, 1] = DIVERGED, tai_ns


@part
def _refill(work: Floats, fates: Ints) -> int:
    """Make stopped lanes and an anchor follow the first lane that flies. Return how many fly."""
    flying, leader = 0, 0
    for i in range(fates.shape[0] - 1, -1, -1):
        if fates[i, 0] == FLYING:
            flying, leader = flying + 1, i
    for i in range(len(work)):
        if i >= fates.shape[0] or fates[i, 0] != FLYING:
            for row in range(VELOCITY + 1):
                store(load(work, leader, row), work, i, row)
    return flying
