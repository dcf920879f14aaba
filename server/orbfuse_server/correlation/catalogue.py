"""The published orbits in the form that correlation takes, kept up to date between its runs."""

import threading
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from sqlalchemy import Connection, Row, select

from orbfuse_ccsds import Omm, OrbfuseError, read_bytes
from orbfuse_ccsds.foreign.tle import read_tle_lines
from orbfuse_fusion.arrays import Ints
from orbfuse_fusion.dynamics.sgp4 import MeanElements
from orbfuse_fusion.earth.earth import Earth
from orbfuse_fusion.estimation.correlation.conversion import with_covariance
from orbfuse_fusion.estimation.correlation.orbits import Orbits
from orbfuse_fusion.exchange.orbits import mean_elements
from orbfuse_server.fusion import blobs
from orbfuse_server.intake.parts import restored
from orbfuse_server.store.database import in_batches
from orbfuse_server.store.schema import PRIOR_STANDS, ephemerides, objects, orbits, priors

_VERSIONS = select(*orbits.c["id", "object", "status", "tle", "omm", "position_sigma_m"])
_LATEST = _VERSIONS.join(objects, objects.c.orbit == orbits.c.id)


class Catalogue:
    """Every object's latest orbit. Only those that are new since the last call are read."""

    def __init__(self) -> None:
        self._lock, self._newest = threading.Lock(), 0
        self._objects, self._orbits = np.zeros(0, dtype=np.int64), Orbits.blank(0)

    def current(self, connection: Connection, earth: Earth) -> tuple[Ints, Orbits, int]:
        """Return the objects in ascending order, their orbits, and the number of the newest."""
        with self._lock:
            if rows := connection.execute(_LATEST.where(orbits.c.id > self._newest)).all():
                stays = ~np.isin(self._objects, [row.object for row in rows])
                numbers, read = _read(connection, list(rows), earth)
                numbers = np.append(self._objects[stays], numbers)
                order = np.argsort(numbers)
                self._orbits = Orbits.joined([self._orbits.take(stays), read]).take(order)
                self._objects, self._newest = numbers[order], max(row.id for row in rows)
            return self._objects, self._orbits, self._newest


def orbit_before(connection: Connection, number: int, time_us: int, earth: Earth) -> Orbits | None:
    """Return what was known of an object before a track came, which that track cannot have bent."""
    earlier = _VERSIONS.where(orbits.c.object == number)
    earlier = earlier.where((orbits.c.create_us < time_us) | (orbits.c.measurement_count == 0))
    rows = connection.execute(earlier.order_by(orbits.c.version.desc()).limit(1)).all()
    if len(found := _read(connection, list(rows), earth)[1]):
        return found
    given = select(priors.c.content).where(priors.c.object == number, priors.c.has_elements)
    content = connection.scalar(given.where(PRIOR_STANDS).order_by(priors.c.id.desc()).limit(1))
    with suppress(OrbfuseError):
        if content and isinstance(omm := restored(content, ""), Omm):
            return Orbits.of_elements([mean_elements(omm)])
    return None


@np.errstate(all="ignore")
def _read(connection: Connection, rows: list[Row[Any]], earth: Earth) -> tuple[Ints, Orbits]:
    """Return the objects and the orbits of those of some versions that have elements."""
    sets = {row.id: elements for row in rows if (elements := _elements(row))}
    rows = [row for row in rows if row.id in sets]
    found = Orbits.of_elements(list(sets.values()))
    places = {row.id: place for place, row in enumerate(rows) if row.position_sigma_m is not None}
    for batch in in_batches(places):
        stored = select(ephemerides).where(ephemerides.c.orbit.in_(batch))
        for version, content in connection.execute(stored):
            place, estimate = places[version], blobs.unpack_ephemeris(content, epoch_only=True)
            orbit = found.take([place]).at(estimate.tai_ns[[estimate.epoch_index]])
            orbit = with_covariance(orbit, estimate.covariances[estimate.epoch_index], earth)
            # The covariance of an orbit that has not passed its tests is no more than a floor.
            is_doubted = np.array([rows[place].status != "converged"])
            found.put(np.array([place]), replace(orbit, untested=orbit.untested | is_doubted))
    return np.array([row.object for row in rows], dtype=np.int64), found


def _elements(row: Row[Any]) -> MeanElements | None:
    with suppress(OrbfuseError):
        if row.tle:
            return mean_elements(read_tle_lines(*row.tle.splitlines()[-2:]))
        if row.omm and isinstance(omm := read_bytes(row.omm.encode()).messages[0], Omm):
            return mean_elements(omm)
    return None
