"""Time `Orbit.at` on a million times, for a TLE and for a fused orbit, in CPU seconds.

python -m benchmarks.orbit_states
"""

import time
from pathlib import Path

import numpy as np

import orbfuse

ANALYST = Path(__file__).parent.parent / "examples/analyst"
COUNT = 1_000_000


def seconds(work):
    began = time.process_time()
    return work(), time.process_time() - began


if __name__ == "__main__":
    given = {"prior": ANALYST / "catalogue.tle", "sensors": ANALYST / "sensors.csv"}
    fused = orbfuse.fuse(ANALYST / "radar.csv", **given).orbit(90021)
    first, last = fused.span
    times = first + np.arange(COUNT) * ((last - first) // COUNT)
    for name, orbit in (("TLE", orbfuse.load(fused.tle)), ("Fused", fused)):
        orbit.at(times[::1000], "ITRF")  # The frames' tables are made once.
        for frame in ("EME2000", "ITRF"):
            states, taken = seconds(lambda: orbit.at(times, frame))  # noqa: B023
            covariance, more = seconds(lambda: states.covariance)  # noqa: B023
            extra = "" if covariance is None else f"; their covariances {more:.2f} s more"
            print(f"{name} in {frame}: {len(states):,} states in {taken:.2f} s{extra}")
