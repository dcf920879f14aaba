import csv
import dataclasses
import json
import re
import shutil

import numpy as np
import pytest

import orbfuse
from orbfuse._api._files import load_inputs
from orbfuse_ccsds import OrbfuseError, read_file, write


def with_columns(case, path, **cells):
    """Write a case's sensors file with some cells changed, or with None, some columns gone."""
    rows = [row | cells for row in csv.DictReader((case / "sensors.csv").read_text().splitlines())]
    names = [name for name, cell in rows[0].items() if cell is not None]
    path.write_text("\n".join([",".join(names), *(",".join(r[n] for n in names) for r in rows)]))
    return path


def each_residual(path, tracking, case, orbit, **more):
    orbfuse.residuals(
        tracking, orbit=case / orbit, sensors=case / "sensors.csv", output=path, **more
    )
    rows = list(csv.DictReader(path.read_text().splitlines()))
    values = [[float(row["before_1"]), float(row["before_2"] or 0)] for row in rows]
    return [(row["time_utc"], row["object"], row["sensor"]) for row in rows], np.array(values)


def test_iod_lines_give_the_residuals_of_their_tdms(cases, tmp_path):
    case, out = cases / "optical-leo", tmp_path / "r.csv"
    rows, from_iod = each_residual(out, case / "all.iod", case, "prior.tle")
    same, from_tdm = each_residual(
        out, [case / "tracking.tdm", case / "holdout.tdm"], case, "prior.tle"
    )
    assert (len(rows), rows) == (29, same)
    # The TDMs give seven decimals of a degree, and the table seven digits.
    np.testing.assert_allclose(from_iod, from_tdm, atol=0.002)


def test_a_crd_file_gives_the_residuals_of_its_tdm(cases, tmp_path):
    case, out = cases / "laser-lageos2", tmp_path / "r.csv"
    more = {"case": case, "orbit": "prior.opm", "config": case / "settings.toml"}
    rows, from_crd = each_residual(out, case / "lageos2_20160214.npt", **more)
    same, from_tdm = each_residual(out, case / "tracking.tdm", **more)
    assert (len(rows), rows) == (95, same)
    # The table has seven digits, and the last may round either way.
    np.testing.assert_allclose(from_crd, from_tdm, atol=0.001, rtol=1e-6)


def test_a_measurement_in_two_formats_counts_once(cases):
    case = cases / "laser-lageos2"
    # No settings: the CRD file itself ties the catalogue number to the OPM's designator.
    both = [case / "tracking.tdm", case / "lageos2_20160214.npt"]
    inputs, _ = load_inputs(both, prior=case / "prior.opm", sensors=case / "sensors.csv")
    assert (len(inputs.campaign.measurements), inputs.unused) == (95, {"DUPLICATE": 95})


def test_laser_ranges_meet_the_prediction_to_its_accuracy(cases):
    case = cases / "laser-lageos2"
    summary = orbfuse.residuals(
        case / "tracking.tdm",
        orbit=case / "lageos2_cpf_160213_5441.sgf",
        sensors=case / "sensors.csv",
        config=case / "settings.toml",
    )
    assert summary["objects"]["22195"]["range_rms_m"] < 0.3
    assert summary["objects"]["22195"]["count"] + summary["unused"]["OUTSIDE_EPHEMERIS"] == 95


def test_corrections_that_a_station_has_applied_are_not_applied_again(cases, tmp_path):
    case, out = cases / "laser-lageos2", tmp_path / "r.csv"
    more = {"case": case, "orbit": "reference.oem", "config": case / "settings.toml"}
    original, flagged = case / "lageos2_20160214.npt", tmp_path / "flagged.npt"
    _, plain = each_residual(out, original, **more)
    changes_m = []
    for flags in ("0 0 1", "0 1 0"):
        flagged.write_text(
            re.sub(r"(?im)^(h4(?: +\d+){13} +)\d +0 +0", rf"\g<1>{flags}", original.read_text())
        )
        changes_m.append((each_residual(out, flagged, **more)[1] - plain)[:, 0])
    assert changes_m[0] == pytest.approx(-0.251, abs=1e-4)
    # The air lengthens a range by 1.7 m at the zenith of a mountain, and by more lower down.
    assert changes_m[1].min() > 1.6 and changes_m[1].max() < 15


def test_full_rate_returns_are_all_used_or_counted(cases):
    case = cases / "laser-blits"
    inputs, _ = load_inputs(
        case / "blits_201206_from18.frd", prior=case / "prior.tle", sensors=case / "sensors.csv"
    )
    assert len(inputs.campaign.measurements) + sum(inputs.unused.values()) == 20_891


def test_what_orekit_simulated_leaves_only_the_declared_noise(cases):
    case = cases / "mixed-sensors-leo"
    found = orbfuse.residuals(case / "tracking", orbit=case / "truth", sensors=case / "sensors.csv")
    noise = {
        ("TELESCOPE-A", "angle_rms_arcsec"): 5,
        ("RADAR-RX", "angle_rms_arcsec"): 360,
        ("RADAR-RX", "range_rate_rms_m_s"): 6.58,
        ("RANGING-RX", "range_rms_m"): 100,
    }
    # An RMS of 74 values has a relative sigma of 8%.
    assert {key: found["sensors"][key[0]][key[1]] for key in noise} == pytest.approx(
        noise, rel=0.25
    )
    assert not found["warnings"]


