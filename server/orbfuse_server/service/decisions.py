"""An operator's last word on which object a track is of, and on which objects are one."""

from typing import Any

from sqlalchemy import Connection, Row, insert, select

from orbfuse_api.v1 import correlation_pb2 as api
from orbfuse_api.v1.measurements_pb2 import Track
from orbfuse_ccsds import OrbfuseError
from orbfuse_fusion.exchange.identity import is_number, key
from orbfuse_server.errors import Code, RefusalError
from orbfuse_server.intake import merging
from orbfuse_server.intake.decisions import SERVER, decision_on, undo
from orbfuse_server.intake.directory import is_temporary_number
from orbfuse_server.intake.parties import Parties
from orbfuse_server.intake.placing import Placer
from orbfuse_server.service import conventions
from orbfuse_server.service.access import (
    ADMINISTRATORS,
    OPERATORS,
    SENDERS,
    Call,
    Caller,
    audit,
    denied,
    operation,
)
from orbfuse_server.service.measurements import TRACKS, describe_candidates, describe_track
from orbfuse_server.service.view import View
from orbfuse_server.store import queue
from orbfuse_server.store.schema import decisions, objects, tracks

_DECISIONS = select(decisions, objects.c.code).outerjoin(
    objects, objects.c.id == decisions.c.object
)


@operation(OPERATORS)
def assign_track(call: Call, request: api.AssignTrackRequest) -> Track:
    """Give a track to an object, whatever its label says."""
    with call.hub.store.write() as connection:
        view = View(connection, call.caller)
        track, standing = _open(connection, view, request.name)
        target = view.find_object(request.object_id)
        if not target.prior_count:
            cause, remedy = f"The object {target.code} has no prior orbit", "Push one first"
            raise RefusalError(Code.FAILED_PRECONDITION, "PRIOR_MISSING", cause, remedy)
        if not _says(standing, "assign", target.id):
            _record(connection, call.caller, track, "assign", request.note, target.id)
        placed = _place(connection, call.caller, track)
        if placed.state == Track.STATE_WAITING:
            why = placed.waiting_reason
            raise RefusalError(Code.FAILED_PRECONDITION, why.reason, why.cause, why.remedy)
        return placed


@operation(OPERATORS)
def exclude_track(call: Call, request: api.ExcludeTrackRequest) -> Track:
    """Keep a track out of every orbit."""
    with call.hub.store.write() as connection:
        track, standing = _open(connection, View(connection, call.caller), request.name)
        if not _says(standing, "exclude", track.object):
            _record(connection, call.caller, track, "exclude", request.note, track.object)
        return _place(connection, call.caller, track)


@operation(OPERATORS)
def restore_track(call: Call, request: api.RestoreTrackRequest) -> Track:
    """Undo the decision that stands on a track."""
    with call.hub.store.write() as connection:
        track, standing = _open(connection, View(connection, call.caller), request.name)
        if standing is None:
            cause = f"No decision stands on {request.name}, so it goes by its label already"
            remedy = "See `orbfuse tracks history`"
            raise RefusalError(Code.FAILED_PRECONDITION, "NOTHING_TO_RESTORE", cause, remedy)
        undo(connection, standing)
        _record(connection, call.caller, track, "restore", request.note, None)
        return _place(connection, call.caller, track)


@operation(ADMINISTRATORS)
def merge_object(call: Call, request: api.MergeObjectRequest) -> api.Decision:
    """Make an analyst object's id mean another object, which its orbits and tracks follow."""
    with call.hub.store.write() as connection:
        view = View(connection, call.caller)
        source, target = map(view.find_object, (request.object_id, request.target_id))
        _check_merge(connection, source, target)
        note = conventions.checked_text(request.note, "note", required=False)
        done = merging.merge(connection, source.code, target.id, call.caller.sender, note)
        return _follow(connection, view, *done)


@operation(ADMINISTRATORS)
def split_object(call: Call, request: api.SplitObjectRequest) -> api.Decision:
    """Undo a merge."""
    label = conventions.checked_text(request.object_id, "object_id")
    with call.hub.store.write() as connection:
        merges = connection.execute(merging.MERGES).all()
        merge = next((row for row in merges if key(row.label) == key(label)), None)
        if merge is None:
            remedy = "Give the id that the merged object had: see `orbfuse tracks history`"
            raise conventions.not_found("merge", label, remedy)
        note = conventions.checked_text(request.note, "note", required=False)
        done = merging.split(connection, merge, call.caller.sender, note)
        return _follow(connection, View(connection, call.caller), *done)


