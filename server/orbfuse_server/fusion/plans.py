"""What a job is to run, and what its outcome changes in the store.

A plan is made from one snapshot and published in one transaction. Data that comes in between has
queued a job of its own, so a plan need only avoid putting an older orbit over a newer one.
"""

import hashlib
import json
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from heapq import nlargest
from typing import Any

from sqlalchemy import Connection, Row, bindparam, func, insert, select, update

from orbfuse_ccsds import Problem
from orbfuse_fusion.earth.time import DAY_NS
from orbfuse_fusion.estimation.fit.grouping import choose_group
from orbfuse_fusion.estimation.problem.calibration import Calibration
from orbfuse_fusion.measurements.sensors import own_id
from orbfuse_server.fusion import gather, outcasts, probation
from orbfuse_server.fusion.arcs import Rows
from orbfuse_server.fusion.calibrations import (
    NONE,
    contradicted_sensors,
    latest_version,
    moved_sensors,
    steady_group,
)
from orbfuse_server.fusion.epoch_states import start_of, store_state
from orbfuse_server.fusion.evidence import publish_evidence
from orbfuse_server.fusion.holdings import Holdings, in_window, untracked
from orbfuse_server.fusion.publishing import publish_assessments, publish_orbit
from orbfuse_server.fusion.scores import publish_scores, with_predictions
from orbfuse_server.fusion.tasks import Outcome, Product, Task
from orbfuse_server.service.hub import Hub
from orbfuse_server.store import queue, schema
from orbfuse_server.store.database import clock_us, in_batches
from orbfuse_server.store.schema import calibrations, coverage, objects, tracks

# Of the objects outside the group, each sensor's most recent ones enter its assessment.
_ASSESSED_OBJECTS = 100
_RERUN_SIGMAS = 0.05
# A sensor's present is the latest time at which it saw so many objects, lest a stray date set it.
_RECENT_OBJECTS = 3
_LAST_SEEN = select(func.max(tracks.c.stop_tai_ns)).where(
    tracks.c.object == coverage.c.object, tracks.c.sensor == coverage.c.sensor
)
_SEEN = select(
    *objects.c["code", "reference"],
    *coverage.c["sensor", "measurement_count"],
    _LAST_SEEN.scalar_subquery().label("last"),
).join_from(coverage, objects)
_OBJECT = select(objects).where(objects.c.id == bindparam("object"))


@dataclass(frozen=True, slots=True, kw_only=True)
class Plan:
    """A job's task, with what its publication needs to know.

    Attributes:
        task: None if there is nothing to compute.
        version: The current calibration.
        flagged: The sensors that the group was chosen for.
        lead_ins: By object, the tracks of each step that leads up to its window.
    """

    hub: Hub
    job: Row[Any]
    group: Sequence[Holdings]
    task: Task | None
    version: int
    flagged: frozenset[str] = frozenset()
    lead_ins: Mapping[int, Sequence[Rows]] = field(default_factory=dict)

    def problem(self, outcome: Outcome) -> Problem | None:
        """Return why the job failed, if no object of it came through."""
        problems = [product.problem for product in outcome.products.values()]
        return problems[0] if problems and all(problems) else None

    def publish(self, connection: Connection, outcome: Outcome) -> None:
        """Store an outcome, and queue what follows from it."""
        publish_scores(connection, outcome.scores)
        if self.job.object == queue.CALIBRATION:
            _publish_calibration(connection, self, outcome)
        elif self.group:
            _publish_object(connection, self, outcome)


