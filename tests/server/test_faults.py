"""Each fault gives a clear error, loses nothing and leaves the service up."""

import json
import logging
import os
import signal
import time

import grpc
import pytest
from sqlalchemy import event, insert, select

import orbfuse_ccsds as ccsds
from benchmarks import service_kills
from orbfuse.client import Client
from orbfuse_api.v1 import messages_pb2, messages_pb2_grpc, orbits_pb2, orbits_pb2_grpc
from orbfuse_fusion.execution.processes import Processes
from orbfuse_server.logs import JsonFormatter
from orbfuse_server.server import Server
from orbfuse_server.store.database import announce
from orbfuse_server.store.schema import orbits
from tests.server.support import (
    ENGINE,
    SENSORS_CSV,
    network,
    prepare,
    range_batch,
    range_tdm,
    read,
    refused,
    renamed_prior,
    running,
    store_of,
)


def test_kills_lose_nothing(tmp_path):
    found = service_kills.run(tmp_path, kills=3, longest_pause_s=1.0)

    assert (found["lost"], found["surplus"], found["failed_jobs"]) == (0, 0, 0)
    assert found["most_sigmas_from_undisturbed"] < 0.1


@pytest.mark.skipif(ENGINE != "sqlite", reason="only SQLite can be made to feign a full disk")
def test_a_full_disk(service):
    server, client = service
    prepare(client, network())
    client.wait()
    # SQLite's cap on the file's size raises the very error that a full disk does.
    cap = {"pages": 1}
    event.listen(
        server.hub.store.engine,
        "checkout",
        lambda connection, *_: connection.execute(f"PRAGMA max_page_count = {cap['pages']}"),
    )
    noise = b"".join(b"COMMENT %s\n" % os.urandom(30).hex().encode() for _ in range(5000))
    content = range_tdm().replace(b"CREATION_DATE", noise + b"CREATION_DATE")

    with refused("RESOURCE_EXHAUSTED", "DISK_FULL"):
        client.push(content)
    assert client.pull("90002")
    assert not list(client.tracks())

    cap["pages"] = 1_000_000
    assert client.push(content).accepted_track_count == 1


def test_a_locked_database(folder):
    with (
        running(folder, lock_timeout_s=0.3) as (_, client),
        Client(client.server, retry_s=60) as patient,
    ):
        prepare(patient, network())
        patient.wait()
        with store_of(folder) as other, other.write():
            with refused("UNAVAILABLE", "STORE_LOCKED"):
                client.push(range_tdm())
            assert client.pull("90002")
        assert not patient.push(range_tdm()).repeated


class Doomed(Processes):
    """A worker that is killed when it is given a job, while there are deaths left."""

    deaths = 0

    def submit(self, function, *arguments):
        if arguments and Doomed.deaths:
            Doomed.deaths -= 1
            return super().submit(signal.raise_signal, signal.SIGKILL)
        return super().submit(function, *arguments)


def test_a_dead_worker(tmp_path):
    with running(tmp_path, Doomed) as (_, client):
        Doomed.deaths = 4
        client.push(network()["priors/90002.opm"])
        client.wait()
        assert [(job.object_id, job.problem.reason) for job in client.jobs("failed")] == [
            ("90002", "WORKER_DIED")
        ]

        job = client.run_job("90002")
        client.wait()
        assert client.job(job.name).failure_count == 1
        assert client.object("90002").orbit.status == "prior"


def test_a_stalled_watcher(tmp_path):
    with running(tmp_path, stall_s=1.0) as (server, client):
        client.push(network()["priors/90002.opm"])
        client.wait()
        # Enough to fill the connection's buffers, which is what stalls a stream.
        with server.hub.store.write() as connection:
            row = connection.execute(select(orbits)).one()._asdict()
            del row["id"]
            copies = [row | {"version": n, "tle": "1" * 200_000} for n in range(2, 81)]
            connection.execute(insert(orbits), copies)
            announce(connection, "orbits")
        with grpc.insecure_channel(server.address, [("grpc.http2.bdp_probe", 0)]) as channel:
            request = orbits_pb2.WatchOrbitsRequest(cursor="0")
            stream = orbits_pb2_grpc.OrbitServiceStub(channel).WatchOrbits(request)
            seen = [next(stream)]
            assert client.push(range_tdm()).waiting_track_count == 1
            time.sleep(2.5)
            with pytest.raises(grpc.RpcError, match="went unread for more than 1 s") as caught:
                seen.extend(stream)
        assert caught.value.code() == grpc.StatusCode.ABORTED

        rest = client.watch(seen[-1].cursor)
        while seen[-1].orbit.version < 80:
            seen.append(next(rest))
        assert [response.orbit.version for response in seen[1:]] == list(range(1, 81))


