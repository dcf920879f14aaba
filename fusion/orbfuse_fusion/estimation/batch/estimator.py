"""The batch fit of one object, in the passes that a joint solution needs."""

import dataclasses
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from orbfuse_ccsds.errors import Problem
from orbfuse_fusion.arrays import Bools, Floats, Ints
from orbfuse_fusion.dynamics.environment import Environment
from orbfuse_fusion.dynamics.ephemeris import Ephemeris
from orbfuse_fusion.dynamics.trajectory import Trajectory
from orbfuse_fusion.earth.time import format_utc
from orbfuse_fusion.errors import PropagationError
from orbfuse_fusion.estimation.batch import verdict
from orbfuse_fusion.estimation.batch.arc import Arc, Path
from orbfuse_fusion.estimation.batch.belief import Anchor, Belief, carry_prior
from orbfuse_fusion.estimation.batch.covariance import ErrorBudget
from orbfuse_fusion.estimation.batch.fit import Fit, Fitter
from orbfuse_fusion.estimation.batch.network import BiasSolution, Evidence, solve_biases
from orbfuse_fusion.estimation.batch.observations import Observations, bias_slots
from orbfuse_fusion.estimation.batch.settings import BatchSettings
from orbfuse_fusion.estimation.batch.weights import Weights
from orbfuse_fusion.estimation.bias_plan import BiasPlan
from orbfuse_fusion.estimation.grid import evaluation_times, output_grid
from orbfuse_fusion.estimation.inputs import Prior, Reference
from orbfuse_fusion.estimation.priors import prior_trajectory
from orbfuse_fusion.estimation.results import ObjectResult, OrbitEstimate, Status
from orbfuse_fusion.estimation.uskf.settings import FilterSettings
from orbfuse_fusion.measurements.geometry import Geometry
from orbfuse_fusion.measurements.table import Measurements


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Draft:
    """An object's fit between two passes.

    Attributes:
        by_bias: How its own parameters follow a change of the biases.
        failure: Why the prior is to be kept, or empty. A failed fit has no evidence.
    """

    anchor: Anchor
    parameters: Floats
    by_bias: Floats
    evidence: Evidence | None
    iterations: int
    failure: str = ""


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Task:
    """One object's share of a job.

    Attributes:
        output: Says how far the ephemeris reaches, and its step.
        draft: From the pass before, if there was one.
        biases: The network's solution so far, if there is one.
    """

    prior: Prior
    table: Measurements
    geometry: Geometry
    reference: Reference | None
    environment: Environment
    plan: BiasPlan
    settings: BatchSettings
    output: FilterSettings
    draft: Draft | None = None
    biases: BiasSolution | None = None


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Outcome:
    """An object's result, the residuals of its rows, and the biases that it was fitted with."""

    result: ObjectResult
    before: Floats
    after: Floats
    used: Bools
    biases: BiasSolution
    warnings: tuple[Problem, ...]


def draft_object(task: Task) -> Draft:
    """Fit an object, and return what it says of the biases."""
    work = _Work(task)
    return Draft(
        anchor=work.anchor,
        parameters=work.fit.parameters,
        by_bias=work.budget.by_bias,
        evidence=None if work.fit.failure else work.budget.evidence(),
        iterations=work.fit.iterations,
        failure=work.fit.failure,
    )


def finish_object(task: Task) -> Outcome:
    """Fit an object and predict its orbit. With no network's solution, it makes its own."""
    work = _Work(task)
    fit, data = work.fit, work.data
    if task.biases is None:
        evidence = [] if fit.failure else [work.budget.evidence()]
        biases = solve_biases(task.plan, data.slots, evidence)
    else:
        biases = task.biases.take(data.slots)
    used = fit.weights.used[: len(task.table)]
    before = data.in_table_units(work.prior_residuals)
    return Outcome(
        result=work.result(biases),
        before=before,
        after=before if fit.failure else data.in_table_units(fit.equations.residuals),
        used=used,
        biases=biases,
        warnings=(*work.arc.propagator.warnings(), *work.warnings),
    )


