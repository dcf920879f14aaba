"""Normalisation: tracking messages and the sensors become one measurement table."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from orbfuse_ccsds import OrbfuseError, Problem, Tdm
from orbfuse_fusion.arrays import Bools, Floats, Ints
from orbfuse_fusion.dynamics.environment import Environment
from orbfuse_fusion.earth.constants import EARTH_GM_M3_S2, EARTH_RADIUS_M
from orbfuse_fusion.earth.time import DAY_NS
from orbfuse_fusion.estimation.inputs import Prior
from orbfuse_fusion.estimation.priors import prior_trajectory
from orbfuse_fusion.exchange.batches import Batch, Sorter, Waiting
from orbfuse_fusion.exchange.catalogue import Catalogue
from orbfuse_fusion.exchange.conventions import normalised
from orbfuse_fusion.exchange.ledger import Ledger
from orbfuse_fusion.exchange.observables import Context, Converter, leave_out
from orbfuse_fusion.exchange.sensor_periods import by_period
from orbfuse_fusion.exchange.settings import TrackingSettings
from orbfuse_fusion.measurements import model
from orbfuse_fusion.measurements.geometry import prepare
from orbfuse_fusion.measurements.sensors import Sensor
from orbfuse_fusion.measurements.table import Measurements, Observable, SignalPath, concatenate

# The limits leave room for a doubled value, so that its cause can still be named.
_LOWEST_ELEVATION_RAD = np.radians(-10.0)
_RANGE_M = (1e3, 3e9)
_MOST_RATE_M_S = 30e3
_MOST_RANGE_OVER_APOGEE = 4.0
MOST_YEARS_FROM_PRIOR = 3
# Two encodings of one measurement differ by no more than their rounding.
_SAME_TIME_NS, _SAME_VALUE_SIGMAS, _SAME_COLOUR_M = 1_000, 0.2, 10e-9


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Tracking:
    """Normalised measurements, and the orbits of their objects.

    Attributes:
        table: Sorted by object, time, sensor and observable, whatever the order of the messages.
        held_out: Which rows came from the messages that are held out.
        priors: By object id.
        faults: For each object that has no usable prior, why.
    """

    table: Measurements
    held_out: Bools
    priors: dict[str, Prior]
    faults: dict[str, Problem]
    waiting: tuple[Waiting, ...]


def normalise(
    tracking: Sequence[Tdm],
    holdout: Sequence[Tdm],
    sensors: Sequence[Sensor],
    catalogue: Catalogue,
    environment: Environment,
    settings: TrackingSettings,
    ledger: Ledger,
    *,
    with_probation: bool = True,
) -> Tracking:
    """Return every usable measurement once. The ledger accounts for all the rest.

    Args:
        with_probation: If false, the sensors on probation are left out, before a prior is chosen.
    """
    sensors = sorted(sensors, key=lambda sensor: sensor.id)
    sorter = Sorter(sensors, catalogue, ledger)
    for messages in (tracking, holdout):
        for tdm in sorted(messages, key=lambda message: message.source):
            sorter.add(tdm)
    sensors, batches = by_period(sensors, list(sorter.batches()), ledger)
    object_ids = tuple(sorter.object_ids)
    if not with_probation:
        batches = [batch for batch in batches if not sensors[batch.sensor].probation]
    priors, faults = {}, dict(sorter.missing)
    for object_id, span in zip(object_ids, _spans(batches, object_ids, len(tracking)), strict=True):
        try:
            if object_id not in faults:
                priors[object_id] = catalogue.prior(object_id, span)
        except OrbfuseError as error:
            faults[object_id] = dataclasses.replace(error.problem, object_id=object_id)

    epochs_ns = np.array(
        [priors[name].epoch_tai_ns if name in priors else np.nan for name in object_ids]
    )
    context = Context(
        object_ids=object_ids,
        sensors=tuple(sensors),
        sources=tuple(sorter.sources),
        earth=environment.earth,
        predict=partial(expected_values, priors, environment),
        ledger=ledger,
    )
    parts = [
        dataclasses.replace(part, table=_timely(part.table, epochs_ns, ledger))
        for batch in batches
        for part in Converter(batch, context).rows()
    ]
    with np.errstate(all="ignore"):
        tables, told = normalised(parts, context)
    empty = Measurements.build(
        object_ids=object_ids,
        sensors=told,
        sources=context.sources,
        tai_ns=[],
        observable=0,
        sigma=1,
    )
    table = _physical(concatenate([empty, *tables]), priors, ledger)
    table = _each_once(_in_order_of_id(table), len(tracking), ledger)
    table = _with_tracks(table, settings.track_gap_s)
    table = table.take(np.lexsort((table.observable, table.sensor, table.tai_ns, table.object)))
    return Tracking(
        table=table,
        held_out=table.source >= len(tracking),
        priors=priors,
        faults=faults,
        waiting=tuple(sorter.waiting),
    )


def prior_states(
    table: Measurements, tai_ns: Ints, priors: Mapping[str, Prior], environment: Environment
) -> tuple[Floats, dict[str, Problem]]:
    """Return the priors' GCRF states for each row, NaN if there is none, and why any failed."""
    states, faults = np.full((len(table), 6), np.nan), {}
    for object_id, rows in table.rows_by_object().items():
        if prior := priors.get(object_id):
            times = tai_ns[rows]
            try:
                orbit = prior_trajectory(prior, environment, int(times.min()), int(times.max()))
                states[rows] = orbit.states(times)
            except OrbfuseError as error:
                faults[object_id] = dataclasses.replace(error.problem, source=prior.source)
    return states, faults


