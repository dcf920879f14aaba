"""The search for the findings and habits that make one object's data most probable.

Each finding is a single effect with its own distribution over causes, times and sizes, and is
fitted given the others (Wang, Sarkar, Carbonetto and Stephens 2020). The orbit follows the
likeliest causes. In its covariance each rival enters with its variance times its probability,
which for two causes that would part the orbit by d gives the p (1 - p) d² of their mixture.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from itertools import groupby
from typing import Self

import numpy as np

from orbfuse_fusion.arrays import Floats
from orbfuse_fusion.estimation.diagnosis import habits
from orbfuse_fusion.estimation.diagnosis.bayes_factors import log_sum
from orbfuse_fusion.estimation.diagnosis.hypotheses import Finding, candidates, is_grave
from orbfuse_fusion.estimation.numerical.linear_model import LinearModel
from orbfuse_fusion.estimation.numerical.process_noise import Levels
from orbfuse_fusion.estimation.numerical.smoother import Gaussian, Posterior, System, Whitened

# What is less likely than this lies outside the 95% region anyway, and widens no covariance.
NEGLIGIBLE = 0.03
_MOST_FINDINGS, _PIECES_A_FINDING = 8, 3
_SINGLE = ("prior", "radiation", "drag", "reference")
# Pieces this far apart hardly bear on each other, once there are many.
_APART, _MANY_PIECES = 3, 20
# In log odds: the gain that habits alone must bring to be searched from, and a fall of evidence.
_WORTH_A_SEARCH, _FALL = 3.0, 2.0


@dataclass(frozen=True, kw_only=True, eq=False)
class Explanation:
    """A model, with findings and habits.

    Attributes:
        biases: What is known of its sensors' biases from everything but this object.
        log_priors: Of each finding, such that its odds are the gain in evidence plus this.
        habit_priors: Of the level that each habit has.
        likeliest_levels: Where ``levels`` cover several possibilities, the likeliest of them.
        mislabelled: The chance that tracks of another object pass for repeated burns.
    """

    model: LinearModel
    biases: Gaussian
    findings: tuple[Finding, ...] = ()
    log_priors: tuple[float, ...] = ()
    levels: Levels = field(default_factory=dict)
    habit_priors: Mapping[str, float] = field(default_factory=dict)
    likeliest_levels: Levels = field(default_factory=dict)
    mislabelled: float = 0.0

    @cached_property
    def added(self) -> "Added":
        """What the findings add to the noise."""
        return _added(self.model, self.findings)

    @cached_property
    def noise(self) -> Floats:
        """All the process noise of each leg."""
        return self.added.noise(self.model.process_noise.weights(self.levels))

    @cached_property
    def system(self) -> System:
        """The model with all its noise."""
        return _system(self.added, self.model.process_noise.weights(self.levels))

    @cached_property
    def posterior(self) -> Posterior:
        """Its solution."""
        return _posterior(self.system, self.biases)

    @cached_property
    def log_evidence(self) -> float:
        """The log likelihood of the object's data."""
        return self.system.log_evidence(self.biases)

    @property
    def log_prior(self) -> float:
        """Of the findings and the habits."""
        return sum(self.log_priors) + sum(self.habit_priors.values())

    @property
    def log_posterior(self) -> float:
        """Up to a constant."""
        return self.log_evidence + self.log_prior

    @property
    def burns_per_day(self) -> float:
        """How often the object is expected to manoeuvre."""
        prior, rates = self.model.subject.prior, self.model.arc.motion.options.diagnosis
        if "passive" in prior.habits:
            return 0.0
        has_burned = any(f.cause == "impulse" and f.probability > 0.5 for f in self.findings)
        is_active = has_burned or prior.body.manoeuvres or habits.keeps_station(prior)
        return rates.habitual_manoeuvres_per_day if is_active else rates.manoeuvres_per_day

    def candidates(self, least_log_odds: float = 0.0) -> tuple[Finding, ...]:
        """Return what could be added, the likeliest first."""
        return candidates(self.model, self.posterior, self.burns_per_day, least_log_odds)

    def plus(self, new: Sequence[Finding]) -> Self:
        """Return this with more findings, which were scored on it."""
        more = replace(self, findings=(*self.findings, *new))
        price = sum(finding.log_odds for finding in new) - (more.log_evidence - self.log_evidence)
        # The pieces of a long track each pay for an error that they share, which this makes good.
        most = math.inf if any(len(finding.covariances) > 1 for finding in new) else 0.0
        return more.priced((*self.log_priors, *[min(price / len(new), most)] * len(new)))

    def priced(self, log_priors: tuple[float, ...]) -> Self:
        """Set the findings' priors, which nothing that has been worked out depends on."""
        object.__setattr__(self, "log_priors", log_priors)
        return self

    def likeliest(self) -> Self:
        """Return this with each rivalry decided: for its likeliest finding, or for none."""
        kept = []
        for _, group in groupby(self.findings, lambda finding: finding.rivalry):
            chances = {finding: finding.probability for finding in group}
            best = max(chances, key=lambda finding: finding.probability)
            if best.probability > 1 - sum(chances.values()):
                kept.append(replace(best, probability=1.0))
        return replace(self, findings=tuple(kept), log_priors=(0.0,) * len(kept))

    def without(self, *gone: Finding) -> Self:
        """Return this with fewer findings."""
        kept = [
            pair for pair in zip(self.findings, self.log_priors, strict=True) if pair[0] not in gone
        ]
        return replace(
            self, findings=tuple(f for f, _ in kept), log_priors=tuple(p for _, p in kept)
        )


