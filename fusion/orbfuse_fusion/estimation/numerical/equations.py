"""An object's normal points and reference positions, as linear equations with their noise.

Each equation is one component of one point, in units of that point's declared sigma. The noise is
independent from piece to piece, so what concerns it is held as padded blocks, one for each piece.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from orbfuse_fusion.arrays import Bools, Floats, Ints
from orbfuse_fusion.compiled import kernel
from orbfuse_fusion.dynamics.elements import rtn_axes
from orbfuse_fusion.estimation.numerical.subject import Subject
from orbfuse_fusion.estimation.problem.noise import Component, SensorNoise, is_beacon
from orbfuse_fusion.estimation.problem.tracks import NormalPoints
from orbfuse_fusion.estimation.problem.verdict import a_radian
from orbfuse_fusion.measurements import model
from orbfuse_fusion.measurements.sensors import BiasKind
from orbfuse_fusion.measurements.table import Measurements, Observable

Noises = Mapping[tuple[str, Observable], SensorNoise]

# Besides its constant error, a reference has one that is common to a piece, of this many sigmas.
_REFERENCE_OFFSET = 1.0
_LEAST_REFERENCE_SIGMA_M = 1e-4
# A miss beyond this many sigmas of the noise means that the reference trajectory is far off. The
# equations are then wrong by its square, and by a share of it if they stand for bins. The last
# figure bounds both, so that even a track that is very far off pulls the orbit toward it.
_NOISE_SIGMAS, _BIN_SHARE, _MOST_ERROR_SHARE = 5.0, 0.005, 0.1


@dataclass(frozen=True, kw_only=True, eq=False)
class Equations:
    """residuals = by_state · x + by_bias · b + noise, sorted by node and piece.

    Attributes:
        by_state: By the state at the equation's node, shape (m, n).
        by_bias: Shape (m, kinds).
        starts: The first equation of each node, and then their number.
        point: The normal point; past those, the reference's position.
        series: Shared by the equations of one observable of one piece.
        source: Its place in ``sources``, or -1 for the reference.
        sources: The sensors and observables.
        columns: What a unit of each `Component` adds, shape (components, m).
        groups: Shared by the equations that have the same draw of that component.
        fixed: The noise that no level scales, shape (pieces, r, r).
        error: The part of that which allows for a reference that is far off, as sigmas (pieces, r).
        index: The equations of each piece, shape (pieces, r).
        mask: Which of those are not padding.
        metres: The displacement of the object that a unit of each equation stands for.
        nearest_m: The least distance from a sensor.
    """

    points: NormalPoints
    residuals: Floats
    by_state: Floats
    by_bias: Floats
    node: Ints
    starts: Ints
    point: Ints
    series: Ints
    source: Ints
    sources: tuple[tuple[str, Observable], ...]
    columns: Floats
    groups: Ints
    fixed: Floats
    error: Floats
    index: Ints
    mask: Bools
    metres: Floats
    nearest_m: float

    @cached_property
    def piece(self) -> Ints:
        """The piece of each equation."""
        return np.nonzero(self.mask)[0]

    @cached_property
    def draws(self) -> list[tuple[Ints, Ints]]:
        """For each component: the first equation of each of its draws, and each equation's draw."""
        return [np.unique(own, return_index=True, return_inverse=True)[1:] for own in self.groups]

    def padded(self, values: Floats) -> Floats:
        """Return values (m, ...) by piece, shape (pieces, r, ...)."""
        found = np.zeros((*self.mask.shape, *values.shape[1:]))
        found[self.mask] = values
        return found

    def shape(self, component: Component) -> Floats:
        """Return the covariance of a unit of one component, shape (pieces, r, r)."""
        own = slice(component, component + 1)
        return _covariances(self.columns[own], self.groups[own], self.index, self.mask)

    def levels(self, noises: Noises) -> Floats:
        """Return the level of each component for each equation, shape (components, m)."""
        of_reference = _REFERENCE_OFFSET * np.eye(len(Component))[Component.OFFSET]
        return np.array([*(noises[key].levels for key in self.sources), of_reference])[
            self.source
        ].T

    def covariances(self, noises: Noises) -> Floats:
        """Return the noise of each piece, shape (pieces, r, r). Padding has a variance of 1."""
        count, typical = len(self.points.table), np.ones(len(self.points.table) + 1)
        ratios = np.array([*(noises[key].ratio for key in self.sources), 1.0])
        place = np.minimum(self.point, count)
        typical[place] = ratios[self.source]
        white = np.append(self.points.noise_ratios(typical[:-1]), 1.0)[place]
        total = self.fixed + _diagonal(np.where(self.mask, white[self.index] ** 2, 1.0))
        columns = np.multiply(self.columns, self.levels(noises), order="C")
        return total + _covariances(columns, self.groups, self.index, self.mask)


