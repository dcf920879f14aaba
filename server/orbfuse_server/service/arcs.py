"""An object's arcs, an operator's word on where one begins, and what a push leaves unused."""

from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import Any

from sqlalchemy import Connection, Row, insert, select, update

from orbfuse_api.v1 import orbits_pb2 as api
from orbfuse_ccsds import OrbfuseError, Problem
from orbfuse_fusion.earth.time import DAY_NS, format_utc, parse_utc
from orbfuse_fusion.jobs.settings import Settings
from orbfuse_server.errors import Code, RefusalError
from orbfuse_server.fusion.arcs import NEVER, is_future, tai_ns_of
from orbfuse_server.fusion.holdings import Holdings, in_window
from orbfuse_server.service.access import ADMINISTRATORS, EVERYONE, Call, audit, operation
from orbfuse_server.service.view import View
from orbfuse_server.store import queue
from orbfuse_server.store.database import now_us
from orbfuse_server.store.schema import PRIOR_STANDS, objects, priors, restarts, tracks

# The reply to a bulk load speaks of no more objects than this.
_MOST_EXAMINED = 100


@operation(EVERYONE)
def list_arcs(call: Call, request: api.ListArcsRequest) -> api.ListArcsResponse:
    """List an object's arcs."""
    with call.hub.store.read() as connection:
        view = View(connection, call.caller)
        return _arcs(connection, call, view.find_named_object(request.parent))


@operation(ADMINISTRATORS)
def restart_arc(call: Call, request: api.RestartArcRequest) -> api.ListArcsResponse:
    """Have an object's orbit forget all that is earlier than a time, or take that back."""
    with call.hub.store.write() as connection:
        view = View(connection, call.caller)
        row = view.find_named_object(request.object)
        if request.undo:
            _undo(connection, row, request.start_epoch)
        else:
            _restart(connection, call, row, request.start_epoch)
        action = "undo_restart" if request.undo else "restart_arc"
        audit(connection, call.caller, action, f"objects/{row.code}")
        queue.inputs_changed(connection, [row.id])
        return _arcs(connection, call, row)


def _standing(row: Row[Any]) -> Any:
    return (restarts.c.object == row.id) & restarts.c.undo_us.is_(None)


def _restart(connection: Connection, call: Call, row: Row[Any], epoch: str) -> None:
    if epoch:
        tai_ns = parse_utc(epoch)
        if tai_ns > tai_ns_of(now_us()) + DAY_NS:
            cause, remedy = f"{epoch} is in the future", "Restart the arc once that time has come"
            raise OrbfuseError("DATE_IN_FUTURE", cause, remedy)
    elif known := in_window(connection, row, call.hub.settings).priors:
        tai_ns = max(orbit.start_tai_ns for orbit in known)
    else:
        cause, remedy = f"The object {row.code} has no prior orbit", "Push one, or give a time"
        raise RefusalError(Code.FAILED_PRECONDITION, "PRIOR_MISSING", cause, remedy)
    same = _standing(row) & (restarts.c.tai_ns == tai_ns) & (restarts.c.creator != "")
    if not connection.scalar(select(restarts.c.id).where(same)):
        new = {"object": row.id, "tai_ns": tai_ns, "creator": call.caller.sender or "local"}
        connection.execute(insert(restarts), new | {"create_us": now_us()})


def _undo(connection: Connection, row: Row[Any], epoch: str) -> None:
    own = select(restarts).where(_standing(row), restarts.c.creator != "")
    found = connection.execute(own.order_by(restarts.c.tai_ns.desc())).all()
    # Arcs are listed to the millisecond.
    wanted = [one for one in found if not epoch or abs(one.tai_ns - parse_utc(epoch)) < 10**6]
    if not wanted:
        cause = f"No operator has restarted the arc of {row.code}{' then' if epoch else ''}"
        remedy = "See `orbfuse objects arcs`"
        raise RefusalError(Code.FAILED_PRECONDITION, "NOTHING_TO_UNDO", cause, remedy)
    connection.execute(
        update(restarts).where(restarts.c.id == wanted[0].id).values(undo_us=now_us())
    )


