"""Bounds the history. Raw data, and the latest of everything, are never deleted."""

from typing import Any

from sqlalchemy import Select, Table, delete, exists, func, select

from orbfuse_fusion.jobs.service_settings import ServiceSettings
from orbfuse_server.store import schema
from orbfuse_server.store.database import Store, clock_us, counter, set_counter

_DAY_US = 86_400_000_000
_ROWS_AT_ONCE = 500


def prune(store: Store, settings: ServiceSettings) -> None:
    """Delete what has outlived the settings, in transactions too short to hold up a push."""
    with store.read() as connection:
        now_us = clock_us(connection)
    horizon_us = now_us - int(settings.history_days * _DAY_US)
    while _prune_orbits(store, horizon_us):
        pass
    assessments, calibrations = schema.assessments, schema.calibrations
    newer = calibrations.alias()
    outlived = {
        schema.jobs: schema.jobs.c.end_us < horizon_us,
        schema.scores: schema.scores.c.create_us < horizon_us,
        schema.audit_events: (
            schema.audit_events.c.create_us < now_us - int(settings.audit_days * _DAY_US)
        ),
        assessments: (assessments.c.create_us < horizon_us)
        & ~exists().where(schema.sensors.c.assessment == assessments.c.id),
        calibrations: (calibrations.c.create_us < horizon_us)
        & (calibrations.c.id < select(func.max(newer.c.id)).scalar_subquery())
        & ~exists().where(schema.objects.c.calibration == calibrations.c.id),
    }
    for table, condition in outlived.items():
        while _delete_some(store, table, select(table.c.id).where(condition)):
            pass


def _delete_some(store: Store, table: Table, ids: Select[Any]) -> bool:
    with store.write() as connection:
        some = connection.scalars(ids.limit(_ROWS_AT_ONCE)).all()
        connection.execute(delete(table).where(table.c.id.in_(some)))
    return bool(some)


def _prune_orbits(store: Store, horizon_us: int) -> bool:
    orbits, successor = schema.orbits, schema.orbits.alias()
    # An orbit stood until the next was published, so that is when its age begins.
    superseded = exists().where(
        successor.c.object == orbits.c.object,
        successor.c.version > orbits.c.version,
        successor.c.create_us < horizon_us,
    )
    old = select(orbits.c.id).where(orbits.c.create_us < horizon_us, superseded)
    with store.write() as connection:
        some = connection.scalars(old.order_by(orbits.c.id).limit(_ROWS_AT_ONCE)).all()
        if some:
            connection.execute(
                delete(schema.ephemerides).where(schema.ephemerides.c.orbit.in_(some))
            )
            connection.execute(delete(orbits).where(orbits.c.id.in_(some)))
            pruned = max(counter(connection, "pruned_orbit"), some[-1])
            set_counter(connection, "pruned_orbit", pruned)
    return bool(some)
