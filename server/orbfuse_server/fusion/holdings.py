"""The index of an object's raw data, read in a time that does not grow with its history."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from sqlalchemy import BindParameter, Connection, Row, bindparam, func, select, union

from orbfuse_ccsds import Problem
from orbfuse_fusion.earth.time import DAY_NS
from orbfuse_fusion.jobs.settings import Settings
from orbfuse_server.fusion import probation
from orbfuse_server.fusion.arcs import NEVER, Rows, Window, distance_ns, window_of
from orbfuse_server.store.schema import PRIOR_STANDS, messages, priors, restarts, tracks

BRIGHTNESS_TRACKS = 50
_TRACKS_AT_FIRST, _LATEST_ORBITS, _NEAR_ORBITS = 256, 100, 8
_SPAN = ("id", "message", "fingerprint", "start_tai_ns", "stop_tai_ns", "marking", "centre")
_OBJECT: BindParameter[int] = bindparam("object")
_IDS: BindParameter[list[int]] = bindparam("ids", expanding=True)
_ACCEPTED = tracks.c.state == "accepted"
ADMITTED = tracks.c.sensor.not_in(bindparam("barred", expanding=True))
MEASURED = select(
    *tracks.c[*_SPAN, "sensor", "transmitter", "measurement_count", "create_us"]
).where(tracks.c.object == _OBJECT, _ACCEPTED, ADMITTED, tracks.c.measurement_count > 0)
_LATEST_TRACKS = (
    MEASURED.where(tracks.c.stop_tai_ns >= bindparam("since"))
    .order_by(tracks.c.stop_tai_ns.desc())
    .limit(bindparam("most"))
)
_UNMEASURED = (
    select(*tracks.c[*_SPAN, "object"])
    .where(_ACCEPTED, tracks.c.measurement_count == 0)
    .order_by(tracks.c.stop_tai_ns.desc())
)
_ORBITS = (
    select(
        *priors.c[*_SPAN, "object", "reference", "has_elements", "elements"], messages.c.create_us
    )
    .join_from(priors, messages)
    .where(PRIOR_STANDS)
)
_OWN_ORBITS = _ORBITS.where(
    priors.c.object == _OBJECT, priors.c.reference == bindparam("reference")
)
_BEFORE = (
    _OWN_ORBITS.where(priors.c.start_tai_ns <= bindparam("at"))
    .order_by(priors.c.start_tai_ns.desc(), priors.c.id.desc())
    .limit(bindparam("most"))
)
_AFTER = (
    _OWN_ORBITS.where(priors.c.start_tai_ns > bindparam("at"))
    .order_by(priors.c.start_tai_ns, priors.c.id)
    .limit(bindparam("most"))
)
_RESTARTS = (
    select(restarts.c.object, func.max(restarts.c.tai_ns))
    .where(restarts.c.object.in_(_IDS), restarts.c.creator != "", restarts.c.undo_us.is_(None))
    .group_by(restarts.c.object)
)
_COUNTS = select(priors.c.object).where(priors.c.object.in_(_IDS)).group_by(priors.c.object)
_MARKED = union(
    select(*tracks.c["marking", "centre"]).where(tracks.c.object == _OBJECT, _ACCEPTED),
    select(*priors.c["marking", "centre"]).where(priors.c.object == _OBJECT, PRIOR_STANDS),
)


@dataclass(frozen=True, slots=True, kw_only=True)
class Holdings:
    """An object's row, and the index of the raw data that its orbit is made from.

    Attributes:
        tracks: Those of its window.
        priors: Those near the window and the latest; the nearest to the first track first.
        foreseen: Orbits of the future, for their burns.
        unmeasured: Its latest tracks that hold nothing to fit an orbit to, such as brightness.
        marked: Each marking in all its data, with the centre that sent it.
        doubts: Why later data is not used, with the number of its message.
        since_tai_ns: When an operator has had its arc begin.
        barred: The sensors on probation, whose tracks it is made without.
    """

    row: Row[Any]
    tracks: Rows
    priors: Rows
    references: Rows
    foreseen: Rows = ()
    unmeasured: Rows = ()
    marked: Rows = ()
    doubts: Sequence[tuple[int, Problem]] = ()
    since_tai_ns: int = -NEVER
    barred: Sequence[str] = ()

    @property
    def sensors(self) -> set[str]:
        """The sensors that have measured it in its window."""
        return {track.sensor for track in self.tracks}

    @property
    def span(self) -> tuple[int, int]:
        """The first and the last time of its tracks, if it has any."""
        return _span(self.tracks)


def in_window(
    connection: Connection, row: Row[Any], settings: Settings, barred: Sequence[str] | None = None
) -> Holdings:
    """Return what an object's present orbit is made from, or would be with other sensors barred."""
    barred = probation.sensor_ids(connection) if barred is None else barred
    since = _restarts(connection, [row.id]).get(row.id, -NEVER)
    orbits = _of_arc(_orbits(connection, row, [], _LATEST_ORBITS), since)
    asked = {"object": row.id, "since": since, "most": _TRACKS_AT_FIRST, "barred": barred}
    while True:
        held = connection.execute(_LATEST_TRACKS, asked).all()
        window = window_of(row.code, held, orbits, settings)
        if len(held) < asked["most"] or not (window.tracks or window.doubts):
            break
        first, last = _span(window.tracks)
        if row.reference:
            first = min(first, last - round(settings.service.window_days * DAY_NS))
        # The earliest that were read may be part of a pass, so the window must end well before.
        if held[-1].stop_tai_ns + DAY_NS < first:
            break
        asked["most"] *= 4
    if window.tracks and len(orbits) >= _LATEST_ORBITS:
        known = {orbit.id for orbit in orbits}
        near = _orbits(connection, row, _span(window.tracks), _NEAR_ORBITS)
        more = [one for one in near if one.id not in known and one.stop_tai_ns >= since]
        window = replace(window, orbits=[*window.orbits, *more])
    unmeasured = _UNMEASURED.where(tracks.c.object == row.id).limit(BRIGHTNESS_TRACKS)
    return replace(
        _holdings(connection, row, window, settings),
        unmeasured=connection.execute(unmeasured).all(),
        since_tai_ns=since,
        barred=barred,
    )


