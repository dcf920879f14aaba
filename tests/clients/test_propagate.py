import json

import numpy as np
import pytest
from sgp4.api import Satrec

from orbfuse._api.propagate import propagate
from orbfuse_ccsds import OrbfuseError, read_file, write
from tests.fusion.dynamics.test_trajectories import DECAYING, DEEP, NEAR

OPM = """CCSDS_OPM_VERS = 2.0
CREATION_DATE = 2021-06-01T00:00:00
ORIGINATOR = TEST
OBJECT_NAME = PROBE
OBJECT_ID = 2021-001A
CENTER_NAME = EARTH
REF_FRAME = EME2000
TIME_SYSTEM = UTC
EPOCH = 2021-06-01T00:00:00
X = 7000
Y = 0
Z = 0
X_DOT = 0
Y_DOT = 5
Z_DOT = 5.7
MASS = 100
"""
BURN = """MAN_EPOCH_IGNITION = 2021-06-01T00:30:00
MAN_DURATION = 0
MAN_DELTA_MASS = -1
MAN_REF_FRAME = EME2000
MAN_DV_1 = 0.01
MAN_DV_2 = 0
MAN_DV_3 = -0.02
"""


@pytest.fixture
def orbit(tmp_path):
    def written(text, name="orbit"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return written


def miss_m(ours, theirs):
    assert ours.epochs.texts() == theirs.epochs.texts()
    return 1e3 * np.linalg.norm(ours.position_km - theirs.position_km, axis=1).max()


@pytest.mark.parametrize("name", ["leo", "gps", "geo"])
def test_a_day_stays_within_a_centimetre_of_orekit(cases, name):
    case = cases / "propagation"
    theirs = read_file(case / f"{name}.oem").messages[0].segments[0].states
    result = propagate(
        case / f"{name}.opm", hours=24, step_s=300, frame="GCRF", config=case / "settings.toml"
    )
    assert miss_m(result.oem.segments[0].states, theirs) < 0.01
    assert result.warnings == ()


def test_the_command_writes_an_oem_and_says_what_it_assumed(cli, orbit, tmp_path):
    out = tmp_path / "out.xml"
    done = cli(
        "propagate", orbit(OPM), "--hours", 1, "--step", 600, "--frame", "ITRF", "-o", out, "--json"
    )
    summary, reading = json.loads(done.stdout), read_file(out)
    assert (summary["method"], summary["states"]) == ("numerical", 7)
    assert (summary["start"], summary["stop"]) == (
        "2021-06-01T00:00:00.000",
        "2021-06-01T01:00:00.000",
    )
    assert (reading.format, reading.warnings) == ("xml", ())
    assert reading.messages[0].segments[0].metadata.ref_frame.startswith("ITRF")
    assert "nominal values" in done.stderr
    assert "CdA/m = 0.022" in done.stderr
    assert "overwrite" in cli("propagate", out, "-o", out, status=1).stderr


def test_a_tle_goes_by_sgp4_backwards_too(orbit):
    path = orbit("\n".join(NEAR + DEEP))
    result = propagate(path, hours=-6, step_s=3600, frame="TEME", object_id="5")
    expected = [Satrec.twoline2rv(*NEAR).sgp4_tsince(minutes)[1] for minutes in range(-360, 1, 60)]
    np.testing.assert_allclose(
        result.oem.segments[0].states.position_km, expected, rtol=0, atol=1e-5
    )
    late = propagate(path, hours=1, start="2000-12-01", object_id="1958-002B")
    assert [problem.reason for problem in late.warnings] == ["ELEMENTS_STALE"]


def test_a_manoeuvre_starts_a_segment_which_interpolation_keeps(orbit):
    oem = propagate(orbit(OPM + BURN), hours=1).oem
    path = orbit(write(oem).text, "burn.oem")
    again = propagate(path, hours=1, step_s=45)
    assert again.summary["method"] == "interpolated"
    for before, after in (oem.segments, again.oem.segments):
        change = after.states.velocity_km_s[0] - before.states.velocity_km_s[-1]
        np.testing.assert_allclose(change, [0.01, 0, -0.02], atol=1e-8)
    direct = propagate(orbit(OPM + BURN), hours=1, step_s=45).oem
    assert miss_m(again.oem.segments[1].states, direct.segments[1].states) < 0.05
    assert "EPHEMERIS_EXTENDED" in [problem.reason for problem in propagate(path, hours=2).warnings]


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        (OPM, {"hours": 0}, "span of 0 hours"),
        (OPM, {"hours": float("nan")}, "span of nan hours"),
        (OPM, {"step_s": -1}, "step of -1 s"),
        (OPM, {"step_s": 0.001}, "more than 1,000,000 states"),
        (OPM, {"frame": "LVLH"}, "LVLH is not supported"),
        (OPM, {"start": "tomorrow"}, "not a UTC time"),
        (OPM, {"start": "2051-01-01"}, "too long"),
        (OPM, {"object_id": "25544"}, "no orbit of 25544"),
        (OPM.replace("5.7", "4"), {}, "falls below 50 km at 2021-06-01T00:"),
        (OPM + BURN.replace("= -1\n", "= -100\n"), {}, "uses all of it"),
        ("\n".join(NEAR + DEEP), {}, "Name one of 5, 8195"),
        ("\n".join(DECAYING), {}, "decayed"),
    ],
    ids=range(12),
)
def test_what_cannot_be_done_is_refused(orbit, text, options, words):
    with pytest.raises(OrbfuseError, match=words):
        propagate(orbit(text), **{"hours": 24} | options)
