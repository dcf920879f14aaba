"""Two objects made one, and two again. The id of the one comes to mean the other."""

from typing import Any

from sqlalchemy import Connection, Row, exists, insert, select

from orbfuse_server.intake.decisions import undo
from orbfuse_server.intake.directory import Directory, Rank
from orbfuse_server.intake.orbits import names_changed
from orbfuse_server.store.database import now_us
from orbfuse_server.store.schema import PRIOR_STANDS, coverage, decisions, objects, priors

MERGES = select(decisions).where(decisions.c.action == "merge", decisions.c.undo_us.is_(None))
# Selects the objects that only references speak of, and only by a name such as G16.
KNOWN_BY_NAME = (
    objects.c.reference
    & objects.c.sort_key.startswith("1")
    & (objects.c.designator == "")
    & (objects.c.declared_code == "")
    & ~exists().where(priors.c.object == objects.c.id, ~priors.c.reference, PRIOR_STANDS)
)
# Selects the catalogue's objects: not those that are merged, nor the rest of a constellation.
CATALOGUED = objects.c.code.not_in(MERGES.with_only_columns(decisions.c.label)) & ~(
    KNOWN_BY_NAME & ~exists().where(coverage.c.object == objects.c.id)
)


def merge(
    connection: Connection,
    code: str,
    target: int,
    decider: str,
    note: str,
    candidates: list[dict[str, Any]] | None = None,
) -> tuple[int, set[int]]:
    """Give a target all data that goes by a code. Return the decision and the changed objects."""
    directory = Directory(connection)
    directory.declare(target)
    directory.enter(target, code, Rank.LINK)
    directory.save()
    return _follow(connection, "merge", code, target, decider, note=note, candidates=candidates)


def split(
    connection: Connection, merged: Row[Any], decider: str, note: str
) -> tuple[int, set[int]]:
    """Undo a merge, and return the same."""
    undo(connection, merged)
    Directory(connection).forget([merged.object], [Rank.LINK], merged.label)
    return _follow(connection, "split", merged.label, merged.object, decider, note=note)


def _follow(
    connection: Connection, action: str, code: str, target: int, decider: str, **columns: Any
) -> tuple[int, set[int]]:
    new = {"action": action, "label": code, "object": target, "decider": decider}
    made = insert(decisions).values(create_us=now_us(), **new, **columns)
    number = connection.execute(made.returning(decisions.c.id)).scalar_one()
    return number, names_changed(connection, [target], [code])
