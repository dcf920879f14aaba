"""Blocks and columns as the texts that either encoding writes."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import orjson
from numpy.typing import NDArray

from orbfuse_ccsds.keywords import ANGLE, Keyword, keywords_of
from orbfuse_ccsds.log import Log
from orbfuse_ccsds.messages.common import UserDefined
from orbfuse_ccsds.messages.oem import OemStates
from orbfuse_ccsds.messages.tdm import DATA_CODES, DATA_KEYWORDS, TdmRecords
from orbfuse_ccsds.reader.blocks import USER_PREFIX
from orbfuse_ccsds.reader.values import parse_value

UNKNOWN = "UNKNOWN"
_JOINERS = "\u200c\u200d"  # Invisible, yet part of the spelling in some scripts.
_POINTLESS = re.compile(r"(?<![.\d])(\d+)e")


class Entry(NamedTuple):
    """A keyword, the text of its value, and its unit."""

    name: str
    text: str
    unit: str = ""


def plain(text: str) -> str:
    """Return text that stays on its line: whatever is not printable becomes a blank."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() or c in _JOINERS else " " for c in text)


def comment_lines(comments: tuple[str, ...]) -> list[str]:
    """Return comments as single lines of plain text."""
    return [plain(line).rstrip() for text in comments for line in text.splitlines() or [""]]


def number_text(value: float) -> str:
    """Return the shortest text that reads back as the same number, always with a point."""
    text = repr(value)
    return text if "." in text else text.replace("e", ".0e")


def number_lines(values: NDArray[np.float64], breaks: Sequence[int] = ()) -> list[str]:
    """Return each row of finite numbers as a line, in texts as exact as `number_text`'s.

    orjson writes an array twenty times faster than Python writes its numbers.

    Args:
        breaks: The columns after which a row goes on in a new line.
    """
    if not len(values):
        return []
    array = np.ascontiguousarray(values, dtype=np.float64)
    written = bytearray(orjson.dumps(array, option=orjson.OPT_SERIALIZE_NUMPY))
    codes = np.frombuffer(written, dtype=np.uint8)
    commas = np.flatnonzero(codes == ord(","))
    codes[commas] = ord(" ")
    for column in breaks:
        codes[commas[column :: array.shape[1]]] = ord("\n")
    text = written[2:-2].decode()
    if np.count_nonzero(codes == ord(".")) < array.size:
        text = _POINTLESS.sub(r"\1.0e", text)
    return text.split("] [")


def values_of(block: Any) -> list[tuple[Keyword, Any]]:
    """Return the keywords that have a value in a block, in the standard's order."""
    found = []
    for keyword in keywords_of(type(block)).values():
        value = getattr(block, keyword.attribute)
        if keyword.by_participant:
            value = value.get(keyword.index)
        elif keyword.index is not None:
            value = value[keyword.index]
        if value is not None:
            found.append((keyword, value))
    return found


def entries_of(block: Any, log: Log) -> list[Entry]:
    """Return the entries of a block; refuse a value that could not be read back."""
    if isinstance(block, UserDefined):
        pairs = block.parameters.items()
        return [
            Entry(USER_PREFIX + plain(name).strip(), plain(text).strip()) for name, text in pairs
        ]
    entries = []
    for keyword, value in values_of(block):
        text = _text(keyword, value)
        low, high = keyword.key.within
        if text:
            if keyword.kind is not float or not low < value < high:
                parse_value(keyword, text, "", None, log)
        elif keyword.key.blank:
            text = UNKNOWN
            cause = f"{keyword.name} is not known and is written as {UNKNOWN}"
            log.warn("VALUE_FILLED", cause, "Edit it if it matters")
        elif keyword.required:
            raise log.refusal("VALUE_MISSING", f"{keyword.name} is empty", "Give its value")
        else:
            continue
        entries.append(Entry(keyword.name, text, keyword.unit))
    return entries


def _text(keyword: Keyword, value: Any) -> str:
    if keyword.kind is float:
        if keyword.key.within == ANGLE and value == 360:
            value = 0.0
        return number_text(float(value))
    if keyword.kind is tuple:
        return ",".join(map(str, value))
    return plain(str(value)).strip()


def record_texts(records: TdmRecords) -> "zip[tuple[str, str, str]]":
    """Return the keyword, time tag and value of each record; 360° is written as 0°."""
    value = records.value
    full_turn = (records.code <= DATA_CODES["ANGLE_2"]) & (value == 360)
    values = list(map(number_text, np.where(full_turn, 0.0, value).tolist()))
    for row, digits in records.digits.items():
        values[row] = digits
    names = [DATA_KEYWORDS[code] for code in records.code.tolist()]
    return zip(names, records.epochs.texts(), values, strict=True)


def state_lines(states: OemStates) -> list[str]:
    """Return the epoch and the 6 or 9 numbers of each state, with blanks between."""
    lines = number_lines(np.hstack([states.position_km, states.velocity_km_s]))
    if (acceleration := states.acceleration_km_s2) is not None:
        rows = np.flatnonzero(~np.isnan(acceleration).any(axis=1))
        for row, line in zip(rows.tolist(), number_lines(acceleration[rows]), strict=True):
            lines[row] += f" {line}"
    return list(map(" ".join, zip(states.epochs.texts(), lines, strict=True)))
