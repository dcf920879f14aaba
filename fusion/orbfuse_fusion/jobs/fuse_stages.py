"""The two stages of the estimation, each a function of plain data, for ``fuse`` and the service."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np

from orbfuse_ccsds.errors import OrbfuseError, Problem
from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.earth.time import format_utc
from orbfuse_fusion.estimation.fit.estimate import Solution, estimate
from orbfuse_fusion.estimation.inputs import Campaign, Prior
from orbfuse_fusion.estimation.priors import campaign_geometry, prior_trajectory
from orbfuse_fusion.estimation.problem.calibration import EVER, Calibration
from orbfuse_fusion.estimation.problem.settings import Method, Options
from orbfuse_fusion.estimation.results import ObjectResult, Residuals, spread_residuals
from orbfuse_fusion.exchange.catalogue import Catalogue
from orbfuse_fusion.exchange.orbit_messages import as_ephemeris
from orbfuse_fusion.exchange.other_orbits import other_orbits, with_plan
from orbfuse_fusion.jobs.fuse_arcs import arc_warnings, best_arc, plan_entries
from orbfuse_fusion.jobs.fuse_elements import with_elements
from orbfuse_fusion.jobs.fuse_later import ended_at, prediction_end, superseded
from orbfuse_fusion.jobs.inputs import JobInputs, conclude
from orbfuse_fusion.jobs.refine import refine
from orbfuse_fusion.jobs.result import JobResult
from orbfuse_fusion.jobs.settings import Settings
from orbfuse_fusion.measurements import model
from orbfuse_fusion.measurements.table import Measurements, concatenate
from orbfuse_fusion.trust.assess import assess
from orbfuse_fusion.trust.assessment import SensorTrust


@dataclass(frozen=True, slots=True, eq=False)
class Fused:
    """What a stage gives."""

    result: JobResult
    calibration: Calibration


def with_other_orbits(
    inputs: JobInputs,
    settings: Settings,
    catalogue: Catalogue | None = None,
    plans_only: Collection[str] = (),
) -> JobInputs:
    """Return inputs whose priors have the burns that are planned, and know of any later orbit.

    Args:
        catalogue: With all the objects' orbits, if the inputs' own has only their priors.
        plans_only: See `other_orbits`.
    """
    if (catalogue := catalogue or inputs.catalogue) is None:
        return inputs
    campaign, table, warnings = inputs.campaign, inputs.campaign.measurements, list(inputs.warnings)
    priors, others = dict(campaign.priors), {}
    for name, rows in table.rows_by_object().items():
        span = int(table.tai_ns[rows].min()), int(table.tai_ns[rows].max())
        given = catalogue, priors[name], span, campaign.environment
        if (found := other_orbits(*given, warnings, plans_only)) is not None:
            until_tai_ns = prediction_end(found, span[1], settings.filter)
            priors[name] = replace(with_plan(priors[name], found.plan), until_tai_ns=until_tai_ns)
            others[name] = found
    campaign = replace(campaign, priors=priors)
    return replace(
        inputs, campaign=campaign, others=others, warnings=tuple(dict.fromkeys(warnings))
    )


def fuse_group(inputs: JobInputs, settings: Settings, *, method: Method | None = None) -> Fused:
    """Filter all objects of the inputs jointly with the sensors' biases, and judge the sensors."""
    solution, result = _solved(inputs, None, settings, method)
    result = with_trust(replace(result, biases=solution.biases), settings)
    return Fused(conclude(result, inputs, settings), solution.calibration)


def fuse_object(
    inputs: JobInputs, calibration: Calibration, settings: Settings, *, method: Method | None = None
) -> Fused:
    """Filter the one object of the inputs, with the biases considered as they are calibrated."""
    _, result = _solved(inputs, calibration, settings, method)
    return Fused(conclude(result, inputs, settings), calibration)


def _estimated(campaign: Campaign, calibration: Calibration | None, options: Options) -> Solution:
    """Estimate the sensors too, or else consider them as they are calibrated."""
    table = campaign.measurements
    if calibration is None:
        sensors = Calibration.declared(table, campaign.references, options.filter)
        return estimate(campaign, sensors, options, calibrating=True)
    known = calibration
    if not known.covers(table):
        known = known.completed(Calibration.declared(table, (), options.filter))
    sensors = known.take(
        sorted(set(known.locate(table)[0].ravel().tolist()) - {-1})
    ).as_considered()
    own = {bias.sensor for bias in sensors.biases}
    sensors = replace(sensors, noises=tuple(noise for noise in known.noises if noise.sensor in own))
    return estimate(campaign, sensors, options, calibrating=False)


