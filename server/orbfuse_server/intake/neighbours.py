"""What a track draws on in the other segments of its message: weather, uplink, clock and STEC."""

from collections import defaultdict
from contextlib import suppress
from dataclasses import replace

import numpy as np

from orbfuse_ccsds import OrbfuseError, Tdm, TdmSegment
from orbfuse_ccsds.messages.tdm import DATA_CODES
from orbfuse_fusion.arrays import Ints
from orbfuse_fusion.exchange.epochs import times_of
from orbfuse_fusion.exchange.side_data import (
    CLOCK,
    ELECTRONS,
    WEATHER,
    clock_of,
    is_weather,
    links_of,
    offered_by,
    participant_key,
)

# Each kind's series. Of the uplink and the clock, the second is the rate of the first.
_SERIES = {
    "WEATHER": tuple(WEATHER),
    "UPLINK": ("TRANSMIT_FREQ", "TRANSMIT_FREQ_RATE"),
    "CLOCK": CLOCK,
    ELECTRONS: (ELECTRONS,),
}
# A signal leaves before its tag, by its flight and by some of an integration interval.
_MARGIN_NS = 60 * 10**9


def is_side_data(segment: TdmSegment) -> bool:
    """Tell whether a segment holds nothing but what helps to read others."""
    helping = ("TRANSMIT_FREQ", ELECTRONS, *WEATHER, *(CLOCK if clock_of(segment) else ()))
    return all(kind.startswith(helping) for kind in segment.records.keywords())


class Neighbours:
    """A message's side data, indexed by time so that a track costs only what lies around it."""

    def __init__(self, tdm: Tdm) -> None:
        self._segments = tdm.segments
        found = defaultdict(list)
        for place, segment in enumerate(tdm.segments):
            for name, kind in offered_by(segment):
                with suppress(OrbfuseError):  # No fit could date these records either.
                    tai_ns = times_of(segment.records.epochs, segment.metadata.time_system)
                    for series in _SERIES[kind]:
                        rows = _rows(segment, name, series)
                        found[name, series].append([tai_ns[rows], np.full(len(rows), place), rows])
        # For each participant and series: the times in order, with their segments and rows.
        self._index = {key: _in_order(np.hstack(parts)) for key, parts in found.items()}

    def around(self, segment: TdmSegment, start_tai_ns: int, stop_tai_ns: int) -> list[TdmSegment]:
        """Return the other segments, cut to the records within a track and next to its ends."""
        kinds = segment.records.keywords()
        sends = any(kind[:-1] == "TRANSMIT_FREQ_" for kind in kinds)
        receives = any(kind.startswith("RECEIVE_FREQ") for kind in kinds)
        names = {participant_key(name): name for name in segment.metadata.participants.values()}
        wanted: defaultdict[int, set[int]] = defaultdict(set)
        for name in (*names, *links_of(segment)):
            for kind in _SERIES if receives and not sends else ("WEATHER", "CLOCK", ELECTRONS):
                since = start_tai_ns - _MARGIN_NS
                for series in _SERIES[kind]:
                    if (index := self._index.get((name, series))) is None or not index.size:
                        continue
                    first, last = np.searchsorted(index[0], [since, stop_tai_ns + _MARGIN_NS])
                    taken = index[:, max(first - 1, 0) : last + 1]
                    for place, row in taken[1:].T.tolist():
                        wanted[place].add(row)
                    # A rate counts from the last value on.
                    since = since if kind == "WEATHER" else min(since, int(taken[0, 0]))
        return [
            _cut(self._segments[place], sorted(rows), names)
            for place, rows in sorted(wanted.items())
            if self._segments[place] is not segment
        ]


def _in_order(index: Ints) -> Ints:
    # A search copies the times unless they lie side by side in memory.
    return np.ascontiguousarray(index[:, index[0].argsort(kind="stable")])


def _rows(segment: TdmSegment, name: str, series: str) -> Ints:
    records, keywords = segment.records, [series]
    if series in _SERIES["UPLINK"]:
        participants = segment.metadata.participants.items()
        keywords = [f"{series}_{n}" for n, given in participants if participant_key(given) == name]
    rows = np.flatnonzero(np.isin(records.code, [DATA_CODES[keyword] for keyword in keywords]))
    return rows[is_weather(series, records.value[rows])] if series in WEATHER else rows


def _cut(segment: TdmSegment, rows: list[int], spellings: dict[str, str]) -> TdmSegment:
    """Return some records of a segment, whose participants are spelt as the track spells them."""
    given = segment.metadata.participants.items()
    participants = {index: spellings.get(participant_key(name), name) for index, name in given}
    metadata = replace(segment.metadata, participants=participants)
    return replace(segment, metadata=metadata, records=segment.records.take(np.array(rows)))
