"""Each kind of alert is resolved in headless Chromium, from the overview, with no terminal."""

from contextlib import contextmanager
from datetime import UTC, datetime

import numpy as np
from selenium.webdriver import Keys
from selenium.webdriver.common.by import By
from sqlalchemy import insert, select, update

from orbfuse_fusion.jobs.simulated_files import simulated_files
from orbfuse_server.fusion import lane
from orbfuse_server.store import schema
from tests.fusion.reentry.made import as_text, history
from tests.server.support import (
    SENSORS_CSV,
    eventually,
    exchange,
    load,
    network,
    prepare,
    range_tdm,
    single_tracks,
    tle,
)
from tests.server.web.support import catalogue_text, console
from tests.simulation import scenarios

CALM = "Nothing needs attention"


class Operator:
    """Someone at the browser. ``client`` stages the trouble, and waits for the fusion."""

    def __init__(self, window, server, client, folder):
        self.window, self.server, self.client, self.folder = window, server, client, folder

    def find(self, path):
        return self.window.find_element(By.XPATH, path)

    def alerts(self):
        self.client.wait()
        self.window.get(self.server.url)
        return self.find("//*[@id='attention']").text

    def follow(self, alert):
        assert alert in self.alerts()
        self.press(alert)

    def press(self, text):
        kinds = "*[self::a or self::button or self::summary]"
        self.find(f"//{kinds}[contains(., '{text}')]").click()

    def submit(self, button, **fields):
        """Fill in the form that has a button, send it, and wait to be told that it is done."""
        form = f"//form[.//button[starts-with(., '{button}')]]"
        for name, text in fields.items():
            self.find(f"{form}//*[@name='{name}']").send_keys(Keys.CONTROL, "a", Keys.NULL, text)
        self.find(f"{form}//button").click()
        self.find("//*[@id='done']")

    def upload(self, content):
        (self.folder / "new.txt").write_bytes(content)
        self.find("//*[@id='file']").send_keys(str(self.folder / "new.txt"))
        self.find("//button[.='Send']").click()
        assert "was accepted" in self.find("//*[@id='receipts']/*").text


@contextmanager
def on_duty(window, folder, **settings):
    # Of the simulated data, which is of 2024, nothing is stale.
    stale_days = (datetime.now(UTC) - datetime(2023, 1, 1, tzinfo=UTC)).days
    settings |= {"stale_days": stale_days, "tables": {"correlation": {"automatic": False}}}
    with console(folder / "data", **settings) as (server, client, _):
        yield Operator(window, server, client, folder)


def test_a_suspect_sensor_and_a_manoeuvre(window, tmp_path):
    radar = {"kind": "radar", "angle_sigma_arcsec": 2, "range_sigma_m": 5, "height_m": 300}
    radar |= {"id": "A", "latitude_deg": 40, "longitude_deg": 10}
    radar |= {"step_s": 20, "track_s": 240, "revisit_s": 3600}
    mover = {"id": "90002", "geostationary_longitude_deg": 5}
    mover |= {"manoeuvres": [{"at_hours": 4.5, "delta_v_rtn_m_s": [0, 3, 0]}]}
    run = scenarios.run([mover], [radar], duration_hours=9)
    files = {name: text.encode() for name, text in simulated_files(run)}
    with on_duty(window, tmp_path) as operator:
        load(operator.client, files | {"sensors.csv": files["sensors.csv"].replace(b",5,", b",1,")})
        operator.follow("Sensor A is suspect")
        operator.press("Edit")
        operator.submit("Save", range_sigma_m="5")

        operator.follow("90002 manoeuvred")
        after = operator.find("//*[@aria-label='Manoeuvres']//td[2]").text
        operator.press("Restart the arc")
        operator.submit("Begin a new arc", start=after)
        assert CALM in operator.alerts()


