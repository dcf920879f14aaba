import pytest

from tests.server.postgres import common
from tests.server.support import database_of, load, network, prepare, running


@pytest.fixture
def postgres():
    return common()


@pytest.fixture(params=["sqlite", "postgresql"])
def folder(request, tmp_path):
    """A data folder, once for each engine."""
    database_of(tmp_path / "data", request.param)
    return tmp_path / "data"


@pytest.fixture
def service(tmp_path):
    """An empty service."""
    with running(tmp_path / "data") as pair:
        yield pair


@pytest.fixture
def client(service):
    return service[1]


@pytest.fixture
def prepared(client):
    """A client of a service that has the network's sensors and orbits, and no tracks."""
    prepare(client, network())
    return client


@pytest.fixture(scope="module")
def fused(tmp_path_factory):
    """A client of a service that has fused the whole network. Tests only read from it."""
    with running(tmp_path_factory.mktemp("fused")) as (_, client):
        load(client, network())
        yield client
