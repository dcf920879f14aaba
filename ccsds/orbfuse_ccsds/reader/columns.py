"""Whole columns of epochs and numbers at once. What is odd goes to the readers of single values."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from orbfuse_ccsds.epochs import SECOND_NS, UNIX_MJD, Epochs
from orbfuse_ccsds.log import Log
from orbfuse_ccsds.reader.rows import WIDEST, Words
from orbfuse_ccsds.reader.values import parse_epoch, parse_number

# The usual epochs, a byte a row: the date, then Thh:mm:ss.fffffffff.
_CALENDAR, _ORDINAL, _CLOCK = b"0000-00-00", b"0000-000", b"T00:00:00"
_EXACT_DIGITS = 16
_POWERS_OF_TEN = np.array([float(10**power) for power in range(_EXACT_DIGITS + 2)])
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


def numbers_of(words: Words, name: Callable[[int], str], log: Log) -> NDArray[np.float64]:
    """Return the finite numbers that words spell, or refuse; ``name`` says what a row is."""
    values, done = _short_decimals(words)
    rows = np.flatnonzero(~done)
    values[rows] = number_column(
        words[rows].texts(), lambda at: (name(rows[at]), words.line(rows[at])), log
    )
    return values


def _short_decimals(words: Words) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """Return the values of words like ``-12.5``, and which words are like that.

    The digits and the power of ten are both exact as doubles, so their quotient is correctly
    rounded (Clinger 1990).
    """
    length = words.stop - words.start
    width = int(np.clip(length.max(), 1, _EXACT_DIGITS + 2))
    columns = np.ascontiguousarray(words.characters(width).T)
    digit = columns - np.uint8(ord("0"))
    is_digit, is_point = (digit <= 9).view(np.uint8), (columns == ord(".")).view(np.uint8)
    mantissa = np.zeros(len(words), dtype=np.int64)
    for factor, addend in zip(is_digit * np.uint8(9) + np.uint8(1), digit * is_digit, strict=True):
        mantissa *= factor
        mantissa += addend
    digits, points = is_digit.sum(axis=0, dtype=np.uint8), is_point.sum(axis=0, dtype=np.uint8)
    negative = columns[0] == ord("-")
    signed = negative | (columns[0] == ord("+"))
    done = (digits + points + signed == length) & (points <= 1) & (digits > 0) & (mantissa < 2**53)
    after_point = (is_point * np.arange(1, width + 1, dtype=np.uint8)[:, None]).max(axis=0)
    values = mantissa / _POWERS_OF_TEN[(length - after_point) * points * done]
    return np.where(negative, -values, values), done


def epochs_of(words: Words, log: Log) -> Epochs:
    """Return the epochs that words spell, or refuse the first that is none."""
    mjd, ns = np.zeros((2, len(words)), dtype=np.int64)
    done = np.zeros(len(words), dtype=bool)
    columns = np.ascontiguousarray(words.characters(WIDEST).T)
    for date_form in (_CALENDAR, _ORDINAL):
        of_form = columns[len(date_form)] == _CLOCK[0]
        if of_form.any():
            rows = slice(None) if of_form.all() else np.flatnonzero(of_form)
            mjd[rows], good_date = _dates(columns[: len(date_form), rows], date_form)
            ns[rows], good_time = _times(columns[len(date_form) :, rows])
            done[rows] = good_date & good_time
    odd = np.flatnonzero(~done)
    lines = words.batch.locate(words.start[odd])[0]
    for row, text, line in zip(odd.tolist(), words[odd].texts(), lines.tolist(), strict=True):
        epoch = parse_epoch(text, "the time tag", line, log)
        mjd[row], ns[row] = epoch.mjd, epoch.ns
    return Epochs(mjd, ns)


def _matches(columns: NDArray[np.uint8], form: bytes) -> NDArray[np.bool_]:
    pattern = np.frombuffer(form, dtype=np.uint8)[:, None]
    slack = np.where(pattern == ord("0"), 9, 0).astype(np.uint8)
    return np.asarray((columns[: len(form)] - pattern <= slack).all(axis=0))


def _integer(columns: NDArray[np.uint8]) -> NDArray[np.int32]:
    value = np.zeros(columns.shape[1], dtype=np.int32)
    for digit in columns & 15:
        value *= 10
        value += digit
    return value


def _dates(columns: NDArray[np.uint8], form: bytes) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
    year = _integer(columns[:4])
    if form == _CALENDAR:
        month, day, months = _integer(columns[5:7]), _integer(columns[8:10]), 1
    else:
        month, day, months = np.ones_like(year), _integer(columns[5:8]), 12
    period = (year - 1970) * 12 + month - 1
    periods, which = np.arange(period.min(), period.max() + 1), period - period.min()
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
    seconds = (hour * 3600 + minute * 60 + second).astype(np.int64)
    return seconds * SECOND_NS + _integer(fraction), good
