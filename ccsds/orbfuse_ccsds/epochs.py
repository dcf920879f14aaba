"""Calendar times in a message's own time system, to the nanosecond, with room for second 60."""

import datetime as dt
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self, overload

import numpy as np
from numpy.typing import NDArray

SECOND_NS = 1_000_000_000
DAY_NS = 86_400 * SECOND_NS
UNIX_MJD = 40_587
_MJD_ORDINAL = dt.date(1858, 11, 17).toordinal()
_NUMPY_DAYS = 100_000
_PLAIN = re.compile(r"(?:19|20)\d\d-\d\d-\d\dT\d\d:\d\d:\d\d(?:\.\d{1,9})?Z?", re.ASCII)
_PATTERN = re.compile(
    r"(\d{4})-(?:(\d\d)-(\d\d)|(\d{3}))T(\d\d):(\d\d):(\d\d)(?:\.(\d*))?(?:Z|[+-]00:?00)?",
    re.ASCII | re.IGNORECASE,
)


@dataclass(frozen=True, slots=True, order=True)
class Epoch:
    """A date and a time of day. Which time system it is in, the message says.

    Attributes:
        mjd: The Modified Julian Day.
        ns: Nanoseconds since that day began; 86,400 s or more within a leap second.
    """

    mjd: int
    ns: int

    @classmethod
    def parse(cls, text: str) -> Self:
        """Read ``YYYY-MM-DDThh:mm:ss.f`` or ``YYYY-DDDThh:mm:ss.f``; else raise ``ValueError``."""
        match = _PATTERN.fullmatch(text)
        if match is None:
            raise ValueError("it is not of the form YYYY-MM-DDThh:mm:ss or YYYY-DDDThh:mm:ss")
        year, month, day, day_of_year, hour, minute, second, fraction = match.groups()
        if day_of_year is None:
            ordinal = dt.date(int(year), int(month), int(day)).toordinal()
        else:
            ordinal = dt.date(int(year), 1, 1).toordinal() + int(day_of_year) - 1
            if int(day_of_year) < 1 or ordinal > dt.date(int(year), 12, 31).toordinal():
                raise ValueError(f"{year} has no day {day_of_year}")
        leap = (hour, minute, second) == ("23", "59", "60")
        if not leap and (int(hour) > 23 or int(minute) > 59 or int(second) > 59):
            raise ValueError(f"there is no time of day {hour}:{minute}:{second}")
        seconds = int(hour) * 3600 + int(minute) * 60 + int(second)
        ns = seconds * SECOND_NS + (int((fraction or "")[:10].ljust(10, "0")) + 5) // 10
        # Rounding stays within the day, whose length is not known here.
        return cls(ordinal - _MJD_ORDINAL, min(ns, DAY_NS + leap * SECOND_NS - 1))

    @classmethod
    def from_datetime(cls, moment: dt.datetime) -> Self:
        """Return a naive time as it stands, or an aware one in UTC."""
        if moment.tzinfo is not None:
            moment = moment.astimezone(dt.UTC)
        seconds = moment.hour * 3600 + moment.minute * 60 + moment.second
        return cls(
            moment.toordinal() - _MJD_ORDINAL, seconds * SECOND_NS + moment.microsecond * 1000
        )

    @classmethod
    def from_date(cls, year: int, month: int, day: int, ns: int = 0) -> Self:
        """Return a time on a calendar day; raise ``ValueError`` if there is no such day."""
        return cls(dt.date(year, month, day).toordinal() - _MJD_ORDINAL, ns)

    @property
    def date(self) -> dt.date:
        """The calendar day."""
        return dt.date.fromordinal(self.mjd + _MJD_ORDINAL)

    def __str__(self) -> str:
        return _format(self.date.isoformat(), self.ns)


