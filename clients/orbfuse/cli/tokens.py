"""``orbfuse tokens`` and ``orbfuse audit``."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from orbfuse.cli._options import Json
from orbfuse.cli._output import print_json, print_note
from orbfuse.cli._scale import Database, chosen_store, opened
from orbfuse.cli._service import PANEL, Limit, brief_time, connected, group, print_list
from orbfuse_api.plain import plain

if TYPE_CHECKING:
    from orbfuse.client import Client
    from orbfuse_api.v1.admin_pb2 import Token


TokenName = Annotated[str, typer.Argument(metavar="TOKEN", help="tokens/3, or just 3.")]
Centre = Annotated[str | None, typer.Option(help="For a sensor: the centre whose sensor it is.")]
Clearances = Annotated[
    list[str] | None,
    typer.Option("--clearance", help="A marking whose data it may see, such as SECRET. Repeats."),
]


def register(app: typer.Typer) -> None:
    """Add the commands."""
    text = "Say who may use the service."
    group(app, "tokens", text, _create, _list, _update, _revoke)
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
    centre: Centre = None,
    clearance: Clearances = None,
    data: Annotated[
        Path | None, typer.Option(help="Write to this folder's store, with no server or token.")
    ] = None,
    database: Database = None,
    as_json: Json = False,
) -> None:
    """Make a token and print it, once. The first token ends open access."""
    rights: dict[str, Any] = {"days": days, "centre": centre or "", "clearances": clearance or ()}
    if (place := chosen_store(context, data, database)) is None:
        token = client.create_token(role, subject, **rights)
    else:
        token = _create_in(place, role, subject, rights)
    if as_json:
        print_json(plain(token))
    else:
        print(token.secret)
    expiry = brief_time(token.expire_time.ToJsonString())
    print_note(f"Made {token.name}, good until {expiry} UTC. Keep it: it is not shown again.")
    if token.centre:
        print_note(f"It is for the sensor {token.subject} of the centre {token.centre}.")


def _create_in(place: Path | str, role: str, subject: str, rights: dict[str, Any]) -> "Token":
    from orbfuse.client._admin import wanted_token
    from orbfuse_server.service.access import Caller, Role
    from orbfuse_server.service.admin import issue_token

    wanted = wanted_token(role, subject, **rights)
    with opened(place) as store:
        return issue_token(store, Caller(role=Role.ADMINISTRATOR, subject="local"), wanted)


def _list(client: "Client", as_json: Json = False) -> None:
    """List the tokens, without their secrets."""
    columns = {
        "Token": lambda token: token["name"],
        "Role": lambda token: token["role"],
        "Subject": lambda token: token["subject"] or None,
        "Centre": lambda token: token["centre"] or None,
        "Cleared for": lambda token: ", ".join(token["clearances"]) or None,
        "Expires (UTC)": lambda token: brief_time(token["expire_time"]),
        "Revoked (UTC)": lambda token: brief_time(token["revoke_time"]),
    }
    print_list("Tokens", client.tokens(), columns, as_json)


def _update(
    client: "Client", name: TokenName, centre: Centre = None, clearance: Clearances = None
) -> None:
    """Replace a token's centre or its clearances. An empty clearance clears them."""
    if centre is None and not clearance:
        raise typer.BadParameter("Give --centre or --clearance.")
    clearances = [text for text in clearance if text] if clearance else None
    print_note(f"Updated {client.update_token(name, centre=centre, clearances=clearances).name}")


def _revoke(client: "Client", name: TokenName) -> None:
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
