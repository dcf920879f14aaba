"""The results as Markdown."""

import math
import os
import platform
from contextlib import suppress
from importlib import metadata
from pathlib import Path

_HEADINGS = ("Work", "orbfuse", "Peer", "Its time", "Ratio", "Target", "Answers apart")
_PACKAGES = {
    "orekit-jpype": "Orekit",
    "satkit": "satkit",
    "ccsds-ndm-py": "ccsds-ndm-py",
    "scipy": "SciPy",
    "numba": "numba",
}


def markdown(rows):
    """Return the table, with its columns aligned for a terminal too."""
    lines = [_HEADINGS, *map(_cells, rows)]
    for index in range(len(rows) - 1, 0, -1):
        if rows[index].work == rows[index - 1].work:
            lines[1 + index] = ("", "", *lines[1 + index][2:])
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)


def machine():
    """Return a sentence on the hardware and the versions."""
    processor, versions = platform.processor() or platform.machine(), []
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = next(line for line in lines if line.startswith("model name")).partition(": ")[2]
    for package, name in _PACKAGES.items():
        with suppress(metadata.PackageNotFoundError):
            versions.append(f"{name} {metadata.version(package)}")
    python = f"Python {platform.python_version()}"
    return f"{processor}, {os.cpu_count()} cores; {', '.join([python, *versions])}."


def _cells(row):
    theirs = ratio = target = apart = ""
    if row.peer:
        theirs, ratio = _time(row.peer_s), _figure(row.peer_s / row.ours_s)
    if row.target:
        is_met = row.peer_s / row.ours_s >= row.target if row.peer else row.ours_s <= row.target
        target = f"{row.target:g}{'' if row.peer else ' s'}, {'met' if is_met else 'MISSED'}"
    if found := row.agreement:
        apart = f"{_figure(found.distance)} {found.unit}"
        apart += "" if found.holds else f": OVER {found.limit:g} {found.unit}"
    return row.work, _time(row.ours_s), row.peer, theirs, ratio, target, apart


def _time(seconds):
    return f"{_figure(seconds)} s" if seconds >= 0.1 else f"{_figure(1e3 * seconds)} ms"


def _figure(value):
    """Give two digits, or all before the point."""
    if not 0 < value < 10:
        return f"{value:.0f}"
    return f"{value:.{1 - math.floor(math.log10(value))}f}"
