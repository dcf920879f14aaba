"""Cuts messages into the parts that are stored apart: tracks, and orbits of one object."""

import dataclasses
import hashlib
import zlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import filterfalse
from operator import attrgetter
from typing import Any

import numpy as np

from orbfuse_ccsds import (
    Header,
    Message,
    MessageError,
    Oem,
    OemSegment,
    Omm,
    Opm,
    OrbfuseError,
    Problem,
    Tdm,
    TdmMetadata,
    TdmSegment,
    read_bytes,
    write,
)
from orbfuse_fusion.exchange.comparison import Elements, elements_of
from orbfuse_fusion.exchange.epochs import time_of
from orbfuse_fusion.exchange.identity import Labels, orbit_labels
from orbfuse_fusion.exchange.markings import header_marking, marking_of
from orbfuse_fusion.exchange.orbits import blaming
from orbfuse_server.intake import origins
from orbfuse_server.intake.neighbours import Neighbours, is_side_data
from orbfuse_server.service.conventions import MAX_ID_LENGTH

_SMALL_BYTES = 4096
_MEASURED = ("ANGLE_1", "RANGE", "DOPPLER_INSTANTANEOUS", "DOPPLER_INTEGRATED", "RECEIVE_FREQ")
# What two copies of one track may differ in.
_INCIDENTAL = {
    *("comments", "track_id", "data_types", "start_time", "stop_time"),
    *("participants", "ephemeris_names"),
}
# The notes that say what the values are. Stored fingerprints rest on this list as it stands.
_NOTED = attrgetter(
    *("wavelength_nm", "troposphere_applied", "centre_of_mass_applied", "angle_sigma_arcsec"),
    *("prediction", "velocities_derived"),
)
_ESSENTIAL = [part.name for part in dataclasses.fields(TdmMetadata) if part.name not in _INCIDENTAL]


@dataclass(frozen=True, slots=True, kw_only=True)
class TrackPart:
    """A segment of tracking, with the weather, uplink and clock records that it draws on.

    Attributes:
        heading: What it takes to tell its sensor from its object, and its line in the message.
        fingerprint: Of its records and of how to read them, whatever the encoding.
        origin: Its fingerprint, or the one that it had on the server that gave it out.
        derived_from: The origins of the tracks that a server made it from, if one did.
    """

    heading: dict[str, Any]
    fingerprint: str
    start_tai_ns: int
    stop_tai_ns: int
    measurement_count: int
    content: bytes
    marking: str
    origin: str
    derived_from: list[str] | None


@dataclass(frozen=True, slots=True, kw_only=True)
class OrbitPart:
    """An element set, a state, or one object's ephemeris.

    Attributes:
        server: The one that gave it out, if it says that one did; see `origins.server_of`.
    """

    labels: Labels
    has_elements: bool
    fingerprint: str
    start_tai_ns: int
    stop_tai_ns: int
    content: bytes
    marking: str
    elements: list[Elements]
    elements_key: str
    server: int | None


@dataclass(slots=True, kw_only=True)
class Parts:
    """All that a message holds."""

    tracks: list[TrackPart] = field(default_factory=list)
    orbits: list[OrbitPart] = field(default_factory=list)
    warnings: list[Problem] = field(default_factory=list)


def cut(messages: Sequence[Message], source: str, *, reference: bool) -> Parts:
    """Return the parts of a file's messages, or refuse it. One orbit of many costs only itself."""
    parts, refusals = Parts(), []
    for message in messages:
        kind = type(message).__name__.upper()
        # A served orbit's covariance holds tracks that may be here too, and would count twice.
        if not reference and origins.server_of(message) is not None:
            message = origins.without_covariance(message)
        if reference and not isinstance(message, Oem):
            cause = f"A reference must be an ephemeris, which this {kind} is not"
            remedy = "Give an OEM, SP3 or CPF file, or push it without --reference"
            raise MessageError("NOT_AN_EPHEMERIS", cause, remedy, source, message.line)
        if isinstance(message, Tdm):
            parts.tracks += _tracks(message, source)
        elif isinstance(message, Oem):
            parts.orbits += _ephemerides(message, source)
        elif isinstance(message, Omm | Opm):
            try:
                parts.orbits.append(_orbit(message, orbit_labels(message), source))
            except OrbfuseError as error:
                refusals.append(error)
    if refusals and not parts.tracks and not parts.orbits:
        raise refusals[0]
    parts.warnings += [
        replace(error.problem, cause=f"{error.problem.cause}, so it is left out")
        for error in refusals
    ]
    if not parts.tracks and not parts.orbits:
        cause = "The file is kept, but it holds neither tracks nor orbits to fuse"
        parts.warnings.append(Problem(reason="NOTHING_TO_FUSE", cause=cause, source=source))
    return parts


def restored(content: bytes, source: str) -> Message:
    """Return a stored part as a message."""
    return (_read_lately if len(content) <= _SMALL_BYTES else _read)(content, source)


