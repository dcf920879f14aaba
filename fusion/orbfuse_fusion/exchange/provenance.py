"""The header of every message that orbfuse makes."""

import textwrap
from collections.abc import Iterable

from orbfuse_ccsds import Header
from orbfuse_fusion.exchange.epochs import utc_epoch

_COMMENT_WIDTH = 200


def header(dated_tai_ns: int, comments: Iterable[str]) -> Header:
    """Return a header dated by its data and not by the clock, so that a rerun gives the same."""
    plain = (
        text.encode("unicode_escape").decode("ascii").replace("\\\\", "\\") for text in comments
    )
    lines = (
        line
        for text in plain
        for line in textwrap.wrap(text, _COMMENT_WIDTH, break_on_hyphens=False)
    )
    created = utc_epoch(dated_tai_ns - dated_tai_ns % 1_000_000)
    return Header(comments=tuple(lines), creation_date=created, originator="ORBFUSE")
