"""The errors of a sensor that its measurements share: lasting biases, and those of one track.

    measured = model + the sensor's bias + the track's offset + the track's drift × time + noise

A telescope's track may also be early or late.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from orbfuse_fusion.arrays import Bools, Floats, Ints
from orbfuse_fusion.estimation.bias_plan import BiasPlan
from orbfuse_fusion.estimation.problem.noise import Component, declared_levels, is_beacon
from orbfuse_fusion.estimation.tle.observations import Observations
from orbfuse_fusion.measurements.biases import ACTS_ON
from orbfuse_fusion.measurements.sensors import BiasKind
from orbfuse_fusion.measurements.table import Observable, SignalPath

OFFSET, TIMING, DRIFT = range(3)
# Until the data show more: the offset and the drift to a track's end, as shares of the noise; and
# the delay of a telescope's shutter.
_COMMON_SHARE, _TIMING_S = 0.5, 0.003
# How many times that they may prove to be. A beacon's carrier has no such bound in its noise.
_MOST_SCALE, _MOST_BEACON_SCALE = 20.0, 500.0
_KIND_NAMES = ("time", "range", "range_rate", "angle", "angle", "site", "site", "site")


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class BiasColumns:
    """The biases in a fit, shape (b,) each.

    Attributes:
        track: The one track that a bias holds for, or -1 for all of its sensor's.
        estimated: Whether it is applied and reported, rather than only allowed for.
        of_equation: The column of each kind of bias for each equation, or -1; shape (m, kinds).
    """

    sensor: Ints
    kind: Ints
    track: Ints
    sigma: Floats
    estimated: Bools
    of_equation: Ints


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class TrackColumns:
    """The tracks' own errors.

    Attributes:
        of_equation: The columns of each equation's offset, timing and drift, shape (m, 3).
        sizes: Their prior sigmas there: the timing's in seconds, and the drift's for a second.
        middle_s: The middle of each equation's track, from the epoch.
        track: Of each column.
        group: Shared by the columns whose size is learned together, counted from 0.
        most_scale: How many times its prior sigma each group may prove to be.
    """

    of_equation: Ints
    sizes: Floats
    middle_s: Floats
    track: Ints
    group: Ints
    most_scale: Floats


def bias_columns(
    observations: Observations, plan: BiasPlan, per_pass: Collection[str] | None
) -> BiasColumns:
    """List the biases that act on the rows. ``per_pass`` is the setting ``bias_per_pass``."""
    table, kinds = observations.table, len(BiasKind)
    acts = ACTS_ON[table.observable] & (plan.estimated | plan.considered)[table.sensor]
    changes = np.zeros_like(acts)
    if per_pass is None:
        changes[:, BiasKind.RANGE_RATE] = is_beacon(table)
    else:
        changes[:] = [name in per_pass for name in _KIND_NAMES]
    track = np.where(changes, observations.row_track[: len(table), None], -1)
    keys = ((track + 1) * len(table.sensors) + table.sensor[:, None]) * kinds + np.arange(kinds)
    unique, column = np.unique(keys[acts], return_inverse=True)
    of_row = np.full((len(observations.row_track), kinds), -1)
    of_row[: len(table)][acts] = column
    rest, kind = np.divmod(unique, kinds)
    slot, sensor = np.divmod(rest, max(len(table.sensors), 1))
    return BiasColumns(
        sensor=sensor,
        kind=kind,
        track=slot - 1,
        sigma=plan.sigmas[sensor, kind],
        estimated=plan.estimated[sensor, kind],
        of_equation=of_row[observations.row],
    )


def track_columns(observations: Observations) -> TrackColumns:
    """List an offset and a drift for each component of each track, and each track's timing."""
    table, kind, valid = observations.table, observations.kind, observations.valid[observations.row]
    keys = (observations.track * (kind.max() + 1) + kind) * 3 + observations.component
    series, seconds = np.unique(keys, return_inverse=True)[1], observations.model.seconds

    def mean(values: Floats) -> Floats:
        total = np.bincount(series, values * valid) / np.maximum(np.bincount(series, valid), 1)
        return np.asarray(total[series])

    middle_s = mean(seconds[observations.row])
    half_s = np.sqrt(3 * mean((seconds[observations.row] - middle_s) ** 2))
    sizes = np.zeros((len(series), 3))
    sizes[:, OFFSET] = _COMMON_SHARE * mean(observations.point_sigma)
    np.divide(sizes[:, OFFSET], half_s, out=sizes[:, DRIFT], where=half_s > 1e-3)
    most_scale, stated_s = np.full(sizes.shape, _MOST_SCALE), mean(observations.time_sigma_s)
    for one in np.unique(kind[kind > 0]):
        own = np.flatnonzero(kind == one)
        row = observations.row[own[0]]
        sensor, observable = table.sensors[table.sensor[row]], Observable(table.observable[row])
        if table.is_angle[row] and table.path[row] == SignalPath.DOWNLINK:
            sizes[own, TIMING] = np.hypot(_TIMING_S, _COMMON_SHARE * stated_s[own])
        if is_beacon(table)[row]:
            most_scale[own, DRIFT] = _MOST_BEACON_SCALE
        declared = declared_levels(sensor, observable)[[Component.OFFSET, Component.TIME_OFFSET]]
        for term, sigma in zip((OFFSET, TIMING), declared.tolist(), strict=True):
            if not math.isnan(sigma):
                sizes[own, term], most_scale[own, term] = sigma, 1.0

    kinds = np.unique(kind, return_inverse=True)[1]
    terms = np.column_stack([series, observations.track, series])
    counts = terms.max(axis=0) + 1
    of_equation, groups = terms + counts.cumsum() - counts, 3 * kinds[:, None] + np.arange(3)
    track, group = np.zeros((2, counts.sum()), dtype=np.int64)
    track[of_equation], group[of_equation] = observations.track[:, None], groups
    most_of_group = np.ones(groups.max() + 1)
    most_of_group[groups] = most_scale
    return TrackColumns(
        of_equation=of_equation,
        sizes=sizes,
        middle_s=middle_s,
        track=track,
        group=group,
        most_scale=most_of_group,
    )
