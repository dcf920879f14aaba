"""The Earth's measured orientation: polar motion, UT1 and the offsets of the celestial pole."""

import hashlib
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import astropy_iers_data
import erfa
import numpy as np

from orbfuse_ccsds.errors import MessageError
from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.earth.grid import CUBIC
from orbfuse_fusion.earth.tidal_series import doodson_arguments_rad, series
from orbfuse_fusion.earth.time import DAY_NS, ORIGIN_MJD, from_tai_ns, to_tai_ns

# Columns of a finals2000A line: x, y, UT1 - UTC, dX and dY in Bulletins A and B.
_BULLETIN_A = ((18, 27), (37, 46), (58, 68), (97, 106), (116, 125))
_BULLETIN_B = ((134, 144), (144, 154), (154, 165), (165, 175), (175, 185))
_LINE_LENGTH = 185
# The secular pole's x and y in 2000, and their yearly rates: the 2018 update to section 7.1.4.
SECULAR_POLE_ARCSEC = ((0.0550, 0.001677), (0.3205, 0.003460))


@dataclass(frozen=True, kw_only=True)
class Orientation:
    """A daily table. Two tables are equal when their values are.

    Attributes:
        first_mjd: The UTC day of the first row.
        values: The pole's x and y (rad), UT1 - TAI (s), dX and dY (rad), shape (days, 5).
        last_measured_mjd: Later rows are predictions.
    """

    source: str = field(compare=False)
    first_mjd: int
    last_measured_mjd: int
    values: Floats = field(compare=False, repr=False)
    digest: str

    @property
    def last_mjd(self) -> int:
        """The UTC day of the last row."""
        return self.first_mjd + len(self.values) - 1

    def at(self, tai_ns: Ints) -> Floats:
        """Interpolate the table, shape (n, 5). Outside it the nearest row holds."""
        mjd, of_day = from_tai_ns(tai_ns, "UTC")
        days = np.clip(mjd - self.first_mjd + of_day / DAY_NS, 0, len(self.values) - 1)
        row = np.clip(days.astype(np.int64), 1, len(self.values) - 3)
        weights = np.vander(days - row, 4, increasing=True) @ CUBIC
        values: Floats = np.einsum("nk,nkc->nc", weights, self.values[row[:, None] + range(-1, 3)])
        # Leap seconds keep UTC near UT1, which bounds the error far outside the table.
        utc_s = ((mjd - ORIGIN_MJD) * DAY_NS + of_day - tai_ns) / 1e9
        outside = (mjd < self.first_mjd) | (mjd > self.last_mjd)
        values[outside, 2] = np.clip(values[:, 2], utc_s - 0.9, utc_s + 0.9)[outside]
        return values

    def wobble_arcsec(self, tai_ns: Ints) -> tuple[Floats, Floats]:
        """Return m1 and m2, the pole's departure from the secular pole. Eq. (7.25)."""
        years = tai_ns / (365.25 * DAY_NS)
        x, y = self.at(tai_ns)[:, :2].T / erfa.DAS2R
        mean_x, mean_y = (start + rate * years for start, rate in SECULAR_POLE_ARCSEC)
        return x - mean_x, mean_y - y

    def with_tides(self, tai_ns: Ints) -> Floats:
        """Return x, y (rad) and UT1 - TAI (s) with the daily and half-daily ocean terms.

        IERS Conventions (2010), tables 8.2 and 8.3. Shape (n, 3).
        """
        values = self.at(tai_ns)[:, :3]
        multipliers, amplitudes = series("orientation")
        ut1_days = tai_ns / DAY_NS + values[:, 2] / 86_400
        angles = doodson_arguments_rad(tai_ns, ut1_days) @ multipliers.T
        tides = np.sin(angles) @ amplitudes[:, 0::2] + np.cos(angles) @ amplitudes[:, 1::2]
        return np.asarray(values + 1e-6 * tides * [erfa.DAS2R, erfa.DAS2R, 1])


@cache
def packaged_orientation() -> Orientation:
    """Return the IERS table that the astropy-iers-data package carries."""
    path = Path(astropy_iers_data.IERS_A_FILE)
    return parse_orientation(path.read_bytes(), str(path))


