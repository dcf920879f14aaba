"""Ocean loading against the Onsala service's coefficients and the IERS's program, HARDISP."""

from dataclasses import replace

import numpy as np
import pytest

from orbfuse_ccsds import OrbfuseError
from orbfuse_fusion.dynamics.environment import load_environment
from orbfuse_fusion.dynamics.settings import ForceSettings
from orbfuse_fusion.earth.earth import Earth
from orbfuse_fusion.earth.loading import OceanLoading, modelled_response_m, parse_blq
from orbfuse_fusion.earth.tides import pole_tide_m
from orbfuse_fusion.earth.time import SECOND_NS, parse_utc
from orbfuse_fusion.measurements.geometry import prepare
from orbfuse_fusion.measurements.table import Measurements, Observable
from tests.fusion.exchange import made

# By Bos and Scherneck, from CSR4.0, CSR4.0 and FES2004.
BLQ = b"""$$ CMC:  NO
  ONSALA
$$ lon/lat:   11.9264   57.3958    0.00
  .00352 .00123 .00080 .00032 .00187 .00112 .00063 .00003 .00082 .00044 .00037
  .00144 .00035 .00035 .00008 .00053 .00049 .00018 .00009 .00012 .00005 .00006
  .00086 .00023 .00023 .00006 .00029 .00028 .00010 .00007 .00004 .00002 .00001
   -64.7  -52.0  -96.2  -55.2  -58.8 -151.4  -65.6 -138.1    8.4    5.2    2.1
    85.5  114.5   56.5  113.6   99.4   19.1   94.1  -10.4 -167.4 -170.0 -177.7
   109.5  147.0   92.7  148.8   50.5  -55.1   36.4 -170.4  -15.0    2.3    5.2
  Goldstone
$$ lon/lat:  243.1105   35.4259    0.000
  .00130 .00155 .00064 .00052 .01031 .00661 .00339 .00119 .00005 .00002 .00003
  .00136 .00020 .00024 .00004 .00322 .00202 .00106 .00036 .00007 .00003 .00001
  .00372 .00165 .00082 .00045 .00175 .00113 .00057 .00022 .00004 .00002 .00003
    -2.7 -106.3  -62.6 -106.8   41.6   27.3   40.4   24.0 -119.1 -123.2 -169.7
  -145.3  -88.4  178.5  -66.3 -130.5 -145.3 -131.7 -148.7  124.3  139.6   23.3
    90.7  111.1   74.1  111.3  176.9  165.3  175.8  164.0   48.9   25.3    4.5
  POTSDAM
$$ lon/lat:   13.0653   52.3803  147.848
  .00433 .00157 .00096 .00039 .00212 .00106 .00070 .00012 .00061 .00034 .00029
  .00176 .00045 .00039 .00012 .00041 .00033 .00014 .00006 .00007 .00004 .00004
  .00023 .00006 .00007 .00001 .00032 .00010 .00011 .00002 .00001 .00001 .00001
   -70.3  -37.0  -93.5  -47.3  -57.2 -100.3  -57.8 -151.7   12.3    8.4    1.5
    82.0  121.1   57.9  111.8   98.9   41.4   96.7   -3.7 -171.0 -169.5 -177.6
    73.8   41.9   78.4   15.1   40.3  -24.6   40.3 -145.6   60.0   60.6    2.7
"""
SITES = parse_blq(BLQ, "sites.blq")
TIMES = parse_utc("2009-06-25") + np.arange(0, 24, 4) * 3600 * SECOND_NS


def test_a_files_coefficients_move_a_site_as_hardisp_does():
    # HARDISP's own test case, in mm up, south and west. It has 342 waves to our 11 and their nodes.
    published = [
        [3.513, -1.893, -1.513],
        [-0.913, 0.298, 0.712],
        [1.935, 0.654, -1.401],
        [6.519, -0.548, -1.871],
        [-4.850, 1.247, 2.889],
        [-6.702, 0.762, 1.686],
    ]
    found_m = replace(SITES, has_centre=True).displacement_m("Onsala", 0.0, 0.0, TIMES)
    np.testing.assert_allclose(1e3 * found_m[:, ::-1] * [1, -1, -1], published, atol=0.5)


