"""A sensor's report, and probation, offline. The truth is the simulator's, or Skyfield's."""

import csv
import io
import json
from dataclasses import replace

import numpy as np
import pytest
from lxml import html
from skyfield.api import load, wgs84
from skyfield.positionlib import Geocentric

import orbfuse
from orbfuse_fusion.earth.time import format_utc
from orbfuse_fusion.estimation.results import Residuals
from orbfuse_fusion.exchange.orbit_messages import as_ephemeris
from orbfuse_fusion.exchange.sensors_file import parse_sensors
from orbfuse_fusion.jobs.fuse import fuse
from orbfuse_fusion.jobs.inputs import JobInputs
from orbfuse_fusion.jobs.settings import Settings
from orbfuse_fusion.measurements.sensors import BiasKind
from orbfuse_fusion.measurements.table import Measurements, Observable
from orbfuse_fusion.report import plots
from orbfuse_fusion.report.sensor_page import render
from orbfuse_fusion.report.sensor_record import SensorRecord
from orbfuse_fusion.report.series import split
from tests.fusion.trust import networks as made
from tests.report import made_up
from tests.server.support import network

MARKUP = "<script>alert(1)</script>"


def fused(folder, *, probation="", without=None):
    """Fuse two radars, whose range biases are 80 m (A) and -40 m (B)."""
    for name, content in network().items():
        if not (without and name.startswith(f"tracking/{without}")):
            (folder / name).parent.mkdir(exist_ok=True, parents=True)
            (folder / name).write_bytes(content)
    heading, *rows = network()["sensors.csv"].decode().splitlines()
    rows = [f"{row},{row[0] in probation}" for row in rows]
    (folder / "sensors.csv").write_text("\n".join([f"{heading},probation", *rows]))
    inputs = {"prior": "priors", "sensors": "sensors.csv", "reference": "reference"}
    inputs = {key: folder / name for key, name in inputs.items()}
    return orbfuse.fuse(folder / "tracking", config=folder / "settings.toml", **inputs)


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    return fused(tmp_path_factory.mktemp("probation"), probation="B")


def test_a_sensor_on_probation_is_calibrated_and_moves_no_orbit(result, tmp_path):
    absent = fused(tmp_path, without="B")
    assert list(absent.summary["sensors"]) == ["A"]
    for name in absent.summary["objects"]:
        assert result.product(name, "oem") == absent.product(name, "oem")
    assert result.summary["sensors"]["A"] == absent.summary["sensors"]["A"]
    entry = result.summary["sensors"]["B"]
    assert (entry["probation"], entry["trust"]) == (True, "trusted")
    assert abs(entry["range_bias_m"] + 40) < 3 * entry["range_bias_sigma_m"] < 15
    assert any("B is on probation" in text for text in result.summary["warnings"])


def test_a_lone_site_on_probation_gets_its_report(tmp_path):
    alone = fused(tmp_path, probation="B", without="A")
    report = alone.sensor_report("B")
    assert abs(report["range_bias_m"] + 40) < 3 * report["range_bias_sigma_m"] < 15
    assert {entry["used"] for entry in alone.summary["objects"].values()} == {0}


def test_the_files_hold_the_entry_and_a_row_that_can_be_read(result, tmp_path):
    result.write(tmp_path, sensor_reports=True)
    report = json.loads((tmp_path / "sensors/B.json").read_text())
    assert report.items() >= result.summary["sensors"]["B"].items()
    assert (report["usable_track_share"], report["latency"]) == (1, None)
    assert len(report["passes"]["range"]) == report["track_count"]

    page = html.parse(tmp_path / "sensors/B.html").getroot()
    assert not page.xpath("//*[@src] | //link | //script")
    for target in page.xpath("//a/@href"):
        page.get_element_by_id(target.removeprefix("#"))
    (sensor,) = parse_sensors(page.get_element_by_id("sensors-file").text.encode(), "", [])
    assert sensor.range_bias.value == pytest.approx(report["range_bias_m"])
    with (tmp_path / "learned_sensors.csv").open() as file:
        assert list(csv.DictReader(file))[1].items() >= report["sensors_row"].items()


