"""Printing: results go to stdout; progress, warnings and errors to stderr."""

import json
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager


def printable(text: object) -> str:
    """Return the text with control characters escaped, so that a name cannot steer a terminal."""
    return "".join(
        character if character.isprintable() else character.encode("unicode_escape").decode()
        for character in str(text)
    )


def print_error(text: str) -> None:
    """Print a refusal."""
    print(f"error: {printable(text)}", file=sys.stderr)


def print_warnings(warnings: Iterable[object]) -> None:
    """Print each warning on a line of its own."""
    for warning in warnings:
        print(f"warning: {printable(warning)}", file=sys.stderr)


def print_note(text: str) -> None:
    """Print what is going on, or where the output went."""
    print(printable(text), file=sys.stderr)


def print_json(value: object) -> None:
    """Print strict JSON: a NaN is a bug, not a value."""
    print(json.dumps(value, indent=2, allow_nan=False))


def print_table(title: str, headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a table whose cells are plain text, never markup. ``None`` prints as a dash."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(title=Text(printable(title)), title_justify="left", box=box.SIMPLE_HEAD)
    for heading in headings:
        table.add_column(Text(heading), overflow="fold")
    for row in rows:
        table.add_row(*(Text("-" if cell is None else printable(cell)) for cell in row))
    # In a pipe, a row stays on one line.
    Console(width=None if sys.stdout.isatty() else 240).print(table)


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[int, int], None]]:
    """Yield ``report(done, total)``, which draws a bar when stderr is a terminal."""
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task(label, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
