"""The causes of a misfit that lie with a sensor: a bias's offset, step or drift, or a wrong site.

They compete with what the objects' own findings and the sensor's learned noise already explain.
So each is scored on the model as it stands, and again with those explanations taken out, at the
price of all that they had gained.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.earth.time import DAY_NS
from orbfuse_fusion.estimation.diagnosis.bayes_factors import ladder, log_sum
from orbfuse_fusion.estimation.diagnosis.explanation import Explanation
from orbfuse_fusion.estimation.numerical.smoother import Gaussian
from orbfuse_fusion.estimation.problem.calibration import (
    EVER,
    Calibration,
    Change,
    drift_covariance,
    stair_starts,
)
from orbfuse_fusion.estimation.problem.settings import Options
from orbfuse_fusion.measurements.biases import BIASES, SITE_KINDS, time_scale_slips_s
from orbfuse_fusion.measurements.sensors import BiasKind
from orbfuse_fusion.measurements.table import Observable

_MOST_LOOKS = 8
_MOST_EDGES = 20
# What is found gets a sigma of this many times its size.
_WIDENING = 2.0
_LEAST_SITE_ERROR_M = 10.0
# A hypothesis that leaves one object this much less probable does not explain that object.
_UNEXPLAINED = 25.0
# A hypothesis counts once the data multiply its odds by this. Until then a bias's sigma covers it.
_FAVOURED = 3.0
# Of a clock's faults, this share are a wrong time scale or a wrong second, to within this.
_SLIP_SHARE, _SLIP_SIGMA_S = 0.5, 0.02
# Angles that are measured against stars have faults this much more seldom than those of a mount.
# That decides where a clock has the same effect, as on a geostationary object.
_ON_STARS_SHARE = 0.1
_ALWAYS = np.array([[EVER]])


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Fault:
    """A hypothesis about one sensor.

    Attributes:
        sizes: Of each of its kinds; for a drift, a day.
        starts: The time tag of a step, or those of the stairs of a drift.
        log_odds: Against the explanations as they stand.
        log_prior: Such that its odds are the gain in evidence under `applied`, plus this.
    """

    sensor: str
    kinds: tuple[BiasKind, ...]
    change: Change
    sizes: Floats
    starts: Ints
    log_odds: float
    log_prior: float

    def applied(self, calibration: Calibration, probability: float = 1.0) -> Calibration:
        """Return a calibration that has it; or, at a lesser probability, that allows for it."""
        sigma, is_sure = float(np.linalg.norm(self.sizes)), probability == 1
        sigma *= _WIDENING if is_sure else math.sqrt(probability)
        starts, shape, covariance = self.starts, np.ones(1), np.array([[sigma**2]])
        if self.change == "drift":
            starts, shape = starts[1:], (starts[1:] - starts[0]) / DAY_NS
            covariance = drift_covariance(self.starts, sigma)
        for kind, size in zip(self.kinds, self.sizes * is_sure, strict=True):
            change = self.change if is_sure else "doubt"
            calibration = calibration.changed(
                self.sensor, kind, change, starts, size * shape, covariance
            )
        return calibration


class Witness(NamedTuple):
    """One object that a sensor has seen, and where its biases lie among the calibration's."""

    explanation: Explanation
    places: Ints


class _Evidence(NamedTuple):
    """Normal equations on all the biases and a sensor's stairs, and the rest of a log posterior."""

    normal: Floats
    constant: float

    def plus(self, other: "_Evidence", sign: float = 1.0) -> "_Evidence":
        return _Evidence(self.normal + sign * other.normal, self.constant + sign * other.constant)


