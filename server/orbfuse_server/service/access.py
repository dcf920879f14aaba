"""Who is calling, what each role may do, and the audit log."""

import functools
import hashlib
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, TypeVar

from sqlalchemy import Connection, Row, bindparam, insert, select

from orbfuse_server.errors import Code, RefusalError, StoreError
from orbfuse_server.intake.affiliation import affiliate, evident_centre
from orbfuse_server.logs import log
from orbfuse_server.service.conventions import checked_text
from orbfuse_server.service.hub import Hub
from orbfuse_server.store.database import now_us
from orbfuse_server.store.schema import audit_events, tokens


class Role(StrEnum):
    """What a token may do."""

    SENSOR = "sensor"
    CENTRE = "centre"
    CONSUMER = "consumer"
    ADMINISTRATOR = "administrator"


EVERYONE = frozenset(Role)
SENDERS = frozenset({Role.SENSOR, Role.CENTRE, Role.ADMINISTRATOR})
OPERATORS = frozenset({Role.CENTRE, Role.ADMINISTRATOR})
ADMINISTRATORS = frozenset({Role.ADMINISTRATOR})


@dataclass(frozen=True, slots=True, kw_only=True)
class Caller:
    """A token's holder.

    Attributes:
        subject: A sensor's id or a centre's name; for the other roles, a label.
        token: The token's number; none under open access.
        centre: Whose names the caller goes by: empty for the server's own, and none for a
            consumer, or for a site while its centre is not known.
        clearances: The markings whose data it may see.
    """

    role: Role
    subject: str
    token: int | None = None
    peer: str = ""
    centre: str | None = ""
    clearances: tuple[str, ...] = ()

    @property
    def is_administrator(self) -> bool:
        """Whether nothing is hidden from the caller."""
        return self.role is Role.ADMINISTRATOR

    @property
    def sender(self) -> str:
        """The owner of what the caller sends, which stays the same from token to token."""
        return str(self.role) if self.is_administrator else f"{self.role}:{self.subject}"


@dataclass(frozen=True, slots=True, kw_only=True)
class Call:
    """One request being served.

    Attributes:
        is_active: Says whether the caller is still there, for operations that last.
    """

    hub: Hub
    caller: Caller
    token_sha256: str = ""
    is_active: Callable[[], bool] = lambda: True

    def renew(self) -> None:
        """End a lasting call if its token has lapsed or changed, or the server is stopping."""
        if self.hub.stopping.is_set():
            raise RefusalError(
                Code.UNAVAILABLE, "STOPPING", "The server is stopping", "Try again when it is back"
            )
        now = _identify(self.hub, self.token_sha256, self.caller.peer)
        if now != self.caller and now.token == self.caller.token:
            cause = "The token has been given another centre, or other clearances"
            raise RefusalError(Code.UNAVAILABLE, "TOKEN_CHANGED", cause, "Call again")

    def spend(self) -> None:
        """Count a request against the token's rate."""
        if not self.hub.requests.admit(self.caller.token):
            raise RefusalError(
                Code.RESOURCE_EXHAUSTED,
                "RATE_LIMITED",
                f"More than {self.hub.settings.service.max_requests_per_s:g} requests a second",
                "Slow down and try again, or send more in each request",
            )


def hash_token(secret: str) -> str:
    """Return what is stored of a token. It has 256 random bits, so it needs no salt."""
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()


def authenticate(
    hub: Hub, secret: str, peer: str, is_active: Callable[[], bool] = lambda: True
) -> Call:
    """Begin a call for the holder of a token, which may be empty."""
    digest = hash_token(secret) if secret else ""
    try:
        caller = _identify(hub, digest, peer)
    except RefusalError as error:
        if error.code is Code.UNAUTHENTICATED:
            _audit_refusal(hub, None, peer, "authenticate", error)
        raise
    call = Call(hub=hub, caller=caller, token_sha256=digest, is_active=is_active)
    call.spend()
    return call


_TOKEN = select(tokens).where(tokens.c.sha256 == bindparam("digest"))
_ANY_TOKEN = select(tokens.c.id).limit(1)


def _identify(hub: Hub, digest: str, peer: str) -> Caller:
    with hub.store.read() as connection:
        token = connection.execute(_TOKEN, {"digest": digest}).first() if digest else None
        if token is None and hub.loopback and not connection.scalar(_ANY_TOKEN):
            return Caller(role=Role.ADMINISTRATOR, subject="local", peer=peer)
    remedy = "Ask the administrator for a new one"
    if not digest:
        reason, cause = "TOKEN_MISSING", "This server needs a token"
        remedy = "Give --token, or set ORBFUSE_TOKEN"
    elif token is None:
        reason, cause = "TOKEN_UNKNOWN", "This server does not know the token"
    elif token.revoke_us is not None:
        reason, cause = "TOKEN_REVOKED", "The token has been revoked"
    elif token.expire_us <= now_us():
        reason, cause = "TOKEN_EXPIRED", "The token has expired"
    else:
        return Caller(
            role=Role(token.role),
            subject=token.subject,
            token=token.id,
            peer=peer,
            centre=_centre_of(hub, token),
            clearances=tuple(token.clearances or ()),
        )
    raise RefusalError(Code.UNAUTHENTICATED, reason, cause, remedy)


