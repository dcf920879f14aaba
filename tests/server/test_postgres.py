"""What only a shared database brings: its URL, moving into it, other servers, and outages."""

import hashlib
import json
import sys
import threading
from urllib.parse import quote

import pytest
from sqlalchemy import select

from benchmarks import service_scale
from orbfuse.client import Client
from orbfuse_ccsds import OrbfuseError
from orbfuse_server.server import Server
from orbfuse_server.store import presence, schema
from orbfuse_server.store.database import DATABASE_FILE, Store, set_counter
from orbfuse_server.store.postgres import Postgres
from tests.server import postgres as clusters
from tests.server.postgres import USER, free_port, name_of
from tests.server.support import (
    database_of,
    eventually,
    load,
    network,
    prepare,
    range_tdm,
    refused,
    running,
    store_of,
)


def refusal(url, **options):
    with pytest.raises(OrbfuseError) as caught:
        Store(Postgres(url), **options).close()
    return caught.value


def test_two_servers_lose_nothing_through_restarts_and_kills(tmp_path):
    found = service_scale.servers(tmp_path, hours=8, await_leases=False)

    assert (found["lost"], found["surplus"], found["failed_jobs"]) == (0, 0, 0)
    assert found["messages_stored"] == found["messages"]
    assert (found["jobs_done_twice"], found["jobs_of_one_object_that_overlap"]) == (0, 0)
    assert min(found["jobs_done_by_each"]) > 0
    assert found["of_those_taken_over"] > 0
    assert found["watch_saw_each_once"]
    assert found["most_sigmas_from_undisturbed"] < 0.1
    assert not found["password_in_a_log"]
    assert not found["tracebacks_in_the_logs"]


@pytest.mark.parametrize(
    ("url", "reason"),
    [
        ("", "DATABASE_URL_INVALID"),
        ("host=127.0.0.1 password=hush", "DATABASE_URL_INVALID"),
        ("mysql://me:hush@127.0.0.1:{port}/x", "DATABASE_UNSUPPORTED"),
        ("sqlite:///hush.db", "DATABASE_UNSUPPORTED"),
        ("postgresql://me:a@hush@127.0.0.1:{port}/x", "DATABASE_URL_INVALID"),
        ("postgresql://me:1/hush@127.0.0.1:{port}/x", "DATABASE_URL_INVALID"),
        ("postgresql://me:%zzhush@127.0.0.1:{port}/x", "DATABASE_URL_INVALID"),
        ("postgresql://me:%ffhush@127.0.0.1:{port}/x", "DATABASE_URL_INVALID"),
        ("postgresql://127.0.0.1:{port}?password=hush@127.0.0.1", "DATABASE_URL_INVALID"),
        ("postgresql://127.0.0.1:hush/x", "DATABASE_URL_INVALID"),
        ("postgresql://me:hush@127.0.0.1:{port}/x?colour=red", "DATABASE_URL_INVALID"),
        ("postgresql://me:hush@127.0.0.1:{port}/x?sslmode=maybe", "DATABASE_URL_INVALID"),
        ("postgresql://me:hush@127.0.0.1:{port}/x?connect_timeout=soon", "DATABASE_URL_INVALID"),
        ("postgresql://me:hush@127.0.0.1:{closed}/x", "DATABASE_UNREACHABLE"),
        ("postgresql://me:hush@127.0.0.1:{port}/x?sslmode=require", "DATABASE_UNREACHABLE"),
        ("postgresql://orbfuse:hush@127.0.0.1:{port}/postgres", "DATABASE_LOGIN_REFUSED"),
        ("postgresql://orbfuse@127.0.0.1:{port}/postgres?password=hush", "DATABASE_LOGIN_REFUSED"),
        ("postgresql://orbfuse:{password}@127.0.0.1:{port}/nowhere", "DATABASE_MISSING"),
    ],
)
def test_a_bad_url_is_refused_without_its_password(postgres, url, reason):
    error = refusal(url.format(port=postgres.port, closed=free_port(), password=postgres.password))

    assert error.problem.reason == reason, error
    assert "hush" not in str(error)
    assert postgres.password not in str(error)


