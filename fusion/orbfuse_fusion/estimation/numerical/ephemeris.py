"""From the estimates at the nodes to states and covariances at any sample."""

import numpy as np

from orbfuse_fusion.arrays import Bools, Floats, Ints
from orbfuse_fusion.compiled import kernel
from orbfuse_fusion.dynamics.simd import WIDTH, lane, load, pack, store
from orbfuse_fusion.earth.constants import EARTH_GM_M3_S2
from orbfuse_fusion.estimation.numerical.arc import Arc, add_noise
from orbfuse_fusion.estimation.numerical.matrices import blank, in_packs, multiply, put
from orbfuse_fusion.estimation.numerical.smoother import Smoothed


def unobserved(arc: Arc, variances: Floats, covariance: Floats) -> Smoothed:
    """Return the estimates along an arc that has no data, from a covariance at its start."""
    size, roots = arc.motion.size, arc.noise_roots(arc.noise(variances))
    covariances = np.tile(np.eye(2 * size), (len(arc.vectors), 1, 1))
    covariances[0, :size, :size] = covariance
    for leg, (transition, root) in enumerate(zip(arc.transitions, roots, strict=True)):
        covariance = transition @ covariance @ transition.T + root @ root.T
        covariances[leg + 1, :size, :size] = covariance
    means = np.zeros((len(arc.vectors), 2 * size))
    for leg, (transition, defect) in enumerate(zip(arc.transitions, arc.defects, strict=True)):
        means[leg + 1, :size] = transition @ means[leg, :size] + defect
    return Smoothed(means, covariances)


def ephemeris(
    arc: Arc, variances: Floats, smoothed: Smoothed, tai_ns: Ints, of_means: Floats | None = None
) -> tuple[Floats, Floats]:
    """Return GCRF states and covariances at some ascending times, which are among the samples.

    Mapped to its leg's end, the noise so far has the covariance Q(t). Given the whole leg's noise
    L w, its mean is K w, with K = Q(t) L⁻ᵀ, and it scatters about that by Q(t) - K Kᵀ.

    Args:
        of_means: The variances under which the means were found, if not those of the covariances.
    """
    samples = np.searchsorted(arc.tai_ns, tai_ns)
    states, outward = arc.outward(samples)
    size, noise_roots = arc.motion.size, arc.noise_roots(arc.noise(variances))
    whitening = np.linalg.inv(noise_roots).mT
    means, pulls = smoothed.means[:-1], whitening
    if of_means is None or of_means is variances:
        of_means = variances
    else:
        pulls = np.linalg.inv(arc.noise_roots(arc.noise(of_means))).mT
    starts, pulls = np.matvec(arc.transitions, means[:, :size]), np.matvec(pulls, means[:, size:])
    # What the noise of the whole leg would scatter is in Q(t) already.
    excess = smoothed.covariances[:-1] - np.diag(np.arange(2 * size) >= size)
    carried = excess[:, :, :size] @ arc.transitions.mT
    by_state, shared = arc.transitions @ carried[:, :size], 2 * carried[:, size:]
    laws = np.stack([by_state, whitening, shared, excess[:, size:, size:]], axis=1)
    where = arc.effects, arc.leg, arc.firsts, samples, outward
    offsets = _offsets(*where, of_means, starts, pulls)
    covariances = _covariances(*where, variances, np.ascontiguousarray(laws))

    # An object that is late by τ lies off the tangent by τ²/2 times its acceleration and jerk, and
    # the mean of τ⁴ is three times the fourth power of its sigma.
    position, velocity = states[:, :3], states[:, 3:]
    squared, pace = (
        np.vecdot(position, position)[:, None],
        velocity / np.vecdot(velocity, velocity)[:, None],
    )
    turning = velocity - 3 * position * np.vecdot(position, velocity)[:, None] / squared
    curve = -EARTH_GM_M3_S2 / squared**1.5 * np.hstack([position, turning]) / 2
    states = states + offsets + curve * np.vecdot(offsets[:, :3], pace)[:, None] ** 2
    curve *= np.einsum("ni,nij,nj->n", pace, covariances[:, :3, :3], pace)[:, None]
    return states, _definite(covariances + (3 * curve)[:, :, None] * curve[:, None])


def _definite(covariances: Floats) -> Floats:
    """Return symmetric matrices whose correlations keep clear of round-off."""
    if len(thin := _too_thin(covariances).nonzero()[0]):
        sigmas = np.sqrt(np.abs(np.einsum("nii->ni", covariances[thin])))
        scale = sigmas[:, :, None] * sigmas[:, None, :]
        values, vectors = np.linalg.eigh(covariances[thin] / scale)
        mended = vectors * np.maximum(np.abs(values), 1e-12)[:, None] @ vectors.mT * scale
        covariances[thin] = (mended + mended.mT) / 2
    return covariances


