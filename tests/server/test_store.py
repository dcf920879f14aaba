"""Formats, backups and retention."""

import lzma
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import func, select, update

from orbfuse.client import Client
from orbfuse.client._client import wanted_token
from orbfuse_ccsds import OrbfuseError
from orbfuse_server.service.access import Caller, Role
from orbfuse_server.service.admin import issue_token
from orbfuse_server.store import queue, schema
from orbfuse_server.store.copies import restore_backup
from orbfuse_server.store.database import DATABASE_FILE, migration_config
from orbfuse_server.store.folder import open_store
from orbfuse_server.store.retention import prune
from tests.server.support import load, network, range_tdm, read, refused, running, sigmas_apart

FORMATS = [s.revision for s in ScriptDirectory.from_config(migration_config()).walk_revisions()]


def restore(backup, folder):
    with closing(open_store(folder)) as store:
        restore_backup(backup, store, folder)


def test_the_migrations_lead_to_the_schema(tmp_path):
    with closing(open_store(tmp_path)) as store, store.read() as connection:
        assert compare_metadata(MigrationContext.configure(connection), schema.metadata) == []


@pytest.mark.parametrize("revision", FORMATS)
def test_a_store_of_every_format_opens_serves_and_fuses(tmp_path, revision):
    sample = Path(__file__).parent / "samples" / f"format-{revision}.sqlite.xz"
    (tmp_path / DATABASE_FILE).write_bytes(lzma.decompress(sample.read_bytes()))
    with closing(open_store(tmp_path)) as store:
        local = Caller(role=Role.ADMINISTRATOR, subject="local")
        secret = issue_token(store, local, wanted_token("administrator", "", 1)).secret
        with store.read() as connection:
            stored = select(func.max(schema.orbits.c.version)).where(schema.orbits.c.object == 2)
            version = connection.scalar(stored)

    with running(tmp_path) as (server, _), Client(server.address, secret) as client:
        old = client.pull("90002", "opm", version=version)
        assert client.download("1").startswith(b"CCSDS_OPM_VERS")
        assert [track.object_id for track in client.tracks(state="waiting")] == ["stranger"]
        assert next(client.residuals("90002")).values
        client.wait()  # The settings differ from the sample's, so all is fused again.

        new = client.pull("90002", "opm", start=str(read(old).state.epoch))
        assert client.orbit("90002").version > version
        assert sigmas_apart(old, new) < 3
        assert client.sensor_summary("A")["range_bias_m"] == pytest.approx(80, abs=6)


def test_a_store_from_a_later_release_is_left_alone(tmp_path):
    open_store(tmp_path).close()
    with closing(sqlite3.connect(tmp_path / DATABASE_FILE)) as connection, connection:
        connection.execute("UPDATE alembic_version SET version_num = '999'")
    with pytest.raises(OrbfuseError, match="later release"):
        open_store(tmp_path)


def test_a_backup_of_a_running_service_restores_it(fused, tmp_path):
    backup = tmp_path / "backup"
    fused.backup(backup)
    restore(backup, tmp_path / "new")

    with running(tmp_path / "new") as (_, client):
        assert client.status() == fused.status()
        assert client.pull("90002", "oem") == fused.pull("90002", "oem")
        last = next(fused.messages()).name
        assert client.download(last) == fused.download(last)
        assert client.push(range_tdm()).message.name == f"messages/{int(last[9:]) + 1}"
    with pytest.raises(OrbfuseError, match="already holds data"):
        restore(backup, tmp_path / "new")

    for content in (backup.read_bytes()[:100_000], b"", b"SQLite format 3\0" + b"x" * 5000):
        backup.write_bytes(content)
        with pytest.raises(OrbfuseError, match="not a whole backup"):
            restore(backup, tmp_path / "other")


def test_retention_bounds_the_history_and_keeps_raw_data(tmp_path):
    with running(tmp_path, ephemeris_versions=2) as (server, client):
        load(client, network())
        for _ in range(2):
            client.run_job("90002")
            client.wait()
        raw, latest = client.measurements().partition("META_START")[2], client.pull("90002", "oem")
        old = client.export("90002", "oem", version=client.orbit("90002").version - 2)
        assert old.warnings[0].reason == "FROM_MEAN_ELEMENTS"

        with server.hub.store.write() as connection:
            for table in (schema.orbits, schema.assessments, schema.audit_events, schema.messages):
                connection.execute(update(table).values(create_us=1))
            connection.execute(update(schema.jobs).values(end_us=1))
        prune(server.hub.store, server.hub.settings.service)

        assert (len(list(client.orbits("90002"))), len(list(client.trust_history("A")))) == (1, 1)
        assert not [*client.jobs(), *client.audit_events()]
        assert client.measurements().partition("META_START")[2] == raw
        assert client.pull("90002", "oem") == latest
        with refused("OUT_OF_RANGE", "CURSOR_EXPIRED"):
            next(client.watch("1"))
        assert next(client.watch("0")).orbit.status == "converged"


def test_a_lease_keeps_an_object_to_one_server_until_it_lapses(tmp_path):
    with closing(open_store(tmp_path)) as store, store.write() as connection:
        queue.enqueue(connection, [7], queue.FRESH, 1)
        first = queue.claim(connection, "one")
        queue.enqueue(connection, [7], queue.FRESH, 2)
        assert queue.claim(connection, "other") is None

        connection.execute(update(schema.jobs).values(lease_us=1))
        second = queue.claim(connection, "other")
        assert second.id == first.id
        assert not queue.finish(connection, first)
        assert queue.finish(connection, second)
