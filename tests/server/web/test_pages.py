"""What the pages say."""

import csv
import gzip
import json
import re
import signal
import subprocess
import sys
from types import SimpleNamespace
from urllib.parse import quote

import numpy as np
import pytest
from lxml import html
from sgp4.api import Satrec

import orbfuse
from orbfuse_fusion.jobs.simulated_files import simulated_files
from orbfuse_server.fusion import lane
from orbfuse_server.service.access import authenticate
from orbfuse_server.service.sensor_reports import get_sensor_record
from orbfuse_server.web import objects, sensors
from orbfuse_server.web.rendering import age_s
from tests.fusion.reentry.made import as_text, history
from tests.server.support import (
    SENSORS_CSV,
    load,
    network,
    prepare,
    range_tdm,
    single_tracks,
    under,
)
from tests.server.web.support import (
    FORMULA,
    SCRIPT,
    catalogue_text,
    console,
    parsed,
    texts,
    web_client,
)
from tests.simulation import scenarios


def notices(web):
    return texts(parsed(web.get("/")), "//*[@id='attention']//p")


def listed(web, path):
    return texts(parsed(web.get(path)), "//tbody/tr/th")


def test_the_overview_begins_with_the_gravest(site):
    suspect, moved, stale, *_ = notices(site.administrator)
    assert suspect.startswith("Sensor DRIFTER is suspect. Its range bias stepped by")
    assert moved.startswith("Object 90003 (MOVER) manoeuvred. By about")
    assert stale == "4 objects have stale orbits. 90001, 90002, 90003, 90004."
    assert listed(site.administrator, "/objects?show=manoeuvred") == ["90003"]


def test_the_overview_tells_of_silence_waiting_and_failure(tmp_path, monkeypatch):
    with console(tmp_path, silent_hours=1e-9, stale_days=36_500) as (_, client, web):
        prepare(client, network())
        client.wait()
        assert notices(web)[0].startswith("Nothing needs attention")

        with monkeypatch.context() as patch:
            patch.setattr(lane, "plan_jobs", None)
            client.push(single_tracks(network())[0])
            client.push(range_tdm("NEWCOMER"))
            client.wait()
        calibration, failed, silent, waiting = notices(web)
        assert calibration.startswith("The calibration job failed")
        assert "could not be fused" in failed
        assert "is silent" in silent
        assert waiting == "1 track waiting. The sensor NEWCOMER is not known."
        assert len(listed(web, "/objects?show=failed")) == 1
        assert texts(parsed(web.get("/tracks?state=waiting")), "//td/a") == ["Add the sensor"]

        load(client, network())
        assert not any("fail" in text or "not be fused" in text for text in notices(web))


def test_a_reentry_is_told_and_has_its_rdm(tmp_path):
    with console(tmp_path, forces={}) as (_, client, web):
        client.push(as_text(history(np.arange(0, 3.1, 0.25))).encode())
        client.wait()
        assert "is coming down" in notices(web)[0]
        assert listed(web, "/objects?show=reentering") == ["90001"]
        (href,) = parsed(web.get("/objects/90001")).xpath("//a[contains(., 'the RDM')]/@href")
        assert web.get(href).text == client.pull("90001", "rdm")


def test_every_list_has_an_empty_state(empty):
    for path, words in {
        "/": "Get started",
        "/sensors": "No sensors yet",
        "/sensors?q=x": "No sensor matches",
        "/objects": "The catalogue is empty",
        "/objects?q=x": "No object matches",
        "/objects?show=stale": "No object is stale",
        "/messages": "Nothing yet",
        "/tracks?state=waiting": "No track is waiting",
        "/jobs?state=failed": "No failed jobs",
        "/tokens": "open to its own machine",
    }.items():
        assert words in parsed(empty[2].get(path)).text_content()


def test_pages_of_things_without_data(empty):
    _, client, web = empty
    client.import_sensors(SENSORS_CSV)
    client.create_object("a/b ?#%")
    sent = client.push(catalogue_text(1)).message.name
    client.wait()
    client.withdraw(sent)
    client.wait()

    assert "Not assessed yet" in web.get("/sensors/A").text
    withdrawn, bare = parsed(web.get("/objects")).xpath("//tbody//a/@href")
    assert "No orbit yet" in web.get(bare).text
    assert "has been withdrawn" in web.get(withdrawn).text
    assert "Go to the latest, version 2" in web.get(f"{withdrawn}?version=1").text
    assert "Withdrawn" in web.get(f"/{sent}").text


