"""Plots of passes and echoes. Each takes plain SI arrays and returns an SVG image."""

import math
from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import cast

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse
from matplotlib.projections.polar import PolarAxes

from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.earth.time import format_utc
from orbfuse_fusion.radar.beams import Beams, Echo
from orbfuse_fusion.radar.track import SkyTrack
from orbfuse_fusion.report.canvas import draw_figure
from orbfuse_fusion.report.chart import BLUE, FAINT, GREEN, ORANGE, RED, WASH

_COLOURS = (BLUE, ORANGE, GREEN, RED)
_GREY = "#98a2b3"
_MOST_LABELS = 20
_MOST_DOTS = 3000


def sky_plot(tracks: Sequence[tuple[str, Floats]], mask_rad: float, *, title: str) -> str:
    """Plot named tracks of azimuth and elevation, shape (2, n), with north up and east right."""

    def paint(figure: Figure) -> None:
        axes = cast(PolarAxes, figure.add_axes((0.08, 0.09, 0.84, 0.79), projection="polar"))
        rim_deg = max(90.0, 90 - math.degrees(mask_rad))
        axes.set_theta_zero_location("N")
        axes.set_theta_direction(-1)
        axes.set_thetagrids(range(0, 360, 45), ["N", "NE", "E", "SE", "S", "SW", "W", "NW"])
        axes.set_rgrids([30, 60], ["60°", "30°"])
        round_rad = np.linspace(0, math.tau, 90)
        axes.fill_between(
            round_rad, 90 - math.degrees(mask_rad), rim_deg, color=WASH, lw=0, zorder=0
        )
        axes.spines["polar"].set_color(FAINT)
        for (name, (azimuth, elevation)), colour in zip(tracks, cycle(_COLOURS)):
            radius = 90 - np.degrees(elevation)
            axes.plot(azimuth, radius, "o-", color=colour, lw=1.1, ms=3.5, markevery=[0])
            if len(tracks) <= _MOST_LABELS:
                place = (azimuth[0], radius[0])
                axes.annotate(name, place, (3, 3), textcoords="offset points", color=colour, size=7)
        axes.set_ylim(0, rim_deg)
        figure.text(0.5, 0.955, title, ha="center", size=10)
        figure.text(0.5, 0.012, "A dot marks the start. The mask is shaded.", ha="center", size=8)

    return draw_figure(paint, title=title, inches=(5.2, 5.5))


def echo_plot(
    tai_ns: Ints, echoes: Mapping[str, Echo], hits: tuple[Ints, Floats] | None, *, title: str
) -> str:
    """Plot the Doppler shift and the beams' SNR of named echoes, over a recording's times.

    Args:
        hits: The time and the frequency of the cells above the threshold, drawn behind.
    """

    def paint(figure: Figure) -> None:
        above = figure.add_axes((0.13, 0.5, 0.83, 0.42))
        below = figure.add_axes((0.13, 0.1, 0.83, 0.33), sharex=above)
        if hits is not None:
            some = slice(None, None, 1 + len(hits[0]) // _MOST_DOTS)
            seconds, kilohertz = (hits[0][some] - tai_ns[0]) / 1e9, hits[1][some] / 1e3
            above.plot(
                seconds, kilohertz, "s", color=_GREY, ms=1.5, mew=0, label="Over the threshold"
            )
        for (name, echo), colour in zip(echoes.items(), cycle(_COLOURS)):
            some = slice(None, None, 1 + len(echo.tai_ns) // 500)
            seconds, snr_db = (echo.tai_ns[some] - tai_ns[0]) / 1e9, echo.snr_db[some]
            above.plot(seconds, echo.doppler_hz[some] / 1e3, "o", color=colour, ms=2.5, label=name)
            brightest = np.argsort(-np.nanmax(snr_db, axis=0, initial=-99))[:12]
            below.plot(seconds, snr_db[:, brightest], color=colour, lw=0.5, alpha=0.35)
            below.plot(seconds, np.fmax.reduce(snr_db, axis=1), color=colour, lw=1.4)
        above.set(ylabel="Doppler shift (kHz)", xlim=(0, np.ptp(tai_ns) / 1e9 or 1))
        below.set(
            ylabel="SNR of the beams (dB)", xlabel=f"Seconds after {format_utc(tai_ns[0])} UTC"
        )
        below.set_ylim(bottom=0)
        if echoes:
            heard = np.concatenate([echo.doppler_hz for echo in echoes.values()]) / 1e3
            above.set_ylim(np.nanmin(heard) - 2, np.nanmax(heard) + 2)
        else:
            below.text(0.5, 0.5, "No echo", ha="center", transform=below.transAxes)
        for axes in (above, below):
            axes.grid(axis="y")
        if above.get_legend_handles_labels()[1]:
            above.legend(loc=(0, 1.0), ncols=3, markerscale=2, handlelength=1)
        figure.text(0.96, 0.965, title, ha="right", size=10)

    return draw_figure(paint, title=title, inches=(6.2, 5.2))


def track_plot(beams: Beams, echo: Echo, track: SkyTrack, *, title: str) -> str:
    """Plot the beams at half power, shaded by their peak SNR, and the track across them."""

    def paint(figure: Figure) -> None:
        axes = figure.add_axes((0.11, 0.12, 0.74, 0.72), aspect="equal")
        peaks_db = np.nanmax(echo.snr_db, axis=0, initial=0)
        shades = ScalarMappable(Normalize(0, peaks_db.max()), "Blues")
        for (x, y), shade in zip(np.degrees(beams.centres), shades.to_rgba(peaks_db), strict=True):
            axes.add_patch(Ellipse((x, y), *np.degrees(beams.widths), fc=shade, ec=_GREY, lw=0.5))
        axes.plot(*np.degrees(track.first_places).T, "--", color=ORANGE, label="Beam centres")
        axes.plot(
            *np.degrees(track.places).T, "o-", color=RED, markevery=[0], label="Matched profiles"
        )
        axes.set(xlabel="Towards greater azimuth (°)", ylabel="Towards greater elevation (°)")
        axes.legend(loc=(0, 1.02), ncols=2)
        bar = figure.colorbar(
            shades, figure.add_axes((0.88, 0.2, 0.025, 0.56)), label="Peak SNR (dB)"
        )
        bar.outline.set_visible(False)
        figure.text(0.5, 0.955, f"{title} (a dot marks the start)", ha="center", size=10)

    return draw_figure(paint, title=title, inches=(6.2, 4.8))
