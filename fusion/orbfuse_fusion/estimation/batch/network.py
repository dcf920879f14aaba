"""The sensor biases that many objects share.

Each object's own parameters are eliminated from its normal equations, which leaves a small system
in the biases alone. The cost is therefore linear in the number of objects.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.estimation.bias_plan import BiasPlan


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Evidence:
    """What one object says of some biases' departures b: ``information @ b = vector``.

    Attributes:
        slots: The biases, as ascending indices into a flat (sensors, 5) array.
        excess: The covariance that errors beyond white noise add to the vector.
    """

    slots: Ints
    information: Floats
    vector: Floats
    excess: Floats


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class BiasSolution:
    """The estimated and considered biases.

    Attributes:
        departures: From the declared values; zero for a considered bias.
        gain: What turns the evidence's vector into departures.
        covariance: Of their errors, with the effect of the considered biases on the others.
    """

    slots: Ints
    departures: Floats
    gain: Floats
    covariance: Floats

    def take(self, slots: Ints) -> "BiasSolution":
        """Return the part on some of the biases."""
        index = np.searchsorted(self.slots, slots)
        block = np.ix_(index, index)
        return BiasSolution(
            slots=slots,
            departures=self.departures[index],
            gain=self.gain[block],
            covariance=self.covariance[block],
        )


def solve_biases(plan: BiasPlan, slots: Ints, evidence: Iterable[Evidence]) -> BiasSolution:
    """Combine the evidence with the priors (Tapley, Schutz and Born 2004, section 6.3)."""
    size = len(slots)
    information, excess, vector = np.zeros((size, size)), np.zeros((size, size)), np.zeros(size)
    for part in evidence:
        index = np.searchsorted(slots, part.slots)
        information[np.ix_(index, index)] += part.information
        excess[np.ix_(index, index)] += part.excess
        vector[index] += part.vector
    sigmas, estimated = plan.sigmas.flat[slots], plan.estimated.flat[slots]
    block, units = np.ix_(estimated, estimated), np.outer(sigmas, sigmas)
    gain = np.zeros((size, size))
    gain[block] = np.linalg.inv((information * units + np.eye(size))[block]) * units[block]
    by_considered = (gain @ information - np.eye(size))[:, ~estimated] * sigmas[~estimated]
    return BiasSolution(
        slots=slots,
        departures=gain @ vector,
        gain=gain,
        covariance=gain + gain @ excess @ gain + by_considered @ by_considered.T,
    )
