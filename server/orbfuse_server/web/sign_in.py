"""Trading a token for a session."""

from starlette.responses import RedirectResponse, Response

from orbfuse_ccsds import Problem
from orbfuse_server.service.access import authenticate
from orbfuse_server.web.rendering import page
from orbfuse_server.web.visit import Visit


def show(visit: Visit, problem: Problem | None = None) -> Response:
    """Ask for a token, at whatever address wanted one."""
    wanted = visit.here if visit.request.method == "GET" else visit.origin
    if problem is None:
        return page(visit, "sign_in", problem=None, next="/")
    told = None if problem.reason == "TOKEN_MISSING" else problem
    return page(visit, "sign_in", 401, problem=told, next=wanted)


def enter(visit: Visit) -> Response:
    """Begin a session, and go on to the page that was wanted."""
    token = visit.field("token")
    call = authenticate(visit.hub, token, visit.peer)
    response = RedirectResponse(visit.origin, 303)
    if visit.session:
        visit.sessions.end(visit.session)
    if call.caller.token is not None:
        # Behind a proxy that ends TLS, only the browser knows the scheme.
        origin = visit.request.headers.get("origin", visit.request.scope["scheme"])
        key = visit.sessions.begin(token).key
        response.set_cookie(
            visit.cookie_name, key, httponly=True, secure=origin.startswith("https")
        )
    return response


def leave(visit: Visit) -> Response:
    """End the session."""
    if visit.session:
        visit.sessions.end(visit.session)
    response = RedirectResponse("/sign-in", 303)
    response.delete_cookie(visit.cookie_name)
    return response
