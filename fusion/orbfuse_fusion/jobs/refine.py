"""The refine job: a new TLE for each object, by weighted least squares."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor

import numpy as np

from orbfuse_ccsds.errors import Problem
from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.estimation.bias_plan import plan_biases
from orbfuse_fusion.estimation.results import ObjectResult, Residuals
from orbfuse_fusion.exchange.file_names import file_stems
from orbfuse_fusion.execution.parallel import Progress, map_objects
from orbfuse_fusion.jobs.inputs import JobInputs, conclude
from orbfuse_fusion.jobs.products import object_product
from orbfuse_fusion.jobs.refine_biases import BiasPool
from orbfuse_fusion.jobs.refine_object import (
    Outcome,
    Task,
    refine_object,
    survey_biases,
)
from orbfuse_fusion.jobs.result import JobResult
from orbfuse_fusion.jobs.settings import Settings
from orbfuse_fusion.measurements.table import Measurements

_MOST_ORBITS_KEPT = 20
_NO_ROWS = np.zeros(0, dtype=np.int64)


def refine(
    inputs: JobInputs,
    settings: Settings,
    *,
    executor: Executor | None = None,
    progress: Progress | None = None,
    write: Callable[[str, str], None] | None = None,
) -> JobResult:
    """Refine every object of the inputs, each on its own.

    Where several objects see biases that are to be estimated, a first fit of each finds only
    those. Each is then refined with what the others found. ``progress`` counts both fits.

    Args:
        write: Takes a file's name and text. If it is given and there are many objects, each OEM
            goes to it at once, and the result keeps that orbit abridged.
    """
    inputs = inputs.admitted or inputs
    campaign, table = inputs.campaign, inputs.campaign.measurements
    holdout = table.take(_NO_ROWS) if inputs.holdout is None else inputs.holdout
    rows, holdout_rows = table.rows_by_object(), holdout.rows_by_object()
    plan = plan_biases(table, campaign.references)
    pool, stems = BiasPool(plan), file_stems({*campaign.priors, *inputs.failed})

    def task_for(object_id: str) -> Task:
        changes, sigmas = pool.without(object_id)
        return Task(
            prior=campaign.priors[object_id],
            table=_own_rows(table, object_id, rows.get(object_id, _NO_ROWS)),
            holdout=_own_rows(holdout, object_id, holdout_rows.get(object_id, _NO_ROWS)),
            reference=campaign.references.get(object_id),
            biases=dataclasses.replace(plan, sigmas=sigmas),
            bias_changes=changes,
            settings=settings,
            environment=campaign.environment,
        )

    def keep(outcome: Outcome) -> Outcome:
        if write and outcome.oem:
            write(f"{stems[outcome.result.identity.id]}.oem", outcome.oem)
        return dataclasses.replace(outcome, oem="")

    seeing = [name for name, own in rows.items() if plan.estimated[table.sensor[own]].any()]
    surveyed = [name for name in seeing if name in campaign.priors] if len(seeing) > 1 else []
    total = len(surveyed) + len(campaign.priors)

    def counting_from(before: int) -> Progress | None:
        return (lambda done, _: progress(before + done, total)) if progress else None

    if surveyed:
        pool.learn(
            map_objects(
                survey_biases, surveyed, task_for, executor=executor, progress=counting_from(0)
            )
        )
    outcomes = map_objects(
        _with_oem if write and len(stems) > _MOST_ORBITS_KEPT else refine_object,
        list(campaign.priors),
        task_for,
        executor=executor,
        progress=counting_from(len(surveyed)),
        keep=keep,
    )
    done = {name: outcome for name, outcome in outcomes.items() if isinstance(outcome, Outcome)}
    if not surveyed:
        pool.learn({name: outcome.biases for name, outcome in done.items()})
    objects = {
        name: outcome.result
        if isinstance(outcome, Outcome)
        else ObjectResult(
            identity=campaign.priors[name].identity, status="failed", reason=str(outcome)
        )
        for name, outcome in outcomes.items()
    }
    used = np.zeros(len(table), dtype=np.bool_)
    for name, outcome in done.items():
        used[rows.get(name, _NO_ROWS)] = outcome.used
    fitted = _residuals(table, rows, {name: outcome.residuals for name, outcome in done.items()})
    judged = _residuals(holdout, holdout_rows, {name: o.holdout for name, o in done.items()})
    # `conclude` knows why these have nothing to fit.
    slipped = set(inputs.slipped.rows_by_object() if inputs.slipped else ())
    slipped -= {*rows, *campaign.references}
    result = JobResult(
        method="refine",
        objects={name: found for name, found in objects.items() if name not in slipped},
        residuals=dataclasses.replace(fitted, used=used),
        biases=pool.estimates(table),
        holdout=None if inputs.holdout is None else judged,
        warnings=(
            *(warning for outcome in done.values() for warning in outcome.warnings),
            *_worse_than_prior(judged, holdout_rows, objects),
        ),
    )
    return conclude(result, inputs, settings)


def _with_oem(task: Task) -> Outcome:
    """Refine an object, and turn its ephemeris into text while still in the worker."""
    outcome = refine_object(task)
    found, name = outcome.result, task.prior.identity.id
    if found.orbit is None:
        return outcome
    before, after = outcome.residuals
    alone = JobResult(
        method="refine",
        objects={name: found},
        residuals=Residuals(measurements=task.table, before=before, after=after, used=outcome.used),
        object_sources={
            name: (task.prior.source, *(task.reference.sources if task.reference else ()))
        },
        settings=task.settings.changed(),
    )
    return dataclasses.replace(
        outcome,
        result=dataclasses.replace(found, orbit=found.orbit.abridge()),
        oem=object_product(alone, name, "oem", task.environment.earth),
    )


def _own_rows(table: Measurements, object_id: str, rows: Ints) -> Measurements:
    """Return an object's rows without the names of all other objects and messages."""
    part = table.take(rows)
    sources, source = np.unique(part.source, return_inverse=True)
    return dataclasses.replace(
        part,
        object_ids=(object_id,),
        object=np.zeros_like(part.object),
        sources=tuple(table.sources[index] for index in sources),
        source=source,
    )


def _residuals(
    table: Measurements, rows: Mapping[str, Ints], by_object: Mapping[str, Floats]
) -> Residuals:
    both = np.full((2, len(table), 2), np.nan)
    for name, values in by_object.items():
        both[:, rows.get(name, _NO_ROWS)] = values
    used = np.zeros(len(table), dtype=np.bool_)
    return Residuals(measurements=table, before=both[0], after=both[1], used=used)


def _worse_than_prior(
    holdout: Residuals, rows: Mapping[str, Ints], objects: Mapping[str, ObjectResult]
) -> Iterator[Problem]:
    """Warn of each new TLE that is clearly worse than its prior on the held-out measurements."""
    for name, own in rows.items():
        sigmas = holdout.measurements.sigma[own, None]
        before, after = (
            np.sqrt(np.mean((values[own] / sigmas) ** 2))
            for values in (holdout.before, holdout.after)
        )
        if objects[name].used and after > 1.1 * max(before, 1.0):
            yield Problem(
                reason="HOLDOUT_WORSE",
                cause=(
                    f"The new TLE of {name} misses the held-out measurements by "
                    f"{after / max(before, 1.0):.1f} times as much as its prior"
                ),
                remedy="Prefer the prior, or fit those measurements too",
                object_id=name,
            )
