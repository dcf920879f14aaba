from types import SimpleNamespace

import pytest

from tests.server.support import under
from tests.server.web.support import ROLES, SCRIPT, chromium, console, troubled_network, web_client


@pytest.fixture
def empty(tmp_path):
    """An open server with nothing in it."""
    with console(tmp_path / "data") as three:
        yield three


@pytest.fixture(scope="session")
def window(tmp_path_factory):
    """A headless browser, with the folder of its ``downloads``."""
    folder = tmp_path_factory.mktemp("browser")
    with chromium(folder) as window:
        window.implicitly_wait(60)
        window.downloads = folder
        yield window


@pytest.fixture(scope="session")
def site(tmp_path_factory):
    """A server that has fused the troubled network, with a token and a client for each role.

    The centre owns STEADY, which is shared, and the sensor's token is DRIFTER's.
    """
    files = troubled_network()
    with console(tmp_path_factory.mktemp("site")) as (server, client, nobody):
        for folder in ("priors", "tracking", "reference"):
            for content in under(files, folder):
                client.push(content, reference=folder == "reference")
        client.import_sensors(files["sensors.csv"])
        client.update_sensor("STEADY", shared=True, centre="NORTH")
        client.wait()
        subjects = {"centre": "NORTH", "sensor": "DRIFTER", "consumer": SCRIPT}
        tokens = {"administrator": client.create_token("administrator").secret}
        with type(client)(server.address, token=tokens["administrator"]) as grpc:
            tokens |= {role: grpc.create_token(role, subjects[role]).secret for role in ROLES[1:]}
            webs = {role: web_client(server, token) for role, token in tokens.items()}
            yield SimpleNamespace(server=server, grpc=grpc, tokens=tokens, nobody=nobody, **webs)
            for web in webs.values():
                web.close()
