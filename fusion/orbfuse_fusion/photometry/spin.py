"""The pole and the rate of a known shape, from its light curves: a grid, then least squares.

Passes share the pole and the rate. Each has its own angle of turn and its own zero point.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from orbfuse_fusion.arrays import Floats
from orbfuse_fusion.photometry.shape import Shape, axes_about
from orbfuse_fusion.photometry.view import View

_POLES, _ANGLES = 100, 40
# A symmetric body looks the same several times in a turn.
_LOOKS_A_TURN = (1, 2, 3, 4)
_GRID_SAMPLES, _FIT_SAMPLES = 80, 600
_STARTS = 16
_RIVAL_CHI2 = 16.0
# A wrong shape errs alike in each turn, so a pass is then worth only so many samples.
_MISFIT_SAMPLES = 12


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Pass:
    """Magnitudes as from 1,000 km, with their apparent period and their scatter about its wave."""

    view: View
    magnitudes: Floats
    period_s: float
    scatter_mag: float


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Spin:
    """One solution.

    Attributes:
        pole: A GCRF unit vector, about which the spin is right-handed.
        pole_sigma_rad: Along the direction in which it is least sure; none for a misfit.
        angles_rad: The angle of turn at the first sample of each pass.
    """

    pole: Floats
    pole_sigma_rad: float | None
    period_s: float
    period_sigma_s: float
    angles_rad: Floats
    rms_mag: float


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class SpinFit:
    """The solutions that the data cannot tell apart, best first.

    Attributes:
        explained: The best leaves only noise. If not, the shape or the steady spin is wrong.
        modelled: The best one's magnitudes in each pass, at the data's zero point.
    """

    solutions: list[Spin]
    explained: bool
    modelled: list[Floats]


def synthetic(shape: Shape, view: View, pole: Floats, angle_rad: Floats) -> Floats:
    """Return the magnitudes as from 1,000 km, for angles of turn of shape (..., n)."""
    axes = axes_about(pole).T
    return shape.magnitudes(view.to_sun @ axes, view.to_site @ axes, angle_rad)


def fit_spin(shape: Shape, passes: Sequence[Pass]) -> SpinFit:
    """Search the whole sky for the pole, and return every solution that fits."""
    coarse = [_Sample(shape, one, _GRID_SAMPLES) for one in passes]
    fine = [_Sample(shape, one, _FIT_SAMPLES) for one in passes]
    rough = sorted((_Solution(coarse, *start, 12) for start in _starts(coarse)), key=_cost)
    starts = [one.start for one in _distinct(rough)[:8] if one.cost < 4 * rough[0].cost]
    found = sorted((_Solution(fine, *start, 30) for start in starts), key=_cost)
    leaders = [one for one in _distinct(found)[:3] if one.cost < 2 * found[0].cost]
    found += [_Solution(fine, *start, 20) for one in leaders for start in _mirrors(one, coarse)]
    found.sort(key=_cost)

    best, modelled = found[0], []
    for one, sample, angle in zip(passes, fine, best.angles, strict=True):
        turn = angle + best.rate * (one.view.seconds - sample.middle_s)
        curve = synthetic(shape, one.view, best.pole, turn)
        modelled.append(curve + np.median(one.magnitudes - curve))
    misses = np.concatenate([p.magnitudes - m for p, m in zip(passes, modelled, strict=True)])
    misses = misses.clip(*np.quantile(misses, [0.01, 0.99]))
    lagged = float(np.clip(misses[1:] @ misses[:-1] / (misses @ misses + 1e-4 * len(misses)), 0, 1))
    explained = lagged < 0.4 and misses.std() < 1.3 * max(p.scatter_mag for p in passes) + 0.01
    count = sum(len(sample.seconds) for sample in fine)
    worth = count * (1 - lagged) / (1 + lagged) if explained else _MISFIT_SAMPLES * len(passes)
    variance = (best.cost + 1e-6 * count) / worth
    rivals = [one for one in found if one.cost - best.cost < _RIVAL_CHI2 * variance]
    return SpinFit(
        solutions=[one.spin(variance, explained) for one in _distinct(rivals)],
        explained=bool(explained),
        modelled=modelled,
    )


class _Sample:
    """Some rows of a pass, drawn at random so that they keep in step with no spin."""

    def __init__(self, shape: Shape, whole: Pass, most: int) -> None:
        rows = np.sort(np.random.default_rng(0).permutation(len(whole.magnitudes))[:most])
        self.shape, self.view, self.magnitudes = (
            shape,
            whole.view.take(rows),
            whole.magnitudes[rows],
        )
        self.middle_s, self.period_s = float(whole.view.seconds.mean()), whole.period_s
        self.seconds = whole.view.seconds[rows] - self.middle_s
        self.scale_mag = max(2 * whole.scatter_mag, 0.05)

    def misses(self, pole: Floats, angle_rad: Floats) -> Floats:
        return self.magnitudes - synthetic(self.shape, self.view, pole, angle_rad)

    def sweep_rad_s(self, pole: Floats) -> float:
        """Return the bisector's mean rate about a pole: the true rate less the apparent one."""
        x, y, _ = axes_about(pole) @ (self.view.to_sun + self.view.to_site).T
        return float(np.polyfit(self.seconds, np.unwrap(np.arctan2(y, x)), 1)[0])

    def best_angle(self, pole: Floats, rate: float) -> tuple[float, float]:
        """Return the least mean miss over a grid of angles at the middle time, and its angle."""
        angles = np.arange(_ANGLES) * math.tau / _ANGLES
        misses = self.misses(pole, angles[:, None] + rate * self.seconds)
        costs = np.abs(misses - misses.mean(axis=1, keepdims=True)).mean(axis=1)
        return float(costs.min()), float(angles[costs.argmin()])


