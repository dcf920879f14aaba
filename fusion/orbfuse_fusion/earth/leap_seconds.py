"""The table of leap seconds."""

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
    """TAI - UTC from the start of each listed day, known to hold until ``expires_mjd``."""

    source: str
    mjd: Ints
    offset_s: Ints
    expires_mjd: int


def parse_leap_seconds(text: str, source: str) -> LeapSeconds:
    """Read the IERS's ``Leap_Second.dat``."""
    rows = re.findall(r"^ *(\d{5})\.0 +\d+ +\d+ +\d{4} +(\d{2,3}) *\r?$", text, re.MULTILINE)
    expiry = re.search(r"expires on +(\d\d?) +([A-Za-z]{3})[a-z]* +(\d{4})", text)
    table = np.array(rows, dtype=np.int64).reshape(-1, 2)
    if not rows or not expiry or expiry[2].lower() not in _MONTHS.split() or table[0, 0] != 41317:
        raise MessageError(
            reason="LEAP_SECONDS_UNREADABLE",
            cause="This is not the IERS table of leap seconds",
            remedy="Delete the file or fetch it again with `orbfuse data update`",
            source=source,
        )
    month = datetime.date(int(expiry[3]), _MONTHS.split().index(expiry[2].lower()) + 1, 1)
    expires_mjd = month.toordinal() + int(expiry[1]) - 1 - MJD_ORDINAL
    return LeapSeconds(
        source=source, mjd=table[:, 0].copy(), offset_s=table[:, 1].copy(), expires_mjd=expires_mjd
    )


@cache
def leap_seconds() -> LeapSeconds:
    """Return the newer of the packaged table and the fetched one."""
    paths = [Path(astropy_iers_data.IERS_LEAP_SECOND_FILE), fetched_table(LEAP_SECONDS_FILE)]
    tables = [parse_leap_seconds(path.read_text("latin-1"), str(path)) for path in paths if path]
    return max(tables, key=lambda table: table.expires_mjd)
