"""The segments of a TDM or an OEM, from the blocks and rows that either encoding holds."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise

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
from orbfuse_ccsds.reader.columns import epochs_of, numbers_of
from orbfuse_ccsds.reader.rows import Rows, Run, Splitter, batches

STATE_KEYWORDS = ("X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT", "X_DDOT", "Y_DDOT", "Z_DDOT")
# Some producers leave the participant off these; the path tells it.
_UNINDEXED = {"TRANSMIT_FREQ": 253, "TRANSMIT_FREQ_RATE": 254}
_CODES = DATA_CODES | _UNINDEXED
_NAMES = {code: name for name, code in _CODES.items()}
# A keyword is looked up as whole numbers of eight bytes, by their sum. Texts compare slowly.
_NAME_WIDTH = 8 * (max(map(len, _CODES)) // 8 + 1)
_SPELT = np.array([*_CODES], dtype=f"S{_NAME_WIDTH}").view(np.uint64).reshape(len(_CODES), -1)
_ORDER = _SPELT.sum(axis=1).argsort()
_SORTED_NAMES = _SPELT[_ORDER].T.copy()
_SORTED_CODES = np.array([*_CODES.values()], dtype=np.uint8)[_ORDER]
_IS_PHASE = np.isin(np.arange(256), [code for name, code in _CODES.items() if "PHASE" in name])


@dataclass(slots=True)
class SegmentDraft:
    """A segment that is being read, apart from its rows."""

    metadata: Draft
    comments: list[str] = field(default_factory=list)
    covariances: list[Draft] = field(default_factory=list)


def _require_data(context: Context, drafts: Sequence[SegmentDraft], runs: Sequence[Run]) -> None:
    if not runs:
        cause = f"the {context.kind.name} has no {'data' if drafts else 'segment'}"
        remedy = "Check that the file is complete"
        raise context.log.refusal("DATA_MISSING", cause, remedy, context.line)


def _parts(segment_of_row: NDArray[np.int64], segments: int) -> list[slice]:
    edges = np.searchsorted(segment_of_row, np.arange(segments + 1)).tolist()
    return [slice(*pair) for pair in pairwise(edges)]


def build_tdm(
    context: Context,
    header: Header,
    drafts: Sequence[SegmentDraft],
    runs: Sequence[Run],
    split: Splitter,
) -> Tdm:
    """Return a TDM from its runs of rows, whose words ``split`` finds."""
    log = context.log
    described = [draft.metadata.build() for draft in drafts]
    _require_data(context, drafts, runs)
    columns = []
    digits: dict[int, str] = {}
    count = 0
    for batch in batches(runs):
        rows = split(batch)
        code, epochs, value = _records(rows, log)
        phases = np.flatnonzero(_IS_PHASE[code])
        for row, text in zip(phases.tolist(), rows.values[phases].texts(), strict=True):
            if text != repr(float(value[row])) and not text.strip("+-.0123456789eE"):
                digits[count + row] = text
        columns.append((code, epochs.mjd, epochs.ns, value, *batch.locate(rows.tags.start)))
        count += len(code)
    code, mjd, ns, value, line, segment_of_row = map(np.concatenate, zip(*columns, strict=True))
    unindexed = code.max() >= len(DATA_KEYWORDS)
    segments = []
    parts = _parts(segment_of_row, len(drafts))
    for draft, metadata, part in zip(drafts, described, parts, strict=True):
        if unindexed:
            _add_participant(code[part], line[part], metadata, log)
        own = range(part.start, part.stop) if digits else ()
        records = TdmRecords(
            code=code[part],
            epochs=Epochs(mjd[part], ns[part]),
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


def _records(rows: Rows, log: Log) -> tuple[NDArray[np.uint8], Epochs, NDArray[np.float64]]:
    names, tags, values = rows.names, rows.tags, rows.values
    spelt = names.characters(_NAME_WIDTH).view(np.uint64).T.copy()
    nearest = _SORTED_NAMES.sum(axis=0)[:-1].searchsorted(spelt.sum(axis=0))
    code = _SORTED_CODES[nearest]
    odd = np.flatnonzero((_SORTED_NAMES.take(nearest, axis=1) != spelt).any(axis=0))
    lines = names.batch.locate(names.start[odd])[0].tolist()
    for row, text, line in zip(odd.tolist(), names[odd].texts(), lines, strict=True):
        name = upper_keyword(text, line, log)
        if name not in _CODES:
            remedy = suggestion(name, DATA_KEYWORDS, "Remove the record")
            cause = f"{quoted(name)} is not a kind of tracking data"
            raise log.refusal("KEYWORD_UNKNOWN", cause, remedy, line)
        code[row] = _CODES[name]
    return code, epochs_of(tags, log), numbers_of(values, lambda row: _NAMES[code[row]], log)


def upper_keyword(name: str, line: int | None, log: Log) -> str:
    """Return a keyword in upper case, with a warning if it was not."""
    if (upper := name.upper()) != name:
        log.warn("KEYWORD_CASE", "a keyword is not in upper case", "Write it in capitals", line)
    return upper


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
    runs: Sequence[Run],
    split: Splitter,
) -> Oem:
    """Return an OEM from its runs of rows, whose words ``split`` finds."""
    described = [draft.metadata.build() for draft in drafts]
    _require_data(context, drafts, runs)
    columns = []
    for batch in batches(runs):
        rows = split(batch)
        epochs, values = epochs_of(rows.tags, context.log), _states(rows, context.log)
        columns.append((epochs.mjd, epochs.ns, values, *batch.locate(rows.tags.start)))
    mjd, ns, values, line, segment_of_row = map(np.concatenate, zip(*columns, strict=True))
    segments = []
    parts = _parts(segment_of_row, len(drafts))
    for draft, metadata, part in zip(drafts, described, parts, strict=True):
        acceleration = values[part, 6:]
        states = OemStates(
            epochs=Epochs(mjd[part], ns[part]),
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


def _states(rows: Rows, log: Log) -> NDArray[np.float64]:
    given = np.arange(len(STATE_KEYWORDS)) < rows.counts[:, None]
    values = np.full(given.shape, np.nan)
    column = np.broadcast_to(np.arange(len(STATE_KEYWORDS), dtype=np.uint8), given.shape)[given]
    values[given] = numbers_of(rows.values, lambda entry: STATE_KEYWORDS[column[entry]], log)
    return values
