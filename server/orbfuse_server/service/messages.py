"""Taking messages whole, and giving them back or withdrawing them."""

import json
import zlib
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from typing import Any

from sqlalchemy import Connection, Row, bindparam, select

from orbfuse_api.v1 import messages_pb2 as api
from orbfuse_api.v1.common_pb2 import Chunk
from orbfuse_ccsds import OrbfuseError, read_bytes
from orbfuse_fusion.exchange.ocm_orbits import as_orbits
from orbfuse_server.errors import Code, RefusalError
from orbfuse_server.intake import storing
from orbfuse_server.intake.parties import FORBIDDEN
from orbfuse_server.intake.parts import Parts, cut
from orbfuse_server.service import conventions
from orbfuse_server.service.access import (
    SENDERS,
    Call,
    Role,
    audit,
    audit_reading,
    centre_meant,
    denied,
    operation,
)
from orbfuse_server.service.arcs import unused_parts
from orbfuse_server.service.conventions import MAX_PROBLEMS, timestamp
from orbfuse_server.service.view import View
from orbfuse_server.store.schema import contents, messages, priors, tracks

Push = api.PushMessageRequest | api.UploadMessageRequest

_LARGE_BYTES = 4 << 20
_PACKED = (b"\x1f\x8b", b"PK")
_SAME_MESSAGE = select(messages).where(
    *(
        messages.c[name] == bindparam(name)
        for name in ("sha256", "sender", "reference", "stand_ins")
    ),
    messages.c.withdraw_us.is_(None),
)
_OUTCOMES = (
    select(*tracks.c["state", "problem", "heading"])
    .where(tracks.c.message == bindparam("message"))
    .order_by(tracks.c.id)
)
_DOUBTS = (
    select(*priors.c["held", "problem"])
    .where(priors.c.message == bindparam("message"), priors.c.problem.is_not(None))
    .order_by(priors.c.id)
)


@operation(SENDERS)
def push_message(call: Call, request: api.PushMessageRequest) -> api.PushMessageResponse:
    """Store a file."""
    _admit(call, request, len(request.content))
    return _push(call, request.content, request)


@operation(SENDERS)
def upload_message(
    call: Call, requests: Iterator[api.UploadMessageRequest]
) -> api.PushMessageResponse:
    """Store a file that comes in pieces."""
    with call.hub.stream():
        first = next(requests, api.UploadMessageRequest())
        _admit(call, first, first.size_bytes)
        content = bytearray(first.content)
        for request in requests:
            content += request.content
            if len(content) > first.size_bytes:
                break
    if len(content) != first.size_bytes:
        cause = f"The upload is not the {first.size_bytes} bytes that size_bytes announced"
        raise OrbfuseError("UPLOAD_INCOMPLETE", cause, "Send it again", first.file_name)
    call.renew()
    return _push(call, bytes(content), first)


@operation(SENDERS)
def check_message(call: Call, announced: tuple[Push, int]) -> None:
    """Refuse, before its bytes are read, a file of some size that could not be stored."""
    _admit(call, *announced)


def _admit(call: Call, request: Push, size_bytes: int) -> None:
    file_name = request.file_name
    for name in ("file_name", "sensor_id", "object_id"):
        conventions.checked_text(getattr(request, name), name, required=False)
    if request.reference and not call.caller.is_administrator:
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


def _push(call: Call, content: bytes, request: Push) -> api.PushMessageResponse:
    sensor_id = request.sensor_id or (
        call.caller.subject if call.caller.role is Role.SENSOR else ""
    )
    large = len(content) > _LARGE_BYTES or content.startswith(_PACKED)
    with call.hub.large_reads if large else nullcontext():
        reading = read_bytes(
            content, request.file_name, sensor_id=sensor_id, object_id=request.object_id
        )
        warnings = list(reading.warnings)
        read = as_orbits(reading.messages, warnings)
        parts = cut(read, request.file_name, reference=request.reference)
    parts.warnings[:0] = warnings
    return store_message(call, content, parts, request)


