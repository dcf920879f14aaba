"""Tracks against a catalogue, in order of time. Begin here.

A track that is assigned updates its object's orbit, and the tracks that wait are then tried again.
After each day, those that still wait are linked with each other.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Literal, Self

import numpy as np
from scipy.special import chdtri

from orbfuse_fusion.arrays import Bools, Floats, Ints
from orbfuse_fusion.earth.time import DAY_NS
from orbfuse_fusion.estimation.correlation import matching
from orbfuse_fusion.estimation.correlation.assignment import Candidate, probabilities, ranked
from orbfuse_fusion.estimation.correlation.attributables import Attributables
from orbfuse_fusion.estimation.correlation.likelihood import GATE, compare
from orbfuse_fusion.estimation.correlation.linking import Linked, link
from orbfuse_fusion.estimation.correlation.orbits import Orbits
from orbfuse_fusion.estimation.correlation.screening import Pairs, in_slices, screen, screen_one
from orbfuse_fusion.estimation.correlation.settings import CorrelationSettings
from orbfuse_fusion.estimation.correlation.versions import Versions

Status = Literal["associated", "ambiguous", "unknown"]

# Each track of a linked orbit doubles the odds that it is a catalogued neighbour which has not been
# seen meanwhile. A sensor may favour one of two objects, so only so many tracks count.
_MOST_DOUBLINGS = 8


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Correlation:
    """What has become of each track.

    Attributes:
        object: Each track's, or -1. New objects are counted on from the catalogue's last.
        candidates: Each track's, the likeliest first.
        new: The orbits of the new objects, each at its last track.
    """

    object: Ints
    candidates: list[list[Candidate]]
    new: Orbits

    def status(self, track: int) -> Status:
        """Say whether a track has an object, or else whether it is probably of a known one."""
        if self.object[track] >= 0:
            return "associated"
        is_known = sum(one.probability for one in self.candidates[track]) >= 0.5
        return "ambiguous" if is_known else "unknown"


@dataclass(frozen=True, slots=True, eq=False)
class _Open:
    """The pairs of the tracks that wait, each compared with one version of its object's orbit."""

    updated: Orbits
    track: Ints
    object: Ints
    lead_s: Floats
    version: Ints
    log_known: Floats
    log_unknown: Floats
    sigmas: Floats

    @classmethod
    def of(cls, pairs: Pairs) -> Self:
        versions, scores = np.full(len(pairs), -1), np.zeros((3, len(pairs)))
        blank = Orbits.blank(len(pairs))
        return cls(blank, pairs.track, pairs.orbit, pairs.lead_s, versions, *scores)

    def take(self, rows: Bools) -> Self:
        columns = (getattr(self, name)[rows] for name in _COLUMNS)
        return type(self)(self.updated.take(rows), *columns)

    def joined(self, other: Self) -> Self:
        columns = (np.append(getattr(self, name), getattr(other, name)) for name in _COLUMNS)
        return type(self)(Orbits.joined([self.updated, other.updated]), *columns)


_COLUMNS = [field.name for field in fields(_Open)][1:]


