"""The batch fit on real measurements and real precise orbits, and on what Orekit simulated."""

import dataclasses
import json

import numpy as np
import pytest
from skyfield.keplerlib import propagate as skyfield_kepler

import orbfuse
from orbfuse._api._files import load_inputs, load_messages
from orbfuse_fusion.dynamics.elements import from_keplerian
from orbfuse_fusion.dynamics.environment import Environment
from orbfuse_fusion.dynamics.ephemeris import Ephemeris, EphemerisSegment
from orbfuse_fusion.dynamics.settings import ForceSettings
from orbfuse_fusion.earth.constants import EARTH_GM_M3_S2
from orbfuse_fusion.earth.time import DAY_NS, parse_utc
from orbfuse_fusion.estimation.inputs import Campaign, Identity, Prior, Reference
from orbfuse_fusion.estimation.numerical.apriori import source_state
from orbfuse_fusion.estimation.priors import campaign_geometry
from orbfuse_fusion.estimation.problem.settings import BatchSettings, DiagnosisSettings
from orbfuse_fusion.exchange.catalogue import Catalogue
from orbfuse_fusion.jobs.fuse import fuse
from orbfuse_fusion.jobs.inputs import JobInputs
from orbfuse_fusion.jobs.settings import Settings
from orbfuse_fusion.measurements import model
from orbfuse_fusion.measurements.sensors import ARCSECOND_RAD, BiasKind
from orbfuse_fusion.measurements.table import Measurements, Observable

# Orekit's azimuth and elevation biases for W3B, in degrees.
OREKIT_DEG = {
    "Fucino": (-0.0545, 0.0756),
    "Kumsan": (-0.0243, -0.0546),
    "Uralla": (0.1680, -0.1221),
    "Pretoria": (0.0301, 0.0105),
    "CastleRock": (0.0621, -0.0045),
}
SP3_NAMES = {"41335": "L74", "35752": "G05", "27663": "G16", "26407": "G28", "37846": "E11"}
ALIASES = Settings(objects={number: {"aliases": [name]} for number, name in SP3_NAMES.items()})


def fuse_batch(inputs, settings):
    return fuse(inputs, settings, method="batch")


def load(case, tracking="tracking.tdm", prior="prior.opm", **files):
    files = {"sensors": case / "sensors.csv", "config": case / "settings.toml"} | files
    return load_inputs(case / tracking, prior=case / prior, **files)


def with_campaign(inputs, **changes):
    return dataclasses.replace(inputs, campaign=dataclasses.replace(inputs.campaign, **changes))


def range_rms_m(job):
    """Of every range, the rejected ones too."""
    is_range = job.residuals.measurements.observable == Observable.RANGE
    return np.sqrt(np.mean(job.residuals.after[is_range, 0] ** 2))


def errors(orbit, tai_ns, position_m):
    """Return the RMS distance from some positions, and the share within the 95% ellipsoid."""
    times = {"tai_ns": orbit.tai_ns, "covariance_tai_ns": orbit.tai_ns}
    ours = Ephemeris(
        (EphemerisSegment(**times, states=orbit.states, covariances=orbit.covariances),)
    )
    misses = ours.states(tai_ns)[:, :3] - position_m
    squares = np.vecdot(
        misses, np.matvec(np.linalg.inv(ours.covariances(tai_ns)[:, :3, :3]), misses)
    )
    return np.sqrt(np.vecdot(misses, misses).mean()), np.mean(squares < 7.815)


def ephemeris_of(path, inputs, settings, name):
    catalogue = Catalogue(
        load_messages(path, []), settings.objects, inputs.campaign.environment.earth
    )
    return catalogue.prior(name).ephemeris.segments[0]


def predict_a_day(inputs, name, days):
    """Fit the first days of a reference, and return the errors over the day after."""
    whole = inputs.campaign.references[name]
    fitted = whole.tai_ns <= whole.tai_ns[0] + days * DAY_NS
    judged = ~fitted & (whole.tai_ns <= whole.tai_ns[0] + (days + 1) * DAY_NS)
    part = Reference(
        tai_ns=whole.tai_ns[fitted],
        position_m=whole.position_m[fitted],
        covariance_m2=whole.covariance_m2[fitted],
    )
    result = fuse_batch(with_campaign(inputs, references={name: part}), ALIASES).objects[name]
    assert result.status == "converged"
    assert result.is_reference and "manoeuvres" not in result.details
    return errors(result.orbit, whole.tai_ns[judged], whole.position_m[judged])


@pytest.fixture(scope="module")
def sentinel(cases):
    folder = cases / "precise-orbits"
    files = {"prior": folder / "sentinel-3a.tle", "reference": folder / "sentinel-3a.sp3"}
    return load_inputs((), **files, config=ALIASES, space_weather=cases / "space-weather.csv")[0]


@pytest.fixture(scope="module")
def gnss(cases):
    folder = cases / "precise-orbits" / "gnss"
    references = sorted(folder.glob("*.SP3"))[:4]
    return load_inputs((), prior=folder / "older.tle", reference=references, config=ALIASES)[0]


