"""``orbfuse associate``."""

from collections import Counter
from pathlib import Path
from typing import Annotated, Any

import typer

from orbfuse.cli import _options as options
from orbfuse.cli._output import print_json, print_note, print_table, print_warnings, progress_bar


def register(app: typer.Typer) -> None:
    """Add the command."""
    app.command("associate", rich_help_panel="Orbits")(associate)


def associate(
    tracking: options.Tracking,
    sensors: Annotated[Path, typer.Option(metavar="FILE", help="The sites: a CSV file.")],
    prior: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", help="The catalogue: TLE, OMM, OPM or OEM. May repeat."),
    ] = None,
    link: Annotated[
        bool, typer.Option("--link", help="Make new objects of tracks that match nothing.")
    ] = False,
    out: options.OptionalOut = None,
    config: options.Config = None,
    space_weather: options.SpaceWeather = None,
    sensor_id: options.SensorId = "",
    object_id: options.ObjectId = "",
    as_json: options.Json = False,
) -> None:
    """Find the object of each track, in a catalogue or by linking the tracks."""
    from orbfuse._api import associate as api

    with progress_bar("Associating") as progress:
        found = api.associate(
            tracking,
            prior=prior,
            link=link,
            out=out,
            sensors=sensors,
            config=config,
            space_weather=space_weather,
            sensor_id=sensor_id,
            object_id=object_id,
            progress=progress,
        )
    print_warnings(found["warnings"])
    if as_json:
        print_json(found)
        return
    headings = ["Start (UTC)", "Sensor", "Label", "Status", "Candidates"]
    rows = (
        [track["start"], track["sensor"], track["label"], track["status"], _candidates(track)]
        for track in found["tracks"]
    )
    print_table("Tracks", headings, rows)
    if new := found["new_objects"]:
        keys = ("object", "track_count", "semi_major_axis_km", "eccentricity", "inclination_deg")
        headings = ["Object", "Tracks", "Semi-major axis (km)", "Eccentricity", "Inclination (°)"]
        forms = ("{}", "{}", "{:.1f}", "{:.4f}", "{:.2f}")
        cells = ([f.format(one[key]) for f, key in zip(forms, keys, strict=True)] for one in new)
        print_table("New objects", headings, cells)
    statuses = Counter(track["status"] for track in found["tracks"])
    print_note(f"Tracks: {', '.join(f'{n} {status}' for status, n in sorted(statuses.items()))}.")


def _candidates(track: dict[str, Any]) -> str | None:
    likely = [entry for entry in track["candidates"] if entry["probability"] >= 0.01]
    return ", ".join(f"{entry['object']} ({entry['probability']:.0%})" for entry in likely) or None
