"""The fixed-interval smoother.

Schmidt's update equals the optimal update followed by a kick of noise, with a known mean, that
puts the considered states back as they were. So the filter's run is an ordinary Kalman filter's
over a model with more kicks, and Rauch, Tung and Striebel's recursion holds for it, covariance
included. Each kick is a scalar w along a direction l. The information matrix J before it gives the
law of w given the state after it, which is all that the way back needs:

    y⁻ = y⁺ - l w,    w ~ N(a·y⁺ + b, 1 / s),    s = 1 + l·J l,    a = J l / s

This takes differences of no large covariances, and stores a vector a kick instead of a matrix.
"""

from dataclasses import dataclass

import numpy as np

from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.compiled import kernel
from orbfuse_fusion.estimation.uskf.algebra import inverse, map_block
from orbfuse_fusion.estimation.uskf.kernels import BLOCK, LOCAL
from orbfuse_fusion.estimation.uskf.tape import Tape

# The kicks of a step: the object's noise, the biases' wander, and Schmidt's.
_FIRST_WANDER, _FIRST_RESET, _KICKS = BLOCK, BLOCK + 3, BLOCK + 6
# A kick that adds less than this share to the variance along it is left out.
_NEGLIGIBLE = 1e-9
# A tape whose kicks need more memory is smoothed in pieces, at the cost of one more pass.
_PIECE_BYTES = 128 << 20


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Smoothed:
    """Each step's states given all measurements.

    Attributes:
        states: Its object's, shape (n, 8).
        covariances: Shape (n, 8, 8).
        lagged: The covariance of that state with the one before it moved, shape (n, 8, 8).
        biases: Its three bias states, shape (n, 3). Those of considered biases mean nothing.
        bias_variances: Shape (n, 3).
    """

    states: Floats
    covariances: Floats
    lagged: Floats
    biases: Floats
    bias_variances: Floats


