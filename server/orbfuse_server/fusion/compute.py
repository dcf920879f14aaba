"""What a worker runs: the two stages of ``fuse``, from stored parts to products."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from orbfuse_ccsds import Problem
from orbfuse_fusion.earth.time import format_utc
from orbfuse_fusion.estimation.results import ObjectResult
from orbfuse_fusion.exchange.sensors_file import sensor_from_row
from orbfuse_fusion.execution.parallel import Progress
from orbfuse_fusion.jobs.fuse_stages import (
    Fused,
    assess_network,
    fuse_group,
    fuse_object,
    with_other_orbits,
)
from orbfuse_fusion.jobs.inputs import JobInputs
from orbfuse_fusion.jobs.result import JobResult
from orbfuse_fusion.jobs.summary import BIAS_KEYS, sensor_entry, summarise
from orbfuse_fusion.measurements.sensors import Sensor, own_id
from orbfuse_server.fusion import blobs, starts, windows
from orbfuse_server.fusion.calibrations import NONE
from orbfuse_server.fusion.elements import refined
from orbfuse_server.fusion.evidence import sensor_evidence
from orbfuse_server.fusion.inputs import job_inputs, message_numbers, other_catalogue
from orbfuse_server.fusion.probation import is_on_probation
from orbfuse_server.fusion.products import product_of, unfitted
from orbfuse_server.fusion.tasks import Json, ObjectData, Outcome, Product, Task
from orbfuse_server.logs import log_bug

_STEPS = 10
# What is wrong with a sensor is told in its trust, to those who may see the sensor.
_OF_SENSORS = ("SENSOR_FLAGGED", "CAUSE_IN_DOUBT")


def compute(task: Task, progress: Progress) -> Outcome:
    """Run a task. An object that cannot be fitted gets its prior, and the reason."""
    if not any(data.tracks or data.references for data in task.objects):
        return Outcome(products={data.identity.id: unfitted(task, data) for data in task.objects})
    sensors = [sensor_from_row(cells) for cells in task.sensors]
    led_in = [_led_in(task, data, sensors) for data in task.objects]
    task = replace(task, objects=[data for data, _ in led_in])
    given = job_inputs(task.objects, sensors, task.settings, task.environment)
    others = other_catalogue(task.objects, task.environment)
    inputs = with_other_orbits(given, task.settings, *others)
    progress(1, _STEPS)
    if task.calibration is None:
        fused = fuse_group(inputs, task.settings)
    else:
        fused = fuse_object(inputs, task.calibration, task.settings)
    progress(6, _STEPS)
    columns = _residuals(fused.result)
    products = _products(task, given, fused, columns, sensors)
    for data, states in led_in:
        own = starts.state_after(fused.result, name := data.identity.id)
        products[name] = replace(products[name], epoch_states=[*states, *filter(None, [own])])
    progress(9, _STEPS)
    joint = task.calibration is None
    assessed = _assessed(task, fused.result, columns, sensors) if joint and columns else None
    return Outcome(
        products=products,
        calibration=fused.calibration if joint else None,
        assessments=_assessments(assessed) if assessed else {},
        evidence=sensor_evidence(assessed) if assessed else {},
    )


def with_probation(task: Task, outcome: Outcome) -> Outcome:
    """Add what a trial says of the sensors on probation. Nothing else of it is kept."""
    if task.probation is None:
        return outcome
    names = [cells["id"] for cells in task.sensors if is_on_probation(cells)]
    try:
        trial = compute(task.probation, lambda *_: None)
    except Exception:  # Not even a fault that such a sensor's data brings out may stop the orbits.
        log_bug("probation_failed", sensors=names)
        entry = {"reason": "Its trial fit failed; the server's log says why"}
        failed = entry | {"stage": "unverified", "summary": entry | {"trust": "unverified"}}
        trial = Outcome(assessments=dict.fromkeys(names, failed | {"biases": []}))
    residuals = {}
    for name, product in trial.products.items():
        if product.residuals:
            columns = blobs.unpack_columns(product.residuals)
            if (own := np.isin(columns["sensor"], names)).any():
                residuals[name] = blobs.pack_columns(blobs.take(columns, own))

    def joined(kept: Mapping[str, Json], tried: Mapping[str, Json]) -> dict[str, Json]:
        return {**kept, **{name: tried[name] for name in names if name in tried}}

    return replace(
        outcome,
        assessments=joined(outcome.assessments, trial.assessments),
        evidence=joined(outcome.evidence, trial.evidence),
        trial_residuals=residuals,
    )


def _led_in(
    task: Task, data: ObjectData, sensors: Sequence[Sensor]
) -> tuple[ObjectData, list[Json | None]]:
    """Carry an object's start up to its window, and return the state after each step too."""
    brief = task.settings.filter.model_copy(update={"prediction_hours": 0.0})
    settings, states = task.settings.model_copy(update={"filter": brief}), []
    for step in data.lead_in:
        part = replace(data, tracks=step, references=() if data.priors else data.references)
        inputs = job_inputs([part], sensors, settings, task.environment)
        result = fuse_object(inputs, task.calibration or NONE, settings, method="batch").result
        states.append(starts.state_after(result, data.identity.id))
        data = replace(data, start=states[-1] or data.start)
    return data, states


