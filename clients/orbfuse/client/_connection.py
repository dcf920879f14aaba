"""The channel, its credentials and deadlines, and what is tried again."""

import os
import random
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Protocol, TypeVar

import grpc
from grpc_status import rpc_status

from orbfuse_api.address import DEFAULT_ADDRESS, Address
from orbfuse_ccsds.errors import OrbfuseError, Problem

PathLike = str | os.PathLike[str]
_Result = TypeVar("_Result")

_OPTIONS = [
    ("grpc.max_receive_message_length", 256 << 20),
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 1000),
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.keepalive_time_ms", 30_000),  # A watch must notice a link that died in silence.
    ("grpc.http2.max_pings_without_data", 0),
]
_PASSING_REASONS = {"RATE_LIMITED", "TOO_MANY_STREAMS", "READER_STALLED", "SERVER_BUSY"}
# The server is there and its database is not, which those who mean to wait sit out.
STORE_OUTAGES = {"STORE_FAILED", "STORE_LOCKED"}


class ServiceError(OrbfuseError):
    """The service refused a call, or could not be reached.

    Attributes:
        code: The gRPC status, such as ``NOT_FOUND``.
        problem: The reason, cause and remedy, with the file and line if one is to blame.
    """

    def __init__(self, code: str, problem: Problem) -> None:
        super().__init__(
            problem.reason, problem.cause, problem.remedy, problem.source, problem.line
        )
        self.args = (code, problem)
        self.code = code

    @property
    def is_passing(self) -> bool:
        """Whether the same call may well succeed in a moment."""
        return self.code in ("UNAVAILABLE", "CANCELLED") or self.problem.reason in _PASSING_REASONS


class Patience:
    """Spaces out the tries of one call, and gives up after a time."""

    def __init__(self, limit_s: float) -> None:
        self._limit_s = limit_s
        self.reset()

    def reset(self) -> None:
        """Start afresh, after something has got through."""
        self._since: float | None = None
        self._pause_s = 0.05

    def extend(self) -> None:
        """Never give up from now on."""
        self._limit_s = float("inf")

    def endure(self, error: ServiceError) -> None:
        """Pause before the next try, or raise the error if there should be none."""
        self._since = self._since or time.monotonic()
        if not error.is_passing or time.monotonic() - self._since >= self._limit_s:
            raise error from None
        time.sleep(self._pause_s * random.uniform(0.5, 1.0))
        self._pause_s = min(2 * self._pause_s, 2.0)


class _Paged(Protocol):
    page_size: int
    page_token: str


