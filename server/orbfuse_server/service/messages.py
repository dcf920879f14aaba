"""Taking messages whole, and giving them back or withdrawing them."""

import hashlib
import zlib
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import asdict
from typing import Any

from sqlalchemy import Connection, Row, bindparam, insert, select, update

from orbfuse_api.v1 import messages_pb2 as api
from orbfuse_api.v1.common_pb2 import Chunk
from orbfuse_ccsds import OrbfuseError, read_bytes
from orbfuse_server.errors import Code, RefusalError
from orbfuse_server.intake.orbits import add_orbits, withdraw_orbits
from orbfuse_server.intake.parts import Parts, cut
from orbfuse_server.intake.placing import FORBIDDEN, Placer
from orbfuse_server.service import conventions
from orbfuse_server.service.access import (
    SENDERS,
    Call,
    Caller,
    Role,
    audit,
    audit_reading,
    denied,
    operation,
)
from orbfuse_server.service.conventions import MAX_PROBLEMS, timestamp
from orbfuse_server.store import queue
from orbfuse_server.store.database import now_us
from orbfuse_server.store.schema import contents, messages, tracks

_LARGE_BYTES = 4 << 20
# A message that touches more objects is a bulk load, which must not hold up new tracks.
_BULK_OBJECTS = 200
_SAME_MESSAGE = select(messages).where(
    *(messages.c[name] == bindparam(name) for name in ("sha256", "sender", "reference")),
    messages.c.withdraw_us.is_(None),
)
_NEW_MESSAGE = insert(messages).returning(messages)
_OUTCOMES = (
    select(*tracks.c["state", "problem", "heading"])
    .where(tracks.c.message == bindparam("message"))
    .order_by(tracks.c.id)
)


@operation(SENDERS)
def push_message(call: Call, request: api.PushMessageRequest) -> api.PushMessageResponse:
    """Store a file."""
    _admit(call, len(request.content), request.file_name, request.reference)
    return _push(call, request.content, request.file_name, request.reference)


@operation(SENDERS)
def upload_message(
    call: Call, requests: Iterator[api.UploadMessageRequest]
) -> api.PushMessageResponse:
    """Store a file that comes in pieces."""
    with call.hub.stream():
        first = next(requests, api.UploadMessageRequest())
        _admit(call, first.size_bytes, first.file_name, first.reference)
        content = bytearray(first.content)
        for request in requests:
            content += request.content
            if len(content) > first.size_bytes:
                break
    if len(content) != first.size_bytes:
        cause = f"The upload is not the {first.size_bytes} bytes that size_bytes announced"
        raise OrbfuseError("UPLOAD_INCOMPLETE", cause, "Send it again", first.file_name)
    call.renew()
    return _push(call, bytes(content), first.file_name, first.reference)


def _admit(call: Call, size_bytes: int, file_name: str, reference: bool) -> None:
    conventions.checked_text(file_name, "file_name", required=False)
    if reference and not call.caller.is_administrator:
        cause = "Only an administrator marks references"
        raise denied("REFERENCE_NOT_ALLOWED", cause, "Push it as a prior instead", file_name)
    if size_bytes > (limit_mib := call.hub.settings.service.max_message_mib) << 20:
        raise RefusalError(
            Code.RESOURCE_EXHAUSTED,
            "MESSAGE_TOO_LARGE",
            f"The file has {size_bytes / 2**20:.1f} MiB, and the limit is {limit_mib} MiB",
            "Split it, or raise max_message_mib under [service]",
            file_name,
        )


def _push(call: Call, content: bytes, file_name: str, reference: bool) -> api.PushMessageResponse:
    large = len(content) > _LARGE_BYTES or content.startswith(b"\x1f\x8b")
    with call.hub.large_reads if large else nullcontext():
        reading = read_bytes(content, file_name)
        parts = cut(reading.messages, file_name, reference=reference)
    parts.warnings[:0] = reading.warnings
    return store_message(call, content, parts, file_name, reference=reference)


def store_message(
    call: Call,
    content: bytes,
    parts: Parts,
    file_name: str,
    *,
    reference: bool = False,
    also: Callable[[Connection], None] | None = None,
) -> api.PushMessageResponse:
    """Store a message, its parts and its jobs in one transaction, which ``also`` joins."""
    caller = call.caller
    if parts.orbits and caller.role is Role.SENSOR:
        cause = "A sensor sends tracks only, and this file holds orbits"
        raise denied("ORBITS_NOT_ALLOWED", cause, "Have your centre push it", file_name)
    identity: dict[str, Any] = {"sender": caller.sender, "reference": reference}
    identity["sha256"] = hashlib.sha256(content).hexdigest()
    new = identity | {
        "file_name": file_name,
        "size_bytes": len(content),
        "track_count": len(parts.tracks),
        "measurement_count": sum(track.measurement_count for track in parts.tracks),
        "orbit_count": len(parts.orbits),
        "warnings": [asdict(warning) for warning in parts.warnings[:MAX_PROBLEMS]],
    }
    packed = zlib.compress(content, 1)
    with call.hub.store.write() as connection:
        row = known = connection.execute(_SAME_MESSAGE, identity).first()
        if row is None:
            row = connection.execute(_NEW_MESSAGE, new | {"create_us": now_us()}).one()
            connection.execute(insert(contents), {"message": row.id, "content": packed})
            _take_up(connection, row, parts)
            audit(connection, caller, "push_message", f"messages/{row.id}")
        if also:
            also(connection)
        # A track that the sender has no right to undoes the whole transaction here.
        return _outcome(connection, row, repeated=known is not None)