# An orbit that has decayed, or a wild trial, gives NaN and is passed over for it.
@np.errstate(all="ignore")
def correlate(
    tracks: Attributables,
    catalogue: Orbits,
    settings: CorrelationSettings,
    *,
    linkable: Bools | None = None,
    fresh: Bools | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Correlation:
    """Assign tracks to a catalogue's objects, and to new ones.

    Args:
        linkable: The tracks that may make a new object; by default none.
        fresh: If given, the others have been tried with each other before.
    """
    correlator, done = _Correlator(tracks, catalogue, settings), 0
    days = (tracks.tai_ns - tracks.tai_ns.min()) // DAY_NS
    first_fresh = 0 if fresh is None else days[fresh].min(initial=days.max() + 1)
    for day in np.unique(days):
        for some in in_slices(tracks, np.flatnonzero(days == day)):
            correlator.take(some)
            if progress:
                progress(done := done + len(some), len(tracks))
        if linkable is not None and day >= first_fresh:
            is_new = fresh is None or day > first_fresh or fresh
            correlator.link(days <= day, linkable, (days == day) & is_new)
    return correlator.result(len(catalogue))


class _Correlator:
    def __init__(
        self, tracks: Attributables, catalogue: Orbits, settings: CorrelationSettings
    ) -> None:
        self._tracks, self._settings = tracks, settings
        self._window_ns = round(settings.window_days * DAY_NS)
        self._versions, self._open = Versions(catalogue, tracks), _Open.of(Pairs.joined([]))
        self._object = np.full(len(tracks), -1)
        self._candidates = dict[int, list[Candidate]]()

    def take(self, which: Ints) -> None:
        """Compare the tracks of a few hours with the latest orbits."""
        tai_ns, versions = self._tracks.tai_ns, self._versions
        pairs = screen(self._tracks, which, versions.latest(), versions.records)
        recent = tai_ns[self._open.track] > tai_ns[which].min() - self._window_ns
        self._open = self._open.take(recent).joined(_Open.of(pairs))
        self._settle(self._open.version < 0)

    def link(self, taken: Bools, linkable: Bools, fresh: Bools) -> None:
        """Link the fresh tracks that wait, with each other and with those taken earlier."""
        tracks, free = self._tracks, taken & linkable & (self._object < 0)
        if not (first := np.flatnonzero(free & fresh)).size:
            return
        recent = taken & (tracks.tai_ns > tracks.tai_ns[first].min() - self._window_ns)
        free &= recent
        for found in link(tracks, first, free, self._settings.least_tracks, self._window_ns):
            free[list(found.tracks)] = False
            if (number := self._adopt(found)) is not None:
                waiting = np.flatnonzero(recent & (self._object < 0))
                pairs = screen_one(tracks, waiting, found.orbit)
                pairs.orbit[:] = number
                stays = (self._object[self._open.track] < 0) & (self._open.object != number)
                self._open = self._open.take(stays).joined(_Open.of(pairs))
                self._settle(self._open.version < 0)
                free &= self._object < 0

    def result(self, known: int) -> Correlation:
        return Correlation(
            object=self._object,
            candidates=[self._candidates.get(track, []) for track in range(len(self._tracks))],
            new=self._versions.latest().take(np.arange(known, len(self._versions))),
        )

    def _settle(self, touched: Bools) -> None:
        """Compare some pairs anew, and assign tracks until no more are clear."""
        while touched.any():
            pairs = self._open
            self._compare(np.flatnonzero(touched))
            is_due = np.isin(pairs.track, pairs.track[touched])
            rivals = pairs.track[np.isin(pairs.object, pairs.object[is_due])]
            rows, chances = np.isin(pairs.track, rivals), np.zeros(len(pairs.track))
            scores = pairs.log_known[rows], pairs.log_unknown[rows]
            chances[rows] = probabilities(
                self._tracks, pairs.track[rows], pairs.object[rows], *scores
            )
            self._candidates |= ranked(
                pairs.track[is_due], pairs.object[is_due], chances[is_due], pairs.sigmas[is_due]
            )
            clear = np.flatnonzero(is_due & (chances >= self._settings.least_probability))
            # An object takes one track at a time, so that the next must agree with it.
            clear = clear[np.argsort(pairs.log_unknown[clear] - pairs.log_known[clear])]
            objects, places = np.unique(pairs.object[clear], return_index=True)
            taken = pairs.track[clear[places]]
            self._versions.add(objects, pairs.updated.take(clear[places]), taken[:, None].tolist())
            self._object[taken] = objects
            self._open = pairs.take(self._object[pairs.track] < 0)
            touched = np.isin(self._open.object, objects)

    def _compare(self, rows: Ints) -> None:
        pairs, tracks, versions = self._open, self._tracks, self._versions
        nearest = versions.nearest(pairs.object[rows], tracks.tai_ns[pairs.track[rows]])
        if len(stale := rows[nearest != pairs.version[rows]]):
            pairs.lead_s[stale[pairs.version[stale] >= 0]] = 0.0
            pairs.version[rows] = nearest
            orbits = versions.orbits(pairs.version[stale])
            found = compare(tracks, pairs.track[stale], orbits, pairs.lead_s[stale])
            pairs.log_known[stale] = np.where(found.fits, found.log_known, -np.inf)
            pairs.log_unknown[stale], pairs.sigmas[stale] = found.log_unknown, found.sigmas
            pairs.updated.put(stale, found.updated)
        pairs.log_known[rows[versions.are_busy(pairs.object[rows], pairs.track[rows])]] = -np.inf

    def _adopt(self, found: Linked) -> int | None:
        """Give linked tracks to a new object, or to one that has left its orbit. None in doubt."""
        members, versions = np.array(found.tracks), self._versions
        latest, first_ns = versions.latest(), self._tracks.tai_ns[members].min()
        others = matching.near(found.orbit, latest)
        is_silent = (latest.epoch_tai_ns[others] < first_ns) | latest.untested[others]
        is_silent &= ~np.isin(others, self._seen_otherwise(found, others, first_ns))
        odds = np.where(is_silent, 2.0 ** min(len(members), _MOST_DOUBLINGS), 1.0)
        is_busy = versions.are_busy(others.repeat(len(members)), np.tile(members, len(others)))
        odds[is_busy.reshape(-1, len(members)).any(axis=1)] = 0.0
        orbits = versions.orbits(
            versions.nearest(others, found.orbit.epoch_tai_ns.repeat(len(others)))
        )
        chances, sigmas = matching.match(found.orbit, orbits, odds)
        if chances.sum() >= 0.5 and chances.max() < self._settings.least_probability:
            return None
        if chances.sum() < 0.5:
            others, sigmas = np.append(others, len(versions)), np.append(sigmas, 0.0)
            chances = np.append(chances, 1 - chances.sum())
        candidates = ranked(0 * others, others, chances, sigmas)[0]
        number = candidates[0].object
        versions.add(np.array([number]), found.orbit, [list(found.tracks)])
        self._object[members] = number
        self._candidates |= dict.fromkeys(found.tracks, candidates)
        return number

    def _seen_otherwise(self, found: Linked, objects: Ints, since_ns: int) -> Ints:
        """Return those of some objects that a waiting track may be of, which is not an orbit's."""
        pairs, tracks = self._open, self._tracks
        rows = np.isin(pairs.object, objects) & np.isfinite(pairs.log_known)
        rows &= (tracks.tai_ns[pairs.track] >= since_ns) & ~np.isin(pairs.track, found.tracks)
        if len(waiting := np.unique(pairs.track[rows])):
            compared = compare(
                tracks, waiting, found.orbit.take(0 * waiting), np.zeros(len(waiting))
            )
            is_own = compared.sigmas**2 < chdtri(tracks.components(waiting).sum(axis=1), GATE)
            rows &= ~np.isin(pairs.track, waiting[is_own])
        return pairs.object[rows]
