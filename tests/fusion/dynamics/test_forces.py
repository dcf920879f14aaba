import json
from dataclasses import replace

import numpy as np
import pymsis
import pytest

from orbfuse_ccsds import OrbfuseError, read_file
from orbfuse_fusion.dynamics.atmosphere import AirTable
from orbfuse_fusion.dynamics.environment import Environment, load_environment
from orbfuse_fusion.dynamics.gravity_field import packaged_field, parse_icgem
from orbfuse_fusion.dynamics.propagator import PropagatedTrajectory, Propagator
from orbfuse_fusion.dynamics.settings import ForceSettings
from orbfuse_fusion.earth.constants import EARTH_GM_M3_S2, EARTH_ROTATION_RAD_S
from orbfuse_fusion.earth.sites import geodetic
from orbfuse_fusion.earth.time import SECOND_NS
from orbfuse_fusion.exchange.ephemerides import ephemeris_segments
from tests.fusion.dynamics.flights import (
    BODY,
    END,
    FLIGHTS,
    LIT_PLACES,
    POLAR,
    RECORDED,
    SOLSTICE,
    START,
    STATION,
    WEATHER,
    earthlight_m_s2,
    mean_pole_of_2010,
    only,
)

OREKIT = json.loads(RECORDED.read_text())["flights"]
HEADER = """modelname test
earth_gravity_constant 0.3986004415D+15
radius 6378136.3
max_degree 2
{}
end_of_head
"""


def field(body, header=""):
    return parse_icgem((HEADER.format(header) + body).encode(), "test.gfc")


@pytest.mark.parametrize("name", [name for name in FLIGHTS if not FLIGHTS[name].forces.drag])
def test_a_day_matches_orekit_to_a_centimetre(name):
    with mean_pole_of_2010():
        assert np.linalg.norm((FLIGHTS[name].end_state() - OREKIT[name])[:3]) < 0.01


@pytest.mark.parametrize("name", [name for name in FLIGHTS if FLIGHTS[name].forces.drag])
def test_drag_matches_orekit(name):
    flight = FLIGHTS[name]
    without = replace(flight, forces=only()).end_state()
    miss, effect = (np.linalg.norm((s - OREKIT[name])[:3]) for s in (flight.end_state(), without))
    # Each prepares MSIS's inputs in its own way, which tells on the day of a storm.
    assert miss < 0.02 * effect


def test_drag_takes_the_energy_that_msis_itself_gives():
    environment = load_environment(only(gravity_degree=0, drag=True), WEATHER)
    seconds = np.arange(0, 86401, 60)
    times = START + seconds * SECOND_NS
    states = PropagatedTrajectory(environment, START, STATION, BODY).states(times)
    position, velocity = states[:, :3], states[:, 3:]
    latitude, longitude, height = geodetic(environment.earth.from_gcrf("ITRF", times, position))
    density = pymsis.calculate(
        np.datetime64("2023-03-23T06:00:00") + seconds,
        *np.degrees([longitude, latitude]),
        height / 1e3,
        *environment.earth.space_weather.msis_inputs(times),
        geomagnetic_activity=-1,
    )[:, 0]
    wind = velocity - np.cross([0, 0, EARTH_ROTATION_RAD_S], position)
    power = (
        -0.5 * BODY.drag_m2_kg * density * np.linalg.norm(wind, axis=1) * np.vecdot(wind, velocity)
    )
    energy = np.vecdot(velocity, velocity) / 2 - EARTH_GM_M3_S2 / np.linalg.norm(position, axis=1)
    assert energy[-1] - energy[0] == pytest.approx(np.trapezoid(power, seconds), rel=0.01)


def test_earthlight_matches_orekits_knocke_model():
    for place, theirs in zip(
        LIT_PLACES, json.loads(RECORDED.read_text())["earthlight"], strict=True
    ):
        # Orekit sums cells of half a degree, and we sum 18 points.
        limit = 0.005 if np.linalg.norm(place) < 20e6 else 0.02
        assert np.linalg.norm(earthlight_m_s2(place) - theirs) < limit * np.linalg.norm(theirs)


@pytest.mark.parametrize("lanes", [1, 2])
def test_earthlight_pushes_an_orbit_by_its_area_to_mass_ratio(lanes):
    states = np.tile([*LIT_PLACES[4], 7400.0, 0.0, 0.0], (lanes, 1))
    ends = [
        Propagator(
            Environment(forces=only(radiation_pressure=True, earth_radiation=is_on)),
            states[0],
            SOLSTICE,
            SOLSTICE,
            BODY,
        ).step(SOLSTICE, states, SOLSTICE + SECOND_NS)[-1]
        for is_on in (True, False)
    ]
    expected = BODY.radiation_m2_kg * earthlight_m_s2(LIT_PLACES[4])
    assert np.linalg.norm((ends[0] - ends[1])[3:] - expected) < 0.01 * np.linalg.norm(expected)


