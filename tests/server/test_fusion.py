"""The orbits follow the data, whatever its order, and agree with the command line's."""

import json
import random
import threading
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from datetime import UTC, datetime
from itertools import islice, pairwise

import pytest

import orbfuse
from orbfuse_api.v1.jobs_pb2 import Job
from tests.server.support import (
    eventually,
    in_thread,
    load,
    network,
    prepare,
    range_tdm,
    refused,
    running,
    sigmas_apart,
    single_tracks,
)

OBJECTS = ("90001", "90002", "90003", "90004")


def fused_at_once(files, folder, group_size=50):
    """Return each object's OPM, and the summary, as ``orbfuse fuse`` writes them."""
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    config = folder / "settings.toml"
    config.write_text(f"{config.read_text()}\n[filter]\ngroup_size = {group_size}\n")
    result = orbfuse.fuse(
        folder / "tracking",
        prior=folder / "priors",
        reference=folder / "reference",
        sensors=folder / "sensors.csv",
        config=config,
    )
    return {name: result.product(name, "opm") for name in OBJECTS}, result.summary


class Recorder(ThreadPoolExecutor):
    """A worker that notes its tasks, and holds them while the gate is shut."""

    def __init__(self):
        super().__init__(1)
        self.tasks, self.gate = [], threading.Event()
        self.gate.set()

    def submit(self, function, *tasks):
        if not tasks:
            return super().submit(function)
        self.tasks += tasks[0]
        return super().submit(lambda: self.gate.wait() and function(*tasks))

    def shutdown(self, *_, **__):
        self.gate.set()

    def of(self, name):
        return [t for t in self.tasks if t.calibration and t.objects[0].identity.id == name]


@pytest.mark.parametrize("group_size", [50, 2])
def test_shuffled_tracks_give_what_the_command_line_gives(tmp_path, group_size):
    files = network(geostationary=3)
    expected, summary = fused_at_once(files, tmp_path / "files", group_size)
    tracks = single_tracks(files)
    random.Random(1).shuffle(tracks)

    with running(tmp_path / "data", tables={"filter": {"group_size": group_size}}) as (_, client):
        prepare(client, files)
        for count, content in enumerate(tracks):
            client.push(content)
            if count == len(tracks) // 2:
                client.wait()
        client.wait()

        assert max(sigmas_apart(client.pull(name, "opm"), expected[name]) for name in OBJECTS) < 0.1
        for name in "AB":
            ours, theirs = client.sensor_summary(name), summary["sensors"][name]
            assert ours.keys() == theirs.keys()
            assert (ours["trust"], ours["used"]) == (theirs["trust"], theirs["used"])
            gap = abs(ours["range_bias_m"] - theirs["range_bias_m"])
            assert gap < 0.1 * theirs["range_bias_sigma_m"]


def test_declared_habits_reach_the_fit(tmp_path):
    tables = {"objects": {"90002": {"habits": ["passive"]}}}
    with running(tmp_path, tables=tables) as (_, client):
        load(client, network())
        summaries = [json.loads(client.orbit(name).summary_json) for name in ("90002", "90003")]

    assert [summary.get("habits") for summary in summaries] == [None, ["station_keeping"]]


def test_the_orbits_forget_a_withdrawn_message(client):
    files = network()
    prepare(client, files)
    first = client.push(files["tracking/A.tdm"]).message.name
    client.wait()
    before, then = client.pull("90002", "opm"), datetime.now(UTC)
    second = client.push(files["tracking/B.tdm"]).message.name
    client.wait()
    assert {first, second} < set(client.orbit("90002").messages)
    assert sigmas_apart(client.pull("90002", "opm"), before) > 0.1
    assert client.pull("90002", "opm", as_of=then) == before

    client.withdraw(second)
    client.wait()
    assert second not in client.orbit("90002").messages
    assert sigmas_apart(client.pull("90002", "opm"), before) < 1e-6
    assert client.sensor_summary("B") == {"trust": "unverified"}
    assert len(list(client.trust_history("A"))) >= 2

    client.withdraw(first)
    client.wait()
    assert (client.orbit("90002").status, client.orbit("90002").measurement_count) == ("prior", 0)


