"""Who gets what over HTTP, and what a page of another site cannot do."""

import re
import shutil
import socket
import ssl
import time

import httpx
import pytest
from sqlalchemy import select, update

from orbfuse_api.address import Address
from orbfuse_ccsds import OrbfuseError
from orbfuse_server.rpc.listener import Tls
from orbfuse_server.server import Server
from orbfuse_server.store.schema import evidence
from orbfuse_server.web import app, visit
from orbfuse_server.web.listener import WebListener
from tests.server.support import SENSORS_CSV, range_tdm
from tests.server.test_access import certificate
from tests.server.web.support import console, parsed, texts, web_client

CALLERS = ("nobody", "consumer", "sensor", "centre", "administrator")
ANYONE = (401, 200, 200, 200, 200)


def operators(status):
    return 401, 403, 403, status, status


def administrators(status):
    return 401, 403, 403, 403, status


# Each route, a request for it, and its status for each of the callers. A new one must be entered.
EXPECTED = {
    ("GET", "/"): ("/", ANYONE),
    ("GET", "/sensors"): ("/sensors", ANYONE),
    ("POST", "/sensors"): ("/sensors", (401, 403, 403, 400, 400)),
    ("GET", "/sensors/{sensor_id:path}"): ("/sensors/DRIFTER", (401, 404, 200, 404, 200)),
    # A form names what does not exist, or is left empty, so that nothing changes.
    ("POST", "/sensors/{sensor_id:path}/probation"): ("/sensors/X/probation", operators(404)),
    ("GET", "/sensor-form"): ("/sensor-form?sensor=STEADY", operators(200)),
    ("POST", "/sensor-form"): ("/sensor-form", operators(400)),
    ("POST", "/objects/{object_id:path}/names"): ("/objects/X/names", administrators(404)),
    ("POST", "/objects/{object_id:path}/restart"): ("/objects/X/restart", administrators(404)),
    ("POST", "/aliases"): ("/aliases", administrators(404)),
    ("GET", "/tracks"): ("/tracks", (401, 403, 200, 200, 200)),
    ("GET", "/tracks/{number}"): ("/tracks/DRIFTERS", (401, 403, 200, 404, 200)),
    ("POST", "/tracks/{number}/assign"): ("/tracks/0/assign", operators(404)),
    ("POST", "/tracks/{number}/exclude"): ("/tracks/0/exclude", operators(404)),
    ("POST", "/tracks/{number}/restore"): ("/tracks/0/restore", operators(404)),
    ("POST", "/messages/{number}/withdraw"): ("/messages/0/withdraw", (401, 403, 404, 404, 404)),
    ("POST", "/messages/{number}/adopt"): ("/messages/0/adopt", administrators(404)),
    ("GET", "/jobs"): ("/jobs", operators(200)),
    ("POST", "/jobs"): ("/jobs", administrators(404)),
    ("POST", "/jobs/{number}/cancel"): ("/jobs/0/cancel", administrators(404)),
    ("GET", "/tokens"): ("/tokens", administrators(200)),
    ("POST", "/tokens"): ("/tokens", administrators(400)),
    ("POST", "/tokens/{number}"): ("/tokens/0", administrators(400)),
    ("POST", "/tokens/{number}/revoke"): ("/tokens/0/revoke", administrators(404)),
    ("GET", "/objects"): ("/objects", ANYONE),
    ("GET", "/objects/{object_id:path}"): ("/objects/90003?version=1", ANYONE),
    ("GET", "/messages"): ("/messages", (401, 403, 200, 200, 200)),
    ("POST", "/messages"): ("/messages", (401, 403, 400, 400, 400)),
    ("GET", "/messages/{number}"): ("/messages/1", (401, 403, 404, 404, 200)),
    ("GET", "/v1/catalogue.{ending}"): ("/v1/catalogue.tle", ANYONE),
    ("GET", "/v1/objects/{file_name:path}"): ("/v1/objects/90003.opm", ANYONE),
    ("GET", "/v1/sensors.json"): ("/v1/sensors.json", ANYONE),
    ("GET", "/v1/sensors/{sensor_id:path}.json"): (
        "/v1/sensors/DRIFTER.json",
        (401, 404, 200, 404, 200),
    ),
    ("GET", "/v1/sensor-reports/{sensor_id:path}.{ending}"): (
        "/v1/sensor-reports/DRIFTER.json",
        (401, 404, 200, 404, 200),
    ),
    ("GET", "/v1/tasks/{file_name:path}"): ("/v1/tasks/DRIFTER.json", (401, 403, 200, 404, 200)),
    ("POST", "/v1/messages"): ("/v1/messages", (401, 403, 400, 400, 400)),
    ("GET", "/v1/messages/{number}"): ("/v1/messages/1", (401, 403, 404, 404, 200)),
    ("GET", "/metrics"): ("/metrics", ANYONE),
    ("GET", "/healthz"): ("/healthz", (200,) * 5),
    ("GET", "/static/{name}"): ("/static/console.css", (200,) * 5),
    ("GET", "/sign-in"): ("/sign-in", (200,) * 5),
    ("POST", "/sign-in"): ("/sign-in", (401, 303, 303, 303, 303)),
    ("POST", "/sign-out"): ("/sign-out", (303,) * 5),
}
A_FILE = {"file": ("track.tdm", range_tdm("NEWCOMER", minute=7))}


