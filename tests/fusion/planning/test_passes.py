import csv
import io
import itertools
import json
import math
from pathlib import Path

import erfa
import numpy as np
import pytest
from skyfield.api import load, wgs84
from skyfield.iokit import parse_tle_file

from benchmarks.passes import SITE, compare
from orbfuse._api.passes import passes
from orbfuse._api.propagate import propagate
from orbfuse._api.radar import radar_study
from orbfuse_ccsds import OrbfuseError, write
from orbfuse_fusion.earth.earth import Earth
from orbfuse_fusion.earth.time import parse_utc
from orbfuse_fusion.exchange.sensors_file import format_sensors, parse_sensors
from orbfuse_fusion.jobs.settings import Settings
from orbfuse_fusion.planning.stations import stations
from orbfuse_fusion.radar.study import Track

BIRALET = Path(__file__).parents[3] / "examples" / "biralet"
START = "2019-09-17T00:00:00"
SCALE = load.timescale()
PLACE = wgs84.latlon(*SITE)


def tle(number, inclination, node, eccentricity, anomaly, motion, day=260.0, bstar=" 10000-4"):
    lines = (
        f"1 {number:05d}U 19001A   19{day:012.8f}  .00000000  00000-0 {bstar} 0  999",
        f"2 {number:05d} {inclination:8.4f} {node:8.4f} {round(eccentricity * 1e7):07d} 270.0000 "
        f"{anomaly:8.4f} {motion:11.8f}    1",
    )
    sums = (sum(int(c) if c.isdigit() else c == "-" for c in line) % 10 for line in lines)
    return "".join(f"{line}{check}\n" for line, check in zip(lines, sums, strict=True))


def low_orbits(count):
    random = np.random.default_rng(1)
    return "".join(
        tle(n + 1, *random.uniform([35, 0, 0, 0, 12.5], [100, 359, 0.02, 359, 15.2]))
        for n in range(count)
    )


@pytest.fixture(scope="module")
def catalogue(tmp_path_factory):
    path = tmp_path_factory.mktemp("catalogue") / "made.tle"
    high = [(63.4, 40, 0.72, 10, 2.006), (55, 100, 0.01, 0, 2.005), (14, 0, 0, 170, 1.0027)]
    high += [(27, 200, 0.73, 90, 2.25), (0.05, 0, 0, 95, 1.0027)]
    path.write_text(low_orbits(25) + "".join(tle(100 + n, *o) for n, o in enumerate(high)))
    return path


def satellites(path):
    with path.open("rb") as file:
        return list(parse_tle_file(file, SCALE))


def site(folder, *others, name="SITE", **columns):
    own = dict(zip(("latitude_deg", "longitude_deg", "height_m"), SITE, strict=True))
    rows = [{"id": name, **own, **columns}, *others]
    with (folder / "sensors.csv").open("w") as file:
        writer = csv.DictWriter(file, list(dict.fromkeys(itertools.chain(*rows))))
        writer.writeheader()
        writer.writerows(rows)
    return folder / "sensors.csv"


def seconds(text):
    return (np.datetime64(text) - np.datetime64(START)) / np.timedelta64(1, "s")


def at(elapsed_s):
    return SCALE.utc(2019, 9, 17, 0, 0, elapsed_s)


def assert_matches_scan(found, catalogue, holds, numbers):
    """Every 40 s of the day, a listed pass is under way just where Skyfield says that it should."""
    grid = np.arange(10.0, 86_400, 40)
    times, total = at(grid), 0
    for satellite in (one for one in satellites(catalogue) if one.model.satnum in numbers):
        own = [p for p in found.passes if p["object"] == str(satellite.model.satnum)]
        edges = np.array([seconds(p[key]) for p in own for key in ("start", "end")])
        clear = np.abs(grid[:, None] - edges).min(axis=1, initial=99) > 1
        listed = np.searchsorted(edges, grid) % 2 == 1
        assert (listed == holds(satellite, times))[clear].all(), satellite
        total += listed.sum()
    assert total > 20


