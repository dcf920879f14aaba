"""A catalogue over time: later orbits, plans, arcs, wrong dates, and a window that moves on."""

import json
import random

import pytest

import orbfuse
from orbfuse_api.v1.orbits_pb2 import Arc
from orbfuse_fusion.earth.time import parse_utc
from orbfuse_fusion.jobs.simulated_files import simulated_files
from tests.server.histories import HOUR_NS, NAME, RADAR, START, History, history, utc
from tests.server.support import FORCES, read, refused, running, sigmas_apart, site, tle
from tests.server.test_fusion import Recorder
from tests.simulation import scenarios

BURN = ((30, 0.5),)


def push(client, *contents):
    replies = [client.push(content) for content in contents]
    client.wait()
    return replies[-1]


def begin(client, of, hours=24):
    client.import_sensors(of.sensors)
    push(client, of.prior, of.tracks(last=hours))


def reasons(problems):
    return [problem.reason for problem in problems]


def plans(client):
    entries = json.loads(client.orbit(NAME).summary_json).get("plans", [])
    hours = ((parse_utc(entry["ignition"]) - parse_utc(START)) / HOUR_NS for entry in entries)
    return [(round(at, 2), entry["state"]) for at, entry in zip(hours, entries, strict=True)]


def miss_at(client, of, hours):
    return of.miss(client.pull(NAME, "opm", start=utc(hours)))


def fused(of, tracks, *priors, **filter):
    config = {"forces": FORCES, "filter": filter}
    return orbfuse.fuse(tracks, prior=list(priors), sensors=of.sensors, config=config)


def test_newer_element_sets_take_the_place_of_old_tracking(client, cases, tmp_path):
    lines = [
        x for x in (cases / "reentry/37820.tle").read_text().splitlines() if x[:2] in ("1 ", "2 ")
    ]
    sets = ["\n".join([*lines[n : n + 2], ""]).encode() for n in range(0, 240, 2)]
    (tmp_path / "first.tle").write_bytes(sets[0])
    start = str(read(sets[0].decode()).elements.epoch)[:19]
    radar = scenarios.RADAR | {"step_s": 30, "min_elevation_deg": 5}
    scenario = scenarios.tables([{"tle_file": str(tmp_path / "first.tle")}], [radar], start=start)
    orbfuse.simulate(scenario, out=tmp_path / "day")
    client.import_sensors(tmp_path / "day/sensors.csv")
    push(client, sets[0], tmp_path / "day/tracking/RADAR.tdm")
    assert client.orbit("37820").status == "converged"

    latest = max(sets, key=lambda text: text[18:32])
    push(client, b"".join(sets[1:]))

    assert client.orbit("37820").status == "prior"
    assert client.pull("37820").splitlines()[-2:] == latest.decode().splitlines()


@pytest.mark.parametrize("kind", ["opm", "oem"])
def test_a_planned_burn_enters_the_prediction_and_is_seen_to_be_flown(client, kind):
    true = history(burns=BURN)
    begin(client, true)
    assert miss_at(client, true, 40)[0] > 10_000
    plan = true.opm(22, BURN) if kind == "opm" else true.oem(22, 60)

    name = push(client, plan).message.name

    miss_m, sigmas = miss_at(client, true, 40)
    assert (miss_m < 500, sigmas < 2) == (True, True)
    assert plans(client) == [(30, "planned")]
    assert name in client.orbit(NAME).messages
    alone = fused(true, true.tracks(last=24), true.prior, plan)
    assert sigmas_apart(alone.product(NAME, "opm"), client.pull(NAME, "opm")) < 0.1
    assert len(read(alone.product(NAME, "opm")).manoeuvres) == 1

    push(client, true.tracks(24))
    assert (client.orbit(NAME).status, plans(client)) == ("converged", [(30, "flown")])
    assert "MANOEUVRE_FOUND" not in reasons(client.orbit(NAME).warnings)


