"""What is known of the sensors: before a run of an estimator, and after it."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Literal, Self

import numpy as np
from scipy.linalg import block_diag

from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.earth.time import DAY_NS
from orbfuse_fusion.estimation.bias_plan import plan_biases
from orbfuse_fusion.estimation.problem.noise import SensorNoise
from orbfuse_fusion.estimation.problem.settings import FilterSettings
from orbfuse_fusion.measurements.biases import ACTS_ON, BIASES, known_biases, present_biases
from orbfuse_fusion.measurements.sensors import BiasKind, BiasMode
from orbfuse_fusion.measurements.table import Measurements, Observable

EVER = -(2**62)
_MOST_STAIRS, _SHORTEST_STAIR_NS = 24, 600 * 10**9
# So much of each stair is its own, which keeps the covariance of a straight drift regular.
_STAIR_SHARE = 0.1

# Why a bias is not as declared: it was beyond its sigma, it stepped, it drifts, the settings let
# it wander, or it may have changed, as well as an object may have manoeuvred.
Change = Literal["", "offset", "step", "drift", "wander", "doubt"]


@dataclass(frozen=True, slots=True, kw_only=True)
class Bias:
    """One bias of one sensor, from a time tag until its next change, in SI units.

    A bias that drifts is a staircase of these.
    """

    sensor: str
    kind: BiasKind
    mode: BiasMode
    value: float
    start_tai_ns: int = EVER
    change: Change = ""

    @property
    def key(self) -> tuple[str, BiasKind, int]:
        """What tells it from every other bias."""
        return self.sensor, self.kind, self.start_tai_ns


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Calibration:
    """The sensors' biases with their joint covariance, and their noise.

    Attributes:
        covariance: By ``biases``. An ignored bias has none.
        group: The objects whose measurements went into it.
    """

    biases: tuple[Bias, ...] = ()
    covariance: Floats
    noises: tuple[SensorNoise, ...] = ()
    group: tuple[str, ...] = ()

    @classmethod
    def declared(
        cls, table: Measurements, referenced: Collection[str], settings: FilterSettings
    ) -> Self:
        """Return what the sensors file and the settings say of the sensors in a table."""
        plan = plan_biases(table, referenced)
        pairs = sorted(np.argwhere(plan.present).tolist(), key=lambda p: table.sensors[p[0]].id)
        biases = tuple(
            Bias(
                sensor=table.sensors[sensor].id,
                kind=BiasKind(kind),
                mode=plan.mode(sensor, kind),
                value=float(plan.values[sensor, kind]),
            )
            for sensor, kind in pairs
        )
        sigmas = plan.sigmas * (plan.estimated | plan.considered)
        rows_of = rows_by_sensor(table)
        noises = tuple(
            SensorNoise.declared_for(table.take(rows), Observable(observable))
            for rows in rows_of.values()
            for observable in np.unique(table.observable[rows])
        )
        variances = [sigmas[sensor, kind] ** 2 for sensor, kind in pairs]
        found = cls(biases=biases, covariance=np.diag(variances), noises=noises)
        for bias in biases:
            stem, unit, size = (about := BIASES[bias.kind]).stem, about.unit, about.size
            key = f"{stem.replace('_1', '').replace('_2', '')}_{unit}"
            daily = getattr(settings.drift.get(bias.sensor), key, 0.0) * size
            if daily and bias.mode != "ignore":
                starts = stair_starts(table.tai_ns[rows_of[bias.sensor]])
                days = (starts[1:] - starts[0]) / DAY_NS
                walk = daily**2 * np.minimum.outer(days, days)
                found = found.changed(bias.sensor, bias.kind, "wander", starts[1:], 0 * days, walk)
        return found

    @property
    def values(self) -> Floats:
        """The value of each bias."""
        return np.array([bias.value for bias in self.biases], dtype=np.float64)

    @property
    def sigmas(self) -> Floats:
        """The sigma of each bias."""
        return np.sqrt(np.abs(np.diag(self.covariance)))

    def places(self, sensor: str, kind: BiasKind) -> list[int]:
        """Return where one kind of bias of one sensor stands, from its first value to its last."""
        own = (p for p, bias in enumerate(self.biases) if bias.key[:2] == (sensor, kind))
        return sorted(own, key=lambda place: self.biases[place].start_tai_ns)

    def take(self, places: Sequence[int]) -> Self:
        """Return some of the biases."""
        chosen = np.array(places, dtype=np.int64)
        biases = tuple(self.biases[place] for place in places)
        return replace(self, biases=biases, covariance=self.covariance[np.ix_(chosen, chosen)])

    def covers(self, table: Measurements) -> bool:
        """Tell whether this has every bias and noise that a table would declare."""
        ids = [sensor.id for sensor in table.sensors]
        kinds = {
            (ids[sensor], kind) for sensor, kind in np.argwhere(present_biases(table)).tolist()
        }
        seen = zip(map(ids.__getitem__, table.sensor), table.observable.tolist(), strict=True)
        has_noises = set(seen) <= {noise.key for noise in self.noises}
        return has_noises and kinds <= {(bias.sensor, bias.kind) for bias in self.biases}

    def completed(self, other: Self) -> Self:
        """Return this, and the other's biases and noises of every kind that this lacks."""
        held = {bias.key[:2] for bias in self.biases}
        new = other.take([p for p, bias in enumerate(other.biases) if bias.key[:2] not in held])
        size, known = len(self.biases) + len(new.biases), {noise.key for noise in self.noises}
        return replace(
            self,
            biases=(*self.biases, *new.biases),
            covariance=block_diag(self.covariance, new.covariance)[:size, :size],
            noises=(*self.noises, *(noise for noise in other.noises if noise.key not in known)),
        )

    def as_considered(self) -> Self:
        """Return this for an estimator that leaves the biases as they are."""
        biases = (replace(b, mode="consider") if b.mode == "estimate" else b for b in self.biases)
        return replace(self, biases=tuple(biases))

    def changed(
        self,
        sensor: str,
        kind: BiasKind,
        change: Change,
        starts_tai_ns: Ints,
        values: Floats,
        covariance: Floats,
    ) -> Self:
        """Return this with unknown amounts added to one bias, each from its start to the next's.

        Args:
            values: The means of those amounts, shape (k,).
            covariance: Theirs, shape (k, k).
        """
        own, known = self.places(sensor, kind), self
        if not own:
            new = Bias(sensor=sensor, kind=kind, mode="ignore", value=0.0)
            known = self.completed(type(self)(biases=(new,), covariance=np.zeros((1, 1))))
            own = [len(self.biases)]
        biases, sources = list(known.biases), list(range(len(known.biases)))
        old_starts = [biases[place].start_tai_ns for place in own]
        for start in starts_tai_ns.tolist():
            if start not in old_starts:
                sources.append(own[int(np.searchsorted(old_starts, start)) - 1])
                biases.append(replace(biases[sources[-1]], start_tai_ns=start))
        adding = np.zeros((len(biases), len(values)))
        for place, bias in enumerate(biases):
            which = int(np.searchsorted(starts_tai_ns, bias.start_tai_ns, "right")) - 1
            if bias.key[:2] == (sensor, kind) and which >= 0:
                adding[place, which] = 1.0
                # A doubt takes nothing from a change that has been proved.
                is_new = bias.start_tai_ns in starts_tai_ns and not (
                    change == "doubt" and bias.change and place < len(known.biases)
                )
                biases[place] = replace(
                    bias,
                    mode=bias.mode
                    if change in ("wander", "doubt") and bias.mode != "ignore"
                    else "estimate",
                    value=bias.value + float(values[which]),
                    change=change if is_new else bias.change,
                )
        joined = known.covariance[np.ix_(sources, sources)] + adding @ covariance @ adding.T
        return replace(self, biases=tuple(biases), covariance=joined)

    def locate(self, table: Measurements) -> tuple[Ints, Floats]:
        """Return each row's biases: their places, or -1, and their values; shapes (n, kinds)."""
        values = known_biases(table)[table.sensor]
        places, rows_of = np.full(values.shape, -1), rows_by_sensor(table)
        for place in sorted(range(len(self.biases)), key=lambda p: self.biases[p].start_tai_ns):
            bias = self.biases[place]
            if (rows := rows_of.get(bias.sensor)) is not None:
                rows = rows[np.searchsorted(table.tai_ns[rows], bias.start_tai_ns) :]
                places[rows, bias.kind], values[rows, bias.kind] = place, bias.value
        return np.where(ACTS_ON[table.observable], places, -1), values

    def moved_sigmas(self, older: Self) -> dict[str, float]:
        """Return how far each sensor's biases have moved, in the older calibration's sigmas.

        A change of sigma or of noise counts as a move, and a change of mode or steps as infinite.
        """
        was = {bias.key: (bias, s) for bias, s in zip(older.biases, older.sigmas, strict=True)}
        moves: dict[str, float] = {}
        for bias, sigma in zip(self.biases, self.sigmas, strict=True):
            old, old_sigma = was.pop(bias.key, (None, 0.0))
            move = math.inf
            if old is not None and old.mode == bias.mode:
                change = max(abs(bias.value - old.value), abs(sigma - old_sigma))
                move = change / old_sigma if old_sigma else math.inf if change else 0.0
            moves[bias.sensor] = max(moves.get(bias.sensor, 0.0), float(move))
        before = {noise.key: noise for noise in older.noises}
        for noise in self.noises:
            move = noise.moved(before[noise.key]) if noise.key in before else math.inf
            moves[noise.sensor] = max(moves.get(noise.sensor, 0.0), move)
        return moves | {key[0]: math.inf for key in was}

    def to_json(self) -> dict[str, Any]:
        """Return plain JSON values."""
        return {
            "biases": [asdict(bias) | {"kind": bias.kind.name} for bias in self.biases],
            "covariance": self.covariance.tolist(),
            "noises": [asdict(n) | {"observable": n.observable.name} for n in self.noises],
            "group": list(self.group),
        }

    @classmethod
    def from_json(cls, values: Mapping[str, Any]) -> Self:
        """Read what `to_json` gave, in this or any earlier release."""
        biases, sources = [], []
        for place, stored in enumerate(values["biases"]):
            change = "step" if stored["start_tai_ns"] > EVER else ""
            bias = Bias(
                **{name: stored[name] for name in ("sensor", "mode", "value", "start_tai_ns")},
                kind=BiasKind[stored["kind"]],
                change=stored.get("change", "offset" if stored.get("promoted") else change),
            )
            # Release 1 kept a drift as a course of values.
            course = dict(stored.get("course", ()))
            stairs = [
                replace(bias, start_tai_ns=t, value=v, change="drift") for t, v in course.items()
            ]
            if stairs:
                bias, stairs = replace(bias, value=stairs[0].value), stairs[1:]
            biases += [bias, *stairs]
            sources += [place] * (1 + len(stairs))
        size = len(values["biases"])
        covariance = np.array(values["covariance"], dtype=np.float64).reshape(size, size)
        covariance = covariance[sources][:, sources]
        uncertain = np.array([bias.mode != "ignore" for bias in biases], dtype=np.bool_)
        noises = (
            SensorNoise(
                **n | {"observable": Observable[n["observable"]], "levels": (*n["levels"],)}
            )
            for n in values.get("noises", ())
        )
        return cls(
            biases=tuple(biases),
            covariance=covariance * np.outer(uncertain, uncertain),
            noises=tuple(noises),
            group=tuple(values["group"]),
        )


