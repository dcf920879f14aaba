"""The first format of the store."""

import sqlalchemy as sa
from alembic import op

revision = "1"
down_revision = None

_NUMBER = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
_JSON = sa.JSON(none_as_null=True).with_variant(sa.Text(), "postgresql")
_TEXT = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def upgrade() -> None:
    """Make every table."""
    op.create_table(
        "assessments",
        sa.Column("id", _NUMBER, nullable=False),
        sa.Column("sensor", _TEXT, nullable=False),
        sa.Column("calibration", sa.BigInteger(), nullable=False),
        sa.Column("stage", _TEXT, nullable=False),
        sa.Column("reason", _TEXT, nullable=False),
        sa.Column("biases", _JSON, nullable=False),
        sa.Column("summary", _JSON, nullable=False),
        sa.Column("create_us", sa.BigInteger(), nullable=False),
        sa.PrimaryKeyConstraint("id", name="pk_assessments"),
        sqlite_autoincrement=True,
    )
    op.create_index("ix_assessments_create_us", "assessments", ["create_us"])
    op.create_index("ix_assessments_sensor_id", "assessments", ["sensor", "id"])
    op.create_table(
        "audit_events",
        sa.Column("id", _NUMBER, nullable=False),
        sa.Column("create_us", sa.BigInteger(), nullable=False),
        sa.Column("caller", _TEXT, nullable=False),
        sa.Column("token", sa.BigInteger(), nullable=True),
        sa.Column("peer", _TEXT, nullable=False),
        sa.Column("action", _TEXT, nullable=False),
        sa.Column("resource", _TEXT, nullable=False),
        sa.Column("outcome", _TEXT, nullable=False),
        sa.PrimaryKeyConstraint("id", name="pk_audit_events"),
        sqlite_autoincrement=True,
    )
    op.create_index("ix_audit_events_create_us", "audit_events", ["create_us"])
    op.create_table(
        "calibrations",
        sa.Column("id", _NUMBER, nullable=False),
        sa.Column("digest", _TEXT, nullable=False),
        sa.Column("flagged", _JSON, nullable=False),
        sa.Column("create_us", sa.BigInteger(), nullable=False),
        sa.Column("content", _JSON, nullable=False),
        sa.PrimaryKeyConstraint("id", name="pk_calibrations"),
        sqlite_autoincrement=True,
    )
    op.create_table(
        "checkpoints",
        sa.Column("object", sa.BigInteger(), nullable=False),
        sa.Column("tai_ns", sa.BigInteger(), nullable=False),
        sa.Column("digest", _TEXT, nullable=False),
        sa.Column("calibration", sa.BigInteger(), nullable=False),
        sa.Column("content", _JSON, nullable=False),
        sa.PrimaryKeyConstraint("object", "tai_ns", name="pk_checkpoints"),
    )
    op.create_table(
        "counters",
        sa.Column("name", _TEXT, nullable=False),
        sa.Column("value", sa.BigInteger(), nullable=False),
        sa.PrimaryKeyConstraint("name", name="pk_counters"),
    )
    op.create_table(
        "jobs",
        sa.Column("id", _NUMBER, nullable=False),
        sa.Column("object", sa.BigInteger(), nullable=False),
        sa.Column("state", _TEXT, nullable=False),
        sa.Column("priority", sa.Integer(), nullable=False),
        sa.Column("change", sa.BigInteger(), nullable=False),
        sa.Column("claim_count", sa.Integer(), nullable=False),
        sa.Column("failure_count", sa.Integer(), nullable=False),
        sa.Column("lease_owner", _TEXT, nullable=True),
        sa.Column("lease_us", sa.BigInteger(), nullable=True),
        sa.Column("progress", sa.Double(), nullable=False),
        sa.Column("problem", _JSON, nullable=True),
        sa.Column("create_us", sa.BigInteger(), nullable=False),
        sa.Column("start_us", sa.BigInteger(), nullable=True),
        sa.Column("end_us", sa.BigInteger(), nullable=True),
        sa.PrimaryKeyConstraint("id", name="pk_jobs"),
        sqlite_autoincrement=True,
    )
    op.create_index("ix_jobs_end_us", "jobs", ["end_us"])
    op.create_index("ix_jobs_object_state", "jobs", ["object", "state"])
    op.create_index("ix_jobs_state_priority_id", "jobs", ["state", "priority", "id"])
    op.create_table(
        "messages",
        sa.Column("id", _NUMBER, nullable=False),
        sa.Column("sha256", _TEXT, nullable=False),
        sa.Column("sender", _TEXT, nullable=False),
        sa.Column("file_name", _TEXT, nullable=False),
        sa.Column("reference", sa.Boolean(), nullable=False),
        sa.Column("size_bytes", sa.BigInteger(), nullable=False),
        sa.Column("track_count", sa.Integer(), nullable=False),
        sa.Column("measurement_count", sa.BigInteger(), nullable=False),
        sa.Column("orbit_count", sa.Integer(), nullable=False),
        sa.Column("warnings", _JSON, nullable=False),
        sa.Column("create_us", sa.BigInteger(), nullable=False),
        sa.Column("withdraw_us", sa.BigInteger(), nullable=True),
        sa.PrimaryKeyConstraint("id", name="pk_messages"),
        sqlite_autoincrement=True,
    )
    op.create_index("ix_messages_sender_id", "messages", ["sender", "id"])
    op.create_index("ix_messages_sha256", "messages", ["sha256"])
    op.create_table(
        "objects",
        sa.Column("id", _NUMBER, nullable=False),
        sa.Column("code", _TEXT, nullable=False),
        sa.Column("sort_key", _TEXT, nullable=False),
        sa.Column("display_name", _TEXT, nullable=False),
        sa.Column("designator", _TEXT, nullable=False),
        sa.Column("aliases", _JSON, nullable=False),
        sa.Column("settings_table", _TEXT, nullable=True),
        sa.Column("prior_count", sa.Integer(), nullable=False),
        sa.Column("reference", sa.Boolean(), nullable=False),
        sa.Column("revision", sa.BigInteger(), nullable=False),
        sa.Column("fused_revision", sa.BigInteger(), nullable=False),
        sa.Column("in_group", sa.Boolean(), nullable=False),
        sa.Column("calibration", sa.BigInteger(), nullable=False),
        sa.Column("orbit", sa.BigInteger(), nullable=True),
        sa.Column("version", sa.BigInteger(), nullable=False),
        sa.Column("problem", _JSON, nullable=True),
        sa.Column("failed", sa.Boolean(), nullable=False),
        sa.Column("epoch", _TEXT, nullable=True),
        sa.Column("concern", _TEXT, nullable=True),
        sa.Column("create_us", sa.BigInteger(), nullable=False),
        sa.PrimaryKeyConstraint("id", name="pk_objects"),
        sa.UniqueConstraint("code", name="uq_objects_code"),
        sa.UniqueConstraint("sort_key", name="uq_objects_sort_key"),
        sqlite_autoincrement=True,
    )
    op.create_index("ix_objects_calibration", "objects", ["calibration"])
    op.create_index("ix_objects_failed_sort_key", "objects", ["failed", "sort_key"])
    op.create_index("ix_objects_orbit", "objects", ["orbit"])
    op.create_table(
        "sensors",
        sa.Column("id", _TEXT, nullable=False),
        sa.Column("key", _TEXT, nullable=False),
        sa.Column("cells", _JSON, nullable=False),
        sa.Column("centre", _TEXT, nullable=False),
        sa.Column("shared", sa.Boolean(), nullable=False),
        sa.Column("measurement_count", sa.BigInteger(), nullable=False),
        sa.Column("last_track_us", sa.BigInteger(), nullable=True),
        sa.Column("assessment", sa.BigInteger(), nullable=True),
        sa.Column("update_us", sa.BigInteger(), nullable=False),
        sa.PrimaryKeyConstraint("id", name="pk_sensors"),
        sa.UniqueConstraint("key", name="uq_sensors_key"),
    )
    op.create_table(
        "streams",
        sa.Column("sender", _TEXT, nullable=False),
        sa.Column("stream_id", _TEXT, nullable=False),
        sa.Column("sequence", sa.BigInteger(), nullable=False),
        sa.PrimaryKeyConstraint("sender", "stream_id", name="pk_streams"),
    )
    op.create_table(
        "tokens",
        sa.Column("id", _NUMBER, nullable=False),
        sa.Column("sha256", _TEXT, nullable=False),
        sa.Column("role", _TEXT, nullable=False),
        sa.Column("subject", _TEXT, nullable=False),
        sa.Column("create_us", sa.BigInteger(), nullable=False),
        sa.Column("expire_us", sa.BigInteger(), nullable=False),
        sa.Column("revoke_us", sa.BigInteger(), nullable=True),
        sa.PrimaryKeyConstraint("id", name="pk_tokens"),
        sa.UniqueConstraint("sha256", name="uq_tokens_sha256"),
        sqlite_autoincrement=True,
    )
    op.create_table(
        "contents",
        sa.Column("message", _NUMBER, autoincrement=False, nullable=False),
        sa.Column("content", sa.LargeBinary(), nullable=False),
        sa.ForeignKeyConstraint(["message"], ["messages.id"], name="fk_contents_message"),
        sa.PrimaryKeyConstraint("message", name="pk_contents"),
    )
    op.create_table(
        "coverage",
        sa.Column("object", _NUMBER, nullable=False),
        sa.Column("sensor", _TEXT, nullable=False),
        sa.Column("measurement_count", sa.BigInteger(), nullable=False),
        sa.ForeignKeyConstraint(["object"], ["objects.id"], name="fk_coverage_object"),
        sa.PrimaryKeyConstraint("object", "sensor", name="pk_coverage"),
    )
    op.create_index("ix_coverage_sensor", "coverage", ["sensor"])
    op.create_table(
        "object_names",
        sa.Column("key", _TEXT, nullable=False),
        sa.Column("object", _NUMBER, nullable=False),
        sa.Column("rank", sa.Integer(), nullable=False),
        sa.ForeignKeyConstraint(["object"], ["objects.id"], name="fk_object_names_object"),
        sa.PrimaryKeyConstraint("key", "object", "rank", name="pk_object_names"),
    )
    op.create_index("ix_object_names_object", "object_names", ["object"])
    op.create_table(
        "orbits",
        sa.Column("id", _NUMBER, nullable=False),
        sa.Column("object", _NUMBER, nullable=False),
        sa.Column("version", sa.BigInteger(), nullable=False),
        sa.Column("status", _TEXT, nullable=False),
        sa.Column("epoch", _TEXT, nullable=False),
        sa.Column("position_sigma_m", sa.Double(), nullable=True),
        sa.Column("tle", _TEXT, nullable=False),
        sa.Column("tle_method", _TEXT, nullable=False),
        sa.Column("calibration", sa.BigInteger(), nullable=False),
        sa.Column("measurement_count", sa.BigInteger(), nullable=False),
        sa.Column("summary", _JSON, nullable=False),
        sa.Column("warnings", _JSON, nullable=False),
        sa.Column("settings_sha256", _TEXT, nullable=False),
        sa.Column("create_us", sa.BigInteger(), nullable=False),
        sa.Column("omm", _TEXT, nullable=False),
        sa.Column("messages", _JSON, nullable=False),
        sa.Column("reentry", _JSON, nullable=True),
        sa.Column("rdm", _TEXT, nullable=True),
        sa.ForeignKeyConstraint(["object"], ["objects.id"], name="fk_orbits_object"),
        sa.PrimaryKeyConstraint("id", name="pk_orbits"),
        sqlite_autoincrement=True,
    )
    op.create_index("ix_orbits_create_us", "orbits", ["create_us"])
    op.create_index("ix_orbits_object_version", "orbits", ["object", "version"], unique=True)
    op.create_table(
        "priors",
        sa.Column("id", _NUMBER, nullable=False),
        sa.Column("message", _NUMBER, nullable=False),
        sa.Column("object", _NUMBER, nullable=False),
        sa.Column("reference", sa.Boolean(), nullable=False),
        sa.Column("withdrawn", sa.Boolean(), nullable=False),
        sa.Column("has_elements", sa.Boolean(), nullable=False),
        sa.Column("labels", _JSON, nullable=False),
        sa.Column("fingerprint", _TEXT, nullable=False),
        sa.Column("start_tai_ns", sa.BigInteger(), nullable=False),
        sa.Column("stop_tai_ns", sa.BigInteger(), nullable=False),
        sa.Column("content", sa.LargeBinary(), nullable=False),
        sa.ForeignKeyConstraint(["message"], ["messages.id"], name="fk_priors_message"),
        sa.ForeignKeyConstraint(["object"], ["objects.id"], name="fk_priors_object"),
        sa.PrimaryKeyConstraint("id", name="pk_priors"),
        sqlite_autoincrement=True,
    )
    op.create_index("ix_priors_message", "priors", ["message"])
    op.create_index("ix_priors_object", "priors", ["object"])
    op.create_table(
        "residuals",
        sa.Column("object", _NUMBER, autoincrement=False, nullable=False),
        sa.Column("content", sa.LargeBinary(), nullable=False),
        sa.ForeignKeyConstraint(["object"], ["objects.id"], name="fk_residuals_object"),
        sa.PrimaryKeyConstraint("object", name="pk_residuals"),
    )
    op.create_table(
        "tracks",
        sa.Column("id", _NUMBER, nullable=False),
        sa.Column("message", _NUMBER, nullable=False),
        sa.Column("sender", _TEXT, nullable=False),
        sa.Column("state", _TEXT, nullable=False),
        sa.Column("fingerprint", _TEXT, nullable=False),
        sa.Column("sensor", _TEXT, nullable=False),
        sa.Column("transmitter", _TEXT, nullable=False),
        sa.Column("label", _TEXT, nullable=False),
        sa.Column("awaited_key", _TEXT, nullable=True),
        sa.Column("heading", _JSON, nullable=False),
        sa.Column("vouched", sa.Boolean(), nullable=False),
        sa.Column("object", _NUMBER, nullable=True),
        sa.Column("start_tai_ns", sa.BigInteger(), nullable=False),
        sa.Column("stop_tai_ns", sa.BigInteger(), nullable=False),
        sa.Column("measurement_count", sa.Integer(), nullable=False),
        sa.Column("problem", _JSON, nullable=True),
        sa.Column("acceptance", sa.BigInteger(), nullable=True),
        sa.Column("create_us", sa.BigInteger(), nullable=False),
        sa.Column("content", sa.LargeBinary(), nullable=False),
        sa.ForeignKeyConstraint(["message"], ["messages.id"], name="fk_tracks_message"),
        sa.ForeignKeyConstraint(["object"], ["objects.id"], name="fk_tracks_object"),
        sa.PrimaryKeyConstraint("id", name="pk_tracks"),
        sqlite_autoincrement=True,
    )
    op.create_index("ix_tracks_acceptance", "tracks", ["acceptance"])
    op.create_index("ix_tracks_awaited_key", "tracks", ["awaited_key"])
    op.create_index("ix_tracks_fingerprint", "tracks", ["fingerprint"])
    op.create_index("ix_tracks_message", "tracks", ["message"])
    op.create_index("ix_tracks_object_id", "tracks", ["object", "id"])
    op.create_index("ix_tracks_sensor_id", "tracks", ["sensor", "id"])
    op.create_index("ix_tracks_state_id", "tracks", ["state", "id"])
    op.create_table(
        "ephemerides",
        sa.Column("orbit", _NUMBER, autoincrement=False, nullable=False),
        sa.Column("content", sa.LargeBinary(), nullable=False),
        sa.ForeignKeyConstraint(["orbit"], ["orbits.id"], name="fk_ephemerides_orbit"),
        sa.PrimaryKeyConstraint("orbit", name="pk_ephemerides"),
    )
    op.create_table(
        "evidence",
        sa.Column("sensor", _TEXT, nullable=False),
        sa.Column("content", _JSON, nullable=False),
        sa.PrimaryKeyConstraint("sensor", name="pk_evidence"),
    )
    op.create_index(
        "ix_messages_create_us_measurement_count", "messages", ["create_us", "measurement_count"]
    )
    op.create_index("ix_objects_concern_sort_key", "objects", ["concern", "sort_key"])
    op.create_index("ix_objects_epoch", "objects", ["epoch"])
    some = sa.text("reentry IS NOT NULL")
    op.create_index(
        "ix_orbits_reentering", "orbits", ["id"], sqlite_where=some, postgresql_where=some
    )
