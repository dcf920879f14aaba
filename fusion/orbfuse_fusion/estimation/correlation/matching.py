"""Which catalogued object another orbit is of: a linked one, or a reference with only a name."""

import numpy as np

from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.earth.time import DAY_NS
from orbfuse_fusion.estimation.correlation.hypotheses import KNOWN, USUAL, predict, theory_error
from orbfuse_fusion.estimation.correlation.likelihood import log_densities
from orbfuse_fusion.estimation.correlation.orbits import (
    DECAY,
    MOTION,
    PLANE,
    Orbits,
    difference,
    secular,
)

# Orbits are compared if they agree this well: in the mean motion, as a share, and in the plane.
_NEAR_MOTION, _NEAR_PLANE = 0.03, 0.1


def near(orbit: Orbits, catalogue: Orbits) -> Ints:
    """Return the rows of a catalogue that have about the size and the plane of one orbit."""
    days = (orbit.epoch_tai_ns - catalogue.epoch_tai_ns) / DAY_NS
    apart = secular(catalogue.vector, catalogue.sense, days) - orbit.vector
    alike = np.abs(apart[:, MOTION]) < _NEAR_MOTION * orbit.vector[0, MOTION]
    alike &= (np.hypot(*apart[:, PLANE].T) < _NEAR_PLANE) & (catalogue.sense == orbit.sense)
    return np.flatnonzero(alike)


def match(orbit: Orbits, others: Orbits, odds: Floats | float = 1.0) -> tuple[Floats, Floats]:
    """Return the probability that one orbit is each of some others, and its miss in sigmas.

    Args:
        odds: For each, what else speaks for it against an unknown neighbour of its own.
    """
    prediction = predict(others, np.full(len(others), orbit.epoch_tai_ns[0]))
    covariances = np.nan_to_num(prediction.covariances) + orbit.covariance + theory_error(orbit)
    misses = difference(orbit.vector, prediction.orbits.vector)[:, None] - prediction.offsets
    logs, squares, _ = log_densities(misses[..., :DECAY], covariances[..., :DECAY, :DECAY])
    logs += prediction.log_shares
    logs[:, :KNOWN] += np.reshape(np.log(odds), (-1, 1))
    total = np.logaddexp.reduce(logs, axis=None, initial=-np.inf)
    found = np.exp(np.logaddexp.reduce(logs[:, :KNOWN], axis=1) - total)
    return np.nan_to_num(found), np.sqrt(squares[:, USUAL])
