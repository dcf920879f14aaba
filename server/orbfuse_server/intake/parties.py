"""Whose a track is: its sensor and its object, by the names of the centre that sent it."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from sqlalchemy import Connection, Row, select

from orbfuse_ccsds import OrbfuseError, Problem, TdmMetadata, TdmRecords, TdmSegment
from orbfuse_fusion.exchange.identity import UNIDENTIFIED, key
from orbfuse_fusion.exchange.participants import who
from orbfuse_fusion.exchange.side_data import participant_key
from orbfuse_server.intake.binding import marking_conflict
from orbfuse_server.intake.decisions import SERVER, Decisions
from orbfuse_server.intake.directory import Directory, Rank, is_analyst_number
from orbfuse_server.intake.restrictions import is_lifted, unmarked_senders, would_hide
from orbfuse_server.intake.sites import all_sites, qualified
from orbfuse_server.store.database import counter
from orbfuse_server.store.schema import messages, tokens

# The reason for which a sender has no right to a track, as opposed to having to wait.
FORBIDDEN = "SENSOR_NOT_YOURS"
# The reasons for which a track waits that correlation may remove.
NO_OBJECT = ("OBJECT_UNIDENTIFIED", "OBJECT_AMBIGUOUS", "PRIOR_MISSING")
EXCLUDED = Problem(
    reason="TRACK_EXCLUDED",
    cause="An operator keeps the track out of every orbit",
    remedy="Undo that with `orbfuse tracks restore`",
)

# These name no candidate, since the sender may not be cleared for it.
_HELD = Problem(
    reason="LABEL_DOUBTFUL",
    cause="The track fits another object far better than the one that it names, so it is held",
    remedy="Settle it with `orbfuse tracks assign`, or keep its label with `tracks restore`",
)
_UNIDENTIFIED = Problem(
    reason="OBJECT_UNIDENTIFIED",
    cause="The track does not say which object it is of",
    remedy="It waits until an orbit clearly fits it, or for `orbfuse tracks assign`",
)
_NO_RECORDS = TdmRecords.of({})
_CLEARANCES = select(tokens.c.clearances).join(messages, messages.c.token == tokens.c.id)


@dataclass(frozen=True, slots=True, kw_only=True)
class Place:
    """Whose track it is, in the columns of its row. With a problem, it waits.

    Attributes:
        awaited_key: Its label's, if it has its object only until that label means one.
    """

    sensor: str = ""
    transmitter: str = ""
    receiver: str = ""
    label: str = ""
    object: int | None = None
    vouched: bool = False
    problem: Problem | None = None
    awaited_key: str | None = None

    def relayed(self) -> Self:
        """Return the place of a track that another than its sensor's owner has sent."""
        cause = f"The sensor {self.receiver} is another centre's"
        remedy = "The track counts once its owner has sent it too, or you import one of that name"
        problem = Problem(reason="TRACK_RELAYED", cause=cause, remedy=remedy)
        return replace(self, object=None, problem=problem)


@dataclass(frozen=True, slots=True)
class _Those:
    """The labels that pass a test, as a container."""

    test: Callable[[str], object]

    def __contains__(self, label: object) -> bool:
        return bool(self.test(str(label)))