def assert_agrees_with_skyfield(path, chosen, folder, mask_deg):
    labels = [str(one.model.satnum) for one in chosen]
    found = passes(
        path, sensors=site(folder), start=START, min_elevation_deg=mask_deg, objects=labels
    )
    _, gaps_s, missed, extra_deg = compare(found.passes, chosen, START, 24, mask_deg)
    assert len(gaps_s) > 20 and gaps_s.max() < 1 and not len(missed)
    # Skyfield passes over some rises of slow objects. There its own elevation is the mask.
    assert np.abs(extra_deg).max(initial=0) < 1 / 3600


@pytest.mark.parametrize("mask_deg", [0, 45])
def test_rises_and_sets_agree_with_skyfield(catalogue, tmp_path, mask_deg):
    assert_agrees_with_skyfield(catalogue, satellites(catalogue), tmp_path, mask_deg)


def test_rises_and_sets_of_a_real_catalogue_agree_with_skyfield(cases, tmp_path):
    lines = (cases / "catalogue" / "2019-09-17.tle").read_text().splitlines(keepends=True)
    path = tmp_path / "some.tle"
    path.write_text(
        "".join(itertools.chain(*(lines[n : n + 3] for n in range(0, len(lines), 900))))
    )
    assert_agrees_with_skyfield(path, satellites(path), tmp_path, 10)


def test_a_pass_that_barely_clears_the_mask_is_found(catalogue, tmp_path):
    for entry in passes(catalogue, sensors=site(tmp_path), start=START).passes[5:60:11]:
        mask_deg = entry["max_elevation_deg"] - 0.02
        again = passes(
            catalogue,
            sensors=site(tmp_path),
            start=START,
            objects=[entry["object"]],
            min_elevation_deg=mask_deg,
        )
        assert any(p["start"] <= entry["culmination"] <= p["end"] for p in again.passes)


def test_a_telescope_needs_a_dark_sky_and_a_lit_object(catalogue, tmp_path):
    def holds(satellite, times):
        sun_m = -erfa.epv00(times.tdb[::60], 0)[0]["p"] * erfa.DAU
        sun_m = np.array([np.interp(times.tdb, times.tdb[::60], axis) for axis in sun_m.T])
        sunward = sun_m / np.linalg.norm(sun_m, axis=0)
        dark = np.einsum("in,in->n", PLACE.rotation_at(times)[2], sunward) < -math.sin(
            math.radians(12)
        )
        position_m = satellite.at(times).position.m
        along_m = np.einsum("in,in->n", position_m, sunward)
        lit = (along_m > 0) | (np.linalg.norm(position_m - along_m * sunward, axis=0) > 6_378_137)
        return dark & lit & ((satellite - PLACE).at(times).altaz()[0].degrees > 10)

    found = passes(catalogue, sensors=site(tmp_path, angle_sigma_arcsec=1), start=START)
    assert found.sensors["SITE"]["kind"] == "telescope"
    assert_matches_scan(found, catalogue, holds, [1, 2, 3, 101])


def test_a_bistatic_radar_needs_a_common_view_its_limits_and_enough_signal(catalogue, tmp_path):
    sender = {"id": "TX", "latitude_deg": 44.5, "longitude_deg": 11.6, "height_m": 0}
    sender |= {"frequency_hz": 410e6, "power_w": 1e4, "gain_dbi": 27, "min_elevation_deg": 15}
    limits = {"min_azimuth_deg": 270, "max_azimuth_deg": 135, "max_elevation_deg": 60}
    budget = {"gain_dbi": 46.6, "noise_temperature_k": 25, "bandwidth_hz": 20, "min_snr_db": 26}

    def holds(satellite, times):
        elevation, azimuth, distance = (satellite - PLACE).at(times).altaz()
        lift, _, sent = (satellite - wgs84.latlon(44.5, 11.6)).at(times).altaz()
        # By hand, for 1 m²: 40 + 27 + 46.6 - 2.72 - 32.98 - 240 + 201.61 dB at 1000 km.
        snr_db = 39.51 - 20 * np.log10(distance.km * sent.km / 1e6)
        pointable = (np.abs(elevation.degrees - 35) < 25) & ((azimuth.degrees - 270) % 360 < 225)
        return pointable & (lift.degrees > 15) & (snr_db > 26)

    sensors = site(tmp_path, sender, transmitter="tx", **limits, **budget)
    found = passes(catalogue, sensors=sensors, start=START)
    assert list(found.sensors) == ["SITE"]
    assert_matches_scan(found, catalogue, holds, range(1, 5))
    small = Settings.model_validate({"objects": {"1": {"cross_section_m2": 1e-4}}})
    fewer = passes(catalogue, sensors=sensors, start=START, config=small)
    assert (
        fewer.passes == [entry for entry in found.passes if entry["object"] != "1"] != found.passes
    )


