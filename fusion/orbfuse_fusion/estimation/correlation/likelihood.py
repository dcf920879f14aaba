"""The likelihood of tracks under orbits, for many pairs at once.

With a track's whitened residuals ν, their partials A by the elements, and a term of covariance P:

    S = I + A P Aᵀ,   log L = -(νᵀ S⁻¹ ν + log |S|) / 2,   x ← x + P Aᵀ S⁻¹ ν

A track may lie far along its orbit, so A is taken where an iterated Kalman update ends.

A real tracker loses lock now and then. A track that no orbit nearby can follow has its errors
scaled up until one can, so it still finds an object that is alone, and waits among close ones.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri

from orbfuse_fusion.arrays import Bools, Floats, Ints
from orbfuse_fusion.estimation.correlation.attributables import AXIS, POINT, Attributables
from orbfuse_fusion.estimation.correlation.hypotheses import KNOWN, USUAL, predict, theory_error
from orbfuse_fusion.estimation.correlation.orbits import DAY_S, LONGITUDE, MOTION, SIZE, Orbits
from orbfuse_fusion.measurements import model
from orbfuse_fusion.measurements.sensors import BiasKind

# A track is refused if its own object would miss by as much only this often.
GATE = 1e-5
_ITERATION_LIMIT = 6
# After a step shorter than this, in radians of any element, the problem is linear.
_LINEAR_RAD = 3e-4
_HOPELESS = 1e3
# The scale of a track's errors has Student's prior with these degrees of freedom, up to a limit.
_SCALE_FREEDOM, _LARGEST_SCALE = 1.0, 100.0
# Beyond this scale a track's errors are anything but Gaussian, and it must not move an orbit.
_ROUGH_SCALE = 3.0


@dataclass(frozen=True, slots=True, eq=False)
class Linearised:
    """Tracks against orbits of their own epochs. A pair whose orbit fails has residuals of NaN.

    Attributes:
        residuals: Shape (n, 12).
        design: Their partials by the elements, with the other sign, shape (n, 12, 7).
        noise: The covariance of the track's errors and of SGP4's, shape (n, 12, 12).
        scale: By how much the track's own errors have been scaled up in that.
    """

    residuals: Floats
    design: Floats
    noise: Floats
    scale: Floats


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Comparison:
    """How well each of some pairs agrees.

    Attributes:
        log_known: The log likelihood of the track, if it is of the orbit's object.
        log_unknown: The log density of such tracks from unknown objects near that one.
        fits: The track passes the gate, under the likeliest size of the orbit's error.
        sigmas: How far the orbit would have to move, in its usual error.
        updated: The orbit at the track's time, once it has taken it. A rough track changes none.
    """

    log_known: Floats
    log_unknown: Floats
    fits: Bools
    sigmas: Floats
    updated: Orbits


def residuals(tracks: Attributables, which: Ints, orbits: Orbits) -> Floats:
    """Return the residuals (n, 12) of some tracks against orbits of their own epochs."""
    rows = tracks.rows[which]
    states = _in_gcrf(tracks, which, orbits.states(_seconds(tracks, which)))[rows >= 0]
    found = np.zeros((*rows.shape, 2))
    found[rows >= 0] = model.residuals(tracks.geometry.take(rows[rows >= 0]), states)
    return found[:, POINT, AXIS]


def linearise(tracks: Attributables, which: Ints, orbits: Orbits) -> Linearised:
    """Return the same with their partials and their noise."""
    rows = tracks.rows[which]
    states, partials = orbits.linearised(_seconds(tracks, which))
    present, turn = rows >= 0, tracks.from_teme[which]
    misses, by_state, by_bias = model.linearise(
        tracks.geometry.take(rows[present]), _in_gcrf(tracks, which, states)[present]
    )
    by_teme = (by_state.reshape(-1, 4, 3) @ turn[np.nonzero(present)[0]]).reshape(-1, 2, 6)
    columns = np.zeros((*rows.shape, 2, SIZE + 2))
    columns[present] = np.dstack([by_teme @ partials[present], by_bias[..., BiasKind.TIME], misses])
    columns = columns[:, POINT, AXIS]
    failed = ~np.isfinite(columns).all(axis=(1, 2))
    columns[failed] = 0.0
    columns[failed, :, -1] = np.nan
    design, lag = columns[..., :SIZE], columns[..., SIZE] * tracks.time_sigma_s[which, None]
    noise = tracks.noise[which] + lag[:, :, None] * lag[:, None]
    noise += design @ np.nan_to_num(theory_error(orbits)) @ design.mT
    return Linearised(columns[..., -1], design, noise, np.ones(len(which)))


def whitening(noise: Floats) -> Floats:
    """Return matrices W with W N Wᵀ = I, for covariances N of shape (..., k, k)."""
    scale = np.sqrt(np.einsum("...ii->...i", noise))[..., None, :]
    correlation = noise / scale / scale.mT + 1e-12 * np.eye(noise.shape[-1])
    try:
        root = np.linalg.cholesky(correlation)
    except np.linalg.LinAlgError:
        # One wild pair, whose covariance rounding has spoilt, must not stop the others.
        values, axes = np.linalg.eigh(np.nan_to_num(correlation, posinf=0.0, neginf=0.0))
        root = np.linalg.cholesky(axes * values.clip(1e-9, 1e3)[..., None, :] @ axes.mT)
    return np.asarray(np.linalg.inv(root) / scale)


def log_densities(misses: Floats, covariances: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the log densities of Gaussians but for 2π, the chi-squares, and the `whitening`."""
    white = whitening(covariances)
    squares = np.nan_to_num(np.sum(np.matvec(white, misses) ** 2, axis=-1), nan=np.inf)
    return np.log(np.einsum("...ii->...i", white)).sum(axis=-1) - squares / 2, squares, white