def expected_values(
    priors: Mapping[str, Prior], environment: Environment, table: Measurements
) -> Floats:
    """Return what the priors give for each row's first component; NaN where none reaches."""
    geometry = prepare(table, environment.earth)
    states, _ = prior_states(table, geometry.tai_ns, priors, environment)
    expected, known = np.full(len(table), np.nan), np.isfinite(states[:, 0])
    expected[known] = model.predict(geometry.take(known), states[known])[:, 0]
    return expected


def _spans(
    batches: Sequence[Batch], object_ids: Sequence[str], fitted_sources: int
) -> list[tuple[int, int] | None]:
    """Return the first and last time of each object's records that are not held out."""
    first = np.full(len(object_ids), np.iinfo(np.int64).max)
    last = -first
    for batch in batches:
        fitted = batch.source < fitted_sources
        np.minimum.at(first, batch.object[fitted], batch.tai_ns[fitted])
        np.maximum.at(last, batch.object[fitted], batch.tai_ns[fitted])
    spans = zip(first.tolist(), last.tolist(), strict=True)
    return [span if span[0] <= span[1] else None for span in spans]


def _timely(table: Measurements, epochs_ns: Floats, ledger: Ledger) -> Measurements:
    """Leave out what no prior can be carried to, as happens when a year is mistyped."""
    years = np.abs(table.tai_ns - epochs_ns[table.object]) / (365.25 * DAY_NS)
    cause = f"Measurements lie more than {MOST_YEARS_FROM_PRIOR} years from their object's prior"
    remedy = "Check the year, or give a nearer prior"
    return leave_out(table, years > MOST_YEARS_FROM_PRIOR, ledger, "PRIOR_TOO_FAR", cause, remedy)


def _physical(table: Measurements, priors: Mapping[str, Prior], ledger: Ledger) -> Measurements:
    """Leave out what no object near the Earth, or not this one, can show."""
    farthest_m = np.array([_farthest_m(priors.get(name)) for name in table.object_ids])
    checks = (
        (
            Observable.RADEC,
            "A declination lies beyond a pole",
            "Write right ascension as ANGLE_1 and declination as ANGLE_2, in degrees",
        ),
        (
            Observable.AZEL,
            "An elevation lies far below the horizon",
            "Write azimuth as ANGLE_1 and elevation as ANGLE_2, in degrees",
        ),
        (
            Observable.RANGE,
            "A range is far too long or too short for the object's orbit",
            "Write RANGE in km, or in seconds with RANGE_UNITS = s",
        ),
        (
            Observable.RANGE_RATE,
            "A range rate is faster than any Earth orbit",
            "Write Doppler in km/s; for frequencies, check FREQ_OFFSET, the carrier and TURNAROUND",
        ),
    )
    for observable, cause, remedy in checks:
        size = table.value[:, 0] / np.where(table.path == SignalPath.BISTATIC, 2, 1)
        sound = np.isfinite(table.value).all(axis=1)
        if observable == Observable.AZEL:
            sound &= table.value[:, 1] > _LOWEST_ELEVATION_RAD
        elif observable == Observable.RANGE:
            sound &= (size > _RANGE_M[0]) & (size < farthest_m[table.object])
        elif observable == Observable.RANGE_RATE:
            sound &= np.abs(size) < _MOST_RATE_M_S
        absurd = (table.observable == observable) & ~sound
        table = leave_out(table, absurd, ledger, "VALUE_UNPHYSICAL", cause, remedy)
    return table


