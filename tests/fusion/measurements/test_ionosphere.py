import gzip
from dataclasses import replace

import numpy as np
import pytest

from orbfuse_ccsds import OrbfuseError
from orbfuse_fusion.dynamics.environment import load_environment
from orbfuse_fusion.dynamics.settings import ForceSettings
from orbfuse_fusion.earth.earth import Earth
from orbfuse_fusion.earth.ionex import parse_ionex
from orbfuse_fusion.earth.sites import itrf_position_m
from orbfuse_fusion.earth.space_weather import SpaceWeather
from orbfuse_fusion.earth.time import SECOND_NS, parse_utc
from orbfuse_fusion.measurements.geometry import prepare
from orbfuse_fusion.measurements.kernels import ROW_SIZE
from orbfuse_fusion.measurements.table import Observable, SignalPath
from tests.fusion.exchange import made
from tests.fusion.measurements.skies import HZ, TECU_M, Sky, delays, site_at

NOON, HOUR_NS, GPS_M = parse_utc("2025-03-03T12:00"), 3600 * SECOND_NS, 20_200e3
SITE = site_at(44.5, 11.6)


def bulge_tecu(hour, latitude_deg, longitude_deg):
    """An ionosphere that follows the Sun, and thins toward the north."""
    local = np.radians(15 * hour + longitude_deg - 200)
    return 40 + 25 * np.cos(local) * np.cos(np.radians(latitude_deg)) - 0.3 * latitude_deg


def ionex(hours=(10, 12, 14), content=bulge_tecu, latitudes=(87.5, -87.5, -2.5)):
    def line(text, label):
        return f"{text:60}{label}"

    lines = [
        line("     1.0            IONOSPHERE MAPS     GPS", "IONEX VERSION / TYPE"),
        line("   450.0 450.0   0.0", "HGT1 / HGT2 / DHGT"),
        line("  {:6.1f}{:6.1f}{:6.1f}".format(*latitudes), "LAT1 / LAT2 / DLAT"),
        line("  -180.0 180.0   5.0", "LON1 / LON2 / DLON"),
        line("    -2", "EXPONENT"),
        line("", "END OF HEADER"),
    ]
    for kind, share in (("TEC", 1), ("RMS", 0)):
        for hour in hours:
            lines += [line("     1", f"START OF {kind} MAP")]
            lines += [line(f"  2025     3     3{hour:6}     0     0", "EPOCH OF CURRENT MAP")]
            for latitude in np.arange(latitudes[0], latitudes[1] - 1, latitudes[2]):
                lines += [line(f"{latitude:8.1f}-180.0 180.0   5.0 450.0", "LAT/LON1/LON2/DLON/H")]
                values = 100 * share * content(hour, latitude, np.arange(-180, 181, 5))
                text = "".join(f"{value:5.0f}" for value in values)
                lines += [text[at : at + 80] for at in range(0, len(text), 80)]
            lines += [line("     1", f"END OF {kind} MAP")]
    return "\n".join([*lines, line("", "END OF FILE"), ""]).encode()


MAPS = ionex()
MAPPED = Earth(ionosphere=parse_ionex([(MAPS, "maps.25i")]))


def single_layer_tecu(hour, latitude_deg, longitude_deg, azimuth_deg, elevation_deg):
    """The pierce point by spherical trigonometry, as the GNSS textbooks have it."""
    latitude, azimuth, elevation = map(np.radians, (latitude_deg, azimuth_deg, elevation_deg))
    zenith = np.arcsin(6371 / 6821 * np.cos(elevation))
    arc = np.pi / 2 - elevation - zenith
    north = np.sin(latitude) * np.cos(arc) + np.cos(latitude) * np.sin(arc) * np.cos(azimuth)
    east = np.arctan2(
        np.sin(arc) * np.sin(azimuth) * np.cos(latitude), np.cos(arc) - np.sin(latitude) * north
    )
    place = np.degrees(np.arcsin(north)), longitude_deg + np.degrees(east)
    return bulge_tecu(hour, *place) / np.cos(zenith)


@pytest.mark.parametrize("place", [(44.5, 11.6), (-9.0, 179.0), (69.6, -170.0)])
def test_a_map_gives_the_single_layers_delay_between_its_times(place):
    dice = np.random.default_rng(0)
    hours, *looks = dice.uniform([9.5, 0, 5], [14.5, 360, 90], (50, 3)).T
    times = NOON + ((hours - 12) * HOUR_NS).astype(np.int64)
    found = Sky(MAPPED, site_at(*place), times, *looks, GPS_M).tecu()
    np.testing.assert_allclose(found, single_layer_tecu(hours, *place, *looks), rtol=0.005)


