"""What each station of a network should observe, and why.

All stations are planned together, so that what one is given the others need not take. Those that
are yet to be calibrated get references first (Kelecy et al. 2019, figure 1). Urgent objects come
next. The time that is left goes, one track after another, to the one that most lowers a sigma.
"""

import heapq
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from orbfuse_fusion.arrays import Floats
from orbfuse_fusion.planning.forecast import Accuracy, Forecast
from orbfuse_fusion.planning.passes import Search
from orbfuse_fusion.planning.schedule import Diaries
from orbfuse_fusion.planning.settings import PassSettings
from orbfuse_fusion.trust.assessment import Stage
from orbfuse_fusion.trust.settings import TrustSettings

Purpose = Literal[
    "reference", "manoeuvred", "reentering", "doubtful", "losing", "new", "information", "lost"
]

# How many tracks of the whole network an urgent object gets at the first chance.
_URGENT_TRACKS: dict[Purpose, int] = {"manoeuvred": 2, "reentering": 3, "doubtful": 2, "losing": 1}
# Two tracks of one object are at least this far apart, and so are two passes to the estimator.
_REVISIT_S = 1500.0
# Of an object that stands in view for hours, one track in such a time is weighed.
_WEIGHED_EVERY_S = 3600.0
# A track that lowers a sigma by less than this share is not worth the time.
_LEAST_GAIN = 0.01
# With a larger sigma along the track, the object will hardly be where a station points.
_LOST_RAD = math.radians(2)
_DAY_S = 86_400.0


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Observer:
    """A station, with its passes over the fleet still to be searched."""

    search: Search
    accuracy: Accuracy
    stage: Stage


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Need:
    """One object of the fleet.

    Attributes:
        standard: 2 if it has a reference ephemeris, 1 if trusted sensors hold it well, else 0.
        concern: Why it is urgent, if it is.
    """

    forecast: Forecast
    standard: int = 0
    concern: Purpose | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class Task:
    """One track to take.

    Attributes:
        target: Its object's number in the fleet.
        sigmas_m: The forecast of that object without it and with it, given the tasks chosen before.
    """

    target: int
    start_s: float
    end_s: float
    purpose: Purpose
    sigmas_m: tuple[float, float]


