import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from orbfuse_fusion.dynamics import elements
from orbfuse_fusion.dynamics.body import Body, Manoeuvre
from orbfuse_fusion.dynamics.environment import Environment, load_environment
from orbfuse_fusion.dynamics.propagator import (
    DRAG,
    EMPIRICAL,
    RADIATION,
    PropagatedTrajectory,
    Propagator,
)
from orbfuse_fusion.dynamics.settings import ForceSettings
from orbfuse_fusion.earth.constants import EARTH_GM_M3_S2
from orbfuse_fusion.earth.sites import geodetic
from orbfuse_fusion.earth.time import DAY_NS, SECOND_NS
from orbfuse_fusion.errors import PropagationError
from tests.fusion.dynamics.flights import (
    BODY,
    BURNS,
    END,
    FAR,
    GEO,
    LAGEOS,
    POLAR,
    START,
    STATION,
    TRANSFER,
    WEATHER,
    only,
)

DEFAULT = Environment()
TWO_BODY = Environment(forces=only(gravity_degree=0))
TIMES = START + np.random.default_rng(0).integers(-DAY_NS, DAY_NS, 300)


def kepler(state, seconds):
    orbit = np.tile(elements.to_equinoctial(state), (len(seconds), 1))
    orbit[:, 5] += np.sqrt(EARTH_GM_M3_S2 / orbit[:, 0] ** 3) * seconds
    return elements.from_equinoctial(orbit)


def miss_m(one, other):
    return np.linalg.norm((one - other)[..., :3], axis=-1).max()


@pytest.mark.parametrize(
    "state", [STATION, TRANSFER, GEO, FAR], ids=["low", "transfer", "geo", "far"]
)
def test_dense_output_on_both_sides_matches_kepler(state):
    states = PropagatedTrajectory(TWO_BODY, START, state).states(TIMES)
    expected = kepler(state, (TIMES - START) / 1e9)
    assert miss_m(states, expected) < 0.002
    assert np.abs(states - expected)[:, 3:].max() < 1e-5


@pytest.mark.parametrize("state", [STATION, TRANSFER, LAGEOS], ids=["low", "transfer", "lageos"])
def test_short_calls_and_one_long_call_agree(state):
    propagator = Propagator(DEFAULT, state, START, START, BODY)
    times = np.sort(np.abs(TIMES - START)) + START
    lanes, now = state[None], START
    for time in times:
        lanes, now = propagator.step(now, lanes, time), time
    assert miss_m(lanes, propagator.propagate(START, state[None], times)[-1]) < 0.01


def test_each_lane_has_its_own_state_and_parameters():
    random = np.random.default_rng(1)
    states = POLAR + random.normal(size=(19, 6)) * [100, 100, 100, 0.1, 0.1, 0.1]
    propagator = Propagator(DEFAULT, POLAR, START, END)
    parameters = random.uniform(size=(19, 5)) * [0.02, 0.02, 1e-6, 1e-6, 1e-6]
    end = START + DAY_NS // 8
    together = propagator.step(START, states, end, parameters)
    for lane in (0, 7, 8, 18):
        alone = propagator.step(START, states[[lane]], end, parameters[[lane]])
        assert miss_m(together[lane], alone) < 0.005


@pytest.mark.parametrize("column", [0, 4, 6 + RADIATION, 6 + DRAG])
def test_differences_between_lanes_are_smooth(column):
    propagator = Propagator(DEFAULT, STATION, START, END, BODY)
    lanes = np.hstack([np.tile(STATION, (12, 1)), propagator.parameters(12)])
    lanes[:, column] += np.arange(12) * (0.01 if column == 0 else 1e-5)
    changes = np.diff(propagator.step(START, lanes[:, :6], END, lanes[:, 6:])[:, :3], axis=0)
    # Rounding alone leaves some micrometres after a day.
    assert np.abs(changes - changes[0]).max() < 2e-5 + 1e-5 * np.abs(changes).max()


