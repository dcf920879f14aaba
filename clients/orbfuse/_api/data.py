"""The tables of Earth orientation, leap seconds and space weather."""

import datetime
import http.client
import os
import urllib.request
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from orbfuse_ccsds.errors import OrbfuseError
from orbfuse_fusion.earth import folder
from orbfuse_fusion.earth.leap_seconds import (
    MJD_ORDINAL,
    packaged_leap_seconds,
    parse_leap_seconds,
)
from orbfuse_fusion.earth.orientation import packaged_orientation, parse_orientation
from orbfuse_fusion.earth.space_weather import parse_space_weather
from orbfuse_fusion.earth.time import format_mjd

_LARGEST_BYTES = 32 * 2**20
_TIMEOUT_S = 60


@dataclass(frozen=True)
class _Span:
    """The first day of a table, the last that is measured, and the last of all."""

    first_mjd: int
    measured_mjd: int | None
    last_mjd: int

    @property
    def newness(self) -> int:
        return self.last_mjd if self.measured_mjd is None else self.measured_mjd


@dataclass(frozen=True)
class _Table:
    name: str
    file: str
    publisher: str
    read: Callable[[bytes, str], Any]
    packaged: Callable[[], Any] | None


# The leap seconds come first, since the orientation is dated by them.
_TABLES = (
    _Table(
        "leap_seconds",
        folder.LEAP_SECONDS_FILE,
        "https://hpiers.obspm.fr/iers/bul/bulc",
        parse_leap_seconds,
        packaged_leap_seconds,
    ),
    _Table(
        "earth_orientation",
        folder.ORIENTATION_FILE,
        "https://datacenter.iers.org/data/9",
        parse_orientation,
        packaged_orientation,
    ),
    _Table(
        "space_weather",
        folder.SPACE_WEATHER_FILE,
        "https://celestrak.org/SpaceData",
        parse_space_weather,
        None,
    ),
)


def data_status() -> dict[str, Any]:
    """Return where each table in use comes from, what it spans and how old it is."""
    tables = {table.name: _entry(*_in_use(table)) for table in _TABLES}
    return {"folder": str(folder.tables_folder()), "tables": tables}


def update_data(source: str | os.PathLike[str] | None = None) -> dict[str, Any]:
    """Fetch the tables from their publishers, or from a mirror's address or a folder.

    A table is replaced only by one that reads well and is no older. The result is
    ``data_status()`` with each table's ``update``: ``updated``, ``current`` or ``failed``.
    """
    outcomes = {}
    for table in _TABLES:
        try:
            outcomes[table.name] = {"update": _update(table, str(source or table.publisher))}
        except OrbfuseError as error:
            outcomes[table.name] = {"update": "failed", "error": str(error)}
    status = data_status()
    for name, outcome in outcomes.items():
        status["tables"][name].update(outcome)
    return status


def _update(table: _Table, base: str) -> str:
    address = f"{base.rstrip('/')}/{table.file}"
    data = _fetch(address)
    offered, (origin, held, _) = _span(table.read(data, address)), _in_use(table)
    path = folder.tables_folder() / table.file
    if held and offered.newness < held.newness:
        return "current"
    if origin == "fetched" and path.read_bytes() == data:
        return "current"
    path.parent.mkdir(parents=True, exist_ok=True)
    # A run that starts meanwhile sees the old file or the new one, never a part.
    partial = path.with_name(f".{table.file}.{os.getpid()}")
    try:
        partial.write_bytes(data)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    return "updated"


def _fetch(address: str) -> bytes:
    try:
        if not address.lower().startswith(("http://", "https://")):
            with Path(address).open("rb") as file:
                data = file.read(_LARGEST_BYTES + 1)
        else:
            with urllib.request.urlopen(address, timeout=_TIMEOUT_S) as response:
                data = response.read(_LARGEST_BYTES + 1)
                if response.length and len(data) <= _LARGEST_BYTES:
                    raise OSError("the transfer broke off")
        if len(data) > _LARGEST_BYTES:
            raise OSError("it is too large to be a table")
    except (OSError, ValueError, http.client.HTTPException) as error:
        why = getattr(error, "strerror", None) or getattr(error, "reason", None) or error
        raise OrbfuseError(
            reason="TABLE_UNAVAILABLE",
            cause=f"The file cannot be fetched: {why}",
            remedy="Try again later, or copy it to a folder and give that with --from",
            source=address,
        ) from None
    return data


def _in_use(table: _Table) -> tuple[str, _Span | None, str | None]:
    """Return a table's origin and span, or what is wrong with the fetched file."""
    packaged = _span(table.packaged()) if table.packaged else None
    if path := folder.fetched_table(table.file):
        try:
            fetched = _span(table.read(path.read_bytes(), str(path)))
        except OrbfuseError as error:
            return "damaged", None, str(error)
        if packaged is None or fetched.newness >= packaged.newness:
            return "fetched", fetched, None
    return "packaged" if packaged else "none", packaged, None


def _span(content: Any) -> _Span:
    return _Span(content.first_mjd, getattr(content, "last_measured_mjd", None), content.last_mjd)


def _entry(origin: str, span: _Span | None, error: str | None) -> dict[str, Any]:
    today = datetime.datetime.now(datetime.UTC).toordinal() - MJD_ORDINAL
    measured = span.measured_mjd if span else None
    entry = {
        "origin": origin,
        "first_day": format_mjd(span.first_mjd) if span else None,
        "measured_until": None if measured is None else format_mjd(measured),
        "last_day": format_mjd(span.last_mjd) if span else None,
        "age_days": None if measured is None else today - measured,
    }
    return entry | ({"error": error} if error else {})
