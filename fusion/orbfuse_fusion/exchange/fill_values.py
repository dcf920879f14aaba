"""The values that equipment writes where it has measured nothing: zeros, and runs of nines."""

import numpy as np

from orbfuse_fusion.arrays import Bools, Floats, Ints

_NINES = [10.0**digits - 10.0**-decimals for digits in range(2, 10) for decimals in range(7)]
_FILLS = np.sort([0.0, -1.0, *_NINES, *np.negative(_NINES)])
# A true value lies within this many of the steps next to it.
_MOST_STEPS = 5.0


def fill_values(series: Ints, values: Floats) -> Bools:
    """Tell which values are fill, among series that lie end to end, each in the order of time.

    A zero or a run of nines may also be true. It is fill if the other values of its series
    neither lead up to it nor, where it repeats, ever repeat themselves.
    """
    suspect = _FILLS.take(_FILLS.searchsorted(values), mode="clip") == values
    fill = np.zeros(len(values), dtype=bool)
    for number in np.unique(series[suspect]):
        rows = slice(*np.searchsorted(series, [number, number + 1]))
        fill[rows] = _of_one_series(values[rows], suspect[rows])
    return fill


def _of_one_series(values: Floats, suspect: Bools) -> Bools:
    sound = np.flatnonzero(~suspect)
    if len(sound) < 3:
        return np.zeros_like(suspect)
    steps = np.abs(np.diff(values[sound]))
    after = np.searchsorted(sound, np.arange(len(values)))
    neighbours = values[sound[np.clip([after - 1, after], 0, len(sound) - 1)]]
    # The step across the suspect ones is left out, for it grows with their number.
    beside = steps[np.clip([after - 2, after], 0, len(steps) - 1)].max(axis=0)
    apart = np.abs(neighbours - values).min(axis=0) > _MOST_STEPS * np.maximum(
        beside, np.median(steps)
    )
    same = np.diff(values) == 0
    repeats = (np.append(same, False) | np.append(False, same)) & steps.all()
    return np.asarray(suspect & (apart | repeats))
