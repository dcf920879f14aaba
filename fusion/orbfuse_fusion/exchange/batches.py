"""TDM segments, sorted into batches that are read alike and so can be converted as columns."""

import dataclasses
import zlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import Literal

import numpy as np

from orbfuse_ccsds import Epochs, Notes, OrbfuseError, Problem, Tdm, TdmMetadata, TdmSegment
from orbfuse_ccsds.messages.tdm import DATA_CODES
from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.exchange.catalogue import Catalogue
from orbfuse_fusion.exchange.epochs import times_of
from orbfuse_fusion.exchange.identity import UNIDENTIFIED, key, plain_id
from orbfuse_fusion.exchange.ledger import Ledger
from orbfuse_fusion.exchange.participants import Parties, who
from orbfuse_fusion.exchange.side_data import (
    CLOCK,
    ELECTRONS,
    WEATHER,
    SideData,
    clock_of,
    links_of,
    participant_key,
)
from orbfuse_fusion.measurements.sensors import Sensor
from orbfuse_fusion.measurements.table import SignalPath
from orbfuse_fusion.toml_file import nearest

_MEASURED = frozenset(
    {"ANGLE_1", "ANGLE_2", "RANGE", "DOPPLER_INSTANTANEOUS", "DOPPLER_INTEGRATED"}
)
# Records that bear on the others, and that no model applies.
_NOT_APPLIED = {
    **dict.fromkeys(CLOCK, "the time tags stay as they are"),
    **dict.fromkeys(("TROPO_DRY", "TROPO_WET"), "the delay comes from the weather, to decimetres"),
    ELECTRONS: "no segment of ranges or Doppler between the same participants is corrected",
}
_CLOCK_REMEDY = "Give a site's clock in the same message, as a segment between it and UTC"
_MADE_UP = "UNKNOWN-"
_MOST_CLOCK_BIAS_S = 86_400.0
_OF_ONE_SEGMENT = {
    *("comments", "track_id", "data_types", "start_time", "stop_time", "participants"),
    *("ephemeris_names", "transmit_delays_s", "receive_delays_s"),
}
_recipe = attrgetter(
    *(field.name for field in dataclasses.fields(TdmMetadata) if field.name not in _OF_ONE_SEGMENT)
)


@dataclass(frozen=True, slots=True, kw_only=True)
class Waiting:
    """A segment that cannot be used until a sensor or an orbit of this label is known.

    Attributes:
        segment: Its place in its message, from 0.
    """

    source: str
    segment: int
    kind: Literal["sensor", "object"]
    label: str


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Member:
    """A segment of a batch, with the numbers that the table will know its object and source by."""

    segment: TdmSegment
    parties: Parties
    side_data: SideData
    object: int
    source: int


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Batch:
    """Segments of one sensor with the same metadata, and their records end to end.

    Attributes:
        member: For each record, which of ``members`` it is from; ascending.
        object: For each record, as are ``source``, ``line``, ``code``, ``tai_ns`` and ``value``.
    """

    members: Sequence[Member]
    notes: Notes
    sensor: int
    transmitter: int
    member: Ints
    object: Ints
    source: Ints
    line: Ints
    code: Ints
    tai_ns: Ints
    value: Floats

    @property
    def segment(self) -> TdmSegment:
        """The first segment, whose metadata stand for all."""
        return self.members[0].segment

    @property
    def parties(self) -> Parties:
        """The first segment's parties, whose path stands for all."""
        return self.members[0].parties

    def records(self, *keywords: str) -> Ints:
        """Return the places of the records of some kinds."""
        wanted = np.zeros(len(DATA_CODES), dtype=np.bool_)
        wanted[[DATA_CODES[keyword] for keyword in keywords]] = True
        return np.flatnonzero(wanted[self.code])

    def by_member(self, records: Ints) -> Iterator[tuple[Member, slice]]:
        """Yield each segment with its stretch of some ascending records."""
        members, starts = np.unique(self.member[records], return_index=True)
        for member, start, stop in zip(members, starts, [*starts[1:], len(records)], strict=False):
            yield self.members[member], slice(start, stop)


