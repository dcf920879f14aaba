"""The plots. Each takes plain SI arrays and returns an ``<svg>`` element of bounded size.

They may be called from any thread. A title is plain text, and is escaped here.
"""

import math
from datetime import date
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.earth.time import SECOND_NS, format_utc
from orbfuse_fusion.report.canvas import (
    BLUE,
    GREEN,
    INK,
    ORANGE,
    RED,
    WASH,
    Painting,
    days,
    draw,
    span,
)
from orbfuse_fusion.report.series import Series
from orbfuse_fusion.report.units import OBSERVABLES, SPAN, Quantity, amount, unit_for

COMPONENT_STYLES = ((BLUE, "o"), (ORANGE, "s"))
_MOST_DOTS, _MOST_CROSSES = 400, 120
_MOST_PARTED_PASSES, _DIVIDER = 60, "#c4cad4"
_MOST_VERTICES = 300


def residual_plot(
    series: Series, residuals: Floats, *, title: str, most_passes: int | None = None
) -> str:
    """Plot a series pass by pass, each as wide as the others: by clock time, a pass is a smear.

    What lies beyond the scale is held at the plot's edge. The band is three declared sigmas.

    Args:
        residuals: Its ``before`` or ``after``. NaN is left out.
        title: For a screen reader.
        most_passes: Draw only so many, the latest.
    """
    _, quantity, components = OBSERVABLES[series.observable]
    passes = series.passes[-most_passes:] if most_passes else series.passes
    rows = np.concatenate(passes)
    kept, values = series.used[rows], residuals[rows, : series.width]
    in_view = values[kept] if np.isfinite(values[kept]).any() else values
    reach = bulk(in_view) or 3 * series.noise
    # The band is kept in view, unless that would flatten the points.
    reach = max(reach, 3 * series.noise) if series.noise < reach else reach
    unit = unit_for(quantity, reach)
    edge = 1.15 * reach / unit.size or 1.0

    def paint(axes: Axes) -> None:
        x = np.concatenate([n + _within(series.tai_ns[own]) for n, own in enumerate(passes)])
        y = np.clip(values / unit.size, -edge, edge)
        for column, name in enumerate(components):
            dots(axes, x[kept], y[kept, column], column, label=name)
        if not kept.all():
            crosses = _thinned(np.repeat(x[~kept], y.shape[1]), y[~kept].ravel(), _MOST_CROSSES)
            axes.plot(*crosses, "x", color=RED, ms=4, mew=0.8, label="Rejected")
        band = 3 * series.noise / unit.size
        axes.axhspan(-band, band, color=WASH, lw=0, zorder=0, label="3σ noise")
        axes.set_ylim(-1.05 * edge, 1.05 * edge)
        few_ticks(axes)
        _pass_axis(axes, [int(series.tai_ns[own[0]]) for own in passes])

    against = "Pass by pass, with the start of some (UTC)"
    if len(passes) == 1:
        against = f"One pass of {amount(np.ptp(series.tai_ns[rows]) / SECOND_NS, SPAN)} (UTC)"
    return draw(paint, title=title, label=f"Residual ({unit.symbol})", against=against)


def bulk(values: Floats) -> float:
    """Return a size that holds all values but the few that would flatten the rest in a plot."""
    sizes = np.abs(values[np.isfinite(values)])
    return float(min(sizes.max(), 5 * np.percentile(sizes, 80))) if len(sizes) else 0.0


def _within(tai_ns: Ints) -> Floats:
    """Return the times of a pass as places from 0 to 1, with a margin."""
    span_ns = tai_ns[-1] - tai_ns[0]
    return 0.1 + 0.8 * (tai_ns - tai_ns[0]) / span_ns if span_ns else np.full(len(tai_ns), 0.5)


