"""Finding the words of TDM records and OEM states in KVN, a batch at a time."""

import numpy as np
from numpy.typing import NDArray

from orbfuse_ccsds.log import Log, quoted
from orbfuse_ccsds.reader.rows import Batch, Indices, Rows, Words


def split_records(batch: Batch, log: Log) -> Rows:
    """Return the words of rows like ``RANGE = epoch value``; refuse any other."""
    words, _, counts = _words(batch, (batch.bytes > ord(" ")) & (batch.bytes != ord("=")))
    signs = batch.places_of("=")
    names, tags = words[0::3], words[1::3]
    counted = (counts == 3).all() and len(signs) == len(counts)
    if counted and ((names.stop <= signs) & (signs < tags.start)).all():
        return Rows(names, tags, words[2::3], np.ones_like(counts))
    place, row = next(
        (place, row)
        for place in batch.line_feeds.tolist()
        if (row := _line_at(batch, place + 1)) and not _is_record(row)
    )
    cause = f"{quoted(row)} is not a keyword with one epoch and one value"
    remedy = "Write it like RANGE = 2025-03-04T08:00:00 1234.5"
    raise log.refusal("RECORD_MALFORMED", cause, remedy, batch.locate(np.array([place + 1]))[0][0])


def _is_record(row: str) -> bool:
    parts = [part for part in row.replace("=", " = ").split(" ") if part]
    return len(parts) == 4 and parts.count("=") == 1 and parts[1] == "="


def split_states(batch: Batch, log: Log) -> Rows:
    """Return the words of rows that hold an epoch and 6 or 9 numbers; refuse any other."""
    words, first, counts = _words(batch, batch.bytes > ord(" "))
    for row in first[(counts != 7) & (counts != 10)].tolist():
        raise log.refusal(
            "STATE_MALFORMED",
            f"{quoted(_line_at(batch, words.start[row]))} is not an epoch and 6 or 9 numbers",
            "Give position and velocity, and all or none of the acceleration",
            words.line(row),
        )
    is_value = np.ones(len(words), dtype=bool)
    is_value[first] = False
    return Rows(words[:0], words[first], words[is_value], counts - 1)


def _words(batch: Batch, in_word: NDArray[np.bool_]) -> tuple[Words, Indices, Indices]:
    """Return all the words and, for each line that has any, its first word and their count."""
    edges = np.flatnonzero(in_word[1:] != in_word[:-1]) + 1
    start = edges[0::2].copy()
    first = np.searchsorted(start, batch.line_feeds)
    counts = np.diff(first)
    return Words(batch, start, edges[1::2]), first[:-1][counts > 0], counts[counts > 0]


def _line_at(batch: Batch, place: int) -> str:
    return batch.text[place : batch.text.find("\n", place)].strip(" ")
