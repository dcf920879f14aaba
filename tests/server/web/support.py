"""A server with its console, a troubled network to fill it, and a browser. All on loopback."""

import os
import shutil
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from functools import cache

import httpx
import pytest
from lxml import html
from selenium import webdriver

from orbfuse.client import Client
from orbfuse_fusion.jobs.settings import Settings
from orbfuse_fusion.jobs.simulated_files import simulated_files
from orbfuse_server.server import Server
from tests.server.support import FORCES, database_of, in_thread
from tests.simulation import scenarios

SCRIPT = "<script>alert(1)</script>"
FORMULA = "=1+1"
ROLES = ("administrator", "centre", "sensor", "consumer")


@contextmanager
def console(folder, *, forces=FORCES, tables=None, tls=None, http="127.0.0.1:0", **service):
    """Yield a server, a gRPC client and an HTTP client, neither with a token."""
    given = {"forces": forces, "service": {"workers": 1} | service}
    settings = Settings.model_validate(given | (tables or {}))
    options = {"settings": settings, "make_worker": in_thread, "tls": tls}
    options["database"] = database_of(folder)
    with (
        Server(folder, listen="127.0.0.1:0", http=http, **options) as server,
        Client(server.address, token="", retry_s=0) as client,
        web_client(server) as web,
    ):
        yield server, client, web


def web_client(server, token="", **options):
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    options = {"verify": False} | options  # Loading the public authorities takes long.
    return httpx.Client(
        base_url=server.url, headers=headers, trust_env=False, timeout=120, **options
    )


@cache
def troubled_network():
    """Return the files of four radars and four objects.

    The range bias of DRIFTER steps shortly before the end, and 90003 manoeuvres. Two sensors and
    two objects have names that a page or a spreadsheet could mistake for code.
    """
    prior = {"position_sigma_m": 1000, "velocity_sigma_m_s": 0.1}
    objects = [
        {"id": "90001", "name": "BEACON", "reference": {"step_s": 1800, "sigma_m": 0.05}},
        {"id": "90002", "name": SCRIPT},
        {
            "id": "90003",
            "name": "MOVER",
            "manoeuvres": [{"at_hours": 9.5, "delta_v_rtn_m_s": [0, 1, 0]}],
        },
        {"id": "90004", "name": FORMULA},
    ]
    for number, entry in enumerate(objects):
        entry |= {"geostationary_longitude_deg": 5 + 4 * number, "prior": prior}
    radar = {"kind": "radar", "angle_sigma_arcsec": 2, "range_sigma_m": 5, "height_m": 300}
    radar |= {"step_s": 60, "track_s": 240, "revisit_s": 3600}
    bias = {"value": 80, "sigma": 100}
    step = {"steps": [{"at_hours": 13, "by": 150}]}
    sites = {"STEADY": (40, 10), "DRIFTER": (-30, 10), SCRIPT: (10, 40), FORMULA: (5, -20)}
    sensors = [
        radar
        | {"id": name, "latitude_deg": latitude, "longitude_deg": longitude}
        | {"range_bias_m": bias | (step if name == "DRIFTER" else {})}
        for name, (latitude, longitude) in sites.items()
    ]
    run = scenarios.run(objects, sensors, duration_hours=16)
    return {name: text.encode() for name, text in simulated_files(run)}


def catalogue_text(count, age_days=0.0):
    """Return element sets with the numbers 1 to ``count``, and an epoch some days ago."""
    epoch = datetime.now(UTC) - timedelta(days=age_days)

    def checked(line):
        return line + str(sum(int(c) if c.isdigit() else c == "-" for c in line) % 10)

    lines = []
    for number in range(1, count + 1):
        angles = f" 55.0000 {number % 360:3}.0000 0010000  90.0000 {number // 360:3}.0000"
        first = f"1 {number:05}U          {epoch:%y%j}.00000000  .00000000  00000-0  00000-0 0  999"
        lines += [
            f"SAT {number}",
            checked(first),
            checked(f"2 {number:05} {angles}  2.00560000    1"),
        ]
    return "\n".join(lines).encode()


def parsed(response, status=200):
    assert response.status_code == status, response.text
    return html.fromstring(response.text)


def texts(page, path):
    return [" ".join(element.text_content().split()) for element in page.xpath(path)]


@contextmanager
def chromium(folder):
    """Yield a headless browser that downloads into a folder, and looks up no host."""
    names = ("chromium", "chromium-browser", "google-chrome")
    browser, driver = (
        next(filter(None, map(shutil.which, names)), None),
        shutil.which("chromedriver"),
    )
    if not (browser and driver):
        reason = "no browser: put chromium and chromedriver on PATH"
        if os.environ.get("ORBFUSE_REQUIRE_TEST_DATA"):
            pytest.fail(reason)
        pytest.skip(reason)
    options = webdriver.ChromeOptions()
    options.binary_location = browser
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync no-proxy-server disable-dev-shm-usage"
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags += " no-sandbox"
    for flag in [*flags.split(), "host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]:
        options.add_argument(f"--{flag}")
    options.add_argument(f"--user-data-dir={folder / 'profile'}")
    options.add_experimental_option("prefs", {"download.default_directory": str(folder)})
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as window:
        window.set_window_size(1280, 900)
        yield window
