"""matplotlib: for the figures that are more than a `Chart`, and for a user's own axes."""

import datetime
import io
import re
import threading
import zlib
from collections.abc import Callable
from typing import Any

import matplotlib as mpl
import numpy as np
from markupsafe import escape
from matplotlib.axes import Axes
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.figure import Figure

from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.report.chart import FAINT, GREY, INK, Band, Chart, Line, days

_STYLE = {
    "axes.edgecolor": GREY,
    "axes.formatter.useoffset": False,
    "axes.axisbelow": True,
    "axes.labelcolor": INK,
    "axes.spines.left": False,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "font.family": "sans-serif",
    "font.sans-serif": ["DejaVu Sans"],
    "font.size": 9,
    "grid.color": FAINT,
    "legend.frameon": False,
    "svg.fonttype": "none",
    "text.color": INK,
    "text.parse_math": False,
    "xtick.color": GREY,
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
    "ytick.left": False,
}
_NO_METADATA = dict.fromkeys(("Creator", "Date", "Format", "Type"))

# matplotlib keeps its style in one table for the whole process.
_LOCK = threading.Lock()


def paint_on(axes: Axes, chart: Chart) -> Axes:
    """Draw a chart against time on a user's own axes, in the user's own style."""
    time_axis(axes)
    for mark in chart.marks:
        x = np.add(mark.x, _origin())
        # matplotlib takes text between dollar signs for mathematics, and hides a label that
        # begins with an underscore.
        label = "\u200b" * mark.label.startswith("_") + mark.label.replace("$", r"\$")
        style: dict[str, Any] = {"color": mark.colour, "label": label}
        if isinstance(mark, Band):
            axes.fill_between(x, mark.low, mark.high, alpha=mark.opacity, lw=0, zorder=0, **style)
        elif isinstance(mark, Line):
            axes.plot(x, mark.y, mark.dashes, lw=mark.width, **style)
        else:
            edge = float(mark.marker == "x")
            axes.plot(x, mark.y, mark.marker, ms=mark.size, mew=edge, alpha=mark.opacity, **style)
    axes.set_xlim(chart.x.low + _origin(), chart.x.high + _origin())
    axes.set(yscale=chart.y.scale, ylim=(chart.y.low, chart.y.high), ylabel=chart.y.label)
    if count := len(axes.get_legend_handles_labels()[1]):
        axes.legend(loc=(0, 1.02), ncols=min(count, 4), frameon=False)
    return axes


def draw_figure(paint: Callable[[Figure], None], *, title: str, inches: tuple[float, float]) -> str:
    """Return the ``<svg>`` element of what ``paint`` draws, the same each time, on any thread."""
    with _LOCK, mpl.rc_context():
        mpl.rcdefaults()
        mpl.rcParams.update(_STYLE)  # type: ignore[arg-type]
        mpl.rcParams["svg.hashsalt"] = str(zlib.crc32(title.encode(errors="replace")))
        figure = Figure(figsize=inches)
        paint(figure)
        text = io.StringIO()
        FigureCanvasSVG(figure).print_svg(text, metadata=_NO_METADATA)  # type: ignore[no-untyped-call]
    return _element(text.getvalue(), title)


def time_axis(axes: Axes) -> None:
    """Make the horizontal axis one of UTC dates, for x from `dates`."""
    locator = AutoDateLocator(datetime.UTC, minticks=2, maxticks=6)  # type: ignore[no-untyped-call]
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(_formatter(locator))
    axes.grid(axis="y")
    axes.set_xlabel("Time (UTC)")


def dates(tai_ns: Ints) -> Floats:
    """Return times as the numbers of a UTC date axis."""
    return days(tai_ns) + _origin()


def _origin() -> float:
    return float(date2num(datetime.date(1970, 1, 1)))  # type: ignore[no-untyped-call]


def _formatter(locator: AutoDateLocator) -> ConciseDateFormatter:
    return ConciseDateFormatter(  # type: ignore[no-untyped-call]
        locator,
        datetime.UTC,
        formats=["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%H:%M:%S"],
        zero_formats=["", "%Y", "%d %b", "%d %b", "%H:%M", "%H:%M:%S"],
        offset_formats=["", "%Y", "%Y", "%Y", "%Y-%m-%d", "%Y-%m-%d"],
    )


def _element(document: str, title: str) -> str:
    """Make a document fit to stand in a page: fluid, titled, small, and with no global style."""
    box = re.findall(r'viewBox="[^"]*"', document)[0]
    body = document[document.index("</defs>") + len("</defs>") :]
    body = re.sub(r">\s+<", "><", re.sub(r"<[^>]*>", _tag, body))
    return (
        '<svg xmlns="http://www.w3.org/2000/svg" xmlns:xlink="http://www.w3.org/1999/xlink" '
        f'{box} class="plot" role="img" stroke-linejoin="round" font-family="sans-serif">'
        f"<title>{escape(title)}</title>{body}"
    )


def _tag(match: re.Match[str]) -> str:
    tag = re.sub(r"(\.\d\d)\d+", r"\1", match[0])
    tag = re.sub(r"font-family: [^;\"]*;? ?", "", tag)
    return re.sub(r'^<g id="[^"]*"', "<g", re.sub(r"\s+", " ", tag))