def test_the_schedule_keeps_rates_and_spacing_and_the_tables_match_skyfield(catalogue, tmp_path):
    sensors = site(tmp_path, frequency_hz=3e8, azimuth_rate_deg_s=0.2, elevation_rate_deg_s=0.15)
    config = Settings.model_validate({"passes": {"spacing_s": 100, "step_s": 2}})
    found = passes(
        catalogue, sensors=sensors, start=START, schedule=True, config=config, out=tmp_path
    )
    assert 20 < len(found.passes) < found.sensors["SITE"]["passes"]
    for earlier, later in itertools.pairwise(found.passes):
        assert seconds(later["start"]) - seconds(earlier["end"]) >= 100
    rows = list(csv.DictReader(io.StringIO((tmp_path / "SITE.pointing.csv").read_text())))
    time_s = np.array([seconds(row["time"]) for row in rows])
    column = {key: np.array([float(row[key]) for row in rows]) for key in list(rows[0])[2:]}
    # Within the tracks and from one to the next.
    assert (
        np.abs(np.diff(np.unwrap(column["azimuth_deg"], period=360))) < 0.201 * np.diff(time_s)
    ).all()
    assert (np.abs(np.diff(column["elevation_deg"])) < 0.151 * np.diff(time_s)).all()

    named = {str(one.model.satnum): one for one in satellites(catalogue)}
    for index in range(0, len(rows), 500):
        sight = (named[rows[index]["object"]] - PLACE).at(at(time_s[index]))
        elevation, azimuth, distance, _, _, rate = sight.frame_latlon_and_rates(PLACE)
        ascension, declination, _ = sight.radec()
        expected = [azimuth.degrees, elevation.degrees, ascension.hours * 15, declination.degrees]
        expected += [distance.km, rate.km_per_s]
        assert [values[index] for values in column.values()][:6] == pytest.approx(
            expected, abs=3e-3
        )
        assert column["doppler_hz"][index] == pytest.approx(-2 * rate.m_per_s / 0.999308, abs=0.5)
    assert (tmp_path / "SITE.sky.svg").read_text().startswith("<svg")


def test_the_most_uncertain_orbit_is_favoured(tmp_path):
    path = tmp_path / "twins.tle"
    path.write_text(tle(1, 55, 100, 0.01, 0, 2.005) + tle(2, 55, 100, 0.01, 0, 2.005))
    once = {"spacing_s": 1e6}
    for doubtful in "12":
        objects = {doubtful: {"position_sigma_m": 1e5, "velocity_sigma_m_s": 1}}
        config = Settings.model_validate({"passes": once, "objects": objects})
        found = passes(
            path, sensors=site(tmp_path), start=START, favour_uncertain=True, config=config
        )
        assert [entry["object"] for entry in found.passes] == [doubtful]


def test_an_ephemeris_gives_the_passes_of_its_tle(catalogue, tmp_path):
    oem = propagate(catalogue, hours=26, start="2019-09-16T23:00:00", object_id="3").oem
    (tmp_path / "3.oem").write_text(write(oem).text)
    given, expected = (
        [
            seconds(p["end"])
            for p in passes(path, sensors=site(tmp_path), start=START, objects="3").passes
        ]
        for path in (tmp_path / "3.oem", catalogue)
    )
    assert given and given == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize("day", [255.0, 10.0])
def test_a_decayed_orbit_gives_a_warning_and_no_pass(tmp_path, day):
    path = tmp_path / "down.tle"
    path.write_text(tle(7, 51, 0, 0.001, 0, 16.3, day, " 50000-2"))
    found = passes(path, sensors=site(tmp_path), start=START, hours=72)
    assert not found.passes and [w.reason for w in found.warnings] == ["ORBIT_DECAYED"]


