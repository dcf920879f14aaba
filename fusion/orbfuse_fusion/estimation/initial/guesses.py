"""Every first guess at an orbit that an arc of measurements offers."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.optimize import brentq

from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.estimation.initial.angles import Sights, circular_ranges, gauss, gooding
from orbfuse_fusion.estimation.initial.two_body import lambert, propagate
from orbfuse_fusion.measurements.geometry import Geometry
from orbfuse_fusion.measurements.sensors import BiasKind
from orbfuse_fusion.measurements.table import Measurements, Observable, SignalPath

Method = Literal["auto", "gauss", "gooding", "range"]

_GOODING_RANGES_M = (6e5, 2e6, 8e6, 2.2e7, 4e7, 1e8)
# A range is paired with the angles of a moment no further than this from it.
_PAIRED_WITHIN_S = 120.0


@dataclass(frozen=True, slots=True, eq=False)
class Guess:
    """A GCRF state at the epoch, and the method that gave it."""

    method: str
    state: Floats


def guesses(
    table: Measurements, geometry: Geometry, epoch_tai_ns: int, method: Method
) -> Iterator[Guess]:
    """Yield two-body orbits through some of the rows, which are in time order."""
    seconds = (geometry.tai_ns - epoch_tai_ns) / 1e9
    angles = np.flatnonzero(table.is_angle)
    angles = angles[np.unique(seconds[angles], return_index=True)[1]]
    if len(angles) < 2:
        return

    def at_epoch(name: str, state: Floats | None, row: int) -> Iterator[Guess]:
        if state is not None:
            carried = propagate(state[None], -seconds[[row]])[0, 0]
            if np.isfinite(carried).all():
                yield Guess(name, carried)

    if method in ("auto", "range") and len(fixes := _fixes(table, geometry, angles, seconds)) == 2:
        (first, start), (last, end) = fixes
        for long_way in (False, True):
            state = lambert(start, end, seconds[last] - seconds[first], long_way)
            yield from at_epoch("range", state, first)
    if method == "range":
        return
    # With only two sights the middle one is a stand-in, good for the circular guess alone.
    inner = angles[1:-1] if len(angles) > 2 else angles[:1]
    middle = int(inner[np.abs(seconds[inner] - seconds[angles[[0, -1]]].mean()).argmin()])
    three = geometry.take(np.array([angles[0], middle, angles[-1]]))
    sights = Sights((three.tai_ns - three.tai_ns[1]) / 1e9, three.site_m, three.line_of_sight)
    circles = list(circular_ranges(sights))
    if method != "gooding" and len(angles) > 2:
        for state in gauss(sights):
            yield from at_epoch("gauss", state, middle)
    if method != "gauss" and len(angles) > 2:
        ways = (False, True) if np.ptp(sights.seconds) > 2400 else (False,)
        grid = [(np.full(2, range_m), way) for range_m in _GOODING_RANGES_M for way in ways]
        for ranges_m, long_way in circles + grid:
            yield from at_epoch("gooding", gooding(sights, ranges_m, long_way), middle)
    if method == "auto":
        for ranges_m, long_way in circles:
            yield from at_epoch("circular", sights.through(ranges_m, long_way), middle)


def _fixes(
    table: Measurements, geometry: Geometry, angles: Ints, seconds: Floats
) -> list[tuple[int, Floats]]:
    """Return the first and the last position that a range and a line of sight give together."""
    ranges = np.flatnonzero(table.observable == Observable.RANGE)
    after = np.searchsorted(seconds[angles], seconds[ranges]).clip(1, len(angles) - 1)
    pairs = np.column_stack([angles[after - 1], angles[after]])
    gaps_s = np.abs(seconds[pairs] - seconds[ranges, None])
    near = np.flatnonzero(gaps_s.min(axis=1) <= _PAIRED_WITHIN_S)
    if len(near) < 2 or seconds[ranges[near[0]]] == seconds[ranges[near[-1]]]:
        return []
    fixes = []
    for index in near[[0, -1]]:
        row, pair = int(ranges[index]), pairs[index]
        share = (seconds[row] - seconds[pair[0]]) / np.ptp(seconds[pair])
        if table.track[pair[0]] != table.track[pair[1]]:
            share = float(gaps_s[index].argmin())
        ends, weights = geometry.take(pair), np.array([1 - share, share])
        direction = weights @ ends.line_of_sight
        direction /= np.linalg.norm(direction)
        path_m = table.value[row, 0] - geometry.biases[row, BiasKind.RANGE]
        path_m *= 1 if table.path[row] == SignalPath.BISTATIC else 2
        foci_m = np.array([geometry.site_m[row], geometry.transmitter_m[row]])
        position = _on_ellipsoid(weights @ ends.site_m, direction, foci_m, path_m)
        if position is not None:
            fixes.append((row, position))
    return fixes


def _on_ellipsoid(
    site_m: Floats, direction: Floats, foci_m: Floats, path_m: float
) -> Floats | None:
    """Return the point on a line of sight whose distances from two foci add up to a path."""

    def excess_m(range_m: float) -> float:
        return float(np.linalg.norm(site_m + range_m * direction - foci_m, axis=1).sum() - path_m)

    if excess_m(0.0) >= 0:
        return None
    return np.asarray(site_m + brentq(excess_m, 0.0, 2 * path_m) * direction)
