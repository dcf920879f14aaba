"""Tracking as it was given, with other names for its objects."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from orbfuse_ccsds import OrbfuseError, Tdm, TdmSegment
from orbfuse_fusion.exchange.batches import label_of
from orbfuse_fusion.exchange.catalogue import Catalogue
from orbfuse_fusion.exchange.epochs import times_of
from orbfuse_fusion.exchange.identity import plain_id
from orbfuse_fusion.exchange.markings import highest, marking_of
from orbfuse_fusion.exchange.participants import who
from orbfuse_fusion.exchange.provenance import Marks, ProductSettings, header
from orbfuse_fusion.exchange.side_data import participant_key
from orbfuse_fusion.measurements.table import Measurements


def relabelled(
    tdms: Sequence[Tdm],
    table: Measurements,
    objects: Sequence[str],
    catalogue: Catalogue,
    settings: ProductSettings,
) -> Tdm:
    """Return all segments of some messages as one, each under the object of its measurements.

    Args:
        table: The messages' measurements, with the ``objects`` that each row is to be of. Where
            that is empty, the label stays.
    """
    sites = [participant_key(sensor.id) for sensor in table.sensors]
    tracks = defaultdict[tuple[str, str], list[tuple[int, str]]](list)
    order = np.lexsort((table.tai_ns, table.track))
    for row in order[np.unique(table.track[order], return_index=True)[1]].tolist():
        own = tracks[table.object_ids[table.object[row]], sites[table.sensor[row]]]
        own.append((int(table.tai_ns[row]), objects[row]))
    segments = []
    for segment in (segment for tdm in tdms for segment in tdm.segments):
        pieces = [segment]
        with suppress(OrbfuseError):  # A segment that no fit can read is passed on as it is.
            names = segment.metadata.participants.values()
            known = {name for name in names if participant_key(name) in sites}
            parties = who(segment, known, catalogue.find)
            label = label_of(parties, segment, catalogue)
            name = catalogue.find(label) or next(iter(catalogue.names.candidates(label)), None)
            if starts := tracks.get((name or plain_id(label), participant_key(parties.receiver))):
                pieces = list(_pieces(segment, parties.object, sorted(starts)))
        segments += pieces
    marks = Marks(originator=settings.originator, classification=highest(map(marking_of, tdms)))
    return Tdm(header=header(int(table.tai_ns.max()), (), marks), segments=tuple(segments))


def _pieces(segment: TdmSegment, label: str, tracks: list[tuple[int, str]]) -> Iterator[TdmSegment]:
    """Cut a segment where it passes from one object to another, given when its tracks begin."""
    metadata, starts = segment.metadata, [start for start, _ in tracks]
    # A measurement's time differs from its tag by far less than tracks lie apart.
    tai_ns = times_of(segment.records.epochs, metadata.time_system) + 60 * 10**9
    places = (np.searchsorted(starts, tai_ns, "right") - 1).clip(0)
    names = np.array([name for _, name in tracks])[places]
    distinct = list(dict.fromkeys(names.tolist()))
    if len(distinct) > 1:
        metadata = replace(metadata, start_time=None, stop_time=None)
    for name in distinct:
        own = metadata
        if name and name != label:
            given = metadata.participants.items()
            notes = replace(metadata.notes, aliases=()).comments()
            own = replace(
                metadata,
                participants={i: name if written == label else written for i, written in given},
                comments=notes if metadata.notes.aliases else metadata.comments,
            )
        yield replace(segment, metadata=own, records=segment.records.take(names == name))
