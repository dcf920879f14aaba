"""A scenario file to the files of a simulated campaign."""

import dataclasses
import os
import shlex
import subprocess
from collections.abc import Callable
from pathlib import Path
from typing import Any

from orbfuse._api._arguments import checked
from orbfuse._api._files import PathLike, beside, load_environment, load_messages, load_toml
from orbfuse._api._folder import write_folder
from orbfuse._values import Config, Data
from orbfuse_ccsds import OrbfuseError, Problem
from orbfuse_fusion.dynamics.settings import FILE_SETTINGS
from orbfuse_fusion.jobs.settings import Settings
from orbfuse_fusion.jobs.simulated_files import describe, simulated_files
from orbfuse_fusion.simulation import simulate as simulation
from orbfuse_fusion.simulation.scenario import Scenario


@checked
def simulate(
    scenario: Config,
    *,
    out: PathLike,
    seed: int | None = None,
    space_weather: Data = None,
    progress: Callable[[int, int], None] | None = None,
) -> dict[str, Any]:
    """Write a scenario's tracking, priors, references and truth, and return what was simulated.

    Args:
        scenario: TOML, or a mapping of the same tables.
        out: The folder. Only the untouched files of an earlier simulation are replaced.
        seed: In place of the scenario's.
        space_weather: A file in CelesTrak's CSV format, for drag.
        progress: Is told how many objects are done, and of about how many.
    """
    run = run_scenario(scenario, seed, space_weather, progress)
    write_folder(Path(out), "simulate", dict(simulated_files(run)))
    return describe(run)


def run_scenario(
    given: Config,
    seed: int | None = None,
    space_weather: Data = None,
    progress: Callable[[int, int], None] | None = None,
) -> simulation.Simulation:
    """Read a scenario and the files that it names, and run it in memory."""
    if seed is not None and seed < 0:
        raise OrbfuseError("SEED_INVALID", f"The seed {seed} is negative", "Give 0 or more")
    (scenario, path), warnings = load_toml(given, "scenario", Scenario), list[Problem]()
    # The settings that name these tables are written to another folder.
    tables = {
        name: beside(path, file).resolve()
        for name in FILE_SETTINGS
        if (file := getattr(scenario.forces, name))
    }
    forces = scenario.forces.model_copy(update=tables)
    environment = load_environment(Settings(forces=forces), space_weather)
    names = dict.fromkeys(plan.tle_file for plan in scenario.objects if plan.tle_file)
    files = {name: load_messages(beside(path, name), warnings) for name in names}
    try:
        run = simulation.simulate(
            scenario, seed=seed, environment=environment, files=files, progress=progress
        )
    except OrbfuseError as error:
        fault = error.problem
        source = fault.source or str(path)
        raise OrbfuseError(fault.reason, fault.cause, fault.remedy, source, fault.line) from None
    return dataclasses.replace(run, warnings=(*warnings, *run.warnings))


def fuse_command(folder: Path, *, reference: bool, space_weather: Path | None = None) -> str:
    """Return the command line that fuses a simulation's files."""
    words: list[object] = ["orbfuse", "fuse", folder / "tracking", "--prior", folder / "priors"]
    if reference:
        words += ["--reference", folder / "reference"]
    if space_weather is not None:
        words += ["--space-weather", space_weather]
    words += ["--sensors", folder / "sensors.csv", "--config", folder / "settings.toml"]
    return command_line(*words, "--out", folder / "fused")


def command_line(*words: object) -> str:
    """Return words quoted for this system's shell."""
    texts = [str(word) for word in words]
    return subprocess.list2cmdline(texts) if os.name == "nt" else shlex.join(texts)
