"""Names belong to centres, so that one's slip spoils nothing of another's."""

from dataclasses import replace

import pytest

import orbfuse_ccsds as ccsds
from orbfuse_fusion.exchange.comparison import contradict, elements_of
from tests.server.support import (
    exchange,
    network,
    range_batch,
    range_tdm,
    read,
    refused,
    renamed_prior,
    running,
    site,
    states,
    tle,
)

GEO = {"revolutions": 1.0027}


@pytest.fixture
def parties(service):
    with exchange(*service) as found:
        yield found


@pytest.fixture
def idle(tmp_path, monkeypatch):
    """The same, of a server that runs no jobs, for tests that look at no orbit."""
    monkeypatch.setattr("orbfuse_server.store.queue.next_job", lambda *_: None)
    with running(tmp_path) as service, exchange(*service) as found:
        yield found


def unnumbered(designator, **orbit):
    omm = ccsds.read_bytes(tle(1, designator, **orbit)).messages[0]
    return ccsds.write(replace(omm, tle=replace(omm.tle, norad_cat_id=None))).text.encode()


def revolutions(client, label):
    return round(read(client.pull(label, "omm")).elements.mean_motion_rev_day)


def reasons(problems):
    return [problem.reason for problem in problems]


def test_a_wrong_designator_renames_no_object_of_another_centre(parties):
    north, south, public = parties["North"], parties["South"], parties["public"]
    north.push(unnumbered("11014A"))

    slip = south.push(tle(40000, "11014A", **GEO))
    north.wait()

    assert reasons(slip.orbit_warnings) == ["DESIGNATOR_TAKEN"]
    assert [(o.id, o.designator) for o in public.objects(contested=True)] == [("40000", "")]
    assert (revolutions(public, "2011-014A"), revolutions(public, "40000")) == (15, 1)

    south.withdraw(slip.message.name)
    north.wait()
    assert (public.object("11014A").id, revolutions(public, "2011-014A")) == ("2011-014A", 15)
    assert public.status().conflict_count == 0


def test_a_withdrawal_undoes_the_names_that_a_message_gave(idle):
    north, south = idle["North"], idle["South"]
    north.push(unnumbered("11014A"))
    numbered = south.push(b"MISNAMED\n" + tle(40000, "11014A", day=80.6, anomaly_deg=194))
    assert [(o.id, o.display_name) for o in north.objects()] == [("40000", "MISNAMED")]

    south.withdraw(numbered.message.name)

    assert [(o.id, o.display_name) for o in north.objects()] == [("2011-014A", "")]
    for label in ("40000", "MISNAMED"):
        with refused("NOT_FOUND", "OBJECT_NOT_FOUND"):
            north.object(label)


def test_a_wrong_designator_that_came_first_takes_no_tracks_of_its_owner(idle):
    north, south = idle["North"], idle["South"]
    slip = south.push(tle(40000, "11014A", **GEO))
    north.import_sensors(site("A"))
    north.push(tle(37386, "11014A"))

    north.push(range_tdm(object_id="2011-014A"))
    assert [track.object_id for track in north.tracks()] == ["37386"]

    south.withdraw(slip.message.name)
    assert south.object("2011-014A").id == "37386"
    assert south.object("37386").designator == "2011-014A"


@pytest.mark.parametrize("designator", ["98067A", "99001B", ""])
def test_a_misnumbered_tle_is_held_and_shown(parties, designator):
    north, south, public = parties["North"], parties["South"], parties["public"]
    good = north.push(tle(25544, "98067A"))

    slip = south.push(b"OTHER\n" + tle(25544, designator, day=81.5, **GEO))
    north.wait()

    assert (slip.held_orbit_count, reasons(slip.orbit_warnings)) == (1, ["ORBIT_CONTRADICTED"])
    assert revolutions(public, "25544") == 15
    found = public.object("25544")
    assert (found.display_name, found.conflicts[0].source) == ("", slip.message.name)

    north.withdraw(good.message.name)
    north.wait()
    assert (revolutions(public, "25544"), public.status().conflict_count) == (1, 0)


def test_an_administrator_settles_a_conflict_and_one_centre_has_none(idle):
    north, south = idle["North"], idle["South"]
    raised = tle(25544, "98067A", day=81.5, **GEO)
    north.push(tle(25544, "98067A"))
    assert south.push(raised).held_orbit_count == 1

    idle["boss"].push(raised)
    assert south.push(raised).held_orbit_count == 0

    north.push(tle(50000, "21001A"))
    own = north.push(tle(50000, "21001A", day=81.5, **GEO))
    assert (own.held_orbit_count, reasons(own.orbit_warnings)) == (0, ["ORBIT_CONTRADICTED"])


