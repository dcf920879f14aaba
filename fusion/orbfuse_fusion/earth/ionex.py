"""Maps of the ionosphere's vertical electron content, and the IONEX format that carries them.

Schaer, Gurtner and Feltens (1998), IONEX: the ionosphere map exchange format, version 1.
"""

import datetime
import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from orbfuse_ccsds.errors import MessageError
from orbfuse_ccsds.text import decode
from orbfuse_fusion.arrays import Bools, Floats, Ints
from orbfuse_fusion.earth.grid import HOUR_NS
from orbfuse_fusion.earth.leap_seconds import MJD_ORDINAL
from orbfuse_fusion.earth.time import DAY_NS, SECOND_NS, to_tai_ns

_NO_VALUE = 9999
# A map serves for this long before and after its time, and two serve between them if so near.
_REACH_NS, _LONGEST_GAP_NS = HOUR_NS, 3 * HOUR_NS
_MOST_NODES = 2_000_000

# The first, the last and the step of an axis, in degrees.
_Axis = tuple[float, float, float]
_Lines = Iterator[tuple[int, str]]


@dataclass(frozen=True, kw_only=True)
class IonosphereMaps:
    """Maps on one grid and one thin shell. Two sets are equal when their values are.

    Attributes:
        tai_ns: Ascending, shape (maps,).
        tecu: NaN where a map has no value, shape (maps, latitudes, longitudes).
    """

    shell_height_m: float
    latitudes_deg: _Axis
    longitudes_deg: _Axis
    tai_ns: Ints = field(compare=False, repr=False)
    tecu: NDArray[np.float32] = field(compare=False, repr=False)
    digest: str

    def covers(self, tai_ns: Ints) -> Bools:
        """Tell which times the maps serve."""
        before, after = (self.tai_ns[index] for index in self._around(tai_ns))
        is_between = (before <= tai_ns) & (tai_ns <= after) & (after - before <= _LONGEST_GAP_NS)
        is_near = np.minimum(abs(tai_ns - before), abs(after - tai_ns)) <= _REACH_NS
        return np.asarray(is_between | is_near)

    def vertical_tecu(self, tai_ns: Ints, latitude_rad: Floats, longitude_rad: Floats) -> Floats:
        """Return the content at some places, shape (times, places); NaN off the grid.

        The maps before and after are first turned with the Sun, as the format advises (eq. 3).
        """
        before, after = self._around(tai_ns)
        gap_ns = self.tai_ns[after] - self.tai_ns[before]
        later = np.clip((tai_ns - self.tai_ns[before]) / np.maximum(gap_ns, 1), 0, 1)
        later = np.where(gap_ns > _LONGEST_GAP_NS, later.round(), later)[:, None]
        values = []
        for index in (before, after):
            turn_deg = 360 * (tai_ns - self.tai_ns[index])[:, None] / DAY_NS
            turned_deg = np.degrees(longitude_rad) + turn_deg * self._is_global
            values.append(self._bilinear(index[:, None], np.degrees(latitude_rad), turned_deg))
        return np.asarray((1 - later) * values[0] + later * values[1])

    @property
    def _is_global(self) -> bool:
        first, last, step = self.longitudes_deg
        return abs(last - first) + abs(step) >= 360

    def _around(self, tai_ns: Ints) -> tuple[Ints, Ints]:
        after = np.searchsorted(self.tai_ns, tai_ns)
        return (after - 1).clip(0), after.clip(max=len(self.tai_ns) - 1)

    def _bilinear(self, index: Ints, latitude_deg: Floats, longitude_deg: Floats) -> Floats:
        _, rows, columns = self.tecu.shape
        around = round(360 / abs(self.longitudes_deg[2]))
        down = (latitude_deg - self.latitudes_deg[0]) / self.latitudes_deg[2]
        across = (longitude_deg - self.longitudes_deg[0]) / self.longitudes_deg[2] % around
        # Global maps stop a step short of the poles.
        inside = self._is_global | (across <= columns - 1)
        inside = inside & (down >= -1) & (down <= rows)
        down = down.clip(0, rows - 1)
        row, column = np.minimum(down.astype(np.int64), rows - 2), across.astype(np.int64)
        total = sum(
            self.tecu[index, row + i, np.minimum((column + j) % around, columns - 1)]
            * (1 - abs(down - row - i))
            * (1 - abs(across - column - j))
            for i in (0, 1)
            for j in (0, 1)
        )
        return np.where(inside, total, np.nan)


