"""How much of one bias shows in a sensor's residuals."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.estimation.results import Residuals
from orbfuse_fusion.measurements.biases import ACTS_ON
from orbfuse_fusion.measurements.sensors import BiasKind

# No residual counts for more than this many sigmas, so that outliers do not pass for a bias.
_CLIP = 4.0


@dataclass(frozen=True, slots=True, eq=False)
class Signature:
    """Each row's residual, seen along the direction in which a bias would move it.

    Attributes:
        rows: Those that the bias acts on, in time order.
        gains: How many sigmas of noise a unit of the bias moves each by.
        pulls: The residual along that direction, in sigmas of noise.
    """

    rows: Ints
    tai_ns: Ints
    gains: Floats
    pulls: Floats

    @classmethod
    def of(
        cls, residuals: Residuals, rows: Ints, kind: BiasKind, sigmas: Floats | None = None
    ) -> Self | None:
        """Project rows that are in time order; ``None`` if the bias moves none of them."""
        table = residuals.measurements
        rows = rows[ACTS_ON[table.observable[rows], kind]]
        partials = np.zeros((len(rows), 2))
        if kind is BiasKind.TIME and residuals.clock_rate is not None:
            partials = residuals.clock_rate[rows]
        elif kind is BiasKind.ANGLE_1:
            partials[:, 0] = np.cos(table.value[rows, 1])
        elif kind is not BiasKind.TIME:
            partials[:, int(kind is BiasKind.ANGLE_2)] = 1.0
        sizes, along = np.linalg.norm(partials, axis=1), np.vecdot(partials, residuals.after[rows])
        keep = (sizes > 0) & np.isfinite(along)
        rows, sizes = rows[keep], sizes[keep]
        noise = (table.sigma if sigmas is None else sigmas)[rows]
        found = cls(rows, table.tai_ns[rows], sizes / noise, along[keep] / sizes / noise)
        return found if len(rows) else None

    @property
    def gain(self) -> float:
        """The sigmas of noise that a unit of the bias moves a typical row by."""
        return math.sqrt(np.mean(self.gains**2))

    @property
    def error(self) -> float:
        """The sigma of an offset that noise alone leaves."""
        return float(np.sum(self.gains**2) ** -0.5)

    @property
    def offset(self) -> float:
        """The bias that is left in the residuals; a gross one comes out too small."""
        return float(self._scores.sum()) * self.error**2

    def size(self, first: int) -> float:
        """Return how large a bias might explain the residuals from one on, however gross.

        It errs on the large side, as the orbits may have taken up much of the bias.
        """
        pulls = np.abs(self.pulls[first : first + 200])
        return max(float(np.median(pulls[:3])), float(np.quantile(pulls, 0.85)), 1.0) / self.gain

    def split(self) -> tuple[int, float]:
        """Return where the offset most likely changes, and by how many sigmas."""
        scores, weights = np.cumsum(self._scores), np.cumsum(self.gains**2)
        before, after = weights[:-1], np.maximum(weights[-1] - weights[:-1], 1e-12 * weights[-1])
        jumps = (scores[-1] - scores[:-1]) / after - scores[:-1] / before
        sigmas = np.abs(jumps) / np.sqrt(1 / before + 1 / after) * (np.diff(self.tai_ns) > 0)
        return (int(sigmas.argmax()) + 1, float(sigmas.max())) if len(sigmas) else (0, 0.0)

    def walk(self) -> float:
        """Return the sigma over one second of a random walk that would follow the residuals."""
        span_s, slope = max(float(np.ptp(self.tai_ns)) / 1e9, 1.0), self.slope(np.zeros(1))
        change = abs(slope[0]) * span_s / 86_400 if slope else 0.0
        return max(change, 1 / self.gain) / math.sqrt(span_s)

    def slope(self, course: Floats) -> tuple[float, float] | None:
        """Return the bias's change a day and its sigma, given the value applied to each row."""
        weights, days = self.gains**2, (self.tai_ns - self.tai_ns[0]) / 86_400e9
        days = days - np.average(days, weights=weights)
        spread = float(weights @ days**2)
        if not spread > 0:
            return None
        return float((self._scores + weights * course) @ days) / spread, spread**-0.5

    @property
    def _scores(self) -> Floats:
        return self.gains * np.clip(self.pulls, -_CLIP, _CLIP)
