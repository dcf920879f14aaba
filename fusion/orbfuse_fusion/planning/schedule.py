"""Choosing the passes that mounts can follow, one object at a time."""

import bisect
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from operator import attrgetter

import numpy as np

from orbfuse_fusion.arrays import Floats
from orbfuse_fusion.planning.passes import Search
from orbfuse_fusion.planning.settings import PassSettings
from orbfuse_fusion.planning.stations import Mount
from orbfuse_fusion.planning.windows import Windows

_CHECK_STEP_S = 1.0
_START = attrgetter("start_s")


@dataclass(frozen=True, slots=True, eq=False)
class _Booking:
    """A mount's time on one object, with its azimuth and elevation at both ends."""

    start_s: float
    end_s: float
    first_rad: Floats
    last_rad: Floats


def schedule(
    searches: Sequence[Search],
    passes: Sequence[Windows],
    settings: PassSettings,
    worth: Floats | None = None,
) -> list[Windows]:
    """Return each station's tracks. A transmitter that serves several has one diary.

    Passes are taken in order of time wherever they fit (Losacco and Schirru 2019, section 3.2).

    Args:
        worth: For each object. If given, the worthiest choose first, and none gets a second track
            until all have been offered one.
    """
    offers = np.hstack([_offers(place, windows, settings) for place, windows in enumerate(passes)])
    objects, start_s = offers[2].astype(np.int64), offers[3]
    order = np.argsort(start_s) if worth is None else np.lexsort((start_s, -worth[objects]))
    diaries: defaultdict[Mount, list[_Booking]] = defaultdict(list)
    booked: dict[tuple[float, float], tuple[float, float, float]] = {}
    served: set[float] = set()
    for repeats in (True,) if worth is None else (False, True):
        for place, number, target, first_s, last_s in offers[:, order].T.tolist():
            search = searches[int(place)]
            if (place, number) in booked or (target in served and not repeats):
                continue
            mounts = search.station.mounts
            if not all(_is_free(diaries[mount], first_s, last_s, settings) for mount in mounts):
                continue
            wanted = _followable(search, int(target), first_s, last_s)
            if wanted[0].end_s - wanted[0].start_s >= settings.shortest_track_s and all(
                _has_time_to_turn(mount, diaries[mount], booking)
                for mount, booking in zip(mounts, wanted, strict=True)
            ):
                for mount, booking in zip(mounts, wanted, strict=True):
                    bisect.insort(diaries[mount], booking, key=_START)
                booked[place, number] = (target, wanted[0].start_s, wanted[0].end_s)
                served.add(target)
    return [
        _windows([track for (owner, _), track in booked.items() if owner == place])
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


def _is_free(diary: list[_Booking], start_s: float, end_s: float, settings: PassSettings) -> bool:
    after = bisect.bisect_left(diary, end_s + settings.spacing_s, key=_START)
    return not after or diary[after - 1].end_s + settings.spacing_s <= start_s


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


def _has_time_to_turn(mount: Mount, diary: list[_Booking], booking: _Booking) -> bool:
    place = bisect.bisect(diary, booking.start_s, key=_START)
    run = [*diary[max(place - 1, 0) : place], booking, *diary[place : place + 1]]
    return all(
        mount.slew_s(earlier.last_rad, later.first_rad) <= later.start_s - earlier.end_s
        for earlier, later in pairwise(run)
    )


def _windows(tracks: list[tuple[float, float, float]]) -> Windows:
    objects, start_s, end_s = np.reshape(sorted(tracks), (-1, 3)).T
    return Windows(objects.astype(np.int64), start_s, end_s)
