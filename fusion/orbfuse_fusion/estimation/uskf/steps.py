"""The steps of the filter and of its smoother, compiled. Each works in place on the joint state.

The filter holds a mean x and a covariance P, and for the smoother's sake the same knowledge as
J = P⁻¹ and η = J x. ``places`` are the entries of the state that a step acts on directly.
"""

import math

import numpy as np

from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.compiled import kernel
from orbfuse_fusion.estimation.numerical.matrices import add, inverse_roots, put, take

# Round-off cannot make the covariance indefinite if no update claims to leave less than this share.
_UPDATE_FLOOR = 1e-11
# A product as large as the covariance is formed so many rows at a time, which stay in the cache.
_ROWS_AT_ONCE = 48


@kernel
def time_update(
    mean: Floats, covariance: Floats, places: Ints, transition: Floats, defect: Floats, root: Floats
) -> None:
    """Move one object over a leg: x ← Φ x + d, and P ← Φ P Φᵀ + L Lᵀ."""
    _map(mean, covariance, places, transition)
    _shift(mean, places, 1.0, defect)
    add(covariance, places, places, 1.0, root @ root.T)


@kernel
def tempered(rows: Floats, is_active: Floats, variances: Floats) -> tuple[Floats, Floats]:
    """Return H and z of whitened rows [H | z], with no more weight than round-off allows."""
    design, values = np.empty((len(rows), len(variances))), np.empty(len(rows))
    for row in range(len(rows)):
        predicted = 0.0
        for column in range(len(variances)):
            predicted += is_active[column] * rows[row, column] ** 2 * variances[column]
        weight = 1 / math.sqrt(1 + _UPDATE_FLOOR * predicted)
        for column in range(len(variances)):
            design[row, column] = weight * is_active[column] * rows[row, column]
        values[row] = weight * rows[row, -1]
    return design, values


@kernel
def schmidt_update(
    mean: Floats, covariance: Floats, places: Ints, design: Floats, values: Floats, considered: Ints
) -> tuple[Floats, Floats, Floats]:
    """Update with z = H x + noise; considered states keep their mean and their own covariance.

    With S = I + H P Hᵀ, W = P Hᵀ S^(-T/2) and v = S^(-1/2) (z - H x): x += W v and P -= W Wᵀ, but
    for x_c and P_cc. Kelecy et al. (2019), table 1.

    Returns:
        W, v, and the information of each row in bits.
    """
    states, rows = np.arange(len(mean)), np.arange(len(values))
    shared = take(covariance, states, places) @ design.T
    whitening = _whitening(design @ take(shared, places, rows))
    gain = shared @ whitening.T
    innovations = whitening @ (values - design @ _entries(mean, places))
    change, kept = gain @ innovations, take(covariance, considered, considered)
    _subtract_square(covariance, gain)
    for row, place in enumerate(considered):
        change[place] = 0.0
        for column, other in enumerate(considered):
            covariance[place, other] = kept[row, column]
    _shift(mean, states, 1.0, change)
    bits = np.empty(len(values))
    for row in range(len(values)):
        bits[row] = -math.log(whitening[row, row]) / math.log(2.0)
    return gain, innovations, bits


@kernel
def map_information(
    vector: Floats, information: Floats, places: Ints, back: Floats, defect: Floats
) -> None:
    """Follow x ← Φ x + d, given Φ⁻¹: J ← Φ⁻ᵀ J Φ⁻¹, and η ← Φ⁻ᵀ η + J d."""
    states = np.arange(len(vector))
    _map(vector, information, places, back.T.copy())
    _shift(vector, states, 1.0, take(information, states, places) @ defect)


@kernel
def add_information(
    vector: Floats, information: Floats, places: Ints, design: Floats, values: Floats
) -> None:
    """Follow the optimal update: J += Hᵀ H, and η += Hᵀ z."""
    add(information, places, places, 1.0, design.T @ design)
    _shift(vector, places, 1.0, design.T @ values)


@kernel
def add_noise(
    vector: Floats, information: Floats, places: Ints, root: Floats, mean: Floats
) -> tuple[Floats, Floats, Floats]:
    """Follow x ← x + L w, and return the law of w given the new x: N(G x + g, M⁻¹).

    With M = I + Lᵀ J L: G = M⁻¹ Lᵀ J, g = M⁻¹ (m - Lᵀ η), J -= J L G and η += J L g.
    """
    states, draws = np.arange(len(vector)), np.arange(len(mean))
    pull = take(information, states, places) @ root
    whitening = _whitening(root.T @ take(pull, places, draws))
    half, covariance = pull @ whitening.T, whitening.T @ whitening
    drawn = covariance @ (mean - root.T @ _entries(vector, places))
    _subtract_square(information, half)
    _shift(vector, states, 1.0, pull @ drawn)
    return whitening.T @ half.T, drawn, covariance