def compare(tracks: Attributables, which: Ints, orbits: Orbits, lead_s: Floats) -> Comparison:
    """Compare each of some tracks with its orbit, whose object seems to be so far ahead."""
    prediction, given = predict(orbits, tracks.tai_ns[which]), orbits
    orbits, terms = prediction.orbits, np.nan_to_num(prediction.covariances)
    offset = np.zeros((len(which), SIZE))
    offset[:, LONGITUDE] = orbits.vector[:, MOTION] * lead_s / DAY_S
    at = iterated(tracks, which, orbits, terms[:, :KNOWN].sum(axis=1), offset, terms[:, -1])

    seen = at.design[:, None] @ terms
    misses = at.residuals[:, None] - np.matvec(at.design[:, None], prediction.offsets)
    logs, squares, white = log_densities(misses, at.noise[:, None] + seen @ at.design.mT[:, None])
    logs += prediction.log_shares - _SCALE_FREEDOM * np.log(at.scale)[:, None]
    log_known = np.logaddexp.reduce(logs[:, :KNOWN], axis=1)
    likeliest = squares[np.arange(len(which)), logs[:, :KNOWN].argmax(axis=1)]

    # The updates under each term are merged into one Gaussian with their mean and covariance.
    weights = np.exp(logs[:, :KNOWN] - log_known[:, None])
    gains = (white @ seen)[:, :KNOWN]
    steps = np.vecmat(np.matvec(white, misses)[:, :KNOWN], gains)
    steps += prediction.offsets[:, :KNOWN]
    step = np.vecmat(weights, steps)
    apart = steps - step[:, None]
    each = terms[:, :KNOWN] - gains.mT @ gains + apart[..., None] * apart[..., None, :]
    updated = replace(
        orbits,
        vector=orbits.vector + step,
        covariance=np.einsum("nk,nkij->nij", weights, each),
        untested=np.zeros(len(which), dtype=np.bool_),
    )
    rough = np.flatnonzero(at.scale > _ROUGH_SCALE)
    updated.put(rough, given.take(rough))
    return Comparison(
        log_known=log_known,
        log_unknown=np.logaddexp.reduce(logs[:, KNOWN:], axis=1),
        fits=likeliest < chdtri(tracks.components(which).sum(axis=1), GATE),
        sigmas=np.sqrt(squares[:, USUAL]),
        updated=updated,
    )


def iterated(
    tracks: Attributables,
    which: Ints,
    orbits: Orbits,
    covariance: Floats,
    offset: Floats,
    nearby: Floats | None = None,
) -> Linearised:
    """Linearise where each orbit meets its track, and refer the residuals to where it began.

    Args:
        offset: Where to start, from the orbits' vectors.
        nearby: A covariance of orbits, one of which follows the track if its errors are right.
    """
    count, active = len(which), np.arange(len(which))
    found = Linearised(*(np.empty((count, *shape)) for shape in ([12], [12, SIZE], [12, 12], [])))
    for iteration in range(_ITERATION_LIMIT):
        some = orbits.take(active)
        at = linearise(tracks, which[active], some.with_vector(some.vector + offset[active]))
        innovation = at.residuals + np.matvec(at.design, offset[active])
        if nearby is not None:
            at = _rescaled(tracks, which[active], at, innovation, nearby[active])
        found.residuals[active], found.design[active] = innovation, at.design
        found.noise[active], found.scale[active] = at.noise, at.scale
        seen = at.design @ covariance[active]
        white = whitening(at.noise + seen @ at.design.mT)
        whitened = np.matvec(white, innovation)
        step = np.vecmat(whitened, white @ seen) - offset[active]
        offset[active] += step
        goes_on = np.abs(step[:, LONGITUDE:6]).max(axis=1) > _LINEAR_RAD
        goes_on &= (np.vecdot(whitened, whitened) < _HOPELESS) | (iteration == 0)
        if not len(active := active[goes_on]):
            break
    return found


def _rescaled(
    tracks: Attributables, which: Ints, at: Linearised, innovation: Floats, nearby: Floats
) -> Linearised:
    squares = log_densities(innovation, at.noise + at.design @ nearby @ at.design.mT)[1]
    freedom = np.maximum(tracks.components(which).sum(axis=1) - 6, 2)
    variance = (_SCALE_FREEDOM + squares) / (_SCALE_FREEDOM + freedom)
    variance = variance.clip(1, _LARGEST_SCALE**2)
    own = tracks.noise[which] * tracks.components(which)[:, None]
    noise = at.noise + (variance[:, None, None] - 1) * own
    return replace(at, noise=noise, scale=np.sqrt(variance))


def _seconds(tracks: Attributables, which: Ints) -> Floats:
    rows = tracks.rows[which]
    seconds = (tracks.geometry.tai_ns[rows] - tracks.tai_ns[which, None]) / 1e9
    return np.where(rows >= 0, seconds, np.nan)


def _in_gcrf(tracks: Attributables, which: Ints, teme: Floats) -> Floats:
    turned = teme.reshape(len(which), -1, 3) @ tracks.from_teme[which].mT
    return np.asarray(turned.reshape(teme.shape))
