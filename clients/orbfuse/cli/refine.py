"""``orbfuse refine``."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from orbfuse.cli import _options as options
from orbfuse.cli._output import print_note, progress_bar
from orbfuse.cli._results import RMS_COLUMNS, finish, print_entries
from orbfuse.cli._scale import Scheduler, cluster_at

_MOST_OBJECTS_DETAILED = 5


def register(app: typer.Typer) -> None:
    """Add the command."""
    app.command("refine", rich_help_panel="Orbits")(refine)


def refine(
    tracking: Annotated[
        list[Path],
        typer.Argument(
            metavar="TRACKING...",
            help="Measurements (TDM, CRD, IOD, B3), or orbits to fit TLEs to (OEM, SP3, CPF, OPM).",
        ),
    ],
    out: options.Out,
    prior: options.Priors = [],  # noqa: B006
    sensors: options.Sensors = None,
    holdout: options.Holdouts = None,
    reference: options.References = None,
    config: options.Config = None,
    space_weather: options.SpaceWeather = None,
    sensor_id: options.SensorId = "",
    object_id: options.ObjectId = "",
    scheduler: Scheduler = None,
    as_json: options.Json = False,
) -> None:
    """Fit a better TLE for each object, by weighted least squares."""
    from orbfuse._api import refine as api

    with cluster_at(scheduler) as cluster, progress_bar("Refining") as progress:
        result = api.refine(
            tracking,
            prior=prior,
            sensors=sensors,
            holdout=holdout,
            reference=reference,
            config=config,
            space_weather=space_weather,
            sensor_id=sensor_id,
            object_id=object_id,
            stream_to=out,
            executor=cluster,
            progress=progress,
        )
    finish(result, out, as_json)
    if not as_json and len(objects := result.summary["objects"]) <= _MOST_OBJECTS_DETAILED:
        for name, entry in objects.items():
            _print_details(name, entry)


def _print_details(name: str, entry: Mapping[str, Any]) -> None:
    columns = {"next_day_sigma_m": "Next day's sigma (m)"}
    columns |= {f"holdout_{key}": f"Held out: {title}" for key, title in RMS_COLUMNS.items()}
    rows = {f"+ {row['sensor']}": row for row in entry.get("sensors_added", ())}
    print_entries(f"What each sensor adds to {name}", "Sensors", rows, columns)
    if held := entry.get("held_to_prior"):
        print_note(f"{name}: left to the prior, for want of data: {', '.join(held)}.")
