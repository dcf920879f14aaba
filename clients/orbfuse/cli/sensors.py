"""``orbfuse sensors``."""

import csv
import io
import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from orbfuse.cli._options import Json
from orbfuse.cli._output import print_json, print_note, print_warnings
from orbfuse.cli._service import (
    Limit,
    Output,
    brief_time,
    deliver,
    group,
    print_entry,
    print_list,
    problem_text,
)
from orbfuse_api.plain import plain

if TYPE_CHECKING:
    from orbfuse.client import Client

SensorId = Annotated[str, typer.Argument(metavar="ID", help="The sensor.")]
Centre = Annotated[str | None, typer.Option(help="The centre that owns it; administrators only.")]
Shared = Annotated[
    bool | None, typer.Option("--shared/--private", help="Whether other centres see its data.")
]
Probation = Annotated[
    bool | None,
    typer.Option("--probation/--admit", help="On probation it is assessed, but moves no orbit."),
]


def register(app: typer.Typer) -> None:
    """Add the command."""
    text = "Register sensors with the service, and see how far each is trusted."
    group(app, "sensors", text, _import, _export, _list, _show, _report, _history, _update, _delete)


def _import(
    client: "Client",
    file: Annotated[Path, typer.Argument(help="A sensors file.")],
    centre: Centre = None,
    shared: Shared = None,
    correction: Annotated[
        bool, typer.Option("--correction", help="The old rows were wrong, also for old tracks.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Add or replace the sensors of a sensors file."""
    from orbfuse_ccsds.files import list_files

    imported = []
    for path in list_files([file]):
        given: Any = {"centre": centre or "", "shared": shared, "correction": correction}
        response = plain(client.import_sensors(path, **given))
        print_warnings(map(problem_text, response["warnings"]))
        imported += response["sensors"]
    if as_json:
        print_json(imported)
    else:
        print(f"Sensors imported: {len(imported)}")


def _export(client: "Client", output: Output = None) -> None:
    """Write the sensors that you may see as a sensors file."""
    from orbfuse_ccsds.table.cells import guarded

    site = ("latitude_deg", "longitude_deg", "height_m")
    rows = [
        {"id": sensor.id, **{name: getattr(row, name) for name in site}, **row.columns}
        for sensor in client.sensors()
        for row in (*sensor.earlier, sensor)
    ]
    others = sorted({name for row in rows for name in row} - {"id", *site})
    text = io.StringIO()
    writer = csv.DictWriter(text, ["id", *site, *others], lineterminator="\n")
    writer.writeheader()
    for row in rows:
        writer.writerow(row | {n: guarded(row[n]) for n in ("id", "transmitter") if n in row})
    deliver(text.getvalue().encode(), output)


def _list(client: "Client", as_json: Json = False) -> None:
    """List the sensors, with their stage and biases."""
    columns = {
        "Sensor": lambda sensor: sensor["id"],
        "Stage": lambda sensor: sensor["trust"]["stage"] if sensor["trust"] else "unverified",
        "Biases": lambda sensor: _biases(sensor["trust"]),
        "Measurements": lambda sensor: sensor["measurement_count"],
        "Last track (UTC)": lambda sensor: brief_time(sensor["last_track_epoch"]),
        "Centre": lambda sensor: sensor["centre"] or None,
        "Shared": lambda sensor: "yes" if sensor["shared"] else "no",
    }
    print_list("Sensors", client.sensors(), columns, as_json)


def _show(client: "Client", sensor_id: SensorId, as_json: Json = False) -> None:
    """Show a sensor's stage, biases and noise, as summary.json has them."""
    print_entry(f"Sensor {sensor_id}", client.sensor_summary(sensor_id), as_json)


def _report(
    client: "Client", sensor_id: SensorId, output: Output = None, as_json: Json = False
) -> None:
    """Write a sensor's report: one page of HTML that a site can send to a centre."""
    if as_json:
        text = json.dumps(client.sensor_report(sensor_id), indent=2) + "\n"
    else:
        text = client.sensor_report_page(sensor_id)
    deliver(text.encode(), output)


def _history(
    client: "Client", sensor_id: SensorId, limit: Limit = 50, as_json: Json = False
) -> None:
    """List a sensor's assessments, newest first."""
    columns = {
        "Time (UTC)": lambda trust: brief_time(trust["create_time"]),
        "Calibration": lambda trust: trust["calibration_version"],
        "Stage": lambda trust: trust["stage"],
        "Biases": _biases,
        "Reason": lambda trust: trust["reason"],
    }
    print_list(f"History of {sensor_id}", client.trust_history(sensor_id), columns, as_json, limit)


def _update(
    client: "Client",
    sensor_id: SensorId,
    centre: Centre = None,
    shared: Shared = None,
    probation: Probation = None,
) -> None:
    """Change whether a sensor is shared or on probation, or who owns it."""
    if centre is None and shared is None and probation is None:
        raise typer.BadParameter("Give --shared, --private, --probation, --admit or --centre.")
    client.update_sensor(sensor_id, centre=centre, shared=shared, probation=probation)
    print_note(f"Updated {sensor_id}")


def _delete(client: "Client", sensor_id: SensorId) -> None:
    """Remove a sensor that has no tracks."""
    client.delete_sensor(sensor_id)
    print_note(f"Deleted {sensor_id}")


def _biases(trust: dict[str, Any] | None) -> str | None:
    texts = [
        f"{bias['kind']} {bias['value']:.4g} ± {bias['sigma']:.2g} {bias['unit'].replace('_', '/')}"
        for bias in (trust["biases"] if trust else ())
    ]
    return "; ".join(texts) or None