def test_a_mistyped_year_moves_nothing(client):
    load(client, network())
    before = client.pull("90002", "oem").partition("META_START")[2]

    for year in (b"2034-", b"1980-"):
        client.push(range_tdm().replace(b"2024-", year))
        client.wait()

    assert client.pull("90002", "oem").partition("META_START")[2] == before
    assert "PRIOR_TOO_FAR" in [warning.reason for warning in client.orbit("90002").warnings]


def test_a_changed_sensor_is_fused_again(client):
    files = network()
    load(client, files)
    version, bias_m = client.orbit("90002").version, client.sensor_summary("A")["range_bias_m"]

    client.import_sensors(files["sensors.csv"])
    assert client.status().settled
    client.import_sensors(files["sensors.csv"].replace(b",300,", b",310,"))
    client.wait()

    assert client.orbit("90002").version > version
    # A higher site is nearer by 10 m times the sine of the elevation, about 43 degrees.
    assert client.sensor_summary("A")["range_bias_m"] - bias_m == pytest.approx(6.8, abs=1.5)


def test_an_object_that_fails_is_reported_and_blocks_nothing(prepared):
    absurd = prepared.push(range_tdm().replace(b" 37500.", b" 3750000000."))
    sound = next(track for track in single_tracks(network()) if b"= 90003" in track)

    report = prepared.wait([absurd.message.name, prepared.push(sound).message.name])

    assert (list(report.failed_objects), report.updated_object_count) == (["90002"], 1)
    assert "far too long" in report.failed_objects["90002"].cause
    assert [found.id for found in prepared.objects(failed=True)] == ["90002"]
    export = prepared.export("90002")
    assert (export.orbit.status, export.warnings[0].reason) == ("prior", "NOTHING_USABLE")

    prepared.withdraw(absurd.message.name)
    prepared.wait()
    assert not list(prepared.objects(failed=True))


def failing(doomed, error=ZeroDivisionError):
    """Return a maker of workers on which a task raises if it is doomed."""

    def checked(function, *arguments):
        if arguments and any(map(doomed, arguments[0])):
            raise error
        return function(*arguments)

    class Faulty(ThreadPoolExecutor):
        def submit(self, function, *arguments):
            return super().submit(checked, function, *arguments)

    return Faulty


def ids(task):
    return [data.identity.id for data in task.objects]


def test_a_job_that_crashes_is_reported_and_blocks_nothing(tmp_path):
    with running(tmp_path, failing(lambda task: ids(task) == ["90002"])) as (_, client):
        prepare(client, network())
        client.wait()
        (job,) = client.jobs("failed")
        assert (job.object_id, job.problem.reason) == ("90002", "INTERNAL")
        assert client.pull("90003")
        with refused("NOT_FOUND", "ORBIT_NOT_FOUND"):
            client.pull("90002")


def test_a_fault_that_passes_costs_no_object(tmp_path):
    faults = iter([True])
    with running(tmp_path, failing(lambda _: next(faults, False), MemoryError)) as (_, client):
        prepare(client, network())
        client.wait()
        assert [job.failure_count for job in client.jobs() if job.failure_count] == [1]
        assert client.status().failed_job_count == 0


def test_jobs_wait_while_no_worker_can_start(tmp_path):
    told = []

    def make_worker():
        if not told:
            raise BlockingIOError("Resource temporarily unavailable")
        return in_thread()

    with running(tmp_path, make_worker) as (_, client):
        prepare(client, network())
        eventually(lambda: client.status().hindrance.reason == "WORKER_UNFIT")
        eventually(lambda: client.wait(on_delay=told.append).settled)
        assert "Resource temporarily unavailable" in told[0].cause
        assert [found.orbit.status for found in client.objects()] == ["converged", "prior", "prior"]
        assert not any(job.failure_count for job in client.jobs())


