"""Serves each RPC of the descriptors by the operation of the same name."""

import logging
import re
import threading
import time
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager
from typing import Any

import grpc
from google.protobuf import any_pb2, message_factory
from google.protobuf.descriptor import MethodDescriptor
from google.rpc import error_details_pb2, status_pb2
from grpc_status import rpc_status

from orbfuse_api.v1 import (
    admin_pb2,
    correlation_pb2,
    jobs_pb2,
    links_pb2,
    measurements_pb2,
    messages_pb2,
    mirror_pb2,
    objects_pb2,
    orbits_pb2,
    sensors_pb2,
    tasks_pb2,
)
from orbfuse_ccsds.errors import OrbfuseError, Problem
from orbfuse_server.errors import Code, RefusalError, code_of
from orbfuse_server.logs import log, log_bug
from orbfuse_server.service.access import Call, authenticate
from orbfuse_server.service.hub import Hub
from orbfuse_server.service.operations import operation_named

_FILES = (
    admin_pb2,
    correlation_pb2,
    jobs_pb2,
    links_pb2,
    measurements_pb2,
    messages_pb2,
    mirror_pb2,
    objects_pb2,
    orbits_pb2,
    sensors_pb2,
    tasks_pb2,
)
SERVICES = [service for file in _FILES for service in file.DESCRIPTOR.services_by_name.values()]

# A status travels in headers, which clients limit to 8 KiB.
_MAX_FIELD_BYTES = 500
_BUG = Problem(
    reason="INTERNAL",
    cause="The server met a fault of its own",
    remedy="Ask its administrator to report the entry in its log",
)


class StallWatch:
    """Finds the streams whose reader has stopped reading.

    A stalled stream buffers nothing, but it holds a thread. Its status can travel only when the
    reader reads again; if it never does, the stream is dropped.
    """

    def __init__(self, stall_s: float) -> None:
        self._stall_s = stall_s
        self._sending: dict[grpc.ServicerContext, float] = {}
        self._lock = threading.Lock()

    @contextmanager
    def sending(self, context: grpc.ServicerContext) -> Iterator[None]:
        """Time the sending of one response."""
        began = time.monotonic()
        with self._lock:
            self._sending[context] = began
        try:
            yield
        finally:
            with self._lock:
                self._sending.pop(context, None)
        if time.monotonic() - began > self._stall_s:
            raise RefusalError(
                Code.ABORTED,
                "READER_STALLED",
                f"The stream went unread for more than {self._stall_s:g} s",
                "Call again, from your last cursor if it is a watch; nothing has been lost",
            )

    def drop_abandoned(self) -> None:
        """Cancel the streams that have been stalled for ten times the limit."""
        limit = time.monotonic() - 10 * self._stall_s
        with self._lock:
            abandoned = [context for context, began in self._sending.items() if began < limit]
        for context in abandoned:
            log("stream_dropped", logging.WARNING, reason="READER_STALLED")
            context.cancel()


def handlers(hub: Hub, stalls: StallWatch) -> list[grpc.GenericRpcHandler]:
    """Return a handler for each service. An RPC with no guarded operation is a KeyError."""
    return [
        grpc.method_handlers_generic_handler(
            service.full_name,
            {method.name: _handler(hub, stalls, method) for method in service.methods},
        )
        for service in SERVICES
    ]


def _handler(hub: Hub, stalls: StallWatch, method: MethodDescriptor) -> Any:
    operation = operation_named(re.sub("(?<!^)(?=[A-Z])", "_", method.name).lower())

    def unary(request: Any, context: grpc.ServicerContext) -> Any:
        with _statuses(method.name, context):
            return operation(_begin(hub, context), request)

    def streaming(request: Any, context: grpc.ServicerContext) -> Iterator[Any]:
        with _statuses(method.name, context):
            responses: Generator[Any] = operation(_begin(hub, context), request)
            with hub.stream(), closing(responses):
                for response in responses:
                    with stalls.sending(context):
                        yield response

    kind = "_".join(
        "stream" if streamed else "unary"
        for streamed in (method.client_streaming, method.server_streaming)
    )
    make = getattr(grpc, f"{kind}_rpc_method_handler")
    return make(
        streaming if method.server_streaming else unary,
        request_deserializer=message_factory.GetMessageClass(method.input_type).FromString,
        response_serializer=message_factory.GetMessageClass(method.output_type).SerializeToString,
    )


def _begin(hub: Hub, context: grpc.ServicerContext) -> Call:
    header = next((v for k, v in context.invocation_metadata() if k == "authorization"), "")
    scheme, _, secret = str(header).partition(" ")
    secret = secret.strip() if scheme.lower() == "bearer" else ""
    return authenticate(hub, secret, context.peer(), context.is_active)


@contextmanager
def _statuses(method: str, context: grpc.ServicerContext) -> Iterator[None]:
    """End a call that raises with a standard status, and never show the caller a traceback."""
    try:
        yield
    except OrbfuseError as error:
        code = code_of(error)
        log("refused", method=method, code=code.name, reason=error.problem.reason, text=str(error))
        _abort(context, code, error.problem)
    except grpc.RpcError:
        context.abort(grpc.StatusCode.CANCELLED, "The caller has gone.")
    except Exception:
        log_bug("rpc_failed", method=method)
        _abort(context, Code.INTERNAL, _BUG)


def _abort(context: grpc.ServicerContext, code: Code, problem: Problem) -> None:
    fields = {"cause": problem.cause, "remedy": problem.remedy, "source": problem.source}
    fields["line"] = str(problem.line or "")
    info = error_details_pb2.ErrorInfo(
        domain="orbfuse",
        reason=problem.reason,
        metadata={key: _clipped(value) for key, value in fields.items() if value},
    )
    detail = any_pb2.Any()
    detail.Pack(info)
    status = status_pb2.Status(
        code=grpc.StatusCode[code.name].value[0], message=_clipped(str(problem)), details=[detail]
    )
    context.abort_with_status(rpc_status.to_status(status))


def _clipped(text: str) -> str:
    return text.encode(errors="replace")[:_MAX_FIELD_BYTES].decode(errors="ignore")
