"""``orbfuse push``."""

import json
import signal
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from orbfuse.cli._options import Json
from orbfuse.cli._output import print_error, print_json, print_note, print_warnings, printable
from orbfuse.cli._service import PANEL, connected, print_delay, problem_text
from orbfuse_api.plain import plain

if TYPE_CHECKING:
    from orbfuse.client import Client

_SCAN_EVERY_S = 1.0
_REPORTED = ("updated_object_count", "failed_objects", "calibration_problem")


def register(app: typer.Typer) -> None:
    """Add the command."""
    app.command(rich_help_panel=PANEL)(connected(push))


def push(
    client: "Client",
    files: Annotated[list[Path], typer.Argument(help="Tracking, priors, or folders of them.")],
    reference: Annotated[
        bool, typer.Option("--reference", help="These orbits calibrate the sensors.")
    ] = False,
    wait: Annotated[
        bool, typer.Option("--wait", help="Return once the orbits reflect the files.")
    ] = False,
    follow: Annotated[
        bool, typer.Option("--follow", help="Keep sending what appears in one folder.")
    ] = False,
    centre: Annotated[
        str, typer.Option(help="The centre by whose names they are read; administrators only.")
    ] = "",
    sensor_id: Annotated[str, typer.Option(help="The sensor of a table that names none.")] = "",
    object_id: Annotated[str, typer.Option(help="The object of a file that names none.")] = "",
    as_json: Json = False,
) -> None:
    """Send files to the service. Sending one twice does no harm."""
    given: dict[str, Any] = {"reference": reference, "centre": centre}
    given |= {"sensor_id": sensor_id, "object_id": object_id}
    if follow:
        if wait or len(files) != 1 or not files[0].is_dir():
            raise typer.BadParameter("--follow takes one folder, and no --wait.")
        _follow(client, files[0], given, as_json)
        return
    entries = _push_all(client, files, given, as_json)
    stored = [entry["message"]["name"] for entry in entries if "message" in entry]
    report: dict[str, Any] = {"files": entries}
    succeeded = len(stored) == len(entries)
    if wait and stored:
        print_note("Waiting for the fusion. A new installation compiles its kernels first.")
        settled = plain(client.wait(stored, on_delay=print_delay))
        failed, updated = settled["failed_objects"], settled["updated_object_count"]
        print_warnings(f"object {name}: {problem_text(why)}" for name, why in failed.items())
        if why := problem_text(settled["calibration_problem"]):
            print_warnings([f"The sensors could not be calibrated anew: {why}"])
        print_note(f"Settled. Objects up to date: {updated}; failed: {len(failed)}.")
        report |= {name: settled[name] for name in _REPORTED}
        succeeded &= bool(updated or not failed)
    if as_json:
        print_json(report)
    if not succeeded:
        raise typer.Exit(1)


def _push_all(
    client: "Client", files: list[Path], given: dict[str, Any], as_json: bool
) -> list[dict[str, Any]]:
    from orbfuse.client import ServiceError
    from orbfuse.client._follow import is_about_the_file
    from orbfuse_ccsds.files import list_files

    entries = []
    for path in list_files(files):
        try:
            entries.append(_report(path, client.push(path, **given), as_json))
        except OSError as error:
            entries.append(_report(path, error, as_json))
        except ServiceError as error:
            if not is_about_the_file(error):
                raise
            entries.append(_report(path, error, as_json))
    return entries


def _follow(client: "Client", folder: Path, given: dict[str, Any], as_json: bool) -> None:
    from orbfuse.client import ServiceError
    from orbfuse.client._follow import Follower

    follower = Follower(client, folder, **given)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    print_note(f"Following {folder}. Stop with Ctrl-C.")
    outage = ""
    try:
        while True:
            try:
                for path, outcome in follower.step():
                    entry, outage = _report(path, outcome, as_json), ""
                    if as_json:
                        print(json.dumps(entry), flush=True)
            except ServiceError as error:
                if error.code in ("UNAUTHENTICATED", "PERMISSION_DENIED"):
                    raise
                if outage != error.problem.reason:
                    print_warnings([f"{error} Unsent files are kept, and tried again."])
                outage = error.problem.reason
            time.sleep(_SCAN_EVERY_S)
    except KeyboardInterrupt:
        print_note("Stopped.")


def _report(path: Path, outcome: Any, as_json: bool) -> dict[str, Any]:
    """Say how one file fared, and return that as JSON values."""
    if isinstance(outcome, Exception):
        text = str(outcome)
        if isinstance(outcome, OSError):
            text = f"{path}: {outcome.strerror}. Check the path and its permissions."
        print_error(text)
        return {"file": str(path), "error": text}
    entry = {"file": str(path), **plain(outcome)}
    doubts = entry["message"]["warnings"] + entry["waiting_reasons"] + entry["orbit_warnings"]
    print_warnings(map(problem_text, doubts + entry["unused_reasons"]))
    if not as_json:
        counts = {
            "tracks accepted": outcome.accepted_track_count,
            "already known": outcome.duplicate_track_count,
            "waiting": outcome.waiting_track_count,
            "references" if outcome.message.reference else "priors": outcome.message.orbit_count,
            "of which held": outcome.held_orbit_count,
        }
        listed = ", ".join(f"{what}: {count}" for what, count in counts.items() if count)
        verb = "was already stored" if outcome.repeated else "stored"
        print(printable(f"{path} {verb} as {outcome.message.name} ({listed})"), flush=True)
    return entry
