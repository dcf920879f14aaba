"""Nothing lost, nothing twice."""

import gzip
import math
from dataclasses import replace

import pytest

import orbfuse_ccsds as ccsds
from orbfuse_api.v1.measurements_pb2 import Measurement, RaDec
from orbfuse_server.intake.parts import cut, restored
from tests.server.support import (
    SENSORS_CSV,
    network,
    range_batch,
    range_tdm,
    read,
    refused,
    renamed_prior,
    running,
    states,
    under,
)

TLE = (
    b"VANGUARD 1\n"
    b"1 00005U 58002B   00179.78495062  .00000023  00000-0  28098-4 0  4753\n"
    b"2 00005  34.2682 348.7242 1859667 331.7664  19.3264 10.82419157413667\n"
)


def test_a_retry_and_another_encoding_count_once(prepared):
    first, again = prepared.push(range_tdm()), prepared.push(range_tdm())
    assert (first.repeated, again.repeated) == (False, True)
    assert again.message.name == first.message.name

    as_xml = prepared.push(gzip.compress(range_tdm(sensor="a", object_id="090002", format="xml")))
    with prepared.stream("night") as stream:
        (typed,) = stream.send(range_batch(object_id="0090002"))

    assert (as_xml.duplicate_track_count, typed.duplicate_track_count) == (1, 1)
    assert states(prepared) == ["accepted", "duplicate", "duplicate"]
    assert prepared.status().measurement_count == 3


def test_a_copy_takes_the_place_of_a_withdrawn_track(prepared):
    first = prepared.push(range_tdm()).message.name
    second = prepared.push(range_tdm(format="xml")).message.name

    prepared.withdraw(first)
    assert states(prepared, message=second) == ["accepted"]
    assert prepared.status().measurement_count == 3

    prepared.withdraw(second)
    assert prepared.status().measurement_count == 0
    assert prepared.download(first) == range_tdm()
    assert prepared.push(range_tdm()).accepted_track_count == 1


def test_a_bad_file_names_its_line_and_stores_nothing(prepared):
    lines = (range_tdm() + b"\n" + range_tdm(minute=5)).split(b"\n")
    place = max(n for n, line in enumerate(lines) if line.startswith(b"RANGE ="))
    lines[place] += b"x"
    before = len(list(prepared.messages()))

    with pytest.raises(ccsds.OrbfuseError) as caught:
        prepared.push(b"\n".join(lines), file_name="pass.tdm")

    problem = caught.value.problem
    assert (caught.value.code, problem.source) == ("INVALID_ARGUMENT", "pass.tdm")
    assert problem.line == place + 1
    assert problem.remedy
    assert (len(list(prepared.messages())), states(prepared)) == (before, [])


def test_a_large_file_goes_in_pieces_and_comes_back_the_same(prepared):
    padding = b"".join(b"COMMENT %060d\n" % n for n in range(40_000))
    content = range_tdm().replace(b"CREATION_DATE", padding + b"CREATION_DATE")
    assert len(content) > 2 << 20

    stored = prepared.push(content)

    assert stored.accepted_track_count == 1
    assert prepared.download(stored.message.name) == content


def test_tracks_wait_for_their_sensor_and_then_for_their_object(client):
    pushed = client.push(range_tdm(), file_name="early.tdm")
    assert [(p.reason, p.source) for p in pushed.waiting_reasons] == [
        ("SENSOR_UNKNOWN", "early.tdm")
    ]

    client.import_sensors(SENSORS_CSV)
    assert [track.waiting_reason.reason for track in client.tracks()] == ["PRIOR_MISSING"]
    assert client.status().waiting_track_count == 1

    prior = client.push(network()["priors/90002.opm"]).message.name
    assert states(client) == ["accepted"]

    client.withdraw(prior)
    client.wait()
    assert states(client) == ["waiting"]
    assert client.catalogue() == ""


def test_an_alias_takes_up_tracks_and_lets_them_go(prepared):
    prepared.push(range_tdm(object_id="Old Friend"))

    prepared.update_object("90002", aliases=["OLD FRIEND"])
    assert states(prepared, object_id="90002") == ["accepted"]
    with refused("ALREADY_EXISTS", "NAME_TAKEN"):
        prepared.update_object("90003", aliases=["old friend"])

    prepared.update_object("90002", aliases=[])
    assert states(prepared) == ["waiting"]


def test_an_alias_brings_a_reference_to_its_object(prepared):
    oem = read(under(network(), "reference")[0].decode())
    metadata = replace(oem.segments[0].metadata, object_name="G16", object_id="G16", comments=())
    segments = (replace(oem.segments[0], metadata=metadata),)
    prepared.push(ccsds.write(replace(oem, segments=segments)).text.encode(), reference=True)
    assert not prepared.object("90003").reference

    assert prepared.update_object("90003", aliases=["G16"]).reference
    assert not prepared.update_object("90003", aliases=[]).reference
    assert prepared.object("G16").reference


def test_an_object_takes_its_number_when_that_becomes_known(client):
    client.import_sensors(SENSORS_CSV)
    client.push(renamed_prior("Grapefruit", "1958-002B"))
    client.push(range_tdm(object_id="58002B"))
    assert [found.id for found in client.objects()] == ["1958-002B"]

    client.push(TLE)

    assert [found.id for found in client.objects()] == ["5"]
    assert states(client, object_id="00005") == ["accepted"]
    assert [found.id for found in client.objects("vangu")] == ["5"]


