"""The compiled steps of the filter.

An object's state is GCRF position and velocity, CrA/m and CdA/m. Sigma points are those of Kelecy
et al., table 1: a centre plus and minus √n times each column of a covariance's Cholesky factor,
with equal weights. They span only the states that a step depends on. A regression through their
images gives a matrix, which carries the step to the rest of the state, and a scatter about that
line, which counts as noise.
"""

import math

import numpy as np

from orbfuse_fusion.arrays import Bools, Floats, Ints
from orbfuse_fusion.compiled import kernel
from orbfuse_fusion.estimation.process_noise import FALL_OFF
from orbfuse_fusion.estimation.uskf.algebra import (
    add_mapped,
    cholesky,
    inverse,
    map_block,
    solve_lower,
)

BLOCK = 8
# A measurement depends on position, velocity and at most three biases.
LOCAL = 9

# The columns of a `noise` vector: `ProcessNoise`, then random walks of the two coefficients and
# white noise on CdA/m, as densities.
NEAR, FAR, PERIGEE, WALKS, GUSTS, NOISE_SIZE = 0, 3, 6, 7, 9, 10

# The columns of a `verdict`.
USED, CHI_SQUARE, LOG_DETERMINANT, NOISE_LOG_DETERMINANT, VERDICT_SIZE = 0, 1, 2, 3, 4

# Round-off cannot make the covariance indefinite if no step claims more than doubles can hold:
# a prediction adds this share of each variance, and an update keeps that share.
_PREDICTION_FLOOR, _UPDATE_FLOOR = 1e-14, 1e-11

# Sigma points this close together give derivatives.
_PROBE = np.array([0.1, 0.1, 0.1, 1e-4, 1e-4, 1e-4, 1e-4, 1e-6])
# Sigma points that are propagated keep within this share of the radius and the speed.
_WIDEST_SHARE = 2e-4


@kernel
def _regress(images: Floats, root: Floats, mean: Floats, slope: Floats, scatter: Floats) -> None:
    """Fit a line through the images (2n, m) of sigma points: mean (m,), slope (m, n), scatter."""
    size, width = len(root), images.shape[1]
    for part in range(width):
        total = 0.0
        for lane in range(2 * size):
            total += images[lane, part] - images[0, part]
        mean[part] = images[0, part] + total / (2 * size)
        for column in range(size - 1, -1, -1):
            rise = (images[column, part] - images[size + column, part]) / (2 * math.sqrt(size))
            for inner in range(column + 1, size):
                rise -= slope[part, inner] * root[inner, column]
            slope[part, column] = rise / root[column, column]
        for other in range(part + 1):
            total = 0.0
            for lane in range(size):
                bend = (images[lane, part] + images[size + lane, part]) / 2 - mean[part]
                total += bend * (
                    (images[lane, other] + images[size + lane, other]) / 2 - mean[other]
                )
            scatter[part, other] = scatter[other, part] = total / size


@kernel
def draw_lanes(
    centre: Floats,
    covariance: Floats,
    start: int,
    probing: bool,
    root: Floats,
    states: Floats,
    parameters: Floats,
) -> bool:
    """Write an object's 16 sigma points, and return whether they are closer than its covariance.

    A wide cloud bends along the orbit. To draw it afresh as a Gaussian would turn that bend into
    an error of energy, so it is narrowed; `probing` narrows it to give derivatives.
    """
    spread = cholesky(covariance[start : start + BLOCK, start : start + BLOCK].copy())
    scale = 1.0
    for first in (0, 3):
        variance = length = 0.0
        for axis in range(first, first + 3):
            variance += covariance[start + axis, start + axis]
            length += centre[axis] ** 2
        scale = min(scale, _WIDEST_SHARE * math.sqrt(length / variance))
    for row in range(BLOCK):
        for column in range(BLOCK):
            probe = _PROBE[row] if row == column else 0.0
            root[row, column] = probe if probing else scale * spread[row, column]
            for side in range(2):
                value = centre[row] + (1 - 2 * side) * math.sqrt(BLOCK) * root[row, column]
                if row < 6:
                    states[side * BLOCK + column, row] = value
                else:
                    parameters[side * BLOCK + column, row - 6] = value
    return probing or scale < 1.0


