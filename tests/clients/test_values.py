"""Values in memory stand wherever a path does, and give what the file gives."""

import datetime as dt
import gzip
import io
import json
import tomllib
from collections import namedtuple
from dataclasses import replace
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from astropy import units
from astropy.table import QTable
from astropy.time import Time
from sgp4.api import WGS72, WGS84, Satrec
from skyfield.api import EarthSatellite, load

import orbfuse
import orbfuse_ccsds as ccsds
from orbfuse import OrbfuseError
from orbfuse._api._arguments import all_tai_ns
from tests.conftest import ROOT

SITE, OBSERVER = ROOT / "examples/site", ROOT / "examples/observer"
NIGHT, SENSORS, PRIORS = (SITE / n for n in ("first-night.csv", "sensors.csv", "catalogue.tle"))
TLE = (OBSERVER / "old.tle").read_text()
NAME, *LINES = TLE.splitlines()
TIMESCALE = load.timescale(builtin=True)


def table():
    return pd.read_csv(NIGHT, parse_dates=["time_utc"])


def compared(tracking=NIGHT, orbit=PRIORS, sensors=SENSORS, **others):
    found = orbfuse.residuals(tracking, orbit=orbit, sensors=sensors, **others)
    return found["objects"], found["unused"]


@pytest.fixture(scope="module")
def from_files():
    objects, unused = compared()
    assert sum(entry["count"] for entry in objects.values()) == len(table())
    return objects, unused


def with_astropy():
    rows = table()
    columns = {"sensor": list(rows.sensor), "object": rows.object.to_numpy()}
    columns |= {
        "ra": rows.ra_deg.to_numpy() * units.deg,
        "dec": rows.dec_deg.to_numpy() * units.deg,
    }
    return QTable({"time": Time(rows.time_utc.to_numpy()).tt, **columns})


def built_by_hand():
    tdm = ccsds.read_file(NIGHT).messages[0]
    return ccsds.Tdm(segments=tdm.segments)


TRACKING = {
    "text": NIGHT.read_text,
    "lines": lambda: NIGHT.read_text().splitlines(keepends=True),
    "bytes": lambda: gzip.compress(NIGHT.read_bytes()),
    "text file": lambda: io.StringIO(NIGHT.read_text()),
    "binary file": lambda: io.BytesIO(NIGHT.read_bytes()),
    "message": lambda: ccsds.read_file(NIGHT).messages[0],
    "message built by hand": built_by_hand,
    "reading": lambda: ccsds.read_file(NIGHT),
    "frame": table,
    "frame indexed by time": lambda: table().set_index("time_utc"),
    "frame in a zone": lambda: table().assign(
        time_utc=lambda t: t.time_utc.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")
    ),
    "frame of floats with an empty column": lambda: table().assign(
        object=lambda t: t.object.astype(float), range_m=np.nan
    ),
    "frames": lambda: (part for _, part in table().groupby("object")),
    "arrays": lambda: {n: c.to_numpy() for n, c in table().items()} | {"sensor": "HILLTOP"},
    "records": lambda: table().to_records(index=False),
    "rows": lambda: table().to_dict("records"),
    "named tuples": lambda: table().itertuples(index=False),
    "rows under headings": lambda: [list(table()), *table().to_numpy().tolist()],
    "astropy's table": with_astropy,
    "a mixture": lambda: [table()[:20], table()[20:].to_csv(index=False)],
}


@pytest.mark.parametrize("form", TRACKING)
def test_tracking_in_any_form_gives_what_its_file_gives(form, from_files):
    objects, unused = compared(TRACKING[form]())
    assert unused == from_files[1]
    assert objects == {name: pytest.approx(entry) for name, entry in from_files[0].items()}


def test_sensors_and_settings_as_values(from_files):
    rows = pd.read_csv(SENSORS)
    for sensors in (rows, rows.to_dict("records"), rows.iloc[0], dict(rows.iloc[0])):
        assert compared(sensors=sensors) == from_files
    renamed = table().replace({"object": {90011: "G11"}})
    toml = '[objects.90011]\naliases = ["G11"]\n'
    for config in ({"objects": {90011: {"aliases": ("G11",)}}}, toml, io.BytesIO(toml.encode())):
        assert compared(renamed, config=config) == from_files


def test_names_and_numbers_that_a_csv_file_would_lose():
    # 1.234 might be 1234, and a row that begins with # a comment.
    row = {"sensor": "#1, east", "time_utc": "2025-04-24T20:00:00", "range_rate_m_s": 1.234}
    text = orbfuse.convert([row], "kvn", object_id=7).text
    (segment,) = ccsds.read_bytes(text.encode()).messages[0].segments
    assert segment.metadata.participants[1] == "#1, east"
    assert segment.records.value.tolist() == pytest.approx([0.001234])


