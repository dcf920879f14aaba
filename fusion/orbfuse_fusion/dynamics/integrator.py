"""The compiled integration of many lanes on shared, adaptive steps."""

import math

from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.compiled import lean_kernel, part
from orbfuse_fusion.dynamics.collocation import (
    ACCELERATIONS,
    AREAS,
    FAILED,
    FEWEST_NODES,
    MOST_NODES,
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
    greatest,
    if_less,
    lane,
    least,
    load,
    maximum,
    pack,
    sqrt,
    store,
    vector,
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
_RAD_A_NODE, _RAD_LOST = 2.6, 6.0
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
    floor_m: float,
    work: Floats,
    sky: Floats,
    out: Floats,
    fates: Ints,
) -> int:
    """Fill ``out``, shape (times, lanes, 6), and return how many lanes stopped early.

    The times run away from the start, all on one side of it. The model's tables must cover them,
    and ``sky`` and ``fates`` must start as zeros. The result is void if ``sky`` has ``AIR_MISSED``.
    """
    _place(states, parameters, work)
    origin_s = (start_tai_ns - model.origin_tai_ns) / 1e9
    sign = 1.0 if tai_ns[tai_ns.shape[0] - 1] >= start_tai_ns else -1.0
    pole = vector_at(model.sky[int(origin_s / SKY_STEP_S)], Z_AXIS)
    flying = _screen(work, pole, floor_m, start_tai_ns, fates)
    leg_tai_ns, done = start_tai_ns, 0
    while flying:
        if sign < 0.0 and leg_tai_ns != start_tai_ns:
            _kick(model.burn_tai_ns, model.burns, leg_tai_ns, sign, work)
        while done < tai_ns.shape[0] and sign * (tai_ns[done] - leg_tai_ns) <= 0.0:
            for p in range(work.shape[1]):
                _write(load(work, POSITION, p), load(work, VELOCITY, p), p, out, done)
            done += 1
        if done == tai_ns.shape[0]:
            break
        if sign > 0.0:
            _kick(model.burn_tai_ns, model.burns, leg_tai_ns, sign, work)
        end_tai_ns = _next_break(model.burn_tai_ns, leg_tai_ns, tai_ns[tai_ns.shape[0] - 1])
        done, flying = _leg(
            model, leg_tai_ns, end_tai_ns, tai_ns, done, floor_m, work, sky, out, fates
        )
        leg_tai_ns = end_tai_ns
    return len(states) - flying