class _Sizes(NamedTuple):
    """How large a fault may be, as a mixture of Gaussians."""

    means: Floats
    sigmas: Floats
    shares: Floats

    @classmethod
    def between(cls, least: float, most: float) -> "_Sizes":
        sigmas = ladder(least, most)
        return cls(0 * sigmas, sigmas, np.full(len(sigmas), 1 / len(sigmas)))

    def with_slips(self, tai_ns: int) -> "_Sizes":
        slips_s = np.outer([1, -1], [1, *time_scale_slips_s(tai_ns)]).ravel()
        ones = np.ones(len(slips_s))
        return _Sizes(
            np.append(self.means, slips_s),
            np.append(self.sigmas, _SLIP_SIGMA_S * ones),
            np.append((1 - _SLIP_SHARE) * self.shares, _SLIP_SHARE * ones / len(ones)),
        )


class _Family(NamedTuple):
    """Hypotheses that differ only in their times: the `Fault.starts` and the chance of each."""

    kinds: tuple[BiasKind, ...]
    change: Change
    starts: Ints
    chances: Floats
    sizes: _Sizes


def as_if_blameless(explanation: Explanation, sensor: str | None) -> Explanation:
    """Return an explanation without all that a fault of one sensor, or of any, could cause."""
    equations = explanation.model.equations
    own = [place for place, key in enumerate(equations.sources) if sensor in (key[0], None)]
    pieces = set(equations.piece[np.isin(equations.source, own)].tolist())
    # All objects are cleared at once for all sensors, so a prior that is truly wrong must stay so.
    kept = ("rough", "blunder") if sensor else ("rough", "blunder", "prior")
    gone = [
        finding
        for finding in explanation.findings
        if finding.piece in pieces or finding.cause not in kept
    ]
    raised = {
        name for name, level in explanation.levels.items() if level.sum() > (name != "repeated")
    }
    if not (gone or raised):
        return explanation
    return replace(
        explanation.without(*gone),
        levels={name: level for name, level in explanation.levels.items() if name not in raised},
        habit_priors={
            name: math.log(0.5) if name in raised else prior
            for name, prior in explanation.habit_priors.items()
        },
    )


