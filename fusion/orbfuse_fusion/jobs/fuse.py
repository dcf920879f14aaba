"""The fuse job: numerical orbits with covariance, and the sensors' biases and trust."""

from collections.abc import Callable, Collection, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

from orbfuse_ccsds.errors import OrbfuseError, Problem
from orbfuse_fusion.arrays import Ints
from orbfuse_fusion.estimation.fit.grouping import choose_group
from orbfuse_fusion.estimation.problem.calibration import Calibration
from orbfuse_fusion.estimation.problem.settings import Method
from orbfuse_fusion.estimation.results import spread_residuals
from orbfuse_fusion.exchange.file_names import file_stems
from orbfuse_fusion.execution.parallel import Progress, map_objects
from orbfuse_fusion.jobs import fuse_stages as stages
from orbfuse_fusion.jobs.inputs import JobInputs, conclude
from orbfuse_fusion.jobs.probation import on_probation, with_trial
from orbfuse_fusion.jobs.products import object_product
from orbfuse_fusion.jobs.result import JobResult
from orbfuse_fusion.jobs.settings import Settings
from orbfuse_fusion.measurements.table import Measurements

Writer = Callable[[str, str], None]

_NO_ROWS = np.empty(0, dtype=np.int64)


def fuse(
    inputs: JobInputs,
    settings: Settings,
    *,
    method: Method | None = None,
    executor: Executor | None = None,
    progress: Progress | None = None,
    write: Writer | None = None,
) -> JobResult:
    """Fuse every object of the inputs.

    Args:
        method: With none, the filter; and where that gives no orbit, the SGP4 fit.
        write: Takes a file's name and text. If it is given, the OEM of each object outside the
            calibration group goes to it at once, and the result keeps that orbit abridged.
    """
    if method not in (None, "uskf", "batch"):
        raise OrbfuseError("METHOD_UNKNOWN", f"There is no method {method!r}", "Use uskf or batch")
    admitted = stages.with_other_orbits(inputs.admitted or inputs, settings)
    result = _Catalogue(admitted, settings, method, executor, progress, write).fuse()
    if inputs.admitted:
        inputs = stages.with_other_orbits(inputs, settings)
        trial = _Catalogue(inputs, settings, method, None, None, None).trial()
        result = with_trial(result, trial, inputs.campaign)
    known = {sensor.id for sensor in inputs.campaign.measurements.sensors}
    strangers = (
        Problem(
            reason="SENSOR_UNKNOWN",
            cause=f"[filter.drift] names {name}, which is not in the sensors file",
            remedy="Spell the id as the sensors file does",
            sensor_id=name,
        )
        for name in sorted(settings.filter.drift.keys() - known)
    )
    return replace(result, warnings=(*result.warnings, *strangers))


@dataclass(frozen=True, slots=True, eq=False)
class _Task:
    inputs: JobInputs
    calibration: Calibration
    settings: Settings
    method: Method | None
    abridge: bool


@dataclass(frozen=True, slots=True, eq=False)
class _Outcome:
    """One object's result, and its OEM if the result no longer holds it."""

    result: JobResult
    oem: str = ""


def _fuse_one(task: _Task) -> _Outcome:
    result = stages.fuse_object(
        task.inputs, task.calibration, task.settings, method=task.method
    ).result
    ((name, found),) = result.objects.items()
    result = replace(result, calibration=None)
    if not task.abridge or found.orbit is None:
        return _Outcome(result)
    oem = object_product(result, name, "oem", task.inputs.campaign.environment.earth)
    return _Outcome(
        replace(result, objects={name: replace(found, orbit=found.orbit.abridge())}), oem
    )


