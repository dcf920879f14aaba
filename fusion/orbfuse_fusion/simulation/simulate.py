"""A scenario to a campaign that an estimator can take, and the truth behind it."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from orbfuse_ccsds import Message, OrbfuseError, Problem
from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.dynamics.environment import Environment
from orbfuse_fusion.dynamics.ephemeris import EphemerisSegment
from orbfuse_fusion.estimation.inputs import Campaign, Prior, Reference
from orbfuse_fusion.exchange.identity import key
from orbfuse_fusion.measurements.sensors import BiasKind
from orbfuse_fusion.simulation import cast
from orbfuse_fusion.simulation.observe import Looks, observe
from orbfuse_fusion.simulation.scenario import Scenario
from orbfuse_fusion.simulation.schedule import Schedule
from orbfuse_fusion.simulation.truth import Chance, Dice, TrueBiases, TrueOrbit, Truth

_NAMED_IN_A_WARNING = 5
_WORST_CLOCK_S = 86_400


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Simulation:
    """One run of a scenario. The campaign holds the objects that were tracked or are references."""

    scenario: Scenario
    seed: int
    campaign: Campaign
    truth: Truth
    warnings: tuple[Problem, ...]


def simulate(
    scenario: Scenario,
    *,
    seed: int | None = None,
    environment: Environment | None = None,
    files: Mapping[Path, Sequence[Message]] | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Simulation:
    """Run a scenario. The same seed gives the same run.

    Args:
        seed: By default the scenario's.
        environment: With the scenario's ``forces``; by default on the packaged tables.
        files: The messages in each ``tle_file`` that the scenario names.
        progress: Is told how many objects are done, and of about how many.
    """
    environment = environment or Environment(forces=scenario.forces)
    stage = _Stage(scenario, scenario.seed if seed is None else seed, environment)
    listed = [(files or {})[plan.tle_file] if plan.tle_file else () for plan in scenario.objects]
    plans = list(zip(scenario.objects, listed, strict=True))
    total = sum(1 if plan.id else plan.count or len(file) for plan, file in plans)
    short: list[Problem] = []
    for plan, file in plans:
        before = len(stage.orbits)
        for actor in cast.actors(
            plan, scenario.start_tai_ns, environment.earth, file, stage.skipped
        ):
            stage.enter(actor)
            if progress:
                progress(len(stage.orbits), total)
            if len(stage.orbits) - before == plan.count:
                break
        else:
            if plan.count:
                cause = f"Only {len(stage.orbits) - before:,} of {plan.count:,} objects can be had"
                short.append(
                    Problem(reason="OBJECTS_TOO_FEW", cause=cause, source=str(plan.tle_file))
                )
    return stage.finish(short)


class _Stage:
    """Takes the objects one at a time, and keeps of each only what the sensors saw."""

    def __init__(self, scenario: Scenario, seed: int, environment: Environment) -> None:
        self.scenario, self.seed, self.environment = scenario, seed, environment
        self.world = dataclasses.replace(environment, forces=scenario.true_forces)
        self.schedule = Schedule(scenario, environment.earth)
        self.biases = [
            TrueBiases(plan, scenario.start_tai_ns, Dice(seed, index))
            for index, plan in enumerate(scenario.sensors)
        ]
        self.orbits: dict[str, TrueOrbit] = {}
        self.priors: dict[str, Prior] = {}
        self.references: dict[str, Reference] = {}
        self.final: dict[str, tuple[int, Floats]] = {}
        self.looks: list[Looks] = []
        self.skipped: list[Problem] = []
        self._keys: set[str] = set()
        self._tracks = 0

    def enter(self, actor: cast.Actor) -> None:
        """Fly one object. One that a file repeats keeps its earlier table."""
        object_id, plan = actor.identity.id, actor.plan
        if key(object_id) in self._keys:
            if plan.id is None:
                return
            raise OrbfuseError(
                "OBJECT_REPEATED",
                f"The scenario has the object {object_id} twice",
                "Give each object its own id, and put single objects before a whole tle_file",
            )
        dice = Dice(self.seed, len(self.orbits))
        orbit = cast.true_orbit(actor, self.scenario, self.world, dice)
        try:
            prior = cast.prior(actor, orbit)
            if plan.reference:
                end = self.scenario.end_tai_ns
                self.references[object_id] = cast.reference(plan.reference, orbit, end)
            self._watch(object_id, orbit, plan.most_tracks)
        except OrbfuseError as error:
            self.references.pop(object_id, None)
            cast.give_up(plan, object_id, error, self.skipped)
            return
        self._keys.add(key(object_id))
        self.orbits[object_id] = orbit
        if object_id in self.final or object_id in self.references:
            self.priors[object_id] = prior

    def _watch(self, object_id: str, orbit: TrueOrbit, most_tracks: int | None) -> None:
        grid = self.schedule.tai_ns
        flown = orbit.states(grid)
        tracks = self.schedule.looks(
            key(object_id), flown[:, :3], most_tracks, orbit.dice(Chance.SCHEDULE)
        )
        if not tracks:
            return
        lengths = [len(tags) for _, tags in tracks]
        sensor = np.repeat([sensor for sensor, _ in tracks], lengths)
        tai_ns = np.concatenate([tags for _, tags in tracks])
        true_tai_ns = tai_ns.copy()
        for index in np.unique(sensor):
            clock_s = self.biases[index].of(BiasKind.TIME, tai_ns[sensor == index])
            if np.abs(clock_s).max() > _WORST_CLOCK_S:
                cause = f"The clock of {self.scenario.sensors[index].id} is off by over a day"
                raise OrbfuseError("BIAS_TOO_LARGE", cause, "Give its time bias in seconds")
            true_tai_ns[sensor == index] -= np.rint(clock_s * 1e9).astype(np.int64)
        states = _between(orbit, grid, flown, np.append(true_tai_ns, tai_ns.max()))
        self.final[object_id] = int(tai_ns.max()), states[-1].copy()
        self.looks.append(
            Looks(
                object=np.full(len(tai_ns), len(self.priors)),
                sensor=sensor,
                track=self._tracks + np.repeat(np.arange(len(tracks)), lengths),
                tai_ns=tai_ns,
                true_tai_ns=true_tai_ns,
                states=states[:-1],
            )
        )
        self._tracks += len(tracks)

    def finish(self, warnings: list[Problem]) -> Simulation:
        """Measure all that was seen."""
        self._check_targets()
        if not self.looks:
            first = f". {self.skipped[0].cause}" if self.skipped else ""
            raise OrbfuseError(
                "NOTHING_SEEN",
                f"No sensor sees any object{first}",
                "Lengthen duration_hours, lower min_elevation_deg, or start telescopes at night",
            )
        columns = {
            column.name: np.concatenate([getattr(one, column.name) for one in self.looks])
            for column in dataclasses.fields(Looks)
        }
        looks, earth = Looks(**columns), self.environment.earth
        table, outliers = observe(self.scenario, list(self.priors), looks, self.biases, earth)
        biases = {true.plan.id: true for true in self.biases}
        return Simulation(
            scenario=self.scenario,
            seed=self.seed,
            campaign=Campaign(
                measurements=table,
                priors=self.priors,
                references=self.references,
                environment=self.environment,
            ),
            truth=Truth(orbits=self.orbits, final=self.final, biases=biases, outliers=outliers),
            warnings=(*warnings, *self._warnings(set(np.unique(looks.sensor).tolist()))),
        )

    def _check_targets(self) -> None:
        for plan in self.scenario.sensors:
            if unknown := [name for name in plan.objects or () if key(name) not in self._keys]:
                cause = f"{plan.id} is to track {_some(unknown)}, which the scenario lacks"
                raise OrbfuseError("OBJECT_UNKNOWN", cause, "List ids from the [[objects]] tables")

    def _warnings(self, busy: set[int]) -> list[Problem]:
        found = self.environment.earth.warnings(
            self.scenario.start_tai_ns, self.scenario.end_tai_ns
        )
        if self.skipped:
            cause = f"Left out {len(self.skipped):,} of the listed objects, which cannot be flown. "
            found.append(Problem(reason="OBJECTS_SKIPPED", cause=cause + self.skipped[0].cause))
        remedy = "Check the elevation and range limits, the lighting and the span"
        if unseen := [name for name in self.orbits if name not in self.final]:
            cause = f"No sensor sees {_some(unseen)}"
            found.append(Problem(reason="OBJECTS_UNSEEN", cause=cause, remedy=remedy))
        if idle := [p.id for index, p in enumerate(self.scenario.sensors) if index not in busy]:
            cause = f"No object is seen by {_some(idle)}"
            found.append(Problem(reason="SENSORS_IDLE", cause=cause, remedy=remedy))
        return found


def _between(orbit: TrueOrbit, grid: Ints, flown: Floats, tai_ns: Ints) -> Floats:
    """Return true states, sparing a second integration where the motion on the grid is smooth."""
    if orbit.body.manoeuvres or len(grid) < 4 or tai_ns.min() < grid[0] or tai_ns.max() > grid[-1]:
        return orbit.states(tai_ns)
    return EphemerisSegment(tai_ns=grid, states=flown, method="hermite", degree=7).interpolate(
        tai_ns
    )


def _some(names: Sequence[str]) -> str:
    more = len(names) - _NAMED_IN_A_WARNING
    return ", ".join(names[:_NAMED_IN_A_WARNING]) + (f" and {more:,} more" if more > 0 else "")
