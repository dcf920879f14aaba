"""Fuse a simulated day of a national catalogue, and score the result against the hidden truth.

python -m benchmarks.catalogue_day CATALOGUE.tle --start 2019-09-17 [--objects 1000 10000]

40 sensors take four tracks of each object, with offsets, outliers and foreign tracks.
 `orbfuse fuse` runs as a user runs it, with
the default forces and filter, from the files to the report.
"""

import argparse
import csv
import json
import math
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
from scipy.special import chdtri

import orbfuse_ccsds as ccsds
from orbfuse import simulate
from orbfuse_fusion.dynamics.environment import Environment
from orbfuse_fusion.dynamics.propagator import PropagatedTrajectory
from orbfuse_fusion.exchange.epochs import times_of

SENSOR = """
[[sensors]]
id = "{kind}-{number}"
kind = "{kind}"
latitude_deg = {latitude:.2f}
longitude_deg = {longitude:.2f}
outlier_share = 0.005
track_offset_sigmas = 0.7
foreign_track_share = 0.005
"""
KINDS = {
    "radar": """angle_sigma_arcsec = 70
range_sigma_m = 15
range_bias_m = {{ sigma = 100 }}
max_range_km = 4000
step_s = {step}
track_s = 64
""",
    "telescope": """angle_sigma_arcsec = 1
time_bias_s = {{ sigma = 0.05 }}
step_s = 20
track_s = 250
revisit_s = 14400
""",
}
REFERENCE = """
[[objects]]
id = "REFERENCE-{number}"
elements = {{ semi_major_axis_km = {size}, inclination_deg = {tilt}, ascending_node_deg = {node} }}
reference = {{ step_s = {step} }}
most_tracks = {tracks}
"""
LISTED = """
[[objects]]
tle_file = {file}
count = {count}
most_tracks = {tracks}
"""
KEEPER = """
[[objects]]
id = "KEEPER-{number}"
geostationary_longitude_deg = {longitude:.2f}
prior = {{ format = "tle", position_sigma_m = 1000, velocity_sigma_m_s = 0.05 }}
manoeuvres = [{burns}]
most_tracks = {tracks}
"""
# Every day: a chemical burn for the longitude, or two hours of electric thrust twice for the plane.
KEEPING = (
    [(9, [0, 0.05, 0], 0)],
    [(4, [0, 0, 0.07], 7200), (16, [0, 0, -0.07], 7200)],
)
BURN = "manoeuvres = [{ at_hours = 11, delta_v_rtn_m_s = [0, 0.2, 0] }]\n"
TRUTH = '[truth]\nmost_ephemerides = 0\n[truth.forces]\natmosphere = "nrlmsise-00"\n'


def scenario(catalogue: Path, start: str, objects: int, days: int) -> str:
    """Return 16 radars, 24 telescopes, six references, and the objects.

    One in 200 burns and one in 50 keeps station. Every fourth radar measures each second.
    """
    text = f'start = "{start}"\nduration_hours = {24 * days}\n{TRUTH}'
    for number in range(6):
        size, tilt, step = (26_560, 55, 900) if number % 2 else (7800, 82, 120)
        text += REFERENCE.format(
            number=number, size=size, tilt=tilt, node=60 * number, step=step, tracks=60 * days
        )
    file, burning = json.dumps(str(catalogue.resolve())), math.ceil(objects / 200)
    text += LISTED.format(file=file, count=burning, tracks=4 * days) + BURN
    keepers = objects // 50
    for number in range(keepers):
        burns = ", ".join(
            f"{{ at_hours = {24 * day + hour}, delta_v_rtn_m_s = {size}, duration_s = {seconds} }}"
            for day in range(days)
            for hour, size, seconds in KEEPING[number % 2]
        )
        text += KEEPER.format(
            number=number, longitude=360 * number / keepers, burns=burns, tracks=4 * days
        )
    text += LISTED.format(file=file, count=objects - 6 - burning - keepers, tracks=4 * days)
    for number in range(40):
        kind = "radar" if number % 5 < 2 else "telescope"
        latitude = math.degrees(math.asin(0.85 * (2 * number - 39) / 40))
        longitude = 137.5 * number % 360
        text += SENSOR.format(kind=kind, number=number, latitude=latitude, longitude=longitude)
        text += KINDS[kind].format(step=10 if number % 10 else 1)
    return text


def make_day(folder: Path, options: argparse.Namespace, objects: int, days: int = 1) -> None:
    """Simulate into a folder, unless it holds the same day already."""
    text, path = scenario(options.catalogue, options.start, objects, days), folder / "scenario.toml"
    if not (path.exists() and path.read_text() == text and (folder / "sensors.csv").exists()):
        folder.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
        simulate(path, out=folder, space_weather=options.space_weather)


