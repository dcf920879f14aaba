"""An ephemeris in few bytes: each number is rounded, less what its neighbours foretell.

Positions keep 0.1 mm and velocities 0.1 µm/s. A covariance is kept as the regression of each
coordinate on those before it, in the orbit's own axes, and what each leaves unexplained. Rounding
that form moves the sigma of every direction, however thin, by less than 1%.
"""

import bz2
from collections.abc import Iterator
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from orbfuse_fusion.arrays import Bools, Floats, Ints
from orbfuse_fusion.dynamics.elements import rtn_axes

_STATE_STEPS = np.repeat([1e-4, 1e-7], 3)
_COVARIANCE_STEP = 0.005
_HIGHEST_DIFFERENCE = 10
_BELOW = np.tril_indices(6, -1)

Arrays = dict[str, NDArray[Any]]


def packed(tai_ns: Ints, states: Floats, covariances: Floats) -> Arrays:
    """Return an ephemeris as small arrays. Unknown covariances are NaN.

    Raises:
        LinAlgError: If a covariance is not positive.
    """
    whole = np.rint(states / _STATE_STEPS).astype(np.int64)
    orders = list(
        accumulate(range(_HIGHEST_DIFFERENCE), lambda d, _: _differences(d, 1), initial=whole)
    )
    order = int(np.argmin([_bits(numbers) for numbers in orders]))
    known = np.isfinite(covariances).all(axis=(1, 2))
    turn = _axes(whole[known] * _STATE_STEPS)
    local = turn @ covariances[known] @ turn.mT
    root = np.linalg.cholesky(local)
    left, sigmas = (np.einsum("nii->ni", m) for m in (root, local))
    slopes = (left[:, :, None] * np.linalg.inv(root))[:, *_BELOW]
    ratios = left[:, _BELOW[0]] / np.sqrt(sigmas[:, _BELOW[1]])
    steps = _COVARIANCE_STEP * np.append(np.ones(6), ratios.min(axis=0, initial=np.inf))
    return {
        "order": np.array(order),
        "steps": steps,
        "times": _bytes(_differences(np.column_stack([tai_ns, known]), 2)),
        "motion": _bytes(orders[order]),
        "spread": _bytes(_refinements(np.hstack([np.log(left), slopes]) / steps)),
    }


def unpacked(arrays: Any) -> tuple[Ints, Floats, Floats]:
    """Return the times, the states and the covariances that `packed` was given."""
    tai_ns, known = times_of(arrays)
    states = _sums(_numbers(arrays["motion"], 6), int(arrays["order"])) * _STATE_STEPS
    values = _refined(_numbers(arrays["spread"], 21)) * arrays["steps"]
    regression = np.tile(np.eye(6), (len(values), 1, 1))
    regression[:, *_BELOW] = values[:, 6:]
    root = _axes(states[known]).mT @ np.linalg.inv(regression) * np.exp(values[:, None, :6])
    covariances = np.full((len(tai_ns), 6, 6), np.nan)
    covariances[known] = root @ root.mT
    return tai_ns, states, covariances


def times_of(arrays: Any) -> tuple[Ints, Bools]:
    """Return the times alone, and at which of them the covariance is known."""
    tai_ns, flags = _sums(_numbers(arrays["times"], 2), 2).T
    return np.ascontiguousarray(tai_ns), flags > 0


def _axes(states: Floats) -> Floats:
    axes = np.zeros((len(states), 6, 6))
    axes[:, :3, :3] = axes[:, 3:, 3:] = rtn_axes(states)
    return axes


def _differences(numbers: Ints, order: int) -> Ints:
    for _ in range(order):
        numbers = np.diff(numbers, axis=0, prepend=0)
    return numbers


def _sums(numbers: Ints, order: int) -> Ints:
    for _ in range(order):
        numbers = numbers.cumsum(axis=0)
    return numbers


def _bits(numbers: Ints) -> float:
    return float(np.log2(1.0 + np.abs(numbers)).sum())


def _levels(values: Floats) -> Iterator[tuple[Ints, Floats]]:
    """Yield ever closer rows, and a cubic through the rows before, which the caller fills in."""
    count = len(values)
    yield np.arange(min(count, 1)), np.zeros((min(count, 1), values.shape[1]))
    for power in reversed(range(max(count - 1, 0).bit_length())):
        step = 2**power
        rows, last = np.arange(step, count, 2 * step), (count - 1) // (2 * step) * 2 * step
        near, far = (sum(values[(rows + k * step).clip(0, last)] for k in (-n, n)) for n in (1, 3))
        yield rows, np.asarray(9 * near - far) / 16


def _refinements(values: Floats) -> Ints:
    """Return whole numbers from which `_refined` gives each value to within a half."""
    rebuilt, found = np.zeros_like(values), []
    for rows, foretold in _levels(rebuilt):
        found.append(np.rint(values[rows] - foretold))
        rebuilt[rows] = foretold + found[-1]
    return np.vstack(found).astype(np.int64)


def _refined(numbers: Ints) -> Floats:
    rebuilt, done = np.zeros(numbers.shape), 0
    for rows, foretold in _levels(rebuilt):
        rebuilt[rows] = foretold + numbers[done : (done := done + len(rows))]
    return rebuilt


def _bytes(numbers: Ints) -> NDArray[np.uint8]:
    """Return each column's lowest bytes, then the next, compressed. Small numbers have few."""
    folded = np.ascontiguousarray((numbers << 1) ^ (numbers >> 63), dtype="<i8")
    planes = folded.view(np.uint8).reshape(*numbers.shape, 8).T
    # bz2 sorts much faster without the zeros at the end, and reads two streams as one.
    used = planes.tobytes().rstrip(b"\0")
    streams = bz2.compress(used) + bz2.compress(bytes(planes.size - len(used)))
    return np.frombuffer(streams, dtype=np.uint8)


def _numbers(content: NDArray[np.uint8], columns: int) -> Ints:
    planes = np.frombuffer(bz2.decompress(content.tobytes()), dtype=np.uint8)
    folded = np.ascontiguousarray(planes.reshape(8, columns, len(planes) // 8 // columns).T).view(
        "<u8"
    )[..., 0]
    return np.asarray((folded >> 1).astype(np.int64) ^ -(folded & 1).astype(np.int64))
