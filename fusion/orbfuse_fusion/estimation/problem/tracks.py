"""The track as the unit: its own noise, its own outliers, and a few normal points in its place.

A *piece* is the part of one track that lies in one window of time, short enough for process noise
not to matter. A *series* is one observable of a piece. Each series is edited against a polynomial
through its own residuals, whose scatter measures its noise. It is then cut into bins, and each bin
gives a normal point as laser ranging forms them (Sinclair 1997): its middle measurement, less that
measurement's departure from the bin's trend. Normal points are again a `Measurements` table, with
independent noise, so cost goes with passes and not with points.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from orbfuse_fusion.arrays import Bools, Floats, Ints
from orbfuse_fusion.compiled import kernel
from orbfuse_fusion.estimation.grid import perigee_rate_rad_s
from orbfuse_fusion.measurements.geometry import Geometry
from orbfuse_fusion.measurements.table import Measurements, Observable

_LONGEST_WINDOW_S = 3600.0
# A series of so few points is kept as it is. Longer ones get a bin for each such angle of orbit.
_MOST_BINS, _FEWEST_BINS, _BIN_RAD = 8, 3, 0.1
_FEWEST_FOR_SCATTER, _FEWEST_FOR_CORRELATION = 6, 40
# A scatter of this many degrees of freedom counts as much as the one that it is drawn toward.
PRIOR_FREEDOM = 10.0
# Rounded values can show no scatter at all.
_LEAST_SCATTER = 1e-3
_MEDIAN_SQUARES = (0.0, 0.4549, 1.3863)


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Binning:
    """How one object's rows fall into windows, pieces, series and bins. It depends on time alone.

    Attributes:
        order: The rows, by window, piece, observable and time.
        series_starts: Where each series begins in that order, and where the last ends.
        bin_starts: Likewise for the bins.
        piece: Each bin's, counted from 0.
        window: Each bin's, as an index into the starts that the binning was made with.
    """

    order: Ints
    series_starts: Ints
    bin_starts: Ints
    piece: Ints
    window: Ints


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class NormalPoints:
    """One row for each bin.

    Attributes:
        table: Its ``track`` is the piece, and its ``sigma`` what the declared noise would leave.
        scatter: The variance that was measured, over the declared one.
        freedom: The degrees of freedom of that measurement; zero where there is none.
        count: The measurements in each.
        of_row: The normal point of each of the object's rows.
        kept: Which of those rows are no outliers of their own series.
    """

    table: Measurements
    geometry: Geometry
    scatter: Floats
    freedom: Floats
    count: Ints
    of_row: Ints
    kept: Bools

    def noise_ratios(self, typical: Floats | float = 1.0) -> Floats:
        """Return the noise over the declared noise, drawn toward the sensor's typical ratio."""
        squares = self.freedom * self.scatter + PRIOR_FREEDOM * np.square(typical)
        return np.asarray(np.sqrt(squares / (self.freedom + PRIOR_FREEDOM)))


