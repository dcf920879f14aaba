"""One object that four sites track, and what can be wrong with its prior or its data."""

import dataclasses

import numpy as np
import pytest

from orbfuse_fusion.dynamics.body import Body, Manoeuvre
from orbfuse_fusion.dynamics.elements import from_keplerian
from orbfuse_fusion.dynamics.ephemeris import Ephemeris, EphemerisSegment
from orbfuse_fusion.dynamics.propagator import PropagatedTrajectory
from orbfuse_fusion.earth.time import parse_utc
from orbfuse_fusion.measurements.table import concatenate
from tests.fusion.estimation.scenes import (
    BODY,
    ENVIRONMENT,
    HOUR,
    ORBITS,
    RARE,
    START,
    fly,
    fuse,
    miss,
    observe,
    prior,
)

FAR = np.array([10e3, 50e3, 5e3, 5.0, 1.0, 0.5])


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="module")
def truth():
    return fly(ORBITS["medium"], 62)


@pytest.fixture
def table(truth, rng):
    return observe({"1": truth}, 36, rng)


def burnt(hour, speed_m_s):
    burn = Manoeuvre(start_tai_ns=START + hour * HOUR, delta_v_m_s=(0, speed_m_s, 0), axes="RTN")
    return dataclasses.replace(BODY, manoeuvres=(burn,))


def flown(state, body):
    return PropagatedTrajectory(ENVIRONMENT, START, state, body)


@pytest.mark.parametrize(("epoch_h", "method"), [(0, "uskf"), (12, "batch"), (27, "uskf")])
@pytest.mark.parametrize("orbit", ORBITS)
def test_a_far_prior_converges_wherever_its_epoch_lies(orbit, epoch_h, method, rng):
    truth = fly(ORBITS[orbit], 49)
    table = observe({"1": truth}, 24, rng)
    far = prior("1", truth, at=START + epoch_h * HOUR, off=FAR)

    result = fuse(table, [far], method=method).objects["1"]

    assert result.status == "converged"
    distance_m, square = miss(result.orbit, truth)
    assert distance_m < 100
    assert square < RARE


def test_a_prior_that_is_wrongly_sure_yields_and_is_reported(truth, table):
    job = fuse(table, [prior("1", truth, off=FAR / 100, sigmas=[0.1, 1e-5])])

    assert job.objects["1"].details["prior_contradicted"]
    assert "0.5" in next(w.cause for w in job.warnings if w.reason == "PRIOR_CONTRADICTED")
    assert miss(job.objects["1"].orbit, truth)[1] < RARE


def test_a_prior_that_is_rightly_sure_keeps_its_weight(truth, table):
    early = table.take(table.is_angle & (table.tai_ns < START + HOUR))

    result = fuse(early, [prior("1", truth, sigmas=[1.0, 1e-4])]).objects["1"]

    assert not result.details["prior_contradicted"]
    # The angles alone are good to 100 m. The covariance also covers a prior that is wrong by less.
    assert miss(result.orbit, truth)[0] < 2
    assert np.sqrt(result.orbit.covariances[result.orbit.epoch_index, 0, 0]) < 50


def test_just_the_outliers_are_rejected(truth, rng):
    table = observe({"1": truth}, 12, rng, step_s=120)
    is_bad = rng.random(len(table)) < 0.12
    table.value[is_bad, 0] += table.sigma[is_bad] * 10 ** rng.uniform(2, 4, is_bad.sum())

    job = fuse(table, [prior("1", truth, off=FAR)])

    assert not job.residuals.used[is_bad].any()
    assert job.residuals.used[~is_bad].mean() > 0.99
    assert miss(job.objects["1"].orbit, truth)[1] < RARE


@pytest.mark.parametrize("hour", [0, 15, 33])
def test_a_long_track_of_another_object_is_left_out(hour, truth, table):
    neighbour = fly(ORBITS["medium"] + [2e4, 0, 0, 0, 0, 0], 37)
    other = observe({"1": neighbour}, 36, np.random.default_rng(1))

    def within(rows):
        return (rows.tai_ns >= START + hour * HOUR) & (rows.tai_ns <= START + (hour + 3) * HOUR)

    site = np.bincount(other.sensor[within(other)]).argmax()
    own = table.take(~within(table) | (table.sensor != site))
    foreign = other.take(within(other) & (other.sensor == site))
    foreign = dataclasses.replace(foreign, track=0 * foreign.track)

    job = fuse(concatenate([own, foreign]), [prior("1", truth)])

    assert not job.residuals.used[len(own) :].any()
    assert job.residuals.used[: len(own)].mean() > 0.98
    assert "manoeuvres" not in job.objects["1"].details
    assert miss(job.objects["1"].orbit, truth)[1] < RARE


