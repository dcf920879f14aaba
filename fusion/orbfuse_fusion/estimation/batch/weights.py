"""Weights that follow each sensor's real scatter, and that no outlier can sway."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import chdtrc, chdtri

from orbfuse_fusion.arrays import Bools, Floats, Ints
from orbfuse_fusion.estimation.batch.observations import Observations

# The median length of a Gaussian vector, by its number of components.
_MEDIAN_LENGTH = np.array([np.nan, 0.6745, 1.1774, 1.5382])
_CAUCHY_WIDTH = 3.0
_FEWEST_FOR_A_SCALE = 5
# A whole pass that stands out is more often the dynamics' fault than the sensor's, so it is judged
# by its own scatter, up to this many times the sensor's.
_TRACK_ALLOWANCE = 5.0


@dataclass(frozen=True, slots=True, eq=False)
class Weights:
    """How much each point counts.

    Attributes:
        root: The square root of each equation's weight, shape (m,).
        scale: The scatter of each point's group over its declared noise, at least 1, shape (n,).
        used: The points that are not outliers, shape (n,).
    """

    root: Floats
    scale: Floats
    used: Bools


def soft_weights(
    data: Observations, residuals: Floats, sigmas: float, least_scale: Floats | float = 1.0
) -> Weights:
    """Return Cauchy weights, under which a point that is far off still pulls a little."""
    squares = data.squares(residuals)
    scale = np.maximum(_group_scales(data, _sizes(data, squares)), least_scale)
    squares = squares / scale**2
    root = 1 / (scale * np.sqrt(1 + squares / (data.components * _CAUCHY_WIDTH**2)))
    return Weights(root[data.point], scale, squares <= _limits(sigmas)[data.components])


def hard_weights(data: Observations, residuals: Floats, sigmas: float) -> Weights:
    """Return least-squares weights by each group's scatter, and none for the outliers."""
    squares = data.squares(residuals)
    sizes = _sizes(data, squares)
    scale = _group_scales(data, sizes)
    local = np.clip(_medians(sizes, data.track), scale, _TRACK_ALLOWANCE * scale)
    local = np.where(np.bincount(data.track)[data.track] < 3, scale, local)
    used = squares <= _limits(sigmas)[data.components] * local**2
    equations = np.bincount(data.group, data.components * used)
    freedom = max(1 - 6 / max(equations.sum(), 1), 0.5)
    variance = np.bincount(data.group, squares * used) / np.maximum(equations * freedom, 1)
    scale = np.sqrt(np.maximum(variance, 1))[data.group]
    return Weights((used / scale)[data.point], scale, used)


def median_scales(data: Observations, residuals: Floats) -> Floats:
    """Return each point's group's scatter, as a few large residuals leave it."""
    return _group_scales(data, _sizes(data, data.squares(residuals)))


@cache
def _limits(sigmas: float) -> Floats:
    """Return the sums of 0 to 3 squares that are as rare as one miss of so many sigmas."""
    return np.append(0.0, chdtri([1, 2, 3], chdtrc(1, sigmas**2)))


def _sizes(data: Observations, squares: Floats) -> Floats:
    """Return lengths whose median is 1 where the noise is as declared."""
    return np.asarray(np.sqrt(squares) / _MEDIAN_LENGTH[data.components])


def _group_scales(data: Observations, sizes: Floats) -> Floats:
    own = _medians(sizes, data.group)
    is_small = np.bincount(data.group)[data.group] < _FEWEST_FOR_A_SCALE
    if is_small.any():
        own = np.where(is_small, np.minimum(own, np.median(sizes)), own)
    return np.asarray(np.maximum(own, 1.0))


def _medians(values: Floats, labels: Ints) -> Floats:
    """Return, for each value, the lower median of those that share its label."""
    counts = np.bincount(labels)
    middle = np.cumsum(counts) - counts + (counts - 1) // 2
    return np.asarray(values[np.lexsort((values, labels))[middle]][labels])
