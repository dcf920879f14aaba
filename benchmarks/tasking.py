"""A week in closed loop: telescopes follow ``tasks``, or observe whatever is highest in the sky.

Two telescopes keep a catalogue of high orbits, and a third joins on the second day with unknown
biases. Each noon every telescope gets its schedule. What it then truly sees is pushed to a real
service, which fuses it. The other policies take as many tracks each night, evenly spread:

- ``highest``: the object that stands highest;
- ``in-turn``: the highest that this telescope has not had that night.

    python -m benchmarks.tasking --seeds 3
"""

import argparse
import json
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from sqlalchemy import select

from orbfuse_ccsds import write
from orbfuse_fusion.dynamics.ephemeris import Ephemeris, EphemerisSegment
from orbfuse_fusion.earth.time import DAY_NS, format_utc, parse_utc
from orbfuse_fusion.exchange.sensors_file import format_sensors
from orbfuse_fusion.exchange.tracking_messages import to_tdm
from orbfuse_fusion.jobs.simulated_files import simulated_files
from orbfuse_fusion.measurements.sensors import BiasKind
from orbfuse_fusion.planning.fleet import Fleet, Span, Track
from orbfuse_fusion.planning.passes import Search
from orbfuse_fusion.planning.stations import stations
from orbfuse_fusion.simulation.observe import Looks, observe
from orbfuse_fusion.simulation.truth import Dice, TrueBiases
from orbfuse_server.store import schema
from tests.server.support import read, running, under
from tests.simulation import scenarios

POLICIES = ("tasks", "highest", "in-turn")
SITES = {"WEST": (28.3, -16.5), "SOUTH": (-32.4, 20.8), "NEW": (40.6, 16.7)}
TRACK_S, STEP_S = 300, 30
# An object that is further than this from where it was predicted is not in the picture.
HALF_FIELD_RAD = np.radians(0.5)


def catalogue(random, count, days):
    """Return references in navigation orbits, and geosynchronous, medium and eccentric objects."""

    def orbit(axis_km, eccentricity, inclination_deg):
        angles = ("ascending_node_deg", "argument_of_perigee_deg", "mean_anomaly_deg")
        shape = {"eccentricity": eccentricity, "inclination_deg": inclination_deg}
        return {"semi_major_axis_km": axis_km, **shape} | {
            a: random.uniform(0, 360) for a in angles
        }

    objects = [{"elements": orbit(26_560, 0.005, 55), "reference": {}} for _ in range(3)]
    for number in range(count):
        if number % 4 < 2:
            elements = orbit(42_164 + random.normal(0, 30), 0.002, random.uniform(0, 14))
            # At noon of the equinox Greenwich is near the x axis.
            turned_deg = elements["ascending_node_deg"] + elements["argument_of_perigee_deg"]
            elements["mean_anomaly_deg"] = random.uniform(-45, 45) - turned_deg
        elif number % 4 == 2:
            elements = orbit(random.uniform(20_000, 30_000), 0.01, random.uniform(50, 66))
        else:
            elements = orbit(random.uniform(22_000, 30_000), 0.5, random.uniform(5, 64))
        burn = {"at_hours": random.uniform(24, 24 * days), "delta_v_rtn_m_s": (0, 0.05, 0)}
        objects.append(
            {
                "elements": elements,
                # It drifts by some kilometres a day, as an element set does.
                "prior": {"position_sigma_m": 200, "velocity_sigma_m_s": 0.01},
                "radiation_m2_kg": random.uniform(0.01, 0.05),
                "unmodelled": {"sigma_m_s2": 2e-9, "correlation_hours": 96},
                "manoeuvres": [burn] * (number % 16 == 0),
            }
        )
    return [one | {"id": str(90_001 + n), "most_tracks": 1} for n, one in enumerate(objects)]


