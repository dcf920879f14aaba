"""The error of a fitted orbit: from noise, the prior, the biases and the dynamics."""

import numpy as np

from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.estimation.batch.arc import ELEMENTS, Path
from orbfuse_fusion.estimation.batch.belief import information_root
from orbfuse_fusion.estimation.batch.disturbances import Disturbances
from orbfuse_fusion.estimation.batch.excess import (
    Excess,
    estimate_excess,
    pass_labels,
    pass_offsets,
)
from orbfuse_fusion.estimation.batch.fit import Fit, Fitter
from orbfuse_fusion.estimation.batch.network import BiasSolution, Evidence
from orbfuse_fusion.estimation.batch.step import triangular
from orbfuse_fusion.estimation.batch.verdict import rejected_at_end
from orbfuse_fusion.estimation.batch.weights import median_scales


class ErrorBudget:
    """How each source of error reaches a fit's parameters, and its orbit at the nodes of a path.

    Attributes:
        by_bias: How the arc's parameters follow a change of the biases, shape (size, biases).
        excess: The levels of the errors beyond white noise.
    """

    def __init__(self, fitter: Fitter, fit: Fit, tai_ns: Ints, path: Path) -> None:
        """Analyse a fit, given its path at ascending times."""
        size, data = fitter.arc.size, fit.data
        self._tai_ns, self._path, self._slots = tai_ns, path, data.slots
        prior = information_root(fitter.belief.covariance(fit.parameters, fit.widening))
        prior = np.column_stack([prior, prior @ (fitter.belief.mean - fit.parameters)])
        unweighted = np.column_stack([fit.equations.design, fit.equations.residuals])
        rows = unweighted * fit.weights.root[:, None]

        triangle = triangular(np.vstack([rows, prior[:size]]))
        inverse = np.linalg.inv(triangle[:size, :size])
        self._formal = inverse @ inverse.T
        self.by_bias = -inverse @ triangle[:size, size:-1]
        on_biases, misses = triangle[size:, size:-1], triangle[size:, -1]
        self._information = on_biases.T @ on_biases
        self._vector = on_biases.T @ (misses + on_biases @ fit.parameters[size:])

        self._disturbances = Disturbances(fitter.arc, fit.parameters, tai_ns, path)
        self._disturbances.kicks[:, :, :3] *= fitter.settings.process_noise_scale
        offsets = pass_offsets(data, fit.weights)
        # Late points that were left out, and a failed fit's, show how wrong the orbit may be.
        witnesses = fit.weights.used | rejected_at_end(fit) | bool(fit.failure)
        scale = np.minimum(fit.weights.scale, median_scales(data, fit.equations.residuals))
        self.excess: Excess = estimate_excess(
            data,
            unweighted * (witnesses / scale)[data.point, None],
            prior,
            self._disturbances,
            offsets * (fit.weights.scale / scale)[data.point],
        )
        self._disturbances.kicks *= np.sqrt(self.excess.dynamics)

        # What each kick, and each pass's offset, adds to the right side of the normal equations.
        design = rows[:, :-1]
        pulls = design[:, :, None] * design[:, None, ELEMENTS]
        pulls = self._disturbances.gathered(pulls, data.tai_ns[data.point])
        by_kick = (pulls @ self._disturbances.kicks).mT.reshape(-1, design.shape[1])
        by_pass = np.zeros((3 * data.track.max() + 3, design.shape[1]))
        if self.excess.passes:
            np.add.at(by_pass, pass_labels(data), design * offsets[:, None])
        sources = np.vstack([by_kick, np.sqrt(self.excess.passes) * by_pass])
        self._on_parameters = sources[:, :size] @ self._formal
        self._on_vector = sources[:, size:] + sources[:, :size] @ self.by_bias

    def evidence(self) -> Evidence:
        """Return what the fit says of the biases."""
        return Evidence(
            slots=self._slots,
            information=self._information,
            vector=self._vector,
            excess=self._on_vector.T @ self._on_vector,
        )

    def covariances(self, biases: BiasSolution) -> tuple[Floats, Floats]:
        """Return the covariance of the arc's parameters, and of each state (nodes, 6, 6)."""
        through_biases = self._on_vector @ biases.gain
        effects = self._on_parameters + through_biases @ self.by_bias.T
        # This object's own share of the biases' error is among the effects already.
        from_others = biases.covariance - through_biases.T @ through_biases
        covariance = self._formal + self.by_bias @ from_others @ self.by_bias.T
        covariance += effects.T @ effects

        # A kick moves the fit, and the true orbit beyond it; the error is the difference.
        kicks, partials = self._disturbances.kicks, self._path.partials
        by_elements = partials[:, :, ELEMENTS]
        by_kick = effects[: kicks.shape[0] * kicks.shape[2]].reshape(len(kicks), kicks.shape[2], -1)
        common = self._disturbances.accumulated(kicks @ by_kick, self._tai_ns)
        states = partials @ covariance @ partials.mT - 2 * by_elements @ common @ partials.mT
        states += by_elements @ self._disturbances.spread(self._tai_ns) @ by_elements.mT
        return covariance, (states + states.mT) / 2
