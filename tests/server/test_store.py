"""Formats, backups, retention and the queue, on each engine."""

import lzma
import math
import threading
import zlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from alembic import command
from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import MetaData, func, insert, select, text, update

from orbfuse.client import Client
from orbfuse.client._admin import wanted_token
from orbfuse_ccsds import OrbfuseError
from orbfuse_server.service.access import Caller, Role, hash_token
from orbfuse_server.service.admin import issue_token
from orbfuse_server.store import database, queue, schema
from orbfuse_server.store.copies import restore_backup
from orbfuse_server.store.database import DATABASE_FILE, migration_config
from orbfuse_server.store.postgres import Postgres
from orbfuse_server.store.retention import prune
from orbfuse_server.store.sqlite import Sqlite
from tests.server.postgres import common, name_of
from tests.server.support import (
    SENSORS_CSV,
    database_of,
    load,
    network,
    range_batch,
    range_tdm,
    read,
    refused,
    renamed_prior,
    running,
    sigmas_apart,
    store_of,
)

FORMATS = [s.revision for s in ScriptDirectory.from_config(migration_config()).walk_revisions()]


def restore(backup, folder):
    with store_of(folder) as store:
        restore_backup(backup, store, None)


def test_the_migrations_lead_to_the_schema(folder):
    with store_of(folder) as store, store.read() as connection:
        assert compare_metadata(MigrationContext.configure(connection), schema.metadata) == []


@pytest.mark.parametrize("revision", FORMATS)
def test_a_store_of_every_format_opens_serves_and_fuses(folder, tmp_path, revision):
    sample = Path(__file__).parent / "samples" / f"format-{revision}.sqlite.xz"
    (tmp_path / DATABASE_FILE).write_bytes(lzma.decompress(sample.read_bytes()))
    if database_of(folder):
        restore(tmp_path / DATABASE_FILE, folder)
    else:
        folder.mkdir()
        (tmp_path / DATABASE_FILE).rename(folder / DATABASE_FILE)
    with store_of(folder) as store:
        local = Caller(role=Role.ADMINISTRATOR, subject="local")
        secret = issue_token(store, local, wanted_token("administrator", "", 1)).secret
        with store.read() as connection:
            stored = select(func.max(schema.orbits.c.version)).where(schema.orbits.c.object == 2)
            version = connection.scalar(stored)

    with running(folder) as (server, _), Client(server.address, secret) as client:
        old = client.pull("90002", "opm", version=version)
        assert client.download("1").startswith(b"CCSDS_OPM_VERS")
        assert [track.object_id for track in client.tracks(state="waiting")] == ["stranger"]
        assert next(client.residuals("90002")).values
        client.wait()  # The settings differ from the sample's, so all is fused again.

        new = client.pull("90002", "opm", start=str(read(old).state.epoch))
        assert client.orbit("90002").version > version
        assert sigmas_apart(old, new) < 3
        assert client.sensor_summary("A")["range_bias_m"] == pytest.approx(80, abs=6)


def as_format_1(folder, tmp_path, *changes):
    """Put the sample of format 1 into a folder's engine as that release would have it."""
    sample = Path(__file__).parent / "samples" / "format-1.sqlite.xz"
    (tmp_path / "sample").write_bytes(lzma.decompress(sample.read_bytes()))
    folder.mkdir()
    backend = Postgres(url) if (url := database_of(folder)) else Sqlite(folder / DATABASE_FILE)
    source, target = Sqlite(tmp_path / "sample").engine(10), backend.engine(10)
    with source.connect() as reading, target.begin() as writing:
        config = migration_config()
        config.attributes["connection"] = writing
        command.upgrade(config, "1")
        (tables := MetaData()).reflect(writing)
        for table in tables.sorted_tables:
            rows = reading.execute(select(table)).mappings().all()
            if rows and table.name != "alembic_version":
                writing.execute(insert(table), rows)
                if url and table.autoincrement_column is not None:
                    sequence = func.pg_get_serial_sequence(table.name, "id")
                    writing.execute(select(func.setval(sequence, func.max(table.c.id))))
        for statement, values in changes:
            writing.execute(text(statement), values)
    source.dispose()
    target.dispose()