def parse_ionex(files: Sequence[tuple[bytes, str]]) -> IonosphereMaps:
    """Read one or more files, each given with its name. Of two maps of a time, the later counts."""
    maps: dict[int, Floats] = {}
    grids = []
    for data, source in files:
        lines = enumerate(decode(data, source)[0].splitlines(), 1)
        grid, exponent = _header(lines, source)
        grids.append(grid)
        if grid != grids[0]:
            cause = f"The grid or the shell's height is not that of {files[0][1]}"
            raise _refusal(cause, source, remedy="Give the maps of one analysis centre")
        if not (found := dict(_maps(lines, grid[1], grid[2], exponent, source))):
            raise _refusal("The file holds no TEC map", source)
        maps |= found
    tai_ns = np.array(sorted(maps), dtype=np.int64)
    tecu = np.array([maps[time] for time in tai_ns.tolist()], dtype=np.float32)
    height_m, latitudes_deg, longitudes_deg = grids[0]
    return IonosphereMaps(
        shell_height_m=height_m,
        latitudes_deg=latitudes_deg,
        longitudes_deg=longitudes_deg,
        tai_ns=tai_ns,
        tecu=tecu,
        digest=hashlib.sha256(tai_ns.tobytes() + tecu.tobytes()).hexdigest(),
    )


def _header(lines: _Lines, source: str) -> tuple[tuple[float, _Axis, _Axis], int]:
    """Return the shell's height with the latitudes and the longitudes, and the exponent."""
    header = {}
    for _, line in lines:
        header[line[60:].strip()] = line[:60]
        if "END OF HEADER" in header:
            break
    if not header.keys() >= {"IONEX VERSION / TYPE", "END OF HEADER"}:
        raise _refusal("The file has no IONEX header", source)
    try:
        heights, latitudes, longitudes = (
            _axis(header[f"{name}1 / {name}2 / D{name}"], 2) for name in ("HGT", "LAT", "LON")
        )
        exponent = _exponent(header.get("EXPONENT", "-1"))
        counts = _count(latitudes), _count(longitudes)
    except (KeyError, ValueError, ArithmeticError):
        raise _refusal("The header does not give a grid and an exponent", source) from None
    if heights[0] != heights[1] or not 200 <= heights[0] <= 1000:
        raise _refusal("The maps are not of one shell, 200 to 1,000 km high", source)
    if min(counts) < 2 or counts[0] * counts[1] > _MOST_NODES:
        raise _refusal(f"A grid cannot have {counts[0]} by {counts[1]} nodes", source)
    return (1e3 * heights[0], latitudes, longitudes), exponent


def _maps(
    lines: _Lines, latitudes: _Axis, longitudes: _Axis, exponent: int, source: str
) -> Iterator[tuple[int, Floats]]:
    """Yield each TEC map with its time. Those of the RMS and of heights are passed over."""
    rows: list[Floats] | None = None
    tai_ns, number, width = None, 0, _count(longitudes)
    try:
        for number, line in lines:  # noqa: B007
            label = line[60:].strip()
            if label == "START OF TEC MAP":
                rows, tai_ns = [], None
            elif label == "EXPONENT":
                exponent = _exponent(line[:60])
            elif rows is None:
                continue
            elif label == "EPOCH OF CURRENT MAP":
                tai_ns = _time(line[:60])
            elif label == "LAT/LON1/LON2/DLON/H":
                expected_deg = latitudes[0] + len(rows) * latitudes[2]
                if abs(float(line[2:8]) - expected_deg) > 0.06 or _axis(line, 8) != longitudes:
                    raise ValueError
                text = "".join(next(lines)[1].rstrip() for _ in range(0, width, 16))
                values = np.frombuffer(text.encode(), dtype="S5").astype(np.float64).reshape(width)
                rows.append(np.where(values == _NO_VALUE, np.nan, values * 10.0**exponent))
            elif label == "END OF TEC MAP":
                if tai_ns is None or len(rows) != _count(latitudes):
                    raise ValueError
                yield tai_ns, np.array(rows)
                rows = None
    except (ValueError, OverflowError, StopIteration):
        raise _refusal("This part of a map is malformed or cut short", source, number) from None
    if rows is not None:
        raise _refusal("The file ends inside a map", source, number)


def _axis(line: str, start: int) -> _Axis:
    first, last, step = (float(line[at : at + 6]) for at in range(start, start + 18, 6))
    return first, last, step


def _count(axis: _Axis) -> int:
    return round((axis[1] - axis[0]) / axis[2]) + 1


def _exponent(text: str) -> int:
    if abs(exponent := int(text)) > 5:
        raise ValueError
    return exponent


def _time(text: str) -> int:
    year, month, day, hour, minute, second = (round(float(word)) for word in text.split())
    # Some write the end of a day as its 24th hour.
    days, of_day_s = divmod(3600 * hour + 60 * minute + second, 86_400)
    mjd = datetime.date(year, month, day).toordinal() - MJD_ORDINAL + days
    return int(to_tai_ns(mjd, of_day_s * SECOND_NS, "UTC"))


def _refusal(cause: str, source: str, line: int | None = None, remedy: str = "") -> MessageError:
    remedy = remedy or "Give a whole IONEX file, or leave ionosphere_file unset"
    return MessageError("IONEX_UNREADABLE", cause, remedy, source, line)
