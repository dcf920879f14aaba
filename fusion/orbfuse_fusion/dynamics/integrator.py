"""The compiled integration of many lanes on shared, adaptive steps."""

import math

from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.compiled import lean_kernel, part
from orbfuse_fusion.dynamics.forces import (
    COEFFICIENTS,
    PUSHES,
    TRIAL,
    accelerate,
    burn_push,
    height_m,
    vector_at,
)
from orbfuse_fusion.dynamics.model import POLE, SKY_STEP_S, SUN, Model
from orbfuse_fusion.dynamics.runge_kutta import (
    ACCELERATION,
    END_STAGE,
    POSITION,
    STAGES,
    VELOCITY,
    fit_curve,
    on_curve,
    prepare_stage,
    step_error_m,
)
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
    pack,
    store,
    vector,
)

# How a lane ended: the first column of ``fates``. The second holds the time.
FLYING, DECAYED, DIVERGED = 0, 1, 2

_SHORTEST_STEP_S = 1e-6
# No step turns an orbit by more than this, so that the search for the shadow holds.
_LONGEST_STEP_RAD = 0.4
# Near the floor steps are short, so that no lane dips under it and out again unseen.
_NEAR_FLOOR_M, _NEAR_FLOOR_STEP_S = 30e3, 10.0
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
    now: Floats,
    out: Floats,
    fates: Ints,
) -> int:
    """Fill ``out``, shape (times, lanes, 6), and return how many lanes stopped early.

    The times run away from the start, all on one side of it. The model's tables must cover them.
    """
    _place(states, parameters, work)
    origin_s = (start_tai_ns - model.origin_tai_ns) / 1e9
    sign = 1.0 if tai_ns[tai_ns.shape[0] - 1] >= start_tai_ns else -1.0
    pole = vector_at(model.sky[int(origin_s / SKY_STEP_S)], POLE + 6)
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
            model, leg_tai_ns, end_tai_ns, tai_ns, done, floor_m, work, now, out, fates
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
    now: Floats,
    out: Floats,
    fates: Ints,
) -> tuple[int, int]:
    """Fly a stretch in which no burn starts or ends. Return the outputs done and lanes flying."""
    origin_s, span_s = (start_tai_ns - model.origin_tai_ns) / 1e9, (end_tai_ns - start_tai_ns) / 1e9
    middle_s, time_s, flying = origin_s + 0.5 * span_s, 0.0, _refill(work, fates)
    wanted_s, budget = 0.0, _SPARE_STEPS + abs(span_s)
    known = 0  # How many stages hold their acceleration already.
    while flying and time_s != span_s:
        step_s, stage, dense, error = 0.0, known, False, 0.0
        if known:
            step_s = _choose_step(
                model, work, now, origin_s + time_s, wanted_s, span_s - time_s, floor_m
            )
        # One loop runs the first stage, those of the step, and those of the dense output.
        while stage < STAGES:
            offset_s = prepare_stage(work, stage, step_s)
            if stage == END_STAGE:
                error = _worst_error(work, step_s, model.gm_m3_s2) / model.tolerance_m
                output_s = (tai_ns[done] - start_tai_ns) / 1e9 - time_s
                dense = abs(output_s) < abs(step_s) or _lowest_m(work, TRIAL, now) < floor_m
                if error > 1.0 or (step_s == span_s - time_s and not dense):
                    break
            row = VELOCITY + stage
            accelerate(model, origin_s + time_s + offset_s, middle_s, work, row, row + STAGES, now)
            if stage == 0 or (stage == END_STAGE and not dense):
                break
            stage += 1
        known = 1
        if stage == 0:
            continue
        budget -= 1.0
        wanted_s = _next_step_s(wanted_s, abs(step_s), error)
        reached_tai_ns = start_tai_ns + int(time_s * 1e9)
        if budget < 0.0 or (error > 1.0 and wanted_s < _SHORTEST_STEP_S):
            _stop_worst(work, step_s, model.gm_m3_s2, reached_tai_ns, fates)
            flying, known, wanted_s = _refill(work, fates), 0, 0.0
            budget = budget if budget > 0.0 else 0.01 * _SPARE_STEPS + abs(span_s - time_s)
        elif error <= 1.0:
            landed = False
            if dense:
                fit_curve(work, step_s)
                done = _write_within(
                    work, tai_ns, done, start_tai_ns, time_s, step_s, end_tai_ns, out
                )
                landed = _stop_landed(work, now, floor_m, reached_tai_ns, step_s, fates)
                # The last three stages have overwritten the trial position.
                prepare_stage(work, END_STAGE, step_s)
            _advance(work)
            time_s = span_s if step_s == span_s - time_s else time_s + step_s
            if landed:
                flying, known = _refill(work, fates), 0
    return done, flying


