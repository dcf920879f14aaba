"""Who may do and see what."""

import re
import shutil
import subprocess
from contextlib import closing
from dataclasses import replace
from importlib import import_module
from itertools import islice
from pathlib import Path

import grpc
import pytest
from google.protobuf import message_factory
from grpc_status import rpc_status
from sqlalchemy import update

import orbfuse_api.v1
from orbfuse.client import Client
from orbfuse_api.address import Address
from orbfuse_api.v1.measurements_pb2 import Track
from orbfuse_ccsds import OrbfuseError
from orbfuse_server import server as server_module
from orbfuse_server.rpc.listener import Tls
from orbfuse_server.store.folder import open_store
from orbfuse_server.store.schema import tokens
from tests.server.support import (
    SENSORS_CSV,
    as_file,
    exchange,
    network,
    prepare,
    range_batch,
    range_tdm,
    refused,
    running,
    segments_of,
    single_tracks,
)

ROLES = ("consumer", "sensor", "centre", "administrator")
# Each RPC, under the least of those roles that may call it. A new RPC must be entered here.
LEAST_ROLE = {
    "consumer": """GetStatus GetObject ListObjects GetOrbit ListOrbits ExportOrbit ExportCatalogue
        WatchOrbits ListArcs GetSensor ListSensors ListTrustHistory GetSensorReport""",
    "sensor": """PushMessage UploadMessage GetMessage ListMessages DownloadMessage WithdrawMessage
        StreamMeasurements WatchMeasurements ListTracks ExportMeasurements ListResiduals
        WaitUntilSettled PlanTasks ListDecisions""",
    "centre": """ImportSensors CreateSensor UpdateSensor DeleteSensor GetJob ListJobs CreateLink
        ListLinks UndoLink ListChanges AssignTrack ExcludeTrack RestoreTrack""",
    "administrator": """CreateToken ListTokens RevokeToken ListAuditEvents ExportBackup CreateJob
        CancelJob CreateObject UpdateObject DeleteObject UpdateToken ApplyChanges
        RestartArc MergeObject SplitObject""",
}
METHODS = [
    method
    for file in sorted(Path(orbfuse_api.v1.__file__).parent.glob("*.proto"))
    for service in import_module(
        f"orbfuse_api.v1.{file.stem}_pb2"
    ).DESCRIPTOR.services_by_name.values()
    for method in service.methods
]


def outcome(channel, method, secret):
    """Call an RPC with an empty request, and return its status and the reason given."""
    request = message_factory.GetMessageClass(method.input_type)()
    if method.name == "WatchMeasurements":
        request.cursor = "999"  # Else it would wait for a track.
    kinds = (
        "stream" if side else "unary" for side in (method.client_streaming, method.server_streaming)
    )
    call = getattr(channel, "_".join(kinds))(
        f"/{method.containing_service.full_name}/{method.name}"
    )
    content = request.SerializeToString()
    try:
        answer = call(
            iter([content]) if method.client_streaming else content,
            metadata=[("authorization", f"Bearer {secret}")] if secret else [],
            timeout=60,
        )
        if method.server_streaming:
            next(answer, None)
            answer.cancel()
    except grpc.RpcError as error:
        (detail,) = rpc_status.from_call(error).details
        return error.code().name, re.search(rb"[A-Z_]{6,}", detail.value)[0].decode()
    return "OK", ""