def test_a_name_that_two_objects_bear_is_not_guessed(client):
    client.import_sensors(SENSORS_CSV)
    client.push(renamed_prior("DEBRIS", "11"))
    client.push(renamed_prior("DEBRIS", "12"))

    (reason,) = client.push(range_tdm(object_id="debris")).waiting_reasons

    assert (reason.reason, reason.cause) == ("OBJECT_AMBIGUOUS", "debris may be 11 or 12")


def test_the_settings_aliases_hold_from_the_next_start(tmp_path):
    with running(tmp_path) as (_, client):
        client.import_sensors(SENSORS_CSV)
        client.push(network()["priors/90002.opm"])
        client.push(range_tdm(object_id="L52"))
    with running(tmp_path, tables={"objects": {"90002": {"aliases": ["L52"]}}}) as (_, client):
        assert states(client, object_id="90002") == ["accepted"]
    with running(tmp_path) as (_, client):
        assert states(client) == ["waiting"]


def test_a_track_keeps_the_weather_uplink_and_stec_of_other_segments():
    def segment(participants, path, **columns):
        epochs = ccsds.Epochs.of(["2024-03-20T12:00:00"])
        metadata = ccsds.TdmMetadata(
            time_system="UTC", participants=participants, mode=path and "SEQUENTIAL", path=path
        )
        records = ccsds.TdmRecords.of({name: (epochs, value) for name, value in columns.items()})
        return ccsds.TdmSegment(metadata=metadata, records=records)

    tdm = ccsds.Tdm(
        segments=(
            segment({1: "A"}, None, PRESSURE=1000.0),
            segment({1: "B"}, None, PRESSURE=900.0),
            segment({1: "A", 2: "5"}, (1, 2), TRANSMIT_FREQ_1=2e9),
            segment({1: "A", 2: "5"}, (1, 2, 1), RECEIVE_FREQ_1=2.00001e9),
            segment({1: "5", 2: "A"}, (1, 2), STEC=20.0),
            segment({1: "6", 2: "A"}, (1, 2), STEC=30.0),
        )
    )

    (track,) = cut([tdm], "", reference=False).tracks

    kept = restored(track.content, "").segments
    assert sorted(part.records.value[0] for part in kept) == [20.0, 1000.0, 2e9, 2.00001e9]
    assert track.measurement_count == 1
    (without,) = cut([ccsds.Tdm(segments=tdm.segments[:4])], "", reference=False).tracks
    assert track.fingerprint == without.fingerprint


def test_a_stream_resumes_where_it_was_acknowledged(prepared):
    with prepared.stream("night", window=4) as stream:
        for minute in range(6):
            stream.send(range_batch(minute=minute))
    assert stream.acknowledged == 6

    with prepared.stream("night") as stream:
        assert stream.acknowledged == 6
        assert stream.send(range_batch(minute=5))[0].repeated
    assert prepared.status().measurement_count == 18


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"time_scale": 0}, "TIME_SCALE_MISSING"),
        ({"time_scale": 99}, "ENUM_INVALID"),
        ({"object_id": " "}, "NAME_MISSING"),
        ({"measurements": []}, "BATCH_EMPTY"),
        ({"measurements": [Measurement(epoch="noon", range_m=1e6)]}, "MEASUREMENT_INVALID"),
        ({"measurements": [Measurement(epoch="2024-03-20T12:00:00")]}, "MEASUREMENT_INVALID"),
        (
            {"measurements": [Measurement(epoch="2024-03-20T12:00:00", range_m=math.nan)]},
            "MEASUREMENT_INVALID",
        ),
        (
            {
                "measurements": [
                    Measurement(epoch="2024-03-20T12:00:00", ra_dec=RaDec(declination_deg=91))
                ]
            },
            "MEASUREMENT_INVALID",
        ),
    ],
)
def test_a_bad_batch_is_refused_and_the_stream_goes_on(client, change, reason):
    with client.stream("night") as stream:
        with refused("INVALID_ARGUMENT", reason):
            stream.send(range_batch(**change))
        stream.send(range_batch())
    assert [message.measurement_count for message in client.messages()] == [3]


def test_only_an_ephemeris_can_be_a_reference(client):
    with refused("INVALID_ARGUMENT", "NOT_AN_EPHEMERIS"):
        client.push(TLE, reference=True)


def test_what_is_in_use_cannot_be_deleted(prepared):
    name = prepared.push(range_tdm()).message.name
    with refused("FAILED_PRECONDITION", "SENSOR_IN_USE"):
        prepared.delete_sensor("A")
    with refused("FAILED_PRECONDITION", "OBJECT_IN_USE"):
        prepared.delete_object("90002")

    prepared.withdraw(name)
    prepared.delete_sensor("A")
    prepared.delete_object(prepared.create_object("00777", aliases=["NEW"]).id)

    assert [sensor.id for sensor in prepared.sensors()] == ["B"]
    assert [found.id for found in prepared.objects()] == ["90001", "90002", "90003"]
