"""The catalogue's objects and their names."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from google.protobuf.empty_pb2 import Empty
from sqlalchemy import ColumnElement, Connection, Row, delete, exists, select, true

from orbfuse_api.v1 import objects_pb2 as api
from orbfuse_ccsds import OrbfuseError
from orbfuse_fusion.exchange.identity import is_number, key, plain_id
from orbfuse_server.errors import Code, RefusalError
from orbfuse_server.intake.directory import Directory, Rank
from orbfuse_server.intake.merging import CATALOGUED
from orbfuse_server.intake.orbits import names_changed
from orbfuse_server.intake.restrictions import markings_in
from orbfuse_server.service import conventions
from orbfuse_server.service.access import ADMINISTRATORS, EVERYONE, Call, Caller, audit, operation
from orbfuse_server.service.catalogue import ORBIT_COLUMNS, REENTERING, describe_orbit
from orbfuse_server.service.view import View
from orbfuse_server.store import queue
from orbfuse_server.store.schema import (
    decisions,
    jobs,
    links,
    object_names,
    objects,
    orbits,
    priors,
    restarts,
    tracks,
)

_MOST_ALIASES = 100


@operation(ADMINISTRATORS)
def create_object(call: Call, request: api.CreateObjectRequest) -> api.SpaceObject:
    """Add an object ahead of its prior."""
    code = plain_id(_label(request.object_id, "object_id"))
    with call.hub.store.write() as connection:
        directory = Directory(connection)
        if holders := directory.candidates(code, Rank.ID):
            raise _taken(code, holders[0])
        row = directory.create(code, declared_code=code)
        directory.save()
        audit(connection, call.caller, "create_object", f"objects/{code}")
        return _name(
            connection, call.caller, row, request.object.display_name, request.object.aliases
        )


@operation(EVERYONE)
def get_object(call: Call, request: api.GetObjectRequest) -> api.SpaceObject:
    """Return an object with its latest orbit."""
    with call.hub.store.read() as connection:
        view = View(connection, call.caller)
        return _with_orbit(connection, view, view.find_named_object(request.name))


@operation(EVERYONE)
def list_objects(call: Call, request: api.ListObjectsRequest) -> api.ListObjectsResponse:
    """List or search the objects."""
    return page_of_objects(call, request, true())


def page_of_objects(
    call: Call, request: api.ListObjectsRequest, chosen: ColumnElement[bool]
) -> api.ListObjectsResponse:
    """List or search some of the objects."""
    query = select(objects).where(chosen)
    if request.failed:
        query = query.where(objects.c.failed == true())
    if request.reentering:
        query = query.where(REENTERING)
    if text := conventions.checked_text(request.query, "query", required=False).strip():
        start = key(text) or text.upper()
        begins = (object_names.c.key >= start) & (object_names.c.key < start + "\U0010ffff")
        query = query.where(objects.c.id.in_(select(object_names.c.object).where(begins)))
    elif not (request.contested or request.failed):
        query = query.where(CATALOGUED)
    with call.hub.store.read() as connection:
        view = View(connection, call.caller)
        if request.contested:
            query = query.where(contested(view))
        query = query.where(view.objects())
        rows, token = conventions.page(connection, query, objects.c.sort_key, request)
        latest = select(*ORBIT_COLUMNS).where(orbits.c.id.in_([row.orbit for row in rows]))
        found = {orbit.id: orbit for orbit in connection.execute(latest)}
        conflicts = _conflicts(connection, view, rows)
    listed = [_object(row, found.get(row.orbit), conflicts[row.id], view) for row in rows]
    return api.ListObjectsResponse(objects=listed, next_page_token=token)


@operation(ADMINISTRATORS)
def update_object(call: Call, request: api.UpdateObjectRequest) -> api.SpaceObject:
    """Change an object's name or its aliases."""
    wanted, fields = request.object, conventions.masked(request.update_mask, _NAMING)
    with call.hub.store.write() as connection:
        row = View(connection, call.caller).find_named_object(wanted.name)
        audit(connection, call.caller, "update_object", f"objects/{row.code}")
        return _name(
            connection,
            call.caller,
            row,
            *(getattr(wanted if f in fields else row, f) for f in _NAMING),
        )


_NAMING = ("display_name", "aliases")


