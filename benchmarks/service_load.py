"""The service's speed and memory on loopback. Linux only, and best on an idle machine.

    python -m benchmarks.service_load throughput
    python -m benchmarks.service_load latency [--objects 1000] [--minutes 10] [--tracks-per-s 1]

The fusion runs throughout, with the default forces and settings.
"""

import argparse
import json
import os
import random
import sys
import tempfile
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from itertools import groupby
from pathlib import Path

import numpy as np

import orbfuse_ccsds as ccsds
from orbfuse.client import Client
from orbfuse_api.v1.measurements_pb2 import MeasurementBatch
from orbfuse_fusion.jobs.simulated_files import simulated_files
from tests.server import support
from tests.simulation import scenarios

CLIENTS = 4
BATCH = 500
HISTORY_ENDS = ccsds.Epoch.parse("2024-03-21T12:00:00")


def catalogue(count, hours, step_s, track_s, most_tracks):
    """Simulate eight radars on objects that are 70% low, 10% medium and 20% geosynchronous."""
    chance, objects = random.Random(0), []
    for number in range(count):
        axis_km = {0: 26_560, 1: 42_164, 2: 42_164}.get(number % 10, chance.uniform(7100, 7900))
        elements = {
            "semi_major_axis_km": axis_km,
            "eccentricity": chance.uniform(0, 0.005),
            "inclination_deg": chance.uniform(*((1, 12) if axis_km > 40_000 else (50, 100))),
            "ascending_node_deg": chance.uniform(0, 360),
            "mean_anomaly_deg": chance.uniform(0, 360),
        }
        plan = {"id": str(10_000 + number), "elements": elements, "most_tracks": most_tracks}
        plan["prior"] = {"format": "tle", "position_sigma_m": 300, "velocity_sigma_m_s": 0.1}
        objects.append(plan | ({"reference": {"step_s": 900}} if number in (0, 10, 20) else {}))
    radar = {"kind": "radar", "angle_sigma_arcsec": 30, "range_sigma_m": 10, "height_m": 300}
    radar |= {
        "step_s": step_s,
        "track_s": track_s,
        "revisit_s": 14_400,
        "range_bias_m": {"sigma": 50},
    }
    sensors = [
        radar | {"id": f"R{n}", "latitude_deg": (45, -30)[n % 2], "longitude_deg": 45 * n}
        for n in range(8)
    ]
    run = scenarios.run(objects, sensors, duration_hours=hours, forces={})
    return {name: text.encode() for name, text in simulated_files(run) if "truth/" not in name}


def processes(pid):
    children = (
        c for t in Path(f"/proc/{pid}/task").glob("*/children") for c in t.read_text().split()
    )
    return [pid, *map(int, children)]


def resident_mib(pid):
    return (
        int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 2**20
    )


def cpu_s(pid):
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def stream(server, batches):
    """Return the seconds that storing them took, and the server's CPU seconds."""

    def send(number):
        with Client(server.address) as own, own.stream(str(number), window=4) as opened:
            for batch in batches[number::CLIENTS]:
                opened.send(batch)

    began, used_s = time.monotonic(), cpu_s(server.process.pid)
    with ThreadPoolExecutor(CLIENTS) as threads:
        list(threads.map(send, range(CLIENTS)))
    return time.monotonic() - began, cpu_s(server.process.pid) - used_s


def throughput(server, client, _):
    files = catalogue(100, 12, 0.1, BATCH * 0.1, 8)
    support.prepare(client, files)
    client.wait()
    batches = [support.as_batch(segment) for segment in support.segments_of(files)]
    elapsed_s, used_s = stream(server, batches)
    count = client.status().measurement_count
    assert count == sum(len(batch.measurements) for batch in batches)
    return {
        "measurements": count,
        "batches": len(batches),
        "acknowledged_per_s": round(count / elapsed_s),
        "per_cpu_s_of_the_server": round(count / used_s),
    }


def later_tracks(segments):
    """Join the angles and the ranges of each track into one batch."""

    def track(segment):
        return segment.records.epochs.span(), *segment.metadata.participants.values()

    for _, parts in groupby(sorted(segments, key=track), key=track):
        batch = MeasurementBatch()
        for part in parts:
            batch.MergeFrom(support.as_batch(part))
        yield batch


def failures(client):
    """Count the objects whose last job failed, by reason, with one cause of each."""
    problems = [found.problem for found in client.objects() if found.problem.cause]
    causes = {problem.reason: problem.cause for problem in problems}
    return {f"{r}: {causes[r]}": n for r, n in Counter(p.reason for p in problems).items()}


def latency(server, client, arguments):
    files = catalogue(arguments.objects, 32, 10, 60, 12)
    segments = support.segments_of(files)
    history = [s for s in segments if s.records.epochs.span()[0] < HISTORY_ENDS]
    began = time.monotonic()
    support.prepare(client, files)
    client.push(ccsds.write(ccsds.Tdm(segments=tuple(history))).text.encode())
    client.wait()
    loading_s, sent, published, memory = time.monotonic() - began, {}, {}, []
    print(f"History loaded at {server.address}. Failed: {failures(client)}", file=sys.stderr)

    def watch():
        for response in client.watch():
            for name in response.orbit.messages:
                published.setdefault(name, time.monotonic())

    threading.Thread(target=watch, daemon=True).start()
    chance, due = random.Random(1), time.monotonic()
    began, ends = due, due + 60 * arguments.minutes
    with client.stream("live") as live:
        for batch in later_tracks(segments[len(history) :]):
            if (due := due + chance.expovariate(arguments.tracks_per_s)) > ends:
                break
            time.sleep(max(due - time.monotonic(), 0))
            now = time.monotonic()
            sent[live.send(batch)[0].message.name] = now
            sizes = [resident_mib(pid) for pid in processes(server.process.pid)]
            memory.append((now - began, sizes[0], sum(sizes[1:]), os.getloadavg()[0]))
    while not published.keys() >= sent.keys() and time.monotonic() < ends + 120:
        time.sleep(0.5)
    waits_s = [published.get(name, np.inf) - then for name, then in sent.items()]
    samples = np.array(memory)
    minutes = [samples[samples[:, 0] // 60 == n] for n in np.unique(samples[:, 0] // 60)]
    return {
        "objects": client.status().object_count,
        "failed_objects": failures(client),
        "history_loaded_in_s": round(loading_s),
        "tracks": len(sent),
        "never_published": int(np.isinf(waits_s).sum()),
        **{f"p{n}_s": round(np.percentile(waits_s, n, method="higher"), 2) for n in (50, 95, 99)},
        "server_mib_by_minute": [round(np.median(minute[:, 1])) for minute in minutes],
        "workers_mib_by_minute": [round(np.median(minute[:, 2])) for minute in minutes],
        "load_average": round(samples[:, 3].mean(), 1),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["throughput", "latency"])
    parser.add_argument("--objects", type=int, default=1000)
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--tracks-per-s", type=float, default=1)
    given = parser.parse_args()
    with (
        tempfile.TemporaryDirectory() as scratch,
        support.ServerProcess(Path(scratch, "data")) as process,
        Client(process.address) as connected,
    ):
        measure = throughput if given.what == "throughput" else latency
        print(json.dumps(measure(process, connected, given)))
