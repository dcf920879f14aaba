"""Tracks that are grossly off, and the slip of the pen or of the set-up that explains each.

A slip is undone on a few measurements of the track. It is named only if they then come close to
the prior orbit, so a track that is far off because the prior is stale goes on to the estimator.
"""

import dataclasses
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import erfa
import numpy as np

from orbfuse_ccsds import Problem
from orbfuse_fusion.arrays import Bools, Floats, Ints
from orbfuse_fusion.dynamics.environment import Environment
from orbfuse_fusion.earth.time import DAY_NS
from orbfuse_fusion.estimation.inputs import Prior
from orbfuse_fusion.exchange.ledger import Ledger
from orbfuse_fusion.exchange.tracking import prior_states
from orbfuse_fusion.measurements import model
from orbfuse_fusion.measurements.geometry import prepare
from orbfuse_fusion.measurements.sensors import Sensor
from orbfuse_fusion.measurements.table import Measurements, Observable, SignalPath, concatenate

_ROWS_A_TRACK = 5
# Of one sensor's tracks that are grossly off, this many are looked into.
_MOST_TRACKS, _MOST_OTHER_OBJECTS = 200, 50
# How far a usable prior may be off: at its epoch, and more with each day.
_PRIOR_ERROR_M, _PRIOR_ERROR_M_DAY = 50e3, 10e3
# A smaller miss is the estimator's to explain, unless the site's place does.
_GROSS_RAD, _LEAST_SITE_SLIP_M = math.radians(0.5), 20e3
# How much better the undone slip must fit. One number a time agrees by chance sooner than two.
_BETTER_ANGLES, _BETTER_OTHERS = 8.0, 20.0
_LOWEST_RAD = math.radians(-5.0)
# Each time zone, either way, and a date that is a day off.
_PART_HOURS = (3.5, 4.5, 5.5, 5.75, 6.5, 9.5, 10.5)
_HOURS = [sign * hours for hours in (*range(1, 15), *_PART_HOURS, 24) for sign in (1, -1)]


@dataclass(frozen=True, slots=True)
class _Slip:
    """Its texts name the ``{sensor}`` and the ``{object}``. ``undo`` returns corrected rows."""

    reason: str
    cause: str
    remedy: str
    undo: Callable[[Measurements], Measurements] = lambda table: table
    other: str = ""


_SITE_MISPLACED = "SITE_MISPLACED"
_BELOW_HORIZON = _Slip(
    "BELOW_HORIZON",
    "{sensor} reports {object} in a direction that was below its horizon",
    "Check the time tags, the site's place and the angles' units",
)
_NOT_RISEN = _Slip(
    "PRIOR_BELOW_HORIZON",
    "By its prior, {object} was below the horizon of {sensor} when it was tracked",
    "Check the time tags, the site's place, the object's name and the age of the prior",
)
_STUCK = _Slip(
    "FILL_VALUE",
    "A track of {object} from {sensor} repeats one value while the object moves on",
    "Leave out the records for which there was no signal",
)


def slipped_rows(
    table: Measurements,
    priors: Mapping[str, Prior],
    others: Callable[[], Mapping[str, Prior]],
    environment: Environment,
    ledger: Ledger,
) -> Bools:
    """Tell which rows belong to tracks with a gross slip, which the ledger then names.

    Args:
        others: Returns the priors of objects, besides those tracked, that a track may be of.
    """
    if not len(table):
        return np.zeros(0, dtype=np.bool_)
    sample = _sample(table)
    fit = _Fit(sample, priors, environment)
    found: dict[int, _Slip] = {}
    if len(doubtful := _first_of_each_sensor(sample, fit.tracks[fit.miss_m > _LEAST_SITE_SLIP_M])):
        found = _explained(
            sample.take(np.isin(sample.track, doubtful)), priors, others, environment
        )
    _drop_lone_site_slips(found, sample, fit)
    _extend_to_like_tracks(found, sample, fit)
    for tracks, slip in ((fit.is_stuck, _STUCK), (fit.seen_rad < _LOWEST_RAD, _BELOW_HORIZON)):
        found = dict.fromkeys(fit.tracks[tracks].tolist(), slip) | found
    counts = np.bincount(table.track)
    for track, row in zip(fit.tracks.tolist(), fit.first_rows.tolist(), strict=True):
        if track in found:
            ledger.leave_out(_problem(found[track], sample, row), int(counts[track]))
    for track in np.flatnonzero(fit.risen_rad < _LOWEST_RAD):
        if fit.tracks[track] not in found:
            ledger.warn(_problem(_NOT_RISEN, sample, int(fit.first_rows[track])))
    return np.isin(table.track, list(found))


