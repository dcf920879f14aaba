"""Accelerations that no model holds, as small random kicks along an arc.

A batch fit does not estimate them. It *considers* them: they spoil the fit, and they carry the
true orbit away from the predicted one, and the covariance says how much.
"""

import numpy as np

from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.dynamics.elements import rtn_axes
from orbfuse_fusion.estimation.batch.arc import DRAG, ELEMENTS, RADIATION, Arc, Path
from orbfuse_fusion.estimation.process_noise import FALL_OFF, default_noise

# Drag flickers by this share, and keeps one sign for this much of a revolution.
_DRAG_ERROR, _MEMORY_REVOLUTIONS = 0.1, 1 / 6
_LEAST_M2_S3 = 1e-20


class Disturbances:
    """One kick at each node of a path, which moves the orbit at all times beyond it.

    "Beyond" is away from the arc's anchor. Each kick is held as the change of the anchor's elements
    that would have the same effect.

    Attributes:
        kicks: One sigma of each node's four independent parts, shape (nodes, 6, 4).
    """

    def __init__(self, arc: Arc, parameters: Floats, tai_ns: Ints, path: Path) -> None:
        """Place the kicks at ascending times."""
        self._tai_ns = tai_ns
        self._split = int(np.searchsorted(tai_ns, arc.anchor_tai_ns))
        seconds = (tai_ns - tai_ns[0]) / 1e9
        step_s = np.diff(seconds, append=seconds[-1])
        memory_s = _MEMORY_REVOLUTIONS * arc.chart.period_s
        radiation = parameters[RADIATION] * arc.propagator.has_radiation_pressure
        noise = default_noise(arc.chart.origin, radiation, arc.propagator.gravity_degree)
        nearness = noise.perigee_m / np.linalg.norm(path.states[:, :3], axis=1, keepdims=True)
        density = _LEAST_M2_S3 + noise.far + noise.near * np.minimum(nearness, 1) ** FALL_OFF

        inverse = np.linalg.inv(path.partials[:, :, ELEMENTS])
        self.kicks = np.empty((len(tai_ns), 6, 4))
        by_velocity = inverse[:, :, 3:] @ rtn_axes(path.states).mT
        self.kicks[:, :, :3] = by_velocity * np.sqrt(density * step_s[:, None])[:, None]
        dragged = np.matvec(inverse, path.partials[:, :, DRAG])
        share = _DRAG_ERROR * parameters[DRAG] * np.sqrt(2 * memory_s / np.maximum(step_s, 1.0))
        self.kicks[:, :, 3] = np.diff(dragged, axis=0, append=dragged[-1:]) * share[:, None]

    def accumulated(self, by_node: Floats, tai_ns: Ints) -> Floats:
        """Sum values given for each node over the nodes between the anchor and each time."""
        split, sums = self._split, np.zeros((len(by_node) + 1, *by_node.shape[1:]))
        sums[split + 1 :] = np.cumsum(by_node[split:], axis=0)
        sums[:split] = np.cumsum(by_node[:split][::-1], axis=0)[::-1]
        return sums[self.place(tai_ns)]

    def gathered(self, by_time: Floats, tai_ns: Ints) -> Floats:
        """Sum values given for each time over the times beyond each node."""
        split, sums = self._split, np.zeros((len(self._tai_ns) + 1, *by_time.shape[1:]))
        place = self.place(tai_ns)
        order = np.argsort(place, kind="stable")
        places, starts = np.unique(place[order], return_index=True)
        sums[places] = np.add.reduceat(by_time[order], starts)
        later = np.cumsum(sums[:split:-1], axis=0)[::-1]
        return np.concatenate([np.cumsum(sums[:split], axis=0), later])

    def spread(self, tai_ns: Ints) -> Floats:
        """Return the covariance of all kicks up to each time, as anchor's elements, (n, 6, 6)."""
        return self.accumulated(self.kicks @ self.kicks.mT, tai_ns)

    def place(self, tai_ns: Ints) -> Ints:
        """Return how many nodes come before each time."""
        return np.searchsorted(self._tai_ns, tai_ns).astype(np.int64)

    def reach(self, tai_ns: Ints) -> Ints:
        """Return how many nodes lie between the anchor and each time; negative before it."""
        return self.place(tai_ns) - self._split