class Added:
    """What some findings add to a model's noise.

    Attributes:
        variances: To the process noise.
        covariances: To the noise of pieces.
    """

    def __init__(self, model: LinearModel, findings: Sequence[Finding]) -> None:
        self.model, self.variances = model, model.arc.no_variances()
        self.covariances: dict[int, Floats] = {}
        for finding in findings:
            if finding.variances is not None:
                self.variances += finding.probability * finding.variances
            for piece, covariance in finding.covariances.items():
                more = finding.probability * covariance
                self.covariances[piece] = self.covariances.get(piece, 0.0) + more
        has_any = any(finding.variances is not None for finding in findings)
        self._noise = model.arc.noise(self.variances) if has_any else 0.0
        self._evidences: dict[tuple[tuple[float, ...], Gaussian], float] = {}

    @cached_property
    def whitened(self) -> Whitened:
        """The equations under their noise."""
        return self.model.whitened(self.covariances)

    def noise(self, weights: tuple[float, ...]) -> Floats:
        """Return all the process noise of each leg, given `ProcessNoise.weights`."""
        return self.model.process_noise.by_leg(weights) + self._noise

    def log_evidence(self, weights: tuple[float, ...], biases: Gaussian) -> float:
        """Return the log likelihood of the data."""
        if (weights, biases) not in self._evidences:
            system = self.model.system(self.noise(weights), self.whitened)
            self._evidences[weights, biases] = system.log_evidence(biases)
        return self._evidences[weights, biases]


# The stages of a fit keep returning to the same few explanations, which these remember.
_added = lru_cache(maxsize=4)(Added)


@lru_cache(maxsize=4)
def _system(added: Added, weights: tuple[float, ...]) -> System:
    return added.model.system(added.noise(weights), added.whitened)


@lru_cache(maxsize=4)
def _posterior(system: System, biases: Gaussian) -> Posterior:
    return Posterior(system, biases.given(system.normal)[0])


