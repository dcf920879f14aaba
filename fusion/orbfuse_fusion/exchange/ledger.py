"""The account of what was read and not used, and of what had to be assumed."""

import dataclasses
from collections import Counter

from orbfuse_ccsds import Problem


class Ledger:
    """Gathers one problem of each kind, however often it occurs, with its first place.

    Attributes:
        unused: How many records or measurements were left out, by keyword or by reason.
    """

    def __init__(self) -> None:
        self.unused: Counter[str] = Counter()
        self._problems: dict[tuple[str, str], Problem] = {}
        self._counts: Counter[tuple[str, str]] = Counter()

    def warn(self, problem: Problem) -> None:
        """Note an assumption or a doubt."""
        self._problems.setdefault((problem.reason, problem.cause), problem)

    def leave_out(self, problem: Problem, count: int, what: str = "") -> None:
        """Note data that no estimator will see, under the problem's reason or another name."""
        if count:
            self.warn(problem)
            self._counts[problem.reason, problem.cause] += count
            self.unused[what or problem.reason] += count

    def problems(self) -> list[Problem]:
        """Return the problems, each with the count of what it cost."""
        return [
            dataclasses.replace(problem, cause=f"{problem.cause} ({self._counts[kind]} left out)")
            if self._counts[kind]
            else problem
            for kind, problem in self._problems.items()
        ]
