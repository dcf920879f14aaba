"""The causes of a misfit that lie with one object, each scored at every place at once.

A hypothesis adds a Gaussian error A u, with u of unit variance. Given the score s and the
information N of that error under the present model, its log Bayes factor is

    sᵀA (I + AᵀN A)⁻¹ Aᵀs / 2 - ln |I + AᵀN A| / 2

Sizes are spread evenly in the logarithm, as a mixture of such hypotheses a factor of three apart.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Literal

import numpy as np
from scipy.special import log_ndtr

from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.compiled import kernel
from orbfuse_fusion.dynamics.simd import WIDTH, load, maximum, pack, store
from orbfuse_fusion.estimation.numerical.arc import Arc
from orbfuse_fusion.estimation.numerical.linear_model import LinearModel
from orbfuse_fusion.estimation.numerical.motion import ELEMENTS
from orbfuse_fusion.estimation.numerical.process_noise import DAY_S
from orbfuse_fusion.estimation.numerical.smoother import Posterior

Cause = Literal[
    "impulse", "thrust", "radiation", "drag", "prior", "reference", "foreign", "rough", "blunder"
]

# Radial, along and across, with the share of all burns, or thrusts: along the track to keep a
# height or a longitude, across it to keep a plane, and any other.
_BURN_DIRECTIONS = (((0.05, 1, 0.05), 0.5), ((0.05, 0.02, 1), 0.2), ((0.6, 0.6, 0.6), 0.3))
_THRUST_DIRECTIONS = (((0.05, 1, 0.05), 0.75), ((0.6, 0.6, 0.6), 0.25))
# However long the arc, one more burn is no finding unless the data speak for it.
_MOST_EXPECTED = 0.5
_THRUSTS_M_S2 = (3e-7, 3e-4)
_COEFFICIENTS_M2_KG = (0.05, 15.0)
_REFERENCE_ERRORS_M = (3.0, 3000.0)
# In the usual errors of a TLE of its age: of the timing alone, and of everything.
_PRIOR_TIMING, _PRIOR_WHOLE = (0.1, 1000.0), (0.01, 100.0)
# Another object is ahead or behind by this far, and a fifth of that aside.
_NEIGHBOURS_M, _ASIDE = (3e3, 6e6), np.array([0.2, 0.2, 0.2, 0.2, 0.2, 1.0])
# In a track's own errors. Each size is half as frequent as the one before.
_ROUGH = (3.0, 2e5)
# Times are probed at one of these strides, which meet every phase of the orbit in turn. If few
# probes carry the odds, the legs are searched whose log odds are within a depth, or half, of all.
_STRIDES, _LEAST_PROBES, _BROAD, _DEPTH = (29, 17, 11, 5), 80, math.log(8.0), 10.0
# A term that is smaller by this much in the logarithm is lost in a sum.
_LOST = 37.0


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Finding:
    """A hypothesis as it is added to the model, with its sizes and times weighed by the data.

    Attributes:
        log_odds: Against there being no such thing.
        variances: What it adds to the process noise, if anything.
        chances: For those, how likely each sample is to be its time.
        covariances: What it adds to the noise of pieces: of one, or of all those of a track.
        probability: That it is the cause, and not one of its rivals.
        rivalry: Shared by the findings that are rivals for one misfit.
    """

    cause: Cause
    log_odds: float
    variances: Floats | None = None
    chances: Floats | None = None
    covariances: Mapping[int, Floats] = field(default_factory=dict)
    probability: float = 1.0
    rivalry: int = -1

    @property
    def piece(self) -> int:
        """The first piece that it concerns, or -1."""
        return min(self.covariances, default=-1)


@cache
def ladder(least: float, most: float) -> Floats:
    """Return sizes about a factor of three apart."""
    return np.geomspace(least, max(most, least), max(round(math.log(most / least, 3)), 0) + 1)


def log_sum(logs: Floats) -> float:
    """Return ln Σ exp."""
    return float(_log_sums(np.ravel(logs)[None])[0])


@kernel
def _log_sums(logs: Floats) -> Floats:
    """Return ln Σ exp of each row."""
    sums = np.empty(len(logs))
    for row in range(len(logs)):
        top, total = -1e300, 0.0
        for value in logs[row]:
            top = max(top, value)
        for value in logs[row]:
            total += 0.0 if value < top - _LOST else math.exp(value - top)
        sums[row] = top + np.log(total)
    return sums


def candidates(
    model: LinearModel, posterior: Posterior, burns_per_day: float, least_log_odds: float
) -> list[Finding]:
    """Return the hypotheses that reach some odds, the likeliest first."""
    found = list(_of_the_pieces(model, posterior, least_log_odds))
    beaten = max((finding.log_odds for finding in found), default=0.0) - _DEPTH
    found += _of_the_motion(model, posterior, burns_per_day, least_log_odds, beaten)
    if any(finding.log_odds > 0 and is_grave(finding) for finding in found):
        found += _of_the_long_tracks(model, posterior, least_log_odds)
    return sorted(found, key=lambda finding: -finding.log_odds)


def is_grave(finding: Finding) -> bool:
    """Tell whether a finding is more than a flaw of one track."""
    return finding.cause not in ("rough", "blunder")


def _of_the_motion(
    model: LinearModel, posterior: Posterior, burns_per_day: float, least: float, beaten: float
) -> Iterator[Finding]:
    arc = model.arc
    for cause, sigmas, shares, expected in _kinds(model, burns_per_day):
        if not len(samples := np.flatnonzero(expected)):
            continue
        stride = next((k for k in _STRIDES if len(samples) > k * _LEAST_PROBES), 1)
        samples, log_shares = samples[::stride].copy(), np.log(shares / shares.sum())
        logs = _log_factors(arc, posterior, samples, sigmas) + log_shares
        logs += np.log(np.add.reduceat(expected, samples))[:, None]
        heights = _log_sums(logs)
        total = log_sum(heights)
        if total + abs(total) / 2 + 1 < max(least, beaten):
            continue
        if stride > 1 and total - heights.max() < _BROAD:
            legs = arc.leg[samples[heights > total - max(total / 2, _DEPTH)]]
            samples = np.flatnonzero(expected * np.isin(arc.leg, [legs - 1, legs, legs + 1]))
            logs = _log_factors(arc, posterior, samples, sigmas) + log_shares
            logs += np.log(expected[samples, None])
        if cause in ("radiation", "drag"):
            logs += _log_positive(model, posterior, cause, sigmas)
        if (log_odds := log_sum(logs)) > least:
            weights, variances, chances = np.exp(logs - log_odds), arc.no_variances(), 0 * expected
            variances[samples], chances[samples] = weights @ sigmas**2, weights.sum(axis=1)
            yield Finding(cause=cause, log_odds=log_odds, variances=variances, chances=chances)


def _kinds(
    model: LinearModel, burns_per_day: float
) -> Iterator[tuple[Cause, Floats, Floats, Floats]]:
    """Yield each cause, its classes' sigmas (k, columns) and shares, and its chance by sample."""
    arc, motion = model.arc, model.arc.motion
    rates, settings = motion.options.diagnosis, motion.options.filter
    at_start, days = 1.0 * (np.arange(len(arc.leg)) == 0), arc.seconds / DAY_S
    # No data speak of what happens after the last node that has any.
    days *= arc.leg < model.subject.node_of_window.max(initial=0)

    def classes(places: Ints, sizes: Floats, shapes: Floats) -> Floats:
        sigmas = np.zeros((len(shapes) * len(sizes), motion.size + 1))
        sigmas[:, places] = (shapes[:, None] * sizes[:, None]).reshape(len(sigmas), -1)
        return sigmas

    if settings.detect_changes:
        sizes = ladder(rates.smallest_manoeuvre_m_s, settings.largest_manoeuvre_m_s / 2)
        shapes, shares = map(np.array, zip(*_BURN_DIRECTIONS, strict=True))
        sigmas = classes(np.arange(6), sizes, np.tile(shapes, 2))
        expected = days * min(burns_per_day, _MOST_EXPECTED / days.sum())
        yield "impulse", sigmas, shares.repeat(len(sizes)), expected

        sizes, places = ladder(*_THRUSTS_M_S2), motion.places("empirical")
        shapes, shares = map(np.array, zip(*_THRUST_DIRECTIONS, strict=True))
        sigmas = classes(places, sizes, shapes)
        # It starts at some time since the sample before, and has pushed since then.
        sigmas[:, :6] = np.tile(sigmas[:, places], 2) * motion.sample_ns / 2e9
        share = 0.5 if "thrusting" in motion.prior.habits else rates.thrusting_share / 2
        expected = rates.thrusts_per_day * days
        expected[min(1, len(days) - 1)] += share
        yield "thrust", sigmas, shares.repeat(len(sizes)), expected

    for cause in ("radiation", "drag"):
        if len(places := motion.places(cause)):
            sizes = ladder(*_COEFFICIENTS_M2_KG)
            share = 0.9 if "light" in motion.prior.habits else rates.wrong_coefficient_share
            # Air is felt by objects of all kinds, and few of them are very light.
            shares = sizes ** (-1.0 if cause == "drag" and share < 0.9 else -0.3)
            yield cause, classes(places, sizes, np.ones((1, 1))), shares, share * at_start

    # Only sensors can outvote a reference, and only if they could be blamed instead.
    is_contested = len(model.subject.table) > 0 and settings.promote_biases
    if len(places := motion.places("reference")) and is_contested:
        sizes = ladder(*_REFERENCE_ERRORS_M)
        sigmas = classes(places, sizes, np.array([(0.1, 1, 0.1), (0.6, 0.6, 0.6)]))
        yield "reference", sigmas, np.ones(len(sigmas)), rates.wrong_reference_share * at_start

    usual = model.subject.usual_errors_m
    timing, whole = ladder(*_PRIOR_TIMING), ladder(*_PRIOR_WHOLE)
    sigmas = np.vstack(
        [
            classes(np.arange(6), timing, usual * np.array([[0.3, 3e-3, 3e-3, 3e-3, 3e-3, 1]])),
            classes(np.arange(6), whole, usual[None]),
        ]
    )
    # Errors that are smaller than the prior's own sigmas are no surprise, and very large are rare.
    own = np.linalg.norm(np.linalg.inv(model.prior[:, :-1])[ELEMENTS], axis=1)
    beyond = np.max(sigmas[:, ELEMENTS] / own, axis=1)
    shares = (beyond > 2) * np.maximum(np.append(timing / 3, whole), 1.0) ** -0.5
    if shares.any():
        expected = rates.wrong_prior_share * at_start
        yield "prior", sigmas[shares > 0], shares[shares > 0], expected


