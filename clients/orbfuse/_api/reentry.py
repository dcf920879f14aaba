"""``orbfuse.reentry``."""

import json
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from orbfuse._api._arguments import checked, tai_ns_of
from orbfuse._api._files import (
    PathLike,
    load_environment,
    load_messages,
    load_settings,
)
from orbfuse._api._folder import write_folder
from orbfuse._api.lightcurve import load_model
from orbfuse._times import Time
from orbfuse._values import Config, Data, content, files_of, only
from orbfuse_ccsds import Problem, write
from orbfuse_ccsds.text import decode
from orbfuse_fusion.exchange.file_names import file_stems
from orbfuse_fusion.jobs import reentry as job
from orbfuse_fusion.jobs.attitude import Verdicts, read_verdicts
from orbfuse_fusion.jobs.pass_tables import as_csv, utc_texts


@checked
def reentry(
    orbits: Data,
    *,
    until: Time = None,
    object_id: str | None = None,
    shape: Config = None,
    lightcurve: object = (),
    out: PathLike | None = None,
    config: Config = None,
    space_weather: Data = None,
) -> job.Reentry:
    """Predict when an object re-enters, from its TLE history or its fused orbit.

    Args:
        until: A UTC time such as ``2018-03-30T00:00:00``. Nothing known only later is used.
        object_id: A number, designator or name, if the files hold several objects.
        shape: A model file, whose attitude law or spin gives the drag area.
        lightcurve: What `lightcurve` returned, or its ``lightcurve.json``; one or several.
        out: A folder for the summary, the RDM, the ground track and the plot.

    Returns:
        The ``summary``, the ``rdm`` and the ``warnings``.
    """
    warnings: list[Problem] = []
    settings, until_tai_ns = load_settings(config), None if until is None else tai_ns_of(until)
    curves = lightcurve if isinstance(lightcurve, list | tuple | Iterator) else [lightcurve]
    result = job.reentry(
        load_messages(orbits, warnings),
        settings,
        load_environment(settings, space_weather),
        until_tai_ns=until_tai_ns,
        label=None if object_id is None else str(object_id),
        model=None if shape is None else load_model(shape),
        verdicts=[_verdicts(one) for one in curves],
        warnings=warnings,
    )
    if out is not None:
        write_folder(Path(out), "reentry", _files(result))
    return result


def _verdicts(given: Data) -> Verdicts:
    if isinstance(given, Mapping):
        return read_verdicts(given, "")
    file = only(files_of(given, "lightcurve"), "lightcurve")
    if isinstance(file, Path) and file.is_dir():
        file /= "lightcurve.json"
    return read_verdicts(decode(content(file), str(file))[0].encode(), str(file))


def _files(result: job.Reentry) -> dict[str, str]:
    from orbfuse_fusion.report.reentry_plot import reentry_plot

    name, found = result.summary["object"], result.prediction
    stem = file_stems([name])[name]
    files = {f"{stem}.reentry.json": json.dumps(result.summary, indent=2) + "\n"}
    if found is None or result.rdm is None:
        return files
    track, title = found.ground_track(), f"{name}: re-entry at {result.summary['epoch']} UTC"
    files[f"{stem}.rdm"] = write(result.rdm).text
    files[f"{stem}.reentry.svg"] = reentry_plot(found, track, title=title)
    if track is not None:
        files[f"{stem}.track.csv"] = as_csv(
            {
                "time": utc_texts(track.tai_ns),
                "latitude_deg": np.degrees(track.latitude_rad).round(2).tolist(),
                "longitude_deg": np.degrees(track.longitude_rad).round(2).tolist(),
            }
        )
    return files
