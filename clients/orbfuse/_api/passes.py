"""``orbfuse.passes``."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from orbfuse._api._arguments import checked, tai_ns_of
from orbfuse._api._files import (
    PathLike,
    load_environment,
    load_messages,
    load_sensors,
    load_settings,
)
from orbfuse._api._folder import write_folder
from orbfuse._times import Time
from orbfuse._values import Config, Data
from orbfuse_ccsds import Problem
from orbfuse_fusion.exchange.file_names import file_stems
from orbfuse_fusion.execution.parallel import Progress
from orbfuse_fusion.jobs import pass_tables as tables
from orbfuse_fusion.jobs.passes import Plan, find_passes, scheduled
from orbfuse_fusion.jobs.settings import Settings
from orbfuse_fusion.planning.windows import Windows

_MOST_PLOTTED = 60


@dataclass(frozen=True, slots=True)
class Passes:
    """What `passes` found.

    Attributes:
        passes: In order of start: the passes, or the scheduled tracks.
        sensors: By id: ``kind``, ``objects``, ``seen``, ``passes`` and ``scheduled``.
    """

    passes: list[dict[str, Any]]
    sensors: dict[str, dict[str, Any]]
    warnings: tuple[Problem, ...]


@checked
def passes(
    catalogue: Data,
    *,
    sensors: Data,
    start: Time,
    hours: float = 24.0,
    min_elevation_deg: float | None = None,
    objects: Sequence[str] = (),
    schedule: bool = False,
    favour_uncertain: bool = False,
    out: PathLike | None = None,
    config: Config = None,
    space_weather: Data = None,
    progress: Progress | None = None,
) -> Passes:
    """Find when each sensor can observe each object of a catalogue.

    Args:
        start: A UTC time such as ``2021-06-01T12:00:00``.
        min_elevation_deg: The mask, unless a site's own is higher. With neither it is 10.
        objects: Numbers, designators or names; by default all.
        schedule: List only tracks that the mounts can follow one after another.
        favour_uncertain: Schedule, and let the most uncertain orbits choose first.
        out: A folder for the list, and for each sensor's pointing table and sky plot.
    """
    settings = load_settings(config)
    plan = load_plan(
        catalogue,
        sensors,
        start,
        hours,
        min_elevation_deg,
        objects,
        settings,
        space_weather,
        progress,
    )
    schedule = schedule or favour_uncertain
    listed = scheduled(plan, settings, favour_uncertain) if schedule else plan.passes
    entries = tables.pass_list(plan, listed)
    if out is not None:
        columns = {key: [entry[key] for entry in entries] for key in tables.PASS_KEYS}
        files = {"passes.csv": tables.as_csv(columns)} | _sensor_files(plan, listed, settings)
        write_folder(Path(out), "passes", files)
    sound = set(plan.objects.tolist())
    counts = {
        search.station.id: {
            "kind": search.station.kind,
            "objects": len(plan.objects),
            "seen": len(sound.intersection(found.object.tolist())),
            "passes": len(found),
            "scheduled": len(chosen) if schedule else None,
        }
        for search, found, chosen in zip(plan.searches, plan.passes, listed, strict=True)
    }
    return Passes(entries, counts, plan.warnings)


def load_plan(
    catalogue: Data,
    sensors: Data,
    start: Time,
    hours: float,
    min_elevation_deg: float | None,
    objects: Sequence[str],
    settings: Settings,
    space_weather: Data,
    progress: Progress | None,
) -> Plan:
    """Read the files and search them."""
    start_tai_ns, warnings = tai_ns_of(start), list[Problem]()
    sites = load_sensors(sensors, warnings)
    return find_passes(
        load_messages(catalogue, warnings),
        sites,
        settings,
        load_environment(settings, space_weather),
        start_tai_ns=start_tai_ns,
        hours=hours,
        min_elevation_deg=min_elevation_deg,
        labels=[objects] if isinstance(objects, str) else [str(label) for label in objects],
        warnings=warnings,
        progress=progress,
    )


def _sensor_files(plan: Plan, listed: Sequence[Windows], settings: Settings) -> dict[str, str]:
    from orbfuse_fusion.report.radar_plots import sky_plot

    files, stems = {}, file_stems(search.station.id for search in plan.searches)
    for search, windows in zip(plan.searches, listed, strict=True):
        name, count = search.station.id, len(windows)
        table = tables.pointing_table(search, windows, settings.passes.step_s)
        shown = f"the first {_MOST_PLOTTED} of " if count > _MOST_PLOTTED else ""
        files[f"{stems[name]}.pointing.csv"] = table
        files[f"{stems[name]}.sky.svg"] = sky_plot(
            tables.sky_tracks(search, windows, _MOST_PLOTTED),
            search.station.receiver.mask_rad,
            title=f"{name}: {shown}{count:,} pass{'' if count == 1 else 'es'}",
        )
    return files
