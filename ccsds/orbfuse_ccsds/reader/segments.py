"""The segments of a TDM or an OEM, from the texts that either encoding holds.

All the rows of a message are converted together, in batches, so that neither many short segments
nor one long one is slow or needs much memory.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import chain, pairwise, repeat
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from orbfuse_ccsds.epochs import Epochs
from orbfuse_ccsds.kinds import Context
from orbfuse_ccsds.log import Log, quoted, suggestion
from orbfuse_ccsds.messages.common import Header
from orbfuse_ccsds.messages.oem import Oem, OemSegment, OemStates
from orbfuse_ccsds.messages.tdm import (
    DATA_CODES,
    DATA_KEYWORDS,
    Tdm,
    TdmMetadata,
    TdmRecords,
    TdmSegment,
)
from orbfuse_ccsds.reader.blocks import Draft
from orbfuse_ccsds.reader.columns import epoch_column, number_column

STATE_KEYWORDS = ("X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT", "X_DDOT", "Y_DDOT", "Z_DDOT")
_BATCH = 16_384
_UNKNOWN = 255
# Some producers leave the participant off these; the path tells it.
_UNINDEXED = {"TRANSMIT_FREQ": 253, "TRANSMIT_FREQ_RATE": 254}
_CODES = DATA_CODES | _UNINDEXED
_PHASE_CODES = [code for name, code in DATA_CODES.items() if "PHASE" in name]

Row = TypeVar("Row")
RecordTexts = tuple[Sequence[str], Sequence[str], Sequence[str]]
"""The keywords, time tags and values of TDM records."""


@dataclass(slots=True)
class SegmentDraft:
    """A segment that is being read; its rows start at ``first_row`` among those of the message."""

    metadata: Draft
    first_row: int
    comments: list[str] = field(default_factory=list)
    covariances: list[Draft] = field(default_factory=list)


def _bounds(context: Context, drafts: Sequence[SegmentDraft], rows: int) -> list[slice]:
    if not drafts or not rows:
        cause = f"the {context.kind.name} has no {'data' if drafts else 'segment'}"
        remedy = "Check that the file is complete"
        raise context.log.refusal("DATA_MISSING", cause, remedy, context.line)
    return [slice(*pair) for pair in pairwise([*(draft.first_row for draft in drafts), rows])]


def build_tdm(
    context: Context,
    header: Header,
    drafts: Sequence[SegmentDraft],
    rows: Sequence[Row],
    lines: Sequence[int],
    split: Callable[[Sequence[Row], Sequence[int], Log], RecordTexts],
) -> Tdm:
    """Return a TDM from its rows, which ``split`` turns into texts."""
    log = context.log
    described = [draft.metadata.build() for draft in drafts]
    bounds = _bounds(context, drafts, len(rows))
    batches = []
    for start in range(0, len(rows), _BATCH):
        numbers = lines[start : start + _BATCH]
        batches.append(_records(split(rows[start : start + _BATCH], numbers, log), numbers, log))
    code = np.concatenate([batch.code for batch in batches])
    epochs = Epochs.concatenate(batch.epochs for batch in batches)
    value = np.concatenate([batch.value for batch in batches])
    line = np.array(lines, dtype=np.int64)
    digits = {
        at * _BATCH + row: text
        for at, batch in enumerate(batches)
        for row, text in batch.digits.items()
    }
    unindexed = code.max() >= len(DATA_KEYWORDS)
    segments = []
    for draft, metadata, part in zip(drafts, described, bounds, strict=True):
        if unindexed:
            _add_participant(code[part], line[part], metadata, log)
        own = range(part.start, part.stop) if digits else ()
        records = TdmRecords(
            code=code[part],
            epochs=epochs[part],
            value=value[part],
            line=line[part],
            digits={row - part.start: digits[row] for row in own if row in digits},
        )
        comments, first = tuple(draft.comments), draft.metadata.line
        segments.append(
            TdmSegment(metadata=metadata, comments=comments, records=records, line=first)
        )
    return Tdm(
        version=context.version,
        header=header,
        segments=tuple(segments),
        source=log.source,
        line=context.line,
    )


def _records(texts: RecordTexts, lines: Sequence[int], log: Log) -> TdmRecords:
    names, tags, values = texts
    code = np.fromiter(map(_CODES.get, names, repeat(_UNKNOWN)), np.uint8, len(names))
    for row in np.flatnonzero(code == _UNKNOWN).tolist():
        name = upper_keyword(names[row], lines[row], log)
        if name not in _CODES:
            remedy = suggestion(name, DATA_KEYWORDS, "Remove the record")
            cause = f"{quoted(name)} is not a kind of tracking data"
            raise log.refusal("KEYWORD_UNKNOWN", cause, remedy, lines[row])
        code[row] = _CODES[name]
    epochs = epoch_column(tags, lines, log)
    value = number_column(values, lambda row: (names[row], lines[row]), log)
    digits = {}
    for row in np.flatnonzero(np.isin(code, _PHASE_CODES)).tolist():
        text = values[row].strip()
        if text != repr(float(value[row])) and not text.strip("+-.0123456789eE"):
            digits[row] = text
    return TdmRecords(code=code, epochs=epochs, value=value, digits=digits)


def upper_keyword(name: str, line: int | None, log: Log) -> str:
    """Return a keyword in upper case, with a warning if it was not."""
    if name != name.upper():
        log.warn("KEYWORD_CASE", "a keyword is not in upper case", "Write it in capitals", line)
    return name.upper()


def _add_participant(
    code: NDArray[np.uint8], line: NDArray[np.int64], metadata: TdmMetadata, log: Log
) -> None:
    for name, stand_in in _UNINDEXED.items():
        rows = np.flatnonzero(code == stand_in)
        if not len(rows):
            continue
        cause = f"{name} does not name its participant"
        if metadata.path is None:
            remedy = f"Write {name}_1, or the number of the transmitter"
            raise log.refusal("PARTICIPANT_MISSING", cause, remedy, line[rows[0]])
        full = f"{name}_{metadata.path[0]}"
        cause += " and was read as the first of PATH"
        log.warn("PARTICIPANT_MISSING", cause, f"Write {full}", line[rows[0]], len(rows))
        code[rows] = DATA_CODES[full]


def build_oem(
    context: Context,
    header: Header,
    drafts: Sequence[SegmentDraft],
    rows: Sequence[Row],
    lines: Sequence[int],
    split: Callable[[Row], list[str]],
) -> Oem:
    """Return an OEM from its rows, which ``split`` turns into an epoch and 6 or 9 numbers."""
    described = [draft.metadata.build() for draft in drafts]
    bounds = _bounds(context, drafts, len(rows))
    batches = [
        _states(list(map(split, rows[at : at + _BATCH])), lines[at : at + _BATCH], context.log)
        for at in range(0, len(rows), _BATCH)
    ]
    epochs = Epochs.concatenate(epochs for epochs, _ in batches)
    values = np.concatenate([values for _, values in batches])
    line = np.array(lines, dtype=np.int64)
    segments = []
    for draft, metadata, part in zip(drafts, described, bounds, strict=True):
        acceleration = values[part, 6:]
        states = OemStates(
            epochs=epochs[part],
            position_km=values[part, :3].copy(),
            velocity_km_s=values[part, 3:6].copy(),
            acceleration_km_s2=None if np.isnan(acceleration).all() else acceleration.copy(),
            line=line[part],
        )
        segments.append(
            OemSegment(
                metadata=metadata,
                comments=tuple(draft.comments),
                states=states,
                covariances=tuple(covariance.build() for covariance in draft.covariances),
                line=draft.metadata.line,
            )
        )
    return Oem(
        version=context.version,
        header=header,
        segments=tuple(segments),
        source=context.log.source,
        line=context.line,
    )


def _states(
    rows: list[list[str]], lines: Sequence[int], log: Log
) -> tuple[Epochs, NDArray[np.float64]]:
    counts = np.fromiter(map(len, rows), np.int64, len(rows)) - 1
    for row in np.flatnonzero((counts != 6) & (counts != 9)).tolist():
        raise log.refusal(
            "STATE_MALFORMED",
            f"{quoted(' '.join(rows[row]))} is not an epoch and 6 or 9 numbers",
            "Give position and velocity, and all or none of the acceleration",
            lines[row],
        )
    epochs = epoch_column([row.pop(0) for row in rows], lines, log)
    given = np.arange(9) < counts[:, None]
    row_of, column_of = np.nonzero(given)
    values = np.full(given.shape, np.nan)
    values[given] = number_column(
        list(chain.from_iterable(rows)),
        lambda entry: (STATE_KEYWORDS[column_of[entry]], lines[row_of[entry]]),
        log,
    )
    return epochs, values
