"""``orbfuse.lightcurve`` and ``orbfuse.synthetic_curve``."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from orbfuse._api._arguments import checked, tai_ns_of
from orbfuse._api._files import (
    PathLike,
    load_environment,
    load_messages,
    load_sensors,
    load_settings,
    load_toml,
)
from orbfuse._api._folder import write_folder
from orbfuse._times import Time
from orbfuse._values import Config, Data, content, files_of, within_folders
from orbfuse_ccsds import Message, OrbfuseError, Problem, write
from orbfuse_ccsds.text import decode
from orbfuse_ccsds.workbook import is_workbook
from orbfuse_fusion.exchange.catalogue import Catalogue
from orbfuse_fusion.exchange.file_names import file_stems
from orbfuse_fusion.jobs import lightcurve as job
from orbfuse_fusion.measurements.sensors import Sensor
from orbfuse_fusion.photometry.shape import Model
from orbfuse_fusion.photometry.tables import is_brightness_table, table_as_tdm

_MOST_SAMPLES = 200_000


@checked
def lightcurve(
    tracking: Data,
    *,
    orbit: Data,
    sensors: Data,
    shape: Config = None,
    sensor_id: str | None = None,
    out: PathLike | None = None,
    config: Config = None,
    space_weather: Data = None,
) -> dict[str, Any]:
    """Tell stable from tumbling and find the period of each pass; return what ``--json`` prints.

    Args:
        tracking: TDM or IOD files with brightness, or tables such as ``echoes.csv``.
        shape: A model file. With it, the pole and the true period are fitted.
        sensor_id: The site of a table that names none.
        out: A folder for each curve's table and plot, and for ``lightcurve.json``.
    """
    settings, warnings = load_settings(config), list[Problem]()
    sites, model = load_sensors(sensors, warnings), None if shape is None else load_model(shape)
    messages = _tracking(tracking, sites, sensor_id, warnings)
    orbits, environment = load_messages(orbit, warnings), load_environment(settings, space_weather)
    result = job.light_curves(
        messages, orbits, sites, environment, settings, model=model, warnings=warnings
    )
    summary = job.summarise_curves(result)
    if out is not None:
        verdicts = {"lightcurve.json": json.dumps(summary, indent=2) + "\n"}
        write_folder(Path(out), "lightcurve", _files(result) | verdicts)
    return summary


@checked
def synthetic_curve(
    model: Config,
    *,
    orbit: Data,
    sensors: Data,
    start: Time,
    seconds: float,
    out: PathLike,
    step_s: float = 1.0,
    noise_mag: float = 0.0,
    seed: int = 0,
    object_id: str | None = None,
    sensor_id: str | None = None,
    config: Config = None,
    space_weather: Data = None,
) -> dict[str, Any]:
    """Write a shape's magnitudes as ``synthetic.tdm``; return what ``--json`` prints.

    Args:
        object_id: Needed if the orbits are of several objects; likewise ``sensor_id``.
    """
    if not (step_s >= 1e-4 and 0 < seconds <= min(_MOST_SAMPLES * step_s, 1e7)):
        cause = f"{seconds:g} s in steps of {step_s:g} s cannot be sampled"
        remedy = f"Give a positive span and step, for at most {_MOST_SAMPLES:,} samples"
        raise OrbfuseError("SPAN_INVALID", cause, remedy)
    if not (0 <= noise_mag <= 5 and seed >= 0):
        remedy = "Give a noise from 0 to 5 magnitudes, and a seed of 0 or more"
        raise OrbfuseError("NOISE_INVALID", "The noise or its seed is out of range", remedy)
    settings, warnings = load_settings(config), list[Problem]()
    environment = load_environment(settings, space_weather)
    catalogue = Catalogue(load_messages(orbit, warnings), settings.objects, environment.earth)
    sites = {site.id: site for site in load_sensors(sensors, warnings)}
    name = _one_of(catalogue.ids, object_id and (catalogue.find(object_id) or object_id), "object")
    site = sites[_one_of(list(sites), sensor_id, "sensor")]
    steps_ns = np.rint(np.arange(int(seconds / step_s + 1e-9) + 1) * step_s * 1e9)
    tags_ns = tai_ns_of(start) + steps_ns.astype(np.int64)
    tdm = job.synthetic_tdm(
        load_model(model),
        catalogue,
        name,
        site,
        tags_ns,
        environment,
        noise_mag=noise_mag,
        seed=seed,
    )
    write_folder(Path(out), "synthetic-curve", {"synthetic.tdm": write(tdm).text})
    values = tdm.segments[0].records.value
    return {
        "object": name,
        "sensor": site.id,
        "samples": len(values),
        "hidden": len(tags_ns) - len(values),
        "brightest_mag": float(values.min()),
        "faintest_mag": float(values.max()),
        "warnings": [str(warning) for warning in (*warnings, *catalogue.warnings)],
    }


def _tracking(
    given: Data, sites: Sequence[Sensor], sensor_id: str | None, warnings: list[Problem]
) -> list[Message]:
    """Read messages and tables of brightness."""
    named = files_of(given, "tracking")
    messages, doubts, tables = list[Message](), list[Problem](), set()
    for file in within_folders(named):
        data = content(file)
        head = data[:2000].replace(b"\0", b"").decode(errors="replace")
        if is_workbook(data):
            head = decode(data, str(file))[0][:2000]
        if is_brightness_table(head):
            text, more = decode(data, str(file))
            messages.append(table_as_tdm(text, str(file), sites, sensor_id))
            warnings += more
            tables.add(str(file))
    messages += load_messages([file for file in named if str(file) not in tables], doubts)
    warnings += [doubt for doubt in doubts if doubt.source not in tables]
    return messages


def load_model(shape: Config) -> Model:
    """Read a shape."""
    return load_toml(shape, "shape", Model)[0]


def _one_of(names: list[str], wanted: str | None, what: str) -> str:
    found = [name for name in names if wanted is None or name.casefold() == wanted.casefold()]
    if len(found) != 1:
        cause = f"There is no {what} {wanted}" if wanted else f"There is not just one {what}"
        remedy = f"Name one with --{what}, such as {', '.join(names[:5])}" if names else "Give one"
        raise OrbfuseError(f"{what.upper()}_UNKNOWN", cause, remedy)
    return found[0]


def _files(result: job.LightCurves) -> dict[str, str]:
    from orbfuse_fusion.report.light_curve_plot import light_curve_plot

    files, stems = {}, file_stems({verdict.curve.object_id for verdict in result.verdicts})
    for number, verdict in enumerate(result.verdicts, 1):
        stem = f"{stems[verdict.curve.object_id]}.curve-{number}"
        files[f"{stem}.csv"] = job.curve_csv(result, verdict)
        files[f"{stem}.svg"] = light_curve_plot(verdict, result.modelled(verdict))
    return files