def explain(model: LinearModel, biases: Gaussian, *, thorough: bool) -> Explanation:
    """Return the likeliest explanation. Unless thorough, only trouble is cause to try habits."""
    plain = Explanation(model=model, biases=biases)
    events = _with_events(plain)
    if not any(map(is_grave, events.findings)):
        return _revised(_with_habits(events)) if thorough else events
    # A few events can stand in for a habit, and a habit for them, so both get the first word.
    best, other = _revised(_with_habits(events)), _with_habits(plain)
    if other.log_posterior > plain.log_posterior + _WORTH_A_SEARCH:
        other = _with_events(other)
        other = _revised(_with_habits(other)) if other.findings else other
    return max(best, other, key=lambda explanation: explanation.log_posterior)


def explain_again(earlier: Explanation, model: LinearModel, biases: Gaussian) -> Explanation:
    """Return the findings on another model, with the habits as they were.

    The earlier findings compete as they stand, or two explanations could take turns for ever.
    """
    kept = replace(earlier, model=model, biases=biases)
    found = _with_events(replace(kept, findings=(), log_priors=()))
    found = _revised(found) if sum(map(is_grave, found.findings)) > 1 else found
    is_worse = earlier.findings and found.log_posterior < kept.log_posterior - _FALL
    return kept if is_worse else found


def with_doubts(explanation: Explanation) -> Explanation:
    """Return an explanation with every rival, and all that cannot be ruled out, as it deserves."""
    least, rivalries = math.log(NEGLIGIBLE), []
    for finding in explanation.findings:
        if _may_have_rivals(explanation, finding):
            rivalries.append(_weighed(explanation.without(finding).candidates(least)))
        else:
            rivalries.append([finding])
    seen = {(finding.cause, finding.piece) for rivals in rivalries for finding in rivals}
    hidden = [
        finding
        for finding in explanation.candidates(least)
        if finding.cause in ("impulse", "thrust") or (finding.cause, finding.piece) not in seen
    ]
    rivalries += [_weighed([finding]) for finding in hidden]
    doubted = [replace(f, rivalry=place) for place, rivals in enumerate(rivalries) for f in rivals]
    levels = dict(explanation.levels)
    for choice in habits.choices(explanation.model):
        logs = _log_posteriors(explanation, choice)
        chances = np.exp(logs - log_sum(logs))
        chances *= chances > NEGLIGIBLE / 2
        if choice.source == "repeated":
            levels[choice.source] = chances @ choice.levels
        else:
            # The mean of the variance, or even of the sigma, would rest on its far tail.
            levels[choice.source] = (chances @ choice.levels**0.25 / chances.sum()) ** 4
    return replace(
        explanation,
        findings=tuple(doubted),
        log_priors=(0.0,) * len(doubted),
        levels=levels,
        likeliest_levels=explanation.levels,
        mislabelled=_chance_of_mislabelling(explanation),
    )


def _chance_of_mislabelling(explanation: Explanation) -> float:
    """Weigh repeated burns, which can carry an orbit to any track, against leaving tracks out."""
    if not np.any(explanation.levels.get("repeated", 0.0)):
        return 0.0
    (choice,) = (one for one in habits.choices(explanation.model) if one.source == "repeated")
    rival = _with_events(_at_level(explanation.without(*explanation.findings), choice, 0))
    pieces = [
        {f.piece for f in one.findings if f.cause == "foreign"} for one in (rival, explanation)
    ]
    if pieces[0] <= pieces[1]:
        return 0.0
    logs = np.array([rival.log_posterior, explanation.log_posterior])
    return math.exp(logs[0] - log_sum(logs))


def _weighed(rivals: Sequence[Finding]) -> list[Finding]:
    """Give findings of which one at most is true their probabilities."""
    total = log_sum(np.array([0.0, *(finding.log_odds for finding in rivals)]))
    weighed = (replace(f, probability=math.exp(f.log_odds - total)) for f in rivals)
    return [finding for finding in weighed if finding.probability > NEGLIGIBLE]


def _may_have_rivals(explanation: Explanation, finding: Finding) -> bool:
    """Tell whether anything else could stand in for a finding: not for one piece among many."""
    count = len(explanation.model.piece_nodes)
    is_one_among_many = count >= _MANY_PIECES and _APART <= finding.piece < count - _APART
    return len(finding.covariances) > 1 or not is_one_among_many


