import dataclasses

import numpy as np
import pytest

from orbfuse_fusion.dynamics.body import Manoeuvre
from orbfuse_fusion.dynamics.propagator import PropagatedTrajectory
from orbfuse_fusion.dynamics.sgp4 import MeanElements, Sgp4Trajectory
from orbfuse_fusion.estimation.batch.belief import carry_prior
from orbfuse_fusion.estimation.batch.start import safe_start
from orbfuse_fusion.estimation.bias_plan import plan_biases
from orbfuse_fusion.measurements.geometry import prepare
from orbfuse_fusion.measurements.sensors import BiasKind
from tests.fusion.estimation.batch import scenes
from tests.fusion.estimation.batch.scenes import ENVIRONMENT, HOUR, ORBITS, START

# Kelecy et al., Table 3.
FAR, FAR_SIGMAS = np.array([10e3, 50e3, 5e3, 500.0, 100.0, 50.0]), [5e3, 500.0]


def start(prior, table, plan=None, **options):
    geometry, plan = prepare(table, ENVIRONMENT.earth), plan or plan_biases(table, ())
    return safe_start(prior, table, geometry, None, ENVIRONMENT, plan, START, **options)


def square(mean, covariance, truth):
    error = mean[:6] - truth.states(START)[0]
    return error @ np.linalg.solve(covariance[:6, :6], error)


@pytest.fixture(scope="module")
def truth():
    return scenes.fly(ORBITS["geostationary"], 30)


@pytest.fixture
def table(truth):
    return scenes.observe({"1": truth}, 24, np.random.default_rng(0), step_s=600)


@pytest.mark.parametrize("epoch_h", [0, 3, 26])
def test_the_papers_starting_error_is_mended(truth, table, epoch_h):
    prior = scenes.prior("1", truth, at=START + epoch_h * HOUR, off=FAR, sigmas=FAR_SIGMAS)

    found = start(prior, table.take(table.is_angle))

    assert found.converged
    assert found.contradicted
    assert np.linalg.norm(found.fitted[:3] - truth.states(START)[0, :3]) < 2000
    # Six components exceed this once in 10,000 times.
    assert square(found.fitted, found.fitted_covariance, truth) < 27.9
    assert square(found.mean, found.covariance, truth) < 27.9


def test_at_no_share_the_measurements_leave_the_prior_as_it_was(truth, table):
    prior = scenes.prior("1", truth, off=FAR / 1e4 * [1, 1, 1, 0.1, 0.1, 0.1], sigmas=[10.0, 0.01])

    found = start(prior, table, share=0.0)

    assert not found.contradicted
    assert found.mean[:6] == pytest.approx(prior.state, abs=1e-3)
    assert np.diag(found.covariance)[:6] == pytest.approx(np.diag(prior.covariance), rel=1e-3)


def test_a_share_adds_that_much_of_the_measurements_information(truth, table):
    prior = scenes.prior("1", truth, sigmas=[1e3, 0.1])

    none, some = (start(prior, table, share=share) for share in (0.0, 0.01))

    before = np.linalg.inv(none.covariance)
    added, whole = (np.linalg.inv(c) - before for c in (some.covariance, some.fitted_covariance))
    assert np.diag(added)[:6] == pytest.approx(0.01 * np.diag(whole)[:6], rel=1e-3)


def test_a_later_burn_does_not_spoil_the_start():
    burn = Manoeuvre(start_tai_ns=START + 14 * HOUR, delta_v_m_s=(0, 2, 0), axes="RTN")
    body = dataclasses.replace(scenes.BODY, manoeuvres=(burn,))
    truth = PropagatedTrajectory(ENVIRONMENT, START, ORBITS["geostationary"], body)
    table = scenes.observe({"1": truth}, 48, np.random.default_rng(0), step_s=600)

    found = start(scenes.prior("1", truth), table.take(table.is_angle))

    assert not found.contradicted
    assert square(found.fitted, found.fitted_covariance, truth) < 27.9


def test_calibrated_biases_are_applied_and_outliers_marked(truth):
    true = np.zeros((4, 5))
    true[:, BiasKind.TIME] = 0.5
    table = scenes.observe({"1": truth}, 24, np.random.default_rng(0), biases=true, step_s=600)
    table.value[2, 0] += 1e-3
    plan = dataclasses.replace(plan_biases(table, ()), values=true)

    found = start(scenes.prior("1", truth), table, plan)

    assert np.flatnonzero(found.outliers).tolist() == [2]
    assert square(found.fitted, found.fitted_covariance, truth) < 27.9


def test_measurements_that_fit_no_orbit_give_back_the_prior(truth, table):
    angles = table.take(table.is_angle)
    angles.value[:] = np.random.default_rng(1).permutation(angles.value)

    found = start(scenes.prior("1", truth), angles)

    assert not found.converged
    assert found.reason
    assert found.mean[:6] == pytest.approx(truth.states(START)[0])


def test_an_eccentric_tle_taken_at_perigee_keeps_its_period():
    elements = MeanElements(
        epoch_tai_ns=START,
        mean_motion_rad_s=1.635e-4,
        eccentricity=0.7,
        inclination_rad=0.06,
        ascending_node_rad=2.9,
        argument_of_perigee_rad=2.95,
        mean_anomaly_rad=0.0,
        bstar=0.0,
    )
    by_sgp4 = Sgp4Trajectory(elements, ENVIRONMENT.earth)
    prior = dataclasses.replace(scenes.prior("1", by_sgp4), elements=elements)

    carried = carry_prior(prior, ENVIRONMENT, START).chart.origin

    later = START + 24 * HOUR
    ours, naive = (
        PropagatedTrajectory(ENVIRONMENT, START, state).states(later) - by_sgp4.states(later)
        for state in (carried, prior.state)
    )
    assert np.linalg.norm(ours[0, :3]) < 50e3 < 500e3 < np.linalg.norm(naive[0, :3])