@kernel
def _step_noise(state: Floats, step_s: float, noise: Floats, burn_m2_s2: float) -> Floats:
    """Return what white acceleration and the coefficients' walks add over a short step."""
    x, y, z, u, v, w = state[0], state[1], state[2], state[3], state[4], state[5]
    radius = math.sqrt(x * x + y * y + z * z)
    pole = (y * w - z * v, z * u - x * w, x * v - y * u)
    momentum = math.sqrt(pole[0] ** 2 + pole[1] ** 2 + pole[2] ** 2)
    fade, span = min(1.0, noise[PERIGEE] / radius) ** FALL_OFF, abs(step_s)
    radial = (noise[FAR] + fade * noise[NEAR]) * span
    along = (noise[FAR + 1] + fade * noise[NEAR + 1]) * span
    normal = (noise[FAR + 2] + fade * noise[NEAR + 2]) * span
    added = np.zeros((BLOCK, BLOCK))
    for row in range(3):
        for column in range(3):
            kick = along + burn_m2_s2 if row == column else 0.0
            kick += (radial - along) * state[row] * state[column] / radius**2
            kick += (normal - along) * pole[row] * pole[column] / momentum**2
            added[row, column] = kick * step_s**2 / 3
            added[row, 3 + column] = added[3 + row, column] = kick * step_s / 2
            added[3 + row, 3 + column] = kick
    added[6, 6], added[7, 7] = noise[WALKS] * span, noise[WALKS + 1] * span
    return added


@kernel
def follow_lanes(
    lanes: Floats,
    centre: Floats,
    root: Floats,
    start_tai_ns: int,
    tai_ns: Ints,
    noise: Floats,
    burns_m2_s2: Floats,
) -> tuple[Floats, Floats, Floats, Floats]:
    """Turn sigma points at k times, shape (k, 16, 6), into a linear model of the motion.

    Args:
        burns_m2_s2: The variance, on each axis, of an unknown burn in each step, shape (k,).

    Returns:
        The centre's images (k, 8); the transitions from the start (k, 8, 8); the process noise
        so far, mapped back to the start (k, 8, 8); the scatter at the last time (8, 8).
    """
    count = len(lanes)
    images, transitions = np.empty((count, BLOCK)), np.zeros((count, BLOCK, BLOCK))
    gathered, scatter = np.zeros((count, BLOCK, BLOCK)), np.zeros((BLOCK, BLOCK))
    total, gust, response = np.zeros((BLOCK, BLOCK)), np.zeros(6), np.zeros(6)
    for node in range(count):
        _regress(lanes[node], root, images[node], transitions[node], scatter)
        for row in range(6, BLOCK):
            images[node, row], transitions[node, row, row] = centre[row], 1.0
        back = inverse(transitions[node])
        step_s = (tai_ns[node] - (tai_ns[node - 1] if node else start_tai_ns)) / 1e9
        add_mapped(total, back, _step_noise(images[node], step_s, noise, burns_m2_s2[node]))
        # A gust of density moves the object as a change of CdA/m during this step would.
        for row in range(6):
            gust[row], response[row] = back[row, 7] - response[row], back[row, 7]
        for row in range(BLOCK):
            for column in range(BLOCK):
                if row < 6 and column < 6 and abs(step_s) > 0.01:
                    total[row, column] += gust[row] * gust[column] * noise[GUSTS] / abs(step_s)
                gathered[node, row, column] = total[row, column]
    return images, transitions, gathered, scatter


@kernel
def predict(
    mean: Floats,
    covariance: Floats,
    start: int,
    centre: Floats,
    image: Floats,
    transition: Floats,
    gathered: Floats,
    scatter: Floats,
    noise_root: Floats,
) -> None:
    """Move one object by the last entries of `follow_lanes`, and write the root of its noise."""
    offset = np.empty(BLOCK)
    for row in range(BLOCK):
        offset[row] = mean[start + row] - centre[row]
    map_block(covariance, start, transition)
    added = np.zeros((BLOCK, BLOCK))
    add_mapped(added, transition, gathered)
    for row in range(BLOCK):
        mean[start + row] = image[row]
        for column in range(BLOCK):
            mean[start + row] += transition[row, column] * offset[column]
            added[row, column] += scatter[row, column]
        added[row, row] += _PREDICTION_FLOOR * (
            covariance[start + row, start + row] + added[row, row]
        )
    root = cholesky(added)
    for row in range(BLOCK):
        for column in range(BLOCK):
            covariance[start + row, start + column] += added[row, column]
            noise_root[row, column] = root[row, column]