def _log_positive(model: LinearModel, posterior: Posterior, name: str, sigmas: Floats) -> Floats:
    """Return the log chance that a coefficient which is let go comes out above its prior."""
    (place,), (scores, roots) = model.arc.motion.places(name), posterior.shocks
    effect = model.arc.effects[0, :, place]
    information = np.sum((roots[0] @ effect) ** 2) + sigmas[:, place] ** -2.0
    return np.asarray(math.log(2) + log_ndtr(scores[0] @ effect / np.sqrt(information)))


def _of_the_pieces(model: LinearModel, posterior: Posterior, least: float) -> Iterator[Finding]:
    equations, rates = model.equations, model.arc.motion.options.diagnosis
    index, mask = equations.index, equations.mask
    if not len(index):
        return
    tracks = np.flatnonzero(equations.source[index[:, 0]] >= 0)
    columns = equations.padded(equations.by_state[:, ELEMENTS])[tracks] * _ASIDE
    sizes = ladder(*_NEIGHBOURS_M)
    share = rates.foreign_track_share / len(sizes)
    yield from _scored("foreign", posterior, tracks, columns, sizes, share + 0 * sizes, least)

    sizes = ladder(*_ROUGH)
    shares = 0.5 ** np.arange(1, 1 + len(sizes))
    piece, firsts = equations.piece, np.unique(equations.series, return_index=True)[1]
    own = mask[piece[firsts]] & (
        equations.series[index[piece[firsts]]] == equations.series[firsts, None]
    )
    columns = np.linalg.cholesky(model.covariances)[piece[firsts]] * own[:, :, None]
    columns = np.take_along_axis(columns, np.argsort(~own, kind="stable")[:, None], axis=2)
    columns = columns[:, :, : own.sum(axis=1).max()]
    share = rates.rough_track_share
    yield from _scored("rough", posterior, piece[firsts], columns, sizes, share * shares, least)

    firsts = np.flatnonzero(np.diff(equations.point, prepend=-1))
    own = mask[piece[firsts]] & (
        equations.point[index[piece[firsts]]] == equations.point[firsts, None]
    )
    sigmas = np.sqrt(np.einsum("pii->pi", model.covariances))[piece[firsts]]
    columns = (own * sigmas)[:, :, None] * (np.cumsum(own, axis=1)[:, :, None] == [1, 2])
    shares = rates.blunder_share * np.ones(len(sizes)) / len(sizes)
    yield from _scored("blunder", posterior, piece[firsts], columns, 2 * sizes, shares, least)


