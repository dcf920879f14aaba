"""What the client's methods share: the stubs, and how arguments become fields."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from orbfuse._values import Data, Document, Role, content, files_of, only
from orbfuse.client._connection import Connection, ServiceError
from orbfuse_api.v1 import (
    admin_pb2_grpc,
    correlation_pb2_grpc,
    jobs_pb2_grpc,
    links_pb2_grpc,
    measurements_pb2_grpc,
    messages_pb2_grpc,
    objects_pb2_grpc,
    orbits_pb2_grpc,
    sensors_pb2_grpc,
    tasks_pb2_grpc,
)
from orbfuse_ccsds.errors import OrbfuseError

OnBreak = Callable[[ServiceError], None]


class Calls:
    """A connection and a stub for each service. Each topic's methods are a subclass."""

    def __init__(self, link: Connection) -> None:
        self._link = link
        channel = self._link.channel
        self._admin = admin_pb2_grpc.AdminServiceStub(channel)
        self._correlation = correlation_pb2_grpc.CorrelationServiceStub(channel)
        self._jobs = jobs_pb2_grpc.JobServiceStub(channel)
        self._links = links_pb2_grpc.LinkServiceStub(channel)
        self._measurements = measurements_pb2_grpc.MeasurementServiceStub(channel)
        self._messages = messages_pb2_grpc.MessageServiceStub(channel)
        self._objects = objects_pb2_grpc.ObjectServiceStub(channel)
        self._orbits = orbits_pb2_grpc.OrbitServiceStub(channel)
        self._sensors = sensors_pb2_grpc.SensorServiceStub(channel)
        self._tasks = tasks_pb2_grpc.TaskServiceStub(channel)


def content_of(data: Data, name: str, role: Role = "prior") -> tuple[bytes, str]:
    """Return the bytes of one file or value, and the name to store them under."""
    files = files_of(data, "file", role)
    if len(files) > 1 and all(isinstance(f, Document) and f.data[:6] == b"CCSDS_" for f in files):
        return b"\n".join(map(content, files)), name  # Messages in KVN may follow one another.
    file = only(files, "file")
    own = (
        ""
        if file.name.startswith("<")
        else os.fsencode(Path(file.name).name).decode(errors="replace")
    )
    return file.data if isinstance(file, Document) else file.read_bytes(), name or own


def numbered(collection: str, name: str) -> str:
    """Return a resource's name, given that or its number."""
    return name if "/" in name else f"{collection}/{name}"


def given(**values: Any) -> dict[str, Any]:
    """Return the arguments that are not None."""
    return {name: value for name, value in values.items() if value is not None}


def choice(enum: Any, prefix: str, word: str) -> Any:
    """Return the enum value that a word such as ``queued`` stands for; unspecified for none."""
    words = {name.removeprefix(f"{prefix}_").lower(): value for name, value in enum.items()[1:]}
    if word and word.lower() not in words:
        cause = f"{word!r} is no {prefix.lower().replace('_', ' ')}"
        raise OrbfuseError("CHOICE_INVALID", cause, f"Give one of {', '.join(words)}")
    return words.get(word.lower(), 0)