def _solved(
    inputs: JobInputs, calibration: Calibration | None, settings: Settings, method: Method | None
) -> tuple[Solution, JobResult]:
    """Fit each object's best arc, and weigh that against the orbits that are later."""
    campaign, options = inputs.campaign, settings.options(method or "uskf")
    table, solution = campaign.measurements, _estimated(campaign, calibration, options)
    fit = partial(_estimated, calibration=calibration or solution.calibration, options=options)
    rows_of, arcs, kept = table.rows_by_object(), {}, np.ones(len(table), dtype=np.bool_)
    for name, others in inputs.others.items():
        rows, found = rows_of[name], solution.objects[name]
        alone, used = _alone(campaign, name, rows), solution.residuals.used[rows]
        arcs[name] = best_arc(alone, others, found, used, fit)
        kept[rows] = table.tai_ns[rows] >= arcs[name].start_tai_ns
    if revised := [arc.solution for arc in arcs.values() if arc.solution]:
        priors = {**campaign.priors, **{name: arc.prior for name, arc in arcs.items()}}
        inputs = replace(inputs, campaign=replace(campaign, priors=priors))
        within = replace(inputs.campaign, measurements=table.take(kept))
        solution = _estimated(within, None, options) if calibration is None else revised[0]
        residuals = spread_residuals(table, [(np.flatnonzero(kept), solution.residuals)])
        solution = replace(solution, residuals=residuals)
    result = _result(solution, inputs, settings, method)
    objects, warnings, sources = dict(result.objects), list(result.warnings), {}
    for name, arc in arcs.items():
        others, rows = inputs.others[name], rows_of[name]
        last = int(table.tai_ns[rows[result.residuals.used[rows]]].max(initial=EVER))
        given = [arc.prior.source]
        warnings += arc_warnings(arc, campaign.priors[name], others.plan)
        details: dict[str, object] = {}
        if arc.start_tai_ns > EVER:
            details["arc_start"] = format_utc(arc.start_tai_ns)
        if later := superseded(objects[name], last, others, campaign.environment, options):
            objects[name], why = later
            warnings, given, arc = [*warnings, why], [why.source], replace(arc, verdicts={})
            orbit = objects[name].orbit
            last = int(orbit.tai_ns[0]) if orbit else last
        if plans := plan_entries(arc, others.plan, last):
            details["plans"] = plans
            given += [str(plan["source"]) for plan in plans]
        objects[name] = replace(objects[name], details={**objects[name].details, **details})
        reference = campaign.references.get(name)
        sources[name] = tuple(dict.fromkeys([*given, *(reference.sources if reference else ())]))
    result = replace(result, objects=objects, warnings=tuple(warnings), object_sources=sources)
    return solution, result


def _alone(campaign: Campaign, name: str, rows: Ints) -> Campaign:
    return replace(
        campaign,
        measurements=campaign.measurements.take(rows),
        priors={name: campaign.priors[name]},
        references={key: found for key, found in campaign.references.items() if key == name},
    )


def assess_network(
    group: JobResult, others: Sequence[Residuals], settings: Settings
) -> dict[str, SensorTrust]:
    """Judge the sensors on the group's residuals and those of objects outside it."""
    residuals = join_residuals([group.residuals, *others])
    return dict(with_trust(replace(group, residuals=residuals), settings).trust)


def with_trust(result: JobResult, settings: Settings) -> JobResult:
    """Return a result with its sensors judged, and a warning for each that is flagged."""
    assert result.calibration is not None
    trust = assess(
        result.residuals,
        result.biases,
        settings.trust,
        references=[name for name, o in result.objects.items() if o.is_reference],
        troubled=[name for name, found in result.objects.items() if _is_troubled(found)],
        calibration=result.calibration,
    )
    kept = (warning for warning in result.warnings if warning.reason != "SENSOR_FLAGGED")
    flagged = (
        Problem(
            reason="SENSOR_FLAGGED",
            cause=f"Sensor {name} is flagged. {'. '.join(found.flags)}",
            sensor_id=name,
        )
        for name, found in trust.items()
        if found.flags
    )
    return replace(result, trust=trust, warnings=(*kept, *flagged))


def _is_troubled(found: ObjectResult) -> bool:
    """Tell whether an object is the cause of its tracks being left out, and no sensor."""
    is_unfitted = found.status == "kept_prior" and "given_orbit_epoch" not in found.details
    return is_unfitted or "arc_start" in found.details


def holdout_residuals(
    inputs: JobInputs, objects: Mapping[str, ObjectResult], calibration: Calibration
) -> Residuals | None:
    """Return the held-out measurements' residuals against the priors and the fitted orbits."""
    if (table := inputs.holdout) is None:
        return None
    campaign = inputs.campaign
    geometry, biases = campaign_geometry(campaign, table), calibration.locate(table)[1]
    before, after = np.full((2, len(table), 2), np.nan)
    for name, rows in table.rows_by_object().items():
        prior, part = campaign.priors[name], geometry.take(rows)
        before[rows] = model.residuals(part, _states(prior, campaign, part.tai_ns))
        if name in objects and (orbit := objects[name].orbit) is not None:
            fitted = replace(prior, elements=None, ephemeris=as_ephemeris(orbit), body=orbit.body)
            after[rows] = model.residuals(
                part, _states(fitted, campaign, part.tai_ns), biases[rows]
            )
    return Residuals(
        measurements=table, before=before, after=after, used=np.zeros(len(table), np.bool_)
    )


