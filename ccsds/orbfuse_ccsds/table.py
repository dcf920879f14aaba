"""CSV tables as spreadsheets save them: titles, blank rows, any separator, decimal commas."""

import csv
import math
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

from orbfuse_ccsds.errors import MessageError
from orbfuse_ccsds.log import Log, quoted
from orbfuse_ccsds.text import split_lines

_SEPARATORS = ",;\t|"
_TITLE_LINES = 50
_NUMBER = re.compile(r"[+-]?(?:\d+(?:([.,])\d*)?|([.,])\d+)(?:[eE][+-]?\d+)?", re.ASCII)
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}", re.ASCII)


@dataclass(frozen=True, slots=True)
class Row:
    """One row of a table.

    Attributes:
        cells: The text under each column's name.
        decimal_marks: The decimal marks that the table as a whole shows to be in use.
    """

    source: str
    line: int
    cells: Mapping[str, str]
    decimal_marks: str

    def text(self, column: str) -> str:
        """Return a cell's text, which is empty if the table has no such column."""
        return self.cells.get(column, "")

    def number(self, column: str) -> float | None:
        """Return a cell's finite number, or ``None`` if it is empty."""
        text = self.text(column).replace("\u2212", "-")
        if not text:
            return None
        value = float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else math.nan
        if not math.isfinite(value):
            raise MessageError(
                "NOT_A_NUMBER",
                f"{column} is {quoted(text)}, which is not a number",
                "Write a plain number such as 1234.5, with no unit and no thousands separator",
                self.source,
                self.line,
            )
        doubtful = _MAYBE_THOUSANDS.fullmatch(text)
        if doubtful and doubtful[1] != self.decimal_marks:
            plain = text.replace(doubtful[1], "")
            raise MessageError(
                "NUMBER_AMBIGUOUS",
                f"{column} is {text}, where {doubtful[1]!r} may mark decimals or thousands",
                f"Write {plain} or {text}0, and use one decimal mark throughout",
                self.source,
                self.line,
            )
        return value


@dataclass(frozen=True, slots=True)
class Table:
    """The rows under a header. Column names are in lower case, with ``_`` for blanks."""

    columns: tuple[str, ...]
    rows: tuple[Row, ...]
    header_line: int


def read_table(text: str, source: str, required: Collection[str]) -> Table:
    """Read decoded text whose header is the first row to name all the required columns."""
    log = Log(source)
    lines = split_lines(text, source)
    header_line, separator, names = _find_header(lines, required, log)
    columns = [name for name in names if name]
    if len(set(columns)) < len(columns):
        name = next(name for place, name in enumerate(columns) if name in columns[:place])
        cause = f"the column {quoted(name)} appears twice"
        raise log.refusal("COLUMN_REPEATED", cause, "Keep one of them", header_line)
    found = []
    for line, cells in _rows(lines, header_line, separator, log):
        if not any(cells) or cells[0].startswith("#"):
            continue
        if _name(cells[0]) == names[0] and list(map(_name, cells)) == names:
            continue
        if any(cells[len(names) :]) or any(
            cell and not name for name, cell in zip(names, cells, strict=False)
        ):
            raise log.refusal(
                "CELL_WITHOUT_COLUMN",
                "the row has a cell under no column name",
                "Name the column, or quote any cell that holds the separator or a decimal comma",
                line,
            )
        found.append((line, dict(zip(names, cells, strict=False))))
    marks = _decimal_marks([cells for _, cells in found], separator)
    rows = tuple(Row(source, line, cells, marks) for line, cells in found)
    return Table(tuple(columns), rows, header_line)


def _name(cell: str) -> str:
    return "_".join(cell.lower().lstrip("# ").split())


def _find_header(
    lines: list[str], required: Collection[str], log: Log
) -> tuple[int, str, list[str]]:
    nearest, missing = 1, list(required)
    for number, line in enumerate(lines[:_TITLE_LINES], 1):
        for separator in sorted(_SEPARATORS, key=line.count, reverse=True):
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
            names = [_name(cell) for cell in cells]
            absent = [name for name in required if name not in names]
            if names and not absent:
                return number, separator, names
            if len(absent) < len(missing):
                nearest, missing = number, absent
    raise log.refusal(
        "COLUMN_MISSING",
        f"the table has no column {', '.join(missing)}",
        f"Start it with a header row that names {', '.join(required)}",
        nearest,
    )


def _rows(
    lines: list[str], header_line: int, separator: str, log: Log
) -> Iterator[tuple[int, list[str]]]:
    body = (line.rstrip(" ") + "\n" for line in lines[header_line:])
    reader = csv.reader(body, delimiter=separator, skipinitialspace=True)
    line = header_line + 1
    try:
        for cells in reader:
            if cells and cells[-1].endswith("\n") and header_line + reader.line_num == len(lines):
                raise csv.Error
            yield line, [cell.strip() for cell in cells]
            line = header_line + reader.line_num + 1
    except csv.Error:
        cause = "a quotation mark opens a cell and none closes it"
        raise log.refusal("QUOTE_UNCLOSED", cause, "Close or remove it", line) from None


def _decimal_marks(rows: list[dict[str, str]], separator: str) -> str:
    marks: set[str] = set()
    doubtful: set[str] = set()
    for cells in rows:
        for cell in cells.values():
            if number := _NUMBER.fullmatch(cell):
                mark = number[1] or number[2] or ""
                (doubtful if _MAYBE_THOUSANDS.fullmatch(cell) else marks).add(mark)
    return "".join(sorted(marks)) or ("," if separator == ";" and "," in doubtful else ".")
