"""orbfuse beside its peers, as the table of docs/performance.md. `make bench` runs this.

    python -m benchmarks.speed [CONTEST ...]

Each contest is a module whose `run()` yields rows and notes. The exit status is 1 if one breaks
down or if two answers disagree. A missed target is only marked, since a busy machine can cause it.
"""

import os
import pickle
import subprocess
import sys
import tempfile
import textwrap
from pathlib import Path

from benchmarks.speed.contest import ROOT, Row
from benchmarks.speed.table import machine, markdown

CONTESTS = ("tle_fit", "filter", "batch_fit", "radar", "propagation", "reading", "start_up")
_LONGEST_S = 900
_ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
_HOLD = """
import importlib, pathlib, pickle, sys
results = list(importlib.import_module(sys.argv[1]).run())
pathlib.Path(sys.argv[2]).write_bytes(pickle.dumps(results))
"""


def held(module, variables, longest_s=_LONGEST_S):
    """Return a contest's results, and what went wrong. It has a process that can be stopped."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "results"
        command = [sys.executable, "-c", _HOLD, module, file]
        options = {"cwd": ROOT, "env": os.environ | variables, "stdout": subprocess.DEVNULL}
        try:
            if subprocess.run(command, timeout=longest_s, check=False, **options).returncode:
                return [], f"{module} broke down; the reason is printed above"
        except subprocess.TimeoutExpired:
            return [], f"{module} was stopped after {longest_s} s"
        results = pickle.loads(file.read_bytes())
    rows = [row for row in results if isinstance(row, Row) and row.agreement]
    peers = [row.peer for row in rows if not row.agreement.holds]
    return results, f"{module} disagrees with {' and '.join(peers)}" if peers else ""


def main(names):
    if not set(names) <= set(CONTESTS):
        print(f"{__doc__}\nThe contests are {', '.join(CONTESTS)}.", file=sys.stderr)
        return 2
    results, faults = [], []
    for number, name in enumerate(names, 1):
        print(f"Timing {name}, {number} of {len(names)}", file=sys.stderr, flush=True)
        # Commands start as they do for a user, with any number of threads.
        found, fault = held(f"benchmarks.speed.{name}", {} if name == "start_up" else _ONE_THREAD)
        results += found
        faults += [fault] if fault else []
    print(f"\n{markdown([row for row in results if isinstance(row, Row)])}")
    for note in (machine(), *dict.fromkeys(note for note in results if isinstance(note, str))):
        print(f"\n{textwrap.fill(note, 100, break_on_hyphens=False, break_long_words=False)}")
    for fault in faults:
        print(f"\nFailed: {fault}.", file=sys.stderr)
    return int(bool(faults))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:] or CONTESTS))
