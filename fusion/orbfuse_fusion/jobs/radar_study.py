"""The radar study: how much of a catalogue a radar sees, and how far it improves the orbits."""

import dataclasses
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtri

from orbfuse_ccsds import OrbfuseError, Problem
from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.dynamics.environment import Environment
from orbfuse_fusion.estimation.priors import prior_trajectory
from orbfuse_fusion.execution.parallel import Progress, map_objects
from orbfuse_fusion.jobs.pass_tables import as_csv
from orbfuse_fusion.jobs.passes import Plan, scheduled
from orbfuse_fusion.jobs.radar_object import Revisit, Studied, Subject, study_object
from orbfuse_fusion.jobs.settings import Settings
from orbfuse_fusion.planning.stations import Station
from orbfuse_fusion.radar.study import Outcome

# CdA/m for each unit of B*, by SGP4's reference density; and bounds for a B* that is no drag.
_DRAG_PER_BSTAR_M2_KG, _DRAGS_M2_KG = 12.741621, (0.002, 0.5)
_SIZES = ("position_error_km", "position_sigma_km", "velocity_error_m_s", "velocity_sigma_m_s")
_UNITS = np.array([1e3, 1e3, 1, 1])


@dataclass(frozen=True, slots=True)
class Study:
    """The figures of a study, and ``objects.csv`` with those of each object."""

    summary: dict[str, Any]
    table: str


def radar_study(
    plan: Plan,
    settings: Settings,
    environment: Environment,
    seed: int,
    progress: Progress | None = None,
) -> Study:
    """Schedule the passes, and fuse each scheduled object's simulated measurements."""
    for search in plan.searches:
        if not search.station.receiver.sensor.range_rate_sigma_m_s:
            cause = f"The study is of radars, and {search.station.id} has no range_rate_sigma_m_s"
            raise OrbfuseError("RADAR_INCOMPLETE", cause, "Fill it in, or remove the row")
    fleet, warnings, chosen = plan.fleet, list(plan.warnings), scheduled(plan, settings)
    looks: defaultdict[str, list[tuple[Station, Ints]]] = defaultdict(list)
    for search, windows in zip(plan.searches, chosen, strict=True):
        for row, target in enumerate(windows.object.tolist()):
            seconds = np.arange(windows.start_s[row], windows.end_s[row], settings.passes.step_s)
            looks[fleet.ids[target]].append((search.station, fleet.span.tai_ns(seconds)))
    names = list(looks)
    if len(names) > (most := settings.study.most_objects or len(names)):
        names = [
            names[n] for n in np.sort(np.random.default_rng(seed).permutation(len(names))[:most])
        ]

    def subject(name: str) -> Subject:
        return _subject(plan, name, looks[name], settings, environment, seed)

    studied: dict[str, Studied] = {}
    for name, found in map_objects(study_object, names, subject, progress=progress).items():
        if isinstance(found, Problem):
            cause = f"{name} is left out of the study. {found.cause}"
            warnings.append(Problem(reason=found.reason, cause=cause, object_id=name))
        else:
            studied[name] = found
    # A radar that has no ranging does with both what it does with Doppler alone.
    outcomes = {
        name: {"range_doppler": one.cases["doppler"]} | one.cases for name, one in studied.items()
    }
    ranges = any(search.station.receiver.sensor.range_sigma_m for search in plan.searches)
    cases = ["free", "doppler", *["range_doppler"] * ranges, "predicted"] * bool(outcomes)
    revisits = [one.revisit for one in studied.values()]
    seen = np.intersect1d(plan.objects, np.concatenate([found.object for found in plan.passes]))
    summary = {
        "objects": len(plan.objects),
        "seen": len(seen),
        "passes": sum(map(len, plan.passes)),
        "scheduled": sum(map(len, chosen)),
        "refined": len(outcomes),
        "cases": {case: _medians(list(outcomes.values()), case) for case in cases},
        "revisit": _revisit_entry([one for one in revisits if one], len(revisits)),
        "warnings": [str(warning) for warning in warnings],
    }
    columns: dict[str, Sequence[object]] = {
        "object": list(outcomes),
        "tracks": [one["doppler"].tracks for one in outcomes.values()],
        "predicted_tracks": [one["predicted"].tracks for one in outcomes.values()],
        "in_beam_minutes": [one and _figure(one.in_beam_s / 60) for one in revisits],
    }
    for case in cases:
        for name, column in zip(_SIZES, _sizes(outcomes.values(), case).T, strict=True):
            columns[f"{case}_{name}"] = list(map(_figure, column))
    return Study(summary, as_csv(columns))