def test_two_centres_analyst_objects_stay_apart_until_they_are_linked(idle):
    north, south, public = idle["North"], idle["South"], idle["public"]
    north.push(tle(80001))
    for centre in (north, south):
        centre.import_sensors(site("A"))
        centre.push(range_tdm(object_id="80001"))
    assert (states(north), states(south)) == (["accepted"], ["waiting"])

    assert reasons(south.push(tle(80001)).orbit_warnings) == ["LABEL_SHARED"]

    def objects_of_tracks():
        return [track.object_id for centre in (north, south) for track in centre.tracks()]

    assert objects_of_tracks() == [c.object("80001").id for c in (north, south)]
    assert objects_of_tracks() == ["80001", "South/80001"]
    assert [
        public.object(name).id for name in ("North/80001", "south/80001")
    ] == objects_of_tracks()

    link = south.create_link("80001", object_id="North/80001")
    assert objects_of_tracks() == ["80001", "80001"]
    assert not list(north.links())
    with refused("NOT_FOUND", "LINK_NOT_FOUND"):
        north.undo_link(link.name)

    south.undo_link(link.name)
    assert objects_of_tracks() == ["80001", "South/80001"]
    assert states(idle["boss"]) == ["accepted", "accepted"]
    assert [(one.label, one.HasField("undo_time")) for one in south.links()] == [("80001", True)]


def test_an_analyst_number_is_linked_to_a_catalogued_object(idle):
    south = idle["South"]
    idle["North"].push(tle(25544, "98067A"))
    south.import_sensors(site("A"))
    south.push(tle(80001))
    south.push(range_tdm(object_id="80001"))

    link = south.create_link("80001", object_id="25544")
    assert [track.object_id for track in south.tracks()] == ["25544"]
    assert idle["North"].object("25544").id == "25544"

    south.undo_link(link.name)
    assert [(t.object_id, t.waiting_reason.reason) for t in south.tracks()] == [("80001", "")]


def test_the_number_that_the_server_gives_lasts_and_takes_tracks(idle):
    north, south = idle["North"], idle["South"]
    north.import_sensors(site("A"))
    north.push(unnumbered("11014A"))
    number = north.object("11014A").analyst_number
    north.push(tle(number) + tle(25544))
    north.push(range_tdm(object_id=str(number)))

    south.push(tle(number, **GEO))

    assert [track.object_id for track in north.tracks()] == ["2011-014A"]
    numbers = {found.id: found.analyst_number for found in north.objects()}
    assert numbers.pop(f"South/{number}") not in (0, number)
    assert numbers == {"25544": 0, "2011-014A": number}


@pytest.mark.parametrize("label", ["90002", "DEBRIS-1"])
def test_a_provisional_label_is_shared_only_while_the_orbits_agree(idle, label):
    north, south = idle["North"], idle["South"]
    south.import_sensors(site("A"))
    north.push(renamed_prior(label))
    south.push(renamed_prior(label, format="kvn"))
    south.push(range_tdm(object_id=label))
    assert [found.id for found in north.objects()] == [label]

    other = network()["priors/90003.opm"].replace(b"90003", label.encode())
    name = south.push(other).message.name
    assert [track.object_id for track in south.tracks()] == [f"South/{label}"]

    south.withdraw(name)
    assert [(t.object_id, t.waiting_reason.reason) for t in south.tracks()] == [(label, "")]


@pytest.mark.parametrize("number", [37820, 52388, 58704, 59630])
def test_no_real_tle_contradicts_an_earlier_one_down_to_reentry(cases, number):
    given = ccsds.read_file(cases / "reentry" / f"{number}.tle").messages
    history = sorted(map(elements_of, given))
    assert all(history)
    for step in (1, 5, 25):
        assert not any(map(contradict, history, history[step:]))


def test_the_comparison_allows_for_a_frame_that_turns(fused):
    inertial, fixed, other = (
        elements_of(read(fused.pull(name, kind, frame=frame)))
        for name, kind, frame in [
            ("90002", "opm", ""),
            ("90002", "oem", "ITRF"),
            ("90003", "opm", ""),
        ]
    )
    assert (contradict(inertial, fixed), contradict(inertial, other)) == (False, True)


def test_two_sensors_of_one_name_keep_their_own_data(idle):
    north, south, boss = idle["North"], idle["South"], idle["boss"]
    north.push(tle(25544))
    north.import_sensors(site("TEL1", 40))
    southern = idle.join("sensor", "TEL1", "southern", centre="South")
    northern = idle.join("sensor", "TEL1", "northern")
    assert idle.tokens["northern"].centre == "North"

    early = southern.push(range_tdm("TEL1", "25544"))
    assert (reasons(early.waiting_reasons), states(north)) == (["SENSOR_UNKNOWN"], [])
    boss.import_sensors(site("TEL1", -30), centre="South")
    own = northern.push(range_tdm("TEL1", "25544", minute=9))

    for client, latitude_deg, sent in ((north, 40, own), (south, -30, early)):
        assert [(s.id, s.latitude_deg, s.measurement_count) for s in client.sensors()] == [
            ("TEL1", latitude_deg, 3)
        ]
        assert [(t.message, t.sensor_id) for t in client.tracks()] == [(sent.message.name, "TEL1")]
        assert len(read(client.measurements(sensor_id="TEL1")).segments) == 1
    assert [message.name for message in southern.messages()] == [early.message.name]
    with southern.stream("night") as stream:
        stream.send(range_batch("TEL1", "unknown"))
    assert northern.stream("night").acknowledged == 0

    north.update_sensor("TEL1", shared=True)
    assert sorted(sensor.id for sensor in south.sensors()) == ["North/TEL1", "TEL1"]
    assert "PARTICIPANT_1 = North/TEL1" in south.measurements(sensor_id="North/TEL1")
    assert reasons(boss.push(range_tdm("TEL1", "25544", 20)).waiting_reasons) == [
        "SENSOR_AMBIGUOUS"
    ]
    assert boss.push(range_tdm("TEL1", "25544", 30), centre="South").accepted_track_count == 1
    with refused("INVALID_ARGUMENT", "SENSOR_AMBIGUOUS"):
        boss.create_token("sensor", "TEL1")


