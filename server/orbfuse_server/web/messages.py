"""Dropping files in, and what became of them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from starlette.datastructures import UploadFile
from starlette.responses import JSONResponse, Response

from orbfuse_api.plain import plain
from orbfuse_api.v1 import messages_pb2 as api
from orbfuse_api.v1.measurements_pb2 import ListTracksRequest
from orbfuse_ccsds import OrbfuseError, Problem
from orbfuse_ccsds.text import decode
from orbfuse_server.service import measurements, messages
from orbfuse_server.web.rendering import PAGE_SIZE, page, status_of
from orbfuse_server.web.visit import Visit

MOST_FILES = 200
_WIDEST_LINE = 240
_TEXT_OPTIONS = ("file_name", "centre", "sensor_id", "object_id")


@dataclass(frozen=True, slots=True)
class Receipt:
    """The service's reply to one file, or its refusal with the lines around the fault."""

    file_name: str
    reply: object = None
    problem: Problem | None = None
    lines: list[tuple[int, str]] = field(default_factory=list)


def receive(visit: Visit, send: Callable[[str, bytes], object]) -> tuple[int, list[Receipt]]:
    """Send each file of a form. Return the status of the gravest refusal, and the receipts."""
    files = [f for f in visit.form.getlist("file") if isinstance(f, UploadFile) and f.filename]
    if not files:
        raise OrbfuseError("FILE_MISSING", "The form holds no file", "Choose one")
    status, receipts = 200, []
    for file in files:
        name, content = file.filename or "", file.file.read()
        try:
            receipts.append(Receipt(name, send(name, content)))
        except OrbfuseError as error:
            status = max(status, status_of(error))
            receipts.append(
                Receipt(name, None, error.problem, _around(content, error.problem.line))
            )
    return status, sorted(receipts, key=lambda receipt: receipt.problem is None)


def _around(content: bytes, line: int | None) -> list[tuple[int, str]]:
    if not line:
        return []
    try:
        text = decode(content, "")[0]
    except OrbfuseError:
        return []
    lines = text.split("\n", line + 2)[: line + 2]
    first = max(1, line - 2)
    return list(enumerate((row[:_WIDEST_LINE] for row in lines[first - 1 :]), first))


def show_all(visit: Visit, status: int = 200, receipts: object = ()) -> Response:
    """Show the form and a page of the caller's messages."""
    request = api.ListMessagesRequest(page_size=PAGE_SIZE, page_token=visit.query.get("page", ""))
    listed = messages.list_messages(visit.call, request)
    return page(visit, "messages", status, listed=listed, receipts=receipts)


def upload(visit: Visit) -> Response:
    """Push files."""

    def send(name: str, content: bytes) -> api.PushMessageResponse:
        reference = visit.field("reference") == "true"
        request = api.PushMessageRequest(content=content, file_name=name, reference=reference)
        return messages.push_message(visit.call, request)

    return show_all(visit, *receive(visit, send))


def admit(visit: Visit, size_bytes: int) -> None:
    """Refuse a push that could not be stored, before its body is read."""
    messages.check_message(visit.call, (_pushed(visit), size_bytes))


def push(visit: Visit) -> Response:
    """Push the body as one file, and reply as ``orbfuse push --json`` does."""
    request, files = _pushed(visit), [f for _, f in visit.form.multi_items()]
    request.content = visit.body
    if files:
        if len(files) > 1 or not isinstance(file := files[0], UploadFile):
            remedy = "Send one file, as with `curl --data-binary @FILE` or `curl -F file=@FILE`"
            raise OrbfuseError("FORM_INVALID", "The form is not one file", remedy)
        request.content = file.file.read()
        request.file_name = request.file_name or file.filename or ""
    visit.call.renew()
    reply = messages.push_message(visit.call, request)
    location = {"Location": f"/v1/{reply.message.name}"}
    return JSONResponse(plain(reply), 200 if reply.repeated else 201, location)


def _pushed(visit: Visit) -> api.PushMessageRequest:
    visit.check_options(*_TEXT_OPTIONS, "reference")
    if (reference := visit.query.get("reference", "false")) not in ("true", "false"):
        raise OrbfuseError("OPTION_INVALID", "reference cannot be read", "Write true or false")
    texts: dict[str, Any] = {name: visit.query.get(name, "") for name in _TEXT_OPTIONS}
    return api.PushMessageRequest(reference=reference == "true", **texts)


def show(visit: Visit, number: str) -> Response:
    """Show a message and a page of its tracks."""
    message = messages.get_message(visit.call, api.GetMessageRequest(name=f"messages/{number}"))
    request = ListTracksRequest(
        message=message.name, page_size=PAGE_SIZE, page_token=visit.query.get("page", "")
    )
    listed = measurements.list_tracks(visit.call, request)
    return page(visit, "message", message=message, listed=listed)
