"""Whole commands by the wall clock, from the start of the process to its end."""

import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.speed.contest import CASES, ROOT, Row, lacking

COMMAND = Path(sys.executable).with_name("orbfuse")
SMALL_FILE = ROOT / "examples" / "northern-cross" / "observation-1.opm"
RUNS = 5


def seconds(*arguments):
    """Return the median time of some runs, after one that may compile."""
    times = []
    for run in range(1 + RUNS):
        before = time.perf_counter()
        done = subprocess.run([COMMAND, *arguments], capture_output=True, text=True, check=False)
        times.append(time.perf_counter() - before)
        if done.returncode or (run and "Compiling" in done.stderr):
            raise SystemExit(f"orbfuse {arguments[0]} failed, or compiled again:\n{done.stderr}")
    return statistics.median(times[1:])


def run():
    yield Row("`orbfuse --help`", seconds("--help"), target=0.5)
    yield Row("`orbfuse validate` of one OPM", seconds("validate", SMALL_FILE), target=0.5)
    if not (case := CASES / "optical-leo").is_dir():
        yield lacking(case.name)
        return
    with tempfile.TemporaryDirectory() as out:
        spent_s = seconds(
            *("refine", case / "tracking.tdm", "--prior", case / "prior.tle"),
            *("--sensors", case / "sensors.csv", "--holdout", case / "holdout.tdm", "--out", out),
        )
    yield Row("`orbfuse refine` of one orbit, with its report", spent_s, target=2.0)
