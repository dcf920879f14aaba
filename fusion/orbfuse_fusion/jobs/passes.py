"""The passes job: who can observe what, and when."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from orbfuse_ccsds import Message, OrbfuseError, Problem
from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.dynamics.environment import Environment
from orbfuse_fusion.dynamics.sgp4 import MeanElements
from orbfuse_fusion.earth.constants import EARTH_RADIUS_M
from orbfuse_fusion.earth.time import format_utc
from orbfuse_fusion.estimation.default_uncertainty import offset_covariance
from orbfuse_fusion.estimation.equinoctial import ALONG, Equinoctial
from orbfuse_fusion.estimation.priors import prior_trajectory
from orbfuse_fusion.exchange.catalogue import Catalogue
from orbfuse_fusion.execution.parallel import Progress
from orbfuse_fusion.jobs.settings import Settings
from orbfuse_fusion.measurements.sensors import Sensor
from orbfuse_fusion.planning.fleet import Fleet, Span, Track
from orbfuse_fusion.planning.passes import Search
from orbfuse_fusion.planning.schedule import schedule
from orbfuse_fusion.planning.stations import stations
from orbfuse_fusion.planning.windows import Windows

_MOST_HOURS = 24 * 366
# So many object-days are searched at once, which keeps the arrays in the processor's cache.
_BATCH_DAYS = 400
_STALE_DAYS = 14
_NAMED = 8


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Plan:
    """The passes of a catalogue over some stations.

    Attributes:
        objects: The numbers in the fleet of those that were searched and have an orbit throughout.
        searches: One for each station.
        passes: Likewise.
    """

    catalogue: Catalogue
    fleet: Fleet
    objects: Ints
    searches: Sequence[Search]
    passes: Sequence[Windows]
    warnings: tuple[Problem, ...]


def find_passes(
    orbits: Sequence[Message],
    sensors: Sequence[Sensor],
    settings: Settings,
    environment: Environment,
    *,
    start_tai_ns: int,
    hours: float,
    min_elevation_deg: float | None = None,
    labels: Sequence[str] = (),
    warnings: Iterable[Problem] = (),
    progress: Progress | None = None,
) -> Plan:
    """Search every object, or those labelled. One whose orbit fails is named in a warning."""
    if not 0 < hours <= _MOST_HOURS:
        cause = f"The span cannot be {hours:g} hours"
        raise OrbfuseError("SPAN_INVALID", cause, f"Give more than 0 and at most {_MOST_HOURS}")
    if min_elevation_deg is not None and not -10 <= min_elevation_deg < 90:
        cause = f"The mask cannot be {min_elevation_deg:g} degrees"
        raise OrbfuseError("MASK_INVALID", cause, "Give from -10 to less than 90")
    network = stations(
        sensors, None if min_elevation_deg is None else math.radians(min_elevation_deg)
    )
    for station in network:
        if station.has_link_budget:
            station.snr_db(np.zeros((0, 3)), 1.0)  # Refuses now what it would refuse later.
    span = Span(start_tai_ns, hours * 3600, environment.earth)
    catalogue, problems = Catalogue(orbits, settings.objects, environment.earth), list(warnings)
    fleet = Fleet(_orbits(catalogue, labels, span, environment, problems), span)
    ceiling_m = EARTH_RADIUS_M + 1e3 * (settings.passes.max_height_km or math.inf)
    objects = np.flatnonzero(fleet.apogee_m <= ceiling_m)
    own = [catalogue.names.settings(name).cross_section_m2 for name in fleet.ids]
    sections_m2 = np.array([size or settings.passes.cross_section_m2 for size in own])
    searches = [Search(fleet, station, sections_m2) for station in network]

    count = math.ceil(len(objects) * hours / 24 / _BATCH_DAYS)
    batches, found = np.array_split(objects, max(count, 1)), []
    for batch in batches:
        found.append([search.passes(batch) for search in searches])
        if progress:
            progress(len(found), len(batches))
    problems += [*catalogue.warnings, *_doubts(fleet, objects)]
    problems += environment.earth.warnings(*_ends(span))
    return Plan(
        catalogue=catalogue,
        fleet=fleet,
        objects=objects[np.isinf(fleet.lost_s[objects])],
        searches=searches,
        passes=[_joined(parts) for parts in zip(*found, strict=True)],
        warnings=tuple(problems),
    )


def scheduled(plan: Plan, settings: Settings, favour_uncertain: bool = False) -> list[Windows]:
    """Return for each station the tracks that it can follow, one after another."""
    if settings.passes.shortest_track_s > settings.passes.longest_track_s:
        cause = "shortest_track_s is longer than longest_track_s"
        raise OrbfuseError("SETTING_INVALID", cause, "Change one of them under [passes]")
    worth = None
    if favour_uncertain:
        worth = np.zeros(len(plan.fleet.ids))
        for index in np.unique(np.concatenate([passes.object for passes in plan.passes])):
            worth[index] = _along_track_sigma_m(plan, plan.fleet.ids[index])
    return schedule(plan.searches, plan.passes, settings.passes, worth)


def _along_track_sigma_m(plan: Plan, object_id: str) -> float:
    """Return the uncertainty in the middle of the span; a TLE's is judged by its class and age."""
    ends = _ends(plan.fleet.span)
    middle = sum(ends) // 2
    prior = plan.catalogue.prior(object_id, ends)
    chart = Equinoctial(prior.state)
    if prior.covariance is None:
        return math.sqrt(offset_covariance(prior, chart, middle)[ALONG, ALONG])
    inverse = np.linalg.inv(chart.jacobian())
    elapsed_s: Floats = np.array((middle - prior.epoch_tai_ns) / 1e9)
    return float(chart.along_track_sigma_m(inverse @ prior.covariance @ inverse.T, elapsed_s))


