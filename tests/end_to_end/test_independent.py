"""`refine`, `fuse` and the service against truth that Orekit and Skyfield computed.

These need no data but the clone's own. benchmarks/orekit_tracking.py wrote the files in orekit/.
"""

import datetime as dt
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2
from skyfield.api import EarthSatellite, load, wgs84

import orbfuse
import orbfuse_ccsds as ccsds
from tests.conftest import ROOT
from tests.server.support import running

FOLDER = Path(__file__).parent / "orekit"
EXACT = pd.read_csv(FOLDER / "tracking.csv", parse_dates=["time_utc"])
TRUTH = pd.read_csv(FOLDER / "eme2000.csv")
CLOCK_S, RANGE_BIAS_M = 0.12, 60.0
NOISE = {"SCOPE": {"angle_sigma_arcsec": 0.5}}
NOISE["RADAR"] = {"angle_sigma_arcsec": 40.0, "range_sigma_m": 5.0, "range_rate_sigma_m_s": 0.1}
SENSORS = [
    {"id": name, "latitude_deg": latitude, "longitude_deg": longitude, "height_m": height_m}
    | {"atmosphere_removed": True, "range_convention": "half", **NOISE[name]}
    for name, latitude, longitude, height_m in (("SCOPE", 37.2, -2.5, 2100), ("RADAR", 52, 10, 80))
]
FORCES = {"forces": {"drag": False}}


def with_errors(random):
    """Return the tracking with noise, a telescope's clock that is fast, and a range bias."""
    table, count = EXACT.copy(), len(EXACT)
    for first, second, sensor in (("ra", "dec", "SCOPE"), ("azimuth", "elevation", "RADAR")):
        sigma_deg = NOISE[sensor]["angle_sigma_arcsec"] / 3600
        stretch = 1 / np.cos(np.radians(table[f"{second}_deg"]))
        table[f"{first}_deg"] += random.normal(0, sigma_deg, count) * stretch
        table[f"{second}_deg"] += random.normal(0, sigma_deg, count)
    table["range_m"] += random.normal(RANGE_BIAS_M, 5.0, count)
    table["range_rate_m_s"] += random.normal(0, 0.1, count)
    table["time_utc"] += pd.to_timedelta((table.sensor == "SCOPE") * CLOCK_S, unit="s")
    return table


def true_states(name):
    rows = TRUTH[TRUTH.object == name]
    return rows.time_utc.tolist(), rows.iloc[:, 2:].to_numpy()


def about(name):
    names = {"object_name": str(name), "object_id": str(name), "center_name": "EARTH"}
    return names | {"ref_frame": "EME2000", "time_system": "UTC"}


def priors(random):
    for name in TRUTH.object.unique():
        times, states = true_states(name)
        sigmas = np.repeat([0.3, 2e-5], 3)
        state = (states[0] / 1e3 + random.normal(0, sigmas)).tolist()
        epoch = ccsds.Epoch.parse(times[0])
        yield ccsds.Opm(
            metadata=ccsds.OrbitMetadata(**about(name)),
            state=ccsds.StateVector(
                epoch=epoch, position_km=tuple(state[:3]), velocity_km_s=tuple(state[3:])
            ),
            covariance=ccsds.Covariance.of(np.diag(sigmas**2)),
        )


def reference():
    times, states = true_states(90001)
    epochs, in_km = ccsds.Epochs.of(times), states / 1e3
    segment = ccsds.OemSegment(
        metadata=ccsds.OemMetadata(**about(90001), start_time=epochs[0], stop_time=epochs[-1]),
        states=ccsds.OemStates(epochs=epochs, position_km=in_km[:, :3], velocity_km_s=in_km[:, 3:]),
    )
    return ccsds.Oem(segments=(segment,))


def judged(orbit):
    """Return the error of the position 6 hours after the tracking, and its χ²."""
    times, states = true_states(int(orbit.object_id))
    found = orbit.at(time := "2024-03-02T00:00:00")
    error_m = found.position_m[0] - states[times.index(time), :3]
    return np.linalg.norm(error_m), error_m @ np.linalg.solve(found.covariance[0, :3, :3], error_m)