def _with_events(explanation: Explanation) -> Explanation:
    """Add the likeliest finding, for as long as it is likelier than none."""
    count = len(explanation.model.piece_nodes)
    most = _MOST_FINDINGS + count // _PIECES_A_FINDING
    for _ in range(most):
        if len(explanation.findings) >= most or not (found := explanation.candidates()):
            break
        new, may_go_together = [found[0]], count >= _MANY_PIECES and len(found[0].covariances) == 1
        for finding in found[1:] if may_go_together else ():
            if len(finding.covariances) != 1:
                break
            if all(
                abs(finding.piece - other.piece) > _APART for other in found[: found.index(finding)]
            ):
                new.append(finding)
        explanation = _merged(explanation.plus(new))
    return explanation


def _merged(explanation: Explanation) -> Explanation:
    """Join the last finding to an earlier one, if both are of what an object has only one."""
    *earlier, last = explanation.findings
    twin = next((f for f in earlier if f.cause == last.cause in _SINGLE), None)
    if twin is None or twin.variances is None or last.variances is None:
        return explanation
    odds, variances = twin.log_odds + last.log_odds, twin.variances + last.variances
    both = replace(twin, log_odds=odds, variances=variances)
    findings = tuple(both if finding is twin else finding for finding in earlier)
    return replace(explanation, findings=findings, log_priors=explanation.log_priors[:-1])


def _revised(explanation: Explanation) -> Explanation:
    """Let each finding compete again, now that the others and the habits are known."""
    if not explanation.findings:
        return explanation
    for finding in explanation.findings:
        rest = explanation.without(finding)
        if _may_have_rivals(explanation, finding):
            found = rest.candidates()[:1]
            explanation = rest.plus(found) if found else rest
        elif rest.log_posterior > explanation.log_posterior:
            explanation = rest
    return _with_events(explanation)


def _with_habits(explanation: Explanation) -> Explanation:
    """Give each habit its likeliest level; the one that gains most goes first."""
    left = list(habits.choices(explanation.model))
    tables = [_log_posteriors(explanation, choice) for choice in left]
    order = np.argsort([logs[0] - logs.max() for logs in tables], kind="stable")
    has_moved = False
    for choice, logs in ((left[place], tables[place]) for place in order):
        best = int((_log_posteriors(explanation, choice) if has_moved else logs).argmax())
        # Less noise than usual changes little for the other habits.
        has_moved |= bool(choice.levels[best].sum() > choice.levels[0].sum())
        explanation = _at_level(explanation, choice, best)
    return explanation


def _at_level(explanation: Explanation, choice: habits.Choice, place: int) -> Explanation:
    return replace(
        explanation,
        levels={**explanation.levels, choice.source: choice.levels[place]},
        habit_priors={**explanation.habit_priors, choice.source: math.log(choice.shares[place])},
    )


def _log_posteriors(explanation: Explanation, choice: habits.Choice) -> Floats:
    """Return the log posterior of each level of one habit, with everything else as it is."""
    evidences = np.full(len(choice.shares), -np.inf)

    def tried(place: int) -> float:
        levels = {**explanation.levels, choice.source: choice.levels[place]}
        weights = explanation.model.process_noise.weights(levels)
        evidences[place] = explanation.added.log_evidence(weights, explanation.biases)
        return float(evidences[place])

    usual = tried(0)
    for number, run in enumerate(choice.runs):
        # Rare levels in one direction are tried only if those in all directions gained something.
        is_rare = choice.shares[run].sum() < NEGLIGIBLE / 2
        if number and is_rare and evidences.max() < usual + 1:
            continue
        before = usual
        for place in run:
            # The evidence has one peak along a run, so a fall ends it.
            if (evidence := tried(place)) < before - _FALL:
                break
            before = max(before, evidence)
    return np.asarray(evidences + np.log(np.maximum(choice.shares, 1e-300)))
