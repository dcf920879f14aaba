"""The tables. A change here needs a migration and a stored sample in the tests.

Raw data is ``contents`` (bytes as sent) with ``tracks`` and ``priors`` (their parts, as CCSDS KVN).
Everything from ``orbits`` on is derived. Nothing is pickled. A ``_us`` column counts microseconds
since 1970 in UTC. An object has a number of its own, because its public ``code`` changes when its
catalogue number becomes known.

A ``centre`` is whose names a row goes by: empty for the server's own, which an administrator
sends. A ``marking`` is a classification. A ``restriction`` lists the markings behind a product,
each with the centre that sent it. ``home`` and ``serial`` name a sensor or a track on every
server, and ``change`` is its place among the changes that a mirror reads.
"""

import json
from typing import Any

from sqlalchemy import (
    JSON,
    BigInteger,
    Boolean,
    Column,
    Dialect,
    Double,
    ForeignKey,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
    TypeDecorator,
    false,
)

metadata = MetaData(
    naming_convention={
        "ix": "ix_%(table_name)s_%(column_0_N_name)s",
        "uq": "uq_%(table_name)s_%(column_0_N_name)s",
        "fk": "fk_%(table_name)s_%(column_0_name)s",
        "pk": "pk_%(table_name)s",
    }
)


class _JsonText(TypeDecorator[Any]):
    """JSON as Python writes it. PostgreSQL's own types refuse NaN and infinity."""

    impl = Text
    cache_ok = True

    def process_bind_param(self, value: Any, dialect: Dialect) -> str | None:
        return None if value is None else json.dumps(value)

    def process_result_value(self, value: Any, dialect: Dialect) -> Any:
        return None if value is None else json.loads(value)


# SQLite numbers rows only in a column declared INTEGER, which has 64 bits there.
_Number = BigInteger().with_variant(Integer(), "sqlite")
_Json = JSON(none_as_null=True).with_variant(_JsonText(), "postgresql")
# Text that sorts by code point on every engine, so that a range of it is a prefix search.
_Text = Text().with_variant(Text(collation="C"), "postgresql")


def _numbered(name: str, *parts: Any) -> Table:
    """Declare a table whose ids rise in commit order and are never used again."""
    identifier = Column("id", _Number, primary_key=True)
    return Table(name, metadata, identifier, *parts, sqlite_autoincrement=True)


def _needed(name: str, *kind: Any, **options: Any) -> Column[Any]:
    return Column(name, *kind, nullable=False, **options)


def _blank(name: str, **options: Any) -> Column[Any]:
    return _needed(name, _Text, server_default="", **options)


def _flag(name: str, **options: Any) -> Column[Any]:
    return _needed(name, Boolean, server_default=false(), **options)


def _mirroring() -> list[Any]:
    return [
        _needed("home", BigInteger, server_default="0"),  # The server that it is from; 0 for this.
        Column("serial", BigInteger),  # Its first change there.
        Column("revision", BigInteger),  # Its latest change there.
        Column("change", BigInteger, index=True),
        Index(None, "home", "serial"),
    ]


counters = Table(
    "counters", metadata, Column("name", _Text, primary_key=True), _needed("value", BigInteger)
)

tokens = _numbered(
    "tokens",
    _needed("sha256", _Text, unique=True),
    _needed("role", _Text),
    _needed("subject", _Text),
    _needed("create_us", BigInteger),
    _needed("expire_us", BigInteger),
    Column("revoke_us", BigInteger),
    Column("centre", _Text),  # A site's, once that is known.
    Column("clearances", _Json),
)

audit_events = _numbered(
    "audit_events",
    _needed("create_us", BigInteger, index=True),
    _needed("caller", _Text),
    Column("token", BigInteger),
    _needed("peer", _Text),
    _needed("action", _Text),
    _needed("resource", _Text),
    _needed("outcome", _Text),
)

