"""Decides what becomes of each track: accepted, a duplicate, excluded or waiting, and why."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import asdict, replace
from typing import Any

from sqlalchemy import ColumnElement, Connection, Row, bindparam, delete, insert, select, update

from orbfuse_ccsds import Problem, Tdm, TdmRecords
from orbfuse_fusion.exchange.identity import key
from orbfuse_server.intake import offers
from orbfuse_server.intake.origins import is_corrected_copy
from orbfuse_server.intake.parties import EXCLUDED, Parties, Place
from orbfuse_server.intake.parts import restored
from orbfuse_server.intake.restrictions import restrict
from orbfuse_server.store import queue
from orbfuse_server.store.database import announce, counter, in_batches, now_us, set_counter
from orbfuse_server.store.schema import coverage, sensors, tracks

TRACK_COLUMNS = [column for column in tracks.c if column.name != "content"]
_IS_RAW = tracks.c.derived_from.is_(None)
_STANDING = select(*TRACK_COLUMNS).where(tracks.c.state != "withdrawn").order_by(tracks.c.id)
_TWINS = _STANDING.where(tracks.c.origin.in_(bindparam("origins", expanding=True)))
_DERIVED = _STANDING.where(~_IS_RAW, tracks.c.object.in_(bindparam("objects", expanding=True)))
_NEARBY = select(*TRACK_COLUMNS).where(
    tracks.c.object == bindparam("of"),
    tracks.c.sensor == bindparam("by"),
    tracks.c.stop_tai_ns >= bindparam("after"),
    tracks.c.start_tai_ns <= bindparam("before"),
    tracks.c.state == "accepted",
)
_CONTENT = select(tracks.c.content).where(tracks.c.id == bindparam("track"))
_SET_TRACK = update(tracks).where(tracks.c.id == bindparam("track"))
_PAIR = (coverage.c.object == bindparam("of")) & (coverage.c.sensor == bindparam("by"))
_ADD_COVERAGE = (
    update(coverage)
    .where(_PAIR)
    .values(measurement_count=coverage.c.measurement_count + bindparam("more"))
    .returning(coverage.c.measurement_count)
)
_ADD_TO_SENSOR = (
    update(sensors)
    .where(sensors.c.id == bindparam("by"))
    .values(measurement_count=sensors.c.measurement_count + bindparam("more"))
)
_SOURCE_WITHDRAWN = Problem(
    reason="SOURCE_WITHDRAWN",
    cause="The track was made from raw data that has been withdrawn",
    remedy="Push the raw data again, if it is to count",
)
_CORRELATED = ("accepted", "waiting")
_KEPT = ("sensor", "transmitter", "receiver", "label", "object", "vouched")


class Placer:
    """Places tracks within one transaction, after its sensors and priors have been changed.

    Attributes:
        changed: The objects that have gained or lost measurements.
    """

    def __init__(self, connection: Connection) -> None:
        self._connection, self._parties = connection, Parties(connection)
        self.changed: set[int] = set()

    def place_where(self, condition: ColumnElement[bool], *, untie: bool = False) -> None:
        """Place anew the tracks that meet a condition; with ``untie``, under any sensor."""
        live = condition & (tracks.c.state != "withdrawn")
        origins = self._connection.scalars(select(tracks.c.origin).where(live)).all()
        if untie:
            self._connection.execute(update(tracks).where(live).values(vouched=False))
        self.place(origins)

    def place(self, origins: Iterable[str]) -> None:
        """Place every copy of some tracks. Of equal copies, one is accepted."""
        touched, derived = set[int](), dict[int, Row[Any]]()
        for batch in in_batches(sorted(set(origins))):
            rows = self._connection.execute(_TWINS, {"origins": batch}).all()
            derived |= {row.id: row for row in rows if row.derived_from is not None}
            touched |= self._place_raw([row for row in rows if row.derived_from is None])
        self._place_derived(touched, derived)

    def withdraw(self, message: int) -> None:
        """Withdraw a message's tracks, and let copies from other messages take their place."""
        rows = self._connection.execute(_STANDING.where(tracks.c.message == message)).all()
        places = (Place(**{name: row._mapping[name] for name in _KEPT}) for row in rows)
        touched = self._move([(r, "withdrawn", p) for r, p in zip(rows, places, strict=True)])
        self.place(row.origin for row in rows)
        for batch in in_batches(touched):
            self.place_where((tracks.c.state == "duplicate") & tracks.c.object.in_(batch))
        self._place_derived(touched, {})

    def is_measured_already(self, row: Row[Any], number: int) -> bool:
        """Say whether an object has another track of the sensor and the time of one that waits."""
        place = Place(sensor=row.sensor, transmitter=row.transmitter, object=number)
        return any(other.origin != row.origin for other in self._nearby(row, place))

    def _place_raw(self, rows: Sequence[Row[Any]]) -> set[int]:
        self._parties.expect(rows)
        placed = [(row, self._parties.place_of(row)) for row in rows]
        placed.sort(key=lambda p: (not p[1].vouched, p[0].state != "accepted", p[0].id))
        taken: set[tuple[object, ...]] = set()
        moves = []
        for row, place in placed:
            track = (row.origin, place.sensor, place.transmitter, place.object)
            is_copy = not place.problem and (
                track in taken or (row.state != "accepted" and self._is_corrected(row, place))
            )
            moves.append(_outcome(row, place, is_copy))
            if moves[-1][1] == "accepted":
                taken.add(track)
        return self._move(moves)

    def _place_derived(self, objects: set[int], rows: dict[int, Row[Any]]) -> None:
        """Accept what was made from tracks only while those tracks themselves are not here."""
        for batch in in_batches(objects):
            rows |= {row.id: row for row in self._connection.execute(_DERIVED, {"objects": batch})}
        for _, row in sorted(rows.items()):
            place = self._parties.place_of(row)
            sources = self._sources(row, place)
            if set(sources) == {"withdrawn"} and not place.problem:
                place = replace(place, problem=_SOURCE_WITHDRAWN)
            elif "excluded" in sources and not place.problem:
                place = replace(place, problem=EXCLUDED)
            is_copy = not place.problem and ("accepted" in sources or self._is_covered(row, place))
            self._move([_outcome(row, place, is_copy)])

    def _nearby(self, row: Row[Any], place: Place) -> list[Row[Any]]:
        """Return the other accepted tracks that measure the same at the same time."""
        span = {"after": row.start_tai_ns, "before": row.stop_tai_ns}
        found = self._connection.execute(_NEARBY, {"of": place.object, "by": place.sensor, **span})
        return [
            other
            for other in found
            if other.id != row.id
            and other.transmitter == place.transmitter
            and _observe_alike(row, other)
        ]

    def _is_covered(self, row: Row[Any], place: Place) -> bool:
        nearby = self._nearby(row, place)
        return any(other.derived_from is None or other.message < row.message for other in nearby)

    def _sources(self, row: Row[Any], place: Place) -> list[str]:
        """Return the states of the raw tracks here that a track was made from."""
        made_from = select(*tracks.c["state", "sensor"]).where(
            tracks.c.origin.in_(row.derived_from)
        )
        found = self._connection.execute(made_from.where(_IS_RAW))
        return [state for state, sensor in found if sensor == place.sensor]

    def _is_corrected(self, row: Row[Any], place: Place) -> bool:
        """Say whether a track that passes for raw is a copy of others, but for its biases."""
        others = [
            other
            for other in self._nearby(row, place)
            if other.derived_from is None and other.message != row.message
            if other.origin != row.origin
        ]
        return bool(others) and is_corrected_copy(
            self._records(row), [self._records(other) for other in others]
        )

    def _records(self, row: Row[Any]) -> TdmRecords:
        tdm = restored(self._connection.execute(_CONTENT, {"track": row.id}).scalar_one(), "")
        assert isinstance(tdm, Tdm)
        return tdm.segments[0].records

    def _move(self, moves: list[tuple[Row[Any], str, Place]]) -> set[int]:
        """Store the tracks' new places, and return the objects that change."""
        connection = self._connection
        acceptance = first_acceptance = counter(connection, "acceptance") if moves else 0
        gains: Counter[tuple[int, str]] = Counter()
        changes, marked = list[dict[str, Any]](), set[int | None]()
        for row, state, place in moves:
            new = asdict(place) | {"state": state}
            new["awaited_key"] = key(place.label) if state == "waiting" else place.awaited_key
            if all(row._mapping[name] == value for name, value in new.items()):
                continue
            if row.state == "accepted":
                gains[row.object, row.sensor] -= row.measurement_count
            if state == "accepted" and place.object:
                gains[place.object, place.sensor] += row.measurement_count
            marked |= {row.object, place.object} if row.marking else set()
            acceptance += state == "accepted"
            accepted = acceptance if state == "accepted" else None
            changes.append(new | {"track": row.id, "acceptance": accepted})
        if changes:
            connection.execute(_SET_TRACK, changes)
            restrict(connection, set(filter(None, marked)))
            offers.tracks_moved(connection, [change["track"] for change in changes])
        if any(change["vouched"] and change["state"] in _CORRELATED for change in changes):
            queue.enqueue(
                connection, [queue.CORRELATION], queue.FRESH, counter(connection, "change")
            )
        if acceptance != first_acceptance:
            set_counter(connection, "acceptance", acceptance)
            announce(connection, "tracks")
        self._count(gains)
        self.changed |= (touched := {number for number, _ in gains})
        return touched

    def _count(self, gains: Counter[tuple[int, str]]) -> None:
        connection = self._connection
        by_sensor: Counter[str] = Counter()
        for (number, sensor), more in gains.items():
            if not more:
                continue
            pair = {"of": number, "by": sensor}
            total = connection.scalar(_ADD_COVERAGE, pair | {"more": more})
            if total is None:
                new = {"object": number, "sensor": sensor, "measurement_count": more}
                connection.execute(insert(coverage), new)
            elif total == 0:
                connection.execute(delete(coverage).where(_PAIR), pair)
            by_sensor[sensor] += more
        for sensor, more in by_sensor.items():
            heard = {"last_track_us": now_us()} if more > 0 else {}
            connection.execute(_ADD_TO_SENSOR, {"by": sensor, "more": more, **heard})


def _outcome(row: Row[Any], place: Place, is_copy: bool) -> tuple[Row[Any], str, Place]:
    if place.problem:
        return row, "excluded" if place.problem is EXCLUDED else "waiting", place
    if is_copy:
        return row, "duplicate", place
    return (row, "accepted", place) if place.vouched else (row, "waiting", place.relayed())


def _observe_alike(one: Row[Any], other: Row[Any]) -> bool:
    """A track of the store's first format does not say what it measures."""
    first, second = (row.heading.get("observables") for row in (one, other))
    return first is None or second is None or not set(first).isdisjoint(second)
