"""Kill the service at random moments while four clients send, and check that nothing is lost.

    python -m benchmarks.service_kills [--kills 50] [--seed 0]

Two clients push files and two stream. None sends anything again once it is acknowledged.
"""

import argparse
import json
import random
import tempfile
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np

from orbfuse.client import Client
from tests.server import support

CLIENTS = 4
PIECES_A_KILL = 32
TABLES = {"filter": {"group_size": 2}}


def pieces_of(files):
    """Cut each track in two, so that there are many acknowledgements to interrupt."""
    for segment in support.segments_of(files):
        times = segment.records.epochs.ns
        for half in (times <= np.median(times), times > np.median(times)):
            if half.any():
                yield replace(segment, records=segment.records.take(half))


def records_of(segments):
    return Counter(
        (*segment.metadata.participants.values(), code, epoch, round(value, 8))
        for segment in segments
        for code, epoch, value in zip(
            segment.records.code.tolist(),
            segment.records.epochs,
            segment.records.value.tolist(),
            strict=True,
        )
    )


class Sender:
    def __init__(self, number, address, pieces):
        self.number, self.address, self.pieces = number, address, pieces
        self.allowance, self.busy = threading.Semaphore(0), False

    def run(self):
        with Client(self.address, retry_s=600) as client, client.stream(str(self.number)) as stream:
            for piece in self.pieces:
                self.allowance.acquire()
                self.busy = True
                if self.number % 2:
                    stream.send(support.as_batch(piece))
                else:
                    client.push(support.as_file(piece))
                self.busy = False


def harass(server, senders, kills, chance, longest_pause_s):
    """Return how many kills met a client that was waiting for an acknowledgement."""
    in_flight = 0
    for _ in range(kills):
        # The pause lets a kill meet the fusion at any stage, and the burst lets it meet a write.
        time.sleep(chance.uniform(0, longest_pause_s))
        for sender in senders:
            sender.allowance.release(len(sender.pieces) // kills or 1)
        time.sleep(chance.uniform(0, 0.15))
        in_flight += any(sender.busy for sender in senders)
        server.kill()
        server.start()
    return in_flight


def run(folder, kills, seed=0, longest_pause_s=5.0):
    chance = random.Random(seed)
    files = support.network(hours=max(4, kills * PIECES_A_KILL // 24), geostationary=5, seed=seed)
    pieces = list(pieces_of(files))
    (folder / "settings.toml").write_text(f"{support.SETTINGS_TOML}[filter]\ngroup_size = 2\n")
    with (
        support.ServerProcess(folder / "killed", "--config", folder / "settings.toml") as server,
        Client(server.address, retry_s=60) as client,
        ThreadPoolExecutor(CLIENTS) as threads,
    ):
        support.prepare(client, files)
        senders = [Sender(n, server.address, pieces[n::CLIENTS]) for n in range(CLIENTS)]
        running = [threads.submit(sender.run) for sender in senders]
        try:
            in_flight = harass(server, senders, kills, chance, longest_pause_s)
        finally:
            for sender in senders:
                sender.allowance.release(len(pieces))
        jobs_between_kills = server.log.read_text().count('"job_done"')
        for future in running:
            future.result()
        client.wait()
        stored = records_of(support.read(client.measurements()).segments)
        orbits = {found.id: client.pull(found.id, "opm") for found in client.objects()}
        failed_jobs = client.status().failed_job_count
    with support.running(folder / "undisturbed", tables=TABLES) as (_, client):
        support.load(client, files)
        apart = max(
            support.sigmas_apart(opm, client.pull(name, "opm")) for name, opm in orbits.items()
        )
    sent = records_of(pieces)
    return {
        "kills": kills,
        "kills_with_a_request_in_flight": in_flight,
        "jobs_done_between_kills": jobs_between_kills,
        "messages": len(pieces),
        "records": sent.total(),
        "lost": (sent - stored).total(),
        "surplus": (stored - sent).total(),
        "failed_jobs": failed_jobs,
        "most_sigmas_from_undisturbed": apart,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        print(json.dumps(run(Path(scratch), arguments.kills, arguments.seed), indent=2))
