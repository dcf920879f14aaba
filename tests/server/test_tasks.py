"""A sensor's tasks, from the service's catalogue."""

import csv
import io
import itertools
import json
from datetime import datetime

import numpy as np
import pytest
from skyfield.api import EarthSatellite, load, wgs84
from skyfield.framelib import itrs
from sqlalchemy import insert, select, update

from orbfuse_api.plain import plain
from orbfuse_server.service import tasking
from orbfuse_server.service.access import authenticate
from orbfuse_server.store import schema
from tests.server.support import read, refused, tle
from tests.server.web.support import console

START = "2024-03-20T20:00:00"
SCALE, PLACE = load.timescale(), wgs84.latlon(40, 10, 300)
SENSORS = b"""id,latitude_deg,longitude_deg,height_m,angle_sigma_arcsec,range_sigma_m,\
wavelength_nm,min_elevation_deg,azimuth_rate_deg_s,elevation_rate_deg_s,transmitter,power_w
SCOPE,40,10,300,1,,,20,,,,
TWIN,40.01,10,300,1,,,20,,,,
LASER,40,10,300,,0.02,532,25,0.4,0.4,,
ECHO,41,11,0,,10,,,,,SENDER,
SENDER,44,5,0,,,,,,,,
BROKEN,42,12,0,,10,,,,,,1000
"""
HIGH = {
    str(40_000 + n): tle(40_000 + n, revolutions=1.0027, anomaly_deg=220 + 5 * n) for n in range(12)
}
LOW = {
    str(50_000 + n): tle(50_000 + n, "92070B" * (n == 0), revolutions=9 + n / 3, anomaly_deg=50 * n)
    for n in range(6)
}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with console(tmp_path_factory.mktemp("tasks")) as (server, client, web):
        client.import_sensors(SENSORS)
        client.push(b"".join([*HIGH.values(), *LOW.values()]))
        client.wait()
        yield server, client, web


@pytest.fixture
def store(site):
    """Lets a test say what fusion has found, and takes that back."""
    store = site[0].hub.store
    with store.write() as connection:
        connection.execute(update(schema.objects).values(create_us=0))
    yield store
    with store.write() as connection:
        connection.execute(update(schema.objects).values(reference=False, concern=None))
        connection.execute(update(schema.orbits).values(summary={}, reentry=None))
        connection.execute(update(schema.sensors).values(assessment=None))


def change(store, code, of_object=None, **of_orbit):
    objects, orbits = schema.objects, schema.orbits
    with store.write() as connection:
        if of_object:
            connection.execute(update(objects).where(objects.c.code == code).values(of_object))
        if of_orbit:
            number = select(objects.c.orbit).where(objects.c.code == code).scalar_subquery()
            connection.execute(update(orbits).where(orbits.c.id == number).values(of_orbit))


def set_stage(store, stage):
    row = {"sensor": "", "calibration": 0, "reason": "", "biases": [], "summary": {}}
    made = insert(schema.assessments).returning(schema.assessments.c.id)
    with store.write() as connection:
        number = connection.scalar(made, row | {"stage": stage, "create_us": 0})
        connection.execute(update(schema.sensors).values(assessment=number))


def by_priority(client, sensor, **options):
    found = client.tasks(sensor, 6, start=START, **options).tasks
    return sorted(found, key=lambda task: task.priority)


def satellite(name):
    return EarthSatellite(*(HIGH | LOW)[name].decode().splitlines(), ts=SCALE)


def at(*texts):
    return SCALE.from_datetimes([datetime.fromisoformat(f"{text}Z") for text in texts])


def look(name, *texts):
    elevation, azimuth, _ = (satellite(name) - PLACE).at(at(*texts)).altaz()
    return np.array([azimuth.degrees, elevation.degrees])


def test_a_slow_mount_can_fly_its_schedule_and_the_pointing_is_skyfields(site):
    found = site[1].tasks("LASER", 8, start=START, pointing=True)
    assert {task.object for task in found.tasks} >= {*list(LOW)[:2], *list(HIGH)[:2]}

    for earlier, later in itertools.pairwise(found.tasks):
        gap_s = (at(later.start)[0] - at(earlier.end)[0]) * 86_400
        turn = np.abs(look(later.object, later.start) - look(earlier.object, earlier.end))
        assert gap_s > max(60, np.minimum(turn, 360 - turn).max() / 0.4) - 0.1
    rows = list(csv.DictReader(io.StringIO(found.pointing_csv)))
    for task in found.tasks:
        own = [row for row in rows if task.start <= row["time"] <= task.end]
        assert {row["object"] for row in own} == {task.object}
        angles = look(task.object, *(row["time"] for row in own))
        given = [[float(row[key]) for row in own] for key in ("azimuth_deg", "elevation_deg")]
        assert angles == pytest.approx(np.array(given), abs=2e-3)
        assert angles[1].min() > 25 - 2e-3
        assert np.abs(np.diff(np.unwrap(angles, period=360))).max() < 0.4 * 5 * 1.01

    assert found.cpfs.keys() == {task.object for task in found.tasks}
    assert found.cpfs["50000"].splitlines()[1].startswith("H2 9207002 9999 50000 2024 03 20 19 ")
    (segment,) = read(found.cpfs["50000"]).segments
    texts = segment.states.epochs.texts()
    assert texts[4] < START < "2024-03-21T04:00:00.1" < texts[-5]
    # Skyfield is given no polar motion, which is 15 m here.
    theirs_km = satellite("50000").at(at(*texts)).frame_xyz(itrs).km.T
    assert segment.states.position_km == pytest.approx(theirs_km, abs=0.03)