def test_a_url_is_not_taken_for_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(OrbfuseError, match="Give it with --database") as caught:
        Server("postgresql://me:hush@127.0.0.1/x", listen="127.0.0.1:0")
    assert "hush" not in str(caught.value)
    assert not list(tmp_path.iterdir())


def test_libpq_s_own_forms_work(postgres, monkeypatch, tmp_path):
    name, place = name_of(postgres.create()), f"127.0.0.1:{postgres.port}"
    sockets = quote(str(postgres.folder), safe="")
    for url in (
        f"postgres://{USER}:{postgres.password}@{place}/{name}?sslmode=disable",
        f"postgresql://{USER}@{sockets}:{postgres.port}/{name}",
        f"postgresql:///{name}?host={postgres.folder}&port={postgres.port}&user={USER}",
        f"postgresql+psycopg://{USER}:{postgres.password}@127.0.0.1:{free_port()},{place}/{name}",
    ):
        Store(Postgres(url)).close()

    bare, passwords = f"postgresql://{USER}@{place}/{name}", tmp_path / "pgpass"
    monkeypatch.setenv("PGPASSFILE", str(passwords))
    assert refusal(bare).problem.reason == "DATABASE_LOGIN_REFUSED"
    passwords.touch(mode=0o600)
    passwords.write_text(f"*:*:*:{USER}:{postgres.password}\n")
    Store(Postgres(bare)).close()
    passwords.unlink()
    monkeypatch.setenv("PGPASSWORD", postgres.password)
    Store(Postgres(bare)).close()


def test_an_unfit_database_is_refused_and_left_alone(postgres, monkeypatch):
    foreign = postgres.create("OWNER root")
    postgres.execute("REVOKE CREATE ON SCHEMA public FROM PUBLIC", name_of(foreign))
    assert refusal(foreign).problem.reason == "DATABASE_FORBIDDEN"
    postgres.execute(f"REVOKE CONNECT ON DATABASE {name_of(foreign)} FROM PUBLIC")
    assert refusal(foreign).problem.reason == "DATABASE_FORBIDDEN"
    latin = postgres.create(f"OWNER {USER} ENCODING 'LATIN1' TEMPLATE template0")
    assert "LATIN1" in str(refusal(latin))

    url = postgres.create()
    assert refusal(url, create=False).problem.reason == "STORE_MISSING"
    theirs = "CREATE TABLE jobs (x int); CREATE TABLE alembic_version AS SELECT '1' AS version_num"
    postgres.execute(theirs, name_of(url))
    assert "in the way: alembic_version, jobs" in str(refusal(url))
    apart = f"{url}?options=-csearch_path%3Dspace"
    assert refusal(apart).problem.reason == "DATABASE_UNFIT"
    postgres.execute(f"CREATE SCHEMA space AUTHORIZATION {USER}", name_of(url))
    postgres.execute("CREATE TABLE space.recipes (x int)", name_of(url))
    Store(Postgres(apart)).close()
    assert postgres.execute("SELECT count(*) FROM space.tracks, public.jobs", name_of(url)) == [
        (0,)
    ]

    monkeypatch.setitem(sys.modules, "psycopg", None)
    assert "[scale]" in str(refusal(url))


def rows_of(store):
    with store.read() as connection:
        return {
            name: repr(connection.execute(select(table).order_by(*table.primary_key)).all())
            for name, table in schema.metadata.tables.items()
        }