def from_sgp4init():
    read, record = Satrec.twoline2rv(*LINES), Satrec()
    names = ("bstar", "ndot", "nddot", "ecco", "argpo", "inclo", "mo", "no_kozai", "nodeo")
    days = (read.jdsatepoch - 2433281.5) + read.jdsatepochF
    record.sgp4init(WGS72, "i", read.satnum, days, *(getattr(read, name) for name in names))
    return record


@pytest.mark.parametrize(
    "given",
    [
        TLE,
        LINES,
        [(NAME, *LINES)],
        Satrec.twoline2rv(*LINES),
        from_sgp4init(),
        EarthSatellite(*LINES, NAME, TIMESCALE),
        json.loads(orbfuse.convert(TLE, "json").text),
        orbfuse.convert(TLE, "json").text.replace("\n", ""),
        orbfuse.convert(TLE, "xml"),
        orbfuse.load(TLE),
    ],
    ids=lambda given: type(given).__name__,
)
def test_an_element_set_in_any_form(given):
    orbit = orbfuse.load(given)
    assert orbit.tle.splitlines()[-1] == LINES[-1]
    expected = orbfuse.load(OBSERVER / "old.tle").at("2025-04-25").position_m
    # sgp4init takes its epoch as one float, which is a microsecond coarse.
    assert orbit.at("2025-04-25").position_m == pytest.approx(expected, abs=0.01, rel=0)


def test_each_kind_of_time_is_the_same_instant():
    text = "2025-04-24T20:30:15.25"
    moment = dt.datetime.fromisoformat(text)
    forms = [
        text.replace("T", " "),
        moment,
        moment.replace(tzinfo=dt.UTC).astimezone(ZoneInfo("America/Lima")),
        np.datetime64(text),
        pd.Timestamp(text, tz="UTC").tz_convert("Asia/Tokyo"),
        pd.DatetimeIndex([text], tz="UTC").tz_convert("Asia/Tokyo"),
        pd.Series([pd.Timestamp(text)]),
        np.array([text]),
        Time(text).tt,
        Time([text]).tai,
        TIMESCALE.utc(2025, 4, 24, 20, 30, 15.25),
        TIMESCALE.tai(2025, 4, 24, 20, 30, [52.25]),
        ccsds.Epoch.parse(text),
    ]
    # TAI was 37 s ahead.
    expected = (moment - dt.datetime(2000, 1, 1)) // dt.timedelta(
        milliseconds=1
    ) * 10**6 + 37 * 10**9
    assert np.abs(all_tai_ns(forms) - expected).max() <= 1
    assert all(abs(all_tai_ns(form)[0] - expected) <= 1 for form in forms)
    assert abs(np.diff(all_tai_ns(["now", dt.datetime.now(dt.UTC)]))[0]) < 60e9


def test_a_leap_second_is_a_second_of_its_own():
    leap = "2016-12-31T23:59:60.5"
    times = ["2016-12-31T23:59:59.5", leap, Time(leap), TIMESCALE.utc(2016, 12, 31, 23, 59, 60.5)]
    assert np.diff(all_tai_ns([*times, dt.date(2017, 1, 1)])) == pytest.approx(
        [1e9, 0, 0, 5e8], abs=1
    )


def test_the_other_functions_take_values_too(tmp_path):
    start = dt.datetime(2025, 4, 22)
    sites = pd.read_csv(OBSERVER / "sensors.csv")
    expected = orbfuse.passes(
        OBSERVER / "old.tle", sensors=OBSERVER / "sensors.csv", start="2025-04-22"
    )
    assert orbfuse.passes(TLE, sensors=sites, start=start).passes == expected.passes != []
    made = orbfuse.propagate(Satrec.twoline2rv(*LINES), hours=1, start=np.datetime64(start))
    verdicts = orbfuse.validate([made, table(), sites, b"nonsense"])
    assert [verdict.type for verdict in verdicts] == ["oem", "tdm", "sensors", None]
    scenario = tomllib.loads((OBSERVER / "scenario.toml").read_text()) | {"duration_hours": 3}
    assert orbfuse.simulate(scenario, out=tmp_path)["measurements"] == 7


def test_a_recording_as_arrays_or_bytes(tmp_path):
    folder = ROOT / "examples/northern-cross"
    scenario = tomllib.loads((folder / "observation-1.toml").read_text()) | {"spectrograms": False}
    scenario |= {name: folder / scenario[name] for name in ("orbit", "sensors")}
    orbfuse.radar_simulate(scenario, out=tmp_path)
    file = tmp_path / "recording.npz"
    expected, *others = (
        orbfuse.detect(given, sensors=folder / "sensors.csv")["echoes"]
        for given in (file, dict(np.load(file)), file.read_bytes())
    )
    assert len(expected) == 1 and others == [expected] * 2


