"""One request: where it comes from, and which token it carries.

What that token may do is the service layer's to say.
"""

import re
import secrets
import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from urllib.parse import quote, urlencode, urlsplit

from starlette.datastructures import FormData
from starlette.requests import Request

from orbfuse_api.address import Address
from orbfuse_ccsds.errors import OrbfuseError
from orbfuse_server.service.access import Call, Role, audited, authenticate, check_role, denied
from orbfuse_server.service.hub import Hub
from orbfuse_server.service.views import is_open

SESSION_S = 12 * 3600
_MOST_SESSIONS_A_TOKEN = 100


@dataclass(frozen=True, slots=True)
class Session:
    """A browser that has signed in. Its cookie holds ``key``, and its forms ``form_key``."""

    token: str
    key: str = field(default_factory=secrets.token_urlsafe)
    form_key: str = field(default_factory=secrets.token_urlsafe)


class Sessions:
    """Kept in memory, since a browser gives its cookies to every port of a host."""

    def __init__(self) -> None:
        self._open: dict[str, tuple[Session, float]] = {}
        self._lock = threading.Lock()

    def begin(self, token: str) -> Session:
        """Return a new session. One token's sessions cannot crowd out another's."""
        session, now = Session(token), time.monotonic()
        with self._lock:
            same = [key for key, (other, _) in self._open.items() if other.token == token]
            lapsed = [key for key, (_, used) in self._open.items() if now - used > SESSION_S]
            for key in {*lapsed, *same[: 1 - _MOST_SESSIONS_A_TOKEN]}:
                del self._open[key]
            self._open[session.key] = (session, now)
        return session

    def find(self, key: str) -> Session | None:
        """Return a cookie's session, unless it has been idle for too long."""
        with self._lock:
            session, used = self._open.get(key, (None, 0.0))
            if session is None or time.monotonic() - used > SESSION_S:
                return None
            self._open[key] = (session, time.monotonic())
        return session

    def end(self, session: Session) -> None:
        """Sign out."""
        with self._lock:
            self._open.pop(session.key, None)


class Visit:
    """A request, with its caller once `identify` has found one."""

    call: Call

    def __init__(self, request: Request, hub: Hub, sessions: Sessions) -> None:
        self.request, self.hub, self.sessions = request, hub, sessions
        self.query = request.query_params
        self.form, self.body = FormData(), b""
        self.path: str = request.scope["path"]
        self.is_page = not self.path.startswith(("/v1/", "/metrics", "/healthz"))
        self.peer = str(Address(*request.client)) if request.client else ""
        self.cookie_name = f"orbfuse_{request.scope['server'][1]}"
        self.session = sessions.find(request.cookies.get(self.cookie_name, ""))

    def check_source(self) -> None:
        """Refuse what another site's page made a browser send."""
        headers = self.request.headers
        host, origin = headers.get("host", "").lower(), headers.get("origin")
        # A name that an outsider controls can be made to resolve to this machine.
        if not _is_loopback(host) and is_open(self.hub):
            cause = "This server has no tokens, so it answers only to localhost"
            raise denied("HOST_FOREIGN", cause, "Use the address that it printed")
        foreign = origin is not None and origin.lower() not in (f"http://{host}", f"https://{host}")
        if self.request.method == "POST":
            foreign |= headers.get("sec-fetch-site", "none") not in ("none", "same-origin")
        if foreign:
            cause = "The request comes from a page of another site"
            raise denied("ORIGIN_FOREIGN", cause, "Make it from this server's own pages")

    def identify(self) -> None:
        """Take the token of the header, or else of a product's URL, or else of the session."""
        scheme, _, token = self.request.headers.get("authorization", "").partition(" ")
        if scheme.lower() != "bearer":
            token = "" if self.is_page else self.query.get("token", "")
        if token:
            self.session = None
        token = self.session.token if self.session else token.strip()
        self.call = authenticate(self.hub, token, self.peer)

    def check_form(self) -> None:
        """Refuse a form that rides on a session but did not come from one of its pages."""
        sent = self.field("form_key").encode(errors="replace")
        if self.session and not secrets.compare_digest(sent, self.session.form_key.encode()):
            cause = "The form is not from this session"
            raise denied("FORM_FOREIGN", cause, "Load its page again, then send it")

    def check_options(self, *known: str) -> None:
        """Refuse a misspelt option, which would otherwise give something else than was meant."""
        if unknown := sorted(set(self.query) - {"token", *known}):
            cause, remedy = f"There is no option {unknown[0][:40]!r}", ", ".join([*known, "token"])
            raise OrbfuseError("OPTION_UNKNOWN", cause, f"This address takes {remedy}")

    def require(self, roles: frozenset[Role], act: str) -> None:
        """Refuse as the operation will, before a form is shown or read for it."""
        with audited(self.call, act.replace(" ", "_")):
            check_role(self.call.caller, roles, act)

    def choice(self, name: str, known: Sequence[str]) -> str:
        """Return a filter of the query: one of some words, or nothing."""
        if (word := self.query.get(name, "")) and word not in known:
            cause = f"There is no {name} {word[:40]!r}"
            raise OrbfuseError("FILTER_INVALID", cause, f"Ask for {', '.join(known)}")
        return word

    def field(self, name: str) -> str:
        """Return a text of the form without the blanks around it, or nothing."""
        return value.strip() if isinstance(value := self.form.get(name), str) else ""

    @property
    def here(self) -> str:
        """The address of this page, for a form to come back to."""
        kept = [pair for pair in self.query.multi_items() if pair[0] not in ("done", "token")]
        return quote(self.path) + (f"?{urlencode(kept)}" if kept else "")

    @property
    def origin(self) -> str:
        """The page that a form says it came from, if that is on this server; else the first."""
        wanted = self.field("next")
        return wanted if re.fullmatch(r"/(?!/)[\w%./~?=&+-]*", wanted, re.ASCII) else "/"


def _is_loopback(host: str) -> bool:
    try:
        return "@" not in host and Address(urlsplit(f"//{host}").hostname or "", 0).is_loopback
    except ValueError:
        return False
