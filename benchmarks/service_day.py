"""What a catalogue's tracking costs the service: loaded at once, and then track by track.

python -m benchmarks.service_day CATALOGUE.tle --start 2019-09-17 [--objects 1000] [--days 1]

The tracking is that of `catalogue_day`. All but its last tracks are pushed as one file a sensor.
Those follow one by one, so far apart that each gets a job of its own. Linux only.
"""

import json
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import numpy as np

import orbfuse_ccsds as ccsds
from benchmarks.catalogue_day import day_parser, make_day
from benchmarks.service_load import cpu_s, later_tracks, processes
from orbfuse.client import Client
from orbfuse_api.v1.jobs_pb2 import Job
from tests.server import support


def peak_mib(pid):
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) // 1024 for line in lines if line.startswith("VmHWM"))


def measured(server, client, send):
    """Return what the service spends until it has settled after some pushes."""
    pid, began, known = server.process.pid, time.monotonic(), {job.name for job in client.jobs()}
    before = {one: cpu_s(one) for one in processes(pid)}
    send()
    sent_s = time.monotonic() - began
    client.wait()
    settled_s = time.monotonic() - began
    used_s = [cpu_s(one) - before.get(one, 0) for one in processes(pid)]
    figures = {
        "sent_in_s": round(sent_s),
        "settled_in_s": round(settled_s),
        "server_cpu_s": round(used_s[0], 1),
        "workers_cpu_s": round(sum(used_s[1:]), 1),
        "server_and_workers_peak_mib": [peak_mib(one) for one in processes(pid)],
        "store_mb": round(sum(f.stat().st_size for f in server.folder.iterdir()) / 1e6),
        "failed_objects": client.status().failed_object_count,
    }
    seconds = defaultdict(list)
    for job in client.jobs():
        if job.name not in known and job.HasField("end_time"):
            took = job.end_time.ToDatetime() - job.start_time.ToDatetime()
            seconds[Job.Kind.Name(job.kind).removeprefix("KIND_").lower()].append(
                took.total_seconds()
            )
    for kind, times in seconds.items():
        figures[f"{kind}_jobs"] = {"count": len(times), "mean_s": round(np.mean(times), 3)}
    return figures


def run(day, server, client, options):
    files = {str(f.relative_to(day)): f.read_bytes() for f in day.glob("[!f]*/*") if f.is_file()}
    files["sensors.csv"] = (day / "sensors.csv").read_bytes()
    segments = support.segments_of(files)
    tracks = list(later_tracks(segments))[-options.live :]
    first = ccsds.Epoch.parse(tracks[0].measurements[0].epoch)
    by_sensor = defaultdict(list)
    for segment in segments:
        if segment.records.epochs.span()[0] < first:
            by_sensor[segment.metadata.participants[1]].append(segment)
    earlier = [ccsds.write(ccsds.Tdm(segments=tuple(own))).text for own in by_sensor.values()]

    def at_once():
        support.prepare(client, files)
        for text in earlier:
            client.push(text.encode())

    def one_by_one():
        with client.stream("live") as stream:
            for batch in tracks:
                stream.send(batch)
                time.sleep(1)

    for name, send in (("at once", at_once), (f"{len(tracks)} tracks", one_by_one)):
        print(json.dumps({name: measured(server, client, send)}), flush=True)


def main():
    parser = day_parser(__doc__)
    parser.add_argument("--objects", type=int, default=1000)
    parser.add_argument("--days", type=int, default=1)
    parser.add_argument("--live", type=int, default=100, help="the tracks that come one by one")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        name = str(options.objects) + (f"x{options.days}" if options.days > 1 else "")
        day = (options.keep or Path(scratch)) / name
        make_day(day, options, options.objects, options.days)
        words = ["--config", day / "settings.toml"]
        words += ["--space-weather", options.space_weather] if options.space_weather else []
        with (
            support.ServerProcess(Path(scratch, "data"), *words) as server,
            Client(server.address) as client,
        ):
            run(day, server, client, options)


if __name__ == "__main__":
    main()