@pytest.mark.parametrize(
    ("level_sfu", "hour", "site", "satellite", "published_tecu"),
    [
        (244.0, 0, (82.49, -62.34), (54.29, 8.23, 20_281_546), 33.7567),
        (244.0, 16, (5.25, -52.81), (50.63, -70.26, 20_043_031), 216.2278),
        (244.0, 8, (5.25, -52.81), (21.93, -58.59, 20_008_557), 31.4675),
        (145.0, 12, (-3.00, 40.19), (-14.88, 35.75, 20_010_522), 88.5214),
        (145.0, 20, (-31.80, 115.89), (-31.56, 131.65, 20_066_111), 7.5508),
    ],
)
def test_the_climatology_gives_galileos_test_values(
    level_sfu, hour, site, satellite, published_tecu
):
    # NTCM G Ionospheric Model Description, version 1.0: day 105, at high and medium activity.
    values = np.tile([(level_sfu + 47) / 1.2] + 8 * [5.0], (200, 1))
    weather = SpaceWeather(
        first_mjd=58_120, last_measured_mjd=58_319, values=values, digest=str(level_sfu)
    )
    earth, tai_ns = Earth(space_weather=weather), parse_utc("2018-04-15") + hour * HOUR_NS
    sky = Sky(earth, site_at(*site), tai_ns, 0, 90, GPS_M)
    fixed_m = itrf_position_m(*np.radians(satellite[:2]), satellite[2])
    sky.states = earth.to_gcrf("ITRF", tai_ns, np.append(fixed_m, [0, 0, 0])[None])
    # Galileo's mapping is up to 3% lower than the single layer's, near the horizon.
    assert sky.tecu()[0] == pytest.approx(published_tecu, rel=0.03)


def test_an_object_inside_the_ionosphere_has_only_a_share_below_it():
    # The mean of Orekit's NeQuick 2 over 60 places, times and levels of activity.
    shares = {200e3: 0.040, 300e3: 0.226, 400e3: 0.521, 600e3: 0.791, 1336e3: 0.926, GPS_M: 1.0}
    found = [Sky(MAPPED, SITE, NOON, 0, 90, height_m).tecu()[0] for height_m in shares]
    np.testing.assert_allclose(found / bulge_tecu(12, 44.5, 11.6), [*shares.values()], atol=0.012)


def test_doppler_gains_what_a_range_loses():
    sky = Sky(MAPPED, SITE, NOON + np.array([-1, 0, 1]) * SECOND_NS, 40, 20, 800e3)
    position, velocity = sky.states[1, :3], np.array([3e3, -5e3, 4e3])
    states = np.array([[*(position + second * velocity), *velocity] for second in (-1, 0, 1)])
    ranges, rates = (
        delays(sky.table(observable=kind, path=SignalPath.TWO_WAY), MAPPED, states)
        for kind in (Observable.RANGE, Observable.RANGE_RATE)
    )
    assert abs(rates[1]) > 0.1
    assert rates[1] == pytest.approx((ranges[0] - ranges[2]) / 2, rel=3e-3)


def test_each_leg_has_its_own_frequency_and_its_own_sky():
    sky, sender = Sky(MAPPED, SITE, NOON, 200, 40, 900e3), site_at(39.6, 9.4, id="TX")
    (down,), (up,) = sky.tecu(), sky.tecu(sensors=[sender])
    assert sky.tecu(path=SignalPath.TWO_WAY, turnaround=2.0) == pytest.approx(0.625 * down, 1e-3)
    assert sky.tecu(frequency_hz=2 * HZ) == pytest.approx(down / 4)
    bistatic = {"sensors": [replace(SITE, frequency_hz=None), sender], "transmitter": 1}
    assert sky.tecu(path=SignalPath.BISTATIC, **bistatic) == pytest.approx(up + down, rel=1e-3)
    measured = sky.tecu(path=SignalPath.BISTATIC, slant_tecu=7.0, **bistatic)
    assert measured == pytest.approx(up + 7, rel=1e-3)


@pytest.mark.parametrize(
    ("sensor", "columns", "is_applied"),
    [
        ({"frequency_hz": None}, {}, False),
        ({"frequency_hz": None}, {"frequency_hz": 437.0}, False),
        ({}, {"wavelength_m": 532e-9}, False),
        ({}, {"observable": Observable.AZEL}, False),
        ({}, {"atmosphere_removed": True}, False),
        ({"ionosphere_removed": True}, {"slant_tecu": 20.0}, False),
        ({"ionosphere_removed": False}, {"atmosphere_removed": True}, True),
    ],
)
def test_it_is_applied_only_to_radio_of_known_frequency_that_still_has_it(
    sensor, columns, is_applied
):
    table = Sky(MAPPED, replace(SITE, **sensor), NOON, 0, 45, GPS_M).table(**columns)
    assert (prepare(table, MAPPED).rows.shape[1] > ROW_SIZE) == is_applied


