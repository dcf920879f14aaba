"""The arguments and options that several commands share."""

import os
from pathlib import Path
from typing import Annotated

import typer

from orbfuse_ccsds.errors import OrbfuseError


def _writable(folder: Path | None) -> Path | None:
    """Refuse a folder that cannot be written before the work is done, not after."""
    if folder is not None:
        there = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        if not there.is_dir() or not os.access(there, os.W_OK | os.X_OK):
            cause = f"{there} is not a folder that you may write in"
            raise OrbfuseError("FOLDER_UNWRITABLE", cause, "Give another folder with --out")
    return folder


Tracking = Annotated[
    list[Path],
    typer.Argument(
        metavar="TRACKING...", help="Measurements: TDM, CRD, IOD, B3, CSV or xlsx; or folders."
    ),
]
SensorId = Annotated[
    str, typer.Option("--sensor-id", metavar="ID", help="Who measured, if a table does not say.")
]
ObjectId = Annotated[
    str,
    typer.Option(
        "--object-id", metavar="ID", help="The object, if a table or an ephemeris does not say."
    ),
]
Priors = Annotated[
    list[Path],
    typer.Option(
        "--prior",
        metavar="FILE",
        help="Orbits known beforehand: TLE, OMM, OPM, or an ephemeris. May repeat.",
    ),
]
Sensors = Annotated[
    Path | None,
    typer.Option("--sensors", metavar="FILE", help="The sites: CSV or xlsx, one row each."),
]
Out = Annotated[
    Path,
    typer.Option("--out", metavar="DIR", callback=_writable, help="The folder for the results."),
]
OptionalOut = Annotated[
    Path | None,
    typer.Option(
        "--out", metavar="DIR", callback=_writable, help="A folder for the files that it makes."
    ),
]
References = Annotated[
    list[Path] | None,
    typer.Option(
        "--reference",
        metavar="FILE",
        help="Precise ephemerides to calibrate against: OEM, SP3 or CPF. May repeat.",
    ),
]
Holdouts = Annotated[
    list[Path] | None,
    typer.Option(
        "--holdout",
        metavar="FILE",
        help="Measurements that judge the result and never enter the fit. May repeat.",
    ),
]
Config = Annotated[Path | None, typer.Option("--config", metavar="FILE", help="Settings, in TOML.")]
SpaceWeather = Annotated[
    Path | None,
    typer.Option(
        "--space-weather",
        metavar="FILE",
        help="Solar flux and geomagnetic indices for drag, in CelesTrak's CSV format.",
    ),
]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
