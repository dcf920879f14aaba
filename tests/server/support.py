"""Servers, data and checks for the tests and benchmarks of the service. All on loopback."""

import json
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from datetime import datetime, timedelta
from functools import cache

import numpy as np
import pytest

import orbfuse_ccsds as ccsds
from orbfuse.client import Client, ServiceError
from orbfuse_api.v1.measurements_pb2 import TIME_SCALE_UTC, Measurement, MeasurementBatch, Track
from orbfuse_fusion.jobs.settings import Settings
from orbfuse_fusion.jobs.simulated_files import simulated_files
from orbfuse_server.server import Server
from orbfuse_server.store.database import Store
from orbfuse_server.store.folder import open_store
from orbfuse_server.store.postgres import Postgres
from tests.server import postgres
from tests.simulation import scenarios

FORCES = {"gravity_degree": 4, "drag": False}
SETTINGS_TOML = "[forces]\ngravity_degree = 4\ndrag = false\n"
SENSORS_CSV = (
    b"id,latitude_deg,longitude_deg,height_m,range_sigma_m,range_convention\n"
    b"A,40,10,300,10,half\nB,-30,20,900,10,half\n"
)


# The engine of every test that does not choose its own.
ENGINE = os.environ.get("ORBFUSE_TEST_ENGINE", "sqlite")
_DATABASES = {}


def database_of(folder, engine=None):
    """Return the URL that stands in for a folder's store, if any. Its first use settles that."""
    if folder not in _DATABASES:
        on_postgres = {"sqlite": False, "postgresql": True}[engine or ENGINE]
        _DATABASES[folder] = postgres.common().create() if on_postgres else None
    return _DATABASES[folder]


def store_of(folder):
    url = database_of(folder)
    return closing(Store(Postgres(url)) if url else open_store(folder))


def in_thread():
    return ThreadPoolExecutor(1)


@contextmanager
def running(
    folder,
    make_worker=in_thread,
    tls=None,
    tables=None,
    database=None,
    cluster=None,
    listen="127.0.0.1:0",
    table_files=None,
    **service,
):
    """Yield a server in this process and a client of it that does not retry."""
    given = {"forces": FORCES, "service": {"workers": 1} | service} | (tables or {})
    options = {"settings": Settings.model_validate(given), "make_worker": make_worker, "tls": tls}
    options |= {"database": database or database_of(folder), "cluster": cluster}
    if table_files:
        options |= {"table_files": table_files, "environment": table_files.load()}
    with (
        Server(folder, listen=listen, **options) as server,
        Client(server.address, token="", retry_s=0) as client,
    ):
        yield server, client


class Parties(dict):
    """Clients of one server by name, with the ``tokens`` that they hold."""

    def __init__(self, address, stack):
        self.address, self._stack, self.tokens = address, stack, {}

    def connect(self, name, token):
        self.tokens[name] = token
        self[name] = self._stack.enter_context(Client(self.address, token.secret, retry_s=0))
        return self[name]

    def join(self, role, subject, name=None, **rights):
        return self.connect(name or subject, self["boss"].create_token(role, subject, **rights))


@contextmanager
def exchange(server, client):
    """End open access. Yield an administrator, two centres and a consumer."""
    with ExitStack() as stack:
        parties = Parties(server.address, stack)
        parties.connect("boss", client.create_token("administrator"))
        for role, name in (("centre", "North"), ("centre", "South"), ("consumer", "public")):
            parties.join(role, name)
        yield parties


class ServerProcess:
    """``orbfuse serve``, which keeps its port when it is started again."""

    def __init__(self, folder, *arguments):
        if "--database" not in arguments and (url := database_of(folder)):
            arguments += ("--database", url)
        self.folder, self.arguments, self.address = folder, arguments, "127.0.0.1:0"
        self.log = folder.with_suffix(".log")
        self.start()

    def start(self):
        words = [
            "serve",
            "--data",
            self.folder,
            "--listen",
            self.address,
            "--json",
            *self.arguments,
        ]
        with self.log.open("a") as log:
            self.process = subprocess.Popen(
                [sys.executable, "-m", "orbfuse", *map(str, words)],
                stdout=subprocess.PIPE,
                stderr=log,
            )
        with self.process.stdout as output:
            line = output.readline()
        assert line, self.log.read_text()
        self.address = json.loads(line)["address"]

    def kill(self):
        self.process.kill()
        self.process.wait()

    def stop(self):
        self.process.terminate()
        return self.process.wait(60)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()


@contextmanager
def refused(code, reason):
    with pytest.raises(ServiceError) as caught:
        yield caught
    assert (caught.value.code, caught.value.problem.reason) == (code, reason), str(caught.value)


