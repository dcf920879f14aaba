"""``orbfuse passes``."""

import json
from pathlib import Path
from typing import Annotated

import typer

from orbfuse.cli import _options as options
from orbfuse.cli._output import print_note, print_table, print_warnings, progress_bar

Catalogue = Annotated[
    list[Path],
    typer.Argument(metavar="CATALOGUE...", help="Orbits: TLE, OMM, OPM, OEM, CPF or SP3."),
]
Sensors = Annotated[Path, typer.Option(metavar="FILE", help="The sites: a CSV file, one row each.")]
Start = Annotated[str, typer.Option(metavar="TIME", help="UTC, like 2021-06-01T18:00:00.")]
Hours = Annotated[float, typer.Option(metavar="H", help="The length of the span.")]
Mask = Annotated[
    float | None,
    typer.Option(metavar="DEG", help="The mask, unless a site's own is higher. With neither, 10."),
]

_MOST_PRINTED = 200
_COLUMNS = {
    "object": "Object",
    "name": "Name",
    "sensor": "Sensor",
    "start": "Start (UTC)",
    "duration_s": "Lasts (s)",
    "max_elevation_deg": "Highest (deg)",
    "range_km": "Range (km)",
    "snr_db": "SNR (dB)",
}


def register(app: typer.Typer) -> None:
    """Add the command."""
    app.command("passes", rich_help_panel="Sensors and studies")(passes)


def passes(
    catalogue: Catalogue,
    sensors: Sensors,
    start: Start,
    hours: Hours = 24.0,
    min_elevation_deg: Mask = None,
    objects: Annotated[
        list[str] | None,
        typer.Option("--object", metavar="ID", help="Search only this object. May repeat."),
    ] = None,
    schedule: Annotated[
        bool, typer.Option("--schedule", help="List only what the mounts can follow in turn.")
    ] = False,
    favour_uncertain: Annotated[
        bool, typer.Option("--favour-uncertain", help="Schedule the most uncertain orbits first.")
    ] = False,
    out: options.OptionalOut = None,
    config: options.Config = None,
    space_weather: options.SpaceWeather = None,
    as_json: options.Json = False,
) -> None:
    """Find passes over telescopes, lasers and radars; schedule them; write pointing tables."""
    from orbfuse._api import passes as api

    with progress_bar("Searching") as progress:
        found = api.passes(
            catalogue,
            sensors=sensors,
            start=start,
            hours=hours,
            min_elevation_deg=min_elevation_deg,
            objects=objects or (),
            schedule=schedule,
            favour_uncertain=favour_uncertain,
            out=out,
            config=config,
            space_weather=space_weather,
            progress=progress,
        )
    print_warnings(found.warnings)
    if out is not None:
        print_note(f"Wrote passes.csv, the pointing tables and the sky plots to {out}")
    if as_json:
        # A catalogue has tens of thousands of passes a day: a line each is far quicker to write.
        lines = ",\n".join(map(json.JSONEncoder(allow_nan=False).encode, found.passes))
        print(f"[\n{lines}\n]" if lines else "[]")
        return
    if count := len(found.passes):
        more = f": the first {_MOST_PRINTED} of {count:,} (--json lists all)"
        print_table(
            ("Schedule" if schedule or favour_uncertain else "Passes")
            + more * (count > _MOST_PRINTED),
            list(_COLUMNS.values()),
            (
                [_cell(key, entry[key]) for key in _COLUMNS]
                for entry in found.passes[:_MOST_PRINTED]
            ),
        )
    print_table(
        "Sensors",
        ["Sensor", "Kind", "Objects", "Seen", "Passes", "Scheduled"],
        ([name, *entry.values()] for name, entry in found.sensors.items()),
    )


def _cell(key: str, value: object) -> object:
    if isinstance(value, float):
        return f"{value:.0f}"
    return str(value)[:19] if key == "start" else value