@pytest.mark.parametrize(("mode", "most_m"), [("ignore", 0.0135), ("estimate", 0.006)])
def test_lageos_2_fits_to_centimetres(cases, tmp_path, mode, most_m):
    case, sensors = cases / "laser-lageos2", tmp_path / "sensors.csv"
    sensors.write_text((case / "sensors.csv").read_text().replace("ignore", mode))
    inputs, settings = load(case, sensors=sensors)

    job = fuse_batch(inputs, settings)

    assert job.residuals.used.all()
    assert range_rms_m(job) <= most_m
    reference = ephemeris_of(case / "reference.oem", inputs, settings, "22195")
    orbit = job.objects["22195"].orbit
    both = (reference.tai_ns >= orbit.tai_ns[0]) & (reference.tai_ns <= orbit.tai_ns[-1])
    rms_m, _ = errors(orbit, reference.tai_ns[both], reference.states[both, :3])
    assert rms_m < 0.42


@pytest.mark.parametrize("refraction", ["itu-p834", ""])
def test_w3b_with_its_leak_gives_orekits_biases(cases, tmp_path, refraction):
    heading, *rows = (cases / "radar-w3b" / "sensors.csv").read_text().splitlines()
    sensors = tmp_path / "sensors.csv"
    sensors.write_text("\n".join([f"{heading},refraction", *(f"{r},{refraction}" for r in rows)]))
    inputs, settings = load(cases / "radar-w3b", sensors=sensors)
    # Orekit holds the biases constant. Left to itself, the diagnosis lets one of Fucino's drift.
    tables = {
        "batch": BatchSettings(empirical_acceleration="inertial"),
        "diagnosis": DiagnosisSettings(bias_drift_share=0, bias_steps_per_day=0),
    }

    job = fuse_batch(inputs, settings.model_copy(update=tables))

    assert job.objects["W3B"].status == "converged"
    assert range_rms_m(job) < 5.5
    # Orekit refracts by ITU-R P.834, which at these elevations bends 0.009° to 0.012° less than
    # our default does. An elevation bias takes up the difference.
    shift_deg = np.array([0, 0 if refraction else 0.011])
    for name, expected in OREKIT_DEG.items():
        found = [job.biases[name][kind].value for kind in (BiasKind.ANGLE_1, BiasKind.ANGLE_2)]
        assert np.degrees(found) + shift_deg == pytest.approx(expected, abs=0.005)


def test_w3b_without_an_acceleration_for_its_leak_names_the_force(cases):
    job = fuse_batch(*load(cases / "radar-w3b"))

    # The leak pushes nearly away from the Sun, so a large CrA/m explains it as well as a thrust.
    reasons = {warning.reason for warning in job.warnings if warning.object_id == "W3B"}
    assert reasons & {"COEFFICIENT_LARGE", "MANOEUVRE_FOUND"}
    assert range_rms_m(job) < 5.5


def test_three_days_of_blits_fit_to_centimetres(cases):
    weather = cases / "space-weather.csv"
    case = cases / "laser-blits"
    inputs, settings = load(case, "blits_201206_from18.frd", "prior.tle", space_weather=weather)
    table, first = inputs.campaign.measurements, parse_utc("2012-06-25T00:00:00")
    table = table.take((table.tai_ns >= first) & (table.tai_ns < first + 3 * DAY_NS))

    job = fuse_batch(with_campaign(inputs, measurements=table), settings)

    assert job.objects["35871"].status == "converged"
    assert len(set(table.sensor[job.residuals.used])) >= 3
    assert range_rms_m(job) < 0.09


def test_two_days_of_sentinel_3a_predict_the_third(sentinel):
    rms_m, inside = predict_a_day(sentinel, "41335", 2)

    assert rms_m < 1.6
    assert inside > 0.9


@pytest.mark.parametrize("name", ["35752", "27663", "26407", "37846"])
def test_a_gnss_prediction_stays_within_its_covariance(gnss, name):
    rms_m, inside = predict_a_day(gnss, name, 3)

    assert rms_m < 4.7
    assert inside > 0.9


def test_a_precise_orbit_serves_as_its_own_prior(cases):
    file = sorted((cases / "precise-orbits" / "gnss").glob("*.SP3"))[0]

    objects = orbfuse.fuse(file, prior=file, method="batch").summary["objects"]

    assert len(objects) >= 4
    for entry in objects.values():
        assert entry["status"] == "converged"
        assert entry["reference_rms_m"] < 0.2


def test_the_usual_uncertainty_of_a_tle_covers_real_errors(sentinel, gnss):
    # G16 is left out: its TLE is from before a manoeuvre.
    for inputs, name in [(sentinel, "41335"), (gnss, "35752"), (gnss, "26407"), (gnss, "37846")]:
        prior, reference = inputs.campaign.priors[name], inputs.campaign.references[name]
        for row in np.linspace(0, len(reference.tai_ns) - 1, 7).astype(int):
            tai_ns = int(reference.tai_ns[row])
            start = source_state(prior, inputs.campaign.environment, tai_ns)
            miss = start.state[:3] - reference.position_m[row]
            assert miss @ np.linalg.solve(start.covariance[:3, :3], miss) < 7.815