@kernel
def remove_noise(
    mean: Floats,
    covariance: Floats,
    places: Ints,
    root: Floats,
    by_state: Floats,
    noise_mean: Floats,
    noise_covariance: Floats,
) -> tuple[Floats, Floats, Floats]:
    """Undo `add_noise` on the smoothed state: x ← x - L w.

    Returns:
        The mean of w, its covariance, and its covariance with the new x.
    """
    states, draws = np.arange(len(mean)), np.arange(len(noise_mean))
    drawn, shared = by_state @ mean, covariance @ by_state.T
    spread = by_state @ shared
    _shift(drawn, draws, 1.0, noise_mean)
    add(spread, draws, draws, 1.0, noise_covariance)
    _shift(mean, places, -1.0, root @ drawn)
    add(covariance, states, places, -1.0, shared @ root.T)
    add(shared, places, draws, -1.0, root @ spread)
    add(covariance, places, states, -1.0, root @ shared.T)
    return drawn, spread, shared


@kernel
def smoothing_step(
    mean: Floats,
    covariance: Floats,
    places: Ints,
    root: Floats,
    by_state: Floats,
    noise_mean: Floats,
    noise_covariance: Floats,
    back: Floats,
    defect: Floats,
    joint_mean: Floats,
    joint: Floats,
) -> None:
    """Take one object back over a leg, x ← Φ⁻¹ (x - d - L w), and write the law of that x and w."""
    drawn, spread, shared = remove_noise(
        mean, covariance, places, root, by_state, noise_mean, noise_covariance
    )
    _shift(mean, places, -1.0, defect)
    _map(mean, covariance, places, back)
    size = len(places)
    shared, whole = back @ take(shared, places, np.arange(size)), (0, 0, size, size)
    put(joint, 0, 0, take(covariance, places, places), whole)
    put(joint, size, size, spread, whole)
    for row, place in enumerate(places):
        joint_mean[row], joint_mean[size + row] = mean[place], drawn[row]
        for column in range(size):
            joint[row, size + column] = joint[size + column, row] = shared[row, column]


@kernel
def _map(vector: Floats, matrix: Floats, places: Ints, transition: Floats) -> None:
    """Apply a transition to some entries of a vector, and of a symmetric matrix on both sides."""
    states, own = np.arange(len(vector)), np.arange(len(places))
    rows, moved = transition @ take(matrix, places, states), transition @ _entries(vector, places)
    inner = take(rows, own, places) @ transition.T
    for row, place in enumerate(places):
        vector[place] = moved[row]
        for column in range(len(vector)):
            matrix[place, column] = matrix[column, place] = rows[row, column]
    for row, place in enumerate(places):
        for column, other in enumerate(places):
            matrix[place, other] = (inner[row, column] + inner[column, row]) / 2


@kernel
def _whitening(matrix: Floats) -> Floats:
    """Return the inverse of the Cholesky factor of I + matrix, or raise ``LinAlgError``."""
    size = len(matrix)
    for row in range(size):
        matrix[row, row] += 1.0
    found: Floats = inverse_roots(matrix.reshape(1, size, size))[0]
    for row in range(size):
        # No pivot is under 1, unless the matrix is indefinite.
        if not found[row, row] < 10.0:
            raise np.linalg.LinAlgError("A covariance is indefinite")
    return found


@kernel
def _subtract_square(matrix: Floats, root: Floats) -> None:
    for first in range(0, len(matrix), _ROWS_AT_ONCE):
        product, rows = root[first : first + _ROWS_AT_ONCE] @ root.T, matrix[first:]
        for row in range(len(product)):
            for column in range(len(matrix)):
                rows[row, column] -= product[row, column]


@kernel
def _entries(vector: Floats, places: Ints) -> Floats:
    found = np.empty(len(places))
    for row, place in enumerate(places):
        found[row] = vector[place]
    return found


@kernel
def _shift(vector: Floats, places: Ints, factor: float, change: Floats) -> None:
    for row, place in enumerate(places):
        vector[place] += factor * change[row]