class _Work:
    """One pass over one object: its fit, or else its prior, carried over the output's times."""

    def __init__(self, task: Task) -> None:
        self.task, prior = task, task.prior
        self.warnings: list[Problem] = []
        slots = bias_slots(task.table, task.plan)
        self.data = data = Observations(task.table, task.geometry, task.reference, slots)
        first, last = int(data.tai_ns.min()), int(data.tai_ns.max())
        nearest = int(data.tai_ns[np.abs(data.tai_ns - prior.epoch_tai_ns).argmin()])
        self.anchor = (
            task.draft.anchor if task.draft else carry_prior(prior, task.environment, nearest)
        )
        chart, settings = self.anchor.chart, task.settings
        self.grid, self.epoch_index = output_grid(
            first, last, chart.origin, task.output, prior.body.manoeuvres
        )
        span = int(self.grid[0]), int(self.grid[-1])
        self.arc = Arc(task.environment, prior.body, chart, nearest, span, settings)
        belief = Belief(
            self.anchor, self.arc, task.plan.sigmas.flat[slots], settings.empirical_sigma_m_s2
        )
        free = np.append(np.full(self.arc.size, True), task.plan.estimated.flat[slots])
        free[self.arc.size :] &= task.biases is None
        self.fitter = Fitter(arc=self.arc, belief=belief, free=free, settings=settings)

        self._prior_orbit: Trajectory = prior_trajectory(prior, task.environment, first, last)
        self.prior_residuals = np.full(len(data.point), np.nan)
        with suppress(PropagationError):
            self.prior_residuals = data.residuals(self._prior_orbit.states(data.tai_ns))
        fit = self._fit()
        self.path, at_points = self._fly(fit.parameters)
        equations = data.equations(at_points, fit.parameters[self.arc.size :])
        self.fit = fit = dataclasses.replace(fit, equations=equations)
        self.budget = ErrorBudget(self.fitter, fit, evaluation_times(self.grid), self.path)

    def _fit(self) -> Fit:
        draft, biases, size = self.task.draft, self.task.biases, self.arc.size
        if draft is not None and draft.failure:
            return self._kept(draft.failure)
        try:
            if draft is None or biases is None:
                fit = self.fitter.fit_all(self.data)
            else:
                departures = biases.take(self.data.slots).departures
                own = draft.parameters[:size] + draft.by_bias @ (
                    departures - draft.parameters[size:]
                )
                fit = self.fitter.converge(self.data, np.append(own, departures))
                fit = self.fitter.polish(fit)
                fit = dataclasses.replace(fit, iterations=draft.iterations + fit.iterations)
        except PropagationError as error:
            return self._kept(f"The fit failed. {error.problem.cause}")
        if fit.failure:
            return self._kept(f"The fit failed: {fit.failure}")
        before, after = (
            np.linalg.norm(fit.weights.root * residuals)
            for residuals in (self.prior_residuals, fit.equations.residuals)
        )
        # The margin is for a prior that is itself the best fit.
        if after**2 > 1.05 * before**2 + 1:
            return self._kept("The prior fits the measurements better than any fitted orbit")
        return fit

    def _kept(self, failure: str) -> Fit:
        """Return the prior as a fit in which no point counts."""
        data, parameters = self.data, self.fitter.belief.mean
        unused = np.zeros(len(data), dtype=np.bool_)
        return Fit(
            parameters=parameters,
            data=data,
            equations=self.fitter.linearise(data, parameters),
            weights=Weights(np.zeros(len(data.point)), np.ones(len(data)), unused),
            widening=np.zeros(3),
            iterations=0,
            failure=failure,
        )

    def _fly(self, parameters: Floats) -> tuple[Path, Path]:
        """Return the paths over the grid and the points, cutting short an orbit that decays."""
        whole, tracked = len(self.grid), self.epoch_index + 1
        while True:
            times: Ints = np.append(evaluation_times(self.grid), self.data.tai_ns)
            try:
                path = self.arc.fly(parameters, times)
                break
            except PropagationError:
                if len(self.grid) == tracked:
                    raise
                self.grid = self.grid[: tracked + (len(self.grid) - tracked) * 3 // 4]
        if (count := len(self.grid)) < whole:
            end, name = format_utc(self.grid[-1], 0), self.task.prior.identity.id
            cause = f"The ephemeris of {name} ends at {end}, since the object comes down soon after"
            self.warnings.append(Problem(reason="PREDICTION_CUT_SHORT", cause=cause))
        return (
            Path(path.states[:count], path.partials[:count]),
            Path(path.states[count:], path.partials[count:]),
        )

    def result(self, biases: BiasSolution) -> ObjectResult:
        """Return the orbit with its covariance, and the verdict."""
        fit, prior, arc = self.fit, self.task.prior, self.arc
        covariance, covariances = self.budget.covariances(biases)
        orbit = OrbitEstimate(
            tai_ns=self.grid,
            states=self.path.states,
            covariances=covariances,
            epoch_index=self.epoch_index,
            body=prior.body,
        )
        if fit.failure:
            return ObjectResult(
                identity=prior.identity,
                status="kept_prior",
                reason=fit.failure,
                rejected=len(self.task.table),
                elements=prior.elements,
                orbit=self._as_given(orbit),
            )
        if contradiction := verdict.contradiction(prior, arc, fit):
            cause = f"{prior.identity.id}: {contradiction}"
            remedy = "Check the prior, and whether the object has manoeuvred"
            self.warnings.append(
                Problem(
                    reason="PRIOR_CONTRADICTED", cause=cause, remedy=remedy, source=prior.source
                )
            )
        doubt, used = verdict.doubt(fit), int(fit.weights.used[: len(self.task.table)].sum())
        status: Status = "suspect" if doubt else "converged"
        epoch_tai_ns = int(self.grid[self.epoch_index])
        details = verdict.describe(self.fitter, fit, covariance)
        details["process_noise_scale"] = self.task.settings.process_noise_scale * float(
            np.sqrt(self.budget.excess.dynamics)
        )
        details["pass_offset_scale"] = float(np.sqrt(self.budget.excess.passes))
        return ObjectResult(
            identity=prior.identity,
            status=status,
            reason=doubt,
            used=used,
            rejected=len(self.task.table) - used,
            orbit=dataclasses.replace(orbit, body=arc.body(fit.parameters, epoch_tai_ns)),
            details=details,
        )

    def _as_given(self, orbit: OrbitEstimate) -> OrbitEstimate:
        """Put in the states of a kept prior by its own model, as far as that reaches."""
        given, keep = self._prior_orbit, np.full(len(orbit.tai_ns), True)
        if isinstance(given, Ephemeris):
            keep = given.covers(orbit.tai_ns)
        with suppress(PropagationError):
            if keep.sum() > 1:
                return dataclasses.replace(
                    orbit,
                    tai_ns=orbit.tai_ns[keep],
                    states=given.states(evaluation_times(orbit.tai_ns)[keep]),
                    covariances=orbit.covariances[keep],
                    epoch_index=max(int(keep[: orbit.epoch_index + 1].sum()) - 1, 0),
                )
        return orbit
