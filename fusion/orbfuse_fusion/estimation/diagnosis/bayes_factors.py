"""How much likelier the data become if some error is allowed for, at many sizes at once.

A hypothesis adds a Gaussian error A u, with u of unit variance. Given the score s and the
information N of that error under the present model, its log Bayes factor is

    sᵀA (I + AᵀN A)⁻¹ Aᵀs / 2 - ln |I + AᵀN A| / 2

Sizes are spread evenly in the logarithm, as a mixture of such hypotheses a factor of three apart.
"""

import math
from functools import cache

import numpy as np

from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.compiled import kernel, part
from orbfuse_fusion.dynamics.simd import WIDTH, greatest, lane, load, maximum, pack, store
from orbfuse_fusion.estimation.numerical.arc import Arc
from orbfuse_fusion.estimation.numerical.smoother import Posterior

# A term that is smaller by this much in the logarithm is lost in a sum.
_LOST = 37.0
# A product of pivots goes into the logarithm before it can overflow.
_VAST = 1e200


class Classes:
    """Kinds of shock that one cause may bring.

    Attributes:
        sigmas: On each column of the process noise, shape (k, columns).
        log_shares: How common each is, shape (k,).
    """

    def __init__(self, sigmas: Floats, shares: Floats) -> None:
        self.sigmas, self.log_shares = sigmas, np.log(shares / shares.sum())
        self._used = np.flatnonzero(sigmas.any(axis=0))
        self._lanes = np.zeros((len(self._used), -(-len(sigmas) // WIDTH), WIDTH))
        self._lanes.reshape(len(self._used), -1)[:, : len(sigmas)] = sigmas.T[self._used]

    def log_odds(self, arc: Arc, posterior: Posterior, samples: Ints, chances: Floats) -> Floats:
        """Return the log odds of each at some samples, given the chance of any at each."""
        shocks = arc.effects, arc.leg, *posterior.shocks
        return _scan(*shocks, samples, chances, self._used, self._lanes, self.log_shares)


@cache
def ladder(least: float, most: float) -> Floats:
    """Return sizes about a factor of three apart."""
    return np.geomspace(least, max(most, least), max(round(math.log(most / least, 3)), 0) + 1)


def log_sum(logs: Floats) -> float:
    """Return ln Σ exp."""
    return float(log_sums(logs.reshape(1, -1))[0])


@kernel
def log_sums(logs: Floats) -> Floats:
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


@kernel
def error_log_odds(
    scores: Floats,
    information: Floats,
    pieces: Ints,
    columns: Floats,
    sizes: Floats,
    shares: Floats,
) -> Floats:
    """Return the log odds (h, sizes) of errors that add sizes times columns (h, r, k) to pieces."""
    found, (length, most) = np.empty((len(pieces), len(sizes))), columns.shape[1:]
    sigmas, work = np.zeros((most, len(sizes) // WIDTH + 1, WIDTH)), _work(most)
    for place, size in enumerate(sizes):
        for one in range(most):
            store(size, sigmas, one, place // WIDTH, place % WIDTH)
    score, normal, weighted = np.empty(most), np.empty((most, most)), np.empty((most, length))
    for place, piece in enumerate(pieces):
        count = 0
        weighted.fill(0.0)
        normal.fill(0.0)
        score.fill(0.0)
        # The columns are mostly zeros.
        for row in range(length):
            for one in range(most):
                entry = load(columns, place, row, one)
                if entry:
                    count, score[one] = max(count, one + 1), score[one] + entry * scores[piece, row]
                    for other in range(length):
                        more = entry * load(information, piece, row, other)
                        store(load(weighted, one, other) + more, weighted, one, other)
        for row in range(length):
            for other in range(count):
                entry = load(columns, place, row, other)
                for one in range(other, count if entry else 0):
                    more = entry * load(weighted, one, row)
                    store(load(normal, one, other) + more, normal, one, other)
        _log_factors(score[:count], normal, sigmas, work, found[place])
        for size in range(len(sizes)):
            found[place, size] += math.log(shares[size])
    return found


@kernel
def _scan(
    effects: Floats,
    leg: Ints,
    scores: Floats,
    roots: Floats,
    samples: Ints,
    chances: Floats,
    used: Ints,
    sigmas: Floats,
    log_shares: Floats,
) -> Floats:
    size, count = effects.shape[1], len(used)
    found, mapped = np.empty((len(samples), len(log_shares))), np.empty((count, size))
    score, information, work = np.empty(count), np.empty((count, count)), _work(count)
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
        _log_factors(score, information, sigmas, work, found[place])
        log_chance = math.log(chances[place])
        for kind in range(len(log_shares)):
            store(load(found, place, kind) + log_chance + log_shares[kind], found, place, kind)
    return found


@kernel
def _work(count: int) -> Floats:
    return np.empty((count + 2, count, WIDTH))


@part
def _log_factors(
    score: Floats, information: Floats, sigmas: Floats, work: Floats, found: Floats
) -> None:
    """Write the log Bayes factor of each diagonal A, by L D Lᵀ with one of them in each lane.

    Args:
        information: Only its lower triangle counts.
        work: For L, with D⁻¹ on its diagonal; then for L⁻¹ Aᵀs, and for a row of L D.
    """
    solved, scaled = len(work) - 2, len(work) - 1
    for first in range(0, len(found), WIDTH):
        p, gain, volume = first // WIDTH, pack(0.0), pack(1.0)
        own = found[first : first + WIDTH]
        for j in range(len(own)):
            own[j] = 0.0
        for one in range(len(score)):
            sigma = load(sigmas, one, p)
            pull, rest = sigma * load(score, one), sigma * sigma * load(information, one, one)
            floor = maximum(1e-14 * rest, 0.0)
            for other in range(one):
                entry = sigma * load(sigmas, other, p) * load(information, one, other)
                for inner in range(other):
                    entry -= load(work, scaled, inner) * load(work, other, inner)
                share = entry * load(work, other, other)
                store(entry, work, scaled, other)
                store(share, work, one, other)
                pull, rest = pull - share * load(work, solved, other), rest - share * entry
            pivot = 1.0 + maximum(rest, floor)
            store(1.0 / pivot, work, one, one)
            store(pull, work, solved, one)
            gain, volume = gain + pull * pull * load(work, one, one), volume * pivot
            if one == len(score) - 1 or greatest(volume) > _VAST:
                for j in range(len(own)):
                    own[j] += (lane(gain, j) - math.log(lane(volume, j))) / 2
                gain, volume = pack(0.0), pack(1.0)
