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
from orbfuse_fusion.trust.symptoms import OFFSET_SIGMAS, Examination, Symptom
from orbfuse_fusion.trust.trials import Trial, of_sensor

# What a remedy must take off -2 ln(likelihood), its own Occam factor included.
_LEAST_GAIN = {Promotion: 20.0, Step: 22.0, Noise: 25.0, Blunder: 10.0, Manoeuvre: 30.0}
# So many of each kind go on from the trial of one object to that of the group, if they lose no more
# than this there.
_SHORTLIST, _BENEFIT_OF_DOUBT = {Promotion: 2, Step: 3, Noise: 1, Blunder: 1}, 10.0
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
        remedies = self._cure_first(examination, examination.breaks())
        if remedies or not self._calibrating:
            return remedies
        if remedies := self._promotions(examination):
            self._patience -= 1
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
            if (remedy := self._best(symptom, examination.explanations(symptom))) is not None:
                self._cause_of[remedy] = symptom.row
                return [remedy]
            self._dismissed.add(symptom.key)
        return []

    def _best(self, symptom: Symptom, candidates: list[Remedy]) -> Remedy | None:
        """Return the explanation that gains most, if any gains enough."""
        candidates = [c for c in candidates if not isinstance(c, Step) or self._is_witnessed(c)]
        whole = Trial(self.group, self._sensors, self.remedies).around(symptom.row)
        if symptom.sure_row is not None:
            candidates = self._shortlist(symptom, symptom.sure_row, candidates)
            if symptom.is_break:
                whole = whole.until_decided(symptom.sure_row)
        if not (candidates := [remedy for remedy in candidates if remedy not in self.remedies]):
            return None
        costs, base = (
            {remedy: whole.cost(remedy) + self._price(remedy) for remedy in candidates},
            whole.cost(),
        )
        ranked = sorted((remedy for remedy in costs if costs[remedy] < base), key=costs.__getitem__)
        if not ranked:
            return None
        best, settings = ranked[0], self.group.settings
        if isinstance(best, Step):
            best = whole.timed(best)
        if not self._calibrating:
            return self._as_exclusion(best)
        promotes = settings.promote_biases or not isinstance(best, Promotion)
        changes = isinstance(best, Step) or (isinstance(best, Promotion) and best.drift)
        if promotes and (settings.detect_changes or not changes):
            return best
        # A bias that may not be estimated can only be counted as noise.
        return next((remedy for remedy in ranked if isinstance(remedy, Noise)), None)

    def _shortlist(self, symptom: Symptom, sure_row: int, candidates: list[Remedy]) -> list[Remedy]:
        """Add the manoeuvres; for a break, keep only what best mends the object on its own."""
        member = self.group.members[symptom.member]
        own = [remedy for remedy in self.remedies if isinstance(remedy, Manoeuvre | Blunder)]
        alone = Trial(replace(self.group, members=(member,)), self.solution.calibration, own)
        alone = alone.until_decided(sure_row)
        if symptom.is_break and candidates:
            costs = {remedy: alone.cost(remedy) + self._price(remedy) for remedy in candidates}
            base = alone.cost()
            ranked = sorted(
                (r for r in costs if costs[r] < base + _BENEFIT_OF_DOUBT), key=costs.__getitem__
            )
            candidates = [
                remedy
                for kind, count in _SHORTLIST.items()
                for remedy in [remedy for remedy in ranked if isinstance(remedy, kind)][:count]
            ]
        if not self.group.settings.detect_changes or member.reference is not None:
            return candidates
        if burn := alone.burn(symptom.row, sure_row):
            candidates = [*candidates, burn]
        if any(isinstance(r, Manoeuvre) and r.burn.object_id == member.id for r in own):
            candidates = [*candidates, alone.push(int(self.group.geometry.tai_ns[member.rows[-1]]))]
        return candidates

    @staticmethod
    def _price(remedy: Remedy) -> float:
        """Return what a remedy must gain. Clocks go wrong more often than angles do."""
        of_angles = isinstance(remedy, Promotion | Step) and remedy.kind >= BiasKind.ANGLE_1
        return _LEAST_GAIN[type(remedy)] + 5.0 * of_angles

    def _is_witnessed(self, step: Step) -> bool:
        """Tell whether anything but one sensor's view of one object follows a step.

        If nothing does, a burn would explain it as well, and is the safer guess.
        """
        table, own = self.group.table, of_sensor(self.group.table, step.sensor)
        later = table.tai_ns >= step.tai_ns
        objects = np.unique(table.object[later & own])
        referenced = {member.id for member in self.group.members if member.reference}
        return (
            len(objects) > 1
            or bool((later & ~own & np.isin(table.object, objects)).any())
            or any(table.object_ids[index] in referenced for index in objects)
        )

    def _as_exclusion(self, remedy: Remedy) -> Remedy:
        """Turn a change of bias into the loss of the rows that it spoils."""
        if not isinstance(remedy, Promotion | Step):
            return remedy
        table, since = self.group.table, remedy.tai_ns if isinstance(remedy, Step) else EVER
        spoilt = of_sensor(table, remedy.sensor) & (table.tai_ns >= since)
        return Blunder(frozenset(np.flatnonzero(spoilt).tolist()))

    def _promotions(self, examination: Examination) -> list[Remedy]:
        """Return the considered biases that are proved, and any that outgrow their priors."""
        if not self.group.settings.promote_biases:
            return []
        solution, treatment = self.solution, self.solution.run.treatment
        priors = treatment.sensors
        considered = (bias for bias in priors.biases if bias.mode == "consider")
        signatures = (examination.signature(bias.sensor, bias.kind) for bias in considered)
        if any(s and abs(s.offset) > OFFSET_SIGMAS * s.error for s in signatures):
            solution = Solution(
                run_group(self.group, replace(treatment, sensors=priors.as_estimated()))
            )
        found, remedies = solution.calibration, list[Remedy]()
        columns = zip(priors.biases, priors.sigmas, found.biases, found.sigmas, strict=True)
        for prior, prior_sigma, bias, sigma in columns:
            change = abs(bias.value - prior.value)
            if prior.start_tai_ns != EVER or prior.drift:
                continue
            if change > self._trust.suspect_bias_sigma * sigma:
                if change > _PRIOR_SIGMAS * prior_sigma:
                    remedies.append(Promotion(bias.sensor, bias.kind, 10 * change))
                elif prior.mode == "consider":
                    remedies.append(Promotion(bias.sensor, bias.kind, 0.0))
        return remedies