def test_azimuth_elevation_and_rate_match_skyfield(result):
    record = SensorRecord.of(result._result, "A")
    table, row = record.residuals.measurements, record.row
    (ranges,) = (one for one in record.analyses if one.series.observable == Observable.RANGE)
    rows = np.flatnonzero(table.observable == Observable.RANGE)
    place = rows[np.argsort(table.tai_ns[rows], kind="stable")[-1]]
    orbit = result._result.objects[table.object_ids[table.object[place]]].orbit
    state = as_ephemeris(orbit).states(table.tai_ns[[place]])[0]
    day, clock = format_utc(int(table.tai_ns[place])).split("T")
    time = load.timescale().utc(*map(int, day.split("-")), *map(float, clock.split(":")))
    site = wgs84.latlon(*(float(row[k]) for k in ("latitude_deg", "longitude_deg", "height_m")))
    au_m = 149_597_870_700
    seen = Geocentric(state[:3] / au_m, state[3:] * 86_400 / au_m, time) - site.at(time)
    elevation, azimuth, _, _, _, rate = seen.frame_latlon_and_rates(site)

    found = {name: trend.x[-1, 0] for name, trend in ranges.trends.items()}
    assert found["elevation"] == pytest.approx(elevation.radians, abs=1e-4)
    assert found["azimuth"] == pytest.approx(azimuth.radians, abs=1e-4)
    # The rate is that of the normal point, up to two minutes away.
    assert found["rate"] == pytest.approx(rate.m_per_s, abs=0.3)
    assert abs(rate.m_per_s) > 3


def made_record(name="A"):
    """Return 20 passes of ranges: pass n is n m off, with 2 m of noise. The last is rejected."""
    track = np.arange(20).repeat(200)
    table = Measurements.build(
        object_ids=[name],
        sensors=made_up.result((name,), rows=1).residuals.measurements.sensors,
        tai_ns=made_up.START + (track * 7200 + np.tile(np.arange(200), 20)) * 10**9,
        observable=Observable.RANGE,
        sigma=5.0,
        track=track,
    )
    after = np.column_stack([track + np.random.default_rng(0).normal(0, 2, 4000), 0 * track])
    sky = np.radians(np.column_stack([18 * track, 2 + 4 * track + 0.5]))
    return SensorRecord(
        id=name,
        entry={"trust": "suspect", "reason": name},
        row={"id": name, "latitude_deg": "1", "longitude_deg": "2", "height_m": "3"},
        chain=[("object", name), ("sensor", name)],
        courses={},
        residuals=Residuals(
            measurements=table, before=after, after=after, used=track < 19, az_el_rad=sky
        ),
        unfitted_tracks=5,
        latencies_s=range(101),
        classification=name,
    )


def test_passes_bins_and_shares_are_what_was_put_in():
    report = made_record().to_json()
    *passes, lost = report["passes"]["range"]
    # Four sigmas of a mean of 200, and of a noise from as many points.
    assert [one["offset_m"][0] for one in passes] == pytest.approx(range(19), abs=0.6)
    assert [one["noise_m"] for one in passes] == pytest.approx([2] * 19, abs=0.6)
    assert (lost["used"], lost["offset_m"], lost["noise_m"]) == (0, [None], None)
    bins = {one["from_deg"]: one for one in report["residuals_against"]["range"]["elevation"]}
    assert (bins[10]["used"], bins[10]["median_m"]) == (600, pytest.approx(3, abs=0.5))
    assert report["usable_track_share"] == 19 / 25
    assert report["latency"] == {"count": 101, "median_s": 50, "percentile_95_s": 95}


def test_names_stay_text_on_the_page():
    page = html.fromstring(render(made_record(MARKUP)))
    assert not page.xpath("//script")
    assert page.xpath("//*[@class='marking']/text()") == [MARKUP]
    formula = html.fromstring(render(replace(made_record("=1+1"), residuals=None)))
    rows = csv.reader(io.StringIO(formula.get_element_by_id("sensors-file").text))
    assert list(rows)[1][0] == "'=1+1"


def test_each_pass_is_as_wide_as_the_others_and_a_wild_one_sets_no_scale():
    (series,) = split(made_record().residuals)
    assert np.ptp(plots._within(series.tai_ns[series.passes[3]])) == pytest.approx(0.8)
    assert plots.bulk(np.append(series.after[:, 0], [9e3] * 200)) < 100


def test_a_bias_of_the_last_century_ends_with_its_data():
    sensors = [made.ranger("A", made.SPAIN, revisit_s=3600)]
    run = made.run([made.overhead(anomaly_deg=20)], sensors, 2, start="1997-01-10T16:00:00")
    found = fuse(JobInputs(campaign=run.campaign), Settings())
    assert format_utc(found.biases["A"][BiasKind.RANGE].history[0][-1]).startswith("1997-01-10")
