"""From the estimates at the nodes to states and covariances at any sample."""

import numpy as np

from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.earth.constants import EARTH_GM_M3_S2
from orbfuse_fusion.estimation.numerical.arc import Arc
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
    offsets, covariances = np.empty((len(samples), 6)), np.empty((len(samples), 6, 6))
    size, edges = arc.motion.size, np.searchsorted(samples, arc.firsts)
    sets = [variances] if of_means is None or of_means is variances else [variances, of_means]
    inverses = [np.linalg.inv(arc.noise_roots(arc.noise(own))).mT for own in sets]
    # What the noise of the whole leg would scatter is in Q(t) already.
    excesses = smoothed.covariances - np.diag(np.arange(2 * size) >= size)
    for leg in np.flatnonzero(np.diff(edges)):
        own = slice(edges[leg], edges[leg + 1])
        so_far = [outward[own] @ arc.noise_until(one, samples[own]) for one in sets]
        # The samples' rows are stacked, so that each product with the leg's matrices is one.
        by_state = outward[own].reshape(-1, size) @ arc.transitions[leg]
        by_noise = [
            noise.reshape(-1, size) @ inverse[leg]
            for noise, inverse in zip(so_far, inverses, strict=True)
        ]
        mean, partials = smoothed.means[leg], np.hstack([by_state, by_noise[0]])
        offsets[own] = (by_state @ mean[:size] + by_noise[-1] @ mean[size:]).reshape(-1, 6)
        weighted = (partials @ excesses[leg]).reshape(-1, 6, 2 * size)
        covariances[own] = weighted @ partials.reshape(weighted.shape).mT
        covariances[own] += so_far[0] @ outward[own].mT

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
    curve *= np.vecdot(pace, np.matvec(covariances[:, :3, :3], pace))[:, None]
    return states, _definite(covariances + 3 * curve[:, :, None] * curve[:, None])


def _definite(covariances: Floats) -> Floats:
    """Return symmetric matrices whose correlations keep clear of round-off."""
    covariances = (covariances + covariances.mT) / 2
    sigmas = np.sqrt(np.abs(np.einsum("nii->ni", covariances)))
    scale = sigmas[:, :, None] * sigmas[:, None, :]
    try:
        np.linalg.cholesky(covariances / scale - 1e-13 * np.eye(6))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(covariances / scale)
        mended = vectors * np.maximum(np.abs(values), 1e-12)[:, None] @ vectors.mT * scale
        return np.asarray((mended + mended.mT) / 2)
    return covariances