@part
def _choose_step(
    model: Model,
    work: Floats,
    now: Floats,
    time_s: float,
    wanted_s: float,
    left_s: float,
    floor_m: float,
) -> float:
    """Return the next step, signed like ``left_s``; with no ``wanted_s``, a first guess."""
    position = _first_lane(work, POSITION)
    radius_m = math.sqrt(lane(dot(position, position), 0))
    radian_s = radius_m * math.sqrt(radius_m / model.gm_m3_s2)
    size_s = (
        wanted_s if wanted_s else radian_s * 3.0 * math.pow(model.tolerance_m / radius_m, 0.125)
    )
    if size_s > _LONGEST_STEP_RAD * radian_s:
        size_s = _LONGEST_STEP_RAD * radian_s
    if size_s > _NEAR_FLOOR_STEP_S and _lowest_m(work, POSITION, now) < floor_m + _NEAR_FLOOR_M:
        size_s = _NEAR_FLOOR_STEP_S
    step_s = left_s if 1.05 * size_s >= abs(left_s) else math.copysign(size_s, left_s)
    if not model.radiation_pressure:
        return step_s
    row = int(time_s / SKY_STEP_S) + 1
    earlier = vector_at(model.sky[row], SUN)
    rate = (vector_at(model.sky[row + 1], SUN) - earlier) * (1 / SKY_STEP_S)
    sun = earlier + rate * (time_s - (row - 1) * SKY_STEP_S)
    velocity, pull = _first_lane(work, VELOCITY), _first_lane(work, ACCELERATION)
    edge_s = step_to_edge(position, velocity, pull, sun, rate, step_s)
    return edge_s if abs(edge_s) < abs(step_s) - _SHORTEST_STEP_S else step_s


@part
def _next_step_s(wanted_s: float, taken_s: float, error: float) -> float:
    factor = 0.85 / math.pow(error + 1e-20, 0.125)
    factor = 0.2 if factor < 0.2 else 2.0 if factor > 2.0 else factor
    # A step that was cut short at an edge says nothing against the longer one.
    if error <= 1.0 and factor >= 1.0 and taken_s * factor < wanted_s:
        return wanted_s
    return taken_s * factor


@part
def _first_lane(work: Floats, row: int) -> Vector:
    return vector(load(work, row, 0, 0, 0), load(work, row, 0, 1, 0), load(work, row, 0, 2, 0))


@part
def _worst_error(work: Floats, step_s: float, gm_m3_s2: float) -> float:
    worst = 0.0
    for p in range(work.shape[1]):
        error = greatest(step_error_m(work, p, step_s, gm_m3_s2))
        worst = error if error > worst else worst
    return worst


@part
def _lowest_m(work: Floats, row: int, now: Floats) -> float:
    lowest, pole = math.inf, vector_at(now, POLE + 6)
    for p in range(work.shape[1]):
        height = least(height_m(load(work, row, p), pole))
        lowest = height if height < lowest else lowest
    return lowest


@part
def _advance(work: Floats) -> None:
    for p in range(work.shape[1]):
        store(load(work, TRIAL, p), work, POSITION, p)
        store(load(work, VELOCITY + END_STAGE, p), work, VELOCITY, p)
        store(load(work, ACCELERATION + END_STAGE, p), work, ACCELERATION, p)


@part
def _place(states: Floats, parameters: Floats, work: Floats) -> None:
    for i in range(states.shape[0]):
        p, j = i // WIDTH, i % WIDTH
        for axis in range(3):
            store(load(states, i, axis), work, POSITION, p, axis, j)
            store(load(states, i, 3 + axis), work, VELOCITY, p, axis, j)
            store(load(parameters, i, axis), work, COEFFICIENTS, p, axis, j)
            store(load(parameters, i, 2 + axis), work, PUSHES, p, axis, j)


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
            position, velocity = on_curve(work, p, pack(fraction))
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
    """Stop the lanes that start under the floor or are no orbits at all."""
    for i in range(fates.shape[0]):
        p, j = i // WIDTH, i % WIDTH
        position, velocity = load(work, POSITION, p), load(work, VELOCITY, p)
        areas, pushes = load(work, COEFFICIENTS, p), load(work, PUSHES, p)
        size = (
            dot(position, position) * 1e-10
            + dot(velocity, velocity)
            + dot(areas, areas)
            + dot(pushes, pushes)
        )
        fates[i, 0], fates[i, 1] = FLYING, tai_ns
        if not lane(size, j) < 1e12:
            fates[i, 0] = DIVERGED
        elif not (
            lane(height_m(position, pole), j) >= floor_m and lane(dot(position, position), j) > 1e13
        ):
            fates[i, 0] = DECAYED
    return _refill(work, fates)


@part
def _stop_landed(
    work: Floats, now: Floats, floor_m: float, tai_ns: int, step_s: float, fates: Ints
) -> bool:
    """Stop the lanes that end a step under the floor, each at its own time, found by bisection."""
    landed, pole = False, vector_at(now, POLE + 6)
    for p in range(work.shape[1]):
        last = height_m(on_curve(work, p, pack(1.0))[0], pole)
        if least(last) < floor_m:
            fraction, width = pack(0.5), 0.25
            for _ in range(30):
                height = height_m(on_curve(work, p, fraction)[0], pole)
                fraction += if_less(height, floor_m, -width, width)
                width *= 0.5
            for j in range(WIDTH):
                i = p * WIDTH + j
                if i < fates.shape[0] and fates[i, 0] == FLYING and lane(last, j) < floor_m:
                    fates[i, 0], fates[i, 1] = (
                        DECAYED,
                        tai_ns + int(lane(fraction, j) * step_s * 1e9),
                    )
                    landed = True
    return landed


@part
def _stop_worst(work: Floats, step_s: float, gm_m3_s2: float, tai_ns: int, fates: Ints) -> None:
    """Give up the lane that holds the others back."""
    worst, culprit = -1.0, 0
    for i in range(fates.shape[0]):
        error = lane(step_error_m(work, i // WIDTH, step_s, gm_m3_s2), i % WIDTH)
        if fates[i, 0] == FLYING and error > worst:
            worst, culprit = error, i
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