def test_format_1_is_migrated_in_place_with_its_owners_and_markings(folder, tmp_path):
    secret = b"CCSDS_OPM_VERS = 3.0\nCLASSIFICATION = SECRET\nCREATION_DATE"
    opm = network()["priors/90002.opm"]
    marked = zlib.compress(secret + opm.partition(b"CREATION_DATE")[2])
    token = "INSERT INTO tokens (sha256, role, subject, create_us, expire_us) "
    token += "VALUES (:sha256, :role, :subject, 0, 9000000000000000)"
    roles = {"a": "sensor", "North": "centre", "South": "centre", "public": "consumer"}
    as_format_1(
        folder,
        tmp_path,
        ("UPDATE sensors SET centre = 'North', shared = true WHERE id = 'A'", {}),
        ("UPDATE messages SET sender = 'sensor:a' WHERE track_count = 1", {}),
        ("UPDATE streams SET sender = 'sensor:a'", {}),
        ("UPDATE contents SET content = :opm WHERE message = 2", {"opm": marked}),
        *((token, {"sha256": hash_token(s), "role": r, "subject": s}) for s, r in roles.items()),
    )

    with running(folder) as (server, _), running(tmp_path / "partner") as (_, partner):
        site, north, south, public = (Client(server.address, name) for name in roles)
        assert site.stream("night").acknowledged == 1
        assert [message.sender for message in north.messages()] == ["sensor:a"]
        assert not list(south.messages())
        assert [found.id for found in public.objects()] == ["90001"]
        assert {track.object_id for track in south.tracks()} == {"90001", "stranger"}
        assert site.push(range_tdm(minute=7)).waiting_reasons[0].reason == "PRIOR_MISSING"
        (page,) = partner.mirror(south, once=True)
        assert (page.sensor_count, page.track_count) == (1, len(list(south.tracks())))
        for client in (site, north, south, public):
            client.close()


def test_a_store_from_a_later_release_is_left_alone(folder):
    with store_of(folder) as store, store.write() as connection:
        connection.execute(text("UPDATE alembic_version SET version_num = '999'"))
    with pytest.raises(OrbfuseError, match="later release"):
        store_of(folder)


def test_a_backup_of_a_running_service_restores_it(fused, folder, tmp_path):
    backup = tmp_path / "backup"
    fused.backup(backup)
    restore(backup, folder)

    with running(folder) as (_, client):
        status, before = client.status(), fused.status()
        assert status.store != before.store
        status.store = before.store
        assert status == before
        assert client.pull("90002", "oem") == fused.pull("90002", "oem")
        last = next(fused.messages()).name
        assert client.download(last) == fused.download(last)
        assert client.push(range_tdm()).message.name == f"messages/{int(last[9:]) + 1}"
        client.backup(tmp_path / "again")
    restore(tmp_path / "again", tmp_path / "third")
    with running(tmp_path / "third") as (_, client):
        assert client.download(last) == fused.download(last)
        assert client.pull("90003", version=1) == fused.pull("90003", version=1)
    with pytest.raises(OrbfuseError, match="already holds data"):
        restore(backup, folder)

    for content in (backup.read_bytes()[:100_000], b"", b"SQLite format 3\0" + b"x" * 5000):
        backup.write_bytes(content)
        with pytest.raises(OrbfuseError, match="not a whole backup"):
            restore(backup, tmp_path / "other")


def test_retention_bounds_the_history_and_keeps_raw_data(folder):
    with running(folder, ephemeris_versions=2) as (server, client):
        load(client, network())
        track = next(track for track in client.tracks() if track.object_id == "90002")
        for change in (client.exclude_track, client.restore_track):
            change(track.name)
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


