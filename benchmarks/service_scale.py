"""Break PostgreSQL, servers and Dask workers under load, and check that the results stand.

    python -m benchmarks.service_scale servers [--hours 24] [--seed 0]
    python -m benchmarks.service_scale cluster [--objects 120]

Every program is a process of its own, on loopback.

servers: Four clients send to two servers on one database, the second of which computes on Dask.
Meanwhile the database restarts (fast, then immediate), a Dask worker is killed, and the first
server is killed for good while it holds a job. No client sends anything again once it is
acknowledged, but every tenth file goes to both servers at once.

cluster: `orbfuse fuse` and `orbfuse refine` run locally, and then on two Dask workers of which one
is killed in mid-run. Every output file is compared.
"""

import argparse
import json
import os
import random
import re
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

from benchmarks.service_kills import CLIENTS, TABLES, pieces_of, records_of
from benchmarks.service_load import catalogue
from orbfuse.client import Client, ServiceError
from tests.server import dask, postgres, support


class Sender:
    """Sends its share as it is allowed to, and turns to the last server when its own is gone."""

    def __init__(self, number, addresses, pieces):
        self.number, self.addresses, self.pieces = number, addresses, pieces
        self.allowance, self.sent, self.refusals = threading.Semaphore(0), 0, Counter()

    def run(self):
        own = self.addresses[self.number % 2]
        with ExitStack() as stack, ThreadPoolExecutor(2) as both:
            clients = {a: stack.enter_context(Client(a, retry_s=0)) for a in self.addresses}
            streams = {}

            def send(address, piece):
                if self.number < 2:
                    return clients[address].push(support.as_file(piece))
                if address not in streams:
                    streams[address] = clients[address].stream(str(self.number))
                try:
                    return streams[address].send(support.as_batch(piece))
                except ServiceError:
                    streams.pop(address).close()
                    raise

            def deliver(address, piece):
                deadline = time.monotonic() + 120
                while True:
                    try:
                        return send(address, piece)
                    except ServiceError as error:
                        assert error.is_passing and time.monotonic() < deadline, error
                        self.refusals[error.problem.reason] += 1
                        if error.problem.reason == "SERVER_UNREACHABLE":
                            address = self.addresses[-1]
                        time.sleep(0.1)

            for place, piece in enumerate(self.pieces):
                self.allowance.acquire()
                twice = self.number < 2 and place % 10 == 0
                for sending in [
                    both.submit(deliver, a, piece) for a in (self.addresses if twice else [own])
                ]:
                    sending.result()
                self.sent += 1
            for stream in streams.values():
                stream.close()


def entries(server, event):
    lines = (line for line in server.log.read_text().splitlines() if line.startswith("{"))
    return [entry for entry in map(json.loads, lines) if entry["event"] == event]


def jobs_done(server):
    return [entry["job"] for entry in entries(server, "job_done")]


def kill_while_it_holds_a_job(server, name, query, give_work):
    """Return the jobs that died with a server. It is frozen while they are looked up."""

    def attempt():
        give_work()
        server.process.send_signal(signal.SIGSTOP)
        time.sleep(0.1)
        if held := query(f"SELECT id FROM jobs WHERE state = 'running' AND lease_owner = '{name}'"):
            server.kill()
            return [number for (number,) in held]
        server.process.send_signal(signal.SIGCONT)
        return []

    return support.eventually(attempt)


