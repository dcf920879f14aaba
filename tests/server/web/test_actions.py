"""What the forms change."""

import pytest

from tests.server.support import SENSORS_CSV, range_tdm, states, tle
from tests.server.web.support import SCRIPT, parsed, texts, web_client


def send(web, path, button, status=200, **fields):
    """Fill in the form of a page that has some button, send it, and return the next page."""
    (form,) = parsed(web.get(path)).xpath("//form[.//button[.=$text]]", text=button)[:1]
    values = dict(form.form_values()) | fields
    return parsed(web.post(form.action, data=values, follow_redirects=True), status)


def test_a_sensor_is_added_and_edited_and_a_refusal_keeps_what_was_typed(empty):
    _, client, web = empty
    site = {"latitude_deg": "48.1", "longitude_deg": "11.3", "height_m": "500"}
    for wrong in ({"latitude_deg": "98"}, {"height_m": "nan"}, {"range_sigma_m": "big"}):
        typed = site | {"gain_dbi": "30"} | wrong
        page = send(web, "/sensor-form?id=N%2F1", "Save", 400, **typed)
        assert next(iter(wrong)) in texts(page, "//*[@role='alert']")[0]
        assert dict(page.forms[-1].fields).items() >= (typed | {"id": "N/1"}).items()

    page = send(web, "/sensor-form?id=N%2F1", "Save", **site, range_convention="half", gain_dbi="3")
    assert (texts(page, "//h1"), texts(page, "//*[@id='done']//b")) == (["N/1"], ["Saved."])
    send(web, "/sensor-form?sensor=N%2F1", "Save", gain_dbi="", range_sigma_m="7", shared="true")
    sensor = client.sensor("N/1")
    assert (sensor.latitude_deg, sensor.shared) == (48.1, True)
    assert dict(sensor.columns) == {"range_convention": "half", "range_sigma_m": "7.0"}

    send(web, "/sensors/N%2F1", "Put it on probation")
    assert client.sensor_report("N/1")["probation"]
    send(web, "/sensors/N%2F1", "Admit it")
    assert dict(client.sensor("N/1").columns) == dict(sensor.columns)
    assert "Sensor N/1" in client.sensor_report_page("N/1")


def test_the_template_is_a_sensors_file(empty):
    _, client, web = empty
    (href,) = parsed(web.get("/sensors")).xpath("//a[@download]/@href")
    reply = client.import_sensors(web.get(href).content)
    assert (len(reply.sensors), list(reply.warnings)) == (2, [])


def test_a_decision_is_recorded_with_its_note_and_undone(empty):
    _, client, web = empty
    client.import_sensors(SENSORS_CSV)
    client.push(tle(25544))
    client.push(range_tdm("A", "stranger"))

    refusal = send(web, "/tracks/1", "Assign", 404, object="99")
    assert refusal.xpath("//main//a/@href") == ["/tracks/1"]
    page = send(web, "/tracks/1", "Exclude", note=SCRIPT)
    assert (states(client), texts(page, "//td[@class='text']")) == (["excluded"], [SCRIPT])
    page = send(web, "/tracks?state=excluded", "Restore")
    assert (states(client), texts(page, "//*[@aria-current='true']")) == (["waiting"], ["Excluded"])

    send(
        web, "/objects/25544", "Save the names", display_name="ISS", aliases="a, b\r\n stranger\r\n"
    )
    found = client.object("25544")
    assert (found.display_name, found.aliases) == ("ISS", ["a, b", "stranger"])
    assert states(client) == ["accepted"]


def test_tokens_are_made_changed_and_revoked(empty):
    server, client, web = empty
    (secret,) = texts(send(web, "/tokens", "Make the token"), "//*[@id='secret']")
    assert web.get("/tokens").status_code == 401
    with web_client(server, secret) as boss, type(client)(server.address, secret) as grpc:
        page = send(boss, "/tokens", "Make the token", role="sensor", subject="A", days="2")
        (other,) = texts(page, "//*[@id='secret']")
        assert other not in boss.get("/tokens").text
        send(boss, "/tokens", "Save", centre="North", clearances="secret")
        token = next(iter(grpc.tokens()))
        assert (token.subject, token.centre, token.clearances) == ("A", "North", ["SECRET"])
        lasts_s = token.expire_time.seconds - token.create_time.seconds
        assert lasts_s == pytest.approx(2 * 86_400, abs=60)
        assert web.get("/v1/sensors.json", params={"token": other}).status_code == 200
        send(boss, "/tokens", "Revoke for good")
        assert web.get("/v1/sensors.json", params={"token": other}).status_code == 401
