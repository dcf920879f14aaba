"""``fuse --method batch``: least squares on all objects, jointly with the sensors' biases."""

from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from typing import TypeVar

import numpy as np

from orbfuse_ccsds.errors import Problem
from orbfuse_fusion.estimation.batch.estimator import (
    Draft,
    Outcome,
    Task,
    draft_object,
    finish_object,
)
from orbfuse_fusion.estimation.batch.network import BiasSolution, solve_biases
from orbfuse_fusion.estimation.bias_plan import BiasPlan, plan_biases
from orbfuse_fusion.estimation.inputs import Campaign
from orbfuse_fusion.estimation.priors import campaign_geometry
from orbfuse_fusion.estimation.results import BiasEstimate, ObjectResult, Residuals
from orbfuse_fusion.jobs.inputs import JobInputs
from orbfuse_fusion.jobs.parallel import Progress, map_objects
from orbfuse_fusion.jobs.result import JobResult
from orbfuse_fusion.jobs.settings import Settings
from orbfuse_fusion.measurements.sensors import BiasKind

_Result = TypeVar("_Result")

_MOST_PASSES = 8
_SETTLED_SIGMAS = 0.2
# An estimated bias whose sigma stays above this share of its prior's rests on that prior.
_HELD = 0.7


def fuse_batch(
    inputs: JobInputs,
    settings: Settings,
    *,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> JobResult:
    """Return the orbits, biases and residuals. `fuse` adds the TLEs and the sensors' trust."""
    network = _Network(inputs.campaign, settings, executor, progress)
    if len(network.ids) > 1 and network.plan.estimated.any():
        network.calibrate()
    return network.result()


class _Network:
    """The passes over a campaign's objects, and what is carried from one to the next."""

    def __init__(
        self,
        campaign: Campaign,
        settings: Settings,
        executor: Executor | None,
        progress: Progress | None,
    ) -> None:
        self._campaign, self._settings = campaign, settings
        self._executor, self._progress = executor, progress
        self._rows = campaign.measurements.rows_by_object()
        self._geometry = campaign_geometry(campaign)
        self.ids = [
            name for name in campaign.priors if name in self._rows or name in campaign.references
        ]
        self.plan = plan_biases(campaign.measurements, campaign.references)
        self._slots = np.flatnonzero(self.plan.estimated | self.plan.considered)
        self._drafts: dict[str, Draft] = {}
        self._biases: BiasSolution | None = None
        self._warnings: list[Problem] = []

    def calibrate(self) -> None:
        """Solve for the biases and refit the objects with them, in turn, until they settle."""
        for _ in range(_MOST_PASSES):
            drafts = self._map(draft_object)
            self._drafts = {name: d for name, d in drafts.items() if isinstance(d, Draft)}
            evidence = [draft.evidence for draft in self._drafts.values() if draft.evidence]
            before, self._biases = self._biases, solve_biases(self.plan, self._slots, evidence)
            if before is not None:
                moved = np.abs(self._biases.departures - before.departures)
                if (moved <= _SETTLED_SIGMAS * np.sqrt(np.diag(self._biases.covariance))).all():
                    return
        cause = f"The sensors' biases were still moving after {_MOST_PASSES} passes"
        remedy = "Leave out the objects that are suspect, or give a reference ephemeris"
        self._warnings.append(Problem(reason="BIASES_NOT_SETTLED", cause=cause, remedy=remedy))

    def result(self) -> JobResult:
        """Fit every object for the last time."""
        table = self._campaign.measurements
        before, after = np.full((2, len(table), 2), np.nan)
        used = np.zeros(len(table), dtype=np.bool_)
        objects: dict[str, ObjectResult] = {}
        biases = self._biases or solve_biases(self.plan, self._slots, [])
        for name, outcome in self._map(finish_object).items():
            if not isinstance(outcome, Outcome):
                identity = self._campaign.priors[name].identity
                reason = str(outcome).removesuffix(".")
                objects[name] = ObjectResult(identity=identity, status="failed", reason=reason)
                continue
            objects[name] = outcome.result
            self._warnings += outcome.warnings
            if (rows := self._rows.get(name)) is not None:
                before[rows], after[rows], used[rows] = outcome.before, outcome.after, outcome.used
            if len(self.ids) == 1:
                biases = outcome.biases
        names = [sensor.id for sensor in table.sensors]
        estimates = _bias_estimates(self.plan, biases, names)
        self._warnings += _held_biases(self.plan, biases, names)
        return JobResult(
            method="batch",
            objects=objects,
            residuals=Residuals(measurements=table, before=before, after=after, used=used),
            biases=estimates,
            warnings=tuple(dict.fromkeys(self._warnings)),
        )

    def _map(self, function: Callable[[Task], _Result]) -> Mapping[str, _Result | Problem]:
        return map_objects(
            function, self.ids, self._task, executor=self._executor, progress=self._progress
        )

    def _task(self, name: str) -> Task:
        campaign, rows = self._campaign, self._rows.get(name, np.empty(0, dtype=np.int64))
        return Task(
            prior=campaign.priors[name],
            table=campaign.measurements.take(rows),
            geometry=self._geometry.take(rows),
            reference=campaign.references.get(name),
            environment=campaign.environment,
            plan=self.plan,
            settings=self._settings.batch,
            output=self._settings.filter,
            draft=self._drafts.get(name),
            biases=self._biases,
        )


def _bias_estimates(
    plan: BiasPlan, solution: BiasSolution, names: list[str]
) -> dict[str, dict[BiasKind, BiasEstimate]]:
    values, sigmas = plan.values.copy(), np.zeros_like(plan.sigmas)
    values.flat[solution.slots] += solution.departures
    sigmas.flat[solution.slots] = np.sqrt(np.diag(solution.covariance))
    estimates: dict[str, dict[BiasKind, BiasEstimate]] = {}
    for sensor, kind in np.argwhere(plan.present):
        estimates.setdefault(names[sensor], {})[BiasKind(kind)] = BiasEstimate(
            mode=plan.mode(sensor, kind),
            value=float(values[sensor, kind]),
            sigma=float(sigmas[sensor, kind]),
        )
    return estimates


def _held_biases(plan: BiasPlan, solution: BiasSolution, names: list[str]) -> list[Problem]:
    """Name the estimated biases that the data hardly determine."""
    is_loose = np.sqrt(np.diag(solution.gain)) > _HELD * plan.sigmas.flat[solution.slots]
    loose = [
        f"{names[sensor]} ({BiasKind(kind).name.lower().replace('_', ' ')})"
        for sensor, kind in zip(*np.divmod(solution.slots[is_loose], len(BiasKind)), strict=True)
    ]
    cause = (
        f"The data hardly determine these biases, so they rest on their priors: {', '.join(loose)}"
    )
    remedy = "Have those sensors track an object with a reference ephemeris"
    return [Problem(reason="BIAS_HELD", cause=cause, remedy=remedy)] if loose else []