class Sorter:
    """Finds each segment's sensor and object, and accounts for the records that no model takes.

    Attributes:
        object_ids: The objects met so far, with their numbers in the table.
        sources: The name of each message added.
        missing: Why each object that has no orbit has none.
    """

    def __init__(
        self,
        sensors: Sequence[Sensor],
        catalogue: Catalogue,
        ledger: Ledger,
        measured: frozenset[str] = _MEASURED,
    ) -> None:
        self.object_ids: dict[str, int] = {}
        self.sources: list[str] = []
        self.waiting: list[Waiting] = []
        self.missing: dict[str, Problem] = {}
        self._sensors = {sensor.id: index for index, sensor in enumerate(sensors)}
        self._any_case = {participant_key(name): index for name, index in self._sensors.items()}
        self._catalogue, self._ledger, self._measured = catalogue, ledger, measured
        self._groups: defaultdict[tuple[int, int, Notes, object], list[Member]] = defaultdict(list)

    def __contains__(self, label: object) -> bool:
        return self._sensor(str(label)) is not None

    def add(self, tdm: Tdm) -> None:
        """Sort a message's segments."""
        self.sources.append(tdm.source)
        side_data, counts = SideData(tdm), [part.records.keywords() for part in tdm.segments]
        present = {name for kinds in counts for name in kinds}
        helping: tuple[str, ...] = ()
        if any(name.startswith("RECEIVE_FREQ") for name in present):
            helping = (*WEATHER, "TRANSMIT_FREQ")
        elif present & _MEASURED:
            helping = tuple(WEATHER)
        timed = () if present.isdisjoint(CLOCK) else tdm.segments
        tracking = [part.metadata for part in timed if not clock_of(part)]
        named = (name for metadata in tracking for name in metadata.participants.values())
        sites = {participant_key(name) for name in named if name in self}
        parts = zip(tdm.segments, counts, strict=True) if ELECTRONS in present else ()
        links = {link for part, kinds in parts if _is_radio(kinds) for link in links_of(part)}
        for place, (segment, kinds) in enumerate(zip(tdm.segments, counts, strict=True)):
            clock = clock_of(segment) if sites else None
            used = (*helping, *CLOCK) if clock and clock[0] in sites else helping
            if _is_radio(kinds):
                used = (*used, ELECTRONS, "TRANSMIT_FREQ")
            elif kinds.keys() == {ELECTRONS} and not links.isdisjoint(links_of(segment)):
                used = (*used, ELECTRONS)
            if measured := self._count_measured(segment, kinds, used):
                self._add(segment, place, measured, side_data)

    def batches(self) -> Iterator[Batch]:
        """Yield the batches whose times can be read."""
        for (sensor, transmitter, notes, _), members in self._groups.items():
            try:
                tai_ns = _times(members)
            except OrbfuseError:
                if not (members := [member for member in members if self._is_dated(member)]):
                    continue
                tai_ns = _times(members)
            records = [member.segment.records for member in members]
            sizes = [len(part) for part in records]
            lines = [
                np.zeros(len(r), dtype=np.int64) if r.line is None else r.line for r in records
            ]
            yield Batch(
                members=members,
                notes=notes,
                sensor=sensor,
                transmitter=transmitter,
                member=np.arange(len(members)).repeat(sizes),
                object=np.repeat([member.object for member in members], sizes),
                source=np.repeat([member.source for member in members], sizes),
                line=np.concatenate(lines),
                code=np.concatenate([part.code for part in records]).astype(np.int64),
                tai_ns=tai_ns,
                value=np.concatenate([part.value for part in records]),
            )

    def _is_dated(self, member: Member) -> bool:
        try:
            _times([member])
        except OrbfuseError as error:
            source, line = self.sources[member.source], member.segment.line
            problem = dataclasses.replace(error.problem, source=source, line=line)
            self._ledger.leave_out(problem, len(member.segment.records))
            return False
        return True

    def _count_measured(
        self, segment: TdmSegment, kinds: dict[str, int], helping: tuple[str, ...]
    ) -> int:
        """Count the measurements. What neither is one nor helps to read one is left out."""
        path, measured = segment.metadata.path, 0
        received = ("RECEIVE_FREQ", f"RECEIVE_FREQ_{path[-1]}") if path else ()
        received_any = not kinds.keys().isdisjoint(received)
        for keyword, count in kinds.items():
            if keyword in self._measured or keyword in received:
                measured += count
            elif not keyword.startswith(helping) or (
                received_any and _is_sent_midway(keyword, path)
            ):
                cause = f"{keyword} records do not enter an orbit fit"
                if keyword.startswith("RECEIVE_FREQ"):
                    cause += " unless a PATH ends at their receiver"
                elif keyword in _NOT_APPLIED:
                    cause = f"{keyword} records are not applied, so {_NOT_APPLIED[keyword]}"
                remedy = _CLOCK_REMEDY if keyword in CLOCK else ""
                problem = self._problem("RECORDS_UNUSED", cause, remedy, segment)
                self._ledger.leave_out(problem, count, keyword)
        return measured

    def _add(self, segment: TdmSegment, place: int, measured: int, side_data: SideData) -> None:
        metadata, source = segment.metadata, self.sources[-1]
        try:
            parties = who(segment, self, self._catalogue.find)
        except OrbfuseError as error:
            self._ledger.leave_out(dataclasses.replace(error.problem, source=source), measured)
            return
        sensor = self._sensor(parties.receiver)
        transmitter = -1 if parties.transmitter is None else self._sensor(parties.transmitter)
        if sensor is None or transmitter is None:
            label = parties.receiver if sensor is None else str(parties.transmitter)
            self.waiting.append(Waiting(source=source, segment=place, kind="sensor", label=label))
            self._ledger.leave_out(self._unknown_sensor(label, segment), measured)
            return
        if transmitter == sensor:
            transmitter, parties = -1, dataclasses.replace(parties, path=SignalPath.TWO_WAY)
        label = label_of(parties, segment, self._catalogue)
        object_id = self._catalogue.find(label)
        if object_id is None:
            object_id = self._stranger(label, parties, segment)
            self.waiting.append(Waiting(source=source, segment=place, kind="object", label=label))
        notes = dataclasses.replace(metadata.notes, aliases=()) if metadata.comments else Notes()
        delays = tuple(metadata.transmit_delays_s.items()), tuple(metadata.receive_delays_s.items())
        recipe = (_recipe(metadata), parties.path, parties.indices, delays)
        self._groups[sensor, transmitter, notes, recipe].append(
            Member(
                segment=segment,
                parties=parties,
                side_data=side_data,
                object=self.object_ids.setdefault(object_id, len(self.object_ids)),
                source=len(self.sources) - 1,
            )
        )

    def _sensor(self, label: str) -> int | None:
        return self._sensors.get(label, self._any_case.get(participant_key(label)))

    def _unknown_sensor(self, label: str, segment: TdmSegment) -> Problem:
        remedy = "Add a row with that id, its latitude, longitude and height"
        if bare := [name for name in self._sensors if name.lstrip("0") == label.lstrip("0")]:
            remedy = f"If the row {bare[0]} means it, write the id with the same leading zeros"
        elif not label.isdigit() and (close := nearest(label, list(self._sensors))):
            remedy += f", or use one spelling if it is {close}"
        cause = f"The sensor {label} is not in the sensors file"
        problem = self._problem("SENSOR_UNKNOWN", cause, remedy, segment)
        return dataclasses.replace(problem, sensor_id=label)

    def _stranger(self, label: str, parties: Parties, segment: TdmSegment) -> str:
        """Return an id for an object that has no orbit, and note why it has none."""
        candidates = self._catalogue.names.candidates(label)
        object_id = candidates[0] if len(candidates) == 1 else plain_id(label)
        reason, cause = "PRIOR_MISSING", f"The object {object_id} has no prior orbit"
        remedy = (
            "Give one with --prior; if a prior calls it by another name, list that name in the "
            f'settings as aliases = ["NAME"] under [objects."{object_id}"]'
        )
        if len(candidates) > 1:
            reason, cause = "OBJECT_AMBIGUOUS", f"{label} may be {' or '.join(candidates[:5])}"
            remedy = "Name it by catalogue number, or list the name among one object's aliases"
        elif label != parties.object:
            reason, cause = "OBJECT_UNIDENTIFIED", "The track does not say which object it is of"
            remedy = "Find the object with `orbfuse associate`, or an orbit with `orbfuse iod`"
        problem = self._problem(reason, cause, remedy, segment)
        self.missing.setdefault(object_id, dataclasses.replace(problem, object_id=object_id))
        return object_id

    def _problem(self, reason: str, cause: str, remedy: str, segment: TdmSegment) -> Problem:
        source = self.sources[-1]
        return Problem(reason=reason, cause=cause, remedy=remedy, source=source, line=segment.line)


