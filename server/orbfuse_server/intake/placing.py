"""Decides what becomes of each track: accepted, a duplicate, or waiting, and why."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from typing import Any

from sqlalchemy import ColumnElement, Connection, Row, bindparam, delete, insert, select, update

from orbfuse_ccsds import OrbfuseError, Problem, TdmMetadata, TdmRecords, TdmSegment
from orbfuse_fusion.exchange.identity import key
from orbfuse_fusion.exchange.participants import who
from orbfuse_server.intake.directory import Directory
from orbfuse_server.store.database import announce, counter, in_batches, now_us, set_counter
from orbfuse_server.store.schema import coverage, sensors, tracks

# The reasons for which a sender has no right to a track, as opposed to having to wait.
FORBIDDEN = "SENSOR_NOT_YOURS"

TRACK_COLUMNS = [column for column in tracks.c if column.name != "content"]
_TWINS = select(*TRACK_COLUMNS).where(
    tracks.c.fingerprint.in_(bindparam("fingerprints", expanding=True)),
    tracks.c.state != "withdrawn",
)
_SENSORS = select(sensors.c.id, sensors.c.key, sensors.c.centre, sensors.c.shared)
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
_NO_RECORDS = TdmRecords.of({})


@dataclass(frozen=True, slots=True, kw_only=True)
class Place:
    """Whose track it is. With a problem, it waits."""

    sensor: str = ""
    transmitter: str = ""
    label: str = ""
    object: int | None = None
    vouched: bool = False
    problem: Problem | None = None


class _AnyCase:
    """Sensor ids, as a container that ignores letter case."""

    def __init__(self, keys: Iterable[str]) -> None:
        self._keys = set(keys)

    def __contains__(self, label: object) -> bool:
        return str(label).casefold() in self._keys


class Placer:
    """Places tracks within one transaction, after its sensors and priors have been changed.

    Attributes:
        changed: The objects that have gained or lost measurements.
    """

    def __init__(self, connection: Connection) -> None:
        self._connection, self._directory = connection, Directory(connection)
        self._sensors = {row.key: row for row in connection.execute(_SENSORS)}
        self._known = _AnyCase(self._sensors)
        self.changed: set[int] = set()

    def place_of(self, heading: dict[str, Any], sender: str, vouched: bool = False) -> Place:
        """Return whose a track is, as far as that can be told now."""
        role, _, subject = sender.partition(":")
        known = self._known
        if role == "sensor" and subject not in known:
            known = _AnyCase([*self._sensors, subject.casefold()])
        try:
            parties = who(_skeleton(heading), known, self._directory.find)
        except OrbfuseError as error:
            return Place(problem=error.problem)
        sensor = self._sensors.get(parties.receiver.casefold())
        place = Place(
            sensor=sensor.id if sensor else parties.receiver,
            transmitter=parties.transmitter or "",
            label=parties.object,
            vouched=vouched or _speaks_for(role, subject, parties.receiver, sensor),
        )
        if not place.vouched and (role == "sensor" or (sensor and not sensor.shared)):
            return replace(place, problem=_forbidden(role, subject, parties.receiver))
        transmitter = self._sensors.get(place.transmitter.casefold())
        if sensor is None or (place.transmitter and transmitter is None):
            cause = f"The sensor {place.transmitter if sensor else place.sensor} is not known"
            remedy = "Its tracks wait until it is added with `orbfuse sensors import`"
            return replace(
                place, problem=Problem(reason="SENSOR_UNKNOWN", cause=cause, remedy=remedy)
            )
        place = replace(place, transmitter=transmitter.id if transmitter else "")
        found = self._directory.candidates(place.label)
        if len(found) == 1 and found[0].prior_count:
            return replace(place, object=found[0].id)
        return replace(place, problem=_no_object(place.label, [row.code for row in found]))

    def place_where(self, condition: ColumnElement[bool]) -> None:
        """Place anew the tracks that meet a condition."""
        live = select(tracks.c.fingerprint).where(condition, tracks.c.state != "withdrawn")
        self.place(self._connection.scalars(live).all())

    def place(self, fingerprints: Iterable[str]) -> None:
        """Place every copy of some tracks. Of equal copies, one is accepted."""
        for batch in in_batches(sorted(set(fingerprints))):
            rows = self._connection.execute(_TWINS, {"fingerprints": batch}).all()
            self._directory.load(n for row in rows for n in row.heading["participants"].values())
            placed = [(row, self.place_of(row.heading, row.sender, row.vouched)) for row in rows]
            placed.sort(key=lambda p: (not p[1].vouched, p[0].state != "accepted", p[0].id))
            taken: set[tuple[object, ...]] = set()
            moves = []
            for row, place in placed:
                track = (row.fingerprint, place.sensor, place.transmitter, place.object)
                if place.problem:
                    moves.append((row, "waiting", place))
                elif track in taken:
                    moves.append((row, "duplicate", place))
                elif place.vouched:
                    taken.add(track)
                    moves.append((row, "accepted", place))
                else:
                    relayed = replace(place, object=None, problem=_relayed(place.sensor))
                    moves.append((row, "waiting", relayed))
            self._move(moves)

    def withdraw(self, message: int) -> None:
        """Withdraw a message's tracks, and let copies from other messages take their place."""
        query = select(*TRACK_COLUMNS).where(tracks.c.message == message)
        rows = self._connection.execute(query).all()
        kept = ("sensor", "transmitter", "label", "object", "vouched")
        self._move(
            [
                (row, "withdrawn", Place(**{name: row._mapping[name] for name in kept}))
                for row in rows
            ]
        )
        self.place(row.fingerprint for row in rows)

    def _move(self, moves: list[tuple[Row[Any], str, Place]]) -> None:
        connection = self._connection
        acceptance = first_acceptance = counter(connection, "acceptance")
        gains: Counter[tuple[int, str]] = Counter()
        changes = []
        for row, state, place in moves:
            new = asdict(place) | {"state": state}
            new["awaited_key"] = key(place.label) if state == "waiting" else None
            if all(row._mapping[name] == value for name, value in new.items()):
                continue
            if row.state == "accepted" and row.measurement_count:
                gains[row.object, row.sensor] -= row.measurement_count
            if state == "accepted" and place.object and row.measurement_count:
                gains[place.object, place.sensor] += row.measurement_count
            acceptance += state == "accepted"
            accepted = acceptance if state == "accepted" else None
            changes.append(new | {"track": row.id, "acceptance": accepted})
        if changes:
            connection.execute(_SET_TRACK, changes)
        if acceptance != first_acceptance:
            set_counter(connection, "acceptance", acceptance)
            announce(connection, "tracks")
        self._count(gains)

    def _count(self, gains: Counter[tuple[int, str]]) -> None:
        connection = self._connection
        by_sensor: Counter[str] = Counter()
        for (number, sensor), more in gains.items():
            self.changed.add(number)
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