@kernel
def draw_sightings(
    mean: Floats,
    covariance: Floats,
    index: Ints,
    guide: Floats,
    guided: bool,
    kinds: Ints,
    known: Floats,
    centre: Floats,
    root: Floats,
    states: Floats,
    biases: Floats,
) -> None:
    """Write the 18 sigma points of one object and three biases, for the measurement model.

    Args:
        index: Where those nine lie in the state.
        guide: If ``guided``, the object's points probe around this state.
        kinds: The column of each of the three in a bias vector, or -1.
        known: The bias vector that they add to.
    """
    local = np.zeros((LOCAL, LOCAL))
    for row in range(LOCAL):
        centre[row] = guide[row] if guided and row < 6 else mean[index[row]]
        for column in range(LOCAL):
            if not guided or min(row, column) >= 6:
                local[row, column] = covariance[index[row], index[column]]
            elif row == column:
                local[row, row] = _PROBE[row] ** 2
    spread = cholesky(local)
    for lane in range(2 * LOCAL):
        column, reach = lane % LOCAL, math.sqrt(LOCAL) * (1 - 2 * (lane // LOCAL))
        for kind in range(len(known)):
            biases[lane, kind] = known[kind]
        for row in range(LOCAL):
            root[row, column] = spread[row, column]
            value = centre[row] + reach * spread[row, column]
            if row < 6:
                states[lane, row] = value
            elif kinds[row - 6] >= 0:
                biases[lane, kinds[row - 6]] += value


@kernel
def fit_sightings(
    residuals: Floats,
    mean: Floats,
    index: Ints,
    centre: Floats,
    root: Floats,
    sigma: float,
    design: Floats,
    innovation: Floats,
    noise: Floats,
) -> None:
    """Write a measurement's linear model, from the residuals (18, 2) of its sigma points."""
    _regress(residuals, root, innovation, design, noise)
    for part in range(2):
        noise[part, part] += sigma**2
        for column in range(LOCAL):
            design[part, column] = -design[part, column]
            innovation[part] -= design[part, column] * (mean[index[column]] - centre[column])


@kernel
def correct(
    mean: Floats,
    covariance: Floats,
    origin: Floats,
    considered: Bools,
    index: Ints,
    size: int,
    design: Floats,
    innovation: Floats,
    noise: Floats,
    gate: float,
    doubted: bool,
    model: Floats,
    withheld: Floats,
    verdict: Floats,
) -> None:
    """Make Schmidt's update with a measurement of ``size`` components, unless it fails the gate.

    Args:
        origin: What the smoother's states are counted from.
        doubted: It may be an outlier, so it is used only if the gate is narrow enough to tell.
        model: Receives, for the smoother and in units of the noise, shape (3, 11): the design,
            the measurement less that of the origin, and the normalised innovation.
        withheld: Receives what each innovation would have done to the considered states.
    """
    count = len(mean)
    floored, scaled = noise[:size, :size].copy(), np.empty((size, LOCAL + 1))
    for part in range(size):
        scaled[part, LOCAL] = innovation[part]
        for column in range(LOCAL):
            scaled[part, column] = design[part, column]
            variance = covariance[index[column], index[column]]
            floored[part, part] += _UPDATE_FLOOR * design[part, column] ** 2 * variance
    noise_root = cholesky(floored)
    solve_lower(noise_root, scaled)

    # The last column carries the innovation through the same solve as the gains.
    gains, spread = np.zeros((size, count + 1)), np.zeros((size, size))
    for part in range(size):
        gains[part, count] = model[part, LOCAL] = scaled[part, LOCAL]
        for column in range(LOCAL):
            weight, source = scaled[part, column], index[column]
            model[part, column] = weight
            model[part, LOCAL] += weight * (mean[source] - origin[source])
            for state in range(count):
                gains[part, state] += weight * covariance[source, state]
        spread[part, part] = 1.0
        for other in range(part + 1):
            for column in range(LOCAL):
                spread[part, other] += scaled[other, column] * gains[part, index[column]]
    spread_root = cholesky(spread)
    solve_lower(spread_root, gains)
    for part in range(size):
        model[part, LOCAL + 1] = gains[part, count]
        verdict[CHI_SQUARE] += gains[part, count] ** 2
        verdict[NOISE_LOG_DETERMINANT] += 2 * math.log(noise_root[part, part])
        verdict[LOG_DETERMINANT] += 2 * math.log(noise_root[part, part] * spread_root[part, part])
    blind = verdict[LOG_DETERMINANT] - verdict[NOISE_LOG_DETERMINANT] > size * math.log(2.0)
    if not verdict[CHI_SQUARE] <= gate or (doubted and blind):
        return

    verdict[USED] = 1.0
    applied = np.empty(count)
    for part in range(size):
        gain, held = gains[part], 0
        for state in range(count):
            applied[state] = 0.0 if considered[state] else gain[state]
            mean[state] += applied[state] * gain[count]
            if considered[state]:
                withheld[part, held] = gain[state]
                held += 1
        for row in range(count):
            factor, line = gain[row], covariance[row]
            if factor != 0.0:
                other_gain = applied if considered[row] else gain
                for column in range(count):
                    line[column] -= factor * other_gain[column]


@kernel
def record(
    mean: Floats, covariance: Floats, index: Ints, values: Floats, variances: Floats
) -> None:
    """Copy some states and their variances."""
    for place in range(len(index)):
        values[place] = mean[index[place]]
        variances[place] = covariance[index[place], index[place]]
