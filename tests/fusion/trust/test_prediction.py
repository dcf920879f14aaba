"""The test of a track against a prediction, on errors that are drawn from known covariances."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import kstest

from orbfuse_fusion.dynamics.ephemeris import Ephemeris, EphemerisSegment
from orbfuse_fusion.estimation.equinoctial import Equinoctial
from orbfuse_fusion.estimation.initial import two_body
from orbfuse_fusion.estimation.priors import campaign_geometry
from orbfuse_fusion.estimation.problem.calibration import Calibration
from orbfuse_fusion.estimation.problem.settings import FilterSettings
from orbfuse_fusion.measurements import model
from orbfuse_fusion.measurements.sensors import BiasKind
from orbfuse_fusion.trust.prediction import miss_of
from tests.simulation import scenarios

RADAR = scenarios.RADAR | {"step_s": 10, "range_bias_m": {"sigma": 30}}
TELESCOPE = scenarios.TELESCOPE | {"step_s": 20, "track_s": 300}
# In equinoctial elements. The first is so long and thin that its bend exceeds the noise.
SCENES = {
    "radar": (scenarios.LOW, RADAR, [5, 20, 20, 20, 20, 3000], 2),
    "telescope": (scenarios.GEO, TELESCOPE, [200, 800, 800, 1500, 1500, 4000], 2),
}


def misses(kind, count, claimed=1.0, wobble=0.0):
    """Compare noisy copies of a track with an orbit whose sigmas are ``claimed`` times the true."""
    body, sensor, sigmas_m, freedom = SCENES[kind]
    run, random = scenarios.run([body], [sensor]), np.random.default_rng(0)
    table = run.campaign.measurements
    table = table.take(table.track == table.track[0])
    geometry, start = campaign_geometry(run.campaign, table), int(table.tai_ns.min())
    grid = start + np.arange(-2, 50) * 30 * 10**9
    state = run.truth.orbits[body["id"]].states(np.array([start]))[0]
    elements = Equinoctial(state)

    def flown(offsets_m, tai_ns):
        return two_body.propagate(elements.states(offsets_m), (tai_ns - start) / 1e9)

    cloud = flown(np.vstack([np.zeros(6), np.eye(6)]), grid)
    roots = (cloud[:, 1:] - cloud[:, :1]).mT * sigmas_m * claimed
    # Along the bend, to second order in the error along the track.
    bend = flown(np.outer([-1, 1], np.eye(6)[5]) * sigmas_m[5] * claimed, grid).mean(axis=1)
    bend -= cloud[:, 0]
    covariances = roots @ roots.mT + 3 * bend[:, :, None] * bend[:, None]
    segment = EphemerisSegment(
        tai_ns=grid, states=cloud[:, 0], covariance_tai_ns=grid, covariances=covariances
    )
    known = Calibration.declared(table, (), FilterSettings())
    # Its noise is twice what it declares, and each pass is off by as much again.
    noises = [
        replace(noise, ratio=2.0, levels=(0, 2 * noise.declared, 0, 0, 0, 0))
        for noise in known.noises
    ]
    known = replace(known, noises=tuple(noises))
    for _ in range(count):
        biases = np.zeros((len(table), len(BiasKind)))
        biases[:, [bias.kind for bias in known.biases]] = random.normal(0, known.sigmas)
        true = flown(random.normal(0, sigmas_m)[None], geometry.tai_ns)[:, 0]
        values = model.predict(geometry, true, biases)
        errors = random.normal(size=(len(table), 2)) + random.normal(size=(4, 2))[table.observable]
        errors[:, 0] /= np.where(table.is_angle, np.cos(values[:, 1]), 1)
        lead = 2 * (table.tai_ns - start) / np.ptp(table.tai_ns) - 1
        errors += (
            np.cos(5 * np.arccos(lead))[:, None]
            * random.normal(0, wobble, (4, 2))[table.observable]
        )
        values += 2 * table.sigma[:, None] * errors * table.components
        track = replace(table, value=values), geometry.with_values(values)
        miss = miss_of(*track, Ephemeris((segment,)), known, 4.0)
        assert miss.freedom >= freedom
        yield miss.chance


@pytest.mark.parametrize("kind", SCENES)
def test_the_chance_of_a_miss_is_uniform_if_the_covariances_are_true(kind):
    chances = np.array(list(misses(kind, 200)))

    assert kstest(chances, "uniform").pvalue > 0.001
    # Three sigmas of 200 trials.
    assert np.mean(chances > 0.05) == pytest.approx(0.95, abs=0.046)


@pytest.mark.parametrize("kind", SCENES)
def test_sigmas_that_are_five_times_too_small_show(kind):
    assert np.mean(np.array(list(misses(kind, 40, claimed=0.2))) > 0.05) < 0.7


def test_a_wobble_of_the_tracker_is_not_held_against_the_orbit():
    # Some of it looks like an orbit's error. With no allowance, under half lie inside.
    assert np.mean(np.array(list(misses("radar", 40, wobble=20.0))) > 0.05) > 0.65