@pytest.mark.parametrize(("epoch_h", "method"), [(0, "uskf"), (30, "batch")])
def test_a_declared_manoeuvre_is_flown_and_its_error_found(epoch_h, method, rng):
    truth = flown(ORBITS["medium"], burnt(17, 2.06))
    known = prior("1", truth, at=START + epoch_h * HOUR, body=burnt(17, 2.0))

    result = fuse(observe({"1": truth}, 36, rng), [known], method=method).objects["1"]

    assert result.status == "converged"
    assert miss(result.orbit, truth)[1] < RARE
    correction = result.details["manoeuvre_corrections_m_s"][0]
    assert np.linalg.norm(correction) == pytest.approx(0.06, abs=0.003)
    (row,) = np.flatnonzero(np.diff(result.orbit.tai_ns) == 0)
    jump = np.diff(result.orbit.states[row : row + 2, 3:], axis=0)
    assert np.linalg.norm(jump) == pytest.approx(2.06, abs=0.003)


@pytest.mark.parametrize(("hour", "method"), [(8, "uskf"), (18, "batch"), (33, "batch")])
@pytest.mark.parametrize("speed_m_s", [0.05, 1.0])
def test_an_undeclared_manoeuvre_is_found_and_the_covariance_holds(hour, method, speed_m_s, rng):
    truth = flown(ORBITS["medium"], burnt(hour, speed_m_s))

    result = fuse(observe({"1": truth}, 36, rng), [prior("1", truth)], method=method).objects["1"]

    (found,) = result.details["manoeuvres"]
    assert (result.status, found["kind"]) == ("converged", "impulse")
    assert parse_utc(found["after"]) < START + hour * HOUR < parse_utc(found["before"])
    assert found["delta_v_rtn_m_s"][1] == pytest.approx(speed_m_s, rel=0.2)
    assert max(miss(result.orbit, truth, row)[1] for row in (None, -1)) < RARE


def test_what_one_short_track_cannot_tell_is_held_and_named(truth, table):
    result = fuse(table.take(slice(0, 1)), [prior("1", truth)]).objects["1"]

    assert result.status == "converged"
    assert {"orbit size", "CrA/m"} <= set(result.details["held"])
    assert result.details["radiation_m2_kg"] == pytest.approx(0.02, rel=1e-3)


def test_measurements_that_fit_no_orbit_leave_the_prior(truth, table, rng):
    angles = table.take(table.is_angle & (table.tai_ns < START + 12 * HOUR))
    angles.value[:] = rng.permutation(angles.value)

    job = fuse(angles, [prior("1", truth)])

    assert job.objects["1"].status == "kept_prior"
    assert job.objects["1"].reason
    assert miss(job.objects["1"].orbit, truth)[0] < 0.1
    assert not job.residuals.used.any()


def test_an_ephemeris_better_than_our_dynamics_is_not_spoilt(rng):
    truth = fly(ORBITS["medium"], 40, push_m_s2=1e-6, rng=rng)
    known = dataclasses.replace(prior("1", truth), ephemeris=truth)

    result = fuse(observe({"1": truth}, 36, rng), [known]).objects["1"]

    distance_m, square = miss(result.orbit, truth)
    # An angle is good to 100 m. Left alone, that acceleration would move it by kilometres.
    assert distance_m < 300
    assert square < RARE


def test_an_unknown_light_object_gets_its_radiation_pressure(rng):
    truth = flown(ORBITS["geostationary"], Body(radiation_m2_kg=3.0))

    job = fuse(observe({"1": truth}, 48, rng), [prior("1", truth, body=Body())])

    result = job.objects["1"]
    assert result.orbit.body.radiation_m2_kg == pytest.approx(3.0, rel=0.02)
    assert "COEFFICIENT_LARGE" in [warning.reason for warning in job.warnings]
    assert "light" in result.details["habits"]
    assert miss(result.orbit, truth)[1] < RARE


def test_a_prediction_ends_before_the_object_comes_down(rng):
    state = from_keplerian(np.array([6378e3 + 185e3, 0.0, 0.9, 0, 0, 0]))
    truth = fly(state, 9)

    job = fuse(observe({"1": truth}, 8, rng), [prior("1", truth)], method="batch")

    orbit = job.objects["1"].orbit
    assert orbit.tai_ns[orbit.epoch_index] < orbit.tai_ns[-1] < START + 28 * HOUR
    assert "ORBIT_DECAYED" in [warning.reason for warning in job.warnings]


def test_an_object_that_fails_does_not_stop_the_others(truth, rng):
    falling = Ephemeris(
        (EphemerisSegment(tai_ns=np.array([START]), states=ORBITS["low"][None] * 0.95),)
    )
    table = observe({"1": truth, "2": truth}, 12, rng)

    job = fuse(table, [prior("1", falling), prior("2", truth)])

    assert [each.status for each in job.objects.values()] == ["kept_prior", "converged"]
    assert (job.objects["1"].used, bool(job.objects["1"].reason)) == (0, True)
