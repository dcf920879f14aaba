"""``orbfuse data``: the tables of Earth orientation, leap seconds and space weather."""

from typing import Annotated, Any

import typer

from orbfuse.cli._options import Json
from orbfuse.cli._output import print_error, print_json, print_note, print_table

_COLUMNS = {
    "origin": "Origin",
    "first_day": "From",
    "measured_until": "Measured until",
    "last_day": "Ends",
    "age_days": "Age (days)",
}


def register(app: typer.Typer) -> None:
    """Add the command."""
    group = typer.Typer(
        no_args_is_help=True,
        help="Show or update the tables of Earth orientation, leap seconds and space weather.",
    )
    group.command()(status)
    group.command()(update)
    app.add_typer(group, name="data", rich_help_panel="Files")


def status(as_json: Json = False) -> None:
    """Show what each table spans and how old it is."""
    from orbfuse._api.data import data_status

    _report(data_status(), _COLUMNS, as_json)


def update(
    source: Annotated[
        str | None,
        typer.Option(
            "--from",
            metavar="URL|DIR",
            help="A mirror or folder with finals2000A.all, Leap_Second.dat and SW-All.csv.",
        ),
    ] = None,
    as_json: Json = False,
) -> None:
    """Fetch the latest tables from the IERS and CelesTrak. Later runs use them."""
    from orbfuse._api.data import update_data

    _report(update_data(source), _COLUMNS | {"update": "Update"}, as_json)


def _report(result: dict[str, Any], columns: dict[str, str], as_json: bool) -> None:
    tables = result["tables"]
    if as_json:
        print_json(result)
    else:
        rows = [
            [name.replace("_", " "), *map(entry.get, columns)] for name, entry in tables.items()
        ]
        print_table("Tables", ["Table", *columns.values()], rows)
        print_note(f"Fetched tables are kept in {result['folder']}.")
    errors = [entry["error"] for entry in tables.values() if "error" in entry]
    for error in errors:
        print_error(error)
    if errors:
        raise typer.Exit(1)