def test_tracks_that_wait_a_doubtful_orbit_and_a_silent_sensor(window, tmp_path):
    files = network(geostationary=1, hours=10)
    *earlier, one, other, third = (t for t in single_tracks(files) if b"= 90002" in t)
    foreign = [track for track in single_tracks(files) if b"= 90001" in track][-1]
    with on_duty(window, tmp_path) as operator:
        client = operator.client
        prepare(client, files)
        client.push(b"".join(earlier))

        client.push(range_tdm("NEW", "NOBODY"))
        operator.follow("The sensor NEW is not known")
        operator.press("Add the sensor")
        operator.submit("Save", latitude_deg="40", longitude_deg="10", height_m="300")
        operator.follow("1 track waiting")
        operator.press("tracks/")
        operator.submit("Exclude")
        for track, label, button in ((one, b"X", "Assign to it"), (other, b"Y", "Set the alias")):
            client.push(track.replace(b"= 90002", b"= " + label))
            operator.follow("1 track waiting")
            operator.press("tracks/")
            assert "90002" in operator.find("//*[@aria-label='Candidates']").text
            operator.submit(button, **({"object": "90002"} if label == b"Y" else {}))

        client.push(foreign.replace(b"= 90001", b"= 90002").replace(b"-20T", b"-21T"))
        operator.follow("90002 has a doubtful orbit")
        operator.submit("Exclude")

        name = next(iter(client.tracks(object_id="90002", state="accepted"))).sensor_id
        with operator.server.hub.store.write() as connection:
            own = schema.sensors.c.id == name
            connection.execute(update(schema.sensors).where(own).values(last_track_us=10**15))
        operator.follow(f"Sensor {name} is silent")
        operator.press("Nothing has come from it")
        operator.upload(third)
        assert CALM in operator.alerts()


def test_failed_jobs_a_stale_orbit_and_a_bad_score(window, tmp_path, monkeypatch):
    with on_duty(window, tmp_path) as operator:
        client = operator.client
        with monkeypatch.context() as patch:
            patch.setattr(lane, "plan_jobs", None)
            client.push(catalogue_text(1, age_days=20 * 365))
            operator.follow("The calibration job failed")
        operator.submit("Run the calibration")
        operator.follow("could not be fused")
        operator.submit("Fuse again")

        operator.follow("has a stale orbit")
        operator.press("The orbit is stale")
        operator.upload(catalogue_text(1))
        assert CALM in operator.alerts()

        # One message, whose tracks all missed the orbits that stood.
        client.import_sensors(SENSORS_CSV)
        client.push(b"".join(range_tdm("A", "1", minute) for minute in range(0, 600, 60)))
        client.wait()
        with operator.server.hub.store.write() as connection:
            missed = {"orbit_class": "medium", "age_s": 1, "chance": 0.0, "create_us": 2**60}
            found = connection.execute(select(*schema.tracks.c["id", "object"]))
            rows = [missed | {"track": n, "orbit": n, "object": of} for n, of in found]
            connection.execute(schema.scores.delete())
            connection.execute(insert(schema.scores), rows)
        operator.follow("The covariances are too small")
        for text in ("latest tracks", "tracks/", "messages/", "Withdraw…"):
            operator.press(text)
        operator.submit("Withdraw")
        assert CALM in operator.alerts()


def test_conflicts_and_a_reentry(window, tmp_path):
    with (
        on_duty(window, tmp_path, forces={}) as operator,
        exchange(operator.server, operator.client) as parties,
    ):
        operator.client = parties["boss"]
        window.get(operator.server.url)
        operator.find("//*[@id='token']").send_keys(parties.tokens["boss"].secret, Keys.ENTER)
        operator.find("//*[@id='attention']")
        for number, opener, button in ((25544, "Withdraw…", "Withdraw"), (25545, "Use it", "Use ")):
            designator = f"98{number % 1000}A"
            parties["North"].push(tle(number, designator))
            parties["South"].push(tle(number, designator, day=81.5, revolutions=1.0027))
            operator.follow(f"{number} has messages in conflict")
            operator.press(opener)
            operator.submit(button)
            assert CALM in operator.alerts()
        motions = [float(parties["public"].pull(n).splitlines()[-1][52:63]) for n in (25544, 25545)]
        assert motions == [15.1, 1.0027]

        # A re-entry is news: what the operator does is to pass its message on.
        elements = as_text(history(np.arange(0, 3.1, 0.5)))
        parties["boss"].push(elements.encode())
        operator.follow("is coming down")
        operator.press("Download the RDM")
        file = window.downloads / "90001.rdm"
        eventually(lambda: file.exists() and file.stat().st_size, 60)
        assert file.read_text() == parties["boss"].pull("90001", "rdm")
