"""From ranges and rates as a sensor counts them to the table's own convention.

A TDM does not say whether a two-way range is the whole path or half of it (CCSDS 503.0-B-2,
3.5.2.7). The sensors file says so, or else the prior orbits do, if they leave no doubt.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Sequence
from typing import Literal

import numpy as np

from orbfuse_ccsds import Problem
from orbfuse_fusion.arrays import Floats
from orbfuse_fusion.exchange.observables import Context, Reported, leave_out
from orbfuse_fusion.measurements.sensors import PathConvention, Sensor
from orbfuse_fusion.measurements.table import Measurements, Observable, SignalPath

Sign = Literal["receding", "closing"]
Reading = tuple[PathConvention, Sign]

_CONVENTIONS: tuple[PathConvention, ...] = ("path", "half")
_SIGNS: tuple[Sign, ...] = ("receding", "closing")
# A reading is plain if every other one misses the priors by this many times as much.
PLAINLY_BETTER = 4.0
_SAMPLE_ROWS = 300
# No path to an Earth orbit short of the Moon is longer, so such a modulus never wraps.
_NEVER_WRAPS_M = 7e8


def normalised(
    parts: Sequence[Reported], context: Context
) -> tuple[list[Measurements], tuple[Sensor, ...]]:
    """Return the parts' tables in our convention, and the sensors with what was told of them."""
    by_sensor = defaultdict(list)
    for part in parts:
        if len(part.table):
            by_sensor[int(part.table.sensor[0])].append(part)
    tables, sensors = [], list(context.sensors)
    for index, own in by_sensor.items():
        sensors[index] = _told(sensors[index], own, context)
        tables += [_converted(part, sensors[index], context) for part in own]
    return tables, tuple(sensors)


def unwrapped(values_m: Floats, expected_m: Floats, modulus_m: float) -> Floats:
    """Return ambiguous ranges with the whole moduli that bring them nearest to the expected."""
    return np.asarray(values_m + modulus_m * np.rint((expected_m - values_m) / modulus_m).clip(0))


def reported_per_value(path: int, convention: PathConvention | None) -> float:
    """Return a sensor's range or rate over the table's."""
    whole = 2.0 if path == SignalPath.TWO_WAY else 1.0
    return whole / 2 if convention == "half" and path >= SignalPath.TWO_WAY else whole


def _is_open(part: Reported, observable: Observable) -> bool:
    """Tell whether a part is of this observable and hangs on the sensor's convention."""
    table = part.table
    two_legs = table.path[0] >= SignalPath.TWO_WAY
    return bool(table.observable[0] == observable and two_legs and not part.whole_path)


def _told(sensor: Sensor, parts: Sequence[Reported], context: Context) -> Sensor:
    """Fill in the conventions that the sensor leaves open and the priors make plain."""
    ranges = [part for part in parts if _is_open(part, Observable.RANGE)]
    rates = [part for part in parts if _is_open(part, Observable.RANGE_RATE)]
    told, columns = sensor, []
    if ranges and not sensor.range_convention:
        readings: list[Reading] = [(convention, "receding") for convention in _CONVENTIONS]
        if best := _plain_reading(ranges, readings, context):
            told = dataclasses.replace(told, range_convention=best[0])
            columns.append(f"range_convention = {best[0]}")
    if rates and not (sensor.range_rate_convention or sensor.range_convention):
        signs = [sign for sign in _SIGNS if sensor.range_rate_positive in (None, sign)]
        readings = [(convention, sign) for convention in _CONVENTIONS for sign in signs]
        if best := _plain_reading(rates, readings, context):
            told = dataclasses.replace(
                told, range_rate_convention=best[0], range_rate_positive=best[1]
            )
            columns += [f"range_rate_convention = {best[0]}", f"range_rate_positive = {best[1]}"]
        elif told.range_convention:
            columns.append("the same is taken for its rates")
    if columns:
        table = (ranges + rates)[0].table
        context.ledger.warn(
            Problem(
                reason="CONVENTION_INFERRED",
                cause=f"The prior orbit shows that the sensor {sensor.id} has {', '.join(columns)}",
                remedy="That is used here; write it in the sensors file to settle it",
                source=table.sources[table.source[0]],
            )
        )
    return told


def _plain_reading(
    parts: Sequence[Reported], readings: Sequence[Reading], context: Context
) -> Reading | None:
    step = max(1, sum(len(part.table) for part in parts) // _SAMPLE_ROWS)
    misses = []
    for part in parts:
        table = part.table.take(slice(None, None, step))
        sample, expected = dataclasses.replace(part, table=table), context.predict(table)
        # A miss under the noise is no evidence for one reading against another.
        found = [np.abs(_values(sample, reading, expected) - expected) for reading in readings]
        misses.append(np.maximum(found, table.sigma))
    known = np.hstack(misses)
    known = known[:, np.isfinite(known).all(axis=0)]
    if not known.size:
        return None
    typical = np.median(known, axis=1)
    best, second = typical.argsort()[:2]
    return readings[best] if PLAINLY_BETTER * typical[best] < typical[second] else None


def _values(part: Reported, reading: Reading, expected: Floats | None) -> Floats:
    """Return a part's values in the table's convention, under one reading of them."""
    table, (convention, positive) = part.table, reading
    path, values = int(table.path[0]), table.value[:, 0]
    scale = reported_per_value(path, "path" if part.whole_path else convention)
    if table.observable[0] == Observable.RANGE_RATE:
        return values / (-scale if positive == "closing" and not part.whole_path else scale)
    delay_m = part.delay_m / reported_per_value(path, "path")
    if part.modulus_m and expected is not None:
        values = unwrapped(values, scale * (expected + delay_m), part.modulus_m)
    return values / scale - delay_m


def _converted(part: Reported, sensor: Sensor, context: Context) -> Measurements:
    table, observable = part.table, Observable(part.table.observable[0])
    if observable < Observable.RANGE:
        return table
    column, convention = "range_convention", sensor.range_convention
    if observable == Observable.RANGE_RATE:
        column, convention = "range_rate_convention", sensor.range_rate_convention or convention
    if convention is None and _is_open(part, observable):
        cause = f"No prior orbit shows whether {sensor.id} reports the whole path or half of it"
        remedy = f"Set {column} to path or half in the sensors file"
        everything = np.ones(len(table), dtype=np.bool_)
        return leave_out(table, everything, context.ledger, "CONVENTION_UNKNOWN", cause, remedy)

    reading: Reading = (convention or "path", sensor.range_rate_positive or "receding")
    expected = context.predict(table) if 0 < part.modulus_m < _NEVER_WRAPS_M else None
    values = _values(part, reading, expected)
    table = dataclasses.replace(table, value=np.column_stack([values, np.zeros_like(values)]))
    if expected is None:
        return table
    step_m = part.modulus_m / reported_per_value(int(table.path[0]), reading[0])
    return leave_out(
        table,
        ~(np.abs(values - expected) < step_m / 4),
        context.ledger,
        "RANGE_AMBIGUOUS",
        f"No prior orbit is within a quarter of RANGE_MODULUS of the ranges of {sensor.id}",
        "Give a better prior, or resolve the ambiguity at the sensor",
    )