def _of_the_long_tracks(
    model: LinearModel, posterior: Posterior, least: float
) -> Iterator[Finding]:
    """Yield the tracks of several pieces that one other object would explain."""
    equations, (track, counts) = model.equations, model.tracks
    share, sizes = model.arc.motion.options.diagnosis.foreign_track_share, ladder(*_NEIGHBOURS_M)
    tracks = [np.flatnonzero(track == one) for one in np.unique(track[counts > 1])]
    if not (tracks and share):
        return
    # The neighbour's elements differ at the track's first node, and are carried on from there.
    by_state = equations.padded(equations.by_state[:, ELEMENTS])
    columns = np.zeros((*equations.mask.shape, len(tracks), 6))
    for place, pieces in enumerate(tracks):
        apart, node = np.diag(_ASIDE), model.piece_nodes[pieces[0]]
        for piece in pieces:
            for transition in model.arc.transitions[node : (node := model.piece_nodes[piece])]:
                apart = transition[ELEMENTS, ELEMENTS] @ apart
            columns[piece, :, place] = by_state[piece] @ apart
    scores, information = posterior.of_columns(columns.reshape(*equations.mask.shape, -1))
    blocks = np.einsum("titj->tij", information.reshape(len(tracks), 6, len(tracks), 6))
    odds, variances = _mixture(scores.reshape(-1, 6), blocks, sizes, share / len(sizes) + 0 * sizes)
    for place in np.flatnonzero(odds > least).tolist():
        own = {piece: columns[piece, :, place] for piece in tracks[place].tolist()}
        covariances = {piece: variances[place] * a @ a.T for piece, a in own.items()}
        yield Finding(cause="foreign", log_odds=odds[place], covariances=covariances)