sensors = Table(
    "sensors",
    metadata,
    Column("id", _Text, primary_key=True),  # Its name, with a suffix if another had that first.
    _needed("key", _Text, unique=True),  # The id in one letter case.
    _needed("cells", _Json),  # Its row of the sensors file.
    _needed("centre", _Text),
    _needed("shared", Boolean),
    _needed("measurement_count", BigInteger),
    Column("last_track_us", BigInteger),
    Column("assessment", BigInteger),  # The latest.
    _needed("update_us", BigInteger),
    _blank("name"),  # What its centre calls it.
    _blank("name_key"),
    Column("replaced", _Json),  # The cells that a row with no date has taken the place of.
    Column("same_as", _Text),  # The sensor that a link makes it.
    *_mirroring(),
    Index(None, "centre", "name_key", unique=True),
)

objects = _numbered(
    "objects",
    _needed("code", _Text, unique=True),
    _needed("sort_key", _Text, unique=True),
    _needed("display_name", _Text),
    _needed("designator", _Text),
    _needed("aliases", _Json),
    Column("settings_table", _Text),  # The name of its table under [objects].
    _needed("prior_count", Integer),  # Not withdrawn; references too.
    _needed("reference", Boolean),
    _needed("revision", BigInteger),  # Rises whenever its inputs change.
    _needed("fused_revision", BigInteger),
    _needed("in_group", Boolean),
    _needed("calibration", BigInteger),  # The version last fused under, or zero.
    Column("orbit", BigInteger),  # The latest.
    _needed("version", BigInteger),
    Column("problem", _Json),
    _needed("failed", Boolean),
    Column("epoch", _Text, index=True),  # The latest orbit's.
    Column("concern", _Text),  # Why that wants attention, if it does.
    _needed("create_us", BigInteger),
    _blank("centre"),  # That of its first orbit.
    _blank("declared_code"),  # What it is called with no orbit, if an administrator has named it.
    Column("analyst_number", BigInteger),  # For its element sets, if it has no catalogue number.
    _blank("restriction", index=True),
    Index(None, "analyst_number", unique=True),
    Index(None, "failed", "sort_key"),
    Index(None, "concern", "sort_key"),
    Index(None, "calibration"),
    Index(None, "orbit"),
)

object_names = Table(
    "object_names",
    metadata,
    Column("key", _Text, primary_key=True),
    Column("object", _Number, ForeignKey("objects.id"), primary_key=True, index=True),
    Column("rank", Integer, primary_key=True),  # The lowest that answers to a key has it.
)

links = _numbered(
    "links",
    _needed("centre", _Text),
    _needed("label", _Text),  # The centre's name for an object or a sensor.
    Column("object", BigInteger),
    Column("sensor", _Text),
    _needed("creator", _Text),
    _needed("create_us", BigInteger),
    Column("undo_us", BigInteger),
)

messages = _numbered(
    "messages",
    _needed("sha256", _Text, index=True),
    _needed("sender", _Text),
    _needed("file_name", _Text),
    _needed("reference", Boolean),
    _needed("size_bytes", BigInteger),
    _needed("track_count", Integer),
    _needed("measurement_count", BigInteger),
    _needed("orbit_count", Integer),
    _needed("warnings", _Json),
    _needed("create_us", BigInteger),
    Column("withdraw_us", BigInteger),
    Column("centre", _Text),  # Unknown while its site's token names none.
    Column("token", BigInteger),
    _blank("marking"),
    _blank("stand_ins"),  # The sensor and the object given for a file that names none.
    Index(None, "centre", "id"),
    Index(None, "create_us", "measurement_count"),
    Index(None, "sender", "id"),
)

contents = Table(
    "contents",
    metadata,
    Column("message", _Number, ForeignKey("messages.id"), primary_key=True, autoincrement=False),
    _needed("content", LargeBinary),  # zlib.
)