def test_every_rpc_against_every_role_and_no_token(service):
    server, client = service
    administrator = client.create_token("administrator").secret
    with Client(server.address, administrator) as own:
        secrets = {role: own.create_token(role, "A").secret for role in ROLES}
        revoked = own.create_token("administrator")
        own.revoke_token(revoked.name)
    least = {name: role for role, names in LEAST_ROLE.items() for name in names.split()}
    assert sorted(least) == sorted(method.name for method in METHODS)

    with grpc.insecure_channel(server.address) as channel:
        for method in METHODS:
            for stranger in ("", "orbfuse_wrong", revoked.secret):
                assert outcome(channel, method, stranger)[0] == "UNAUTHENTICATED", method.name
            for place, role in enumerate(ROLES):
                code, reason = outcome(channel, method, secrets[role])
                if place < ROLES.index(least[method.name]):
                    assert (code, reason) == ("PERMISSION_DENIED", "ROLE_NOT_ALLOWED"), method.name
                else:
                    assert code in ("OK", "INVALID_ARGUMENT", "NOT_FOUND", "OUT_OF_RANGE"), (
                        method.name
                    )


@pytest.fixture
def parties(service):
    """Clients by name: the centre North owns the sensor A, and South owns B."""
    with exchange(*service) as found:
        found["A"] = found.join("sensor", "A")
        heading, a, b = SENSORS_CSV.splitlines(keepends=True)
        found["North"].import_sensors(heading + a)
        found["South"].import_sensors(heading + b)
        found["North"].push(network()["priors/90002.opm"])
        yield found


def test_raw_data_is_seen_by_its_owners_alone_until_it_is_shared(parties):
    north, south, public = parties["North"], parties["South"], parties["public"]
    track = next(
        t for t in single_tracks(network()) if b"= 90002" in t and b"AZEL" in t and b"= A" in t
    )
    name = parties["A"].push(track).message.name
    north.wait()

    assert public.pull("90002")
    assert len(list(north.tracks())) == len(list(parties["A"].tracks())) == 1
    assert next(north.residuals("90002")).sensor_id == "A"
    assert not [*south.tracks(), *south.residuals("90002"), *public.sensors()]
    assert [sensor.id for sensor in south.sensors()] == ["B"]
    assert south.status().measurement_count == 0
    for reach in (south.message, south.download, south.withdraw):
        with refused("NOT_FOUND", "MESSAGE_NOT_FOUND"):
            reach(name)
    with refused("NOT_FOUND", "TRACK_NOT_FOUND"):
        south.measurements(sensor_id="A")
    with refused("NOT_FOUND", "SENSOR_NOT_FOUND"):
        next(south.trust_history("A"))
    own = south.push(range_tdm("B")).message.name
    assert next(south.watch_measurements()).track.message == own

    north.update_sensor("A", shared=True)
    assert "ANGLE_1" in south.measurements(sensor_id="A")
    assert [sensor.id for sensor in public.sensors()] == ["A"]
    assert public.status().measurement_count == 0
    with refused("PERMISSION_DENIED", "SENSOR_NOT_YOURS"):
        south.update_sensor("A", shared=False)


def test_each_writes_as_itself_only(parties):
    sensor, south = parties["A"], parties["South"]
    for content in (range_tdm("B"), range_tdm("C"), range_tdm("South/B")):
        with refused("PERMISSION_DENIED", "SENSOR_NOT_YOURS"):
            sensor.push(content)
    with refused("PERMISSION_DENIED", "SENSOR_NOT_YOURS"):
        sensor.push(range_tdm("A") + b"\n" + range_tdm("B"))
    with refused("PERMISSION_DENIED", "SENSOR_NOT_YOURS"), sensor.stream("night") as stream:
        stream.send(range_batch("B"))
    with refused("PERMISSION_DENIED", "ORBITS_NOT_ALLOWED"):
        sensor.push(network()["priors/90003.opm"])
    with refused("PERMISSION_DENIED", "REFERENCE_NOT_ALLOWED"):
        south.push(network()["reference/90001.oem"], reference=True)
    with refused("PERMISSION_DENIED", "OWNER_NOT_ALLOWED"):
        south.push(range_tdm("A"), centre="North")
    with refused("PERMISSION_DENIED", "OWNER_NOT_ALLOWED"):
        south.update_sensor("B", centre="North")

    assert not list(parties["boss"].tracks())
    denials = [e for e in parties["boss"].audit_events() if e.outcome != "OK"]
    assert len(denials) == 9
    assert (denials[0].caller, denials[0].action) == ("centre:South", "update_sensor")


