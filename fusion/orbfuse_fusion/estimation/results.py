"""What an estimator gives back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal, Self

import numpy as np

from orbfuse_fusion.arrays import Bools, Floats, Ints
from orbfuse_fusion.dynamics.body import Body
from orbfuse_fusion.dynamics.sgp4 import MeanElements
from orbfuse_fusion.estimation.inputs import Identity
from orbfuse_fusion.measurements.sensors import BiasMode
from orbfuse_fusion.measurements.table import Measurements

_ABRIDGED_ROWS = 24

# converged: the fit stands. suspect: it stands, but the data contradict it; see the reason.
# kept_prior: no fit improved on the prior, which is handed back. failed: there is no product.
Status = Literal["converged", "suspect", "kept_prior", "failed"]


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class OrbitEstimate:
    """An orbit over the tracking and the prediction after it, in GCRF.

    Attributes:
        tai_ns: Ascending, and close enough to interpolate, shape (n,). A time that stands twice
            marks a manoeuvre, with the states before and after it.
        states: Shape (n, 6).
        covariances: Shape (n, 6, 6), the uncertainty of considered parameters included.
        epoch_index: The row at the end of the tracking, which an OPM reports.
        body: With the coefficients as estimated.
        abridged: Its OEM has been written, and too few rows were kept to interpolate.
    """

    tai_ns: Ints
    states: Floats
    covariances: Floats
    epoch_index: int
    body: Body
    abridged: bool = False

    def abridge(self) -> Self:
        """Return just enough rows for the OPM and for a plot of the uncertainty."""
        spread = np.linspace(0, len(self.tai_ns) - 1, _ABRIDGED_ROWS).astype(np.int64)
        rows = np.union1d(spread, [self.epoch_index])
        return replace(
            self,
            tai_ns=self.tai_ns[rows],
            states=self.states[rows],
            covariances=self.covariances[rows],
            epoch_index=int(np.searchsorted(rows, self.epoch_index)),
            abridged=True,
        )


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class BiasEstimate:
    """One bias of one sensor, in SI units.

    Attributes:
        mode: How it was treated in the end.
        history: Times (n,), values (n,) and sigmas (n,) as a filter went along.
    """

    mode: BiasMode
    value: float
    sigma: float
    history: tuple[Ints, Floats, Floats] | None = None


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Residuals:
    """Observed minus computed for each row of a table. Angles are offsets on the sky.

    Attributes:
        before: Against the prior orbit, or a filter's prediction; shape (n, 2), NaN if unknown.
        after: Against the final orbit and biases; likewise.
        used: Which rows entered the fit.
        innovation: That of its normal point, over its predicted sigma; shape (n, 2).
        consistency: McReynolds' statistic: the largest difference of the filtered and the smoothed
            position on any axis, over the sigma of that difference; shape (n,).
        information_bits: What the row added to the filter's information; shape (n,).
        orbit_sigma_m: The root of the trace of the final position covariance; shape (n,).
        clock_rate: The change of the computed value with the time bias, a second; shape (n, 2).
        az_el_rad: Where the object stood in the sensor's sky, with no refraction; shape (n, 2).
    """

    measurements: Measurements
    before: Floats
    after: Floats
    used: Bools
    innovation: Floats | None = None
    consistency: Floats | None = None
    information_bits: Floats | None = None
    orbit_sigma_m: Floats | None = None
    clock_rate: Floats | None = None
    az_el_rad: Floats | None = None

    @classmethod
    def empty(cls) -> Self:
        """Return residuals of no measurement."""
        table = Measurements.build(object_ids=(), sensors=(), tai_ns=[], observable=0, sigma=1)
        none = np.empty((0, 2))
        return cls(measurements=table, before=none, after=none, used=np.empty(0, dtype=np.bool_))


def spread_residuals(table: Measurements, parts: Sequence[tuple[Ints, Residuals]]) -> Residuals:
    """Return the residuals of a whole table, from those of some of its rows."""
    columns: dict[str, Any] = {
        "before": np.full((len(table), 2), np.nan),
        "after": np.full((len(table), 2), np.nan),
        "used": np.zeros(len(table), dtype=np.bool_),
    }
    for rows, part in parts:
        for name in (column.name for column in fields(part) if column.name != "measurements"):
            if (values := getattr(part, name)) is not None:
                if name not in columns:
                    columns[name] = np.full((len(table), *values.shape[1:]), np.nan)
                columns[name][rows] = values
    return Residuals(measurements=table, **columns)


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class ObjectResult:
    """How one object fared.

    Attributes:
        reason: In plain words, why the status is not ``converged``.
        used: Measurements in the fit; a pair of angles is one.
        elements: For the TLE and the OMM.
        element_covariance: Of their TEME state at their epoch, shape (6, 6).
        orbit: For the OEM and the OPM.
        is_reference: Its reference ephemeris was followed, so sensors can be calibrated on it.
        details: More for the summary: plain JSON values, each key with its unit.
    """

    identity: Identity
    status: Status
    reason: str = ""
    used: int = 0
    rejected: int = 0
    elements: MeanElements | None = None
    element_covariance: Floats | None = None
    orbit: OrbitEstimate | None = None
    is_reference: bool = False
    details: Mapping[str, object] = field(default_factory=dict)