def _ends(span: Span) -> tuple[int, int]:
    return span.start_tai_ns, span.start_tai_ns + round(span.length_s * 1e9)


def _orbits(
    catalogue: Catalogue,
    labels: Sequence[str],
    span: Span,
    environment: Environment,
    warnings: list[Problem],
) -> dict[str, MeanElements | Track]:
    if not catalogue.ids:
        remedy = "Give TLE, OMM, OPM, OEM, CPF or SP3 files"
        raise OrbfuseError("ORBIT_MISSING", "The catalogue holds no orbit", remedy)
    if unknown := [label for label in labels if catalogue.find(label) is None]:
        cause = f"No single object of the catalogue is called {unknown[0]}"
        raise OrbfuseError("OBJECT_UNKNOWN", cause, "Give its catalogue number")
    found: dict[str, MeanElements | Track] = {}
    for name in [catalogue.find(label) or "" for label in labels] or catalogue.ids:
        try:
            if (elements := catalogue.sole_elements(name)) is not None:
                found[name] = elements
            elif (prior := catalogue.prior(name, _ends(span))).elements is not None:
                found[name] = prior.elements
            else:
                found[name] = Track(prior_trajectory(prior, environment, *_ends(span)), prior.state)
        except OrbfuseError as error:
            warnings.append(error.problem)
    return found


def _doubts(fleet: Fleet, objects: Ints) -> list[Problem]:
    def named(some: Ints) -> str:
        more = f" and {len(some) - _NAMED} more" if len(some) > _NAMED else ""
        return ", ".join(fleet.ids[index] for index in some[:_NAMED]) + more

    problems, lost = [], np.isfinite(fleet.lost_s[objects])
    if lost.any():
        cause = (
            f"By {format_utc(_ends(fleet.span)[1], 0)} the orbit has decayed or cannot be "
            f"propagated, and no pass is listed from then on, for {named(objects[lost])}"
        )
        remedy = "Use newer elements, if the object is still in orbit"
        problems.append(Problem(reason="ORBIT_DECAYED", cause=cause, remedy=remedy))
    if (stale := ~lost & (np.abs(fleet.age_s[objects]) > _STALE_DAYS * 86_400)).any():
        cause = (
            f"The elements are over {_STALE_DAYS} days from the start, so passes may be "
            f"minutes off, for {named(objects[stale])}"
        )
        problems.append(Problem(reason="ELEMENTS_STALE", cause=cause, remedy="Use newer ones"))
    return problems


def _joined(parts: Sequence[Windows]) -> Windows:
    return Windows(
        np.concatenate([part.object for part in parts]),
        np.concatenate([part.start_s for part in parts]),
        np.concatenate([part.end_s for part in parts]),
    )
