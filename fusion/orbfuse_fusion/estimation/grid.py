"""The times at which an ephemeris is written."""

import math
from collections.abc import Sequence

import numpy as np

from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.dynamics.body import Manoeuvre
from orbfuse_fusion.dynamics.elements import perigee_radius_m
from orbfuse_fusion.earth.constants import EARTH_RADIUS_M
from orbfuse_fusion.earth.time import SECOND_NS, from_tai_ns
from orbfuse_fusion.estimation.problem.settings import FilterSettings

# Over this angle at perigee, eight-point Lagrange interpolation holds to a centimetre.
_ANGLE_A_STEP_RAD = 0.1
_STEPS_S = (300, 120, 60, 30)
_FEWEST_STEPS = 8


def perigee_rate_rad_s(state: Floats) -> float:
    """Return how fast the orbit turns at its perigee, or at the ground if it would reach that."""
    x, y, z, u, v, w = state[:6].tolist()
    momentum = math.hypot(y * w - z * v, z * u - x * w, x * v - y * u)
    return momentum / max(float(perigee_radius_m(state[:6])), EARTH_RADIUS_M) ** 2


def natural_step_s(state: Floats) -> float:
    """Return a round step that is short enough to interpolate the orbit."""
    rate = perigee_rate_rad_s(state)
    return next((step for step in _STEPS_S if step * rate <= _ANGLE_A_STEP_RAD), _STEPS_S[-1])


def output_grid(
    first_tai_ns: int,
    last_tai_ns: int,
    state: Floats,
    settings: FilterSettings,
    manoeuvres: Sequence[Manoeuvre] = (),
    until_tai_ns: int | None = None,
) -> tuple[Ints, int]:
    """Return round UTC times that span the tracking and the prediction, and where tracking ends.

    The time of an impulse stands twice, for the states before and after it.
    """
    step_ns = round((settings.output_step_s or natural_step_s(state)) * SECOND_NS)
    of_day_ns = int(np.ravel(from_tai_ns(last_tai_ns, "UTC")[1])[0])
    epoch_ns = last_tai_ns + -of_day_ns % step_ns
    after = math.ceil(settings.prediction_hours * 3600 * SECOND_NS / step_ns)
    if until_tai_ns is not None:
        after = max(after, -((epoch_ns - until_tai_ns) // step_ns))
    before = max(-((first_tai_ns - epoch_ns) // step_ns), _FEWEST_STEPS - after)
    times = epoch_ns + step_ns * np.arange(-before, after + 1, dtype=np.int64)
    edges = {edge for burn in manoeuvres for edge in (burn.start_tai_ns, burn.end_tai_ns)}
    inside = np.array([edge for edge in edges if times[0] < edge < times[-1]], dtype=np.int64)
    times = np.sort(np.concatenate([np.setdiff1d(times, inside), inside, inside]))
    return times, int(np.searchsorted(times, epoch_ns))


def evaluation_times(tai_ns: Ints) -> Ints:
    """Return a grid with the second of two equal times a nanosecond later: after the impulse."""
    return np.asarray(tai_ns + np.concatenate([[0], np.diff(tai_ns) == 0]))
