import numpy as np
import pytest
from scipy.stats import multivariate_normal

from orbfuse_fusion.estimation.diagnosis.bayes_factors import error_log_odds, ladder


def test_an_errors_odds_are_the_ratio_of_two_gaussian_densities():
    rng = np.random.default_rng(1)
    roots, misses = rng.normal(size=(2, 7, 9)), 3 * rng.normal(size=(2, 7))
    covariances, columns = roots @ roots.mT, rng.normal(size=(3, 7, 4))
    columns[1, :, 2:] = columns[2, 3:] = 0.0
    information, pieces, sizes = np.linalg.inv(covariances), np.array([1, 0, 1]), ladder(0.1, 300)
    shares = np.linspace(0.01, 0.1, len(sizes))

    found = error_log_odds(
        np.matvec(information, misses), information, pieces, columns, sizes, shares
    )

    for piece, own, logs in zip(pieces, columns, found, strict=True):
        without, *with_error = (
            multivariate_normal(cov=covariances[piece] + size**2 * own @ own.T).logpdf(
                misses[piece]
            )
            for size in (0, *sizes)
        )
        assert logs == pytest.approx(np.array(with_error) - without + np.log(shares), abs=1e-7)


def test_a_long_piece_with_a_vast_error_does_not_overflow():
    unit, one = np.eye(200)[None], np.ones(1)

    found = error_log_odds(np.zeros((1, 200)), unit, np.array([0]), unit, 1e5 * one, one)

    assert found[0, 0] == pytest.approx(-100 * np.log1p(1e10))