class Inquiry:
    """The hypotheses about one sensor.

    Args:
        typical: The usual sigma of each kind of bias that acts on its measurements.
        known: The biases, given every object that is no witness.
    """

    def __init__(
        self, sensor: str, typical: dict[BiasKind, float], known: Gaussian, options: Options
    ) -> None:
        self._sensor, self._typical, self._known, self._options = sensor, typical, known, options
        self._kinds = [kind for kind in typical if kind not in SITE_KINDS]
        self._is_on_stars = False

    def best(self, witnesses: Sequence[Witness], standing: float) -> Fault | None:
        """Return the likeliest fault, given the log posterior of the explanations as they stand."""
        sources = {key for w in witnesses for key in w.explanation.model.equations.sources}
        self._is_on_stars = (self._sensor, Observable.AZEL) not in sources
        times = np.unique(np.concatenate([self._tags(w.explanation)[1] for w in witnesses]))
        edges = stair_starts(times, _MOST_EDGES)
        found, cleared = self._search(witnesses, edges)
        # A step that the data hardly place can send the search back and forth for ever.
        for _ in range(_MOST_LOOKS):
            if not (found and found.change == "step" and found.log_odds > standing - _UNEXPLAINED):
                break
            # Look again, more finely, between the edges to either side.
            place = int(np.searchsorted(edges, found.starts[0]))
            near = times[(times > edges[place - 1]) & (times < np.append(edges, -EVER)[place + 1])]
            if np.isin(near, edges).all():
                break
            some = near[:: -(-len(near) // _MOST_EDGES)]
            edges = np.unique([edges[0], *edges[place - 1 : place + 2], *some])
            total = _total([self._evidence(w, edges) for w in cleared])
            found = max(
                (f for f in self._faults(total, edges) if f.change == "step"),
                key=_odds,
                default=None,
            )
        return found and replace(found, log_odds=found.log_odds - standing)

    def _search(
        self, witnesses: Sequence[Witness], edges: Ints
    ) -> tuple[Fault | None, list[Witness]]:
        """Return the best fault, and the witnesses with what it explains taken out."""
        parts = [self._evidence(witness, edges) for witness in witnesses]
        total, bare, changes = _total(parts), {}, {}
        for place, (explanation, places) in enumerate(witnesses):
            if (other := as_if_blameless(explanation, self._sensor)) is not explanation:
                bare[place] = Witness(other, places)
                changes[place] = self._evidence(bare[place], edges).plus(parts[place], -1.0)

        def scored(evidence: _Evidence) -> Fault | None:
            return max(self._faults(evidence, edges), key=_odds, default=None)

        best, cleared, tried = scored(total), set[int](), set[int]()
        least = self._known.cost(_without_stairs(total.normal, len(self._known.mean)))
        for seed in changes:
            found = None if seed in tried else scored(evidence := total.plus(changes[seed]))
            if found is None or found.log_odds < total.constant - least / 2 - _UNEXPLAINED:
                continue
            chosen = {seed}
            for place in (place for place in changes if place != seed):
                more = scored(evidence.plus(changes[place]))
                if more and more.log_odds > found.log_odds:
                    found, evidence = more, evidence.plus(changes[place])
                    chosen.add(place)
            tried |= chosen
            if best is None or found.log_odds > best.log_odds:
                best, cleared = found, chosen
        return best, [bare[place] if place in cleared else w for place, w in enumerate(witnesses)]

    def _tags(self, explanation: Explanation) -> tuple[Ints, Ints]:
        """Return the sensor's equations, and the time tag that decides which bias each has."""
        equations, subject = explanation.model.equations, explanation.model.subject
        own = [place for place, key in enumerate(equations.sources) if key[0] == self._sensor]
        rows = np.flatnonzero(np.isin(equations.source, own))
        firsts = subject.binning.order[subject.binning.bin_starts[equations.point[rows]]]
        return rows, subject.table.tai_ns[firsts]

    def _evidence(self, witness: Witness, edges: Ints) -> _Evidence:
        explanation, count = witness.explanation, len(self._known.mean)
        model, (rows, tags) = explanation.model, self._tags(explanation)
        width = len(self._kinds) * len(edges) + len(SITE_KINDS)
        more, stair = np.zeros((len(model.rows), width)), np.searchsorted(edges, tags, "right") - 1
        for place, kind in enumerate(self._kinds):
            more[rows, place * len(edges) + stair] = model.equations.by_bias[rows, kind]
        more[rows, -len(SITE_KINDS) :] = model.equations.by_bias[rows][:, SITE_KINDS]
        used = np.flatnonzero(more.any(axis=0))
        whitened = model.whitened(explanation.added.covariances, more[:, used])
        system = model.system(explanation.noise, whitened)
        normal, places = np.zeros((count + width + 1,) * 2), [*witness.places, *(count + used), -1]
        normal[np.ix_(places, places)] = system.normal
        return _Evidence(normal, explanation.log_prior - system.volume / 2)

    def _faults(self, evidence: _Evidence, edges: Ints) -> Iterator[Fault]:
        """Yield the best of each change of each kind, with its whole log posterior for its odds."""
        count, normal = len(self._known.mean), evidence.normal
        biases, cost = self._known.given(_without_stairs(normal, count))
        shared = normal[count:-1, :count] @ biases.root
        information = normal[count:-1, count:-1] - shared @ shared.T
        score = normal[count:-1, -1] - normal[count:-1, :count] @ biases.mean
        base = evidence.constant - cost / 2
        for place, kind in enumerate(self._kinds):
            own = slice(place * len(edges), (place + 1) * len(edges))
            for shapes, family in self._families(kind, edges):
                strengths = np.vecdot(shapes @ information[own, own], shapes)[:, None]
                yield from self._fault(family, strengths, shapes @ score[own, None], base)
        if self._options.filter.promote_biases:
            own, share = slice(-len(SITE_KINDS), None), self._options.diagnosis.wrong_site_share
            strengths, axes = np.linalg.eigh(information[own, own])
            sizes = _Sizes.between(_LEAST_SITE_ERROR_M, BIASES[SITE_KINDS[0]].largest / 2)
            family = _Family(SITE_KINDS, "offset", _ALWAYS, np.array([share]), sizes)
            for fault in self._fault(family, strengths[None], (score[own] @ axes)[None], base):
                yield replace(fault, sizes=axes @ fault.sizes)

    def _families(self, kind: BiasKind, edges: Ints) -> Iterator[tuple[Floats, _Family]]:
        """Yield the ways in which one bias can be wrong, each after its shapes (h, edges)."""
        rates, settings, count = self._options.diagnosis, self._options.filter, len(edges)
        sizes = sudden = _Sizes.between(0.3 * self._typical[kind], BIASES[kind].largest / 2)
        if kind is BiasKind.TIME:
            sudden = sizes.with_slips(int(edges[0]))
        is_angle = kind in (BiasKind.ANGLE_1, BiasKind.ANGLE_2)
        rarity = np.array([_ON_STARS_SHARE if is_angle and self._is_on_stars else 1.0])
        days = (edges - edges[0]) / DAY_NS
        if settings.promote_biases:
            chances = rarity * rates.bias_offset_share
            yield np.ones((1, count)), _Family((kind,), "offset", _ALWAYS, chances, sudden)
        if settings.detect_changes and count > 1:
            # A step at an edge stands for one at any time since the edge before.
            chances = rarity * rates.bias_steps_per_day * np.diff(days)
            steps = np.triu(np.ones((count, count)))[1:]
            yield steps, _Family((kind,), "step", edges[1:, None], chances, sudden)
        if settings.detect_changes and settings.promote_biases and count > 3:
            chances, daily = rarity * rates.bias_drift_share, sizes.sigmas / days[-1]
            sizes = sizes._replace(sigmas=daily)
            yield days[None], _Family((kind,), "drift", edges[None], chances, sizes)

    def _fault(
        self, family: _Family, strengths: Floats, pulls: Floats, base: float
    ) -> Iterator[Fault]:
        """Yield the best of a family, given the information (h, k) and the score of each member."""
        chances, strengths = family.chances, np.maximum(strengths, 1e-300)
        if not chances.any():
            return
        means, sigmas, shares = (part[:, None, None] for part in family.sizes)
        gains, sizes = _gain(means, sigmas**2, strengths, pulls)
        logs = gains + np.log(np.maximum(chances, 1e-300) * shares[:, 0])
        size, best = np.unravel_index(logs.argmax(), logs.shape)
        found, log_odds = sizes[size, best], log_sum(logs)
        is_favoured = log_odds > math.log(_FAVOURED * chances.sum())
        if not (is_favoured and 0 < np.abs(found).max() <= 2 * sigmas.max()):
            return
        variance = (_WIDENING * np.linalg.norm(found)) ** 2
        gain = _gain(found, np.asarray(variance), strengths[best], pulls[best])[0]
        yield Fault(
            sensor=self._sensor,
            kinds=family.kinds,
            change=family.change,
            sizes=found,
            starts=family.starts[best],
            log_odds=base + log_odds,
            log_prior=min(log_odds - float(gain), 0.0),
        )


def _gain(
    means: Floats, variances: Floats, strengths: Floats, pulls: Floats
) -> tuple[Floats, Floats]:
    """Return the log Bayes factor of errors that are independent along the last axis, and them."""
    rest, growth = pulls - strengths * means, 1 + variances * strengths
    twice = means * (pulls + rest) + variances * rest**2 / growth - np.log(growth)
    return twice.sum(axis=-1) / 2, means + variances * rest / growth


def _odds(fault: Fault) -> float:
    return fault.log_odds


def _total(parts: Sequence[_Evidence]) -> _Evidence:
    return _Evidence(
        np.sum([part.normal for part in parts], axis=0), sum(part.constant for part in parts)
    )


def _without_stairs(normal: Floats, count: int) -> Floats:
    kept = [*range(count), -1]
    return normal[np.ix_(kept, kept)]
