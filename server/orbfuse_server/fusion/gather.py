"""Reads from the store what a run needs of its objects, and no more."""

import re
import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from sqlalchemy import BindParameter, Connection, Row, bindparam, select

from orbfuse_fusion.earth.time import DAY_NS
from orbfuse_fusion.estimation.inputs import Identity
from orbfuse_fusion.exchange.identity import is_number
from orbfuse_fusion.exchange.provenance import marked
from orbfuse_fusion.exchange.settings import ObjectSettings
from orbfuse_fusion.exchange.tracking import MOST_YEARS_FROM_PRIOR
from orbfuse_fusion.jobs.settings import Settings
from orbfuse_server.fusion.arcs import Rows, distance_ns
from orbfuse_server.fusion.holdings import BRIGHTNESS_TRACKS, Holdings, about_tracks, nearest_first
from orbfuse_server.fusion.marks import marked_by
from orbfuse_server.fusion.tasks import ObjectData, Part
from orbfuse_server.intake.parties import with_sensor_ids
from orbfuse_server.store.database import in_batches
from orbfuse_server.store.schema import priors, sensors, tracks

_PRIORS_TRIED = 3
_EARLIER_PRIORS = 10
_MOST_PLANS = 8
_FARTHEST_NS = MOST_YEARS_FROM_PRIOR * 365.25 * DAY_NS
# A stored track is KVN as we write it.
_BRIGHTNESS = re.compile(rb"\n(MAG|RCS) ")
_IDS: BindParameter[list[int]] = bindparam("ids", expanding=True)
_TRACK_PARTS = (
    select(*tracks.c["message", "content", "heading", "label", "sensor", "transmitter"])
    .where(tracks.c.id.in_(_IDS))
    .order_by(tracks.c.id)
)
_ORBIT_PARTS = select(*priors.c["id", "message", "content"]).where(priors.c.id.in_(_IDS))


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


def load(connection: Connection, group: Sequence[Holdings], settings: Settings) -> list[ObjectData]:
    """Return some objects' raw data."""
    wanted = [_orbits_wanted(holdings, settings) for holdings in group]
    parts = _orbit_parts(connection, (o for own in wanted for kind in own.values() for o in kind))
    return [
        _loaded(connection, holdings, {k: [parts[o.id] for o in own[k]] for k in own}, settings)
        for holdings, own in zip(group, wanted, strict=True)
    ]


def load_tracks(
    connection: Connection, row: Row[Any], held: Rows, settings: Settings
) -> ObjectData:
    """Return some tracks of an object, of any time, with what it takes to normalise them."""
    holdings = about_tracks(connection, row, held)
    best = holdings.priors[:_PRIORS_TRIED]
    parts = list(_orbit_parts(connection, best or holdings.references).values())
    return _loaded(connection, holdings, {"priors" if best else "references": parts}, settings)


def _loaded(
    connection: Connection, holdings: Holdings, orbits: Mapping[str, Any], settings: Settings
) -> ObjectData:
    row, held = holdings.row, track_parts(connection, [track.id for track in holdings.tracks])
    given = (*holdings.marked, *holdings.tracks, *holdings.priors, *holdings.references)
    markings, best = (part.marking or "" for part in given), orbits.get("priors", ())
    return ObjectData(
        identity=marked_by(identity_of(row), markings, best, held, settings.products),
        settings=settings.objects.get(row.settings_table, ObjectSettings()),
        tracks=held,
        brightness=_brightness(connection, holdings) if "history" in orbits else (),
        **orbits,
    )


def _brightness(connection: Connection, holdings: Holdings) -> list[Part]:
    """Return those of the latest tracks that hold magnitudes or cross-sections."""
    orbits = (*holdings.priors, *holdings.references)
    held = (
        track
        for track in (*holdings.tracks, *holdings.unmeasured)
        if any(distance_ns(orbit, track.stop_tai_ns) < _FARTHEST_NS for orbit in orbits)
    )
    latest = sorted(held, key=lambda track: -track.stop_tai_ns)[:BRIGHTNESS_TRACKS]
    parts = track_parts(connection, [track.id for track in latest])
    return [part for part in parts if _BRIGHTNESS.search(zlib.decompress(part.content))]


def _orbits_wanted(holdings: Holdings, settings: Settings) -> dict[str, Rows]:
    """Return the orbits for each field of `ObjectData`."""
    best, latest = (
        holdings.priors[:_PRIORS_TRIED],
        _latest(holdings.priors, settings.reentry.fit_days),
    )
    newest = sorted(holdings.priors, key=lambda orbit: (-orbit.start_tai_ns, -orbit.id))
    first, last = holdings.span if holdings.tracks else [best[0].start_tai_ns if best else 0] * 2
    since = first - settings.service.window_days * DAY_NS
    others = [one for one in newest if not one.has_elements and one.stop_tai_ns > since][
        :_MOST_PLANS
    ]
    if holdings.tracks or others or holdings.foreseen:
        near = nearest_first(holdings.priors, last)[:_PRIORS_TRIED]
        others += [*best, *near, *newest[:_PRIORS_TRIED]]
    return {
        "priors": best,
        "references": holdings.references,
        "history": latest,
        "others": sorted({one.id: one for one in others}.values(), key=lambda one: one.id),
        "foreseen": holdings.foreseen[-_MOST_PLANS:],
    }


def _latest(orbits: Rows, days: float) -> Rows:
    """Return the last days' priors and a few more, the newest and last sent first."""
    rows = sorted(orbits, key=lambda row: (-row.stop_tai_ns, -row.id))
    within = sum(rows[0].stop_tai_ns - row.stop_tai_ns <= days * DAY_NS for row in rows)
    return rows[: within + _EARLIER_PRIORS]


def with_recent(
    connection: Connection, data: ObjectData, holdings: Holdings, refine_days: float
) -> ObjectData:
    """Add what ``refine`` would need, if the prior nearest to the latest tracks is a TLE."""
    last = max((track.start_tai_ns for track in holdings.tracks), default=0)
    held = [t for t in holdings.tracks if t.stop_tai_ns >= last - round(refine_days * DAY_NS)]
    if not held:
        return data
    middle = (min(track.start_tai_ns for track in held) + last) // 2
    nearest = nearest_first(holdings.priors, middle)[:1]
    # A TLE that an earlier fit has outlived adds nothing.
    is_stale = data.start and nearest and nearest[0].stop_tai_ns < data.start["tai_ns"]
    if not nearest or not nearest[0].has_elements or is_stale:
        return data
    recent = ObjectData(
        identity=data.identity,
        settings=data.settings,
        tracks=track_parts(connection, [track.id for track in held]),
        priors=list(_orbit_parts(connection, nearest).values()),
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


def _orbit_parts(connection: Connection, orbits: Iterable[Row[Any]]) -> dict[int, Part]:
    """Return some orbits by their ids, in the order given."""
    ids = dict.fromkeys(orbit.id for orbit in orbits)
    found = {
        row.id: Part(message=row.message, content=row.content)
        for batch in in_batches(ids)
        for row in connection.execute(_ORBIT_PARTS, {"ids": batch})
    }
    return {number: found[number] for number in ids}
