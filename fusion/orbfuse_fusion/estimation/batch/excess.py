"""What the residuals say of errors beyond white noise: in the dynamics, or common to a pass.

Both levels are found by restricted maximum likelihood (Patterson and Thompson 1971), from the
part of the residuals that no choice of parameters can remove.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.estimation.batch.arc import ELEMENTS
from orbfuse_fusion.estimation.batch.disturbances import Disturbances
from orbfuse_fusion.estimation.batch.observations import Observations
from orbfuse_fusion.estimation.batch.weights import Weights

_MOST_MEANS = 180
_DYNAMICS_LEVELS = np.logspace(0, 14, 141)
_PASS_LEVELS = (0.003, 0.01, 0.03, 0.1, 0.25, 0.5, 1.0, 2.0, 5.0)
# What it costs, in chi-square, to multiply the dynamics' variance by e or to blame the passes.
# Without these, chance alone would raise them on a short arc.
_DYNAMICS_PENALTY, _PASS_PENALTY = 1.0, 8.0


@dataclass(frozen=True, slots=True)
class Excess:
    """Variances beyond the white noise.

    Attributes:
        dynamics: The factor on the usual variance of the disturbances, at least 1.
        passes: Of an offset common to a pass, over that of its sensor's scatter.
    """

    dynamics: float = 1.0
    passes: float = 0.0


def pass_labels(data: Observations) -> Ints:
    """Return a label shared by the equations of one component of one track."""
    return np.asarray(3 * data.track[data.point] + data.axis)


def pass_offsets(data: Observations, weights: Weights) -> Floats:
    """Return the unit of each weighted equation's pass offset; zero for a reference.

    A sensor with few passes may fit well by luck, so none gets less than the typical sensor.
    """
    rows, units = len(data.table), np.zeros(len(data))
    if rows:
        _, firsts = np.unique(data.group[:rows], return_index=True)
        units[:rows] = np.maximum(np.median(weights.scale[firsts]) / weights.scale[:rows], 1)
    return units[data.point]


def estimate_excess(
    data: Observations,
    rows: Floats,
    prior_rows: Floats,
    disturbances: Disturbances,
    offsets: Floats,
) -> Excess:
    """Weigh the evidence of weighted equations, each with its residual in the last column."""
    means, members, counts = _means(data, rows)
    if not len(means):
        return Excess()
    tai_ns = data.tai_ns[data.point[members]]
    by_elements, reach = means[:, ELEMENTS], disturbances.reach(tai_ns)
    # Two times share the kicks between the anchor and the nearer of them.
    shared = np.matvec(disturbances.spread(tai_ns), by_elements) @ by_elements.T
    shared = np.where(np.abs(reach[:, None]) <= np.abs(reach), shared, shared.T)
    shared *= np.outer(np.sign(reach), np.sign(reach)) > 0
    label, unit = pass_labels(data)[members], offsets[members] * np.sqrt(counts)
    same_pass = (label[:, None] == label) * np.outer(unit, unit)

    system = np.vstack([means, prior_rows])
    beyond_fit = np.linalg.qr(system[:, :-1], mode="complete")[0][:, system.shape[1] - 1 :]
    left, basis = beyond_fit.T @ system[:, -1], beyond_fit[: len(means)]
    shared = basis.T @ shared @ basis
    cost, level = _best_level(left, shared)
    best = Excess(level)
    same_pass = basis.T @ same_pass @ basis
    by_chance = np.trace(same_pass) + np.sqrt(2) * np.linalg.norm(same_pass)
    if left @ same_pass @ left > by_chance:
        for passes in _PASS_LEVELS:
            lower = np.linalg.cholesky(np.eye(len(left)) + passes * same_pass)
            white = solve_triangular(lower, np.eye(len(left)), lower=True)
            other, level = _best_level(white @ left, white @ shared @ white.T)
            other += 2 * np.log(np.diag(lower)).sum() + _PASS_PENALTY
            if other < cost:
                cost, best = other, Excess(level, passes)
    return best


def _best_level(left: Floats, shared: Floats) -> tuple[float, float]:
    """Return the least cost, and the highest level that comes within one sigma of it."""
    strengths, axes = np.linalg.eigh(shared)
    variances = 1 + np.outer(_DYNAMICS_LEVELS, np.maximum(strengths, 0))
    costs = (np.log(variances) + (left @ axes) ** 2 / variances).sum(axis=1)
    costs += _DYNAMICS_PENALTY * np.log(_DYNAMICS_LEVELS)
    best = int(costs.argmin())
    level = _DYNAMICS_LEVELS[costs <= costs[best] + 1].max() if best else 1.0
    return float(costs[best]), float(level)


def _means(data: Observations, rows: Floats) -> tuple[Floats, Ints, Ints]:
    """Merge neighbours within each pass into equations of unit variance, as for normal points.

    Returns those equations, the middle member of each, and the number of its members.
    """
    label = pass_labels(data)
    order = np.lexsort((data.tai_ns[data.point], label))
    order = order[rows[order].any(axis=1)]
    if not len(order):
        return rows[order], order, order
    _, firsts, track, sizes = np.unique(
        label[order], return_index=True, return_inverse=True, return_counts=True
    )
    parts = max(_MOST_MEANS // len(sizes), 1)
    part = (np.arange(len(order)) - firsts[track]) * parts // sizes[track]
    _, starts, counts = np.unique(track * parts + part, return_index=True, return_counts=True)
    means = np.add.reduceat(rows[order], starts) / np.sqrt(counts)[:, None]
    kept = np.linspace(0, len(means) - 1, min(len(means), _MOST_MEANS)).round().astype(np.int64)
    return means[kept], order[starts + counts // 2][kept], counts[kept]
