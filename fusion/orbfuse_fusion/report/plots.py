"""The plots. Each takes plain SI arrays and returns an ``<svg>`` element of bounded size.

They may be called from any thread. A title is plain text, and is escaped here.
"""

import math
from datetime import date

import numpy as np

from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.earth.time import SECOND_NS, format_utc
from orbfuse_fusion.report.chart import (
    BLUE,
    GREEN,
    INK,
    ORANGE,
    RED,
    Axis,
    Band,
    Chart,
    Dashes,
    Dots,
    Line,
    Mark,
    Marker,
    days,
)
from orbfuse_fusion.report.series import Series
from orbfuse_fusion.report.svg import draw
from orbfuse_fusion.report.units import OBSERVABLES, SPAN, Quantity, amount, unit_for

COMPONENT_STYLES: tuple[tuple[str, Marker], ...] = ((BLUE, "o"), (ORANGE, "s"))
_DIRECTIONS: tuple[tuple[str, str, Dashes], ...] = (
    ("Radial", BLUE, "-"),
    ("Along", ORANGE, "--"),
    ("Cross", GREEN, ":"),
)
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

    x = np.concatenate([n + _within(series.tai_ns[own]) for n, own in enumerate(passes)])
    y, band = np.clip(values / unit.size, -edge, edge), 3 * series.noise / unit.size
    marks: list[Mark] = []
    if 1 < len(passes) <= _MOST_PARTED_PASSES:
        between = np.arange(1, len(passes)).repeat(3)
        ends = np.resize([-2 * edge, 2 * edge, np.nan], len(between))
        marks.append(Line(between, ends, _DIVIDER, width=0.6))
    marks += [dots(x[kept], y[kept, n], n, label=name) for n, name in enumerate(components)]
    if not kept.all():
        crosses = _thinned(np.repeat(x[~kept], y.shape[1]), y[~kept].ravel(), _MOST_CROSSES)
        marks.append(Dots(*crosses, RED, "x", label="Rejected"))
    marks.append(Band([0, len(passes)], -band, band, label="3σ noise"))
    against = "Pass by pass, with the start of some (UTC)"
    if len(passes) == 1:
        against = f"One pass of {amount(np.ptp(series.tai_ns[rows]) / SECOND_NS, SPAN)} (UTC)"
    starts = _pass_ticks([int(series.tai_ns[own[0]]) for own in passes])
    up = Axis(f"Residual ({unit.symbol})", -1.05 * edge, 1.05 * edge)
    return draw(Chart(Axis(against, 0, len(passes), ticks=starts), up, marks), title)


def bulk(values: Floats) -> float:
    """Return a size that holds all values but the few that would flatten the rest in a plot."""
    sizes = np.abs(values[np.isfinite(values)])
    return float(min(sizes.max(), 5 * np.percentile(sizes, 80))) if len(sizes) else 0.0


def _within(tai_ns: Ints) -> Floats:
    """Return the times of a pass as places from 0 to 1, with a margin."""
    span_ns = tai_ns[-1] - tai_ns[0]
    return 0.1 + 0.8 * (tai_ns - tai_ns[0]) / span_ns if span_ns else np.full(len(tai_ns), 0.5)


def _pass_ticks(starts_tai_ns: list[int]) -> dict[float, str]:
    count = len(starts_tai_ns)
    named = range(count // 8, count, math.ceil(count / 4))
    starts = {place + 0.1: format_utc(starts_tai_ns[place], 0) for place in named}
    return {x: f"{date.fromisoformat(at[:10]):%d %b} {at[11:16]}" for x, at in starts.items()}


def dots(x: Floats, y: Floats, component: int, label: str = "", opacity: float = 1.0) -> Dots:
    """Return one component's points, thinned where they crowd."""
    size = 4.2 if len(x) <= 60 else 2.8 if len(x) <= _MOST_DOTS else 2.2
    return Dots(*_thinned(x, y), *COMPONENT_STYLES[component], size, label, opacity)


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
    return draw(bias(tai_ns, values, sigmas, quantity, truth), title)


def bias(
    tai_ns: Ints, values: Floats, sigmas: Floats, quantity: Quantity, truth: Floats | None = None
) -> Chart:
    """Return a bias's history with its 3σ band. All arrays have shape (n,), n > 0, in time order.

    The scale suits the settled part, so the wide band of the start runs off the plot.
    """
    settled = sigmas <= max(6 * sigmas[-1], float(np.median(sigmas)))
    bounds = [(values - 3 * sigmas)[settled], (values + 3 * sigmas)[settled]]
    shown = np.concatenate(bounds if truth is None else [*bounds, truth])
    low, high = float(shown.min()), float(shown.max())
    unit = unit_for(quantity, min(max(abs(low), abs(high)), 100 * (high - low)))
    margin = 0.15 * (high - low) or unit.size

    # Each value holds until the next.
    rows = _sampled(len(tai_ns), _MOST_VERTICES).repeat(2)
    x, held = days(tai_ns[rows[1:]]), rows[:-1]
    y, band = values[held] / unit.size, 3 * sigmas[held] / unit.size
    marks: list[Mark] = [
        Line(x, y, BLUE, width=1.4, label="Estimate"),
        Band(x, y - band, y + band, BLUE, "±3σ", opacity=0.16),
        # The last value is the result, whose sigma also covers any doubt about its sensor.
        Line(x[[-1, -1]], y[-1] + band[-1] * np.array([-1, 1]), BLUE, width=1),
        Dots(x[-1:], y[-1:], BLUE),
    ]
    if truth is not None:
        marks.append(Line(x, truth[held] / unit.size, RED, "--", 1.2, "Truth"))
    up = Axis(f"Bias ({unit.symbol})", (low - margin) / unit.size, (high + margin) / unit.size)
    return Chart(Axis.of_time(x), up, marks)


def uncertainty_plot(
    tai_ns: Ints, sigmas_m: Floats, *, title: str, tracked_until_tai_ns: int | None = None
) -> str:
    """Plot `uncertainty`."""
    return draw(uncertainty(tai_ns, sigmas_m, tracked_until_tai_ns), title)


def uncertainty(tai_ns: Ints, sigmas_m: Floats, tracked_until_tai_ns: int | None) -> Chart:
    """Return radial, along-track and cross-track sigmas, shape (n, 3), shading the prediction.

    A long span shows the greatest value of each stretch, so that no peak is lost.
    """
    rows = _sampled(len(tai_ns), _MOST_VERTICES // 2)
    x, y = days(tai_ns[rows]), np.maximum(np.fmax.reduceat(sigmas_m, rows), 1e-4)
    up = Axis.of_decades("Position 1σ (m)", y)
    marks: list[Mark] = [
        Line(x, y[:, column], colour, dashes, label=name)
        for column, (name, colour, dashes) in enumerate(_DIRECTIONS)
    ]
    if tracked_until_tai_ns is not None:
        start = days(np.array([tracked_until_tai_ns]))[0]
        marks.append(Band([start, x[-1]], up.low, up.high, label="Predicted"))
        marks.append(Line([start, start], [up.low, up.high], INK, width=0.6))
    return Chart(Axis.of_time(x), up, marks)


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
