"""Templates to pages, the files that they link to, and the words for times."""

import functools
import hashlib
import json
import re
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime
from importlib import metadata, resources
from typing import Any
from urllib.parse import quote, urlencode

import jinja2
from google.protobuf.internal.enum_type_wrapper import EnumTypeWrapper
from google.protobuf.message import Message
from google.protobuf.timestamp_pb2 import Timestamp
from markupsafe import Markup, escape
from starlette.responses import HTMLResponse, Response

from orbfuse_ccsds import OrbfuseError
from orbfuse_fusion.report import units
from orbfuse_fusion.report.pages import Figure, environment, style_sheet
from orbfuse_server.errors import Code, code_of
from orbfuse_server.service import access, conventions
from orbfuse_server.web.visit import Visit

PAGE_SIZE = 50
RELEASE = metadata.version("orbfuse")

_STATUSES = {
    Code.UNAUTHENTICATED: 401,
    Code.PERMISSION_DENIED: 403,
    Code.NOT_FOUND: 404,
    Code.ALREADY_EXISTS: 409,
    Code.ABORTED: 409,
    Code.FAILED_PRECONDITION: 409,
    Code.RESOURCE_EXHAUSTED: 429,
    Code.INTERNAL: 500,
    Code.UNAVAILABLE: 503,
}
_OWN_STATUSES = {"MESSAGE_TOO_LARGE": 413, "DISK_FULL": 507}
_STATIC = {
    "console.css": "text/css",
    "console.js": "text/javascript",
    "icon.svg": "image/svg+xml",
    "sensors.csv": "text/csv",
}


def status_of(error: OrbfuseError) -> int:
    """Return the HTTP status of a refusal."""
    return _OWN_STATUSES.get(error.problem.reason) or _STATUSES.get(code_of(error), 400)


def page(visit: Visit, template: str, status: int = 200, /, **values: object) -> Response:
    """Fill a template."""
    holder = visit.call.caller if hasattr(visit, "call") else None
    values |= {"visit": visit, "holder": holder, "limits": visit.hub.settings.service}
    return HTMLResponse(_templates().get_template(f"{template}.html").render(values), status)


def tagged(visit: Visit, identity: str, make: Callable[[], Response]) -> Response:
    """Return what ``make`` gives, with an ETag, unless the caller has it already."""
    tag = f'"{hashlib.sha256(identity.encode()).hexdigest()[:32]}"'
    held = re.findall(r'"[^"]*"|\*', visit.request.headers.get("if-none-match", ""))
    response = Response(status_code=304) if tag in held or "*" in held else make()
    response.headers.update({"ETag": tag, "Cache-Control": "private, no-cache"})
    return response


def static(visit: Visit, name: str) -> Response:
    """Serve the style sheet, which begins with the report's, or another file of the console."""
    if name not in _STATIC:
        raise conventions.not_found("file", name, "Check its spelling")
    text = resources.files(__package__).joinpath("static", name).read_text(encoding="utf-8")
    text = style_sheet() + text if name.endswith(".css") else text
    return tagged(visit, text, lambda: Response(text, media_type=_STATIC[name]))


def link(collection: str, name: str = "", /, **query: object) -> str:
    """Return the path of a list or of one of its items, with what there is of a query."""
    path = f"/{collection}/{quote(name, safe='')}" if name else f"/{collection}"
    given = {key: value for key, value in query.items() if value}
    return f"{path}?{urlencode(given)}" if given else path


def moment(time: Timestamp | str) -> datetime:
    """Return a time of bookkeeping, or an epoch in UTC, to the second."""
    if isinstance(time, Timestamp):
        return datetime.fromtimestamp(time.seconds, UTC)
    return datetime.fromisoformat(time[:19].replace(":60", ":59")).replace(tzinfo=UTC)


def age_s(time: Timestamp | str) -> float:
    """Return how long ago a time was."""
    return (datetime.now(UTC) - moment(time)).total_seconds()


def ago(time: Timestamp | str) -> str:
    """Return an age in words."""
    seconds = age_s(time)
    if abs(seconds) < 120:
        return "just now"
    unit = units.unit_for(units.SPAN, seconds)
    span = f"{abs(seconds) // unit.size:,.0f} {unit.symbol}"
    return f"{span} ago" if seconds > 0 else f"in {span}"


def word(resource: Message, field: str) -> str:
    """Return an enum field as its last word: ``queued`` for ``STATE_QUEUED``."""
    kind: Any = resource.DESCRIPTOR.fields_by_name[field].enum_type
    return conventions.word(EnumTypeWrapper(kind), getattr(resource, field))


def prose(text: str) -> Markup:
    """Return a cause or a remedy as a sentence, with its commands set as code."""
    sentence = str(escape(units.sentence(text)))
    return Markup(re.sub(r"`(orbfuse [\w -]+)`", r"<code>\1</code>", sentence))


def inline(figure: Figure) -> Figure:
    """Turn a plot's styles into attributes, since the pages' policy allows no inline style."""

    def attributes(style: re.Match[str]) -> str:
        pairs = re.findall(r"([\w-]+): *([^;]+)", style[1])
        return "".join(f' {name}="{value}"' for name, value in pairs)

    svg = re.sub("<[^>]*>", lambda tag: re.sub(' style="([^"]*)"', attributes, tag[0]), figure.svg)
    return replace(figure, svg=Markup(svg))


@functools.cache
def _templates() -> jinja2.Environment:
    made = environment("orbfuse_server.web")
    made.globals.update(link=link, access=access)
    made.filters.update(
        prose=prose, ago=ago, age_s=age_s, moment=moment, from_json=json.loads, word=word
    )
    return made
