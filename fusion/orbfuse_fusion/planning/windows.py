"""Finding when a smooth function of time is positive, in very many windows at once.

A sample is a column of three numbers: the time, the value and its slope.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from orbfuse_fusion.arrays import Bools, Floats, Ints

# Takes objects and times, shape (n,), to values and their slopes.
Function = Callable[[Ints, Floats], tuple[Floats, Floats]]

_TIME, _VALUE, _SLOPE = range(3)
_SHORTEST_S = 0.05
_SETTLED_S = 0.2


@dataclass(frozen=True, slots=True, eq=False)
class Windows:
    """Stretches of time, in order of object and start."""

    object: Ints
    start_s: Floats
    end_s: Floats

    def __len__(self) -> int:
        return len(self.object)

    def take(self, rows: Ints | Bools) -> Self:
        """Return some of them."""
        return type(self)(self.object[rows], self.start_s[rows], self.end_s[rows])

    def grid(self, step_s: Floats) -> tuple[Ints, Floats]:
        """Return the window and the time of points that span each, at most a step apart."""
        length_s = self.end_s - self.start_s
        steps = np.maximum(np.ceil(length_s / step_s), 1).astype(np.int64)
        window = np.arange(len(self)).repeat(steps + 1)
        place = np.arange(len(window)) - (np.cumsum(steps + 1) - steps - 1)[window]
        return window, self.start_s[window] + place * (length_s / steps)[window]


def where_positive(windows: Windows, function: Function, step_s: Floats) -> Windows:
    """Return the parts of the windows in which a function is positive. NaN is not.

    Within a step the function may turn once. A turn that its tangents allow to reach zero is
    followed down, so a pass far shorter than the step is not missed.
    """
    window, samples = _sample(windows, function, step_s)
    follows = window[1:] == window[:-1]
    ends = np.flatnonzero(np.diff(window, prepend=-1) | np.diff(window, append=-1))
    ends = ends[samples[_VALUE, ends] > 0]
    owner, left, right = window[:-1], samples[:, :-1], samples[:, 1:]
    open_: Bools = follows
    brackets = []
    while True:
        crosses = open_ & ((left[_VALUE] > 0) != (right[_VALUE] > 0))
        brackets.append((owner[crosses], left[:, crosses], right[:, crosses]))
        hides = open_ & ~crosses & _may_reach_zero(left, right)
        if not hides.any():
            break
        owner, left, right = owner[hides], left[:, hides], right[:, hides]
        share = np.clip(left[_SLOPE] / (left[_SLOPE] - right[_SLOPE]), 0.05, 0.95)
        times = left[_TIME] + share * (right[_TIME] - left[_TIME])
        middle = np.array([times, *function(windows.object[owner], times)])
        left, right = (np.dstack(pair).reshape(3, -1) for pair in ((left, middle), (middle, right)))
        owner, open_ = owner.repeat(2), np.ones(2 * len(owner), dtype=np.bool_)
    owner, left, right = (np.concatenate(parts, axis=-1) for parts in zip(*brackets, strict=True))
    roots = _roots(windows.object[owner], left, right, function, _VALUE)
    owner, times = np.append(owner, window[ends]), np.append(roots, samples[_TIME, ends])
    order = np.lexsort((times, owner))
    start_s, end_s = times[order].reshape(-1, 2).T
    found = Windows(windows.object[owner[order[::2]]], start_s, end_s)
    return found.take(end_s - start_s > _SHORTEST_S)


def highest(windows: Windows, function: Function, step_s: Floats) -> Floats:
    """Return the time in each window at which a function is greatest."""
    window, samples = _sample(windows, function, step_s)
    rising = samples[_SLOPE] > 0
    peaks = np.flatnonzero((window[1:] == window[:-1]) & rising[:-1] & ~rising[1:])
    objects = windows.object[window[peaks]]
    times = _roots(objects, samples[:, peaks], samples[:, peaks + 1], function, _SLOPE)
    window, values = np.append(window, window[peaks]), function(objects, times)[0]
    order = np.lexsort((-np.append(samples[_VALUE], values), window))
    best = order[np.diff(window[order], prepend=-1) > 0]
    return np.asarray(np.append(samples[_TIME], times)[best])


def _sample(windows: Windows, function: Function, step_s: Floats) -> tuple[Ints, Floats]:
    window, times = windows.grid(step_s)
    return window, np.array([times, *function(windows.object[window], times)])


def _may_reach_zero(left: Floats, right: Floats) -> Bools:
    """Tell where the tangents at both ends of a step cross zero within it."""
    step_s, positive = right[_TIME] - left[_TIME], left[_VALUE] > 0
    ahead = left[_VALUE] + left[_SLOPE] * step_s
    behind = right[_VALUE] - right[_SLOPE] * step_s
    return np.asarray(
        ((ahead > 0) != positive) & ((behind > 0) != positive) & (step_s > _SHORTEST_S)
    )


def _roots(objects: Ints, left: Floats, right: Floats, function: Function, row: int) -> Floats:
    """Return where the value or the slope changes sign in each bracket."""
    roots = _cubic_root(left, right, row)
    rows = np.argsort(objects, kind="stable")
    left, right = left[:, rows], right[:, rows]
    for _ in range(30):
        if not len(rows):
            break
        middle = np.array([roots[rows], *function(objects[rows], roots[rows])])
        beyond = (middle[row] > 0) == (left[row] > 0)
        left, right = np.where(beyond, middle, left), np.where(beyond, right, middle)
        roots[rows] = _cubic_root(left, right, row)
        moving = np.abs(roots[rows] - middle[_TIME]) > _SETTLED_S
        rows, left, right = rows[moving], left[:, moving], right[:, moving]
    return roots


def _cubic_root(left: Floats, right: Floats, row: int) -> Floats:
    """Return the root in a bracket of Hermite's cubic, or of its slope, by bisection."""
    step_s, rise = right[_TIME] - left[_TIME], right[_VALUE] - left[_VALUE]
    first, last = left[_SLOPE] * step_s, right[_SLOPE] * step_s
    terms = np.array([left[_VALUE], first, 3 * rise - 2 * first - last, first + last - 2 * rise])
    if row == _SLOPE:
        terms = np.roll(terms * np.arange(4)[:, None], -1, axis=0)
    a, b, c, d = terms * np.where(terms[0] > 0, 1, -1)
    share = np.full(len(step_s), 0.5)
    for move in 0.5 ** np.arange(2, 24):
        share += np.copysign(move, a + share * (b + share * (c + share * d)))
    return np.asarray(left[_TIME] + np.where(np.isnan(rise), 0.5, share) * step_s)
