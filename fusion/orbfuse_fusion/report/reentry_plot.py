"""A re-entry as one picture: the decay, and the ground track across the window."""

from importlib.resources import files

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from orbfuse_fusion.earth.constants import EARTH_RADIUS_M
from orbfuse_fusion.earth.time import DAY_NS
from orbfuse_fusion.reentry.history import size_m
from orbfuse_fusion.reentry.prediction import Prediction, Track
from orbfuse_fusion.report.canvas import dates, draw_figure, time_axis
from orbfuse_fusion.report.chart import BLUE, FAINT, INK, ORANGE, RED

# More track than this fills the whole band of latitudes.
_LONGEST_TRACK_NS = 3 * DAY_NS


def reentry_plot(found: Prediction, track: Track | None, *, title: str) -> str:
    """Return the ``<svg>`` element. The title is plain text."""

    def paint(figure: Figure) -> None:
        figure.suptitle(title, x=0.09, ha="left", fontsize=10)
        _decay(figure.add_axes((0.09, 0.645, 0.88, 0.26)), found)
        _map(figure.add_axes((0.09, 0.06, 0.88, 0.46)), found, track)
        for axes in figure.axes:
            axes.legend(loc=(0, 1.02), ncols=5, handlelength=1.4, columnspacing=1.2)

    return draw_figure(paint, title=title, inches=(7.6, 7.3))


def _decay(axes: Axes, found: Prediction) -> None:
    decay, nominal = found.decay, found.nominal
    past = np.array([sample.tai_ns for sample in decay.samples])
    end = found.tai_ns or found.start_tai_ns
    # The times crowd towards the end, where the curve bends.
    ahead = end - ((end - nominal.tai_ns) * np.linspace(1, 0.03, 150) ** 2).astype(np.int64)
    sizes = np.concatenate([decay.model_m, size_m(nominal.fly(ahead).states[:, 0])])
    heights_km = ((sizes - EARTH_RADIUS_M) / 1e3).clip(nominal.floor_m / 1e3)
    axes.plot(
        dates(np.concatenate([past, ahead])),
        heights_km,
        color=INK,
        lw=1,
        label="Constant coefficient",
    )
    marks = (
        (decay.samples, "o", BLUE, "Orbits"),
        ([sample for sample, _ in found.dropped], "x", RED, "Left out"),
    )
    for samples, marker, colour, label in (mark for mark in marks if mark[0]):
        km = [(sample.size_m - EARTH_RADIUS_M) / 1e3 for sample in samples]
        x = dates(np.array([sample.tai_ns for sample in samples]))
        axes.plot(x, km, marker, color=colour, ms=3.5, label=label)
    window = dates(np.array([found.start_tai_ns, found.end_tai_ns or end]))
    axes.axvspan(*window, color=ORANGE, alpha=0.3, lw=0, label="Window")
    time_axis(axes)
    axes.set_ylabel("Mean height (km)")


def _map(axes: Axes, found: Prediction, track: Track | None) -> None:
    lines = (files(__package__) / "data" / "land.txt").read_text().splitlines()
    land = [np.array(x.split(), dtype=float).reshape(-1, 2) / 10 for x in lines if x[0] != "#"]
    axes.add_collection(PolyCollection(land, facecolor=FAINT, edgecolor="#98a2b3", lw=0.4))
    if track is None or np.ptp(track.tai_ns) > _LONGEST_TRACK_NS:
        reach = 90 - abs(90 - np.degrees(found.decay.samples[-1].inclination_rad))
        label = "The window is long: anywhere in these latitudes"
        axes.axhspan(-reach, reach, color=ORANGE, alpha=0.3, lw=0, label=label)
    else:
        x, y = np.degrees([track.longitude_rad, track.latitude_rad])
        before = track.tai_ns <= (found.tai_ns or 0)
        for rows, colour, side in ((before, BLUE, "before"), (~before, ORANGE, "after")):
            breaks = np.flatnonzero(np.abs(np.diff(x[rows])) > 180) + 1
            parts = (np.insert(values[rows], breaks, np.nan) for values in (x, y))
            axes.plot(*parts, color=colour, lw=0.9, label=f"Track {side} the epoch")
        if place := found.place():
            at = np.degrees([place.longitude_rad, place.latitude_rad])
            axes.plot(*at, "*", color=RED, ms=11, label="Nominal re-entry")
    axes.set(xlim=(-180, 180), ylim=(-90, 90), xlabel="Longitude (deg)", ylabel="Latitude (deg)")
    axes.set(xticks=range(-180, 181, 60), yticks=range(-90, 91, 30))
