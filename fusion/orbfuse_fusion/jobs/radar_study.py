"""The radar study: how much of a catalogue a radar sees, and how far it improves the orbits."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtri

from orbfuse_ccsds import OrbfuseError, Problem
from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.dynamics.sgp4 import MeanElements
from orbfuse_fusion.jobs.parallel import Progress
from orbfuse_fusion.jobs.pass_tables import as_csv
from orbfuse_fusion.jobs.passes import Plan, scheduled
from orbfuse_fusion.jobs.settings import Settings
from orbfuse_fusion.radar.stations import Station
from orbfuse_fusion.radar.study import CASES, Outcome, heard_s, refine_in_study

_SIZES = ("position_error_km", "position_sigma_km", "velocity_error_m_s", "velocity_sigma_m_s")
_UNITS = np.array([1e3, 1e3, 1, 1])


@dataclass(frozen=True, slots=True)
class Study:
    """The figures of a study, and ``objects.csv`` with those of each object."""

    summary: dict[str, Any]
    table: str


def radar_study(
    plan: Plan, settings: Settings, seed: int, progress: Progress | None = None
) -> Study:
    """Schedule the passes, and refine each scheduled object from simulated measurements."""
    for search in plan.searches:
        if not search.station.receiver.sensor.range_rate_sigma_m_s:
            cause = f"The study is of radars, and {search.station.id} has no range_rate_sigma_m_s"
            raise OrbfuseError("RADAR_INCOMPLETE", cause, "Fill it in, or remove the row")
    random, fleet, warnings = np.random.default_rng(seed), plan.fleet, list(plan.warnings)
    tracks: defaultdict[int, list[tuple[Station, Ints]]] = defaultdict(list)
    chosen = scheduled(plan, settings)
    for search, windows in zip(plan.searches, chosen, strict=True):
        for row, target in enumerate(windows.object.tolist()):
            seconds = np.arange(windows.start_s[row], windows.end_s[row], settings.passes.step_s)
            lead_s = settings.study.timing_error_s * random.uniform(-1, 1)
            if len(heard := heard_s(search, target, seconds, lead_s)):
                tracks[target].append((search.station, fleet.span.tai_ns(heard)))

    outcomes, counts = {}, []
    for done, (target, own) in enumerate(tracks.items(), 1):
        own.sort(key=lambda track: track[1][0])
        try:
            if not isinstance(elements := fleet.orbits[target], MeanElements):
                raise OrbfuseError("NOT_A_TLE", "Its orbit is not a TLE", "Give one")
            outcomes[fleet.ids[target]] = refine_in_study(
                elements, own, fleet.span, settings.study, random
            )
            counts.append(len(own))
        except OrbfuseError as error:
            cause = f"{fleet.ids[target]} is left out of the study. {error.problem.cause}"
            warnings.append(Problem(reason=error.problem.reason, cause=cause))
        if progress:
            progress(done, len(tracks))

    ranges = any(search.station.receiver.sensor.range_sigma_m for search in plan.searches)
    cases = [case for case in CASES if outcomes and (ranges or case != "range_doppler")]
    seen = np.intersect1d(plan.objects, np.concatenate([found.object for found in plan.passes]))
    summary = {
        "objects": len(plan.objects),
        "seen": len(seen),
        "passes": sum(map(len, plan.passes)),
        "scheduled": sum(map(len, chosen)),
        "refined": len(outcomes),
        "cases": {case: _medians(list(outcomes.values()), case) for case in cases},
        "warnings": [str(warning) for warning in warnings],
    }
    columns: dict[str, Sequence[object]] = {"object": list(outcomes), "tracks": counts}
    for case in cases:
        for name, column in zip(_SIZES, _sizes(outcomes.values(), case).T, strict=True):
            columns[f"{case}_{name}"] = list(map(_figure, column))
    return Study(summary, as_csv(columns))


def _medians(outcomes: Sequence[Mapping[str, Outcome]], case: str) -> dict[str, float]:
    """Return the figures of Losacco and Schirru (2019), tables 3 and 4 and eqs. (29), (30)."""
    sizes, free = _sizes(outcomes, case), _sizes(outcomes, "free")
    medians, indices = np.median(sizes, axis=0), np.median(sizes[:, 1::2] / free[:, 1::2], axis=0)
    figures = dict(zip(_SIZES, medians, strict=True)) | {
        "error_ratio": medians[0] / (np.median(free[:, 0]) or 1),
        "position_index": indices[0],
        "velocity_index": indices[1],
        "inside_95_share": np.mean([one[case].distance < chdtri(6, 0.05) for one in outcomes]),
    }
    return {name: _figure(value) for name, value in figures.items()}


def _sizes(outcomes: Iterable[Mapping[str, Outcome]], case: str) -> Floats:
    return np.asarray(np.array([one[case].sizes for one in outcomes]) / _UNITS)


def _figure(value: float) -> float:
    return float(f"{value:.4g}")
