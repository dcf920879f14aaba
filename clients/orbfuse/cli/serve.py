"""``orbfuse serve``."""

import json
import signal
import sys
import threading
from pathlib import Path
from typing import Annotated

import typer

from orbfuse.cli._options import Config, Json, SpaceWeather
from orbfuse.cli._scale import Database, Scheduler, cluster_at
from orbfuse.cli._service import DEFAULT_DATA, PANEL
from orbfuse_api.address import DEFAULT_ADDRESS


def register(app: typer.Typer) -> None:
    """Add the command."""
    app.command(rich_help_panel=PANEL)(serve)


def serve(
    data: Annotated[
        Path | None,
        typer.Option(
            help="The folder of the store; with --database, of scratch files alone.",
            show_default=str(DEFAULT_DATA),
        ),
    ] = None,
    database: Database = None,
    scheduler: Scheduler = None,
    listen: Annotated[
        str, typer.Option(help="HOST:PORT. Any but loopback needs TLS and tokens. Port 0 is any.")
    ] = DEFAULT_ADDRESS,
    http: Annotated[
        str,
        typer.Option(
            help="HOST:PORT of the console and the plain URLs, or off. "
            "auto is 127.0.0.1:8080, or a free port if that is in use."
        ),
    ] = "auto",
    config: Config = None,
    space_weather: SpaceWeather = None,
    tls_cert: Annotated[Path | None, typer.Option(help="The server's certificate, PEM.")] = None,
    tls_key: Annotated[Path | None, typer.Option(help="That certificate's key.")] = None,
    client_ca: Annotated[
        Path | None, typer.Option(help="Admit only clients with a certificate that this signed.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Run the service: take tracking, fuse it as it comes, and give out orbits."""
    if bool(tls_cert) != bool(tls_key) or (client_ca and not tls_cert):
        raise typer.BadParameter("TLS needs both --tls-cert and --tls-key.")
    stop = threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: stop.set())

    from orbfuse._api._files import load_environment, load_settings
    from orbfuse_fusion.earth import folder
    from orbfuse_server.logs import log_to_stderr
    from orbfuse_server.rpc.listener import Tls
    from orbfuse_server.server import Server
    from orbfuse_server.service.tables import TableFiles

    settings = load_settings(config)
    environment = load_environment(settings, space_weather)
    watched = [
        Path(space_weather or folder.tables_folder() / folder.SPACE_WEATHER_FILE),
        Path(
            settings.forces.earth_orientation_file
            or folder.tables_folder() / folder.ORIENTATION_FILE
        ),
        *([Path(maps)] if (maps := settings.forces.ionosphere_file) else []),
    ]
    tls = None
    if tls_cert and tls_key:
        tls = Tls(certificate=tls_cert, key=tls_key, client_ca=client_ca)
    log_to_stderr()
    with (
        cluster_at(scheduler, tell=False) as cluster,
        Server(
            data or (DEFAULT_DATA if database is None else None),
            database=database,
            listen=listen,
            http=http,
            settings=settings,
            environment=environment,
            table_files=TableFiles(watched, lambda: load_environment(settings, space_weather)),
            tls=tls,
            cluster=cluster,
        ) as server,
    ):
        # One write either way, so that a script can read the first line and go on.
        console = f"Console at {server.url}\n" if server.url else ""
        sys.stdout.write(
            json.dumps({"address": server.address, "url": server.url}) + "\n"
            if as_json
            else f"Listening on {server.address}\n{console}"
        )
        sys.stdout.flush()
        # A signal that lands on another thread is handled only when this one wakes.
        while not stop.wait(0.2):
            pass
