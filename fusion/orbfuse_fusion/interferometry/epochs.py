"""Choosing the epochs whose phase is smooth, and averaging them."""

from collections.abc import Iterator

import numpy as np
from scipy.ndimage import median_filter

from orbfuse_fusion.arrays import Bools, Floats, Ints
from orbfuse_fusion.interferometry.visibilities import Phasors

LEAST_EPOCHS = 3
_TREND_STEPS = 11
_WIDEST_STEP_RAD = np.pi / 3


def smooth_epochs(values: Phasors, limit_rad: float) -> Bools:
    """Tell which epochs join their neighbours smoothly on every baseline.

    Nosrati et al., section 4. A steady slope is the prior's error and no fault, so each step is
    measured from the median of those around it. Noise widens the limit to four sigmas.
    """
    steps = np.angle(values[1:] * values[:-1].conj())
    trend = median_filter(np.nan_to_num(steps), size=(_TREND_STEPS, 1), mode="reflect")
    jumps = np.abs(steps - trend)
    noise = 1.48 * np.median(np.nan_to_num(jumps), axis=0)
    smooth = (jumps < np.clip(4 * noise, limit_rad, _WIDEST_STEP_RAD)).all(axis=1)
    return np.asarray(np.append(smooth, True) & np.insert(smooth, 0, True))


def groups(tai_ns: Ints, kept: Bools, size: int) -> Iterator[Ints]:
    """Yield the kept epochs of each span of ``size`` cycles that has enough of them."""
    span = ((tai_ns - tai_ns[0]) / np.median(np.diff(tai_ns)) + 0.5) // size
    for index in np.unique(span):
        if len(epochs := np.flatnonzero(kept & (span == index))) >= LEAST_EPOCHS:
            yield epochs


def mean_phases(tai_ns: Ints, values: Phasors) -> tuple[Floats, Floats]:
    """Return each baseline's phase at the mean time, from a straight line, and its variance."""
    seconds = (tai_ns - tai_ns[0]) / 1e9
    seconds -= seconds.mean()
    rate = np.median(np.angle(values[1:] * values[:-1].conj()) / np.diff(seconds)[:, None], axis=0)
    phases = np.unwrap(np.angle(values) - rate * seconds[:, None], axis=0)
    slope, mean = np.polyfit(seconds, phases, 1)
    squares = ((phases - mean - slope * seconds[:, None]) ** 2).sum(axis=0)
    return mean, squares / (len(seconds) - 2) / len(seconds)


def spread_rad(values: Phasors) -> Floats:
    """Return the RMS of each baseline's phase about its mean direction; 104° for noise."""
    about = np.angle(values * np.exp(1j * np.angle(values)).sum(axis=0).conj())
    return np.asarray(np.sqrt((about**2).mean(axis=0)))
