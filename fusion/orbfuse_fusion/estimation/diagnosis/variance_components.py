"""How large each sensor's errors of a track are, learned from all its tracks.

Each error of each track is predicted from everything else, which gives a miss e and a variance
V + v, with v the square of the level. The likelihood of those misses has the same score as
restricted maximum likelihood (Patterson and Thompson 1971). It is Student's, so that a few bad
tracks cannot set the level, and its prior is logistic in the logarithm.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.compiled import kernel
from orbfuse_fusion.estimation.diagnosis.explanation import Explanation
from orbfuse_fusion.estimation.numerical.equations import Equations
from orbfuse_fusion.estimation.numerical.linear_model import LinearModel
from orbfuse_fusion.estimation.numerical.smoother import Gaussian, Posterior
from orbfuse_fusion.estimation.problem.noise import Component, SensorNoise
from orbfuse_fusion.measurements.table import Observable

Key = tuple[str, Observable]

_LOGS = np.linspace(-9.0, 7.0, 49)
_PRIOR_WIDTH, _POOLED = 0.6, 0.7
# The degrees of freedom, and the scale at which that likelihood is unbiased for Gaussian errors.
_FREEDOM, _SCALE = 8.0, 6.4
# A level that is taken too low costs more than one that is taken too high.
_QUANTILE = 0.7
# A track's scatter counts for no more than this, and the declared noise for that.
_MOST_FREEDOM, _DECLARED_FREEDOM = 40.0, 6.0
# A rough track of less than this many times its usual variance may only show a wrong level.
_MODERATE = 300.0


def log_prior(noise: SensorNoise, usual: SensorNoise) -> float:
    """Return the log density of some levels, up to a constant."""
    centres = _centres(usual, noise.ratio)
    return float(
        _log_density(np.log(np.maximum(noise.levels, 1e-300) / np.maximum(centres, 1e-300))).sum()
    )


def without_moderate_findings(explanation: Explanation) -> Explanation:
    """Return an explanation in which the levels must account for all but the worst tracks."""
    usual = explanation.model.usual_variances
    moderate = [
        finding
        for finding in explanation.findings
        if finding.covariances
        and all(np.max(np.diag(c) / usual[p]) < _MODERATE for p, c in finding.covariances.items())
    ]
    return explanation.without(*moderate) if moderate else explanation


def learned(
    noises: Mapping[Key, SensorNoise],
    usual: Mapping[Key, SensorNoise],
    is_free: Mapping[Key, Floats],
    solutions: Iterable[tuple[Explanation, Gaussian]],
) -> dict[Key, SensorNoise]:
    """Return levels that lie halfway, in the logarithm, to those that the solutions call for.

    Args:
        solutions: Each object's explanation, and its biases given all objects.
    """
    misses: defaultdict[tuple[Key, int], list[Floats]] = defaultdict(list)
    scatters: defaultdict[Key, Floats] = defaultdict(lambda: np.zeros(2))
    for explanation, biases in solutions:
        model, posterior = explanation.model, Posterior(explanation.system, biases)
        equations = model.equations
        if not len(equations.sources):
            continue
        for component in Component:
            firsts, found = _misses(equations, posterior, component)
            if component is Component.OFFSET and (model.tracks[1] > 1).any():
                alone = model.tracks[1][equations.piece[firsts]] == 1
                more, shared = _shared_misses(model, posterior)
                firsts, found = np.append(firsts[alone], more), np.hstack([found[:, alone], shared])
            source = equations.source[firsts]
            for place, key in enumerate(equations.sources):
                misses[key, component].append(found[:, source == place])
        for key, sums in zip(equations.sources, _scatters(equations), strict=True):
            scatters[key] += sums
    # A sensor with few tracks is more like the others than like the default, if they are worse.
    excesses = [
        noises[key].levels[Component.OFFSET]
        / _centres(usual[key], noises[key].ratio)[Component.OFFSET]
        for key in scatters
        if is_free[key][Component.OFFSET]
    ]
    better, excess = dict(noises), max(np.median([1.0, *excesses]), 1.0)
    for key, (weight, total) in scatters.items():
        ratio = float(np.exp(total / (weight + _DECLARED_FREEDOM) / 2))
        levels, centres = np.array(noises[key].levels), _centres(usual[key], ratio)
        centres[Component.OFFSET] *= excess**_POOLED
        for component in map(Component, np.flatnonzero(is_free[key]).tolist()):
            own = np.ascontiguousarray(np.hstack(misses[key, component]))
            wanted = _level(centres[component], levels[component], own)
            levels[component] = np.sqrt(levels[component] * wanted)
        better[key] = replace(noises[key], ratio=ratio, levels=tuple(levels.tolist()))
    return better


def _centres(usual: SensorNoise, ratio: float) -> Floats:
    """Return the prior medians. A sensor that is noisier than declared is so in every way."""
    scaled = np.arange(len(Component)) < Component.TIME_OFFSET
    return np.asarray(usual.levels * np.where(scaled, max(ratio / usual.ratio, 1.0), 1.0))


def _log_density(logs: Floats) -> Floats:
    return np.asarray(-2 * np.logaddexp(logs / _PRIOR_WIDTH / 2, -logs / _PRIOR_WIDTH / 2))


_LOG_PRIORS = _log_density(_LOGS)


@kernel
def _level(centre: float, level: float, misses: Floats) -> float:
    """Return a quantile of a level's posterior, given each draw's information and score."""
    logs, top = _LOG_PRIORS.copy(), -np.inf
    for place in range(len(logs)):
        own = (centre * math.exp(_LOGS[place])) ** 2
        for draw in range(misses.shape[1]):
            information, score = misses[0, draw], misses[1, draw]
            if information > 0:
                variance = own + max(1 / information - level**2, 1e-6 / information)
                square = (score / information) ** 2 / variance
                cost = math.log(variance) + (_FREEDOM + 1) * math.log1p(square / _SCALE)
                logs[place] -= cost / 2
        top = max(top, logs[place])
    below, total = np.empty(len(logs)), 0.0
    for place in range(len(logs)):
        chance = math.exp(logs[place] - top)
        below[place], total = total + chance / 2, total + chance
    wanted, place = _QUANTILE * total, 1
    while place < len(logs) - 1 and below[place] < wanted:
        place += 1
    share = min(max((wanted - below[place - 1]) / (below[place] - below[place - 1]), 0.0), 1.0)
    return centre * math.exp(_LOGS[place - 1] + share * (_LOGS[place] - _LOGS[place - 1]))


def _misses(
    equations: Equations, posterior: Posterior, component: Component
) -> tuple[Ints, Floats]:
    """Return the first equation of each draw of a component, and its information and score."""
    scores, information = posterior.pieces
    by_row = np.sum(equations.shape(component) * information, axis=2)[equations.mask]
    firsts, draw = equations.draws[component]
    pulls = equations.columns[component] * scores[equations.mask]
    return firsts, np.array([np.bincount(draw, by_row), np.bincount(draw, pulls)])


def _shared_misses(model: LinearModel, posterior: Posterior) -> tuple[Ints, Floats]:
    """Return the same for the offsets of the tracks that have several pieces, each as one draw."""
    equations = model.equations
    tracks, counts = (part[equations.piece] for part in model.tracks)
    rows = np.flatnonzero(counts > 1)
    keys = np.column_stack([tracks, equations.source, equations.groups[Component.OFFSET] % 3])
    _, firsts, draw = np.unique(keys[rows], axis=0, return_index=True, return_inverse=True)
    columns, firsts = np.zeros((len(tracks), len(firsts))), rows[firsts]
    columns[rows, draw] = equations.columns[Component.OFFSET, rows]
    score, joint = posterior.of_columns(equations.padded(columns))
    information = np.diag(joint)
    # The pieces' own offsets stand for only a part of the track's variance.
    lacking = equations.levels(model.noises)[Component.OFFSET] ** 2 * (1 - 1 / counts)
    return firsts, np.array([information, score]) / (1 + np.abs(information) * lacking[firsts])


def _scatters(equations: Equations) -> Floats:
    """Return each source's weight, and its weighted sum of log variances; shape (sources, 2)."""
    firsts = np.unique(equations.series, return_index=True)[1]
    firsts, points = firsts[equations.source[firsts] >= 0], equations.points
    freedom, scatter = (
        points.freedom[equations.point[firsts]],
        points.scatter[equations.point[firsts]],
    )
    weights = np.minimum(freedom, _MOST_FREEDOM)
    # The logarithm of a sample variance is low by about one over its degrees of freedom.
    logs = np.log(np.maximum(scatter, 1e-300)) + 1 / np.maximum(freedom, 1.0)
    source, size = equations.source[firsts], len(equations.sources)
    return np.column_stack(
        [np.bincount(source, weights, size), np.bincount(source, weights * logs, size)]
    )