class Parties:
    """The sensors and objects of one transaction."""

    def __init__(self, connection: Connection) -> None:
        self._connection, self._directory = connection, Directory(connection)
        self._sites, self._decisions = all_sites(connection), Decisions(connection)

    def expect(self, tracks: Sequence[Row[Any]]) -> None:
        """Fetch the objects of many tracks at once."""
        labels = defaultdict[str | None, list[str]](list)
        for track in tracks:
            labels[track.centre] += track.heading["participants"].values()
        for centre, given in labels.items():
            self._directory.load(given, centre)
        self._decisions.load(track.origin for track in tracks)

    def place_of(self, track: Row[Any]) -> Place:
        """Return whose a track is, as far as that can be told now."""
        role, _, subject = track.sender.partition(":")
        own = {participant_key(subject)} if role == "sensor" else set()
        own |= {participant_key(track.receiver)} if track.vouched else set()
        is_site = _Those(lambda label: participant_key(label) in own or self._named(track, label))
        try:
            parties = who(_skeleton(track.heading), is_site, lambda n: self._is_object(track, n))
        except OrbfuseError as error:
            return Place(problem=error.problem)
        place = Place(receiver=parties.receiver, label=parties.object)
        if track.vouched:
            sensor, transmitter = map(self._linked, (track.sensor, track.transmitter))
            place = replace(place, sensor=sensor, transmitter=transmitter, vouched=True)
        elif role == "sensor" and not _is_of(subject, track.centre, place.receiver):
            return replace(place, problem=_forbidden(subject, place.receiver))
        elif track.centre is None:
            return replace(place, problem=_of_no_centre(subject))
        else:
            place = self._with_sensors(place, track, [place.receiver, parties.transmitter or ""])
        return place if place.problem else self._with_object(place, track)

    def decision_on(self, track: Row[Any], sensor: str, label: str) -> Row[Any] | None:
        """Return the decision that stands on a track, or on a copy that names the same object.

        The server's own assignment gives way once the label means an object, so that it does not
        matter whether a track or its prior comes first.
        """
        for decision in self._decisions.on_copies(track, sensor):
            is_provisional = (decision.decider, decision.action) == (SERVER, "assign")
            if is_provisional and [bool(r.prior_count) for r in self._meant(track, label)] == [
                True
            ]:
                continue
            if decision.track == track.id or key(decision.label) == key(label):
                return decision
            if (meant := self._meant(track, label)) and meant == self._meant(track, decision.label):
                return decision
        return None

    def is_known_to(self, track: Row[Any], row: Row[Any]) -> bool:
        """A track must not tell its sender of an object that is known from marked orbits alone."""
        if not row.restriction or not track.centre or unmarked_senders(self._connection, row.id):
            return True
        clearances = self._connection.scalar(_CLEARANCES.where(messages.c.id == track.message))
        return is_lifted(row.restriction, clearances or (), track.centre)

    def _with_sensors(self, place: Place, track: Row[Any], labels: list[str]) -> Place:
        rows = []
        for index, label in enumerate(filter(None, labels)):
            found = self._from_home(track, index) if track.home else self._named(track, label)
            if not index and track.sender.startswith("sensor:"):
                own = track.sender.partition(":")[2].casefold()
                found = self._sites.named(own, track.centre)
                found = [r for r in found if (r.centre, r.name_key) == (track.centre, own)]
            if len(found) != 1:
                return replace(place, problem=_no_sensor(label, found))
            rows += found
        sensor, transmitter = [*(row.same_as or row.id for row in rows), ""][:2]
        vouched = bool(track.home) or not track.centre or rows[0].centre == track.centre
        return replace(place, sensor=sensor, transmitter=transmitter, vouched=vouched)

    def _linked(self, sensor_id: str) -> str:
        return sensor_id and (self._sites.by_id[sensor_id].same_as or sensor_id)

    def _named(self, track: Row[Any], label: str) -> list[Row[Any]]:
        """Return the sensors that a label may mean, of those that a track's sender knows of."""
        found = self._sites.named(label, track.centre)
        if track.centre or track.sender != "administrator":
            found = [row for row in found if row.shared or row.centre == track.centre]
        return [row for row in found if not row.home] or found

    def _from_home(self, track: Row[Any], index: int) -> list[Row[Any]]:
        home, serial = [*track.heading["sensors"], (0, 0)][index]
        wanted = (0 if home == counter(self._connection, "identity") else home, serial)
        return [row for row in self._sites.by_id.values() if (row.home, row.serial) == wanted]

    def _is_object(self, track: Row[Any], label: str) -> bool:
        return len(self._directory.meant(label, track.centre)) == 1

    def _meant(self, track: Row[Any], label: str) -> list[Row[Any]]:
        # The analyst numbers of this server are not another's, although neither names a centre.
        is_foreign = track.home and is_analyst_number(label)
        return (self._directory.own if is_foreign else self._directory.meant)(label, track.centre)

    def _with_object(self, place: Place, track: Row[Any]) -> Place:
        label = place.label
        decision = self.decision_on(track, place.sensor, label) if place.vouched else None
        if decision is None:
            found = self._meant(track, label)
        elif decision.action == "assign":
            # Its code leads to another object once it has been merged into that.
            assigned = self._directory.row(decision.object)
            found = [self._directory.find(assigned.code, Rank.LINK) or assigned]
            place = replace(place, awaited_key=key(label) if decision.decider == SERVER else None)
        else:
            # It stays tied to the object that it was of, which may be hidden.
            problem = EXCLUDED if decision.action == "exclude" else _HELD
            return replace(place, object=decision.object, problem=problem)
        found = [row for row in found if self.is_known_to(track, row)]
        if len(found) != 1 or not found[0].prior_count:
            return replace(place, problem=_no_object(label, [row.code for row in found]))
        if track.marking and would_hide(
            self._connection, track.centre, unmarked_senders(self._connection, found[0].id)
        ):
            return replace(place, problem=marking_conflict(found[0].code))
        return replace(place, object=found[0].id)


