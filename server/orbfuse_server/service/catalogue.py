"""Finding objects and describing their orbits, for the operations that deal in either."""

import json
from typing import Any

from sqlalchemy import Connection, Row, select

from orbfuse_api.v1 import orbits_pb2
from orbfuse_server.errors import Code, RefusalError
from orbfuse_server.intake.directory import Directory
from orbfuse_server.service import conventions
from orbfuse_server.service.discretion import Discretion
from orbfuse_server.store.schema import objects, orbits

# What a list shows of an orbit.
ORBIT_COLUMNS = [column for column in orbits.c if column.name not in ("omm", "rdm", "messages")]
# Selects the objects whose latest orbit ends soon.
REENTERING = objects.c.orbit.in_(select(orbits.c.id).where(orbits.c.reentry.is_not(None)))


def find_object(connection: Connection, label: str) -> Row[Any]:
    """Return the object that a catalogue number, designator, alias or name means."""
    found = Directory(connection).candidates(conventions.checked_text(label, "object"))
    if len(found) > 1:
        cause = f"{label!r} may be {' or '.join(row.code for row in found[:5])}"
        raise RefusalError(Code.INVALID_ARGUMENT, "OBJECT_AMBIGUOUS", cause, "Give its number")
    if not found:
        raise conventions.not_found(
            "object", label, "See `orbfuse objects list`, or push its prior"
        )
    return found[0]


def named_object(connection: Connection, name: str) -> Row[Any]:
    """Return the object of a name, ``objects/{id}``."""
    return find_object(connection, conventions.id_in(name, "objects"))


def describe_orbit(row: Row[Any], code: str, discretion: Discretion) -> orbits_pb2.Orbit:
    """Return a row of the orbits, with its inputs if they were selected."""
    return orbits_pb2.Orbit(
        object_id=code,
        version=row.version,
        status=row.status,
        epoch=row.epoch,
        position_sigma_m=row.position_sigma_m,
        tle=row.tle,
        tle_method=row.tle_method,
        calibration_version=row.calibration,
        measurement_count=row.measurement_count,
        summary_json=json.dumps(discretion.summary(row)),
        warnings=filter(None, map(discretion.problem, row.warnings)),
        create_time=conventions.timestamp(row.create_us),
        settings_sha256=row.settings_sha256,
        reentry=row.reentry,
        messages=[f"messages/{number}" for number in row._mapping.get("messages", ())],
    )
