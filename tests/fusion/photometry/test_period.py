import numpy as np
import pytest
from scipy.signal import lombscargle

from orbfuse_fusion.photometry.noise import Noise
from orbfuse_fusion.photometry.periodogram import Periodogram
from tests.fusion.photometry.scenes import NOISES, verdict_on

EVEN = np.arange(200.0)
UNEVEN = np.sort(np.random.default_rng(0).uniform(0, 300, 200))
BURSTS = (np.arange(6)[:, None] * 30 + np.arange(0, 6, 0.2)).ravel()


def wave(seconds, period_s, amplitudes, seed=0):
    turn = 2 * np.pi * seconds / period_s
    noise = np.random.default_rng(seed).normal(0, 0.1, len(seconds))
    return sum(a * np.sin(k * turn + k * k) for k, a in enumerate(amplitudes, 1)) + noise


def test_banded_noise_matches_the_dense_covariance():
    seconds, values = np.array([0, 1, 2, 2.3, 7, 8]), np.arange(6.0) ** 2
    tau, ratio = np.exp(1.2), np.exp(0.5) / (1 - np.exp(-2 / np.exp(1.2)))
    dense = np.eye(6) + ratio * np.exp(-np.abs(seconds - seconds[:, None]) / tau)
    noise = Noise(seconds, 1.2, 0.5)
    assert noise.weigh(values) == pytest.approx(np.linalg.solve(dense, values))
    assert noise.log_determinant == pytest.approx(np.linalg.slogdet(dense)[1])


def test_periodogram_peaks_where_scipy_does():
    grid, values = Periodogram(UNEVEN), wave(UNEVEN, 1.3, [1])
    ours, theirs = grid.power(values)[1:], lombscargle(UNEVEN, values, 2 * np.pi * grid.hertz[1:])
    assert ours.argmax() == theirs.argmax()
    assert ours.max() == pytest.approx(theirs.max(), rel=0.1)


@pytest.mark.parametrize(
    ("seconds", "period_s", "amplitudes"),
    [
        (EVEN, 7.7, [1]),
        (EVEN, 55.0, [1]),
        (EVEN, 20.6, [0.1, 1]),
        (EVEN, 23.1, [0.2, 0, 1]),
        (EVEN, 31.4, [0.2, 0.3, 0.1, 1]),
        (EVEN, 17.7, [0.3] * 8),
        (UNEVEN, 1.1, [1, 0.5]),
        (BURSTS, 8.3, [1, 0.5]),
    ],
)
def test_the_period_is_told_from_harmonics_aliases_and_a_trend(seconds, period_s, amplitudes):
    verdict = verdict_on(seconds, wave(seconds, period_s, amplitudes) + (seconds / 100) ** 2)
    assert verdict.state == "tumbling"
    assert verdict.period_s == pytest.approx(period_s, rel=0.01)


def test_the_sigma_is_honest():
    fits = [verdict_on(EVEN[:90], wave(EVEN[:90], 9.3, [0.4], seed)).fit for seed in range(12)]
    rms = np.sqrt(np.mean([((fit.period_s - 9.3) / fit.sigma_s) ** 2 for fit in fits]))
    # 99% of such root mean squares lie from 0.51 to 1.54, and the sigma errs high.
    assert 0.4 < rms < 1.54


@pytest.mark.parametrize("name", NOISES)
def test_noise_has_no_period(name):
    verdict = verdict_on(EVEN, NOISES[name](np.random.default_rng(0), len(EVEN)))
    assert verdict.period_s is None
    assert verdict.state == ("stable" if name == "white" else "unknown")


def test_a_constant_is_stable():
    assert verdict_on(EVEN, np.full(len(EVEN), 7.0)).state == "stable"


@pytest.mark.parametrize(("period_s", "amplitudes"), [(300, [1]), (230, [0.3, 0.3, 0.2, 1])])
def test_a_curve_shorter_than_its_period_gives_no_number(period_s, amplitudes):
    verdict = verdict_on(EVEN, wave(EVEN, period_s, amplitudes))
    assert (verdict.state, verdict.period_s) == ("unknown", None)
    assert "too short" in verdict.reason


def test_aliases_that_fit_alike_are_listed_and_none_is_chosen():
    seconds = np.concatenate([np.arange(0, 4, 0.1), 300 + np.arange(0, 4, 0.1)])
    verdict = verdict_on(seconds, wave(seconds, 0.9, [0.5]))
    assert (verdict.state, verdict.period_s) == ("tumbling", None)
    assert len(verdict.candidates_s) > 1
    assert verdict.candidates_s == pytest.approx([0.9] * len(verdict.candidates_s), rel=0.03)
