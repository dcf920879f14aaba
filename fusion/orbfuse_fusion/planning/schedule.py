"""Choosing the passes that mounts can follow, one object at a time."""

import bisect
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from operator import attrgetter

import numpy as np

from orbfuse_fusion.arrays import Floats
from orbfuse_fusion.planning.passes import Search
from orbfuse_fusion.planning.settings import PassSettings
from orbfuse_fusion.planning.stations import Mount
from orbfuse_fusion.planning.windows import Windows

_CHECK_STEP_S = 1.0
# The object moves on while a track is cut short, so one cut may not be enough.
_MOST_TRIMS = 4
_START, _END = attrgetter("start_s"), attrgetter("end_s")


@dataclass(frozen=True, slots=True, eq=False)
class _Booking:
    """A mount's time on one object, with its azimuth and elevation at both ends."""

    start_s: float
    end_s: float
    first_rad: Floats
    last_rad: Floats


class Diaries:
    """What each mount is to do. A transmitter that serves several stations has one diary."""

    def __init__(self, settings: PassSettings) -> None:
        self._settings = settings
        self._bookings: defaultdict[Mount, list[_Booking]] = defaultdict(list)

    def is_free(self, search: Search, start_s: float, end_s: float) -> bool:
        """Say whether a station has all of a stretch to spare."""
        return self._longest_free(search, start_s, end_s) == (start_s, end_s)

    def book(
        self, search: Search, target: int, start_s: float, end_s: float
    ) -> tuple[float, float] | None:
        """Book as much of a stretch as a station can give it, and return that; or else nothing."""
        start_s, end_s = self._longest_free(search, start_s, end_s)
        mounts, shortest_s = search.station.mounts, self._settings.shortest_track_s
        for _ in range(_MOST_TRIMS):
            if end_s - start_s < shortest_s:
                break
            wanted = _followable(search, target, start_s, end_s)
            start_s, end_s = float(wanted[0].start_s), float(wanted[0].end_s)
            pairs = list(zip(mounts, wanted, strict=True))
            lacking_s = np.max([_lacking_s(m, self._bookings[m], one) for m, one in pairs], axis=0)
            if not lacking_s.any() and end_s - start_s >= shortest_s:
                for mount, booking in pairs:
                    bisect.insort(self._bookings[mount], booking, key=_START)
                return start_s, end_s
            start_s, end_s = start_s + math.ceil(lacking_s[0]), end_s - math.ceil(lacking_s[1])
        return None

    def _longest_free(self, search: Search, start_s: float, end_s: float) -> tuple[float, float]:
        spacing_s, taken = self._settings.spacing_s, list[_Booking]()
        for mount in search.station.mounts:
            diary = self._bookings[mount]
            first = bisect.bisect_right(diary, start_s - spacing_s, key=_END)
            taken += diary[first : bisect.bisect_left(diary, end_s + spacing_s, key=_START)]
        gaps = []
        for booking in sorted(taken, key=_START):
            gaps.append((start_s, booking.start_s - spacing_s))
            start_s = max(start_s, booking.end_s + spacing_s)
        return max([*gaps, (start_s, end_s)], key=lambda gap: gap[1] - gap[0])


def schedule(
    searches: Sequence[Search],
    passes: Sequence[Windows],
    settings: PassSettings,
    worth: Floats | None = None,
) -> list[Windows]:
    """Return each station's tracks.

    Passes are taken in order of time wherever they fit (Losacco and Schirru 2019, section 3.2).

    Args:
        worth: For each object. If given, the worthiest choose first, and none gets a second track
            until all have been offered one.
    """
    offers = np.hstack([_offers(place, windows, settings) for place, windows in enumerate(passes)])
    objects, start_s = offers[2].astype(np.int64), offers[3]
    order = np.argsort(start_s) if worth is None else np.lexsort((start_s, -worth[objects]))
    diaries = Diaries(settings)
    booked: dict[tuple[float, float], tuple[float, float, float]] = {}
    served: set[float] = set()
    for repeats in (True,) if worth is None else (False, True):
        for place, number, target, first_s, last_s in offers[:, order].T.tolist():
            search = searches[int(place)]
            if (place, number) in booked or (target in served and not repeats):
                continue
            if diaries.is_free(search, first_s, last_s) and (
                ends := diaries.book(search, int(target), first_s, last_s)
            ):
                booked[place, number] = (target, *ends)
                served.add(target)
    return [
        windows_of([track for (owner, _), track in booked.items() if owner == place])
        for place in range(len(searches))
    ]


def _offers(place: int, passes: Windows, settings: PassSettings) -> Floats:
    """Cut passes into tracks. The rows are the station, the pass, the object, start and end."""
    counts = np.ceil((passes.end_s - passes.start_s) / settings.longest_track_s).astype(np.int64)
    number = np.arange(len(passes)).repeat(counts)
    piece = np.arange(len(number)) - (np.cumsum(counts) - counts)[number]
    start_s = passes.start_s[number] + piece * settings.longest_track_s
    end_s = np.minimum(start_s + settings.longest_track_s, passes.end_s[number])
    offers = np.array([np.full(len(number), place), number, passes.object[number], start_s, end_s])
    return offers[:, end_s - start_s >= settings.shortest_track_s]


def _followable(search: Search, target: int, start_s: float, end_s: float) -> list[_Booking]:
    """Return for each mount the longest stretch in which the object outruns none of them."""
    seconds = np.linspace(start_s, end_s, math.ceil((end_s - start_s) / _CHECK_STEP_S) + 1)
    states = search.fleet.states(np.full(len(seconds), target), seconds)
    angles = {mount: np.array(mount.look(states)[:2]) for mount in search.station.mounts}
    needed_s = np.max([m.slew_s(a[:, :-1], a[:, 1:]) for m, a in angles.items()], axis=0)
    breaks = np.flatnonzero(np.concatenate([[True], ~(needed_s <= np.diff(seconds)), [True]]))
    longest = np.diff(breaks).argmax()
    first, last = breaks[longest], breaks[longest + 1] - 1
    return [
        _Booking(seconds[first], seconds[last], a[:, first], a[:, last]) for a in angles.values()
    ]


def _lacking_s(mount: Mount, diary: list[_Booking], booking: _Booking) -> list[float]:
    """Return how much time a mount lacks to turn to a booking, and from it to the next."""

    def lack_s(earlier: _Booking, later: _Booking) -> float:
        needed_s = float(mount.slew_s(earlier.last_rad, later.first_rad))
        return max(needed_s - (later.start_s - earlier.end_s), 0.0)

    place = bisect.bisect(diary, booking.start_s, key=_START)
    return [
        lack_s(diary[place - 1], booking) if place else 0.0,
        lack_s(booking, diary[place]) if place < len(diary) else 0.0,
    ]


def windows_of(tracks: Sequence[tuple[float, float, float]]) -> Windows:
    """Return tracks, each an object, a start and an end, as windows."""
    objects, start_s, end_s = np.reshape(sorted(tracks), (-1, 3)).T
    return Windows(objects.astype(np.int64), start_s, end_s)