def _is_radio(kinds: dict[str, int]) -> bool:
    return any(name.startswith(("RANGE", "DOPPLER_IN", "RECEIVE_FREQ")) for name in kinds)


def _is_sent_midway(keyword: str, path: tuple[int, ...] | None) -> bool:
    """Tell whether a frequency is sent by another participant than the path's first."""
    return bool(path and keyword.startswith("TRANSMIT_FREQ") and int(keyword[-1]) != path[0])


def _times(members: Sequence[Member]) -> Ints:
    """Return the times of the records, with what their message says of their site's clock."""
    metadata = members[0].segment.metadata
    epochs = Epochs.concatenate(member.segment.records.epochs for member in members)
    tai_ns, start = times_of(epochs, metadata.time_system), 0
    for member in members:
        parties, stop = member.parties, start + len(member.segment.records)
        sender = parties.transmitter if metadata.timetag_ref == "TRANSMIT" else None
        if clock := member.side_data.clock(sender or parties.receiver):
            with np.errstate(all="ignore"):
                bias_s = clock.at(tai_ns[start:stop])
            if not (np.abs(bias_s) <= _MOST_CLOCK_BIAS_S).all():
                cause = f"The clock of {sender or parties.receiver} is said to be over a day off"
                raise OrbfuseError(
                    "CLOCK_UNPHYSICAL", cause, "Write CLOCK_BIAS in s, its drift in s/s"
                )
            tai_ns[start:stop] += np.rint(bias_s * 1e9).astype(np.int64)
        start = stop
    return tai_ns


def is_unidentified(object_id: str) -> bool:
    """Tell whether an id is one that `label_of` has made up."""
    return object_id.startswith(_MADE_UP)


def label_of(parties: Parties, segment: TdmSegment, catalogue: Catalogue) -> str:
    """Return a segment's object. One with no name gets the track's, the same in every encoding."""
    if key(parties.object) not in ("", UNIDENTIFIED) or catalogue.find(parties.object):
        return parties.object
    start = segment.records.epochs.span()[0]
    # Tracks from one series of images start together, so the values must tell them apart.
    digest = zlib.crc32(np.sort(segment.records.value).astype("<f4").tobytes())
    track = segment.metadata.track_id or f"{start.date:%Y%m%d}-{digest:08x}"
    return f"{_MADE_UP}{parties.receiver}-{track}"
