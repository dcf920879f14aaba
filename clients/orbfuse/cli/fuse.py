"""``orbfuse fuse``."""

from enum import StrEnum
from typing import Annotated

import typer

from orbfuse.cli import _options as options
from orbfuse.cli._output import progress_bar
from orbfuse.cli._results import finish
from orbfuse.cli._scale import Scheduler, cluster_at


class Method(StrEnum):
    """The estimators."""

    USKF = "uskf"
    BATCH = "batch"


def register(app: typer.Typer) -> None:
    """Add the command."""
    app.command("fuse", rich_help_panel="Orbits")(fuse)


def fuse(
    tracking: options.Tracking,
    prior: options.Priors,
    out: options.Out,
    sensors: options.Sensors = None,
    reference: options.References = None,
    holdout: options.Holdouts = None,
    method: Annotated[
        Method | None,
        typer.Option(
            help="The unscented Schmidt-Kalman filter, or batch least squares. By default the "
            "filter; an object that it finds no orbit for gets an SGP4 fit, or keeps its prior."
        ),
    ] = None,
    config: options.Config = None,
    space_weather: options.SpaceWeather = None,
    sensor_id: options.SensorId = "",
    object_id: options.ObjectId = "",
    sensor_reports: Annotated[
        bool, typer.Option("--sensor-reports", help="Also write each sensor's report, in sensors/.")
    ] = False,
    scheduler: Scheduler = None,
    as_json: options.Json = False,
) -> None:
    """Estimate orbits with covariance, calibrate the sensors, and judge which to trust."""
    from orbfuse._api import fuse as api

    with cluster_at(scheduler) as cluster, progress_bar("Fusing") as progress:
        result = api.fuse(
            tracking,
            prior=prior,
            sensors=sensors,
            reference=reference,
            holdout=holdout,
            method=method.value if method else None,
            config=config,
            space_weather=space_weather,
            sensor_id=sensor_id,
            object_id=object_id,
            stream_to=out,
            executor=cluster,
            progress=progress,
        )
    finish(result, out, as_json, sensor_reports=sensor_reports)
