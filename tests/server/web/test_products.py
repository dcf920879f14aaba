"""The plain URLs, as their consumers read them."""

import csv
import io
import json
from datetime import UTC, datetime
from urllib.parse import quote

import pytest
from prometheus_client.parser import text_string_to_metric_families
from sgp4 import omm
from skyfield.api import EarthSatellite, Loader

from tests.server.support import read
from tests.server.web.support import FORMULA, SCRIPT, catalogue_text, troubled_network


def test_skyfield_loads_the_catalogue_from_its_url(site, tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    load = Loader(tmp_path, verbose=False)
    url = f"{site.server.url}/v1/catalogue.{{}}?token={site.tokens['consumer']}"
    scale = load.timescale()

    from_tle = load.tle_file(url.format("tle"))
    with load.open(url.format("omm.json")) as as_json, load.open(url.format("omm.xml")) as as_xml:
        fields = [json.load(as_json), list(omm.parse_xml(as_xml))]
    with load.open(url.format("omm.csv"), mode="r") as as_csv:
        fields.append(list(csv.DictReader(as_csv)))

    assert [satellite.name for satellite in from_tle][::2] == ["BEACON", "MOVER"]
    for satellites in [
        from_tle,
        *([EarthSatellite.from_omm(scale, f) for f in rows] for rows in fields),
    ]:
        assert [satellite.model.satnum for satellite in satellites] == [90001, 90002, 90003, 90004]
        state = read(site.grpc.pull("90001", "opm")).state
        time = scale.from_datetime(datetime.fromisoformat(f"{state.epoch}Z"))
        # SGP4 follows a geostationary orbit to a few kilometres.
        assert satellites[0].at(time).position.km == pytest.approx(state.position_km, abs=5)


@pytest.mark.parametrize(
    "ending", ["tle", "omm", "omm.xml", "omm.json", "omm.csv", "opm", "opm.xml", "oem", "oem.xml"]
)
def test_a_url_gives_what_grpc_gives(site, ending):
    kind, _, encoding = ending.partition(".")
    response = site.consumer.get(f"/v1/objects/mover.{ending}")

    assert response.text == site.grpc.pull("90003", kind, encoding=encoding or "kvn")
    assert response.headers["Content-Disposition"] == f'attachment; filename="mover.{ending}"'
    again = site.consumer.get(response.url, headers={"If-None-Match": response.headers["ETag"]})
    assert (again.status_code, again.content) == (304, b"")


def test_options_choose_the_window_and_the_version(site):
    window = {"start": "2024-03-21T00:00:00", "stop": "2024-03-21T01:00:00", "step_s": 600}
    response = site.consumer.get("/v1/objects/90002.oem", params=window | {"frame": "TEME"})
    (segment,) = read(response.text).segments
    assert (len(segment.states.position_km), segment.metadata.ref_frame) == (7, "TEME")

    latest = site.consumer.get("/v1/objects/90002.tle")
    first = site.consumer.get("/v1/objects/90002.tle?version=1")
    now = site.consumer.get(
        "/v1/objects/90002.tle", params={"as_of": datetime.now(UTC).isoformat()}
    )
    assert first.headers["Orbfuse-Version"] == "1"
    assert now.text == latest.text
    assert "ORBIT_NOT_FOUND" in site.consumer.get("/v1/objects/90002.tle?as_of=2001-01-01").text


@pytest.mark.parametrize(
    ("path", "status", "reason"),
    [
        ("objects/7.tle", 404, "OBJECT_NOT_FOUND"),
        ("objects/90002", 404, "PATH_UNKNOWN"),
        ("objects/%00.tle", 400, "NAME_INVALID"),
        ("objects/90002.oem.csv", 400, "ENCODING_INVALID"),
        ("objects/90002.oem?step=60", 400, "OPTION_UNKNOWN"),
        ("objects/90002.oem?step_s=inf", 400, "OPTION_INVALID"),
        ("objects/90002.oem?step_s=0", 400, "OPTION_INVALID"),
        ("objects/90002.tle?step_s=60", 400, "OPTION_UNUSED"),
        ("objects/90002.tle?as_of=yesterday", 400, "OPTION_INVALID"),
        ("objects/90002.tle?as_of=2030-01-01&version=1", 400, "OPTION_INVALID"),
        (f"objects/90002.tle?version={10**30}", 400, "NUMBER_INVALID"),
        ("catalogue.oem", 400, "FORMAT_INVALID"),
        ("catalogue.txt", 404, "PATH_UNKNOWN"),
        ("catalogue.x.tle", 404, "PATH_UNKNOWN"),
        ("nothing", 404, "PATH_UNKNOWN"),
    ],
)
def test_a_bad_url_gets_a_cause_and_a_remedy(site, path, status, reason):
    response = site.consumer.get(f"/v1/{path}")
    assert (response.status_code, response.json()["reason"]) == (status, reason)
    assert response.json()["remedy"]


def test_the_catalogues_tag_changes_with_the_catalogue(empty):
    _, client, web = empty
    assert web.get("/v1/catalogue.omm.json").json() == []
    tags = set()
    for count, age_days in ((1, 2), (2, 2), (2, 0)):
        sent = client.push(catalogue_text(count, age_days)).message.name
        client.wait()
        response = web.get("/v1/catalogue.omm.json", headers={"If-None-Match": ", ".join(tags)})
        assert len(response.json()) == count
        tags.add(f"W/{response.headers['ETag']}")
        held = {"If-None-Match": ", ".join(tags)}
        assert web.head(response.url, headers=held).status_code == 304
        assert web.get("/v1/catalogue.tle", headers=held).status_code == 200
    client.withdraw(sent)
    client.wait()
    assert web.get(response.url, headers=held).json()[0]["EPOCH"] < response.json()[0]["EPOCH"]
    assert web.get("/v1/objects/1.oem").headers["Orbfuse-Warnings"].startswith("FROM_MEAN_ELEMENTS")


def test_trust_is_the_entry_of_the_summary(site):
    everyone = site.administrator.get("/v1/sensors.json").json()
    for name in ("DRIFTER", SCRIPT, FORMULA):
        entry = site.administrator.get(f"/v1/sensors/{quote(name, safe='')}.json").json()
        assert entry == everyone[name] == site.grpc.sensor_summary(name)


def test_a_message_comes_back_as_it_was_sent(site):
    response = site.administrator.get("/v1/messages/2")
    assert response.content == troubled_network()["priors/90002.opm"]
    assert response.headers["Content-Type"] == "application/octet-stream"


def test_prometheus_reads_the_metrics(site):
    families = text_string_to_metric_families(site.administrator.get("/metrics").text)
    values = {(s.name, *s.labels.values()): s.value for f in families for s in f.samples}

    assert values["orbfuse_objects",] == 4
    assert values["orbfuse_measurements",] == site.grpc.status().measurement_count > 0
    assert values["orbfuse_troubled_objects", "manoeuvred"] == 1
    assert values["orbfuse_sensor_stage", "DRIFTER", "suspect"] == 1
    assert values["orbfuse_sensor_stage", SCRIPT, "suspect"] == 0


def test_no_cell_of_a_csv_is_a_formula(site):
    for path in ("catalogue", "objects/90004"):
        rows = list(csv.DictReader(io.StringIO(site.consumer.get(f"/v1/{path}.omm.csv").text)))
        assert rows[-1]["OBJECT_NAME"] == f"'{FORMULA}"