def test_the_radars_own_file_with_its_conventions_removed(cases, cli, tmp_path):
    case = cases / "radar-eiscat"
    declared = orbfuse.residuals(
        case / "tracking.tdm", orbit=case / "prior.tle", sensors=case / "sensors.csv"
    )
    assert declared["sensors"]["EISCAT_UHF_TROMSO"]["range_rms_m"] == pytest.approx(175, abs=5)
    assert not declared["warnings"]

    gone = dict.fromkeys(("range_convention", "range_rate_convention", "range_rate_positive"))
    bare = with_columns(case, tmp_path / "sensors.csv", **gone)
    done = cli(
        "residuals",
        case / "tracking.tdm",
        "--orbit",
        case / "prior.tle",
        "--sensors",
        bare,
        "--json",
    )
    assert json.loads(done.stdout)["sensors"] == declared["sensors"]
    told = "range_convention = path, range_rate_convention = half, range_rate_positive = closing"
    assert told in done.stderr


def test_the_radars_ranges_fit_to_its_noise(cases):
    case = cases / "radar-eiscat"
    result = orbfuse.refine(
        case / "tracking.tdm", prior=case / "prior.tle", sensors=case / "sensors.csv"
    )
    assert result.summary["sensors"]["EISCAT_UHF_TROMSO"]["range_rms_m"] < 25


def test_a_fit_names_the_settings_that_its_data_contradict(cases, tmp_path):
    case = cases / "radar-eiscat"
    wrong = {"range_convention": "half", "range_rate_convention": "path", "range_rate_positive": ""}
    sensors = with_columns(case, tmp_path / "sensors.csv", **wrong)
    (tdm,) = read_file(case / "tracking.tdm").messages
    (segment,) = tdm.segments
    thinned = dataclasses.replace(segment, records=segment.records.take(slice(None, None, 31)))
    (tmp_path / "few.tdm").write_text(
        write(dataclasses.replace(tdm, segments=(thinned,)), "kvn").text
    )
    summary = orbfuse.refine(
        tmp_path / "few.tdm", prior=case / "prior.tle", sensors=sensors
    ).summary
    said = " ".join(summary["warnings"])
    for setting in ("range_convention = path", "rate_convention = half", "positive = closing"):
        assert setting in said
    assert summary["objects"]["27386"]["status"] != "converged"


@pytest.mark.parametrize(("declared", "warned"), [("geometric", 1), ("stellar", 0)])
def test_a_real_telescopes_aberration_is_named_despite_its_clock(cases, tmp_path, declared, warned):
    case = cases / "optical-gps/calibration"
    summary = orbfuse.residuals(
        case / "telescope.tdm",
        orbit=[case / "prior.tle", case / "COD21234.sp3"],
        sensors=with_columns(case, tmp_path / "sensors.csv", angle_reduction=declared),
        config=case / "settings.toml",
    )
    assert ["angle_reduction = stellar" in text for text in summary["warnings"]] == [True] * warned


@pytest.mark.parametrize(
    ("change", "reason", "words"),
    [
        (
            {"sensors": "optical-gps/sensors.csv"},
            "SENSOR_UNKNOWN",
            r"tracking.tdm:\d+: The sensor 4172",
        ),
        (
            {"orbit": "optical-gps/prior.tle"},
            "PRIOR_MISSING",
            r"tracking.tdm:\d+: The object 37386",
        ),
        ({"tracking": "optical-leo/prior.tle"}, "MESSAGE_MISPLACED", "prior.tle is not tracking"),
        ({"tracking": "propagation/leo.oem"}, "REFERENCE_UNUSED", "neither tracking nor a prior"),
        ({"tracking": "light-curve/tracking.tdm"}, "NOTHING_TO_FIT", "only MAG"),
    ],
)
def test_input_that_leaves_nothing_is_refused_with_its_cause(cases, change, reason, words):
    files = {"tracking": "tracking.tdm", "orbit": "prior.tle", "sensors": "sensors.csv"}
    files = {role: f"optical-leo/{name}" for role, name in files.items()} | change
    with pytest.raises(OrbfuseError, match=words) as refusal:
        orbfuse.residuals(**{role: cases / name for role, name in files.items()})
    assert (refusal.value.problem.reason, bool(refusal.value.problem.remedy)) == (reason, True)


def test_stray_files_and_idle_settings_are_warned_of(cases, tmp_path):
    case = cases / "optical-leo"
    shutil.copy(case / "tracking.tdm", tmp_path)
    (tmp_path / "settings.toml").write_text("[objects.37368]\nmass_kg = 1")
    inputs, _ = load_inputs(
        tmp_path,
        prior=case / "prior.tle",
        sensors=case / "sensors.csv",
        config=tmp_path / "settings.toml",
    )
    assert [warning.reason for warning in inputs.warnings] == ["FILE_UNUSED", "SETTINGS_UNUSED"]


def test_a_folder_stands_for_its_sensors_and_its_settings(cases):
    case = cases / "mixed-sensors-leo"
    inputs, settings = load_inputs(
        case / "tracking", prior=case / "prior.tle", sensors=case, config=case
    )
    assert (len(inputs.campaign.measurements.sensors), settings.forces.drag) == (5, False)
