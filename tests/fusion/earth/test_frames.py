import json
import pickle
from pathlib import Path

import astropy_iers_data
import erfa
import numpy as np
import pytest

from orbfuse_ccsds.errors import OrbfuseError
from orbfuse_fusion.earth.earth import Earth
from orbfuse_fusion.earth.frames import FRAMES, frame_name
from orbfuse_fusion.earth.orientation import parse_orientation
from orbfuse_fusion.earth.time import DAY_NS, ORIGIN_JD, SECOND_NS, parse_utc, tt_days
from tests.fusion.dynamics.flights import RECORDED, START, TRANSFER

EARTH = Earth()


def assert_near(state, expected, metres, metres_a_second):
    assert np.linalg.norm((state - expected)[:3]) < metres
    assert np.linalg.norm((state - expected)[3:]) < metres_a_second


def finals(first_mjd, days):
    lines = Path(astropy_iers_data.IERS_A_FILE).read_bytes().splitlines(keepends=True)
    return lines[first_mjd - 41684 :][:days]


@pytest.mark.parametrize("frame", ["EME2000", "ITRF", "TIRS", "CIRS", "MOD", "TOD"])
def test_frames_match_orekit(frame):
    theirs = json.loads(RECORDED.read_text())["frames"][frame]
    # The daily tides alone move ITRF by 2 cm. Orekit's equinox takes up part of the pole offsets.
    metres = 0.05 if frame == "TOD" else 0.002
    assert_near(EARTH.to_gcrf(frame, START, TRANSFER), theirs, metres, metres / 500)


def test_teme_matches_the_published_example():
    # Vallado et al. (2006), appendix C. It leaves out the daily tides, which make 3 cm.
    tai_ns = parse_utc("2004-04-06T07:51:28.386009")
    teme = [5094180.1621, 6127644.6595, 6380344.5327, -4746.131487, 785.818041, 5531.931288]
    itrf = [-1033479.3830, 7901295.2754, 6380356.5958, -3225.636520, -2872.451450, 5531.924446]
    gcrf = [5102508.958, 6123011.401, 6378136.928, -4743.220157, 790.536497, 5533.755727]
    state = EARTH.to_gcrf("TEME", tai_ns, np.array(teme))
    assert_near(state, gcrf, 0.05, 2e-4)
    # The example holds that midnight's orientation for the whole day.
    rows = [b"-,%d,-0.140682,0.333309,-0.4399619,0,0,O" % mjd for mjd in range(53097, 53106)]
    held = Earth(
        orientation=parse_orientation(b"\n".join([b"DATE,MJD,X,Y,UT1-UTC,DX,DY", *rows]), "")
    )
    assert_near(
        held.from_gcrf("ITRF", tai_ns, held.to_gcrf("TEME", tai_ns, teme)), itrf, 0.05, 1e-4
    )


def test_interpolation_loses_under_a_millimetre():
    times = START + np.random.default_rng(1).integers(-20 * DAY_NS, 20 * DAY_NS, 200)
    table, days = EARTH.orientation_table, tt_days(times)
    x, y, ut1_s = table.with_tides(times).T
    pole_x, pole_y, s = erfa.xys06a(ORIGIN_JD, days)
    offsets = table.at(times)
    whole, rest = np.divmod(times, DAY_NS)
    direct = erfa.c2tcio(
        erfa.c2ixys(pole_x + offsets[:, 3], pole_y + offsets[:, 4], s),
        erfa.era00(ORIGIN_JD + whole, rest / DAY_NS + ut1_s / 86400),
        erfa.pom00(x, y, erfa.sp00(ORIGIN_JD, days)),
    )
    assert np.abs(EARTH.rotation("ITRF", times) - direct.mT).max() * 6.4e6 < 1e-3


@pytest.mark.parametrize("frame", FRAMES)
def test_velocity_is_the_rate_of_position_and_the_way_back_returns(frame):
    fixed = np.array([3e7, 2e7, 1e7, 0, 0, 0])
    states = EARTH.to_gcrf(frame, START + SECOND_NS * np.array([-1, 0, 1]), fixed)
    np.testing.assert_allclose((states[2, :3] - states[0, :3]) / 2, states[1, 3:], atol=5e-6)
    assert_near(EARTH.from_gcrf(frame, START, states[1]), fixed, 1e-4, 1e-7)


def test_a_result_does_not_depend_on_the_other_times():
    times = START + np.random.default_rng(2).integers(0, 30 * DAY_NS, 20_000)
    together = pickle.loads(pickle.dumps(EARTH)).rotation("ITRF", times)
    np.testing.assert_allclose(
        together[77], EARTH.rotation("ITRF", times[77])[0], rtol=0, atol=1e-15
    )
    assert EARTH.rotation("ITRF", times[:0]).shape == (0, 3, 3)


def test_the_earth_turns_evenly_through_a_leap_second():
    times = parse_utc("2016-12-31T23:59:60") + 600 * SECOND_NS * np.arange(-200, 200)
    assert np.abs(np.diff(EARTH.ut1_minus_tai_s(times))).max() < 2e-5


def test_names():
    names = ["ICRF", "J2000", "ITRF-93", "ITRF2020", "IGb14", "tdr"]
    assert [frame_name(n) for n in names] == ["GCRF", "EME2000", "ITRF", "ITRF", "ITRF", "TIRS"]
    with pytest.raises(OrbfuseError, match="MCI is not supported"):
        frame_name("MCI")


def test_the_three_formats_agree():
    c04 = Path(astropy_iers_data.IERS_B_FILE).read_bytes().splitlines()
    rows = [line for line in c04 if line.startswith(b"2023")]
    celestrak = [b"DATE,MJD,X,Y,UT1-UTC,LOD,DPSI,DEPS,DX,DY,DAT,DATA_TYPE"] + [
        b",".join([b"-", *cells[4:8], b"0,0,0", *cells[8:10], b"37,O"])
        for cells in map(bytes.split, rows)
    ]
    for lines in (c04[:6] + rows, celestrak):
        earth = Earth(orientation=parse_orientation(b"\r\n".join(lines), "own"))
        # The IERS's two series differ by some millimetres.
        assert (
            0 < np.abs(earth.rotation("ITRF", START) - EARTH.rotation("ITRF", START)).max() < 3e-9
        )


def test_times_outside_the_table_are_reported():
    earth = Earth(orientation=parse_orientation(b"".join(finals(60020, 20)), "own"))
    assert earth.warnings(START, START + DAY_NS) == []
    (problem,) = earth.warnings(START, START + 30 * DAY_NS)
    assert "2023-03-17 to 2023-04-05" in problem.cause
    far = EARTH.warnings(START, parse_utc("2090-01-01"))
    assert [p.reason for p in far] == ["EARTH_ORIENTATION_MISSING", "LEAP_SECONDS_EXPIRED"]


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda lines: lines[:5] + lines[6:], "after MJD 60024 is missing"),
        (lambda lines: [*lines, lines[-1].replace(b".", b"x")], "malformed"),
        (lambda lines: [b"<html>"], "fewer than four days"),
    ],
)
def test_a_bad_table_is_refused(spoil, words):
    with pytest.raises(OrbfuseError, match=words):
        parse_orientation(b"".join(spoil(finals(60020, 20))), "own")