def test_a_store_moves_into_postgresql_whole(tmp_path, cli, monkeypatch):
    old, new = tmp_path / "old", tmp_path / "new"
    url, _ = database_of(new, "postgresql"), database_of(old, "sqlite")
    move = ("migrate", "--data", old, "--database", url, "--json")
    with running(old) as (_, client):
        load(client, network())
        status, oem = client.status(), client.pull("90002", "oem")
        assert "running server uses this folder" in cli(*move, status=1).stderr
    with running(new):
        assert "running server uses the store" in cli(*move, status=1).stderr
    before = hashlib.sha256((old / DATABASE_FILE).read_bytes()).digest()

    assert json.loads(cli(*move).stdout)["rows"]["objects"] == 3
    assert "already holds data" in cli(*move, status=1).stderr

    assert hashlib.sha256((old / DATABASE_FILE).read_bytes()).digest() == before
    with store_of(old) as source, store_of(new) as target:
        assert rows_of(source) == rows_of(target)
    monkeypatch.setenv("ORBFUSE_DATABASE", url)
    token = cli("tokens", "create", "--role", "administrator").stdout.strip()
    with running(new) as (server, _), Client(server.address, token) as client:
        assert (client.status(), client.pull("90002", "oem")) == (status, oem)
        assert client.push(range_tdm()).accepted_track_count == 1
        cli("backup", tmp_path / "backup")
    cli("restore", tmp_path / "backup", "--data", tmp_path / "back")
    database_of(tmp_path / "back", "sqlite")
    with running(tmp_path / "back") as (server, _), Client(server.address, token) as client:
        assert client.status().measurement_count == status.measurement_count + 3


def test_each_server_sees_what_the_other_writes(postgres):
    url = postgres.create()
    with running(None, database=url) as (_, one), running(None, database=url) as (server, other):
        watch = other.watch("0")
        load(one, network())
        assert next(watch).orbit.version == 1
        assert other.pull("90002", "oem") == one.pull("90002", "oem")
        assert other.push(range_tdm()).message.name == one.push(range_tdm()).message.name
        one.update_object("90002", aliases=["L52"])
        assert other.object("L52").id == "90002"

        token = one.create_token("administrator")
        with refused("UNAUTHENTICATED", "TOKEN_MISSING"):
            other.status()
        with (
            Client(server.address, token.secret) as there,
            Client(one.server, token.secret) as here,
        ):
            assert there.status().object_count == 3
            here.revoke_token(token.name)
            with refused("UNAUTHENTICATED", "TOKEN_REVOKED"):
                there.status()


def test_servers_on_one_database_have_the_same_settings(postgres):
    url, changed = postgres.create(), {"filter": {"group_size": 2}}
    with running(None, database=url) as (server, client):
        with (
            pytest.raises(OrbfuseError, match="other settings"),
            running(None, database=url, tables=changed),
        ):
            pass
        with running(None, database=url, history_days=1):
            pass
        # As if it had been cut off while the others were given new settings.
        with server.hub.store.write() as connection:
            set_counter(connection, "settings", 1)
        prepare(client, network())
        eventually(lambda: client.status().hindrance.reason == "SETTINGS_DIFFER")
        assert not list(client.jobs("succeeded"))
    with running(None, database=url, tables=changed) as (server, client):
        assert client.wait().settled
        with server.hub.store.read() as connection:
            assert presence.others(connection) == 1


def test_an_outage_refuses_pushes_and_holds_up_waits_and_watches():
    with clusters.Postgres() as postgres, running(None, database=postgres.create()) as (_, client):
        postgres.stop("immediate")
        with refused("UNAVAILABLE", "STORE_FAILED") as caught:
            client.push(network()["priors/90002.opm"])
        assert caught.value.is_passing
        assert str(postgres.port) not in str(caught.value)

        seen = []
        watch = threading.Thread(target=lambda: seen.append(next(client.watch("0"))))
        watch.start()
        assert client.wait(on_delay=lambda _: postgres.start()).settled
        assert not client.push(network()["priors/90002.opm"]).repeated
        watch.join(60)
        assert seen[0].orbit.object_id == "90002"
