"""The table of leap seconds."""

import contextlib
import datetime
import re
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import astropy_iers_data
import numpy as np

from orbfuse_ccsds.errors import MessageError
from orbfuse_fusion.arrays import Ints
from orbfuse_fusion.earth.folder import LEAP_SECONDS_FILE, fetched_table

MJD_ORDINAL = datetime.date(1858, 11, 17).toordinal()
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec"


@dataclass(frozen=True, eq=False, kw_only=True)
class LeapSeconds:
    """TAI - UTC from the start of each listed day, known to hold until ``last_mjd``."""

    source: str
    mjd: Ints
    offset_s: Ints
    last_mjd: int

    @property
    def first_mjd(self) -> int:
        """The day from which UTC has kept whole seconds."""
        return int(self.mjd[0])


def parse_leap_seconds(data: bytes, source: str) -> LeapSeconds:
    """Read the IERS's ``Leap_Second.dat``."""
    text = data.decode("latin-1")
    rows = re.findall(r"^ *(\d{5})\.0 +\d+ +\d+ +\d{4} +(\d{2,3}) *\r?$", text, re.MULTILINE)
    expiry = re.search(r"expires on +(\d\d?) +([A-Za-z]{3})[a-z]* +(2\d{3})", text)
    table = np.array(rows, dtype=np.int64).reshape(-1, 2)
    if not rows or not expiry or expiry[2].lower() not in _MONTHS.split() or table[0, 0] != 41317:
        raise MessageError(
            reason="LEAP_SECONDS_UNREADABLE",
            cause="This is not the IERS table of leap seconds",
            remedy="Delete the file or fetch it again with `orbfuse data update`",
            source=source,
        )
    month = datetime.date(int(expiry[3]), _MONTHS.split().index(expiry[2].lower()) + 1, 1)
    last_mjd = month.toordinal() + int(expiry[1]) - 1 - MJD_ORDINAL
    return LeapSeconds(
        source=source, mjd=table[:, 0].copy(), offset_s=table[:, 1].copy(), last_mjd=last_mjd
    )


@cache
def packaged_leap_seconds() -> LeapSeconds:
    """Return the table that the astropy-iers-data package carries."""
    path = Path(astropy_iers_data.IERS_LEAP_SECOND_FILE)
    return parse_leap_seconds(path.read_bytes(), str(path))


@cache
def leap_seconds() -> LeapSeconds:
    """Return the newer of the packaged table and the fetched one.

    A damaged file is passed over, so that it can be replaced; ``orbfuse data status`` reports it.
    """
    tables = [packaged_leap_seconds()]
    if path := fetched_table(LEAP_SECONDS_FILE):
        with contextlib.suppress(MessageError):
            tables.append(parse_leap_seconds(path.read_bytes(), str(path)))
    return max(tables, key=lambda table: table.last_mjd)
