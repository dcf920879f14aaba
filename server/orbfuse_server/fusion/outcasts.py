"""The objects that break the joint run. Each is left out of it until its data changes."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from sqlalchemy import Connection, Row, select, update

from orbfuse_ccsds import Problem
from orbfuse_server.store import queue
from orbfuse_server.store.database import counter, set_counter
from orbfuse_server.store.schema import counters, objects

WARNING = Problem(
    reason="LEFT_OUT_OF_CALIBRATION",
    cause="The sensors are calibrated without this object, since the joint run breaks down with it",
    remedy="Check its latest messages, and report the entry in the server's log",
)
_PREFIX = "outcast/"  # With an object's number, the counter of its revision at that time.
_MOST_AT_ONCE = 3
_Member = TypeVar("_Member")


def search(group: Sequence[_Member], runs: Callable[[Sequence[_Member]], bool]) -> list[_Member]:
    """Return the few members without which a failing group runs, or none if there are no such.

    Bisection finds the first member that breaks the run of those before it.
    """
    rest, found = list(group), list[_Member]()
    while len(rest) > 1 and len(found) < _MOST_AT_ONCE:
        good, bad = 0, len(rest)
        while bad - good > 1:
            middle = (good + bad) // 2
            good, bad = (middle, bad) if runs(rest[:middle]) else (good, middle)
        found.append(rest.pop(good))
        if good == len(rest) or runs(rest):
            return found
    return []


def cast_out(connection: Connection, rows: Sequence[Row[Any]], change: int) -> None:
    """Leave some objects out, as they were at these rows, and queue the runs that follow."""
    ids = [row.id for row in rows]
    for row in rows:
        set_counter(connection, f"{_PREFIX}{row.id}", row.revision)
    connection.execute(update(objects).where(objects.c.id.in_(ids)).values(in_group=False))
    queue.enqueue(connection, ids, queue.FRESH, change)
    queue.enqueue_calibration(connection, change)


def numbers(connection: Connection) -> list[int]:
    """Return the objects that are left out at present."""
    marks = connection.execute(select(counters).where(counters.c.name.startswith(_PREFIX)))
    revisions = {int(name.removeprefix(_PREFIX)): value for name, value in marks}
    rows = connection.execute(
        select(*objects.c["id", "revision"]).where(objects.c.id.in_(revisions))
    )
    return [row.id for row in rows if row.revision == revisions[row.id]]


def is_one(connection: Connection, row: Row[Any]) -> bool:
    """Say whether an object with data is left out."""
    return bool(counter(connection, f"{_PREFIX}{row.id}") == row.revision)
