"""Which stored tracks make a window, and what a large catalogue runs again."""

import random
from types import SimpleNamespace

import numpy as np
import pytest

from orbfuse_fusion.earth.time import DAY_NS
from orbfuse_fusion.estimation.problem.calibration import Bias, Calibration
from orbfuse_fusion.jobs.settings import Settings
from orbfuse_fusion.measurements.sensors import BiasKind
from orbfuse_server.fusion.arcs import window_of
from orbfuse_server.fusion.calibrations import contradicted_sensors, steady_group
from tests.server.support import network, prepare, running, single_tracks

# All is received on day 9000 after 2000.
RECEIVED_US = (10_957 + 9000) * 86_400 * 10**6


def part(day, days=0.001, sensor="A", reference=False):
    start = round((8000 + day) * DAY_NS)
    span = {"start_tai_ns": start, "stop_tai_ns": start + round(days * DAY_NS)}
    kind = {"sensor": sensor, "reference": reference, "has_elements": not days, "elements": None}
    return SimpleNamespace(id=start, message=1, create_us=RECEIVED_US, day=day, **span, **kind)


def days_of(tracks, orbits):
    random.Random(0).shuffle(tracks)
    return [track.day for track in window_of("1", tracks, orbits, Settings()).tracks]


@pytest.mark.parametrize(
    ("days", "orbits", "first", "last"),
    [
        (np.arange(0, 100, 0.25), [0], 94, 99.75),  # By passes.
        (np.arange(0, 10, 0.0625), [0], 7, 9.9375),  # But three days at least.
        (range(0, 100, 4), [0], 60, 96),  # And 30 before the third from the end at most.
        ([0, 1, 2, 50], [0], 0, 50),  # One pass after a silence is fitted with the old.
        ([0, 1, 2, 50], [0, 49], 50, 50),  # But not once there is a newer orbit.
        ([0, 1, 2, 50, 51, 52], [0], 50, 52),  # Or three passes.
        ([0, 1, 2, 367], [0], 0, 2),  # A year that is mistyped.
        ([0, 1, 2, 367, 369], [0], 367, 369),  # A second night is no slip.
        ([990, 991, 992, 1020], [990], 990, 992),  # The future.
        (range(995, 1010), [995], 995, 1009),  # A rehearsal that runs on into it.
        ([1500, 1501], [1499], 1500, 1501),  # Or lies in it.
    ],
)
def test_where_a_window_begins_and_ends(days, orbits, first, last):
    found = days_of([part(day) for day in days], [part(day, 0) for day in orbits])
    assert (found[0], found[-1]) == pytest.approx((first, last), abs=0.07)


def test_a_reference_keeps_the_passes_of_a_sensor_that_seldom_sees_it():
    tracks = [part(day) for day in np.arange(0, 60, 0.25)]
    tracks += [part(day + 0.1, sensor="RARE") for day in (10, 40)]

    assert days_of(tracks, [part(0, 0)])[0] == 54
    assert days_of(tracks, [part(0, 60, reference=True)])[:2] == [40.1, 54]


def test_a_calibration_contradicts_another_only_beyond_its_sigmas():
    def known(**biases):
        kept = (
            Bias(sensor=n, kind=BiasKind.RANGE, mode="estimate", value=v) for n, v in biases.items()
        )
        noises = tuple(SimpleNamespace(sensor=name) for name in biases)
        return Calibration(biases=tuple(kept), covariance=4 * np.eye(len(biases)), noises=noises)

    assert contradicted_sensors(known(A=15, B=17, NEW=0), known(A=10, B=10, GONE=9)) == {"B", "NEW"}


def test_a_group_stays_until_a_sensor_or_a_reference_needs_another():
    counts = {name: {"A": 30} for name in "1234"}
    assert steady_group("12", "34", counts, ()) == ("1", "2")
    assert steady_group("12", "34", counts, "4") == ("3", "4")
    assert steady_group("12", "34", counts | {"4": {"NEW": 30}}, ()) == ("3", "4")
    assert steady_group("19", "34", counts, ()) == ("3", "4")


def test_a_track_of_a_large_catalogue_runs_its_own_object_alone(tmp_path, monkeypatch):
    monkeypatch.setattr("orbfuse_server.store.queue._LARGE_CATALOGUE", 2)
    files = network(geostationary=3)
    tracks = single_tracks(files)
    held = {name: [t for t in tracks if f"= {name}".encode() in t][-1] for name in (90001, 90004)}
    with running(tmp_path, tables={"filter": {"group_size": 2}}) as (_, client):
        prepare(client, files)
        client.push(b"\n".join(track for track in tracks if track not in held.values()))
        client.wait()

        def objects_run(content):
            known = {job.name for job in client.jobs()}
            client.push(content)
            client.wait()
            return {job.object_id for job in client.jobs() if job.name not in known} - {""}

        calibration = client.orbit("90001").calibration_version
        assert objects_run(held[90004]) == {"90004"}
        assert objects_run(held[90001]) == {"90001"}
        assert client.orbit("90001").calibration_version == calibration + 1
