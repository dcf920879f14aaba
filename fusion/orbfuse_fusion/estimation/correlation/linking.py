"""Tracks that match no orbit, gathered into the orbits of new objects.

Two tracks give a first orbit, by least squares on SGP4's elements. It takes the other tracks one
at a time, the nearest in time first, for as long as all of them fit. Any two or three tracks of
neighbours can be made to fit, so only an orbit with more counts, and one with few only if no other
orbit claims its tracks.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, combinations, islice, product

import numpy as np
from scipy.special import chdtri

from orbfuse_fusion.arrays import Bools, Floats, Ints
from orbfuse_fusion.earth.constants import EARTH_RADIUS_M
from orbfuse_fusion.earth.time import DAY_NS
from orbfuse_fusion.estimation.correlation import hypotheses, likelihood
from orbfuse_fusion.estimation.correlation.attributables import Attributables
from orbfuse_fusion.estimation.correlation.orbits import DECAY, ECCENTRICITY, MOTION, SIZE, Orbits
from orbfuse_fusion.estimation.correlation.screening import screen_one
from orbfuse_fusion.estimation.correlation.starts import ANY_SHAPE, Start, Starts, prior_sigmas
from orbfuse_fusion.estimation.least_squares import Factor, Rows, minimise

# An orbit is refused if a true one would fit as badly only this often.
_FALSE_ALARM = 1e-3
_STARTS_TRIED, _TRACKS_COMPARED, _REFUSALS = 3, 8, 3
# With this many spare tracks an orbit is beyond doubt. It takes the rest as any other does.
_SPARE_TRACKS = 3
# Of two tracks that cannot both be the object's, neither is taken at lower odds than these.
_LOG_ODDS = math.log(100)
_LOWEST_M = EARTH_RADIUS_M + 100e3
# Tracks are of one time if the object moves by less than this between them.
_SAME_TIME_RAD = 0.1
# The share of a new object's possible drag that sets its process noise.
_TYPICAL_DRAG = 0.2


@dataclass(frozen=True, slots=True, eq=False)
class Linked:
    """Tracks, and the one orbit that fits them, with its covariance and its chi-square."""

    tracks: tuple[int, ...]
    orbit: Orbits
    cost: float


def link(
    tracks: Attributables, first: Ints, free: Bools, least_tracks: int, window_ns: int
) -> Iterator[Linked]:
    """Yield orbits through free tracks that include one of the first.

    The caller clears ``free`` for the tracks that each orbit takes.
    """
    if np.count_nonzero(free) < least_tracks or not len(first):
        return
    starts, small = Starts(tracks, np.flatnonzero(free)), list[Linked]()
    tried, is_open = set[frozenset[int]](), free.copy()
    has_angles = tracks.rows[:, 1] >= 0
    for guess, track in product((starts.of, starts.eccentric), first.tolist()):
        if not (free[track] and is_open[track]):
            continue
        is_near = np.abs(tracks.tai_ns - tracks.tai_ns[track]) < window_ns
        others = np.flatnonzero(free & has_angles & is_near)
        others = others[(others != track) & ~tracks.exclude_each_other(track, others)]
        untried = (
            one for one in guess(track, others) if frozenset((track, one.other)) not in tried
        )
        for start in islice(untried, _STARTS_TRIED):
            if not (found := _grown(tracks, track, start, others, least_tracks + _SPARE_TRACKS)):
                continue
            if (times := _times(tracks, found)) >= least_tracks + _SPARE_TRACKS:
                yield found
                break
            tried.update(map(frozenset, combinations(found.tracks, 2)))
            small.append(found)
            if times >= least_tracks:
                is_open[list(found.tracks)] = False
    for found in sorted(small, key=lambda one: (-len(one.tracks), one.cost)):
        is_enough = free[list(found.tracks)].all() and _times(tracks, found) >= least_tracks
        if is_enough and not any(_is_rival(tracks, other, found, free) for other in small):
            yield found


def _is_rival(tracks: Attributables, other: Linked, found: Linked, free: Bools) -> bool:
    """Tell whether another orbit, with nearly as many tracks, claims some of an orbit's."""
    theirs = {track for track in other.tracks if free[track]}
    is_alike = len(theirs) >= len(found.tracks) - 1
    if not (is_alike and 0 < len(theirs.intersection(found.tracks)) < len(theirs)):
        return False
    return fit(tracks, sorted(theirs.union(found.tracks)), found.orbit, ANY_SHAPE) is None


def link_all(tracks: Attributables) -> list[Linked]:
    """Return the orbits through two or more of one object's tracks, those through most first."""
    everything = np.arange(len(tracks))
    starts, found = Starts(tracks, everything), list[Linked]()
    for track in everything[: 2 * _STARTS_TRIED].tolist():
        others = everything[everything != track]
        guesses = (islice(of(track, others), _STARTS_TRIED) for of in (starts.of, starts.eccentric))
        grown = (_grown(tracks, track, start, others, len(tracks)) for start in chain(*guesses))
        found += filter(None, grown)
        if any(len(one.tracks) == len(tracks) for one in found):
            break
    return sorted(found, key=lambda one: (-len(one.tracks), one.cost))


