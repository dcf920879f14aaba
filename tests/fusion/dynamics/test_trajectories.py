import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sgp4.api import Satrec
from skyfield.api import EarthSatellite, load

from orbfuse_ccsds.errors import OrbfuseError
from orbfuse_fusion.dynamics import elements
from orbfuse_fusion.dynamics.ephemeris import Ephemeris, EphemerisSegment
from orbfuse_fusion.dynamics.sgp4 import MeanElements, Sgp4Trajectory
from orbfuse_fusion.earth.earth import Earth
from orbfuse_fusion.earth.time import DAY_NS, SECOND_NS, to_tai_ns
from orbfuse_fusion.errors import PropagationError
from tests.fusion.dynamics.flights import POLAR, START, STATION
from tests.fusion.dynamics.test_propagator import kepler, miss_m

# From the verification set of Vallado et al. (2006): near the Earth, Molniya, and decaying.
NEAR = (
    "1 00005U 58002B   00179.78495062  .00000023  00000-0  28098-4 0  4753",
    "2 00005  34.2682 348.7242 1859667 331.7664  19.3264 10.82419157413667",
)
DEEP = (
    "1 08195U 75081A   06176.33215444  .00000099  00000-0  11873-3 0   813",
    "2 08195  64.1586 279.0717 6877146 264.7651  20.2257  2.00491383225656",
)
DECAYING = (
    "1 28872U 05037B   05333.02012661  .25992681  00000-0  24476-3 0  1534",
    "2 28872  96.4736 157.9986 0303955 244.0492 110.6523 16.46015938 10708",
)


def mean_elements(lines):
    record = Satrec.twoline2rv(*lines)
    epoch = to_tai_ns(record.jdsatepoch - 2400000.5, round(record.jdsatepochF * DAY_NS), "UTC")
    return MeanElements(
        epoch_tai_ns=int(epoch),
        mean_motion_rad_s=record.no_kozai / 60,
        eccentricity=record.ecco,
        inclination_rad=record.inclo,
        ascending_node_rad=record.nodeo,
        argument_of_perigee_rad=record.argpo,
        mean_anomaly_rad=record.mo,
        bstar=record.bstar,
    )


@pytest.mark.parametrize("lines", [NEAR, DEEP])
def test_sgp4_in_gcrf_matches_skyfield(lines):
    orbit = mean_elements(lines)
    times = orbit.epoch_tai_ns + np.arange(-10, 30) * (DAY_NS // 7)
    scale = load.timescale(builtin=True)
    days, rest = np.divmod(times, DAY_NS)
    theirs = EarthSatellite(*lines, ts=scale).at(scale.tai_jd(2451544.5 + days, rest / DAY_NS))
    states = Sgp4Trajectory(orbit, Earth()).states(times)
    # Skyfield leaves out the measured offsets of the pole: 0.4 mas, or 9 cm at Molniya's apogee.
    assert miss_m(states[:, :3], theirs.position.m.T) < 0.15
    assert np.abs(states[:, 3:] - theirs.velocity.m_per_s.T).max() < 1e-3


def test_an_sgp4_failure_names_its_time():
    orbit = mean_elements(DECAYING)
    with pytest.raises(PropagationError, match=r"at 2005-11-29T01:2.*decayed"):
        orbit.teme_states(orbit.epoch_tai_ns + np.arange(0, 4000, 60) * SECOND_NS)


def segment(state, first_s, last_s, columns=6, **options):
    seconds = np.arange(first_s, last_s + 1, 120)
    states = kepler(state, seconds)[:, :columns]
    return EphemerisSegment(tai_ns=START + seconds * SECOND_NS, states=states, **options)


@pytest.mark.parametrize("options", [{}, {"method": "hermite", "degree": 7}, {"columns": 3}])
def test_interpolation_matches_kepler(options):
    seconds = np.append(np.random.default_rng(0).integers(0, 6000, 200), [0, 6000])
    states = Ephemeris((segment(POLAR, 0, 6000, **options),)).states(START + seconds * SECOND_NS)
    assert miss_m(states, kepler(POLAR, seconds)) < 0.02
    assert np.abs(states - kepler(POLAR, seconds))[:, 3:].max() < 1e-3


def test_segments_are_never_crossed_or_left():
    usable = START + 5000 * SECOND_NS
    ephemeris = Ephemeris(
        (segment(POLAR, 0, 2400), segment(STATION, 2400, 6000, usable_last_tai_ns=usable))
    )
    states = ephemeris.states(START + np.array([2390, 2400]) * SECOND_NS)
    assert miss_m(states[0], kepler(POLAR, np.array([2390]))) < 0.02
    assert miss_m(states[1], kepler(STATION, np.array([2400]))) < 1e-6
    for outside in (START - 1, usable + 1):
        with pytest.raises(PropagationError, match="does not cover"):
            ephemeris.states(outside)
    with pytest.raises(OrbfuseError, match="repeats or goes back"):
        EphemerisSegment(tai_ns=np.array([START, START]), states=states)


def test_a_covariance_turns_with_the_orbit_between_the_given_ones():
    def cigar(seconds):
        axes = np.kron(np.eye(2), elements.rtn_axes(kepler(POLAR, np.array([seconds]))[0]))
        return axes.T @ np.diag([1, 1e4, 4, 1e-2, 1e-6, 1e-6]) @ axes

    known = {"covariance_tai_ns": START + np.array([0, 1200]) * SECOND_NS}
    ephemeris = Ephemeris(
        (segment(POLAR, 0, 2400, covariances=np.array([cigar(0), cigar(1200)]), **known),)
    )
    inside, beyond = ephemeris.covariances(START + np.array([600, 1300]) * SECOND_NS)
    np.testing.assert_allclose(inside, cigar(600), atol=1e-6)
    assert np.isnan(beyond).all()


def test_keplerian_elements_match_the_textbook():
    # Vallado, Fundamentals of Astrodynamics and Applications, example 2-5.
    state = np.array([6524834, 6862875, 6448296, 4901.327, 5533.756, -1976.341])
    a, e, *angles = elements.to_keplerian(state)
    assert (a, e) == pytest.approx((36127343, 0.832853), rel=1e-6)
    assert np.degrees(angles) == pytest.approx([87.870, 227.898, 53.38, 92.335], abs=0.005)
    assert elements.perigee_radius_m(state) == pytest.approx(a * (1 - e))


@given(st.floats(0, 0.99), st.floats(0, 3.1), *[st.floats(0, 6.28)] * 3)
def test_elements_round_trip(eccentricity, inclination, node, perigee, anomaly):
    state = elements.from_keplerian(
        np.array([3e7, eccentricity, inclination, node, perigee, anomaly])
    )
    assert miss_m(elements.from_keplerian(elements.to_keplerian(state)), state) < 1e-3
    assert miss_m(elements.from_equinoctial(elements.to_equinoctial(state)), state) < 1e-3
