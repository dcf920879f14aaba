"""From the paths and values that a user gives to what the jobs take."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from orbfuse._values import (
    Config,
    Data,
    Document,
    File,
    Role,
    content,
    files_of,
    only,
    parts_of,
    resolved,
    within_folders,
)
from orbfuse_ccsds import Message, MessageError, OrbfuseError, Problem, read_bytes
from orbfuse_fusion.dynamics import environment
from orbfuse_fusion.dynamics.settings import FILE_SETTINGS
from orbfuse_fusion.earth.space_weather import parse_space_weather
from orbfuse_fusion.exchange.ocm_orbits import as_orbits
from orbfuse_fusion.exchange.sensors_file import parse_sensors
from orbfuse_fusion.jobs.inputs import JobInputs, assemble
from orbfuse_fusion.jobs.settings import Settings
from orbfuse_fusion.measurements.sensors import Sensor
from orbfuse_fusion.toml_file import Model, checked_table, parse_toml

PathLike = str | os.PathLike[str]

# Warnings that do not explain why nothing is left to work on.
_BESIDE_THE_POINT = ("DUPLICATE", "WEATHER_UNPHYSICAL")


def load_inputs(
    tracking: Data,
    *,
    prior: Data = None,
    sensors: Data = None,
    reference: Data = None,
    holdout: Data = None,
    config: Config = None,
    space_weather: Data = None,
    sensor_id: str = "",
    object_id: str = "",
    need_priors: bool = True,
) -> tuple[JobInputs, Settings]:
    """Read a job's arguments, and refuse them if they leave nothing to work on.

    Args:
        sensor_id: With ``object_id``, as in `load_messages`.
        need_priors: If false, measurements of objects that have no prior are enough.
    """
    warnings: list[Problem] = []
    settings = load_settings(config)
    inputs = assemble(
        sensors=() if sensors is None else load_sensors(sensors, warnings),
        tracking=load_messages(tracking, warnings, sensor_id, object_id, "ephemeris"),
        priors=load_messages(prior, warnings, object_id=object_id),
        references=load_messages(reference, warnings, role="ephemeris"),
        holdout=load_messages(holdout, warnings, sensor_id, object_id),
        settings=settings,
        environment=load_environment(settings, space_weather),
        warnings=warnings,
        trust_labels=need_priors,
    )
    if not inputs.campaign.priors and (need_priors or not inputs.unmatched):
        raise _nothing_left(inputs, need_priors)
    idle = _idle_settings(inputs, settings)
    return dataclasses.replace(inputs, warnings=(*inputs.warnings, *idle)), settings


def load_settings(config: Config) -> Settings:
    """Return the settings, with the files that they name placed relative to their own."""
    if config is None or isinstance(config, Settings):
        return config or Settings()
    settings, file = load_toml(config, "config", Settings)
    placed = {
        name: str(beside(file, named))
        for name in FILE_SETTINGS
        if (named := getattr(settings.forces, name))
    }
    return settings.model_copy(update={"forces": settings.forces.model_copy(update=placed)})


def load_toml(given: Config, argument: str, model: type[Model]) -> tuple[Model, File]:
    """Return settings, a scenario or a shape, and the file that refusals should name."""
    if isinstance(given, Mapping):
        file: File = Document(f"<{argument}>", b"")
        return checked_table(_as_toml_gives(given), str(file), model), file
    file = _one_file(given, argument, ".toml")
    return parse_toml(content(file), str(file), model), file


def beside(file: File, name: str | Path) -> Path:
    """Return where a path that a file names leads. From memory, it starts at the working folder."""
    return file.parent / name if isinstance(file, Path) else Path(name)


def load_environment(settings: Settings, space_weather: Data = None) -> environment.Environment:
    """Read the tables that the settings and the user name."""
    file = None if space_weather is None else _one_file(space_weather, "space_weather", ".csv")
    if not isinstance(file, Document):
        return environment.load_environment(settings.forces, file)
    loaded = environment.load_environment(settings.forces)
    weather = parse_space_weather(file.data, file.name)
    return dataclasses.replace(
        loaded, earth=dataclasses.replace(loaded.earth, space_weather=weather)
    )


def load_sensors(given: Data, warnings: list[Problem]) -> tuple[Sensor, ...]:
    """Read tables of sensors. Of a folder, every CSV and xlsx file is one."""
    if not (named := files_of(given, "sensors", "sensors")):
        raise OrbfuseError("SENSORS_EMPTY", "There is no sensor", "Give a table with a row a site")
    sensors: dict[str, Sensor] = {}
    for file in (file for one in named for file in _files_at(one, ".csv", ".xlsx")):
        for sensor in parse_sensors(content(file), str(file), warnings):
            if sensors.setdefault(sensor.id.casefold(), sensor) != sensor:
                cause = f"Another file describes the sensor {sensor.id} otherwise"
                raise MessageError("SENSOR_REPEATED", cause, "Keep one row", str(file))
    return tuple(sensors.values())


def load_messages(
    given: Data,
    warnings: list[Problem],
    sensor_id: str = "",
    object_id: str = "",
    role: Role = "prior",
) -> list[Message]:
    """Read files, folders and values. In a folder, a file of no known format is only warned of.

    Args:
        sensor_id: With ``object_id``, stands in where a table of tracking has no such column.
        object_id: It also names an ephemeris that has only its file's name, if there is one file.
        role: What an earlier result stands for.
    """
    parts = list(resolved(parts_of(given, "data"), role))
    named = [part for part in parts if isinstance(part, File)]
    messages, files = list[Message](), within_folders(named)
    for file in files:
        try:
            data = content(file)
            reading = read_bytes(data, str(file), sensor_id=sensor_id, object_id=object_id)
            if object_id and len(files) > 1 and reading.format in ("itc", "stk"):
                reading = read_bytes(data, str(file))
        except MessageError as error:
            if file in named or error.problem.reason != "FORMAT_UNKNOWN":
                raise
            cause = "The file is in no format that orbfuse reads, and is passed over"
            warnings.append(Problem(reason="FILE_UNUSED", cause=cause, source=str(file)))
        else:
            messages += as_orbits(reading.messages, warnings)
            warnings += reading.warnings
    return messages + as_orbits((part for part in parts if isinstance(part, Message)), warnings)


def _as_toml_gives(value: Any) -> Any:
    """Return nested values with text for keys and paths, and without what is ``None``."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _as_toml_gives(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [_as_toml_gives(item) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _files_at(file: File, suffix: str, *others: str) -> list[File]:
    """Return a file, or a folder's own files of one kind."""
    if isinstance(file, Document) or not file.is_dir():
        return [file]
    found = sorted(f for f in file.glob("[!.~]*") if f.suffix.lower() in (suffix, *others))
    if not found:
        cause = f"The folder holds no {suffix} file"
        raise MessageError("FOLDER_EMPTY", cause, "Name the file itself", str(file))
    return [*found]