@operation(ADMINISTRATORS)
def delete_object(call: Call, request: api.DeleteObjectRequest) -> Empty:
    """Remove an object that nothing refers to."""
    with call.hub.store.write() as connection:
        row = View(connection, call.caller).find_named_object(request.name)
        uses = (
            exists().where(table.c.object == row.id)
            for table in (priors, tracks, orbits, links, decisions)
        )
        if row.settings_table or any(connection.scalar(select(use)) for use in uses):
            raise RefusalError(
                Code.FAILED_PRECONDITION,
                "OBJECT_IN_USE",
                f"Messages, links or the settings speak of {row.code}",
                "Withdraw its messages instead, which takes it out of the catalogue",
            )
        for table in (object_names, jobs, restarts):
            connection.execute(delete(table).where(table.c.object == row.id))
        connection.execute(delete(objects).where(objects.c.id == row.id))
        audit(connection, call.caller, "delete_object", f"objects/{row.code}")
    return Empty()


def _name(
    connection: Connection, caller: Caller, row: Row[Any], display_name: str, aliases: Sequence[str]
) -> api.SpaceObject:
    """Give an object its names, and whatever data goes by them."""
    conventions.checked_text(display_name, "display_name", required=False)
    if len(aliases) > _MOST_ALIASES:
        raise OrbfuseError("TOO_MANY_ALIASES", "There are too many aliases", "Give 100 at most")
    directory = Directory(connection)
    changed = {row.id} if display_name != row.display_name else set()
    directory.change(row.id, display_name=display_name, aliases=list(dict.fromkeys(aliases)))
    directory.declare(row.id)
    directory.forget([row.id], [Rank.ALIAS])
    for alias in aliases:
        declared = directory.candidates(_label(alias, "alias"), Rank.ALIAS)
        numbered = [o for o in directory.candidates(alias, Rank.ID) if is_number(o.code)]
        if other := next((o for o in declared + numbered if o.id != row.id), None):
            raise _taken(alias, other)
        directory.enter(row.id, alias, Rank.ALIAS)
    directory.save()
    changed |= names_changed(connection, [row.id], [*aliases, *row.aliases])
    queue.inputs_changed(connection, changed)
    renamed = connection.execute(select(objects).where(objects.c.id == row.id)).one()
    return _with_orbit(connection, View(connection, caller), renamed)


def _label(text: str, what: str) -> str:
    if not key(conventions.checked_text(text, what)):
        cause = f"{text!r} is what messages write when they do not know the object"
        raise OrbfuseError("NAME_INVALID", cause, f"Give another {what}")
    return text


def _taken(label: str, holder: Row[Any]) -> RefusalError:
    cause = f"{label!r} is the object {holder.code} already"
    return RefusalError(Code.ALREADY_EXISTS, "NAME_TAKEN", cause, "Use that one, or another name")


def contested(view: View) -> ColumnElement[bool]:
    """Select the objects that have a conflict."""
    return objects.c.id.in_(select(priors.c.object).where(view.conflicts_condition()))


def _conflicts(
    connection: Connection, view: View, rows: Sequence[Row[Any]]
) -> Mapping[int, list[dict[str, Any]]]:
    """Return some objects' conflicts, each with the message that is in it."""
    own = select(*priors.c["object", "message", "problem"]).order_by(priors.c.id)
    own = own.where(view.conflicts_condition(), priors.c.object.in_([row.id for row in rows]))
    found = defaultdict(list)
    for number, message, problem in connection.execute(own):
        found[number].append(problem | {"source": f"messages/{message}"})
    return found


def _with_orbit(connection: Connection, view: View, row: Row[Any]) -> api.SpaceObject:
    orbit = connection.execute(select(orbits).where(orbits.c.id == row.orbit)).first()
    return _object(row, orbit, _conflicts(connection, view, [row])[row.id], view)


def _object(
    row: Row[Any], orbit: Row[Any] | None, conflicts: list[dict[str, Any]], view: View
) -> api.SpaceObject:
    return api.SpaceObject(
        name=f"objects/{row.code}",
        id=row.code,
        display_name=row.display_name,
        designator=row.designator,
        aliases=row.aliases,
        reference=row.reference,
        orbit=describe_orbit(orbit, row.code, view) if orbit else None,
        problem=view.problem(row.problem),
        conflicts=view.problems(conflicts[: conventions.MAX_PROBLEMS]),
        analyst_number=0 if is_number(row.code) else row.analyst_number,
        markings=sorted(set(markings_in(row.restriction))),
        create_time=conventions.timestamp(row.create_us),
    )
