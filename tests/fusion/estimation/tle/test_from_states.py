import math

import numpy as np
import pytest
from sgp4.api import Satrec
from sgp4.exporter import export_tle

from orbfuse_fusion.dynamics.sgp4 import Sgp4Trajectory
from orbfuse_fusion.errors import EstimationError
from orbfuse_fusion.estimation.tle.from_states import fit_states
from tests.fusion.estimation.tle.scenes import EARTH, EPOCH, HOUR_NS, ORBITS, elements


@pytest.mark.parametrize("name", ORBITS)
@pytest.mark.parametrize("hours", [0, 24, 120])
def test_recovers_the_elements_behind_sgp4_states(name, hours):
    truth = ORBITS[name]
    times = EPOCH + np.linspace(0, hours * HOUR_NS, 1 + 4 * hours).astype(np.int64)
    states = Sgp4Trajectory(truth, EARTH).states(times)

    fit = fit_states(times, states, EARTH, start=truth)

    misses = Sgp4Trajectory(fit.elements, EARTH).states(times)[:, :3] - states[:, :3]
    rms_m = math.sqrt(np.mean(np.sum(misses**2, axis=1)))
    assert fit.rms_m == pytest.approx(rms_m, abs=0.01)
    # A TLE's angles are rounded to 1e-4 degrees.
    assert rms_m < 1.5 * math.radians(1e-4) * np.linalg.norm(states[:, :3], axis=1).max()


def test_finds_the_drag_term_and_an_epoch_outside_the_states():
    truth = elements(15.7, 0.001, 51.6, bstar=4e-4)
    times = EPOCH + np.arange(0, 72 * HOUR_NS, HOUR_NS // 12)
    states = Sgp4Trajectory(truth, EARTH).states(times)

    fit = fit_states(times[288:], states[288:], EARTH, epoch_tai_ns=EPOCH)

    assert fit.elements.bstar == pytest.approx(4e-4, rel=2e-3)
    assert fit.rms_m < 20


def test_a_tle_holds_the_fitted_elements_exactly():
    times = EPOCH + 123_456_789 + np.arange(0, 24 * HOUR_NS, HOUR_NS // 12)
    states = Sgp4Trajectory(ORBITS["sun-synchronous"], EARTH).states(times)
    fit = fit_states(times, states, EARTH)
    record = fit.elements.satrec()
    record.classification, record.intldesg = "U", ""

    _, position_km, _ = Satrec.twoline2rv(*export_tle(record)).sgp4_tsince(0.0)

    assert np.array(position_km) * 1e3 == pytest.approx(fit.teme_state[:3], abs=0.01)


def test_refuses_an_escape_orbit():
    with pytest.raises(EstimationError, match="open or meets the ground"):
        fit_states([EPOCH], np.array([[7e6, 0, 0, 0, 12e3, 0]]), EARTH)