def _format(date: str, ns: int) -> str:
    seconds, fraction = divmod(ns, SECOND_NS)
    minutes = min(seconds // 60, 1439)
    digits = f"{fraction:09d}"[: 9 if fraction % 1000 else 6 if fraction % 1_000_000 else 3]
    return f"{date}T{minutes // 60:02d}:{minutes % 60:02d}:{seconds - minutes * 60:02d}.{digits}"


@dataclass(frozen=True, slots=True, eq=False)
class Epochs:
    """A column of epochs: ``mjd`` and ``ns`` as in `Epoch`, each of shape (n,)."""

    mjd: NDArray[np.int64]
    ns: NDArray[np.int64]

    @classmethod
    def of(cls, epochs: Iterable[Epoch | str]) -> Self:
        """Return a column of the given epochs or their texts."""
        given = list(epochs)
        if given and all(isinstance(text, str) and _PLAIN.fullmatch(text) for text in given):
            with suppress(ValueError):  # Such as second 60, which NumPy does not know.
                times = np.array([str(text).rstrip("Z") for text in given], dtype="datetime64[ns]")
                days, ns = np.divmod(times.astype(np.int64), DAY_NS)
                return cls(days + UNIX_MJD, ns)
        found = [Epoch.parse(epoch) if isinstance(epoch, str) else epoch for epoch in given]
        return cls(
            np.array([epoch.mjd for epoch in found], dtype=np.int64),
            np.array([epoch.ns for epoch in found], dtype=np.int64),
        )

    @classmethod
    def concatenate(cls, columns: Iterable["Epochs"]) -> Self:
        """Return the columns end to end."""
        parts = [Epochs.of([]), *columns]
        return cls(
            np.concatenate([part.mjd for part in parts]),
            np.concatenate([part.ns for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.mjd)

    @overload
    def __getitem__(self, index: int | np.integer[Any]) -> Epoch: ...
    @overload
    def __getitem__(self, index: slice | NDArray[Any]) -> "Epochs": ...
    def __getitem__(self, index: int | np.integer[Any] | slice | NDArray[Any]) -> "Epoch | Epochs":
        if isinstance(index, int | np.integer):
            return Epoch(int(self.mjd[index]), int(self.ns[index]))
        return Epochs(self.mjd[index], self.ns[index])

    def __iter__(self) -> Iterator[Epoch]:
        return map(Epoch, self.mjd.tolist(), self.ns.tolist())

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Epochs)
            and np.array_equal(self.mjd, other.mjd)
            and np.array_equal(self.ns, other.ns)
        )

    def argsort(self) -> NDArray[np.intp]:
        """Return the order in time; equal epochs keep their places."""
        return np.lexsort((self.ns, self.mjd))

    def span(self) -> tuple[Epoch, Epoch]:
        """Return the earliest and the latest epoch."""
        first, last = int(self.mjd.min()), int(self.mjd.max())
        return (
            Epoch(first, int(self.ns[self.mjd == first].min())),
            Epoch(last, int(self.ns[self.mjd == last].max())),
        )

    def texts(self) -> list[str]:
        """Return each epoch as a message writes it."""
        days = self.mjd - UNIX_MJD
        times = (days * DAY_NS + self.ns).astype("datetime64[ns]")
        lengths = np.where(self.ns % 1000, 29, np.where(self.ns % 1_000_000, 26, 23))
        # NumPy drops the zero bytes at the end of a text.
        full = times.astype("S29").view(np.uint8).reshape(-1, 29)
        cut = (full * (np.arange(29) < lengths[:, None])).astype(np.uint32)
        texts: list[str] = cut.view("U29").ravel().tolist()
        # NumPy knows no leap second, and its nanoseconds span only five centuries.
        for row in np.flatnonzero((self.ns >= DAY_NS) | (np.abs(days) > _NUMPY_DAYS)):
            texts[row] = str(self[row])
        return texts


def days_after_leap_seconds() -> list[int]:
    """Return, in order, the Modified Julian Days that began just after a known leap second."""
    import erfa

    steps = [(row["year"], row["month"]) for row in erfa.leap_seconds.get()]
    return [
        Epoch.from_date(year, month, 1).mjd for year, month in steps if (year, month) > (1972, 1)
    ]
