"""Which of an object's tracks and orbits make its present orbit: the window of its latest arc.

The choice rests on the dates of the data alone, so it does not depend on the order of arrival.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any

from sqlalchemy import Row

from orbfuse_ccsds import Problem
from orbfuse_fusion.earth.time import DAY_NS, SECOND_NS, format_utc
from orbfuse_fusion.exchange.comparison import Elements, misdated
from orbfuse_fusion.exchange.other_orbits import date_in_doubt
from orbfuse_fusion.jobs.settings import Settings

Rows = Sequence[Row[Any]]

NEVER = 2**62
# A sensor that never lets go of an object makes a pass in each such time.
_LONGEST_PASS_NS = 3600 * SECOND_NS
# Data dated this long after it came is of the future. Less may be a clock or a time zone.
_AHEAD_NS = 2 * DAY_NS
_UNIX_TO_2000_NS = 946_684_800 * SECOND_NS
# No fit crosses so long a silence, and one night after it is more likely misdated than not.
_SILENCE_NS = 90 * DAY_NS
# A window is measured from this many passes before the end, so that strays do not move it.
_CONFIRMING_PASSES = 3
_PASSES_A_SENSOR = 6


@dataclass(frozen=True, slots=True, kw_only=True)
class Window:
    """An object's data as it is to be used.

    Attributes:
        orbits: The priors and references whose dates can be believed.
        foreseen: The states and ephemerides of the future, of which only the burns count.
        doubts: Why each later track or orbit is not used, with the number of its message.
    """

    tracks: Rows = ()
    orbits: Rows = ()
    foreseen: Rows = ()
    doubts: Sequence[tuple[int, Problem]] = field(default_factory=list)


def window_of(name: str, tracks: Rows, orbits: Rows, settings: Settings) -> Window:
    """Return the window, given at least the latest tracks and orbits of an object's arc."""
    reach_ns = round(settings.service.window_days * DAY_NS)
    passes = passes_of(tracks, round(settings.tracking.track_gap_s * 1e9))
    passes.sort(key=lambda own: (_stop(own), own[0].sensor), reverse=True)
    future = [orbit for orbit in orbits if is_future(orbit)]
    future = future if len(future) < len(orbits) else []
    believed = [orbit for orbit in orbits if not (future and is_future(orbit))]
    doubts = [(orbit.message, _foreseen(name, orbit)) for orbit in future if orbit.has_elements]
    while stray := _strays(passes, believed):
        doubts += [(own[0].message, _stray(name, own[0], believed)) for own in stray]
        passes = passes[len(stray) :]
    tracked = _stop(passes[0]) if passes else -NEVER
    doubted = misdated(
        [(orbit.start_tai_ns, orbit.stop_tai_ns) for orbit in believed],
        lambda place: [Elements(*one) for one in believed[place].elements or ()],
        tracked,
    )
    doubts += [
        (believed[n].message, date_in_doubt(name, believed[n].start_tai_ns)) for n in doubted
    ]
    believed = [orbit for place, orbit in enumerate(believed) if place not in doubted]
    newest = max((orbit.start_tai_ns for orbit in believed), default=-NEVER)
    if newest - tracked > reach_ns and settings.filter.later_orbits:
        passes = []
    count = _length(passes, believed, settings)
    # A reference may come weeks late, and calibrates only the tracks of its own time.
    known = max((orbit.stop_tai_ns for orbit in believed if orbit.reference), default=-NEVER)
    later = sum(own[0].start_tai_ns > known for own in passes)
    if 0 < later < len(passes) and _stop(passes[later]) > _anchor(passes) - reach_ns:
        count = max(count, later + _length(passes[later:], believed, settings))
    kept = passes[:count]
    if known > -NEVER:
        kept += _of_rare_sensors(passes, count, reach_ns)
    return Window(
        tracks=sorted((track for own in kept for track in own), key=attrgetter("id")),
        orbits=believed,
        foreseen=[orbit for orbit in future if not (orbit.has_elements or orbit.reference)],
        doubts=doubts,
    )


def passes_of(tracks: Rows, gap_ns: int) -> list[list[Row[Any]]]:
    """Group stored tracks, since one pass may come in many segments, files or batches."""
    found: list[list[Row[Any]]] = []
    stop = 0
    for track in sorted(tracks, key=attrgetter("sensor", "start_tai_ns", "id")):
        first = found[-1][0] if found else None
        if (
            first is None
            or first.sensor != track.sensor
            or track.start_tai_ns > stop + gap_ns
            or track.start_tai_ns > max(stop, first.start_tai_ns + _LONGEST_PASS_NS)
        ):
            found.append([])
            stop = track.stop_tai_ns
        found[-1].append(track)
        stop = max(stop, track.stop_tai_ns)
    return found


