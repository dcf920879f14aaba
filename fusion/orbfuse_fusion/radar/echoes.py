"""Finding echoes in spectrograms: bandpass, threshold, Hough transform, and the line's power."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.interpolate import LSQUnivariateSpline
from scipy.ndimage import median_filter
from scipy.optimize import brentq
from scipy.special import bdtrc, gammainccinv

from orbfuse_fusion.arrays import Bools, Floats, Ints
from orbfuse_fusion.radar.beams import Echo, Spectrograms

# The share of the cells of time and frequency in which noise passes the threshold in some beam.
_HIT_SHARE = 3e-3
# The transform looks for straight lines in windows of so many spectra, which overlap by half.
_WINDOW = 128
# Twice v²/h for an object overhead at 150 km: no orbit's path lengthens faster.
_MOST_ACCELERATION_M_S2 = 820.0
_BANDPASS_CHANNELS = 31
_LOUD = 30.0
# A line is followed through a silence of so many spectra.
_REACH = 12
_HITS_A_PIECE = 80
_LEAST_HITS = 5
# A line that moves by fewer channels is interference.
_LEAST_DRIFT = 3.0
_NEAR = 1.25
# An echo's power is gathered from so many channels on either side of it.
_HALF_WIDTH = 2
_MOST_LINES = 200


@dataclass(frozen=True, slots=True, eq=False)
class _Hits:
    """The cells above the threshold, in order of time, with the power of the strongest beam."""

    time: Ints
    channel: Ints
    power: Floats

    def take(self, rows: Bools) -> Self:
        return type(self)(self.time[rows], self.channel[rows], self.power[rows])


@dataclass(frozen=True, slots=True, eq=False)
class Detection:
    """What the spectrograms hold.

    Attributes:
        steady_lines: How many lines were passed over because they do not fall in frequency.
        hits: The spectrum and the channel of each cell above the threshold, shape (2, n).
    """

    echoes: list[Echo]
    steady_lines: int
    hits: Ints


def find_echoes(
    spectra: Spectrograms, wavelength_m: float, false_alarm: float, min_snr_db: float
) -> Detection:
    """Return each line of falling frequency that noise would give with less than a set chance."""
    power, level, looks = _normalised(spectra.power)
    beams, times, channels = power.shape
    threshold = gammainccinv(looks, _HIT_SHARE / beams) / looks
    top = power.max(axis=0)
    peaks = top > threshold
    peaks[:, 1:] &= top[:, 1:] > top[:, :-1]
    peaks[:, :-1] &= top[:, :-1] >= top[:, 1:]
    cells = np.argwhere(peaks).T
    hits = _Hits(cells[0], cells[1], top[peaks].astype(np.float64))

    step_s, channel_hz = np.ptp(spectra.tai_ns) / 1e9 / (times - 1), np.diff(spectra.offset_hz)[0]
    window = min(times, _WINDOW)
    steepest = min(_MOST_ACCELERATION_M_S2 / wavelength_m * step_s / channel_hz, channels / 4)
    slopes = -np.arange(math.ceil(steepest * window) + 1) / window
    starts = np.unique(np.minimum(np.arange(0, times, window // 2), times - window)).tolist()
    lines = len(starts) * np.sum(channels - slopes * window)

    echoes, steady = [], 0
    for start in starts:
        for _ in range(_MOST_LINES):
            inside = (hits.time >= start) & (hits.time < start + window)
            chance = 2 * max(_HIT_SHARE, inside.sum() / (window * channels))
            on_line = _hough(hits, inside, slopes, start + window / 2)
            votes = int(on_line.sum())
            if (
                votes < _LEAST_HITS
                or bdtrc(votes - 1, window, min(chance, 1)) * lines > false_alarm
            ):
                break
            rows, course = _followed(hits, on_line)
            if -np.subtract(*np.quantile(course, [0.2, 0.8])) < 0.6 * _LEAST_DRIFT:
                steady += 1
            else:
                echoes.append(
                    _measured(spectra, power, level, looks, rows, course, threshold, min_snr_db)
                )
            hits = hits.take(~on_line & ~_leaked(hits, top, rows, course, threshold))
    echoes.sort(key=lambda echo: echo.tai_ns[0])
    return Detection(echoes, steady, cells)


def _without_bandpass(raw: Floats) -> Floats:
    """Return one beam's power (times, channels) over the median of its noise.

    The bandpass is the median over time. A median filter smooths it except under steady
    interference, which is thus divided away. It is taken again without the spectra in which
    something loud leaks into many channels.
    """
    quiet = np.ones(len(raw), dtype=np.bool_)
    for _ in range(2):
        medians = np.median(raw[quiet], axis=0)
        floor = median_filter(medians, _BANDPASS_CHANNELS, mode="nearest")
        excess = _ratio(medians, floor) - 1
        power = _ratio(raw, np.where(excess > 5 * np.median(np.abs(excess)), medians, floor))
        quiet = power.max(axis=1) < _LOUD
        if quiet.all() or quiet.mean() < 0.25:
            break
    return power


def _ratio(power: Floats, noise: Floats) -> Floats:
    """Divide, taking a dead channel for plain noise."""
    return np.asarray(
        np.divide(power, noise, out=np.ones(power.shape, np.float32), where=noise > 0)
    )


def _normalised(raw: Floats) -> tuple[Floats, Floats, float]:
    """Return power over each spectrum's mean noise, that noise, and how many FFTs it is a mean of.

    A spectrum has its own level because of changes of gain, and of bursts that fill the band.
    """
    power = np.array([_without_bandpass(beam) for beam in raw])
    level = np.median(power, axis=2, keepdims=True)
    power = _ratio(power, level)
    live = power.ravel()[:: 1 + power.size // 200_000 | 1]
    upper = float(np.quantile(live[live != 1], 0.9)) if (live != 1).any() else 1.0

    def too_wide(looks: float) -> float:
        return float(gammainccinv(looks, 0.1) / gammainccinv(looks, 0.5) - upper)

    looks = 0.2 if too_wide(0.2) < 0 else 1e6 if too_wide(1e6) > 0 else brentq(too_wide, 0.2, 1e6)
    power *= gammainccinv(looks, 0.5) / looks
    return power, level, looks


def _hough(hits: _Hits, inside: Bools, slopes: Floats, middle: float) -> Bools:
    """Return the hits of the straight strip, two channels wide, that holds the most."""
    best, time, channel = np.zeros(0, np.bool_), hits.time[inside] - middle, hits.channel[inside]
    most, on_line = 0, np.zeros(len(inside), dtype=np.bool_)
    for some in np.array_split(slopes, 1 + len(slopes) * len(time) // 10**6) if len(time) else ():
        cells = np.floor(channel - some[:, None] * time).astype(np.int64)
        cells -= cells.min()
        cells += np.arange(len(some))[:, None] * (cells.max() + 2)
        votes = np.bincount(cells.ravel(), minlength=cells.max() + 2)
        strips = votes[:-1] + votes[1:]
        if strips[cell := strips.argmax()] > most:
            most, best = strips[cell], ((cells == cell) | (cells == cell + 1)).any(axis=0)
    on_line[inside] = best
    return on_line


def _followed(hits: _Hits, on_line: Bools) -> tuple[Ints, Floats]:
    """Bend a line and follow it both ways. Return its spectra, and its channel in each."""
    chosen = np.flatnonzero(on_line)
    for _ in range(len(on_line)):
        chosen = chosen[np.lexsort((-hits.power[chosen], hits.time[chosen]))]
        time, strongest = np.unique(hits.time[chosen], return_index=True)
        degree = int(np.clip(len(time) // 12, 1, 3))
        knots = np.quantile(time, np.linspace(0, 1, 1 + max(len(time) // _HITS_A_PIECE, 1))[1:-1])
        curve = LSQUnivariateSpline(time, hits.channel[chosen[strongest]], knots, k=degree)
        within = (hits.time >= time[0] - _REACH) & (hits.time <= time[-1] + _REACH)
        near = np.flatnonzero(within & (np.abs(hits.channel - curve(hits.time)) < _NEAR))
        if len(np.unique(hits.time[near])) <= len(time):
            break
        chosen = near
    # A hit that stands alone at either end is as likely noise.
    close = np.flatnonzero(np.diff(time) <= 2)
    first, last = time[[close[0], close[-1] + 1] if len(close) > 2 else [0, -1]]
    rows = np.arange(first, last + 1)
    return rows, curve(rows)


def _leaked(hits: _Hits, top: Floats, rows: Ints, course: Floats, threshold: float) -> Bools:
    """Tell which hits a line explains: its own, and those in the side lobes of a plain FFT."""
    strength = top[rows[:, None], _channels(course, top.shape[1])].sum(axis=1)
    place = (hits.time - rows[0]).clip(0, len(rows) - 1)
    apart = np.abs(hits.channel - course[place])
    leak = strength[place] / (math.pi * np.maximum(apart, 1)) ** 2
    explained = (leak > 0.1) & (hits.power < 10 * leak + 2 * threshold)
    return np.asarray((hits.time == rows[place]) & (explained | (apart <= _HALF_WIDTH)))


def _measured(
    spectra: Spectrograms,
    power: Floats,
    level: Floats,
    looks: float,
    rows: Ints,
    course: Floats,
    threshold: float,
    min_snr_db: float,
) -> Echo:
    """Sum the excess power about a line in each beam, and take its centroid for the frequency."""
    channels = _channels(course, power.shape[2])
    excess = power[:, rows[:, None], channels].astype(np.float64) - 1
    snr = (excess * level[:, rows]).sum(axis=2).T
    weights = np.maximum(snr, 0) ** 2
    profile = np.maximum(np.einsum("nb,bnc->nc", weights, excess), 1e-9) ** 1.5
    doppler_hz = np.vecdot(profile, spectra.offset_hz[channels]) / profile.sum(axis=1)
    strong = (excess.max(axis=(0, 2)) + 1 > threshold) & (snr.max(axis=1) > 10 ** (min_snr_db / 10))
    strong &= np.abs(channels[:, _HALF_WIDTH] - course) < 1
    return Echo(
        tai_ns=spectra.tai_ns[rows],
        doppler_hz=np.where(strong, doppler_hz, np.nan),
        snr_db=10 * np.log10(np.where(snr > 0, snr, np.nan)),
        thermal=(channels.shape[1] / looks, 2 / looks),
        # A median of medians has about 1.6 times the error of a mean; half the spectra may be loud.
        floor_sigma_db=4.34 * 1.6 / math.sqrt(looks * _BANDPASS_CHANNELS * power.shape[1] / 2),
    )


def _channels(course: Floats, count: int) -> Ints:
    """Return the channels about a line, held inside the band, shape (n, width)."""
    centre = np.rint(course).clip(_HALF_WIDTH, count - 1 - _HALF_WIDTH).astype(np.int64)
    return centre[:, None] + np.arange(-_HALF_WIDTH, _HALF_WIDTH + 1)
