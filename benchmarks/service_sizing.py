"""What the service takes in a second, and what it stores, on each engine. Linux only.

    python -m benchmarks.service_sizing [--objects 150] [--engines sqlite postgresql]
    python -m benchmarks.service_sizing --priors CATALOGUE.tle

Four clients stream a simulated day of radar tracks, each as a message of its own,
while the fusion runs. A measurement is a pair of angles or a range. Bytes are those of
tables and indexes, without free pages. With --priors, it times the load of a catalogue instead.
PostgreSQL is a throw-away cluster on this machine, with its default settings.
"""

import argparse
import json
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from sqlalchemy import text

from benchmarks.service_load import catalogue, cpu_s, later_tracks, stream
from orbfuse.client import Client
from orbfuse_server.store.database import Store
from orbfuse_server.store.folder import open_store
from orbfuse_server.store.postgres import Postgres
from orbfuse_server.store.schema import metadata
from tests.server import postgres, support

RAW = ("messages", "contents", "tracks", "audit_events")
SQLITE_SIZES = """SELECT tbl_name, sum(pgsize) FROM dbstat JOIN sqlite_schema USING (name)
    GROUP BY tbl_name"""


def sizes(store):
    """Return each table's bytes and rows."""
    if store.backend.shared:
        with store.engine.connect().execution_options(isolation_level="AUTOCOMMIT") as connection:
            connection.execute(text("VACUUM FULL"))
    with store.read() as connection:
        if store.backend.shared:
            size = text("SELECT pg_total_relation_size(CAST(:name AS regclass))")
            found = {name: connection.scalar(size, {"name": name}) for name in metadata.tables}
        else:
            found = dict(connection.execute(text(SQLITE_SIZES)).all())
        rows = {n: connection.scalar(text(f"SELECT count(*) FROM {n}")) for n in metadata.tables}
    return found, rows


def tracking(server, client, store, files):
    support.prepare(client, files)
    client.wait()
    before, rows_before = sizes(store)
    tracks = list(later_tracks(support.segments_of(files)))
    count = sum(len(batch.measurements) for batch in tracks)
    elapsed_s, used_s = stream(server, tracks)
    client.wait()
    status = client.status()
    assert status.measurement_count == count
    after, rows = sizes(store)

    def each(table):
        return round((after[table] - before[table]) / max(rows[table] - rows_before[table], 1))

    raw = sum(after[table] - before[table] for table in RAW)
    return {
        "objects": status.object_count,
        "failed_objects": status.failed_object_count,
        "measurements": count,
        "tracks": len(tracks),
        "measurements_per_s": round(count / elapsed_s),
        "tracks_per_s": round(len(tracks) / elapsed_s, 1),
        "server_cpu_ms_per_track": round(1e3 * used_s / len(tracks), 1),
        "raw_bytes_per_measurement": round(raw / count),
        "raw_bytes_per_track": round(raw / len(tracks)),
        "bytes_per_orbit_version": each("orbits"),
        "bytes_per_ephemeris": each("ephemerides"),
        "residual_bytes_per_measurement": round(after["residuals"] / count),
        "bytes_per_job": each("jobs"),
    }


def priors(server, client, store, file):
    began, used_s = time.monotonic(), cpu_s(server.process.pid)
    client.push(file)
    stored_s = time.monotonic() - began
    client.wait()
    settled_s, status = time.monotonic() - began, client.status()
    return {
        "objects": status.object_count,
        "failed_objects": status.failed_object_count,
        "stored_in_s": round(stored_s, 1),
        "settled_in_s": round(settled_s, 1),
        "server_cpu_s": round(cpu_s(server.process.pid) - used_s, 1),
        "bytes_per_object": round(sum(sizes(store)[0].values()) / status.object_count),
    }


def measure(engine, work, inputs):
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()), "data")
        url = None
        if engine == "postgresql":
            url = stack.enter_context(postgres.Postgres(durable=True)).create()
        server = stack.enter_context(
            support.ServerProcess(folder, *(["--database", url] if url else []))
        )
        store = Store(Postgres(url)) if url else open_store(folder)
        stack.callback(store.close)
        return work(server, stack.enter_context(Client(server.address)), store, inputs)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--objects", type=int, default=150)
    parser.add_argument("--step-s", type=float, default=10, help="within a track of a minute")
    parser.add_argument("--engines", nargs="+", default=["sqlite", "postgresql"])
    parser.add_argument("--priors", type=Path)
    given = parser.parse_args()
    data = given.priors or catalogue(given.objects, 24, given.step_s, 60, 8)
    for name in given.engines:
        figures = measure(name, priors if given.priors else tracking, data)
        print(json.dumps({"engine": name} | figures), flush=True)
