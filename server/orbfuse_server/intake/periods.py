"""How new rows of a sensors file join a sensor's earlier ones."""

from collections.abc import Mapping, Sequence
from typing import Any

from sqlalchemy import Connection, Row, func, select

from orbfuse_ccsds import Problem
from orbfuse_fusion.earth.time import parse_utc
from orbfuse_fusion.exchange.sensors_file import MODEL_COLUMNS, as_one_row, periods_of
from orbfuse_server.intake.sites import distance_m
from orbfuse_server.store.schema import tracks

Cells = Mapping[str, str]
_DATE = "valid_from"


def joined(row: Row[Any], given: Cells) -> dict[str, Any]:
    """Return a sensor's columns after an import.

    Several rows are its whole history. One row with a new date is added to that, and any other
    takes the place of the row of its date or, with none, of the row that it is most like.
    """
    stored, (*earlier, new) = periods_of(row.cells), periods_of(given)
    if earlier:
        return {"cells": given, "replaced": None}
    dates = [cells.get(_DATE) for cells in stored]
    if _DATE in new and new[_DATE] not in dates:
        # The date comes late for a row that was sent without one: the row before it returns.
        if row.replaced and row.replaced.get(_DATE, "") < new[_DATE]:
            undone = (row.replaced.get(_DATE), _model(new))
            stored = [row.replaced if (c.get(_DATE), _model(c)) == undone else c for c in stored]
        return {"cells": as_one_row([*stored, new]), "replaced": None}
    if _DATE in new:
        place = dates.index(new[_DATE])
    else:
        ranks = [(round(distance_m(c, new)), _model(c) != _model(new)) for c in stored]
        place = max(n for n, rank in enumerate(ranks) if rank == min(ranks))
        new = new | {name: text for name, text in stored[place].items() if name == _DATE}
    columns: dict[str, Any] = {"cells": as_one_row([*stored[:place], new, *stored[place + 1 :]])}
    return columns | ({"replaced": stored[place]} if _model(new) != _model(stored[place]) else {})


def reinterpretation(connection: Connection, row: Row[Any], cells: Cells) -> Problem | None:
    """Return a warning if new cells would change a row under which tracks have been taken."""
    before = {period.get(_DATE): period for period in periods_of(row.cells)}
    periods, count, changes = periods_of(cells), 0, list[str]()
    ends = [period[_DATE] for period in periods[1:]]
    for period, end in zip(periods, [*ends, None], strict=True):
        old = before.get(period.get(_DATE))
        if old is None or _model(old) == _model(period):
            continue
        if row.replaced and end and _model(row.replaced) == _model(period):
            continue
        if taken := _count(connection, row.id, period.get(_DATE), end):
            count, changes = count + taken, [*changes, *_changes(old, period)]
    if not count:
        return None
    return Problem(
        reason="OLD_TRACKS_REINTERPRETED",
        cause=f"{count} tracks of {row.name} are now read with {', '.join(changes)}",
        remedy=(
            "If the sensor has changed, import the row again with the date as valid_from, and "
            "earlier tracks get their row back. If the old row was wrong, --correction says so"
        ),
        sensor_id=row.id,
    )


def _model(cells: Cells) -> dict[str, str]:
    return {name: cells[name] for name in MODEL_COLUMNS if name in cells}


def _changes(old: Cells, new: Cells) -> Sequence[str]:
    moved_m = distance_m(old, new)
    others = [name for name in MODEL_COLUMNS[3:] if old.get(name) != new.get(name)]
    site = [f"a site that is {moved_m:.4g} m from the old one"] if moved_m else []
    return [*site, *(f"another {name}" for name in others)] or ["another site"]


def _count(connection: Connection, sensor: str, start: str | None, end: str | None) -> int:
    named = (tracks.c.sensor == sensor) | (tracks.c.transmitter == sensor)
    query = select(func.count()).where(named, tracks.c.state == "accepted")
    if start:
        query = query.where(tracks.c.stop_tai_ns >= parse_utc(start))
    if end:
        query = query.where(tracks.c.start_tai_ns < parse_utc(end))
    return connection.scalar(query) or 0
