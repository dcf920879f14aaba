"""Decisions on tracks, which overrule their labels. The latest that is not undone stands."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from sqlalchemy import Connection, Row, bindparam, select, update

from orbfuse_server.store.database import in_batches, now_us
from orbfuse_server.store.schema import decisions

SERVER = "server"
_IN_FORCE = (
    select(*decisions.c["id", "action", "track", "origin", "sensor", "label", "object", "decider"])
    .where(
        decisions.c.origin.in_(bindparam("origins", expanding=True)),
        decisions.c.action != "restore",
        decisions.c.undo_us.is_(None),
    )
    .order_by(decisions.c.id.desc())
)


class Decisions:
    """The decisions of one transaction.

    One holds for every copy of its track, or a duplicate would take an excluded track's place. A
    copy under another label is its sender's correction, and is free of it.
    """

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._by_origin: dict[str, list[Row[Any]]] = {}

    def load(self, origins: Iterable[str]) -> None:
        """Fetch those of many tracks at once."""
        for batch in in_batches(set(origins).difference(self._by_origin)):
            found = defaultdict(list)
            for row in self._connection.execute(_IN_FORCE, {"origins": batch}):
                found[row.origin].append(row)
            self._by_origin |= {origin: found[origin] for origin in batch}

    def on_copies(self, track: Row[Any], sensor: str) -> list[Row[Any]]:
        """Return the decisions on a track and on its copies under any label, the latest first."""
        self.load([track.origin])
        found = self._by_origin[track.origin]
        return [row for row in found if row.track == track.id or row.sensor == sensor]


def undo(connection: Connection, decision: Row[Any]) -> None:
    """End a decision. Its record stays."""
    undone = update(decisions).where(decisions.c.id == decision.id)
    connection.execute(undone.values(undo_us=now_us()))


def decision_on(track: Row[Any], action: str, decider: str, **columns: Any) -> dict[str, Any]:
    """Return the row that records a decision on a track."""
    of_track = {name: track._mapping[name] for name in ("origin", "sensor", "label")}
    made = {"action": action, "track": track.id, "decider": decider, "create_us": now_us()}
    return of_track | made | {"object": None, "note": "", "candidates": None} | columns