def test_the_error_follows_the_source_and_the_climatology_fills_in_for_the_maps():
    holed = ionex([12], lambda *place: np.where(place[2] == 10, 99.99, bulge_tecu(*place)))
    earths = MAPPED, Earth(), Earth(ionosphere=parse_ionex([(holed, "holed.25i")]))
    mapped, usual, partly = (
        Sky(e, SITE, NOON + np.array([0, 9 * HOUR_NS]), 0, 90, GPS_M) for e in earths
    )
    assert mapped.error_tecu()[0] == pytest.approx(np.hypot(0.1 * mapped.tecu()[0], 3), rel=0.02)
    assert usual.error_tecu() == pytest.approx(np.hypot(0.7 * usual.tecu(), 3), rel=0.02)
    assert mapped.tecu()[1] == pytest.approx(usual.tecu()[1])
    assert partly.tecu() == pytest.approx(usual.tecu())
    assert not mapped.error_tecu(slant_tecu=20.0).any()


def test_a_folder_of_maps_is_joined(tmp_path):
    (tmp_path / "a.25i").write_bytes(ionex([10, 12]))
    (tmp_path / "b.INX.gz").write_bytes(gzip.compress(ionex([12, 14])))
    assert load_environment(ForceSettings(ionosphere_file=tmp_path)).earth == MAPPED


@pytest.mark.parametrize(
    ("files", "words"),
    [
        ([b"id,latitude_deg\n"], "no IONEX header"),
        ([MAPS[:30_000]], r"0\.25i:\d+: .*ends inside a map"),
        ([MAPS.replace(b"    85.0-180", b"    80.0-180")], r"0\.25i:15: .*malformed"),
        ([MAPS.replace(b"450.0 450.0   0.0", b"200.0 800.0  50.0")], "not of one shell"),
        ([MAPS.replace(b"-87.5  -2.5", b"-87.5   0.0")], "does not give a grid"),
        ([MAPS, ionex([16], latitudes=(80, -80, -5))], r"1\.25i.* not that of 0\.25i"),
    ],
    ids=["other", "cut", "row", "layers", "step", "grids"],
)
def test_bad_maps_are_refused(files, words):
    with pytest.raises(OrbfuseError, match=words):
        parse_ionex([(data, f"{number}.25i") for number, data in enumerate(files)])


RADAR = {"atmosphere_removed": "false", "frequency_hz": HZ}
VALUES = {"RANGE": 2000.0, "DOPPLER_INSTANTANEOUS": 2.0}
TRACK = [(name, second, value) for second in (10, 30) for name, value in VALUES.items()]
STEC = [("STEC", 0, 20.0), ("STEC", 20, 22.0), ("STEC", 40, 24.0)]


@pytest.mark.parametrize(
    "segments",
    [
        [made.segment([*TRACK, *STEC])],
        [made.segment(TRACK), made.segment(STEC, site="70001", target="site", PATH="1,2")],
    ],
    ids=["own", "apart"],
)
def test_a_messages_stec_comes_first(segments):
    inputs = made.inputs_of(made.tdm(*segments), sites=made.sensors(**RADAR))
    table = inputs.campaign.measurements
    states = Sky(MAPPED, site_at(0, 0), table.tai_ns, 0, 60, 900e3).states
    found = delays(table, MAPPED, states) / TECU_M
    np.testing.assert_allclose(found, [21, -0.1, 23, -0.1], rtol=1e-3)
    assert not made.reasons(inputs) & {"RECORDS_UNUSED", "IONOSPHERE_ASSUMED"}


@pytest.mark.parametrize(
    ("segments", "columns", "reason"),
    [
        ([made.segment(TRACK)], RADAR, "IONOSPHERE_ASSUMED"),
        (
            [made.segment([*TRACK, ("TRANSMIT_FREQ_1", 0, HZ)])],
            {"atmosphere_removed": "false"},
            "IONOSPHERE_ASSUMED",
        ),
        ([made.segment([*TRACK, *STEC])], {"atmosphere_removed": "false"}, "STEC_UNAPPLIED"),
        ([made.segment([*TRACK, *STEC])], RADAR | {"ionosphere_removed": "yes"}, "STEC_UNAPPLIED"),
        ([made.segment([*TRACK, ("STEC", 0, 2e17)])], RADAR, "STEC_UNPHYSICAL"),
        ([made.segment(TRACK), made.segment(STEC, target="70002")], RADAR, "RECORDS_UNUSED"),
    ],
)
def test_what_is_assumed_or_left_unused_is_said(segments, columns, reason):
    assert reason in made.reasons(
        made.inputs_of(made.tdm(*segments), sites=made.sensors(**columns))
    )
