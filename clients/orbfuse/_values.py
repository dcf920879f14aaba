"""What may stand in place of a path. Nothing here imports the numerical code."""

import json
import math
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Literal, Protocol, runtime_checkable

import numpy as np

from orbfuse._tables import as_csv, is_row
from orbfuse_ccsds import Epoch, Message, OrbfuseError, Reading, Writing, write
from orbfuse_ccsds.checks import check
from orbfuse_ccsds.epochs import DAY_NS
from orbfuse_ccsds.files import list_files
from orbfuse_ccsds.foreign import b3, iod, tle
from orbfuse_ccsds.log import Log
from orbfuse_ccsds.text import read_limited

Data = Annotated[object, "a path, text, bytes, a file, a message, a table, a result, or several"]
Config = Annotated[object, "TOML as a path, text, bytes or a file; or a mapping"]
Role = Literal["prior", "ephemeris", "sensors"]

_ONE_LINE = re.compile(
    "|".join([r'<[?\w]|\[\s*\{|\{\s*"', *(f.LOOKS_LIKE_LINE.pattern for f in (tle, iod, b3))])
)
_WGS72_RADIUS_KM = 6378.135
_MINUTES_A_DAY = 1440


@dataclass(frozen=True, slots=True)
class Document:
    """A file that is in memory. Warnings and products call it by its name."""

    name: str
    data: bytes

    def __str__(self) -> str:
        return self.name


@runtime_checkable
class Product(Protocol):
    """A `Result` or an `Orbit`, which gives what the argument that it stands for needs."""

    def _as_input(self, role: Role) -> "Sequence[Document | Message]": ...


File = Path | Document
Part = File | Message | Product


def parts_of(data: Data, argument: str) -> list[Part]:
    """Return what an argument holds. A file object is read here, so the list can be used twice.

    What has no name of its own is called ``<argument>``, then ``<argument 2>`` and so on.
    """
    found: list[Part] = []

    def name() -> str:
        return f"<{argument} {len(found) + 1}>" if found else f"<{argument}>"

    for value in _each(data):
        found.append(_part(value, name()))
    return found


def files_of(data: Data, argument: str, role: Role = "prior") -> list[File]:
    """Return the files and folders of an argument, with its messages written as KVN."""
    return [
        Document(part.source, write(part).text.encode()) if isinstance(part, Message) else part
        for part in resolved(parts_of(data, argument), role)
    ]


def resolved(parts: Iterable[Part], role: Role) -> Iterator[File | Message]:
    """Yield the parts, with what each result gives in a role."""
    for part in parts:
        if isinstance(part, File | Message):
            yield part
        else:
            yield from part._as_input(role)


def within_folders(files: Sequence[File]) -> list[File]:
    """Return the files, and those of the folders among them."""
    paths = [file for file in files if isinstance(file, Path)]
    return [*list_files(paths), *(file for file in files if isinstance(file, Document))]


def only(files: Sequence[File], argument: str) -> File:
    """Return the one file that an argument may be."""
    if len(files) != 1:
        cause = f"{argument} is {len(files)} files or values"
        raise OrbfuseError("ARGUMENT_INVALID", cause, "Give one")
    return files[0]


def content(file: File) -> bytes:
    """Return a file's bytes."""
    return file.data if isinstance(file, Document) else read_limited(file)


def _each(data: Any) -> Iterator[object]:
    """Yield the values of nested collections. Lines of text are one value, as are rows."""
    if data is None:
        return
    if isinstance(data, Reading):
        yield from data.messages
        return
    if isinstance(data, np.ndarray) and data.dtype.kind in "OU":
        data = data.tolist()
    is_whole = isinstance(data, str | bytes | bytearray | memoryview | Mapping | np.ndarray)
    is_table = any(hasattr(data, name) for name in ("columns", "colnames", "_asdict"))
    if getattr(data, "ndim", 0) == 1 and hasattr(data, "reset_index"):
        is_table = not all(isinstance(label, int) for label in data.index)
    if is_whole or is_table or hasattr(data, "read") or not isinstance(data, Iterable):
        yield data
        return
    values = list(data)
    if values and _are_lines(values):
        yield "".join(line.rstrip("\r\n") + "\n" for line in values)
    elif values and (all(map(is_row, values)) or _are_rows(values)):
        yield values
    else:
        for value in values:
            yield from _each(value)


def _are_lines(values: list[Any]) -> bool:
    if not all(isinstance(line, str) and "\n" not in line[:-1] for line in values):
        return False
    return any(_is_text(line) and line[0] not in "[{" for line in values)


def _are_rows(values: list[Any]) -> bool:
    """Tell rows under their headings from lists of paths, or of the lines of TLEs."""
    first = values[0]
    if not all(isinstance(row, list | tuple) for row in values) or len(first) < 2:
        return False
    return all(
        isinstance(name, str) and name[:1].isalpha() and not ("." in name or _exists(name))
        for name in first
    )