def _take_up(connection: Connection, message: Row[Any], parts: Parts) -> None:
    changed: set[int] = set()
    if parts.orbits:
        changed = add_orbits(connection, message.id, parts.orbits, reference=message.reference)
    if parts.tracks:
        unplaced = {"message": message.id, "sender": message.sender, "state": "waiting"}
        unplaced |= {"sensor": "", "transmitter": "", "label": "", "vouched": False}
        rows = [asdict(part) | unplaced | {"create_us": message.create_us} for part in parts.tracks]
        connection.execute(insert(tracks), rows)
        placer = Placer(connection)
        placer.place(part.fingerprint for part in parts.tracks)
        changed |= placer.changed
    bulk = len(changed) > _BULK_OBJECTS
    queue.inputs_changed(connection, changed, queue.BACKGROUND if bulk else queue.FRESH)


def _outcome(connection: Connection, row: Row[Any], repeated: bool) -> api.PushMessageResponse:
    outcomes = connection.execute(_OUTCOMES, {"message": row.id}).all()
    reasons: dict[str, dict[str, Any]] = {}
    for track in outcomes:
        if track.problem:
            problem = track.problem | {"source": row.file_name, "line": track.heading["line"]}
            if problem["reason"] == FORBIDDEN and not repeated:
                raise denied(**problem)
            reasons.setdefault(problem["cause"], problem)
    states = [track.state for track in outcomes]
    return api.PushMessageResponse(
        message=_message(row),
        repeated=repeated,
        accepted_track_count=states.count("accepted"),
        duplicate_track_count=states.count("duplicate"),
        waiting_track_count=states.count("waiting"),
        waiting_reasons=conventions.problems(list(reasons.values())[:MAX_PROBLEMS]),
    )


@operation(SENDERS)
def get_message(call: Call, request: api.GetMessageRequest) -> api.Message:
    """Return one of the caller's messages."""
    with call.hub.store.read() as connection:
        return _message(_find(connection, call.caller, request.name))


@operation(SENDERS)
def list_messages(call: Call, request: api.ListMessagesRequest) -> api.ListMessagesResponse:
    """List the caller's messages."""
    query = select(messages).where(call.caller.own_messages())
    with call.hub.store.read() as connection:
        rows, token = conventions.page(connection, query, messages.c.id, request)
    return api.ListMessagesResponse(messages=map(_message, rows), next_page_token=token)


@operation(SENDERS)
def download_message(call: Call, request: api.DownloadMessageRequest) -> Iterator[Chunk]:
    """Return the bytes of one of the caller's messages."""
    with call.hub.store.read() as connection:
        number = _find(connection, call.caller, request.name).id
        packed = select(contents.c.content).where(contents.c.message == number)
        content = zlib.decompress(connection.execute(packed).scalar_one())
    audit_reading(call, "download_message", request.name)
    yield from conventions.chunks([content])


@operation(SENDERS)
def withdraw_message(call: Call, request: api.WithdrawMessageRequest) -> api.Message:
    """Make the orbits forget one of the caller's messages."""
    with call.hub.store.write() as connection:
        row = _find(connection, call.caller, request.name)
        if row.withdraw_us is None:
            withdrawal = update(messages).where(messages.c.id == row.id).returning(messages)
            row = connection.execute(withdrawal.values(withdraw_us=now_us())).one()
            changed = withdraw_orbits(connection, row.id)
            placer = Placer(connection)
            placer.withdraw(row.id)
            queue.inputs_changed(connection, changed | placer.changed)
            audit(connection, call.caller, "withdraw_message", request.name)
    return _message(row)


def _find(connection: Connection, caller: Caller, name: str) -> Row[Any]:
    number = conventions.number_in(name, "messages")
    query = select(messages).where(messages.c.id == number, caller.own_messages())
    if row := connection.execute(query).first():
        return row
    raise conventions.not_found("message", number, "See `orbfuse messages list`")


def _message(row: Row[Any]) -> api.Message:
    return api.Message(
        name=f"messages/{row.id}",
        file_name=row.file_name,
        sender=row.sender,
        reference=row.reference,
        size_bytes=row.size_bytes,
        sha256=row.sha256,
        track_count=row.track_count,
        measurement_count=row.measurement_count,
        orbit_count=row.orbit_count,
        warnings=conventions.problems(row.warnings),
        create_time=timestamp(row.create_us),
        withdraw_time=timestamp(row.withdraw_us),
    )
