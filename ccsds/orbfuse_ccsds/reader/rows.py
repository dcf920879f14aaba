"""The rows of data in a TDM or an OEM, located in their text without a Python object for each.

A reader hands over runs of rows as they stand in the file. They are joined into batches that fit
the processor's cache, so that neither many short segments nor one long one is slow.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

BATCH_CHARACTERS = 2**19
WIDEST = 32
"""The most characters of a word that are read in bulk; a longer word is read on its own."""
_KEPT = np.tri(WIDEST + 1, WIDEST, -1, dtype=np.uint8)

Indices = NDArray[np.intp]


class Run(NamedTuple):
    """Whole rows, the line on which they start, and the number of their segment."""

    text: str
    line: int
    segment: int


class Batch:
    """Runs joined together. ``bytes`` has a byte a character, with ``?`` outside ASCII."""

    def __init__(self, runs: Sequence[Run]) -> None:
        self.text = "\n".join(["", *(run.text for run in runs), " " * WIDEST])
        self.bytes = np.frombuffer(self.text.encode("ascii", "replace"), dtype=np.uint8)
        self.line_feeds = self.places_of("\n")
        self._starts = np.cumsum([1, *(len(run.text) + 1 for run in runs[:-1])])
        self._segments = np.array([run.segment for run in runs])
        before = np.searchsorted(self.line_feeds, self._starts)
        self._line_offsets = np.array([run.line for run in runs]) - before

    def places_of(self, character: str) -> Indices:
        """Return where a character occurs."""
        return np.flatnonzero(self.bytes == ord(character))

    def locate(self, places: Indices) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """Return the line in the file and the segment of each place."""
        run = np.searchsorted(self._starts, places, side="right") - 1
        lines = np.searchsorted(self.line_feeds, places) + self._line_offsets[run]
        return lines, self._segments[run]


@dataclass(frozen=True, slots=True)
class Words:
    """Stretches of a batch's text."""

    batch: Batch
    start: Indices
    stop: Indices

    def __len__(self) -> int:
        return len(self.start)

    def __getitem__(self, rows: Any) -> "Words":
        return Words(self.batch, self.start[rows], self.stop[rows])

    def texts(self) -> list[str]:
        """Return the words themselves."""
        return list(
            map(self.batch.text.__getitem__, map(slice, self.start.tolist(), self.stop.tolist()))
        )

    def characters(self, width: int) -> NDArray[np.uint8]:
        """Return each word's first bytes, padded with zeros, shape (n, width)."""
        # Copied as single items of that width, they come faster than as rows of bytes.
        given = self.batch.bytes
        items = np.ndarray(len(given) - width + 1, f"V{width}", given, strides=1)
        windows = items[self.start].view(np.uint8).reshape(-1, width)
        kept = np.ascontiguousarray(_KEPT[:, :width])
        windows *= kept.take(np.minimum(self.stop - self.start, width), axis=0)
        return np.asarray(windows)

    def line(self, row: int) -> int:
        """Return the line of one word in the file."""
        return int(self.batch.locate(self.start[row : row + 1])[0][0])


@dataclass(frozen=True, slots=True)
class Rows:
    """The words of a batch's rows.

    Attributes:
        names: In a TDM, each row's keyword; in an OEM, none.
        values: Row after row, each with as many as ``counts`` says.
    """

    names: Words
    tags: Words
    values: Words
    counts: Indices


Splitter = Callable[[Batch], Rows]


def batches(runs: Sequence[Run]) -> Iterator[Batch]:
    """Join runs into batches."""
    first = size = 0
    for stop, run in enumerate(runs, 1):
        size += len(run.text)
        if size >= BATCH_CHARACTERS or stop == len(runs):
            yield Batch(runs[first:stop])
            first, size = stop, 0