def test_the_packaged_model_is_within_a_millimetre_of_the_services():
    for (longitude, latitude), theirs_m in zip(SITES.places_rad, SITES.responses_m, strict=True):
        apart_m = modelled_response_m(latitude, longitude) - theirs_m
        assert np.sqrt(np.sum(np.abs(apart_m) ** 2) / 2) < 1e-3


def test_a_site_is_found_by_its_name_or_its_place_and_moves_about_the_centre_of_mass():
    place = np.radians([35.43, -116.89]).tolist()
    assert [SITES.find("potsdam", *place), SITES.find("7115", *place)] == [2, 1]
    assert SITES.find("7115", place[0] + 0.01, place[1]) is None
    given, modelled = (one.displacement_m("7115", *place, TIMES) for one in (SITES, OceanLoading()))
    assert 0 < np.abs(given - modelled).max() < 1e-3
    assert parse_blq(BLQ.replace(b"CMC:  NO", b"CMC: YES"), "").has_centre


def test_the_pole_tide_is_the_grounds_answer_to_the_wobbles_potential():
    earth, (latitude, longitude), step = Earth(), (0.6, 2.0), 1e-5
    m1, m2 = np.radians(np.array(earth.orientation_table.wobble_arcsec(TIMES)) / 3600)

    def height_m(north=0.0, east=0.0):
        """IERS Conventions (2010), eq. (7.23), over g."""
        towards = m1 * np.cos(longitude + east) + m2 * np.sin(longitude + east)
        return -((7.292e-5 * 6.378e6) ** 2) / (2 * 9.79) * np.sin(2 * (latitude + north)) * towards

    slopes = (height_m(east=step) - height_m()) / np.cos(latitude), height_m(step) - height_m()
    expected = np.column_stack([*(0.0836 / step * np.array(slopes)), 0.6207 * height_m()])
    np.testing.assert_allclose(pole_tide_m(latitude, longitude, TIMES, earth), expected, rtol=0.03)


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (b"$$ Nothing\n", "ends before"),
        (BLQ[:-80], "ends before"),
        (BLQ.replace(b".00352", b"3.52"), r"sites\.blq:4: .*amplitudes in metres"),
        (BLQ.replace(b"-64.7", b""), r"sites\.blq:7: .*phases"),
    ],
    ids=["empty", "cut", "millimetres", "short"],
)
def test_a_bad_file_is_refused(data, words):
    with pytest.raises(OrbfuseError, match=words):
        parse_blq(data, "sites.blq")


def site_m(earth, sigma=0.01, **columns):
    table = Measurements.build(
        object_ids=["1"],
        sensors=made.sensors(**columns),
        tai_ns=TIMES,
        observable=Observable.RANGE,
        sigma=sigma,
    )
    return earth.from_gcrf("ITRF", TIMES, prepare(table, earth).site_m)


def test_a_fine_range_sees_the_load_unless_ocean_tides_are_off(tmp_path):
    (tmp_path / "sites.blq").write_bytes(BLQ.replace(b"Goldstone", b"site"))
    loaded = load_environment(ForceSettings(ocean_loading_file="sites.blq"), folder=tmp_path).earth
    still = load_environment(ForceSettings(ocean_tides=False)).earth
    local_m = SITES.displacement_m("Goldstone", 0, 0, TIMES) + pole_tide_m(0, 0, TIMES, still)
    np.testing.assert_allclose(site_m(loaded) - site_m(still), local_m[:, [2, 0, 1]], atol=1e-6)
    assert np.array_equal(site_m(loaded, sigma=5.0), site_m(still))


def test_a_site_moves_with_its_plate():
    moving = site_m(Earth(), position_epoch_year=1999.48, velocity_y_m_yr=0.07)
    np.testing.assert_allclose(moving - site_m(Earth()), [[0, 0.7, 0]] * len(TIMES), atol=1e-3)
    with pytest.raises(OrbfuseError, match="no date for its position"):
        made.sensors(velocity_y_m_yr=0.07)