def test_a_lease_keeps_an_object_to_one_server_until_it_lapses(folder):
    with store_of(folder) as store, store.write() as connection:
        queue.enqueue(connection, [7], queue.FRESH, 1)
        (first,) = queue.claim(connection, "one")
        queue.enqueue(connection, [7], queue.FRESH, 2)
        assert queue.claim(connection, "other") == []

        connection.execute(update(schema.jobs).values(lease_us=1))
        assert queue.claim(connection, "one", at_work=[first.id]) == []
        (second,) = queue.claim(connection, "other")
        assert second.id == first.id
        assert queue.renew(connection, "one", [first]) == set()
        assert not queue.finish(connection, first)
        assert queue.finish(connection, second)


def test_a_server_whose_clock_is_ahead_takes_no_lease_from_another(tmp_path, monkeypatch):
    database_of(tmp_path, "postgresql")
    with store_of(tmp_path) as store, store.write() as connection:
        queue.enqueue(connection, [7], queue.FRESH, 1)
        assert queue.claim(connection, "one")
        later_ns = database.time.time_ns() + 3600 * 10**9
        monkeypatch.setattr(database.time, "time_ns", lambda: later_ns)
        assert not queue.claim(connection, "ahead")


def test_writers_take_turns_from_an_empty_database_on(folder):
    if url := database_of(folder):
        setting = "SET default_transaction_isolation = 'repeatable read'"
        common().execute(f"ALTER DATABASE {name_of(url)} {setting}")
    else:
        store_of(folder).thing.close()  # One server has the folder, so it alone makes the tables.
    together = threading.Barrier(4)

    def count(_):
        together.wait()
        with store_of(folder) as store:
            for _ in range(25):
                with store.write() as connection:
                    database.set_counter(connection, "n", database.counter(connection, "n") + 1)

    with ThreadPoolExecutor(4) as threads:
        list(threads.map(count, range(4)))
    with store_of(folder) as store, store.read() as connection:
        assert database.counter(connection, "n") == 100


def test_any_value_comes_back_as_it_went_in(folder):
    content = {"b": [math.inf, -0.0, 5e-324, 2**70], "a": "nul \0, lone \ud800, \U0001f6f0"}
    with store_of(folder) as store, store.write() as connection:
        connection.execute(insert(schema.evidence), {"sensor": "A", "content": content})
        connection.execute(insert(schema.evidence), {"sensor": "B", "content": [math.nan]})
        database.set_counter(connection, "large", 2**63 - 1)
        one, other = connection.scalars(select(schema.evidence.c.content).order_by("sensor"))
        assert (repr(one), repr(other)) == (repr(content), "[nan]")
        assert database.counter(connection, "large") == 2**63 - 1


def test_names_sort_match_and_fit_alike(folder):
    # 256 characters of four bytes that do not compress: the most that an index must hold.
    longest = "".join(chr(0x20000 + 97 * n * n % 40_000) for n in range(256))
    names = ["b", "A2", "_x", "a-1", "Z", "é", "a 1", longest]
    with running(folder) as (_, client):
        rows = "".join(f"{name},1,2,3\n" for name in names)
        client.import_sensors(SENSORS_CSV.partition(b",range_sigma")[0] + f"\n{rows}".encode())
        client.push(renamed_prior(longest))
        with client.stream(longest) as stream:
            assert stream.send(range_batch(longest, longest))[0].accepted_track_count == 1

        assert [sensor.id for sensor in client.sensors()] == sorted(names)
        assert [sensor.id for sensor in client.sensors("A")] == ["A2", "a 1", "a-1"]
        assert [found.id for found in client.objects(longest[:2])] == [longest]
        with refused("INVALID_ARGUMENT", "NAME_INVALID"):
            client.object("nul\0")
        with refused("NOT_FOUND", "ORBIT_NOT_FOUND"):
            client.orbit(longest, version=2**40)
        with refused("NOT_FOUND", "MESSAGE_NOT_FOUND"):
            client.message("9" * 18)
