"""Least squares from a first guess, and a covariance that allows for a bent valley."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from orbfuse_fusion.arrays import Bools, Floats
from orbfuse_fusion.earth.constants import EARTH_GM_M3_S2
from orbfuse_fusion.estimation.bias_plan import BiasPlan
from orbfuse_fusion.measurements import model
from orbfuse_fusion.measurements.geometry import Geometry
from orbfuse_fusion.measurements.table import Measurements

# Takes lanes of a state and two force coefficients (in prior sigmas) to states, (n, lanes, 6).
Motion = Callable[[Floats], Floats]

_MOVING = 8
_STEPS = np.array([1.0, 1.0, 1.0, 1e-3, 1e-3, 1e-3, 0.1, 0.1])
# Keeps the normal matrix regular where the data say nothing; far wider than any Earth orbit.
_WIDEST = np.array([1e10, 1e10, 1e10, 1e6, 1e6, 1e6])
_OUTLIER_SIGMAS = 4.5


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Polished:
    """A minimum of the cost.

    Attributes:
        values: The state, then the force coefficients and the biases in their prior sigmas.
        root: A square root of the covariance of those, by the declared noise.
        residuals: Shape (n, 2).
        cost: Chi-square, in which an outlier counts as if it lay on the threshold.
        misfit: The RMS residual in sigmas, for the degrees of freedom that there are.
    """

    values: Floats
    root: Floats
    residuals: Floats
    used: Bools
    cost: float
    misfit: float
    converged: bool

    @property
    def state(self) -> Floats:
        """GCRF, at the epoch."""
        return self.values[:6]


class ArcFit:
    """The least-squares problem of one arc. Sensor biases are allowed for with their priors."""

    def __init__(
        self, table: Measurements, geometry: Geometry, plan: BiasPlan, motion: Motion
    ) -> None:
        self._geometry, self._motion, self._components = geometry, motion, table.components
        self._sigma = table.sigma[:, None]
        sensors, self._kinds = np.nonzero(plan.estimated | plan.considered)
        self._bias_sigmas = (table.sensor[:, None] == sensors) * plan.sigmas[sensors, self._kinds]
        self._pull = np.append(1 / _WIDEST, np.ones(_MOVING - 6 + len(sensors)))

    def solve(self, state: Floats) -> Polished | None:
        """Return the nearest minimum, without its outliers; ``None`` if the motion fails."""
        values = np.append(state, np.zeros(len(self._pull) - 6))
        used = np.ones(len(self._sigma), dtype=np.bool_)
        # One outlier drags its neighbours along, so only the worst go in each round.
        while (fit := self._descend(values, used)) is not None:
            distances = np.abs(fit.residuals / self._sigma).max(axis=1) * used
            limit = _OUTLIER_SIGMAS * max(1.0, float(np.median(distances[used])))
            outlying = distances > max(limit, 0.6 * distances.max())
            if not outlying.any() or (used & ~outlying).sum() < max(4, 0.75 * len(used)):
                break
            values, used = fit.values, used & ~outlying
        return fit

    def covariance(self, fit: Polished) -> Floats:
        """Return the state's covariance, widened by any misfit and by the problem's curvature.

        Along each principal axis, the part of the residuals that is not linear moves the solution.
        The squares of those moves are added, as in the second-order divided-difference filter
        (Nørgaard, Poulsen and Ravn 2000).
        """
        scale = max(1.0, fit.misfit)
        lengths = np.linalg.norm(fit.state.reshape(2, 3), axis=1).repeat(3)
        turn = np.linalg.svd(fit.root[:6] / lengths[:, None], full_matrices=False)[2]
        moves = math.sqrt(3) * scale * turn @ fit.root.T
        miss, design = self._equations(fit.values, fit.used)
        covariance = scale**2 * fit.root[:6] @ fit.root[:6].T
        for move in (*moves, *-moves):
            bent = self._equations(fit.values + move, fit.used)[0] - miss + design @ move
            shift = np.nan_to_num(fit.root[:6] @ fit.root.T @ (design.T @ bent))
            covariance += np.outer(shift, shift) / 2
        return np.asarray(covariance)

    def _descend(self, values: Floats, used: Bools) -> Polished | None:
        """Gauss-Newton with halved steps, each bent back into the valley by a second one."""
        miss, design = self._equations(values, used)
        if not np.isfinite(design).all() or not np.isfinite(miss).all():
            return None
        converged = False
        for _ in range(40):
            root = _inverse_root(design)
            gain = root.T @ (design.T @ miss)
            if converged := bool(gain @ gain < 1e-3 * max(1.0, float(miss @ miss) / len(miss))):
                break
            for share in 0.4 ** np.arange(10):
                trial = _moved(values, share * root @ gain)
                trial_miss, trial_design = self._equations(trial, used)
                if trial_miss @ trial_miss > miss @ miss:
                    bent = trial_miss - miss + design @ (share * root @ gain)
                    trial = _moved(trial, root @ (root.T @ (design.T @ bent)))
                    trial_miss, trial_design = self._equations(trial, used)
                if trial_miss @ trial_miss < miss @ miss and np.isfinite(trial_design).all():
                    values, miss, design = trial, trial_miss, trial_design
                    break
            else:
                converged = bool(gain @ gain < 1.0)
                break
        freedom = int(self._components[used].sum()) - 6
        return Polished(
            values=values,
            root=_inverse_root(design),
            residuals=self._linearise(values)[0],
            used=used,
            cost=float(miss @ miss) + _OUTLIER_SIGMAS**2 * int((~used).sum()),
            misfit=math.sqrt(miss @ miss / freedom) if freedom > 0 else 0.0,
            converged=converged,
        )

    def _linearise(self, values: Floats) -> tuple[Floats, Floats]:
        states = self._motion(values[:_MOVING] + np.vstack([np.zeros(_MOVING), np.diag(_STEPS)]))
        residuals, by_state, by_bias = model.linearise(self._geometry, states[:, 0])
        by_moving = by_state @ (states[:, 1:] - states[:, :1]).mT / _STEPS
        by_biases = by_bias[:, :, self._kinds] * self._bias_sigmas[:, None]
        return residuals - by_biases @ values[_MOVING:], np.dstack([by_moving, by_biases])

    def _equations(self, values: Floats, used: Bools) -> tuple[Floats, Floats]:
        """Return the weighted residuals and their design matrix, with the priors' rows last."""
        residuals, design = self._linearise(values)
        chosen = self._components & used[:, None]
        return (
            np.concatenate([(residuals / self._sigma)[chosen], np.zeros(6), -values[6:]]),
            np.vstack([(design / self._sigma[..., None])[chosen], np.diag(self._pull)]),
        )


def _inverse_root(design: Floats) -> Floats:
    scale = np.linalg.norm(design, axis=0)
    return np.asarray(np.linalg.inv(np.linalg.qr(design / scale, mode="r")) / scale[:, None])


def _moved(values: Floats, step: Floats) -> Floats:
    """Take a step such that the energy, and so the timing of later passes, changes linearly."""
    moved, radius = values + step, np.linalg.norm(values[:3])
    speed_squared = values[3:6] @ (values[3:6] + 2 * step[3:6]) + 2 * EARTH_GM_M3_S2 * (
        values[:3] @ step[:3] / radius**3 - 1 / radius + 1 / np.linalg.norm(moved[:3])
    )
    ratio = speed_squared / (moved[3:6] @ moved[3:6])
    if abs(ratio - 1) < 1e-3:
        moved[3:6] *= math.sqrt(ratio)
    return moved
