"""``orbfuse.interferometry`` and ``orbfuse.synthetic_visibilities``."""

import dataclasses
import json
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from orbfuse._api._arguments import checked
from orbfuse._api._files import (
    PathLike,
    beside,
    load_environment,
    load_messages,
    load_settings,
    load_toml,
)
from orbfuse._api._folder import write_folder
from orbfuse._api._visibilities import read_visibilities, tracked_file, visibility_file
from orbfuse._values import Config, Data, Document, File, files_of, only
from orbfuse_ccsds import OrbfuseError, Problem
from orbfuse_fusion.dynamics.sgp4 import Sgp4Trajectory
from orbfuse_fusion.exchange.catalogue import Catalogue
from orbfuse_fusion.exchange.directions import angles_of
from orbfuse_fusion.exchange.orbit_messages import to_tle
from orbfuse_fusion.exchange.orbits import blaming
from orbfuse_fusion.interferometry.simulator import Observation, displaced, observe
from orbfuse_fusion.interferometry.visibilities import Focus, Visibilities
from orbfuse_fusion.jobs import interferometry as job
from orbfuse_fusion.jobs.settings import Settings


@checked
def interferometry(
    visibilities: Data,
    *,
    orbit: Data,
    object_id: str | None = None,
    out: PathLike | None = None,
    config: Config = None,
    space_weather: Data = None,
) -> dict[str, Any]:
    """Measure an object's directions with a radio array, and return what ``--json`` prints.

    Args:
        visibilities: A UVFITS or UVH5 file, calibrated in phase.
        orbit: The orbit to refocus on and to search around.
        object_id: Which of several objects was observed, if the phase centre's name does not say.
        out: A folder for ``directions.tdm``, ``sensors.csv``, the table and the plot.
    """
    given, settings = (
        only(files_of(visibilities, "visibilities"), "visibilities"),
        load_settings(config),
    )
    path = given if isinstance(given, Document) else visibility_file(given)
    warnings, environment = list[Problem](), load_environment(settings, space_weather)
    orbits = load_messages(orbit, warnings)
    with blaming(str(path), None):
        data = _read(path, settings)
        located = job.interferometry(
            data, orbits, settings, environment, label=object_id, warnings=warnings
        )
    if out is not None:
        from orbfuse_fusion.report.interferometry_plot import spectrum_plot

        sources = ", ".join(dict.fromkeys(Path(message.source).name for message in orbits))
        comments = [f"Measured in {Path(path.name).name}, around {sources}"]
        if changed := settings.changed():
            comments.append(f"Settings: {json.dumps(changed)}")
        files = job.located_files(located, environment.earth, comments)
        title = f"{located.object_id} from {data.telescope}"
        files["spectrum.svg"] = spectrum_plot(located.astrometry, title=title)
        write_folder(Path(out), "interferometry", files)
    return job.summarise_located(located)


@checked
def synthetic_visibilities(
    scenario: Config, *, out: PathLike, seed: int | None = None
) -> dict[str, Any]:
    """Write the visibilities of a pass, its prior and its truth; return what ``--json`` prints.

    Args:
        seed: In place of the scenario's.
    """
    if seed is not None and seed < 0:
        raise OrbfuseError("SEED_INVALID", f"The seed {seed} is negative", "Give 0 or more")
    (plan, path), warnings = load_toml(scenario, "scenario", Observation), list[Problem]()
    seed, earth = plan.seed if seed is None else seed, load_environment(Settings()).earth
    catalogue = Catalogue(load_messages(beside(path, plan.orbit), warnings), {}, earth)
    random = np.random.default_rng(seed)
    with blaming(str(path), None):
        truth = catalogue.prior(catalogue.ids[0]) if len(catalogue.ids) == 1 else None
        if truth is None or truth.elements is None:
            cause = f"{plan.orbit} does not hold the elements of just one object"
            raise OrbfuseError("ORBIT_UNSUITED", cause, "Give one TLE or OMM")
        prior = displaced(truth.elements, plan, earth, random)
        followed = Sgp4Trajectory(prior, earth)
        data = observe(plan, Sgp4Trajectory(truth.elements, earth), followed, earth, random)
    centre = Focus.on(followed, data, data.tai_ns, earth).axes[:, 2]
    data = dataclasses.replace(data, target=truth.identity.id)
    files: dict[str, str | bytes] = {
        "visibilities.uvh5": tracked_file(data, angles_of(centre), plan.step_s),
        "prior.tle": to_tle(truth.identity, prior),
        "truth.tle": to_tle(truth.identity, truth.elements),
    }
    write_folder(Path(out), "synthetic-visibilities", files)
    return {
        "object": truth.identity.id,
        "seed": seed,
        "epochs": len(data.tai_ns),
        "files": list(files),
        "warnings": [str(warning) for warning in (*warnings, *catalogue.warnings)],
    }


def _read(file: File, settings: Settings) -> Visibilities:
    """Read visibilities. pyuvdata takes only a path, so those in memory are put in a file."""
    if isinstance(file, Path):
        return read_visibilities(file, settings.interferometry)
    with tempfile.TemporaryDirectory(prefix="orbfuse-") as folder:
        path = Path(folder, "visibilities")
        path.write_bytes(file.data)
        try:
            return read_visibilities(visibility_file(path), settings.interferometry)
        except OrbfuseError as error:
            fault = error.problem
            raise type(error)(fault.reason, fault.cause, fault.remedy, file.name) from None