def plan_jobs(connection: Connection, hub: Hub, jobs: Sequence[Row[Any]]) -> list[Plan]:
    """Return what some jobs are to run. Objects that have nothing but priors are read together."""
    if len(jobs) == 1:
        return [_plan_job(connection, hub, jobs[0])]
    rows = connection.execute(queue.UNTRACKED, {"objects": [job.object for job in jobs]}).all()
    group = untracked(connection, rows, hub.settings)
    pairs = zip(group, gather.load(connection, group, hub.settings), strict=True)
    loaded = {pair[0].row.id: pair for pair in pairs}
    version, settings = latest_version(connection), hub.settings.model_copy(update={"objects": {}})
    plans = []
    for job in jobs:
        holdings, data = loaded.get(job.object, (None, None))
        if holdings and data and data.priors and not holdings.row.in_group:
            task = Task(
                objects=[data],
                sensors=(),
                settings=settings,
                environment=hub.environment,
                calibration=NONE,
            )
            plans.append(Plan(hub=hub, job=job, group=[holdings], task=task, version=version))
        else:
            plans.append(_plan_job(connection, hub, job))
    return plans


def _plan_job(connection: Connection, hub: Hub, job: Row[Any]) -> Plan:
    version = latest_version(connection)
    if job.object == queue.CALIBRATION:
        latest = select(calibrations.c.flagged).where(calibrations.c.id == version)
        flagged = frozenset(connection.scalar(latest) or ())
        barred = probation.sensor_ids(connection)
        group = _group(connection, hub, flagged.difference(barred), barred)
        plan = _plan(connection, hub, job, group, version, flagged)
        return _with_probation(connection, plan, barred) if barred else plan
    row = connection.execute(_OBJECT, {"object": job.object}).first()
    if row is None or _is_jointly_fused(row, row.revision):
        return Plan(hub=hub, job=job, group=(), task=None, version=version)
    return _plan(connection, hub, job, [in_window(connection, row, hub.settings)], version)


def plan_trial(connection: Connection, plan: Plan, group: Sequence[Holdings]) -> Task | None:
    """Return the joint run of some of a calibration's objects."""
    return _plan(connection, plan.hub, plan.job, group, plan.version).task


def _with_probation(connection: Connection, plan: Plan, barred: Sequence[str]) -> Plan:
    """Add the run of the group that there would be if no sensor were on probation."""
    group = _group(connection, plan.hub, plan.flagged.union(barred), ())
    is_needed = any(holdings.sensors.intersection(barred) for holdings in group)
    if not is_needed or (trial := plan_trial(connection, plan, group)) is None:
        return plan
    fitted = [replace(data, recent=None) for data in trial.objects]
    trial = replace(trial, objects=fitted, others={}, predictions=())
    return replace(plan, task=replace(plan.task or replace(trial, objects=()), probation=trial))


def _is_jointly_fused(row: Row[Any], revision: int) -> bool:
    return bool(row.in_group and row.fused_revision >= revision)