def window_starts(tai_ns: Ints, state: Floats, cuts: Sequence[int] = ()) -> Ints:
    """Return when each window begins. A pass is cut only if it is long, or at given times."""
    longest_ns = 1e9 * min(math.pi / 2 / perigee_rate_rad_s(state), _LONGEST_WINDOW_S)
    times, starts = np.unique(tai_ns), []
    apart = (np.diff(times) > longest_ns / 2) | (np.diff(np.searchsorted(cuts, times)) > 0)
    for run in np.split(times, np.flatnonzero(apart) + 1):
        span_ns = int(run[-1] - run[0])
        parts = max(math.ceil(span_ns / longest_ns), 1)
        starts.append(run[np.searchsorted(run, run[0] + span_ns // parts * np.arange(parts))])
    return np.unique(np.concatenate(starts))


def bin_rows(table: Measurements, tai_ns: Ints, state: Floats, starts_tai_ns: Ints) -> Binning:
    """Sort one object's rows into bins, in a way that owes nothing to the order of the table."""
    window = np.searchsorted(starts_tai_ns, tai_ns, "right") - 1
    rank = np.argsort(np.argsort([sensor.id for sensor in table.sensors]))[table.sensor]
    track = np.unique(table.track, return_inverse=True)[1]
    begins = np.full(len(table), np.iinfo(np.int64).max)
    np.minimum.at(begins, track, tai_ns)
    keys = np.array([table.observable, table.path, table.transmitter, begins[track], rank, window])
    order = np.lexsort((*table.value.T, tai_ns, *keys))
    changes = np.diff(keys[:, order], prepend=-2) != 0
    series_starts = np.append(np.flatnonzero(changes.any(axis=0)), len(order))

    times, counts = tai_ns[order], np.diff(series_starts)
    spans_s = (times[series_starts[1:] - 1] - times[series_starts[:-1]]) / 1e9
    bins = np.clip(
        np.ceil(spans_s * perigee_rate_rad_s(state) / _BIN_RAD), _FEWEST_BINS, _MOST_BINS
    )
    bins = np.where(counts <= _MOST_BINS, counts, bins).astype(np.int64)
    series = np.repeat(np.arange(len(counts)), bins)
    place = np.arange(len(series)) - (np.cumsum(bins) - bins)[series]
    firsts = series_starts[series] + place * counts[series] // bins[series]
    return Binning(
        order=order,
        series_starts=series_starts,
        bin_starts=np.append(firsts, len(order)),
        piece=np.cumsum(changes[3:].any(axis=0))[firsts] - 1,
        window=window[order[firsts]],
    )


def normal_points(
    table: Measurements, geometry: Geometry, binning: Binning, residuals: Floats, sigmas: float
) -> NormalPoints:
    """Reduce an object's rows, given their residuals (n, 2) against an orbit that is near.

    Args:
        sigmas: A point as unlikely as this, in its own series' scatter, is left out.
    """
    order, count = binning.order, len(binning.piece)
    seconds = (geometry.tai_ns[order] - geometry.tai_ns[order[:1]]) / 1e9
    kept, found = np.ones(len(order), dtype=np.bool_), np.zeros((count, 6))
    middles = binning.bin_starts[:-1].copy()
    # The chi-squares of that chance, by the degrees of freedom.
    limits = np.array([0.0, sigmas**2, -2 * math.log(math.erfc(sigmas / math.sqrt(2)) or 1e-300)])
    series = seconds, np.ascontiguousarray(residuals[order]), table.sigma[order]
    widths, starts = 1 + table.is_angle[order].astype(np.int64), binning.series_starts
    _reduce(*series, widths, starts, binning.bin_starts, limits, kept, middles, found)
    rows = order[middles]
    points, some = table.take(rows), geometry.take(rows)
    values = _shifted(points, found[:, :2])
    of_row, is_kept = np.empty_like(order), np.empty_like(kept)
    of_row[order], is_kept[order] = np.repeat(np.arange(count), np.diff(binning.bin_starts)), kept
    counts = found[:, 5].astype(np.int64)
    return NormalPoints(
        table=replace(
            points,
            value=values,
            sigma=found[:, 2],
            time_sigma_s=points.time_sigma_s / np.sqrt(counts),
            track=binning.piece,
        ),
        geometry=some.with_values(values),
        scatter=found[:, 3],
        freedom=found[:, 4],
        count=counts,
        of_row=of_row,
        kept=is_kept,
    )


def _shifted(points: Measurements, by: Floats) -> Floats:
    """Return the values plus some offsets, which for angles are on the sky."""
    values = points.value + by
    if (angles := (points.observable <= Observable.AZEL) & by.any(axis=1)).any():
        (longitude, latitude), (east, north) = points.value[angles].T, by[angles].T
        level = np.cos(latitude) - north * np.sin(latitude)
        height = np.sin(latitude) + north * np.cos(latitude)
        values[angles, 0] = (longitude + np.arctan2(east, level)) % math.tau
        values[angles, 1] = np.arctan2(height, np.hypot(east, level))
    return values


@kernel
def _median(values: Floats) -> float:
    # Shell's sort: most series are a few points, for which any other takes longer to set up.
    ordered, gap = values.copy(), len(values)
    while gap > 1:
        gap = max(gap * 5 // 11, 1)
        for row in range(gap, len(ordered)):
            value, place = ordered[row], row
            while place >= gap and ordered[place - gap] > value:
                ordered[place], place = ordered[place - gap], place - gap
            ordered[place] = value
    return float(ordered[len(values) // 2] + ordered[(len(values) - 1) // 2]) / 2


@kernel
def _departures(at: Floats, values: Floats, weights: Floats, terms: int) -> Floats:
    """Return values (n, 2) less their weighted polynomial, by Forsythe's recurrence."""
    left, basis, before = values.copy(), np.ones(len(at)), np.zeros(len(at))
    norm_before = 1.0
    for _ in range(terms):
        norm = centre = first = second = 0.0
        for row in range(len(at)):
            weighted = weights[row] * basis[row]
            norm += weighted * basis[row]
            centre += weighted * basis[row] * at[row]
            first += weighted * left[row, 0]
            second += weighted * left[row, 1]
        if not norm > 1e-12 * norm_before:
            break
        for row in range(len(at)):
            here = basis[row]
            left[row, 0] -= here * first / norm
            left[row, 1] -= here * second / norm
            basis[row] = (at[row] - centre / norm) * here - norm / norm_before * before[row]
            before[row] = here
        norm_before = norm
    return left


@kernel
def _edit(at: Floats, values: Floats, sigmas: Floats, width: int, limit: float) -> Floats:
    """Return one series' departures from its trend in sigmas, shape (n, 2); NaN for an outlier.

    The trend starts from Tukey's resistant line, and is refined under Cauchy's weights. Outliers
    can fill one third of a short series, so the line is that of the two thirds which suit it best.
    """
    count, third = len(at), len(at) // 3
    terms, left = min(max(count // 4, 2), 6), values.copy()
    for axis in range(width):
        own, least = values[:, axis].copy(), np.inf
        for pair in range(3):
            early, late = third if pair == 2 else 0, third if pair == 1 else count - third
            run = _median(at[late : late + third]) - _median(at[early : early + third])
            rise = _median(own[late : late + third]) - _median(own[early : early + third])
            level = own - at * (rise / run if run > 0 else 0.0)
            middle = _median(level)
            spread = _median(np.abs(level - middle))
            if spread < least:
                # Any curve suits two neighbouring thirds somewhat better.
                least = spread if pair else spread / 5
                for row in range(count):
                    left[row, axis] = level[row] - middle
    squares, weights = np.empty(count), np.empty(count)
    for turn in range(5):
        for row in range(count):
            squares[row] = (left[row, 0] ** 2 + left[row, 1] ** 2) / sigmas[row] ** 2
        variance = _median(squares) / _MEDIAN_SQUARES[width] * count / (count - terms)
        # Few points can agree by chance, and a median is a poor measure of them.
        variance = max(variance * (1 + limit / count), min(1.0, (PRIOR_FREEDOM / count) ** 2))
        for row in range(count):
            share = squares[row] / (limit * variance)
            weights[row] = (1 / (1 + 4 * share) if turn < 3 else share <= 1) / sigmas[row] ** 2
        left = _departures(at, values, weights * sigmas[0] ** 2, terms)
    for row in range(count):
        for axis in range(2):
            left[row, axis] /= sigmas[row] if weights[row] else math.nan
    return left


@kernel
def _reduce(
    seconds: Floats,
    residuals: Floats,
    sigmas: Floats,
    widths: Ints,
    series_starts: Ints,
    bin_starts: Ints,
    limits: Floats,
    kept: Bools,
    middles: Ints,
    found: Floats,
) -> None:
    """Write each bin's middle row, and its shift (2), sigma, scatter, freedom and count."""
    next_bin = 0
    for series in range(len(series_starts) - 1):
        first, stop = series_starts[series], series_starts[series + 1]
        count, width = stop - first, widths[first]
        at = (seconds[first:stop] - seconds[first]) / max(seconds[stop - 1] - seconds[first], 1e-9)
        left, scatter, freedom, repeats = np.zeros((count, 2)), 0.0, 0.0, 1.0
        if count >= _FEWEST_FOR_SCATTER:
            left = _edit(at, residuals[first:stop], sigmas[first:stop], width, limits[width])
            squares = lagged = 0.0
            for row in range(count):
                kept[first + row] = math.isfinite(left[row, 0])
                if kept[first + row]:
                    freedom += width
                    squares += left[row, 0] ** 2 + left[row, 1] ** 2
                    if row and kept[first + row - 1]:
                        lagged += left[row, 0] * left[row - 1, 0] + left[row, 1] * left[row - 1, 1]
            freedom = max(freedom - width * min(max(count // 4, 2), 6), 0.0)
            scatter = max(squares / max(freedom, 1.0), _LEAST_SCATTER**2)
            if count >= _FEWEST_FOR_CORRELATION and lagged > 2 * squares / math.sqrt(count):
                # Noise that is correlated from point to point averages out more slowly.
                repeats = (squares + lagged) / max(squares - lagged, 4 * squares / count)
        while bin_starts[next_bin] < stop:
            low, high, out = bin_starts[next_bin], bin_starts[next_bin + 1], found[next_bin]
            weights, own, number = np.zeros(high - low), 0.0, 0
            total = centre = 0.0
            for row in range(low, high):
                if kept[row]:
                    weights[row - low] = (sigmas[low] / sigmas[row]) ** 2
                    total += weights[row - low]
                    centre += weights[row - low] * seconds[row]
                    own += left[row - first, 0] ** 2 + left[row - first, 1] ** 2
                    number += 1
            middle = low
            for row in range(low, high):
                nearer = abs(seconds[row] * total - centre) < abs(seconds[middle] * total - centre)
                if kept[row] and (nearer or not kept[middle]):
                    middle = row
            # A bin of nothing but outliers stands in the table with no weight.
            out[2], out[5], middles[next_bin] = 1e6 * sigmas[low], 1, middle
            if number:
                lead = seconds[middle] - centre / total
                spread = 0.0
                for row in range(low, high):
                    spread += weights[row - low] * (seconds[row] - centre / total) ** 2
                variance = 1 / total + (lead**2 / spread if spread > 1e-12 else 0.0)
                trend = _departures(
                    seconds[low:high] - seconds[middle], residuals[low:high], weights, 2
                )
                out[0], out[1] = -trend[middle - low, 0], -trend[middle - low, 1]
                out[2] = sigmas[low] * math.sqrt(variance * min(repeats, number))
                # Noise changes along a pass, with the range and the signal.
                out[3] = (own + 3 * PRIOR_FREEDOM * scatter) / (width * number + 3 * PRIOR_FREEDOM)
                out[3], out[4], out[5] = out[3] if number > 10 else scatter, freedom, number
            next_bin += 1
            if next_bin == len(middles):
                return