def test_lists_are_searched_filtered_and_paged(empty, monkeypatch):
    _, client, web = empty
    for module in (objects, sensors):
        monkeypatch.setattr(module, "PAGE_SIZE", 1)
    client.import_sensors(SENSORS_CSV)
    client.push(catalogue_text(12, age_days=20))
    client.push(catalogue_text(10))
    client.wait()

    def walk(path):
        page = parsed(web.get(path))
        following = page.xpath("//a[@rel='next']/@href")
        return texts(page, "//tbody/tr/th") + (walk(following[0]) if following else [])

    assert walk("/objects") == [str(number) for number in range(1, 13)]
    assert walk("/objects?q=sat+1") == ["1", "10", "11", "12"]
    assert walk("/objects?q=t+12") == ["12"]
    assert walk("/objects?q=%25") == []
    assert walk("/objects?q=2&sort=-id") == ["12", "2"]
    assert walk("/objects?q=1&sort=epoch") == ["11", "12", "1", "10"]
    assert walk("/objects?show=stale") == ["11", "12"]
    assert walk("/sensors?sort=-id") == ["B", "A"]
    assert texts(parsed(web.get("/")), "//dl[@class='ages']/dd[@class]") == [
        "10",
        "0",
        "0",
        "2",
        "0",
    ]


def test_sensors_sort_by_every_column(site):
    web = site.administrator
    assert listed(web, "/sensors")[0] == listed(web, "/sensors?sort=range_bias")[0] == "DRIFTER"
    assert listed(web, "/sensors?sort=-range_bias")[-1] == "DRIFTER"
    for href in parsed(web.get("/sensors")).xpath("//thead//a/@href"):
        assert parsed(web.get(href)).xpath("//th[@aria-sort]/a/@href") != [href]


def test_objects_sort_by_every_column(site):
    web, found = site.administrator, list(site.grpc.objects())
    by_sigma = [one.id for one in sorted(found, key=lambda one: one.orbit.position_sigma_m)]
    assert (
        listed(web, "/objects?sort=-sigma") == by_sigma == listed(web, "/objects?sort=sigma")[::-1]
    )
    assert listed(web, "/objects?sort=name")[-2:] == ["90001", "90003"]
    for href in parsed(web.get("/objects")).xpath("//thead//a/@href"):
        assert sorted(listed(web, href)) == sorted(by_sigma)


def test_an_objects_page_has_its_shape_manoeuvres_and_next_passes(site, empty):
    page = parsed(site.consumer.get("/objects/90003"))
    (size,) = texts(page, "//*[@aria-label='Manoeuvres']//td[@data-label='Δv']")
    assert float(size.removesuffix(" m/s")) == pytest.approx(1, abs=0.1)

    _, client, web = empty
    client.import_sensors(SENSORS_CSV)
    client.push(catalogue_text(1))
    client.wait()
    page = parsed(web.get("/objects/1"))
    tiles = dict(zip(texts(page, "//div/dt"), texts(page, "//div/dd[1]"), strict=True))
    # python-sgp4's heights are of Brouwer's axis, which is within a kilometre of Kozai's here.
    satellite = Satrec.twoline2rv(*catalogue_text(1).decode().splitlines()[1:])
    for name, radii in (("Perigee", satellite.altp), ("Apogee", satellite.alta)):
        assert float(tiles[name][:-3].replace(",", "")) == pytest.approx(6378.135 * radii, abs=1.5)
    assert (tiles["Period"], tiles["Inclination"]) == ("718.0 min", "55.00°")
    assert set(texts(page, "//*[@aria-label='Next passes']//tbody//th")) == {"A", "B"}


def test_the_last_track_is_when_it_was_measured(site):
    (when,) = parsed(site.consumer.get("/sensors")).xpath("//td//time/@datetime")
    last = max(track.stop_epoch for track in site.grpc.tracks(sensor_id="STEADY"))
    assert when[:19] == last[:19] == site.grpc.sensor("STEADY").last_track_epoch[:19]


def test_an_angles_rms_is_the_same_on_every_page(site):
    expected = f"{site.grpc.sensor_summary('STEADY')['angle_rms_arcsec']:.3g}"
    for path in ("/sensors/STEADY", "/v1/sensor-reports/STEADY.html"):
        page = parsed(site.administrator.get(path))
        cell = texts(page, "//td[@data-label='RMS after']")[0]
        caption = next(text for text in texts(page, "//figcaption/span") if "RMS" in text)
        assert float(cell.split()[0]) == float(caption.split()[1]) == float(expected)


