"""The period of a curve: a trend, a Fourier series and coloured noise, fitted together.

Candidates from a periodogram compete by the Bayesian information criterion, which pays for each
harmonic. That tells a period from its harmonics and from its aliases alike.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.linalg import solve_triangular
from scipy.special import chdtrc, fdtrc

from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.photometry.noise import LEAST_VARIANCE, Noise, likeliest_noise, ridged
from orbfuse_fusion.photometry.periodogram import OVERSAMPLING, Periodogram

LEAST_SAMPLES = 20
LEAST_CYCLES = 2.0
_MOST_HARMONICS = 24
# A difference in -2 ln L that counts as decisive: odds of 1,000 to 1.
_DECISIVE = 14.0
# Two turns of a body with four sides. With fewer, unequal humps may pass for a period.
_SURE_HUMPS = 8
_BLOCKS = 8
_NEIGHBOURS = 8


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Periodicity:
    """The best periodic model of a curve, whether or not it is to be believed.

    Attributes:
        false_alarm: The chance that noise does as well anywhere in the search; errs high.
        repeats: The wave shows in each third of the curve.
        enough_cycles: A multiple of the period would have been noticed.
        rivals_s: Other periods that the sampling cannot tell from this one.
        trend: The slow part at each sample, shape (n,).
        wave: The periodic part.
        power: The periodogram of the detrended curve, at ``grid.hertz``.
    """

    period_s: float
    sigma_s: float
    harmonics: int
    false_alarm: float
    repeats: bool
    enough_cycles: bool
    rivals_s: tuple[float, ...]
    trend: Floats
    wave: Floats
    grid: Periodogram
    power: Floats


@dataclass(frozen=True, slots=True)
class _Trial:
    criterion: float
    hertz: float
    harmonics: int


def trend_basis(seconds: Floats, pieces: Ints) -> Floats:
    """Return columns for a cubic in time; or, if there are several pieces, a parabola for each."""
    columns, labels = [], np.unique(pieces)
    for rows in pieces == labels[:, None]:
        x = seconds[rows] - seconds[rows].mean()
        degree = min(3 if len(labels) == 1 else 2, len(x) - 1)
        columns.append(np.zeros((len(seconds), degree + 1)))
        columns[-1][rows] = legvander(x / (np.abs(x).max() or 1), degree)
    return np.hstack(columns)


def find_period(seconds: Floats, values: Floats, trend: Floats) -> Periodicity:
    """Fit a curve of magnitudes at ascending times, with the columns of its trend."""
    grid = Periodogram(seconds)
    curve = _Curve(seconds, values, trend, 2 * grid.highest_hz if grid.even else None)
    null = likeliest_noise(seconds, trend, curve.values)
    flat = null.regress(trend, curve.values)[1]
    starts = grid.candidates(flat, null.weigh(flat), curve.lowest_hz) or [curve.lowest_hz]
    trials = [curve.polished(hertz, null) for hertz in starts]
    noise = curve.noise_of(min(trials, key=_criterion), null)
    trials = [curve.polished(trial.hertz, noise) for trial in trials]
    trials = [trial for trial in trials if curve.is_resolved(trial, noise, grid)] or trials
    best = curve.lengthened(curve.shortest_of_best(trials), noise)
    noise = curve.noise_of(best, noise)
    best = curve.polished(best.hertz, noise, best.harmonics)

    wave, residuals, amplitudes = curve.fit(best, noise)
    lagged = residuals[1:] @ residuals[:-1] / (residuals @ residuals + LEAST_VARIANCE)
    white = lagged < 2.5 / math.sqrt(len(values))
    chance = curve.false_alarm(best, null, noise, grid)
    if not white:
        chance = max(chance, curve.local_false_alarm(best, noise, grid))
    cycles, seen = best.hertz * curve.span, wave + residuals
    humps = cycles * (1 + np.argmax(amplitudes))
    thirds = np.array_split(np.arange(len(values)), 3)
    repeats = all(seen[rows] @ wave[rows] > 0.25 * wave[rows] @ wave[rows] for rows in thirds)
    unsteady_hz = max(curve.wander_hz(best, noise), curve.discord_hz(best, noise))
    sigma_hz = math.hypot(curve.step(best, noise)[1], unsteady_hz)
    return Periodicity(
        period_s=1 / float(best.hertz),
        sigma_s=sigma_hz / best.hertz**2,
        harmonics=best.harmonics,
        false_alarm=chance,
        repeats=repeats and curve.is_resolved(best, noise, grid),
        enough_cycles=bool(
            cycles >= LEAST_CYCLES
            and (humps >= _SURE_HUMPS or (white and cycles >= 3 and len(values) >= 60))
        ),
        rivals_s=curve.rivals_s(best, trials, noise) + _fractions_s(best, amplitudes, grid, cycles),
        trend=curve.values - seen,
        wave=wave,
        grid=grid,
        power=grid.power(seen),
    )


def _fractions_s(
    best: _Trial, amplitudes: Floats, grid: Periodogram, cycles: float
) -> tuple[float, ...]:
    """Return the fractions of the period whose aliased harmonics fall on all its other lines."""
    rate, orders = 2 * grid.highest_hz / best.hertz, np.arange(1, len(amplitudes) + 1)
    found = []
    for times in range(2, min(8, int(rate / 2), len(orders)) + 1 if grid.even else 0):
        others = amplitudes * (orders % times > 0)
        lines = orders[others > 0.5 * others.max(), None]
        high = times * np.arange(rate / 2 // times + 1, 11)
        misses = np.abs(_folded(lines, rate) - _folded(high, rate)).min(axis=1, initial=np.inf)
        sharp = np.sum(amplitudes[times - 1 :: times] > 0.15 * amplitudes.max()) > 1
        if sharp and (misses * cycles < 1.5).all():
            found.append(1 / (times * best.hertz))
    return tuple(found)


def _folded(frequencies: np.ndarray, rate: float) -> Floats:
    return np.asarray(np.abs((frequencies + rate / 2) % rate - rate / 2))


def _criterion(trial: _Trial) -> float:
    return trial.criterion


class _Curve:
    """A curve with its trend's columns. Lone wild values are drawn in, since noise is Gaussian."""

    def __init__(
        self, seconds: Floats, values: Floats, trend: Floats, rate_hz: float | None
    ) -> None:
        self.rate_hz = rate_hz
        self.seconds, self.trend = seconds - seconds.mean(), trend
        self.span, self.free = float(np.ptp(seconds)), len(values) - trend.shape[1]
        # Periods too long to be reported still compete, lest a fraction of one be taken for it.
        self.lowest_hz = 1.3 / self.span
        self.price = 2 * math.log(len(values))
        self.most = int(np.clip(self.free // 6, 1, _MOST_HARMONICS))
        self.values = values
        for _ in range(2):
            slow = self.values - Noise(seconds).regress(trend, self.values)[1]
            low, middle, high = np.quantile(values - slow, [0.02, 0.5, 0.98])
            reach = 6 * np.median(np.abs(values - slow - middle))
            limits = min(low, middle - reach), max(high, middle + reach)
            self.values = slow + np.clip(values - slow, *limits)

    def waves(self, hertz: float, count: int) -> Floats:
        """Return the cosine and the sine of each harmonic, shape (n, 2 count)."""
        turn = np.exp(2j * math.pi * hertz * self.seconds)
        return np.cumprod(np.repeat(turn[:, None], count, axis=1), axis=1).view(np.float64)

    def squares(self, base: Floats, waves: Floats, noise: Noise) -> Floats:
        """Return the weighted squares that are left after the base, and after each wave more."""
        values = noise.regress(base, self.values)[1]
        design = np.hstack([base, waves])
        weighed = noise.weigh(design)
        factor = np.linalg.cholesky(ridged(weighed.T @ design))
        gains = solve_triangular(factor, weighed.T @ values, lower=True, check_finite=False) ** 2
        left = values @ noise.weigh(values) - np.cumsum(gains)[base.shape[1] - 1 :: 2]
        return np.asarray(np.maximum(left, 0) + LEAST_VARIANCE * len(values))

    def criteria(self, base: Floats, waves: Floats, noise: Noise) -> Floats:
        squares = self.squares(base, waves, noise)
        return np.asarray(self.free * np.log(squares) + self.price * np.arange(len(squares)))

    def trial(self, hertz: float, noise: Noise, least: int = 1) -> _Trial:
        most = self.most
        if self.rate_hz:
            # Stop at a harmonic whose alias falls on a lower one: the pair could draw any drift.
            lines = _folded(np.arange(most + 1) * hertz, self.rate_hz) * self.span
            clashes = np.tril(np.abs(lines[:, None] - lines) < 1, -1).any(axis=1)
            most = max(1, int(np.argmax(np.append(clashes, True))) - 1)
        criteria, least = (
            self.criteria(self.trend, self.waves(hertz, most), noise),
            min(least, most),
        )
        count = least + int(np.argmin(criteria[least:]))
        return _Trial(float(criteria[count]), hertz, count)

    def polished(self, hertz: float, noise: Noise, least: int = 1) -> _Trial:
        best = self.trial(hertz, noise, least)
        for _ in range(5):
            step, sigma = self.step(best, noise)
            if abs(step) < 0.3 * sigma:
                break
            hertz = best.hertz + float(np.clip(step, -0.2 / self.span, 0.2 / self.span))
            trial = self.trial(max(hertz, self.lowest_hz), noise, least)
            if trial.criterion >= best.criterion:
                break
            best = trial
        return best

    def design(self, trial: _Trial) -> Floats:
        return np.hstack([self.trend, self.waves(trial.hertz, trial.harmonics)])

    def fit(self, trial: _Trial, noise: Noise) -> tuple[Floats, Floats, Floats]:
        """Return the periodic part, the residuals, and each harmonic's amplitude."""
        design, count = self.design(trial), 2 * trial.harmonics
        terms, residuals = noise.regress(design, self.values)
        wave = design[:, -count:] @ terms[-count:]
        return wave, residuals, np.hypot(*terms[-count:].reshape(-1, 2).T)

    def is_resolved(self, trial: _Trial, noise: Noise, grid: Periodogram) -> bool:
        """Tell whether the wave is more than the aliases of its harmonics."""
        powers = self.fit(trial, noise)[2] ** 2
        below = powers[: int(1.001 * grid.highest_hz / trial.hertz)]
        return bool(below.sum() > 0.05 * powers.sum())

    def noise_of(self, trial: _Trial, noise: Noise) -> Noise:
        design = np.column_stack([self.trend, self.fit(trial, noise)[0]])
        return likeliest_noise(self.seconds, design, self.values)

    def step(self, trial: _Trial, noise: Noise) -> tuple[float, float]:
        """Return Gauss and Newton's step in frequency, and the frequency's sigma.

        That is the formal one or, if more, what the disagreement between blocks of time shows.
        """
        design, count = self.design(trial), 2 * trial.harmonics
        terms, residuals = noise.regress(design, self.values)
        turned = terms[-count:].reshape(-1, 2)[:, ::-1] * np.outer(
            range(1, count // 2 + 1), [1, -1]
        )
        slope = math.tau * self.seconds * (design[:, -count:] @ turned.ravel())
        slope = noise.regress(design, slope)[1]
        weighed = noise.weigh(slope)
        information = slope @ weighed + 1e-30
        variance = residuals @ noise.weigh(residuals) / (self.free - count) + LEAST_VARIANCE
        pulls = np.array([part.sum() for part in np.array_split(weighed * residuals, _BLOCKS)])
        sigma = max(math.sqrt(variance * information), math.sqrt(_BLOCKS * pulls.var(ddof=1)))
        return float(pulls.sum() / information), float(sigma / information)

    def wander_hz(self, trial: _Trial, noise: Noise) -> float:
        """Return by how much the frequency differs between thirds of the curve, beyond noise."""
        if trial.hertz * self.span < 9 or self.free < 18 * (trial.harmonics + 2):
            return 0.0
        steps = []
        for rows in np.array_split(np.arange(len(self.values)), 3):
            part = _Curve(self.seconds[rows], self.values[rows], self.trend[rows], None)
            steps.append(part.step(trial, Noise(part.seconds, *noise.parameters)))
        shifts, sigmas = np.array(steps).T
        return math.sqrt(max(0, shifts.var(ddof=1) - 3 * np.mean(sigmas**2)))

    def discord_hz(self, trial: _Trial, noise: Noise) -> float:
        """Return by how much the harmonics disagree on the frequency, as when the wave changes."""
        design, count = self.design(trial), 2 * trial.harmonics
        terms, residuals = noise.regress(design, self.values)
        lines = design[:, -count:].copy().view(complex) * terms[-count:].view(complex).conj()
        slopes = -math.tau * np.outer(self.seconds, range(1, trial.harmonics + 1)) * lines.imag
        weighed = noise.weigh(slopes)
        information = np.sum(slopes * weighed, axis=0) + 1e-30
        variance = residuals @ noise.weigh(residuals) / (self.free - count)
        excess = (residuals @ weighed / information) ** 2 - 2 * variance / information
        return math.sqrt(max(0, np.average(excess, weights=np.abs(lines[0]) ** 2 + 1e-30)))

    def shortest_of_best(self, trials: list[_Trial]) -> _Trial:
        """Return the best trial, or a fraction of its period that is not decisively worse."""
        best = min(trials, key=_criterion)
        near = [trial for trial in trials if trial.criterion < best.criterion + _DECISIVE]
        return max((t for t in near if self.in_step(t.hertz, best.hertz)), key=lambda t: t.hertz)

    def in_step(self, one_hz: float, other_hz: float) -> bool:
        """Tell whether one frequency is a multiple of the other."""
        low, high = sorted((one_hz, other_hz))
        return abs(high - round(high / low) * low) * self.span < 0.5

    def lengthened(self, trial: _Trial, noise: Noise) -> _Trial:
        """Take a multiple of the period while the lines that only it explains are decisive."""
        base, gains = self.design(trial), {1: _DECISIVE}
        room = min(12, (self.free - 2 * trial.harmonics) // 6)
        for times in range(2, min(8, self.most, int(trial.hertz / self.lowest_hz)) + 1):
            new = np.repeat(np.arange(1, 25) % times > 0, 2)
            waves = self.waves(trial.hertz / times, 24)[:, new][:, : 2 * room]
            criteria = self.criteria(base, waves, noise)
            gains[times] = criteria[0] - criteria.min()
        times = max(gains, key=gains.__getitem__)
        if times == 1:
            return trial
        least = min(times * trial.harmonics, self.most)
        return self.lengthened(self.polished(trial.hertz / times, noise, least), noise)

    def rivals_s(self, best: _Trial, trials: list[_Trial], noise: Noise) -> tuple[float, ...]:
        kept, limit = [best.hertz], self.trial(best.hertz, noise).criterion + _DECISIVE
        for trial in sorted(trials, key=lambda trial: -trial.hertz):
            apart = not any(self.in_step(trial.hertz, hertz) for hertz in kept)
            if apart and self.trial(trial.hertz, noise).criterion < limit:
                kept.append(trial.hertz)
        return tuple(1 / hertz for hertz in kept[1:])

    def false_alarm(self, best: _Trial, null: Noise, noise: Noise, grid: Periodogram) -> float:
        """Test the likelihood ratio, with each side under the noise that suits it best."""
        ratio = null.deviance(self.trend, self.values)
        ratio -= noise.deviance(self.design(best), self.values)
        # Bartlett's correction, for few samples.
        ratio = max(ratio, 0) * (self.free - best.harmonics - 3) / len(self.values)
        looks = grid.highest_hz * self.span * math.sqrt(1 + ratio) * 2 * best.harmonics**2
        return min(1.0, looks * float(chdtrc(2 * best.harmonics, ratio)))

    def local_false_alarm(self, best: _Trial, noise: Noise, grid: Periodogram) -> float:
        """Test the lines against their surroundings, which holds for noise of any spectrum."""
        residuals = self.fit(best, noise)[1]
        power = grid.power(residuals, noise.weigh(residuals))
        gains = -np.diff(self.squares(self.trend, self.waves(best.hertz, best.harmonics), noise))
        orders = np.arange(1, best.harmonics + 1)
        lines = _folded(orders * best.hertz, 2 * grid.highest_hz) / grid.hertz[1]
        near = np.abs(np.arange(len(power)) - lines[:, None]) < _NEIGHBOURS * OVERSAMPLING
        ratios = np.cumsum(gains * near.sum(axis=1) / (near @ power + LEAST_VARIANCE))
        chance = fdtrc(2 * orders, 3 * _NEIGHBOURS * np.sqrt(orders), ratios / (2 * orders)).min()
        return min(1.0, float(chance) * grid.highest_hz * self.span)
