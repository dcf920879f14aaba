import json
import os
import shutil
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path

import astropy_iers_data
import pytest

from orbfuse._api.data import data_status, update_data
from orbfuse_fusion.dynamics.environment import load_environment
from tests.fusion.dynamics.flights import END, START, WEATHER


class Handler(SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def copyfile(self, source, outputfile):
        data = source.read()
        cut = (Path(self.directory) / "break-off").exists()
        outputfile.write(data[: data.rindex(b"\n", 0, -1) + 1] if cut else data)


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    folder = tmp_path / "mirror"
    folder.mkdir()
    monkeypatch.setenv("ORBFUSE_TABLES", str(tmp_path / "tables"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    shutil.copy(astropy_iers_data.IERS_A_FILE, folder / "finals2000A.all")
    shutil.copy(WEATHER, folder / "SW-All.csv")
    leaps = Path(astropy_iers_data.IERS_LEAP_SECOND_FILE).read_text()
    (folder / "Leap_Second.dat").write_text("# File expires on 28 June 2099\n" + leaps)
    with HTTPServer(("127.0.0.1", 0), partial(Handler, directory=folder)) as server:
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        yield folder, f"http://127.0.0.1:{server.server_port}"
        server.shutdown()
        thread.join()


def column(result, key):
    return [entry[key] for entry in result["tables"].values()]


def test_an_update_is_shown_and_used(mirror, cli):
    assert column(data_status(), "origin") == ["packaged", "packaged", "none"]
    assert load_environment().earth.space_weather.is_nominal(START, END)
    result = json.loads(cli("data", "update", "--from", mirror[1], "--json").stdout)
    assert column(result, "update") == ["updated"] * 3
    assert result["tables"]["leap_seconds"]["last_day"] == "2099-06-28"
    assert result["tables"]["space_weather"]["age_days"] > 1000
    assert "2023-05-06" in cli("data", "status").stdout
    assert load_environment().earth.space_weather.is_measured(START, END)
    assert column(update_data(mirror[0]), "update") == ["current"] * 3


def test_a_bad_older_or_missing_download_replaces_nothing(mirror, cli):
    folder, address = mirror
    update_data(address)
    kept = {path: path.read_bytes() for path in Path(os.environ["ORBFUSE_TABLES"]).iterdir()}
    (folder / "Leap_Second.dat").unlink()
    (folder / "finals2000A.all").write_text("<html>Please log in</html>")
    (folder / "SW-All.csv").write_text("".join(WEATHER.read_text().splitlines(True)[:20]))
    done = cli("data", "update", "--from", address, "--json", status=1)
    assert column(json.loads(done.stdout), "update") == ["failed", "failed", "current"]
    assert "Leap_Second.dat: The file cannot be fetched" in done.stderr
    assert {
        path: path.read_bytes() for path in Path(os.environ["ORBFUSE_TABLES"]).iterdir()
    } == kept


def test_a_transfer_that_breaks_off_is_refused(mirror):
    (mirror[0] / "break-off").touch()
    assert all("broke off" in error for error in column(update_data(mirror[1]), "error"))


def test_a_damaged_table_is_reported_and_can_be_replaced(mirror):
    update_data(mirror[0])
    for path in Path(os.environ["ORBFUSE_TABLES"]).iterdir():
        path.write_text("?")
    assert column(data_status(), "origin") == ["damaged"] * 3
    assert column(update_data(mirror[0]), "origin") == ["fetched"] * 3
