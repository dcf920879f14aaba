"""Reads from the store what a run needs of its objects, and no more."""

import re
import zlib
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from sqlalchemy import BindParameter, Connection, Row, bindparam, select

from orbfuse_fusion.earth.time import DAY_NS
from orbfuse_fusion.estimation.inputs import Identity
from orbfuse_fusion.exchange.identity import is_number
from orbfuse_fusion.exchange.provenance import marked
from orbfuse_fusion.exchange.settings import ObjectSettings
from orbfuse_fusion.exchange.tracking import MOST_YEARS_FROM_PRIOR
from orbfuse_fusion.jobs.settings import Settings
from orbfuse_server.fusion.marks import marked_by
from orbfuse_server.fusion.tasks import ObjectData, Part
from orbfuse_server.intake.parties import with_sensor_ids
from orbfuse_server.store.database import in_batches
from orbfuse_server.store.schema import PRIOR_STANDS, priors, sensors, tracks

_PRIORS_TRIED = 3
_EARLIER_PRIORS = 10
_BRIGHTNESS_TRACKS = 50
# A stored track is KVN as we write it.
_BRIGHTNESS = re.compile(rb"\n(MAG|RCS) ")
_SPAN = ("id", "message", "fingerprint", "start_tai_ns", "stop_tai_ns", "marking", "centre")
_TRACKS = (
    select(*tracks.c[*_SPAN, "sensor", "transmitter", "measurement_count"])
    .where(
        tracks.c.object == bindparam("object"),
        tracks.c.state == "accepted",
        tracks.c.measurement_count > 0,
    )
    .order_by(tracks.c.id)
)
_UNMEASURED = (
    select(*tracks.c[*_SPAN, "object"])
    .where(tracks.c.state == "accepted", tracks.c.measurement_count == 0)
    .order_by(tracks.c.stop_tai_ns.desc())
)
_ORBITS = (
    select(*priors.c[*_SPAN, "reference", "has_elements"])
    .where(priors.c.object == bindparam("object"), PRIOR_STANDS)
    .order_by(priors.c.id)
)
_IDS: BindParameter[list[int]] = bindparam("ids", expanding=True)
_TRACK_PARTS = (
    select(*tracks.c["message", "content", "heading", "label", "sensor", "transmitter"])
    .where(tracks.c.id.in_(_IDS))
    .order_by(tracks.c.id)
)
_ORBITS_OF_MANY = (
    select(*priors.c[*_SPAN, "reference", "has_elements", "object"])
    .where(priors.c.object.in_(_IDS), PRIOR_STANDS)
    .order_by(priors.c.id)
)
_ORBIT_PARTS = select(*priors.c["id", "message", "content"]).where(priors.c.id.in_(_IDS))


@dataclass(frozen=True, slots=True, kw_only=True)
class Holdings:
    """An object's row, and the index of its raw data. The priors are the best first.

    Attributes:
        unmeasured: Its latest tracks that hold nothing to fit an orbit to, such as brightness.
    """

    row: Row[Any]
    tracks: Sequence[Row[Any]]
    priors: Sequence[Row[Any]]
    references: Sequence[Row[Any]]
    unmeasured: Sequence[Row[Any]] = ()

    @property
    def timely_tracks(self) -> list[Row[Any]]:
        """The tracks near enough to one of its orbits to be fitted."""
        return _timely(self.tracks, [*self.priors, *self.references])

    @property
    def sensors(self) -> set[str]:
        """The sensors that have measured it."""
        return {track.sensor for track in self.tracks}


def holdings_of(connection: Connection, row: Row[Any], only: Sequence[Row[Any]] = ()) -> Holdings:
    """Return what the store holds of an object, or its orbits with only some tracks.

    The best prior is the nearest to the first track, where the filter starts, so later tracks do
    not change it. With no track, it is the latest.
    """
    held = only or connection.execute(_TRACKS, {"object": row.id}).all()
    orbits = connection.execute(_ORBITS, {"object": row.id}).all()
    unmeasured = _UNMEASURED.where(tracks.c.object == row.id).limit(_BRIGHTNESS_TRACKS)
    return replace(_holdings(row, held, orbits), unmeasured=connection.execute(unmeasured).all())


