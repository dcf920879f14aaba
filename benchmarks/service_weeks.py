"""Six weeks of real radar tracking, pushed to a service with the defaults a day at a time.

    python -m benchmarks.service_weeks [--days 42] [--objects 81900 81910]

Each day's passes are first scored on the orbits that stand, by the geometry of `proving/radar.py`
in the test data. The only prior is a TLE from before the first day. A day's cost is the CPU time
of the server and its worker, from the push until it has settled.

For some days after that, each published sigma is made five times too small, to raise the alert.
"""

import argparse
import gzip
import json
import sys
import tempfile
import time
from collections import Counter, defaultdict
from dataclasses import replace
from datetime import date, timedelta
from importlib import import_module
from pathlib import Path

import numpy as np
from sqlalchemy import select, update

from benchmarks.speed.contest import CASES
from orbfuse_fusion.dynamics.environment import load_environment
from orbfuse_fusion.dynamics.settings import ForceSettings
from orbfuse_server.fusion import blobs
from orbfuse_server.service.tables import TableFiles
from orbfuse_server.store.schema import ephemerides
from tests.server import support

PROVING = CASES.parent / "proving"
sys.path.insert(0, str(PROVING))
oracle, radar = import_module("oracle"), import_module("radar")


def scored(client, name, passes, scratch):
    """Return the miss in metres and in sigmas of each pass that the orbit's covariance reaches."""
    if not passes or (orbit := client.orbit(name)).status == "prior":
        return []
    (file := scratch / "orbit.oem").write_text(client.pull(name, "oem", start=orbit.epoch))
    sensors = {site: client.sensor_summary(site) for site in radar.SITES}
    return radar.score(file, sensors, passes)


def replay(client, passes, first_day, days, scratch):
    scores, statuses, costs_s, sent = defaultdict(list), defaultdict(str), [], 0
    for day in (first_day + timedelta(n) for n in range(days)):
        start = oracle.seconds(f"{day}T00:00:00")
        own = {name: radar.between(found, start, start + 86400) for name, found in passes.items()}
        today = {name: scored(client, name, found, scratch) for name, found in own.items()}
        tdm, began = radar.tdm(own).encode(), time.process_time()
        if any(own.values()):
            client.push(tdm)
            client.wait()
        costs_s.append(time.process_time() - began)
        sent += sum(len(one[1]) >= 40 for found in own.values() for one in found) * (
            day > first_day
        )
        for name in passes:
            scores[name] += today[name]
            statuses[name] += client.orbit(name).status[0]
        line = {
            "day": str(day),
            "passes": sum(map(len, own.values())),
            "cpu_s": round(costs_s[-1], 1),
        }
        outside = {n: [round(s, 1) for _, s in one if abs(s) > 3] for n, one in today.items()}
        line |= {"statuses": "".join(text[-1] for text in statuses.values())}
        print(
            json.dumps(line | {"over_3_sigma": {n: s for n, s in outside.items() if s}}), flush=True
        )
    return scores, statuses, costs_s, sent


def with_shrunk_sigmas(server, client, passes, first_day, days, scratch):
    """Go on until the standing score raises an alert, and return each day's alerts."""
    shrunk, found = 0, []
    for day in (first_day + timedelta(n) for n in range(days)):
        with server.hub.store.write() as connection:
            fresh = select(ephemerides).where(ephemerides.c.orbit > shrunk)
            for number, content in connection.execute(fresh).all():
                orbit, shrunk = blobs.unpack_ephemeris(content), max(shrunk, number)
                content = blobs.pack_ephemeris(replace(orbit, covariances=orbit.covariances / 25))
                own = update(ephemerides).where(ephemerides.c.orbit == number)
                connection.execute(own.values(content=content))
        replay(client, passes, day, 1, scratch)
        found.append([alert.cause for alert in client.status().score_alerts])
        if found[-1]:
            break
    return found


def figures(scores):
    misses_m, sigmas = np.abs(scores).T
    return {
        "passes": len(scores),
        "inside_95": round(float(np.mean(sigmas < 1.96)), 3),
        "median_miss_m": round(float(np.median(misses_m)), 1),
        "median_sigmas": round(float(np.median(sigmas)), 2),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--start", type=date.fromisoformat, default="1996-12-16")
    parser.add_argument("--days", type=int, default=42)
    parser.add_argument("--shrunk-days", type=int, default=4)
    parser.add_argument("--objects", nargs="+")
    options, case = parser.parse_args(), PROVING / "radar"
    files = {file.name.partition(".")[0]: file for file in sorted((case / "tracking").iterdir())}
    passes = {
        name: radar.passes(gzip.decompress(files[name].read_bytes()).decode("latin-1"))
        for name in options.objects or files
    }
    weather = case / "space-weather.csv"
    tables = TableFiles([weather], lambda: load_environment(ForceSettings(), weather))
    with (
        tempfile.TemporaryDirectory() as scratch,
        support.running(Path(scratch, "data"), tables={"forces": {}}, table_files=tables) as pair,
    ):
        client = pair[1]
        client.import_sensors(case / "sensors.csv")
        client.push(case / "prior.tle")
        client.wait()
        scores, statuses, costs_s, sent = replay(
            client, passes, options.start, options.days, Path(scratch)
        )
        status = client.status()
        jobs = Counter("object" if job.object_id else "calibration" for job in client.jobs())
        after = options.start + timedelta(options.days)
        alerts = with_shrunk_sigmas(*pair, passes, after, options.shrunk_days, Path(scratch))
    for name, own in scores.items():
        print(json.dumps({name: (figures(own) if own else {}) | {"statuses": statuses[name]}}))
    second, last = np.mean(costs_s[7:14] or [np.nan]), np.mean(costs_s[-7:])
    total = figures([score for own in scores.values() for score in own])
    total |= {"passes_beyond_the_prediction": sent - total["passes"], "jobs": jobs}
    total |= {"second_week_cpu_s_a_day": round(second, 1), "last_week": round(last, 1)}
    total |= {
        "predicted_track_count": status.predicted_track_count,
        "predicted_inside_95_share": round(status.predicted_inside_95_share, 3),
        "score_alerts": [alert.cause for alert in status.score_alerts],
        "with_shrunk_sigmas": alerts,
    }
    print(json.dumps(total))


if __name__ == "__main__":
    main()
