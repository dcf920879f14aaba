"""Gathering the warnings about one file, and wording its refusals."""

import difflib
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

from orbfuse_ccsds.errors import MessageError, Problem

_SHOWN_PER_REASON = 8


class Log:
    """The warnings about one source. Repeats are counted, so that the list stays short."""

    def __init__(self, source: str = "") -> None:
        self.source = source
        self._shown: dict[str, dict[str, Problem]] = {}
        self._repeats: Counter[tuple[str, str]] = Counter()

    def warn(
        self, reason: str, cause: str, remedy: str, line: int | None = None, count: int = 1
    ) -> None:
        """Note something against the rules whose meaning is plain, found ``count`` times."""
        shown = self._shown.setdefault(reason, {})
        if cause not in shown and len(shown) < _SHOWN_PER_REASON:
            shown[cause] = self.refusal(reason, cause, remedy, line).problem
            count -= 1
        self._repeats[reason, cause if cause in shown else next(reversed(shown))] += count

    def refusal(
        self, reason: str, cause: str, remedy: str, line: int | None = None
    ) -> MessageError:
        """Return the error to raise."""
        return MessageError(reason, cause, remedy, self.source, None if line is None else int(line))

    def warnings(self) -> tuple[Problem, ...]:
        """Return the warnings in the order of their lines."""
        found = []
        for reason, shown in self._shown.items():
            for cause, problem in shown.items():
                more = self._repeats[reason, cause]
                found.append(
                    replace(problem, cause=f"{cause} (and {more} more)") if more else problem
                )
        return tuple(sorted(found, key=lambda problem: problem.line or 0))


def quoted(text: str) -> str:
    """Return a user's text in quotes, cut to a length that fits a message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def suggestion(name: str, known: Iterable[str], otherwise: str) -> str:
    """Return a remedy that offers the known name nearest to a wrong one, if any is near."""
    near = difflib.get_close_matches(name[:60], list(known), n=1, cutoff=0.8)
    return f"Write {near[0]} if that is meant" if near else otherwise