@pytest.mark.parametrize("error", [ZeroDivisionError, BrokenExecutor])
def test_the_calibration_goes_on_without_an_object_that_breaks_it(tmp_path, error):
    broken = {"90002"}
    faulty = failing(lambda task: task.calibration is None and broken & {*ids(task)}, error)
    with running(tmp_path, faulty) as (_, client):
        load(client, network())
        assert not client.wait().HasField("calibration_problem")
        assert client.sensor_summary("A")["range_bias_m"] == pytest.approx(80, abs=6)
        orbits = {found.id: found.orbit for found in client.objects()}
        assert {orbit.status for orbit in orbits.values()} == {"converged"}

        def left_out():
            warned = ((o.id, w.reason) for o in client.objects() for w in o.orbit.warnings)
            return [name for name, reason in warned if reason == "LEFT_OUT_OF_CALIBRATION"]

        assert left_out() == ["90002"]
        broken.clear()
        client.run_job("90002")
        client.wait()
        assert left_out() == []


def test_a_catalogue_of_priors_runs_in_batches_and_a_fault_costs_one(tmp_path, cases):
    lines = (cases / "catalogue" / "2019-09-17.tle").read_text().splitlines()
    pairs = [(one, two) for one, two in pairwise(lines) if one[:2] + two[:2] == "1 2 "][:210]
    doomed, sizes = str(int(pairs[-1][0][2:7])), []

    class Counting(failing(lambda task: ids(task) == [doomed])):
        def submit(self, function, *arguments):
            sizes.extend(map(len, arguments))
            return super().submit(function, *arguments)

    with running(tmp_path, Counting) as (_, client):
        client.push("".join(f"{one}\n{two}\n" for one, two in pairs).encode())
        client.wait()
        assert [found.id for found in client.objects(failed=True)] == [doomed]
        assert sum(found.orbit.version == 1 for found in client.objects()) == 209
        assert max(sizes) > 40


def test_objects_are_fused_on_their_own_when_the_calibration_fails(tmp_path):
    with running(tmp_path, failing(lambda task: task.calibration is None)) as (_, client):
        load(client, network())
        assert client.wait().calibration_problem.reason == "INTERNAL"
        assert {found.orbit.status for found in client.objects()} == {"converged"}


def test_a_running_job_can_be_cancelled_or_time_out(tmp_path):
    worker = Recorder()
    with running(tmp_path, lambda: worker, job_timeout_s=3) as (_, client):
        worker.gate.clear()
        client.push(network()["priors/90002.opm"])
        (job,) = eventually(lambda: [job for job in client.jobs("running") if job.object_id])

        assert client.cancel_job(job.name).state == Job.STATE_CANCELLED
        eventually(worker.gate.is_set)
        assert client.object("90002").problem.reason == "JOB_CANCELLED"
        assert not list(client.orbits("90002"))

        worker.gate.clear()
        client.run_job("90002")
        client.wait()
        assert client.object("90002").problem.reason == "JOB_TIMED_OUT"

        client.run_job("90002")
        client.wait()
        assert not client.object("90002").HasField("problem")


def test_jobs_survive_a_restart(tmp_path):
    worker = Recorder()
    worker.gate.clear()
    with running(tmp_path, lambda: worker) as (_, client):
        prepare(client, network())
        eventually(lambda: worker.tasks)
    with running(tmp_path, in_thread) as (_, client):
        client.wait()
        assert [found.orbit.status for found in client.objects()] == ["converged", "prior", "prior"]


def test_a_watch_misses_nothing_and_resumes(client):
    messages = load(client, network())
    published = {(o.id, orbit.version) for o in client.objects() for orbit in client.orbits(o.id)}

    seen = list(islice(client.watch("0"), len(published)))
    assert {(r.orbit.object_id, r.orbit.version) for r in seen} == published
    assert next(client.watch(seen[1].cursor)) == seen[2]

    client.withdraw(messages[-1])
    new = next(client.watch(seen[-1].cursor, objects=["90003"]))
    assert new.orbit.version == max(version for name, version in published if name == "90003") + 1
    assert json.loads(new.orbit.summary_json)["status"] == "converged"
    with refused("OUT_OF_RANGE", "CURSOR_UNKNOWN"):
        next(client.watch("999999"))

    watch = client.watch("0")
    next(watch)
    client.close()
    assert len(list(watch)) <= len(published)  # Closing the client ends a watch.
