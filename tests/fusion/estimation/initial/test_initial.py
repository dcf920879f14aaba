import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from orbfuse_fusion.dynamics.environment import Environment
from orbfuse_fusion.earth.constants import EARTH_GM_M3_S2
from orbfuse_fusion.errors import EstimationError
from orbfuse_fusion.estimation.initial import angles, two_body
from orbfuse_fusion.estimation.initial.determine import initial_orbit
from orbfuse_fusion.measurements.sensors import ARCSECOND_RAD, BiasPrior
from orbfuse_fusion.measurements.table import Measurements, Observable, SignalPath, concatenate
from tests.fusion.estimation.tle import scenes
from tests.fusion.estimation.tle.scenes import EARTH, EPOCH, HOUR_NS, ORBITS, RANGE, TELESCOPE

BISTATIC = [
    (Observable.AZEL, SignalPath.BISTATIC, 100 * ARCSECOND_RAD),
    (Observable.RANGE, SignalPath.BISTATIC, 10.0),
    (Observable.RANGE_RATE, SignalPath.BISTATIC, 5.0),
]
UNBIASED = dict.fromkeys(
    ("time_bias", "range_bias", "range_rate_bias", "angle_bias"), BiasPrior(mode="ignore")
)


def integrated(state, seconds):
    def slope(_, y):
        return np.append(y[3:], -EARTH_GM_M3_S2 * y[:3] / np.linalg.norm(y[:3]) ** 3)

    return solve_ivp(slope, (0, seconds), state, "DOP853", rtol=1e-12, atol=1e-9).y[:, -1]


def tracked(truth, kinds, seconds, points, rng, hours=(0,)):
    """Return tracks from a site some degrees from the point beneath the object."""
    x, y, z = EARTH.from_gcrf("ITRF", EPOCH, truth.states(EPOCH)[0, :3])
    latitude, longitude = np.degrees([math.atan2(z, math.hypot(x, y)), math.atan2(y, x)])
    sites = [
        scenes.site(name, latitude - south, longitude + 5, **UNBIASED)
        for name, south in (("RX", 7), ("TX", 3))
    ]
    offsets = (np.linspace(-0.5, 0.5, points) * seconds * 1e9).astype(np.int64)
    times = np.concatenate([EPOCH + hour * HOUR_NS + offsets for hour in hours])
    tables = [
        Measurements.build(
            object_ids=["1"],
            sensors=sites,
            tai_ns=times,
            atmosphere_removed=True,
            observable=observable,
            path=path,
            sigma=sigma,
            transmitter=1 if path == SignalPath.BISTATIC else -1,
        )
        for observable, path, sigma in kinds
    ]
    return scenes.measured(concatenate(tables), truth, rng)


def chi_square(orbit, truth):
    error = orbit.state - truth.states(orbit.epoch_tai_ns)[0]
    return error @ np.linalg.solve(orbit.covariance, error)


@pytest.mark.parametrize(
    ("speed", "seconds"), [(7.4e3, 900), (7.4e3, 4500), (1e4, 9e3), (12e3, 900)]
)
def test_kepler_and_lambert_agree_with_an_integrator(speed, seconds):
    start = np.array([7e6, 0, 0, 100, 0.8 * speed, 0.6 * speed])
    end = integrated(start, seconds)
    long_way = np.cross(start[:3], end[:3])[2] < 0

    assert two_body.propagate(start[None], np.array([seconds]))[0, 0] == pytest.approx(
        end, abs=1e-2
    )
    assert two_body.lambert(start[:3], end[:3], seconds, long_way) == pytest.approx(start, abs=1e-4)


def test_gauss_is_near_and_gooding_exact():
    state, seconds = np.array([7.2e6, 1e6, 2e6, -2e3, 5e3, 5e3]), np.array([-100.0, 0.0, 130.0])
    turned = 7.29e-5 * seconds
    sites = 6.3e6 * np.column_stack([np.cos(turned), np.sin(turned), np.full(3, 0.1)])
    sights = np.array([integrated(state, t)[:3] if t else state[:3] for t in seconds]) - sites
    three = angles.Sights(seconds, sites, sights / np.linalg.norm(sights, axis=1, keepdims=True))

    # Gauss's series stop at the third order in time.
    assert min(np.linalg.norm(found[:3] - state[:3]) for found in angles.gauss(three)) < 2e4
    assert angles.gooding(three, np.full(2, 1e6)) == pytest.approx(state, abs=20)


@pytest.mark.parametrize(
    ("name", "kinds", "seconds", "points", "hours"),
    [
        ("sun-synchronous", [TELESCOPE], 120, 8, (0,)),
        ("molniya", [TELESCOPE], 1200, 8, (0,)),
        ("inclined-geosynchronous", [TELESCOPE], 120, 4, (0, 2, 25)),
        ("circular", [scenes.MOUNT, RANGE], 60, 12, (0,)),
        ("sun-synchronous", BISTATIC, 8, 20, (0,)),
        ("sun-synchronous", BISTATIC[::2], 10, 20, (0,)),
    ],
    ids=["low", "eccentric", "two nights", "radar", "bistatic", "bistatic without range"],
)
def test_the_covariance_covers_the_error(name, kinds, seconds, points, hours):
    truth, rng, scores = scenes.numerical(ORBITS[name]), np.random.default_rng(0), []
    for _ in range(6):
        orbit = initial_orbit(tracked(truth, kinds, seconds, points, rng, hours), Environment())
        assert orbit.used.all()
        assert not orbit.rivals
        # Where the speed is uncertain by hundreds of metres a second, a warning is right.
        assert orbit.status == "converged" or np.trace(orbit.covariance[3:, 3:]) > 100**2
        scores.append(chi_square(orbit, truth))

    # Chi-square with 36 degrees of freedom lies under 68 in 999 of 1000 draws. The curvature's
    # share is added whole, so the covariance may lean wide.
    assert 6 < sum(scores) < 68


@pytest.mark.parametrize(
    ("method", "kinds"), [("gauss", [TELESCOPE]), ("gooding", [TELESCOPE]), ("range", BISTATIC)]
)
def test_each_method_stands_alone(method, kinds):
    truth = scenes.numerical(ORBITS["sun-synchronous"])
    table = tracked(truth, kinds, 200, 3, np.random.default_rng(0))

    orbit = initial_orbit(table, Environment(), method)

    assert orbit.method == method
    assert chi_square(orbit, truth) < 22.5


@pytest.mark.parametrize(("seconds", "points"), [(60, 6), (600, 2)])
def test_refuses_an_arc_that_fixes_no_orbit(seconds, points):
    truth = scenes.numerical(ORBITS["geostationary"])
    table = tracked(truth, [TELESCOPE], seconds, points, np.random.default_rng(0))

    with pytest.raises(EstimationError, match="too short"):
        initial_orbit(table, Environment())


def test_says_when_two_orbits_fit_three_sights():
    truth = scenes.numerical(scenes.elements(4.0, 0.0, 16.0, perigee_deg=196.0))
    table = tracked(truth, [TELESCOPE], 15_119, 3, np.random.default_rng(0))

    orbit = initial_orbit(table, Environment())

    assert (orbit.status, len(orbit.rivals)) == ("suspect", 1)
    assert "ambiguous" in orbit.reason
    position_m = truth.states(orbit.epoch_tai_ns)[0, :3]
    assert min(np.linalg.norm(s[:3] - position_m) for s in (orbit.state, *orbit.rivals)) < 1e4
