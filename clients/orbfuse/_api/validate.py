"""Checking files without using them."""

import os
import re
from dataclasses import dataclass
from typing import TYPE_CHECKING

from orbfuse._api._arguments import checked
from orbfuse._values import Data, File, content, files_of, within_folders
from orbfuse_ccsds import Message, MessageError, Ocm, Oem, Problem, Tdm, read_bytes
from orbfuse_ccsds.text import decode

if TYPE_CHECKING:
    from orbfuse_ccsds.schemas import Schemas

_SETTINGS = re.compile(r"(?:\s|#[^\n]*+)*+\[[A-Za-z][^\]\n]*\]")


@dataclass(frozen=True, slots=True, kw_only=True)
class Validation:
    """The verdict on one file.

    Attributes:
        type: ``tdm``, ``oem``, ``opm``, ``omm``, ``ocm``, ``rdm``, or ``ndm`` for a combined
            message; ``sensors``, ``settings`` or ``space_weather``; ``None`` if it is unreadable.
        format: As in `orbfuse_ccsds.Reading`, or ``toml``; ``None`` if the file could not be read.
        segments: Over all messages. An OPM, OMM or RDM is one segment of one record.
        records: Tracking records and states, over all messages; or sites, tables or days.
    """

    file: str
    type: str | None = None
    format: str | None = None
    segments: int = 0
    records: int = 0
    warnings: tuple[Problem, ...] = ()
    errors: tuple[Problem, ...] = ()

    @property
    def valid(self) -> bool:
        """Whether the file is accepted, with or without warnings."""
        return not self.errors


@checked
def validate(
    files: Data,
    *,
    strict: bool = False,
    xsd: str | os.PathLike[str] | None = None,
) -> list[Validation]:
    """Return a verdict on each file, and on each file in a folder.

    Args:
        strict: Count every warning as an error.
        xsd: A folder of NDM/XML schemas to validate against as well.
    """
    schemas = None
    if xsd is not None:
        from orbfuse_ccsds.schemas import Schemas

        schemas = Schemas(xsd)
    verdicts = []
    for given in files_of(files, "files"):
        try:
            paths = within_folders([given])
        except MessageError as error:
            verdicts.append(Validation(file=str(given), errors=(error.problem,)))
        else:
            verdicts += [_judge(path, strict, schemas) for path in paths]
    return verdicts


def _judge(path: File, strict: bool, schemas: "Schemas | None") -> Validation:
    try:
        data = content(path)
        try:
            reading = read_bytes(data, str(path))
        except MessageError as error:
            # A setting such as ``originator`` looks like KVN that lacks its first line.
            unknown = error.problem.reason in ("FORMAT_UNKNOWN", "VERSION_MISSING", "FILE_EMPTY")
            if not unknown or (verdict := _judge_other(data, path, strict)) is None:
                raise
            return verdict
        faults = schemas.faults(data, reading, str(path)) if schemas else []
    except MessageError as error:
        return Validation(file=str(path), errors=(error.problem,))
    kinds = {type(message).__name__.lower() for message in reading.messages}
    sizes = [size for message in reading.messages for size in _segment_sizes(message)]
    errors = reading.warnings if strict else reading.errors
    return Validation(
        file=str(path),
        type="ndm" if reading.combined or len(kinds) > 1 else kinds.pop(),
        format=reading.format,
        segments=len(sizes),
        records=sum(sizes),
        warnings=tuple(warning for warning in reading.warnings if warning not in errors),
        errors=(*errors, *faults),
    )


def _judge_other(data: bytes, path: File, strict: bool) -> Validation | None:
    """Return the verdict on settings, space weather or a sensors file; ``None`` if it is none."""
    from orbfuse_fusion.earth.space_weather import parse_space_weather
    from orbfuse_fusion.earth.space_weather_file import is_space_weather
    from orbfuse_fusion.exchange.sensors_file import is_sensors_file, read_rows

    source, warnings = str(path), list[Problem]()
    text, _ = decode(data, source)
    if source.lower().endswith(".toml") or _SETTINGS.match(text[:100_000]):
        from orbfuse_fusion.jobs.settings import parse_settings

        kind, form, records = "settings", "toml", len(parse_settings(data, source).model_fields_set)
    elif is_space_weather(text):
        kind, form = "space_weather", "table"
        records = len(parse_space_weather(data, source).values)
    elif is_sensors_file(text):
        kind, form, records = "sensors", "table", len(read_rows(data, source, warnings))
    else:
        return None
    found = {"errors" if strict else "warnings": tuple(warnings)}
    return Validation(file=source, type=kind, format=form, segments=1, records=records, **found)


def _segment_sizes(message: Message) -> list[int]:
    if isinstance(message, Tdm):
        return [len(segment.records) for segment in message.segments]
    if isinstance(message, Oem):
        return [len(segment.states) for segment in message.segments]
    if isinstance(message, Ocm):
        return [len(trajectory.rows) for trajectory in message.trajectories]
    return [1]
