"""New tables and settings rerun what depends on them, and no more."""

from pathlib import Path

import pytest
from sqlalchemy import select

from orbfuse_fusion.dynamics.environment import load_environment
from orbfuse_fusion.dynamics.settings import ForceSettings
from orbfuse_server.service.tables import TableFiles
from orbfuse_server.store.schema import objects
from tests.server.support import eventually, range_tdm, running, site, tle

DRAG = {"forces": {"gravity_degree": 4}}
SAMPLE = (Path(__file__).parents[1] / "fusion/dynamics/space-weather.csv").read_text().splitlines()


@pytest.fixture(autouse=True)
def no_jobs(monkeypatch):
    monkeypatch.setattr("orbfuse_server.store.queue.next_job", lambda *_: None)


def revisions(server):
    with server.hub.store.read() as connection:
        return {row.code: row.revision for row in connection.execute(select(objects))}


def revised(server, before):
    return {code for code, revision in revisions(server).items() if revision != before[code]}


def fill(client):
    """Track a low and a high object on 20 March 2024, and know of another low one."""
    client.import_sensors(site("A"))
    client.push(tle(1) + tle(2, revolutions=1.0027) + tle(3))
    for number in "12":
        client.push(range_tdm(object_id=number))


def weather(month, days):
    rows = (f"{month}-{day:02},{SAMPLE[1].partition(',')[2]}" for day in range(1, days + 1))
    return "\n".join([SAMPLE[0], *rows, ""])


def test_new_space_weather_reaches_the_objects_that_feel_it(tmp_path):
    (file := tmp_path / "weather.csv").write_text(weather("2024-03", 18))
    files = TableFiles([file], lambda: load_environment(ForceSettings(gravity_degree=4), file))
    with running(tmp_path / "data", tables=DRAG, table_files=files) as (server, client):
        fill(client)
        before, age_days = revisions(server), client.status().table_age_days["space_weather"]

        file.write_text("<html>Try later</html>")
        eventually(lambda: client.status().table_problem.reason == "TABLE_UNREADABLE")
        assert client.status().table_age_days["space_weather"] == age_days

        file.write_text(weather("2024-03", 25))
        eventually(lambda: not client.status().HasField("table_problem"))
        assert client.status().table_age_days["space_weather"] == age_days - 7
        assert revised(server, before) == {"1"}
        before = revisions(server)

    for days, expected in ((25, set()), (26, {"1"})):
        file.write_text(weather("2024-03", days))
        with running(tmp_path / "data", tables=DRAG, table_files=files) as (server, _):
            assert revised(server, before) == expected


def test_a_setting_reruns_only_what_depends_on_it(tmp_path):
    with running(tmp_path) as (server, client):
        fill(client)
        before = revisions(server)
    steps = [
        ({"passes": {"spacing_s": 33}}, set()),
        ({"objects": {"2": {"mass_kg": 100}}}, {"2"}),
        ({}, {"2"}),
        ({"filter": {"prediction_hours": 2}}, {"1", "2", "3"}),
        ({"filter": {"prediction_hours": 2}, "service": {"stale_days": 1}}, set()),
        ({"filter": {"prediction_hours": 2}, "service": {"window_days": 9}}, {"1", "2", "3"}),
    ]
    for tables, expected in steps:
        with running(tmp_path, tables=tables) as (server, _):
            assert revised(server, before) == expected
            before = revisions(server)