def _scored(
    cause: Cause,
    posterior: Posterior,
    pieces: Ints,
    columns: Floats,
    sizes: Floats,
    shares: Floats,
    least: float,
) -> Iterator[Finding]:
    """Yield hypotheses that add sizes times columns (h, r, k) to the equations of some pieces."""
    if not (len(pieces) and shares.any()):
        return
    scores, information = (part[pieces] for part in posterior.pieces)
    odds, variances = _mixture(
        np.vecmat(scores, columns), columns.mT @ information @ columns, sizes, shares
    )
    for one in np.flatnonzero(odds > least).tolist():
        covariance = variances[one] * columns[one] @ columns[one].T
        yield Finding(cause=cause, log_odds=odds[one], covariances={int(pieces[one]): covariance})


def _mixture(
    scores: Floats, information: Floats, sizes: Floats, shares: Floats
) -> tuple[Floats, Floats]:
    """Return the log odds of errors (h, k) of unknown size, and the mean of that size's square."""
    strengths, axes = np.linalg.eigh(information)
    # What round-off leaves of a direction that the piece alone determines says nothing.
    is_seen = strengths > 1e-13 * np.abs(strengths).max(axis=1, keepdims=True)
    squares = is_seen * np.vecmat(scores, axes) ** 2
    growth = 1 + sizes[:, None, None] ** 2 * (is_seen * strengths)
    logs = np.sum(sizes[:, None, None] ** 2 * squares / growth - np.log(growth), axis=2).T / 2
    logs = np.add(logs, np.log(shares), order="C")
    odds = _log_sums(logs)
    return odds, np.exp(logs - odds[:, None]) @ sizes**2


