"""``orbfuse messages`` and ``orbfuse tracks``: the raw data of the service."""

from typing import TYPE_CHECKING, Annotated, Literal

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
    problem_text,
)

if TYPE_CHECKING:
    from orbfuse.client import Client

MessageName = Annotated[str, typer.Argument(metavar="MESSAGE", help="messages/12, or just 12.")]
SensorFilter = Annotated[str, typer.Option("--sensor", help="Only this sensor's.")]
ObjectFilter = Annotated[str, typer.Option("--object", help="Only this object's.")]


def register(app: typer.Typer) -> None:
    """Add the commands."""
    text = "See, fetch and withdraw what you have sent to the service."
    group(app, "messages", text, _list, _download, _withdraw)
    text = "See which tracks are used or waiting, and fetch their measurements."
    group(app, "tracks", text, _list_tracks, _export)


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


def _list_tracks(
    client: "Client",
    state: Annotated[
        Literal["accepted", "waiting", "duplicate", "withdrawn"] | None,
        typer.Option(help="Only tracks in this state."),
    ] = None,
    sensor_id: SensorFilter = "",
    object_id: ObjectFilter = "",
    limit: Limit = 50,
    as_json: Json = False,
) -> None:
    """List tracks, newest first."""
    columns = {
        "Message": lambda track: track["message"],
        "Sensor": lambda track: track["sensor_id"],
        "Object": lambda track: track["object_id"],
        "Start (UTC)": lambda track: brief_time(track["start_epoch"]),
        "Measurements": lambda track: track["measurement_count"],
        "State": lambda track: track["state"],
        "Why": lambda track: problem_text(track["waiting_reason"]),
    }
    tracks = client.tracks(state=state or "", sensor_id=sensor_id, object_id=object_id)
    print_list("Tracks", tracks, columns, as_json, limit)


def _export(
    client: "Client",
    sensor_id: SensorFilter = "",
    object_id: ObjectFilter = "",
    start: Annotated[str, typer.Option(help="Only tracks that end after this; UTC.")] = "",
    stop: Annotated[str, typer.Option(help="Only tracks that begin before this; UTC.")] = "",
    calibrated: Annotated[
        bool, typer.Option("--calibrated", help="Take out the current biases.")
    ] = False,
    output: Output = None,
) -> None:
    """Fetch accepted tracks as one TDM."""
    text = client.measurements(
        sensor_id=sensor_id, object_id=object_id, start=start, stop=stop, calibrated=calibrated
    )
    deliver(text.encode(), output)
