"""From the bytes of a file, as people save it, to plain text."""

import codecs
import gzip
import io
import re
import zlib
from os import PathLike
from pathlib import Path

import numpy as np

from orbfuse_ccsds import limits
from orbfuse_ccsds.errors import MessageError, Problem
from orbfuse_ccsds.log import Log
from orbfuse_ccsds.workbook import is_workbook, workbook_text

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DECLARED = re.compile(rb"\s*<\?xml[^>]{0,80}?encoding\s*=\s*[\"']([A-Za-z][\w.-]{0,30})[\"']")
_REPLACEMENTS = {
    **dict.fromkeys("\u00a0\u2007\u2009\u202f\u3000", " "),
    **dict.fromkeys("\ufeff\u200b\u200e\u200f\u2060", ""),
    **dict.fromkeys("\u0085\u2028\u2029", "\n"),
}
_LONE_CELL = re.compile(r'(?:"((?:[^"]|"")*+)"|([^",;]*+))[,;]*')
_MARKED_CELL = re.compile(r'[",;]$', re.MULTILINE)
_CONTROLS = [chr(code) for code in range(32) if chr(code) not in "\t\n"]
_ARCHIVES = {
    b"PK\x03\x04": "a zip archive",
    b"\xd0\xcf\x11\xe0": "an old or locked Office document",
    b"\x1f\x9d": "compressed with Unix compress",
    b"\xfd7zXZ": "compressed with xz",
    b"%PDF-": "a PDF document",
}


def read_limited(path: str | PathLike[str]) -> bytes:
    """Return a file's bytes; refuse one that cannot be opened or is over the size limit."""
    try:
        if Path(path).stat().st_size > limits.MAX_BYTES:
            raise _too_large(str(path), "the file is")
        with Path(path).open("rb") as file:
            return _read_to_limit(file, str(path), "the file is")
    except OSError as error:
        cause = f"the file cannot be read: {error.strerror or error}"
        remedy = "Check the path and its permissions"
        raise MessageError("FILE_UNREADABLE", cause, remedy, str(path)) from None


def _read_to_limit(file: io.BufferedIOBase, source: str, subject: str) -> bytes:
    parts, size = [], 0
    while part := file.read(2**22):
        parts.append(part)
        size += len(part)
        if size > limits.MAX_BYTES:
            raise _too_large(source, subject)
    return b"".join(parts)


def _too_large(source: str, subject: str) -> MessageError:
    cause = f"{subject} larger than the limit of {limits.MAX_BYTES / 2**20:g} MiB"
    return MessageError("TOO_LARGE", cause, "Split it into smaller files", source)


def unpack(data: bytes, source: str) -> bytes:
    """Return the bytes, after gunzip if they are gzipped; refuse more than the size limit."""
    if len(data) > limits.MAX_BYTES:
        raise _too_large(source, "the file is")
    if not data.startswith(b"\x1f\x8b"):
        return data
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(data)) as file:
            data = _read_to_limit(file, source, "after gunzip the file is")
    except (OSError, EOFError, zlib.error):
        cause = "the gzip data is damaged or cut short"
        raise MessageError("GZIP_DAMAGED", cause, "Fetch or pack the file again", source) from None
    if data.startswith(b"\x1f\x8b"):
        raise MessageError("GZIP_NESTED", "the file is gzipped twice", "Unpack it once", source)
    return data


