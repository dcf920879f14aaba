"""A table of residuals split by sensor and observable."""

import math
from dataclasses import dataclass

import numpy as np

from orbfuse_fusion.arrays import Bools, Floats, Ints
from orbfuse_fusion.estimation.results import Residuals
from orbfuse_fusion.measurements.table import Observable


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Series:
    """The residuals of one observable of one sensor, in SI units.

    Attributes:
        before: Shape (n, 2).
        after: Likewise.
        used: The rows that count in an RMS.
        noise: The median declared sigma.
    """

    sensor_id: str
    observable: Observable
    tai_ns: Ints
    before: Floats
    after: Floats
    used: Bools
    noise: float

    def rms(self, residuals: Floats) -> float:
        """Return the RMS of the whole miss of ``before`` or ``after``; NaN if no row has one."""
        width = 2 if self.observable <= Observable.AZEL else 1
        squares = (residuals[self.used, :width] ** 2).sum(axis=1)
        squares = squares[np.isfinite(squares)]
        return math.sqrt(squares.mean()) if len(squares) else math.nan


def split(residuals: Residuals, *, every_row_counts: bool = False) -> list[Series]:
    """Return the series in the order of the sensors."""
    table = residuals.measurements
    used = np.ones(len(table), dtype=np.bool_) if every_row_counts else residuals.used
    keys = table.sensor * len(Observable) + table.observable
    order = np.argsort(keys, kind="stable")
    return [
        Series(
            sensor_id=table.sensors[table.sensor[rows[0]]].id,
            observable=Observable(table.observable[rows[0]]),
            tai_ns=table.tai_ns[rows],
            before=residuals.before[rows],
            after=residuals.after[rows],
            used=used[rows],
            noise=float(np.median(table.sigma[rows])),
        )
        for rows in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)
        if len(rows)
    ]
