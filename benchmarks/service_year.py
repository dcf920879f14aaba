"""A simulated year of a few objects in a service with the defaults. Linux only.

    python -m benchmarks.service_year [--days 365] [--every 1]

Two radars see each object three times a day, and a TLE of each comes daily. 90001 is a navigation
satellite whose reference comes weekly, two weeks late. 90002 keeps station. 90003 is moved by 21°
during a month in which nothing is heard of it. The store's clock is moved on with the data, so
that it forgets superseded orbits as it would in a year.
"""

import argparse
import json
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
from sqlalchemy import update

from benchmarks.service_sizing import RAW, sizes
from orbfuse_fusion.jobs.simulated_files import simulated_files
from orbfuse_server.store import schema
from orbfuse_server.store.retention import prune
from tests.server import support
from tests.server.histories import RADAR, History, utc
from tests.simulation import scenarios

SILENT_DAYS = range(150, 181)


def simulated(days):
    def burns(pairs):
        own = ((day, size) for day, size in pairs if day < days)
        return [{"at_hours": 24 * day + 7, "delta_v_rtn_m_s": [0, size, 0]} for day, size in own]

    # About 75° east, a geostationary orbit stays by itself.
    keeping = [(day, 0.06 * (-1) ** (day // 14)) for day in range(14, days, 14)]
    objects = [
        {"id": "90001", "elements": {"semi_major_axis_km": 26_560, "inclination_deg": 55}},
        {"id": "90002", "geostationary_longitude_deg": 75, "manoeuvres": burns(keeping)},
        {
            "id": "90003",
            "geostationary_longitude_deg": 80,
            "manoeuvres": burns([(155, 3), (175, -3)]),
        },
    ]
    radar = RADAR | {"longitude_deg": 70, "revisit_s": 16 * 3600}
    sensors = [
        radar
        | {"id": name, "latitude_deg": latitude, "range_bias_m": {"value": bias, "sigma": 100}}
        for name, latitude, bias in (("A", 40, 80), ("B", -30, -40))
    ]
    run = scenarios.run(objects, sensors, duration_hours=24 * days)
    files = {name: text.encode() for name, text in simulated_files(run)}
    return [History(files, plan["id"]) for plan in objects]


def news(objects, day):
    """Yield the messages of a day, each with its kind."""
    for one in objects:
        if one.name != "90003" or day not in SILENT_DAYS:
            yield one.tle(24 * day + 12), "elements"
            yield one.tracks(24 * day, 24 * day + 24), "tracks"
    if day % 7 == 0 and day >= 21:
        yield objects[0].oem(24 * (day - 21), 24 * (day - 14), 900), "reference"


def age(server, days):
    """Make all that the store forgets in time so much older."""
    dated = (schema.orbits, schema.assessments, schema.calibrations, schema.scores)
    with server.hub.store.write() as connection:
        for column in (*(table.c.create_us for table in dated), schema.jobs.c.end_us):
            connection.execute(
                update(column.table).values({column: column - days * 86_400 * 10**6})
            )
    prune(server.hub.store, server.hub.settings.service)


def resident_mib():
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) // 1024 for line in lines if line.startswith("VmRSS"))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=365)
    parser.add_argument("--every", type=int, default=1, help="days from one settling to the next")
    options = parser.parse_args()
    objects, every = simulated(options.days), options.every
    with tempfile.TemporaryDirectory() as scratch, support.running(Path(scratch)) as pair:
        server, client = pair
        client.import_sensors(objects[0].sensors)
        costs_s, sigmas, statuses = [], [], Counter()
        for day in range(every, options.days + 1, every):
            messages = [
                pair for n in range(day - every, day) for pair in news(objects, n) if pair[0]
            ]
            began = time.process_time()
            for wanted in ("reference", "elements", "tracks"):
                if content := b"\n".join(text for text, kind in messages if kind == wanted):
                    client.push(content, reference=wanted == "reference")
            client.wait()
            costs_s.append(time.process_time() - began)
            for one in objects:
                orbit = client.orbit(one.name)
                statuses[orbit.status] += 1
                if orbit.status == "converged" and orbit.epoch > utc(24 * (day - 1)):
                    sigmas.append(one.miss(client.pull(one.name, "opm"))[1])
            age(server, every)
            if day % 30 < every:
                held = sizes(server.hub.store)[0]
                raw = sum(held[table] for table in (*RAW, "priors"))
                line = {"day": day, "cpu_s_a_push": round(np.mean(costs_s), 2)}
                line |= {"resident_mib": resident_mib(), "raw_mb": round(raw / 1e6, 2)}
                line |= {"rest_mb": round((sum(held.values()) - raw) / 1e6, 2), **statuses}
                line |= {"rms_sigmas": round(float(np.sqrt(np.mean(np.square(sigmas)))), 2)}
                line |= {"worst": round(max(sigmas), 1)}
                entry = client.sensor_summary("A")
                line |= {
                    "bias_of_80_m": [round(entry[f"range_bias{n}_m"], 1) for n in ("", "_sigma")]
                }
                print(json.dumps(line), flush=True)
                costs_s, sigmas, statuses = [], [], Counter()
        print(json.dumps({"arcs_of_90003": [arc.start_epoch for arc in client.arcs("90003").arcs]}))


if __name__ == "__main__":
    main()