def with_sensor_ids(heading: dict[str, Any], label: str, sensor: str, transmitter: str) -> Any:
    """Return a placed track's participants, with other names for the sensors on its path."""
    names, path = heading["participants"], heading["path"]
    ends = [index for index in map(str, path or names) if names[index] != label]
    given = {names[index]: sensor for index in ends} if sensor else {}
    given |= {names[ends[0]]: transmitter} if transmitter and ends else {}
    return {index: given.get(name, name) for index, name in names.items()}


def _skeleton(heading: dict[str, Any]) -> TdmSegment:
    metadata = TdmMetadata(
        time_system="UTC",
        participants={int(index): name for index, name in heading["participants"].items()},
        path=heading["path"] and tuple(heading["path"]),
        mode=heading["mode"],
    )
    return TdmSegment(metadata=metadata, records=_NO_RECORDS)


def _is_of(subject: str, centre: str | None, receiver: str) -> bool:
    return participant_key(receiver) in map(participant_key, (subject, f"{centre}/{subject}"))


def _forbidden(subject: str, receiver: str) -> Problem:
    cause = f"The sensor {subject} may not send the tracks of {receiver}"
    return Problem(reason=FORBIDDEN, cause=cause, remedy="Use that sensor's token or its centre's")


def _of_no_centre(subject: str) -> Problem:
    return Problem(
        reason="SENSOR_UNKNOWN",
        cause=f"The sensor {subject} is not known, nor is its centre",
        remedy="Its tracks wait until it is imported and, where there are several centres, "
        "an administrator has run `orbfuse tokens update TOKEN --centre NAME`",
    )


def _no_sensor(label: str, found: Sequence[Row[Any]]) -> Problem:
    if found:
        cause = f"{label} may be {' or '.join(qualified(row) for row in found[:5])}"
        remedy = "Withdraw the message, and send it with that whole name or with --centre"
        return Problem(reason="SENSOR_AMBIGUOUS", cause=cause, remedy=remedy)
    remedy = "Its tracks wait until it is added with `orbfuse sensors import`"
    return Problem(reason="SENSOR_UNKNOWN", cause=f"The sensor {label} is not known", remedy=remedy)


def _no_object(label: str, codes: list[str]) -> Problem:
    if len(codes) > 1:
        cause = f"{label} may be {' or '.join(codes[:5])}"
        remedy = "Its tracks wait for `orbfuse objects update ID --alias NAME` to settle it"
        return Problem(reason="OBJECT_AMBIGUOUS", cause=cause, remedy=remedy)
    if key(label) in ("", UNIDENTIFIED):
        return _UNIDENTIFIED
    remedy = "Its tracks wait until one is pushed, or a known object is given that alias"
    if is_analyst_number(label):
        remedy = (
            "An analyst number is a centre's own. Its tracks wait until that centre pushes one, "
            "or ties the number to an object with `orbfuse links create`"
        )
    cause = f"The object {label} has no prior orbit"
    return Problem(reason="PRIOR_MISSING", cause=cause, remedy=remedy)