def _group(
    connection: Connection, hub: Hub, flagged: frozenset[str], barred: Sequence[str]
) -> list[Holdings]:
    counts: defaultdict[str, dict[str, int]] = defaultdict(dict)
    references, left_out = set(), outcasts.numbers(connection)
    admitted = _SEEN.where(coverage.c.sensor.not_in(barred))
    seen = connection.execute(admitted.where(objects.c.id.not_in(left_out))).all()
    latest: defaultdict[str, list[int]] = defaultdict(list)
    for pair in seen:
        latest[pair.sensor].append(pair.last or 0)
    # An object that a sensor has not seen for long says nothing of it now.
    reach_ns = hub.settings.service.window_days * DAY_NS
    since = {name: min(nlargest(_RECENT_OBJECTS, own)) - reach_ns for name, own in latest.items()}
    for pair in (pair for pair in seen if (pair.last or 0) >= since[pair.sensor]):
        counts[pair.code][pair.sensor] = pair.measurement_count
        if pair.reference:
            references.add(pair.code)
    # Their places stay empty, in case it was the group's size that broke the run.
    size = hub.settings.filter.group_size
    chosen = choose_group(counts, references, size - min(len(left_out), size // 2), flagged)
    if queue.is_large(connection):
        present = connection.scalars(select(objects.c.code).where(objects.c.in_group)).all()
        chosen = steady_group(present, chosen, counts, references)
    members = select(objects).where(objects.c.code.in_(chosen)).order_by(objects.c.sort_key)
    rows = connection.execute(members).all()
    group = [in_window(connection, row, hub.settings, barred) for row in rows]
    return [holdings for holdings in group if holdings.tracks]


def _plan(
    connection: Connection,
    hub: Hub,
    job: Row[Any],
    group: Sequence[Holdings],
    version: int,
    flagged: frozenset[str] = frozenset(),
) -> Plan:
    plan = Plan(hub=hub, job=job, group=group, task=None, version=version, flagged=flagged)
    if not any(holdings.priors or holdings.references for holdings in group):
        return plan
    joint = job.object == queue.CALIBRATION
    cells = gather.sensor_cells(connection)
    calibration = None if joint else hub.calibrations.get(connection, version)
    loaded, lead_ins = [], {}
    for holdings, data in zip(group, gather.load(connection, group, hub.settings), strict=True):
        start, steps = start_of(connection, holdings, hub.settings)
        lead_in = [gather.track_parts(connection, [track.id for track in step]) for step in steps]
        data, lead_ins[holdings.row.id] = replace(data, start=start, lead_in=lead_in), steps
        loaded.append(
            gather.with_recent(connection, data, holdings, hub.settings.service.refine_days)
        )
    task = Task(
        objects=loaded,
        sensors=list(cells.values()),
        settings=hub.settings.model_copy(update={"objects": {}}),
        environment=hub.environment,
        calibration=calibration,
        others=_other_residuals(connection, group) if joint else {},
    )
    return replace(plan, task=with_predictions(connection, hub, task, group), lead_ins=lead_ins)


def _other_residuals(connection: Connection, group: Sequence[Holdings]) -> dict[str, bytes]:
    members, residuals = {holdings.row.id for holdings in group}, schema.residuals
    seen = select(*coverage.c["sensor", "object"]).join_from(coverage, objects)
    seen = seen.join(schema.orbits, schema.orbits.c.id == objects.c.orbit)
    by_sensor: defaultdict[str, list[int]] = defaultdict(list)
    for sensor, number in connection.execute(
        seen.order_by(schema.orbits.c.epoch.desc(), objects.c.sort_key)
    ):
        if number not in members and len(by_sensor[sensor]) < _ASSESSED_OBJECTS:
            by_sensor[sensor].append(number)
    found: dict[str, bytes] = {}
    for batch in in_batches({number for numbers in by_sensor.values() for number in numbers}):
        stored = select(objects.c.code, residuals.c.content).join_from(residuals, objects)
        found |= {
            row.code: row.content
            for row in connection.execute(stored.where(objects.c.id.in_(batch)))
        }
    return dict(sorted(found.items()))


def _current(connection: Connection, holdings: Holdings) -> Row[Any]:
    return connection.execute(_OBJECT, {"object": holdings.row.id}).one()


def _publish_orbit(
    connection: Connection,
    plan: Plan,
    row: Row[Any],
    used: Holdings,
    product: Product,
    version: int,
) -> None:
    steps = [*plan.lead_ins.get(row.id, ()), used.tracks]
    for held, state in zip(steps, product.epoch_states, strict=False):
        store_state(connection, row.id, held, state)
    publish_orbit(connection, plan.hub, row, used, product, version)


def _publish_object(connection: Connection, plan: Plan, outcome: Outcome) -> None:
    hub, holdings = plan.hub, plan.group[0]
    row = _current(connection, holdings)
    if row.fused_revision > holdings.row.revision or _is_jointly_fused(row, holdings.row.revision):
        return
    product = outcome.products.get(holdings.row.code, Product(status="withdrawn"))
    if holdings.tracks and outcasts.is_one(connection, row):
        product = replace(product, warnings=[outcasts.WARNING, *product.warnings])
    _publish_orbit(connection, plan, row, holdings, product, plan.version)
    if row.in_group or not (holdings.tracks or row.calibration):
        return
    used, latest = (
        hub.calibrations.get(connection, v) for v in (plan.version, latest_version(connection))
    )
    # Its residuals bear on the sensors' trust. Nobody who waits already is held up for that.
    is_new = not holdings.sensors <= {own_id(noise.sensor) for noise in latest.noises}
    queue.enqueue_assessment(connection, at_once=is_new)
    if _outdated_sensors(connection, hub, latest, used) & holdings.sensors:
        queue.enqueue(connection, [row.id], queue.BACKGROUND, plan.job.change)


def _publish_calibration(connection: Connection, plan: Plan, outcome: Outcome) -> None:
    members = [(holdings.row.id, holdings.row.revision) for holdings in plan.group]
    digest = hashlib.sha256(json.dumps(members).encode()).hexdigest()
    version = plan.version
    queue.note_calibration(connection)
    if digest != connection.scalar(
        select(calibrations.c.digest).where(calibrations.c.id == version)
    ):
        calibration = outcome.calibration or NONE
        new = {
            "digest": digest,
            "create_us": clock_us(connection),
            "content": calibration.to_json(),
            "flagged": [],
        }
        version = connection.execute(
            insert(calibrations).returning(calibrations.c.id), new
        ).scalar_one()
        _publish_members(connection, plan, outcome, version)
        _rerun_outdated(connection, plan, calibration)
    publish_assessments(connection, outcome.assessments, version)
    publish_evidence(connection, outcome.evidence, plan.hub.settings.service.history_days)
    probation.publish_residuals(connection, outcome.trial_residuals)
    # A sensor stays flagged, or the group could swing between finding its fault and forgetting it.
    suspects = {name for name, found in outcome.assessments.items() if found["stage"] == "suspect"}
    flagged = update(calibrations).where(calibrations.c.id == version)
    connection.execute(flagged.values(flagged=sorted(plan.flagged | suspects)))
    if not suspects <= plan.flagged:
        queue.enqueue_calibration(connection, plan.job.change)


def _publish_members(connection: Connection, plan: Plan, outcome: Outcome, version: int) -> None:
    numbers = [holdings.row.id for holdings in plan.group]
    leaving = update(objects).where(objects.c.in_group, objects.c.id.not_in(numbers))
    left = connection.scalars(leaving.values(in_group=False).returning(objects.c.id)).all()
    if not queue.is_large(connection):
        queue.enqueue(connection, left, queue.BACKGROUND, plan.job.change)
    connection.execute(update(objects).where(objects.c.id.in_(numbers)).values(in_group=True))
    for holdings in plan.group:
        row = _current(connection, holdings)
        if row.fused_revision <= holdings.row.revision:
            product = outcome.products[holdings.row.code]
            _publish_orbit(connection, plan, row, holdings, product, version)


def _rerun_outdated(connection: Connection, plan: Plan, calibration: Calibration) -> None:
    """Queue the objects that were fused under biases that have since moved."""
    fused = (
        select(objects.c.id).join(coverage).where(~objects.c.in_group, objects.c.fused_revision > 0)
    )
    versions = fused.with_only_columns(objects.c.calibration).distinct()
    for version in connection.scalars(versions).all():
        older = plan.hub.calibrations.get(connection, version)
        moved = _outdated_sensors(connection, plan.hub, calibration, older)
        outdated = fused.where(objects.c.calibration == version, coverage.c.sensor.in_(moved))
        numbers = connection.scalars(outdated.distinct()).all()
        queue.enqueue(connection, numbers, queue.BACKGROUND, plan.job.change)


def _outdated_sensors(
    connection: Connection, hub: Hub, newer: Calibration, older: Calibration
) -> set[str]:
    """Return the sensors whose objects are to be fused again under a newer calibration."""
    share = hub.settings.service.rerun_sigmas
    if share is None and queue.is_large(connection):
        return set(map(own_id, contradicted_sensors(newer, older)))
    return set(map(own_id, moved_sensors(newer, older, share or _RERUN_SIGMAS)))
