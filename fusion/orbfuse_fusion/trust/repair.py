"""Running the filter until it agrees with its measurements.

For each symptom the filter is run again under every explanation, and the one that makes the
measurements most likely is kept if it gains enough. That tells a sensor's fault from a manoeuvre:
a bias must also fit the sensor's other objects, and a burn the object's other sensors. It is also
why the gate cannot lock the filter out: a run of rejections is a symptom.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from orbfuse_fusion.estimation.inputs import Campaign
from orbfuse_fusion.estimation.uskf import kernels
from orbfuse_fusion.estimation.uskf.calibration import EVER, Calibration
from orbfuse_fusion.estimation.uskf.checkpoint import Checkpoint, CheckpointError
from orbfuse_fusion.estimation.uskf.forward import ObjectLostError, Run, gates
from orbfuse_fusion.estimation.uskf.group import Group, form_group
from orbfuse_fusion.estimation.uskf.motion import Burn
from orbfuse_fusion.estimation.uskf.settings import FilterSettings
from orbfuse_fusion.estimation.uskf.solution import Solution, run_group
from orbfuse_fusion.trust.remedies import Blunder, Manoeuvre, Noise, Promotion, Remedy, Step, treat
from orbfuse_fusion.trust.settings import TrustSettings
from orbfuse_fusion.trust.symptoms import OFFSET_SIGMAS, Examination, Symptom

# What a remedy must take off -2 ln(likelihood), its own Occam factor included.
_LEAST_GAIN = {Promotion: 20.0, Step: 22.0, Noise: 25.0, Blunder: 10.0, Manoeuvre: 30.0}
_MOST_SYMPTOMS, _MOST_SYMPTOMS_AN_OBJECT = 12, 3
# Trials in a larger group run on the objects nearest to the symptom.
_TRIAL_SIZE = 10
_BURN_SHARES = (1 / 3000, 1 / 300, 1 / 30, 1 / 3)
_PRIOR_SIGMAS = 4.0


@dataclass(frozen=True, slots=True, eq=False)
class Settled:
    """The last solution, and the remedies that it rests on."""

    solution: Solution
    remedies: tuple[Remedy, ...]


def settle(
    campaign: Campaign,
    sensors: Calibration,
    settings: FilterSettings,
    trust: TrustSettings,
    *,
    calibrating: bool,
    resume: Checkpoint | None = None,
    checkpoint_tai_ns: int | None = None,
) -> Settled:
    """Filter a campaign as one group, acting on what the residuals show.

    Args:
        calibrating: Whether the sensors' biases and weights may change. If not, measurements
            that a sensor's fault explains best are left out.

    Raises:
        CheckpointError: If a resumed run needs a remedy, which would reach into its past.
    """
    group = form_group(campaign, sensors, settings, resume)
    repair = _Repair(group, sensors, trust, calibrating, checkpoint_tai_ns)
    for _ in range(_MOST_SYMPTOMS + _MOST_SYMPTOMS_AN_OBJECT * len(group.members)):
        if not (remedies := repair.next_remedies()):
            break
        if resume is not None:
            raise CheckpointError.because(
                "The new measurements call the earlier ones into question"
            )
        repair.remedies += remedies
        if any(isinstance(remedy, Promotion | Noise) for remedy in remedies):
            repair.group = form_group(campaign, treat(sensors, repair.remedies).sensors, settings)
        repair.solve()
    repair.prune()
    return Settled(repair.solution, tuple(repair.remedies))


class _Repair:
    """The remedies so far, and the search for the next."""

    def __init__(
        self,
        group: Group,
        sensors: Calibration,
        trust: TrustSettings,
        calibrating: bool,
        checkpoint_tai_ns: int | None,
    ) -> None:
        self.group, self._sensors, self._trust = group, sensors, trust
        self._calibrating, self._checkpoint_tai_ns = calibrating, checkpoint_tai_ns
        self.remedies: list[Remedy] = []
        self._dismissed: set[tuple[object, ...]] = set()
        self._patience = _MOST_SYMPTOMS + _MOST_SYMPTOMS_AN_OBJECT * len(group.members)
        self.solve()

    def solve(self) -> None:
        """Run the filter with the remedies so far."""
        treatment = treat(self._sensors, self.remedies)
        self.solution = Solution(run_group(self.group, treatment, self._checkpoint_tai_ns))
        self.group = self.solution.run.group

    def next_remedies(self) -> list[Remedy]:
        """Return what cures the first symptom that can be cured."""
        if not self.group.members:
            return []
        examination = Examination(self.solution, self._trust)
        if remedies := self._cure_first(examination, examination.breaks()):
            return remedies
        if not self._calibrating:
            return []
        return self._promotions(examination) or self._cure_first(
            examination, examination.sensor_symptoms()
        )

    def prune(self) -> None:
        """Drop the remedies that later ones have made needless."""
        kept = list(self.remedies)
        for remedy in self.remedies[:-1]:
            if isinstance(remedy, Promotion) and not remedy.drift:
                continue
            fewer = [other for other in kept if other is not remedy]
            group = self._around(remedy)
            if self._cost(group, fewer) - self._cost(group, kept) < _LEAST_GAIN[type(remedy)]:
                kept = fewer
        if len(kept) < len(self.remedies):
            self.remedies = kept
            self.solve()

    def _cure_first(self, examination: Examination, symptoms: Iterator[Symptom]) -> list[Remedy]:
        for symptom in symptoms:
            if symptom.key in self._dismissed or len(self._dismissed) > self._patience:
                continue
            candidates = symptom.remedies or examination.explanations(symptom)
            if self.group.resume is not None and symptom.key[0] == "break":
                raise CheckpointError.because("The new measurements do not fit the orbit")
            if (remedy := self._best(symptom, candidates)) is not None:
                return [remedy]
            self._dismissed.add(symptom.key)
        return []

    def _best(self, symptom: Symptom, candidates: list[Remedy]) -> Remedy | None:
        """Return the explanation that gains most, if any gains enough."""
        candidates = [c for c in candidates if self._is_allowed(c) and c not in self.remedies]
        if self.group.settings.detect_changes and symptom.key[0] != "noise":
            candidates += self._manoeuvres(symptom)
        group = self._neighbours(symptom.member, symptom.row)
        base = self._cost(group, self.remedies)
        gains = [
            base - self._cost(group, [*self.remedies, remedy]) - _LEAST_GAIN[type(remedy)]
            for remedy in candidates
        ]
        if not gains or not max(gains) > 0:
            return None
        best = candidates[int(np.argmax(gains))]
        if isinstance(best, Step):
            best = self._timed(group, best)
        return best if self._calibrating else self._as_exclusion(best)

    def _is_allowed(self, remedy: Remedy) -> bool:
        settings = self.group.settings
        if isinstance(remedy, Promotion):
            return settings.promote_biases and (settings.detect_changes or not remedy.drift)
        if isinstance(remedy, Step):
            return settings.detect_changes and self._has_witness(remedy)
        return True

    def _has_witness(self, step: Step) -> bool:
        """Tell whether anything but one sensor's view of one object follows a step.

        If nothing does, a burn would explain it as well, and is the safer guess.
        """
        table, members = self.group.table, self.group.members
        later = table.tai_ns >= step.tai_ns
        own = np.array([sensor.id == step.sensor for sensor in table.sensors])[table.sensor]
        objects = np.unique(table.object[later & own])
        referenced = {member.id for member in members if member.reference}
        return (
            len(objects) > 1
            or bool((later & ~own & np.isin(table.object, objects)).any())
            or any(table.object_ids[index] in referenced for index in objects)
        )

    def _as_exclusion(self, remedy: Remedy) -> Remedy:
        """Turn a sensor's fault into the loss of the rows that it spoils."""
        if not isinstance(remedy, Promotion | Step):
            return remedy
        table = self.group.table
        own = np.array([sensor.id == remedy.sensor for sensor in table.sensors])[table.sensor]
        own &= table.tai_ns >= (remedy.tai_ns if isinstance(remedy, Step) else EVER)
        return Blunder(frozenset(np.flatnonzero(own).tolist()))

    def _timed(self, group: Group, step: Step) -> Step:
        """Move a step from one of its sensor's tracks to the next while that fits better."""
        table = self.group.table
        own = np.array([sensor.id == step.sensor for sensor in table.sensors])[table.sensor]
        rows = np.flatnonzero(own)[np.argsort(table.tai_ns[own], kind="stable")]
        starts = table.tai_ns[rows[np.unique(table.track[rows], return_index=True)[1]]]
        taken = [r.tai_ns for r in self.remedies if isinstance(r, Step) and r.sensor == step.sensor]
        starts = np.setdiff1d(np.unique(starts)[1:], taken)
        cost = self._cost(group, [*self.remedies, step])
        for times in (starts[starts < step.tai_ns][::-1], starts[starts > step.tai_ns]):
            misses = 0
            for tai_ns in times.tolist():
                moved = replace(step, tai_ns=tai_ns)
                if (trial := self._cost(group, [*self.remedies, moved])) < cost:
                    step, cost, misses = moved, trial, 0
                elif (misses := misses + 1) > 2:
                    break
        return step

    def _manoeuvres(self, symptom: Symptom) -> list[Remedy]:
        """Return the burn, and the lasting push, that suit a symptom's object best."""
        member, geometry = self.group.members[symptom.member], self.group.geometry
        times, onset = np.unique(geometry.tai_ns[member.rows]), int(geometry.tai_ns[symptom.row])
        earlier = times[times < onset]
        if member.reference is not None or not len(earlier):
            return []
        # A burn shows only once it has moved the object, so it may lie before the last good point.
        lags = np.array([0, 2, 8, 32]) * member.motion.step_ns
        firsts = earlier[np.maximum(np.searchsorted(earlier, earlier[-1] - lags, "right") - 1, 0)]
        alone = replace(self.group, members=(member,))
        sensors, largest = self.solution.calibration, self.group.settings.largest_manoeuvre_m_s
        own = [remedy for remedy in self.remedies if isinstance(remedy, Manoeuvre | Blunder)]

        def best(spans: Sequence[tuple[int, int]], lasting: bool) -> Remedy:
            options = [
                Manoeuvre(
                    Burn(
                        object_id=member.id,
                        first_tai_ns=first,
                        last_tai_ns=last,
                        sigma_m_s=largest * share / (10 if lasting else 1),
                    ),
                    lasting,
                )
                for first, last in spans
                for share in _BURN_SHARES
            ]
            return min(options, key=lambda option: self._cost(alone, [*own, option], sensors))

        return [
            best([(first, onset) for first in sorted(set(firsts.tolist()))], False),
            best([(int(times[0]), int(times[-1]))], True),
        ]

    def _promotions(self, examination: Examination) -> list[Remedy]:
        """Return the biases that an estimate finds beyond doubt, or beyond their priors."""
        sensors = self.solution.run.treatment.sensors
        if not self.group.settings.promote_biases:
            return []
        shows = any(
            abs(signature.offset) > OFFSET_SIGMAS * signature.error
            for bias in sensors.biases
            if bias.mode == "consider"
            and (signature := examination.signature(bias.sensor, bias.kind))
        )
        solution = self.solution
        if shows:
            treatment = solution.run.treatment
            solution = Solution(run_group(self.group, replace(treatment, sensors=_freed(sensors))))
        found, remedies = solution.calibration, list[Remedy]()
        columns = zip(sensors.biases, sensors.sigmas, found.biases, found.sigmas, strict=True)
        for prior, prior_sigma, bias, sigma in columns:
            change = abs(bias.value - prior.value)
            if prior.start_tai_ns != EVER or prior.drift or not change:
                continue
            if (
                change > _PRIOR_SIGMAS * prior_sigma
                and change > self._trust.suspect_bias_sigma * sigma
            ):
                remedies.append(Promotion(bias.sensor, bias.kind, 10 * change))
            elif prior.mode == "consider" and change > self._trust.suspect_bias_sigma * sigma:
                remedies.append(Promotion(bias.sensor, bias.kind, 0.0))
        return remedies

    def _around(self, remedy: Remedy) -> Group:
        """Return the objects on which to judge a remedy."""
        table, members = self.group.table, self.group.members
        names = np.array([sensor.id for sensor in table.sensors])[table.sensor]
        match remedy:
            case Manoeuvre(burn):
                chosen = np.array(table.object_ids)[table.object] == burn.object_id
                chosen &= self.group.geometry.tai_ns >= burn.last_tai_ns
            case Blunder(rows):
                chosen = np.isin(np.arange(len(table)), list(rows))
            case Noise(doubts):
                chosen = (names == doubts[0].sensor) & (table.tai_ns >= doubts[0].first_tai_ns)
            case Step(sensor, _, tai_ns):
                chosen = (names == sensor) & (table.tai_ns >= tai_ns)
            case Promotion(sensor):
                chosen = names == sensor
        firsts = [
            (int(table.tai_ns[rows[0]]), place, int(rows[0]))
            for place, member in enumerate(members)
            if len(rows := member.rows[chosen[member.rows]])
        ]
        return self._neighbours(*min(firsts)[1:]) if firsts else self.group

    def _neighbours(self, member: int, row: int) -> Group:
        """Return an object, and those that its sensors of the time saw soonest after a row."""
        table, members = self.group.table, self.group.members
        if len(members) <= _TRIAL_SIZE:
            return self.group
        rows = members[member].rows
        earlier = rows[
            (table.tai_ns[rows] < table.tai_ns[row]) & (table.track[rows] != table.track[row])
        ]
        seen = np.isin(table.sensor, table.sensor[[row, *earlier[-1:]]])
        delays = (table.tai_ns - table.tai_ns[row]).astype(np.float64)
        delays = np.where(seen, np.where(delays < 0, -10 * delays, delays), np.inf)
        nearness = [delays[other.rows].min(initial=np.inf) for other in members]
        nearness[member] = -1.0
        chosen = np.sort(np.argsort(nearness, kind="stable")[:_TRIAL_SIZE])
        return replace(self.group, members=tuple(members[place] for place in chosen))

    def _cost(
        self, group: Group, remedies: Sequence[Remedy], sensors: Calibration | None = None
    ) -> float:
        """Return -2 ln(likelihood) of a group's measurements, with a heavy tail beyond the gate.

        Considered biases are estimated for this: only then are the innovations independent.
        """
        if group.resume is not None:
            group, sensors = self.group, None
        treatment = treat(sensors or self._sensors, remedies)
        doubts = tuple(replace(doubt, excluded=False) for doubt in treatment.sensors.doubts)
        freed = replace(_freed(treatment.sensors), doubts=doubts)
        try:
            run = Run(group, replace(treatment, sensors=freed))
        except ObjectLostError:
            return math.inf
        measured = run.steps.row >= 0
        rows, verdicts = run.steps.row[measured], run.verdicts[measured]
        limits = np.array(gates(group.settings.outlier_sigma))[1 + group.table.is_angle[rows]]
        squares, used = verdicts[:, kernels.CHI_SQUARE], verdicts[:, kernels.USED] > 0
        missed = np.sum((run.innovations[measured] / run.sigmas[rows, None]) ** 2, axis=1)
        declared = 2 * (1 + group.table.is_angle[rows]) * np.log(run.sigmas[rows])
        outlier = declared + limits + 2 * np.log(np.maximum(missed / limits, 1.0))
        cost = np.where(used, squares + verdicts[:, kernels.LOG_DETERMINANT], outlier).sum()
        pinned = run.verdicts[run.steps.point >= 0]
        cost += pinned[:, [kernels.CHI_SQUARE, kernels.LOG_DETERMINANT]].sum()
        return float(cost) if np.isfinite(cost) else math.inf


def _freed(sensors: Calibration) -> Calibration:
    biases = (replace(b, mode="estimate") if b.mode == "consider" else b for b in sensors.biases)
    return replace(sensors, biases=tuple(biases))
