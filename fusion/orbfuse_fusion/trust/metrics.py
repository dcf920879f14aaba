"""The figures that describe one observable of one sensor."""

import math

import numpy as np
from scipy.special import ndtri

from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.earth.time import SECOND_NS
from orbfuse_fusion.estimation.results import Residuals
from orbfuse_fusion.trust.assessment import Metrics

_SPAN_NS = 3600 * SECOND_NS
_FEWEST_IN_A_SPAN, _MOST_SPANS = 20, 100
_FEWEST_FOR_A_FIGURE = 5
_MCREYNOLDS_LIMIT = 3.0
_MEDIAN_SIGMAS = float(ndtri(0.75))


def robust_sigma(values: Floats) -> float:
    """Return the sigma of values about zero, unmoved by outliers among them."""
    # This runs for every pass of a catalogue, and `np.median` takes long to start.
    sizes = np.sort(np.abs(values), axis=None)
    median = (sizes[len(sizes) // 2] + sizes[(len(sizes) - 1) // 2]) / 2 if len(sizes) else 0.0
    inside = sizes[sizes <= 4 * median / _MEDIAN_SIGMAS]
    return math.sqrt(inside @ inside / len(inside)) if len(inside) else math.nan


def spans(tai_ns: Ints, rows: Ints) -> list[Ints]:
    """Split rows that are in time order at whole hours, into spans long enough to judge."""
    fewest = max(_FEWEST_IN_A_SPAN, len(rows) // _MOST_SPANS)
    cuts = [0]
    for cut in (np.flatnonzero(np.diff(tai_ns[rows] // _SPAN_NS)) + 1).tolist():
        if min(cut - cuts[-1], len(rows) - cut) >= fewest:
            cuts.append(cut)
    return np.split(rows, cuts[1:])


def weighted(residuals: Residuals, rows: Ints) -> Floats:
    """Return the components of some rows' final residuals, over their declared noise."""
    table = residuals.measurements
    return (residuals.after[rows] / table.sigma[rows, None])[:, : 1 + table.is_angle[rows[0]]]


def scatter_ratio(residuals: Residuals, rows: Ints) -> float | None:
    """Return the noise over the declared noise, from how each point lies between its neighbours.

    An error of the orbit or a bias moves neighbours in a track alike, so it hardly counts.
    """
    table = residuals.measurements
    rows = rows[np.lexsort((table.tai_ns[rows], table.track[rows]))]
    times, track, values = table.tai_ns[rows], table.track[rows], weighted(residuals, rows)
    inner = np.flatnonzero((track[:-2] == track[2:]) & (times[2:] > times[:-2]))
    if len(inner) < _FEWEST_FOR_A_FIGURE:
        return None
    share = ((times[inner + 1] - times[inner]) / (times[inner + 2] - times[inner]))[:, None]
    miss = values[inner + 1] - (1 - share) * values[inner] - share * values[inner + 2]
    return robust_sigma(miss / np.sqrt(1 + share**2 + (1 - share) ** 2))


def measure(residuals: Residuals, rows: Ints) -> Metrics:
    """Return the metrics of rows of one observable that are in time order and have residuals."""
    table, used = residuals.measurements, rows[residuals.used[rows]]
    width = 1 + int(table.is_angle[rows[0]])
    declared, ratio = float(np.median(table.sigma[rows])), scatter_ratio(residuals, rows)
    consistency, bits = (
        _known(residuals.consistency, used),
        _known(residuals.information_bits, used),
    )
    innovation = None if residuals.innovation is None else residuals.innovation[:, :width]
    return Metrics(
        first_tai_ns=int(table.tai_ns[rows[0]]),
        last_tai_ns=int(table.tai_ns[rows[-1]]),
        count=len(rows),
        rejected_share=1 - len(used) / len(rows),
        declared_noise=declared,
        measured_noise=None if ratio is None else ratio * declared,
        rms_before=_rms(_known(residuals.before[:, :width], used)),
        rms_after=_rms(_known(residuals.after[:, :width], used)),
        innovation_rms=_rms(_known(innovation, used)),
        autocorrelation=_lag_one(residuals, residuals.after[:, :width], used),
        consistency_failed_share=(
            float(np.mean(consistency > _MCREYNOLDS_LIMIT)) if len(consistency) else None
        ),
        information_bits=float(bits.sum()) if len(bits) else None,
    )


def _known(column: Floats | None, rows: Ints) -> Floats:
    values = np.empty(0) if column is None else column[rows]
    return values[np.isfinite(values)]


def _rms(values: Floats) -> float | None:
    return math.sqrt(np.mean(values**2)) if len(values) else None


def _lag_one(residuals: Residuals, values: Floats, rows: Ints) -> float | None:
    table = residuals.measurements
    rows = rows[np.lexsort((table.tai_ns[rows], table.track[rows]))]
    pairs = np.flatnonzero(np.diff(table.track[rows]) == 0)
    first, second = values[rows[pairs]], values[rows[pairs + 1]]
    size = math.sqrt(np.sum(first**2) * np.sum(second**2))
    has_enough = len(pairs) >= _FEWEST_FOR_A_FIGURE and size
    return float(np.sum(first * second) / size) if has_enough else None