def test_a_sensors_report_has_what_its_reader_may_see(site):
    whole, summary = site.grpc.sensor_report("STEADY"), site.grpc.sensor_summary("STEADY")
    assert whole.items() >= summary.items()
    assert float(whole["sensors_row"]["range_bias_m"]) == pytest.approx(summary["range_bias_m"])
    ages_s = [
        age_s(t.stop_epoch) - age_s(t.create_time) for t in site.grpc.tracks(sensor_id="STEADY")
    ]
    assert whole["latency"]["median_s"] == pytest.approx(np.median(ages_s), abs=2)
    assert whole["track_count"] == len(whole["passes"]["range"]) == len(ages_s) / 2

    public = site.consumer.get("/v1/sensor-reports/STEADY.json").json()
    assert (public["passes"], public["latency"], public["track_count"]) == ({}, None, None)
    assert public["bias_history"] == whole["bias_history"]
    (wanted,) = site.grpc.sensor_report("DRIFTER")["requirements"]
    assert (wanted["name"], wanted["met"]) == ("fault_free_hours", False)
    assert wanted["has"] == pytest.approx(16 - 13, abs=1.1)


def test_the_command_writes_the_page_or_prints_the_json(site, cli, tmp_path):
    connection = "--server", site.server.address, "--token", site.tokens["sensor"]
    cli("sensors", "report", "DRIFTER", "-o", tmp_path / "report.html", *connection)
    assert texts(html.parse(tmp_path / "report.html"), "//h1") == ["Sensor DRIFTER"]
    printed = json.loads(cli("sensors", "report", "DRIFTER", "--json", *connection).stdout)
    assert (printed["trust"], printed["next_stage"]) == ("suspect", "recovered")


def test_a_sensors_page_has_its_evidence(site):
    page = parsed(site.administrator.get("/sensors/DRIFTER"))
    assert texts(page, "//ol[@class='chain']/li") == ["reference90001", "sensorDRIFTER"]
    assert {"Range bias of DRIFTER", "Range residuals of DRIFTER"} <= set(
        texts(page, "//svg/title")
    )
    assert not page.xpath("//@style")

    call = authenticate(site.server.hub, site.tokens["administrator"], "")
    tai_ns, values, sigmas = get_sensor_record(call, "DRIFTER").courses[1].T
    # The truth is 80 m for 13 hours of the 16, and then 230 m.
    hours = (tai_ns - tai_ns[0]) / 3600e9
    for row, true in ((hours.searchsorted(12), 80), (-1, 230)):
        assert abs(values[row] - true) < 3 * sigmas[row] < 15


def test_a_bias_keeps_its_history_when_the_filter_resumes(tmp_path):
    with console(tmp_path, smoothing_days=0.2) as (server, client, _):
        files = network(hours=36, geostationary=0)
        prepare(client, files)
        courses, tracks = [], single_tracks(files)
        for part in (tracks[:-8], tracks[-8:-4], tracks[-4:]):
            for track in part:
                client.push(track)
            client.wait()
            courses.append(
                get_sensor_record(authenticate(server.hub, "", ""), "A").courses[1][:, 0]
            )
    assert courses[0][0] == courses[2][0]
    assert courses[0][-1] < courses[2][-1]
    assert sorted(courses[2]) == list(courses[2])


def test_names_are_text_on_every_page(site):
    web, name = site.administrator, quote(SCRIPT, safe="")
    bad = f"CCSDS_TDM_VERS = 2.0\n{SCRIPT}\n".encode()
    answers = [
        web.post("/messages", files={"file": (SCRIPT, range_tdm("NEWCOMER", SCRIPT + "x"))}),
        web.post("/messages", files={"file": (SCRIPT, bad)}),
        web.post("/sensors", files={"file": (SCRIPT, SCRIPT)}),
        site.consumer.get("/objects"),
    ]
    paths = ["/", "/sensors", f"/sensors/{name}", "/objects/90002", "/messages"]
    paths += [f"/sensors?q={name}", f'/objects?q=">{name}', f"/objects/x{name}"]
    paths += [f"/{next(iter(site.grpc.messages())).name}", "/tracks?state=waiting", "/tokens"]
    paths += [f"/{next(site.grpc.tracks()).name}", f"/sensor-form?sensor={name}"]
    paths += [f'/jobs?state=">{name}', f"/objects?q={name}&done={name}"]
    answers += [
        web.post(
            "/sensor-form", data={"id": f'">{SCRIPT}', "latitude_deg": SCRIPT, "next": SCRIPT}
        ),
        web.post("/tokens", data={"role": "consumer", "days": SCRIPT}),
        web.post("/aliases", data={"object": SCRIPT + "y", "alias": SCRIPT}),
    ]
    for response in [*answers, *map(web.get, paths)]:
        page = html.fromstring(response.text)
        assert SCRIPT in page.text_content(), response.url
        assert page.xpath("//script/@src | //script/text()") == ["/static/console.js"]
        assert len(page.xpath("//script")) == 1
    assert texts(parsed(web.get(f"/sensors/{quote(FORMULA)}")), "//h1") == [FORMULA]