class Connection:
    """One channel to one server."""

    def __init__(
        self,
        server: str | None,
        token: str | None,
        tls_files: tuple[PathLike | None, PathLike | None, PathLike | None],
        timeout_s: float,
        retry_s: float,
    ) -> None:
        self.address = _address(server or os.environ.get("ORBFUSE_SERVER") or DEFAULT_ADDRESS)
        self.timeout_s, self.retry_s = timeout_s, retry_s
        token = (os.environ.get("ORBFUSE_TOKEN", "") if token is None else token).strip()
        if not (token.isascii() and token.isprintable()):
            cause = "The token holds characters that no token has"
            raise OrbfuseError("TOKEN_INVALID", cause, "Copy it again")
        self.metadata = (("authorization", f"Bearer {token}"),) if token else ()
        self.channel = _channel(self.address, tls_files)

    def explain(self, error: grpc.RpcError) -> ServiceError:
        """Return a failed call's error in the server's words, or else in ours."""
        from google.rpc.error_details_pb2 import ErrorInfo

        code, status, info = error.code().name, rpc_status.from_call(error), ErrorInfo()
        if status and any(detail.Unpack(info) for detail in status.details):
            fields = {name: info.metadata.get(name, "") for name in ("cause", "remedy", "source")}
            line = int(info.metadata.get("line", 0)) or None
            return ServiceError(code, Problem(reason=info.reason, line=line, **fields))
        details = (error.details() or "").rstrip(".")
        reason, cause, remedy = code, f"The call failed: {details}", "See the server's log"
        if code == "UNAVAILABLE":
            reason = "SERVER_UNREACHABLE"
            cause = f"No orbfuse server answers at {self.address} ({details.split(': ')[-1]})"
            remedy = "Start `orbfuse serve`, or check --server and, for TLS, --ca, --cert and --key"
        elif code == "DEADLINE_EXCEEDED":
            cause = f"{self.address} did not answer within {self.timeout_s:g} s"
            remedy = "Try again; a push that is repeated counts once"
        elif code == "RESOURCE_EXHAUSTED" and "larger than max" in details:
            reason, remedy = "MESSAGE_TOO_LARGE", "Send or ask for less in one call"
        elif code == "RESOURCE_EXHAUSTED":
            reason, remedy = "SERVER_BUSY", "Try again"
        return ServiceError(code, Problem(reason=reason, cause=cause, remedy=remedy))

    def retry(self, attempt: Callable[[], _Result], *, safe: bool = True) -> _Result:
        """Make a call, and repeat it through passing faults if repeating it is safe."""
        patience = Patience(self.retry_s if safe else 0)
        while True:
            try:
                return attempt()
            except grpc.RpcError as error:
                patience.endure(self.explain(error))

    def call(self, method: Callable[..., _Result], request: Any, *, safe: bool = True) -> _Result:
        """Make a unary call with the deadline."""
        return self.retry(
            lambda: method(request, timeout=self.timeout_s, metadata=self.metadata), safe=safe
        )

    def pages(self, method: Callable[..., _Result], request: _Paged) -> Iterator[_Result]:
        """Yield every page of a list."""
        request.page_size = 500
        while True:
            response: Any = self.call(method, request)
            yield response
            if not response.next_page_token:
                return
            request.page_token = response.next_page_token

    def download(self, method: Callable[..., Any], request: Any) -> bytes:
        """Return the chunks of a stream, joined."""
        options = {"timeout": self.timeout_s, "metadata": self.metadata}
        return self.retry(lambda: b"".join(chunk.content for chunk in method(request, **options)))

    def follow(
        self,
        method: Callable[..., Iterator[_Result]],
        request: Any,
        on_break: Callable[[ServiceError], None] | None,
    ) -> Iterator[_Result]:
        """Yield a watch's responses for ever, resuming from the last cursor after each break."""
        patience, connected = Patience(self.retry_s), False
        while True:
            try:
                responses: Any = method(request, metadata=self.metadata)
            except ValueError:  # The client has been closed.
                return
            try:
                for response in responses:
                    patience, connected = Patience(float("inf")), True
                    request.cursor = response.cursor
                    yield response
            except grpc.RpcError as error:
                explained = self.explain(error)
                if explained.problem.reason in STORE_OUTAGES:
                    patience.extend()
                if connected and explained.is_passing and on_break:
                    on_break(explained)
                connected = False
                patience.endure(explained)
            finally:
                responses.cancel()


def _address(text: str) -> Address:
    try:
        return Address.parse(text)
    except ValueError:
        cause, remedy = f"{text!r} is no address", f"Write HOST:PORT, as in {DEFAULT_ADDRESS}"
        raise OrbfuseError("ADDRESS_INVALID", cause, remedy) from None


def _channel(address: Address, tls_files: tuple[PathLike | None, ...]) -> grpc.Channel:
    """Open a channel, which is in the clear only if it stays on this machine."""
    ca, certificate, key = (Path(file).read_bytes() if file else None for file in tls_files)
    if (certificate is None) != (key is None):
        cause = "A client certificate and its key go together"
        raise OrbfuseError("TLS_FILES_INVALID", cause, "Give both --cert and --key")
    options = [*_OPTIONS, ("grpc.enable_http_proxy", 0)] if address.is_loopback else _OPTIONS
    target = f"dns:///{address}"
    if address.is_loopback and ca is None and certificate is None:
        return grpc.insecure_channel(target, options)
    return grpc.secure_channel(target, grpc.ssl_channel_credentials(ca, key, certificate), options)
