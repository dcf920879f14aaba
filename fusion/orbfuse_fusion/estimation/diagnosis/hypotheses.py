"""The causes of a misfit that lie with one object, each scored at every place at once."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import log_ndtr

from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.estimation.diagnosis.bayes_factors import (
    Classes,
    error_log_odds,
    ladder,
    log_sum,
    log_sums,
)
from orbfuse_fusion.estimation.numerical.linear_model import LinearModel
from orbfuse_fusion.estimation.numerical.motion import ELEMENTS
from orbfuse_fusion.estimation.numerical.process_noise import DAY_S
from orbfuse_fusion.estimation.numerical.smoother import Posterior
from orbfuse_fusion.estimation.numerical.subject import Subject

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


class _Errors(NamedTuple):
    """Hypotheses that add sizes times columns (h, r, k) to the equations of some pieces."""

    cause: Cause
    pieces: Ints
    columns: Floats
    sizes: Floats
    shares: Floats


@lru_cache(maxsize=4)
def candidates(
    model: LinearModel, posterior: Posterior, burns_per_day: float, least_log_odds: float
) -> tuple[Finding, ...]:
    """Return the hypotheses that reach some odds, the likeliest first."""
    found = list(_of_the_pieces(model, posterior, least_log_odds))
    beaten = max((finding.log_odds for finding in found), default=0.0) - _DEPTH
    found += _of_the_motion(model, posterior, burns_per_day, least_log_odds, beaten)
    if any(finding.log_odds > 0 and is_grave(finding) for finding in found):
        found += _of_the_long_tracks(model, posterior, least_log_odds)
    return tuple(sorted(found, key=lambda finding: -finding.log_odds))


def is_grave(finding: Finding) -> bool:
    """Tell whether a finding is more than a flaw of one track."""
    return finding.cause not in ("rough", "blunder")


def _of_the_motion(
    model: LinearModel, posterior: Posterior, burns_per_day: float, least: float, beaten: float
) -> Iterator[Finding]:
    arc = model.arc
    for cause, classes, expected in _shocks(model, burns_per_day):
        if not len(samples := expected.nonzero()[0]):
            continue
        stride = next((k for k in _STRIDES if len(samples) > k * _LEAST_PROBES), 1)
        samples, sigmas = samples[::stride].copy(), classes.sigmas
        logs = classes.log_odds(arc, posterior, samples, np.add.reduceat(expected, samples))
        heights = log_sums(logs)
        total = log_sum(heights)
        if total + abs(total) / 2 + 1 < max(least, beaten):
            continue
        if stride > 1 and total - heights.max() < _BROAD:
            legs = arc.leg[samples[heights > total - max(total / 2, _DEPTH)]]
            samples = np.flatnonzero(expected * np.isin(arc.leg, [legs - 1, legs, legs + 1]))
            logs = classes.log_odds(arc, posterior, samples, expected[samples])
        if cause in ("radiation", "drag"):
            logs += _log_positive(model, posterior, cause, sigmas)
        if (log_odds := log_sum(logs)) > least:
            weights, variances, chances = np.exp(logs - log_odds), arc.no_variances(), 0 * expected
            variances[samples], chances[samples] = weights @ sigmas**2, weights.sum(axis=1)
            yield Finding(cause=cause, log_odds=log_odds, variances=variances, chances=chances)


@lru_cache(maxsize=4)
def _shocks(model: LinearModel, burns_per_day: float) -> list[tuple[Cause, Classes, Floats]]:
    """Return each cause that can act on the motion, its classes, and its chance by sample."""
    arc, motion = model.arc, model.arc.motion
    rates, habits = motion.options.diagnosis, motion.prior.habits
    at_start, days = 1.0 * (np.arange(len(arc.leg)) == 0), arc.seconds / DAY_S
    # No data speak of what happens after the last node that has any.
    days *= arc.leg < model.subject.node_of_window.max(initial=0)
    thrusts = rates.thrusts_per_day * days
    thrusts[min(1, len(days) - 1)] += 0.5 if "thrusting" in habits else rates.thrusting_share / 2
    wrong_coefficient = (0.9 if "light" in habits else rates.wrong_coefficient_share) * at_start
    expected = {
        "impulse": days * min(burns_per_day, _MOST_EXPECTED / days.sum()),
        "thrust": thrusts,
        "radiation": wrong_coefficient,
        "drag": wrong_coefficient,
        "reference": rates.wrong_reference_share * at_start,
        "prior": rates.wrong_prior_share * at_start,
    }
    return [(cause, own, expected[cause]) for cause, own in _classes(model.subject).items()]


@lru_cache(maxsize=4)
def _classes(subject: Subject) -> dict[Cause, Classes]:
    motion, found = subject.motion, dict[Cause, Classes]()
    rates, settings = motion.options.diagnosis, motion.options.filter

    def spread(places: Ints, sizes: Floats, shapes: Floats) -> Floats:
        sigmas = np.zeros((len(shapes) * len(sizes), motion.size + 1))
        sigmas[:, places] = (shapes[:, None] * sizes[:, None]).reshape(len(sigmas), -1)
        return sigmas

    if settings.detect_changes:
        sizes = ladder(rates.smallest_manoeuvre_m_s, settings.largest_manoeuvre_m_s / 2)
        shapes, shares = map(np.array, zip(*_BURN_DIRECTIONS, strict=True))
        sigmas = spread(np.arange(6), sizes, np.tile(shapes, 2))
        found["impulse"] = Classes(sigmas, shares.repeat(len(sizes)))

        sizes, places = ladder(*_THRUSTS_M_S2), motion.places("empirical")
        shapes, shares = map(np.array, zip(*_THRUST_DIRECTIONS, strict=True))
        sigmas = spread(places, sizes, shapes)
        # It starts at some time since the sample before, and has pushed since then.
        sigmas[:, :6] = np.tile(sigmas[:, places], 2) * motion.sample_ns / 2e9
        found["thrust"] = Classes(sigmas, shares.repeat(len(sizes)))

    for cause in ("radiation", "drag"):
        if len(places := motion.places(cause)):
            sizes = ladder(*_COEFFICIENTS_M2_KG)
            # Air is felt by objects of all kinds, and few of them are very light.
            is_dense = cause == "drag" and "light" not in motion.prior.habits
            shares = sizes ** (-1.0 if is_dense else -0.3)
            found[cause] = Classes(spread(places, sizes, np.ones((1, 1))), shares)

    # Only sensors can outvote a reference, and only if they could be blamed instead.
    is_contested = len(subject.table) > 0 and settings.promote_biases
    if len(places := motion.places("reference")) and is_contested:
        sizes = ladder(*_REFERENCE_ERRORS_M)
        sigmas = spread(places, sizes, np.array([(0.1, 1, 0.1), (0.6, 0.6, 0.6)]))
        found["reference"] = Classes(sigmas, np.ones(len(sigmas)))

    usual = subject.usual_errors_m
    timing, whole = ladder(*_PRIOR_TIMING), ladder(*_PRIOR_WHOLE)
    sigmas = np.vstack(
        [
            spread(np.arange(6), timing, usual * np.array([[0.3, 3e-3, 3e-3, 3e-3, 3e-3, 1]])),
            spread(np.arange(6), whole, usual[None]),
        ]
    )
    # Errors that are smaller than the prior's own sigmas are no surprise, and very large are rare.
    own = np.linalg.norm(np.linalg.inv(subject.apriori.rows[:, :-1])[ELEMENTS], axis=1)
    beyond = np.max(sigmas[:, ELEMENTS] / own, axis=1)
    shares = (beyond > 2) * np.maximum(np.append(timing / 3, whole), 1.0) ** -0.5
    if shares.any():
        found["prior"] = Classes(sigmas[shares > 0], shares[shares > 0])
    return found


def _log_positive(model: LinearModel, posterior: Posterior, name: str, sigmas: Floats) -> Floats:
    """Return the log chance that a coefficient which is let go comes out above its prior."""
    (place,), (scores, roots) = model.arc.motion.places(name), posterior.shocks
    effect = model.arc.effects[0, :, place]
    information = np.sum((roots[0] @ effect) ** 2) + sigmas[:, place] ** -2.0
    return np.asarray(math.log(2) + log_ndtr(scores[0] @ effect / np.sqrt(information)))


def _of_the_pieces(model: LinearModel, posterior: Posterior, least: float) -> Iterator[Finding]:
    for errors in _errors(model):
        for one, log_odds, variance in _scored(errors, *posterior.pieces, least):
            added = {
                int(errors.pieces[one]): variance * errors.columns[one] @ errors.columns[one].T
            }
            yield Finding(cause=errors.cause, log_odds=log_odds, covariances=added)


@lru_cache(maxsize=1)
def _errors(model: LinearModel) -> list[_Errors]:
    """Return what can be wrong with each track, each series, and each point."""
    equations, rates = model.equations, model.arc.motion.options.diagnosis
    index, mask = equations.index, equations.mask
    if not len(index):
        return []
    tracks = np.flatnonzero(equations.source[index[:, 0]] >= 0)
    columns = equations.padded(equations.by_state[:, ELEMENTS])[tracks] * _ASIDE
    sizes = ladder(*_NEIGHBOURS_M)
    shares = rates.foreign_track_share / len(sizes) + 0 * sizes
    foreign = _Errors("foreign", tracks, columns, sizes, shares)

    sizes = ladder(*_ROUGH)
    shares = rates.rough_track_share * 0.5 ** np.arange(1, 1 + len(sizes))
    piece, firsts = equations.piece, np.unique(equations.series, return_index=True)[1]
    own = mask[piece[firsts]] & (
        equations.series[index[piece[firsts]]] == equations.series[firsts, None]
    )
    columns = np.linalg.cholesky(model.covariances)[piece[firsts]] * own[:, :, None]
    columns = np.take_along_axis(columns, np.argsort(~own, kind="stable")[:, None], axis=2)
    columns = np.ascontiguousarray(columns[:, :, : own.sum(axis=1).max()])
    rough = _Errors("rough", piece[firsts], columns, sizes, shares)

    firsts = np.flatnonzero(np.diff(equations.point, prepend=-1))
    own = mask[piece[firsts]] & (
        equations.point[index[piece[firsts]]] == equations.point[firsts, None]
    )
    sigmas = np.sqrt(np.einsum("pii->pi", model.covariances))[piece[firsts]]
    columns = (own * sigmas)[:, :, None] * (np.cumsum(own, axis=1)[:, :, None] == [1, 2])
    shares = rates.blunder_share / len(sizes) + 0 * sizes
    return [foreign, rough, _Errors("blunder", piece[firsts], columns, 2 * sizes, shares)]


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
    units, shares = np.tile(np.eye(6), (len(tracks), 1, 1)), share / len(sizes) + 0 * sizes
    errors = _Errors("foreign", np.arange(len(tracks)), units, sizes, shares)
    for one, log_odds, variance in _scored(errors, scores.reshape(-1, 6), blocks.copy(), least):
        own = {piece: columns[piece, :, one] for piece in tracks[one].tolist()}
        covariances = {piece: variance * a @ a.T for piece, a in own.items()}
        yield Finding(cause="foreign", log_odds=log_odds, covariances=covariances)


def _scored(
    errors: _Errors, scores: Floats, information: Floats, least: float
) -> Iterator[tuple[int, float, float]]:
    """Yield each hypothesis that reaches some odds, those odds, and its size's mean square."""
    if len(errors.pieces) and errors.shares.any():
        logs = error_log_odds(scores, information, *errors[1:])
        odds = log_sums(logs)
        for one in (odds > least).nonzero()[0].tolist():
            yield one, odds[one], np.exp(logs[one] - odds[one]) @ errors.sizes**2
