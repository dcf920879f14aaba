"""Noise that is partly white and partly correlated, at any times, in O(n) operations."""

import itertools
import math

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.optimize import minimize

from orbfuse_fusion.arrays import Floats

# No photometry is better than a millimagnitude; this keeps noiseless curves well posed.
LEAST_VARIANCE = 1e-6


class Noise:
    """The covariance I + r exp(-|dt| / tau), up to a scale. The inverse of its red part is banded.

    Args:
        seconds: Ascending, shape (n,).
        memory: The logarithm of tau, in typical steps.
        redness: The logarithm of what the red part gains in a step, over the white variance.
    """

    def __init__(self, seconds: Floats, memory: float = 0.0, redness: float = -20.0) -> None:
        self.parameters, steps = (memory, redness), np.diff(seconds)
        decay = math.exp(-memory)
        kept = np.exp(-decay * np.maximum(steps / np.median(steps), 1e-3))
        gain, ratio = 1 / (1 - kept**2), math.exp(redness) / -math.expm1(-2 * decay)
        diagonal = np.append(1, gain) + np.append(gain - 1, 0)
        bands = np.array([np.append(0, -kept * gain) / ratio, 1 + diagonal / ratio])
        self._factor = cholesky_banded(bands, check_finite=False)
        self.log_determinant = float(
            2 * np.log(self._factor[1]).sum() - np.log(gain).sum() + len(seconds) * math.log(ratio)
        )

    def weigh(self, columns: Floats) -> Floats:
        """Multiply by the inverse covariance."""
        red = cho_solve_banded((self._factor, False), columns, check_finite=False)
        return np.asarray(columns - red)

    def regress(self, design: Floats, values: Floats) -> tuple[Floats, Floats]:
        """Return the generalised least-squares coefficients and residuals."""
        weighed = self.weigh(design)
        coefficients = np.linalg.solve(ridged(weighed.T @ design), weighed.T @ values)
        return np.asarray(coefficients), values - design @ coefficients

    def deviance(self, design: Floats, values: Floats) -> float:
        """Return -2 ln L of the best fit, up to a constant."""
        residuals = self.regress(design, values)[1]
        variance = residuals @ self.weigh(residuals) / len(values) + LEAST_VARIANCE
        return len(values) * math.log(variance) + self.log_determinant


def likeliest_noise(seconds: Floats, design: Floats, values: Floats) -> Noise:
    """Return the noise under which the design best explains the values."""

    def deviance(point: Floats | tuple[float, float]) -> float:
        return Noise(seconds, *point).deviance(design, values)

    longest = math.log(len(seconds))
    start = min(itertools.product((0.5, longest / 2), (-7, -3, 0, 3)), key=deviance)
    simplex = np.add(start, [(0, 0), (1, 0), (0, 1.5)])
    options = {"initial_simplex": simplex, "xatol": 0.5, "fatol": 0.2, "maxfev": 40}
    bounds = [(-1, longest), (-14, 7)]
    best = minimize(deviance, start, method="Nelder-Mead", bounds=bounds, options=options)
    return Noise(seconds, *best.x)


def ridged(normal: Floats) -> Floats:
    """Return a normal matrix that can be solved even where the sampling merges two columns."""
    return np.asarray(normal + 1e-9 * np.diag(normal).max() * np.eye(len(normal)))