def fit(
    tracks: Attributables, members: Sequence[int], start: Orbits, eccentricity_sigma: float
) -> Linked | None:
    """Return the orbit through some tracks, at the epoch of a start, if one fits them."""
    which = np.array(members)
    each, tai_ns = start.take(0 * which), tracks.tai_ns[which]
    days = (tai_ns - each.epoch_tai_ns) / DAY_NS
    weights = 1 / prior_sigmas(start, eccentricity_sigma)[0]
    is_held = np.isin(np.arange(SIZE), [*range(SIZE)[ECCENTRICITY], DECAY])
    decay_m = _TYPICAL_DRAG * hypotheses.unknown_decay_m(each)
    process_noise = hypotheses.process_noise(each, days, decay_m)
    latest: list[Rows] = []

    def placed(vector: Floats) -> Orbits:
        return each.with_vector(np.tile(vector, (len(which), 1)))

    def rows(vector: Floats) -> Rows:
        at = likelihood.linearise(tracks, which, placed(vector).at(tai_ns))
        white = likelihood.whitening(at.noise + at.design @ process_noise @ at.design.mT)

        def whitened(residuals: Floats, at_vector: Floats) -> Floats:
            return np.append(np.matvec(white, residuals), -weights * is_held * at_vector)

        def residuals_at(trial: Floats) -> Floats:
            return whitened(likelihood.residuals(tracks, which, placed(trial).at(tai_ns)), trial)

        design = (white @ at.design @ placed(vector).transition(days)).reshape(-1, SIZE)
        design = np.vstack([design, np.diag(weights)])
        latest[:] = [Rows(design, whitened(at.residuals, vector), residuals_at)]
        return latest[0]

    if not np.isfinite(weights).all():
        return None
    minimum = minimise(rows, start.vector[0], tolerance_sigmas=1.0, iteration_limit=8)
    freedom = max(int(tracks.components(which).sum()) - 4, 1)
    if minimum is None or not minimum.cost < chdtri(freedom, _FALSE_ALARM):
        return None
    if not np.isfinite(latest[0].design).all():
        return None
    root = Factor(latest[0].design, np.nan_to_num(latest[0].residuals)).root()
    orbit = replace(start, vector=minimum.values[None], covariance=(root @ root.T)[None])
    if not orbit.axis_m[0] * (1 - orbit.eccentricity[0]) > _LOWEST_M:
        return None
    return Linked(tuple(members), orbit, minimum.cost)


def _grown(
    tracks: Attributables, track: int, start: Start, others: Ints, most: int
) -> Linked | None:
    found, refusals = fit(tracks, [track, start.other], start.orbit, start.eccentricity_sigma), 0
    while found and _times(tracks, found) < most:
        for member in found.tracks:
            others = others[(others != member) & ~tracks.exclude_each_other(member, others)]
        for other, orbit in _next_tracks(tracks, found, others):
            larger = fit(tracks, [*found.tracks, other], orbit, start.eccentricity_sigma)
            others, size = others[others != other], tracks.components(np.array([other])).sum()
            if larger and larger.cost - found.cost < chdtri(size, _FALSE_ALARM):
                found = larger
                break
            if (refusals := refusals + 1) == _REFUSALS:
                return found
        else:
            break
    if found and len(found.tracks) > 2 and start.eccentricity_sigma < ANY_SHAPE:
        return fit(tracks, found.tracks, found.orbit, ANY_SHAPE) or found
    return found


def _next_tracks(
    tracks: Attributables, found: Linked, others: Ints
) -> Iterator[tuple[int, Orbits]]:
    """Yield the tracks that may be an orbit's, the nearest in time first, each with a start."""
    pairs = screen_one(tracks, others, found.orbit)
    apart_ns = np.abs(tracks.tai_ns[pairs.track, None] - tracks.tai_ns[list(found.tracks)])
    pairs = pairs.take(np.argsort(apart_ns.min(axis=1), kind="stable")[:_TRACKS_COMPARED])
    if not len(pairs):
        return
    compared = likelihood.compare(tracks, pairs.track, found.orbit.take(pairs.orbit), pairs.lead_s)
    size = tracks.components(pairs.track).sum(axis=1)
    for place in np.flatnonzero(compared.sigmas**2 < 3 * chdtri(size, likelihood.GATE)).tolist():
        rivals = tracks.exclude_each_other(pairs.track[place], pairs.track)
        rivals[place] = False
        if (compared.log_known[rivals] < compared.log_known[place] - _LOG_ODDS).all():
            back = compared.updated.take([place]).at(found.orbit.epoch_tai_ns)
            yield int(pairs.track[place]), back


def _times(tracks: Attributables, found: Linked) -> int:
    """Count the separate times at which an orbit was seen."""
    days = np.sort(tracks.tai_ns[list(found.tracks)]) / DAY_NS
    return 1 + int(np.sum(np.diff(days) * found.orbit.vector[0, MOTION] > _SAME_TIME_RAD))