tracks = _numbered(
    "tracks",
    _needed("message", _Number, ForeignKey("messages.id"), index=True),
    _needed("sender", _Text),
    _needed("state", _Text),
    _needed("fingerprint", _Text, index=True),
    _needed("sensor", _Text),  # Empty until it is known, as is the transmitter.
    _needed("transmitter", _Text),
    _needed("label", _Text),  # What the track calls its object.
    Column("awaited_key", _Text, index=True),  # That label's key, while the track waits.
    _needed("heading", _Json),  # The segment's participants, path, mode and line.
    _needed("vouched", Boolean),  # Its sender speaks for its sensor, to which it stays tied.
    Column("object", _Number, ForeignKey("objects.id")),
    _needed("start_tai_ns", BigInteger),
    _needed("stop_tai_ns", BigInteger),
    _needed("measurement_count", Integer),
    Column("problem", _Json),
    Column("acceptance", BigInteger, index=True),  # Rises in the order of acceptance.
    _needed("create_us", BigInteger),
    _needed("content", LargeBinary),  # zlib of a TDM of this one segment.
    Column("centre", _Text),
    _blank("receiver"),  # What the track calls its sensor.
    _blank("marking", index=True),
    _blank("origin", index=True),  # The fingerprint that it had where it was first stored.
    Column("derived_from", _Json),  # The origins of what it was made from, if it is not raw.
    _flag("offered"),  # To mirrors.
    *_mirroring(),
    Index(None, "object", "sensor", "stop_tai_ns"),
    Index(None, "object", "stop_tai_ns"),
    Index(None, "object", "id"),
    Index(None, "sensor", "id"),
    Index(None, "sensor", "stop_tai_ns"),
    Index(None, "state", "id"),
)

decisions = _numbered(
    "decisions",
    _needed("action", _Text),
    Column("track", BigInteger, index=True),  # None for a merge or a split.
    _blank("origin", index=True),  # With the sensor and the label, it names the track's copies.
    _blank("sensor"),
    _needed("label", _Text),  # The track's, or the code of the object that is merged.
    Column("object", BigInteger, index=True),
    _needed("decider", _Text),
    _needed("note", _Text),
    Column("candidates", _Json),
    _needed("create_us", BigInteger),
    Column("undo_us", BigInteger),
)

screenings = Table(
    "screenings",
    metadata,
    Column("track", _Number, ForeignKey("tracks.id"), primary_key=True, autoincrement=False),
    _needed("orbit", BigInteger),  # The latest of any object, when the track was last compared.
    _needed("candidates", _Json),
)

coverage = Table(
    "coverage",
    metadata,
    Column("object", _Number, ForeignKey("objects.id"), primary_key=True),
    Column("sensor", _Text, primary_key=True, index=True),
    _needed("measurement_count", BigInteger),  # In accepted tracks.
)

priors = _numbered(
    "priors",
    _needed("message", _Number, ForeignKey("messages.id"), index=True),
    _needed("object", _Number, ForeignKey("objects.id"), index=True),
    _needed("reference", Boolean),
    _needed("withdrawn", Boolean),
    _needed("has_elements", Boolean),  # It is a TLE or an OMM.
    _needed("labels", _Json),  # What the message calls its object.
    _needed("fingerprint", _Text),
    _needed("start_tai_ns", BigInteger),
    _needed("stop_tai_ns", BigInteger),
    _needed("content", LargeBinary),  # zlib of an OMM, OPM or OEM of this one object.
    _blank("centre"),
    _blank("marking", index=True),
    Column("elements", _Json),  # Rough ones, to compare it with others by.
    _flag("held"),  # It is kept out of the fusion.
    _flag("contested", index=True),  # Its problem is a conflict that stands.
    Column("problem", _Json),
    Index(None, "object", "reference", "start_tai_ns"),
)
PRIOR_STANDS = ~priors.c.withdrawn & ~priors.c.held

restarts = _numbered(
    "restarts",
    _needed("object", BigInteger, index=True),
    _needed("tai_ns", BigInteger),  # From when a new arc begins.
    _needed("creator", _Text),  # Empty if the data showed it, which is only a record.
    _needed("create_us", BigInteger),
    Column("undo_us", BigInteger),
)

streams = Table(
    "streams",
    metadata,
    Column("sender", _Text, primary_key=True),
    Column("stream_id", _Text, primary_key=True),
    _needed("sequence", BigInteger),
)