def signed_in(site, role="administrator", token=None):
    """Return the headers of a browser that has signed in, and the key of its forms."""
    with web_client(site.server) as web:
        web.post("/sign-in", data={"token": token or site.tokens[role]})
        key = parsed(web.get("/objects")).xpath("//input[@name='form_key']/@value")[0]
        return {"Cookie": "; ".join(f"{name}={value}" for name, value in web.cookies.items())}, key


@pytest.mark.parametrize("route", app.ROUTES, ids=" ".join)
def test_every_route_against_every_role(site, route):
    (method, _), (path, statuses) = route, EXPECTED[route]
    if "DRIFTERS" in path:
        path = f"/{next(site.grpc.tracks(sensor_id='DRIFTER')).name}"
    for caller, status in zip(CALLERS, statuses, strict=True):
        token, form = site.tokens.get(caller, ""), {}
        if method == "POST":
            # Whoever may send this file is told that it is no good, so nothing changes.
            form = {"data": {"token": token, "object": "X"}, "files": {"file": ("empty", b"?")}}
        with web_client(site.server, token) as web:
            response = web.request(method, path, **form)
        assert (caller, response.status_code) == (caller, status)
        assert response.headers["Content-Security-Policy"].startswith("default-src 'none'")


@pytest.mark.parametrize("path", ["/", "/sensors", "/v1/sensors.json", "/metrics"])
def test_a_sensor_that_is_not_shared_is_not_listed(site, path):
    for role, may in (("consumer", False), ("centre", False), ("sensor", True)):
        text = getattr(site, role).get(path).text
        assert (role, "DRIFTER" in text, "STEADY" in text) == (role, may, True)


def test_residuals_and_messages_are_shown_to_those_who_may_read_them(site):
    for role, own in (("consumer", set()), ("sensor", {"DRIFTER"}), ("centre", {"STEADY"})):
        page = parsed(getattr(site, role).get("/objects/90002"))
        plotted = [title for title in texts(page, "//svg/title") if "residuals" in title]
        assert {title.rpartition(" of ")[2] for title in plotted} == own
        assert not page.xpath("//a[starts-with(@href, '/messages/')]")
    plotted = texts(parsed(site.consumer.get("/sensors/STEADY")), "//svg/title")
    assert "Range bias of STEADY" in plotted
    assert not any("residuals" in title for title in plotted)


def test_a_chain_of_trust_names_no_sensor_that_is_not_shared(site):
    links = [("object", "90001"), ("sensor", "DRIFTER"), ("object", "90002"), ("sensor", "STEADY")]
    own = evidence.c.sensor == "STEADY"
    with site.server.hub.store.write() as connection:
        content = connection.scalar(select(evidence.c.content).where(own))
        connection.execute(update(evidence).where(own).values(content=content | {"chain": links}))
    for web, name in ((site.consumer, "not shared"), (site.sensor, "DRIFTER")):
        chain = texts(parsed(web.get("/sensors/STEADY")), "//ol[@class='chain']/li")
        assert chain[1] == f"sensor{name}"


