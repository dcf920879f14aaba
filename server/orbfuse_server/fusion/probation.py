"""Sensors on probation, whose tracks are accepted and assessed but enter no orbit."""

from collections.abc import Mapping

from sqlalchemy import Connection, select

from orbfuse_server.store.schema import sensors


def is_on_probation(cells: Mapping[str, str]) -> bool:
    """Say whether a sensor's latest row puts it on probation, which holds for all its tracks."""
    return cells.get("probation") == "true"


def sensor_ids(connection: Connection) -> list[str]:
    """Return the sensors that are on probation."""
    rows = connection.execute(select(*sensors.c["id", "cells"]))
    return sorted(row.id for row in rows if is_on_probation(row.cells))
