"""Time scales. A time is ``tai_ns``: nanoseconds of TAI since 2000-01-01T00:00:00 TAI."""

import datetime
import re

import erfa
import numpy as np
from numpy.typing import ArrayLike

from orbfuse_ccsds.errors import OrbfuseError
from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.earth.leap_seconds import MJD_ORDINAL, leap_seconds

SECOND_NS = 1_000_000_000
DAY_NS = 86_400 * SECOND_NS
ORIGIN_MJD = 51_544
ORIGIN_JD = 2_451_544.5

# The years 1900 to 2149: the difference of any two such times fits in 64 bits.
_FIRST_MJD, _LAST_MJD = 15_020, 106_330
_TT_NS = 32_184_000_000
_GPS_NS = -19 * SECOND_NS
_AHEAD_OF_TAI_NS = {
    "TAI": 0,
    **dict.fromkeys(("TT", "TDT"), _TT_NS),
    **dict.fromkeys(("GPS", "GALILEO", "GAL", "NAVIC", "IRN", "QZSS", "QZS"), _GPS_NS),
    **dict.fromkeys(("BEIDOU", "BDT"), -33 * SECOND_NS),
}
SCALES = ("UTC", *_AHEAD_OF_TAI_NS, "TDB", "TCB", "TCG", "UT1")

# IERS Conventions (2010), eqs. (10.1) and (10.3). The scales met on 1977-01-01 at 0 h TAI.
_L_G, _L_B, _TDB0_NS = 6.969290134e-10, 1.550519768e-8, -65_500
_MEETING_NS = (43_144 - ORIGIN_MJD) * DAY_NS

_ISO = re.compile(
    r"(\d{4})-(?:(\d\d)-(\d\d)|(\d{3}))"
    r"(?:[T ](\d\d):(\d\d)(?::(\d\d)(?:\.(\d+))?)?)?(?:Z|\+00:00)?",
    re.ASCII,
)


def to_tai_ns(mjd: ArrayLike, nanosecond_of_day: ArrayLike, scale: str) -> Ints:
    """Return the times of clock readings. A UTC day with a leap second has 86,401 seconds."""
    day = np.asarray(mjd, dtype=np.int64)
    of_day = np.asarray(nanosecond_of_day, dtype=np.int64)
    if day.size and (day.min() < _FIRST_MJD or day.max() > _LAST_MJD):
        raise OrbfuseError(
            reason="TIME_OUT_OF_RANGE",
            cause="A time lies outside the years 1900 to 2149",
            remedy="Check the year",
        )
    reading = (day - ORIGIN_MJD) * DAY_NS + of_day
    if scale.upper() == "UTC":
        return np.asarray(reading + _tai_minus_utc_ns(day, of_day))
    guess = reading - _ahead_of_tai_ns(reading, scale)
    return np.asarray(reading - _ahead_of_tai_ns(guess, scale))