def test_references_come_first_until_a_sensor_is_calibrated_and_then_what_is_urgent(site, store):
    client = site[1]
    assert [w.reason for w in client.tasks("SCOPE", 6, start=START).warnings] == [
        "NO_REFERENCE_IN_VIEW"
    ]
    change(store, "40000", {"reference": True})
    change(store, "40001", summary={"manoeuvres": [{"before": "2024-03-20T09:00:00.000"}]})
    change(store, "40002", reentry={"window_start": "2024-03-25T00:00:00", "window_end": ""})
    change(store, "40003", {"create_us": 2**60})
    change(store, "40004", summary={"manoeuvres": [{"before": "2024-03-15T09:00:00.000"}]})
    few = {"objects": list(HIGH)}
    tasks = by_priority(client, "SCOPE", **few)
    purposes = [purpose for purpose, _ in itertools.groupby(task.purpose for task in tasks)]
    assert (purposes[0], purposes[-1], purposes.count("reference")) == (
        "reference",
        "information",
        1,
    )
    assert (tasks[0].object, tasks[0].start[:19]) == ("40000", START)
    assert "unverified" in tasks[0].reason

    set_stage(store, "trusted")
    first = {}
    for name in ("SCOPE", "TWIN", "LASER", "ECHO"):
        tasks = by_priority(client, name, max_tracks=3, **few)
        assert len(tasks) == 3
        first |= {task.object: task.purpose for task in tasks if task.purpose != "information"}
    assert first == {"40001": "manoeuvred", "40002": "reentering", "40003": "new"}

    set_stage(store, "suspect")
    assert "suspect" in by_priority(client, "SCOPE")[0].reason


def test_an_old_orbit_is_about_to_be_lost_and_a_far_older_one_is_left_out(site, store):
    def purposes(start):
        found = site[1].tasks("LASER", 2, start=start, objects=["40005"]).tasks
        others = site[1].tasks("ECHO", 2, start=start, objects=["40005"]).tasks
        return {task.purpose for task in (*found, *others)}

    assert purposes("2024-03-21T12:00:00") == {"information"}
    assert "losing" in purposes("2024-04-10T12:00:00")
    late = site[1].tasks("LASER", 2, start="2025-01-01")
    assert not late.tasks
    assert [w.reason for w in late.warnings][:2] == ["ORBITS_STALE", "NOTHING_TO_TASK"]


def test_two_telescopes_side_by_side_share_out_the_objects(site, store):
    scope, twin = (by_priority(site[1], name, max_tracks=3) for name in ("SCOPE", "TWIN"))
    assert len({task.object for task in (*scope, *twin)}) >= 5
    scope, twin = (by_priority(site[1], name) for name in ("SCOPE", "TWIN"))
    for one, other in itertools.product(scope, twin):
        assert one.object != other.object or one.end < other.start or other.end < one.start


def test_a_fused_object_is_pointed_at_by_its_ephemeris(fused):
    # The span runs past the end of the prediction.
    found = fused.tasks("A", 12, start="2024-03-21T14:00:00", cpf=True, max_tracks=12)
    assert {task.object for task in found.tasks} == {"90001", "90002", "90003"}
    ours = read(found.cpfs["90002"]).segments[0].states
    first, *_, last = ours.epochs.texts()
    oem = read(fused.pull("90002", "oem", start=first, stop=last, step_s=300, frame="ITRF"))
    assert ours.position_km == pytest.approx(oem.segments[0].states.position_km, rel=0, abs=1e-5)


def test_the_command_and_the_urls_give_the_same(site, cli, tmp_path):
    server, client, web = site
    words = ["tasks", "laser", "--start", START, "--hours", 2, "--server", server.address]
    listed = json.loads(cli(*words, "--json", "--out", tmp_path).stdout)
    assert listed == [plain(task) for task in client.tasks("LASER", 2, start=START).tasks]
    assert {"object", "start", "end", "reason"} <= listed[0].keys()

    got = {e: web.get(f"/v1/tasks/LASER.{e}?start={START}&hours=2") for e in ("json", "csv", "cpf")}
    assert got["json"].json() == listed
    assert got["csv"].text == (tmp_path / "laser.pointing.csv").read_text()
    assert got["cpf"].text.count("H1 CPF") == len(list(tmp_path.glob("*.cpf"))) > 0
    for query in ("hours=soon", "hours=nan", "max_tracks=99999999999", "start=x", "track_s=0"):
        assert web.get(f"/v1/tasks/LASER.json?{query}").status_code == 400


@pytest.mark.parametrize(
    ("sensor", "options", "code", "reason"),
    [
        ("NOBODY", {}, "NOT_FOUND", "SENSOR_NOT_FOUND"),
        ("SENDER", {}, "INVALID_ARGUMENT", "SENSOR_ONLY_SENDS"),
        ("BROKEN", {}, "INVALID_ARGUMENT", "RADAR_INCOMPLETE"),
        ("SCOPE", {"hours": 1000}, "INVALID_ARGUMENT", "SPAN_INVALID"),
        ("SCOPE", {"objects": ["7"]}, "NOT_FOUND", "OBJECT_NOT_FOUND"),
    ],
)
def test_bad_requests_are_refused(site, sensor, options, code, reason):
    with refused(code, reason):
        site[1].tasks(sensor, start=START, **options)


def test_an_objects_next_passes_are_over_the_sensors_that_can_be_planned_for(site, monkeypatch):
    span = tasking._span
    monkeypatch.setattr(tasking, "_span", lambda hub, _, hours: span(hub, START, hours))
    passes = tasking.list_next_passes(authenticate(site[0].hub, "", "test", lambda: True), "50000")
    assert (
        {"LASER", "ECHO"}
        <= {entry["sensor"] for entry in passes}
        <= {"LASER", "ECHO", "SCOPE", "TWIN"}
    )
    assert passes == sorted(passes, key=lambda entry: entry["start"])