def untracked(
    connection: Connection, rows: Sequence[Row[Any]], settings: Settings
) -> list[tuple[Holdings, ObjectData]]:
    """Return what `holdings_of` and `load` would, for objects that have nothing but priors."""
    seen = _UNMEASURED.where(tracks.c.object.in_([row.id for row in rows]))
    watched = {track.object for track in connection.execute(seen)}
    rows, orbits = [row for row in rows if row.id not in watched], defaultdict(list)
    for orbit in connection.execute(_ORBITS_OF_MANY, {"ids": [row.id for row in rows]}):
        orbits[orbit.object].append(orbit)
    group = [_holdings(row, (), orbits[row.id]) for row in rows]
    wanted = [_priors_wanted(holdings, settings) for holdings in group]
    ids = sorted({number for best, latest in wanted for number in best + latest})
    parts = dict(zip(ids, _orbit_parts(connection, ids), strict=True))
    loaded = (
        ObjectData(
            identity=_marked(holdings, [parts[number] for number in best], [], settings),
            settings=settings.objects.get(holdings.row.settings_table, ObjectSettings()),
            priors=[parts[number] for number in best],
            history=[parts[number] for number in latest],
        )
        for holdings, (best, latest) in zip(group, wanted, strict=True)
    )
    return list(zip(group, loaded, strict=True))


def _holdings(row: Row[Any], held: Sequence[Row[Any]], orbits: Sequence[Row[Any]]) -> Holdings:
    first = min((track.start_tai_ns for track in _timely(held, orbits)), default=2**62)
    return Holdings(
        row=row,
        tracks=held,
        priors=_nearest_first((orbit for orbit in orbits if not orbit.reference), first),
        references=[orbit for orbit in orbits if orbit.reference],
    )


def _timely(held: Sequence[Row[Any]], orbits: Sequence[Row[Any]]) -> list[Row[Any]]:
    """Leave out the tracks with a mistyped year, which no fit takes, so that they set no window."""
    reach_ns = round(MOST_YEARS_FROM_PRIOR * 365.25 * DAY_NS)
    first = min((orbit.start_tai_ns for orbit in orbits), default=0) - reach_ns
    last = max((orbit.stop_tai_ns for orbit in orbits), default=0) + reach_ns
    return [track for track in held if first <= track.start_tai_ns and track.stop_tai_ns <= last]


def _nearest_first(orbits: Iterable[Row[Any]], tai_ns: int) -> list[Row[Any]]:
    def rank(orbit: Row[Any]) -> tuple[int, int, bool, str]:
        distance = max(orbit.start_tai_ns - tai_ns, tai_ns - orbit.stop_tai_ns, 0)
        return distance, -orbit.stop_tai_ns, orbit.has_elements, orbit.fingerprint

    return sorted(orbits, key=rank)


def sensor_cells(connection: Connection) -> dict[str, dict[str, str]]:
    """Return every sensor's row of the sensors file, by sorted id."""
    rows = connection.execute(select(*sensors.c["id", "cells"]).where(sensors.c.same_as.is_(None)))
    return dict(sorted((row.id, row.cells) for row in rows))


def identity_of(row: Row[Any]) -> Identity:
    """Return what an object is called."""
    number = int(row.code) if is_number(row.code) else None
    identity = Identity(
        id=row.code, name=row.display_name, designator=row.designator, catalogue_number=number
    )
    return identity if number else marked(identity, analyst_number=row.analyst_number)


