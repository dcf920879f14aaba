"""``orbfuse demo``."""

import signal
import sys
import threading
from contextlib import ExitStack
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from orbfuse.cli._options import Json
from orbfuse.cli._output import print_json, print_note, print_table

if TYPE_CHECKING:
    from orbfuse._api.demo import Outcome


def register(app: typer.Typer) -> None:
    """Add the command."""
    app.command("demo", rich_help_panel="Sensors and studies")(demo)


def demo(
    out: Annotated[
        Path, typer.Option("--out", metavar="DIR", help="The folder for the files and the report.")
    ] = Path("orbfuse-demo"),
    seed: Annotated[
        int, typer.Option(min=0, metavar="N", help="Another seed gives other noise and priors.")
    ] = 0,
    day: Annotated[
        datetime | None,
        typer.Option(
            "--date",
            formats=["%Y-%m-%d"],
            metavar="YYYY-MM-DD",
            help="The day on whose noon the tracking starts. By default it has just ended.",
        ),
    ] = None,
    serve: Annotated[
        bool, typer.Option("--serve", help="Then leave the service running, with its console.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Start here: calibrate a simulated network through the service, and check it by the truth."""
    from orbfuse._api import demo as api

    with ExitStack() as serving:
        outcome = api.demo(
            out, seed, print_note, serving if serve else None, day.date() if day else None
        )
        stop = threading.Event()
        for number in (signal.SIGTERM, signal.SIGINT) if serve else ():
            signal.signal(number, lambda *_: stop.set())
        _print(outcome, out, as_json)
        if serve:
            sys.stdout.flush()
            print_note(f"For other commands:      --server {outcome.server.address}")
            print_note(f"The console:             {outcome.server.url} (Ctrl+C stops it)")
            while not stop.wait(0.2):
                pass


def _print(outcome: "Outcome", out: Path, as_json: bool) -> None:
    if as_json:
        served = {"address": outcome.server.address, "url": outcome.server.url}
        print_json(_as_json(outcome) | (served if outcome.server.url else {}))
    else:
        _print_tables(outcome)
    print_note(f"The report, with plots:  {(out / 'report.html').resolve().as_uri()}")
    print_note(f"The messages and orbits: {out / 'simulated'}, {out / 'pulled'}")
    print_note(f"To do the same by hand:  {out / 'commands.txt'}")


def _print_tables(outcome: "Outcome") -> None:
    from orbfuse_fusion.report.units import BIASES, LENGTH, amount, beside, with_sigma

    print()
    print_table(
        "Hidden biases, and what the service found",
        ["Sensor", "Bias", "True", "Estimated (1 sigma)", "Stage"],
        (
            [
                bias.sensor_id,
                bias.kind.name.lower(),
                beside(bias.true, bias.estimate, bias.sigma, BIASES[bias.kind][1]),
                with_sigma(bias.estimate, bias.sigma, BIASES[bias.kind][1]),
                outcome.sensors[bias.sensor_id]["trust"],
            ]
            for bias in outcome.score.biases
        ),
    )
    print_table(
        "Events in the night, which the service was not told of",
        ["Event", "Of", "What happened", "What the service found"],
        (
            [event["kind"], event["subject"], event["happened"], event["found"] or "Nothing"]
            for event in outcome.events
        ),
    )
    print_table(
        "Position error at the end of the tracking",
        ["Object", "Name", "Before", "After", "Claimed (1 sigma)"],
        (
            [
                orbit.object_id,
                orbit.name,
                *(amount(size, LENGTH) for size in (orbit.before_m, orbit.after_m, orbit.sigma_m)),
            ]
            for orbit in outcome.score.orbits
        ),
    )


def _as_json(outcome: "Outcome") -> dict[str, object]:
    from orbfuse_fusion.jobs.summary import BIAS_KEYS

    sensors = {name: dict(entry) for name, entry in outcome.sensors.items()}
    for bias in outcome.score.biases:
        name, unit, size = BIAS_KEYS[bias.kind]
        sensors[bias.sensor_id][f"true_{name}_{unit}"] = bias.true / size
    objects = {
        orbit.object_id: {
            "error_before_m": orbit.before_m,
            "error_after_m": orbit.after_m,
            "position_sigma_m": orbit.sigma_m,
        }
        for orbit in outcome.score.orbits
    }
    return {"objects": objects, "sensors": sensors, "events": outcome.events}
