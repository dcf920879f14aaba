"""Making, changing and revoking tokens."""

from datetime import UTC, datetime, timedelta

from google.protobuf.field_mask_pb2 import FieldMask
from starlette.responses import Response

from orbfuse_api.v1 import admin_pb2 as api
from orbfuse_ccsds import OrbfuseError
from orbfuse_server.service import admin
from orbfuse_server.service.access import ADMINISTRATORS, Role
from orbfuse_server.service.conventions import enum_value
from orbfuse_server.web.actions import done
from orbfuse_server.web.rendering import PAGE_SIZE, page
from orbfuse_server.web.visit import Visit


def show_all(visit: Visit, made: api.Token | None = None) -> Response:
    """Show the tokens, and the secret of one that has just been made."""
    request = api.ListTokensRequest(page_size=PAGE_SIZE, page_token=visit.query.get("page", ""))
    return page(visit, "tokens", listed=admin.list_tokens(visit.call, request), made=made)


def create(visit: Visit) -> Response:
    """Make a token. Its secret is in this reply alone, and never in an address."""
    visit.require(ADMINISTRATORS, "create token")
    role, token = visit.field("role"), _rights(visit)
    token.subject = visit.field("subject")
    if role in set(Role):
        token.role = enum_value(api.Role, role)
    try:
        days = float(visit.field("days") or 365)
        token.expire_time.FromDatetime(datetime.now(UTC) + timedelta(days=days))
    except (ValueError, OverflowError):
        cause = f"A token cannot last {visit.field('days')[:40]!r} days"
        raise OrbfuseError("OPTION_INVALID", cause, "Give a number, such as 365") from None
    return show_all(visit, admin.create_token(visit.call, api.CreateTokenRequest(token=token)))


def update(visit: Visit, number: str) -> Response:
    """Change a token's clearances, and the centre of a site's."""
    token, fields = _rights(visit), [n for n in ("centre", "clearances") if n in visit.form]
    token.name = f"tokens/{number}"
    request = api.UpdateTokenRequest(token=token, update_mask=FieldMask(paths=fields))
    admin.update_token(visit.call, request)
    return done(visit, "saved")


def revoke(visit: Visit, number: str) -> Response:
    """End a token."""
    admin.revoke_token(visit.call, api.RevokeTokenRequest(name=f"tokens/{number}"))
    return done(visit, "revoked")


def _rights(visit: Visit) -> api.Token:
    lines = (line.strip() for line in visit.field("clearances").splitlines())
    return api.Token(centre=visit.field("centre"), clearances=filter(None, lines))
