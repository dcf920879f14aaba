"""``orbfuse.radar_study`` and ``orbfuse.radar_simulate``."""

from pathlib import Path
from typing import Any

from orbfuse._api._arguments import checked
from orbfuse._api._files import (
    PathLike,
    beside,
    load_environment,
    load_messages,
    load_sensors,
    load_settings,
    load_toml,
)
from orbfuse._api._folder import write_folder
from orbfuse._api.passes import load_plan
from orbfuse._times import Time
from orbfuse._values import Config, Data, File
from orbfuse_ccsds import OrbfuseError, Problem
from orbfuse_fusion.exchange.orbits import blaming
from orbfuse_fusion.execution.parallel import Progress
from orbfuse_fusion.jobs import radar_study as study
from orbfuse_fusion.jobs.settings import Settings
from orbfuse_fusion.jobs.transit import Scene, set_scene, transit_files
from orbfuse_fusion.radar.simulator import Transit


@checked
def radar_study(
    catalogue: Data,
    *,
    sensors: Data,
    start: Time,
    hours: float = 168.0,
    min_elevation_deg: float | None = None,
    seed: int = 0,
    out: PathLike | None = None,
    config: Config = None,
    space_weather: Data = None,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Simulate what tracking radars do for a catalogue of TLEs; return what ``--json`` prints.

    Args:
        out: A folder for ``objects.csv``.
    """
    _check(seed)
    settings = load_settings(config)
    plan = load_plan(
        catalogue, sensors, start, hours, min_elevation_deg, (), settings, space_weather, progress
    )
    done = study.radar_study(
        plan, settings, load_environment(settings, space_weather), seed, progress
    )
    if out is not None:
        write_folder(Path(out), "radar-study", {"objects.csv": done.table})
    return done.summary


@checked
def radar_simulate(scenario: Config, *, out: PathLike, seed: int | None = None) -> dict[str, Any]:
    """Write the recording, the ranging and the truth of a transit; return what ``--json`` prints.

    Args:
        seed: In place of the scenario's.
    """
    plan, file = load_toml(scenario, "scenario", Transit)
    scene = load_scene(plan, file)
    seed = scene.plan.seed if seed is None else seed
    _check(seed)
    with blaming(str(file), None):
        files, summary = transit_files(scene, seed)
    write_folder(Path(out), "radar-simulate", files)
    return summary


def load_scene(plan: Transit, path: File) -> Scene:
    """Read the files that a scenario names."""
    warnings: list[Problem] = []
    orbits = load_messages(beside(path, plan.orbit), warnings)
    sensors = load_sensors(beside(path, plan.sensors), warnings)
    with blaming(str(path), None):
        return set_scene(plan, orbits, sensors, load_environment(Settings()), warnings)


def _check(seed: int) -> None:
    if seed < 0:
        raise OrbfuseError("SEED_INVALID", f"The seed {seed} is negative", "Give 0 or more")
