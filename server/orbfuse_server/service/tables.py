"""Keeps the space weather and the Earth's orientation fresh, and fuses again what they change."""

import io
import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import erfa
import numpy as np
from sqlalchemy import Connection, delete, func, insert, select

from orbfuse_ccsds import OrbfuseError, Problem
from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.dynamics.environment import Environment
from orbfuse_fusion.dynamics.model import AIR_CEILING_M
from orbfuse_fusion.earth.constants import EARTH_RADIUS_M
from orbfuse_fusion.earth.time import DAY_NS, ORIGIN_MJD
from orbfuse_fusion.exchange.comparison import Elements
from orbfuse_server.logs import log
from orbfuse_server.service.hub import Hub
from orbfuse_server.store import queue
from orbfuse_server.store.database import now_us
from orbfuse_server.store.schema import PRIOR_STANDS, earth_tables, priors, tracks

ORIENTATION, WEATHER = "earth_orientation", "space_weather"
# The IERS revises its recent rows every day. 0.1 mas of them is 3 mm on the ground.
_POLE_RAD = 1e-4 * erfa.DAS2R
_TOLERANCES = {ORIENTATION: [_POLE_RAD, _POLE_RAD, 7e-6, _POLE_RAD, _POLE_RAD], WEATHER: [0.5] * 10}
# A day's row reaches so many days each way: by interpolation, and by the flux's centred mean.
_REACH_DAYS = {ORIENTATION: 2, WEATHER: 41}
_REENTRY_HEIGHT_M = 400e3
_UNIX_MJD = 40_587


@dataclass(frozen=True, slots=True)
class TableFiles:
    """The files that tables may come from, and how to read an environment from them."""

    paths: Sequence[Path]
    load: Callable[[], Environment]


class TableWatch:
    """Takes up the tables anew once their files have changed, and have stopped changing."""

    def __init__(self, hub: Hub, files: TableFiles) -> None:
        self._hub, self._files = hub, files
        # A file may have changed since it was read, while the server started.
        self._loaded: object = None
        self._seen = self._marks()

    def step(self) -> None:
        """Look at the files once. While they cannot be read, the old tables stay."""
        hub, (before, self._seen) = self._hub, (self._seen, self._marks())
        if self._seen != before or self._seen == self._loaded:
            return
        try:
            environment = self._files.load()
        except (OrbfuseError, OSError) as error:
            cause = f"A table cannot be read, so the last good one stays ({error})"
            hub.table_fault = Problem(
                reason="TABLE_UNREADABLE", cause=cause, remedy="Fetch it again"
            )
            log("tables_unreadable", logging.ERROR, text=str(error))
        else:
            if environment.earth != hub.environment.earth:
                adopt_tables(hub, environment)
            hub.table_fault = None
        self._loaded = self._seen

    def _marks(self) -> list[tuple[int, int, int] | None]:
        given = self._files.paths
        files = (f for path in given for f in (sorted(path.iterdir()) if path.is_dir() else [path]))
        found = (file.stat() if file.is_file() else None for file in files)
        return [one and (one.st_ino, one.st_size, one.st_mtime_ns) for one in found]


def adopt_tables(hub: Hub, environment: Environment | None = None) -> None:
    """Take up new tables or, at the start, those that the hub has. Queue what they change."""
    old = hub.environment
    if environment is None:
        with hub.store.read() as connection:
            known = _stored(connection)
        own = _rows(old).items()
        if all(n in known and not len(_changed_days(n, known[n], rows)) for n, rows in own):
            return
    try:
        with hub.store.write() as connection:
            # On a shared store each server queues for itself, since it may have run another's jobs.
            before = _rows(old) if environment else _stored(connection)
            after = _rows(environment or old)
            days = {
                n: _changed_days(n, before[n], rows) for n, rows in after.items() if n in before
            }
            for name, changed in days.items():
                if len(changed) and (name == ORIENTATION or hub.settings.forces.drag is not False):
                    count = _fuse_again(connection, hub, name, changed)
                    log("table_changed", table=name, days=len(changed), objects=count)
            for name, rows in after.items():
                if name not in days or len(days[name]):
                    _store(connection, name, rows)
            hub.environment = environment or old
    except BaseException:
        hub.environment = old
        raise