class Planner:
    """One plan for a network. It uses up the forecasts.

    Args:
        track_s: The length of a track, where the pass allows it.
        most_tracks: For each station.

    Attributes:
        tasks: Each station's, the weightiest first.
    """

    def __init__(
        self,
        observers: Sequence[Observer],
        needs: Sequence[Need],
        settings: PassSettings,
        trust: TrustSettings,
        track_s: float,
        most_tracks: float = math.inf,
    ) -> None:
        self._observers, self._needs, self._settings = observers, needs, settings
        self._trust, self._track_s, self._most_tracks = trust, track_s, most_tracks
        self._diaries, self._length_s = Diaries(settings), observers[0].search.fleet.span.length_s
        self._visits: defaultdict[int, list[tuple[int, float, float]]] = defaultdict(list)
        self._offers = [self._offers_of(observer.search) for observer in observers]
        self.tasks: list[list[Task]] = [[] for _ in observers]

    def plan(self) -> list[list[Task]]:
        """Fill the diaries, and return each station's tasks."""
        trust, concerns = self._trust, list(map(self._concern, self._needs))

        def of(purpose: Purpose | None) -> list[int]:
            own = (target for target, concern in enumerate(concerns) if concern == purpose)
            return sorted(own, key=lambda target: -self._needs[target].forecast.sigma_m)

        # The passes that calibration needs and one to spare, then some spread enough for trust.
        spread_s, days = 3600 * trust.trusted_after_hours / 2, math.ceil(self._length_s / _DAY_S)
        at_once, most = trust.least_passes + 1, (trust.least_passes + 3) * days
        self._give_references(("unverified", "suspect"), at_once, spread_s, most)
        for turn in range(max(_URGENT_TRACKS.values())):
            for purpose in (purpose for purpose, count in _URGENT_TRACKS.items() if turn < count):
                for target in of(purpose):
                    self._give_soonest(target, purpose)
        self._give_best(of("new"), "new", once=True)
        self._give_references(("calibrated",), 0, spread_s, trust.least_passes)
        self._give_best(
            [t for t, concern in enumerate(concerns) if concern != "lost"], "information"
        )
        self._give_references(("trusted",), 0, _DAY_S, math.inf)
        for target in reversed(of("lost")):
            self._give_soonest(target, "lost")
        return self.tasks

    def _concern(self, need: Need) -> Purpose | None:
        sigma_rad = need.forecast.along_track_sigma_rad
        if need.concern in _URGENT_TRACKS:
            return need.concern
        if sigma_rad(0) > _LOST_RAD:
            return "lost"
        if sigma_rad(self._length_s + _DAY_S) > math.radians(self._settings.lost_sigma_deg):
            return need.concern or "losing"
        return need.concern

    def _offers_of(self, search: Search) -> dict[int, Floats]:
        """Return the tracks that a station could take of each object, as starts and ends (n, 2).

        A short pass offers its middle. A long one is cut into slots, the same for all objects.
        """
        passes, found = search.passes(np.arange(len(self._needs))), defaultdict(list)
        slot_s = self._track_s + self._settings.spacing_s
        for target, start_s, end_s in zip(
            passes.object.tolist(), passes.start_s, passes.end_s, strict=True
        ):
            starts_s = np.arange(start_s // slot_s * slot_s, end_s, slot_s)
            if end_s - start_s < _REVISIT_S:
                starts_s = np.array([(start_s + end_s - self._track_s) / 2])
            ends = np.column_stack([starts_s, starts_s + self._track_s]).clip(start_s, end_s)
            found[target].append(ends[ends[:, 1] - ends[:, 0] >= self._settings.shortest_track_s])
        return {target: np.vstack(own) for target, own in found.items() if sum(map(len, own))}

    def _give_references(
        self, stages: Sequence[Stage], at_once: int, spread_s: float, most: float
    ) -> None:
        """Give each station of some stages its first chances at references, then one in a while."""
        for place, observer in enumerate(self._observers):
            if observer.stage not in stages:
                continue
            standards = {target: self._needs[target].standard for target in self._offers[place]}
            best = max([1, *standards.values()])
            chances = sorted(
                (start_s, end_s, target)
                for target, standard in standards.items()
                if standard == best
                for start_s, end_s in self._offers[place][target].tolist()
            )
            count, last_s = 0, -math.inf
            for start_s, end_s, target in chances:
                is_due = count < most and (count < at_once or start_s >= last_s + spread_s)
                if is_due and self._book(place, target, start_s, end_s, "reference"):
                    count, last_s = count + 1, start_s

    def _give_soonest(self, target: int, purpose: Purpose) -> None:
        """Give an object its next chance, from a station that has not had it if there is one."""
        had = Counter(place for place, *_ in self._visits[target])
        chances = sorted(
            (had[place], start_s, end_s, place)
            for place, offers in enumerate(self._offers)
            for start_s, end_s in offers.get(target, np.empty((0, 2))).tolist()
        )
        for _, start_s, end_s, place in chances:
            if self._book(place, target, start_s, end_s, purpose):
                return

    def _give_best(self, targets: Iterable[int], purpose: Purpose, *, once: bool = False) -> None:
        """Give the track that lowers a sigma most, again and again.

        A track can only make others worth less, so a gain is renewed only when it comes to the top.
        """
        options: dict[tuple[int, int], _Options] = {}
        for target in targets:
            for place in (p for p, offers in enumerate(self._offers) if target in offers):
                if len(self.tasks[place]) < self._most_tracks:
                    ends = self._thinned(target, self._offers[place][target])
                    options[target, place] = _Options(ends, self._equations(place, target, ends))
        queue = [(-math.inf, *pair) for pair in options]
        heapq.heapify(queue)
        while queue:
            _, target, place = heapq.heappop(queue)
            own, visits = options[target, place], len(self._visits[target])
            forecast = self._needs[target].forecast
            if len(self.tasks[place]) >= self._most_tracks or (once and visits):
                continue
            if own.visits != visits:
                own.visits = visits
                own.gains_m = np.where(own.gains_m > 0, forecast.gains_m(own.equations), 0.0)
            else:
                best = int(own.gains_m.argmax())
                own.gains_m[best] = 0.0
                self._book(place, target, own.ends[best, 0], own.ends[best, 1], purpose)
            if (gain_m := own.gains_m.max()) > _LEAST_GAIN * forecast.sigma_m:
                heapq.heappush(queue, (-gain_m, target, place))

    def _thinned(self, target: int, ends: Floats) -> Floats:
        """Return one of each run of slots, so that objects take different ones, and the last."""
        slot_s = self._track_s + self._settings.spacing_s
        stride = max(round(min(_WEIGHED_EVERY_S, self._length_s / 12) / slot_s), 1)
        is_last = np.diff(ends[:, 0], append=np.inf) > 1.5 * slot_s
        return np.asarray(ends[is_last | ((np.rint(ends[:, 0] / slot_s) + target) % stride == 0)])

    def _equations(self, place: int, target: int, ends: Floats) -> Floats:
        observer, forecast = self._observers[place], self._needs[target].forecast
        return forecast.equations(
            observer.search, observer.accuracy, target, ends[:, 0], ends[:, 1]
        )

    def _book(
        self, place: int, target: int, start_s: float, end_s: float, purpose: Purpose
    ) -> bool:
        # Any number of stations may calibrate on one reference at once.
        if len(self.tasks[place]) >= self._most_tracks or any(
            (other == place or purpose != "reference")
            and first_s - _REVISIT_S < end_s
            and start_s < last_s + _REVISIT_S
            for other, first_s, last_s in self._visits[target]
        ):
            return False
        ends = self._diaries.book(self._observers[place].search, target, start_s, end_s)
        if ends is None:
            return False
        forecast = self._needs[target].forecast
        before_m = forecast.sigma_m
        forecast.add(self._equations(place, target, np.array([ends])))
        self._visits[target].append((place, *ends))
        self.tasks[place].append(
            Task(
                target=target,
                start_s=ends[0],
                end_s=ends[1],
                purpose=purpose,
                sigmas_m=(before_m, forecast.sigma_m),
            )
        )
        return True


class _Options:
    """One station's tracks of one object, with their gains as of so many visits; 0 once tried."""

    def __init__(self, ends: Floats, equations: Floats) -> None:
        self.ends, self.equations = ends, equations
        self.gains_m, self.visits = np.ones(len(ends)), -1