@pytest.mark.parametrize("axes", ["GCRF", "RTN", "TNW"])
def test_empirical_accelerations_match_scipy(axes):
    push = np.array([1e-4, -2e-4, 3e-4])
    turn = {"GCRF": lambda _: np.eye(3), "RTN": elements.rtn_axes, "TNW": elements.tnw_axes}[axes]

    def rates(_, y):
        return [*y[3:], *(push @ turn(y) - EARTH_GM_M3_S2 * y[:3] / np.linalg.norm(y[:3]) ** 3)]

    expected = solve_ivp(rates, (0, 9000), TRANSFER, "DOP853", rtol=1e-13, atol=1e-9).y[:, -1]
    trajectory = PropagatedTrajectory(TWO_BODY, START, TRANSFER, Body(), tuple(push), axes)
    assert miss_m(trajectory.states(START + 9000 * SECOND_NS), expected) < 1e-3


def test_manoeuvres_are_undone_backwards_and_survive_a_restart_on_an_impulse():
    body = replace(BODY, manoeuvres=BURNS)
    propagator = Propagator(DEFAULT, POLAR, START, END, body)
    kick = BURNS[0].start_tai_ns
    times = np.array([START, kick, kick + 1, BURNS[1].start_tai_ns + 300 * SECOND_NS, END])
    forward = propagator.propagate(START, POLAR[None], times)
    change = elements.rtn_axes(forward[1, 0]) @ (forward[2, 0] - forward[1, 0])[3:]
    np.testing.assert_allclose(change, BURNS[0].delta_v_m_s, atol=1e-7)
    for time, states in zip(times[1:], forward[1:], strict=True):
        again = propagator.propagate(time, states, times)
        assert miss_m(again, forward) < 0.01
        assert np.abs(again - forward)[..., 3:].max() < 1e-5


def test_wild_lanes_stop_and_leave_the_others_alone():
    states = np.tile(POLAR, (10, 1))
    states[1, 3:] *= 0.93
    states[2, :3] *= 0.8
    states[3] = 0.0
    states[4, 0] = np.nan
    states[5, 3:] *= 2
    states[6, 3:] = 0.0
    propagator = Propagator(DEFAULT, POLAR, START, END)
    parameters = propagator.parameters(10)
    parameters[7, DRAG] = -1e9
    parameters[8, EMPIRICAL] = np.inf
    times = START + np.arange(0, 20_000, 100) * SECOND_NS
    flight = propagator.fly(START, states, times, parameters)
    assert np.flatnonzero(~flight.stopped).tolist() == [0, 5, 9]
    assert np.flatnonzero(flight.decayed).tolist() == [1, 2, 3, 6]
    reached = ~flight.stopped | (times[:, None] < flight.stop_tai_ns)
    assert (np.isfinite(flight.states).all(axis=2) == reached).all()
    assert (
        miss_m(flight.states[:, 9], propagator.propagate(START, POLAR[None], times)[:, 0]) < 0.005
    )
    with pytest.raises(PropagationError, match="within the uncertainty falls below 50 km at 2023"):
        propagator.step(START, states[:2], END)


def test_a_decay_stops_at_the_altitude_asked_for():
    environment = load_environment(ForceSettings(gravity_degree=8), WEATHER)
    state = elements.from_keplerian(np.array([6550e3, 0.001, 0.75, 0, 0, 0]))
    propagator = Propagator(environment, state, START, END)
    parameters = propagator.parameters(3)
    parameters[:, DRAG] = [0.01, 0.012, 0.0]
    flight = propagator.fly(START, np.tile(state, (3, 1)), END, parameters, floor_altitude_m=80e3)
    assert flight.decayed.tolist() == [True, True, False]
    assert START < flight.stop_tai_ns[1] < flight.stop_tai_ns[0]
    there = propagator.step(START, state[None], flight.stop_tai_ns[0], parameters[:1])
    height_m = geodetic(environment.earth.from_gcrf("ITRF", flight.stop_tai_ns[0], there[:, :3]))[2]
    assert height_m == pytest.approx(80e3, abs=0.5)
    assert propagator.fly(START, state[None], END, parameters[:1], floor_altitude_m=0).decayed.all()