def is_future(part: Row[Any]) -> bool:
    """Tell whether a track or an orbit begins well after it was received."""
    return bool(part.start_tai_ns > tai_ns_of(part.create_us) + _AHEAD_NS)


def tai_ns_of(clock_us: int) -> int:
    """Return a time of the store's clock, but for the leap seconds."""
    return 1000 * clock_us - _UNIX_TO_2000_NS


def distance_ns(orbit: Row[Any], tai_ns: int) -> int:
    """Return how far a time lies outside an orbit's span."""
    return int(max(orbit.start_tai_ns - tai_ns, tai_ns - orbit.stop_tai_ns, 0))


def _stop(tracks: Rows) -> int:
    return int(max(track.stop_tai_ns for track in tracks))


def _anchor(passes: Sequence[Rows]) -> int:
    return _stop(passes[min(_CONFIRMING_PASSES, len(passes)) - 1])


def _gaps(passes: Sequence[Rows]) -> Iterator[int]:
    """Yield the silence after each of some passes, which are the latest first."""
    start = NEVER
    for own in passes:
        yield 0 if start == NEVER else start - _stop(own)
        start = min(start, own[0].start_tai_ns)


def _until_gap(passes: Sequence[Rows], gap_ns: int) -> Sequence[Rows]:
    return passes[: next((n for n, gap in enumerate(_gaps(passes)) if gap > gap_ns), None)]


def _strays(passes: Sequence[Rows], orbits: Rows) -> Sequence[Rows]:
    """Return the latest passes if they seem to be misdated: of the future, or one lone night."""
    if not passes:
        return ()

    def unknown_ns(own: Rows) -> int:
        return min((distance_ns(orbit, own[0].start_tai_ns) for orbit in orbits), default=NEVER)

    # A rehearsal may run on into the future, but not without an orbit or a track to lead there.
    run = _until_gap(passes, _AHEAD_NS)
    if is_future(run[-1][0]) and not all(map(is_future, orbits)):
        return run if unknown_ns(run[-1]) > _AHEAD_NS else ()
    run = _until_gap(passes, _SILENCE_NS)
    if len(run) == len(passes) or _stop(run[0]) - run[-1][0].start_tai_ns > DAY_NS:
        return ()
    earlier_ns = min(map(unknown_ns, passes[len(run) :]))
    return run if unknown_ns(run[0]) > max(_SILENCE_NS, earlier_ns) else ()


def _length(passes: Sequence[Rows], orbits: Rows, settings: Settings) -> int:
    """Return how many of some passes, the latest first, make a window."""
    service = settings.service
    reach_ns, least_ns = service.window_days * DAY_NS, service.smoothing_days * DAY_NS
    newest = max((orbit.stop_tai_ns for orbit in orbits), default=-NEVER)
    for count, (own, gap_ns) in enumerate(zip(passes, _gaps(passes), strict=True)):
        age_ns = _anchor(passes) - _stop(own)
        is_enough = count >= service.window_passes and _stop(passes[0]) - _stop(own) > least_ns
        begins_arc = gap_ns > _SILENCE_NS or min(gap_ns, newest - _stop(own)) > reach_ns
        if is_enough or begins_arc or age_ns > max(reach_ns, least_ns):
            return count
    return len(passes)


def _of_rare_sensors(
    passes: Sequence[list[Row[Any]]], count: int, reach_ns: int
) -> list[list[Row[Any]]]:
    """Return the passes beyond a window that sensors with few in it need for their calibration."""
    seen, found = Counter(own[0].sensor for own in passes[:count]), []
    for own in passes[count:]:
        if _stop(own) > _anchor(passes) - reach_ns and seen[own[0].sensor] < _PASSES_A_SENSOR:
            seen[own[0].sensor] += 1
            found.append(own)
    return found


def _foreseen(name: str, orbit: Row[Any]) -> Problem:
    when = format_utc(orbit.start_tai_ns, 0)
    cause = f"The elements of {name} are dated {when}, in the future, and are not used"
    return Problem(reason="DATE_IN_FUTURE", cause=cause, remedy="Check the date", object_id=name)


def _stray(name: str, track: Row[Any], orbits: Rows) -> Problem:
    is_far = all(distance_ns(orbit, track.start_tai_ns) > _SILENCE_NS for orbit in orbits)
    when = format_utc(track.start_tai_ns, 0)
    where = "in the future" if is_future(track) else "far from all its other data"
    return Problem(
        reason="PRIOR_TOO_FAR" if is_far else "DATE_IN_FUTURE",
        cause=f"A track of {name} is dated {when}, {where}, and is not used",
        remedy="Check the date. If it is right, push an orbit of that time",
        object_id=name,
        sensor_id=track.sensor,
    )