def _farthest_m(prior: Prior | None) -> float:
    if prior is None or prior.body.manoeuvres:
        return _RANGE_M[1]
    position, velocity = prior.state[:3], prior.state[3:]
    per_axis = 2 / math.sqrt(position @ position) - velocity @ velocity / EARTH_GM_M3_S2
    # The major axis bounds the apogee.
    apogee_m = 2 / per_axis - EARTH_RADIUS_M if per_axis > 0 else math.inf
    return float(min(_MOST_RANGE_OVER_APOGEE * (apogee_m + EARTH_RADIUS_M), _RANGE_M[1]))


def _in_order_of_id(table: Measurements) -> Measurements:
    """Number the objects by their ids, so that the order of the messages leaves no trace."""
    ids = table.object_ids
    order = sorted(range(len(ids)), key=lambda index: (len(ids[index]), ids[index]))
    numbers = np.argsort(order).astype(np.int64)
    return dataclasses.replace(
        table, object_ids=tuple(ids[index] for index in order), object=numbers[table.object]
    )


def _each_once(table: Measurements, fitted_sources: int, ledger: Ledger) -> Measurements:
    """Keep one copy of a measurement that came twice: the one held out, if one is."""

    def kind(of: Measurements) -> Ints:
        return np.stack([of.path, of.transmitter, of.observable, of.sensor, of.object])

    table = table.take(np.lexsort((*table.value.T, table.tai_ns, *kind(table))))
    together = ~np.diff(kind(table), axis=1).any(axis=0) & (np.diff(table.tai_ns) <= _SAME_TIME_NS)
    together &= ~(np.abs(np.diff(table.wavelength_m)) > _SAME_COLOUR_M)
    if not together.any():
        return table
    apart = np.diff(table.value, axis=0)
    angular = table.is_angle[1:]
    apart[angular, 0] = np.sin(apart[angular, 0] / 2) * 2 * np.cos(table.value[1:][angular, 1])
    same = together & (np.abs(apart).max(axis=1) <= _SAME_VALUE_SIGMAS * table.sigma[1:])
    if len(differing := np.flatnonzero(together & ~same & (np.diff(table.source) != 0))):
        one, other = differing[0], differing[0] + 1
        ledger.warn(
            Problem(
                reason="MEASUREMENTS_DIFFER",
                cause=(
                    f"{len(differing)} measurements share their sensor, object and time with one "
                    f"of another value, as in {table.sources[table.source[other]]}; all are used"
                ),
                remedy="If one file is a new reduction of the other, give only that one",
                source=table.sources[table.source[one]],
                line=int(table.line[one]) or None,
            )
        )

    copies, held = np.append(0, np.cumsum(~same)), table.source >= fitted_sources
    order = np.lexsort((~held, copies))
    table, held = table.take(order), held[order]
    repeated = np.append(False, same)
    withheld = repeated & ~held & held[np.searchsorted(copies, copies)]
    cause = "Measurements that are held out also stand in the tracking, and stay out of the fit"
    table = leave_out(table, withheld, ledger, "HELD_OUT", cause, "")
    cause = "Measurements that were given more than once are counted once"
    return leave_out(table, repeated[~withheld], ledger, "DUPLICATE", cause, "")


def _with_tracks(table: Measurements, gap_s: float) -> Measurements:
    order = np.lexsort((table.tai_ns, table.sensor, table.object))
    starts = np.diff(table.tai_ns[order]) > gap_s * 1e9
    starts |= (np.diff(table.sensor[order]) != 0) | (np.diff(table.object[order]) != 0)
    track = np.zeros(len(table), dtype=np.int64)
    track[order[1:]] = np.cumsum(starts)
    return dataclasses.replace(table, track=track)