orbits = _numbered(
    "orbits",
    _needed("object", _Number, ForeignKey("objects.id")),
    _needed("version", BigInteger),
    _needed("status", _Text),
    _needed("epoch", _Text),
    Column("position_sigma_m", Double),
    _needed("tle", _Text),
    _needed("tle_method", _Text),
    _needed("calibration", BigInteger),
    _needed("measurement_count", BigInteger),
    _needed("summary", _Json),
    _needed("warnings", _Json),
    _needed("settings_sha256", _Text),
    _needed("create_us", BigInteger, index=True),
    _needed("omm", _Text),  # KVN.
    _needed("messages", _Json),
    Column("reentry", _Json),
    Column("rdm", _Text),  # KVN.
    _blank("restriction", index=True),
    Column("elements_key", _Text, index=True),  # By which fitted elements are known again.
    Index(None, "object", "version", unique=True),
)
_reentering = orbits.c.reentry.is_not(None)
Index("ix_orbits_reentering", orbits.c.id, sqlite_where=_reentering, postgresql_where=_reentering)

ephemerides = Table(
    "ephemerides",
    metadata,
    Column("orbit", _Number, ForeignKey("orbits.id"), primary_key=True, autoincrement=False),
    _needed("content", LargeBinary),
)

residuals = Table(
    "residuals",
    metadata,
    Column("object", _Number, ForeignKey("objects.id"), primary_key=True, autoincrement=False),
    _needed("content", LargeBinary),
)

trial_residuals = Table(  # Those of the sensors on probation, from the latest calibration.
    "trial_residuals",
    metadata,
    Column("object", _Number, primary_key=True, autoincrement=False),
    _needed("content", LargeBinary),
)

epoch_states = Table(
    "epoch_states",
    metadata,
    Column("object", BigInteger, primary_key=True),
    Column("day", BigInteger, primary_key=True),
    _needed("tai_ns", BigInteger),  # Of its last measurement.
    _needed("tracks", _Json),  # The last that went into it.
    Column("content", _Json),  # None if they led to no orbit.
)

earth_tables = Table(
    "earth_tables",
    metadata,
    Column("name", _Text, primary_key=True),
    _needed("content", LargeBinary),  # The rows that the orbits were fused with, as NumPy's own.
)

calibrations = _numbered(
    "calibrations",
    _needed("digest", _Text),  # Of the group's objects and their revisions.
    _needed("flagged", _Json),  # The sensors that the next group is chosen for.
    _needed("create_us", BigInteger),
    _needed("content", _Json),
)

assessments = _numbered(
    "assessments",
    _needed("sensor", _Text),
    _needed("calibration", BigInteger),
    _needed("stage", _Text),
    _needed("reason", _Text),
    _needed("biases", _Json),
    _needed("summary", _Json),
    _needed("create_us", BigInteger, index=True),
    Index(None, "sensor", "id"),
)

evidence = Table(
    "evidence", metadata, Column("sensor", _Text, primary_key=True), _needed("content", _Json)
)

scores = _numbered(
    "scores",
    _needed("track", BigInteger, unique=True),  # The first of a pass.
    _needed("object", BigInteger),
    _needed("orbit", BigInteger),  # That it was compared with.
    _needed("orbit_class", _Text),  # Empty, with no chance, if it could not be compared.
    _needed("age_s", BigInteger),  # From the orbit's epoch to the pass.
    Column("chance", Double),  # Of so large a miss.
    _needed("create_us", BigInteger, index=True),
    Index(None, "orbit_class", "id"),
)

jobs = _numbered(
    "jobs",
    _needed("object", BigInteger),  # Zero for the calibration, and -1 for the correlation.
    _needed("state", _Text),
    _needed("priority", Integer),  # The lowest runs first.
    _needed("change", BigInteger),  # The earliest change of data that it answers.
    _needed("claim_count", Integer),
    _needed("failure_count", Integer),
    Column("lease_owner", _Text),
    Column("lease_us", BigInteger),
    _needed("progress", Double),
    Column("problem", _Json),
    _needed("create_us", BigInteger),
    Column("start_us", BigInteger),
    Column("end_us", BigInteger, index=True),
    Index(None, "state", "priority", "id"),
    Index(None, "object", "state"),
)
