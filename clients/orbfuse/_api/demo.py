"""The demo: a simulated network goes through the real service, and is judged by its truth."""

import json
import os
import sysconfig
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from datetime import date
from functools import partial
from pathlib import Path
from shlex import quote
from typing import Any

import numpy as np

from orbfuse._api._demo_story import events_of, last_whole_day, scenario_on
from orbfuse._api._files import load_inputs
from orbfuse._api._folder import check_folder, write_folder
from orbfuse._api.simulate import command_line, fuse_command, run_scenario
from orbfuse.client import Client
from orbfuse_ccsds import read_bytes
from orbfuse_fusion.estimation.priors import prior_trajectory
from orbfuse_fusion.exchange.catalogue import Catalogue
from orbfuse_fusion.jobs.fuse import fuse
from orbfuse_fusion.jobs.products import FORMATS
from orbfuse_fusion.jobs.service_settings import ServiceSettings
from orbfuse_fusion.jobs.simulated_files import simulated_files
from orbfuse_fusion.jobs.summary import BIAS_KEYS
from orbfuse_fusion.report.html import render
from orbfuse_fusion.simulation.score import BiasScore, OrbitScore, Score
from orbfuse_fusion.simulation.simulate import Simulation
from orbfuse_server.server import Server

Sensors = Mapping[str, Mapping[str, Any]]


@dataclass(frozen=True, slots=True)
class Outcome:
    """What the service found. ``sensors`` has each one's entry as in ``summary.json``."""

    score: Score
    sensors: Sensors
    events: list[dict[str, Any]]
    server: Server


def demo(
    out: Path,
    seed: int | None,
    say: Callable[[str], None],
    serving: ExitStack | None = None,
    day: date | None = None,
) -> Outcome:
    """Run the demo and leave its files in a folder. ``say`` is told of each step.

    With ``serving``, the service has its console, and runs until that stack is closed.
    The tracking starts at noon of ``day``; by default it has ended by now.
    """
    simulated = out / "simulated"
    check_folder(out, "demo", ["report.html", "commands.txt", "scenario.toml", "sensors.json"])
    say("[1/4] Simulating a day of tracking, with biases that the sensors do not declare")
    scenario = scenario_on(day or last_whole_day())
    run = run_scenario(scenario, seed)
    files = dict(simulated_files(run))
    write_folder(simulated, "simulate", files)

    # The report is made from a job's whole result. This also compiles the kernels
    # once, before the service's worker needs them.
    inputs, settings = load_inputs(
        _within(simulated, "tracking", files),
        prior=_within(simulated, "priors", files),
        reference=_within(simulated, "reference", files),
        sensors=simulated / "sensors.csv",
        config=simulated / "settings.toml",
    )
    result = fuse(inputs, settings)

    # A day that was chosen may be long past, which is no reason to call its orbits stale.
    service = ServiceSettings(workers=1, stale_days=36_500) if day else ServiceSettings(workers=1)
    settings = settings.model_copy(update={"service": service})
    with ExitStack() as stack:
        keep, http = (serving, "auto") if serving else (stack, "off")
        store = keep.enter_context(tempfile.TemporaryDirectory(prefix="orbfuse-demo-"))
        server = keep.enter_context(
            Server(store, listen="127.0.0.1:0", http=http, settings=settings)
        )
        client = stack.enter_context(Client(server.address, token=""))
        count = len(run.campaign.measurements)
        say(f"[2/4] Pushing {count:,} measurements to a new service at {server.address}")
        for folder in ("priors", "tracking", "reference"):
            for file in _within(simulated, folder, files):
                client.push(file, reference=folder == "reference")
        # Tracks wait for their sensors, so this releases them all to one calibration.
        client.import_sensors(simulated / "sensors.csv")
        say("[3/4] Waiting while it calibrates and fuses, and then sending a track with no label")
        client.wait()
        nameless = [client.push(file).message for file in _within(simulated, "unlabelled", files)]
        client.wait()
        say("[4/4] Pulling the orbits and comparing them with the truth")
        sensors = {name: client.sensor_summary(name) for name in run.truth.biases}
        events = events_of(run, client, [message.name for message in nameless])
        pulled = {
            f"pulled/{name}.{kind}": client.pull(name, kind)
            for name in run.truth.final
            for kind in FORMATS
        }

    orbits = (_orbit_score(run, name, pulled[f"pulled/{name}.opm"]) for name in run.truth.final)
    score = Score(biases=tuple(_bias_scores(run, sensors)), orbits=tuple(orbits))
    texts = {
        "report.html": render(result, score),
        "commands.txt": _commands(out.resolve(), run),
        "scenario.toml": scenario,
        "sensors.json": json.dumps(sensors, indent=2) + "\n",
    }
    write_folder(out, "demo", texts | pulled)
    return Outcome(score, sensors, events, server)


