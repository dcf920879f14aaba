"""Second thoughts on a fit: a planned burn was not flown, the prior is wrong, or a new arc began.

Each is tried by fitting the object again, and is adopted if it leaves less to be explained.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sized
from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np

from orbfuse_ccsds import Problem
from orbfuse_fusion.arrays import Bools, Ints
from orbfuse_fusion.dynamics.body import Manoeuvre
from orbfuse_fusion.earth.time import DAY_NS, format_utc, parse_utc
from orbfuse_fusion.estimation.fit.estimate import Solution
from orbfuse_fusion.estimation.inputs import Campaign, Prior
from orbfuse_fusion.estimation.problem.calibration import EVER
from orbfuse_fusion.estimation.results import ObjectResult
from orbfuse_fusion.exchange.other_orbits import OtherOrbits, with_plan
from orbfuse_fusion.exchange.slips import near_their_priors
from orbfuse_fusion.jobs.fuse_later import contradicts

_RANK_OF_STATUS = {"converged": 0, "suspect": 1}
_UNSEEN_NS = 3 * DAY_NS
_MOST_BURNS_DROPPED, _MOST_STARTS = 3, 2


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Arc:
    """The orbit that an object's fit starts from, and the time before which its tracks are left.

    Attributes:
        solution: Of the object alone, if this is not the arc that was fitted first.
        verdicts: On the planned burns that tracking has followed.
    """

    prior: Prior
    start_tai_ns: int = EVER
    solution: Solution | None = None
    verdicts: Mapping[Manoeuvre, str] = field(default_factory=dict)


def best_arc(
    campaign: Campaign,
    others: OtherOrbits,
    found: ObjectResult,
    used: Bools,
    fit: Callable[[Campaign], Solution],
) -> Arc:
    """Return the arc that explains an object's tracks best.

    Args:
        campaign: Of this object alone.
        found: Its fit, in which the rows ``used`` went.
    """
    trials = _Trials(campaign, found, used, fit)
    trials.weigh_plan()
    trials.weigh_starts(others)
    return trials.arc


def plan_entries(
    arc: Arc, plan: Mapping[Manoeuvre, str], last_tai_ns: int
) -> list[dict[str, object]]:
    """Return the summary's entry for each burn that bears on an orbit whose tracks end then."""
    return [
        {
            "ignition": format_utc(burn.start_tai_ns, 0),
            "delta_v_m_s": math.hypot(*burn.delta_v_m_s),
            "state": arc.verdicts.get(burn, "planned"),
            "source": source,
        }
        for burn, source in plan.items()
        if burn in arc.verdicts or burn.end_tai_ns >= last_tai_ns
    ]


def arc_warnings(arc: Arc, first: Prior, plan: Mapping[Manoeuvre, str]) -> Iterator[Problem]:
    """Say how an arc differs from the one that began with another prior and the whole plan."""
    name = first.identity.id
    if arc.start_tai_ns > EVER:
        yield Problem(
            reason="ARC_RESTARTED",
            cause=(
                f"The tracks of {name} from {format_utc(arc.start_tai_ns, 0)} on fit its orbit of "
                f"{format_utc(arc.prior.epoch_tai_ns, 0)} and not the tracks before, which are "
                "left out"
            ),
            remedy="It has been moved. If not, check that orbit and the labels of those tracks",
            source=arc.prior.source,
            object_id=name,
        )
    elif (arc.prior.source, arc.prior.epoch_tai_ns) != (first.source, first.epoch_tai_ns):
        yield Problem(
            reason="PRIOR_REPLACED",
            cause=(
                f"The tracks of {name} contradict its orbit of {format_utc(first.epoch_tai_ns, 0)}"
                f", so the fit starts from that of {format_utc(arc.prior.epoch_tai_ns, 0)}"
            ),
            remedy="Check the first of them",
            source=first.source,
            object_id=name,
        )
    for burn in (burn for burn, verdict in arc.verdicts.items() if verdict == "not_flown"):
        yield Problem(
            reason="PLAN_NOT_FLOWN",
            cause=f"{name} did not make the burn planned for {format_utc(burn.start_tai_ns, 0)}",
            remedy="Ask its operator for the present plan",
            source=plan.get(burn, ""),
            object_id=name,
        )