def test_a_site_of_no_known_centre_is_not_given_to_the_first_to_import_its_name(idle):
    north, south = idle["North"], idle["South"]
    north.push(tle(25544))
    southern = idle.join("sensor", "TEL1")
    name = southern.push(range_tdm("TEL1", "25544")).message.name

    north.import_sensors(site("TEL1", 40))
    assert (states(southern), states(north), list(southern.sensors())) == (["waiting"], [], [])
    south.import_sensors(site("TEL1", -30))

    for wrong, right in ((south, north), (north, south)):
        centre = "North" if right is north else "South"
        idle["boss"].update_token(idle.tokens["TEL1"].name, centre=centre)
        assert (states(right), states(wrong)) == (["accepted"], [])
        assert [c.sensor("TEL1").measurement_count for c in (right, wrong)] == [3, 0]

    assert south.download(name) == range_tdm("TEL1", "25544")
    with refused("NOT_FOUND", "MESSAGE_NOT_FOUND"):
        north.withdraw(name)
    assert south.withdraw(name).HasField("withdraw_time")


def test_with_one_centre_a_token_needs_no_centre(idle):
    idle["boss"].revoke_token(idle.tokens["South"].name)
    idle["North"].push(tle(25544))
    idle.join("sensor", "TEL1").push(range_tdm("TEL1", "25544"))

    idle["North"].import_sensors(site("TEL1"))

    assert states(idle["North"]) == ["accepted"]


def test_an_administrator_makes_two_sensors_one_and_parts_them_again(idle):
    boss = idle["boss"]
    boss.push(tle(25544))
    boss.import_sensors(site("TEL1"), centre="North")
    boss.push(range_tdm("TEL1", "25544"))
    idle["South"].import_sensors(site("TEL1"))
    idle["South"].push(range_tdm("TEL1", "25544", minute=5))
    with refused("PERMISSION_DENIED", "LINK_NOT_ALLOWED"):
        idle["South"].create_link("TEL1", sensor_id="TEL1")

    link = boss.create_link("TEL1", centre="South", sensor_id="North/TEL1")
    assert [(s.centre, s.measurement_count) for s in boss.sensors()] == [("North", 6)]

    boss.undo_link(link.name)
    assert [(s.centre, s.measurement_count) for s in boss.sensors()] == [("North", 3), ("South", 3)]


def test_an_administrators_import_takes_no_sensor_from_a_centre(idle):
    boss = idle["boss"]
    boss.import_sensors(site("TEL1", 40))
    boss.import_sensors(site("TEL1", -30), centre="South")
    boss.import_sensors(site("TEL1", 40), centre="North")
    with refused("INVALID_ARGUMENT", "SENSOR_AMBIGUOUS"):
        boss.import_sensors(site("TEL1", 5))
    with refused("ALREADY_EXISTS", "NAME_TAKEN"):
        boss.update_sensor("South/TEL1", centre="North")

    boss.import_sensors(site("TEL1", 40.001))
    boss.import_sensors(site("South/TEL1", 30))

    assert [(s.id, s.centre, s.latitude_deg) for s in boss.sensors()] == [
        ("TEL1", "North", 40.001),
        ("South/TEL1", "South", 30),
    ]


def test_two_sensors_of_one_name_are_calibrated_apart(parties):
    files = network()
    rows = files["sensors.csv"].splitlines(keepends=True)
    for name, content in files.items():
        if name.startswith(("priors/", "reference/")):
            parties["boss"].push(content, reference=name.startswith("reference/"))
    for centre, row, name in (("North", rows[1], b"A"), ("South", rows[2], b"B")):
        parties[centre].import_sensors(rows[0] + b"TEL1" + row[1:])
        tracking = next(c for n, c in files.items() if "tracking/" in n and b"_1 = " + name in c)
        parties[centre].push(tracking.replace(b"T_1 = " + name, b"T_1 = TEL1"))
    parties["boss"].wait()

    for centre, bias_m in (("North", 80), ("South", -40)):
        summary = parties[centre].sensor_summary("TEL1")
        assert summary["range_bias_m"] == pytest.approx(bias_m, abs=6)
        assert summary["chain"][-1:] == ["TEL1"]
        assert {one.sensor_id for one in parties[centre].residuals("90002")} == {"TEL1"}
        assert "~" not in parties[centre].measurements(calibrated=True)
