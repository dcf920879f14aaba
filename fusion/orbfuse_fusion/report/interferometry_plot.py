"""The MUSIC spectrum of a pass, its directions and its phases, as one SVG image."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.ndimage import maximum_filter

from orbfuse_fusion.arrays import Floats
from orbfuse_fusion.earth.time import format_utc
from orbfuse_fusion.interferometry.astrometry import Astrometry, Point
from orbfuse_fusion.interferometry.music import coarse_grid, spectrum
from orbfuse_fusion.measurements.sensors import ARCSECOND_RAD
from orbfuse_fusion.report.canvas import dates, draw_figure, time_axis
from orbfuse_fusion.report.chart import BLUE, GREEN, ORANGE, RED

_STAGES = {
    "recorded": ("As recorded", "#98a2b3"),
    "prior": ("On the prior", ORANGE),
    "refined": ("On the result", GREEN),
}
_MOST_DOTS = 400
_PIXELS = 200


def spectrum_plot(found: Astrometry, *, title: str) -> str:
    """Plot the spectrum of the middle point above the offsets and the phases of the whole pass."""
    point = found.points[len(found.points) // 2]

    def paint(figure: Figure) -> None:
        coarse, fine, cut = (
            figure.add_axes((left, 0.56, 0.24, 0.32)) for left in (0.08, 0.405, 0.735)
        )
        _sky(coarse, point, coarse_grid(point.steering), "Coarse")
        coarse.plot(0, 0, "+", color=ORANGE, ms=8, label="Prior")
        half = 5 * point.sigma_rad / point.reach[0] * np.linspace(-1, 1, 2 * _PIXELS)
        east, north, far = point.peak.offset
        grid = [east + half, north + half, np.array([far])]
        power = _sky(fine, point, grid, "Fine")
        (x, y, _), (dx, dy, _) = point.offset / ARCSECOND_RAD, point.sigmas / ARCSECOND_RAD
        fine.errorbar(x, y, dy, dx, "o", color=RED, ms=3, lw=1, label="Result, 1σ")
        # The direction is free to follow the range, as it is in the search.
        shares = np.linspace(-1, 1, 15)
        peaks = [spectrum(point.signal, point.steering, [*grid[:2], s[None]]).max() for s in shares]
        reach_km = found.range_m[len(found.points) // 2] * point.reach[2] / 1e3
        cut.plot(shares * reach_km, 10 * np.log10(peaks), color=BLUE)
        cut.set(xlabel="Range from the prior (km)", ylabel="Highest peak (dB)")
        cut.set_ylim(0, 10 * np.log10(max(power.max(), *peaks)) + 5)
        cut.set_title("Range" if point.has_range else "Range: not measured", size=9, loc="left")
        for axes in (coarse, fine):
            axes.legend(loc="lower right", bbox_to_anchor=(1.04, 0.97), handletextpad=0.2)
        _offsets(figure.add_axes((0.08, 0.09, 0.39, 0.29)), found)
        _phases(figure.add_axes((0.585, 0.09, 0.39, 0.29)), found)
        heading = f"{title}: MUSIC spectrum at {format_utc(point.tai_ns, 0)} UTC"
        figure.text(0.5, 0.955, heading, ha="center", size=10)

    return draw_figure(paint, title=title, inches=(9.0, 6.75))


def _sky(axes: Axes, point: Point, grid: list[Floats], name: str) -> Floats:
    power = np.asarray(spectrum(point.signal, point.steering, grid).max(axis=2))
    east, north = (1 + count // (_PIXELS + 1) for count in power.shape)
    shown = 10 * np.log10(maximum_filter(power, (east, north))[::east, ::north].T)
    left, right, low, high = np.ravel([a[[0, -1]] for a in grid[:2]]) * point.reach[0]
    extent = tuple(np.array([left, right, low, high]) / ARCSECOND_RAD)
    axes.imshow(shown, "Blues", origin="lower", extent=extent, interpolation="bilinear")
    axes.set(xlabel="East of the prior (″)", ylabel="North of the prior (″)")
    axes.set_title(f"{name}, to {shown.max():.0f} dB", size=9, loc="left")
    return power


def _offsets(axes: Axes, found: Astrometry) -> None:
    points = found.points[:: 1 + len(found.points) // _MOST_DOTS]
    x = dates(np.array([point.tai_ns for point in points]))
    for part, (name, colour) in enumerate((("East", BLUE), ("North", RED))):
        y, sigma = np.array([(p.offset[part], p.sigmas[part]) for p in points]).T / ARCSECOND_RAD
        axes.errorbar(x, y, sigma, fmt="o", color=colour, ms=2, lw=0.5, label=name)
    axes.set_ylabel("Offset from the prior (″)")
    _finish(axes, found)


def _phases(axes: Axes, found: Astrometry) -> None:
    data, longest = found.data, found.data.lengths_m.argmax()
    epochs = np.flatnonzero(found.smooth)[:: 1 + found.smooth.sum() // _MOST_DOTS]
    for stage, (name, colour) in _STAGES.items():
        degrees = np.angle(found.stages[stage][epochs, longest], deg=True)
        axes.plot(dates(data.tai_ns[epochs]), degrees, "o", color=colour, ms=2, mew=0, label=name)
    axes.set(ylabel=f"Phase over {data.lengths_m[longest]:,.0f} m (°)", ylim=(-185, 185))
    axes.set_yticks(range(-180, 181, 90))
    _finish(axes, found)


def _finish(axes: Axes, found: Astrometry) -> None:
    time_axis(axes)
    axes.set_xlim(*dates(found.data.tai_ns[[0, -1]]))
    axes.legend(loc=(0, 1.02), ncols=3, markerscale=2, handlelength=1)
