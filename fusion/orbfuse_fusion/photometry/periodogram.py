"""Fourier sums at uneven times, and the frequencies that are worth a closer look."""

import math

import numpy as np
from scipy.fft import next_fast_len, rfft
from scipy.signal import find_peaks

from orbfuse_fusion.arrays import Floats

OVERSAMPLING = 8
_MOST_CYCLES = 100_000
_EVEN_WINDOW = 0.8


class Periodogram:
    """The frequencies that some times can tell apart.

    Attributes:
        highest_hz: Half the sampling rate if the times are even; else twice that rate.
        even: The times are so even that a frequency and its mirror in the rate look the same.
        hertz: The grid, from zero to ``highest_hz``.
    """

    def __init__(self, seconds: Floats) -> None:
        self._seconds, span = seconds - seconds[0], float(np.ptp(seconds))
        rate_hz = 1 / float(np.median(np.diff(seconds)))
        top_hz = min(2 * rate_hz, _MOST_CYCLES / span)
        self._cell_s = 1 / (6 * top_hz)
        self._size = next_fast_len(math.ceil(OVERSAMPLING * span / self._cell_s), real=True)
        self.hertz = np.arange(self._size // 6) / (self._size * self._cell_s)
        window = np.abs(self._sums(np.ones(len(seconds)))) / len(seconds)
        window[self.hertz < 0.7 * rate_hz] = 0
        self.even = bool(window.max() > _EVEN_WINDOW)
        if self.even:
            first_hz = self.hertz[np.argmax(window > _EVEN_WINDOW)]
            top_hz = self.hertz[np.argmax(window * (self.hertz < 1.3 * first_hz))] / 2
        self.highest_hz = float(top_hz)
        self.hertz = self.hertz[self.hertz <= top_hz]

    def power(self, values: Floats, weighed: Floats | None = None) -> Floats:
        """Return the power of values; over that of the noise, if they are also given weighed."""
        sums = self._sums(values)
        others = sums if weighed is None else self._sums(weighed)
        return np.asarray(np.abs(sums * others) / len(values))

    def candidates(self, values: Floats, weighed: Floats, lowest_hz: float) -> list[float]:
        """Return the chief peaks, their subharmonics, and the peaks of summed harmonics."""
        white = self.power(values, weighed)
        peaks = self._peaks(self.power(values), 2, lowest_hz) + self._peaks(white, 4, lowest_hz)
        found = peaks + [peak / k for peak in peaks[:1] + peaks[2:3] for k in (2, 3, 4)]
        summed = white - white.mean()
        for k in range(2, 17):
            some = white[::k] - white.mean()
            summed[: len(some)] += some
            if k in (4, 16):
                found += self._peaks(summed, 2, lowest_hz)
        kept: list[float] = []
        for hertz in found:
            if hertz >= lowest_hz and all(abs(hertz - old) > 1.5 * self.hertz[1] for old in kept):
                kept.append(hertz)
        return kept

    def _peaks(self, power: Floats, count: int, lowest_hz: float) -> list[float]:
        places = find_peaks(np.append(power, -np.inf))[0]
        places = places[self.hertz[places] >= lowest_hz]
        return list(self.hertz[places[np.argsort(-power[places])[:count]]])

    def _sums(self, values: Floats) -> np.ndarray:
        """Share each value between two cells of a fine grid, transform, and undo that blur."""
        part, whole = np.modf(self._seconds / self._cell_s)
        cells = np.concatenate([whole, whole + 1]).astype(np.int64)
        grid = np.bincount(cells, np.concatenate([values * (1 - part), values * part]))
        blur = np.sinc(self.hertz * self._cell_s) ** 2
        return np.asarray(rfft(grid, self._size)[: len(self.hertz)] / blur)