def ages_days(environment: Environment) -> Iterator[tuple[str, int]]:
    """Yield each table that there is, with the age of its last measured day."""
    earth, today = environment.earth, _UNIX_MJD + now_us() * 1000 // DAY_NS
    for name, table in ((ORIENTATION, earth.orientation_table), (WEATHER, earth.space_weather)):
        if len(table.values):
            yield name, today - table.last_measured_mjd


def _rows(environment: Environment) -> dict[str, Floats]:
    """Return each table with the MJD as its first column. The weather says what is measured."""
    orientation, weather = environment.earth.orientation_table, environment.earth.space_weather
    days = [table.first_mjd + np.arange(len(table.values)) for table in (orientation, weather)]
    return {
        ORIENTATION: np.column_stack([days[0], orientation.values]),
        WEATHER: np.column_stack([days[1], weather.values, days[1] <= weather.last_measured_mjd]),
    }


def _stored(connection: Connection) -> dict[str, Floats]:
    rows = connection.execute(select(earth_tables))
    return {row.name: np.load(io.BytesIO(row.content), allow_pickle=False) for row in rows}


def _store(connection: Connection, name: str, rows: Floats) -> None:
    np.save(buffer := io.BytesIO(), rows.astype(np.float32), allow_pickle=False)
    connection.execute(delete(earth_tables).where(earth_tables.c.name == name))
    connection.execute(insert(earth_tables), {"name": name, "content": buffer.getvalue()})


def _changed_days(name: str, before: Floats, after: Floats) -> Ints:
    """Return the days since 2000 that only one table has, or on which the two differ."""
    both, first, second = np.intersect1d(before[:, 0], after[:, 0], return_indices=True)
    differ = (np.abs(before[first, 1:] - after[second, 1:]) > _TOLERANCES[name]).any(axis=1)
    changed = np.union1d(both[differ], np.setxor1d(before[:, 0], after[:, 0]))
    return changed.astype(np.int64) - ORIGIN_MJD


def _fuse_again(connection: Connection, hub: Hub, name: str, days: Ints) -> int:
    """Queue the objects whose data or prediction meets some days."""
    settings, reach, changed = hub.settings, _REACH_DAYS[name], []
    spans = select(tracks.c.object, func.min(tracks.c.start_tai_ns), func.max(tracks.c.stop_tai_ns))
    spans = spans.where(tracks.c.state == "accepted").group_by(tracks.c.object)
    tracked = {number: (first, last) for number, first, last in connection.execute(spans)}
    latest = select(func.max(priors.c.id)).where(PRIOR_STANDS).group_by(priors.c.object)
    wanted = priors.c["object", "has_elements", "elements", "start_tai_ns", "stop_tai_ns"]
    for prior in connection.execute(select(*wanted).where(priors.c.id.in_(latest))).all():
        height_m = min((_perigee_height_m(Elements(*e)) for e in prior.elements or ()), default=0)
        falls = name == WEATHER and height_m < _REENTRY_HEIGHT_M
        if (name == WEATHER and height_m > AIR_CEILING_M) or (
            prior.has_elements and prior.object not in tracked and not falls
        ):
            continue
        first, last = tracked.get(prior.object, (prior.start_tai_ns, prior.stop_tai_ns))
        ahead_days = settings.filter.prediction_hours / 24 + falls * 3 * settings.reentry.alert_days
        met = days[(days >= first / DAY_NS - reach) & (days <= last / DAY_NS + ahead_days + reach)]
        if len(met):
            changed.append(prior.object)
    queue.inputs_changed(connection, changed, queue.BACKGROUND)
    return len(changed)


def _perigee_height_m(elements: Elements) -> float:
    return elements.semi_major_axis_m * (1 - elements.eccentricity) - EARTH_RADIUS_M
