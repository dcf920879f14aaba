"""One object's measurements and reference positions, as a list of scalar equations."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from orbfuse_fusion.arrays import Bools, Floats, Ints
from orbfuse_fusion.estimation.inputs import Reference
from orbfuse_fusion.estimation.tle.parameters import Sgp4Model
from orbfuse_fusion.measurements import model as measurement_model
from orbfuse_fusion.measurements.geometry import Geometry
from orbfuse_fusion.measurements.sensors import BiasKind
from orbfuse_fusion.measurements.table import Measurements, Observable

# A reference is cut into this many stretches, each judged like a track.
_REFERENCE_STRETCHES = 8
_JUMP_SIGMAS = 20.0


class Evidence:
    """What a fit has to explain.

    A *row* is a measurement or, after those, a reference position. An *equation* is one component
    of a row.

    Attributes:
        model: SGP4 at the rows' times.
        row: Of each equation, shape (m,).
        sigma: The declared noise of each equation.
        kind: Shared by the equations of one observable of one sensor.
        row_track: Each row's track, counted from 0.
        track_seconds: The middle of each track, from the epoch.
    """

    def __init__(
        self,
        table: Measurements,
        geometry: Geometry,
        reference: Reference | None,
        start: Sgp4Model,
        vector: Floats,
    ) -> None:
        """``start`` and ``vector`` are the prior; a track is cut where its miss from it jumps."""
        self.table, self.geometry = table, geometry
        self._positions_m = reference.position_m if reference else np.zeros((0, 3))
        self._components = table.components
        times, count = geometry.tai_ns, len(self._positions_m)
        self.row = np.nonzero(self._components)[0]
        self.sigma = table.sigma[self.row]
        self.kind = (1 + table.sensor * len(Observable) + table.observable)[self.row]
        component, tracks = np.nonzero(self._components)[1], table.track
        if reference:
            times = np.concatenate([times, reference.tai_ns])
            self.row = np.concatenate([self.row, len(table) + np.repeat(np.arange(count), 3)])
            variances = np.diagonal(reference.covariance_m2, axis1=1, axis2=2)
            self.sigma = np.concatenate([self.sigma, np.sqrt(variances).ravel()])
            self.kind = np.concatenate([self.kind, np.zeros(3 * count, dtype=np.int64)])
            component = np.concatenate([component, np.tile(np.arange(3), count)])
            stretch = np.arange(count) * _REFERENCE_STRETCHES // max(count, 80)
            tracks = np.concatenate([tracks, tracks.max(initial=0) + 1 + stretch])
        self.model = start.at(times)
        self._component = component
        misses = self.residuals(self.model.states(vector))
        tracks = self._cut_at_jumps(tracks, misses / self.sigma)
        self.row_track: Ints = np.unique(tracks, return_inverse=True)[1]
        self.track: Ints = self.row_track[self.row]
        rows_in_track = np.bincount(self.row_track)
        self.track_seconds: Floats = np.bincount(self.row_track, self.model.seconds) / rows_in_track
        self._find_neighbours()

    def residuals(self, states: Floats) -> Floats:
        """Return observed minus computed for the rows' states, shape (m,)."""
        measured = len(self.table)
        misses = (self._positions_m - states[measured:, :3]).ravel()
        if not measured:
            return misses
        values = measurement_model.residuals(self.geometry, states[:measured])
        return np.concatenate([values[self._components], misses])

    def linearise(self, states: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the residuals and the partials by state, (m, 6), and by bias, (m, 5)."""
        measured, count = len(self.table), len(self._positions_m)
        misses = (self._positions_m - states[measured:, :3]).ravel()
        by_state, by_bias = np.tile(np.eye(3, 6), (count, 1)), np.zeros((3 * count, len(BiasKind)))
        if not measured:
            return misses, by_state, by_bias
        parts = measurement_model.linearise(self.geometry, states[:measured])
        return (
            np.concatenate([parts[0][self._components], misses]),
            np.concatenate([parts[1][self._components], by_state]),
            np.concatenate([parts[2][self._components], by_bias]),
        )

    def noise_factors(self, normalised: Floats, chosen: Bools) -> Floats:
        """Return how much noisier than declared each equation's sensor is; at least 1.

        The noise is read from how far each residual lies off the line through its neighbours
        (Gasser, Sroka and Jennen-Steinmetz 1986), so an orbit that fits badly cannot pass for it.
        """
        wanted = chosen[self._neighbours[1]]
        before, middle, after = (part[wanted] for part in self._neighbours)
        share = self._share[wanted]
        line = (1 - share) * normalised[before] + share * normalised[after]
        scatter = np.abs(normalised[middle] - line) / np.sqrt(1 + share**2 + (1 - share) ** 2)
        size, kind = int(self.kind.max()) + 1, self.kind[middle]
        factor, counts = 1.4826 * medians(scatter, kind, size), np.bincount(kind, minlength=size)
        least = np.where(counts >= 6, 1 + 3 / np.sqrt(counts + 1), np.inf)
        for noisy in np.flatnonzero(factor > least):
            # One outlier upsets three lines, which may be most of a short track's.
            own = kind == noisy
            rows = self.row[[before[own], middle[own], after[own]]]
            rest = scatter[own][(rows != rows[1, scatter[own].argmax()]).all(axis=0)]
            if len(rest) > 2 and (without := 1.4826 * np.median(rest)) < factor[noisy] / 3:
                factor[noisy] = without
        return np.asarray(np.where(factor > least, factor, 1.0)[self.kind])

    def _series(self, track: Ints) -> tuple[Ints, Ints]:
        """Order the equations by track, observable, component and time, and number each run."""
        order = np.lexsort((self.model.seconds[self.row], self._component, self.kind, track))
        keys = np.column_stack([self._component, self.kind, track])[order]
        return order, np.append(0, (keys[1:] != keys[:-1]).any(axis=1).cumsum())

    def _cut_at_jumps(self, tracks: Ints, normalised: Floats) -> Ints:
        """Start a new track at each lasting step, as when a telescope slips to a neighbour."""
        order, series = self._series(tracks[self.row])
        if len(order) < 6:
            return tracks
        seconds = self.model.seconds[self.row[order]]
        gaps_s = np.maximum(np.diff(seconds), 1e-6)
        slopes = sliding_window_view(np.diff(normalised[order]) / gaps_s, 5)
        beside, gaps_s = slopes[:, [0, 1, 3, 4]], gaps_s[2:-2]
        # An outlier also upsets the slopes beside it, and so does not count as a step.
        step = np.abs(slopes[:, 2] - beside.mean(axis=1)) - 4 * np.ptp(beside, axis=1)
        jumps = np.flatnonzero((step * gaps_s > _JUMP_SIGMAS) & (series[:-5] == series[5:]))
        cut = tracks.copy()
        for row in sorted(self.row[order[jumps + 3]], key=lambda row: self.model.seconds[row]):
            if row < len(self.table):
                later = (tracks == tracks[row]) & (self.model.seconds >= self.model.seconds[row])
                cut[later] = cut.max() + 1
        return cut

    def _find_neighbours(self) -> None:
        seconds = self.model.seconds[self.row]
        order, series = self._series(self.track)
        inner = (series[:-2] == series[2:]) & (seconds[order[2:]] > seconds[order[:-2]])
        before, middle, after = order[:-2][inner], order[1:-1][inner], order[2:][inner]
        self._neighbours = before, middle, after
        self._share = (seconds[middle] - seconds[before]) / (seconds[after] - seconds[before])


def medians(values: Floats, groups: Ints, size: int) -> Floats:
    """Return the lower median of each group's values, shape (size,); 0 for an empty group."""
    counts = np.bincount(groups, minlength=size)
    order = values.argsort()
    ordered = np.append(values[order[groups[order].argsort(kind="stable")]], 0.0)
    return np.asarray(ordered[np.where(counts > 0, counts.cumsum() - 1 - counts // 2, -1)])