@kernel
def _too_thin(covariances: Floats) -> Bools:
    """Mirror each lower triangle, and tell whose L D Lᵀ fails with the diagonal a little less."""
    found, left = np.zeros(len(covariances), dtype=np.bool_), np.empty((6, 6))
    for index in range(len(covariances)):
        for row in range(6):
            for column in range(row + 1):
                value = load(covariances, index, row, column)
                store(value, covariances, index, column, row)
                store(value * (1 - 1e-13 * (row == column)), left, row, column)
        for pivot in range(6):
            found[index] |= load(left, pivot, pivot) <= 0.0
            for row in range(pivot + 1, 6):
                share = load(left, row, pivot) / load(left, pivot, pivot)
                for column in range(pivot + 1, row + 1):
                    value = load(left, row, column) - share * load(left, column, pivot)
                    store(value, left, row, column)
    return found


@kernel
def _offsets(
    effects: Floats,
    legs: Ints,
    firsts: Ints,
    samples: Ints,
    outward: Floats,
    variances: Floats,
    starts: Floats,
    pulls: Floats,
) -> Floats:
    """Return M (Φ x + Q(t) L⁻ᵀ w), given Φ x and L⁻ᵀ w for each leg, which ``starts`` becomes."""
    found, size, done = np.zeros((len(samples), 6)), effects.shape[1], 0
    for place, last in enumerate(samples):
        leg = legs[last]
        for sample in range(max(done, firsts[leg]), last + 1):
            for column in range(size + 1):
                own = column if 6 <= column < size else 0
                lasting = load(effects, sample, own, column) if own else 0.0
                drawn = lasting * load(pulls, leg, own)
                for row in range(6):
                    drawn += load(effects, sample, row, column) * load(pulls, leg, row)
                drawn *= load(variances, sample, column)
                store(load(starts, leg, own) + lasting * drawn, starts, leg, own)
                for row in range(6):
                    value = load(starts, leg, row) + load(effects, sample, row, column) * drawn
                    store(value, starts, leg, row)
        done = last + 1
        for row in range(6):
            total = 0.0
            for k in range(size):
                total += load(outward, place, row, k) * load(starts, leg, k)
            store(total, found, place, row)
    return found


@kernel
def _covariances(
    effects: Floats,
    legs: Ints,
    firsts: Ints,
    samples: Ints,
    outward: Floats,
    variances: Floats,
    laws: Floats,
) -> Floats:
    """Return the symmetric part of M (Q + A + K B + K C Kᵀ) Mᵀ, given each leg's A, L⁻ᵀ, B, C."""
    found, size, done, leg = np.empty((len(samples), 6, 6)), effects.shape[1], 0, -1
    noise, given, rows = blank(size, size), blank(4 * size, size), blank(24, size)
    noise_packs, law, packs = in_packs(noise), in_packs(given), in_packs(rows)
    # The rows hold M, M (Q + A + K B), M K and M K C.
    for place, last in enumerate(samples):
        if legs[last] != leg:
            leg, done = legs[last], firsts[legs[last]]
            noise.fill(0.0)
            for k in range(4):
                put(given, k * size, 0, laws[leg, k], (0, 0, size, size))
        add_noise(noise, effects, variances, done, last + 1)
        put(rows, 0, 0, outward[place], (0, 0, 6, size))
        multiply(packs[6:], rows[:6], noise_packs, 0.0)
        multiply(packs[12:], rows[6:12], law[size : 2 * size], 0.0)
        multiply(packs[6:], rows[:6], law[:size], 1.0)
        multiply(packs[6:], rows[12:18], law[2 * size : 3 * size], 1.0)
        multiply(packs[18:], rows[12:18], law[3 * size :], 0.0)
        done = last + 1
        for row in range(6):
            for column in range(row + 1):
                total = pack(0.0)
                for p in range(packs.shape[1]):
                    total += 0.5 * load(packs, 6 + row, p) * load(packs, column, p)
                    total += 0.5 * load(packs, 6 + column, p) * load(packs, row, p)
                    total += load(packs, 18 + row, p) * load(packs, 12 + column, p)
                value = 0.0
                for j in range(WIDTH):
                    value += lane(total, j)
                store(value, found, place, row, column)
                store(value, found, place, column, row)
    return found