def check_biases(scope, radar):
    assert scope["time_bias_s"] == pytest.approx(CLOCK_S, abs=3 * scope["time_bias_sigma_s"])
    assert radar["range_bias_m"] == pytest.approx(RANGE_BIAS_M, abs=3 * radar["range_bias_sigma_m"])
    assert scope["time_bias_sigma_s"] < 0.005 and radar["range_bias_sigma_m"] < 5


def test_fuse_finds_the_biases_and_its_covariance_holds():
    squares = []
    for seed, method in enumerate(("uskf", "batch") * 2):
        random = np.random.default_rng(seed)
        given = {"prior": priors(random), "sensors": SENSORS, "reference": reference()}
        result = orbfuse.fuse(with_errors(random), **given, method=method, config=FORCES)
        assert {entry["status"] for entry in result.summary["objects"].values()} == {"converged"}
        check_biases(*map(result.summary["sensors"].get, ("SCOPE", "RADAR")))
        for name, most_m in ((90002, 500), (90003, 60)):
            error_m, square = judged(result.orbit(name))
            assert error_m < most_m
            squares.append(square)
    # The sigmas allow for offsets of each pass and for unknown forces, which this truth lacks.
    assert 0.5 < np.mean(squares) < chi2.ppf(0.99, 3 * len(squares)) / len(squares)


def test_the_service_publishes_the_same_and_its_client_gives_an_orbit(tmp_path):
    random = np.random.default_rng(0)
    with running(tmp_path, tables=FORCES) as (_, client):
        client.push(list(priors(random)))
        client.push(reference(), reference=True)
        client.push(with_errors(random))
        client.import_sensors(pd.DataFrame(SENSORS))
        client.wait()
        check_biases(*map(client.sensor_summary, ("SCOPE", "RADAR")))
        orbit, tle = client.load(90003), client.pull("90003")
        served = client.pull("90003", "opm", start=dt.datetime(2024, 3, 1, 20, 0, 7), frame="ITRF")
    error_m, square = judged(orbit)
    assert error_m < 60 and square < chi2.ppf(0.999, 3) and orbit.tle == tle
    ours, theirs = (one.at("2024-03-01T20:00:07") for one in (orbit, orbfuse.load(served)))
    assert np.abs(ours.position_m - theirs.position_m).max() < 0.01
    assert ours.covariance == pytest.approx(theirs.covariance, rel=1e-3, abs=1e-9)


def test_refine_recovers_the_tle_that_skyfield_observed():
    lines = (ROOT / "examples/observer/old.tle").read_text().splitlines()[1:]
    timescale, random = load.timescale(builtin=True), np.random.default_rng(0)
    true, site = EarthSatellite(*lines), wgs84.latlon(48.2, 11.6, 520)
    times = timescale.utc(2025, 4, 22, 0, np.arange(0, 2880, 0.5))
    times = times[(true - site).at(times).altaz()[0].degrees > 25]
    light_days = (true - site).at(times).distance().light_seconds() / 86_400
    sight = true.at(times - light_days).xyz.km - site.at(times).xyz.km
    noise = random.normal(0, np.radians(2 / 3600), sight.shape)
    x, y, z = sight / np.linalg.norm(sight, axis=0) + noise
    table = {"time": times, "ra_rad": np.arctan2(y, x), "dec_rad": np.arctan2(z, np.hypot(x, y))}

    (wrong,) = ccsds.read_bytes("\n".join(lines).encode()).messages
    changes = {"mean_anomaly_deg": 0.05, "inclination_deg": 0.01, "mean_motion_rev_day": 2e-4}
    elements = {name: getattr(wrong.elements, name) + by for name, by in changes.items()}
    wrong = replace(wrong, elements=replace(wrong.elements, **elements))
    sensor = {"id": "A", "lat": 48.2, "lon": 11.6, "height_m": 520, "angle_sigma_arcsec": 2}
    result = orbfuse.refine(table, prior=wrong, sensors=sensor, sensor_id="A", object_id=90001)

    next_day = timescale.utc(2025, 4, 24, np.arange(0, 24, 0.25))
    before, after = (
        np.linalg.norm(
            orbit.at(next_day, "GCRF").position_m - true.at(next_day).xyz.m.T, axis=1
        ).max()
        for orbit in (orbfuse.load(wrong), orbfuse.load(result.orbit().tle))
    )
    assert before > 20e3 and after < 500