def _arcs(connection: Connection, call: Call, row: Row[Any]) -> api.ListArcsResponse:
    settings = call.hub.settings
    holdings = in_window(connection, row, settings)
    end = holdings.span[1] if holdings.doubts and holdings.tracks else NEVER
    held = connection.execute(
        select(*tracks.c["start_tai_ns", "stop_tai_ns"])
        .where(tracks.c.object == row.id, tracks.c.state == "accepted")
        .where(tracks.c.measurement_count > 0, tracks.c.start_tai_ns <= end)
        .order_by(tracks.c.start_tai_ns)
    ).all()
    marks = connection.execute(select(restarts).where(_standing(row))).all()
    arcs, last = list[api.Arc](), -NEVER
    # A restart comes before a track of the same time.
    events = [(m.tai_ns, 0, m.creator) for m in marks] + [(t[0], 1, t[1]) for t in held]
    for tai_ns, is_track, more in sorted(events):
        if not is_track:
            cause = api.Arc.CAUSE_OPERATOR if more else api.Arc.CAUSE_CONTRADICTED
            creator = more if call.caller.is_administrator else ""
            arcs.append(api.Arc(start_epoch=format_utc(tai_ns), cause=cause, creator=creator))
            continue
        is_gap = tai_ns - last > settings.service.window_days * DAY_NS
        if not arcs or (is_gap and arcs[-1].track_count):
            cause = api.Arc.CAUSE_SILENCE if arcs else api.Arc.CAUSE_FIRST_TRACK
            arcs.append(api.Arc(start_epoch=format_utc(tai_ns), cause=cause))
        last = max(last, more)
        arcs[-1].track_count += 1
        arcs[-1].stop_epoch = format_utc(last)
    window = format_utc(holdings.span[0]) if holdings.tracks else ""
    return api.ListArcsResponse(arcs=arcs[::-1], window_start_epoch=window)


def unused_parts(
    connection: Connection, message: Row[Any], settings: Settings
) -> list[dict[str, Any]]:
    """Return why some tracks and orbits of a message will have no part in their objects' orbits."""
    columns = ("object", "start_tai_ns", "stop_tai_ns")
    sent: dict[int, list[Any]] = {}
    service, epoch = settings.service, objects.c.epoch
    accepted = (tracks.c.state == "accepted") & (tracks.c.measurement_count > 0)
    for table, stands, count in (
        (tracks, accepted, message.track_count),
        (priors, PRIOR_STANDS, message.orbit_count),
    ):
        kind = (tracks.c.sensor if table is tracks else priors.c.reference).label(table.name)
        query = select(*table.c[*columns], kind, epoch, objects.c.revision).join(objects)
        for part in (
            connection.execute(query.where(table.c.message == message.id, stands)) if count else ()
        ):
            # What lies about the time of the published orbit is used, as nearly all is.
            days = (part.start_tai_ns - parse_utc(part.epoch)) / DAY_NS if part.epoch else None
            is_usual = days is not None and -service.smoothing_days < days < service.window_days
            is_first = (
                table is priors and part.revision == 1 and message.orbit_count > _MOST_EXAMINED
            )
            if not (is_usual or is_first) or part.start_tai_ns > tai_ns_of(message.create_us):
                sent.setdefault(part.object, []).append(part)
    rows = select(objects).where(objects.c.id.in_(list(sent)[:_MOST_EXAMINED]))
    found = (
        replace(why, source=message.file_name)
        for row in (connection.execute(rows).all() if sent else ())
        for why in _unused(in_window(connection, row, settings), message.id, sent[row.id])
    )
    return [asdict(why) for why in found]


def _unused(holdings: Holdings, message: int, parts: list[Row[Any]]) -> Iterator[Problem]:
    name, doubts = holdings.row.code, [why for number, why in holdings.doubts if number == message]
    yield from doubts[:1]
    orbits = [*holdings.priors, *holdings.references]
    first = (
        holdings.span[0] if holdings.tracks else max((o.start_tai_ns for o in orbits), default=0)
    )
    old = [part for part in parts if part.stop_tai_ns < first]
    rests = f"The orbit of {name} rests on data from {format_utc(first, 0)} on"
    if count := sum("tracks" in part._fields for part in old):
        yield Problem(
            reason="BEFORE_THE_WINDOW",
            cause=f"{rests}, so {count} earlier tracks are stored and not fitted",
            remedy="If their date is wrong, withdraw them. `orbfuse fuse` fits any span",
            object_id=name,
        )
    is_used = any(
        orbit.message == message for orbit in (*holdings.priors[:1], *holdings.references)
    )
    if any("priors" in part._fields for part in old) and len(old) == len(parts) and not is_used:
        yield Problem(
            reason="BEFORE_THE_WINDOW",
            cause=f"{rests}, so this earlier orbit is stored and not used",
            remedy="If its date is wrong, withdraw it. Any burns that it plans still count",
            object_id=name,
        )
    if any(orbit.message == message and is_future(orbit) for orbit in holdings.foreseen):
        cause = f"This orbit of {name} begins in the future, so only its burns are used"
        yield Problem(reason="DATE_IN_FUTURE", cause=cause, object_id=name)
