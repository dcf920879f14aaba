"""``orbfuse messages``: the raw data of the service."""

from typing import TYPE_CHECKING, Annotated

import typer

from orbfuse.cli._options import Json
from orbfuse.cli._output import print_note
from orbfuse.cli._service import (
    Limit,
    Output,
    brief_time,
    deliver,
    group,
    print_delay,
    print_list,
)

if TYPE_CHECKING:
    from orbfuse.client import Client

MessageName = Annotated[str, typer.Argument(metavar="MESSAGE", help="messages/12, or just 12.")]


def register(app: typer.Typer) -> None:
    """Add the command."""
    text = "See, fetch and withdraw what you have sent to the service."
    group(app, "messages", text, _list, _download, _withdraw)


def _list(client: "Client", limit: Limit = 50, as_json: Json = False) -> None:
    """List your messages, newest first."""
    columns = {
        "Message": lambda message: message["name"],
        "File": lambda message: message["file_name"],
        "Sender": lambda message: message["sender"],
        "Tracks": lambda message: message["track_count"],
        "Measurements": lambda message: message["measurement_count"],
        "Orbits": lambda message: message["orbit_count"],
        "Received (UTC)": lambda message: brief_time(message["create_time"]),
        "Withdrawn (UTC)": lambda message: brief_time(message["withdraw_time"]),
    }
    print_list("Messages", client.messages(), columns, as_json, limit)


def _download(client: "Client", name: MessageName, output: Output = None) -> None:
    """Fetch a message's bytes as they were sent."""
    deliver(client.download(name), output)


def _withdraw(
    client: "Client",
    name: MessageName,
    wait: Annotated[bool, typer.Option("--wait", help="Return once they have.")] = False,
) -> None:
    """Make the orbits forget a message. Its bytes are kept."""
    print_note(f"Withdrew {client.withdraw(name).name}")
    if wait:
        client.wait(on_delay=print_delay)