def _log_factors(arc: Arc, posterior: Posterior, samples: Ints, sigmas: Floats) -> Floats:
    """Return the log Bayes factor of each class of shock at each of some samples."""
    used, (scores, roots) = np.flatnonzero(sigmas.any(axis=0)), posterior.shocks
    lanes = np.zeros((len(used), -(-len(sigmas) // WIDTH), WIDTH))
    lanes.reshape(len(used), -1)[:, : len(sigmas)] = sigmas.T[used]
    found = _scan(arc.effects, arc.leg, scores, roots, samples, used, lanes)
    gains, volumes = found.reshape(2, len(samples), -1)[:, :, : len(sigmas)]
    return np.asarray((gains - np.log(volumes)) / 2)


@kernel
def _scan(
    effects: Floats,
    leg: Ints,
    scores: Floats,
    roots: Floats,
    samples: Ints,
    used: Ints,
    sigmas: Floats,
) -> Floats:
    """Return sᵀA (I + AᵀN A)⁻¹ Aᵀs and |I + AᵀN A|, by L D Lᵀ with a class in each lane."""
    size, count, packs = effects.shape[1], len(used), sigmas.shape[1]
    found, mapped = np.empty((2, len(samples), packs, WIDTH)), np.empty((count, size))
    score, information = np.empty(count), np.empty((count, count))
    solved, scaled, factor = (
        np.empty((count, WIDTH)),
        np.empty((count, WIDTH)),
        np.empty((count, count, WIDTH)),
    )
    for place, sample in enumerate(samples):
        own = leg[sample]
        for one, column in enumerate(used):
            # A column moves the elements, and at most its own parameter.
            lasting = load(effects, sample, column, column) if column >= 6 else 0.0
            total = lasting * load(scores, own, column)
            for inner in range(6):
                total += load(effects, sample, inner, column) * load(scores, own, inner)
            score[one] = total
            for row in range(size):
                total = lasting * load(roots, own, row, column)
                for inner in range(6):
                    total += load(effects, sample, inner, column) * load(roots, own, row, inner)
                store(total, mapped, one, row)
            for other in range(one + 1):
                total = 0.0
                for row in range(size):
                    total += load(mapped, one, row) * load(mapped, other, row)
                store(total, information, one, other)
        for p in range(packs):
            gain, volume = pack(0.0), pack(1.0)
            for one in range(count):
                sigma = load(sigmas, one, p)
                pull, rest = sigma * load(score, one), sigma * sigma * load(information, one, one)
                floor = 1e-14 * rest
                for other in range(one):
                    entry = sigma * load(sigmas, other, p) * load(information, one, other)
                    for inner in range(other):
                        entry -= load(scaled, inner) * load(factor, other, inner)
                    # The diagonal of the factor holds D⁻¹.
                    share = entry * load(factor, other, other)
                    store(entry, scaled, other)
                    store(share, factor, one, other)
                    pull, rest = pull - share * load(solved, other), rest - share * entry
                pivot = 1.0 + maximum(rest, floor)
                store(1.0 / pivot, factor, one, one)
                store(pull, solved, one)
                gain, volume = gain + pull * pull * load(factor, one, one), volume * pivot
            store(gain, found, 0, place, p)
            store(volume, found, 1, place, p)
    return found