def test_the_calibration_network_finds_its_biases_and_orbits(cases):
    case = cases / "calibration-network"
    inputs, settings = load(case, "tracking", "priors", reference=case / "reference")

    job = fuse_batch(inputs, settings)

    kinds = {"time_bias_s": (BiasKind.TIME, 2.9e-3), "range_bias_m": (BiasKind.RANGE, 13)}
    for sensor, true in json.loads((case / "truth" / "biases.json").read_text()).items():
        ((key, value),) = true.items()
        kind, widest = kinds[key]
        found = job.biases[sensor][kind]
        assert abs(found.value - value) < 3 * found.sigma <= 3 * widest
    for name, result in job.objects.items():
        truth = Ephemeris((ephemeris_of(case / "truth" / f"{name}.oem", inputs, settings, name),))
        orbit, row = result.orbit, result.orbit.epoch_index - 1
        miss = (orbit.states[row] - truth.states(orbit.tai_ns[row])[0])[:3]
        assert np.linalg.norm(miss) < 168
        assert miss @ np.linalg.solve(orbit.covariances[row, :3, :3], miss) < 21.1


def test_a_fit_to_skyfields_kepler_orbit_predicts_it():
    state = from_keplerian(np.array([24_500e3, 0.72, *np.radians([7, 20, 180, 170])]))
    start, seconds = int(parse_utc("2021-03-01T00:00:00")), np.arange(0.0, 2 * 86_400, 600)
    position_m = skyfield_kepler(state[:3], state[3:], 0.0, seconds, EARTH_GM_M3_S2)[0].T
    tai_ns, half = start + (seconds * 1e9).astype(np.int64), len(seconds) // 2
    reference = Reference(
        tai_ns=tai_ns[:half],
        position_m=position_m[:half] + np.random.default_rng(0).normal(size=(half, 3)),
        covariance_m2=np.tile(np.eye(3), (half, 1, 1)),
    )
    off = dict.fromkeys(("sun", "moon", "radiation_pressure", "drag", "tides", "relativity"), False)
    environment = Environment(forces=ForceSettings(gravity_degree=0, **off))
    nothing = Measurements.build(object_ids=["1"], sensors=[], tai_ns=[], observable=0, sigma=1)
    away = np.array([5e4, 0, 0, 0, 5, 0])
    priors = {"1": Prior(identity=Identity(id="1"), epoch_tai_ns=start, state=state + away)}
    campaign = Campaign(
        measurements=nothing, priors=priors, references={"1": reference}, environment=environment
    )
    # The usual process noise stands for the harmonics that are left out, and this truth has none.
    settings = Settings(batch=BatchSettings(process_noise_scale=1e-3))

    result = fuse_batch(JobInputs(campaign=campaign), settings).objects["1"]

    # 144 points with 1 m of noise fix the orbit to a few decimetres, which grow over the day.
    assert errors(result.orbit, tai_ns[half:], position_m[half:])[0] < 1.5
    assert (result.details["prior_contradicted"], result.details["held"]) == (True, [])


def test_the_command_writes_a_batch_fits_products(cases, cli, tmp_path):
    case = cases / "mixed-sensors-leo"
    files = ["--prior", case / "prior.tle", "--sensors", case / "sensors.csv", "--out", tmp_path]
    options = ["--config", case / "settings.toml", "--method", "batch", "--json"]

    summary = json.loads(cli("fuse", case / "tracking", *files, *options).stdout)

    assert summary["objects"]["90020"]["status"] == "converged"
    assert summary["objects"]["90020"]["held"] == []
    assert {"90020.tle", "90020.opm", "report.html"} <= {path.name for path in tmp_path.iterdir()}
    inputs, settings = load(case, "tracking", "prior.tle")
    ours, truth = (
        ephemeris_of(folder / "90020.oem", inputs, settings, "90020")
        for folder in (tmp_path, case / "truth")
    )
    judged = (truth.tai_ns >= truth.last_tai_ns - DAY_NS) & (truth.tai_ns <= ours.last_tai_ns)
    misses = (ours.interpolate(truth.tai_ns[judged]) - truth.states[judged])[:, :3]
    assert np.sqrt(np.vecdot(misses, misses).mean()) < 2.5


def test_one_track_and_a_tle_predict_the_next_night_better_than_the_tle(cases):
    case = cases / "optical-gps"
    files = {"holdout": case / "holdout.tdm", "config": Settings(filter={"prediction_hours": 60})}
    inputs, settings = load(case, prior="prior.tle", **files)

    orbit = fuse_batch(inputs, settings).objects["43873"].orbit

    geometry = campaign_geometry(inputs.campaign, inputs.holdout)
    states = EphemerisSegment(tai_ns=orbit.tai_ns, states=orbit.states).interpolate(geometry.tai_ns)
    misses = model.residuals(geometry, states) / ARCSECOND_RAD
    # The TLE misses by 22″.
    assert np.sqrt(np.vecdot(misses, misses).mean()) < 5.5
