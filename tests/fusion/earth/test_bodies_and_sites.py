import erfa
import numpy as np
import pytest
from skyfield.api import wgs84

from orbfuse_fusion.earth import bodies, sites, tides
from orbfuse_fusion.earth.earth import Earth
from orbfuse_fusion.earth.time import DAY_NS, ORIGIN_JD, parse_utc, to_tai_ns, tt_days


def test_the_moon_matches_de440():
    times = to_tai_ns([59366, 41543, 71544], [0, DAY_NS * 3 // 4, DAY_NS // 2], "TDB")
    de440_m = [
        [311165005.7, -188700298.7, -118880451.2],
        [-356079371.9, -153373398.2, -106394346.6],
        [-229237042.9, -284876901.0, -86768487.4],
    ]
    assert np.linalg.norm(bodies.moon_position_m(times) - de440_m, axis=1).max() < 50


def test_the_moon_is_near_erfas_inside_and_outside_the_table():
    times = np.random.default_rng(0).integers(parse_utc("1950-01-01"), parse_utc("2080-01-01"), 100)
    meeus_m = erfa.moon98(ORIGIN_JD, tt_days(times))["p"] * erfa.DAU
    assert np.linalg.norm(bodies.moon_position_m(times) - meeus_m, axis=1).max() < 40e3


def test_the_sun_and_the_earths_motion_at_the_equinox():
    tai_ns = parse_utc("2000-03-20T07:35")
    assert bodies.sun_position_m(tai_ns)[0] / erfa.DAU == pytest.approx([0.996, 0, 0], abs=3e-4)
    assert bodies.earth_velocity_m_s(tai_ns)[0] == pytest.approx([-490, -27440, -11900], abs=50)


def test_sites_match_skyfield():
    place = np.radians(-29.05), np.radians(115.35), 244.0
    position_m = sites.itrf_position_m(*place)
    np.testing.assert_allclose(
        position_m, wgs84.latlon(-29.05, 115.35, 244).itrs_xyz.m, rtol=0, atol=1e-6
    )
    np.testing.assert_allclose(sites.geodetic(position_m), place)
    moves = (
        sites.itrf_position_m(*(place + np.array([[0, 1e-7, 0], [1e-7, 0, 0], [0, 0, 1]])).T)
        - position_m
    )
    moves /= np.linalg.norm(moves, axis=1, keepdims=True)
    np.testing.assert_allclose(sites.east_north_up(*place[:2]), moves, atol=1e-6)


# The test cases of the IERS's routine DEHANTTIDEINEL: day, site, Sun, Moon and displacement.
@pytest.mark.parametrize(
    ("day", "site", "sun", "moon", "expected"),
    [
        (
            "2009-04-13",
            (4075578.385, 931852.890, 4801570.154),
            (137859926952.015, 54228127881.435, 23509422341.696),
            (-179996231.920, -312468450.132, -169288918.592),
            (0.077004, 0.063041, 0.055166),
        ),
        (
            "2012-07-13",
            (1112189.660, -4842955.026, 3985352.284),
            (-54537460436.236, 130244288385.279, 56463429031.600),
            (300396716.912, 243238281.451, 120548075.939),
            (-0.020368, 0.056583, -0.075977),
        ),
    ],
)
def test_site_tides_match_the_iers(monkeypatch, day, site, sun, moon, expected):
    earth, tai_ns = Earth(), parse_utc(day)
    site, sun, moon, expected = (
        np.array([site, sun, moon, expected]) @ earth.rotation("ITRF", tai_ns)[0].T
    )
    monkeypatch.setattr(tides, "sun_position_m", lambda _: sun[None])
    monkeypatch.setattr(tides, "moon_position_m", lambda _: moon[None])
    # The terms that we leave out come to about a millimetre.
    assert np.linalg.norm(tides.site_displacement_m(site[None], tai_ns, earth) - expected) < 1.5e-3