@pytest.mark.parametrize("order", [("North", "South"), ("South", "North")])
def test_a_track_sent_by_two_centres_counts_once(parties, order):
    parties["North"].update_sensor("A", shared=True)
    names = {centre: parties[centre].push(range_tdm("A")).message.name for centre in order}

    states = {track.message: track.state for track in parties["boss"].tracks()}
    assert states == {names["North"]: Track.STATE_ACCEPTED, names["South"]: Track.STATE_DUPLICATE}

    # Another centre's copy cannot keep alive what the owner takes back.
    parties["North"].withdraw(names["North"])
    assert parties["boss"].status().measurement_count == 0


def test_a_track_sent_ahead_of_its_sensor_does_not_pass_for_another_centres(parties):
    parties["South"].push(range_tdm("C"))
    parties["North"].import_sensors(b"id,latitude_deg,longitude_deg,height_m\nC,1,2,3\n")

    assert [t.waiting_reason.reason for t in parties["South"].tracks()] == ["SENSOR_UNKNOWN"]
    assert not list(parties["North"].tracks())


def test_the_first_token_ends_open_access_and_only_its_hash_is_kept(service):
    server, client = service
    with refused("FAILED_PRECONDITION", "ADMINISTRATOR_FIRST"):
        client.create_token("consumer")
    secret = client.create_token("administrator").secret

    with refused("UNAUTHENTICATED", "TOKEN_MISSING"):
        client.status()
    stored = b"".join(path.read_bytes() for path in server.hub.folder.glob("orbfuse.*"))
    assert secret.encode() not in stored

    with server.hub.store.write() as connection:
        connection.execute(update(tokens).values(expire_us=1))
    with Client(server.address, secret) as late, refused("UNAUTHENTICATED", "TOKEN_EXPIRED"):
        late.status()


def test_revoking_a_token_ends_its_open_streams(parties):
    parties["boss"].wait()
    watch = parties["public"].watch("0")
    next(watch)
    with parties["A"].stream("night") as stream:
        stream.send(range_batch(object_id="unknown yet"))
        for token in parties["boss"].tokens():
            if token.subject in ("A", "public"):
                parties["boss"].revoke_token(token.name)
        with refused("UNAUTHENTICATED", "TOKEN_REVOKED"):
            list(watch)
        with refused("UNAUTHENTICATED", "TOKEN_REVOKED"):
            stream.send(range_batch(minute=1))
        stream._unacknowledged.clear()


@pytest.mark.parametrize("host", ["0.0.0.0", "[::]", "192.0.2.1", "centre.example"])
def test_any_other_address_needs_tls_and_tokens(tmp_path, host):
    # The check is called alone, so no such address is ever bound or looked up.
    address, tls = Address.parse(f"{host}:50051"), Tls(certificate=tmp_path, key=tmp_path)
    with closing(open_store(tmp_path)) as store:
        for given, lacking in ((None, "--tls-cert"), (tls, "tokens create")):
            with pytest.raises(OrbfuseError, match=lacking):
                server_module.check_exposure(address, given, store)
        with store.write() as connection:
            token = {
                "sha256": "",
                "role": "administrator",
                "subject": "",
                "create_us": 0,
                "expire_us": 0,
            }
            connection.execute(tokens.insert(), token)
        with pytest.raises(OrbfuseError, match="--tls-cert"):
            server_module.check_exposure(address, None, store)
        server_module.check_exposure(address, tls, store)


def test_the_server_makes_that_check_before_it_listens(tmp_path, monkeypatch):
    monkeypatch.setattr(server_module, "Listener", lambda *_: pytest.fail("it went on to listen"))
    with pytest.raises(OrbfuseError, match="needs both TLS and tokens"):
        server_module.Server(tmp_path, listen="192.0.2.1:50051")


