"""Whole columns of epochs and numbers at once. What is odd goes to the readers of single values."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from orbfuse_ccsds.epochs import SECOND_NS, UNIX_MJD, Epochs
from orbfuse_ccsds.log import Log
from orbfuse_ccsds.reader.values import parse_epoch, parse_number

# The usual epochs, a byte a row: the date, then Thh:mm:ss.fffffffff.
_CALENDAR, _ORDINAL, _CLOCK = b"0000-00-00", b"0000-000", b"T00:00:00"
_WIDTH = 32
_FRACTION_DIGITS = 9


def number_column(
    texts: Sequence[str], place: Callable[[int], tuple[str, int]], log: Log
) -> NDArray[np.float64]:
    """Return finite numbers, or refuse; ``place`` gives the name and the line of an entry."""
    joined = "".join(texts)
    if joined.isascii() and "_" not in joined:
        try:
            values = np.fromiter(map(float, texts), np.float64, len(texts))
        except ValueError:
            pass
        else:
            if np.isfinite(values).all():
                return values
    return np.array(
        [parse_number(text.strip(), *place(row), log) for row, text in enumerate(texts)]
    )


def epoch_column(texts: Sequence[str], lines: Sequence[int], log: Log) -> Epochs:
    """Return the epochs, or refuse the first that is none."""
    mjd, ns = np.zeros((2, len(texts)), dtype=np.int64)
    done = np.zeros(len(texts), dtype=bool)
    try:
        characters = np.array(texts, dtype=f"S{_WIDTH}").view(np.uint8).reshape(-1, _WIDTH)
    except UnicodeEncodeError:
        characters = np.zeros((len(texts), _WIDTH), dtype=np.uint8)
    for date_form in (_CALENDAR, _ORDINAL):
        rows = np.flatnonzero(characters[:, len(date_form)] == _CLOCK[0])
        if len(rows):
            columns = np.ascontiguousarray(characters[rows].T)
            mjd[rows], good_date = _dates(columns[: len(date_form)], date_form)
            ns[rows], good_time = _times(columns[len(date_form) :])
            done[rows] = good_date & good_time
    for row in np.flatnonzero(~done).tolist():
        epoch = parse_epoch(texts[row].strip(), "the time tag", lines[row], log)
        mjd[row], ns[row] = epoch.mjd, epoch.ns
    return Epochs(mjd, ns)


def _matches(columns: NDArray[np.uint8], form: bytes) -> NDArray[np.bool_]:
    pattern = np.frombuffer(form, dtype=np.uint8)[:, None]
    slack = np.where(pattern == ord("0"), 9, 0).astype(np.uint8)
    return np.asarray((columns[: len(form)] - pattern <= slack).all(axis=0))


def _integer(columns: NDArray[np.uint8]) -> NDArray[np.int64]:
    value = np.zeros(columns.shape[1], dtype=np.int64)
    for digit in columns:
        value *= 10
        value += digit & 15
    return value


def _dates(columns: NDArray[np.uint8], form: bytes) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
    year = _integer(columns[:4])
    if form == _CALENDAR:
        month, day, months = _integer(columns[5:7]), _integer(columns[8:10]), 1
    else:
        month, day, months = np.ones_like(year), _integer(columns[5:8]), 12
    periods, which = np.unique((year - 1970) * 12 + month - 1, return_inverse=True)
    start, stop = (
        (periods + ahead).astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)[which]
        for ahead in (0, months)
    )
    good = (year >= 1) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= stop - start)
    return start + day - 1 + UNIX_MJD, good & _matches(columns, form)


def _times(columns: NDArray[np.uint8]) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
    hour, minute, second = (_integer(columns[start : start + 2]) for start in (1, 4, 7))
    good = _matches(columns, _CLOCK) & (hour < 24) & (minute < 60) & (second < 60)
    tail = columns[len(_CLOCK) :].copy()
    tail[:-1][(tail[:-1] == ord("Z")) & (tail[1:] == 0)] = 0
    fraction, rest = tail[1 : 1 + _FRACTION_DIGITS], tail[1 + _FRACTION_DIGITS :]
    good &= (tail[0] == ord(".")) | (tail[0] == 0)
    good &= ((fraction - ord("0") <= 9) | (fraction == 0)).all(axis=0) & ~rest.any(axis=0)
    return (hour * 3600 + minute * 60 + second) * SECOND_NS + _integer(fraction), good