def servers(folder, hours=24, seed=0, await_leases=True):
    chance = random.Random(seed)
    files = support.network(hours=hours, geostationary=5, seed=seed)
    pieces = list(pieces_of(files))
    (folder / "settings.toml").write_text(f"{support.SETTINGS_TOML}[filter]\ngroup_size = 2\n")
    with ExitStack() as stack:
        database, cluster = (
            stack.enter_context(postgres.Postgres()),
            stack.enter_context(dask.Dask()),
        )
        for _ in range(2):
            cluster.add_worker()
        url = database.create()

        def query(statement):
            return database.execute(statement, postgres.name_of(url))

        common = ("--config", folder / "settings.toml", "--database", url, "--http", "off")
        threads = stack.enter_context(ThreadPoolExecutor(CLIENTS))
        # Both find the database empty.
        starting = [
            threads.submit(support.ServerProcess, folder / "first", *common),
            threads.submit(
                support.ServerProcess, folder / "second", *common, "--scheduler", cluster.address
            ),
        ]
        for future in starting:
            stack.callback(lambda future=future: future.exception() or future.result().stop())
        first, second = (future.result() for future in starting)
        name = entries(first, "started")[0]["name"]
        clients = {s: stack.enter_context(Client(s.address, retry_s=60)) for s in (first, second)}
        client, watched = clients[second], []
        watcher = stack.enter_context(Client(second.address, retry_s=60))
        threading.Thread(target=watched.extend, args=(watcher.watch("0"),), daemon=True).start()
        support.prepare(client, files)
        client.wait()

        senders = [
            Sender(n, (first.address, second.address), pieces[n::CLIENTS]) for n in range(CLIENTS)
        ]
        sending = [threads.submit(sender.run) for sender in senders]

        def burst(share=0.2):
            for sender in senders:
                sender.allowance.release(max(int(share * len(sender.pieces)), 1))
            time.sleep(chance.uniform(0.02, 0.1))

        def nudge(server):
            clients[server].run_job(str(chance.randint(90_001, 90_006)))
            time.sleep(chance.uniform(0, 0.1))

        try:
            for mode in ("fast", "immediate"):
                burst()
                database.restart(mode)
                clients[first].wait()
            burst()
            busy = support.eventually(lambda: dask.busy_workers(cluster.address) or nudge(second))
            os.kill(busy[0], signal.SIGKILL)
            burst()
            orphans = kill_while_it_holds_a_job(first, name, query, lambda: nudge(first))
        finally:
            burst(1)
        for future in sending:
            future.result()
        if not await_leases:
            query(f"UPDATE jobs SET lease_us = 0 WHERE lease_owner = '{name}'")
        client.wait()

        stored = records_of(support.read(client.measurements()).segments)
        orbits = {found.id: client.pull(found.id, "opm") for found in client.objects()}
        published = [number for (number,) in query("SELECT id FROM orbits ORDER BY id")]
        support.eventually(lambda: len(watched) >= len(published))
        done = Counter(jobs_done(first) + jobs_done(second))
        figures = {
            "messages": len(pieces),
            "messages_stored": query("SELECT count(*) FROM messages WHERE track_count > 0")[0][0],
            "refusals": dict(sum((sender.refusals for sender in senders), Counter())),
            "jobs_done_by_each": [len(jobs_done(first)), len(jobs_done(second))],
            "jobs_done_twice": sum(count > 1 for count in done.values()),
            "jobs_of_one_object_that_overlap": query(
                """SELECT count(*) FROM jobs a JOIN jobs b ON a.object = b.object AND a.id < b.id
                AND a.start_us < b.end_us AND b.start_us < a.end_us"""
            )[0][0],
            "jobs_of_the_killed_server": len(orphans),
            "of_those_taken_over": len(set(orphans) & set(jobs_done(second))),
            "failed_jobs": client.status().failed_job_count,
            "orbits": len(published),
            "watch_saw_each_once": [int(response.cursor) for response in watched] == published,
            "password_in_a_log": any(
                database.password in s.log.read_text() for s in (first, second)
            ),
            "tracebacks_in_the_logs": sum(
                s.log.read_text().count("Traceback") for s in (first, second)
            ),
        }
    with support.running(folder / "undisturbed", tables=TABLES) as (_, client):
        support.load(client, files)
        apart = max(
            support.sigmas_apart(opm, client.pull(name, "opm")) for name, opm in orbits.items()
        )
    sent = records_of(pieces)
    return figures | {
        "records": sent.total(),
        "lost": (sent - stored).total(),
        "surplus": (stored - sent).total(),
        "most_sigmas_from_undisturbed": apart,
    }


def outputs(folder):
    """Return every file of a run but the report, without the time at which it was written."""
    return {
        path.name: re.sub(r"CREATION_DATE.*", "", path.read_text())
        for path in folder.iterdir()
        if path.suffix != ".html"
    }


def on_a_cluster(folder, files, commands=("fuse", "refine"), settings="[filter]\ngroup_size = 5\n"):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    (folder / "settings.toml").write_text(settings)
    figures = {}
    with dask.Dask() as cluster:
        cluster.add_worker(threads=2)
        for command in commands:
            words = [sys.executable, "-m", "orbfuse", command, "tracking", "--prior", "priors"]
            words += ["--sensors", "sensors.csv", "--config", "settings.toml", "--json"]
            words += ["--reference", "reference"] if command == "fuse" else []
            words += ["--space-weather", "weather.csv"] if "weather.csv" in files else []
            options = {
                "cwd": folder,
                "stdout": subprocess.PIPE,
                "stderr": subprocess.PIPE,
                "text": True,
            }
            cluster.add_worker()
            local = subprocess.run([*words, "--out", f"local/{command}"], check=True, **options)
            remote = [*words, "--out", f"dask/{command}", "--scheduler", cluster.address]
            with subprocess.Popen(remote, **options) as run, ThreadPoolExecutor(1) as thread:
                ending = thread.submit(run.communicate)
                while not (busy := dask.busy_workers(cluster.address)) and not ending.done():
                    time.sleep(0.05)
                for process_id in busy[-1:]:
                    os.kill(process_id, signal.SIGKILL)
                _, said = ending.result()
            assert run.returncode == 0, said
            ours, theirs = outputs(folder / "local" / command), outputs(folder / "dask" / command)
            figures[command] = {
                "objects": Counter(
                    o["status"] for o in json.loads(local.stdout)["objects"].values()
                ),
                "a_busy_worker_was_killed": bool(busy),
                "files": len(ours),
                "files_that_differ": sorted(
                    n for n in ours | theirs if ours.get(n) != theirs.get(n)
                ),
                "lines_on_stderr_only_with_dask": sorted(
                    set(said.replace("dask/", "local/").splitlines())
                    - set(local.stderr.splitlines())
                ),
            }
    return figures


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["servers", "cluster"])
    parser.add_argument("--hours", type=int, default=24)
    parser.add_argument("--objects", type=int, default=120)
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if given.what == "servers":
            found = servers(Path(scratch), given.hours, given.seed)
        else:
            found = on_a_cluster(Path(scratch), catalogue(given.objects, 12, 10, 60, 6))
        print(json.dumps(found, indent=2))
