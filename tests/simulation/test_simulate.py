import erfa
import numpy as np
import pytest
from pydantic import ValidationError
from scipy import stats
from skyfield.api import load, wgs84

from orbfuse_ccsds import OrbfuseError
from orbfuse_fusion.dynamics.elements import rtn_axes
from orbfuse_fusion.earth.sites import geodetic
from orbfuse_fusion.earth.time import ORIGIN_JD, tt_days
from orbfuse_fusion.estimation.priors import campaign_geometry
from orbfuse_fusion.measurements.model import residuals
from orbfuse_fusion.measurements.sensors import ANGLE_BIASES, ARCSECOND_RAD, BiasKind
from orbfuse_fusion.measurements.table import Observable
from orbfuse_fusion.simulation.scenario import Scenario
from tests.simulation.scenarios import BISTATIC, GEO, LASER, LOW, RADAR, TELESCOPE, run, tables

LIGHT_M_S = 299_792_458
EXACT = {"noise_scale": 0, "atmosphere_removed": True}


def skyfield_site(tai_ns, latitude_deg=40, longitude_deg=10, height_m=300):
    times = load.timescale().tt_jd(ORIGIN_JD, tt_days(tai_ns))
    return wgs84.latlon(latitude_deg, longitude_deg, height_m).at(times).position.m.T


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def degrees_above_horizon(directions, tai_ns, **site):
    up = unit(
        skyfield_site(tai_ns, height_m=1e6, **site) - skyfield_site(tai_ns, height_m=0, **site)
    )
    return np.degrees(np.arcsin(np.vecdot(unit(directions), up)))


def normalised_errors(simulation):
    table, truth = simulation.campaign.measurements, simulation.truth
    geometry = campaign_geometry(simulation.campaign)
    states, biases = np.empty((len(table), 6)), np.empty((len(table), len(BiasKind)))
    for name, rows in table.rows_by_object().items():
        states[rows] = truth.orbits[name].states(geometry.tai_ns[rows])
    for index in np.unique(table.sensor):
        rows = table.sensor == index
        biases[rows] = truth.biases[table.sensors[index].id].at(table.tai_ns[rows])
    return residuals(geometry, states, biases) / table.sigma[:, None]


def test_telescope_with_a_late_clock_agrees_with_a_skyfield_site():
    simulation = run([LOW], [TELESCOPE | EXACT | {"time_bias_s": 0.25}])
    table, orbit = simulation.campaign.measurements, simulation.truth.orbits["90001"]
    received = table.tai_ns - 250_000_000
    sight = np.zeros((len(table), 3))
    for _ in range(3):
        sent = received - np.rint(np.linalg.norm(sight, axis=1) / LIGHT_M_S * 1e9).astype(int)
        sight = orbit.states(sent)[:, :3] - skyfield_site(received)
    miss_m = np.linalg.norm(np.cross(sight, erfa.s2c(*table.value.T)), axis=1)
    # Skyfield leaves out polar motion, some 10 m. The clock error alone is worth 1,800 m.
    assert miss_m.max() < 15


def test_bistatic_range_is_the_sum_of_both_legs_plus_its_bias():
    sensor = BISTATIC | EXACT | {"range_bias_m": 500}
    simulation = run([LOW], [sensor])
    table = simulation.campaign.measurements
    table = table.take(table.observable == 2)
    bounce = table.tai_ns - np.rint(table.value[:, 0] / 2 / LIGHT_M_S * 1e9).astype(int)
    position = simulation.truth.orbits["90001"].states(bounce)[:, :3]
    sender = {"latitude_deg": 44, "longitude_deg": 5}
    legs = [
        position - skyfield_site(bounce),
        position - skyfield_site(bounce, **sender, height_m=0),
    ]
    # Polar motion again, on each leg.
    assert np.linalg.norm(legs, axis=2).sum(axis=0) + 500 == pytest.approx(
        table.value[:, 0], abs=40
    )
    assert degrees_above_horizon(legs[1], bounce, **sender).min() > 14.99


def test_telescope_works_at_night_and_loses_an_eclipsed_object():
    tai_ns = run([GEO], [TELESCOPE]).campaign.measurements.tai_ns
    sun = -erfa.epv00(ORIGIN_JD, tt_days(tai_ns))[0]["p"]
    assert -12.3 < degrees_above_horizon(sun, tai_ns).max() < -11.99
    # At an equinox a geostationary satellite is in the shadow for about 70 minutes.
    assert np.diff(tai_ns).max() / 60e9 == pytest.approx(70, abs=2)


