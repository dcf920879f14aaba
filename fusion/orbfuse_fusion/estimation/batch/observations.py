"""One object's measurements and reference positions, as the equations of a fit."""

from dataclasses import dataclass

import numpy as np

from orbfuse_fusion.arrays import Bools, Floats, Ints
from orbfuse_fusion.estimation.batch.arc import Path
from orbfuse_fusion.estimation.bias_plan import BiasPlan
from orbfuse_fusion.estimation.inputs import Reference
from orbfuse_fusion.measurements import model
from orbfuse_fusion.measurements.biases import ACTS_ON
from orbfuse_fusion.measurements.geometry import Geometry
from orbfuse_fusion.measurements.sensors import BiasKind
from orbfuse_fusion.measurements.table import Measurements, Observable

_REFERENCE_TRACK_NS = 1800 * 10**9
_LEAST_REFERENCE_VARIANCE_M2 = 1e-8


@dataclass(frozen=True, slots=True, eq=False)
class Equations:
    """Residuals (m,) and their design matrix (m, parameters), in units of the declared noise."""

    residuals: Floats
    design: Floats
    path: Path


class Observations:
    """The points of a fit: the table's rows, then the reference's positions.

    A point gives one, two or three equations.

    Attributes:
        slots: The biases that are parameters, as indices into a flat (sensors, 5) array.
        tai_ns: Of each point, shape (n,).
        group: Shared by the points of one sensor and observable, or of the reference.
        track: Shared by the points of one group in one pass. Like ``group``, it counts from 0.
        components: The number of equations of each point.
        point: The point of each equation, shape (m,).
        origin: Each point's index before any `take`.
        axis: Which of its point's components each equation is.
    """

    def __init__(
        self, table: Measurements, geometry: Geometry, reference: Reference | None, slots: Ints
    ) -> None:
        if reference is None:
            reference = Reference(
                tai_ns=np.empty(0, dtype=np.int64),
                position_m=np.empty((0, 3)),
                covariance_m2=np.empty((0, 3, 3)),
            )
        self.table, self.geometry, self.reference, self.slots = table, geometry, reference, slots
        count = len(reference.tai_ns)
        self.tai_ns: Ints = np.concatenate([geometry.tai_ns, reference.tai_ns])
        self.origin: Ints = np.arange(len(self.tai_ns))
        kind = table.sensor * len(Observable) + table.observable
        self.group = _labels(np.concatenate([kind, np.full(count, -1)]))
        passes = _labels(np.concatenate([table.track, reference.tai_ns // _REFERENCE_TRACK_NS]))
        self.track = _labels(self.group * len(passes) + passes)
        self.components: Ints = np.concatenate([1 + table.is_angle, np.full(count, 3)])
        self.point, self.axis = np.nonzero(np.arange(3) < self.components[:, None])

        variances, axes = np.linalg.eigh(reference.covariance_m2)
        variances = np.maximum(variances, _LEAST_REFERENCE_VARIANCE_M2)
        self._whitening = (axes / np.sqrt(variances)[:, None]) @ axes.mT
        self._slot_sensor, self._slot_kind = np.divmod(slots, len(BiasKind))

    def __len__(self) -> int:
        return len(self.tai_ns)

    def take(self, points: Bools) -> "Observations":
        """Return some points, with the same biases as parameters."""
        if points.all():
            return self
        rows, kept = np.split(points, [len(self.table)])
        reference = Reference(
            tai_ns=self.reference.tai_ns[kept],
            position_m=self.reference.position_m[kept],
            covariance_m2=self.reference.covariance_m2[kept],
        )
        some = Observations(self.table.take(rows), self.geometry.take(rows), reference, self.slots)
        some.origin = self.origin[points]
        return some

    def squares(self, residuals: Floats) -> Floats:
        """Return each point's sum of squares over its equations."""
        return np.bincount(self.point, residuals**2, len(self)).astype(np.float64)

    def total_biases(self, departures: Floats) -> Floats:
        """Return each row's biases (rows, 5), given the slots' departures from the declared."""
        by_sensor = np.zeros((len(self.table.sensors), len(BiasKind)))
        by_sensor.flat[self.slots] = departures
        return np.asarray(self.geometry.biases + by_sensor[self.table.sensor])

    def residuals(self, states: Floats) -> Floats:
        """Return the equations' residuals for states (n, 6) and the declared biases."""
        rows = len(self.table)
        return self._whitened(model.residuals(self.geometry, states[:rows]), states[rows:])

    def in_table_units(self, residuals: Floats) -> Floats:
        """Return the equations' residuals as a table's, shape (rows, 2)."""
        misses, components = np.zeros((len(self.table), 2)), self.table.components
        misses[components] = residuals[: components.sum()]
        return misses * self.table.sigma[:, None]

    def equations(self, path: Path, departures: Floats) -> Equations:
        """Linearise about a path at the points' times. The biases follow the arc's parameters."""
        table, rows, size = self.table, len(self.table), path.partials.shape[2]
        misses, by_state, by_bias = model.linearise(
            self.geometry, path.states[:rows], self.total_biases(departures)
        )
        is_own = table.sensor[:, None, None] == self._slot_sensor
        by_slot = by_bias[:, :, self._slot_kind] * is_own
        measured = np.concatenate([by_state @ path.partials[:rows], by_slot], axis=2)
        measured = (measured / table.sigma[:, None, None])[table.components]
        design = np.zeros((len(self.point), size + len(self.slots)))
        design[: len(measured)] = measured
        by_position = self._whitening @ path.partials[rows:, :3]
        design[len(measured) :, :size] = by_position.reshape(-1, size)
        return Equations(self._whitened(misses, path.states[rows:]), design, path)

    def _whitened(self, misses: Floats, reference_states: Floats) -> Floats:
        offsets_m = self.reference.position_m - reference_states[:, :3]
        measured = (misses / self.table.sigma[:, None])[self.table.components]
        return np.concatenate([measured, np.matvec(self._whitening, offsets_m).ravel()])


def bias_slots(table: Measurements, plan: BiasPlan) -> Ints:
    """Return the estimated and considered biases that act on a table, as flat indices."""
    acting = np.zeros_like(plan.present)
    np.logical_or.at(acting, table.sensor, ACTS_ON[table.observable])
    return np.flatnonzero(acting & (plan.estimated | plan.considered))


def _labels(values: Ints) -> Ints:
    return np.unique(values, return_inverse=True)[1].astype(np.int64)