def test_a_plan_is_replaced_cancelled_or_seen_not_to_be_flown(client):
    true = history()
    begin(client, true)
    push(client, true.opm(12, [(28, 0.3)], created=utc(1)), true.opm(12, BURN))
    assert plans(client) == [(28, "planned")]
    push(client, true.opm(13, originator="A RADAR"))
    assert plans(client) == [(28, "planned")]
    cancellation = push(client, true.opm(14)).message.name
    assert plans(client) == []

    client.withdraw(cancellation)
    push(client, true.tracks(24))

    orbit = client.orbit(NAME)
    assert (orbit.status, plans(client)) == ("converged", [(28, "not_flown")])
    assert {"PLAN_NOT_FLOWN", "MANOEUVRE_FOUND"} & {*reasons(orbit.warnings)} == {"PLAN_NOT_FLOWN"}
    assert miss_at(client, true, 60)[1] < 3


def test_a_plan_moves_an_object_that_has_only_elements(client):
    true = history(burns=BURN)
    push(client, true.opm(12, BURN), true.tle(20))
    assert plans(client) == [(30, "planned")]
    # The burn moves it by 40 km by then.
    assert miss_at(client, true, 42)[0] < 8000


def test_a_later_orbit_checks_a_fit_and_replaces_it_only_if_it_knows_better(client):
    quiet, moved = history(), history(burns=BURN)
    begin(client, quiet)
    push(client, quiet.tle(60))
    assert client.orbit(NAME).status == "converged"
    assert miss_at(client, quiet, 70)[1] < 3

    push(client, moved.opm(62))
    orbit = client.orbit(NAME)
    assert (orbit.status, "LATER_ORBIT_DIFFERS" in reasons(orbit.warnings)) == ("prior", True)
    assert miss_at(client, moved, 70)[0] < 100

    given = quiet, quiet.tracks(last=24), quiet.prior, moved.opm(62)
    assert moved.miss(fused(*given).product(NAME, "opm"))[0] < 100
    assert fused(*given, later_orbits=False).summary["objects"][NAME]["status"] == "converged"


@pytest.mark.parametrize(("longitude_deg", "hours"), [(31, 1), (60, 24)])
def test_an_object_that_was_relocated_unseen_begins_a_new_arc(client, longitude_deg, hours):
    before, after = history(), history(hours, longitude_deg=longitude_deg, start=utc(240))
    begin(client, before)

    push(client, after.opm(240))
    assert miss_at(client, after, 250)[0] < 100
    push(client, after.tracks())

    orbit = client.orbit(NAME)
    assert (orbit.status, "ARC_RESTARTED" in reasons(orbit.warnings)) == ("converged", True)
    assert miss_at(client, after, 260)[1] < 3
    arcs = client.arcs(NAME).arcs
    assert [arc.cause for arc in arcs] == [Arc.CAUSE_CONTRADICTED, Arc.CAUSE_FIRST_TRACK]
    assert client.sensor_summary("A")["trust"] != "suspect"


def test_a_prior_that_the_tracks_contradict_gives_way_to_the_next():
    true, wrong = history(), history(longitude_deg=60)

    result = fused(true, true.tracks(last=24), wrong.opm(12), true.prior)

    assert result.summary["objects"][NAME]["status"] == "converged"
    assert true.miss(result.product(NAME, "opm"))[1] < 3
    assert any("so the fit starts from" in warning for warning in result.summary["warnings"])


def test_an_operator_restarts_an_arc_and_takes_that_back(client):
    true = history()
    begin(client, true, 48)
    whole = client.orbit(NAME).measurement_count
    push(client, true.opm(23))

    (arc, _) = client.restart_arc(NAME).arcs
    client.wait()
    assert (arc.cause, arc.start_epoch[:19]) == (Arc.CAUSE_OPERATOR, utc(23))
    assert client.orbit(NAME).measurement_count == pytest.approx(whole / 2, rel=0.1)

    client.restart_arc(NAME, arc.start_epoch, undo=True)
    client.wait()
    assert client.orbit(NAME).measurement_count == whole
    with refused("FAILED_PRECONDITION", "NOTHING_TO_UNDO"):
        client.restart_arc(NAME, undo=True)
    with refused("INVALID_ARGUMENT", "DATE_IN_FUTURE"):
        client.restart_arc(NAME, "2099-01-01")