def test_geostationary_object_stays_at_its_longitude():
    simulation = run([GEO], [RADAR])
    end = np.array([simulation.scenario.end_tai_ns])
    state = simulation.truth.orbits["90002"].states(end)
    _, longitude, _ = geodetic(
        simulation.campaign.environment.earth.from_gcrf("ITRF", end, state)[:, :3]
    )
    assert np.degrees(longitude) == pytest.approx(10, abs=0.05)


def test_every_kind_of_sensor_has_the_noise_that_it_declares():
    biased = {
        "time_bias_s": {"value": 0.1, "declared": 0.04, "steps": [{"at_hours": 12, "by": 0.05}]},
        "angle_bias_arcsec": [30, -20],
    }
    ranged = {"range_bias_m": {"sigma": 100, "drift_per_day": 50, "walk_per_day": 30}}
    sensors = [TELESCOPE | biased | {"angle_reduction": "stellar"}, LASER | ranged]
    simulation = run([LOW, GEO], [*sensors, RADAR | biased | ranged, BISTATIC | biased])
    table, errors = simulation.campaign.measurements, normalised_errors(simulation)
    for sensor, observable in np.unique([table.sensor, table.observable], axis=1).T:
        rows = (table.sensor == sensor) & (table.observable == observable)
        sample = errors[rows][table.components[rows]]
        assert stats.kstest(sample, "norm").pvalue > 1e-3
        assert np.abs(sample).max() < 5


def test_outliers_are_the_rows_that_the_truth_marks():
    simulation = run([GEO], [RADAR | {"outlier_share": 0.05}])
    far = np.abs(normalised_errors(simulation)).max(axis=1) > 8
    assert np.array_equal(far, simulation.truth.outliers)
    assert far.mean() == pytest.approx(0.05, abs=0.012)


def test_bias_follows_its_drift_and_steps():
    plan = {"value": [1, 2], "drift_per_day": 24, "steps": [{"at_hours": 2, "by": 10}]}
    simulation = run([GEO], [RADAR | {"angle_bias_arcsec": plan}])
    biases = simulation.truth.biases["RADAR"].at([simulation.scenario.tai_ns(h) for h in (1, 3)])
    assert biases[:, ANGLE_BIASES] / ARCSECOND_RAD == pytest.approx(np.array([[2, 3], [14, 15]]))


@pytest.mark.parametrize("unmodelled", [None, {"sigma_m_s2": 1e-9, "correlation_hours": 4}])
def test_burn_changes_the_velocity_once_and_the_prior_is_not_told(unmodelled):
    burn = {"manoeuvres": [{"at_hours": 5, "delta_v_rtn_m_s": [0, 0.5, 0]}]}
    burnt, calm = (run([GEO | {"unmodelled": unmodelled} | more], [RADAR]) for more in (burn, {}))
    after = burnt.scenario.tai_ns(5) + 10**9
    one, other = (simulation.truth.orbits["90002"].states(after)[0] for simulation in (burnt, calm))
    assert rtn_axes(other) @ (one - other)[3:] == pytest.approx([0, 0.5, 0], abs=1e-3)
    assert not burnt.campaign.priors["90002"].body.manoeuvres


def test_drawn_errors_match_the_sigmas_that_the_fit_is_given():
    plan = {"reference": {"sigma_m": 0.3}, "unmodelled": {"sigma_m_s2": 1e-6}}
    objects = [GEO | plan | {"id": str(number)} for number in range(1, 151)]
    simulation = run([*objects, GEO], [LASER], duration_hours=0.25)
    campaign, orbits = simulation.campaign, simulation.truth.orbits
    end = simulation.scenario.end_tai_ns
    calm, priors, references, pushes = orbits["90002"].states(end)[0], [], [], []
    for name, reference in campaign.references.items():
        prior, true = campaign.priors[name], orbits[name].states(reference.tai_ns)
        priors.append((prior.state - true[0]) / np.sqrt(np.diag(prior.covariance)))
        references.append((reference.position_m - true[:, :3]) / 0.3)
        pushes.append((true[-1] - calm)[3:] / 900 / 1e-6)
    for sample in (priors, references, pushes):
        assert stats.kstest(np.ravel(sample), "norm").pvalue > 1e-3


def test_truth_can_have_forces_that_the_fit_lacks():
    simulation = run([LOW], [LASER], truth={"forces": {"gravity_degree": 12}})
    assert simulation.campaign.environment.forces.gravity_degree == 4
    true = simulation.truth.orbits["90001"].environment.forces
    assert (true.gravity_degree, true.drag) == (12, False)


