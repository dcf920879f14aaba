"""Sending files, and reading back what was sent."""

import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from orbfuse._values import Data
from orbfuse.client._calls import Calls, content_of, numbered
from orbfuse.client._connection import STORE_OUTAGES, ServiceError
from orbfuse.client._stream import MeasurementStream
from orbfuse_api.v1 import (
    jobs_pb2,
    messages_pb2,
)
from orbfuse_ccsds.errors import Problem

_PIECE_BYTES = 1 << 20


class MessageCalls(Calls):
    """The methods of `Client` for messages."""

    def push(
        self,
        file: Data,
        *,
        reference: bool = False,
        file_name: str = "",
        centre: str = "",
        sensor_id: str = "",
        object_id: str = "",
    ) -> messages_pb2.PushMessageResponse:
        """Store tracking, priors or references: a file or a value. It is on disk on return.

        Args:
            centre: For an administrator, the centre by whose names the file is read.
            sensor_id: For a table that has no such column, as is ``object_id``.
        """
        content, name = content_of(file, file_name, "ephemeris" if reference else "prior")
        fields: dict[str, Any] = {"file_name": name, "reference": reference, "centre": centre}
        fields |= {"sensor_id": sensor_id, "object_id": str(object_id)}
        if len(content) <= _PIECE_BYTES:
            request = messages_pb2.PushMessageRequest(content=content, **fields)
            return self._link.call(self._messages.PushMessage, request)

        def pieces() -> Iterator[messages_pb2.UploadMessageRequest]:
            yield messages_pb2.UploadMessageRequest(size_bytes=len(content), **fields)
            for start in range(0, len(content), _PIECE_BYTES):
                yield messages_pb2.UploadMessageRequest(
                    content=content[start : start + _PIECE_BYTES]
                )

        options: Any = {"timeout": self._link.timeout_s, "metadata": self._link.metadata}
        return self._link.retry(lambda: self._messages.UploadMessage(pieces(), **options))

    def stream(self, stream_id: str, *, window: int = 1) -> MeasurementStream:
        """Open a stream with up to ``window`` batches unacknowledged at a time."""
        return MeasurementStream(self._link, stream_id, window)

    def wait(
        self,
        messages: Iterable[str] = (),
        *,
        timeout_s: float | None = None,
        on_delay: Callable[[Problem], None] | None = None,
    ) -> jobs_pb2.WaitUntilSettledResponse:
        """Wait until the orbits reflect all that has been pushed, and report on some messages.

        Args:
            on_delay: Told why, when the server's database is away or it can run no jobs.
        """
        request = jobs_pb2.WaitUntilSettledRequest(messages=messages)
        began, told = time.monotonic(), ""
        while True:
            try:
                answer = self._link.call(self._jobs.WaitUntilSettled, request)
            except ServiceError as error:
                if error.problem.reason not in STORE_OUTAGES:
                    raise
                delay: Any = error.problem
                left = "The server's database is still away"
                time.sleep(0.5)
            else:
                if answer.settled:
                    return answer
                request.cursor, delay = answer.cursor, answer.hindrance
                left = f"{answer.pending_job_count} jobs are left"
            if on_delay and delay.reason and delay.reason != told:
                on_delay(Problem(reason=delay.reason, cause=delay.cause, remedy=delay.remedy))
            told = delay.reason
            if timeout_s is not None and time.monotonic() - began > timeout_s:
                cause = f"{left} after {timeout_s:g} s"
                problem = Problem(reason="NOT_SETTLED", cause=cause, remedy="Wait for longer")
                raise ServiceError("DEADLINE_EXCEEDED", problem)

    def messages(self) -> Iterator[messages_pb2.Message]:
        """Yield your messages, newest first."""
        request = messages_pb2.ListMessagesRequest()
        for page in self._link.pages(self._messages.ListMessages, request):
            yield from page.messages

    def message(self, name: str) -> messages_pb2.Message:
        """Return a message by its name, ``messages/12``, or its number."""
        request = messages_pb2.GetMessageRequest(name=numbered("messages", name))
        return self._link.call(self._messages.GetMessage, request)

    def download(self, name: str) -> bytes:
        """Return a message's bytes as they were sent."""
        request = messages_pb2.DownloadMessageRequest(name=numbered("messages", name))
        return self._link.download(self._messages.DownloadMessage, request)

    def withdraw(self, name: str) -> messages_pb2.Message:
        """Make the orbits forget a message."""
        request = messages_pb2.WithdrawMessageRequest(name=numbered("messages", name))
        return self._link.call(self._messages.WithdrawMessage, request)