def test_the_service_still_decides_what_may_be_uploaded(site):
    foreign = site.sensor.post("/messages", files={"file": ("a.tdm", range_tdm("STEADY"))})
    marked = site.centre.post("/messages", files=A_FILE, data={"reference": "true"})

    assert "was refused" in texts(parsed(foreign, 403), "//*[@role='alert']")[0]
    assert "Only an administrator marks references" in parsed(marked, 403).text_content()


def test_a_token_in_the_url_opens_products_but_no_page(site, caplog):
    caplog.set_level("DEBUG", "orbfuse.server")
    query = {"token": site.tokens["consumer"]}
    assert site.nobody.get("/v1/catalogue.tle", params=query).status_code == 200
    assert site.nobody.get("/v1/objects/0.tle", params=query).status_code == 404
    assert site.nobody.get("/objects", params=query).status_code == 401
    logged = [str(record.fields) for record in caplog.records if record.name == "orbfuse.server"]
    assert logged
    assert query["token"] not in "".join(logged)
    missing = site.nobody.get("/v1/catalogue.tle")
    assert missing.headers["WWW-Authenticate"] == "Bearer"
    assert "?token=" in missing.json()["remedy"]


FORMS = [path for (method, _), (path, _) in EXPECTED.items() if method == "POST"]


@pytest.mark.parametrize(
    "path", [path for path in FORMS if path not in ("/sign-in", "/v1/messages")]
)
def test_forms_resist_other_sites(site, path):
    (cookie, key), (_, another_key) = signed_in(site), signed_in(site)
    before = [message.name for message in site.grpc.messages()]
    attempts = [
        ({}, ""),
        ({}, another_key),
        ({}, "ü"),
        ({"Origin": "https://elsewhere.example"}, key),
        ({"Origin": "http://127.0.0.1:1"}, key),
        ({"Origin": "null"}, key),
        ({"Sec-Fetch-Site": "same-site"}, key),
    ]
    for headers, sent in attempts:
        response = site.nobody.post(
            path, headers=cookie | headers, data={"form_key": sent}, files=A_FILE
        )
        assert "_FOREIGN" in parsed(response, 403).text_content()
    assert [message.name for message in site.grpc.messages()] == before
    own = cookie | {"Origin": site.server.url, "Sec-Fetch-Site": "same-origin"}
    form = {"form_key": key, "object": "X"}
    assert site.nobody.post(path, headers=own, data=form, files=A_FILE).status_code != 403


def test_every_form_of_a_session_carries_its_key(site):
    cookie, key = signed_in(site)
    track = next(site.grpc.tracks(sensor_id="STEADY"))
    paths = ["/sensors", "/sensors/STEADY", "/sensor-form", "/objects/90003", "/tracks"]
    for path in [*paths, f"/{track.name}", f"/{track.message}", "/messages", "/jobs", "/tokens"]:
        forms = parsed(site.nobody.get(path, headers=cookie)).xpath("//form[@method='post']")
        assert (path, len(forms) > 1) == (path, True)
        assert {form.fields.get("form_key") for form in forms} == {key}


def test_no_page_offers_what_its_role_cannot_do(site):
    paths = ["/", "/sensors", "/sensors/STEADY", "/objects/90003", "/tracks", "/jobs"]
    for role, may in (("consumer", ()), ("sensor", ()), ("centre", ("/sensors", "/tracks"))):
        for path in paths:
            actions = re.findall(
                r'method="post" action="([^"]*)"', getattr(site, role).get(path).text
            )
            assert [action for action in actions if not action.startswith(may)] == []


def test_a_session_ends_by_signing_out_revocation_or_idleness(site, monkeypatch):
    token = site.grpc.create_token("consumer")
    (left, key), (revoked, _) = signed_in(site), signed_in(site, token=token.secret)
    idle, _ = signed_in(site)
    assert site.tokens["administrator"] not in left["Cookie"]

    site.nobody.post("/sign-out", headers=left, data={"form_key": key})
    site.grpc.revoke_token(token.name)

    assert site.nobody.get("/objects", headers=left).status_code == 401
    assert "has been revoked" in parsed(site.nobody.get("/", headers=revoked), 401).text_content()
    assert site.nobody.get("/objects", headers=idle).status_code == 200
    monkeypatch.setattr(visit, "SESSION_S", 0.01)
    time.sleep(0.02)
    assert site.nobody.get("/objects", headers=idle).status_code == 401