def test_tracks_keep_to_their_plan():
    sensor = RADAR | {"step_s": 10, "track_s": 50, "revisit_s": 7200, "until_hours": 9}
    table = run([GEO], [sensor]).campaign.measurements
    seconds = np.unique(table.tai_ns - table.tai_ns[0]) / 1e9
    assert list(seconds) == [7200 * track + 10 * k for track in range(5) for k in range(5)]
    assert (
        len(np.unique(run([GEO | {"most_tracks": 2}], [sensor]).campaign.measurements.track)) == 2
    )


def test_seed_decides_the_run():
    one, same, other = (run([GEO], [LASER], seed).campaign.measurements.value for seed in (1, 1, 2))
    assert np.array_equal(one, same)
    assert not np.array_equal(one, other)


def test_what_is_never_seen_is_named():
    hidden = {"id": "FAR-SIDE", "geostationary_longitude_deg": 190}
    simulation = run([hidden, GEO], [RADAR, LASER | {"objects": ["FAR-SIDE"]}])
    assert [problem.cause for problem in simulation.warnings] == [
        "No sensor sees FAR-SIDE",
        "No object is seen by LASER",
    ]
    assert list(simulation.campaign.measurements.rows_by_object()) == ["90002"]


@pytest.mark.parametrize(
    ("objects", "sensors", "reason"),
    [
        ([GEO, GEO | {"id": "090002"}], [RADAR], "OBJECT_REPEATED"),
        ([GEO], [RADAR | {"objects": [7]}], "OBJECT_UNKNOWN"),
        ([GEO], [RADAR | {"max_range_km": 3000}], "NOTHING_SEEN"),
        ([GEO], [RADAR | {"time_bias_s": 1e8}], "BIAS_TOO_LARGE"),
        ([LOW | {"elements": {"semi_major_axis_km": 6400}}], [RADAR], "ORBIT_DECAYED"),
    ],
)
def test_scenario_that_cannot_run_is_refused(objects, sensors, reason):
    with pytest.raises(OrbfuseError) as refusal:
        run(objects, sensors)
    assert refusal.value.problem.reason == reason


@pytest.mark.parametrize(
    ("objects", "sensors", "words"),
    [
        ([LOW | GEO], [RADAR], "exactly one of"),
        ([LOW | {"elements": {"semi_major_axis_km": 700}}], [RADAR], "underground"),
        ([GEO | {"id": "A\nB"}], [RADAR], "one line"),
        ([GEO | {"id": "UNKNOWN"}], [RADAR], "no name"),
        ([GEO | {"prior": {"position_sigma_m": 1e300}}], [RADAR], "less than"),
        ([GEO], [TELESCOPE | {"range_sigma_m": 1}], "no other noise"),
        ([GEO], [TELESCOPE | {"range_bias_m": 1}], "acts on nothing"),
        ([GEO], [RADAR | {"time_bias_s": [1, 2]}], "pair"),
        ([GEO], [RADAR | {"revisit_s": 600}], "track_s"),
        ([GEO], [RADAR, RADAR | {"id": "radar"}], "two sites"),
        ([GEO], [RADAR | {"time_bias_s": {"steps": [{"at_hours": 30, "by": 1}]}}], "after"),
    ],
)
def test_senseless_scenario_is_refused(objects, sensors, words):
    with pytest.raises(ValidationError, match=words):
        Scenario.model_validate(tables(objects, sensors))


def test_track_offsets_are_common_to_a_track_and_of_the_given_size():
    plan = {"track_offset_sigmas": 3, "noise_scale": 0, "track_s": 100, "revisit_s": 120}
    simulation = run([GEO], [RADAR | plan])
    table = simulation.campaign.measurements
    ranges = table.observable == Observable.RANGE
    errors, tracks = normalised_errors(simulation)[ranges, 0], table.track[ranges]
    _, firsts, own = np.unique(tracks, return_index=True, return_inverse=True)
    assert errors == pytest.approx(errors[firsts][own], abs=1e-3)
    # Three sigmas of a sample's standard deviation.
    assert errors[firsts].std() == pytest.approx(3, rel=3 / np.sqrt(2 * len(firsts)))


def test_foreign_tracks_are_of_a_neighbour_and_marked():
    plan = {"foreign_track_share": 0.3, "noise_scale": 0, "track_s": 100, "revisit_s": 120}
    simulation = run([GEO], [RADAR | plan])
    table, marked = simulation.campaign.measurements, simulation.truth.outliers
    angles = table.is_angle
    apart_rad = (np.linalg.norm(normalised_errors(simulation), axis=1) * table.sigma)[angles]
    assert marked.mean() == pytest.approx(0.3, abs=0.1)
    assert apart_rad[~marked[angles]].max() < 1e-6
    # 15 to 45 km, from 36,000 to 42,000 km away.
    assert 15 / 42_000 < apart_rad[marked[angles]].min() < apart_rad.max() < 45 / 36_000
