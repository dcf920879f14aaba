"""One plot as a small SVG element, the same every time and safe to draw from any thread."""

import datetime
import io
import re
import threading
import zlib
from collections.abc import Callable
from typing import NamedTuple

import matplotlib as mpl
import numpy as np
from markupsafe import escape
from matplotlib.axes import Axes
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.figure import Figure

from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.earth.time import DAY_NS, ORIGIN_MJD, from_tai_ns

# Okabe and Ito's colours, which stay apart for colour-blind readers.
BLUE, ORANGE, GREEN, RED = "#0072b2", "#e69f00", "#009e73", "#d55e00"
INK, FAINT, WASH = "#475467", "#e4e7ec", "#eef1f5"

_STYLE = {
    "axes.edgecolor": "#98a2b3",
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
    "xtick.color": "#98a2b3",
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
    "ytick.left": False,
}
_NO_METADATA = dict.fromkeys(("Creator", "Date", "Format", "Type"))

# matplotlib keeps its style in one table for the whole process.
_LOCK = threading.Lock()


class Painting(NamedTuple):
    """A plot against time that has no axes yet: the arguments of `draw`, but for the title."""

    paint: Callable[[Axes], None]
    label: str


def paint_on(axes: Axes, painting: Painting) -> Axes:
    """Draw on a user's own axes, in the user's own style."""
    time_axis(axes)
    axes.set_ylabel(painting.label)
    painting.paint(axes)
    if count := len(axes.get_legend_handles_labels()[1]):
        axes.legend(loc=(0, 1.02), ncols=min(count, 4), frameon=False)
    return axes


def draw(paint: Callable[[Axes], None], *, title: str, label: str, against: str = "") -> str:
    """Return the ``<svg>`` element of what ``paint`` draws.

    Args:
        paint: Draws on the axes.
        title: What a screen reader says; plain text.
        label: Of the vertical axis, with its unit; plain text.
        against: Likewise of the horizontal one. With none it is time, and x is from `days`.
    """

    def on_axes(figure: Figure) -> None:
        axes = figure.add_axes((0.145, 0.19, 0.805, 0.69))
        if against:
            axes.grid(axis="y")
            axes.set_xlabel(against)
        else:
            time_axis(axes)
        # Labels at fixed places spare matplotlib a pass over every tick.
        axes.xaxis.set_label_coords(0.5, -0.17)
        axes.set_ylabel(label)
        axes.yaxis.set_label_coords(-0.14, 0.5)
        axes.set_title("", y=1)
        paint(axes)
        if (count := len(axes.get_legend_handles_labels()[1])) > 0:
            axes.legend(loc=(0, 1.02), ncols=count, handlelength=1.4, columnspacing=1.2)

    return draw_figure(on_axes, title=title, inches=(5.2, 2.6))


def draw_figure(paint: Callable[[Figure], None], *, title: str, inches: tuple[float, float]) -> str:
    """Return the ``<svg>`` element of what ``paint`` draws on a blank figure."""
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
    """Make the horizontal axis one of UTC dates, for x from `days`."""
    locator = AutoDateLocator(datetime.UTC, minticks=2, maxticks=6)  # type: ignore[no-untyped-call]
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(_formatter(locator))
    axes.grid(axis="y")
    axes.set_xlabel("Time (UTC)")


def days(tai_ns: Ints) -> Floats:
    """Return times as the numbers of a UTC date axis."""
    mjd, of_day = from_tai_ns(tai_ns, "UTC")
    origin = date2num(datetime.date(2000, 1, 1))  # type: ignore[no-untyped-call]
    return np.asarray(origin + (mjd - ORIGIN_MJD) + of_day / DAY_NS)


def span(axes: Axes, x: Floats) -> None:
    """Fit the time axis to some days, with a margin, and room even for a single instant."""
    if len(x):
        margin = max(0.03 * float(np.ptp(x)), 3 / 86_400)
        axes.set_xlim(x.min() - margin, x.max() + margin)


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