def stair_starts(tai_ns: Ints, most: int = _MOST_STAIRS) -> Ints:
    """Return some of a sensor's time tags, evenly spread, at which to let its biases change."""
    times = np.unique(tai_ns)
    width_ns = max(int(times[-1] - times[0]) // most + 1, _SHORTEST_STAIR_NS)
    # A stair begins after the longest silence in its stretch, and so between two tracks.
    gaps, stretch = np.diff(times, prepend=EVER), (times - times[0]) // width_ns
    order = np.lexsort((-gaps, stretch))
    return np.asarray(times[order[np.unique(stretch[order], return_index=True)[1]]])


def drift_covariance(starts_tai_ns: Ints, daily_sigma: float) -> Floats:
    """Return the covariance of the stairs after the first, for a drift that is nearly steady."""
    days = (starts_tai_ns[1:] - starts_tai_ns[0]) / DAY_NS
    walk = _STAIR_SHARE**2 * days[-1] * np.minimum.outer(days, days)
    return np.asarray(daily_sigma**2 * (np.outer(days, days) + walk))


def rows_by_sensor(table: Measurements) -> dict[str, Ints]:
    """Return the rows of each sensor that has any, in time order, by sorted id."""
    order = np.lexsort((table.tai_ns, table.sensor))
    sensors, starts = np.unique(table.sensor[order], return_index=True)
    groups = zip(sensors, np.split(order, starts[1:]), strict=False)
    found = {table.sensors[sensor].id: rows for sensor, rows in groups}
    return {name: found[name] for name in sorted(found)}
