import erfa
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from orbfuse_ccsds.errors import OrbfuseError
from orbfuse_fusion.earth.time import (
    DAY_NS,
    SCALES,
    SECOND_NS,
    format_utc,
    from_tai_ns,
    parse_utc,
    to_tai_ns,
)


def test_scales_match_the_sofa_cookbook():
    # SOFA Time Scale and Calendar Tools, section 1.4. Its TDB is for a site: up to 2 µs away.
    published_s = {
        "TAI": 70.5,
        "TT": 102.684,
        "TCG": 103.322690,
        "TDB": 102.684373,
        "TCB": 116.893952,
    }
    tai_ns = parse_utc("2006-01-15T21:24:37.5")
    for scale, seconds in published_s.items():
        mjd, of_day = from_tai_ns(tai_ns, scale)
        assert mjd == 53750
        assert of_day / 1e9 - (21 * 3600 + 24 * 60) == pytest.approx(seconds, abs=3e-6)
    assert from_tai_ns(tai_ns, "GPS")[1] - from_tai_ns(tai_ns, "UTC")[1] == 14 * SECOND_NS
    assert from_tai_ns(tai_ns, "UT1")[1] / 1e9 % 60 == pytest.approx(37.8341, abs=2e-4)


def test_utc_matches_erfa_on_every_day_since_1960():
    mjd = np.arange(36934, 60500)
    year, month, day, _ = erfa.jd2cal(2400000.5, mjd)
    offset_ns = to_tai_ns(mjd, DAY_NS // 2, "UTC") - to_tai_ns(mjd, DAY_NS // 2, "TAI")
    np.testing.assert_allclose(offset_ns / 1e9, erfa.dat(year, month, day, 0.5), rtol=0, atol=1e-9)


def test_a_leap_second_is_read_and_written():
    texts = ["2016-12-31T23:59:59.500", "2016-12-31T23:59:60.500", "2017-01-01T00:00:00.500"]
    times = [parse_utc(text) for text in texts]
    assert np.diff(times).tolist() == [SECOND_NS, SECOND_NS]
    assert [format_utc(time) for time in times] == texts
    assert format_utc(parse_utc("2016-366T23:59:60.9996Z")) == "2017-01-01T00:00:00.000"


@given(st.integers(-27 * 365 * DAY_NS, 60 * 365 * DAY_NS), st.sampled_from(SCALES))
def test_every_scale_round_trips(tai_ns, scale):
    assert abs(to_tai_ns(*from_tai_ns(tai_ns, scale), scale) - tai_ns) <= 1


@pytest.mark.parametrize(
    "text",
    ["", "noon", "2021-02-29", "2021-366", "2021-01-01T24:00", "2021-06-30T23:59:60", "0021-01-01"],
)
def test_a_wrong_time_is_refused(text):
    with pytest.raises(OrbfuseError):
        parse_utc(text)


def test_an_unknown_scale_is_refused():
    with pytest.raises(OrbfuseError, match="MET is not supported"):
        to_tai_ns(60000, 0, "MET")