def _read(content: bytes, source: str) -> Message:
    return read_bytes(zlib.decompress(content), source).messages[0]


# A run reads a track for the filter and again for ``refine``, and the next run reads it too.
_read_lately = lru_cache(maxsize=1024)(_read)


def _packed(message: Message) -> bytes:
    # The header's comments stay with the whole message, rather than go with each of its parts.
    header = Header(
        classification=header_marking(message.header) or None,
        creation_date=message.header.creation_date,
        originator=message.header.originator,
    )
    return zlib.compress(write(replace(message, header=header)).text.encode(), 1)


def _tracks(tdm: Tdm, source: str) -> Iterator[TrackPart]:
    neighbours, marking = Neighbours(tdm), marking_of(tdm)
    for segment in filterfalse(is_side_data, tdm.segments):
        metadata = segment.metadata
        with blaming(source, segment.line):
            _check_lengths(set(metadata.participants.values()))
            start, stop = (time_of(e, metadata.time_system) for e in segment.records.epochs.span())
        segments = (segment, *neighbours.around(segment, start, stop))
        # Stored fingerprints were taken without the neighbours that give the ionosphere.
        known = [one for one in segments if one.records.keywords().keys() != {"STEC"}]
        kinds, fingerprint = segment.records.keywords(), _fingerprint(known)
        yield TrackPart(
            heading={
                "participants": {str(index): name for index, name in metadata.participants.items()},
                "path": metadata.path and list(metadata.path),
                "mode": metadata.mode,
                "line": segment.line,
                "observables": origins.observables_of(segment.records),
                **({"degraded": True} if metadata.data_quality == "DEGRADED" else {}),
            },
            fingerprint=fingerprint,
            marking=marking,
            origin=next(iter(origins.noted("origin", metadata.comments)), fingerprint),
            derived_from=origins.derived_from(metadata),
            start_tai_ns=start,
            stop_tai_ns=stop,
            measurement_count=sum(n for kind, n in kinds.items() if kind.startswith(_MEASURED)),
            content=_packed(replace(tdm, segments=segments)),
        )


def _fingerprint(segments: Sequence[TdmSegment]) -> str:
    digest = hashlib.sha256()
    for segment in segments:
        records, metadata = segment.records, segment.metadata
        # Named, so that a keyword of a later standard leaves older fingerprints as they are.
        recipe = {name: getattr(metadata, name) for name in _ESSENTIAL if getattr(metadata, name)}
        digest.update(repr((sorted(recipe.items()), sorted(records.keywords().items()))).encode())
        digest.update(repr(((), *_NOTED(metadata.notes))).encode())
        order = np.lexsort((records.value, records.epochs.ns, records.epochs.mjd, records.code))
        for column in (records.epochs.mjd, records.epochs.ns, records.value):
            digest.update(column[order].tobytes())
    return digest.hexdigest()


def _ephemerides(oem: Oem, source: str) -> Iterator[OrbitPart]:
    by_object: defaultdict[Labels, list[OemSegment]] = defaultdict(list)
    for segment in oem.segments:
        by_object[orbit_labels(segment.metadata)].append(segment)
    for labels, segments in by_object.items():
        part = replace(oem, segments=tuple(segments), line=segments[0].line)
        yield _orbit(part, labels, source)


def _orbit(message: Omm | Opm | Oem, labels: Labels, source: str) -> OrbitPart:
    if isinstance(message, Oem):
        system = message.segments[0].metadata.time_system
        first = min(segment.metadata.start_time for segment in message.segments)
        last = max(segment.metadata.stop_time for segment in message.segments)
    else:
        system = message.metadata.time_system
        first = last = message.state.epoch if isinstance(message, Opm) else message.elements.epoch
    with blaming(source, message.line):
        if not labels.ids and not labels.names:
            cause = "The orbit does not say which object it is of"
            raise OrbfuseError("OBJECT_UNIDENTIFIED", cause, "Fill in OBJECT_ID or OBJECT_NAME")
        _check_lengths({*labels.ids, *labels.names})
        start, stop = time_of(first, system), time_of(last, system)
    content = _packed(message)
    return OrbitPart(
        labels=labels,
        has_elements=isinstance(message, Omm),
        fingerprint=hashlib.sha256(content).hexdigest(),
        start_tai_ns=start,
        stop_tai_ns=stop,
        content=content,
        marking=marking_of(message),
        elements=elements_of(message),
        elements_key=origins.elements_key(message) if isinstance(message, Omm) else "",
        server=origins.server_of(message),
    )


def _check_lengths(names: set[str]) -> None:
    if any(len(name) > MAX_ID_LENGTH or "\0" in name for name in names):
        cause = f"A name is longer than {MAX_ID_LENGTH} characters, or holds a NUL"
        raise OrbfuseError("NAME_INVALID", cause, "Give a plain one")
