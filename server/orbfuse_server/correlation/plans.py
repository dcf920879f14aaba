"""What a correlation is to look at: tracks that wait, tracks newly accepted, and strangers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sqlalchemy import Connection, Row, Select, exists, func, select

from orbfuse_server.correlation.catalogue import orbit_before
from orbfuse_server.correlation.tasks import CorrelationTask, Labelled, Waiting
from orbfuse_server.fusion import gather
from orbfuse_server.fusion.calibrations import latest_version
from orbfuse_server.intake.decisions import SERVER
from orbfuse_server.intake.merging import KNOWN_BY_NAME
from orbfuse_server.intake.parties import NO_OBJECT
from orbfuse_server.intake.placing import TRACK_COLUMNS
from orbfuse_server.service.hub import Hub
from orbfuse_server.store import queue
from orbfuse_server.store.database import counter, now_us
from orbfuse_server.store.schema import counters, decisions, objects, priors, screenings, tracks

# The last acceptance whose label has been checked, and the last prior that strangers have met.
CHECKED, MATCHED = "checked_acceptance", "matched_prior"
_MOST_TRACKS = 5000
_DAY_US = 86_400e6
_TRACKS: Select[Any] = select(*TRACK_COLUMNS, screenings.c.orbit).outerjoin(screenings)
_ON_COPY = (decisions.c.origin == tracks.c.origin) & (decisions.c.sensor == tracks.c.sensor)
# A person's word stands, and so does their undoing of the server's. A hold waits for one.
IS_SETTLED = exists().where(
    _ON_COPY,
    decisions.c.label == tracks.c.label,
    decisions.c.action != "restore",
    ((decisions.c.decider == SERVER) == decisions.c.undo_us.is_not(None))
    | (decisions.c.action == "hold"),
)
_STRANGERS = select(objects.c.id).where(
    KNOWN_BY_NAME, ~exists().where(decisions.c.track.is_(None), decisions.c.label == objects.c.code)
)
# A track that a release without correlation left waiting stays so, until a person acts.
_INHERITED = select(counters.c.value).where(counters.c.name == "inherited_track").scalar_subquery()
_IS_OURS = tracks.c.id > func.coalesce(_INHERITED, 0)
_LAST_PRIOR = select(func.coalesce(func.max(priors.c.id), 0))


@dataclass(frozen=True, slots=True, kw_only=True)
class CorrelationPlan:
    """A job's task, with what its publication needs to know.

    Attributes:
        task: None if there is nothing to compute.
        screened: The waiting tracks that it answers for, as of the orbit numbered ``newest``.
        counters: How far it has got.
        has_more: It leaves tracks to another run.
    """

    job: Row[Any]
    task: CorrelationTask | None
    screened: Sequence[int]
    newest: int
    counters: dict[str, int]
    has_more: bool


def plan_correlation(connection: Connection, hub: Hub, job: Row[Any]) -> CorrelationPlan:
    """Return what there is to do."""
    numbers, catalogue, newest = hub.catalogue.current(connection, hub.environment.earth)
    in_turn = _open(hub).order_by(screenings.c.orbit.is_not(None), tracks.c.id.desc())
    waiting = connection.execute(in_turn.limit(_MOST_TRACKS)).all()
    if all(row.orbit == newest for row in waiting):
        waiting = []
    since = _TRACKS.where(tracks.c.acceptance > counter(connection, CHECKED), ~IS_SETTLED)
    accepted = connection.execute(since.order_by(tracks.c.acceptance).limit(_MOST_TRACKS)).all()
    counters = {CHECKED: accepted[-1].acceptance} if accepted else {}
    counters[MATCHED] = connection.execute(_LAST_PRIOR).scalar_one()
    is_news = counters[MATCHED] > counter(connection, MATCHED)
    strangers = connection.scalars(_STRANGERS).all() if is_news else []
    plan = CorrelationPlan(
        job=job,
        task=None,
        screened=[row.id for row in waiting],
        newest=newest,
        counters=counters,
        has_more=_MOST_TRACKS in (len(accepted), sum(row.orbit is None for row in waiting)),
    )
    waiting = [row for row in waiting if row.problem["reason"] in NO_OBJECT]
    # A track that has been compared has its object from that, or has been checked already.
    accepted = [row for row in accepted if len(numbers) > 1 and not _is_assigned(row)]
    if not (waiting or accepted or strangers):
        return plan

    ids = sorted(row.id for row in (*waiting, *accepted))
    parts = dict(zip(ids, gather.track_parts(connection, ids), strict=True))
    before = {
        pair: orbit_before(connection, *pair, hub.environment.earth)
        for pair in {(row.object, row.create_us) for row in accepted if row.object in numbers}
    }
    labelled = {
        row.id: Labelled(
            part=parts[row.id],
            object=row.object,
            orbit=before[key] or catalogue.take(np.searchsorted(numbers, [row.object])),
        )
        for row in accepted
        if (key := (row.object, row.create_us)) in before
    }
    task = CorrelationTask(
        waiting={
            row.id: Waiting(
                part=parts[row.id], is_fresh=row.orbit is None, is_marked=bool(row.marking)
            )
            for row in waiting
        },
        labelled=labelled,
        strangers=strangers,
        objects=numbers,
        catalogue=catalogue,
        sensors=list(gather.sensor_cells(connection).values()),
        calibration=hub.calibrations.get(connection, latest_version(connection)),
        settings=hub.settings.model_copy(update={"objects": {}}),
        environment=hub.environment,
    )
    return replace(plan, task=task)


def after_orbits(connection: Connection, hub: Hub, change: int) -> None:
    """Queue a correlation after new orbits, if there is anything that they could settle."""
    is_news = connection.execute(_LAST_PRIOR).scalar_one() > counter(connection, MATCHED)
    if connection.scalar(select(_open(hub).exists())) or (
        is_news and connection.scalar(select(_STRANGERS.exists()))
    ):
        queue.enqueue(connection, [queue.CORRELATION], queue.BACKGROUND, change)


def _open(hub: Hub) -> Select[Any]:
    """Select the tracks that wait, but for those that have been tried for long enough."""
    since_us = now_us() - round(hub.settings.correlation.window_days * _DAY_US)
    is_due = screenings.c.orbit.is_(None) | (tracks.c.create_us > since_us)
    return _TRACKS.where(
        tracks.c.state == "waiting", tracks.c.vouched, is_due, _IS_OURS, ~IS_SETTLED
    )


def _is_assigned(row: Row[Any]) -> bool:
    """Tell whether the server has given a track its object, while its label still means none."""
    return row.awaited_key is not None