def _pass_axis(axes: Axes, starts_tai_ns: list[int]) -> None:
    count = len(starts_tai_ns)
    if 1 < count <= _MOST_PARTED_PASSES:
        axes.vlines(range(1, count), *axes.get_ylim(), color=_DIVIDER, lw=0.6, zorder=0.5)
    named = range(count // 8, count, math.ceil(count / 4))
    starts = (format_utc(starts_tai_ns[place], 0) for place in named)
    labels = [f"{date.fromisoformat(start[:10]):%d %b} {start[11:16]}" for start in starts]
    axes.set_xticks([place + 0.1 for place in named], labels, fontsize=8)
    axes.set_xlim(0, count)


def dots(axes: Axes, x: Floats, y: Floats, component: int, **style: Any) -> None:
    """Draw one component's points, thinned where they crowd."""
    size = 4.2 if len(x) <= 60 else 2.8 if len(x) <= _MOST_DOTS else 2.2
    colour, marker = COMPONENT_STYLES[component]
    axes.plot(*_thinned(x, y), marker, color=colour, ms=size, mew=0, **style)


def bias_plot(
    tai_ns: Ints,
    values: Floats,
    sigmas: Floats,
    quantity: Quantity,
    *,
    title: str,
    truth: Floats | None = None,
) -> str:
    """Plot `bias`."""
    paint, label = bias(tai_ns, values, sigmas, quantity, truth)
    return draw(paint, title=title, label=label)


def bias(
    tai_ns: Ints, values: Floats, sigmas: Floats, quantity: Quantity, truth: Floats | None = None
) -> Painting:
    """Return a bias's history with its 3σ band. All arrays have shape (n,), n > 0, in time order.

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
        # The last value is the result, whose sigma also covers any doubt about its sensor.
        axes.errorbar(x[-1], y[-1], band[-1], fmt="o", color=BLUE, ms=4, elinewidth=1, capsize=2)
        if truth is not None:
            true = truth[rows] / unit.size
            axes.plot(x, true, "--", color=RED, lw=1.2, drawstyle="steps-post", label="Truth")
        axes.set_ylim((low - margin) / unit.size, (high + margin) / unit.size)
        few_ticks(axes)
        span(axes, x)

    return Painting(paint, f"Bias ({unit.symbol})")


def uncertainty_plot(
    tai_ns: Ints, sigmas_m: Floats, *, title: str, tracked_until_tai_ns: int | None = None
) -> str:
    """Plot `uncertainty`."""
    paint, label = uncertainty(tai_ns, sigmas_m, tracked_until_tai_ns)
    return draw(paint, title=title, label=label)


def uncertainty(tai_ns: Ints, sigmas_m: Floats, tracked_until_tai_ns: int | None) -> Painting:
    """Return radial, along-track and cross-track sigmas, shape (n, 3), shading the prediction.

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
        decades(axes, y)
        span(axes, x)

    return Painting(paint, "Position 1σ (m)")


def few_ticks(axes: Axes) -> None:
    """Put round numbers, and few, on the vertical axis."""
    axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))


def decades(axes: Axes, y: Floats) -> None:
    """Make the vertical axis logarithmic, over the whole decades that hold some values."""
    axes.set_yscale("log")
    if np.isfinite(y).any():
        low, high = np.floor(np.log10([np.nanmin(y), np.nanmax(y)]))
        axes.set_ylim(10**low, 10 ** (high + 1))
    axes.yaxis.set_major_locator(LogLocator(numticks=6))
    axes.yaxis.set_minor_locator(NullLocator())
    axes.yaxis.set_major_formatter(FuncFormatter(_tick))


def _tick(value: float, _: object) -> str:
    return f"{value:g}"


def _sampled(count: int, most: int) -> Ints:
    return np.unique(np.linspace(0, count - 1, most).round().astype(np.int64))


def _thinned(x: Floats, y: Floats, most: int = _MOST_DOTS) -> tuple[Floats, Floats]:
    """Keep one point in each cell of a grid, so that crowds thin out and strays all stay."""
    x, y = x[np.isfinite(y)], y[np.isfinite(y)]
    cells = 160
    while len(x) > most:
        column = ((x - x.min()) / (np.ptp(x) or 1) * cells).astype(np.int64)
        row = ((y - y.min()) / (np.ptp(y) or 1) * (cells // 2)).astype(np.int64)
        rows = np.unique(column * cells + row, return_index=True)[1]
        x, y, cells = x[rows], y[rows], int(0.85 * cells)
    return x, y
