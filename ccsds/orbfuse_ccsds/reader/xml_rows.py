"""TDM records and OEM states in XML, read in bulk.

A tree of a million rows is slow and large. So runs of plain rows are lifted out of the text before
it is parsed, and a placeholder stands for each. A row that is not plain stays in the tree, and the
reader of that writes it out plainly.
"""

import re
from functools import lru_cache

import numpy as np

from orbfuse_ccsds.reader.rows import Batch, Rows, Words
from orbfuse_ccsds.reader.segments import STATE_KEYWORDS

PLACEHOLDER = "orbfuse-run"
STATE_UNITS = (*["km"] * 3, *["km/s"] * 3, *["km/s**2"] * 3)
_ROWS_A_RUN = 2048
_TAGS_A_RECORD = 6
_FIRST_ROW = re.compile(r"<(\w+:|)(?:observation|stateVector)>", re.ASCII)
_BLANKS, _WORD = r"[ \t\n]*+", r"[-+.:0-9A-Za-z]++"


@lru_cache(maxsize=8)
def _plain_rows(prefix: str, row_tag: str) -> re.Pattern[str]:
    def element(tag: str, unit: str = "") -> str:
        attribute = f'(?: units="{re.escape(unit)}")?+' if unit else ""
        return f"<{prefix}{tag}{attribute}>{_WORD}</{prefix}{tag}>{_BLANKS}"

    if row_tag == "observation":
        opening = r'([A-Z][A-Z0-9_]*+)(?:(?<=ANGLE_[12]) units="deg")?+'
        inner = rf"<{prefix}{opening}>{_WORD}</{prefix}\1>{_BLANKS}"
    else:
        state = list(map(element, STATE_KEYWORDS, STATE_UNITS))
        inner = f"{''.join(state[:6])}(?:{''.join(state[6:])})?"
    row = f"<{prefix}{row_tag}>{_BLANKS}{element('EPOCH')}{inner}</{prefix}{row_tag}>{_BLANKS}"
    return re.compile(f"(?:{row}){{1,{_ROWS_A_RUN}}}")


def lift_runs(text: str) -> tuple[str, list[tuple[str, int]]]:
    """Return the text with placeholders, on the same lines, and each run with its first line."""
    first = _FIRST_ROW.search(text)
    # Within CDATA a row would be mere text. Within a comment its placeholder is never seen.
    if first is None or "<![CDATA[" in text or PLACEHOLDER in text:
        return text, []
    tag = first[0][1:-1].removeprefix(first[1])
    # Outside an OEM, a stateVector is a block of keywords.
    if tag == "stateVector" and any(f"{name}>" in text for name in ("opm", "rdm", "OPM", "RDM")):
        return text, []
    pattern, kept = _plain_rows(first[1], tag), []
    runs: list[tuple[str, int]] = []
    place, line, start = 0, 1, first.start()
    while start >= 0:
        if run := pattern.match(text, start):
            line += text.count("\n", place, start)
            rows = run[0]
            feeds = rows.count("\n")
            kept += [text[place:start], f'<{tag} {PLACEHOLDER}="{len(runs)}"/>', "\n" * feeds]
            runs.append((rows, line))
            place, line = run.end(), line + feeds
        start = text.find(first[0], max(place, start + 1))
    return "".join([*kept, text[place:]]), runs


def split_records(batch: Batch) -> Rows:
    """Return the words of plain observations."""
    opening = batch.places_of("<").reshape(-1, _TAGS_A_RECORD)
    closing = batch.places_of(">").reshape(-1, _TAGS_A_RECORD)
    prefix = closing[:, 0] - opening[:, 0] - len("<observation")
    return Rows(
        names=Words(batch, opening[:, 4] + 2 + prefix, closing[:, 4]),
        tags=Words(batch, closing[:, 1] + 1, opening[:, 2]),
        values=Words(batch, closing[:, 3] + 1, opening[:, 4]),
        counts=np.ones_like(prefix),
    )


def split_states(batch: Batch) -> Rows:
    """Return the words of plain state vectors."""
    opening, closing = batch.places_of("<"), batch.places_of(">")
    ends = batch.bytes[opening + 1] == ord("/")
    holders = np.flatnonzero(~ends[:-1] & ends[1:])
    words = Words(batch, closing[holders] + 1, opening[holders + 1])
    # An epoch's element is the only one to open straight after another.
    is_epoch = ~ends[holders - 1]
    counts = np.diff(np.flatnonzero(is_epoch), append=len(words)) - 1
    return Rows(words[:0], words[is_epoch], words[~is_epoch], counts)