def test_an_archive_and_wrong_dates_leave_the_present_orbit(client):
    true, archive = history(), history(hours=12, start="2021-03-20T12:00:00")
    begin(client, true)
    before = client.pull(NAME, "opm")
    night = true.tracks(last=9)

    for content, reason in (
        (archive.prior, "BEFORE_THE_WINDOW"),
        (archive.tracks(), "BEFORE_THE_WINDOW"),
        (night.replace(b"2024-", b"2025-"), "PRIOR_TOO_FAR"),
        (night.replace(b"2024-", b"2049-"), "PRIOR_TOO_FAR"),
    ):
        assert reasons(push(client, content).unused_reasons) == [reason]
        assert sigmas_apart(client.pull(NAME, "opm"), before) < 0.02
    assert client.orbit(NAME).status == "converged"


def test_a_rejected_track_does_not_set_the_epoch(client):
    true = history()
    begin(client, true)
    epoch = client.orbit(NAME).epoch
    other = {
        "id": NAME,
        "elements": {"semi_major_axis_km": 26_560, "inclination_deg": 40, "mean_anomaly_deg": 30},
    }
    radar = RADAR | {"id": "A", "latitude_deg": 40}
    run = scenarios.run([other], [radar], duration_hours=1, start=utc(72))
    stray = dict(simulated_files(run))["tracking/A.tdm"].encode()

    push(client, stray)

    assert (client.orbit(NAME).epoch, client.orbit(NAME).status) == (epoch, "suspect")


@pytest.mark.parametrize(("year", "reason"), [("49", "DATE_IN_FUTURE"), ("25", "DATE_IN_DOUBT")])
def test_a_mistyped_element_set_does_not_beat_the_good_ones(client, year, reason):
    def on(day, year="24"):
        return tle(7, revolutions=1.0027, day=80.5 + day, anomaly_deg=10 + 0.972 * day, year=year)

    push(client, b"".join(map(on, range(5))))
    assert reasons(push(client, on(5, year)).unused_reasons) == [reason]
    push(client, b"".join(map(on, range(6, 40))))

    assert read(client.pull("7")).elements == read(on(39).decode()).elements
    # A year's silence is no slip, if the orbit could not be last year's.
    later = tle(7, revolutions=1.0027, day=300.5, year="25")
    assert not push(client, later).unused_reasons
    assert read(client.pull("7")).elements == read(later.decode()).elements


def test_a_window_bounds_each_run_whatever_the_order(tmp_path):
    true, options = history(hours=24 * 8), {"window_passes": 12, "smoothing_days": 1}
    days = [true.tracks(24 * day, 24 * day + 24) for day in range(8)]
    worker, opms, sizes = Recorder(), [], []
    with running(tmp_path / "daily", lambda: worker, **options) as (_, client):
        begin(client, true)
        for day in days[1:]:
            worker.tasks.clear()
            push(client, day)
            runs = [task.objects[0] for task in worker.tasks]
            sizes.append(max(len(run.tracks) + sum(map(len, run.lead_in)) for run in runs))
        opms.append(client.pull(NAME, "opm"))
        assert "started_from_fit_of" in client.orbit(NAME).summary_json

        version = client.orbit(NAME).version
        client.run_job()
        client.wait()
        assert client.orbit(NAME).version == version

    random.Random(0).shuffle(days)
    with running(tmp_path / "shuffled", **options) as (_, client):
        client.import_sensors(true.sensors)
        push(client, *days, true.prior)
        opms.append(client.pull(NAME, "opm"))

    assert max(sizes[2:]) == min(sizes[2:])
    assert sigmas_apart(*opms) < 0.1
    assert true.miss(opms[0])[1] < 3


