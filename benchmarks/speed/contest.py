"""What the contests share: the clock, and the rows of the table."""

import math
import os
import time
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).parents[2]
CASES = Path(os.environ.get("ORBFUSE_TEST_DATA", ROOT.parent / "shared")) / "cases"

_ROUNDS, _RACE_S, _TURN_S = 5, 12.0, 0.2


@dataclass(frozen=True)
class Agreement:
    """How far apart two answers are, and may be."""

    distance: float
    limit: float
    unit: str

    @property
    def holds(self):
        return self.distance <= self.limit


@dataclass(frozen=True)
class Row:
    """One line of the table. Its target is a least ratio or, with no peer, a longest time."""

    work: str
    ours_s: float
    peer: str = ""
    peer_s: float | None = None
    target: float | None = None
    agreement: Agreement | None = None


def race(entrants):
    """Return each function's least time and its answer, by name.

    They take turns, so that all meet the same load, and for long enough that Java has compiled
    its code. The clock is this thread's alone, which leaves out Java's compiler and collector.
    """
    seconds, answers = dict.fromkeys(entrants, math.inf), {}
    rounds, end = 0, time.perf_counter() + _RACE_S
    while rounds < _ROUNDS or time.perf_counter() < end:
        for name, function in entrants.items():
            turn_end = time.perf_counter() + _TURN_S
            while time.perf_counter() < turn_end:
                spent_s, answers[name] = timed(function)
                seconds[name] = min(seconds[name], spent_s)
        rounds += 1
    return seconds, answers


def timed(function):
    before = time.thread_time()
    answer = function()
    return time.thread_time() - before, answer


def lacking(case):
    """Return the note for a case that is not here."""
    return f"Left out: {case} is not in {CASES}; ORBFUSE_TEST_DATA names the folder above that."
