"""The nonlinear fit of one object: an arc that grows from the prior, with damped steps."""

import dataclasses
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from orbfuse_fusion.arrays import Bools, Floats
from orbfuse_fusion.errors import PropagationError
from orbfuse_fusion.estimation.batch.arc import ELEMENTS, Arc
from orbfuse_fusion.estimation.batch.belief import Belief, information_root
from orbfuse_fusion.estimation.batch.observations import Equations, Observations
from orbfuse_fusion.estimation.batch.settings import BatchSettings
from orbfuse_fusion.estimation.batch.step import LinearProblem, Step, triangular
from orbfuse_fusion.estimation.batch.weights import Weights
from orbfuse_fusion.estimation.chart import SIZE

# As shares of the orbit's size: moves that are linear or nearly, and an error that a fit can mend.
_LINEAR, _NEARLY_LINEAR, _WITHIN_REACH = 1e-5, 1e-4, 5e-3
# A fit that ends this far from its measurements has found no orbit.
_LOST = 2e-3
_SOUND_MISFIT = 5.0
_MOST_SHORTENINGS = 8
_FIRST_REACH_S, _MOST_GROWTH = 43_200.0, 4.0


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Fit:
    """Where a fit ended.

    Attributes:
        data: The points that it took.
        equations: At ``parameters``.
        widening: Of the prior; see `Belief`.
        failure: Why it did not converge, or empty.
    """

    parameters: Floats
    data: Observations
    equations: Equations
    weights: Weights
    widening: Floats
    iterations: int
    failure: str = ""

    @property
    def misfit(self) -> float:
        """The typical scatter of a point over its declared noise, an outlier counting as 100."""
        scale = np.where(self.weights.used, self.weights.scale, 100 * self.weights.scale)
        return np.inf if self.failure else float(np.exp(np.log(scale).mean()))


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Fitter:
    """Fits an arc's parameters, and those of the biases that are ``free``."""

    arc: Arc
    belief: Belief
    free: Bools
    settings: BatchSettings
    widen_coefficients: bool = True

    def linearise(self, data: Observations, parameters: Floats) -> Equations:
        """Propagate, and return the equations."""
        path = self.arc.fly(parameters, data.tai_ns)
        equations = data.equations(path, parameters[self.arc.size :])
        if not (np.isfinite(equations.design).all() and np.isfinite(equations.residuals).all()):
            cause = "The measurements cannot be computed from the orbit"
            raise PropagationError("ORBIT_DIVERGED", cause, "Check the prior and the sites")
        return equations

    def covariance(self, fit: Fit) -> Floats:
        """Return the formal covariance of the free parameters."""
        prior = self.belief.covariance(fit.parameters, fit.widening)[self.free][:, self.free]
        design = fit.equations.design[:, self.free] * fit.weights.root[:, None]
        root = np.linalg.inv(triangular(np.vstack([design, information_root(prior)])))
        return np.asarray(root @ root.T)

    def fit_all(self, data: Observations) -> Fit:
        """Fit every point, starting from the prior. Raises ``PropagationError`` if it cannot."""
        fits: list[Fit] = []
        with suppress(PropagationError):
            *_, fit = self.grow(data)
            fits.append(fit := self.polish(fit))
            if fit.misfit < _SOUND_MISFIT and fit.weights.used.mean() > 0.9:
                return fit
        # A bad first pass can lead a growing arc astray, where all the data together would not.
        try:
            fits.append(self.polish(self.converge(data, self.belief.mean)))
        except PropagationError:
            if not fits:
                raise
        return min(fits, key=lambda fit: fit.misfit)

    def grow(self, data: Observations) -> Iterator[Fit]:
        """Yield robust fits to ever more points, as far as each fit can predict them."""
        chart = self.arc.chart
        elapsed_s = (data.tai_ns - self.arc.anchor_tai_ns) / 1e9
        distance_s = np.abs(elapsed_s)
        parameters, iterations = self.belief.mean, 0
        reach_s = distance_s.min() + chart.period_s / 16
        while True:
            fit = self.converge(data.take(distance_s <= reach_s), parameters)
            parameters, iterations = fit.parameters, iterations + fit.iterations
            yield dataclasses.replace(fit, iterations=iterations)
            beyond = distance_s > reach_s
            if not beyond.any():
                return
            sigma_m = chart.along_track_sigma_m(self.covariance(fit)[ELEMENTS, ELEMENTS], elapsed_s)
            is_lost = beyond & (sigma_m > _WITHIN_REACH * chart.length_m)
            safe_s = distance_s[is_lost].min(initial=max(_MOST_GROWTH * reach_s, _FIRST_REACH_S))
            reach_s = max(safe_s, 1.5 * reach_s, distance_s[beyond].min() + chart.period_s / 16)

    def converge(self, data: Observations, parameters: Floats) -> Fit:
        """Bring a fit near its solution, under a robust loss."""
        return self._iterate(data, parameters, self.linearise(data, parameters), None)

    def polish(self, fit: Fit) -> Fit:
        """Take a fit that is near its solution to the least-squares one without the outliers."""
        if fit.failure:
            return fit
        equations = self.linearise(fit.data, fit.parameters)
        polished = self._iterate(fit.data, fit.parameters, equations, fit.widening)
        return dataclasses.replace(polished, iterations=fit.iterations + polished.iterations)

    def _iterate(
        self, data: Observations, parameters: Floats, equations: Equations, widening: Floats | None
    ) -> Fit:
        """Step until nothing changes. Given a widening to start from, the weights are hard."""
        chart, is_hard, iterations = self.arc.chart, widening is not None, 0
        # A change of the residuals by a hundredth of their scatter, or a tenth, is none.
        tolerance = max(100, len(data.point)) * (1e-4 if is_hard else 1e-2)
        failure = f"it did not settle in {self.settings.max_iterations} iterations"
        while iterations < self.settings.max_iterations:
            iterations += 1
            problem = LinearProblem(
                data,
                equations,
                self.belief,
                parameters,
                self.free,
                self.settings.rejection_sigmas,
                chart.period_s,
                self.widen_coefficients,
            )
            step = problem.soft_step() if widening is None else problem.hard_step(widening)
            widening = step.widening if is_hard else None
            moved_m = np.abs(equations.path.partials[:, :3] @ step.change[: self.arc.size]).max()
            is_linear = moved_m < (_LINEAR if is_hard else _NEARLY_LINEAR) * chart.length_m
            if step.length < tolerance or (is_linear and not is_hard):
                if is_linear:
                    parameters = parameters + step.change
                    left = equations.residuals - equations.design @ step.change
                    equations = dataclasses.replace(equations, residuals=left)
                failure = ""
                break
            if (better := self._descend(problem, step, data, parameters, equations)) is None:
                # Within a sigma of the solution, the integrator's own noise hides any descent.
                is_there = step.length < 100 * tolerance
                failure = "" if is_there else "no step lowered the residuals"
                break
            parameters, equations = better
        if not failure and (miss_m := _typical_miss_m(equations)) > _LOST * chart.length_m:
            failure = f"it ends about {miss_m / 1e3:.0f} km from the measurements"
        return Fit(
            parameters=parameters,
            data=data,
            equations=equations,
            weights=step.weights,
            widening=step.widening,
            iterations=iterations,
            failure=failure,
        )

    def _descend(
        self,
        problem: LinearProblem,
        step: Step,
        data: Observations,
        parameters: Floats,
        equations: Equations,
    ) -> tuple[Floats, Equations] | None:
        """Take the step, shortened until it lowers the cost."""
        change = step.change
        cost = problem.cost(step, equations.residuals, np.zeros_like(change))
        for _ in range(_MOST_SHORTENINGS):
            try:
                trial = self.linearise(data, parameters + change)
            except PropagationError:
                pass
            else:
                if problem.cost(step, trial.residuals, change) < cost:
                    return parameters + change, trial
            if step.length < 1:
                break
            change = problem.shortened(step, change)
        return None


def _typical_miss_m(equations: Equations) -> float:
    """Return how far the object would have to move to explain a residual that is not noise."""
    per_metre = np.linalg.norm(equations.design[:, SIZE + 1 : ELEMENTS.stop], axis=1)
    beyond_noise = np.maximum(np.abs(equations.residuals) - _SOUND_MISFIT, 0)
    return float(np.median(beyond_noise / np.maximum(per_metre, 1e-12)))
