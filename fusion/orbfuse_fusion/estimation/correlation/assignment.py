"""The probability of each pair, when two tracks of one time and sensor cannot be one object.

A joint hypothesis gives each track one object or none, and its weight is the product of their
likelihoods. A pair's probability is the share of the hypotheses that hold it, as in the joint
probabilistic data association of Fortmann, Bar-Shalom and Scheffe (1983).
"""

import math
from collections import defaultdict
from itertools import combinations
from typing import NamedTuple

import numpy as np

from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.estimation.correlation.attributables import Attributables

# Pairs below this share of their track's likelihood cannot change another track's odds.
_NEGLIGIBLE = 1e-9
_MOST_HYPOTHESES = 50_000
_MOST_CANDIDATES = 5


class Candidate(NamedTuple):
    """An object that a track may be of, by its row in the catalogue, and its miss in sigmas."""

    object: int
    probability: float
    sigmas: float


def ranked(
    track: Ints, objects: Ints, chances: Floats, sigmas: Floats
) -> dict[int, list[Candidate]]:
    """Return the first few candidates of each track among some pairs, the likeliest first."""
    found: dict[int, list[Candidate]] = {one: [] for one in track.tolist()}
    order = np.lexsort((sigmas, -chances.round(6)))
    columns = (column[order].tolist() for column in (track, objects, chances, sigmas))
    for one, number, chance, miss in zip(*columns, strict=True):
        if math.isfinite(miss) and len(found[one]) < _MOST_CANDIDATES:
            found[one].append(Candidate(number, chance, miss))
    return found


def probabilities(
    tracks: Attributables, track: Ints, objects: Ints, log_known: Floats, log_unknown: Floats
) -> Floats:
    """Return the posterior probability of each pair of a track and an object."""
    some, place = np.unique(track, return_inverse=True)
    total = np.full(len(some), -np.inf)
    np.logaddexp.at(total, place, np.logaddexp(log_known, log_unknown))
    alone, unknown = (np.nan_to_num(np.exp(log - total[place])) for log in (log_known, log_unknown))
    of_track, of_object = defaultdict(list), defaultdict(list)
    for pair in np.flatnonzero(alone > _NEGLIGIBLE).tolist():
        of_track[place[pair]].append(pair)
        of_object[objects[pair], tracks.sensor[track[pair]]].append(pair)
    rivals = defaultdict(set)
    for one, other in (two for pairs in of_object.values() for two in combinations(pairs, 2)):
        if tracks.exclude_each_other(track[one], track[other]):
            rivals[place[one]].add(place[other])
            rivals[place[other]].add(place[one])

    joint, none = alone.copy(), np.bincount(place, unknown) + _NEGLIGIBLE
    for first in rivals:
        group = _around(first, rivals, of_track)
        weights = np.ones(())
        for member in group:
            weights = np.multiply.outer(weights, np.append(alone[of_track[member]], none[member]))
        # The last choice of each track is no object, which any number may share.
        grids = np.ix_(*(np.append(objects[of_track[m]], -1 - m) for m in group))
        for one, other in combinations(range(len(group)), 2):
            if group[other] in rivals[group[one]]:
                weights = weights * (grids[one] != grids[other])
        own = weights.reshape(len(weights), -1).sum(axis=1)
        joint[of_track[first]] = own[:-1] / own.sum()
    return np.asarray(joint)


def _around(first: int, rivals: dict[int, set[int]], pairs: dict[int, list[int]]) -> list[int]:
    """Return a track and its rivals, the nearest first, as far as they can be enumerated."""
    group, count = [first], len(pairs[first]) + 1
    for member in group:
        for other in sorted(rivals[member].difference(group)):
            if count * (len(pairs[other]) + 1) <= _MOST_HYPOTHESES:
                group.append(other)
                count *= len(pairs[other]) + 1
    return group
