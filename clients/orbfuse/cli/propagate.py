"""``orbfuse propagate``."""

from pathlib import Path
from typing import Annotated

import typer

from orbfuse.cli._options import Config, Json, SpaceWeather
from orbfuse.cli._output import print_json, print_note, print_warnings
from orbfuse.cli._service import Output, deliver
from orbfuse_ccsds.errors import OrbfuseError


def register(app: typer.Typer) -> None:
    """Add the command."""
    app.command(rich_help_panel="Orbits")(propagate)


def propagate(
    orbit: Annotated[
        Path, typer.Argument(metavar="ORBIT", help="A TLE, OMM, OPM, OEM, CPF or SP3 file.")
    ],
    hours: Annotated[float, typer.Option(metavar="H", help="How far; negative goes back.")] = 24.0,
    step: Annotated[float, typer.Option(metavar="SECONDS", help="The time between states.")] = 60.0,
    frame: Annotated[
        str, typer.Option(metavar="NAME", help="Such as EME2000, GCRF, ITRF, TEME or TOD.")
    ] = "EME2000",
    start: Annotated[
        str | None, typer.Option(metavar="UTC", help="The first time; by default the epoch.")
    ] = None,
    object_id: Annotated[
        str | None,
        typer.Option("--object", metavar="ID", help="Which object, if the file has several."),
    ] = None,
    output: Output = None,
    config: Config = None,
    space_weather: SpaceWeather = None,
    as_json: Json = False,
) -> None:
    """Write an orbit's ephemeris as an OEM: in XML if the name ends in .xml, else in KVN."""
    if as_json and output is None:
        raise typer.BadParameter("--json takes the place of the OEM on stdout, so give -o too")
    if output is not None and output.is_file() and orbit.exists() and output.samefile(orbit):
        cause = "The output would overwrite the input"
        raise OrbfuseError("FILE_IN_THE_WAY", cause, "Give -o another name", str(output))

    from orbfuse._api import propagate as api
    from orbfuse_ccsds import write

    result = api.propagate(
        orbit,
        hours=hours,
        step_s=step,
        frame=frame,
        start=start,
        object_id=object_id,
        config=config,
        space_weather=space_weather,
    )
    written = write(result.oem, "xml" if output and output.suffix.lower() == ".xml" else "kvn")
    print_warnings((*result.warnings, *written.warnings))
    deliver(written.text.encode(), output)
    if as_json:
        print_json(result.summary)
    elif output is not None:
        print_note(
            "{states} states of {object} from {start} to {stop} UTC.".format(**result.summary)
        )