def _subject(
    plan: Plan,
    name: str,
    looks: Sequence[tuple[Station, Ints]],
    settings: Settings,
    environment: Environment,
    seed: int,
) -> Subject:
    span, target = plan.fleet.span, plan.fleet.ids.index(name)
    start, end = span.tai_ns(np.array([0, span.length_s])).tolist()
    prior, looks = (
        plan.catalogue.prior(name, (start, end)),
        sorted(looks, key=lambda look: look[1][0]),
    )
    body = prior.body
    if body.drag_m2_kg is None and prior.elements is not None:
        drag = float(np.clip(_DRAG_PER_BSTAR_M2_KG * prior.elements.bstar, *_DRAGS_M2_KG))
        body = dataclasses.replace(body, drag_m2_kg=drag)
    # A pass that is cut into several tracks is still one pass, and began before the first.
    after_s = (looks[0][1][-1] - start) / 1e9
    later = [
        (passes.start_s[row], passes.end_s[row], place)
        for place, passes in enumerate(plan.passes)
        for row in np.flatnonzero((passes.object == target) & (passes.start_s > after_s))
    ]
    next_pass = None
    if later:
        first_s, last_s, place = min(later)
        seconds = np.arange(first_s, last_s, settings.passes.step_s)
        next_pass = plan.searches[place].station, span.tai_ns(seconds)
    own_m2 = plan.catalogue.names.settings(name).cross_section_m2
    return Subject(
        state=prior_trajectory(prior, environment, start, start).states(np.array([start]))[0],
        body=body,
        cross_section_m2=own_m2 or settings.passes.cross_section_m2,
        span_tai_ns=(start, end),
        looks=looks,
        next_pass=next_pass,
        seed=(seed, target),
        settings=settings,
        environment=environment,
    )


def _revisit_entry(revisits: Sequence[Revisit], tried: int) -> dict[str, Any] | None:
    if not revisits:
        return None
    minutes = np.array([one.in_beam_s for one in revisits]) / 60
    later = [one for one in revisits if np.isfinite(one.wait_s)]
    figures = {
        "orbit_share": len(revisits) / tried,
        "in_beam_minutes": np.median(minutes),
        "in_beam_90_minutes": np.quantile(minutes, 0.1),
        "next_pass_hours": np.median([one.wait_s / 3600 for one in later]) if later else None,
        "next_pass_timing_s": np.median([one.late_s for one in later]) if later else None,
        "next_pass_heard_share": np.mean([one.heard for one in later]) if later else None,
    }
    return {
        name: None if value is None else _figure(float(value)) for name, value in figures.items()
    }


def _medians(outcomes: Sequence[Mapping[str, Outcome]], case: str) -> dict[str, float]:
    """Return the figures of Losacco and Schirru (2019), tables 3 and 4 and eqs. (29), (30)."""
    sizes, free = _sizes(outcomes, case), _sizes(outcomes, "free")
    medians, indices = np.median(sizes, axis=0), np.median(sizes[:, 1::2] / free[:, 1::2], axis=0)
    figures = dict(zip(_SIZES, medians, strict=True)) | {
        "error_ratio": medians[0] / (np.median(free[:, 0]) or 1),
        "position_index": indices[0],
        "velocity_index": indices[1],
        "inside_95_share": np.mean([one[case].distance < chdtri(3, 0.05) for one in outcomes]),
        "heard_share": np.mean([one[case].tracks > 0 for one in outcomes]),
    }
    return {name: _figure(float(value)) for name, value in figures.items()}


def _sizes(outcomes: Iterable[Mapping[str, Outcome]], case: str) -> Floats:
    return np.asarray(np.array([one[case].sizes for one in outcomes]) / _UNITS)


def _figure(value: float) -> float:
    return float(f"{value:.4g}")