class _Catalogue:
    """Fuses a calibration group jointly, and then every other object on its own."""

    def __init__(
        self,
        inputs: JobInputs,
        settings: Settings,
        method: Method | None,
        executor: Executor | None,
        progress: Progress | None,
        write: Writer | None,
    ) -> None:
        self._inputs, self._settings, self._table = inputs, settings, inputs.campaign.measurements
        self._executor, self._progress, self._write = executor, progress, write
        self._method = method
        self._rows = self._table.rows_by_object()
        self._held = {} if inputs.holdout is None else inputs.holdout.rows_by_object()
        self._counts = {name: _counts(self._table, rows) for name, rows in self._rows.items()}
        self._ids = sorted({*self._rows, *inputs.campaign.references})
        self._alone: dict[str, _Outcome | Problem] = {}

    def fuse(self) -> JobResult:
        """Run both stages; once more for the objects of any sensor that the second one flags."""
        if len(self._ids) <= self._settings.filter.group_size:
            result = stages.fuse_group(self._inputs, self._settings, method=self._method).result
            if self._progress:
                self._progress(len(self._ids), len(self._ids))
            return result
        group, result = self._both_stages(())
        flagged = {name for name, trust in result.trust.items() if trust.stage == "suspect"}
        known = {name for name, trust in group.trust.items() if trust.stage == "suspect"}
        if flagged - known and self._choose(flagged) != self._choose(()):
            self._alone = {
                n: o for n, o in self._alone.items() if not flagged & {*self._counts.get(n, ())}
            }
            _, result = self._both_stages(flagged)
        return conclude(result, self._inputs, self._settings)

    def trial(self) -> JobResult:
        """Run the calibration group that there would be if no sensor were on probation."""
        part = self._part(self._choose(on_probation(self._table)))
        part = replace(part, slipped=self._inputs.slipped)
        part = replace(part, campaign=replace(part.campaign, priors=self._inputs.campaign.priors))
        return stages.fuse_group(part, self._settings, method=self._method).result

    def _choose(self, flagged: Collection[str]) -> tuple[str, ...]:
        references, size = self._inputs.campaign.references, self._settings.filter.group_size
        return choose_group(self._counts, references, size, flagged)

    def _both_stages(self, flagged: Collection[str]) -> tuple[JobResult, JobResult]:
        members = self._choose(flagged)
        first = stages.fuse_group(self._part(members), self._settings, method=self._method)
        others = sorted(set(self._ids) - set(members))
        stems = file_stems({*self._ids, *self._inputs.failed})

        def keep(outcome: _Outcome) -> _Outcome:
            if self._write and outcome.oem:
                self._write(f"{stems[next(iter(outcome.result.objects))]}.oem", outcome.oem)
            # Its own copy of the table, with all the sensors, is of no more use.
            residuals = replace(outcome.result.residuals, measurements=self._table)
            return _Outcome(replace(outcome.result, residuals=residuals))

        self._alone |= map_objects(
            _fuse_one,
            [name for name in others if name not in self._alone],
            lambda name: _Task(
                self._part([name]),
                first.calibration,
                self._settings,
                self._method,
                bool(self._write),
            ),
            executor=self._executor,
            progress=self._progress,
            keep=keep,
        )
        return first.result, self._gather(first, members, others)

    def _gather(
        self, first: stages.Fused, members: Sequence[str], others: Sequence[str]
    ) -> JobResult:
        objects, parts = dict(first.result.objects), [(members, first.result)]
        for name in others:
            if isinstance(outcome := self._alone[name], Problem):
                objects[name] = stages.failure(self._inputs.campaign.priors[name], outcome)
            else:
                objects |= outcome.result.objects
                parts.append(([name], outcome.result))
        fitted = [(_rows_of(self._rows, names), part.residuals) for names, part in parts]
        held = [(_rows_of(self._held, names), p.holdout) for names, p in parts if p.holdout]
        declared = Calibration.declared(self._table, (), self._settings.filter).as_considered()
        result = replace(
            first.result,
            objects=objects,
            object_sources={n: s for _, part in parts for n, s in part.object_sources.items()},
            residuals=spread_residuals(self._table, fitted),
            calibration=first.calibration.completed(declared),
            holdout=None
            if self._inputs.holdout is None
            else spread_residuals(self._inputs.holdout, held),
            warnings=tuple(warning for _, part in parts for warning in part.warnings),
        )
        return stages.with_trust(result, self._settings)

    def _part(self, names: Sequence[str]) -> JobInputs:
        """Return the inputs of some objects, without the names of all the others."""
        campaign, holdout = self._inputs.campaign, self._inputs.holdout
        held = _rows_of(self._held, names)
        return JobInputs(
            campaign=replace(
                campaign,
                measurements=_compact(self._table.take(_rows_of(self._rows, names))),
                priors={name: campaign.priors[name] for name in names},
                references={n: campaign.references[n] for n in names if n in campaign.references},
            ),
            others={n: self._inputs.others[n] for n in names if n in self._inputs.others},
            holdout=_compact(holdout.take(held)) if holdout is not None and len(held) else None,
        )


def _counts(table: Measurements, rows: Ints) -> dict[str, int]:
    sensors, counts = np.unique(table.sensor[rows], return_counts=True)
    return {table.sensors[s].id: n for s, n in zip(sensors.tolist(), counts.tolist(), strict=True)}


def _rows_of(rows: Mapping[str, Ints], names: Sequence[str]) -> Ints:
    return np.concatenate([_NO_ROWS, *(rows.get(name, _NO_ROWS) for name in names)])


def _compact(table: Measurements) -> Measurements:
    objects, object_numbers = np.unique(table.object, return_inverse=True)
    sources, source_numbers = np.unique(table.source, return_inverse=True)
    return replace(
        table,
        object_ids=tuple(table.object_ids[index] for index in objects),
        object=object_numbers,
        sources=tuple(table.sources[index] for index in sources),
        source=source_numbers,
        track=np.unique(table.track, return_inverse=True)[1],
    )
