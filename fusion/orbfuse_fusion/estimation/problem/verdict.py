"""One table of tests, which judges the finished product of every method.

``converged`` is a promise: no test speaks against the orbit or its covariance.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from orbfuse_fusion.arrays import Bools, Floats
from orbfuse_fusion.dynamics.elements import perigee_radius_m
from orbfuse_fusion.earth.constants import EARTH_RADIUS_M
from orbfuse_fusion.estimation.results import Status
from orbfuse_fusion.measurements import model
from orbfuse_fusion.measurements.geometry import Geometry
from orbfuse_fusion.measurements.table import Measurements, Observable

# No sensor that tracks satellites is this far off, as seen from its site.
_HOPELESS_MISS_RAD = math.radians(1.0)
# Refraction and a high site let a sensor see a little below the horizon.
_LOWEST_ELEVATION_RAD = math.radians(-5.0)
# One track in so many may lie below the horizon without condemning the orbit.
_TRACKS_A_STRAY = 20
_MOST_MISFIT, _MOST_NOISE_RATIO, _MOST_LEFT_OUT = 3.0, 30.0, 1 / 3
# Beyond this share of the distance from the Earth's centre, an error is no longer linear.
_WIDEST_SIGMA = 0.05
_CONFIRMING_TRACKS = 3


@dataclass(frozen=True, slots=True, kw_only=True)
class Figures:
    """What the tests look at. Every method gives them all.

    Attributes:
        settled: The iteration converged.
        tracks: In the fit. A long one counts once for each window.
        left_out: The tracks that are not.
        latest_left_out: The latest is one of them.
        misfit: The RMS of the residuals, over the errors that the fit allowed them.
        noise_ratio: The median residual, over the declared noise.
        miss_rad: The median residual, as an angle seen from the sensor.
        elevation_rad: The median elevation of the object in the track where that is lowest.
        perigee_height_m: At the end of the tracking.
        sigma_share: The position's sigma there, over its distance from the Earth's centre.
        contradicts_prior: The orbit lies further from the prior than its uncertainty allows.
        beats_prior: It follows the measurements at least as well as the prior does.
        doubt: What the data leave unconfirmed, in a sentence, or nothing.
    """

    settled: bool
    tracks: int
    left_out: int
    latest_left_out: bool
    misfit: float
    noise_ratio: float
    miss_rad: float
    elevation_rad: float
    perigee_height_m: float
    sigma_share: float
    contradicts_prior: bool
    beats_prior: bool
    doubt: str


def judge(figures: Figures) -> tuple[Status, str]:
    """Return the status, and the reason if it is not ``converged``."""
    if refusal := next(_refusals(figures), ""):
        return "kept_prior", refusal
    doubts = ". ".join(_doubts(figures))
    return "suspect" if doubts else "converged", doubts


def product_figures(
    table: Measurements,
    geometry: Geometry,
    states: Floats,
    residuals: Floats,
    used: Bools,
    last: tuple[Floats, Floats],
) -> dict[str, float]:
    """Return the figures that follow from any orbit.

    Args:
        states: At the rows' times, shape (n, 6).
        last: The state and its covariance at the end of the tracking.
    """
    state, covariance = last
    figures = {
        "perigee_height_m": float(perigee_radius_m(state)) - EARTH_RADIUS_M,
        "sigma_share": math.sqrt(abs(np.trace(covariance[:3, :3])) / (state[:3] @ state[:3])),
    }
    if not used.any():
        return figures | {"noise_ratio": 0.0, "miss_rad": 0.0, "elevation_rad": math.pi / 2}
    table, geometry, states = table.take(used), geometry.take(used), states[used]
    sizes = np.linalg.norm(residuals[used], axis=1)
    order = np.argsort(table.track, kind="stable")
    cuts = np.flatnonzero(np.diff(table.track[order])) + 1
    elevations = np.split(model.elevations(geometry, states)[order], cuts)
    middles = sorted(float(np.sort(own)[len(own) // 2]) for own in elevations)
    return figures | {
        "noise_ratio": float(np.median(sizes / table.sigma)),
        "miss_rad": float(np.median(sizes / a_radian(table, geometry, states))),
        "elevation_rad": middles[len(middles) // _TRACKS_A_STRAY],
    }


def a_radian(table: Measurements, geometry: Geometry, states: Floats) -> Floats:
    """Return about how much each row changes if the object moves by its distance from the site."""
    is_range = table.observable == int(Observable.RANGE)
    lengths = np.where(is_range[:, None], states[:, :3] - geometry.site_m, states[:, 3:])
    return np.where(table.is_angle, 1.0, np.sqrt(np.vecdot(lengths, lengths)))


def _refusals(it: Figures) -> Iterator[str]:
    """Yield why the solution is worth less than the prior."""
    if not it.tracks:
        yield "None of its tracks can be of this orbit: they seem to be of another object"
    if not it.settled:
        yield "The fit did not converge"
    if not it.miss_rad < _HOPELESS_MISS_RAD and not it.noise_ratio < _MOST_MISFIT:
        yield f"No orbit fits the measurements: the best is {math.degrees(it.miss_rad):.2g}° off"
    if it.elevation_rad < _LOWEST_ELEVATION_RAD:
        depth = -math.degrees(it.elevation_rad)
        yield f"The orbit that fits lies {depth:.0f}° below the horizon of a sensor that saw it"
    if it.perigee_height_m < 0 and it.contradicts_prior:
        yield "The orbit that fits meets the ground"
    if not it.beats_prior:
        yield "The fit follows the measurements no better than the prior"


def _doubts(it: Figures) -> Iterator[str]:
    """Yield why the solution, or its covariance, may be wrong."""
    if it.doubt:
        yield it.doubt
    elif it.latest_left_out:
        yield "Its latest track does not fit: it has manoeuvred, or that track is mislabelled"
    if it.left_out > max(_MOST_LEFT_OUT * (count := it.tracks + it.left_out), 1):
        yield f"{it.left_out} of its {count} tracks do not fit one orbit with the others"
    if not it.misfit < _MOST_MISFIT:
        yield f"Its residuals are {it.misfit:.1f} times what their errors allow"
    if it.noise_ratio > _MOST_NOISE_RATIO:
        yield f"Its residuals are {it.noise_ratio:.0f} times the declared noise"
    if it.contradicts_prior and it.tracks < _CONFIRMING_TRACKS:
        yield "Its tracks contradict the prior, and are too few to check each other"
    if not it.sigma_share < _WIDEST_SIGMA:
        yield "Its orbit is too uncertain for a covariance to describe"