def eventually(check, timeout_s=120):
    deadline = time.monotonic() + timeout_s
    while not (found := check()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
    return found


def geosynchronous(longitude_deg):
    # The scenario starts at noon on the equinox, when Greenwich is 1.5 degrees short of the x axis.
    anomaly_deg = (longitude_deg - 1.5) % 360
    return {"semi_major_axis_km": 42_164, "inclination_deg": 4, "mean_anomaly_deg": anomaly_deg}


@cache
def network(hours=8, geostationary=2, seed=0, revisit_s=7200):
    """Return the files, by name, of two biased radars, a reference and some other objects."""
    prior = {"position_sigma_m": 1000, "velocity_sigma_m_s": 0.1}
    reference = {"reference": {"step_s": 1800, "sigma_m": 0.05}}
    objects = [
        {"id": str(90001 + n), "elements": geosynchronous(5 + 4 * n), "prior": prior}
        | (reference if n == 0 else {})
        for n in range(1 + geostationary)
    ]
    radar = {"kind": "radar", "angle_sigma_arcsec": 2, "range_sigma_m": 5, "height_m": 300}
    radar |= {"step_s": 60, "track_s": 240, "revisit_s": revisit_s, "longitude_deg": 10}
    sensors = [
        radar | {"id": name, "latitude_deg": latitude, "range_bias_m": bias | {"sigma": 100}}
        for name, latitude, bias in (("A", 40, {"value": 80}), ("B", -30, {"value": -40}))
    ]
    run = scenarios.run(objects, sensors, seed, duration_hours=hours)
    return {name: text.encode() for name, text in simulated_files(run)}


def under(files, folder):
    return [content for name, content in files.items() if name.startswith(f"{folder}/")]


def prepare(client, files):
    """Push everything but the tracking."""
    client.import_sensors(files["sensors.csv"])
    for content in under(files, "priors"):
        client.push(content)
    for content in under(files, "reference"):
        client.push(content, reference=True)


def load(client, files):
    prepare(client, files)
    names = [client.push(content).message.name for content in under(files, "tracking")]
    client.wait()
    return names


def single_tracks(files):
    """Return a TDM for each segment of the tracking, in order of time."""
    return [as_file(segment) for segment in segments_of(files)]


def read(text):
    return ccsds.read_bytes(text.encode()).messages[0]


def sigmas_apart(one, other):
    """Return the most that two OPMs' states or sigmas differ on any axis, in sigmas."""
    first, second = read(one), read(other)
    assert first.state.epoch == second.state.epoch
    states = [np.r_[opm.state.position_km, opm.state.velocity_km_s] for opm in (first, second)]
    sigmas = [np.sqrt(np.diag(opm.covariance.matrix)) for opm in (first, second)]
    return float(np.max(np.abs([states[0] - states[1], sigmas[0] - sigmas[1]]) / sigmas[1]))


def range_batch(sensor="A", object_id="90002", minute=0, count=3, **more):
    """Return ranges of a plausible size, for tests that do not look at the orbit."""
    start = datetime(2024, 3, 20, 12) + timedelta(minutes=minute)
    ranges = [
        Measurement(epoch=(start + timedelta(seconds=n)).isoformat(), range_m=3.75e7 + n)
        for n in range(count)
    ]
    fields = {"sensor_id": sensor, "transmitter_id": sensor, "time_scale": TIME_SCALE_UTC}
    return MeasurementBatch(**fields | {"object_id": object_id, "measurements": ranges} | more)


def range_tdm(sensor="A", object_id="90002", minute=0, format="kvn"):
    from orbfuse_server.intake.batches import to_tdm

    return ccsds.write(to_tdm(range_batch(sensor, object_id, minute)), format).text.encode()


def renamed_prior(name, object_id=None, format="xml"):
    opm = ccsds.read_bytes(network()["priors/90002.opm"]).messages[0]
    metadata = replace(opm.metadata, object_name=name, object_id=object_id or name, comments=())
    return ccsds.write(replace(opm, metadata=metadata), format).text.encode()


def tle(
    number, designator="", *, revolutions=15.1, anomaly_deg=10.0, day=80.5, letter="U", year="24"
):
    """Return an element set of a low orbit or, at one revolution a day, a geostationary one."""
    angles = (
        f"{51.6 if revolutions > 2 else 0.05:8.4f}  30.0000 0010000  90.0000 {anomaly_deg:8.4f}"
    )
    epoch = f"{year}{day:012.8f}"
    lines = (
        f"1 {number:05}{letter} {designator:8} {epoch}  .00000000  00000-0  00000-0 0  999",
        f"2 {number:05} {angles} {revolutions:11.8f}    1",
    )
    sums = (sum(int(c) if c.isdigit() else c == "-" for c in line) % 10 for line in lines)
    return "".join(f"{line}{total}\n" for line, total in zip(lines, sums, strict=True)).encode()


def site(name, latitude_deg=40):
    """Return a sensors file of one radar."""
    return (
        SENSORS_CSV.splitlines(keepends=True)[0]
        + f"{name},{latitude_deg},10,300,10,half\n".encode()
    )


def states(client, **filters):
    return sorted(Track.State.Name(track.state)[6:].lower() for track in client.tracks(**filters))


def as_batch(segment):
    """Return a simulated segment, of angles or of two-way ranges, as typed measurements."""
    metadata, records = segment.metadata, segment.records
    batch = MeasurementBatch(
        sensor_id=metadata.participants[1],
        transmitter_id=metadata.participants[1] if len(metadata.path) == 3 else "",
        object_id=metadata.participants[2],
        time_scale=TIME_SCALE_UTC,
    )
    ranges, first, second = map(records.select, ("RANGE", "ANGLE_1", "ANGLE_2"))
    for epoch, km in zip(ranges.epochs.texts(), ranges.value.tolist(), strict=True):
        batch.measurements.add(epoch=epoch, range_m=km * 1e3)
    for epoch, one, other in zip(first.epochs.texts(), first.value, second.value, strict=True):
        if metadata.angle_type == "RADEC":
            pair = {"ra_dec": {"right_ascension_deg": one, "declination_deg": other}}
        else:
            pair = {"az_el": {"azimuth_deg": one, "elevation_deg": other}}
        batch.measurements.add(epoch=epoch, **pair)
    return batch


def segments_of(files):
    """Return every segment of the tracking, in order of time."""
    tdms = (ccsds.read_bytes(content).messages[0] for content in under(files, "tracking"))
    segments = (segment for tdm in tdms for segment in tdm.segments)
    return sorted(segments, key=lambda segment: segment.records.epochs.span())


def as_file(segment):
    return ccsds.write(ccsds.Tdm(segments=(segment,))).text.encode()