@operation(SENDERS)
def list_decisions(call: Call, request: api.ListDecisionsRequest) -> api.ListDecisionsResponse:
    """List the decisions on the tracks and the objects that the caller may see."""
    with call.hub.store.read() as connection:
        view = View(connection, call.caller)
        seen = select(tracks.c.id).where(tracks.c.id == decisions.c.track, view.tracks_condition())
        query = _DECISIONS.where(decisions.c.track.is_(None) | seen.exists())
        query = query.where(view.of_objects(decisions.c.object))
        if request.track:
            query = query.where(decisions.c.track == conventions.number_in(request.track, "tracks"))
        if request.object_id:
            query = query.where(decisions.c.object == view.find_object(request.object_id).id)
        rows, token = conventions.page(connection, query, decisions.c.id, request)
    listed = [_decision(row, view) for row in rows]
    return api.ListDecisionsResponse(decisions=listed, next_page_token=token)


def _open(connection: Connection, view: View, name: str) -> tuple[Row[Any], Row[Any] | None]:
    """Return a track that the caller may decide on, and the decision that stands on it."""
    number, caller = conventions.number_in(name, "tracks"), view.caller
    found = TRACKS.where(tracks.c.id == number, view.tracks_condition())
    if (track := connection.execute(found).first()) is None:
        raise conventions.not_found("track", number, "See `orbfuse tracks list`")
    if not caller.is_administrator and track.centre != caller.centre:
        cause = "A centre decides only on the tracks that it or its sites have sent"
        raise denied("TRACK_NOT_YOURS", cause, "Ask its sender, or the administrator")
    if track.state == "withdrawn":
        cause, remedy = f"The message of {name} has been withdrawn", "Push it again"
        raise RefusalError(Code.FAILED_PRECONDITION, "TRACK_WITHDRAWN", cause, remedy)
    if not track.vouched:
        why = track.problem
        raise RefusalError(Code.FAILED_PRECONDITION, why["reason"], why["cause"], why["remedy"])
    standing = Parties(connection).decision_on(track, track.sensor, track.label)
    if standing and standing.decider == "administrator" and not caller.is_administrator:
        cause = f"An administrator has decided on {name}"
        raise denied("DECISION_NOT_YOURS", cause, "Ask the administrator")
    return track, standing


def _says(standing: Row[Any] | None, action: str, number: int | None) -> bool:
    """Tell whether a person has decided the same already, as when a request is sent twice."""
    if standing is None or standing.decider == SERVER:
        return False
    return bool(standing.action == action and (action == "exclude" or standing.object == number))


def _record(
    connection: Connection,
    caller: Caller,
    track: Row[Any],
    action: str,
    note: str,
    number: int | None,
) -> None:
    conventions.checked_text(note, "note", required=False)
    given = {"object": number, "note": note, "candidates": track.candidates}
    connection.execute(insert(decisions), decision_on(track, action, caller.sender, **given))
    audit(connection, caller, f"{action}_track", f"tracks/{track.id}")


def _place(connection: Connection, caller: Caller, track: Row[Any]) -> Track:
    placer = Placer(connection)
    placer.place([track.origin])
    queue.inputs_changed(connection, placer.changed)
    placed = connection.execute(TRACKS.where(tracks.c.id == track.id)).one()
    return describe_track(placed, View(connection, caller))


def _check_merge(connection: Connection, source: Row[Any], target: Row[Any]) -> None:
    if source.id == target.id:
        cause, remedy = f"Both names mean {target.code} already", "Give two objects"
    elif is_number(source.code) and not is_temporary_number(source.code):
        cause = f"{source.code} is a lasting catalogue number, which stays an object of its own"
        remedy = "Give the analyst object first, and then the object that it is"
    elif held := connection.execute(merging.MERGES.where(decisions.c.object == source.id)).first():
        cause = f"{held.label} has been merged into {source.code}"
        remedy = f"Split it off first, and merge each into {target.code}"
    else:
        return
    raise OrbfuseError("MERGE_INVALID", cause, remedy)


def _follow(connection: Connection, view: View, number: int, changed: set[int]) -> api.Decision:
    """Queue the fusion after a merge or a split, and return its record."""
    queue.inputs_changed(connection, changed)
    row = connection.execute(_DECISIONS.where(decisions.c.id == number)).one()
    audit(connection, view.caller, f"{row.action}_object", f"objects/{row.label}")
    return _decision(row, view)


def _decision(row: Row[Any], view: View) -> api.Decision:
    return api.Decision(
        name=f"decisions/{row.id}",
        action=conventions.enum_value(api.Decision.Action, row.action),
        track=f"tracks/{row.track}" if row.track else "",
        label=row.label,
        object_id=row.code or "",
        decider=row.decider,
        note=view.summary(row.note),
        candidates=describe_candidates(row.candidates, view),
        create_time=conventions.timestamp(row.create_us),
        undo_time=conventions.timestamp(row.undo_us),
    )