def about_tracks(connection: Connection, row: Row[Any], held: Rows) -> Holdings:
    """Return some tracks of an object, of any time, with the orbits nearest to them."""
    first = _span(held)[0]
    orbits = nearest_first(_orbits(connection, row, [first], _NEAR_ORBITS), first)
    return Holdings(
        row=row,
        tracks=held,
        priors=[orbit for orbit in orbits if not orbit.reference],
        references=[orbit for orbit in orbits if orbit.reference][:1],
    )


def untracked(connection: Connection, rows: Rows, settings: Settings) -> list[Holdings]:
    """Return at once what `in_window` would, for objects that have only a few priors."""
    asked = {"ids": [row.id for row in rows]}
    others = {
        *_restarts(connection, asked["ids"]),
        *connection.scalars(_COUNTS.having(func.count() > _LATEST_ORBITS), asked),
        *(
            seen.object
            for seen in connection.execute(_UNMEASURED.where(tracks.c.object.in_(_IDS)), asked)
        ),
    }
    rows = [row for row in rows if row.id not in others]
    orbits: defaultdict[int, list[Any]] = defaultdict(list)
    stored = _ORBITS.where(priors.c.object.in_(_IDS)).order_by(priors.c.id)
    for orbit in connection.execute(stored, {"ids": [row.id for row in rows]}):
        orbits[orbit.object].append(orbit)
    windows = ((row, window_of(row.code, (), orbits[row.id], settings)) for row in rows)
    return [_holdings(connection, row, window, settings) for row, window in windows]


def nearest_first(orbits: Iterable[Row[Any]], tai_ns: int) -> list[Row[Any]]:
    """Order orbits by their distance from a time, and then the later and the more exact first."""

    def rank(orbit: Row[Any]) -> tuple[int, int, bool, str]:
        return distance_ns(orbit, tai_ns), -orbit.stop_tai_ns, orbit.has_elements, orbit.fingerprint

    return sorted(orbits, key=rank)


def _span(held: Rows) -> tuple[int, int]:
    first = min((track.start_tai_ns for track in held), default=-NEVER)
    return first, max((track.stop_tai_ns for track in held), default=-NEVER)


def _restarts(connection: Connection, numbers: Sequence[int]) -> dict[int, int]:
    return {row[0]: row[1] for row in connection.execute(_RESTARTS, {"ids": numbers})}


def _orbits(connection: Connection, row: Row[Any], times: Sequence[int], most: int) -> Rows:
    """Return so many priors, and references, on each side of some times; or else the latest."""
    sides = [(side, at) for at in times for side in (_BEFORE, _AFTER)] or [(_BEFORE, NEVER)]
    found: dict[int, Row[Any]] = {
        orbit.id: orbit
        for reference in {False, row.reference}
        for side, at in sides
        for orbit in connection.execute(
            side, {"object": row.id, "reference": reference, "at": at, "most": most}
        )
    }
    return [found[number] for number in sorted(found)]


def _of_arc(orbits: Rows, since_tai_ns: int) -> Rows:
    """Leave out the orbits from before a restart, unless there is none from after it."""
    return [orbit for orbit in orbits if orbit.stop_tai_ns >= since_tai_ns] or orbits


def _holdings(
    connection: Connection, row: Row[Any], window: Window, settings: Settings
) -> Holdings:
    first, last = _span(window.tracks)
    own = (orbit for orbit in window.orbits if not orbit.reference)
    best = nearest_first(own, first if window.tracks else NEVER)
    references = [orbit for orbit in window.orbits if orbit.reference]
    reach_ns = settings.service.window_days * DAY_NS
    if window.tracks:
        near = [one for one in references if first <= one.stop_tai_ns and one.start_tai_ns <= last]
        nearest = nearest_first(references, last)[:1]
        # With no prior, a reference stands in for one, however far it lies.
        references = near or [
            one for one in nearest if not best or distance_ns(one, last) < reach_ns
        ]
    else:
        end = max((one.stop_tai_ns for one in references), default=NEVER)
        is_outdated = bool(best) and best[0].start_tai_ns - end > reach_ns
        start = NEVER if is_outdated else end - settings.service.smoothing_days * DAY_NS
        references = [one for one in references if one.stop_tai_ns > start]
    marked = connection.execute(_MARKED, {"object": row.id}).all() if row.restriction else ()
    return Holdings(
        row=row,
        tracks=window.tracks,
        priors=best,
        references=references,
        foreseen=window.foreseen,
        marked=marked,
        doubts=window.doubts,
    )
