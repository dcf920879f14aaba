"""Writing a message in Keyword = Value Notation."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from orbfuse_ccsds.epochs import Epochs
from orbfuse_ccsds.kinds import kind_of
from orbfuse_ccsds.log import Log, quoted
from orbfuse_ccsds.messages import Message
from orbfuse_ccsds.messages.common import OemCovariance, UserDefined
from orbfuse_ccsds.messages.ocm import Ocm, OcmHistory
from orbfuse_ccsds.messages.oem import CovarianceColumns, Oem, OemSegment
from orbfuse_ccsds.messages.omm import Omm
from orbfuse_ccsds.messages.tdm import Tdm, TdmSegment
from orbfuse_ccsds.reader.kvn import LONGEST_LINE
from orbfuse_ccsds.writer.entries import (
    Entry,
    comment_lines,
    entries_of,
    number_lines,
    record_texts,
    state_lines,
)
from orbfuse_ccsds.writer.mend import data_blocks


class _Lines(str):
    """Many lines of at most six numbers, none of which can be too long."""


def kvn_text(message: Message, log: Log) -> str:
    """Return a mended message as text."""
    lines = [f"CCSDS_{kind_of(message).name}_VERS = {message.version}"]
    lines += _block(message.header, log)
    if isinstance(message, Tdm | Oem):
        for segment in message.segments:
            lines += ["", "META_START", *_block(segment.metadata, log), "META_STOP"]
            lines += _records(segment) if isinstance(segment, TdmSegment) else _states(segment, log)
    elif isinstance(message, Ocm):
        for tag, block in (("meta", message.metadata), *data_blocks(message)):
            rows = block.rows if isinstance(block, OcmHistory) else ()
            marker = tag.upper()
            lines += ["", f"{marker}_START", *_block(block, log, True), *rows, f"{marker}_STOP"]
    else:
        # Catalogues write an OMM without units, and its readers have come to expect none.
        units = not isinstance(message, Omm)
        for block in (message.metadata, *(block for _, block in data_blocks(message))):
            lines += ["", *_block(block, log, units)]
    text = "\n".join([*lines, ""])
    longest = max(len(line) for line in lines if not isinstance(line, _Lines))
    if longest > LONGEST_LINE and not isinstance(message, Ocm):
        cause = f"a value makes its line longer than {LONGEST_LINE} characters"
        log.warn("LINE_LONG", cause, "Shorten it, or use XML")
    if not text.isascii():
        cause = "the text has characters outside ASCII, which are written as UTF-8"
        log.warn("NOT_ASCII", cause, "Replace them, or use XML")
    return text


def _comments(comments: tuple[str, ...]) -> list[str]:
    width = LONGEST_LINE - len("COMMENT ")
    return [
        f"COMMENT {part}".rstrip()
        for line in comment_lines(comments)
        for part in ([line] if len(line) <= width else textwrap.wrap(line, width))
    ]


def _block(block: Any, log: Log, units: bool = False) -> list[str]:
    entries = entries_of(block, log)
    if isinstance(block, UserDefined):
        entries = _as_keywords(entries, log)
    return _comments(block.comments) + [
        f"{name} = {text} [{unit}]" if unit and units else f"{name} = {text}".rstrip()
        for name, text, unit in entries
    ]


def _as_keywords(entries: list[Entry], log: Log) -> list[Entry]:
    """Return user-defined entries with names that KVN allows; XML allows any."""
    named = {}
    for entry in entries:
        name = "_".join(entry.name.replace("=", " ").upper().split())
        if name in named:
            cause = f"two user-defined parameters would both be {quoted(name)} in KVN"
            raise log.refusal("KEYWORD_REPEATED", cause, "Rename one, or use XML")
        if name != entry.name:
            cause = f"a user-defined parameter is written as {quoted(name)}"
            log.warn("KEYWORD_CASE", cause, "Use XML to keep its spelling")
        named[name] = entry._replace(name=name)
    return list(named.values())


def _records(segment: TdmSegment) -> list[str]:
    rows = [f"{name} = {tag} {value}" for name, tag, value in record_texts(segment.records)]
    return ["DATA_START", *_comments(segment.comments), *rows, "DATA_STOP"]


def _states(segment: OemSegment, log: Log) -> list[str]:
    lines = ["", *_comments(segment.comments), *state_lines(segment.states)]
    if segment.covariances:
        lines += ["", "COVARIANCE_START", *_covariances(segment.covariances, log)]
        lines.append("COVARIANCE_STOP")
    return lines


def _covariances(covariances: Sequence[OemCovariance], log: Log) -> list[str]:
    # An ephemeris has thousands, which seldom need the checks of a block.
    columns = _as_columns(covariances)
    if columns is None or not np.isfinite(columns.lower_triangles).all():
        return [line for covariance in covariances for line in _covariance(covariance, log)]
    matrices = number_lines(columns.lower_triangles, breaks=(0, 2, 5, 9, 14))
    pairs = zip(columns.epochs.texts(), matrices, strict=True)
    return [_Lines("\n".join([f"EPOCH = {epoch}\n{matrix}" for epoch, matrix in pairs]))]


def _as_columns(covariances: Sequence[OemCovariance]) -> CovarianceColumns | None:
    if isinstance(covariances, CovarianceColumns):
        return covariances
    if any(
        c.comments or c.ref_frame is not None or len(c.lower_triangle) != 21 for c in covariances
    ):
        return None
    return CovarianceColumns(
        epochs=Epochs.of(c.epoch for c in covariances),
        lower_triangles=np.array([c.lower_triangle for c in covariances], dtype=np.float64),
    )


def _covariance(covariance: OemCovariance, log: Log) -> list[str]:
    entries = entries_of(covariance, log)
    numbers = [entry.text for entry in entries[-21:]]
    return [
        *_comments(covariance.comments),
        *(f"{entry.name} = {entry.text}" for entry in entries[:-21]),
        *(" ".join(numbers[row * (row - 1) // 2 :][:row]) for row in range(1, 7)),
    ]