def join_residuals(parts: Sequence[Residuals]) -> Residuals:
    """Join residuals whose tables may number their objects, sensors and sources differently."""
    tables = [part.measurements for part in parts]
    objects = {name: None for table in tables for name in table.object_ids}
    sensors = {sensor.id: sensor for table in tables for sensor in table.sensors}
    sources = {name: None for table in tables for name in table.sources}
    numbers = [{name: place for place, name in enumerate(d)} for d in (objects, sensors, sources)]
    renumbered, tracks = list[Measurements](), 0
    for table in tables:
        lists = (table.object_ids, [sensor.id for sensor in table.sensors], table.sources)
        new = [
            np.array([n[name] for name in old] + [-1])
            for n, old in zip(numbers, lists, strict=True)
        ]
        renumbered.append(
            replace(
                table,
                object_ids=tuple(objects) if not renumbered else (),
                sensors=tuple(sensors.values()),
                sources=tuple(sources) if not renumbered else (),
                object=new[0][table.object],
                sensor=new[1][table.sensor],
                transmitter=new[1][table.transmitter],
                source=new[2][table.source],
                track=table.track + tracks,
            )
        )
        tracks += int(table.track.max(initial=-1)) + 1
    columns: dict[str, Any] = {}
    for name in (field.name for field in fields(Residuals) if field.name != "measurements"):
        given = [getattr(part, name) for part in parts]
        if (like := next((column for column in given if column is not None), None)) is not None:
            columns[name] = np.concatenate(
                [
                    np.full((len(table), *like.shape[1:]), np.nan) if column is None else column
                    for table, column in zip(tables, given, strict=True)
                ]
            )
    return Residuals(measurements=concatenate(renumbered), **columns)


def _states(prior: Prior, campaign: Campaign, tai_ns: Ints) -> Floats:
    try:
        span = int(tai_ns.min()), int(tai_ns.max())
        return prior_trajectory(prior, campaign.environment, *span).states(tai_ns)
    except OrbfuseError:
        return np.full((len(tai_ns), 6), np.nan)


def _result(
    solution: Solution, inputs: JobInputs, settings: Settings, method: Method | None
) -> JobResult:
    campaign, earth = inputs.campaign, inputs.campaign.environment.earth
    table, objects = campaign.measurements, {}
    rows_of = table.take(solution.residuals.used).rows_by_object()
    used_tai_ns = table.tai_ns[solution.residuals.used]
    for name, found in solution.objects.items():
        if found.orbit is not None and name in rows_of and name not in campaign.references:
            found = replace(found, orbit=ended_at(found.orbit, used_tai_ns[rows_of[name]].max()))
        objects[name] = with_elements(found, campaign.priors[name], earth)
    residuals, warnings = solution.residuals, solution.warnings
    if method is None:
        parts = [(np.arange(len(residuals.used)), residuals)]
        for name in [name for name, found in objects.items() if found.status == "kept_prior"]:
            if refined := _refined(name, inputs, settings):
                rows, job = refined
                objects[name] = replace(
                    job.objects[name], details={**job.objects[name].details, "method": "refine"}
                )
                parts.append((rows, job.residuals))
                why = solution.objects[name].reason
                cause = f"{name} gets the orbit of an SGP4 fit. {why} with numerical forces"
                warnings += (Problem(reason="FELL_BACK", cause=cause, object_id=name),)
        residuals = spread_residuals(campaign.measurements, parts)
    return JobResult(
        method=solution.method,
        objects=objects,
        residuals=residuals,
        calibration=solution.calibration,
        holdout=holdout_residuals(inputs, objects, solution.calibration),
        warnings=(*warnings, *missing_elements(objects)),
    )


def _refined(name: str, inputs: JobInputs, settings: Settings) -> tuple[Ints, JobResult] | None:
    """Return an object's rows and its SGP4 fit, if that passes the verdict."""
    campaign = inputs.campaign
    rows = campaign.measurements.rows_by_object().get(name, np.empty(0, dtype=np.int64))
    job = refine(JobInputs(campaign=_alone(campaign, name, rows)), settings)
    return (rows, job) if job.objects[name].status == "converged" else None


def failure(prior: Prior, problem: Problem) -> ObjectResult:
    """Return the result of an object that has no orbit."""
    return ObjectResult(identity=prior.identity, status="failed", reason=str(problem).rstrip("."))


def missing_elements(objects: Mapping[str, ObjectResult]) -> Iterator[Problem]:
    """Yield a warning for each orbit that SGP4 cannot follow."""
    for name, found in objects.items():
        if cause := found.details.get("no_tle"):
            yield Problem(
                reason="NO_TLE",
                cause=f"{name}: {cause}",
                remedy="Use its OEM or its OPM",
                object_id=name,
            )
