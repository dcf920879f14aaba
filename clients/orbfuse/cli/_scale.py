"""The options that reach past one machine: a PostgreSQL database, and a Dask scheduler."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from orbfuse.cli._output import print_warnings

if TYPE_CHECKING:
    from orbfuse_fusion.execution.cluster import Cluster
    from orbfuse_server.store.database import Store

DATABASE_VARIABLE = "ORBFUSE_DATABASE"

Database = Annotated[
    str | None,
    typer.Option(
        "--database",
        metavar="URL",
        envvar=DATABASE_VARIABLE,
        help="The store in PostgreSQL: postgresql://USER@HOST/NAME.",
    ),
]
Scheduler = Annotated[
    str | None,
    typer.Option(
        "--scheduler", metavar="ADDRESS", help="Compute on a Dask cluster: tcp://HOST:PORT."
    ),
]


@contextmanager
def cluster_at(address: str | None, *, tell: bool = True) -> Iterator["Cluster | None"]:
    """Yield the cluster, if one is named."""
    if address is None:
        yield None
        return
    from orbfuse_fusion.execution.cluster import Cluster, silence_dask

    silence_dask()
    cluster = Cluster(address, on_waiting=(lambda text: print_warnings([text])) if tell else None)
    try:
        if tell and cluster.problem:
            print_warnings([cluster.problem])
        yield cluster
    finally:
        cluster.shutdown(cancel_futures=True)


def chosen_store(
    context: typer.Context, data: Path | None, database: str | None
) -> Path | str | None:
    """Return the folder or the URL that a command is to open, if any.

    A folder or a server on the command line comes before a database in the environment.
    """

    def is_typed(name: str) -> bool:
        source = context.get_parameter_source(name)
        return source is not None and source.name == "COMMANDLINE"

    if data is not None and is_typed("database"):
        raise typer.BadParameter("Give --data or --database, not both.")
    if data is not None or (is_typed("server") and not is_typed("database")):
        return data
    return database


@contextmanager
def opened(place: Path | str, *, create: bool = True) -> Iterator["Store"]:
    """Yield the store of a folder or a URL."""
    from orbfuse_server.store.database import Store
    from orbfuse_server.store.folder import open_store
    from orbfuse_server.store.postgres import Postgres

    if isinstance(place, Path):
        store = open_store(place, create=create)
    else:
        store = Store(Postgres(place), create=create)
    with closing(store):
        yield store