def _centre_of(hub: Hub, token: Row[Any]) -> str | None:
    """Return a token's centre. A site's that has none takes its sensor's, once that is evident."""
    if token.role != Role.SENSOR:
        return {Role.CENTRE: token.subject, Role.ADMINISTRATOR: ""}.get(token.role)
    if token.centre is not None:
        return str(token.centre)
    with hub.store.read() as connection:
        if evident_centre(connection, token) is None:
            return None
    with hub.store.write() as connection:
        token = connection.execute(_TOKEN, {"digest": token.sha256}).one()
        if token.centre is not None:
            return str(token.centre)
        if (centre := evident_centre(connection, token)) is not None:
            affiliate(connection, token, centre, untie=False)
        return centre


def centre_meant(caller: Caller, centre: str | None) -> str | None:
    """Return the centre that a request is for. Only an administrator acts for another."""
    if caller.is_administrator:
        return None if centre is None else checked_text(centre, "centre", required=False)
    if centre not in (None, caller.centre):
        cause = "Only an administrator acts for a centre, or gives a sensor to one"
        raise denied("OWNER_NOT_ALLOWED", cause, "Leave the centre out")
    return caller.centre


def audit(connection: Connection, caller: Caller, action: str, resource: str) -> None:
    """Record an act in the transaction that does it."""
    _record(connection, caller, caller.peer, action, resource, "OK")


def audit_reading(call: Call, action: str, resource: str) -> None:
    """Record that raw data is going out. A full disk does not stop it; the log has it too."""
    log(action, caller=call.caller.sender, peer=call.caller.peer, resource=resource)
    with suppress(StoreError), call.hub.store.write() as connection:
        audit(connection, call.caller, action, resource)


def _record(
    connection: Connection, caller: Caller | None, peer: str, action: str, resource: str, end: str
) -> None:
    event = {
        "create_us": now_us(),
        "caller": f"{caller.role}:{caller.subject}" if caller else "",
        "token": caller.token if caller else None,
        "peer": peer,
        "action": action,
        "resource": resource,
        "outcome": end,
    }
    connection.execute(insert(audit_events), event)


def _audit_refusal(
    hub: Hub, caller: Caller | None, peer: str, action: str, error: RefusalError
) -> None:
    """Record a refusal, at a rate that cannot fill the disk. It stands even if that fails."""
    log("denied", logging.WARNING, action=action, peer=peer, reason=error.problem.reason)
    if hub.audited_refusals.admit(caller and caller.token):
        with suppress(StoreError), hub.store.write() as connection:
            _record(connection, caller, peer, action, "", error.problem.reason)


_Request = TypeVar("_Request")
_Response = TypeVar("_Response")

OPERATIONS: dict[str, Callable[[Call, Any], Any]] = {}


def operation(
    roles: frozenset[Role],
) -> Callable[[Callable[[Call, _Request], _Response]], Callable[[Call, _Request], _Response]]:
    """Offer a function to these roles alone. Only such a function can be served."""

    def offer(
        function: Callable[[Call, _Request], _Response],
    ) -> Callable[[Call, _Request], _Response]:
        @functools.wraps(function)
        def guarded(call: Call, request: _Request) -> _Response:
            with audited(call, function.__name__):
                check_role(call.caller, roles, function.__name__.replace("_", " "))
                return function(call, request)

        OPERATIONS[function.__name__] = guarded
        return guarded

    return offer


def check_role(caller: Caller, roles: frozenset[Role], act: str) -> None:
    """Refuse an act to a caller who has none of its roles."""
    if caller.role not in roles:
        raise denied(
            "ROLE_NOT_ALLOWED",
            f"A {caller.role}'s token cannot {act}",
            f"Use a token with the role {' or '.join(sorted(roles))}",
        )


@contextmanager
def audited(call: Call, action: str) -> Iterator[None]:
    """Put a denial in the audit log as it passes."""
    try:
        yield
    except RefusalError as error:
        if error.code is Code.PERMISSION_DENIED:
            _audit_refusal(call.hub, call.caller, call.caller.peer, action, error)
        raise


def denied(
    reason: str, cause: str, remedy: str, source: str = "", line: int | None = None
) -> RefusalError:
    """Return the refusal of something that the caller has no right to."""
    return RefusalError(Code.PERMISSION_DENIED, reason, cause, remedy, source, line)
