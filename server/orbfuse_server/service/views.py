"""Operations that no RPC offers: what the console shows beside the resources themselves."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from typing import Any

from sqlalchemy import Column, ColumnElement, Connection, Select, bindparam, func, select, true

from orbfuse_api.v1.objects_pb2 import ListObjectsRequest, ListObjectsResponse
from orbfuse_ccsds import OrbfuseError, Problem
from orbfuse_server.errors import Code, RefusalError
from orbfuse_server.service.access import EVERYONE, OPERATORS, Call, operation
from orbfuse_server.service.catalogue import REENTERING
from orbfuse_server.service.hub import Hub
from orbfuse_server.service.objects import contested, page_of_objects
from orbfuse_server.service.view import View
from orbfuse_server.store import health, queue, schema
from orbfuse_server.store.database import now_us
from orbfuse_server.store.schema import jobs, messages, objects, orbits

AGES_DAYS = (1, 3, 7, 30)
_FEW = 500
_HOUR_US = 3_600_000_000


@dataclass(frozen=True, slots=True, kw_only=True)
class Survey:
    """The catalogue and its inflow, in counts.

    Attributes:
        troubles: How many objects have each kind of trouble.
        ages: How many orbits have an age up to each of `AGES_DAYS`, and beyond the last.
        inflow: The start of each of the last 24 hours, with the measurements in the caller's
            messages of that hour.
        calibration_failure: Why the last calibration failed, for those who may see jobs.
    """

    troubles: dict[str, int]
    ages: list[int]
    inflow: list[tuple[datetime, int]]
    calibration_failure: Problem | None


def is_open(hub: Hub) -> bool:
    """Say whether callers need no token."""
    with hub.store.read() as connection:
        return not connection.scalar(select(schema.tokens.c.id).limit(1)) and hub.loopback


def check_health(hub: Hub) -> None:
    """Refuse, if the store would not take a message."""
    if found := health.ailment(hub.store):
        raise RefusalError(Code.UNAVAILABLE, found.reason, found.cause, found.remedy)


@operation(EVERYONE)
def get_survey(call: Call, _: None) -> Survey:
    """Count what wants attention, how old the orbits are, and what has come in."""
    first_us = now_us() // _HOUR_US * _HOUR_US - 23 * _HOUR_US
    hours = [first_us + hour * _HOUR_US for hour in range(25)]
    epochs = ["", *(_days_ago(days) for days in reversed(AGES_DAYS)), "Z"]
    with call.hub.store.read() as connection:
        view = View(connection, call.caller)
        received = select(func.sum(messages.c.measurement_count)).where(view.messages())
        count = select(func.count()).select_from(objects).where(view.objects())
        inflow = _by_span(connection, received, messages.c.create_us, hours)
        may_see_jobs = call.caller.role in OPERATORS
        return Survey(
            troubles={
                trouble: connection.execute(count.where(condition)).scalar_one()
                for trouble, condition in _troubles(call, view).items()
            },
            ages=_by_span(connection, count, objects.c.epoch, epochs)[::-1],
            inflow=[
                (datetime.fromtimestamp(start_us // 10**6, UTC), total)
                for start_us, total in zip(hours, inflow, strict=False)
            ],
            calibration_failure=_calibration_failure(connection, view) if may_see_jobs else None,
        )


def _by_span(
    connection: Connection, total: Select[Any], column: Column[Any], edges: Sequence[object]
) -> list[int]:
    """Total the rows between each two edges. Ranges of an index are quicker than GROUP BY."""
    query = total.where(column >= bindparam("low"), column < bindparam("high"))
    spans = ({"low": low, "high": high} for low, high in pairwise(edges))
    return [int(connection.scalar(query, span) or 0) for span in spans]


@operation(EVERYONE)
def list_troubled_objects(
    call: Call, request: tuple[str, ListObjectsRequest]
) -> ListObjectsResponse:
    """List or search the objects that have one kind of trouble."""
    trouble, wanted = request
    with call.hub.store.read() as connection:
        troubles = _troubles(call, View(connection, call.caller))
        if trouble not in troubles:
            cause = f"No objects are called {trouble[:40]!r}"
            raise OrbfuseError("FILTER_INVALID", cause, f"Ask for {', '.join(troubles)}")
        # Many are soonest found in the catalogue's order, and few by their own index.
        few = connection.scalars(select(objects.c.id).where(troubles[trouble]).limit(_FEW)).all()
    chosen = objects.c.id.in_(few) if len(few) < _FEW else troubles[trouble]
    return page_of_objects(call, wanted, chosen)


@operation(EVERYONE)
def get_catalogue_revision(call: Call, _: None) -> str:
    """Return a text that changes whenever the caller's catalogue does, also after a restore."""
    newest = select(*orbits.c["id", "create_us"]).order_by(orbits.c.id.desc()).limit(1)
    with call.hub.store.read() as connection:
        view = View(connection, call.caller)
        found = connection.execute(newest.where(view.orbits_condition())).first()
    return f"{found} {sorted(view.hidden_objects)}"


def _troubles(call: Call, view: View) -> dict[str, ColumnElement[bool]]:
    return {
        "failed": objects.c.failed == true(),
        "doubtful": objects.c.concern == "doubtful",
        "manoeuvred": objects.c.concern == "manoeuvred",
        "reentering": REENTERING,
        "contested": contested(view),
        "stale": objects.c.epoch < _days_ago(call.hub.settings.service.stale_days),
    }


def _days_ago(days: float) -> str:
    return f"{datetime.now(UTC) - timedelta(days=days):%Y-%m-%dT%H:%M:%S}"


def _calibration_failure(connection: Connection, view: View) -> Problem | None:
    latest = select(func.max(jobs.c.id)).where(jobs.c.object == queue.CALIBRATION)
    failed, succeeded = (
        connection.scalar(latest.where(jobs.c.state == state)) or 0
        for state in ("failed", "succeeded")
    )
    if failed <= succeeded:
        return None
    stored = connection.scalar(select(jobs.c.problem).where(jobs.c.id == failed))
    told = view.problem(stored)
    return Problem(reason=told.reason, cause=told.cause, remedy=told.remedy) if told else None