def test_unset_forces_suit_the_orbit():
    chosen = [Propagator(DEFAULT, state, START, END) for state in (POLAR, TRANSFER, LAGEOS, GEO)]
    assert [(p.gravity_degree, p.has_drag) for p in chosen] == [
        (70, True),
        (70, True),
        (19, False),
        (8, False),
    ]
    assert [p.nominal_weather for p in chosen] == [True, True, False, False]
    assert [problem.reason for problem in chosen[0].warnings()] == ["SPACE_WEATHER_NOMINAL"]
    assert chosen[3].warnings() == []
    disposal = Body(
        manoeuvres=(Manoeuvre(start_tai_ns=START, delta_v_m_s=(-900, 0, 0), axes="TNW"),)
    )
    assert Propagator(DEFAULT, LAGEOS, START, END, disposal).has_drag


def test_the_result_does_not_depend_on_the_span_announced_or_on_pickling():
    environment = load_environment(None, WEATHER)
    narrow = Propagator(pickle.loads(pickle.dumps(environment)), POLAR, START, START)
    wide = Propagator(environment, POLAR, START - 2 * DAY_NS, END + DAY_NS)
    assert miss_m(*(p.propagate(START, POLAR[None], TIMES) for p in (narrow, wide))) < 1e-5


@pytest.mark.parametrize(("announced", "flown"), [(POLAR, STATION), (STATION, POLAR)])
def test_the_result_does_not_depend_on_the_heights_announced(announced, flown):
    right, wrong = (Propagator(DEFAULT, state, START, END) for state in (flown, announced))
    assert miss_m(*(p.step(START, flown[None], END) for p in (right, wrong))) < 1e-5


def test_wrong_shapes_and_spans_are_refused():
    propagator = Propagator(TWO_BODY, GEO, START, END)
    assert propagator.propagate(START, GEO[None], TIMES[:0]).shape == (0, 1, 6)
    with pytest.raises(ValueError, match="shape"):
        propagator.step(START, GEO, END)
    with pytest.raises(PropagationError, match="too long"):
        propagator.step(START, GEO[None], START + 5000 * DAY_NS)
    assert miss_m(propagator.step(START, GEO[None], START), GEO) == 0


def test_a_lane_that_negative_drag_flings_away_stops_before_it_slows_the_others():
    state = elements.from_keplerian(np.array([12_900e3, 0.5, 0.9, 0, 0, -0.5]))
    propagator = Propagator(DEFAULT, state, START, END)
    parameters = propagator.parameters(2)
    parameters[:, DRAG] = [0.0, -10.0]
    times = START + np.arange(3000) * SECOND_NS
    flight = propagator.fly(START, np.tile(state, (2, 1)), times, parameters)
    assert (flight.stopped.tolist(), flight.decayed.tolist()) == ([False, True], [False, False])
    assert np.nanmax(np.abs(flight.states[..., 3:])) < 2e5


@pytest.mark.parametrize("size_m", [0.1, 30, 300])
@pytest.mark.parametrize("state", [STATION, POLAR, TRANSFER], ids=["low", "polar", "transfer"])
def test_a_cloud_keeps_its_shape_when_it_shares_the_harmonics(state, size_m):
    offsets = np.random.default_rng(2).normal(size=(16, 6)) * np.repeat([size_m, size_m / 1e3], 3)
    times = START + np.arange(1, 25) * DAY_NS // 24
    exact, shared = (
        Propagator(DEFAULT, state, START, END, BODY, cloud=cloud).propagate(
            START, state + offsets, times
        )
        for cloud in (False, True)
    )
    assert miss_m(shared[:, 0], exact[:, 0]) < 0.01
    for one, other in zip(shared - shared[:, :1], exact - exact[:, :1], strict=True):
        assert miss_m(one, other) < 1e-3 * miss_m(other, 0)


@pytest.mark.parametrize("state", [STATION, POLAR], ids=["low", "polar"])
def test_a_cloud_keeps_its_periods_for_ten_days(state):
    # Without the field's gradient, what an object leads by would leak into its energy.
    offsets = np.random.default_rng(2).normal(size=(4, 6)) * np.repeat([1, 1e-3], 3)
    exact, shared = (
        Propagator(DEFAULT, state, START, END, BODY, cloud=cloud).step(
            START, state + offsets, START + 10 * DAY_NS
        )
        for cloud in (False, True)
    )
    assert miss_m(shared - shared[0], exact - exact[0]) < 2e-3 * miss_m(exact - exact[0], 0)
