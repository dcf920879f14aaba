"""The client. Responses are the API's own messages, which carry their types."""

from typing import Self

from orbfuse.client._admin import AdminCalls
from orbfuse.client._centres import CentreCalls
from orbfuse.client._connection import Connection, PathLike
from orbfuse.client._messages import MessageCalls
from orbfuse.client._objects import ObjectCalls
from orbfuse.client._orbits import OrbitCalls
from orbfuse.client._sensors import SensorCalls
from orbfuse.client._tracks import TrackCalls


class Client(
    MessageCalls, TrackCalls, OrbitCalls, ObjectCalls, SensorCalls, CentreCalls, AdminCalls
):
    """A connection to the service. Every refusal is a `ServiceError`.

    Args:
        server: ``HOST:PORT``; by default ``ORBFUSE_SERVER``, or else ``127.0.0.1:50051``. Any
            address but loopback is reached over TLS.
        token: By default ``ORBFUSE_TOKEN``.
        ca: A PEM file of the authority that signed the server's certificate, if the system does
            not trust it already. It turns TLS on for loopback too.
        cert: The client's certificate, for mutual TLS.
        key: That certificate's key.
        timeout_s: The deadline of each call.
        retry_s: How long a call is tried again while the server is away or busy.
    """

    def __init__(
        self,
        server: str | None = None,
        token: str | None = None,
        *,
        ca: PathLike | None = None,
        cert: PathLike | None = None,
        key: PathLike | None = None,
        timeout_s: float = 300.0,
        retry_s: float = 5.0,
    ) -> None:
        super().__init__(Connection(server, token, (ca, cert, key), timeout_s, retry_s))
        self.server = str(self._link.address)

    def close(self) -> None:
        """Close the connection."""
        self._link.channel.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