class World:
    """The truth of one seed."""

    def __init__(self, seed, count, days):
        random, self.seed, self.days = np.random.default_rng(seed), seed, days
        sensors = [
            scenarios.TELESCOPE
            | {"id": name, "latitude_deg": latitude, "longitude_deg": longitude}
            | {"min_elevation_deg": 20, "track_s": TRACK_S, "track_offset_sigmas": 0.5}
            | {"time_bias_s": {"value": random.normal(0, clock_s), "sigma": clock_s}}
            | {"angle_bias_arcsec": {"value": tuple(random.normal(0, angle, 2)), "sigma": angle}}
            for name, (latitude, longitude) in SITES.items()
            for clock_s, angle in [(0.3, 5) if name == "NEW" else (0.01, 0.5)]
        ]
        objects = catalogue(random, count, days)
        run = scenarios.run(objects, sensors, seed, duration_hours=24 * days)
        self.scenario, self.earth = run.scenario, run.campaign.environment.earth
        self.files = {name: text.encode() for name, text in simulated_files(run)}
        self.ids, self.start = list(run.campaign.priors), run.scenario.start_tai_ns
        self.references = set(run.campaign.references)
        grid = self.start + np.arange(days * 288 + 12) * 300 * 10**9
        self.orbits = {
            name: Ephemeris((EphemerisSegment(tai_ns=grid, states=orbit.states(grid)),))
            for name, orbit in run.truth.orbits.items()
            if name in self.ids
        }
        tracks = {name: Track(o, o.states(self.start)[0]) for name, o in self.orbits.items()}
        self.fleet = Fleet(tracks, Span(self.start, days * 86_400.0, self.earth))
        mask = {"min_elevation_rad": np.radians(20)}
        self.sites = [replace(site.declared(), **mask) for site in self.scenario.sensors]
        self.stations = {one.id: one for one in stations(self.sites)}
        self.passes = {
            name: Search(self.fleet, one, np.ones(len(tracks))).passes(np.arange(len(tracks)))
            for name, one in self.stations.items()
        }

    def in_view(self, sensor, start_s, end_s):
        passes = self.passes[sensor]
        return passes.object[(passes.start_s <= start_s + 5) & (passes.end_s >= end_s - 5)]

    def by_height(self, sensor, day, count, *, in_turn):
        """Return a night's tracks, each as its start, its end, the sensor and the object."""
        slots_s = 86_400 * day + np.arange(0, 86_400, TRACK_S + 60)
        slots_s = [s for s in slots_s if len(self.in_view(sensor, s, s + TRACK_S))]
        tracks, had = [], set()
        for start_s in (slots_s[len(slots_s) * n // count] for n in range(count)):
            seen = self.in_view(sensor, start_s, start_s + TRACK_S)
            states = self.fleet.states(seen, np.full(len(seen), start_s + TRACK_S / 2))
            order = seen[np.argsort(-self.stations[sensor].receiver.look(states).elevation_rad)]
            best = min(order, key=lambda index: in_turn and index in had)
            had.add(best)
            tracks.append((start_s, start_s + TRACK_S, sensor, self.ids[best]))
        return tracks

    def tasked(self, client, sensor, day, count):
        """Likewise from the service, without those at which the telescope would find nothing."""
        start = format_utc(self.start + day * DAY_NS)
        tracks, tasks = [], client.tasks(sensor, 24, start=start, max_tracks=count).tasks
        for task in tasks:
            ends_s = [(parse_utc(text) - self.start) / 1e9 for text in (task.start, task.end)]
            if self.ids.index(task.object) in self.in_view(sensor, *ends_s) and (
                self.error_m(client, task.object, parse_utc(task.start))
                < HALF_FIELD_RAD * 1e3 * task.range_km
            ):
                tracks.append((*ends_s, sensor, task.object))
        return tracks, len(tasks)

    def error_m(self, client, name, tai_ns):
        opm = read(client.pull(name, "opm", start=format_utc(tai_ns), frame="GCRF"))
        true_m = self.orbits[name].states(tai_ns)[0, :3]
        return float(np.linalg.norm(1e3 * np.array(opm.state.position_km) - true_m))

    def tdm(self, start_s, end_s, sensor, name):
        index = list(SITES).index(sensor)
        dice = Dice(self.seed, len(SITES) * round(start_s) + index)
        biases = [TrueBiases(plan, self.start, dice) for plan in self.scenario.sensors]
        tags = self.fleet.span.tai_ns(np.arange(start_s, end_s + 1, STEP_S))
        true = tags - np.rint(biases[index].of(BiasKind.TIME, tags) * 1e9).astype(np.int64)
        zeros = np.zeros(len(tags), dtype=np.int64)
        looks = Looks(
            object=zeros,
            sensor=zeros + index,
            track=zeros,
            tai_ns=tags,
            true_tai_ns=true,
            states=self.orbits[name].states(true),
        )
        return to_tdm(observe(self.scenario, [name], looks, biases, self.earth)[0], self.earth)


def week(world, policy, counts, most):
    """Run one policy. Following ``tasks`` fills in the counts that the others are held to."""
    heading, *rows = format_sensors(world.sites).encode().splitlines(keepends=True)
    tables = {"filter": {"group_size": 8}}
    tables["objects"] = {name: {"reference_sigma_m": 0.05} for name in world.references}
    errors_m, calibrated_s, taken, began = [], None, 0, time.process_time()
    with (
        tempfile.TemporaryDirectory() as folder,
        running(Path(folder), tables=tables, rerun_sigmas=1.0) as (server, client),
    ):

        def can_calibrate(name):
            grouped = select(schema.objects.c.in_group).where(schema.objects.c.code == name)
            with server.hub.store.read() as connection:
                return name in world.references or connection.scalar(grouped)

        def fuse(tracks):
            if tracks:
                client.push("".join(write(world.tdm(*track)).text for track in tracks).encode())
                client.wait()
            stage = client.sensor_summary("NEW")["trust"] if day else ""
            return stage in ("calibrated", "trusted")

        for content in under(world.files, "priors"):
            client.push(content)
        for content in under(world.files, "reference"):
            client.push(content, reference=True)
        client.wait()
        for day in range(world.days):
            sensors, tracks = list(SITES)[: 3 if day else 2], []
            if day < 2:
                client.import_sensors(heading + b"".join(rows[2:] if day else rows[:2]))
            for sensor in sensors:
                if policy == "tasks":
                    own, counts[day, sensor] = world.tasked(client, sensor, day, most)
                else:
                    count = counts[day, sensor]
                    own = world.by_height(sensor, day, count, in_turn=policy == "in-turn")
                tracks += own
            tracks, done, taken = sorted(tracks), 0, taken + len(tracks)
            # Until the new telescope is calibrated, each track that could do that is fused at once.
            for place, (_, end_s, sensor, name) in enumerate(tracks, 1):
                if calibrated_s is None and sensor == "NEW" and can_calibrate(name):
                    calibrated_s = end_s if fuse(tracks[done:place]) else None
                    done = place
            if fuse(tracks[done:]) and calibrated_s is None:
                calibrated_s = tracks[-1][1]
            if day >= world.days - 3:
                noon, others = world.start + (day + 1) * DAY_NS, set(world.ids) - world.references
                errors_m.append([world.error_m(client, name, noon) for name in sorted(others)])
        status = client.status()
    dusk_s = world.passes["NEW"].start_s[world.passes["NEW"].start_s > 86_400].min()
    return {
        "seed": world.seed,
        "policy": policy,
        "tracks": taken,
        "hours_to_calibrate": calibrated_s and round((calibrated_s - dusk_s) / 3600, 1),
        "median_m": round(np.median(errors_m)),
        "p95_m": round(np.percentile(errors_m, 95)),
        "last_p95_m": round(np.percentile(errors_m[-1], 95)),
        "scored": status.predicted_track_count,
        "inside_95": round(status.predicted_inside_95_share, 3),
        "cpu_s": round(time.process_time() - began),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--first-seed", type=int, default=1)
    parser.add_argument("--objects", type=int, default=40)
    parser.add_argument("--days", type=int, default=7)
    parser.add_argument("--tracks", type=int, default=10, help="for each telescope and night")
    parser.add_argument("--against", nargs="*", choices=POLICIES[1:], default=POLICIES[1:])
    given = parser.parse_args()
    for seed in range(given.first_seed, given.first_seed + given.seeds):
        world, counts = World(seed, given.objects, given.days), {}
        for policy in ("tasks", *given.against):
            print(json.dumps(week(world, policy, counts, given.tracks)), flush=True)


if __name__ == "__main__":
    main()