def from_tai_ns(tai_ns: ArrayLike, scale: str) -> tuple[Ints, Ints]:
    """Return the Modified Julian Day and the nanosecond of that day on a time scale."""
    times = np.asarray(tai_ns, dtype=np.int64)
    if scale.upper() != "UTC":
        days, of_day = np.divmod(times + _ahead_of_tai_ns(times, scale), DAY_NS)
        return np.asarray(days + ORIGIN_MJD), np.asarray(of_day)
    table = leap_seconds()
    starts = (table.mjd - ORIGIN_MJD) * DAY_NS + table.offset_s * SECOND_NS
    if times.size and times.min() >= starts[0]:
        era = starts.searchsorted(times, "right")
        reading = times - table.offset_s[era - 1] * SECOND_NS
        # A leap second belongs to the day before.
        last_mjd = table.mjd.take(era, mode="clip") - 1 + (era == len(starts)) * _LAST_MJD
        mjd = np.asarray(np.minimum(reading // DAY_NS + ORIGIN_MJD, last_mjd))
        return mjd, np.asarray(reading - (mjd - ORIGIN_MJD) * DAY_NS)
    days, of_day = np.divmod(times, DAY_NS)
    days = days - (of_day < _tai_minus_utc_ns(days + ORIGIN_MJD, np.zeros_like(days)))
    mjd, since_midnight = np.asarray(days + ORIGIN_MJD), times - days * DAY_NS
    guess = since_midnight - _tai_minus_utc_ns(mjd, since_midnight)
    return mjd, np.asarray(since_midnight - _tai_minus_utc_ns(mjd, guess))


def parse_utc(text: str) -> int:
    """Return the time of an ISO 8601 UTC date, with or without a time of day."""
    refusal = OrbfuseError(
        reason="TIME_UNREADABLE",
        cause=f"{text!r} is not a UTC time",
        remedy="Write it like 2021-06-01T12:30:00",
    )
    match = _ISO.fullmatch(text.strip())
    if not match:
        raise refusal
    year, month, day, day_of_year, hour, minute, second = (int(x or 0) for x in match.groups()[:7])
    try:
        if match[4]:
            date = datetime.date(year, 1, 1) + datetime.timedelta(day_of_year - 1)
        else:
            date = datetime.date(year, month, day)
    except (ValueError, OverflowError):
        raise refusal from None
    if date.year != year or hour > 23 or minute > 59 or second > 59 + (hour * minute == 23 * 59):
        raise refusal
    mjd = date.toordinal() - MJD_ORDINAL
    of_day = (hour * 3600 + minute * 60 + second) * SECOND_NS
    tai_ns = int(to_tai_ns(mjd, of_day + int((match[8] or "")[:9].ljust(9, "0")), "UTC"))
    if second == 60 and from_tai_ns(tai_ns, "UTC")[0] != mjd:
        raise refusal
    return tai_ns


def format_utc(tai_ns: int, digits: int = 3) -> str:
    """Return a time as ISO 8601 UTC text, rounded to so many decimals of a second."""
    unit = 10 ** (9 - digits)
    mjd, of_day = from_tai_ns(int(tai_ns) + unit // 2, "UTC")
    seconds, fraction = divmod(int(of_day), SECOND_NS)
    minutes = min(seconds // 60, 1439)
    clock = f"{minutes // 60:02}:{minutes % 60:02}:{seconds - 60 * minutes:02}"
    decimals = f".{fraction // unit:0{digits}}" if digits else ""
    return f"{format_mjd(int(mjd))}T{clock}{decimals}"


def format_mjd(mjd: int) -> str:
    """Return a Modified Julian Day as an ISO 8601 date."""
    return datetime.date.fromordinal(int(mjd) + MJD_ORDINAL).isoformat()


def tt_days(tai_ns: Ints) -> Floats:
    """Return TT in days since ``ORIGIN_JD``: the second part of a date for ERFA."""
    return (tai_ns + _TT_NS) / DAY_NS


def _tai_minus_utc_ns(mjd: Ints, nanosecond_of_day: Ints) -> Ints:
    table = leap_seconds()
    offset_ns = table.offset_s[np.searchsorted(table.mjd, mjd, side="right") - 1] * SECOND_NS
    early = mjd < table.mjd[0]
    if not np.any(early):
        return np.asarray(offset_ns)
    # From 1960 to 1971 UTC ran at a rate of its own; before that it did not exist.
    year, month, day, _ = erfa.jd2cal(2_400_000.5, np.clip(mjd, 36_934, table.mjd[0]))
    drift_s = erfa.dat(year, month, day, np.clip(nanosecond_of_day / DAY_NS, 0, 1))
    return np.where(early, _rounded(drift_s * 1e9 * (mjd >= 36_934)), offset_ns)


def _ahead_of_tai_ns(tai_ns: Ints, scale: str) -> Ints | int:
    name = scale.upper()
    if name in _AHEAD_OF_TAI_NS:
        return _AHEAD_OF_TAI_NS[name]
    if name == "TCG":
        return _TT_NS + _rounded((tai_ns - _MEETING_NS) * (_L_G / (1 - _L_G)))
    if name in ("TDB", "TCB"):
        tdb_ns = _rounded(1e9 * erfa.dtdb(ORIGIN_JD, tt_days(tai_ns), 0.0, 0.0, 0.0, 0.0))
        if name == "TDB":
            return _TT_NS + tdb_ns
        elapsed_ns = tai_ns + tdb_ns - _TDB0_NS - _MEETING_NS
        return _TT_NS + tdb_ns - _TDB0_NS + _rounded(elapsed_ns * (_L_B / (1 - _L_B)))
    if name == "UT1":
        # The orientation table is itself dated by this module.
        from orbfuse_fusion.earth.orientation import packaged_orientation

        ahead_s = packaged_orientation().at(np.ravel(tai_ns))[:, 2]
        return _rounded(1e9 * ahead_s).reshape(np.shape(tai_ns))
    raise OrbfuseError(
        reason="TIME_SYSTEM_UNSUPPORTED",
        cause=f"The time system {scale} is not supported",
        remedy=f"Use one of {', '.join(SCALES)}",
    )


def _rounded(nanoseconds: ArrayLike) -> Ints:
    return np.asarray(np.rint(nanoseconds), dtype=np.int64)