def test_space_weather_as_a_table():
    file = ROOT / "tests/fusion/dynamics/space-weather.csv"
    weather = [
        orbfuse.load(TLE, space_weather=given)._environment.earth.space_weather.values
        for given in (file, pd.read_csv(file))
    ]
    assert len(weather[0]) and np.array_equal(*weather, equal_nan=True)


def with_a_nan():
    tdm = built_by_hand()
    records = replace(tdm.segments[0].records, value=tdm.segments[0].records.value * np.nan)
    return replace(tdm, segments=(replace(tdm.segments[0], records=records),))


Row = namedtuple("Row", "a b")


@pytest.mark.parametrize(
    ("call", "reason", "words"),
    [
        (lambda: compared(3.5), "ARGUMENT_INVALID", "<tracking>: A value of type float"),
        (lambda: compared(np.zeros((3, 3))), "ARGUMENT_INVALID", "a table with headings"),
        (lambda: compared([Row(1, 2)]), "FORMAT_UNKNOWN", "<tracking>:1"),
        (lambda: compared(table()[:0]), "DATA_MISSING", "no measurement"),
        (lambda: compared({"time_utc": [1, 2], "range_m": [1]}), "TABLE_RAGGED", "range_m has 1"),
        (lambda: compared("no such file"), "FILE_UNREADABLE", "no such file"),
        (lambda: compared(with_a_nan()), "NOT_A_NUMBER", ""),
        (lambda: compared(sensors=[{"id": "A"}]), "COLUMN_MISSING", "<sensors>:1"),
        (lambda: compared(sensors=orbfuse.load(TLE)), "ARGUMENT_INVALID", "no sensors"),
        (lambda: compared(config={"filtre": {}}), "SETTING_UNKNOWN", "Write filter"),
        (lambda: compared(config=5), "ARGUMENT_INVALID", "<config>"),
        (lambda: compared(sensor_id=["A"]), "ARGUMENT_INVALID", "sensor_id cannot be ['A']"),
        (lambda: compared(output=5), "ARGUMENT_INVALID", "Give a path"),
        (lambda: orbfuse.fuse(NIGHT, method="kalman"), "METHOD_UNKNOWN", "uskf, batch"),
        (lambda: orbfuse.fuse(NIGHT, progress=True), "ARGUMENT_INVALID", "a function"),
        (lambda: orbfuse.propagate(TLE, hours="3"), "ARGUMENT_INVALID", "a number"),
        (lambda: orbfuse.propagate(TLE, hours=1, start=["now"] * 2), "TIME_UNREADABLE", "2 times"),
        (lambda: orbfuse.load(Satrec.twoline2rv(*LINES, WGS84)), "THEORY_UNSUPPORTED", "WGS 72"),
        (lambda: orbfuse.load(PRIORS), "OBJECT_UNCLEAR", "with object_id"),
        (lambda: orbfuse.load(NIGHT), "ORBIT_MISSING", "Give a TLE"),
        (lambda: orbfuse.load(None), "ORBIT_MISSING", "Give a TLE"),
        (lambda: all_tai_ns(2460790.5), "TIME_UNREADABLE", "2460790.5 is not a time"),
        (lambda: all_tai_ns(["2025-04-24T23:59:60"]), "TIME_UNREADABLE", "23:59:60"),
        (lambda: all_tai_ns(pd.NaT), "TIME_UNREADABLE", "missing"),
        (lambda: all_tai_ns(np.datetime64("2600-01-01")), "TIME_OUT_OF_RANGE", "year"),
        (
            lambda: compared({"time_tai": Time(["2025-04-24"]), "range_m": [1e6]}),
            "TIME_SYSTEM_TWICE",
            "time_tai",
        ),
    ],
)
def test_a_wrong_argument_is_refused_in_plain_words(call, reason, words):
    with pytest.raises(OrbfuseError) as refusal:
        call()
    assert refusal.value.problem.reason == reason
    assert words in str(refusal.value)


def test_a_bad_row_is_named_by_its_line():
    rows = table().astype({"ra_deg": object})
    rows.loc[3, "ra_deg"] = "cloud"
    found = orbfuse.residuals(rows, orbit=PRIORS, sensors=SENSORS)
    assert any(text.startswith("<tracking>:5: ra_deg is 'cloud'") for text in found["warnings"])