def _skeleton(heading: dict[str, Any]) -> TdmSegment:
    metadata = TdmMetadata(
        time_system="UTC",
        participants={int(index): name for index, name in heading["participants"].items()},
        path=heading["path"] and tuple(heading["path"]),
        mode=heading["mode"],
    )
    return TdmSegment(metadata=metadata, records=_NO_RECORDS)


def _speaks_for(role: str, subject: str, receiver: str, sensor: Any) -> bool:
    if role == "sensor":
        return receiver.casefold() == subject.casefold()
    return role == "administrator" or (sensor is not None and sensor.centre == subject)


def _forbidden(role: str, subject: str, receiver: str) -> Problem:
    return Problem(
        reason=FORBIDDEN,
        cause=f"The {role} {subject} may not send the tracks of {receiver}",
        remedy="Use that sensor's token or its centre's; an administrator gives a sensor "
        "to a centre with `orbfuse sensors update ID --centre NAME`",
    )


def _relayed(sensor: str) -> Problem:
    return Problem(
        reason="TRACK_RELAYED",
        cause=f"The sensor {sensor} is another centre's",
        remedy="The track counts once its owner has sent it too",
    )


def _no_object(label: str, codes: list[str]) -> Problem:
    if len(codes) > 1:
        cause = f"{label} may be {' or '.join(codes[:5])}"
        remedy = "Its tracks wait for `orbfuse objects update ID --alias NAME` to settle it"
        return Problem(reason="OBJECT_AMBIGUOUS", cause=cause, remedy=remedy)
    return Problem(
        reason="PRIOR_MISSING",
        cause=f"The object {label} has no prior orbit",
        remedy="Its tracks wait until one is pushed, or a known object is given that alias",
    )
