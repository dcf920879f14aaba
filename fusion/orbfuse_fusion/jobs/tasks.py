"""The tasks job: one sensor's share of the network's plan, with where to point.

The plan is made with element sets, which are quick. The tracks that fall to the sensor are then
checked against the ephemerides, which also give the pointing.
"""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any

import numpy as np

from orbfuse_ccsds import OrbfuseError, Problem
from orbfuse_fusion.arrays import Floats
from orbfuse_fusion.dynamics.environment import Environment
from orbfuse_fusion.dynamics.sgp4 import MeanElements, Sgp4Trajectory
from orbfuse_fusion.dynamics.trajectory import Trajectory
from orbfuse_fusion.earth.constants import EARTH_RADIUS_M
from orbfuse_fusion.earth.time import DAY_NS
from orbfuse_fusion.errors import PropagationError
from orbfuse_fusion.estimation.inputs import Identity, Prior
from orbfuse_fusion.estimation.priors import prior_trajectory
from orbfuse_fusion.estimation.problem.calibration import Calibration
from orbfuse_fusion.estimation.results import OrbitEstimate
from orbfuse_fusion.exchange.cpf import to_cpf
from orbfuse_fusion.exchange.orbit_messages import as_ephemeris
from orbfuse_fusion.jobs.pass_tables import window_entries
from orbfuse_fusion.jobs.settings import Settings
from orbfuse_fusion.planning.fleet import Fleet, Span, Track
from orbfuse_fusion.planning.forecast import Accuracy, Forecast
from orbfuse_fusion.planning.passes import Search
from orbfuse_fusion.planning.schedule import windows_of
from orbfuse_fusion.planning.stations import Station
from orbfuse_fusion.planning.tasks import Need, Observer, Planner, Purpose, Task
from orbfuse_fusion.planning.windows import Windows
from orbfuse_fusion.trust.assessment import Stage

_REFERENCES_A_STATION = 20
# Further from its ephemeris than this, an object is pointed at by its element set.
_FURTHEST_NS = 7 * DAY_NS


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Target:
    """An object of the catalogue, with its elements, its ephemeris or both.

    Attributes:
        standard: See `Need`, as for ``concern``.
        reason: That concern in words.
    """

    identity: Identity
    elements: MeanElements | None = None
    orbit: OrbitEstimate | None = None
    cross_section_m2: float | None = None
    standard: int = 0
    concern: Purpose | None = None
    reason: str = ""


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Schedule:
    """One station's tasks.

    Attributes:
        entries: In order of time.
        search: Over the objects that it is to track, whose ``windows`` those tasks are.
    """

    entries: list[dict[str, Any]]
    search: Search
    windows: Windows
    warnings: list[Problem]


