"""``orbfuse jobs`` and ``orbfuse status``."""

from typing import TYPE_CHECKING, Annotated, Literal

import typer

from orbfuse.cli._options import Json
from orbfuse.cli._output import print_note, print_warnings
from orbfuse.cli._service import (
    PANEL,
    Limit,
    brief_time,
    connected,
    group,
    print_delay,
    print_entry,
    print_list,
    problem_text,
)
from orbfuse_api.plain import plain

if TYPE_CHECKING:
    from orbfuse.client import Client

JobName = Annotated[str, typer.Argument(metavar="JOB", help="jobs/12, or just 12.")]


def register(app: typer.Typer) -> None:
    """Add the commands."""
    text = "See and steer the service's fusion."
    group(app, "jobs", text, _list, _show, _run, _cancel, _wait)
    app.command(rich_help_panel=PANEL)(connected(status))


def status(client: "Client", as_json: Json = False) -> None:
    """Show the service at a glance."""
    entry = plain(client.status())
    print_warnings([str(problem_text(alert)) for alert in entry["score_alerts"]])
    if not as_json:
        entry["score_alerts"] = len(entry["score_alerts"])
        entry["prediction_scores"] = {
            "{orbit_class}, {age}".format(**one): "{inside_95_share:.1%} of {track_count}".format(
                **one
            )
            for one in entry["prediction_scores"]
        }
    print_entry(f"Service at {client.server}", entry, as_json)


def _list(
    client: "Client",
    state: Annotated[
        Literal["queued", "running", "succeeded", "failed", "cancelled"] | None,
        typer.Option(help="Only jobs in this state."),
    ] = None,
    limit: Limit = 50,
    as_json: Json = False,
) -> None:
    """List jobs, newest first."""
    columns = {
        "Job": lambda job: job["name"],
        "For": lambda job: job["object_id"] or "the calibration",
        "State": lambda job: job["state"],
        "Progress": lambda job: f"{job['progress']:.0%}",
        "Queued (UTC)": lambda job: brief_time(job["create_time"]),
        "Problem": lambda job: problem_text(job["problem"]),
    }
    print_list("Jobs", client.jobs(state or ""), columns, as_json, limit)


def _show(client: "Client", name: JobName, as_json: Json = False) -> None:
    """Show one job."""
    print_entry("Job", plain(client.job(name)), as_json)


def _run(
    client: "Client",
    object_id: Annotated[
        str, typer.Argument(metavar="OBJECT", help="By default, the calibration.")
    ] = "",
    as_json: Json = False,
) -> None:
    """Fuse an object again, or the calibration."""
    print_entry("Job", plain(client.run_job(object_id)), as_json)


def _cancel(client: "Client", name: JobName) -> None:
    """Stop a job that is queued or running."""
    print_note(f"Cancelled {client.cancel_job(name).name}")


def _wait(client: "Client") -> None:
    """Return once the orbits reflect all that has been pushed."""
    client.wait(on_delay=print_delay)
    print_note("Settled.")