def _within(simulated: Path, folder: str, files: Mapping[str, str]) -> list[Path]:
    """Return the simulation's own files in a folder, whatever else has been put there."""
    return [simulated / name for name in files if name.startswith(f"{folder}/")]


def _bias_scores(run: Simulation, sensors: Sensors) -> Iterator[BiasScore]:
    for sensor_id, entry in sensors.items():
        for kind, (name, unit, size) in BIAS_KEYS.items():
            if true := float(run.truth.biases[sensor_id].of(kind, run.scenario.end_tai_ns)[0]):
                yield BiasScore(
                    sensor_id=sensor_id,
                    kind=kind,
                    true=true,
                    true_at=partial(run.truth.biases[sensor_id].of, kind),
                    estimate=entry[f"{name}_{unit}"] * size,
                    sigma=entry[f"{name}_sigma_{unit}"] * size,
                )


def _orbit_score(run: Simulation, object_id: str, opm: str) -> OrbitScore:
    prior, environment = run.campaign.priors[object_id], run.campaign.environment
    after = Catalogue(read_bytes(opm.encode()).messages, {}, environment.earth).prior(object_id)
    assert after.covariance is not None
    tai_ns = after.epoch_tai_ns
    true = run.truth.orbits[object_id].states(tai_ns)[0]
    before = prior_trajectory(prior, environment, tai_ns, tai_ns).states(np.array([tai_ns]))[0]
    return OrbitScore(
        object_id=object_id,
        name=prior.identity.name + " (reference)" * (object_id in run.campaign.references),
        before_m=float(np.linalg.norm((before - true)[:3])),
        after_m=float(np.linalg.norm((after.state - true)[:3])),
        sigma_m=float(np.sqrt(np.trace(after.covariance[:3, :3]))),
    )


def _commands(out: Path, run: Simulation) -> str:
    mine, object_id = Path("by-hand"), list(run.truth.final)[-1]
    scripts = sysconfig.get_path("scripts")

    def orbfuse(*words: object) -> str:
        return command_line("orbfuse", *words)

    lines = [
        "# The demo by hand. Start each terminal with these two lines.",
        command_line("cd", out),
        f'$env:Path = "{scripts};$env:Path"'
        if os.name == "nt"
        else f'PATH={quote(scripts)}:"$PATH"',
        "",
        "# Simulate the network. To try another one, edit a copy of scenario.toml.",
        orbfuse("simulate", "scenario.toml", "--seed", run.seed, "--out", mine),
        "",
        "# In a second terminal, start the service. Ctrl+C stops it.",
        orbfuse("serve", "--data", mine / "service", "--config", mine / "settings.toml"),
        "",
        "# Push, and wait until the orbits reflect it.",
        orbfuse("sensors", "import", mine / "sensors.csv"),
        orbfuse("push", mine / "priors"),
        orbfuse("push", mine / "reference", "--reference"),
        orbfuse("push", mine / "tracking", "--wait"),
        orbfuse("push", mine / "unlabelled", "--wait"),
        "",
        f"# See what was found. The answers are in {mine / 'truth'}.",
        orbfuse("sensors", "list"),
        orbfuse("sensors", "show", run.scenario.sensors[0].id),
        orbfuse("tracks", "history"),
        orbfuse("pull", object_id, "--format", "tle"),
        orbfuse("pull", object_id, "--format", "oem", "-o", mine / f"{object_id}.oem"),
        "",
        "# The same fusion without a service, with a report.",
        fuse_command(mine, reference=True),
    ]
    return "\n".join(lines) + "\n"
