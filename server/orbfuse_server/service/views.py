"""Operations that no RPC offers: what the console shows beside the resources themselves."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from typing import Any

from sqlalchemy import (
    Column,
    ColumnElement,
    Connection,
    Select,
    bindparam,
    case,
    func,
    select,
    true,
)

from orbfuse_api.v1.measurements_pb2 import Track
from orbfuse_api.v1.objects_pb2 import ListObjectsRequest, ListObjectsResponse
from orbfuse_ccsds import Omm, OrbfuseError, Problem, read_bytes
from orbfuse_fusion.exchange.identity import key
from orbfuse_server.errors import Code, RefusalError
from orbfuse_server.service import conventions
from orbfuse_server.service.access import EVERYONE, OPERATORS, SENDERS, Call, operation
from orbfuse_server.service.catalogue import REENTERING
from orbfuse_server.service.hub import Hub
from orbfuse_server.service.measurements import TRACKS, describe_track
from orbfuse_server.service.objects import contested, page_of_objects
from orbfuse_server.service.view import View
from orbfuse_server.store import health, queue, schema
from orbfuse_server.store.database import now_us
from orbfuse_server.store.schema import jobs, messages, object_names, objects, orbits

AGES_DAYS = (1, 3, 7, 30)
_HOUR_US = 3_600_000_000
_GRAVEST_FIRST = ("suspect", "kept_prior", "withdrawn", "prior", "converged")
# Each first puts on top what wants attention.
_ORDERS: dict[str, ColumnElement[Any]] = {
    "name": func.nullif(func.lower(objects.c.display_name), ""),
    "status": case(
        (objects.c.failed, -1),
        *((orbits.c.status == status, place) for place, status in enumerate(_GRAVEST_FIRST)),
    ),
    "sigma": -orbits.c.position_sigma_m,
    "measurements": -orbits.c.measurement_count,
    "epoch": objects.c.epoch.expression,
}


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


@dataclass(kw_only=True)
class Search:
    """A page of the catalogue, as the console asks for one. Each text may be empty."""

    text: str = ""
    trouble: str = ""
    order: str = ""
    page_size: int
    page_token: str = ""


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
def search_catalogue(call: Call, search: Search) -> ListObjectsResponse:
    """List the objects by any part of a name, by one kind of trouble, and in any order."""
    size, first = conventions.page_bounds(search, int)
    query = _ordered(search.order).limit(size + 1).offset(first)
    if text := conventions.checked_text(search.text, "query", required=False).strip():
        # A whole label may have another spelling, as 98067A has.
        names = object_names.c.key
        matches = names.contains(" ".join(text.upper().split()), autoescape=True)
        named = select(object_names.c.object).where(matches | (names == key(text)))
        query = query.where(objects.c.id.in_(named))
    with call.hub.store.read() as connection:
        view = View(connection, call.caller)
        troubles = _troubles(call, view)
        if search.trouble and search.trouble not in troubles:
            cause = f"No objects are called {search.trouble[:40]!r}"
            raise OrbfuseError("FILTER_INVALID", cause, f"Ask for {', '.join(troubles)}")
        query = query.where(view.objects(), troubles.get(search.trouble, true()))
        found = connection.execute(query).all()
    chosen = objects.c.id.in_([row.id for row in found[:size]])
    listed = page_of_objects(call, ListObjectsRequest(page_size=size), chosen).objects
    places = {row.code: place for place, row in enumerate(found)}
    return ListObjectsResponse(
        objects=sorted(listed, key=lambda one: places.get(one.id, size)),
        next_page_token=conventions.page_token((first or 0) + size) if len(found) > size else "",
    )


def _ordered(order: str) -> Select[Any]:
    """Select the objects in an order, or in the reverse of ``-order``. The unknown come last."""
    query, is_reversed = select(*objects.c["id", "code"]), order.startswith("-")
    if (name := order.removeprefix("-") or "id") == "id":
        return query.order_by(objects.c.sort_key.desc() if is_reversed else objects.c.sort_key)
    if name not in _ORDERS:
        raise OrbfuseError(
            "SORT_INVALID", "There is no such order", f"Use id, {', '.join(_ORDERS)}"
        )
    column = _ORDERS[name].desc() if is_reversed else _ORDERS[name].asc()
    query = query.outerjoin(orbits, orbits.c.id == objects.c.orbit)
    return query.order_by(column.nulls_last(), objects.c.sort_key)


@operation(EVERYONE)
def get_omm(call: Call, wanted: tuple[str, int]) -> Omm | None:
    """Return the mean elements of one version of an object's orbit, if it has any."""
    with call.hub.store.read() as connection:
        view = View(connection, call.caller)
        own = (orbits.c.object == view.find_object(wanted[0]).id) & (orbits.c.version == wanted[1])
        text = connection.scalar(select(orbits.c.omm).where(own, view.orbits_condition()))
    message = read_bytes(text.encode()).messages[0] if text else None
    return message if isinstance(message, Omm) else None


@operation(SENDERS)
def get_track(call: Call, name: str) -> Track:
    """Return one track."""
    number = conventions.number_in(name, "tracks")
    with call.hub.store.read() as connection:
        view = View(connection, call.caller)
        found = TRACKS.where(schema.tracks.c.id == number, view.tracks_condition())
        if (row := connection.execute(found).first()) is None:
            raise conventions.not_found("track", number, "See the list of tracks")
    return describe_track(row, view)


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