def test_a_reference_that_comes_late_calibrates_the_tracks_of_its_time(tmp_path):
    radar = scenarios.RADAR | {"step_s": 60, "track_s": 180, "revisit_s": 43_200}
    radar["range_bias_m"] = {"value": 80, "sigma": 100}
    rare = radar | {"id": "RARE", "until_hours": 1}
    run = scenarios.run([scenarios.GEO], [radar, rare], duration_hours=24 * 17)
    true = History({name: text.encode() for name, text in simulated_files(run)})
    with running(tmp_path, window_passes=3, smoothing_days=1) as (_, client):
        begin(client, true, 24 * 17)
        assert not client.push(true.oem(0, 72, 1800), reference=True).unused_reasons
        client.wait()

        for entry in map(client.sensor_summary, ("RADAR", "RARE")):
            assert abs(entry["range_bias_m"] - 80) < 3 * entry["range_bias_sigma_m"] < 45
        assert client.orbit(NAME).epoch > utc(24 * 16)


def test_a_sensor_that_moves_keeps_its_old_row_for_its_old_tracks(client, tmp_path):
    old, new = history(), history(latitude_deg=40.002)
    tracks = [old.tracks(last=24), new.tracks(24)]
    heading, *rows = new.sensors.decode().splitlines()
    dated = f"{heading},valid_from\n{rows[0]},{utc(23.9)}\n".encode()
    begin(client, old)
    before = client.pull(NAME, "opm")

    (warning,) = client.import_sensors(new.sensors).warnings
    client.wait()
    assert (warning.reason, "222" in warning.cause) == ("OLD_TRACKS_REINTERPRETED", True)
    assert sigmas_apart(client.pull(NAME, "opm"), before) > 0.1

    assert not client.import_sensors(dated).warnings
    client.wait()
    assert sigmas_apart(client.pull(NAME, "opm"), before) < 0.02
    push(client, tracks[1])
    assert client.orbit(NAME).status == "converged"
    assert old.miss(client.pull(NAME, "opm"))[1] < 3
    assert {residual.sensor_id for residual in client.residuals(NAME)} == {"A", "B"}
    assert "until" not in client.measurements(calibrated=True)

    # An old script's rows are those of their own time, and change nothing.
    for file in (old.sensors, new.sensors):
        assert not client.import_sensors(file).warnings
        assert client.status().settled
    assert [row.latitude_deg for row in client.sensor("A").earlier] == [40]

    both = dated + "".join(f"{row},\n" for row in old.sensors.decode().splitlines()[1:]).encode()
    alone = orbfuse.fuse(tracks, prior=old.prior, sensors=both, config={"forces": FORCES})
    assert sigmas_apart(alone.product(NAME, "opm"), client.pull(NAME, "opm")) < 0.1
    alone.write(tmp_path / "out")
    assert (tmp_path / "out/learned_sensors.csv").read_text().count("\nA,") == 2


def test_a_correction_is_not_warned_of_and_a_date_bars_earlier_tracks(client):
    true = history()
    begin(client, true, 5)
    assert not client.import_sensors(site("A", 41), correction=True).warnings

    heading, *rows = true.sensors.decode().splitlines()
    late = f"{heading},valid_from\n{rows[0]},2024-04-01\n{rows[1]},\n"
    result = orbfuse.fuse(true.tracks(last=5), prior=true.prior, sensors=late.encode())
    assert list(result.summary["sensors"]) == ["B"]
    assert "SENSOR_NOT_YET_VALID" in result.summary["unused"]
    with refused("INVALID_ARGUMENT", "CELL_INVALID"):
        client.import_sensors(late.replace("2024-04-01", "1 April").encode())


def test_burns_that_add_up_beyond_the_largest_do_not_pass_for_converged():
    true, far = history(), history(1, longitude_deg=-35, start=utc(48))

    result = fused(true, [true.tracks(last=24), far.tracks()], true.prior)

    entry = result.summary["objects"][NAME]
    assert entry["status"] != "converged"
    assert "largest_manoeuvre_m_s" in entry["reason"]