def certificate(folder, name):
    files = folder / f"{name}.pem", folder / f"{name}.key"
    command = [
        "openssl",
        "req",
        "-x509",
        "-newkey",
        "ec",
        "-pkeyopt",
        "ec_paramgen_curve:P-256",
        "-nodes",
        "-days",
        "2",
    ]
    command += ["-subj", f"/CN={name}", "-addext", "subjectAltName=IP:127.0.0.1"]
    subprocess.run(
        [*command, "-out", files[0], "-keyout", files[1]], check=True, capture_output=True
    )
    return files


@pytest.mark.skipif(not shutil.which("openssl"), reason="openssl is not installed")
@pytest.mark.parametrize("mutual", [False, True])
def test_tls(tmp_path, mutual):
    ours, theirs, stranger = (certificate(tmp_path, name) for name in ("server", "site", "other"))
    tls = Tls(certificate=ours[0], key=ours[1], client_ca=theirs[0] if mutual else None)
    tries = [
        ({}, False),
        ({"ca": stranger[0]}, False),
        ({"ca": ours[0]}, not mutual),
        ({"ca": ours[0], "cert": stranger[0], "key": stranger[1]}, not mutual),
        ({"ca": ours[0], "cert": theirs[0], "key": theirs[1]}, True),
    ]
    with running(tmp_path / "data", tls=tls) as (server, _):
        for files, admitted in tries:
            with Client(server.address, retry_s=0, **files) as client:
                if admitted:
                    assert client.status().settled
                else:
                    with refused("UNAVAILABLE", "SERVER_UNREACHABLE"):
                        client.status()
    with pytest.raises(OrbfuseError, match="cannot be used"):
        Tls(certificate=ours[0], key=theirs[1]).credentials()


def test_an_orbit_says_nothing_of_a_sensor_that_is_not_shared(service):
    server, client = service
    prepare(client, network())
    client.import_sensors(b"id,latitude_deg,longitude_deg,height_m\nHUSH-1,40,10,300\n")
    # One object is fitted with a warning of this sensor; the other has only its unusable ranges.
    angles = next(s for s in segments_of(network()) if s.metadata.angle_type)
    participants = angles.metadata.participants | {1: "HUSH-1"}
    client.push(
        as_file(replace(angles, metadata=replace(angles.metadata, participants=participants)))
    )
    unseen = next(name for name in ("90002", "90003") if name != participants[2])
    client.push(range_tdm("HUSH-1", unseen).replace(b"37500.", b"55000."))
    client.wait()
    assert client.object(unseen).HasField("problem")

    def all_that_is_told(reader):
        names = (participants[2], unseen)
        told = [
            *reader.objects(),
            *islice(reader.watch("0"), sum(o.orbit.version for o in reader.objects())),
        ]
        for name in names:
            told += [reader.object(name), reader.orbit(name), *reader.orbits(name)]
            told += [reader.export(name, kind) for kind in ("tle", "omm", "opm")]
        return "".join(map(str, told))

    with (
        Client(server.address, client.create_token("administrator").secret) as administrator,
        Client(server.address, administrator.create_token("consumer").secret) as consumer,
    ):
        whole, hidden = all_that_is_told(administrator), all_that_is_told(consumer)
        assert "HUSH-1" in str(administrator.object(unseen).problem)
        assert "HUSH-1" in str(administrator.orbit(participants[2]).warnings)
        assert "HUSH-1" in str(administrator.export(participants[2]).warnings)
        assert "HUSH-1" in administrator.pull(participants[2], "opm")
        assert "HUSH" not in hidden
        assert hidden.count("reason:") == whole.count("reason:")
        administrator.update_sensor("HUSH-1", shared=True)
        assert all_that_is_told(consumer).count("HUSH-1") == whole.count("HUSH-1")
