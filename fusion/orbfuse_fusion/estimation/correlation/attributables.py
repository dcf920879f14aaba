"""Each track reduced once, with no orbit, to three normal points of each observable.

They hold the track's attributable (the value and the rate of each observable) and its curvature.
Their errors are the track's own noise, and the offset, drift and bias that are common to it.
"""

import math
from dataclasses import dataclass, replace

import erfa
import numpy as np

from orbfuse_fusion.arrays import Bools, Floats, Ints
from orbfuse_fusion.compiled import kernel
from orbfuse_fusion.earth.earth import Earth
from orbfuse_fusion.estimation.bias_plan import plan_biases
from orbfuse_fusion.estimation.problem.noise import Component, SensorNoise
from orbfuse_fusion.measurements.geometry import Geometry, prepare
from orbfuse_fusion.measurements.observables import OBSERVABLES
from orbfuse_fusion.measurements.sensors import ARCSECOND_RAD, BiasKind
from orbfuse_fusion.measurements.table import Measurements, Observable

ANGLES, RANGES, RATES = slice(0, 3), slice(3, 6), slice(6, 9)
# The normal point and the axis of each of a track's twelve components.
POINT = np.array([0, 1, 2, 0, 1, 2, 3, 4, 5, 6, 7, 8])
AXIS = np.array([0, 0, 0, 1, 1, 1, 0, 0, 0, 0, 0, 0])

_SERIES_OF = np.array([0, 0, 1, 2])
# What SGP4 cannot follow within one pass, by `Observable`.
_LEAST_SIGMAS = np.array([0.2 * ARCSECOND_RAD, 0.2 * ARCSECOND_RAD, 10.0, 0.5])
_MOST_TERMS = 12
# Twice the log of the odds against one more coefficient, and against one outlier.
_TERM_COST, _OUTLIER_COST = 8.0, 16.0
# The declared noise counts as much as a scatter of this many degrees of freedom.
_DECLARED_FREEDOM = 10.0


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Attributables:
    """The reduced tracks. Each array but the first two has a row for each.

    Attributes:
        points: All normal points, with their ``geometry``.
        rows: A track's among those: three of angles, of ranges and of rates; -1 where it has none.
        tai_ns: The time of its middle normal point.
        noise: The covariance of its components, shape (n, 12, 12); 1 for those that it lacks.
        time_sigma_s: How early or late it may be as a whole.
        from_teme: The rotation of TEME to GCRF at its time, shape (n, 3, 3).
    """

    points: Measurements
    geometry: Geometry
    rows: Ints
    tai_ns: Ints
    start_tai_ns: Ints
    stop_tai_ns: Ints
    sensor: Ints
    noise: Floats
    time_sigma_s: Floats
    from_teme: Floats

    def __len__(self) -> int:
        return len(self.rows)

    def components(self, tracks: Ints) -> Bools:
        """Return which components some tracks have, shape (n, 12)."""
        return np.asarray(self.rows[tracks][:, POINT] >= 0)

    def exclude_each_other(self, one: Ints | int, other: Ints | int) -> Bools:
        """Tell whether one sensor measured the same of two tracks at once: they are two objects."""
        alike = ((self.rows[one] >= 0) & (self.rows[other] >= 0)).any(axis=-1)
        overlap = self.start_tai_ns[one] <= self.stop_tai_ns[other]
        overlap &= self.start_tai_ns[other] <= self.stop_tai_ns[one]
        return np.asarray(alike & overlap & (self.sensor[one] == self.sensor[other]))


def reduce_tracks(table: Measurements, earth: Earth) -> Attributables:
    """Reduce a table whose tracks are numbered from 0, with none left out."""
    count = int(table.track.max()) + 1
    start, stop = np.full(count, np.iinfo(np.int64).max), np.full(count, np.iinfo(np.int64).min)
    np.minimum.at(start, table.track, table.tai_ns)
    np.maximum.at(stop, table.track, table.tai_ns)
    points, slots = _normal_points(table)
    geometry, rows = prepare(points, earth), np.full((count, 9), -1)
    rows[points.track, slots] = np.arange(len(points))
    middle = rows[np.arange(count), 1 + 3 * (rows[:, 1::3] >= 0).argmax(axis=1)]
    noise, time_sigma_s = _errors(table, points, rows)
    return Attributables(
        points=points,
        geometry=geometry,
        rows=rows,
        tai_ns=geometry.tai_ns[middle],
        start_tai_ns=start,
        stop_tai_ns=stop,
        sensor=points.sensor[middle],
        noise=noise,
        time_sigma_s=time_sigma_s[points.sensor[middle]],
        from_teme=earth.rotation("TEME", geometry.tai_ns[middle]),
    )