def test_earthlight_goes_with_the_tides_unless_it_is_set():
    changes = {}, {"tides": False}, {"radiation_pressure": False}, {"earth_radiation": False}
    assert [ForceSettings(**c).has_earth_radiation for c in changes] == [True, False, False, False]
    assert ForceSettings(tides=False, earth_radiation=True).has_earth_radiation


@pytest.mark.parametrize("model", ["nrlmsis-2.1", "nrlmsise-00"])
def test_the_table_of_air_does_not_depend_on_what_was_asked_before(model):
    earth, rows = load_environment(None, WEATHER).earth, range(67_860, 67_862)
    piecemeal, whole = AirTable(earth, model), AirTable(earth, model)
    piecemeal(rows[1:], range(40, 41))
    piecemeal(rows, range(20, 23))
    assert np.array_equal(piecemeal(rows, range(50)), whole(rows, range(50)))


def test_the_tide_system_of_a_field_does_not_change_the_orbit():
    # IERS Conventions (2010), section 6.1: EGM2008's C20 in the two systems.
    free = field("gfc 2 0 -0.48416531e-3 0", "tide_system tide_free")
    zero = field("gfc 2 0 -0.48416951e-3 0", "tide_system zero_tide")

    def gap_m(tides):
        forces = only(gravity_degree=2, tides=tides)
        ends = [
            PropagatedTrajectory(Environment(gravity=gravity, forces=forces), START, POLAR).states(
                END
            )
            for gravity in (free, zero)
        ]
        return np.linalg.norm((ends[0] - ends[1])[0, :3])

    assert gap_m(tides=True) < 0.01 * gap_m(tides=False)


def test_icgem_terms_that_vary_are_summed():
    first = field(
        "gfct 2 0 -4.8e-4 0 0 0 20050101\ntrnd 2 0 1e-9 0 0 0\n"
        "acos 2 0 2e-8 0 0 0 2.0\nasin 2 0 4e-8 0 0 0 4.0\n"
    )
    assert first.coefficients(53371 + 365.25)[0, 2, 0] == pytest.approx(-4.8e-4 + 21e-9, abs=1e-16)
    second = field(
        "gfct 2 0 -4e-4 0 0 0 20000101.0000 20100101.0000\n"
        "gfct 2 0 -5e-4 0 0 0 20100101.0000 20200101.0000\n",
        "format icgem2.0",
    )
    assert [second.coefficients(mjd)[0, 2, 0] for mjd in (52000, 56000, 70000)] == [
        -4e-4,
        -5e-4,
        -5e-4,
    ]


def test_unnormalised_coefficients_are_normalised():
    plain = field("gfc 2 0 -1.0826262e-3 0\ngfc 2 2 1.574615e-6 -9.03873e-7", "norm unnormalized")
    np.testing.assert_allclose(
        plain.static[:, 2, ::2], packaged_field().static[:, 2, :3:2], rtol=1e-6
    )


@pytest.mark.parametrize(
    ("body", "header", "words"),
    [
        ("gfc 2 0 nan 0", "", r"test\.gfc:7: .* malformed"),
        ("gfc 2 3 0 0", "", "malformed"),
        ("gfc 2 0 1e-3 0", "max_degree 9", "stop short of degree 9"),
        ("gfc 2 0 1e-3 0", "radius 6378.1363", "not the Earth's"),
    ],
)
def test_a_bad_field_is_refused(body, header, words):
    with pytest.raises(OrbfuseError, match=words):
        field(body, header)


def test_a_degree_beyond_the_field_is_refused():
    with pytest.raises(OrbfuseError, match="EGM2008 ends at 70"):
        load_environment(ForceSettings(gravity_degree=71))


def test_two_days_of_sentinel_3a_fit_to_decimetres(cases):
    weather = cases / "space-weather.csv"
    environment = load_environment(None, weather)
    message = read_file(cases / "precise-orbits" / "sentinel-3a.sp3").messages[0]
    (precise,) = ephemeris_segments(message.segments[0], environment.earth, [])
    times, truth = precise.tai_ns[:2880:5], precise.states[:2880:5]
    propagator = Propagator(environment, truth[0], times[0], times[-1])
    guess, steps = np.array([*truth[0], 0.02, 0.02, 0, 0, 0]), np.eye(8, 11) * 1e-3
    for _ in range(3):
        lanes = np.vstack([guess, guess + steps])
        flown = propagator.propagate(times[0], lanes[:, :6], times, lanes[:, 6:])[..., :3]
        misses = truth[:, :3] - flown[:, 0]
        partials = (flown[:, 1:] - flown[:, :1]).mT.reshape(-1, 8)
        guess += np.linalg.lstsq(partials, misses.ravel())[0] @ steps
    # A sphere with one drag and one radiation coefficient. Without ocean tides it is 0.46 m.
    assert np.sqrt(np.mean(np.sum(misses**2, axis=1))) < 0.25