def test_a_form_leads_to_no_other_site(site):
    with web_client(site.server) as web:
        for wanted in (
            "//elsewhere.example",
            "/\\elsewhere.example",
            "https://elsewhere.example",
            "/\t/x",
        ):
            response = web.post("/sign-in", data={"token": site.tokens["consumer"], "next": wanted})
            assert response.headers["Location"] == "/"
            answer = site.administrator.post("/jobs", data={"object": "X", "next": wanted})
            assert parsed(answer, 404).xpath("//main//a/@href") == ["/"]
        assert {"HttpOnly", "SameSite=lax"} <= set(response.headers["Set-Cookie"].split("; "))


def test_an_open_server_refuses_a_foreign_host_or_origin(empty):
    _, client, web = empty
    hosts = ["elsewhere.example", "127.0.0.1.elsewhere.example", "elsewhere.example@localhost", "["]
    foreign = [{"Host": host} for host in hosts] + [{"Origin": "http://elsewhere.example"}]
    for headers in [*foreign, {"Host": "elsewhere.example", "Origin": "http://elsewhere.example"}]:
        for (method, _), (path, _) in EXPECTED.items():
            response = web.request(
                method, path, headers=headers, files=A_FILE if method == "POST" else None
            )
            assert (headers, path, response.status_code) == (headers, path, 403)
    assert not list(client.messages())
    for host in ("localhost:8080", "LOCALHOST", "127.0.0.1", "[::1]:8080"):
        assert web.get("/", headers={"Host": host}).status_code == 200


def test_with_tokens_a_proxy_may_pass_its_own_name(site):
    proxied = {"Host": "orbits.example", "Origin": "https://orbits.example"}
    with web_client(site.server) as web:
        response = web.post("/sign-in", headers=proxied, data={"token": site.tokens["consumer"]})
    assert "Secure" in response.headers["Set-Cookie"]


def test_http_beyond_loopback_needs_tls_and_tokens(tmp_path):
    # It is refused before anything is bound.
    with pytest.raises(OrbfuseError, match=":8080, which needs both TLS and tokens"):
        Server(tmp_path, listen="127.0.0.1:0", http="192.0.2.1:8080")


def test_a_port_in_use_is_refused_and_a_stopped_server_frees_its_own(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        with pytest.raises(OrbfuseError, match="give another with --http"):
            Server(tmp_path, listen="127.0.0.1:0", http=address)
    for _ in range(2):
        with console(tmp_path, http=address) as (_, _, web):
            assert web.get("/healthz").text == "ok\n"


def test_the_default_port_gives_way(empty):
    server = empty[0]
    taken = Address.parse(server.url.removeprefix("http://"))
    second = WebListener(server.hub, taken, None, or_any_port=True, grace_s=1)
    with web_client(second) as web:
        assert (second.url != server.url, web.get("/healthz").text) == (True, "ok\n")
    second.stop()


@pytest.mark.skipif(not shutil.which("openssl"), reason="openssl is not installed")
@pytest.mark.parametrize("mutual", [False, True])
def test_http_has_the_tls_of_grpc(tmp_path, mutual):
    ours, theirs = (certificate(tmp_path, name) for name in ("server", "site"))
    tls = Tls(certificate=ours[0], key=ours[1], client_ca=theirs[0] if mutual else None)
    context = ssl.create_default_context(cafile=ours[0])
    with console(tmp_path / "data", tls=tls) as (server, _, _):
        with web_client(server, verify=context) as web, pytest.raises(httpx.TransportError):
            web.get("/" if mutual else server.url.replace("https", "http"))
        if mutual:
            context.load_cert_chain(*theirs)
        with web_client(server, verify=context) as web:
            assert web.post("/sensors", files={"file": ("s.csv", SENSORS_CSV)}).status_code == 200