def _normal_points(table: Measurements) -> tuple[Measurements, Ints]:
    """Return the normal points, and the place of each among its track's nine."""
    keys = np.array([table.transmitter, table.path, table.tag, table.observable, table.track])
    order = np.lexsort((table.tai_ns, *keys))
    table = table.take(order)
    starts = np.flatnonzero(np.diff(keys[:, order], prepend=-2, append=-2).any(axis=0))
    # Of two series of one kind, such as right ascensions and azimuths, the longer is taken.
    kind = 3 * table.track[starts[:-1]] + _SERIES_OF[table.observable[starts[:-1]]]
    longest_first = np.lexsort((-np.diff(starts), kind))
    chosen = longest_first[np.unique(kind[longest_first], return_index=True)[1]]

    # A unit vector has no pole, and the square of a range is nearly a parabola.
    values, sigmas = erfa.s2c(*table.value.T), table.sigma.copy()
    values[~table.is_angle] = table.value[~table.is_angle, :1] * [1, 0, 0]
    is_range = table.observable == Observable.RANGE
    sigmas[is_range] *= 2 * values[is_range, 0]
    values[is_range] **= 2
    picked, variances = np.full((len(chosen), 3), -1), np.ones((len(chosen), 3))
    seconds, widths = (table.tai_ns - table.tai_ns.min()) / 1e9, np.where(table.is_angle, 2.0, 1.0)
    _smooth(seconds, values, sigmas, widths, starts[chosen], starts[chosen + 1], picked, variances)

    rows = picked[picked >= 0]
    points, smooth = table.take(rows), values[rows]
    value = smooth[:, :2] * [1, 0]
    value[points.is_angle] = np.column_stack(erfa.c2s(smooth[points.is_angle]))
    value[is_range[rows], 0] = np.sqrt(np.abs(value[is_range[rows], 0]))
    sigma = np.hypot(
        points.sigma * np.sqrt(variances[picked >= 0]), _LEAST_SIGMAS[points.observable]
    )
    slots = 3 * (kind[chosen, None] % 3) + np.arange(3)
    return replace(points, value=value, sigma=sigma), slots[picked >= 0]


def _errors(table: Measurements, points: Measurements, rows: Ints) -> tuple[Floats, Floats]:
    """Return each track's covariance, and each sensor's sigma of time."""
    plan = plan_biases(table, ())
    biases = plan.sigmas * (plan.estimated | plan.considered)
    levels = np.zeros((len(table.sensors), len(Observable), 2, len(Component)))
    for sensor in np.unique(table.sensor):
        own = table.take(table.sensor == sensor)
        for observable in map(Observable, np.unique(own.observable).tolist()):
            level = levels[sensor, observable]
            level[:] = SensorNoise.declared_for(own, observable).levels
            of_axes = biases[sensor, list(OBSERVABLES[observable].biases)]
            level[:, Component.OFFSET] = np.hypot(level[:, Component.OFFSET], of_axes)
    at, present = rows[:, POINT], rows[:, POINT] >= 0
    level = levels[points.sensor[at], points.observable[at], AXIS] * present[..., None]
    own_variance = points.sigma[at] ** 2 + level[..., Component.JITTER] ** 2
    noise = np.where(present, own_variance, 1.0)[..., None] * np.eye(12)
    shapes = {Component.OFFSET: (1, 1, 1), Component.DRIFT: (-1, 0, 1), Component.BEND: (1, -1, 1)}
    for component, shape in shapes.items():
        alike = np.kron(np.eye(4), np.outer(shape, shape))
        noise += alike * level[:, :, None, component] * level[:, None, :, component]
    lag_s = levels[..., Component.TIME_OFFSET].max(axis=(1, 2))
    return noise, np.hypot(biases[:, BiasKind.TIME], lag_s)


