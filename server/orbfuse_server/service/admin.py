"""Tokens, the audit log, backups and the overview."""

import secrets
import tempfile
from collections.abc import Iterator
from dataclasses import asdict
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
from orbfuse_api.v1.common_pb2 import Chunk, Problem
from orbfuse_ccsds.errors import OrbfuseError
from orbfuse_fusion.exchange.markings import highest
from orbfuse_server.errors import Code, RefusalError
from orbfuse_server.intake import affiliation
from orbfuse_server.service import conventions, tables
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
from orbfuse_server.service.scores import standing_score
from orbfuse_server.service.view import View
from orbfuse_server.store import cursors, queue, schema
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
        new: dict[str, Any] = {"sha256": hash_token(secret), "role": role.value}
        new |= {"subject": subject, "clearances": _clearances(wanted)}
        if role is Role.SENSOR:
            new["centre"] = _centre(wanted) or _sole_owner(connection, subject)
        elif wanted.centre:
            raise _no_site()
        made = insert(tokens).values(create_us=now_us(), expire_us=expire_us, **new)
        token = _token(connection.execute(made.returning(tokens)).one())
        audit(connection, caller, "create_token", token.name)
    token.secret = secret
    return token


def _centre(wanted: api.Token) -> str:
    return conventions.checked_text(wanted.centre, "centre", required=False)


def _sole_owner(connection: Connection, name: str) -> str | None:
    owners = affiliation.owners_of(connection, name)
    if len(owners) > 1:
        cause = f"More than one centre has a sensor {name}: {', '.join(o or '-' for o in owners)}"
        raise OrbfuseError("SENSOR_AMBIGUOUS", cause, "Say whose it is with --centre NAME")
    return owners[0] if owners else None


def _clearances(wanted: api.Token) -> list[str]:
    given = (conventions.checked_text(text, "clearance") for text in wanted.clearances)
    return sorted({highest([text]) for text in given} - {""})


def _no_site() -> OrbfuseError:
    return OrbfuseError("CENTRE_UNUSED", "Only a sensor's token names a centre", "Leave it out")


@operation(ADMINISTRATORS)
def update_token(call: Call, request: api.UpdateTokenRequest) -> api.Token:
    """Change a token's clearances, or the centre of a site's, with all that the site has sent."""
    wanted, number = request.token, conventions.number_in(request.token.name, "tokens")
    fields = conventions.masked(request.update_mask, ("centre", "clearances"))
    own = tokens.c.id == number
    with call.hub.store.write() as connection:
        if (row := connection.execute(select(tokens).where(own)).first()) is None:
            raise conventions.not_found("token", number, "See `orbfuse tokens list`")
        if "clearances" in fields:
            connection.execute(update(tokens).where(own).values(clearances=_clearances(wanted)))
            affiliation.take_up_sent(connection, number)
        if "centre" in fields and row.role != Role.SENSOR:
            raise _no_site()
        if "centre" in fields and _centre(wanted) != row.centre:
            affiliation.affiliate(connection, row, wanted.centre, untie=True)
        audit(connection, call.caller, "update_token", wanted.name)
        return _token(connection.execute(select(tokens).where(own)).one())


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
        centre=row.centre or "",
        clearances=row.clearances or (),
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
    jobs, objects, priors = schema.jobs, schema.objects, schema.priors
    assessed = sensors.join(schema.assessments, schema.assessments.c.id == sensors.c.assessment)
    suspect = schema.assessments.c.stage == "suspect"
    with call.hub.store.read() as connection:
        view = View(connection, call.caller)
        counts, seen = view.find_measurement_counts(), view.of_objects(jobs.c.object)
        waiting = (schema.tracks.c.state == "waiting") & view.tracks_condition()
        pending = _count(connection, jobs, jobs.c.state.in_(queue.PENDING), seen)
        visible = sensors.c.id.in_(view.sensor_names)
        status = api.Status(
            version=_VERSION,
            role=conventions.enum_value(api.Role, call.caller.role),
            settled=not pending,
            calibration_version=connection.scalar(select(func.max(schema.calibrations.c.id))) or 0,
            object_count=_count(connection, objects, view.objects()),
            failed_object_count=_count(
                connection, objects, objects.c.failed == true(), view.objects()
            ),
            sensor_count=len(view.sensor_names),
            suspect_sensor_count=_count(connection, assessed, suspect, visible),
            measurement_count=sum(counts[name] for name in view.readable_sensors),
            waiting_track_count=_count(connection, schema.tracks, waiting),
            pending_job_count=pending,
            failed_job_count=_count(connection, jobs, jobs.c.state == "failed", seen),
            hindrance=hindrance_of(call),
            store=cursors.store_name(connection),
            table_age_days=dict(tables.ages_days(call.hub.environment)),
            table_problem=_table_problem(call),
            conflict_count=_count(connection, priors, view.conflicts_condition()),
        )
        status.MergeFrom(standing_score(connection, view, call.hub.settings.service))
    return status


def _table_problem(call: Call) -> Problem | None:
    """The details name the server's files, so they are for its own."""
    if (found := call.hub.table_fault) is None:
        return None
    if call.caller.is_administrator:
        return Problem(**asdict(found))
    return Problem(reason=found.reason, cause="A table cannot be read, so the last good one stays")


def _count(connection: Connection, table: FromClause, *conditions: ColumnElement[bool]) -> int:
    return connection.scalar(select(func.count()).select_from(table).where(*conditions)) or 0
