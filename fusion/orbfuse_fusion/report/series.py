"""A table of residuals split by sensor and observable."""

import math
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from orbfuse_fusion.arrays import Bools, Floats, Ints
from orbfuse_fusion.estimation.results import Residuals
from orbfuse_fusion.measurements.table import Measurements, Observable
from orbfuse_fusion.trust.passes import passes_of


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Series:
    """The residuals of one observable of one sensor, in SI units.

    Attributes:
        before: Shape (n, 2).
        after: Likewise.
        used: The rows that count in an RMS.
        noise: The median declared sigma.
        passes: The rows of each pass, in time order.
    """

    sensor_id: str
    observable: Observable
    tai_ns: Ints
    before: Floats
    after: Floats
    used: Bools
    noise: float
    passes: list[Ints]

    @property
    def width(self) -> int:
        """The number of components."""
        return 2 if self.observable <= Observable.AZEL else 1

    def rms(self, residuals: Floats) -> float:
        """Return the RMS of ``before`` or ``after``, per component; NaN if no row has one."""
        squares = (residuals[self.used, : self.width] ** 2).mean(axis=1)
        squares = squares[np.isfinite(squares)]
        return math.sqrt(squares.mean()) if len(squares) else math.nan


def judged(holdout: Residuals) -> Residuals:
    """Return the rows of a holdout that both orbits reach. All of them count."""
    rows = np.isfinite((holdout.before + holdout.after).sum(axis=1))
    return Residuals(
        measurements=holdout.measurements.take(rows),
        before=holdout.before[rows],
        after=holdout.after[rows],
        used=rows[rows],
    )


def split(residuals: Residuals) -> list[Series]:
    """Return the series in the order of the sensors."""
    table = residuals.measurements
    return [
        Series(
            sensor_id=table.sensors[table.sensor[rows[0]]].id,
            observable=Observable(table.observable[rows[0]]),
            tai_ns=table.tai_ns[rows],
            before=residuals.before[rows],
            after=residuals.after[rows],
            used=residuals.used[rows],
            noise=float(np.median(table.sigma[rows])),
            passes=passes_of(table.take(rows), np.arange(len(rows))),
        )
        for rows in rows_by_series(table)
    ]


def rows_by_series(table: Measurements) -> list[Ints]:
    """Return the rows of each series, in time order."""
    keys = table.sensor * len(Observable) + table.observable
    order = np.lexsort((table.tai_ns, keys))
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(order) else []


def pooled(series: list[Series]) -> Series:
    """Join the series of the observable that has the most rows, whatever their sensors."""
    rows = Counter[Observable]()
    for one in series:
        rows[one.observable] += len(one.used)
    alike = [one for one in series if one.observable == rows.most_common(1)[0][0]]
    columns: dict[str, Any] = {
        name: np.concatenate([getattr(one, name) for one in alike])
        for name in ("tai_ns", "before", "after", "used")
    }
    return replace(alike[0], sensor_id="", passes=[], **columns)