def store_message(
    call: Call,
    content: bytes,
    parts: Parts,
    request: Push,
    also: Callable[[Connection], None] | None = None,
) -> api.PushMessageResponse:
    """Store a message, its parts and its jobs in one transaction, which ``also`` joins."""
    caller, stand_ins = call.caller, [request.sensor_id, request.object_id]
    if parts.orbits and caller.role is Role.SENSOR:
        cause = "A sensor sends tracks only, and this file holds orbits"
        raise denied("ORBITS_NOT_ALLOWED", cause, "Have your centre push it", request.file_name)
    new = storing.describe(content, parts, request.file_name) | {
        "sender": caller.sender,
        "centre": centre_meant(caller, request.centre or caller.centre),
        "token": caller.token,
        "reference": request.reference,
        "stand_ins": json.dumps(stand_ins) if any(stand_ins) else "",
    }
    with call.hub.store.write() as connection:
        same = connection.execute(_SAME_MESSAGE, new).all()
        known = next((row for row in same if _is_same_sender(row, new)), None)
        row = known or storing.add_message(connection, new, parts)
        if known is None:
            audit(connection, caller, "push_message", f"messages/{row.id}")
        if also:
            also(connection)
        # A track that the sender has no right to undoes the whole transaction here.
        return _outcome(connection, call, row, repeated=known is not None)


def _is_same_sender(row: Row[Any], new: dict[str, Any]) -> bool:
    is_plain = row.centre is not None or row.token in (None, new["token"])
    return bool(row.centre == new["centre"]) and is_plain


def _outcome(
    connection: Connection, call: Call, row: Row[Any], repeated: bool
) -> api.PushMessageResponse:
    outcomes = connection.execute(_OUTCOMES, {"message": row.id}).all()
    reasons: dict[str, dict[str, Any]] = {}
    for track in outcomes:
        if track.problem:
            problem = track.problem | {"source": row.file_name, "line": track.heading["line"]}
            if problem["reason"] == FORBIDDEN and not repeated:
                raise denied(*(problem[n] for n in ("reason", "cause", "remedy", "source", "line")))
            reasons.setdefault(problem["cause"], problem)
    doubts = connection.execute(_DOUBTS, {"message": row.id}).all() if row.orbit_count else ()
    distinct = {d.problem["cause"]: d.problem | {"source": row.file_name} for d in doubts}
    states = [track.state for track in outcomes]
    response = api.PushMessageResponse(
        message=_message(row),
        repeated=repeated,
        accepted_track_count=states.count("accepted"),
        duplicate_track_count=states.count("duplicate"),
        waiting_track_count=states.count("waiting"),
        waiting_reasons=conventions.problems(list(reasons.values())[:MAX_PROBLEMS]),
        held_orbit_count=sum(doubt.held for doubt in doubts),
    )
    if unused := unused_parts(connection, row, call.hub.settings):
        response.unused_reasons.extend(
            View(connection, call.caller).problems(unused)[:MAX_PROBLEMS]
        )
    if distinct:
        told = View(connection, call.caller).problems(distinct.values())
        response.orbit_warnings.extend(told[:MAX_PROBLEMS])
    return response


@operation(SENDERS)
def get_message(call: Call, request: api.GetMessageRequest) -> api.Message:
    """Return a message of the caller, or of one of its sites."""
    with call.hub.store.read() as connection:
        return _message(_find(connection, call, request.name))


@operation(SENDERS)
def list_messages(call: Call, request: api.ListMessagesRequest) -> api.ListMessagesResponse:
    """List the messages of the caller and of its sites."""
    with call.hub.store.read() as connection:
        query = select(messages).where(View(connection, call.caller).messages())
        rows, token = conventions.page(connection, query, messages.c.id, request)
    return api.ListMessagesResponse(messages=map(_message, rows), next_page_token=token)


@operation(SENDERS)
def download_message(call: Call, request: api.DownloadMessageRequest) -> Iterator[Chunk]:
    """Return the bytes of a message of the caller, or of one of its sites."""
    with call.hub.store.read() as connection:
        number = _find(connection, call, request.name).id
        packed = select(contents.c.content).where(contents.c.message == number)
        content = zlib.decompress(connection.execute(packed).scalar_one())
    audit_reading(call, "download_message", request.name)
    yield from conventions.chunks([content])


@operation(SENDERS)
def withdraw_message(call: Call, request: api.WithdrawMessageRequest) -> api.Message:
    """Make the orbits forget a message of the caller, or of one of its sites."""
    with call.hub.store.write() as connection:
        row = _find(connection, call, request.name)
        if row.withdraw_us is None:
            row = storing.withdraw(connection, row.id)
            audit(connection, call.caller, "withdraw_message", request.name)
    return _message(row)


def _find(connection: Connection, call: Call, name: str) -> Row[Any]:
    number = conventions.number_in(name, "messages")
    query = select(messages).where(
        messages.c.id == number, View(connection, call.caller).messages()
    )
    if row := connection.execute(query).first():
        return row
    raise conventions.not_found("message", number, "See `orbfuse messages list`")


def _message(row: Row[Any]) -> api.Message:
    return api.Message(
        name=f"messages/{row.id}",
        file_name=row.file_name,
        sender=row.sender,
        centre=row.centre or "",
        marking=row.marking,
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
