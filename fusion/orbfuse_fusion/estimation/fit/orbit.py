"""The nonlinear fit of one object: Gauss-Newton steps on its linear model, diagnosed at each."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from orbfuse_fusion.arrays import Bools, Floats, Ints
from orbfuse_fusion.earth.constants import EARTH_RADIUS_M
from orbfuse_fusion.errors import PropagationError
from orbfuse_fusion.estimation.diagnosis.explanation import Explanation, explain, explain_again
from orbfuse_fusion.estimation.equinoctial import ALONG
from orbfuse_fusion.estimation.numerical.arc import Arc, Leg, fly_leg, onward
from orbfuse_fusion.estimation.numerical.equations import linearise, miss_angles
from orbfuse_fusion.estimation.numerical.linear_model import LinearModel
from orbfuse_fusion.estimation.numerical.motion import ELEMENTS
from orbfuse_fusion.estimation.numerical.process_noise import ProcessNoise
from orbfuse_fusion.estimation.numerical.smoother import Gaussian
from orbfuse_fusion.estimation.numerical.subject import Subject
from orbfuse_fusion.estimation.problem.calibration import Calibration
from orbfuse_fusion.estimation.problem.tracks import NormalPoints, normal_points
from orbfuse_fusion.estimation.problem.verdict import a_radian
from orbfuse_fusion.measurements import model
from orbfuse_fusion.measurements.kernels import SIGNAL_BIASES

# Data that miss the orbit by more than this angle are beyond the reach of a linear model.
_FAR_RAD = 0.03
_SCAN_RAD = np.radians(np.arange(-180.0, 180.0, 0.5))
# So many far windows may prove to be of another object before the rest are taken to be.
_MOST_FRUITLESS = 6
# After so many steps the findings stay as they are, since two explanations can take turns.
_FREE_STEPS, _MOST_HALVINGS = 7, 6
# A step is short enough if its square, this many times over, stays under the noise; if it is
# short for the bins of normal points; or if it is this share of a sigma.
_CURVATURE, _BIN_SHARE, _SETTLED_SIGMAS = 30.0, 0.005, 0.3
# Until all windows are in, nothing finer than this matters.
_ROUGHLY_M = 300.0
_SMALL_COEFFICIENT_M2_KG = 0.02


class OrbitFit:
    """One object's reference trajectory, and the explanation of its data about that.

    Attributes:
        places: Its biases, among those of the calibration.
        settled: The last iteration converged.
    """

    explanation: Explanation

    def __init__(self, subject: Subject, calibration: Calibration) -> None:
        self.subject, self.motion, self.settled, self.iterations = subject, subject.motion, False, 0
        self.calibration = calibration
        self.row_places, self._row_values = calibration.locate(subject.table)
        self.places: Ints = np.unique(self.row_places[self.row_places >= 0])
        self._row_columns = np.searchsorted(self.places, self.row_places) - (self.row_places < 0)
        self._point_rows = subject.binning.order[subject.binning.bin_starts[:-1]]
        self._point_nodes = subject.node_of_window[subject.binning.window]
        # The biases that it is linearised about, less the calibration's.
        self._moved = np.zeros(len(self.places))
        self.vectors, self.legs = subject.apriori.vector[None].copy(), list[Leg]()

    def start(self, biases: Gaussian) -> None:
        """Fit ever more windows, pausing at each that lies beyond the reach of those before.

        Raises:
            PropagationError: If no orbit reaches the data.
        """
        fruitless, self._moved = 0, biases.mean
        while len(self.vectors) < len(self.subject.nodes):
            self._extend(pauses=fruitless < _MOST_FRUITLESS)
            self._iterate(self.linear_model(), biases, partial(explain, thorough=False))
            last = np.flatnonzero(self.explanation.model.piece_nodes == len(self.legs) - 1)
            fruitless += any(p in last for f in self.explanation.findings for p in f.covariances)
            self.vectors[-1] += self.explanation.posterior.offsets[-1]
        self.vectors = self.explanation.model.arc.vectors

    def improve(self, biases: Gaussian, *, thorough: bool) -> None:
        """Diagnose afresh under other biases, and iterate if the orbit then moves far."""
        first = partial(explain, thorough=True) if thorough else None
        self._iterate(self.explanation.model, biases, first)

    def adopt(self, explanation: Explanation) -> None:
        """Iterate under an explanation that is not to change."""
        self.explanation = explanation
        self._iterate(explanation.model, explanation.biases, None, free_steps=0)

    def under(self, calibration: Calibration, biases: Gaussian) -> "OrbitFit":
        """Return the same reference trajectory and findings, under other biases."""
        other = OrbitFit(self.subject, calibration)
        other.vectors, other.legs = self.vectors, self.legs
        other.settled, other.iterations = self.settled, self.iterations
        other.explanation = replace(
            self.explanation, model=other.linear_model(), biases=biases.part(other.places)
        )
        return other

    def row_biases(self, offsets: Floats) -> Floats:
        """Return each row's biases (rows, kinds), given offsets (biases,) or (rows, biases)."""
        # A bias that a row lacks has the column -1.
        columns = self._row_columns
        padded = np.concatenate([offsets, np.zeros((*offsets.shape[:-1], 1))], axis=-1)
        own = padded[columns] if offsets.ndim == 1 else np.take_along_axis(padded, columns, axis=1)
        return np.asarray(self._row_values + own)

    def at_data(self) -> tuple[Floats, Floats]:
        """Return the reference states at the data's times, as far as it reaches, with partials."""
        flights = [(leg.flight, leg.measured) for leg in self.legs]
        return (
            np.concatenate([flight.states[rows] for flight, rows in flights]),
            np.concatenate([flight.partials[rows] for flight, rows in flights]),
        )

    def move(
        self,
        offsets: Floats,
        biases: Floats,
        wanted: Ints | None = None,
        spreads: Floats | None = None,
    ) -> None:
        """Fly the reference from other nodes; see `fly_leg` and `Motion.sigma_points`."""
        vectors, motion = self.vectors + offsets, self.motion
        stays = [wanted is None and not offset.any() for offset in offsets]
        self.legs = [
            self.legs[node]
            if stays[node]
            else self._leg(
                node,
                vector,
                wanted,
                None if spreads is None else motion.sigma_points(spreads[node]),
            )
            for node, vector in enumerate(vectors[:-1])
        ]
        self.vectors, self._moved = vectors, biases

    def linear_model(self, posterior: tuple[Floats, Floats] | None = None) -> LinearModel:
        """Reduce the tracks about the reference trajectory, and linearise.

        Args:
            posterior: The covariances of the nodes and the biases, to draw sigma points from.
        """
        subject, (states, partials) = self.subject, self.at_data()
        biases = self.row_biases(self._moved)
        reached, misses = subject.row_times < len(states), np.zeros((len(subject.table), 2))
        geometry = subject.geometry if reached.all() else subject.geometry.take(reached)
        misses[reached] = model.residuals(
            geometry, states[subject.row_times[reached]], biases[reached]
        )
        if not np.isfinite(misses).all():
            cause = "The measurements cannot be computed from the orbit"
            raise PropagationError("ORBIT_DIVERGED", cause, "Check the prior and the sites")
        sigmas = self.motion.options.filter.outlier_sigma
        points = normal_points(subject.table, subject.geometry, subject.binning, misses, sigmas)
        clouds = None if posterior is None else self._clouds(points, partials, *posterior)
        equations = linearise(
            subject, points, self.vectors, states, partials, biases[self._point_rows], clouds
        )

        places = np.vstack([self.row_places[self._point_rows], np.full(biases.shape[1], -1)])
        places = places[np.minimum(equations.point, len(places) - 1)]
        row, kind = np.nonzero(places >= 0)
        by_bias = np.zeros((len(places), len(self.places)))
        by_bias[row, np.searchsorted(self.places, places[row, kind])] = equations.by_bias[row, kind]
        prior = subject.apriori.rows.copy()
        away = self.motion.elements.difference(self.vectors[0], subject.apriori.vector)
        prior[:, -1] -= prior[:, :-1] @ away
        arc = Arc(self.motion, self.vectors.copy(), tuple(self.legs))
        return LinearModel(
            subject=subject,
            arc=arc,
            process_noise=ProcessNoise(arc, fresh=True),
            equations=equations,
            rows=np.column_stack(
                [equations.by_state, by_bias, equations.residuals + by_bias @ self._moved]
            ),
            prior=prior,
            noises={noise.key: noise for noise in self.calibration.noises},
        )

    def _clouds(
        self, points: NormalPoints, partials: Floats, nodes: Floats, biases: Floats
    ) -> Floats:
        """Return sigma points over each normal point's state and its sensor's biases."""
        mapped = partials[np.searchsorted(self.subject.times, points.geometry.tai_ns)]
        values, axes = np.linalg.eigh(mapped @ nodes[self._point_nodes] @ mapped.mT)
        sigmas = self.row_biases(np.sqrt(np.diag(biases))) - self._row_values
        size = 6 + (kinds := SIGNAL_BIASES)
        root = np.zeros((len(mapped), size, 6 + sigmas.shape[1]))
        root[:, :6, :6] = (axes * np.sqrt(np.abs(values))[:, None]).mT
        root[:, :6] /= np.maximum(
            np.linalg.norm(root[:, :6, :3], axis=2, keepdims=True) / self.motion.widest_m, 1.0
        )
        root[:, 6:, 6 : 6 + kinds] = sigmas[self._point_rows, :kinds, None] * np.eye(kinds)
        return np.asarray(math.sqrt(size) * np.hstack([root, -root]))

    def _leg(
        self, node: int, vector: Floats, wanted: Ints | None = None, offsets: Floats | None = None
    ) -> Leg:
        start, end = self.subject.nodes[node : node + 2].tolist()
        return fly_leg(
            self.motion, (start, end), vector, self.subject.measured(node), wanted, offsets
        )

    def _extend(self, pauses: bool) -> None:
        """Fly on from the last node, to the end of the first window that is far off."""
        vectors, is_far = list(self.vectors), False
        while len(vectors) < len(self.subject.nodes) and not is_far:
            node = len(vectors) - 1
            try:
                leg = self._leg(node, vectors[node])
            except PropagationError:
                # The object is seen again, so the drag that would bring it down is too strong.
                for vector in vectors[len(self.vectors) - 1 :]:
                    vector[[*self.motion.places("drag"), *self.motion.places("density")]] = 0.0
                vectors = self._without_decay(vectors)
                leg = self._leg(node, vectors[node])
            states = leg.flight.states[leg.measured]
            if (
                is_far := pauses
                and len(states) > 0
                and self._misses(node, states[:, None])[0] > _FAR_RAD
            ):
                vectors[node] = vectors[node] + self._best_shift(node, states)
                leg = self._leg(node, vectors[node])
            self.legs.append(leg)
            vectors.append(onward(self.motion, vectors[node], leg))
        self.vectors = np.array(vectors)

    def _without_decay(self, vectors: list[Floats]) -> list[Floats]:
        """Fly again, from the last node that has been fitted, all that has been added since."""
        for node in range(len(self.vectors) - 1, len(vectors) - 1):
            self.legs[node] = self._leg(node, vectors[node])
            vectors[node + 1] = onward(self.motion, vectors[node], self.legs[node])
        return vectors

    def _misses(self, node: int, states: Floats) -> Floats:
        """Return the median angle by which a window's data miss each of some lanes of states."""
        subject, first = self.subject, self.subject.time_starts[node]
        rows = self._point_rows[self._point_nodes == node]
        table, geometry, own = (
            subject.table.take(rows),
            subject.geometry.take(rows),
            states[subject.row_times[rows] - first],
        )
        misses = model.residuals(geometry, own, self.row_biases(self._moved)[rows])
        angles = miss_angles(table, misses, a_radian(table, geometry, own[:, 0])[:, None])
        sight = own[..., :3] - geometry.site_m[:, None]
        below = -np.vecdot(sight, geometry.up[:, None]) / np.linalg.norm(sight, axis=2)
        at = np.searchsorted(subject.times, subject.reference.tai_ns) - first
        inside = (at >= 0) & (at < len(states))
        apart_m = np.linalg.norm(
            subject.reference.position_m[inside, None] - states[at[inside], :, :3], axis=2
        )
        angles = np.vstack(
            [angles + np.maximum(below - 0.1, 0.0), apart_m / self.motion.elements.length_m]
        )
        return np.asarray(np.median(angles, axis=0))

    def _best_shift(self, node: int, states: Floats) -> Floats:
        """Return the move along the orbit that brings it nearest to a window's data."""
        elements, shift = self.motion.elements, np.zeros(self.motion.size)
        if elements.is_elliptic and len(states) < 5000:
            moves = np.outer(_SCAN_RAD * elements.length_m, np.eye(6)[ALONG])
            misses = self._misses(node, elements.states(elements.offsets(states)[:, None] + moves))
            # Of two places that fit alike, the nearer is the likelier.
            shift[ELEMENTS] = moves[np.argmin(misses + _FAR_RAD * np.abs(_SCAN_RAD))]
        return shift

    def _iterate(
        self,
        linear: LinearModel,
        biases: Gaussian,
        first: Callable[[LinearModel, Gaussian], Explanation] | None,
        free_steps: int = _FREE_STEPS,
    ) -> None:
        self.settled = False
        for turn in range(self.motion.options.batch.max_iterations):
            if not turn and first is not None:
                self.explanation = first(linear, biases)
            elif turn < free_steps:
                self.explanation = explain_again(self.explanation, linear, biases)
            else:
                self.explanation = replace(self.explanation, model=linear, biases=biases)
            self.iterations += 1
            posterior = self.explanation.posterior
            if not (is_long := self._is_long(posterior.offsets)).any():
                self.settled = True
                return
            share = 1.0 if turn < _FREE_STEPS + 3 else 0.5
            for _ in range(_MOST_HALVINGS):
                try:
                    self._check(self.vectors + share * posterior.offsets)
                    self.move(share * is_long[:, None] * posterior.offsets, posterior.biases.mean)
                    break
                except PropagationError:
                    share /= 3
            else:
                return
            linear = self.linear_model()
        self.explanation = replace(self.explanation, model=linear)

    def _check(self, vectors: Floats) -> None:
        states = self.motion.elements.states(vectors[:, ELEMENTS])
        if not (np.linalg.norm(states[:, :3], axis=1) > EARTH_RADIUS_M).all():
            raise PropagationError("ORBIT_DIVERGED", "The orbit meets the ground", "")

    def _is_long(self, offsets: Floats) -> Bools:
        """Tell at which nodes the linear model no longer holds after a step.

        The others can stay where they are, since the legs need not meet.
        """
        linear, size = self.explanation.model, self.motion.size
        ends = np.vstack([np.matvec(linear.arc.transitions, offsets[:-1]), offsets[-1]])
        moved_m = np.linalg.norm(np.array([offsets, ends])[..., ELEMENTS], axis=2).max(axis=0)
        equations, has_bins = linear.equations, (linear.equations.points.count > 1).any()
        shares = np.where(
            np.isin(np.arange(len(offsets)), equations.node),
            np.maximum(_CURVATURE * moved_m / equations.nearest_m, _BIN_SHARE * has_bins),
            moved_m / self.motion.elements.length_m,
        )
        finest_m = max(linear.finest_m, _ROUGHLY_M * (len(offsets) < len(self.subject.nodes)))
        sigmas = np.matvec(self.explanation.system.both_ways[:, :size, :size], offsets)
        # The process noise is in proportion to the coefficients.
        places = [*self.motion.places("radiation"), *self.motion.places("drag")]
        sizes = np.maximum(np.abs(self.vectors[:, places]), _SMALL_COEFFICIENT_M2_KG)
        errors = np.column_stack([shares * moved_m / finest_m, np.abs(offsets[:, places]) / sizes])
        errors = errors.max(axis=1)
        is_settled = errors.max() < 1 or np.abs(sigmas).max() < _SETTLED_SIGMAS
        return np.asarray((errors > 0.3) & (not is_settled))
