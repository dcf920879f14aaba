"""Which object a label means: the rules of `exchange.identity`, kept as an index in the store."""

from collections.abc import Iterable, Sequence
from enum import IntEnum
from typing import Any

from sqlalchemy import Connection, Row, bindparam, delete, insert, select, update

from orbfuse_fusion.exchange.identity import Labels, is_designator, is_number, key
from orbfuse_server.store.database import in_batches, now_us
from orbfuse_server.store.schema import object_names, objects


class Rank(IntEnum):
    """How strongly a label is tied to an object. The lowest that answers to a label has it."""

    SETTINGS = 0
    ALIAS = 1
    ID = 2
    NAME = 3


_NAMES = select(object_names).where(object_names.c.key.in_(bindparam("keys", expanding=True)))
_OBJECTS = select(objects).where(objects.c.id.in_(bindparam("ids", expanding=True)))
_NEW_OBJECTS = insert(objects).returning(objects)


class Directory:
    """The names of the objects, for the length of one transaction. Call `save` after changes."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._holders: dict[str, set[tuple[int, int]]] = {"": set()}
        self._objects: dict[int, Row[Any]] = {}
        self._unsaved: list[dict[str, Any]] = []

    def load(self, labels: Iterable[str]) -> None:
        """Fetch many labels at once, to spare a query for each."""
        for keys in in_batches(set(map(key, labels)).difference(self._holders)):
            self._holders |= {spelt: set() for spelt in keys}
            names = self._connection.execute(_NAMES, {"keys": keys}).all()
            for name in names:
                self._holders[name.key].add((name.rank, name.object))
            for ids in in_batches({name.object for name in names}.difference(self._objects)):
                rows = self._connection.execute(_OBJECTS, {"ids": ids})
                self._objects |= {row.id: row for row in rows}

    def candidates(self, label: str, weakest: Rank = Rank.NAME) -> list[Row[Any]]:
        """Return the objects that a label may mean."""
        self.load([label])
        holders = self._holders[key(label)]
        best = min((rank for rank, _ in holders), default=weakest)
        return [self._objects[n] for rank, n in sorted(holders) if rank == best <= weakest]

    def find(self, label: str, weakest: Rank = Rank.NAME) -> Row[Any] | None:
        """Return the one object that a label means, if there is just one."""
        found = self.candidates(label, weakest)
        return found[0] if len(found) == 1 else None

    def expect(self, orbits: Iterable[Labels]) -> None:
        """Make in one go the numbered objects that `adopt` would make one by one."""
        first: dict[str, Labels] = {}
        for labels in orbits:
            first.setdefault(labels.number, labels)
        new = [
            _new_object(labels.id, labels.names[0] if labels.names else "", labels.designator)
            for number, labels in first.items()
            if number
            and not any(self.candidates(label, Rank.ID) for label in (number, *labels.ids))
            and not any(self.candidates(name, Rank.ALIAS) for name in labels.names)
        ]
        if new:
            self._add(new)

    def adopt(self, labels: Labels) -> Row[Any]:
        """Return the object of an orbit, made if it is new, and enter what the orbit calls it."""
        found = self._numbered(labels) if labels.number else self._unnumbered(labels)
        name = labels.names[0] if labels.names else ""
        found = found or self.create(labels.id, name, labels.designator)
        blanks = {"display_name": name, "designator": labels.designator}
        if learnt := {
            part: text for part, text in blanks.items() if text and not found._mapping[part]
        }:
            found = self.change(found.id, **learnt)
        for label in labels.ids:
            # A second number, such as an ILRS id, yields to the object that is catalogued by it.
            second = is_number(label) and key(label) != labels.number
            self.enter(found.id, label, Rank.NAME if second else Rank.ID)
        for label in labels.names:
            self.enter(found.id, label, Rank.NAME)
        return found

    def create(self, code: str, display_name: str = "", designator: str = "") -> Row[Any]:
        """Add an object."""
        return self._add([_new_object(code, display_name, designator)])[0]

    def change(self, number: int, **columns: Any) -> Row[Any]:
        """Set some of an object's columns."""
        changed = update(objects).where(objects.c.id == number).values(columns).returning(objects)
        self._objects[number] = self._connection.execute(changed).one()
        return self._objects[number]

    def enter(self, number: int, label: str, rank: Rank) -> None:
        """Let an object, which has been looked up or made here, answer to a label."""
        self.load([label])
        if (spelt := key(label)) and (rank, number) not in self._holders[spelt]:
            self._holders[spelt].add((rank, number))
            self._unsaved.append({"key": spelt, "object": number, "rank": int(rank)})

    def forget(self, number: int, ranks: Iterable[Rank]) -> None:
        """Take an object's labels of some ranks away."""
        self.save()
        gone = {(int(rank), number) for rank in ranks}
        held = (object_names.c.object == number) & object_names.c.rank.in_([r for r, _ in gone])
        for spelt in self._connection.scalars(
            delete(object_names).where(held).returning(object_names.c.key)
        ):
            self._holders.get(spelt, set()).difference_update(gone)

    def save(self) -> None:
        """Write the labels that have been entered."""
        if self._unsaved:
            self._connection.execute(insert(object_names), self._unsaved)
            self._unsaved = []

    def _add(self, new: list[dict[str, Any]]) -> Sequence[Row[Any]]:
        rows = self._connection.execute(_NEW_OBJECTS, new).all()
        for row in rows:
            self._objects[row.id] = row
            self.enter(row.id, row.code, Rank.ID)
        return rows

    def _numbered(self, labels: Labels) -> Row[Any] | None:
        if found := self.find(labels.number, Rank.ID):
            return found if is_number(found.code) else self._renamed(found, labels.number)
        # It may be here already, from before its number was known.
        ties = [(label, Rank.ID) for label in labels.ids] + [(n, Rank.ALIAS) for n in labels.names]
        for label, weakest in ties:
            if (found := self.find(label, weakest)) and not is_number(found.code):
                return self._renamed(found, labels.number)
        return None

    def _renamed(self, found: Row[Any], code: str) -> Row[Any]:
        if self._by_code(code):
            return found
        return self.change(found.id, code=code, sort_key=_sort_key(code))

    def _unnumbered(self, labels: Labels) -> Row[Any] | None:
        ties = [(label, Rank.ALIAS) for label in labels.ids + labels.names]
        # Many objects share a name, so it ties only an orbit that has nothing better.
        ties += [(label, Rank.NAME) for label in labels.ids or [labels.id]]
        found = (self.find(label, weakest) for label, weakest in ties)
        return next(filter(None, found), None) or self._by_code(labels.id)

    def _by_code(self, code: str) -> Row[Any] | None:
        self.load([code])
        rows = (self._objects[number] for _, number in sorted(self._holders[key(code)]))
        return next((row for row in rows if key(row.code) == key(code)), None)


def _new_object(code: str, display_name: str, designator: str) -> dict[str, Any]:
    new: dict[str, Any] = {"code": code, "sort_key": _sort_key(code), "create_us": now_us()}
    new |= {"display_name": display_name, "aliases": []}
    new["designator"] = designator or (code if is_designator(code) else "")
    new |= dict.fromkeys(("prior_count", "revision", "fused_revision", "calibration", "version"), 0)
    return new | dict.fromkeys(("reference", "in_group", "failed"), False)


def _sort_key(code: str) -> str:
    return f"0{int(code):018d}" if is_number(code) else f"1{code}"
