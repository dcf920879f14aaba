"""Streaming batches of measurements, through breaks, with none lost."""

import queue
import threading
from collections import deque
from typing import Any, Self

import grpc

from orbfuse.client._connection import Connection, Patience, ServiceError
from orbfuse_api.v1.measurements_pb2 import MeasurementBatch, StreamMeasurementsRequest
from orbfuse_api.v1.measurements_pb2_grpc import MeasurementServiceStub
from orbfuse_api.v1.messages_pb2 import PushMessageResponse
from orbfuse_ccsds.errors import Problem


class MeasurementStream:
    """An open stream. Leaving its ``with`` block waits for every acknowledgement.

    After a break it reconnects and sends again whatever was not acknowledged. If that fails for
    longer than the client's ``retry_s``, it raises and keeps those batches for the next `flush`.
    A batch that the server refuses raises once and is dropped; the later ones go on.

    Attributes:
        acknowledged: The sequence number of the last batch on disk. When the stream opens, that
            is where an earlier run under the same id got to.
    """

    def __init__(self, connection: Connection, stream_id: str, window: int) -> None:
        self._connection, self._id, self._window = connection, stream_id, max(window, 1)
        self._method = MeasurementServiceStub(connection.channel).StreamMeasurements
        self._unacknowledged: deque[StreamMeasurementsRequest] = deque()
        self._outbox: queue.SimpleQueue[StreamMeasurementsRequest | None] = queue.SimpleQueue()
        self._call: Any = None
        question = [StreamMeasurementsRequest(stream_id=stream_id)]
        options: Any = {"timeout": connection.timeout_s, "metadata": connection.metadata}
        answers = connection.retry(lambda: list(self._method(iter(question), **options)))
        self.acknowledged = self._sequence = answers[0].sequence

    def send(self, batch: MeasurementBatch) -> list[PushMessageResponse]:
        """Send a batch, wait while the window is full, and return the acknowledgements read."""
        self._sequence += 1
        request = StreamMeasurementsRequest(
            stream_id=self._id, sequence=self._sequence, batch=batch
        )
        self._unacknowledged.append(request)
        if self._call is None:
            self._open()
        else:
            self._outbox.put(request)
        return self._drain(self._window - 1)

    def flush(self) -> list[PushMessageResponse]:
        """Wait until all that was sent is on disk, and return the acknowledgements read."""
        return self._drain(0)

    def close(self) -> None:
        """End the stream without waiting."""
        if self._call is not None:
            self._outbox.put(None)
            self._call.cancel()
            self._call = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        try:
            if failure is None:
                self.flush()
        finally:
            self.close()

    def _open(self) -> None:
        self._outbox = queue.SimpleQueue()
        for request in self._unacknowledged:
            self._outbox.put(request)
        requests: Any = iter(self._outbox.get, None)
        self._call = self._method(requests, metadata=self._connection.metadata)

    def _drain(self, allowed: int) -> list[PushMessageResponse]:
        results = []
        patience = Patience(self._connection.retry_s)
        while len(self._unacknowledged) > allowed:
            try:
                results.append(self._next_acknowledgement())
                patience.reset()
            except ServiceError as error:
                self.close()
                refused = error.code in ("INVALID_ARGUMENT", "PERMISSION_DENIED")
                if refused or error.problem.reason in ("BATCH_TOO_LARGE", "MESSAGE_TOO_LARGE"):
                    self._unacknowledged.popleft()
                patience.endure(error)
        return results

    def _next_acknowledgement(self) -> PushMessageResponse:
        if self._call is None:
            self._open()
        # The stream has no deadline, since it may last for a night; each acknowledgement has.
        deadline = threading.Timer(self._connection.timeout_s, self._call.cancel)
        deadline.start()
        try:
            response = next(self._call)
        except grpc.RpcError as error:
            raise self._connection.explain(error) from None
        except StopIteration:
            ended = Problem(reason="STREAM_ENDED", cause="The server ended the stream")
            raise ServiceError("UNAVAILABLE", ended) from None
        finally:
            deadline.cancel()
        self._unacknowledged.popleft()
        self.acknowledged = response.sequence
        result: PushMessageResponse = response.result
        return result
