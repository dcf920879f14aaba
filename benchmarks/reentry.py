"""Re-entries that have happened, predicted again without hindsight.

python -m benchmarks.reentry CASES [--sweep]
"""

import argparse
import time
from pathlib import Path

import numpy as np

from orbfuse._api.reentry import reentry
from orbfuse_fusion.earth.time import DAY_NS, format_utc, parse_utc

TIANGONG = ("37820", parse_utc("2018-04-02T00:16:00"))
LEADS_DAYS = (30, 14, 7, 3, 2, 1)
SWEEP_DAYS = {"37820": (25, 20, 10, 5, 4), "52388": (30, 20, 14, 10, 7, 5), "58704": (8, 5)}
DAYS_DOWN = {"58704": "2024-01-16", "59630": "2024-05-13", "52388": "2025-12-17"}


def window(cases: Path, name: str, until: int) -> list[int]:
    """Return the window's start, the epoch and the window's end."""
    file, weather = cases / "reentry" / f"{name}.tle", cases / "space-weather.csv"
    summary = reentry(file, until=format_utc(until), space_weather=weather).summary
    return [parse_utc(summary[key]) for key in ("window_start", "epoch", "window_end")]


def score(cases: Path, runs: list[tuple[str, int, int]]) -> bool:
    """Print each run as shares of the true remaining life, and say whether they meet the goals."""
    rows = []
    for name, down, lead in runs:
        began = time.process_time()
        rows.append((np.array(window(cases, name, down - lead * DAY_NS)) - down) / (lead * DAY_NS))
        line = "{} {:2} days: error {:+.1%}, window {:+.1%} to {:+.1%}, {:.1f} s"
        print(line.format(name, lead, *rows[-1][[1, 0, 2]], time.process_time() - began))
    start, error, end = np.transpose(rows)
    mean, inside = np.abs(error).mean(), ((start < 0) & (end > 0)).sum()
    widest = np.maximum(end - error, error - start).max()
    print(f"mean error {mean:.1%}; {inside} of {len(rows)} inside; longest side {widest:.1%}")
    return bool(mean < 0.08 and inside >= 5 and widest < 0.30)


def main() -> None:
    """Run the six predictions of Tiangong-1, or the sweep over other times and objects."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", type=Path)
    parser.add_argument("--sweep", action="store_true")
    given = parser.parse_args()
    if not given.sweep:
        met = score(given.cases, [(*TIANGONG, lead) for lead in LEADS_DAYS])
        for name, day in DAYS_DOWN.items():
            found = window(given.cases, name, parse_utc(day) - 3 * DAY_NS)
            print(name, "down on", day, *(format_utc(one, 0) for one in found))
            met &= found[0] < parse_utc(day) + DAY_NS and found[2] > parse_utc(day)
        raise SystemExit(0 if met else "A goal is missed.")
    # Where only the day is known, the prediction from the last element sets stands for the truth.
    down = {
        name: window(given.cases, name, parse_utc(day) + DAY_NS)[1]
        for name, day in DAYS_DOWN.items()
    } | dict([TIANGONG])
    score(given.cases, [(n, down[n], lead) for n, leads in SWEEP_DAYS.items() for lead in leads])


if __name__ == "__main__":
    main()
