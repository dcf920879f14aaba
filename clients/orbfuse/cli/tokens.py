"""``orbfuse tokens`` and ``orbfuse audit``."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from orbfuse.cli._options import Json
from orbfuse.cli._output import print_json, print_note
from orbfuse.cli._scale import Database, chosen_store, opened
from orbfuse.cli._service import PANEL, Limit, brief_time, connected, group, plain, print_list

if TYPE_CHECKING:
    from orbfuse.client import Client
    from orbfuse_api.v1.admin_pb2 import Token


def register(app: typer.Typer) -> None:
    """Add the commands."""
    text = "Say who may use the service."
    group(app, "tokens", text, _create, _list, _revoke)
    app.command(rich_help_panel=PANEL)(connected(audit))


def _create(
    client: "Client",
    context: typer.Context,
    role: Annotated[
        Literal["sensor", "centre", "consumer", "administrator"],
        typer.Option(help="What it may do."),
    ],
    subject: Annotated[
        str, typer.Option(help="The sensor's id, the centre's name, or else who holds it.")
    ] = "",
    days: Annotated[float, typer.Option(help="How long it lasts.")] = 365,
    data: Annotated[
        Path | None, typer.Option(help="Write to this folder's store, with no server or token.")
    ] = None,
    database: Database = None,
    as_json: Json = False,
) -> None:
    """Make a token and print it, once. The first token ends open access."""
    if (place := chosen_store(context, data, database)) is None:
        token = client.create_token(role, subject, days=days)
    else:
        token = _create_in(place, role, subject, days)
    if as_json:
        print_json(plain(token))
    else:
        print(token.secret)
    expiry = brief_time(token.expire_time.ToJsonString())
    print_note(f"Made {token.name}, good until {expiry} UTC. Keep it: it is not shown again.")


def _create_in(place: Path | str, role: str, subject: str, days: float) -> "Token":
    from orbfuse.client._client import wanted_token
    from orbfuse_server.service.access import Caller, Role
    from orbfuse_server.service.admin import issue_token

    wanted = wanted_token(role, subject, days)
    with opened(place) as store:
        return issue_token(store, Caller(role=Role.ADMINISTRATOR, subject="local"), wanted)


def _list(client: "Client", as_json: Json = False) -> None:
    """List the tokens, without their secrets."""
    columns = {
        "Token": lambda token: token["name"],
        "Role": lambda token: token["role"],
        "Subject": lambda token: token["subject"] or None,
        "Expires (UTC)": lambda token: brief_time(token["expire_time"]),
        "Revoked (UTC)": lambda token: brief_time(token["revoke_time"]),
    }
    print_list("Tokens", client.tokens(), columns, as_json)


def _revoke(
    client: "Client",
    name: Annotated[str, typer.Argument(metavar="TOKEN", help="tokens/3, or just 3.")],
) -> None:
    """End a token at once."""
    print_note(f"Revoked {client.revoke_token(name).name}")


def audit(client: "Client", limit: Limit = 50, as_json: Json = False) -> None:
    """List who did what to the service, newest first."""
    columns = {
        "Time (UTC)": lambda event: brief_time(event["create_time"]),
        "Caller": lambda event: event["caller"] or None,
        "From": lambda event: event["peer"] or None,
        "Action": lambda event: event["action"],
        "Resource": lambda event: event["resource"] or None,
        "Outcome": lambda event: event["outcome"],
    }
    print_list("Audit log", client.audit_events(), columns, as_json, limit)