@pytest.mark.parametrize(
    ("columns", "options", "words"),
    [
        ({"power_w": 1e3, "gain_dbi": 30}, {}, "transmitter SITE has no frequency_hz"),
        ({"transmitter": "TX"}, {}, "TX of SITE is not in the sensors file"),
        ({}, {"hours": math.nan}, "span cannot be"),
        ({}, {"min_elevation_deg": 95}, "mask cannot be"),
        ({}, {"objects": ["999"]}, "called 999"),
    ],
)
def test_bad_input_is_refused(catalogue, tmp_path, columns, options, words):
    with pytest.raises(OrbfuseError, match=words):
        passes(catalogue, sensors=site(tmp_path, **columns), start=START, **options)


def test_the_radar_columns_survive_rewriting():
    sensors = parse_sensors((BIRALET / "sensors.csv").read_bytes(), "", [])
    assert parse_sensors(format_sensors(sensors).encode(), "", []) == sensors


def test_the_command_prints_a_list_and_keeps_names_as_text(cli, tmp_path):
    path = tmp_path / "one.tle"
    path.write_text("=1+1\n" + low_orbits(1))
    options = (
        "--sensors",
        site(tmp_path, name="../<b>"),
        "--start",
        START,
        "--out",
        tmp_path / "out",
    )
    listed = json.loads(cli("passes", path, *options, "--hours", 24, "--json").stdout)
    assert listed[0]["sensor"] == "../<b>" and listed[0]["start"] < listed[0]["end"]
    assert ",'=1+1," in (tmp_path / "out" / "passes.csv").read_text()
    assert "<b>" not in (tmp_path / "out" / "b.sky.svg").read_text()


def test_biralet_improves_orbits_with_and_without_range(tmp_path):
    (tmp_path / "low.tle").write_text(low_orbits(200))
    # Uniform errors whose variance is the prior's, so that the covariance is put to the test.
    errors = {"position_error_m": [173, 346, 173], "velocity_error_m_s": [1.73] * 3}
    tables = {"passes": {"spacing_s": 600, "step_s": 10}, "study": errors | {"most_objects": 8}}
    summary = radar_study(
        tmp_path / "low.tle",
        sensors=BIRALET / "sensors.csv",
        start=START,
        hours=12,
        config=Settings.model_validate(tables | {"forces": {"gravity_degree": 4}}),
        out=tmp_path,
    )
    assert summary["scheduled"] > summary["refined"] == 8
    assert len((tmp_path / "objects.csv").read_text().splitlines()) == 1 + summary["refined"]
    free, doppler, both, predicted = summary["cases"].values()
    assert both["error_ratio"] <= 0.25 and both["error_ratio"] < doppler["error_ratio"] <= 1
    for case in (free, doppler, both, predicted):
        assert case["inside_95_share"] >= 0.75
    # Hours on, 1 m/s is tens of kilometres, and the beam is about ten wide.
    assert predicted["heard_share"] < both["heard_share"] == 1
    revisit = summary["revisit"]
    assert 0.1 < revisit["in_beam_90_minutes"] <= revisit["in_beam_minutes"] < 60


def test_the_beam_hears_an_object_only_while_the_link_budget_allows():
    (station,) = stations(parse_sensors((BIRALET / "sensors.csv").read_bytes(), "", []))
    earth, tai_ns, mount = Earth(), np.array([parse_utc(START)]), station.receiver
    fixed = np.append(mount.position_m + 1e6 * mount.axes[2], [0, 0, 0])[None]
    track = Track(
        station=station, tai_ns=tai_ns, states=earth.to_gcrf("ITRF", tai_ns, fixed), lead_s=0
    )
    margin_db = station.snr_db(fixed, 0.1)[0] - 6
    # Each beam loses 12 dB at one whole width off its axis.
    edge_deg = np.sqrt(margin_db / 12 / (1 / 0.8**2 + 1 / 6**2))
    for share, heard in ((0.97, True), (1.03, False)):
        aside = fixed + np.append(1e6 * np.radians(share * edge_deg) * mount.axes[0], [0, 0, 0])
        assert track.heard(earth.to_gcrf("ITRF", tai_ns, aside), 0.1, earth)[0] == heard