def _products(
    task: Task,
    inputs: JobInputs,
    fused: Fused,
    columns: dict[str, blobs.Columns],
    sensors: Sequence[Sensor],
) -> dict[str, Product]:
    result, products = fused.result, {}
    entries = summarise(result)["objects"]
    for data in task.objects:
        name = data.identity.id
        found, warnings = result.objects.get(name), _concerning(data, result.warnings)
        if found is None or found.status == "failed":
            products[name] = unfitted(task, data, _failure(name, found, warnings), warnings)
            continue
        sources = message_numbers(result.object_sources[name])
        is_given = "given_orbit_epoch" in found.details
        if starts.SOURCE in result.object_sources[name] and data.start:
            entries[name]["started_from_fit_of"] = format_utc(data.start["tai_ns"])
        better = None
        # One set of elements follows neither a new arc nor a burn.
        if not (is_given or {"arc_start", "plans"} & found.details.keys()):
            better = refined(task, data, found, sensors, fused.calibration, inputs)
        if found.orbit is not None:
            found = replace(found, orbit=windows.recent(found.orbit, task.settings.service))
        if better:
            found = replace(found, elements=better.elements)
            found = replace(found, element_covariance=better.element_covariance)
            sources += [part.message for part in (data.recent or data).priors]
            entries[name].pop("tle_fit_rms_m", None)
        products[name] = replace(
            product_of(found, "refine" if better else "prior" if is_given else "fuse", warnings),
            prior_messages=sources,
            summary=entries[name],
            residuals=blobs.pack_columns(columns[name]) if name in columns else None,
        )
        if is_given:
            summary = entries[name] | {"status": "prior"}
            products[name] = replace(products[name], status="prior", summary=summary)
    return products


def _concerning(data: ObjectData, warnings: Sequence[Problem]) -> list[Problem]:
    """Return a run's warnings without those that are about other objects alone."""
    parts = (*data.tracks, *data.priors, *data.references)
    own = {f"messages/{part.message}" for part in parts}

    def concerns(warning: Problem) -> bool:
        if warning.object_id is not None:
            return warning.object_id == data.identity.id
        if warning.reason in _OF_SENSORS:
            return False
        return not warning.source or not own.isdisjoint(warning.source.split(", "))

    return [
        replace(w, sensor_id=w.sensor_id and own_id(w.sensor_id)) for w in warnings if concerns(w)
    ]


def _failure(name: str, found: ObjectResult | None, warnings: Sequence[Problem]) -> Problem:
    if found is not None:
        return Problem(reason="FUSION_FAILED", cause=found.reason.rstrip("."))
    why = f": {warnings[0].cause}" if warnings else ""
    cause, remedy = (
        f"No measurement of {name} can be used{why}",
        warnings[0].remedy if warnings else "",
    )
    return Problem(reason="NOTHING_USABLE", cause=cause, remedy=remedy)


def _residuals(result: JobResult) -> dict[str, blobs.Columns]:
    by_object = result.residuals.measurements.rows_by_object().items()
    return {name: blobs.columns_of(result.residuals, rows) for name, rows in by_object}


def _assessed(
    task: Task, result: JobResult, columns: dict[str, blobs.Columns], sensors: Sequence[Sensor]
) -> JobResult:
    others = {name: blobs.unpack_columns(content) for name, content in task.others.items()}
    result = replace(result, residuals=blobs.as_residuals(columns, sensors))
    outside = [blobs.as_residuals(others, sensors)] if others else []
    trust = assess_network(result, outside, task.settings)
    return replace(result, trust=trust, residuals=blobs.as_residuals(columns | others, sensors))


def _assessments(result: JobResult) -> dict[str, Json]:
    return {
        name: {
            "stage": found.stage,
            "reason": found.reason,
            "summary": sensor_entry(result, name),
            "biases": [
                {
                    "kind": label,
                    "unit": unit,
                    "value": bias.value / size,
                    "sigma": bias.sigma / size,
                }
                for kind, bias in sorted(result.biases.get(name, {}).items())
                for label, unit, size in [BIAS_KEYS[kind]]
            ],
        }
        for name, found in result.trust.items()
    }
