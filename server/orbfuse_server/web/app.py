"""The routes, and what happens around every one of them."""

from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial

from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from orbfuse_ccsds.errors import OrbfuseError
from orbfuse_server.errors import Code, RefusalError, code_of
from orbfuse_server.logs import log, log_bug
from orbfuse_server.service.access import denied
from orbfuse_server.service.hub import Hub
from orbfuse_server.web import (
    actions,
    jobs,
    messages,
    monitoring,
    objects,
    overview,
    products,
    sensor_form,
    sensors,
    sign_in,
    tasks,
    tokens,
    tracks,
)
from orbfuse_server.web.rendering import page, static, status_of
from orbfuse_server.web.visit import Sessions, Visit

Handler = Callable[..., Response]

# A handler takes the `Visit` and the named parts of its path.
ROUTES: dict[tuple[str, str], Handler] = {
    ("GET", "/"): overview.show,
    ("GET", "/sensors"): sensors.show_all,
    ("POST", "/sensors"): sensors.upload,
    ("GET", "/sensors/{sensor_id:path}"): sensors.show,
    ("POST", "/sensors/{sensor_id:path}/probation"): sensor_form.set_probation,
    ("GET", "/sensor-form"): sensor_form.show,
    ("POST", "/sensor-form"): sensor_form.save,
    ("GET", "/objects"): objects.show_all,
    ("GET", "/objects/{object_id:path}"): objects.show,
    ("POST", "/objects/{object_id:path}/names"): actions.name_object,
    ("POST", "/objects/{object_id:path}/restart"): actions.restart_arc,
    ("POST", "/aliases"): actions.add_alias,
    ("GET", "/tracks"): tracks.show_all,
    ("GET", "/tracks/{number}"): tracks.show,
    ("POST", "/tracks/{number}/assign"): actions.assign_track,
    ("POST", "/tracks/{number}/exclude"): actions.exclude_track,
    ("POST", "/tracks/{number}/restore"): actions.restore_track,
    ("GET", "/messages"): messages.show_all,
    ("POST", "/messages"): messages.upload,
    ("GET", "/messages/{number}"): messages.show,
    ("POST", "/messages/{number}/withdraw"): actions.withdraw_message,
    ("POST", "/messages/{number}/adopt"): actions.adopt_message,
    ("GET", "/jobs"): jobs.show_all,
    ("POST", "/jobs"): actions.run_job,
    ("POST", "/jobs/{number}/cancel"): actions.cancel_job,
    ("GET", "/tokens"): tokens.show_all,
    ("POST", "/tokens"): tokens.create,
    ("POST", "/tokens/{number}"): tokens.update,
    ("POST", "/tokens/{number}/revoke"): tokens.revoke,
    ("GET", "/v1/catalogue.{ending}"): products.catalogue,
    ("GET", "/v1/objects/{file_name:path}"): products.orbit,
    ("GET", "/v1/sensors.json"): products.all_trust,
    ("GET", "/v1/sensors/{sensor_id:path}.json"): products.trust,
    ("GET", "/v1/sensor-reports/{sensor_id:path}.{ending}"): products.sensor_report,
    ("GET", "/v1/tasks/{file_name:path}"): tasks.schedule,
    ("POST", "/v1/messages"): messages.push,
    ("GET", "/v1/messages/{number}"): products.message,
    ("GET", "/metrics"): monitoring.metrics,
    ("GET", "/healthz"): monitoring.health,
    ("GET", "/static/{name}"): static,
    ("GET", "/sign-in"): sign_in.show,
    ("POST", "/sign-in"): sign_in.enter,
    ("POST", "/sign-out"): sign_in.leave,
}
_NEED_NO_TOKEN = {monitoring.health, static, sign_in.show, sign_in.enter, sign_in.leave}
_TAKE_FILES = {messages.upload, sensors.upload}

_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": (
        "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; "
        "form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}
_SMALL_FORM_BYTES = 1 << 20
_MOST_FIELDS = 200