def miss_angles(table: Measurements, residuals: Floats, sizes: Floats) -> Floats:
    """Return how far rows (n, lanes, 2) miss beyond their noise, as angles from the sensor."""
    residuals, beacon = residuals.copy(), is_beacon(table)
    for track in np.unique(table.track[beacon]):
        own = beacon & (table.track == track)
        residuals[own] -= residuals[own].mean(axis=0)
    beyond = np.linalg.norm(residuals, axis=2) - _NOISE_SIGMAS * table.sigma[:, None]
    return np.asarray(np.maximum(beyond, 0.0) / sizes)


def linearise(
    subject: Subject,
    points: NormalPoints,
    vectors: Floats,
    states: Floats,
    partials: Floats,
    biases: Floats,
    clouds: Floats | None = None,
) -> Equations:
    """Return the equations of the data that the reference trajectory reaches.

    Args:
        vectors: The state vector at each node.
        states: At the first of the subject's times, shape (t, 6).
        partials: Theirs by the state at their node, shape (t, 6, n).
        biases: Of each normal point, shape (points, kinds).
        clouds: Sigma points about each normal point's state and biases, (points, lanes, 6 + kinds).
    """
    at = np.searchsorted(subject.times, points.geometry.tai_ns)
    own = slice(int(np.sum(at < len(states))))
    table, geometry, at, biases = (
        points.table.take(own),
        points.geometry.take(own),
        at[own],
        biases[own],
    )
    misses, by_state, by_bias = model.linearise(geometry, states[at], biases)
    curved = np.zeros_like(misses)
    if clouds is not None:
        # The unscented transform: the mean of the sigma points' images, and their scatter.
        images = model.residuals(
            geometry, states[at, None] + clouds[..., :6], biases[:, None] + clouds[..., 6:]
        )
        left = images - misses[:, None] + clouds @ np.concatenate([by_state, by_bias], axis=2).mT
        misses, curved = misses + left.mean(axis=1), left.var(axis=1)

    sizes = a_radian(table, geometry, states[at])
    raw_sigmas = table.sigma * np.sqrt(points.count[own])
    angles = miss_angles(replace(table, sigma=raw_sigmas), misses[:, None], sizes[:, None])[:, 0]
    # One bad point is no sign of a far orbit, so it counts for itself alone.
    angles = np.maximum(angles, _second_largest(angles, table.track))
    errors = (
        sizes
        * angles
        * np.minimum(angles + _BIN_SHARE * (points.count[own] > 1), _MOST_ERROR_SHARE)
    )

    point, axis = np.nonzero(table.components)
    sigmas = table.sigma[point]
    kinds = table.sensor * len(Observable) + table.observable
    known, source = np.unique(kinds, return_inverse=True)
    series = (table.track * len(Observable) + table.observable)[point]
    distances_m = np.linalg.norm(states[at, :3] - geometry.site_m, axis=1)
    measured = {
        "metres": sigmas * (distances_m / sizes)[point],
        "residuals": misses[point, axis] / sigmas,
        "by_state": (by_state @ partials[at])[point, axis] / sigmas[:, None],
        "by_bias": by_bias[point, axis] / sigmas[:, None],
        "node": subject.node_of_window[subject.binning.window[point]],
        "piece": table.track[point],
        "point": point,
        "axis": axis,
        "series": series,
        "source": source[point],
        "unit": 1 / sigmas,
        "lead": _leads(table.tai_ns[point], series),
        "timing_s": np.nan_to_num(table.time_sigma_s[point]),
        "error": errors[point] / sigmas,
        "curved": curved[point, axis] / sigmas**2,
        "ionosphere": model.ionosphere_errors(geometry, states[at])[point] / sigmas,
    }
    pinned = _reference_columns(subject, vectors, states, partials, len(points.table))
    parts = {
        name: np.concatenate(
            [part, pinned.get(name, np.zeros((len(pinned["node"]), *part.shape[1:])))]
        )
        for name, part in measured.items()
    }
    order = np.lexsort((parts["piece"], parts["node"]))
    parts = {name: part[order] for name, part in parts.items()}
    return _assembled(
        parts,
        points,
        len(vectors),
        tuple(
            (table.sensors[k // len(Observable)].id, Observable(k % len(Observable))) for k in known
        ),
        float(distances_m.min(initial=subject.motion.elements.length_m)),
    )


def _reference_columns(
    subject: Subject, vectors: Floats, states: Floats, partials: Floats, first: int
) -> dict[str, Any]:
    """Return the equations of the reference's positions: radial, along the track and across it."""
    reference = subject.reference
    at = np.searchsorted(subject.times, reference.tai_ns)
    at = at[at < len(states)]
    count, axes = len(at), rtn_axes(states[at])
    variances = np.einsum("nij,njk,nik->ni", axes, reference.covariance_m2[:count], axes)
    weights = 1 / np.maximum(np.sqrt(np.abs(variances)), _LEAST_REFERENCE_SIGMA_M)
    by_state = axes @ partials[at, :3]
    node = np.searchsorted(subject.time_starts, at, "right").repeat(3) - 1
    misses_m = np.matvec(axes, reference.position_m[:count] - states[at, :3])
    if count:
        places = subject.motion.places("reference")
        by_state[:, range(3), places] = 1.0
        misses_m -= vectors[node[::3]][:, places]
    far_m = np.linalg.norm(misses_m, axis=1, keepdims=True)
    shares = np.minimum(far_m / subject.motion.elements.length_m, _MOST_ERROR_SHARE)
    return {
        "residuals": (misses_m * weights).ravel(),
        "error": (far_m * shares * weights).ravel(),
        "by_state": (by_state * weights[..., None]).reshape(3 * count, subject.motion.size),
        "node": node,
        "piece": first + node,
        "point": first + np.arange(count).repeat(3),
        "axis": np.tile(np.arange(3), count),
        "series": -1 - node,
        "source": np.full(3 * count, -1),
        "unit": np.ones(3 * count),
        "metres": 1 / weights.ravel(),
    }


def _assembled(
    parts: Mapping[str, Any],
    points: NormalPoints,
    nodes: int,
    sources: tuple[tuple[str, Observable], ...],
    nearest_m: float,
) -> Equations:
    count = len(parts["node"])
    firsts = np.flatnonzero(np.diff(parts["piece"], prepend=-1))
    sizes = np.diff(firsts, append=count)
    mask = np.arange(sizes.max(initial=1)) < sizes[:, None]
    index = (firsts[:, None] + np.arange(mask.shape[1])) * mask
    series, point, clock = parts["series"], parts["point"], parts["by_bias"][:, BiasKind.TIME]
    axes, unit, lead = 3 * series + parts["axis"], parts["unit"], parts["lead"]
    error = parts["error"][index] * mask
    columns = [parts["error"], clock * parts["timing_s"], parts["ionosphere"]]
    fixed = _covariances(np.array(columns), np.array([axes, point, parts["piece"]]), index, mask)
    return Equations(
        points=points,
        residuals=parts["residuals"],
        by_state=parts["by_state"],
        by_bias=parts["by_bias"],
        node=parts["node"],
        starts=np.searchsorted(parts["node"], np.arange(nodes + 1)),
        point=point,
        series=series,
        source=parts["source"],
        sources=sources,
        columns=np.array([unit, unit, unit * lead, unit * (1.5 * lead**2 - 0.5), clock, clock]),
        groups=np.array([np.arange(count), axes, axes, axes, series, point]),
        fixed=fixed + _diagonal(error**2 + parts["curved"][index] * mask),
        error=error,
        index=index,
        mask=mask,
        metres=parts["metres"],
        nearest_m=nearest_m,
    )


def _leads(tai_ns: Ints, series: Ints) -> Floats:
    """Return each time within its series, from -1 at the start to 1 at the end."""
    group = np.unique(series, return_inverse=True)[1]
    first, last = np.full(len(series), 2**62), np.full(len(series), -(2**62))
    np.minimum.at(first, group, tai_ns)
    np.maximum.at(last, group, tai_ns)
    return np.asarray(
        (2 * (tai_ns - first[group]) - (span := (last - first)[group])) / np.maximum(span, 1)
    )


def _second_largest(values: Floats, groups: Ints) -> Floats:
    """Return for each value the second largest of its group, which is sorted and counts from 0."""
    ordered, ends = values[np.lexsort((values, groups))], np.cumsum(np.bincount(groups))
    return np.asarray(ordered[np.maximum(ends - 2, ends - np.bincount(groups))][groups])


@kernel
def _covariances(columns: Floats, groups: Ints, index: Ints, mask: Bools) -> Floats:
    """Return the covariances by piece of some errors, each drawn once for each of its groups."""
    found = np.zeros((len(index), index.shape[1], index.shape[1]))
    for piece in range(len(index)):
        first, count = index[piece, 0], mask[piece].sum()
        for error in range(len(columns)):
            column, group = columns[error, first:], groups[error, first:]
            for row in range(count):
                for other in range(count):
                    if group[row] == group[other]:
                        found[piece, row, other] += column[row] * column[other]
    return found


def _diagonal(values: Floats) -> Floats:
    return np.asarray(values[:, :, None] * np.eye(values.shape[1]))
