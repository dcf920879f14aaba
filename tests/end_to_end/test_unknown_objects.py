"""iod and associate on real tracking."""

import json
import re

import numpy as np

import orbfuse
from benchmarks.correlation import RADAR_START, as_file, passes
from orbfuse._api._files import load_inputs
from orbfuse_fusion.estimation.priors import campaign_geometry, prior_trajectory
from orbfuse_fusion.measurements import model


def test_unlabelled_tracks_find_their_objects(cases, cli, tmp_path):
    case = cases / "optical-geo-survey"
    files = {"prior": case / "prior.tle", "sensors": case / "sensors.csv"}
    names = ("tracking.tdm", "holdout.tdm")
    for name in names:
        text = re.sub(r"PARTICIPANT_2 = \d+", "PARTICIPANT_2 = UNKNOWN", (case / name).read_text())
        (tmp_path / name).write_text(text)

    options = (f"--{flag}={path}" for flag, path in files.items())
    tracks = json.loads(cli("associate", tmp_path, *options, "--json").stdout)["tracks"]

    found = {(track["source"].endswith(names[0]), track["line"]): track for track in tracks}
    campaign = load_inputs([case / name for name in names], **files)[0].campaign
    table, near, sure = campaign.measurements, [], []
    for number in np.unique(table.track):
        track = table.take(table.track == number)
        label, geometry = track.object_ids[track.object[0]], campaign_geometry(campaign, track)
        prior = prior_trajectory(campaign.priors[label], campaign.environment, 0, 0)
        misses = model.residuals(geometry, prior.states(geometry.tai_ns))
        entry = found[track.sources[track.source[0]].endswith(names[0]), track.line[0]]
        right = entry["candidates"][0]["object"] == label
        if np.degrees(np.sqrt(np.mean(np.sum(misses**2, axis=1)))) * 3600 < 60:
            near.append(right)
        if entry["status"] == "associated":
            sure.append(right)
    assert near == [True] * 12
    assert len(sure) >= 104
    assert all(sure)


def test_two_days_of_a_real_radar_give_objects_that_take_their_tracks(shared, cli, tmp_path):
    case = shared / "proving" / "radar"
    labelled = passes([case / "tracking" / f"{n}.b3.gz" for n in (81904, 81908)], RADAR_START, 2)
    (tmp_path / "hidden.tdm").write_bytes(as_file(labelled))
    sensors, out = ("--sensors", case / "sensors.csv"), tmp_path / "out"

    printed = cli("associate", tmp_path / "hidden.tdm", *sensors, "--link", "--out", out, "--json")

    new = {one["object"] for one in json.loads(printed.stdout)["new_objects"]}
    written = passes([out / "tracking.tdm"])
    pairs = {(true, name) for (_, true), (_, name) in zip(labelled, written, strict=True)}
    assert len(pairs) == len(new) == 2 and {name for _, name in pairs} == new
    assert [one.records for one, _ in written] == [one.records for one, _ in labelled]
    again = orbfuse.associate(
        out / "tracking.tdm", prior=list(out.glob("*.tle")), sensors=sensors[1]
    )
    assert all(track["object"] == track["label"] for track in again["tracks"])


def test_ten_minutes_of_a_real_telescope_give_an_orbit(cases, cli, tmp_path):
    case = cases / "optical-gps"

    cli("iod", case / "tracking.tdm", "--sensors", case / "sensors.csv", "--out", tmp_path)

    found, known = (
        load_inputs(case / "tracking.tdm", prior=prior, sensors=case / "sensors.csv")[0].campaign
        for prior in (tmp_path / "43873.opm", case / "prior.tle")
    )
    orbit, epoch = found.priors["43873"], found.priors["43873"].epoch_tai_ns
    catalogue = prior_trajectory(known.priors["43873"], known.environment, epoch, epoch)
    distance_m = np.linalg.norm(orbit.state[:3] - catalogue.states(epoch)[0, :3])
    assert distance_m < 3 * np.sqrt(np.trace(orbit.covariance[:3, :3])) < 1e6


def test_one_pass_of_a_bistatic_radar_that_orekit_simulated(cases, tmp_path):
    case = cases / "mixed-sensors-leo"
    files = [case / "tracking" / name for name in ("radar-rx.tdm", "ranging-rx.tdm")]
    for path in files:
        text = path.read_text()
        (tmp_path / path.name).write_text(text[: text.index("DATA_STOP")] + "DATA_STOP\n")

    result = orbfuse.iod(tmp_path, sensors=case / "sensors.csv")

    (tmp_path / "found.opm").write_text(result.product(90020, "opm"))
    orbit, truth = (
        load_inputs(files[0], prior=prior, sensors=case / "sensors.csv")[0].campaign.priors["90020"]
        for prior in (tmp_path / "found.opm", case / "truth")
    )
    error = orbit.state - truth.ephemeris.states(orbit.epoch_tai_ns)[0]
    assert result.summary["objects"]["90020"]["status"] == "converged"
    assert error @ np.linalg.solve(orbit.covariance, error) < 22.5


def test_ranges_alone_are_refused(cases, cli, tmp_path):
    case = cases / "radar-eiscat"

    arguments = (case / "tracking.tdm", "--sensors", case / "sensors.csv", "--out", tmp_path)

    assert "it takes angles" in cli("iod", *arguments, status=1).stderr
