"""Times as a program holds them, read without the numerical code."""

import datetime as dt
from collections.abc import Iterable, Mapping
from typing import Annotated, Any

import numpy as np

from orbfuse_ccsds import Epoch, Epochs, OrbfuseError
from orbfuse_ccsds.epochs import DAY_NS, SECOND_NS, UNIX_MJD

Time = Annotated[object, "UTC text, 'now', a datetime or datetime64, or astropy's or Skyfield's"]
Times = Annotated[object, "a time, or a sequence or an array of times"]

_REMEDY = (
    "Give UTC text such as 2021-06-01T12:30:00, 'now', a datetime, a datetime64, or a time of"
    " astropy or Skyfield"
)


def utc_text(time: Time) -> str:
    """Return one time as UTC text. Text itself is left for its reader to judge."""
    if len(texts := utc_texts(time)) != 1:
        cause = f"There are {len(texts)} times where one is needed"
        raise OrbfuseError("TIME_UNREADABLE", cause, "Give one time")
    return texts[0]


def utc_texts(times: Times) -> list[str]:
    """Return times as UTC texts."""
    if (epochs := utc_column(times)) is not None:
        return epochs.texts()
    if isinstance(times, str):
        return utc_texts(dt.datetime.now(dt.UTC)) if times.strip().lower() == "now" else [times]
    if isinstance(times, np.ndarray):
        times = times.ravel().tolist()
    if not isinstance(times, Iterable) or isinstance(times, bytes | Mapping):
        # A number might be a Julian date or Unix time, on any scale.
        cause = f"{repr(times)[:60]} is not a time"
        raise OrbfuseError("TIME_UNREADABLE", cause, _REMEDY)
    given = list(times)
    if all(type(time) is dt.datetime for time in given):
        return Epochs.of(map(Epoch.from_datetime, given)).texts()
    return [
        text
        for time in given
        for text in ([time] if type(time) is str and time[:1].isdigit() else utc_texts(time))
    ]


def utc_column(times: Any) -> Epochs | None:
    """Return a time, or an array of times, in UTC; ``None`` for text, a list or anything else."""
    if isinstance(times, Epochs):
        return times
    if isinstance(times, Epoch):
        return Epochs.of([times])
    if hasattr(times, "to_datetime64"):  # pandas keeps nanoseconds, which datetime lacks.
        return _from_numpy(times.to_datetime64())
    if isinstance(times, dt.datetime):
        return Epochs.of([Epoch.from_datetime(times)])
    if isinstance(times, dt.date):
        return Epochs.of([Epoch.from_date(times.year, times.month, times.day)])
    if is_instant(times):
        if np.any(getattr(times, "mask", False)):
            raise _missing()
        utc = times.utc
        if hasattr(times, "utc_iso"):
            return _from_calendar(*utc)
        calendar = utc.ymdhms
        return _from_calendar(*(calendar[name] for name in calendar.dtype.names))
    if getattr(getattr(times, "dtype", None), "kind", "") != "M":
        return None
    # Asked for NumPy's type, pandas gives the times of any zone in UTC.
    return _from_numpy(np.asarray(times, getattr(times.dtype, "base", None)))


def is_instant(time: object) -> bool:
    """Tell whether this is a time of astropy or Skyfield, which knows its own scale."""
    return hasattr(type(time), "utc_iso") or hasattr(type(time), "jd1")


def as_datetime64(epochs: Epochs) -> Any:
    """Return UTC epochs for NumPy, which has no leap second: one stands still at its start."""
    of_day = np.minimum(epochs.ns, DAY_NS - 1)
    return ((epochs.mjd - UNIX_MJD) * DAY_NS + of_day).astype("datetime64[ns]")


def _from_numpy(times: Any) -> Epochs:
    times = np.ravel(times)
    if np.isnat(times).any():
        raise _missing()
    # Nanoseconds alone would wrap round, unseen, beyond the year 2262.
    days = times.astype("datetime64[D]")
    of_day = (times - days).astype("timedelta64[ns]")
    return Epochs(days.astype(np.int64) + UNIX_MJD, of_day.astype(np.int64))


def _from_calendar(*parts: Any) -> Epochs:
    year, month, day, hour, minute = (np.ravel(part).astype(np.int64) for part in parts[:5])
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    mjd = months.astype("datetime64[D]").astype(np.int64) + day - 1 + UNIX_MJD
    second = np.ravel(parts[5])
    # Rounding must not make a second 60 of a second 59.
    ns = np.minimum(np.rint(second * 1e9), (np.floor(second) + 1) * 1e9 - 1).astype(np.int64)
    return Epochs(mjd, (hour * 3600 + minute * 60) * SECOND_NS + ns)


def _missing() -> OrbfuseError:
    return OrbfuseError("TIME_UNREADABLE", "A time is missing", "Leave out each NaT or masked time")
