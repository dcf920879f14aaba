"""Smooth functions of time, tabulated on a fixed grid and interpolated by cubics.

The grid does not depend on the times asked for, so neither do the results. Blocks of it are
computed when first needed and then kept.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from orbfuse_fusion.arrays import Floats, Ints

HOUR_NS = 3_600_000_000_000

# From values at -1, 0, 1 and 2 to the coefficients of the cubic through them, constant first.
CUBIC = np.linalg.inv(np.vander([-1.0, 0.0, 1.0, 2.0], increasing=True))
_CHUNK = 8192


def as_times(tai_ns: ArrayLike) -> Ints:
    """Return one time or many as an array of shape (n,)."""
    return np.asarray(tai_ns, dtype=np.int64).reshape(-1)


class Grid:
    """A function from times, shape (n,), to values, shape (n, columns), made cheap."""

    def __init__(
        self, function: Callable[[Ints], Floats], step_ns: int, block_steps: int = 32
    ) -> None:
        self._function = function
        self._step_ns = step_ns
        self._block_steps = block_steps
        self._block = lru_cache(maxsize=1024)(self._compute_block)

    def __call__(self, tai_ns: ArrayLike, with_rates: bool = False) -> Floats:
        """Return the values, shape (n, columns); or those and then their rates per second."""
        times = as_times(tai_ns)
        if len(times) > _CHUNK:
            order = np.argsort(times, kind="stable")
            parts = [
                self(times[rows], with_rates)
                for rows in np.array_split(order, len(order) // _CHUNK + 1)
            ]
            values = np.empty((len(times), parts[0].shape[1]))
            values[order] = np.concatenate(parts)
            return values
        steps, rest_ns = np.divmod(times, self._step_ns)
        x = (rest_ns / self._step_ns)[:, None]
        c0, c1, c2, c3 = self._cubics(steps)
        third = x * c3
        second = c2 + third
        first = c1 + x * second
        if not with_rates:
            return np.asarray(c0 + x * first)
        rates = (first + x * (second + third)) * (1e9 / self._step_ns)
        return np.concatenate([c0 + x * first, rates], axis=1)

    def _cubics(self, steps: Ints) -> Floats:
        blocks, within = np.divmod(steps, self._block_steps)
        first, last = (int(blocks.min()), int(blocks.max())) if len(blocks) else (0, 0)
        if first == last:
            return self._block(first).take(within, axis=1)
        needed, place = np.array([first, last]), blocks - first
        if last > first + 1:
            needed, place = np.unique(blocks, return_inverse=True)
        joined = np.concatenate([self._block(block) for block in needed.tolist()], axis=1)
        cubics: Floats = joined.take(place * self._block_steps + within, axis=1)
        return cubics

    def _compute_block(self, block: int) -> Floats:
        count = self._block_steps
        values = self._function((block * count + np.arange(-1, count + 2)) * self._step_ns)
        # Differences from the interval's own node keep the value there exact.
        start = values[1:-2]
        cubics = np.tensordot(CUBIC, [values[i : i + count] - start for i in range(4)], axes=1)
        cubics[0] = start
        return cubics
