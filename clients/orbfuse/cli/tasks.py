"""``orbfuse tasks``."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from orbfuse.cli._options import Json
from orbfuse.cli._output import print_note, print_warnings
from orbfuse.cli._service import PANEL, brief_time, connected, print_list, problem_text
from orbfuse_api.plain import plain
from orbfuse_ccsds.errors import OrbfuseError

if TYPE_CHECKING:
    from orbfuse.client import Client


def register(app: typer.Typer) -> None:
    """Add the command."""
    app.command(rich_help_panel=PANEL)(connected(tasks))


def tasks(
    client: "Client",
    sensor: Annotated[str, typer.Argument(metavar="SENSOR", help="Its id.")],
    start: Annotated[
        str, typer.Option(metavar="TIME", help="UTC, like 2021-06-01T18:00:00. By default now.")
    ] = "",
    hours: Annotated[float, typer.Option(metavar="H", help="The length of the span.")] = 24.0,
    track_s: Annotated[
        float | None, typer.Option(metavar="S", help="How long a track lasts. By default 300.")
    ] = None,
    max_tracks: Annotated[
        int, typer.Option(min=0, max=10**6, metavar="N", help="By default, as many as fit.")
    ] = 0,
    objects: Annotated[
        list[str] | None,
        typer.Option("--object", metavar="ID", help="Choose among these alone. May repeat."),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Write the pointing as CSV, and a laser's CPFs."),
    ] = None,
    cpf: Annotated[bool, typer.Option("--cpf", help="With --out: CPFs for any sensor.")] = False,
    as_json: Json = False,
) -> None:
    """Say what a sensor should observe, when, and why."""
    if cpf and out is None:
        raise OrbfuseError("OPTION_UNUSED", "--cpf has nowhere to write", "Add --out DIR")
    found = client.tasks(
        sensor,
        hours,
        start=start,
        track_s=track_s,
        max_tracks=max_tracks,
        objects=objects or (),
        pointing=out is not None,
        cpf=cpf,
    )
    print_warnings([str(problem_text(plain(warning))) for warning in found.warnings])
    if out is not None:
        from orbfuse._api._folder import write_folder
        from orbfuse_fusion.exchange.file_names import file_stems

        files = {f"{file_stems([sensor])[sensor]}.pointing.csv": found.pointing_csv}
        files |= {f"{stem}.cpf": found.cpfs[name] for name, stem in file_stems(found.cpfs).items()}
        write_folder(out, f"tasks-{file_stems([sensor])[sensor]}", files)
        print_note(f"Wrote the pointing{' and the CPFs' * bool(found.cpfs)} to {out}")
    columns = {
        "Start (UTC)": lambda task: brief_time(task["start"]),
        "End": lambda task: task["end"][11:19],
        "Object": lambda task: task["object"],
        "Priority": lambda task: task["priority"],
        "Reason": lambda task: task["reason"],
    }
    print_list(f"Tasks of {sensor}", found.tasks, columns, as_json)
