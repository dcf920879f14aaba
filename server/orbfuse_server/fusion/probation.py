"""Sensors on probation, whose tracks are accepted and assessed but enter no orbit."""

from collections.abc import Mapping

from sqlalchemy import Connection, delete, insert, select

from orbfuse_server.store.schema import objects, sensors, trial_residuals


def is_on_probation(cells: Mapping[str, str]) -> bool:
    """Say whether a sensor's latest row puts it on probation, which holds for all its tracks."""
    return cells.get("probation") == "true"


def sensor_ids(connection: Connection) -> list[str]:
    """Return the sensors that are on probation."""
    rows = connection.execute(select(*sensors.c["id", "cells"]))
    return sorted(row.id for row in rows if is_on_probation(row.cells))


def publish_residuals(connection: Connection, found: Mapping[str, bytes]) -> None:
    """Store the residuals of a trial, by object id, in place of the last one's."""
    connection.execute(delete(trial_residuals))
    known = select(*objects.c["id", "code"]).where(objects.c.code.in_(found))
    if rows := [{"object": n, "content": found[code]} for n, code in connection.execute(known)]:
        connection.execute(insert(trial_residuals), rows)
