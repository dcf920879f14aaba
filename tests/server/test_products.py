"""What a consumer gets."""

import csv
import io
import json
from itertools import islice

import numpy as np
import pytest
from grpc import insecure_channel
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)
from sgp4.api import Satrec

import orbfuse_ccsds as ccsds
from orbfuse_api.v1 import objects_pb2, objects_pb2_grpc
from orbfuse_server.rpc.handlers import SERVICES
from tests.server.support import load, network, read, refused, running, sigmas_apart, under
from tests.server.test_intake import TLE


def positions_km(oem):
    return {
        str(epoch): position
        for segment in oem.segments
        for epoch, position in zip(segment.states.epochs, segment.states.position_km, strict=True)
    }


def test_an_ephemeris_covers_the_truth(fused):
    ours, truth = read(fused.pull("90002", "oem")), read(network()["truth/90002.oem"].decode())
    estimated, true = positions_km(ours), positions_km(truth)
    blocks = [block for block in ours.segments[0].covariances if str(block.epoch) in true]
    assert len(blocks) > 20
    for block in blocks:
        miss = estimated[str(block.epoch)] - true[str(block.epoch)]
        assert miss @ np.linalg.solve(block.matrix[:3, :3], miss) < 16.3  # 99.9% of chi-squared(3)


def test_any_window_step_and_frame(fused):
    window = {"start": "2024-03-20T14:00:00", "stop": "2024-03-20T15:00:00", "step_s": 600}
    (segment,) = read(
        fused.pull("90002", "oem", frame="ITRF2014", encoding="xml", **window)
    ).segments

    assert (len(segment.states), len(segment.covariances)) == (7, 7)
    x, y, _ = segment.states.position_km.T
    assert np.degrees(np.arctan2(y, x)) == pytest.approx(9, abs=0.5)  # Its place in the scenario.

    opm = read(fused.pull("90002", "opm", start="2024-03-20T14:10:00", frame="ITRF2014"))
    assert opm.state.position_km == pytest.approx(segment.states.position_km[1], abs=1e-6)
    assert opm.covariance.matrix == pytest.approx(segment.covariances[1].matrix)


def test_beyond_the_estimate_there_are_states_but_no_covariance(fused, tmp_path):
    window = {"start": "2024-03-19T00:00:00", "stop": "2024-03-24T00:00:00", "step_s": 3600}
    export = fused.export("90002", "oem", **window)
    oem, own = read(export.content), read(fused.pull("90002", "oem")).segments[0].metadata

    assert export.warnings[0].reason == "BEYOND_THE_ESTIMATE"
    assert all(own.start_time <= b.epoch <= own.stop_time for b in oem.segments[0].covariances)
    radii_km = np.linalg.norm(list(positions_km(oem).values()), axis=1)
    assert radii_km == pytest.approx(np.full(121, 42_164), abs=30)
    assert read(fused.pull("90002", "opm", start=window["stop"])).covariance is None


@pytest.mark.parametrize(
    ("arguments", "code", "reason"),
    [
        ({"object_id": "404"}, "NOT_FOUND", "OBJECT_NOT_FOUND"),
        ({"version": 999}, "NOT_FOUND", "ORBIT_NOT_FOUND"),
        ({"encoding": "csv"}, "INVALID_ARGUMENT", "ENCODING_INVALID"),
        ({"format": "tle", "frame": "TEME"}, "INVALID_ARGUMENT", "OPTION_UNUSED"),
        ({"frame": "MARS"}, "INVALID_ARGUMENT", "FRAME_UNSUPPORTED"),
        ({"start": "soon"}, "INVALID_ARGUMENT", "TIME_UNREADABLE"),
        ({"start": "2025-01-01"}, "INVALID_ARGUMENT", "WINDOW_TOO_FAR"),
        (
            {"start": "2024-03-21", "stop": "2024-03-20T13:00:00"},
            "INVALID_ARGUMENT",
            "WINDOW_EMPTY",
        ),
        ({"step_s": 0.01}, "INVALID_ARGUMENT", "STEP_INVALID"),
        ({"step_s": float("nan")}, "INVALID_ARGUMENT", "STEP_INVALID"),
    ],
)
def test_a_bad_request_says_what_is_wrong(fused, arguments, code, reason):
    with refused(code, reason):
        fused.pull(**{"object_id": "90002", "format": "oem"} | arguments)


def test_the_catalogue_in_every_encoding(fused):
    numbers = [90001, 90002, 90003]
    lines = [line for line in fused.catalogue().splitlines() if line[:2] in ("1 ", "2 ")]
    assert [Satrec.twoline2rv(*lines[n : n + 2]).satnum for n in (0, 2, 4)] == numbers
    for encoding in ("kvn", "xml"):
        omms = ccsds.read_bytes(fused.catalogue("omm", encoding=encoding).encode()).messages
        assert [omm.tle.norad_cat_id for omm in omms] == numbers
    assert [
        r["NORAD_CAT_ID"] for r in json.loads(fused.catalogue("omm", encoding="json"))
    ] == numbers
    rows = csv.DictReader(io.StringIO(fused.catalogue("omm", encoding="csv")))
    assert [int(row["NORAD_CAT_ID"]) for row in rows] == numbers