class Sky:
    """A span, and the stations that may observe in it."""

    def __init__(
        self, stations: Sequence[Station], span: Span, settings: Settings, environment: Environment
    ) -> None:
        self.stations, self.span = stations, span
        self._settings, self._environment = settings, environment
        self._ends = span.start_tai_ns, span.start_tai_ns + round(span.length_s * 1e9)

    def shortlist(self, batches: Iterable[Sequence[Target]]) -> list[Target]:
        """Let each station add its share of the first objects that it sees, and some references."""
        settings, found = self._settings.passes, list[Target]()
        share = math.ceil(settings.tasked_objects / len(self.stations))
        counts = [Counter[int]() for _ in self.stations]
        ceiling_m = EARTH_RADIUS_M + 1e3 * (settings.max_height_km or math.inf)
        for batch in batches:
            chosen = set()
            for search, count in zip(self.searches(batch), counts, strict=True):
                if count[0] >= share:
                    continue
                low = np.flatnonzero(search.fleet.apogee_m <= ceiling_m)
                for index in np.unique(search.passes(low).object).tolist():
                    standard = batch[index].standard
                    most = (share, math.inf, _REFERENCES_A_STATION)[standard]
                    if count[standard] < most and (standard or index not in chosen):
                        count[standard] += 1
                        chosen.add(index)
            found += [batch[index] for index in sorted(chosen)]
            if all(count[0] >= share for count in counts):
                break
        return found

    def searches(self, targets: Sequence[Target], *, exact: bool = False) -> list[Search]:
        """Return each station's search, by the objects' element sets or else ``exact``."""
        orbits = {target.identity.id: self._orbit(target, exact) for target in targets}
        fleet, usual_m2 = Fleet(orbits, self.span), self._settings.passes.cross_section_m2
        sections_m2 = np.array([target.cross_section_m2 or usual_m2 for target in targets])
        return [Search(fleet, station, sections_m2) for station in self.stations]

    def schedule(
        self,
        place: int,
        targets: Sequence[Target],
        stages: Mapping[str, Stage],
        calibration: Calibration,
        *,
        track_s: float,
        most_tracks: float = math.inf,
    ) -> Schedule:
        """Plan for all the stations, and return the tasks of one."""
        settings, station = self._settings, self.stations[place]
        needs = {target: need for target in targets if (need := self._need(target))}
        targets = list(needs)
        observers = [
            Observer(
                search=search,
                accuracy=Accuracy.of(search.station, calibration),
                stage=stages[search.station.id],
            )
            for search in self.searches(targets)
        ]
        planner = Planner(
            observers, list(needs.values()), settings.passes, settings.trust, track_s, most_tracks
        )
        tasks = planner.plan()[place]
        numbers = {n: index for index, n in enumerate(sorted({task.target for task in tasks}))}
        chosen = [targets[number] for number in numbers]
        search = self.searches(chosen, exact=True)[place]
        kept = self._in_view(search, [replace(t, target=numbers[t.target]) for t in tasks])
        ranks = {(task.target, task.start_s): rank for rank, task in enumerate(kept)}
        windows = windows_of([(task.target, task.start_s, task.end_s) for task in kept])
        names = {index: target.identity.name for index, target in enumerate(chosen)}
        entries = window_entries(search, windows, names)
        for entry, *key in zip(entries, windows.object.tolist(), windows.start_s, strict=True):
            task = kept[rank := ranks[key[0], key[1]]]
            reason = _reason(task, chosen[task.target], stages[station.id])
            entry |= {"reason": reason, "purpose": task.purpose, "priority": rank + 1}
        return Schedule(
            entries=sorted(entries, key=lambda entry: entry["start"]),
            search=search,
            windows=windows,
            warnings=[
                *_shortfalls(kept, stages[station.id], len(tasks)),
                *self._environment.earth.warnings(*self._ends),
            ],
        )

    def cpf(self, target: Target, last_s: float) -> str:
        """Return an object's CPF for the span, or up to a time in it if it comes down after."""
        given = target.identity, self._trajectory(target), self._environment.earth
        marks: dict[str, Any] = {"made": datetime.now(UTC), "has_reflector": target.standard == 2}
        try:
            return to_cpf(*given, self._ends, **marks)
        except PropagationError:
            return to_cpf(*given, (self._ends[0], self._ends[0] + round(last_s * 1e9)), **marks)

    def _in_view(self, search: Search, tasks: Sequence[Task]) -> list[Task]:
        """Return the tasks cut to the passes of a search, without those of which little is left."""
        passes, kept = search.passes(np.arange(len(search.fleet.ids))), []
        for task in tasks:
            own = passes.take(passes.object == task.target)
            # On whole seconds, as a mount is programmed.
            starts_s = np.ceil(own.start_s.clip(min=task.start_s))
            ends_s = np.floor(own.end_s.clip(max=task.end_s))
            lengths_s = ends_s - starts_s
            if lengths_s.max(initial=0) >= self._settings.passes.shortest_track_s:
                best = lengths_s.argmax()
                kept.append(replace(task, start_s=starts_s[best], end_s=ends_s[best]))
        return kept

    def _need(self, target: Target) -> Need | None:
        """Return nothing for an object that has come down."""
        orbit = target.orbit
        try:
            if orbit is not None and np.isfinite(orbit.covariances[orbit.epoch_index]).all():
                forecast = Forecast.of_estimate(orbit, self.span)
            else:
                prior = self._prior(target, exact=False)
                trajectory = prior_trajectory(prior, self._environment, *self._ends)
                state: Floats = trajectory.states(np.array(self._ends[:1]))[0]
                # Elements that were fitted to a state vector are no better than that is.
                prior = prior if orbit is None else replace(prior, elements=None)
                forecast = Forecast.of_prior(prior, state, self.span)
        except OrbfuseError:
            return None
        return Need(forecast=forecast, standard=target.standard, concern=target.concern)

    def _prior(self, target: Target, exact: bool) -> Prior:
        orbit, elements = target.orbit, target.elements
        if orbit is not None and exact:
            beyond_ns = max(self._ends[0] - orbit.tai_ns[-1], orbit.tai_ns[0] - self._ends[1])
            elements = None if beyond_ns < _FURTHEST_NS else elements
        if elements is not None:
            epoch = elements.epoch_tai_ns
            state = Sgp4Trajectory(elements, self._environment.earth).states(np.array([epoch]))[0]
            return Prior(
                identity=target.identity, epoch_tai_ns=epoch, state=state, elements=elements
            )
        assert orbit is not None
        return Prior(
            identity=target.identity,
            epoch_tai_ns=int(orbit.tai_ns[orbit.epoch_index]),
            state=orbit.states[orbit.epoch_index],
            ephemeris=as_ephemeris(orbit),
            body=orbit.body,
        )

    def _trajectory(self, target: Target) -> Trajectory:
        """Return the best orbit, which can be asked a little beyond the span."""
        first, last = self._ends[0] - DAY_NS, self._ends[1] + DAY_NS
        return prior_trajectory(self._prior(target, exact=True), self._environment, first, last)

    def _orbit(self, target: Target, exact: bool) -> MeanElements | Track:
        if target.elements is not None and (target.orbit is None or not exact):
            return target.elements
        prior = self._prior(target, exact)
        return prior.elements or Track(self._trajectory(target), prior.state)


