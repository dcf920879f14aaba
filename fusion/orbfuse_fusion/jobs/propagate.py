"""The propagate job: one orbit to an ephemeris."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from orbfuse_ccsds import Message, Oem, OrbfuseError, Problem
from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.dynamics.environment import Environment
from orbfuse_fusion.dynamics.propagator import LONGEST_SPAN_DAYS, Propagator
from orbfuse_fusion.dynamics.trajectory import Trajectory
from orbfuse_fusion.earth.frames import frame_name
from orbfuse_fusion.earth.time import DAY_NS, SECOND_NS, format_utc
from orbfuse_fusion.estimation.inputs import Prior
from orbfuse_fusion.estimation.priors import prior_trajectory
from orbfuse_fusion.exchange.catalogue import Catalogue
from orbfuse_fusion.exchange.element_epochs import leap_second_warnings
from orbfuse_fusion.exchange.orbit_messages import to_oem
from orbfuse_fusion.jobs.settings import Settings

MOST_STATES = 1_000_000
_SHORTEST_STEP_S = 0.001
_STALE_TLE_DAYS = 30


@dataclass(frozen=True, slots=True, kw_only=True)
class Propagation:
    """An ephemeris, and how it was made.

    Attributes:
        summary: What ``orbfuse propagate --json`` prints.
    """

    oem: Oem
    summary: dict[str, Any]
    warnings: tuple[Problem, ...]


def propagate(
    messages: Sequence[Message],
    settings: Settings,
    environment: Environment,
    *,
    hours: float,
    step_s: float,
    frame: str = "EME2000",
    start_tai_ns: int | None = None,
    label: str | None = None,
    warnings: Sequence[Problem] = (),
) -> Propagation:
    """Tabulate an orbit from a start, by default its epoch. Negative hours run backwards."""
    _check_request(hours, step_s, frame)
    catalogue = Catalogue(messages, settings.objects, environment.earth, products=settings.products)
    span_ns = round(hours * 3600 * SECOND_NS)
    object_id = chosen_object(catalogue, label)
    if start_tai_ns is None:
        prior = catalogue.prior(object_id)
        start_tai_ns = (
            prior.ephemeris.first_tai_ns if prior.ephemeris and hours > 0 else prior.epoch_tai_ns
        )
        first, last = sorted((start_tai_ns, start_tai_ns + span_ns))
    else:
        first, last = sorted((start_tai_ns, start_tai_ns + span_ns))
        prior = catalogue.prior(object_id, (first, last))
    method, description, doubts = method_of(prior, environment, first, last)
    trajectory = prior_trajectory(prior, environment, first, last)
    # In a gap each side is carried to the middle, so that is where one gives way to the other.
    joins = [
        (min(earlier.last_tai_ns, later.first_tai_ns) + later.first_tai_ns) // 2
        for earlier, later in pairwise(prior.ephemeris.segments if prior.ephemeris else ())
    ]
    burns = [t for burn in prior.body.manoeuvres for t in (burn.start_tai_ns, burn.end_tai_ns)]
    oem = to_oem(
        prior.identity,
        _EarlierSide(trajectory, joins),
        environment.earth,
        start_tai_ns=first,
        stop_tai_ns=last,
        step_s=step_s,
        frame=frame,
        comments=(f"Propagated from {prior.source}", description),
        breaks_tai_ns=joins + burns,
    )
    problems = (*warnings, *catalogue.warnings, *doubts)
    summary = {
        "object": object_id,
        "method": method,
        "start": format_utc(first),
        "stop": format_utc(last),
        "frame": oem.segments[0].metadata.ref_frame,
        "states": sum(len(segment.states.epochs.mjd) for segment in oem.segments),
        "warnings": [str(problem) for problem in problems],
    }
    return Propagation(oem=oem, summary=summary, warnings=problems)


@dataclass(frozen=True)
class _EarlierSide:
    """A trajectory that gives the state before a join of segments, as it does at an impulse."""

    trajectory: Trajectory
    joins_tai_ns: list[int]

    def states(self, tai_ns: Ints) -> Floats:
        return self.trajectory.states(tai_ns - np.isin(tai_ns, self.joins_tai_ns))


def _check_request(hours: float, step_s: float, frame: str) -> None:
    frame_name(frame)
    if not _SHORTEST_STEP_S <= abs(hours) * 3600 <= LONGEST_SPAN_DAYS * 86_400:
        cause = f"A span of {hours:g} hours cannot be propagated"
        raise OrbfuseError("SPAN_INVALID", cause, "Give more than none, and up to ten years")
    if not _SHORTEST_STEP_S <= step_s < math.inf:
        cause = f"A step of {step_s:g} s is not possible"
        raise OrbfuseError("STEP_INVALID", cause, "Give a step of a millisecond or more")
    if abs(hours) * 3600 / step_s > MOST_STATES:
        cause = f"That would make more than {MOST_STATES:,} states"
        raise OrbfuseError("TOO_MANY_STATES", cause, "Give a longer step or fewer hours")


def chosen_object(catalogue: Catalogue, label: str | None, option: str = "--object") -> str:
    """Return the object that a label means, or the only one."""
    ids = catalogue.ids
    if not ids:
        remedy = "Give a TLE, OMM, OPM, OEM, CPF or SP3 file"
        raise OrbfuseError("ORBIT_MISSING", "There is no orbit to propagate", remedy)
    found = catalogue.find(label) if label is not None else ids[0] if len(ids) == 1 else None
    if found is None:
        listed = ", ".join(ids[:5]) + (f" and {len(ids) - 5} more" if len(ids) > 5 else "")
        cause = "There are several objects" if label is None else f"There is no orbit of {label}"
        raise OrbfuseError("OBJECT_UNCLEAR", cause, f"Name one of {listed} with {option}")
    return found


def method_of(
    prior: Prior, environment: Environment, first: int, last: int
) -> tuple[str, str, list[Problem]]:
    """Return the method's name, a line that describes it, and the doubts about it."""
    if prior.elements is not None:
        doubts = environment.earth.warnings(first, last)
        days = max(abs(time - prior.epoch_tai_ns) for time in (first, last)) // DAY_NS
        if days > _STALE_TLE_DAYS:
            cause = f"The elements are used {days} days from their epoch, and may be far off"
            doubts.append(Problem(reason="ELEMENTS_STALE", cause=cause, remedy="Give a nearer TLE"))
        return "sgp4", "SGP4", doubts + leap_second_warnings([prior], first, last)
    if prior.ephemeris is not None and _covers(prior, first, last):
        return "interpolated", "Interpolated", environment.earth.warnings(first, last)
    span = min(first, prior.epoch_tai_ns), max(last, prior.epoch_tai_ns)
    propagator = Propagator(environment, prior.state, *span, prior.body)
    doubts = propagator.warnings() + _assumptions(prior, propagator)
    if prior.ephemeris is not None:
        cause = (
            "Times in gaps of the ephemeris, or beyond it, are integrated from its nearest state"
        )
        doubts.append(Problem(reason="EPHEMERIS_EXTENDED", cause=cause))
    return "numerical", _forces(propagator), doubts