def decode(data: bytes, source: str) -> tuple[str, list[Problem]]:
    """Return the text of a file, with plain blanks and line feeds, and any doubt about it.

    Undoes gzip, and reads UTF-8, UTF-16 and UTF-32 with or without a byte-order mark, and the
    encoding that XML declares. Anything else is taken as Windows-1252, with a warning. An xlsx
    workbook gives the text of its cells.
    """
    log, data = Log(source), unpack(data, source)
    if is_workbook(data):
        return _plain_blanks(workbook_text(data, log), line_feed=" "), []
    text = _characters(data, log)
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    text = _plain_blanks(text, line_feed="\n")
    # The end-of-file mark of DOS stays at the start of a line when such files are joined.
    if "\x1a" in text:
        text = text.rstrip("\x1a").replace("\n\x1a", "\n")
    text = text.replace("\f", " ")
    places = [place for place in map(text.find, _CONTROLS) if place >= 0]
    if places:
        place = min(places)
        raise log.refusal(
            "FORMAT_UNKNOWN"
            if line_at(text, place) <= 3 and len(places) > 2
            else "CONTROL_CHARACTER",
            f"the file is not plain text: it holds the control character {text[place]!r}",
            "Save it as plain text, or fetch it again if it is damaged",
            line_at(text, place),
        )
    if len(text) > limits.MAX_LINES and text.count("\n") > limits.MAX_LINES:
        cause = f"the file has more than the limit of {limits.MAX_LINES:,} lines"
        raise log.refusal("TOO_LARGE", cause, "Split it into smaller files")
    return _without_cell_marks(text), list(log.warnings())


def _without_cell_marks(text: str) -> str:
    """Undo what saving as CSV does to lines that stood in a spreadsheet's first column."""
    if not _MARKED_CELL.search(text[:2000]):
        return text
    cells = [_LONE_CELL.fullmatch(line) for line in text.split("\n")]
    if not all(cells):
        return text
    return "\n".join(cell[2] or (cell[1] or "").replace('""', '"') for cell in cells if cell)


def _plain_blanks(text: str, line_feed: str) -> str:
    if not text.isascii():
        for odd, plain in _REPLACEMENTS.items():
            text = text.replace(odd, line_feed if plain == "\n" else plain)
    return text


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows by the zero in every other byte of Latin text.
    head = data[:200]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) // 4 and min(even, odd) == 0:
        return "utf-16-be" if even else "utf-16-le"
    return None


def _characters(data: bytes, log: Log) -> str:
    for magic, kind in _ARCHIVES.items():
        if data.startswith(magic):
            remedy = "Unpack it, or save it as plain text, CSV or xlsx"
            raise log.refusal("FORMAT_UNKNOWN", f"the file is {kind}, not text", remedy)
    if encoding := _marked_encoding(data):
        try:
            return data.decode(encoding)
        except UnicodeError:
            cause = f"the file starts as {encoding.upper()} but is damaged or cut short"
            raise log.refusal("ENCODING_DAMAGED", cause, "Save it again as UTF-8") from None
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
    if declared := _DECLARED.match(data):
        try:
            if not codecs.lookup(declared[1].decode()).name.startswith(("utf", "unicode", "raw")):
                return data.decode(declared[1].decode())
        except (LookupError, ValueError):
            pass
    log.warn(
        "ENCODING_GUESSED",
        "the file is not UTF-8 and was read as Windows-1252, so letters outside ASCII may be wrong",
        "Save it as UTF-8",
        line,
    )
    return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")


def line_at(text: str, place: int) -> int:
    """Return the line, counted from 1, that holds a character of the text."""
    return text.count("\n", 0, place) + 1


def longest_line(text: str, source: str) -> tuple[int, int]:
    """Return the length and the number of the longest line; refuse one over the limit."""
    codes = np.frombuffer(text.encode("ascii", "replace"), dtype=np.uint8)
    lengths = np.diff(np.flatnonzero(codes == ord("\n")), prepend=-1, append=len(text)) - 1
    length, number = int(lengths.max()), int(lengths.argmax()) + 1
    if length > limits.MAX_LINE_LENGTH:
        cause = f"the line is longer than the limit of {limits.MAX_LINE_LENGTH:,} characters"
        remedy = "Check that the file has its line breaks"
        raise MessageError("LINE_TOO_LONG", cause, remedy, source, number)
    return length, number


def split_lines(text: str, source: str) -> list[str]:
    """Return the lines of decoded text; refuse one over the length limit."""
    longest_line(text, source)
    return text.split("\n")