def _reason(task: Task, target: Target, stage: Stage) -> str:
    before, after = map(_length, task.sigmas_m)
    if task.purpose == "reference":
        what = "A reference" if target.standard == 2 else "A reference by trusted sensors' tracking"
        why = {
            "unverified": "to calibrate this sensor, which is unverified",
            "suspect": "to check this sensor, which is suspect",
            "calibrated": "to earn this sensor trust",
            "trusted": "to keep this sensor calibrated",
        }
        return f"{what}, {why[stage]}"
    if task.purpose == "lost":
        return f"Lost, with a sigma of {before}: search along its track"
    gain = f"would cut its sigma from {before} to {after}"
    if task.purpose == "information":
        return f"Information: a track {gain}"
    return f"{'About to be lost' if task.purpose == 'losing' else target.reason}; a track {gain}"


def _length(metres: float) -> str:
    rounded = float(f"{metres:.3g}")
    return f"{rounded / 1e3:g} km" if rounded >= 1e3 else f"{rounded:g} m"


def _shortfalls(tasks: Sequence[Task], stage: Stage, planned: int) -> Iterable[Problem]:
    if not tasks:
        cause = "No object that needs a track is in view of the sensor in this span"
        remedy = "Check the span and the sensor's limits; a telescope needs a dark sky"
        yield Problem(reason="NOTHING_TO_TASK", cause=cause, remedy=remedy)
    elif stage in ("unverified", "suspect") and all(t.purpose != "reference" for t in tasks):
        cause = f"The sensor is {stage}, and sees no reference in this span"
        remedy = (
            "Ask for a longer span, or push an ephemeris of an object in its sky as a reference"
        )
        yield Problem(reason="NO_REFERENCE_IN_VIEW", cause=cause, remedy=remedy)
    if len(tasks) < planned:
        cause = (
            f"{planned - len(tasks)} of the planned tracks are left out: their objects' element "
            "sets are in view then, and their ephemerides are not"
        )
        yield Problem(reason="TASKS_DROPPED", cause=cause)
