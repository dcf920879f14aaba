"""The joint Schmidt-Kalman filter of Kelecy et al. (2019), and its smoother.

The state holds each object's offset from its reference trajectory, then the sensors' biases. Each
step moves one object to its next node and takes that node's normal points. Its transition and its
measurement model are regressions through sigma points, which span that object and those biases;
the rest of the state follows through the covariance. The sigma points are drawn from the posterior
of the fit before (García-Fernández, Svensson and Särkkä 2017), from which the filter learns nothing
else: it starts from the priors.

Schmidt's update equals the optimal one followed by a noise, of known mean, that puts the considered
states back as they were. So the run is an ordinary Kalman filter's over a model with more noise,
and Rauch, Tung and Striebel's recursion holds for it. With J and η the information before a noise
L w of mean m, the state x after it gives

    w ~ N(M⁻¹ (Lᵀ J x - Lᵀ η + m), M⁻¹),    M = I + Lᵀ J L

which is all that the way back needs, and takes differences of no large covariances.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from orbfuse_fusion.arrays import Bools, Floats, Ints
from orbfuse_fusion.estimation.numerical.matrices import inverse_roots, take
from orbfuse_fusion.estimation.numerical.smoother import Gaussian, Smoothed, System
from orbfuse_fusion.estimation.uskf import steps


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Record:
    """What the filter did with one object.

    Attributes:
        predicted: At each node, before its data: the state and the object's biases.
        filtered: Likewise, after them.
        covariances: Of the elements after them, shape (nodes, 6, 6).
        bias_variances: Of the biases after them.
        innovations: Of each equation, over its predicted sigma.
        bits: The information that each equation added.
    """

    predicted: Floats
    filtered: Floats
    covariances: Floats
    bias_variances: Floats
    innovations: Floats
    bits: Floats


class _Noise(NamedTuple):
    """A noise L w on some places of the state, and the law of w given the state after it."""

    places: Ints
    root: Floats
    by_state: Floats
    mean: Floats
    covariance: Floats


class Filter:
    """One pass over a group, which is made as this is created.

    Args:
        places: Each object's biases, among all.
        considered: The biases that keep their mean and their covariance.
        smoothing: Keep what `smoothed` needs.

    Attributes:
        records: For each object.
    """

    def __init__(
        self,
        systems: Sequence[System],
        places: Sequence[Ints],
        biases: Gaussian,
        considered: Bools,
        *,
        smoothing: bool,
    ) -> None:
        self._systems, self._smoothing = systems, smoothing
        edges = np.cumsum([0, *(system.arc.motion.size for system in systems)])
        self._blocks = [np.arange(*pair) for pair in pairwise(edges)]
        self._biases = edges[-1] + np.arange(len(biases.mean))
        self._local = [
            np.append(block, self._biases[own])
            for block, own in zip(self._blocks, places, strict=True)
        ]
        self._considered = self._biases[considered]
        self._start(biases)
        self.records = [
            _blank(system, len(local)) for system, local in zip(systems, self._local, strict=True)
        ]
        turns = [
            (tai_ns, member, node)
            for member, system in enumerate(systems)
            for node, tai_ns in enumerate(system.arc.nodes_tai_ns.tolist())
        ]
        self._tape: list[tuple[int, int, list[_Noise]]] = []
        for _, member, node in sorted(turns):
            noises = self._time_update(member, node - 1) if node else []
            noises += self._measurement_update(member, node)
            self._tape.append((member, node, noises))

    @property
    def biases(self) -> tuple[Floats, Floats]:
        """The mean and the covariance of the biases at the end."""
        return self.mean[self._biases], self.covariance[np.ix_(self._biases, self._biases)]

    def smoothed(self) -> list[Smoothed]:
        """Return each object's states and noises, given all measurements."""
        mean, covariance, found = self.mean.copy(), self.covariance.copy(), list[Smoothed]()
        for system, block in zip(self._systems, self._blocks, strict=True):
            nodes, size = len(system.arc.vectors), 2 * len(block)
            found.append(Smoothed(np.zeros((nodes, size)), np.zeros((nodes, size, size))))
        for member, node, noises in reversed(self._tape):
            block, arc, (means, covariances) = (
                self._blocks[member],
                self._systems[member].arc,
                found[member],
            )
            if not node:
                continue
            for noise in noises[:0:-1]:
                steps.remove_noise(mean, covariance, *noise)
            if node == len(means) - 1:
                own = slice(len(block))
                means[node, own] = mean[block]
                covariances[node, own, own] = take(covariance, block, block)
            leg = arc.inverse_transitions[node - 1], arc.defects[node - 1]
            joint = means[node - 1], covariances[node - 1]
            steps.smoothing_step(mean, covariance, *noises[0], *leg, *joint)
        return found

    def _start(self, biases: Gaussian) -> None:
        """Join the objects' priors to that of the biases."""
        # A bias that is known exactly takes part as a state that nothing depends on.
        is_idle = ~biases.root.any(axis=1)
        self._is_active = np.append(np.ones(sum(map(len, self._blocks))), ~is_idle)
        spread = biases.covariance + np.diag(is_idle)
        whitening = inverse_roots(spread[None] * (1 + 1e-13 * np.eye(len(spread))))[0]
        priors = [system.prior for system in self._systems]
        priors.append(np.column_stack([whitening, whitening @ biases.mean]))
        size = len(self._is_active)
        self.mean, self.covariance = np.zeros(size), np.zeros((size, size))
        self._vector, self._information = np.zeros(size), np.zeros((size, size))
        for prior, places in zip(priors, [*self._blocks, self._biases], strict=True):
            rows, values, block = prior[:, :-1], prior[:, -1], np.ix_(places, places)
            root = np.linalg.inv(rows)
            self.mean[places], self.covariance[block] = root @ values, root @ root.T
            self._vector[places], self._information[block] = values @ rows, rows.T @ rows

    def _time_update(self, member: int, leg: int) -> list[_Noise]:
        system, block = self._systems[member], self._blocks[member]
        arc, root = system.arc, system.noise_roots[leg]
        defect, information = arc.defects[leg], (self._vector, self._information)
        steps.time_update(self.mean, self.covariance, block, arc.transitions[leg], defect, root)
        if not self._smoothing:
            return []
        steps.map_information(*information, block, arc.inverse_transitions[leg], defect)
        return [self._add_noise(block, root, np.zeros(len(block)))]

    def _measurement_update(self, member: int, node: int) -> list[_Noise]:
        system, local, record = self._systems[member], self._local[member], self.records[member]
        starts, held, noises = system.equations.starts, self._considered, []
        own, record.predicted[node] = slice(starts[node], starts[node + 1]), self.mean[local]
        if len(rows := system.whitened.rows[own]):
            variances = self.covariance[local, local]
            design, values = steps.tempered(rows, self._is_active[local], variances)
            gain, innovations, record.bits[own] = steps.schmidt_update(
                self.mean, self.covariance, local, design, values, held
            )
            record.innovations[own] = innovations
            if self._smoothing:
                steps.add_information(self._vector, self._information, local, design, values)
                noises = [self._add_noise(held, gain[held], -innovations)] if len(held) else []
        record.filtered[node], spread = self.mean[local], take(self.covariance, local, local)
        record.covariances[node] = spread[:6, :6]
        record.bias_variances[node] = spread.diagonal()[system.arc.motion.size :]
        return noises

    def _add_noise(self, places: Ints, root: Floats, mean: Floats) -> _Noise:
        law = steps.add_noise(self._vector, self._information, places, root, mean)
        return _Noise(places, root, *law)


def _blank(system: System, size: int) -> Record:
    nodes, count = len(system.arc.vectors), len(system.whitened.rows)
    return Record(
        predicted=np.zeros((nodes, size)),
        filtered=np.zeros((nodes, size)),
        covariances=np.zeros((nodes, 6, 6)),
        bias_variances=np.zeros((nodes, size - system.arc.motion.size)),
        innovations=np.zeros(count),
        bits=np.zeros(count),
    )