_Start = tuple[Floats, float, Floats]


def _placed(samples: Sequence[_Sample], pole: Floats, apparent: float) -> tuple[float, _Start]:
    """Return a start for a pole and the first pass's apparent rate, after its cost."""
    rate = apparent + samples[0].sweep_rad_s(pole)
    costs, angles = np.array([sample.best_angle(pole, rate) for sample in samples]).T
    return costs.sum(), (pole, rate, angles)


def _starts(samples: Sequence[_Sample]) -> list[_Start]:
    height = 1 - (2 * np.arange(_POLES) + 1) / _POLES
    around = np.sqrt(1 - height**2) * np.exp(1j * math.pi * (3 - math.sqrt(5)) * np.arange(_POLES))
    poles = np.column_stack([around.real, around.imag, height])
    lows, rest = [], []
    for looks in _LOOKS_A_TURN:
        placed = [_placed(samples, pole, math.tau / samples[0].period_s / looks) for pole in poles]
        costs = np.array([cost for cost, _ in placed])
        is_low = costs <= np.where(poles @ poles.T > math.cos(0.45), costs, np.inf).min(axis=1)
        lows += [start for start, low in zip(placed, is_low, strict=True) if low]
        rest += [start for start, low in zip(placed, is_low, strict=True) if not low]
    lows, rest = (sorted(some, key=lambda pair: pair[0]) for some in (lows, rest))
    return [start for _, start in lows[:_STARTS] + rest[: _STARTS // 2]]


def _mirrors(best: "_Solution", samples: Sequence[_Sample]) -> list[_Start]:
    """Return the poles that a symmetric body makes nearly or wholly equivalent to the best."""
    view, apparent = samples[0].view, best.rate - samples[0].sweep_rad_s(best.pole)
    bisector = (view.to_sun + view.to_site).mean(axis=0)
    turned = 2 * bisector * (bisector @ best.pole) / (bisector @ bisector) - best.pole
    return [_placed(samples, pole, apparent)[1] for pole in (-best.pole, turned, -turned)]


class _Solution:
    """The least-squares solution next to a start. Large misses, as of glints, count for less."""

    def __init__(
        self, samples: Sequence[_Sample], pole: Floats, rate: float, angles: Floats, steps: int
    ) -> None:
        self._samples, count = samples, len(samples)
        self._reach_s = max(sample.seconds[-1] for sample in samples)
        across = axes_about(pole)[:2]

        def placed(x: Floats) -> _Start:
            moved = pole + x[:2] @ across
            moved /= np.linalg.norm(moved)
            # The node swings as the pole moves; keep the body from turning with it.
            node = axes_about(moved)[0] @ across.T
            return moved, rate + x[2] / self._reach_s, angles + x[3:] - math.atan2(node[1], node[0])

        def misses(x: Floats) -> Floats:
            at, turning, turned = placed(x[:-count])
            parts = zip(samples, turned, x[-count:], strict=True)
            return np.concatenate([s.misses(at, a + turning * s.seconds) - z for s, a, z in parts])

        x = np.zeros(3 + 2 * count)
        sizes = np.cumsum([len(sample.seconds) for sample in samples])[:-1]
        x[-count:] = [np.median(part) for part in np.split(misses(x), sizes)]
        scale = max(sample.scale_mag for sample in samples)
        self._fit = least_squares(
            misses, x, loss="soft_l1", f_scale=scale, x_scale=0.1, max_nfev=steps, ftol=1e-5
        )
        self.start = self.pole, self.rate, self.angles = placed(self._fit.x[:-count])
        self.cost = 2 * float(self._fit.cost)

    def spin(self, variance: float, explained: bool) -> Spin:
        normal = self._fit.jac.T @ self._fit.jac / variance
        covariance = np.linalg.inv(normal + np.eye(len(normal)) / math.pi**2)
        middles_s = np.array([sample.middle_s for sample in self._samples])
        pole_sigma_rad = math.sqrt(np.linalg.eigvalsh(covariance[:2, :2])[-1])
        # With the pole in doubt, so is the line of sight's share in the rate: a quarter turn.
        turn_sigma_rad = max(math.sqrt(covariance[2, 2]), 0 if explained else math.pi / 4)
        return Spin(
            pole=self.pole,
            pole_sigma_rad=pole_sigma_rad if explained else None,
            period_s=math.tau / self.rate,
            period_sigma_s=math.tau * turn_sigma_rad / self._reach_s / self.rate**2,
            angles_rad=(self.angles - self.rate * middles_s) % math.tau,
            rms_mag=float(np.sqrt(np.mean(self._fit.fun**2))),
        )


def _cost(solution: _Solution) -> float:
    return solution.cost


def _distinct(solutions: Sequence[_Solution]) -> list[_Solution]:
    kept: list[_Solution] = []
    for one in solutions:
        near = [old for old in kept if old.pole @ one.pole > math.cos(math.radians(3))]
        if all(abs(one.rate / old.rate - 1) > 0.05 for old in near):
            kept.append(one)
    return kept