@part
def _leg(
    model: Model,
    start_tai_ns: int,
    end_tai_ns: int,
    tai_ns: Ints,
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
    # The frequency that failed steps have shown to be needed. It is forgotten again by degrees.
    learned_rad_s = 0.0
    while flying and time_s != span_s:
        step_s, n = _choose_step(model, work, origin_s + time_s, span_s - time_s, learned_rad_s)
        error = take_step(model, origin_s + time_s, step_s, n, len(fates), work, sky)
        reached_tai_ns, budget = start_tai_ns + int(time_s * 1e9), budget - 1.0
        if budget < 0.0 or (error > 1.0 and abs(step_s) < _SHORTEST_STEP_S):
            _stop_worst(work, reached_tai_ns, fates)
            flying, learned_rad_s = _refill(work, fates), 0.0
            budget = budget if budget > 0.0 else 0.01 * _SPARE_STEPS + abs(span_s - time_s)
        elif error > 1.0:
            learned_rad_s = 1.5 * (_RAD_A_NODE * n - _RAD_LOST) / abs(step_s)
        else:
            place_end(work, step_s, n)
            pole = vector_at(sky[0], Z_AXIS)
            low = least_radius_m(work, PLACES, n + 1) < EARTH_RADIUS_M + floor_m
            if low or abs((tai_ns[done] - start_tai_ns) / 1e9 - time_s) < abs(step_s):
                fit_curve(work, step_s, n)
                done = _write_within(
                    work, n, tai_ns, done, start_tai_ns, time_s, step_s, end_tai_ns, out
                )
            if low:
                _stop_landed(work, n, pole, floor_m, reached_tai_ns, step_s, fates)
            advance(work, step_s, n)
            time_s = span_s if step_s == span_s - time_s else time_s + step_s
            if low or _fastest_m_s(work) > _RUNAWAY_M_S:
                flying = _screen(work, pole, floor_m, start_tai_ns + int(time_s * 1e9), fates)
            learned_rad_s *= 0.8 if error < 0.01 else 0.98
    return done, flying


@part
def _choose_step(
    model: Model, work: Floats, time_s: float, left_s: float, learned_rad_s: float
) -> tuple[float, int]:
    """Return the next step, signed like ``left_s``, and its number of nodes."""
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
    if model.radiation_pressure:
        row = int(time_s / SKY_STEP_S) + 1
        earlier, pole = vector_at(model.sky[row], SUN), vector_at(model.sky[row], Z_AXIS)
        rate = (vector_at(model.sky[row + 1], SUN) - earlier) * (1 / SKY_STEP_S)
        sun = earlier + rate * (time_s - (row - 1) * SKY_STEP_S)
        position, velocity = _first_lane(work, POSITION), _first_lane(work, VELOCITY)
        pull = main_acceleration(model.gm_m3_s2, model.oblateness_m2, position, pole)
        step_s = step_to_edge(position, velocity, pull, sun, rate, step_s, 1.0 / turning_rad_s)
    n = math.ceil((wave_rad_s * abs(step_s) + _RAD_LOST) / _RAD_A_NODE)
    return step_s, FEWEST_NODES if n < FEWEST_NODES else MOST_NODES if n > MOST_NODES else n


@part
def _fastest_m_s(work: Floats) -> float:
    squared = pack(0.0)
    for p in range(work.shape[1]):
        squared = maximum(squared, dot(load(work, VELOCITY, p), load(work, VELOCITY, p)))
    return float(greatest(sqrt(squared)))


@part
def _first_lane(work: Floats, row: int) -> Vector:
    return vector(load(work, row, 0, 0, 0), load(work, row, 0, 1, 0), load(work, row, 0, 2, 0))


@part
def _place(states: Floats, parameters: Floats, work: Floats) -> None:
    for i in range(states.shape[0]):
        p, j = i // WIDTH, i % WIDTH
        for axis in range(3):
            store(load(states, i, axis), work, POSITION, p, axis, j)
            store(load(states, i, 3 + axis), work, VELOCITY, p, axis, j)
            store(load(parameters, i, axis), work, AREAS, p, axis, j)
            store(load(parameters, i, 2 + axis), work, PUSH, p, axis, j)


@part
def _write(position: Vector, velocity: Vector, p: int, out: Floats, row: int) -> None:
    for j in range(WIDTH):
        i = p * WIDTH + j
        if i < out.shape[1]:
            for axis, values in enumerate(
                (position.x, position.y, position.z, velocity.x, velocity.y, velocity.z)
            ):
                store(lane(values, j), out, row, i, axis)


@part
def _write_within(
    work: Floats,
    n: int,
    tai_ns: Ints,
    done: int,
    start_tai_ns: int,
    time_s: float,
    step_s: float,
    end_tai_ns: int,
    out: Floats,
) -> int:
    """Write the outputs that fall in a step. Those at the leg's very end wait for its burn."""
    while (end_tai_ns - tai_ns[done]) * step_s > 0.0:
        fraction = ((tai_ns[done] - start_tai_ns) / 1e9 - time_s) / step_s
        if fraction > 1.0:
            break
        for p in range(work.shape[1]):
            position, velocity = on_curve(work, p, step_s, n, pack(fraction))
            _write(position, velocity, p, out, done)
        done += 1
    return done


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
            for p in range(work.shape[1]):
                position, given = load(work, POSITION, p), load(work, VELOCITY, p)
                velocity = given
                # The axes are those before the impulse, so undoing it takes iteration.
                for _ in range(1 if sign > 0.0 else 200):
                    change = given + sign * burn_push(burns, b, position, velocity) - velocity
                    velocity += change * (1.0 if sign > 0.0 else 0.5)
                store(velocity, work, VELOCITY, p)


@part
def _screen(work: Floats, pole: Vector, floor_m: float, tai_ns: int, fates: Ints) -> int:
    """Stop the lanes that are under the floor or are no orbits at all. Return how many fly."""
    for i in range(fates.shape[0]):
        p, j = i // WIDTH, i % WIDTH
        position, velocity = load(work, POSITION, p), load(work, VELOCITY, p)
        areas, pushes = load(work, AREAS, p), load(work, PUSH, p)
        size = (
            dot(position, position) * 1e-10
            + dot(velocity, velocity)
            + dot(areas, areas)
            + dot(pushes, pushes)
        )
        if fates[i, 0] != FLYING:
            continue
        if not lane(size, j) < _RUNAWAY_M_S * _RUNAWAY_M_S:
            fates[i, 0], fates[i, 1] = DIVERGED, tai_ns
        elif not (
            lane(height_m(position, pole), j) >= floor_m and lane(dot(position, position), j) > 1e13
        ):
            fates[i, 0], fates[i, 1] = DECAYED, tai_ns
    return _refill(work, fates)


@part
def _stop_landed(
    work: Floats, n: int, pole: Vector, floor_m: float, tai_ns: int, step_s: float, fates: Ints
) -> None:
    """Stop the lanes that go under the floor in a step, each at its own time, by bisection."""
    for p in range(work.shape[1]):
        under = pack(2.0)
        for i in range(n, -1, -1):
            height = height_m(load(work, PLACES + i, p), pole)
            under = if_less(height, floor_m, load(NODES, n, i), under)
        if least(under) > 1.0:
            continue
        fraction, width = 0.5 * under, 0.25 * under
        for _ in range(30):
            height = height_m(on_curve(work, p, step_s, n, fraction)[0], pole)
            fraction += width * if_less(height, floor_m, -1.0, 1.0)
            width *= 0.5
        for j in range(WIDTH):
            i = p * WIDTH + j
            if i < fates.shape[0] and fates[i, 0] == FLYING and lane(under, j) <= 1.0:
                fates[i, 0], fates[i, 1] = DECAYED, tai_ns + int(lane(fraction, j) * step_s * 1e9)


@part
def _stop_worst(work: Floats, tai_ns: int, fates: Ints) -> None:
    """Give up the lane that holds the others back: the one pushed hardest."""
    worst, culprit = -1.0, 0
    for i in range(fates.shape[0]):
        acceleration = load(work, ACCELERATIONS, i // WIDTH)
        squared = dot(acceleration, acceleration)
        size = lane(if_less(squared, FAILED, squared, FAILED), i % WIDTH)
        if fates[i, 0] == FLYING and size > worst:
            worst, culprit = size, i
    fates[culprit, 0], fates[culprit, 1] = DIVERGED, tai_ns


@part
def _refill(work: Floats, fates: Ints) -> int:
    """Make stopped and spare lanes follow the first that flies. Return how many fly."""
    flying, leader = 0, 0
    for i in range(fates.shape[0] - 1, -1, -1):
        if fates[i, 0] == FLYING:
            flying, leader = flying + 1, i
    for i in range(work.shape[1] * WIDTH):
        if i >= fates.shape[0] or fates[i, 0] != FLYING:
            for row in range(VELOCITY + 1):
                for axis in range(3):
                    value = load(work, row, leader // WIDTH, axis, leader % WIDTH)
                    store(value, work, row, i // WIDTH, axis, i % WIDTH)
    return flying
