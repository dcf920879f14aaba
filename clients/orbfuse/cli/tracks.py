"""``orbfuse tracks``: the service's tracks, and which object each is of."""

from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from orbfuse.cli._options import Json
from orbfuse.cli._output import print_json, print_note
from orbfuse.cli._service import (
    Limit,
    Note,
    Output,
    brief_time,
    deliver,
    group,
    print_delay,
    print_list,
    problem_text,
)
from orbfuse_api.plain import plain

if TYPE_CHECKING:
    from orbfuse.client import Client
    from orbfuse_api.v1.measurements_pb2 import Track

TrackName = Annotated[str, typer.Argument(metavar="TRACK", help="tracks/12, or just 12.")]
SensorFilter = Annotated[str, typer.Option("--sensor", help="Only this sensor's.")]
ObjectFilter = Annotated[str, typer.Option("--object", help="Only this object's.")]
Wait = Annotated[bool, typer.Option("--wait", help="Return once the orbits have followed.")]


def register(app: typer.Typer) -> None:
    """Add the command."""
    text = "See which tracks are used or waiting, fetch them, and say which object each is of."
    group(app, "tracks", text, _list, _export, _assign, _exclude, _restore, _history)


def _list(
    client: "Client",
    state: Annotated[
        Literal["accepted", "waiting", "duplicate", "excluded", "withdrawn"] | None,
        typer.Option(help="Only tracks in this state."),
    ] = None,
    sensor_id: SensorFilter = "",
    object_id: ObjectFilter = "",
    limit: Limit = 50,
    as_json: Json = False,
) -> None:
    """List tracks, newest first."""
    columns = {
        "Track": lambda track: track["name"],
        "Message": lambda track: track["message"],
        "Sensor": lambda track: track["sensor_id"],
        "Object": lambda track: track["object_id"],
        "Start (UTC)": lambda track: brief_time(track["start_epoch"]),
        "Measurements": lambda track: track["measurement_count"],
        "State": lambda track: track["state"],
        "Why": lambda track: problem_text(track["waiting_reason"]),
        "Candidates": _candidates,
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
    state: Annotated[
        Literal["accepted", "waiting", "excluded"], typer.Option(help="Which tracks.")
    ] = "accepted",
    output: Output = None,
) -> None:
    """Fetch tracks as one TDM."""
    text = client.measurements(
        sensor_id=sensor_id,
        object_id=object_id,
        start=start,
        stop=stop,
        calibrated=calibrated,
        state=state,
    )
    deliver(text.encode(), output)


def _assign(
    client: "Client",
    name: TrackName,
    object_id: Annotated[str, typer.Argument(metavar="OBJECT", help="The object that it is of.")],
    note: Note = "",
    wait: Wait = False,
    as_json: Json = False,
) -> None:
    """Give a track to an object, whatever its label says."""
    _report(client, client.assign_track(name, object_id, note=note), wait, as_json)


def _exclude(
    client: "Client", name: TrackName, note: Note = "", wait: Wait = False, as_json: Json = False
) -> None:
    """Keep a track out of every orbit."""
    _report(client, client.exclude_track(name, note=note), wait, as_json)


def _restore(
    client: "Client", name: TrackName, note: Note = "", wait: Wait = False, as_json: Json = False
) -> None:
    """Undo the decision that stands on a track, a person's or the server's."""
    _report(client, client.restore_track(name, note=note), wait, as_json)


def _history(
    client: "Client",
    name: Annotated[str, typer.Argument(metavar="[TRACK]", help="Only this track's.")] = "",
    object_id: ObjectFilter = "",
    limit: Limit = 50,
    as_json: Json = False,
) -> None:
    """List the decisions on tracks and the merges of objects, newest first."""
    columns = {
        "Track": lambda decision: decision["track"],
        "Label": lambda decision: decision["label"],
        "Action": lambda decision: decision["action"],
        "Object": lambda decision: decision["object_id"],
        "By": lambda decision: decision["decider"],
        "Why": lambda decision: decision["note"],
        "Candidates": _candidates,
        "Made (UTC)": lambda decision: brief_time(decision["create_time"]),
        "Undone (UTC)": lambda decision: brief_time(decision["undo_time"]),
    }
    found = client.decisions(track=name, object_id=object_id)
    print_list("Decisions", found, columns, as_json, limit)


def _candidates(entry: dict[str, Any]) -> str | None:
    worded = (f"{one['object_id']} ({one['probability']:.1%})" for one in entry["candidates"][:3])
    return ", ".join(worded) or None


def _report(client: "Client", track: "Track", wait: bool, as_json: bool) -> None:
    entry = plain(track)
    if as_json:
        print_json(entry)
    else:
        print_note(f"{track.name}, of {track.object_id}, is now {entry['state']}")
    if wait:
        client.wait(on_delay=print_delay)
