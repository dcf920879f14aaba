"""A light curve, its periodogram and its fold, as one SVG image."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from orbfuse_fusion.arrays import Floats
from orbfuse_fusion.earth.time import format_utc
from orbfuse_fusion.photometry.period import Periodicity
from orbfuse_fusion.photometry.verdict import Verdict
from orbfuse_fusion.report.canvas import draw_figure
from orbfuse_fusion.report.chart import BLUE, GREEN, INK, ORANGE, RED

_LABELS = {
    "magnitude": ("Magnitude at 1,000 km and 90°", "mag"),
    "rcs": ("Cross-section (dBsm)", "dB"),
    "snr": ("Signal at 1,000 km (dB)", "dB"),
}
_MOST_DOTS = 2500
_THIRDS = {"First third": BLUE, "Second": GREEN, "Last": ORANGE}


def light_curve_plot(verdict: Verdict, modelled: Floats | None = None) -> str:
    """Plot a curve, brighter upwards, with a fitted shape's curve if one is given."""
    curve, fit = verdict.curve, verdict.fit
    seconds, (label, unit) = curve.view.seconds, _LABELS[curve.kind]
    some = np.sort(np.random.default_rng(0).permutation(len(seconds))[:_MOST_DOTS])
    title = f"{curve.object_id} from {curve.sensor_id}: {verdict.state}"
    title += f", apparent period {verdict.period_s:.5g} s" if verdict.period_s else ", no period"

    def paint(figure: Figure) -> None:
        top = figure.add_axes((0.09, 0.56, 0.88, 0.33))
        top.plot(seconds[some], curve.normalised[some], ".", color=BLUE, ms=2.5, label="Measured")
        if modelled is not None:
            top.plot(seconds[some], modelled[some], color=RED, lw=0.5, label="Fitted shape")
        elif verdict.trend_mag is not None:
            trend = verdict.trend_mag[some] / curve.mag_per_unit
            top.plot(seconds[some], trend, color=INK, lw=1, label="Trend")
        top.set(ylabel=label, xlabel=f"Seconds after {format_utc(curve.tags_ns[0])} UTC")
        top.yaxis.set_inverted(curve.kind == "magnitude")
        top.legend(loc=(0, 1.01), ncols=2, markerscale=3)
        if fit:
            width = 0.38 if verdict.period_s else 0.88
            _periodogram(figure.add_axes((0.09, 0.09, width, 0.32)), fit, verdict)
        if fit and verdict.period_s:
            axes = figure.add_axes((0.57, 0.09, 0.4, 0.32))
            cycle, scale = seconds / verdict.period_s % 1, curve.mag_per_unit
            flat = curve.normalised - fit.trend / scale
            for rows, (name, colour) in zip(np.array_split(some, 3), _THIRDS.items(), strict=True):
                axes.plot(cycle[rows], flat[rows], ".", color=colour, ms=2.5, mew=0, label=name)
            order = some[np.argsort(cycle[some])]
            axes.plot(cycle[order], fit.wave[order] / scale, color=INK, lw=1)
            axes.set(xlabel="Share of the period", ylabel=f"Less the trend ({unit})", xlim=(0, 1))
            axes.yaxis.set_inverted(curve.kind == "magnitude")
            axes.legend(loc=(0, 1.01), ncols=3, markerscale=3, handlelength=1, columnspacing=1)
        for axes in figure.axes:
            axes.grid(axis="y")
        figure.text(0.09, 0.96, title, size=11)

    return draw_figure(paint, title=title, inches=(8, 6))


def _periodogram(axes: Axes, fit: Periodicity, verdict: Verdict) -> None:
    hertz, amplitude = fit.grid.hertz, 2 * np.sqrt(fit.power / len(fit.wave))
    amplitude /= abs(verdict.curve.mag_per_unit)
    # Each point is the highest of its stretch, so that no peak is lost.
    starts = np.unique(np.geomspace(4, len(hertz) - 1, 1200).astype(np.int64))
    axes.semilogx(hertz[starts], np.maximum.reduceat(amplitude, starts), color=BLUE, lw=0.8)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter("")
    marked = (verdict.period_s,) if verdict.period_s else verdict.candidates_s
    for period_s in marked:
        name = "Period" if verdict.period_s else f"Candidate {period_s:.4g} s"
        axes.axvline(1 / period_s, color=RED, lw=0.8, ls="--", zorder=1, label=name)
    if marked:
        axes.legend(loc=(0, 1.01), ncols=4)
    axes.set(xlabel="Frequency (Hz)", ylabel=f"Amplitude ({_LABELS[verdict.curve.kind][1]})")
    axes.set_ylim(bottom=0)
