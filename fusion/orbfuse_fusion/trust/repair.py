"""Running the filter until it agrees with its measurements.

For each symptom the filter is run again under every explanation, and the one that makes the
measurements most likely is kept if it gains enough. That tells a sensor's fault from a manoeuvre:
a bias must also fit the sensor's other objects, and a burn the object's other sensors. It is also
why the gate cannot lock the filter out: a run of rejections is a symptom.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from orbfuse_fusion.estimation.inputs import Campaign
from orbfuse_fusion.estimation.uskf.calibration import EVER, Calibration
from orbfuse_fusion.estimation.uskf.checkpoint import Checkpoint, CheckpointError
from orbfuse_fusion.estimation.uskf.group import Group, form_group
from orbfuse_fusion.estimation.uskf.settings import FilterSettings
from orbfuse_fusion.estimation.uskf.solution import Solution, run_group
from orbfuse_fusion.measurements.sensors import BiasKind
from orbfuse_fusion.trust.remedies import Blunder, Manoeuvre, Noise, Promotion, Remedy, Step, treat
from orbfuse_fusion.trust.settings import TrustSettings
from orbfuse_fusion.trust.symptoms import WIDENING, Examination, Symptom
from orbfuse_fusion.trust.trials import Trial, of_sensor

# What a remedy must take off -2 ln(likelihood), its own Occam factor included.
_LEAST_GAIN = {Promotion: 20.0, Step: 22.0, Noise: 25.0, Blunder: 10.0, Manoeuvre: 30.0}
# A bias seen on one object may only be soaking up the errors of its forces. And of two biases that
# fit alike, the clock's is the likelier.
_ONE_OBJECT_PRICE, _ANGLE_PRICE = 25.0, 5.0
# So many of each kind go on from the trial of one object to that of the group, if they gain there
# half as much as the best, give or take this.
_SHORTLIST = {Promotion: 2, Step: 3, Noise: 1, Blunder: 1, Manoeuvre: 2}
_BENEFIT_OF_DOUBT, _HOPELESS = 20.0, 1e15
# So many symptoms are looked into, and so many more for each object.
_PATIENCE, _PATIENCE_AN_OBJECT = 12, 3
# An estimate this many prior sigmas from its declared value was held back by that prior.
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
        calibrating: Whether the sensors' biases may change. If not, measurements that a change
            of bias explains best are left out.

    Raises:
        CheckpointError: If a resumed run has a symptom, whose cause may lie in its past.
    """
    group = form_group(campaign, sensors, settings, resume)
    repair = _Repair(group, sensors, trust, calibrating, checkpoint_tai_ns)
    while remedies := repair.next_remedies():
        if resume is not None:
            raise CheckpointError.because("The new measurements call a bias into question")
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
        self._referenced = {member.id for member in group.members if member.reference}
        self._cause_of: dict[Remedy, int] = {}
        self._dismissed: set[tuple[object, ...]] = set()
        self._patience = _PATIENCE + _PATIENCE_AN_OBJECT * len(group.members)
        self.solve()

    def solve(self) -> None:
        """Run the filter with the remedies so far."""
        treatment = treat(self._sensors, self.remedies)
        self.solution = Solution(run_group(self.group, treatment, self._checkpoint_tai_ns))
        self.group = self.solution.run.group

    def next_remedies(self) -> list[Remedy]:
        """Return what cures the first symptom that can be cured."""
        if not self.group.members or self._patience <= 0:
            return []
        examination = Examination(self.solution, self._trust)
        if self._calibrating and (remedies := self._promotions(examination)):
            self._patience -= 1
            return remedies
        remedies = self._cure_first(examination, examination.breaks())
        if remedies or not self._calibrating:
            return remedies
        return self._cure_first(examination, examination.sensor_symptoms())

    def prune(self) -> None:
        """Drop the remedies that later ones have made needless."""
        kept = list(self.remedies)
        for remedy in self.remedies[:-1]:
            if (row := self._cause_of.get(remedy)) is not None and not isinstance(remedy, Blunder):
                fewer = [other for other in kept if other is not remedy]
                trial = Trial(self.group, self._sensors, fewer).around(row)
                if trial.cost() - replace(trial, remedies=kept).cost() < self._price(remedy):
                    kept = fewer
        if len(kept) < len(self.remedies):
            self.remedies = kept
            self.solve()

    def _cure_first(self, examination: Examination, symptoms: Iterator[Symptom]) -> list[Remedy]:
        for symptom in symptoms:
            if self.group.resume is not None:
                raise CheckpointError.because("The new measurements do not fit the earlier ones")
            if symptom.key in self._dismissed or self._patience <= 0:
                continue
            self._patience -= 1
            if (remedy := self._best(symptom, examination)) is not None:
                self._cause_of[remedy] = symptom.row
                return [remedy]
            self._dismissed.add(symptom.key)
        return []

    def _best(self, symptom: Symptom, examination: Examination) -> Remedy | None:
        """Return the explanation that gains most, if any gains enough."""
        candidates = examination.explanations(symptom)
        candidates = [c for c in candidates if not isinstance(c, Step) or self._is_witnessed(c)]
        trial = Trial(self.group, self._sensors, self.remedies).around(symptom.row)
        if symptom.sure_row is not None:
            candidates = self._shortlist(symptom, symptom.sure_row, candidates)
            trial = trial.until_decided(symptom.sure_row) if symptom.is_break else trial
        gains = self._gains(trial, candidates)
        if not max(gains.values(), default=0.0) > 0:
            return None
        best = max(gains, key=gains.__getitem__)
        if not isinstance(best, Promotion | Step):
            return best
        best = trial.timed(best) if isinstance(best, Step) else best
        if not self._calibrating:
            return self._as_exclusion(best)
        size, settings = trial.size(best), self.group.settings
        if isinstance(best, Promotion) and best.drift:
            return best if settings.detect_changes and settings.promote_biases else None
        if settings.detect_changes if isinstance(best, Step) else settings.promote_biases:
            return replace(best, sigma=WIDENING * size)
        noise = examination.as_noise(best, size)
        return None if noise in self.remedies else noise

    def _shortlist(self, symptom: Symptom, sure_row: int, candidates: list[Remedy]) -> list[Remedy]:
        """Add the manoeuvres; for a break, keep only what best mends the object on its own."""
        member = self.group.members[symptom.member]
        own = [remedy for remedy in self.remedies if isinstance(remedy, Manoeuvre | Blunder)]
        alone = Trial(replace(self.group, members=(member,)), self.solution.calibration, own)
        alone, pushes = alone.until_decided(sure_row), list[Remedy]()
        if self.group.settings.detect_changes and member.reference is None:
            pushes += filter(None, [alone.burn(symptom.row, sure_row)])
            if any(isinstance(r, Manoeuvre) and r.burn.object_id == member.id for r in own):
                pushes.append(alone.push(int(self.group.geometry.tai_ns[member.rows[-1]])))
        if not symptom.is_break:
            return candidates + pushes
        gains = self._gains(alone, candidates + pushes)
        least = max(gains.values(), default=0.0) / 2 - _BENEFIT_OF_DOUBT
        ranked = sorted((r for r in gains if gains[r] > least), key=gains.__getitem__, reverse=True)
        return [
            remedy
            for kind, count in _SHORTLIST.items()
            for remedy in [remedy for remedy in ranked if isinstance(remedy, kind)][:count]
        ]

    def _gains(self, trial: Trial, candidates: list[Remedy]) -> dict[Remedy, float]:
        """Return what each new candidate gains beyond its price."""
        fresh = [remedy for remedy in candidates if remedy not in self.remedies]
        base = min(trial.cost(), _HOPELESS) if fresh else 0.0
        return {remedy: base - trial.cost(remedy) - self._price(remedy) for remedy in fresh}

    def _price(self, remedy: Remedy) -> float:
        """Return what a remedy must gain."""
        price = _LEAST_GAIN[type(remedy)]
        if isinstance(remedy, Promotion | Step):
            table = self.group.table
            seen = np.unique(table.object[of_sensor(table, remedy.sensor)]).tolist()
            if len(seen) == 1 and table.object_ids[seen[0]] not in self._referenced:
                price += _ONE_OBJECT_PRICE
            if remedy.kind >= BiasKind.ANGLE_1:
                price += _ANGLE_PRICE
        return price

    def _is_witnessed(self, step: Step) -> bool:
        """Tell whether anything but one sensor's view of one object follows a step.

        If nothing does, a burn would explain it as well, and is the safer guess.
        """
        table, own = self.group.table, of_sensor(self.group.table, step.sensor)
        later = table.tai_ns >= step.tai_ns
        objects = np.unique(table.object[later & own])
        return (
            len(objects) > 1
            or bool((later & ~own & np.isin(table.object, objects)).any())
            or any(table.object_ids[index] in self._referenced for index in objects)
        )

    def _as_exclusion(self, remedy: Promotion | Step) -> Blunder:
        """Turn a change of bias into the loss of the rows that it spoils."""
        table, since = self.group.table, remedy.tai_ns if isinstance(remedy, Step) else EVER
        spoilt = of_sensor(table, remedy.sensor) & (table.tai_ns >= since)
        return Blunder(frozenset(np.flatnonzero(spoilt).tolist()))

    def _promotions(self, examination: Examination) -> list[Remedy]:
        """Estimate at once all biases that show, and return those that are proved.

        One by one they might not be: two clocks that are equally wrong agree with each other.
        """
        solution, priors = self.solution, self.solution.run.treatment.sensors
        if showing := list(examination.showing()):
            freed = treat(priors, showing).sensors.as_estimated()
            solution = Solution(
                run_group(self.group, replace(solution.run.treatment, sensors=freed))
            )
        found, remedies = solution.calibration, list[Remedy | None]()
        columns = zip(priors.biases, priors.sigmas, found.biases, found.sigmas, strict=True)
        for prior, prior_sigma, bias, sigma in columns:
            change = abs(bias.value - prior.value)
            proved = change > self._trust.suspect_bias_sigma * sigma
            wide = prior.mode == "ignore" or change > _PRIOR_SIGMAS * prior_sigma
            if (
                proved
                and prior.start_tai_ns == EVER
                and not prior.drift
                and (wide or prior.mode == "consider")
            ):
                promotion = Promotion(bias.sensor, bias.kind, WIDENING * change * wide)
                if self.group.settings.promote_biases:
                    remedies.append(promotion)
                elif wide:
                    remedies.append(examination.as_noise(promotion, change))
        return [remedy for remedy in remedies if remedy and remedy not in self.remedies]
