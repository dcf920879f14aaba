import csv
import json
import math
from xml.etree import ElementTree

import erfa
import numpy as np
import pytest
from typer.testing import CliRunner

import orbfuse
from orbfuse.cli import build_app
from tests.fusion.photometry.scenes import EXAMPLE, START, view_at

FILES = {"orbit": EXAMPLE / "orbit.tle", "sensors": EXAMPLE / "sensors.csv"}
SECONDS = np.arange(120)
TIMES = (np.datetime64(START) + SECONDS).astype(str)
WAVE = np.sin(SECONDS * math.tau / 7.3) + np.random.default_rng(0).normal(0, 0.1, len(SECONDS))


def run(*arguments):
    done = CliRunner().invoke(build_app(), list(map(str, arguments)), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout


def tdm(folder, keyword, values, *, site="HILL", name="90001", times=TIMES, more=""):
    records = "".join(f"{keyword} = {t} {v}\n" for t, v in zip(times, values, strict=False))
    (path := folder / "curve.tdm").write_text(
        f"CCSDS_TDM_VERS = 2.0\nCREATION_DATE = {START}\nORIGINATOR = TEST\nMETA_START\n"
        f"TIME_SYSTEM = UTC\nPARTICIPANT_1 = {site}\nPARTICIPANT_2 = {name}\nMODE = SEQUENTIAL\n"
        f"PATH = 1,2,1\n{more}META_STOP\nDATA_START\n{records}DATA_STOP\n"
    )
    return path


def test_topex(cases, tmp_path):
    case = cases / "light-curve"
    files = ("--orbit", case / "prior.tle", "--sensors", case / "sensors.csv")
    summary = json.loads(run("lightcurve", case / "tracking.tdm", *files, "--json"))
    assert (summary["state"], summary["warnings"]) == ("tumbling", [])
    assert summary["period_s"] == pytest.approx(9.49, abs=0.02)

    lines = (case / "tracking.tdm").read_text().splitlines()
    head, records = lines[:12], lines[12:-1]
    # Less than a turn, which shows three humps; and a sampling whose aliases mimic two turns.
    for some in (records[:42], records[::5]):
        (tmp_path / "part.tdm").write_text("\n".join([*head, *some, "DATA_STOP\n"]))
        period_s = orbfuse.lightcurve(tmp_path / "part.tdm", orbit=files[1], sensors=files[3])[
            "period_s"
        ]
        assert period_s is None or (len(some) > 42 and abs(period_s - 9.49) < 0.02)


def test_a_simulated_tumbler_is_recovered(tmp_path):
    model, files = EXAMPLE / "model.toml", [x for k, v in FILES.items() for x in (f"--{k}", v)]
    span = ("--start", START, "--seconds", 300, "--noise", 0.05)
    run("synthetic-curve", model, *files, *span, "--out", tmp_path)
    summary = orbfuse.lightcurve(tmp_path, **FILES, shape=model, out=tmp_path / "out")
    best = summary["spin"]["solutions"][0]
    assert summary["period_s"] == pytest.approx(23.7, rel=0.01)
    assert abs(best["period_s"] - 23.7) < 3.5 * best["period_sigma_s"] < 0.237
    pole = np.radians([best["right_ascension_deg"], best["declination_deg"], 70, 35])
    assert math.degrees(erfa.seps(*pole)) < 3.5 * best["pole_sigma_deg"] < 3
    assert "tumbling" in ElementTree.parse(tmp_path / "out/90001.curve-1.svg").getroot()[0].text
    rows = list(csv.DictReader((tmp_path / "out/90001.curve-1.csv").read_text().splitlines()))
    misses = [float(row["normalised"]) - float(row["shape_model"]) for row in rows]
    assert np.std(misses) == pytest.approx(0.05, rel=0.15)


def test_radar_is_normalised_by_the_radar_equation(tmp_path):
    fading_db = 40 * np.log10(view_at(SECONDS).range_m / 1e6)
    table = tmp_path / "echoes.csv"
    rows = (f"90001,{t},{v:.2f}" for t, v in zip(TIMES, 30 + 3 * WAVE - fading_db, strict=True))
    table.write_text("\n".join(["object,time,snr_db", *rows]))
    tdm(tmp_path, "RCS", 10 ** (1 + 0.3 * WAVE))
    curves = orbfuse.lightcurve(tmp_path, **FILES)["curves"]
    assert {c["kind"]: round(c["median"]) for c in curves} == {"snr": 30, "rcs": 10}
    for curve in curves:
        assert curve["period_s"] == pytest.approx(7.3, rel=0.005)
        assert curve["amplitude"] == pytest.approx(6, rel=0.1)


def test_crossing_parked_beams_is_no_tumbling(tmp_path):
    beams = 40 - 12 * ((SECONDS[:, None] - np.arange(6, 120, 12)) / 12) ** 2
    beams += np.random.default_rng(0).normal(0, 0.3, beams.shape)
    head = "object,time,snr_db," + ",".join(f"beam_{k}_snr_db" for k in range(10))
    rows = (
        ",".join(["90001", t, *map(str, [b.max(), *b])]) for t, b in zip(TIMES, beams, strict=True)
    )
    (tmp_path / "echoes.csv").write_text("\n".join([head, *rows]))
    summary = orbfuse.lightcurve(tmp_path / "echoes.csv", **FILES)
    assert (summary["state"], summary["period_s"]) == ("unknown", None)


def test_extinction_corrections_and_wild_values(tmp_path):
    view, config = view_at(SECONDS), tmp_path / "settings.toml"
    config.write_text("[lightcurve]\nextinction_mag = 0.3\n")
    values = 5 + 5 * np.log10(view.range_m / 1e6) + view.phase_mag() + 0.3 * view.air_mass
    values[7] = 99
    path = tdm(tmp_path, "MAG", values, more="CORRECTION_MAG = 1\nCORRECTIONS_APPLIED = NO\n")
    summary = orbfuse.lightcurve([path], **FILES, config=config)
    assert (summary["state"], summary["curves"][0]["median"]) == ("stable", 6)
    assert any("1 left out" in warning for warning in summary["warnings"])


def test_a_few_samples_say_what_is_missing(tmp_path):
    summary = orbfuse.lightcurve(tdm(tmp_path, "MAG", [6]), **FILES, out=tmp_path / "out")
    assert summary["period_s"] is None
    assert "at least" in summary["reason"]


@pytest.mark.parametrize(
    ("keyword", "changes", "reason"),
    [
        ("RANGE", {}, "NO_BRIGHTNESS"),
        ("MAG", {"site": "DALE"}, "SENSOR_UNKNOWN"),
        ("MAG", {"name": "90002"}, "PRIOR_MISSING"),
        ("MAG", {"times": ["2024-07-30T22:20:00"]}, "BELOW_HORIZON"),
    ],
)
def test_refusals(tmp_path, keyword, changes, reason):
    with pytest.raises(orbfuse.OrbfuseError) as caught:
        orbfuse.lightcurve(tdm(tmp_path, keyword, 6 + WAVE, **changes), **FILES)
    assert caught.value.problem.reason == reason
