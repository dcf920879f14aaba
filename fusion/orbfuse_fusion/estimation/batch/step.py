"""One Gauss-Newton step: robust weights, and a prior that yields if the data contradict it."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from orbfuse_fusion.arrays import Bools, Floats
from orbfuse_fusion.estimation.batch.belief import Belief, information_root
from orbfuse_fusion.estimation.batch.observations import Equations, Observations
from orbfuse_fusion.estimation.batch.weights import Weights, hard_weights, soft_weights

# For CrA/m, CdA/m and the orbit: the chi-square that chance exceeds once in 10,000 times, the
# chi-square that a widened prior is brought down to, and the most widening.
_CONTRADICTED = (15.1, 15.1, 27.9)
_RECONCILED = (1.0, 1.0, 3.0)
_WIDEST = np.array([1e6, 1e6, 1e7])
_FEWEST_REVOLUTIONS = 1.2
_MOST_REWEIGHTINGS = 8
# Far from the solution, a linear model is wrong by about this share of the residuals.
_LINEARISATION_SHARE = 0.01


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Step:
    """A change of all parameters, and the weighted problem that it solves.

    Attributes:
        prior_root: The square root of the prior's information on the free parameters.
        length: The change in units of the fit's own uncertainty, squared.
    """

    change: Floats
    weights: Weights
    widening: Floats
    prior_root: Floats
    length: float


class LinearProblem:
    """The equations at one point, solved in square-root form (Bierman 1977)."""

    def __init__(
        self,
        data: Observations,
        equations: Equations,
        belief: Belief,
        parameters: Floats,
        free: Bools,
        rejection_sigmas: float,
        period_s: float,
        widen_coefficients: bool = True,
    ) -> None:
        self._data, self._belief, self._parameters, self._free = data, belief, parameters, free
        self._residuals, self._design = equations.residuals, equations.design[:, free]
        self._system = np.asfortranarray(np.column_stack([self._design, self._residuals]))
        self._pull = (belief.mean - parameters)[free]
        self._sigmas = rejection_sigmas
        # Unless it is seen all round the orbit, a strong steady force is more likely a burn.
        goes_round = np.ptp(data.tai_ns) > _FEWEST_REVOLUTIONS * period_s * 1e9
        is_open = widen_coefficients and goes_round
        self._widest = _WIDEST * [is_open, is_open, True]
        self._priors: dict[bytes, Floats] = {}

    def soft_step(self) -> Step:
        """Return a step that is safe far from the solution."""
        start = soft_weights(self._data, self._residuals, self._sigmas)
        least = _LINEARISATION_SHARE * start.scale
        weights, triangle = self._reweighted(start, np.zeros(3), least)
        # A prior that is wrongly sure of itself makes good data look noisy, or like outliers.
        if (weights.scale > 2 * np.maximum(least, 1)).any() or weights.used.mean() < 0.75:
            weights, triangle = self._reweighted(start, self._widest, least)
        return self._step(weights, triangle)

    def hard_step(self, widening: Floats) -> Step:
        """Return a least-squares step without the outliers, from near the solution."""
        start = hard_weights(self._data, self._residuals, self._sigmas)
        return self._step(*self._reweighted(start, widening, None))

    def shortened(self, step: Step, change: Floats) -> Floats:
        """Return a Levenberg-Marquardt change, a third as long at most in the prior's sigmas."""
        triangle = triangular(self._system * step.weights.root[:, None])
        rows = np.vstack([triangle, self._prior(step.widening)])
        brake = np.column_stack([step.prior_root, np.zeros(len(step.prior_root))])
        limit = np.linalg.norm(step.prior_root @ change[self._free]) / 3
        for damping in np.logspace(0, 12, 37):
            shorter, _ = _solve(rows, damping * brake)
            if np.linalg.norm(step.prior_root @ shorter) <= limit:
                break
        return self._spread(shorter)

    def cost(self, step: Step, residuals: Floats, change: Floats) -> float:
        """Return what a step minimises, for the residuals that a change really leads to."""
        misses = step.weights.root * residuals
        strain = step.prior_root @ (change[self._free] - self._pull)
        return float(misses @ misses + strain @ strain)

    def _reweighted(
        self, weights: Weights, widening: Floats, least_scale: Floats | None
    ) -> tuple[Weights, Floats]:
        """Iterate the weights on the linear problem. With no least scale, they are hard."""
        before = np.zeros(len(self._pull))
        for _ in range(_MOST_REWEIGHTINGS):
            triangle = triangular(self._system * weights.root[:, None])
            change, _ = _solve(triangle, self._prior(widening))
            left = self._residuals - self._design @ change
            settled = weights
            if least_scale is None:
                weights = hard_weights(self._data, left, self._sigmas)
            else:
                weights = soft_weights(self._data, left, self._sigmas, least_scale)
            is_steady = np.abs(np.log(weights.scale / settled.scale)).max() < 0.05
            if least_scale is None:
                is_steady &= np.array_equal(weights.used, settled.used)
            else:
                is_steady &= np.linalg.norm(triangle[:, :-1] @ (change - before)) < 3
            if is_steady:
                break
            before = change
        return settled, triangle

    def _step(self, weights: Weights, triangle: Floats) -> Step:
        widening = self._widening(triangle)
        prior = self._prior(widening)
        change, _ = _solve(triangle, prior)
        moved = np.vstack([triangle, prior])[:, :-1] @ change
        return Step(
            change=self._spread(change),
            weights=weights,
            widening=widening,
            prior_root=prior[:, :-1],
            length=float(moved @ moved),
        )

    def _widening(self, triangle: Floats) -> Floats:
        """Test each part of the prior by how much the cost falls once that part is let go."""

        def cost(widening: Floats) -> float:
            return _solve(triangle, self._prior(widening))[1]

        if cost(np.zeros(3)) - cost(self._widest) < min(_CONTRADICTED):
            return np.zeros(3)
        widening: Floats = self._widest.copy()
        for part in np.flatnonzero(self._widest):
            let_go = cost(widening)
            widening[part] = 0.0
            if cost(widening) - let_go < _CONTRADICTED[part]:
                continue
            low, high = -9.0, float(np.log10(_WIDEST[part]))
            for _ in range(6):
                middle = (low + high) / 2
                widening[part] = 10**middle
                is_enough = cost(widening) - let_go < _RECONCILED[part]
                low, high = (low, middle) if is_enough else (middle, high)
            widening[part] = 10**high
        return widening

    def _prior(self, widening: Floats) -> Floats:
        """Return the prior as rows of equations, their right-hand side last."""
        key = widening.tobytes()
        if key not in self._priors:
            covariance = self._belief.covariance(self._parameters, widening)
            root = information_root(covariance[self._free][:, self._free])
            self._priors[key] = np.column_stack([root, root @ self._pull])
        return self._priors[key]

    def _spread(self, free_change: Floats) -> Floats:
        change = np.zeros(len(self._parameters))
        change[self._free] = free_change
        return change


def triangular(rows: Floats) -> Floats:
    """Return R of the QR decomposition, with as many rows as are needed."""
    return np.asarray(np.triu(lapack.dgeqrf(rows)[0][: rows.shape[1]]))


def _solve(*blocks: Floats) -> tuple[Floats, float]:
    """Return the least-squares solution and cost of rows whose last column is the right side."""
    packed = lapack.dgeqrf(np.vstack(blocks))[0]
    size = packed.shape[1] - 1
    solution = lapack.dtrtrs(packed[:size, :size], packed[:size, size])[0]
    return solution, float(packed[size, size] ** 2)