def near_their_priors(
    table: Measurements, priors: Mapping[str, Prior], environment: Environment
) -> tuple[Ints, Bools]:
    """Return the start of each track, ascending, and whether its miss is less than gross."""
    fit = _Fit(_sample(table), priors, environment)
    starts = np.full(int(fit.tracks.max()) + 1, np.iinfo(np.int64).max)
    np.minimum.at(starts, table.track, table.tai_ns)
    order = np.argsort(starts[fit.tracks])
    return starts[fit.tracks][order], (fit.miss_m < fit.allowed_m)[order]


class _Fit:
    """How the sampled tracks agree with the priors. Each array has a value for each track.

    Attributes:
        miss_m: The median residual, as a distance at the object; NaN where no prior reaches.
        expected_m: How much of that an ordinary prior explains.
        allowed_m: The largest miss that is not gross.
        seen_rad: The highest elevation that the track's own angles give.
        risen_rad: The highest elevation that the prior gives.
    """

    def __init__(
        self, sample: Measurements, priors: Mapping[str, Prior], environment: Environment
    ) -> None:
        self.tracks, self.first_rows, self.counts = np.unique(
            sample.track, return_index=True, return_counts=True
        )
        self.has_angles = sample.is_angle[self.first_rows]
        geometry = prepare(sample, environment.earth)
        states = prior_states(sample, geometry.tai_ns, priors, environment)[0]
        known, offsets = np.isfinite(states[:, 0]), np.full((len(sample), 2), np.nan)
        offsets[known] = model.residuals(geometry.take(known), states[known])
        range_m = np.linalg.norm(states[:, :3] - geometry.site_m, axis=1)
        per_unit_m = np.where(sample.is_angle, range_m, 1.0)
        is_rate = sample.observable == Observable.RANGE_RATE
        per_unit_m[is_rate] = (range_m / np.linalg.norm(states[:, 3:], axis=1))[is_rate]
        self.miss_m = self._median(np.linalg.norm(offsets, axis=1) * per_unit_m)

        epochs = [priors[name].epoch_tai_ns if name in priors else 0 for name in sample.object_ids]
        days = np.abs(sample.tai_ns - np.array(epochs)[sample.object]) / DAY_NS
        self.expected_m = (_PRIOR_ERROR_M + _PRIOR_ERROR_M_DAY * days)[self.first_rows]
        self.allowed_m = np.maximum(self.expected_m, _GROSS_RAD * range_m[self.first_rows])

        sine = np.vecdot(erfa.s2c(*sample.value.T), geometry.up).clip(-1, 1)
        seen = np.where(sample.observable == Observable.AZEL, sample.value[:, 1], np.arcsin(sine))
        self.seen_rad = self._highest(np.where(sample.is_angle, seen, np.nan))
        self.risen_rad = self._highest(model.elevations(geometry, states))
        moved_m = self._spread(offsets[:, 0]) * per_unit_m[self.first_rows]
        is_constant = self._spread(sample.value[:, 0]) + self._spread(sample.value[:, 1]) == 0
        self.is_stuck = is_constant & (self.counts > 2) & (moved_m > self.allowed_m)

    def _highest(self, values: Floats) -> Floats:
        return np.asarray(np.maximum.reduceat(values, self.first_rows))

    def _spread(self, values: Floats) -> Floats:
        return self._highest(values) + self._highest(-values)

    def _median(self, values: Floats) -> Floats:
        order = np.lexsort((values, np.repeat(self.tracks, self.counts)))
        return np.asarray(values[order][self.first_rows + self.counts // 2])


def _sample(table: Measurements) -> Measurements:
    """Return a few rows of each track, in order: its angles if it has any, or else its ranges."""
    order = np.lexsort((table.tai_ns, table.observable, table.track))
    track, observable = table.track[order], table.observable[order]
    _, starts, members = np.unique(track, return_index=True, return_inverse=True)
    counts = np.bincount(members, observable == observable[starts][members])
    places = np.rint(np.outer(counts - 1, np.linspace(0, 1, _ROWS_A_TRACK))).astype(np.int64)
    return table.take(order[np.unique(starts[:, None] + places)])


def _first_of_each_sensor(sample: Measurements, tracks: Ints) -> Ints:
    sensors = sample.sensor[np.searchsorted(sample.track, tracks)]
    kept = [tracks[sensors == sensor][:_MOST_TRACKS] for sensor in np.unique(sensors)]
    return np.concatenate([tracks[:0], *kept])


def _explained(
    sample: Measurements,
    priors: Mapping[str, Prior],
    others: Callable[[], Mapping[str, Prior]],
    environment: Environment,
) -> dict[int, _Slip]:
    """Return the slip that fits each track best, of those that fit it plainly."""
    fit = _Fit(sample, priors, environment)
    is_gross = fit.miss_m > fit.allowed_m
    slips = list(_site_slips())
    may_apply = [np.ones_like(is_gross)] * len(slips)
    if is_gross.any():
        off = (sample.object_ids[index] for index in sample.object[fit.first_rows[is_gross]])
        priors = {**priors, **others()}
        names = list(dict.fromkeys([*off, *priors]))[:_MOST_OTHER_OBJECTS]
        every = tuple(dict.fromkeys([*sample.object_ids, *names]))
        sample = dataclasses.replace(sample, object_ids=every)
        slips += [*_time_slips(), *_angle_slips(), *_label_slips(sample, names)]
        may_apply += [is_gross] * (len(slips) - len(may_apply))
    misses_m = _misses_m(sample, slips, priors, environment)
    better = np.where(fit.has_angles, _BETTER_ANGLES, _BETTER_OTHERS)
    plain = np.array(may_apply) & (fit.counts >= np.where(fit.has_angles, 2, 3))
    plain &= misses_m < np.minimum(fit.expected_m, fit.miss_m / better)
    # In a crowded orbit some other object is always near, so another label must fit closely.
    relabels = np.array([[bool(slip.other)] for slip in slips])
    plain &= ~relabels | (misses_m < np.minimum(_PRIOR_ERROR_M, fit.miss_m / _BETTER_OTHERS))
    best = np.where(plain, misses_m, np.inf).argmin(axis=0)
    return {int(fit.tracks[at]): slips[best[at]] for at in np.flatnonzero(plain.any(axis=0))}


def _misses_m(
    sample: Measurements,
    slips: Sequence[_Slip],
    priors: Mapping[str, Prior],
    environment: Environment,
) -> Floats:
    """Return each track's miss with each slip undone, shape (slips, tracks)."""
    span, parts, sensors = int(sample.track.max()) + 1, [], list(sample.sensors)
    # One table holds them all, so that each prior is propagated once.
    for number, slip in enumerate(slips):
        part = slip.undo(sample)
        if part.sensors is not sample.sensors:
            moved = np.where(part.transmitter < 0, -1, part.transmitter + len(sensors))
            part = dataclasses.replace(part, sensor=part.sensor + len(sensors), transmitter=moved)
            sensors += part.sensors
        parts.append(dataclasses.replace(part, track=part.track + number * span))
    whole = dataclasses.replace(concatenate(parts), sensors=tuple(sensors))
    with np.errstate(all="ignore"):
        return _Fit(whole, priors, environment).miss_m.reshape(len(slips), -1)


def _drop_lone_site_slips(found: dict[int, _Slip], sample: Measurements, fit: _Fit) -> None:
    """A misplaced site spoils all its tracks, and one track that is not gross proves nothing."""
    sensors = sample.sensor[fit.first_rows]
    of_site = [track for track, slip in found.items() if slip.reason == _SITE_MISPLACED]
    named = np.isin(fit.tracks, of_site)
    for sensor in np.unique(sensors[named]):
        own = sensors == sensor
        count, gross = (own & named).sum(), (own & named & (fit.miss_m > fit.allowed_m)).any()
        if count <= (own & (fit.miss_m < _LEAST_SITE_SLIP_M)).sum() or (count < 2 and not gross):
            for track in fit.tracks[own & named].tolist():
                del found[track]


def _extend_to_like_tracks(found: dict[int, _Slip], sample: Measurements, fit: _Fit) -> None:
    """Give the slip of most of a sensor's gross tracks in one message to the rest of them."""
    groups = defaultdict(list)
    for at in np.flatnonzero(fit.miss_m > fit.allowed_m):
        row = fit.first_rows[at]
        groups[sample.sensor[row], sample.source[row]].append(int(fit.tracks[at]))
    for tracks in groups.values():
        named = Counter(found[t] for t in tracks if t in found and not found[t].other)
        for slip, count in named.most_common(1):
            if 2 * count >= min(len(tracks), _MOST_TRACKS):
                found.update({track: slip for track in tracks if track not in found})


def _site_slips() -> Iterator[_Slip]:
    def moved(place: Callable[[float, float], tuple[float, float]]) -> Any:
        def site(sensor: Sensor) -> Sensor:
            east = math.remainder(sensor.longitude_rad, math.tau)
            north, east = place(sensor.latitude_rad, east)
            return dataclasses.replace(sensor, latitude_rad=north, longitude_rad=east)

        return lambda table: dataclasses.replace(table, sensors=tuple(map(site, table.sensors)))

    for fault, remedy, place in (
        ("longitude has the wrong sign", "Count it east: west is negative", lambda n, e: (n, -e)),
        ("latitude has the wrong sign", "Count it north: south is negative", lambda n, e: (-n, e)),
        ("latitude and longitude both have the wrong sign", "Reverse them", lambda n, e: (-n, -e)),
        ("latitude and longitude are swapped", "Swap them", lambda n, e: (e, n)),
    ):
        cause = f"The tracks of {{sensor}} fit the orbit only if its {fault}"
        yield _Slip(_SITE_MISPLACED, cause, f"{remedy} in the sensors file", moved(place))


def _time_slips() -> Iterator[_Slip]:
    def shifted(hours: float) -> Any:
        shift_ns = round(hours * 3600e9)
        return lambda table: dataclasses.replace(table, tai_ns=table.tai_ns - shift_ns)

    for hours in _HOURS:
        size = f"{abs(hours):g} hour{'' if abs(hours) == 1 else 's'}"
        why = "the date is wrong" if abs(hours) == 24 else "they are in a local time zone"
        cause = (
            f"The time tags of {{sensor}} are {size} {'ahead of' if hours > 0 else 'behind'} UTC"
        )
        yield _Slip("TIME_ZONE", f"{cause}, as when {why}", "Write them in UTC", shifted(hours))


def _angle_slips() -> Iterator[_Slip]:
    def changed(change: Callable[[Floats], Floats], *kinds: Observable) -> Any:
        def undo(table: Measurements) -> Measurements:
            rows = np.isin(table.observable, kinds)[:, None]
            return dataclasses.replace(
                table, value=np.where(rows, change(table.value), table.value)
            )

        return undo

    def other_kind(table: Measurements) -> Measurements:
        other = Observable.RADEC + Observable.AZEL - table.observable
        path = np.where(table.is_angle, SignalPath.DOWNLINK, table.path)
        observable = np.where(table.is_angle, other, table.observable)
        return dataclasses.replace(table, observable=observable, path=path)

    def signed(angles: Floats) -> Floats:
        return np.asarray((angles + np.pi) % math.tau - np.pi)

    sky, ground = Observable.RADEC, Observable.AZEL
    for fault, remedy, undo in (
        ("right ascension in hours", "Multiply it by 15", changed(lambda a: a * [15, 1], sky)),
        (
            "angles in radians",
            "Write degrees",
            changed(lambda a: np.degrees(signed(a)), sky, ground),
        ),
        ("its two angles swapped", "Swap them", changed(lambda a: a[:, ::-1], sky, ground)),
        ("declination with the wrong sign", "Reverse it", changed(lambda a: a * [1, -1], sky)),
        ("azimuth from the south", "Add 180°", changed(lambda a: np.add(a, [np.pi, 0]), ground)),
        ("azimuth westwards", "Count it through east", changed(lambda a: a * [-1, 1], ground)),
        (
            "zenith distance for elevation",
            "Take it from 90°",
            changed(lambda a: a * [1, -1] + [0, np.pi / 2], ground),
        ),
        ("RADEC as AZEL, or the reverse", "Correct ANGLE_TYPE", other_kind),
    ):
        yield _Slip("ANGLES_MISWRITTEN", f"{{sensor}} gives {fault}", remedy, undo)


def _label_slips(sample: Measurements, names: Sequence[str]) -> Iterator[_Slip]:
    def relabelled(number: int) -> Any:
        return lambda table: dataclasses.replace(table, object=np.full(len(table), number))

    cause = "A track that {sensor} labels {object} is of {other}, as when labels are swapped"
    remedy = "Correct the label; `orbfuse associate` tells the object of every track"
    for name in names:
        yield _Slip("LABEL_WRONG", cause, remedy, relabelled(sample.object_ids.index(name)), name)


def _problem(slip: _Slip, sample: Measurements, row: int) -> Problem:
    sensor_id, name = sample.sensors[sample.sensor[row]].id, sample.object_ids[sample.object[row]]
    return Problem(
        reason=slip.reason,
        cause=slip.cause.format(sensor=sensor_id, object=name, other=slip.other),
        remedy=slip.remedy,
        source=sample.sources[sample.source[row]],
        line=int(sample.line[row]) or None,
        object_id=name if "{object}" in slip.cause else None,
        sensor_id=sensor_id,
    )
