"""One object's linear model, with the noise that is still open to the diagnosis."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.estimation.numerical.arc import Arc
from orbfuse_fusion.estimation.numerical.equations import Equations, Noises
from orbfuse_fusion.estimation.numerical.process_noise import ProcessNoise
from orbfuse_fusion.estimation.numerical.smoother import System, Whitened, whiten
from orbfuse_fusion.estimation.numerical.subject import Subject
from orbfuse_fusion.estimation.problem.noise import Component

# An offset does not stay the same for more pieces than this.
_MOST_SHARING = 8


@dataclass(frozen=True, kw_only=True, eq=False)
class LinearModel:
    """The arc and the equations at one reference trajectory.

    Attributes:
        rows: The equations as [by state | by bias | residual], for the object's own biases.
        prior: Its a priori equations, as [by state | residual].
    """

    subject: Subject
    arc: Arc
    equations: Equations
    rows: Floats
    prior: Floats
    process_noise: ProcessNoise
    noises: Noises

    @cached_property
    def covariances(self) -> Floats:
        """The usual noise of each piece."""
        return self.equations.covariances(self.noises)

    @cached_property
    def usual_variances(self) -> Floats:
        """Those of each piece's equations, however far off it is; shape (pieces, r)."""
        total = np.einsum("pii->pi", self.covariances)
        return np.asarray(np.maximum(total - 2 * self.equations.error**2, 1e-14 * total))

    @cached_property
    def finest_m(self) -> float:
        """The least displacement of the object that a point could show, timing aside."""
        equations = self.equations
        jitters = (equations.columns * equations.levels(self.noises))[Component.JITTER]
        return float(np.min(equations.metres * np.hypot(1.0, jitters), initial=np.inf))

    @cached_property
    def piece_nodes(self) -> Ints:
        """The node of each piece."""
        return self.equations.node[self.equations.index[:, 0]]

    @cached_property
    def tracks(self) -> tuple[Ints, Ints]:
        """The track of each piece, or -1 for the reference, and how many pieces that has."""
        binning, firsts = self.subject.binning, self.equations.index[:, 0]
        measured, tracks = self.equations.source[firsts] >= 0, np.full(len(firsts), -1)
        rows = binning.order[binning.bin_starts[self.equations.point[firsts[measured]]]]
        tracks[measured] = self.subject.table.track[rows]
        _, own, counts = np.unique(tracks, return_inverse=True, return_counts=True)
        return tracks, np.where(measured, counts[own], 1)

    def shared_offsets(self) -> dict[int, Floats]:
        """Return the noise that pieces must add to count the offset of their track only once.

        The mean of k pieces is as uncertain as with one offset if each has k times its variance.
        """
        equations, counts = self.equations, np.minimum(self.tracks[1], _MOST_SHARING)
        levels = equations.padded(equations.levels(self.noises)[Component.OFFSET])
        once = equations.shape(Component.OFFSET) * levels[:, :, None] ** 2
        return {piece: (count - 1) * once[piece] for piece, count in enumerate(counts) if count > 1}

    def whitened(self, added: Mapping[int, Floats], more: Floats | None = None) -> Whitened:
        """Return the equations, with noise added to some pieces and with more bias columns."""
        covariances = self.covariances.copy()
        for piece, covariance in added.items():
            covariances[piece] += covariance
        rows = self.rows
        if more is not None:
            rows = np.hstack([rows[:, :-1], more, rows[:, -1:]])
        return whiten(self.equations, rows, covariances)

    def system(self, noise: Floats, whitened: Whitened) -> System:
        """Return the system with some `Arc.noise`."""
        return System(self.arc, self.equations, self.prior, self.arc.noise_roots(noise), whitened)
