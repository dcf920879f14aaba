"""A sensor on probation is assessed, and moves no orbit. B's true range bias is -40 m."""

import pytest

from orbfuse_server.fusion import compute
from tests.server.support import load, network, prepare, running, sigmas_apart, under

OBJECTS = ("90001", "90002")


def is_calibrated(report):
    return abs(report["range_bias_m"] + 40) < 3 * report["range_bias_sigma_m"] < 15


def test_its_tracks_change_no_orbit_until_it_is_admitted(tmp_path, monkeypatch):
    files = network(geostationary=1)
    theirs = {name: text for name, text in files.items() if name.startswith("tracking/B")}
    with running(tmp_path) as (_, client):
        load(client, {name: text for name, text in files.items() if name not in theirs})
        before = [(client.orbit(name).version, client.pull(name, "opm")) for name in OBJECTS]
        others = client.sensor_summary("A")

        client.update_sensor("B", probation=True)
        for content in under(theirs, "tracking"):
            client.push(content)
        client.wait()
        assert [(client.orbit(n).version, client.pull(n, "opm")) for n in OBJECTS] == before
        assert client.sensor_summary("A") == others
        report = client.sensor_report("B")
        assert (report["trust"], report["probation"], is_calibrated(report)) == (
            "trusted",
            True,
            True,
        )
        assert report["usable_track_share"] == 1

        # The trial is the fit that admitting it gives.
        client.update_sensor("B", probation=False)
        client.wait()
        assert client.sensor_summary("B")["range_bias_m"] == pytest.approx(report["range_bias_m"])
        assert sigmas_apart(client.pull("90002", "opm"), before[1][1]) > 0.1

        # Nor does a trial that breaks stop the others.
        with monkeypatch.context() as patch:
            fuse = compute.fuse_group
            patch.setattr(compute, "fuse_group", lambda i, s: 1 / 0 if i.admitted else fuse(i, s))
            client.update_sensor("B", probation=True)
            client.wait()
        assert sigmas_apart(client.pull("90002", "opm"), before[1][1]) < 1e-6
        assert "trial fit failed" in client.sensor_report_page("B")


def test_a_site_that_is_alone_is_assessed_and_an_excluded_pass_is_not_usable(tmp_path):
    files = network(geostationary=1)
    with running(tmp_path) as (_, client):
        prepare(client, files)
        client.update_sensor("B", probation=True)
        client.push(next(text for name, text in files.items() if name.startswith("tracking/B")))
        own = sorted(client.tracks(object_id="90001"), key=lambda track: track.start_epoch)
        for track in own[2:4]:  # Its angles and its ranges.
            client.exclude_track(track.name)
        client.wait()
        report = client.sensor_report("B")
        assert is_calibrated(report)
        assert report["usable_track_count"] == report["track_count"] - 1
        assert {client.orbit(name).measurement_count for name in OBJECTS} == {0}
        assert client.status().failed_object_count == 0
