"""The catalogue as the planner reads it: the neediest objects first, and only as far as it asks."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from sqlalchemy import Connection, Row, func, select

from orbfuse_ccsds import Problem
from orbfuse_fusion.earth.time import DAY_NS, format_utc, parse_utc
from orbfuse_fusion.estimation.results import OrbitEstimate
from orbfuse_fusion.exchange.markings import highest
from orbfuse_fusion.exchange.orbits import mean_elements
from orbfuse_fusion.exchange.provenance import marked
from orbfuse_fusion.jobs.tasks import Target
from orbfuse_fusion.planning.fleet import Span
from orbfuse_fusion.planning.tasks import Purpose
from orbfuse_server.fusion.blobs import unpack_ephemeris
from orbfuse_server.fusion.gather import identity_of
from orbfuse_server.intake.restrictions import markings_in
from orbfuse_server.service.exports import stored_omm
from orbfuse_server.service.hub import Hub
from orbfuse_server.service.view import View
from orbfuse_server.store.database import now_us
from orbfuse_server.store.schema import (
    assessments,
    coverage,
    ephemerides,
    objects,
    orbits,
    sensors,
    tracks,
)

_BATCH = 400
_FURTHEST_DAYS = 60
# An object is new for so long after it enters the catalogue, until it has been tracked over a day.
_NEW_US = 3 * 86_400 * 10**6
# A manoeuvre is fresh until the tracking reaches so far past it.
_FRESH_NS = DAY_NS
# For the order alone: the sigma of an orbit that states none.
_PRIOR_SIGMA_M = 3000.0
# An ephemeris is interpolated through this many rows on each side of a time.
_MARGIN_ROWS = 16
_NAMES = ("id", "code", "display_name", "designator", "analyst_number", "settings_table")
_CATALOGUE = (
    select(
        *objects.c[*_NAMES, "reference", "orbit", "concern", "restriction"],
        *orbits.c["epoch", "position_sigma_m", "reentry"],
    )
    .join_from(objects, orbits, orbits.c.id == objects.c.orbit)
    .where(orbits.c.status != "withdrawn", orbits.c.epoch != "")
    .order_by(objects.c.sort_key)
)
_HELD = (
    select(objects.c.id)
    .join(orbits, orbits.c.id == objects.c.orbit)
    .join(coverage, coverage.c.object == objects.c.id)
    .join(sensors, sensors.c.id == coverage.c.sensor)
    .join(assessments, assessments.c.id == sensors.c.assessment)
    .where(objects.c.in_group, orbits.c.status == "converged", assessments.c.stage == "trusted")
)
_TRACKED_NS = (
    select(func.max(tracks.c.stop_tai_ns) - func.min(tracks.c.start_tai_ns))
    .where(tracks.c.object == objects.c.id, tracks.c.state == "accepted")
    .scalar_subquery()
)


class Targets:
    """The objects that a caller may see, or some of them, for one span.

    Attributes:
        warnings: Of the objects that are left out.
    """

    def __init__(
        self, connection: Connection, hub: Hub, view: View, span: Span, only: Sequence[int] = ()
    ) -> None:
        self._hub, self._span = hub, span
        seen = view.objects() & objects.c.id.in_(only) if only else view.objects()
        well = orbits.c.position_sigma_m <= hub.settings.trust.reference_sigma_m
        self._held = set(connection.scalars(_HELD.where(seen, well)))
        new = select(objects.c.id).where(seen, objects.c.create_us > now_us() - _NEW_US)
        self._new = set(connection.scalars(new.where(func.coalesce(_TRACKED_NS, 0) < DAY_NS)))
        rows = connection.execute(_CATALOGUE.where(seen)).all()
        start = format_utc(span.start_tai_ns)
        # A day is all that matters here, and a catalogue has few.
        days = {row.epoch[:10] for row in rows}
        ages = {day: abs(span.start_tai_ns - parse_utc(day)) / DAY_NS for day in days}
        rows = [
            row for row in rows if not row.reentry or (row.reentry["window_end"] or start) >= start
        ]
        self._rows = [row for row in rows if ages[row.epoch[:10]] <= _FURTHEST_DAYS]
        self._rows.sort(key=lambda row: self._rank(row, ages[row.epoch[:10]]))
        self._orbits = {row.code: row.orbit for row in self._rows}
        self.warnings = []
        if far := len(rows) - len(self._rows):
            cause = f"Orbits over {_FURTHEST_DAYS} days from {start[:10]} are left out: {far:,}"
            remedy = "Push newer orbits, or check the start"
            self.warnings.append(Problem(reason="ORBITS_STALE", cause=cause, remedy=remedy))

    def batches(self) -> Iterator[list[Target]]:
        """Yield the objects with their element sets, or with an ephemeris if they have none."""
        for first in range(0, len(self._rows), _BATCH):
            rows = self._rows[first : first + _BATCH]
            own = orbits.c.id.in_([row.orbit for row in rows])
            with self._hub.store.read() as connection:
                found = connection.execute(select(*orbits.c["id", "omm", "summary"]).where(own))
                stored = {orbit.id: orbit for orbit in found}
            batch = (self._target(row, stored[row.orbit]) for row in rows if row.orbit in stored)
            if usable := [target for target in batch if target.elements or target.orbit]:
                yield usable

    def completed(self, target: Target) -> Target:
        """Add an object's ephemeris, if it has one."""
        number = self._orbits[target.identity.id]
        with self._hub.store.read() as connection:
            stored = select(ephemerides.c.content).where(ephemerides.c.orbit == number)
            content = connection.scalar(stored)
        return replace(target, orbit=self._recent(unpack_ephemeris(content))) if content else target

    def _recent(self, orbit: OrbitEstimate) -> OrbitEstimate:
        """Drop the weeks before the span and the epoch."""
        row = min(int(np.searchsorted(orbit.tai_ns, self._span.start_tai_ns)), orbit.epoch_index)
        first = max(row - _MARGIN_ROWS, 0)
        return replace(
            orbit,
            tai_ns=orbit.tai_ns[first:].copy(),
            states=orbit.states[first:].copy(),
            covariances=orbit.covariances[first:].copy(),
            epoch_index=orbit.epoch_index - first,
        )

    def _standard(self, row: Row[Any]) -> int:
        return 2 if row.reference else int(row.id in self._held)

    def _rank(self, row: Row[Any], age_days: float) -> tuple[int, bool, float]:
        sigma_m = (row.position_sigma_m or _PRIOR_SIGMA_M) * (1 + age_days) ** 1.5
        return -self._standard(row), not (row.concern or row.reentry), -sigma_m

    def _target(self, row: Row[Any], orbit: Row[Any]) -> Target:
        concern, reason = self._concern(row, orbit.summary.get("manoeuvres"))
        own = self._hub.settings.objects.get(row.settings_table)
        target = Target(
            identity=marked(identity_of(row), classification=highest(markings_in(row.restriction))),
            elements=mean_elements(stored_omm(orbit.omm)) if orbit.omm else None,
            cross_section_m2=own.cross_section_m2 if own else None,
            standard=self._standard(row),
            concern=concern,
            reason=reason,
        )
        return target if orbit.omm else self.completed(target)

    def _concern(self, row: Row[Any], burns: Sequence[Any] | None) -> tuple[Purpose | None, str]:
        if row.reentry:
            return "reentering", f"Coming down, from {row.reentry['window_start'][:16]} on"
        if burns and parse_utc(row.epoch) - parse_utc(burns[-1]["before"]) < _FRESH_NS:
            return "manoeuvred", f"Manoeuvred by {burns[-1]['before'][:16]}"
        if row.concern == "doubtful":
            return "doubtful", "Its orbit is in doubt"
        if row.id in self._new and not row.reference:
            return "new", "New to the catalogue"
        return None, ""
