"""The plots. Each takes plain SI arrays and returns an ``<svg>`` element of bounded size.

They may be called from any thread. A title is plain text, and is escaped here.
"""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from orbfuse_fusion.arrays import Bools, Floats, Ints
from orbfuse_fusion.report.canvas import BLUE, GREEN, INK, ORANGE, RED, WASH, days, draw, span
from orbfuse_fusion.report.units import Quantity, unit_for

_MOST_DOTS = 400
_MOST_VERTICES = 300


def residual_plot(
    tai_ns: Ints,
    residuals: Floats,
    quantity: Quantity,
    *,
    title: str,
    components: Sequence[str] = ("Residual",),
    used: Bools | None = None,
    noise: float | None = None,
) -> str:
    """Plot residuals against time.

    Args:
        tai_ns: Shape (n,).
        residuals: Shape (n, k), with a column for each of ``components``. NaN is left out.
        quantity: What they measure.
        title: For a screen reader.
        components: The names of the columns to draw; one or two.
        used: The rows that entered the fit. The others are crosses, held at the plot's edge.
        noise: The declared sigma, drawn as a band of three.
    """
    kept = np.ones(len(tai_ns), dtype=np.bool_) if used is None else used
    values = residuals[:, : len(components)]
    in_view = values[kept] if np.isfinite(values[kept]).any() else values
    reach = max(float(np.abs(in_view[np.isfinite(in_view)]).max(initial=0)), 3 * (noise or 0))
    unit = unit_for(quantity, reach)
    edge = 1.15 * reach / unit.size or 1.0

    def paint(axes: Axes) -> None:
        x, y = days(tai_ns), np.clip(values / unit.size, -edge, edge)
        for column, name in enumerate(components):
            dots = _thinned(x[kept], y[kept, column])
            colour, marker = ((BLUE, "o"), (ORANGE, "s"))[column]
            axes.plot(
                *dots, marker, color=colour, ms=2.8 if len(x) > 60 else 4.2, mew=0, label=name
            )
        if not kept.all():
            crosses = _thinned(np.repeat(x[~kept], y.shape[1]), y[~kept].ravel())
            axes.plot(*crosses, "x", color=RED, ms=4.5, label="Rejected")
        if noise:
            band = 3 * noise / unit.size
            axes.axhspan(-band, band, color=WASH, lw=0, zorder=0, label="3σ noise")
        axes.set_ylim(-1.05 * edge, 1.05 * edge)
        _few_ticks(axes)
        span(axes, x)

    return draw(paint, title=title, label=f"Residual ({unit.symbol})")


def bias_plot(
    tai_ns: Ints,
    values: Floats,
    sigmas: Floats,
    quantity: Quantity,
    *,
    title: str,
    truth: Floats | None = None,
) -> str:
    """Plot a bias's history with its 3σ band. All arrays have shape (n,), n > 0, in time order.

    The scale suits the settled part, so the wide band of the start runs off the plot.
    """
    settled = sigmas <= max(6 * sigmas[-1], float(np.median(sigmas)))
    bounds = [(values - 3 * sigmas)[settled], (values + 3 * sigmas)[settled]]
    shown = np.concatenate(bounds if truth is None else [*bounds, truth])
    low, high = float(shown.min()), float(shown.max())
    unit = unit_for(quantity, min(max(abs(low), abs(high)), 100 * (high - low)))
    margin = 0.15 * (high - low) or unit.size

    def paint(axes: Axes) -> None:
        rows = _sampled(len(tai_ns), _MOST_VERTICES)
        x, y, band = days(tai_ns[rows]), values[rows] / unit.size, 3 * sigmas[rows] / unit.size
        axes.plot(x, y, color=BLUE, lw=1.4, drawstyle="steps-post", label="Estimate")
        axes.fill_between(
            x, y - band, y + band, step="post", color=BLUE, alpha=0.16, lw=0, label="±3σ"
        )
        axes.plot(x[-1], y[-1], "o", color=BLUE, ms=4)
        if truth is not None:
            axes.plot(x, truth[rows] / unit.size, "--", color=RED, lw=1.2, label="Truth")
        axes.set_ylim((low - margin) / unit.size, (high + margin) / unit.size)
        _few_ticks(axes)
        span(axes, x)

    return draw(paint, title=title, label=f"Bias ({unit.symbol})")


def uncertainty_plot(
    tai_ns: Ints, sigmas_m: Floats, *, title: str, tracked_until_tai_ns: int | None = None
) -> str:
    """Plot radial, along-track and cross-track sigmas, shape (n, 3), shading the prediction.

    A long span shows the greatest value of each stretch, so that no peak is lost.
    """

    def paint(axes: Axes) -> None:
        rows = _sampled(len(tai_ns), _MOST_VERTICES // 2)
        x, y = days(tai_ns[rows]), np.maximum(np.fmax.reduceat(sigmas_m, rows), 1e-4)
        lines = (("Radial", BLUE, "-"), ("Along", ORANGE, "--"), ("Cross", GREEN, ":"))
        for column, (name, colour, dashes) in enumerate(lines):
            axes.plot(x, y[:, column], dashes, color=colour, lw=1.3, label=name)
        if tracked_until_tai_ns is not None:
            start = days(np.array([tracked_until_tai_ns]))[0]
            axes.axvspan(start, x[-1], color=WASH, lw=0, zorder=0, label="Predicted")
            axes.axvline(start, color=INK, lw=0.6)
        axes.set_yscale("log")
        if np.isfinite(y).any():
            decades = np.floor(np.log10(np.nanmin(y))), np.floor(np.log10(np.nanmax(y))) + 1
            axes.set_ylim(10 ** decades[0], 10 ** decades[1])
        axes.yaxis.set_major_locator(LogLocator(numticks=6))
        axes.yaxis.set_minor_locator(NullLocator())
        axes.yaxis.set_major_formatter(FuncFormatter(_tick))
        span(axes, x)

    return draw(paint, title=title, label="Position 1σ (m)")


def _few_ticks(axes: Axes) -> None:
    axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))


def _tick(value: float, _: object) -> str:
    return f"{value:g}"


def _sampled(count: int, most: int) -> Ints:
    return np.unique(np.linspace(0, count - 1, most).round().astype(np.int64))


def _thinned(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Keep one point in each cell of a grid, so that crowds thin out and strays all stay."""
    x, y = x[np.isfinite(y)], y[np.isfinite(y)]
    cells = 160
    while len(x) > _MOST_DOTS:
        column = ((x - x.min()) / (np.ptp(x) or 1) * cells).astype(np.int64)
        row = ((y - y.min()) / (np.ptp(y) or 1) * (cells // 2)).astype(np.int64)
        rows = np.unique(column * cells + row, return_index=True)[1]
        x, y, cells = x[rows], y[rows], int(0.85 * cells)
    return x, y