def parse_orientation(data: bytes, source: str) -> Orientation:
    """Read an IERS ``finals2000A`` or EOP C04 file, or CelesTrak's EOP file in CSV."""
    lines = data.removeprefix(b"\xef\xbb\xbf").splitlines()
    try:
        if lines and lines[0].startswith(b"DATE,MJD"):
            rows, measured = _read_celestrak(lines)
        elif lines and lines[0][12:13] == b"." and lines[0][16:17] in (b"I", b"P"):
            rows, measured = _read_finals(lines)
        else:
            rows, measured = _read_c04(lines)
    except (ValueError, IndexError):
        raise _refusal("A line of the Earth orientation table is malformed", source) from None
    if len(rows) < 4:
        raise _refusal("The file holds fewer than four days of Earth orientation", source)
    if (gaps := np.flatnonzero(np.diff(rows[:, 0]) != 1)).size:
        raise _refusal(f"The day after MJD {rows[gaps[0], 0]:.0f} is missing or repeated", source)
    if not (np.abs(rows[:, 1:]) < [1.5, 1.5, 1.5, 0.03, 0.03]).all():
        cause = "A value is too large for polar motion, UT1 - UTC or an IAU 2000 pole offset"
        raise _refusal(cause, source)
    mjd = rows[:, 0].astype(np.int64)
    values = rows[:, 1:] * [erfa.DAS2R, erfa.DAS2R, 1, erfa.DAS2R, erfa.DAS2R]
    values[:, 2] -= (to_tai_ns(mjd, 0, "UTC") - (mjd - ORIGIN_MJD) * DAY_NS) / 1e9
    return Orientation(
        source=source,
        first_mjd=int(mjd[0]),
        last_measured_mjd=int(mjd[0]) + measured - 1,
        values=values,
        digest=hashlib.sha256(values.tobytes()).hexdigest(),
    )


def _read_finals(lines: list[bytes]) -> tuple[Floats, int]:
    filled = b"".join(
        line[:_LINE_LENGTH].ljust(_LINE_LENGTH) for line in lines if line[58:68].strip()
    )
    text = np.frombuffer(filled, dtype="S1").reshape(-1, _LINE_LENGTH)

    def column(final: tuple[int, int], rapid: tuple[int, int]) -> Floats:
        values = np.zeros(len(text))
        wanted = np.ones(len(text), dtype=bool)
        for start, stop in (final, rapid):
            rows = wanted & (text[:, stop - 1] != b" ")
            values[rows] = (
                text[rows, start:stop].copy().view(f"S{stop - start}")[:, 0].astype(float)
            )
            wanted &= ~rows
        return values

    columns = [column(*places) for places in zip(_BULLETIN_B, _BULLETIN_A, strict=True)]
    rows = np.column_stack([column((7, 15), (7, 15)), *columns]) * [1, 1, 1, 1, 1e-3, 1e-3]
    return rows, int(np.sum(text[:, 57] == b"I"))


def _read_c04(lines: list[bytes]) -> tuple[Floats, int]:
    cells = [row for row in map(bytes.split, lines) if len(row) >= 10 and row[0].isdigit()]
    # The 20 C04 series has an hour column that the 14 C04 series lacks.
    order = (4, 5, 6, 7, 8, 9) if cells and len(cells[0][3]) <= 2 else (3, 4, 5, 6, 8, 9)
    return np.array([[float(row[i]) for i in order] for row in cells]), len(cells)


def _read_celestrak(lines: list[bytes]) -> tuple[Floats, int]:
    names = lines[0].split(b",")
    order = [names.index(name) for name in (b"MJD", b"X", b"Y", b"UT1-UTC", b"DX", b"DY")]
    cells = [line.split(b",") for line in lines[1:] if line.strip()]
    rows = np.array([[float(row[i]) for i in order] for row in cells])
    return rows, sum(row[-1].strip() != b"P" for row in cells)


def _refusal(cause: str, source: str) -> MessageError:
    return MessageError(
        reason="EARTH_ORIENTATION_UNREADABLE",
        cause=cause,
        remedy="Give an IERS finals2000A or EOP C04 file, or CelesTrak's EOP-All.csv",
        source=source,
    )
