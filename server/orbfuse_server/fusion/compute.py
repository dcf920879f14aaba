"""What a worker runs: the two stages of ``fuse``, from stored parts to products."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from orbfuse_ccsds import OrbfuseError, Problem, write
from orbfuse_fusion.earth.time import DAY_NS, format_utc
from orbfuse_fusion.estimation.priors import prior_trajectory
from orbfuse_fusion.estimation.results import ObjectResult
from orbfuse_fusion.exchange.orbit_messages import to_omm, to_tle
from orbfuse_fusion.exchange.sensors_file import sensor_from_row
from orbfuse_fusion.jobs.fuse_elements import with_elements
from orbfuse_fusion.jobs.fuse_stages import Fused, assess_network, fuse_group, fuse_object
from orbfuse_fusion.jobs.inputs import JobInputs
from orbfuse_fusion.jobs.parallel import Progress
from orbfuse_fusion.jobs.result import JobResult
from orbfuse_fusion.jobs.summary import BIAS_KEYS, sensor_entry, summarise
from orbfuse_fusion.measurements.sensors import Sensor
from orbfuse_server.fusion import blobs, windows
from orbfuse_server.fusion.elements import refined
from orbfuse_server.fusion.evidence import sensor_evidence
from orbfuse_server.fusion.inputs import job_inputs, message_numbers, prior_of
from orbfuse_server.fusion.tasks import Json, ObjectData, Outcome, Product, Task

_STEPS = 10
# What is wrong with a sensor is told in its trust, to those who may see the sensor.
_OF_SENSORS = ("SENSOR_FLAGGED", "CAUSE_IN_DOUBT")


def compute(task: Task, progress: Progress) -> Outcome:
    """Run a task. An object that cannot be fitted gets its prior, and the reason."""
    if not any(data.tracks or data.references for data in task.objects):
        return Outcome(products={data.identity.id: _prior(task, data) for data in task.objects})
    sensors = [sensor_from_row(cells) for cells in task.sensors]
    inputs = job_inputs(task.objects, sensors, task.settings, task.environment)
    progress(1, _STEPS)
    if task.calibration is None:
        fused = fuse_group(inputs, task.settings)
    else:
        fused = fuse_object(inputs, task.calibration, task.settings)
    progress(6, _STEPS)
    columns = _residuals(fused.result)
    products = _products(task, inputs, fused, columns, sensors)
    progress(9, _STEPS)
    joint = task.calibration is None
    assessed = _assessed(task, fused.result, columns, sensors) if joint and columns else None
    return Outcome(
        products=products,
        calibration=fused.calibration if joint else None,
        assessments=_assessments(assessed) if assessed else {},
        evidence=sensor_evidence(assessed) if assessed else {},
    )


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
            products[name] = _prior(task, data, _failure(name, found, warnings), warnings)
            continue
        sources = message_numbers(inputs.campaign.priors[name].source)
        if better := refined(task, data, found, sensors, fused.calibration):
            found = replace(found, elements=better.elements)
            found = replace(found, element_covariance=better.element_covariance)
            sources += [part.message for part in (data.recent or data).priors]
            entries[name].pop("tle_fit_rms_m", None)
        products[name] = replace(
            _product(found, "refine" if better else "fuse", warnings),
            prior_messages=sources,
            summary=entries[name],
            residuals=blobs.pack_columns(columns[name]) if name in columns else None,
        )
    return products


def _concerning(data: ObjectData, warnings: Sequence[Problem]) -> list[Problem]:
    """Return a run's warnings without those that are about other objects alone."""
    own = {f"messages/{part.message}" for part in (*data.tracks, *data.priors, *data.references)}

    def concerns(warning: Problem) -> bool:
        if warning.object_id is not None:
            return warning.object_id == data.identity.id
        if warning.reason in _OF_SENSORS:
            return False
        return not warning.source or not own.isdisjoint(warning.source.split(", "))

    return list(filter(concerns, warnings))


def _product(found: ObjectResult, tle_method: str, warnings: Sequence[Problem]) -> Product:
    tle, omm, orbit, sigma_m, epoch_tai_ns = "", "", found.orbit, None, None
    if found.elements is not None:
        epoch_tai_ns = found.elements.epoch_tai_ns
        omm = write(
            to_omm(found.identity, found.elements, covariance=found.element_covariance)
        ).text
        try:
            tle = to_tle(found.identity, found.elements)
        except OrbfuseError as error:
            warnings = [*warnings, error.problem]
    if orbit is not None:
        epoch_tai_ns = int(orbit.tai_ns[orbit.epoch_index])
        variance_m2 = np.trace(orbit.covariances[orbit.epoch_index, :3, :3])
        sigma_m = float(np.sqrt(variance_m2)) if variance_m2 >= 0 else None
    return Product(
        status=found.status,
        epoch="" if epoch_tai_ns is None else format_utc(epoch_tai_ns),
        position_sigma_m=sigma_m,
        tle=tle,
        tle_method=tle_method if omm else "",
        omm=omm,
        warnings=warnings,
        ephemeris=blobs.pack_ephemeris(orbit) if orbit else None,
    )


def _prior(
    task: Task, data: ObjectData, failure: Problem | None = None, noted: Sequence[Problem] = ()
) -> Product:
    """Return an object's prior as its orbit, or that it has none if even that is unusable."""
    warnings, environment = list(noted), task.environment
    try:
        prior = prior_of(data, environment, warnings)
        found = ObjectResult(identity=data.identity, status="kept_prior", elements=prior.elements)
        if prior.elements is None:
            epoch = prior.epoch_tai_ns
            flight = prior_trajectory(prior, environment, epoch, epoch + 2 * DAY_NS)
            orbit = windows.tabulated(flight, prior.body, epoch, task.settings.filter)
            found = with_elements(replace(found, orbit=orbit), prior, environment.earth)
            found = replace(found, element_covariance=None)
    except OrbfuseError as error:
        return Product(status="withdrawn", warnings=warnings, problem=error.problem)
    return replace(
        _product(found, "prior", warnings),
        status="prior",
        prior_messages=message_numbers(prior.source),
        summary={"status": "prior", **({"reason": str(failure)} if failure else {})},
        problem=failure,
    )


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
