"""``orbfuse simulate``."""

from pathlib import Path
from typing import Annotated

import typer

from orbfuse.cli._options import Json, Out, SpaceWeather
from orbfuse.cli._output import print_json, print_note, print_table, print_warnings, progress_bar


def register(app: typer.Typer) -> None:
    """Add the command."""
    app.command("simulate", rich_help_panel="Sensors and studies")(simulate)


def simulate(
    scenario: Annotated[Path, typer.Argument(metavar="SCENARIO", help="The scenario, in TOML.")],
    out: Out,
    seed: Annotated[
        int | None, typer.Option(min=0, metavar="N", help="In place of the scenario's seed.")
    ] = None,
    space_weather: SpaceWeather = None,
    as_json: Json = False,
) -> None:
    """Make tracking messages, priors and their hidden truth from a scenario."""
    from orbfuse._api import simulate as api

    with progress_bar("Simulating") as progress:
        summary = api.simulate(
            scenario, out=out, seed=seed, space_weather=space_weather, progress=progress
        )
    print_warnings(summary["warnings"])
    if as_json:
        print_json(summary)
        return
    print_table(
        f"Simulated with seed {summary['seed']}",
        ["Sensor", "Objects", "Tracks", "Measurements"],
        (
            [name, *(f"{entry[key]:,}" for key in ("objects", "tracks", "measurements"))]
            for name, entry in summary["sensors"].items()
        ),
    )
    print_note(f"Wrote {out}. To fuse it:")
    reference = bool(summary["references"])
    print_note(f"  {api.fuse_command(out, reference=reference, space_weather=space_weather)}")