def test_an_oversized_or_broken_off_message(tmp_path):
    with running(tmp_path, max_message_mib=1, max_batch_measurements=5) as (server, client):
        with refused("RESOURCE_EXHAUSTED", "MESSAGE_TOO_LARGE"):
            client.push(b" " * (3 << 20))
        with client.stream("night") as stream, refused("RESOURCE_EXHAUSTED", "BATCH_TOO_LARGE"):
            stream.send(range_batch(count=6))
        with grpc.insecure_channel(server.address) as channel:
            stub = messages_pb2_grpc.MessageServiceStub(channel)
            with pytest.raises(grpc.RpcError, match="larger than max"):
                stub.PushMessage(messages_pb2.PushMessageRequest(content=b" " * (17 << 20)))
            half = messages_pb2.UploadMessageRequest(content=range_tdm(), size_bytes=9999)
            with pytest.raises(grpc.RpcError, match="not the 9999 bytes"):
                stub.UploadMessage(iter([half]))

        assert not list(client.messages())
        assert client.push(range_tdm()).message.track_count == 1


def test_too_many_requests_are_refused_and_a_patient_client_gets_through(tmp_path):
    with running(tmp_path, max_requests_per_s=2) as (_, client):
        with refused("RESOURCE_EXHAUSTED", "RATE_LIMITED"):
            for _ in range(1000):
                client.status()
        with Client(client.server, retry_s=60) as patient:
            assert patient.push(range_tdm()).message.track_count == 1


def test_streams_cannot_crowd_out_other_calls(tmp_path):
    with running(tmp_path, max_streams=1) as (server, client):
        with grpc.insecure_channel(server.address) as channel:
            watch = orbits_pb2_grpc.OrbitServiceStub(channel).WatchOrbits
            first = watch(orbits_pb2.WatchOrbitsRequest())
            next(first)
            with refused("RESOURCE_EXHAUSTED", "TOO_MANY_STREAMS"):
                client.catalogue()
            assert client.push(range_tdm()).message.track_count == 1
        with Client(client.server, retry_s=60) as patient:
            assert patient.catalogue() == ""


def test_a_folder_or_a_port_serves_one_server(service, tmp_path):
    server, _ = service
    with pytest.raises(ccsds.OrbfuseError, match="running server uses this folder"):
        Server(server.hub.folder, listen="127.0.0.1:0")
    with pytest.raises(ccsds.OrbfuseError, match="Cannot listen"):
        Server(tmp_path / "other", listen=server.address)


@pytest.mark.parametrize(
    "name", ["../x", "O'Brien\"; DROP TABLE objects; --", "two\nlines", "100%_"]
)
def test_a_name_is_only_a_name(folder, caplog, name):
    caplog.set_level(logging.INFO, "orbfuse.server")
    with running(folder) as (_, client):
        client.import_sensors(SENSORS_CSV)
        client.create_object(name, display_name=name)
        client.push(renamed_prior(name), file_name=name)
        with client.stream(name) as stream:
            assert stream.send(range_batch(object_id=name))[0].accepted_track_count == 1
        client.wait()
        with refused("NOT_FOUND", "SENSOR_NOT_FOUND"):
            client.sensor(name)
        with pytest.raises(ccsds.OrbfuseError):
            client.push(b"nonsense", file_name=name)

        assert [(o.id, o.HasField("problem")) for o in client.objects(name[:4])] == [(name, False)]
        assert not [*client.objects("%"), *client.sensors("%")]
        assert len(client.pull(name).splitlines()) == 3
        for kind in ("omm", "opm"):
            for encoding in ("kvn", "xml"):
                written = read(client.pull(name, kind, encoding=encoding)).metadata.object_name
                assert written.split() == name.split()
        (segment,) = read(client.measurements(object_id=name)).segments
        assert segment.metadata.participants[2].split() == name.split()

    assert [path.name for path in folder.parent.iterdir()] == ["data"]
    assert {path.stem for path in folder.iterdir()} <= {"orbfuse", "server"}
    lines = "\n".join(map(JsonFormatter().format, caplog.records)).splitlines()
    assert len(lines) == len(caplog.records)
    assert any(name in json.loads(line).get("text", "") for line in lines)


def test_a_worker_computes_on_one_thread(monkeypatch):
    monkeypatch.delenv("OPENBLAS_NUM_THREADS", raising=False)

    with Processes() as worker:
        assert worker.submit(os.getenv, "OPENBLAS_NUM_THREADS").result() == "1"