def _covers(prior: Prior, first: int, last: int) -> bool:
    segments = prior.ephemeris.segments if prior.ephemeris else ()
    for segment in sorted(segments, key=lambda segment: segment.first_tai_ns):
        if segment.first_tai_ns <= first + SECOND_NS:
            first = max(first, segment.last_tai_ns)
    return first >= last


def _assumptions(prior: Prior, propagator: Propagator) -> list[Problem]:
    body, assumed = prior.body, []
    if propagator.has_radiation_pressure and body.radiation_m2_kg is None:
        assumed.append(f"CrA/m = {body.radiation_or_default_m2_kg} m²/kg")
    if propagator.has_drag and body.drag_m2_kg is None:
        assumed.append(f"CdA/m = {body.drag_or_default_m2_kg} m²/kg")
    if not assumed:
        return []
    cause = f"The object's mass or area is not known, so {' and '.join(assumed)} is assumed"
    remedy = "Give them in the OPM, or under [objects] in the settings"
    return [Problem(reason="BODY_ASSUMED", cause=cause, remedy=remedy)]


def _forces(propagator: Propagator) -> str:
    forces, degree = propagator.environment.forces, propagator.gravity_degree
    acting = {
        f"{propagator.environment.gravity_field.name} {degree}x{degree}": True,
        "Sun": forces.sun,
        "Moon": forces.moon,
        "radiation pressure": forces.radiation_pressure,
        "Earth's albedo and infrared": forces.has_earth_radiation,
        f"drag ({forces.atmosphere})": propagator.has_drag,
        "solid tides": forces.tides,
        "ocean tides": forces.tides and forces.ocean_tides,
        "relativity": forces.relativity,
    }
    return "Forces: " + ", ".join(name for name, acts in acting.items() if acts)
