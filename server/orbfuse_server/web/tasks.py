"""A sensor's tasks at a plain URL."""

import json
import re

from starlette.responses import Response

from orbfuse_api.plain import plain
from orbfuse_api.v1.tasks_pb2 import PlanTasksRequest
from orbfuse_ccsds import OrbfuseError
from orbfuse_fusion.exchange.file_names import file_stems
from orbfuse_server.errors import Code, RefusalError
from orbfuse_server.service import tasking
from orbfuse_server.web.visit import Visit

_NUMBERS = {"hours": float, "track_s": float, "max_tracks": int}
_MEDIA = {"json": "application/json", "csv": "text/csv", "cpf": "text/plain"}


def schedule(visit: Visit, file_name: str) -> Response:
    """Serve the list as JSON, the pointing as CSV, or the orbits as CPF."""
    visit.check_options("start", "object", *_NUMBERS)
    if not (match := re.fullmatch(r"(.+)\.(json|csv|cpf)", file_name)):
        remedy = "End it in .json, .csv or .cpf"
        raise RefusalError(Code.NOT_FOUND, "PATH_UNKNOWN", "No tasks have this address", remedy)
    name, ending = match.groups()
    request = PlanTasksRequest(
        parent=f"sensors/{name}",
        start_epoch=visit.query.get("start", ""),
        hours=24,
        objects=visit.request.query_params.getlist("object"),
        pointing=ending == "csv",
        cpf=ending == "cpf",
    )
    for option, kind in _NUMBERS.items():
        try:
            if option in visit.query:
                setattr(request, option, kind(visit.query[option]))
        except ValueError:
            remedy = "Write them as in hours=12&track_s=120&max_tracks=40"
            raise OrbfuseError("OPTION_INVALID", f"{option} cannot be read", remedy) from None
    found, headers = tasking.plan_tasks(visit.call, request), {}
    if ending == "json":
        text = json.dumps([plain(task) for task in found.tasks], indent=2) + "\n"
    else:
        text = found.pointing_csv or "".join(found.cpfs[key] for key in sorted(found.cpfs))
        headers["Content-Disposition"] = (
            f'attachment; filename="{file_stems([name])[name]}.{ending}"'
        )
    if found.warnings:
        headers["Orbfuse-Warnings"] = ", ".join(dict.fromkeys(w.reason for w in found.warnings))
    return Response(text, media_type=_MEDIA[ending], headers=headers)
