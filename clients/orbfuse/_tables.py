"""A table in memory as CSV, so that one reader judges every table."""

import csv
import datetime as dt
import io
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from orbfuse._times import is_instant, utc_column
from orbfuse_ccsds import Epoch, Epochs, OrbfuseError

Columns = list[tuple[str, Any]]

_OTHER_SCALE = re.compile(r"(?<![a-z])(tai|gps|tt|time.?(system|scale))(?![a-z])", re.IGNORECASE)


def as_csv(table: object, source: str) -> bytes | None:
    """Return a table's text, with its headings on line 1; ``None`` if it is no table."""
    if (columns := _columns(table, source)) is None:
        return None
    headings = [_heading(name, column) for name, column in columns]
    scale = next(filter(_OTHER_SCALE.search, headings), None)
    cells = [_cells(column, scale, source) for _, column in columns]
    lengths = {len(column) for column in cells if not isinstance(column, str)} or {1}
    if len(lengths) > 1:
        sizes = (
            f"{n} has {len(c)}" for n, c in zip(headings, cells, strict=True) if type(c) is list
        )
        cause = f"The columns differ in length: {', '.join(sizes)}"
        remedy = "Give each column a value for every row, or one value for them all"
        raise OrbfuseError("TABLE_RAGGED", cause, remedy, source)
    count, text = lengths.pop(), io.StringIO()
    writer = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_ALL)
    writer.writerow(headings)
    writer.writerows(zip(*([c] * count if isinstance(c, str) else c for c in cells), strict=True))
    return text.getvalue().encode(errors="replace")


def is_row(value: object) -> bool:
    """Tell whether this is one value under each of some names."""
    if hasattr(value, "_asdict"):
        return True
    return isinstance(value, Mapping) and all(map(_is_single, value.values()))


def _columns(table: Any, source: str) -> Columns | None:
    if isinstance(table, Mapping):
        return [(str(name), column) for name, column in table.items()]
    if hasattr(table, "_asdict"):
        return _columns(table._asdict(), source)
    if hasattr(table, "reset_index"):
        return _columns(table.to_dict(), source) if table.ndim == 1 else _of_pandas(table)
    if isinstance(table, np.ndarray | np.void) and table.dtype.names:
        return [(name, table[name]) for name in table.dtype.names]
    # The tables of astropy, Arrow and Polars.
    for attribute in ("colnames", "column_names", "columns"):
        if hasattr(table, attribute):
            return [(name, table[name]) for name in getattr(table, attribute)]
    if not isinstance(table, list | tuple) or not table:
        return None
    if all(map(is_row, table)):
        rows = [row._asdict() if hasattr(row, "_asdict") else row for row in table]
        names = dict.fromkeys(name for row in rows for name in row)
        return [(str(name), [row.get(name) for row in rows]) for name in names]
    if all(isinstance(row, list | tuple) for row in table):
        return _under_headings(table, source)
    return None


def _of_pandas(frame: Any) -> Columns:
    index = frame.index
    levels = [(name, index.get_level_values(at)) for at, name in enumerate(index.names)]
    if index.names == [None] and index.dtype.kind == "M":
        levels = [("time", index)]
    kept = [(str(name), level) for name, level in levels if name and name not in frame.columns]
    return kept + [(str(name), column) for name, column in frame.items()]


def _under_headings(rows: Sequence[Sequence[object]], source: str) -> Columns | None:
    """Return the columns of rows whose first is the headings, and not the lines of a TLE."""
    if len(rows[0]) < 2 or not all(isinstance(n, str) and n[:1].isalpha() for n in rows[0]):
        return None
    for line, row in enumerate(rows, 1):
        if len(row) != len(rows[0]):
            cause = f"The row has {len(row)} cells under {len(rows[0])} headings"
            raise OrbfuseError("TABLE_RAGGED", cause, "Fill it with None", source, line)
    return [(str(name), [row[at] for row in rows[1:]]) for at, name in enumerate(rows[0])]


def _heading(name: str, column: object) -> str:
    """Add the unit that a column of astropy's carries."""
    unit = str(getattr(column, "unit", "") or "") if isinstance(column, np.ndarray) else ""
    return " ".join(name.split()) + (f" [{unit.replace(' ', '')}]" if unit else "")


def _is_single(value: Any) -> bool:
    return (
        isinstance(value, str | bytes)
        or getattr(value, "shape", None) == ()
        or not (isinstance(value, Iterable) or is_instant(value))
    )


def _cells(column: Any, scale: str | None, source: str) -> list[str] | str:
    """Return a column's texts, or the one text that stands for them all."""
    if _is_single(column):
        return _cell(column, scale, source)
    if is_instant(column) or isinstance(column, Epochs):
        return _times(column, scale, source)
    if hasattr(column, "__array__") and not np.ma.is_masked(column):
        if getattr(getattr(column, "dtype", None), "tz", None) is None:
            column = np.asarray(column)
        if getattr(column, "ndim", 1) > 1:
            cause = f"A column has the shape {column.shape}"
            raise OrbfuseError("TABLE_RAGGED", cause, "Give each quantity a column", source)
        if isinstance(column, np.ndarray) and column.dtype.kind == "M":
            texts = np.full(len(column), "", dtype=object)
            texts[~np.isnat(column)] = _times(column[~np.isnat(column)], scale, source)
            return list(texts)
    return [_cell(value, scale, source) for value in column]


def _cell(value: Any, scale: str | None, source: str) -> str:
    if isinstance(value, str | bytes):
        text = " ".join(
            (value if isinstance(value, str) else value.decode(errors="replace")).split()
        )
        # A row that begins with # would be a comment. The reader takes the mark off again.
        return "'" * text.startswith("#") + text
    if value is None or value is np.ma.masked or (text := str(value)) in ("nan", "NaT", "<NA>"):
        return ""
    if isinstance(value, float | np.floating):
        # 433.0 may be a name, and the point of 1.234 might part thousands.
        return text.removesuffix(".0") + "0" * (text[-4:-3] == "." and "e" not in text)
    if isinstance(value, dt.datetime | np.datetime64 | Epoch) or is_instant(value):
        return _times(value, scale, source)[0]
    return " ".join(text.split())


def _times(times: Any, scale: str | None, source: str) -> list[str]:
    if scale and (is_instant(times) or getattr(times, "tzinfo", None)):
        cause = f"The times know their own scale or zone, and the column {scale} names one too"
        raise OrbfuseError("TIME_SYSTEM_TWICE", cause, "Give them as time_utc alone", source)
    epochs = utc_column(times)
    assert epochs is not None
    return epochs.texts()
