"""``orbfuse backup``, ``orbfuse restore`` and ``orbfuse migrate``."""

from contextlib import closing, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from orbfuse.cli._options import Json
from orbfuse.cli._output import print_json, print_note, print_table, progress_bar
from orbfuse.cli._scale import Database, chosen_store, opened
from orbfuse.cli._service import DEFAULT_DATA, PANEL, connected
from orbfuse_ccsds.errors import OrbfuseError

if TYPE_CHECKING:
    from orbfuse.client import Client


def register(app: typer.Typer) -> None:
    """Add the commands."""
    app.command(rich_help_panel=PANEL)(connected(backup))
    app.command(rich_help_panel=PANEL)(restore)
    app.command(rich_help_panel=PANEL)(migrate)


def backup(
    client: "Client",
    context: typer.Context,
    file: Annotated[Path, typer.Argument(help="The backup to write.")],
    data: Annotated[
        Path | None, typer.Option(help="Read this folder's store, with no server or token.")
    ] = None,
    database: Database = None,
) -> None:
    """Copy the whole store into one file, while the service runs."""
    if file.exists():
        raise OrbfuseError("FILE_EXISTS", "The file exists", "Name a new one", str(file))
    if not file.parent.is_dir():
        raise OrbfuseError("FOLDER_MISSING", "There is no such folder", "Make it", str(file.parent))
    if (place := chosen_store(context, data, database)) is None:
        client.backup(file)
    else:
        from orbfuse_server.store.copies import write_backup

        with opened(place, create=False) as store:
            write_backup(store, file)
    print_note(f"Wrote {file}")


def restore(
    context: typer.Context,
    file: Annotated[Path, typer.Argument(help="A backup.")],
    data: Annotated[
        Path | None,
        typer.Option(help="A new folder for the store.", show_default=str(DEFAULT_DATA)),
    ] = None,
    database: Database = None,
) -> None:
    """Make a store from a backup of either engine. It never overwrites one."""
    from orbfuse_server.store.copies import restore_backup
    from orbfuse_server.store.folder import occupy

    chosen = chosen_store(context, data, database)
    place = DEFAULT_DATA if chosen is None else chosen
    folder = place if isinstance(place, Path) else None
    with occupy(folder) if folder else nullcontext(), opened(place) as store:
        restore_backup(file, store, folder)
    where = f"--data {folder}" if folder else "--database URL"
    print_note(f"Restored into {store.backend.name}. Start it with `orbfuse serve {where}`.")


def migrate(
    data: Annotated[Path, typer.Option(help="The folder of the store.")] = DEFAULT_DATA,
    database: Database = None,
    as_json: Json = False,
) -> None:
    """Copy a stopped server's SQLite store, whole, into an empty PostgreSQL database."""
    if database is None:
        raise typer.BadParameter("Give --database, or set ORBFUSE_DATABASE.")
    from orbfuse_server.store.copies import copy_store
    from orbfuse_server.store.folder import occupy, open_store

    with (
        closing(open_store(data, create=False, upgrade=False)) as source,
        occupy(data),
        opened(database) as target,
        progress_bar("Copying") as progress,
    ):
        counts = copy_store(source, target, progress)
    if as_json:
        print_json({"database": target.backend.name, "rows": counts})
    else:
        print_table("Copied and counted", ["Table", "Rows"], sorted(counts.items()))
    print_note(
        f"The store is in {target.backend.name}, and {data} is as it was. "
        "Start it with `orbfuse serve --database URL`."
    )
