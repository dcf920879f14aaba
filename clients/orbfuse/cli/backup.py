"""``orbfuse backup`` and ``orbfuse restore``."""

from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from orbfuse.cli._output import print_note
from orbfuse.cli._service import DEFAULT_DATA, PANEL, connected
from orbfuse_ccsds.errors import OrbfuseError

if TYPE_CHECKING:
    from orbfuse.client import Client


def register(app: typer.Typer) -> None:
    """Add the commands."""
    app.command(rich_help_panel=PANEL)(connected(backup))
    app.command(rich_help_panel=PANEL)(restore)


def backup(
    client: "Client",
    file: Annotated[Path, typer.Argument(help="The backup to write.")],
    data: Annotated[
        Path | None, typer.Option(help="Read this folder's store, with no server or token.")
    ] = None,
) -> None:
    """Copy the whole store into one file, while the service runs."""
    if file.exists():
        raise OrbfuseError("FILE_EXISTS", "The file exists", "Name a new one", str(file))
    if not file.parent.is_dir():
        raise OrbfuseError("FOLDER_MISSING", "There is no such folder", "Make it", str(file.parent))
    if data is None:
        client.backup(file)
    else:
        from orbfuse_server.store.copies import write_backup
        from orbfuse_server.store.folder import open_store

        with closing(open_store(data, create=False)) as store:
            write_backup(store, file)
    print_note(f"Wrote {file}")


def restore(
    file: Annotated[Path, typer.Argument(help="A backup.")],
    data: Annotated[Path, typer.Option(help="A new folder for the store.")] = DEFAULT_DATA,
) -> None:
    """Make a store from a backup. It never overwrites one."""
    from orbfuse_server.store.copies import restore_backup
    from orbfuse_server.store.folder import occupy, open_store

    with occupy(data), closing(open_store(data)) as store:
        restore_backup(file, store, data)
    print_note(f"Restored. Start it with `orbfuse serve --data {data}`.")