def make_app(hub: Hub) -> Starlette:
    """Return the application of one server."""
    sessions = Sessions()

    async def respond(handler: Handler, request: Request) -> Response:
        visit = Visit(request, hub, sessions)
        try:
            response = await _serve(handler, visit)
        except OrbfuseError as error:
            log("refused", path=visit.path, reason=error.problem.reason, text=str(error))
            response = _refusal(visit, error)
        except Exception:
            log_bug("request_failed", path=visit.path)
            cause = "The server met a fault of its own"
            remedy = "Ask its administrator to report the entry in its log"
            response = _refusal(visit, RefusalError(Code.INTERNAL, "INTERNAL", cause, remedy))
        for name, value in _HEADERS.items():
            response.headers.setdefault(name, value)
        return response

    table = ROUTES | {("GET", "/{rest:path}"): _nowhere}
    return Starlette(
        routes=[
            Route(path, partial(respond, handler), methods=[method])
            for (method, path), handler in table.items()
        ]
    )


async def _serve(handler: Handler, visit: Visit) -> Response:
    def admit() -> None:
        visit.check_source()
        if handler not in _NEED_NO_TOKEN:
            visit.identify()

    await run_in_threadpool(admit)
    try:
        if handler is messages.push:
            await _read_body(visit)
        elif visit.request.method == "POST":
            await _read_form(visit, with_files=handler in _TAKE_FILES)
            if handler is not sign_in.enter:
                visit.check_form()
        return await run_in_threadpool(handler, visit, **visit.request.path_params)
    finally:
        await visit.form.close()


async def _read_body(visit: Visit) -> None:
    """Read a file that is the whole body, or the one file of a form, as far as it may be stored."""
    headers = visit.request.headers
    if visit.session:  # A browser would send its cookie along with another site's form.
        raise denied(
            "FORM_FOREIGN", "A session cannot push here", "Send the token with the request"
        )
    if headers.get("content-type", "").lower().startswith("multipart/form-data"):
        await run_in_threadpool(messages.admit, visit, 0)
        await _read_form(visit, with_files=True)
        return
    await run_in_threadpool(messages.admit, visit, int(headers.get("content-length", 0)))
    content, limit = bytearray(), visit.hub.settings.service.max_message_mib << 20
    try:
        with visit.hub.stream():
            async for piece in visit.request.stream():
                content += piece
                if len(content) > limit:
                    break
    except ClientDisconnect:
        raise OrbfuseError("UPLOAD_INCOMPLETE", "The upload broke off", "Send it again") from None
    visit.body = bytes(content)


async def _read_form(visit: Visit, *, with_files: bool) -> None:
    limit_mib = visit.hub.settings.service.max_message_mib if with_files else 0
    headers = visit.request.headers
    if "transfer-encoding" in headers:
        raise OrbfuseError("LENGTH_MISSING", "The form has no length", "Send a Content-Length")
    if int(headers.get("content-length", 0)) > (limit_mib << 20) + _SMALL_FORM_BYTES:
        cause = f"The form is larger than the limit of {limit_mib or 1} MiB"
        remedy = "Send less at once, or raise max_message_mib under [service]"
        raise RefusalError(Code.RESOURCE_EXHAUSTED, "MESSAGE_TOO_LARGE", cause, remedy)
    try:
        visit.form = await visit.request.form(
            max_files=messages.MOST_FILES, max_fields=_MOST_FIELDS
        )
    except (HTTPException, ClientDisconnect, ValueError):
        remedy = f"Send it again, with {messages.MOST_FILES} files at most"
        raise OrbfuseError("FORM_INVALID", "The form cannot be read", remedy) from None


def _nowhere(visit: Visit, rest: str) -> Response:
    raise RefusalError(
        Code.NOT_FOUND, "PATH_UNKNOWN", "There is nothing at this address", "Check its spelling"
    )


def _refusal(visit: Visit, error: OrbfuseError) -> Response:
    problem, status = error.problem, status_of(error)
    needs_token = code_of(error) is Code.UNAUTHENTICATED
    if not visit.is_page:
        if problem.reason == "TOKEN_MISSING":
            remedy = "Send the header `Authorization: Bearer TOKEN`, or add ?token=TOKEN"
            problem = replace(problem, remedy=remedy)
        response: Response = JSONResponse(asdict(problem), status)
    elif needs_token:
        response = sign_in.show(visit, problem)
    else:
        response = page(visit, "refusal", status, problem=problem, code=status)
    if needs_token:
        response.headers["WWW-Authenticate"] = "Bearer"
    return response