def test_names_are_text_in_the_report_and_its_csv(tmp_path):
    radars = [scenarios.RADAR | {"id": name} for name in (SCRIPT, FORMULA)]
    for name, text in simulated_files(scenarios.run([scenarios.GEO], radars, duration_hours=1)):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text, encoding="utf-8")
    inputs = {"prior": tmp_path / "priors"}
    inputs |= {"sensors": tmp_path / "sensors.csv", "config": tmp_path / "settings.toml"}
    orbfuse.fuse(tmp_path / "tracking", **inputs).write(tmp_path / "out")

    report = html.parse(tmp_path / "out/report.html").getroot()
    assert SCRIPT in report.text_content()
    assert not report.xpath("//script")
    with (tmp_path / "out/residuals.csv").open(newline="") as file:
        cells = {cell for row in csv.reader(file) for cell in row}
    assert {SCRIPT, f"'{FORMULA}"} <= cells
    assert FORMULA not in cells


def test_each_file_of_an_upload_gets_its_own_answer(empty):
    _, client, web = empty
    good = range_tdm()
    files = {
        "good": good,
        "bad.gz": gzip.compress(good.replace(b"37500.001", b"far")),
        "zero": b"\0",
    }
    web.post("/sensors", files={"file": ("sensors.csv", SENSORS_CSV)})
    web.post(
        "/messages", files={"file": under(network(), "reference")[0]}, data={"reference": "true"}
    )

    page = parsed(web.post("/messages", files=[("file", pair) for pair in files.items()]), 400)

    bad, zero, accepted = texts(page, "//*[@id='receipts']//b")[:3]
    assert (bad[:26], zero[:16]) == ("bad.gz was refused at line", "zero was refused")
    assert accepted == "good was accepted."
    assert texts(page, "//mark")[0].endswith(" far")
    assert [message.reference for message in client.messages()] == [False, True]
    assert "was here already" in web.post("/messages", files={"file": ("again", good)}).text


def test_bad_requests_get_a_page_that_says_why(tmp_path):
    with console(tmp_path, max_message_mib=1) as (_, _, web):
        multipart = {"Content-Type": "multipart/form-data; boundary=x"}
        for response, status, reason in [
            (web.get("/sensors?sort=height"), 400, "SORT_INVALID"),
            (web.get("/sensors?page=-1"), 400, "NUMBER_INVALID"),
            (web.get("/objects?sort=height"), 400, "SORT_INVALID"),
            (web.get("/tracks?state=lost"), 400, "FILTER_INVALID"),
            (web.post("/tokens", data={"role": "king"}), 400, "ROLE_MISSING"),
            (web.post("/tokens", data={"days": "1e99"}), 400, "OPTION_INVALID"),
            (web.post("/tracks/x/exclude"), 400, "NUMBER_INVALID"),
            (web.get("/objects?show=all"), 400, "FILTER_INVALID"),
            (web.get("/objects?page=%FF"), 400, "PAGE_TOKEN_INVALID"),
            (web.get("/objects?q=%00"), 400, "NAME_INVALID"),
            (web.get("/messages/one"), 400, "NUMBER_INVALID"),
            (web.get("/static/app.py"), 404, "FILE_NOT_FOUND"),
            (web.post("/messages"), 400, "FILE_MISSING"),
            (web.post("/messages", content=b"nonsense", headers=multipart), 400, "FORM_INVALID"),
            (web.post("/messages", content=iter([b"x"])), 400, "LENGTH_MISSING"),
            (web.post("/messages", files={"file": b"x" * (3 << 20)}), 413, "MESSAGE_TOO_LARGE"),
        ]:
            assert reason in parsed(response, status).text_content()


@pytest.mark.skipif(sys.platform == "win32", reason="it is stopped by a signal")
def test_serve_prints_the_address_and_stops_cleanly(tmp_path):
    words = [sys.executable, "-m", "orbfuse", "serve", "--listen", "127.0.0.1:0"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(words, cwd=tmp_path, **pipes) as process:
        try:
            lines = (re.search(r"^Console at (http://\S+)", line) for line in process.stdout)
            with web_client(SimpleNamespace(url=next(filter(None, lines))[1])) as web:
                assert "Get started" in web.get("/").text
                process.send_signal(signal.SIGINT)
                rest = process.communicate(timeout=60)[0]
        finally:
            process.kill()
    assert (process.returncode, "Traceback" in rest, "error" in rest) == (0, False, False)