def smooth(
    tape: Tape,
    first: tuple[Floats, Floats],
    last: tuple[Floats, Floats],
    piece_bytes: int = _PIECE_BYTES,
) -> Smoothed:
    """Smooth a run, given the filter's first and last mean (less the origin) and covariance."""
    steps, count = len(tape.moved), len(first[0])
    scale = np.sqrt(np.diag(first[1]))
    information = np.linalg.inv(first[1] / np.outer(scale, scale)) / np.outer(scale, scale)
    information = (information + information.T) / 2
    length = max(min(steps, piece_bytes // (8 * _KICKS * (count + 2))), 1)
    laws = np.empty((length, _KICKS, count + 2))
    starts = range(0, steps, length)
    saved = [(information, information @ first[0])]
    for start in starts[:-1]:
        saved.append((saved[-1][0].copy(), saved[-1][1].copy()))
        _inform(tape, start, start + length, *saved[-1], laws)

    mean, covariance = last[0].copy(), last[1].copy()
    means, variances = np.empty((steps, BLOCK + 3)), np.empty((steps, 3))
    covariances, lagged = np.empty((steps, BLOCK, BLOCK)), np.zeros((steps, BLOCK, BLOCK))
    for start in reversed(starts):
        stop = min(start + length, steps)
        _inform(tape, start, stop, *saved.pop(), laws)
        _unwind(tape, start, stop, mean, covariance, laws, means, covariances, lagged, variances)
    return Smoothed(
        states=tape.origin + means[:, :BLOCK],
        covariances=covariances,
        lagged=lagged,
        biases=means[:, BLOCK:],
        bias_variances=variances,
    )


@kernel
def _direction(tape: Tape, step: int, kick: int, places: Ints, weights: Floats) -> int:
    """Write the places and weights of a kick's direction, and return how many there are."""
    if kick < _FIRST_WANDER:
        size = BLOCK - kick if tape.moved[step] else 0
        for row in range(size):
            places[row] = tape.places[step, 0] + kick + row
            weights[row] = tape.noise_root[step, kick + row, kick]
        return size
    if kick < _FIRST_RESET:
        places[0] = tape.places[step, 6 + kick - _FIRST_WANDER]
        weights[0] = tape.wander[step, kick - _FIRST_WANDER]
        return 1 if weights[0] > 0 else 0
    size = 0
    for held in range(len(tape.considered) if kick - _FIRST_RESET < tape.size[step] else 0):
        places[size] = tape.considered[held]
        weights[size] = tape.withheld[step, kick - _FIRST_RESET, held]
        size += weights[size] != 0.0
    return size


@kernel
def _inform(
    tape: Tape, first: int, stop: int, information: Floats, vector: Floats, laws: Floats
) -> None:
    """Run an information filter over some steps, and write a, b and 1 / s of each kick."""
    count = len(vector)
    places, weights = np.empty(count, dtype=np.int64), np.empty(count)
    for step in range(first, stop):
        if tape.moved[step]:
            _move_information(tape, step, information, vector)
        for kick in range(_KICKS):
            if kick == _FIRST_RESET:
                _measure(tape, step, information, vector)
            law = laws[step - first, kick]
            law[count + 1] = 0.0
            size = _direction(tape, step, kick, places, weights)
            if size:
                known = 0.0
                if kick >= _FIRST_RESET:
                    known = -tape.model[step, kick - _FIRST_RESET, LOCAL + 1]
                _kick(information, vector, places[:size], weights[:size], known, law)


@kernel
def _move_information(tape: Tape, step: int, information: Floats, vector: Floats) -> None:
    start, back = tape.places[step, 0], inverse(tape.transition[step]).T.copy()
    for row in range(BLOCK):
        for state in range(len(vector)):
            vector[state] -= information[start + row, state] * tape.shift[step, row]
    map_block(information, start, back)
    _map_vector(vector, start, back)


@kernel
def _map_vector(vector: Floats, start: int, matrix: Floats) -> None:
    before = vector[start : start + BLOCK].copy()
    for row in range(BLOCK):
        vector[start + row] = 0.0
        for column in range(BLOCK):
            vector[start + row] += matrix[row, column] * before[column]


@kernel
def _measure(tape: Tape, step: int, information: Floats, vector: Floats) -> None:
    for part in range(tape.size[step]):
        model, places = tape.model[step, part], tape.places[step]
        for row in range(LOCAL):
            vector[places[row]] += model[row] * model[LOCAL]
            for column in range(LOCAL):
                information[places[row], places[column]] += model[row] * model[column]


@kernel
def _kick(
    information: Floats, vector: Floats, places: Ints, weights: Floats, known: float, law: Floats
) -> None:
    """Add noise of unit variance and a known mean along a direction, and write its law."""
    count = len(vector)
    pull = np.zeros(count)
    for entry in range(len(places)):
        line, weight = information[places[entry]], weights[entry]
        for state in range(count):
            pull[state] += weight * line[state]
    gained = along = 0.0
    for entry in range(len(places)):
        gained += weights[entry] * pull[places[entry]]
        along += weights[entry] * vector[places[entry]]
    if gained < _NEGLIGIBLE and known == 0.0:
        return
    variance = 1 / (1 + max(gained, 0.0))
    law[count], law[count + 1] = (known - along) * variance, variance
    for row in range(count):
        factor, line = pull[row], information[row]
        law[row] = factor * variance
        if factor != 0.0:
            vector[row] += factor * law[count]
            for column in range(count):
                line[column] -= factor * pull[column] * variance


@kernel
def _unwind(
    tape: Tape,
    first: int,
    stop: int,
    mean: Floats,
    covariance: Floats,
    laws: Floats,
    means: Floats,
    covariances: Floats,
    lagged: Floats,
    variances: Floats,
) -> None:
    """Carry the smoothed mean and covariance back over some steps, and write each step's."""
    count = len(mean)
    places, weights = np.empty(count, dtype=np.int64), np.empty(count)
    # The covariance of the object's state after it moved with the whole state.
    linked = np.zeros((BLOCK, count))
    for step in range(stop - 1, first - 1, -1):
        start = tape.places[step, 0]
        for kick in range(_KICKS - 1, -1, -1):
            if kick == _FIRST_RESET - 1:
                for row in range(3):
                    place = tape.places[step, 6 + row]
                    means[step, BLOCK + row] = mean[place]
                    variances[step, row] = covariance[place, place]
            if kick == _FIRST_WANDER - 1:
                for row in range(BLOCK):
                    means[step, row] = mean[start + row]
                    for state in range(count):
                        linked[row, state] = covariance[start + row, state]
                    for column in range(BLOCK):
                        covariances[step, row, column] = linked[row, start + column]
            law = laws[step - first, kick]
            if law[count + 1] > 0.0:
                size = _direction(tape, step, kick, places, weights)
                _unkick(mean, covariance, linked, places[:size], weights[:size], law)
        if tape.moved[step]:
            back = inverse(tape.transition[step])
            map_block(covariance, start, back)
            _map_vector(mean, start, back)
            for row in range(BLOCK):
                mean[start + row] += tape.shift[step, row]
                _map_vector(linked[row], start, back)
                for column in range(BLOCK):
                    lagged[step, row, column] = linked[row, start + column]


@kernel
def _unkick(
    mean: Floats, covariance: Floats, linked: Floats, places: Ints, weights: Floats, law: Floats
) -> None:
    """Take a kick out of the smoothed mean and covariance."""
    count = len(mean)
    # The mean and variance of the kick, and its covariances with the state and the linked one.
    size, variance = law[count], law[count + 1]
    shared, tied = np.zeros(count), np.zeros(BLOCK)
    for row in range(count):
        factor, line = law[row], covariance[row]
        if factor != 0.0:
            size += factor * mean[row]
            for state in range(count):
                shared[state] += factor * line[state]
            for part in range(BLOCK):
                tied[part] += factor * linked[part, row]
    for row in range(count):
        variance += law[row] * shared[row]
    for entry in range(len(places)):
        shared[places[entry]] -= variance * weights[entry] / 2
    for entry in range(len(places)):
        place, weight = places[entry], weights[entry]
        mean[place] -= weight * size
        for part in range(BLOCK):
            linked[part, place] -= weight * tied[part]
        for state in range(count):
            covariance[place, state] -= weight * shared[state]
            covariance[state, place] -= weight * shared[state]
