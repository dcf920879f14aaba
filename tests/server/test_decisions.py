"""An operator's word on which object a track is of."""

import pytest

from orbfuse_api.plain import plain
from tests.server.support import (
    SENSORS_CSV,
    exchange,
    range_tdm,
    read,
    refused,
    running,
    states,
    tle,
)


@pytest.fixture
def client(folder):
    """A service with two catalogued objects and an analyst's. The orbits play no part."""
    with running(folder, tables={"correlation": {"automatic": False}}) as (_, client):
        client.import_sensors(SENSORS_CSV)
        for number in (11111, 22222, 80001):
            client.push(tle(number, revolutions=1.0027))
        yield client


def objects_of(client):
    return [(track.object_id, plain(track)["state"]) for track in client.tracks()][::-1]


def test_each_restore_undoes_one_decision_and_all_stay_on_record(client):
    client.push(range_tdm(object_id="UNKNOWN"))
    (track,) = client.tracks()
    assert track.waiting_reason.reason == "OBJECT_UNIDENTIFIED"
    assert (
        "UNKNOWN"
        in read(client.measurements(state="waiting")).segments[0].metadata.participants.values()
    )

    for _ in range(2):
        assigned = client.assign_track(track.name, "11111", note="It flashes")
    assert (assigned.object_id, assigned.label) == ("11111", "UNKNOWN")
    assert read(client.measurements()).segments[0].metadata.participants[2] == "11111"
    client.exclude_track(track.name)
    assert objects_of(client) == [("11111", "excluded")]
    client.restore_track(track.name)
    assert objects_of(client) == [("11111", "accepted")]
    client.restore_track(track.name)
    assert objects_of(client) == [("UNKNOWN", "waiting")]
    with refused("FAILED_PRECONDITION", "NOTHING_TO_RESTORE"):
        client.restore_track(track.name)

    record = [plain(decision) for decision in client.decisions(track=track.name)][::-1]
    assert [one["action"] for one in record] == ["assign", "exclude", "restore", "restore"]
    assert (record[0]["note"], record[0]["decider"]) == ("It flashes", "administrator")
    assert record[0]["undo_time"] > record[1]["undo_time"]


def test_a_copy_does_not_replace_an_excluded_track_but_a_correction_does(client):
    client.push(range_tdm(object_id="11111"))
    (track,) = client.tracks()
    client.exclude_track(track.name)

    client.push(range_tdm(object_id="11111", format="xml"))
    client.push(range_tdm(object_id="22222"))

    assert states(client) == ["accepted", "excluded", "excluded"]
    assert states(client, object_id="22222") == ["accepted"]


def test_a_merge_takes_labelled_and_assigned_tracks_along_and_a_split_gives_them_back(client):
    client.push(range_tdm(object_id="80001"))
    client.push(range_tdm(object_id="UNKNOWN", minute=9))
    client.assign_track(next(client.tracks()).name, "80001")

    client.merge_object("80001", "11111")
    assert objects_of(client) == [("11111", "accepted")] * 2
    assert client.object("80001").id == "11111"
    client.split_object("80001")
    assert objects_of(client) == [("80001", "accepted")] * 2
    with refused("INVALID_ARGUMENT", "MERGE_INVALID"):
        client.merge_object("22222", "11111")


def test_a_centre_decides_on_its_own_tracks_and_yields_to_the_administrator(service):
    with exchange(*service) as parties:
        north, south, boss = (parties[name] for name in ("North", "South", "boss"))
        north.import_sensors(SENSORS_CSV, shared=True)
        boss.push(tle(11111, revolutions=1.0027))
        north.push(range_tdm(object_id="11111"))
        (track,) = south.tracks()

        with refused("PERMISSION_DENIED", "TRACK_NOT_YOURS"):
            south.exclude_track(track.name)
        north.exclude_track(track.name)
        boss.assign_track(track.name, "11111")
        with refused("PERMISSION_DENIED", "DECISION_NOT_YOURS"):
            north.restore_track(track.name)


def test_an_excluded_track_of_a_marked_object_stays_hidden(service):
    with exchange(*service) as parties:
        north, south = parties["North"], parties["South"]
        north.import_sensors(SENSORS_CSV, shared=True)
        north.push(tle(11111, revolutions=1.0027, letter="S"))
        north.push(range_tdm(object_id="11111"))

        north.exclude_track(next(north.tracks()).name)

        assert not [*south.tracks(), *south.decisions()]