class _Trials:
    """Holds the best arc so far."""

    def __init__(
        self,
        campaign: Campaign,
        found: ObjectResult,
        used: Bools,
        fit: Callable[[Campaign], Solution],
    ) -> None:
        self._campaign, self._fit, self._table = campaign, fit, campaign.measurements
        ((self._name, prior),) = campaign.priors.items()
        self.arc, self._found = Arc(prior=prior), found
        self._misfit = _misfit(found, self._table.track[used], self._table.track)

    def weigh_plan(self) -> None:
        """Fit without the latest burns that have been tracked since, and judge each of them."""
        prior, times = self.arc.prior, self._table.tai_ns
        # Mean elements are taken at the first track, with no regard to any burn before it.
        first = min(times.min(), times.min() if prior.elements else prior.epoch_tai_ns)
        burns = prior.body.manoeuvres
        passed = [
            burn for burn in burns if first <= burn.start_tai_ns and burn.end_tai_ns < times.max()
        ]
        if not passed:
            return
        planned, misfits = self._misfit, []
        for count in range(1, 1 + min(len(passed), _MOST_BURNS_DROPPED)):
            flown = [burn for burn in burns if burn not in passed[-count:]]
            misfits.append(self._try(Arc(prior=with_plan(prior, flown))))
            if self._misfit == (0, 0):
                break
        verdicts = {}
        for burn in passed:
            if burn not in self.arc.prior.body.manoeuvres:
                verdicts[burn] = "not_flown"
            elif _is_corrected(burn, self._found):
                verdicts[burn] = "differed"
            elif burn == passed[-1] and misfits[0] == planned:
                verdicts[burn] = "unconfirmed"
            else:
                verdicts[burn] = "flown" if self._found.used else "unconfirmed"
        self.arc = replace(self.arc, verdicts=verdicts)

    def weigh_starts(self, others: OtherOrbits) -> None:
        """Fit from other orbits, each with the latest tracks that lie anywhere near it."""
        found, own, tries = self._found, self.arc.prior, 0
        is_wrong = found.status == "kept_prior" or bool(found.details.get("prior_contradicted"))
        starts, verdicts = [*others.starts, own] if others.starts else [], self.arc.verdicts
        is_sound = found.status == "converged" and not is_wrong
        if is_sound:
            # One burn can lead to the first tracks after a relocation, and on past its end.
            starts = [start for start in others.starts if _outweighs_manoeuvre(start, found)]
        for start in starts:
            since = self._followed_since(start)
            if since is None or (since == EVER and (start is own or not is_wrong)):
                continue
            prior = replace(with_plan(start, own.body.manoeuvres), until_tai_ns=own.until_tai_ns)
            kept = {burn: it for burn, it in verdicts.items() if burn.start_tai_ns > since}
            self._try(Arc(prior=prior, start_tai_ns=since, verdicts=kept), is_outweighed=is_sound)
            if (tries := tries + 1) == _MOST_STARTS or self._misfit == (0, 0):
                return

    def _followed_since(self, orbit: Prior) -> int | None:
        """Return the time from which most tracks lie near an orbit, if the latest do."""
        starts, near = near_their_priors(
            self._table, {self._name: orbit}, self._campaign.environment
        )
        lead = np.cumsum(np.where(near, 1, -1)[::-1])[::-1]
        best = int(lead.argmax())
        if lead[best] <= 0:
            return None
        return int(starts[best]) if best else EVER

    def _try(self, arc: Arc, *, is_outweighed: bool = False) -> tuple[int, int]:
        table = self._table.take(self._table.tai_ns >= arc.start_tai_ns)
        priors = {self._name: arc.prior}
        solution = self._fit(replace(self._campaign, measurements=table, priors=priors))
        found = solution.objects[self._name]
        misfit = _misfit(found, table.track[solution.residuals.used], table.track)
        # Fewer tracks are more easily explained, so a new arc must end in a better status.
        places = 1 if arc.start_tai_ns > EVER and not is_outweighed else 2
        is_better = misfit[:places] < self._misfit[:places]
        if is_better and found.used:
            self.arc, self._found, self._misfit = replace(arc, solution=solution), found, misfit
        return misfit


def _misfit(found: ObjectResult, used: Ints, tracks: Ints) -> tuple[int, int]:
    """Rank a fit by its status, and then by the number of things that it has had to assume."""
    left_out = len(np.setdiff1d(tracks, used))
    burns = len(cast(Sized, found.details.get("manoeuvres", ())))
    assumed = left_out + burns + bool(found.details.get("prior_contradicted"))
    return _RANK_OF_STATUS.get(found.status, 2), assumed


def _outweighs_manoeuvre(start: Prior, found: ObjectResult) -> bool:
    """Tell whether an orbit from after a manoeuvre is worth more than what a fit has made of it.

    It is if it contradicts the fit, or if the object went unseen for long enough to burn again.
    """
    burns = cast(list[dict[str, str]], found.details.get("manoeuvres", []))
    spans = [
        (parse_utc(one["after"]), parse_utc(one["before"]))
        for one in burns
        if one["kind"] != "repeated"
    ]
    lengths = [before - after for after, before in spans if after < start.epoch_tai_ns]
    if not lengths or found.orbit is None:
        return False
    return max(lengths) > _UNSEEN_NS or contradicts(found.orbit, start)


def _is_corrected(burn: Manoeuvre, found: ObjectResult) -> bool:
    """Tell whether a fit has found a manoeuvre between the same tracks as a planned one."""
    ignition = format_utc(burn.start_tai_ns, 0)
    burns = cast(list[dict[str, str]], found.details.get("manoeuvres", []))
    return any(
        one["after"] <= ignition <= one["before"] for one in burns if one["kind"] == "impulse"
    )
