from dataclasses import replace

import numpy as np
import pytest

from orbfuse_fusion.dynamics.elements import from_keplerian
from orbfuse_fusion.estimation.fit.estimate import estimate
from orbfuse_fusion.estimation.problem.calibration import Calibration
from orbfuse_fusion.estimation.problem.settings import Options
from tests.fusion.estimation import scenes


@pytest.fixture(scope="module")
def truth():
    return scenes.fly(from_keplerian(np.array([8500e3, 0.001, 0.9, 3.4, 0.3, 0.5])), 24)


def with_late_tracks(truth, lags_s):
    """Return the result of four short tracks, of which the last two are of objects behind it."""
    table = scenes.observe({"1": truth}, 23, np.random.default_rng(1), step_s=20)
    kept, tai_ns = np.zeros(len(table), dtype=np.bool_), table.tai_ns.copy()
    for hours, lag_s, seconds in zip((1, 6, 13, 19), (0, 0, *lags_s), (60, 60, 1, 60), strict=True):
        is_later = table.tai_ns > scenes.START + hours * scenes.HOUR
        first = np.where(is_later, table.tai_ns, 2**62).argmin()
        since_s = (table.tai_ns - table.tai_ns[first]) / 1e9
        own = (table.sensor == table.sensor[first]) & (since_s >= 0) & (since_s < seconds)
        own &= table.is_angle | (seconds > 1)
        kept, tai_ns[own] = kept | own, tai_ns[own] + round(1e9 * lag_s)
    table = replace(table, tai_ns=tai_ns, sigma=table.sigma * np.where(table.is_angle, 50, 8))
    table, options = table.take(kept), Options()
    campaign = scenes.campaign(table, [scenes.prior("1", truth, sigmas=(300, 0.3))])
    sensors = Calibration.declared(table, (), options.filter)
    return estimate(campaign, sensors, options, calibrating=False).objects["1"]


@pytest.mark.parametrize("lags_s", [(2, 3), (-2, -3)])
def test_repeated_burns_that_hardly_beat_a_mislabelled_track_make_an_orbit_suspect(truth, lags_s):
    found = with_late_tracks(truth, lags_s)

    assert [burn["kind"] for burn in found.details["manoeuvres"]] == ["repeated"]
    assert found.status == "suspect" and "another object" in found.reason


def test_the_same_tracks_converge_when_they_are_its_own(truth):
    found = with_late_tracks(truth, (0, 0))

    assert found.status == "converged"
    assert scenes.miss(found.orbit, truth)[1] < scenes.RARE