def _one_file(given: Data, argument: str, suffix: str) -> File:
    named = only(files_of(given, argument), argument)
    first, *others = _files_at(named, suffix)
    if others:
        cause = f"The folder holds several {suffix} files"
        raise MessageError("FOLDER_AMBIGUOUS", cause, "Name the one that is meant", str(named))
    return first


def _idle_settings(inputs: JobInputs, settings: Settings) -> list[Problem]:
    """Warn of tables for objects that no orbit is given for: a slip there would go unnoticed."""
    idle = [
        name for name in settings.objects if inputs.catalogue and not inputs.catalogue.find(name)
    ]
    cause = f"No orbit is given for {', '.join(idle[:10])} of the settings' [objects]"
    remedy = "If one is meant for an object of this run, check its id and its aliases"
    return [Problem(reason="SETTINGS_UNUSED", cause=cause, remedy=remedy)] if idle else []


def _nothing_left(inputs: JobInputs, need_priors: bool) -> OrbfuseError:
    """Return the refusal that best explains why no measurement can be used."""
    excused = _BESIDE_THE_POINT + (() if need_priors else ("PRIOR_MISSING", "OBJECT_UNIDENTIFIED"))
    if inputs.failed and not inputs.unmatched:
        # An ephemeris was to be fitted, and the reason holds its own place and remedy.
        first = next(iter(inputs.failed.values()))
        return OrbfuseError("NOTHING_TO_FIT", first.reason.rstrip("."), "")
    # References of other objects are to blame only if nothing else is.
    for fault in sorted(inputs.warnings, key=lambda fault: fault.reason == "REFERENCE_UNUSED"):
        if fault.reason in inputs.unused and fault.reason not in excused:
            cause = f"{fault.cause}, and nothing else can be used"
            remedy = fault.remedy or "Give other tracking"
            return OrbfuseError(fault.reason, cause, remedy, fault.source, fault.line)
    held = f", only {', '.join(inputs.unused)}" if inputs.unused else ""
    return OrbfuseError(
        reason="NOTHING_TO_FIT",
        cause=f"The tracking holds no angles, ranges or range rates{held}",
        remedy="Give TDM, CRD, IOD or B3 files, or tables, that do",
    )
