"""Fits through an ionosphere that is not the one modelled, and through air that is not there."""

from dataclasses import replace

import numpy as np
import pytest

from orbfuse_fusion.estimation.results import Residuals
from orbfuse_fusion.exchange.diagnosis import diagnose
from orbfuse_fusion.measurements import model
from orbfuse_fusion.measurements.geometry import prepare
from orbfuse_fusion.measurements.table import Observable
from tests.fusion.estimation import scenes
from tests.fusion.measurements.skies import delays

HOURS, RUNS = 12, 4
EARTH = scenes.ENVIRONMENT.earth


@pytest.fixture(scope="module")
def truth():
    return scenes.fly(scenes.ORBITS["low"], HOURS)


def test_the_covariance_allows_for_the_error_of_the_climatology(truth):
    radars = [replace(site, frequency_hz=400e6, ionosphere_removed=False) for site in scenes.SITES]
    prior, rng, misses = scenes.prior("1", truth, sigmas=(100, 0.1)), np.random.default_rng(0), []
    for _ in range(RUNS):
        table = scenes.observe({"1": truth}, HOURS, rng, sensors=radars)
        table = table.take(table.observable == Observable.RANGE)
        # With no solar flux to go by, each pass has from half to twice the climatology's.
        excess = np.expm1(rng.normal(-0.2, 0.6, table.track.max() + 1))[table.track]
        table.value[:, 0] += excess * delays(table, EARTH, truth.states(table.tai_ns))
        job = scenes.fuse(table, [prior], method="batch")
        assert job.residuals.used.all() and job.objects["1"].status == "converged"
        orbit = job.objects["1"].orbit
        rows = np.searchsorted(orbit.tai_ns, table.tai_ns[::5])
        misses += [scenes.miss(orbit, truth, row) for row in rows]
    # A fit that takes the climatology as exact is 40 m off, at a mean square of 9 in sigmas.
    mean_m, mean_square = np.mean(misses, axis=0)
    assert mean_m < 15 and mean_square < 3


@pytest.mark.parametrize("is_said", [False, True])
@pytest.mark.parametrize("is_removed", [False, True])
def test_refraction_that_contradicts_the_sensors_file_is_named(truth, is_removed, is_said):
    rng = np.random.default_rng(1)
    table = scenes.observe({"1": truth}, HOURS, rng, step_s=10)
    table = table.take(table.is_angle)
    table.observable[:], table.sigma[:], table.atmosphere_removed[:] = (
        Observable.AZEL,
        1e-4,
        is_removed,
    )
    states = truth.states(table.tai_ns)
    table.value[:] = model.predict(prepare(table, EARTH), states)
    table.value[:, 1] += rng.normal(0, 1e-4, len(table)) + rng.normal(5e-4, 1e-4, 99)[table.track]
    table.atmosphere_removed[:] = is_said
    misses = model.residuals(prepare(table, EARTH), states)
    # As if one site had seen them all, for want of passes.
    table.sensor[:] = 0
    residuals = Residuals(measurements=table, before=misses, after=misses, used=table.is_angle)

    found = diagnose(residuals, scenes.campaign(table, []))

    advice = f"Set atmosphere_removed = {str(is_removed).lower()} in the sensors file"
    assert [one.remedy for one in found] == [advice] * (is_removed != is_said)