@kernel
def _polynomials(
    at: Floats, values: Floats, weights: Floats, terms: int, misfits: Floats, worst: Ints
) -> tuple[Floats, Floats]:
    """Return what a weighted polynomial leaves of values (n, 3), and each row's leverage.

    For each smaller number of terms too, Forsythe's recurrence gives the chi-square with all rows
    and without the worst, in ``misfits``, and that row.
    """
    count = len(at)
    left, leverage = values.copy(), np.zeros(count)
    basis, before, norm_before = np.ones(count), np.zeros(count), 1.0
    for term in range(terms):
        norm = centre = 0.0
        for row in range(count):
            norm += weights[row] * basis[row] ** 2
            centre += weights[row] * basis[row] ** 2 * at[row]
        if term and not norm > 1e-10 * norm_before:
            break
        for axis in range(3):
            share = 0.0
            for row in range(count):
                share += weights[row] * basis[row] * left[row, axis] / norm
            for row in range(count):
                left[row, axis] -= share * basis[row]
        total = gain = 0.0
        for row in range(count):
            here = basis[row]
            leverage[row] += weights[row] * here**2 / norm
            square = weights[row] * (left[row, 0] ** 2 + left[row, 1] ** 2 + left[row, 2] ** 2)
            total += square
            if leverage[row] < 0.999 and square > gain * (1 - leverage[row]):
                gain, worst[term] = square / (1 - leverage[row]), row
            basis[row] = (at[row] - centre / norm) * here - norm / norm_before * before[row]
            before[row] = here
        misfits[term, 0], misfits[term, 1], norm_before = total, max(total - gain, 0.0), norm
    return left, leverage


@kernel
def _smooth(
    seconds: Floats,
    values: Floats,
    sigmas: Floats,
    widths: Floats,
    starts: Ints,
    stops: Ints,
    picked: Ints,
    variances: Floats,
) -> None:
    """Pick three rows of each series, and put them on its polynomial.

    The degree and the outliers are those of the highest posterior, with the noise's scale
    integrated out. A series that is too sparse for a polynomial keeps its own values.
    """
    misfits, worst = np.empty((_MOST_TERMS, 2)), np.zeros(_MOST_TERMS, dtype=np.int64)
    for series in range(len(starts)):
        first, stop = starts[series], stops[series]
        span_s, width = max(seconds[stop - 1] - seconds[first], 1e-9), widths[first]
        at, own = 2 * (seconds[first:stop] - seconds[first]) / span_s - 1, values[first:stop]
        weights, used, terms, drops = 1 / sigmas[first:stop] ** 2, stop - first, 1, 1
        while drops:
            misfits[:] = np.inf
            _polynomials(at, own, weights, min(used, _MOST_TERMS), misfits, worst)
            least, may_drop = np.inf, used - 1 >= 0.75 * (stop - first)
            for term in range(min(used, 2) - 1, _MOST_TERMS):
                for dropped in range(1 + may_drop):
                    cost = math.log1p(misfits[term, dropped] / _DECLARED_FREEDOM)
                    cost *= _DECLARED_FREEDOM + width * used
                    cost += _TERM_COST * width * term + _OUTLIER_COST * dropped
                    if cost < least:
                        least, terms, drops = cost, term + 1, dropped
            if least == np.inf:
                drops = 0
            elif drops:
                weights[worst[terms - 1]], used = 0.0, used - 1
        left, leverage = _polynomials(at, own, weights, terms, misfits, worst)
        freedom = width * (used - terms)
        scale = max((_DECLARED_FREEDOM + misfits[terms - 1, 0]) / (_DECLARED_FREEDOM + freedom), 1)
        # An outlier at the very end of a series can pass for its curvature.
        kept, inset = np.flatnonzero(weights), (used + 1) // 8
        for place, index in enumerate((inset, used // 2, used - 1 - inset)):
            if place == 1 or index != used // 2:
                row = kept[index]
                picked[series, place] = first + row
                variances[series, place] = scale * min(1.0, max(1.3 * leverage[row], 4 / used))
                for axis in range(3):
                    own[row, axis] -= left[row, axis]