def _is_text(text: str) -> bool:
    return bool("\n" in text or _ONE_LINE.match(text)) and not _exists(text)


def _exists(text: str) -> bool:
    return os.path.exists(text)  # noqa: PTH110 (pathlib raises for a name that is too long)


def _part(value: Any, name: str) -> Part:
    if isinstance(value, File):
        return value
    if isinstance(value, Message):
        return _message(value, name)
    if isinstance(value, str) and _is_text(value):
        return Document(name, value.encode(errors="replace"))
    if isinstance(value, str | os.PathLike):
        if "\0" in (path := os.fsdecode(value)) or not path:
            cause = f"{path[:40]!r} is neither a path nor the text of a file"
            raise OrbfuseError("ARGUMENT_INVALID", cause, "Check what is passed", name)
        return Path(path)
    if isinstance(value, bytes | bytearray | memoryview):
        return Document(name, bytes(value))
    if isinstance(value, Product):
        return value
    if isinstance(value, Writing):
        return Document(name, value.text.encode())
    if (table := as_csv(value, name)) is not None:
        return Document(name, table)
    if hasattr(value, "read"):
        return _opened(value, name)
    # What `propagate` returns.
    if isinstance(oem := getattr(value, "oem", None), Message):
        return _message(oem, name)
    # Skyfield's satellite holds the record, and a name.
    if hasattr(record := getattr(value, "model", value), "no_kozai"):
        return Document(name, _element_set(record, getattr(value, "name", "") or "", name))
    cause = f"A value of type {type(value).__name__} cannot be read"
    remedy = "Give a path, text, bytes, an open file, a message, a table with headings or a result"
    raise OrbfuseError("ARGUMENT_INVALID", cause, remedy, name)


def _message(message: Message, name: str) -> Document | Message:
    """Return a message that was read as it is. One that a program built goes through the reader."""
    message = message if message.source else replace(message, source=name)
    if message.line is None:
        return Document(message.source, write(message).text.encode())
    check(message, Log(message.source))
    return message


def _opened(file: Any, name: str) -> Document:
    name = own if isinstance(own := getattr(file, "name", None), str) and own else name
    try:
        data = file.read()
    except (OSError, ValueError) as error:
        remedy = "Give a file that is open for reading, best in binary mode"
        cause = f"The file cannot be read: {str(error).rstrip('.')}"
        raise OrbfuseError("FILE_UNREADABLE", cause, remedy, name) from None
    return Document(name, data.encode(errors="replace") if isinstance(data, str) else bytes(data))


def _element_set(record: Any, object_name: str, source: str) -> bytes:
    """Return an sgp4 ``Satrec`` as an OMM in JSON, which rounds nothing to a TLE's columns."""
    if record.radiusearthkm != _WGS72_RADIUS_KM:
        cause = "The Satrec has no elements, or is not on the constants of WGS 72"
        remedy = "Make it with sgp4's default, which every catalogue's elements are fitted with"
        raise OrbfuseError("THEORY_UNSUPPORTED", cause, remedy, source)
    whole_days, rest = divmod(record.jdsatepoch - 2_400_000.5, 1)
    days, ns = divmod(round((rest + record.jdsatepochF) * 86_400e6) * 1000, DAY_NS)
    launch = re.fullmatch(r"(\d\d)(\d{3}[A-Z]{1,3})", str(getattr(record, "intldesg", "")).strip())
    designator = f"{19 + (launch[1] < '57')}{launch[1]}-{launch[2]}" if launch else ""
    turns_a_day = _MINUTES_A_DAY / math.tau
    fields = {
        "OBJECT_NAME": object_name,
        "OBJECT_ID": designator,
        "EPOCH": str(Epoch(int(whole_days) + days, ns)),
        "MEAN_MOTION": record.no_kozai * turns_a_day,
        "ECCENTRICITY": record.ecco,
        "INCLINATION": math.degrees(record.inclo),
        "RA_OF_ASC_NODE": math.degrees(record.nodeo),
        "ARG_OF_PERICENTER": math.degrees(record.argpo),
        "MEAN_ANOMALY": math.degrees(record.mo),
        "EPHEMERIS_TYPE": int(record.ephtype),
        "CLASSIFICATION_TYPE": record.classification if record.classification.isalpha() else "U",
        "NORAD_CAT_ID": record.satnum,
        "ELEMENT_SET_NO": record.elnum,
        "REV_AT_EPOCH": record.revnum,
        "BSTAR": record.bstar,
        "MEAN_MOTION_DOT": record.ndot * turns_a_day * _MINUTES_A_DAY,
        "MEAN_MOTION_DDOT": record.nddot * turns_a_day * _MINUTES_A_DAY**2,
    }
    return json.dumps([fields]).encode()
