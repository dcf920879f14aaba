"""Plain URLs: the orbits, the catalogue, the sensors' trust, and messages as they were sent."""

import json
import math
import re
import threading
from datetime import UTC, datetime
from typing import Any

from starlette.responses import HTMLResponse, Response

from orbfuse_api.v1.common_pb2 import Encoding
from orbfuse_api.v1.messages_pb2 import DownloadMessageRequest, GetMessageRequest
from orbfuse_api.v1.orbits_pb2 import ExportCatalogueRequest, ExportOrbitRequest, OrbitFormat
from orbfuse_api.v1.sensors_pb2 import GetSensorReportRequest, GetSensorRequest
from orbfuse_ccsds import OrbfuseError
from orbfuse_fusion.exchange.file_names import file_stems
from orbfuse_server.errors import Code, RefusalError
from orbfuse_server.service import messages, orbits, sensor_reports, sensors, views
from orbfuse_server.service.conventions import whole_number
from orbfuse_server.web.rendering import RELEASE, tagged
from orbfuse_server.web.sensors import all_sensors, summary_of
from orbfuse_server.web.visit import Visit

_ENDING = r"\.((tle|omm|opm|oem|ocm|rdm)(?:\.(xml|json|csv))?)"
_MEDIA = {"xml": "application/xml", "json": "application/json", "csv": "text/csv"}
_TEXT_OPTIONS = {"start": "start_epoch", "stop": "stop_epoch", "frame": "frame"}

# Writing a large catalogue takes seconds, so the latest are kept, by their form and revision.
_catalogues: dict[tuple[str, str], bytes] = {}
_MOST_CATALOGUES = 8
_writing = threading.Lock()


def orbit(visit: Visit, file_name: str) -> Response:
    """Serve one product of one object."""
    visit.check_options("version", "as_of", "step_s", *_TEXT_OPTIONS)
    name, ending, form = _parse(file_name)
    form |= {field: visit.query.get(option, "") for option, field in _TEXT_OPTIONS.items()}
    request = ExportOrbitRequest(object=f"objects/{name}", **form)
    _read_numbers(visit, request)
    found = orbits.export_orbit(visit.call, request)
    response = tagged(visit, found.content, lambda: _file(found.content, name, ending))
    response.headers["Orbfuse-Version"] = str(found.orbit.version)
    if found.warnings:
        response.headers["Orbfuse-Warnings"] = ", ".join(
            dict.fromkeys(w.reason for w in found.warnings)
        )
    return response


def catalogue(visit: Visit, ending: str) -> Response:
    """Serve every object's latest elements."""
    visit.check_options()
    _, ending, form = _parse(f"catalogue.{ending}", "catalogue")
    revision = views.get_catalogue_revision(visit.call, None)

    def make() -> Response:
        with _writing:
            if (content := _catalogues.get((ending, revision))) is None:
                chunks = orbits.export_catalogue(visit.call, ExportCatalogueRequest(**form))
                content = b"".join(chunk.content for chunk in chunks)
                # Data that came in meanwhile may be in it, and be hidden from the next caller.
                if views.get_catalogue_revision(visit.call, None) == revision:
                    _catalogues[ending, revision] = content
                if len(_catalogues) > _MOST_CATALOGUES:
                    del _catalogues[next(iter(_catalogues))]
        return _file(content, "catalogue", ending)

    return tagged(visit, f"{RELEASE} {revision} {ending}", make)


def all_trust(visit: Visit) -> Response:
    """Serve each sensor's entry of ``summary.json``, by its id."""
    return _json(visit, {sensor.id: summary_of(sensor) for sensor in all_sensors(visit.call)})


def trust(visit: Visit, sensor_id: str) -> Response:
    """Serve one sensor's entry."""
    sensor = sensors.get_sensor(visit.call, GetSensorRequest(name=f"sensors/{sensor_id}"))
    return _json(visit, summary_of(sensor))


def sensor_report(visit: Visit, sensor_id: str, ending: str) -> Response:
    """Serve a sensor's report, as a page or as JSON."""
    visit.check_options()
    if ending not in ("html", "json"):
        cause, remedy = "No report has this address", "End it in .html or .json"
        raise RefusalError(Code.NOT_FOUND, "PATH_UNKNOWN", cause, remedy)
    request = GetSensorReportRequest(name=f"sensors/{sensor_id}", page=ending == "html")
    report = sensor_reports.get_sensor_report(visit.call, request)
    if not request.page:
        return _json(visit, json.loads(report.report_json))
    # It holds its own style, so that it can be saved and sent on.
    policy = "default-src 'none'; style-src 'unsafe-inline'; frame-ancestors 'none'"
    return HTMLResponse(report.html, headers={"Content-Security-Policy": policy})


def message(visit: Visit, number: str) -> Response:
    """Serve a message's bytes."""
    name = f"messages/{number}"
    chunks = messages.download_message(visit.call, DownloadMessageRequest(name=name))
    content = b"".join(chunk.content for chunk in chunks)
    sent_as = messages.get_message(visit.call, GetMessageRequest(name=name)).file_name
    ending = re.search(r"\.(\w{1,8})\Z", sent_as, re.ASCII)
    response = _file(content, f"message-{number}", ending[1] if ending else "txt")
    response.headers["Content-Type"] = "application/octet-stream"
    return response


def _parse(file_name: str, names: str = ".+") -> tuple[str, str, dict[str, Any]]:
    """Return the name and ending of a product's file, and the request's fields for that ending."""
    if not (match := re.fullmatch(f"({names}){_ENDING}", file_name)):
        remedy = "End it in .tle, .omm, .opm, .oem, .ocm or .rdm, and perhaps .xml, .json or .csv"
        raise RefusalError(Code.NOT_FOUND, "PATH_UNKNOWN", "No product has this address", remedy)
    name, ending, kind, encoding = match.groups("kvn")
    form = {
        "format": OrbitFormat.Value(f"ORBIT_FORMAT_{kind.upper()}"),
        "encoding": Encoding.Value(f"ENCODING_{encoding.upper()}"),
    }
    return name, ending, form


def _read_numbers(visit: Visit, request: ExportOrbitRequest) -> None:
    version, as_of, step = (visit.query.get(name) for name in ("version", "as_of", "step_s"))
    if version and as_of:
        raise OrbfuseError("OPTION_INVALID", "Both version and as_of are given", "Give one")
    if version:
        request.version = whole_number(version, "a version")
    try:
        if as_of:
            time = datetime.fromisoformat(as_of)
            request.as_of_time.FromDatetime(time.replace(tzinfo=time.tzinfo or UTC))
        request.step_s = float(step or 0)
        if step and not 0 < request.step_s < math.inf:
            raise ValueError(step)
    except (ValueError, OverflowError):
        remedy = "Write them as in as_of=2025-04-24T12:00:00 and step_s=60"
        raise OrbfuseError("OPTION_INVALID", "as_of or step_s cannot be read", remedy) from None


def _file(content: str | bytes, name: str, ending: str) -> Response:
    saved_as = f'attachment; filename="{file_stems([name])[name]}.{ending}"'
    media = _MEDIA.get(ending.rpartition(".")[2], "text/plain")
    return Response(content, media_type=media, headers={"Content-Disposition": saved_as})


def _json(visit: Visit, value: object) -> Response:
    text = json.dumps(value, indent=2) + "\n"
    return tagged(visit, text, lambda: Response(text, media_type="application/json"))
