"""What a catalogue needs to run for years."""

import sqlalchemy as sa
from alembic import op

revision = "3"
down_revision = "2"

_NUMBER = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
_JSON = sa.JSON(none_as_null=True).with_variant(sa.Text(), "postgresql")
_TEXT = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def upgrade() -> None:
    """Add the tables and the columns."""
    if op.get_bind().dialect.name == "postgresql":
        op.execute("SET LOCAL statement_timeout = 0")
        op.execute("SET LOCAL idle_in_transaction_session_timeout = 0")
    _add_arcs()
    _add_decisions()
    _add_scores()
    _add_sensor_reports()


def _add_scores() -> None:
    op.create_table(
        "scores",
        sa.Column("id", _NUMBER, nullable=False),
        sa.Column("track", sa.BigInteger(), nullable=False),
        sa.Column("object", sa.BigInteger(), nullable=False),
        sa.Column("orbit", sa.BigInteger(), nullable=False),
        sa.Column("orbit_class", _TEXT, nullable=False),
        sa.Column("age_s", sa.BigInteger(), nullable=False),
        sa.Column("chance", sa.Double(), nullable=True),
        sa.Column("create_us", sa.BigInteger(), nullable=False),
        sa.PrimaryKeyConstraint("id", name="pk_scores"),
        sa.UniqueConstraint("track", name="uq_scores_track"),
        sqlite_autoincrement=True,
    )
    op.create_index("ix_scores_create_us", "scores", ["create_us"])
    op.create_index("ix_scores_orbit_class_id", "scores", ["orbit_class", "id"])


def _add_sensor_reports() -> None:
    op.create_table(
        "trial_residuals",
        sa.Column("object", _NUMBER, nullable=False, autoincrement=False),
        sa.Column("content", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint("object", name="pk_trial_residuals"),
    )
    op.create_index("ix_tracks_sensor_stop_tai_ns", "tracks", ["sensor", "stop_tai_ns"])


def _add_arcs() -> None:
    op.drop_table("checkpoints")
    op.create_table(
        "restarts",
        sa.Column("id", _NUMBER, nullable=False),
        sa.Column("object", sa.BigInteger(), nullable=False),
        sa.Column("tai_ns", sa.BigInteger(), nullable=False),
        sa.Column("creator", _TEXT, nullable=False),
        sa.Column("create_us", sa.BigInteger(), nullable=False),
        sa.Column("undo_us", sa.BigInteger(), nullable=True),
        sa.PrimaryKeyConstraint("id", name="pk_restarts"),
        sqlite_autoincrement=True,
    )
    op.create_index("ix_restarts_object", "restarts", ["object"])
    op.create_table(
        "epoch_states",
        sa.Column("object", sa.BigInteger(), nullable=False),
        sa.Column("day", sa.BigInteger(), nullable=False),
        sa.Column("tai_ns", sa.BigInteger(), nullable=False),
        sa.Column("tracks", _JSON, nullable=False),
        sa.Column("content", _JSON, nullable=True),
        sa.PrimaryKeyConstraint("object", "day", name="pk_epoch_states"),
    )
    op.create_index("ix_tracks_object_stop_tai_ns", "tracks", ["object", "stop_tai_ns"])
    by_time = ["object", "reference", "start_tai_ns"]
    op.create_index("ix_priors_object_reference_start_tai_ns", "priors", by_time)
    op.add_column("sensors", sa.Column("replaced", _JSON))


def _add_decisions() -> None:
    op.create_table(
        "decisions",
        sa.Column("id", _NUMBER, nullable=False),
        sa.Column("action", _TEXT, nullable=False),
        sa.Column("track", sa.BigInteger(), nullable=True),
        sa.Column("origin", _TEXT, nullable=False, server_default=""),
        sa.Column("sensor", _TEXT, nullable=False, server_default=""),
        sa.Column("label", _TEXT, nullable=False),
        sa.Column("object", sa.BigInteger(), nullable=True),
        sa.Column("decider", _TEXT, nullable=False),
        sa.Column("note", _TEXT, nullable=False),
        sa.Column("candidates", _JSON, nullable=True),
        sa.Column("create_us", sa.BigInteger(), nullable=False),
        sa.Column("undo_us", sa.BigInteger(), nullable=True),
        sa.PrimaryKeyConstraint("id", name="pk_decisions"),
        sqlite_autoincrement=True,
    )
    for column in ("track", "origin", "object"):
        op.create_index(f"ix_decisions_{column}", "decisions", [column])
    op.create_table(
        "screenings",
        sa.Column("track", _NUMBER, nullable=False, autoincrement=False),
        sa.Column("orbit", sa.BigInteger(), nullable=False),
        sa.Column("candidates", _JSON, nullable=False),
        sa.ForeignKeyConstraint(["track"], ["tracks.id"], name="fk_screenings_track"),
        sa.PrimaryKeyConstraint("track", name="pk_screenings"),
    )
    # The labels of the tracks that are in orbits already are not checked.
    op.execute(
        "INSERT INTO counters (name, value)"
        " SELECT 'checked_acceptance', value FROM counters WHERE name = 'acceptance'"
    )
    # Nor does an upgrade by itself move the tracks that wait, or merge a reference.
    for name, table in (("inherited_track", "tracks"), ("matched_prior", "priors")):
        last = f"SELECT '{name}', COALESCE(MAX(id), 0) FROM {table}"
        op.execute(f"INSERT INTO counters (name, value) {last}")