def _marked(
    holdings: Holdings, best: Sequence[Part], held: Sequence[Part], settings: Settings
) -> Identity:
    markings = (
        row.marking or "" for row in (*holdings.tracks, *holdings.priors, *holdings.references)
    )
    return marked_by(identity_of(holdings.row), markings, best, held, settings.products)


def load(connection: Connection, holdings: Holdings, settings: Settings) -> ObjectData:
    """Return an object's raw data."""
    row, (best, latest) = holdings.row, _priors_wanted(holdings, settings)
    references = [reference.id for reference in holdings.references]
    held = track_parts(connection, [track.id for track in holdings.tracks])
    orbits = _orbit_parts(connection, best)
    return ObjectData(
        identity=_marked(holdings, orbits, held, settings),
        settings=settings.objects.get(row.settings_table, ObjectSettings()),
        tracks=held,
        priors=orbits,
        references=_orbit_parts(connection, references),
        history=_orbit_parts(connection, latest),
        brightness=_brightness(connection, holdings),
    )


def _brightness(connection: Connection, holdings: Holdings) -> list[Part]:
    """Return those of the latest tracks that hold magnitudes or cross-sections."""
    held = _timely(
        [*holdings.tracks, *holdings.unmeasured], [*holdings.priors, *holdings.references]
    )
    latest = sorted(held, key=lambda track: -track.stop_tai_ns)[:_BRIGHTNESS_TRACKS]
    parts = track_parts(connection, [track.id for track in latest])
    return [part for part in parts if _BRIGHTNESS.search(zlib.decompress(part.content))]


def _priors_wanted(holdings: Holdings, settings: Settings) -> tuple[list[int], list[int]]:
    """Return the ids of the priors that a run may start from, and of those for a re-entry."""
    best = [prior.id for prior in holdings.priors[:_PRIORS_TRIED]]
    return best, _latest(holdings.priors, settings.reentry.fit_days)


def _latest(orbits: Sequence[Row[Any]], days: float) -> list[int]:
    """Return the ids of the last days' priors and a few more, the newest and last sent first."""
    rows = sorted(orbits, key=lambda row: (-row.stop_tai_ns, -row.id))
    within = sum(rows[0].stop_tai_ns - row.stop_tai_ns <= days * DAY_NS for row in rows)
    return [row.id for row in rows[: within + _EARLIER_PRIORS]]


def with_recent(
    connection: Connection, data: ObjectData, holdings: Holdings, refine_days: float
) -> ObjectData:
    """Add what ``refine`` would need, if the prior nearest to the latest tracks is a TLE."""
    timely = holdings.timely_tracks
    last = max((track.stop_tai_ns for track in timely), default=0)
    held = [t for t in timely if t.stop_tai_ns >= last - round(refine_days * DAY_NS)]
    if not held:
        return data
    middle = (min(track.start_tai_ns for track in held) + last) // 2
    nearest = _nearest_first(holdings.priors, middle)[:1]
    if not nearest or not nearest[0].has_elements:
        return data
    recent = ObjectData(
        identity=data.identity,
        settings=data.settings,
        tracks=track_parts(connection, [track.id for track in held]),
        priors=_orbit_parts(connection, [nearest[0].id]),
    )
    return replace(data, recent=recent)


def track_parts(connection: Connection, ids: Iterable[int]) -> list[Part]:
    """Return some tracks, whose headings call each sensor by its id."""
    return [
        Part(
            message=row.message,
            content=row.content,
            label=row.label,
            heading=row.heading
            | {
                "participants": with_sensor_ids(row.heading, row.label, row.sensor, row.transmitter)
            },
        )
        for batch in in_batches(ids)
        for row in connection.execute(_TRACK_PARTS, {"ids": batch})
    ]


def _orbit_parts(connection: Connection, ids: Sequence[int]) -> list[Part]:
    found = {
        row.id: Part(message=row.message, content=row.content)
        for batch in in_batches(ids)
        for row in connection.execute(_ORBIT_PARTS, {"ids": batch})
    }
    return [found[number] for number in ids]