def fuse(folder: Path, options: argparse.Namespace) -> dict[str, float]:
    """Run the command. CPU time is that of all its processes, memory that of the largest."""
    out = folder / "fused"
    shutil.rmtree(out, ignore_errors=True)
    command = [sys.executable, "-m", "orbfuse", "fuse", folder / "tracking", "--out", out]
    command += ["--prior", folder / "priors", "--reference", folder / "reference"]
    command += ["--sensors", folder / "sensors.csv", "--config", folder / "settings.toml"]
    if options.space_weather:
        command += ["--space-weather", options.space_weather]
    started = time.perf_counter()
    with (folder / "fuse.log").open("w") as log:
        process = subprocess.Popen(command, stdout=log, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit((folder / "fuse.log").read_text())
    return {
        "Wall time, s": time.perf_counter() - started,
        "CPU time, s": usage.ru_utime + usage.ru_stime,
        "Largest process, MiB": usage.ru_maxrss / 1024,
        "Output, GB": sum(file.stat().st_size for file in out.iterdir()) / 1e9,
        "report.html, MB": (out / "report.html").stat().st_size / 1e6,
    }


def position_errors(folder: Path, names: set[str]) -> dict[str, tuple[float, float]]:
    """Return each object's distance from the truth at its OPM's epoch, and its chi-square."""
    environment, found = Environment(), {}
    with (folder / "truth/states.csv").open() as file:
        rows = [row for row in list(csv.reader(file))[1:] if row[0] in names]
    for name, tag, *state in rows:
        (opm,) = ccsds.read_file(folder / f"fused/{name}.opm").messages
        seen, epoch = times_of(ccsds.Epochs.of([tag, opm.state.epoch]), "UTC").tolist()
        true = PropagatedTrajectory(environment, seen, np.array(state, dtype=float)).states(epoch)
        turn = environment.earth.from_gcrf_matrix("EME2000", epoch)[0]
        miss_km = (turn @ true[0])[:3] / 1e3 - opm.state.position_km
        chi_square = miss_km @ np.linalg.solve(opm.covariance.matrix[:3, :3], miss_km)
        found[name] = 1e3 * float(np.linalg.norm(miss_km)), float(chi_square)
    return found


def score(folder: Path) -> dict[str, float]:
    summary = json.loads((folder / "fused/summary.json").read_text())
    objects, sensors = summary["objects"], summary["sensors"]
    converged = {name for name, entry in objects.items() if entry["status"] == "converged"}
    miss_m, chi_square = np.array(list(position_errors(folder, converged).values())).T
    biases = [
        abs(sensors[name][key] - true) / sensors[name][key.replace("_bias_", "_bias_sigma_")]
        for name, own in json.loads((folder / "truth/biases.json").read_text()).items()
        for key, true in own.items()
    ]
    statuses = Counter(entry["status"] for entry in objects.values())
    return {
        "Measurements": sum(entry["used"] + entry["rejected"] for entry in objects.values()),
        **{f"Objects `{name}`": statuses[name] for name in ("converged", "suspect")},
        "Objects without a new orbit": statuses["failed"] + statuses["kept_prior"],
        "Median error of the converged, m": float(np.median(miss_m)),
        "Inside their 95% ellipsoid, %": 100 * float(np.mean(chi_square < chdtri(3, 0.05))),
        "More than 5σ off": int(np.sum(chi_square > chdtri(3, math.erfc(5 / math.sqrt(2))))),
        "Worst bias, σ": max(biases),
        "Sensors `suspect`": sum(entry["trust"] == "suspect" for entry in sensors.values()),
    }


def day_parser(description: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("catalogue", type=Path)
    parser.add_argument("--start", required=True, help="UTC, near the catalogue's epochs")
    parser.add_argument("--space-weather", type=Path)
    parser.add_argument("--keep", type=Path, help="keep the files here, and reuse its simulations")
    return parser


def main() -> None:
    parser = day_parser(__doc__)
    parser.add_argument("--objects", type=int, nargs="+", default=[1000, 10_000])
    parser.add_argument("--simulate-only", action="store_true")
    options, columns = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as scratch:
        for objects in options.objects:
            folder = (options.keep or Path(scratch)) / str(objects)
            make_day(folder, options, objects)
            if not options.simulate_only:
                columns.append(fuse(folder, options) | score(folder))
    if columns:
        print("| Objects |", " | ".join(f"{objects:,}" for objects in options.objects), "|")
        print("|---" * (1 + len(columns)) + "|")
        for name in columns[0]:
            values = [column[name] for column in columns]
            print(f"| {name} |", *(f"{v:,.0f} |" if v >= 100 else f"{v:.3g} |" for v in values))


if __name__ == "__main__":
    main()
