"""Tokens, the audit log, backups and the overview."""

import secrets
import tempfile
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path
from typing import Any

from sqlalchemy import (
    ColumnElement,
    Connection,
    FromClause,
    Row,
    func,
    insert,
    select,
    true,
    update,
)

from orbfuse_api.v1 import admin_pb2 as api
from orbfuse_api.v1.common_pb2 import Chunk
from orbfuse_ccsds.errors import OrbfuseError
from orbfuse_server.errors import Code, RefusalError
from orbfuse_server.service import conventions
from orbfuse_server.service.access import (
    ADMINISTRATORS,
    EVERYONE,
    Call,
    Caller,
    Role,
    audit,
    audit_reading,
    hash_token,
    operation,
)
from orbfuse_server.service.conventions import timestamp
from orbfuse_server.service.jobs import hindrance_of
from orbfuse_server.store import queue, schema
from orbfuse_server.store.copies import write_backup
from orbfuse_server.store.database import Store, now_us
from orbfuse_server.store.schema import audit_events, sensors, tokens

_VERSION = version("orbfuse")
_YEAR_US = 365 * 86_400_000_000
_ROLES = {api.Role.Value(f"ROLE_{role.name}"): role for role in Role}


@operation(ADMINISTRATORS)
def create_token(call: Call, request: api.CreateTokenRequest) -> api.Token:
    """Make a token, and return the one copy of its secret."""
    return issue_token(call.hub.store, call.caller, request.token)


def issue_token(store: Store, caller: Caller, wanted: api.Token) -> api.Token:
    """Make a token for a caller who has been checked, or who holds the store itself."""
    role = _ROLES.get(wanted.role)
    if role is None:
        raise OrbfuseError("ROLE_MISSING", "The token has no role", f"Give {', '.join(Role)}")
    named = {Role.SENSOR: "sensor's id", Role.CENTRE: "centre's name"}
    subject = conventions.checked_text(
        wanted.subject, f"token's subject ({named.get(role, 'holder')})", required=role in named
    )
    expire_us = now_us() + _YEAR_US
    if wanted.HasField("expire_time"):
        expire_us = conventions.microseconds(wanted.expire_time)
    if expire_us <= now_us():
        raise OrbfuseError("EXPIRY_PAST", "The token would have expired", "Give a later time")
    secret = f"orbfuse_{secrets.token_urlsafe(32)}"
    with store.write() as connection:
        if role is not Role.ADMINISTRATOR and not connection.scalar(select(tokens.c.id).limit(1)):
            raise RefusalError(
                Code.FAILED_PRECONDITION,
                "ADMINISTRATOR_FIRST",
                "The first token ends open access, which would leave nobody to administer",
                "First run `orbfuse tokens create --role administrator`",
            )
        new = {"sha256": hash_token(secret), "role": role.value, "subject": subject}
        made = insert(tokens).values(create_us=now_us(), expire_us=expire_us, **new)
        token = _token(connection.execute(made.returning(tokens)).one())
        audit(connection, caller, "create_token", token.name)
    token.secret = secret
    return token


@operation(ADMINISTRATORS)
def list_tokens(call: Call, request: api.ListTokensRequest) -> api.ListTokensResponse:
    """List tokens, without their secrets."""
    with call.hub.store.read() as connection:
        rows, token = conventions.page(connection, select(tokens), tokens.c.id, request)
    return api.ListTokensResponse(tokens=map(_token, rows), next_page_token=token)


@operation(ADMINISTRATORS)
def revoke_token(call: Call, request: api.RevokeTokenRequest) -> api.Token:
    """End a token."""
    number = conventions.number_in(request.name, "tokens")
    revoke = update(tokens).where(tokens.c.id == number).returning(tokens)
    with call.hub.store.write() as connection:
        when = func.coalesce(tokens.c.revoke_us, now_us())
        row = connection.execute(revoke.values(revoke_us=when)).first()
        if row is None:
            raise conventions.not_found("token", number, "See `orbfuse tokens list`")
        audit(connection, call.caller, "revoke_token", request.name)
    return _token(row)


def _token(row: Row[Any]) -> api.Token:
    return api.Token(
        name=f"tokens/{row.id}",
        role=conventions.enum_value(api.Role, row.role),
        subject=row.subject,
        create_time=timestamp(row.create_us),
        expire_time=timestamp(row.expire_us),
        revoke_time=timestamp(row.revoke_us),
    )


@operation(ADMINISTRATORS)
def list_audit_events(
    call: Call, request: api.ListAuditEventsRequest
) -> api.ListAuditEventsResponse:
    """List who did what."""
    with call.hub.store.read() as connection:
        rows, token = conventions.page(connection, select(audit_events), audit_events.c.id, request)
    events = [
        api.AuditEvent(
            create_time=timestamp(row.create_us),
            caller=row.caller,
            token=f"tokens/{row.token}" if row.token else "",
            peer=row.peer,
            action=row.action,
            resource=row.resource,
            outcome=row.outcome,
        )
        for row in rows
    ]
    return api.ListAuditEventsResponse(audit_events=events, next_page_token=token)


@operation(ADMINISTRATORS)
def export_backup(call: Call, request: api.ExportBackupRequest) -> Iterator[Chunk]:
    """Send a snapshot of the store."""
    audit_reading(call, "export_backup", "")
    with tempfile.TemporaryDirectory(dir=call.hub.folder, prefix=".backup-") as folder:
        file = Path(folder, "backup.sqlite")
        write_backup(call.hub.store, file)
        with file.open("rb") as opened:
            while piece := opened.read(conventions.CHUNK_BYTES):
                yield Chunk(content=piece)


@operation(EVERYONE)
def get_status(call: Call, request: api.GetStatusRequest) -> api.Status:
    """Count what the caller may see."""
    caller, jobs, objects = call.caller, schema.jobs, schema.objects
    assessed = sensors.join(schema.assessments, schema.assessments.c.id == sensors.c.assessment)
    suspect = schema.assessments.c.stage == "suspect"
    waiting = (schema.tracks.c.state == "waiting") & caller.readable_tracks()
    measured = select(func.sum(sensors.c.measurement_count)).where(caller.readable_sensors())
    with call.hub.store.read() as connection:
        pending = _count(connection, jobs, jobs.c.state.in_(queue.PENDING))
        return api.Status(
            version=_VERSION,
            role=conventions.enum_value(api.Role, caller.role),
            settled=not pending,
            calibration_version=connection.scalar(select(func.max(schema.calibrations.c.id))) or 0,
            object_count=_count(connection, objects),
            failed_object_count=_count(connection, objects, objects.c.failed == true()),
            sensor_count=_count(connection, sensors, caller.visible_sensors()),
            suspect_sensor_count=_count(connection, assessed, suspect, caller.visible_sensors()),
            measurement_count=int(connection.scalar(measured) or 0),
            waiting_track_count=_count(connection, schema.tracks, waiting),
            pending_job_count=pending,
            failed_job_count=_count(connection, jobs, jobs.c.state == "failed"),
            hindrance=hindrance_of(call),
        )


def _count(connection: Connection, table: FromClause, *conditions: ColumnElement[bool]) -> int:
    return connection.scalar(select(func.count()).select_from(table).where(*conditions)) or 0