def test_a_prior_with_no_tracks_is_served_as_it_came(client):
    client.push(TLE)
    client.wait()

    assert client.pull("1958-002B").splitlines()[2][:63] == TLE.decode().splitlines()[2][:63]
    export = client.export("5", "opm", start="2000-06-28T00:50:19.733568", frame="TEME")
    # Vallado and others (2006), the verification output for this set at 360 minutes.
    expected_km = (-7154.03120202, -3783.17682504, -3536.19412294)
    assert read(export.content).state.position_km == pytest.approx(expected_km, abs=1e-3)
    assert (export.orbit.status, export.warnings[0].reason) == ("prior", "FROM_MEAN_ELEMENTS")


def test_uncertainty_and_residuals(fused):
    orbit = fused.orbit("90002")
    nearest = next(point for point in orbit.uncertainty if point.epoch >= orbit.epoch)
    parts = (nearest.radial_sigma_m, nearest.along_track_sigma_m, nearest.cross_track_sigma_m)
    assert np.linalg.norm(parts) == pytest.approx(orbit.position_sigma_m, rel=0.05)

    residuals = list(fused.residuals("90002"))
    assert len(residuals) == orbit.measurement_count
    assert {(r.unit, round(r.sigma, 6)) for r in residuals} == {("m", 5), ("arcsec", 2)}
    assert np.std([v / r.sigma for r in residuals for v in r.values]) == pytest.approx(1, abs=0.25)
    assert {r.sensor_id for r in fused.residuals("90002", sensor_id="b")} == {"B"}


def test_raw_measurements_come_back_unchanged_and_calibrated_ones_lose_their_bias(fused):
    def ranges_m(text):
        segments = read(text).segments
        return np.sort(np.concatenate([s.records.select("RANGE").value for s in segments])) * 1e3

    sent = ranges_m(network()["tracking/A.tdm"].decode())
    assert np.array_equal(ranges_m(fused.measurements(sensor_id="A")), sent)

    calibrated = fused.measurements(sensor_id="A", calibrated=True)
    ranged = next(s.metadata for s in read(calibrated).segments if s.metadata.correction_range)
    assert ranged.corrections_applied == "YES"
    assert ranges_m(calibrated) - sent == pytest.approx(ranged.correction_range * 1e3, abs=1e-3)
    with refused("NOT_FOUND", "TRACK_NOT_FOUND"):
        fused.measurements(start="2030-01-01")


def test_typed_measurements_out_and_in_again_give_the_same_orbits(fused, tmp_path):
    count, files = len(list(fused.tracks())), network()
    raw = list(islice(fused.watch_measurements(), count))
    assert next(fused.watch_measurements(raw[0].cursor)) == raw[1]

    halved = files["sensors.csv"].replace(b",path", b",half")
    untracked = {name: text for name, text in files.items() if text not in under(files, "tracking")}
    with running(tmp_path) as (_, client):
        load(client, untracked | {"sensors.csv": halved})
        with client.stream("relay", window=8) as stream:
            for batch in (batch for response in raw for batch in response.batches):
                stream.send(batch)
        client.wait()
        assert sigmas_apart(client.pull("90003", "opm"), fused.pull("90003", "opm")) < 0.01

    def first_range_m(responses):
        batches = (b for r in responses for b in r.batches if b.sensor_id == "A")
        return next(m.range_m for batch in batches for m in batch.measurements if m.range_m)

    taken_m = first_range_m(raw) - first_range_m(fused.watch_measurements(calibrated=True))
    assert taken_m == pytest.approx(fused.sensor_summary("A")["range_bias_m"])


def test_lists_are_paged(fused):
    with insecure_channel(fused.server) as channel:
        method = objects_pb2_grpc.ObjectServiceStub(channel).ListObjects
        first = method(objects_pb2.ListObjectsRequest(page_size=2))
        rest = method(objects_pb2.ListObjectsRequest(page_size=2, page_token=first.next_page_token))
        with pytest.raises(Exception, match="page_token is not from this list"):
            method(objects_pb2.ListObjectsRequest(page_token="?"))
    assert [found.id for found in (*first.objects, *rest.objects)] == ["90001", "90002", "90003"]
    assert (len(first.objects), rest.next_page_token) == (2, "")


def test_health_and_reflection(fused):
    with insecure_channel(fused.server) as channel:
        answer = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest())
        listed = set(ProtoReflectionDescriptorDatabase(channel).get_services())
    assert answer.status == health_pb2.HealthCheckResponse.SERVING
    assert {service.full_name for service in SERVICES} < listed
