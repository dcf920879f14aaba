"""How values show themselves: as text at a prompt, as HTML in Jupyter, and on matplotlib axes."""

from collections.abc import Iterable, Mapping
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np

from orbfuse_ccsds import OrbfuseError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Columns = dict[str, Any]

_MOST_ROWS = 20


def text_table(title: str, columns: Mapping[str, Any]) -> str:
    """Return columns under a title, lined up."""
    rows = _rows(columns)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    return "\n".join([_printable(title), *lines])


def html_table(title: str, columns: Mapping[str, Any], warnings: Iterable[object] = ()) -> str:
    """Return columns under a title, and any warnings. All text is escaped."""
    head, *rows = ([escape(cell) for cell in row] for row in _rows(columns))
    body = "".join(f"<tr><td>{'</td><td>'.join(row)}</td></tr>" for row in rows)
    notes = "".join(f"<li>{escape(str(warning))}</li>" for warning in warnings)
    # The classes keep Jupyter from reading a name between dollar signs as mathematics.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{escape(title)}</b></p><table>'
        f"<thead><tr><th>{'</th><th>'.join(head)}</th></tr></thead><tbody>{body}</tbody></table>"
        f"{notes and f'<ul>{notes}</ul>'}</div>"
    )


def axes_or_new(ax: "Axes | None") -> "Axes":
    """Return the axes that were given, or those of a new figure of pyplot's."""
    from matplotlib.axes import Axes

    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(figsize=(7, 3.4), layout="constrained")[1]
    if not isinstance(ax, Axes):
        cause = f"ax cannot be a {type(ax).__name__}"
        raise OrbfuseError("ARGUMENT_INVALID", cause, "Give one of matplotlib's axes, or none")
    return ax


def _rows(columns: Mapping[str, Any]) -> list[list[str]]:
    """Return the headings and the cells as text. Of a long table, only both ends."""
    count = len(next(iter(columns.values())))
    half = _MOST_ROWS // 2
    shown = range(count) if count <= _MOST_ROWS else [*range(half), *range(count - half, count)]
    rows = [[_cell(column[row]) for column in columns.values()] for row in shown]
    if count > _MOST_ROWS:
        rows.insert(half, [f"({count - _MOST_ROWS:,} more)", *[""] * (len(columns) - 1)])
    return [[*columns], *rows]


def _cell(value: object) -> str:
    if value is None:
        return ""
    # The figures of a summary are Python's own, and an array's have been rounded already.
    if type(value) is float:
        return np.format_float_positional(value, 4, unique=False, fractional=False, trim="-")
    return _printable(str(value))


def _printable(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)
