"""A whole server: the store, the gRPC and HTTP listeners, and the scheduler."""

import logging
import os
import secrets
import shutil
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Self

from sqlalchemy import select

from orbfuse_api.address import DEFAULT_ADDRESS, Address
from orbfuse_ccsds.errors import OrbfuseError
from orbfuse_fusion.dynamics.environment import Environment
from orbfuse_fusion.execution.cluster import Cluster
from orbfuse_fusion.jobs.settings import Settings
from orbfuse_server.errors import StoreError
from orbfuse_server.fusion.scheduler import Scheduler, sign_off
from orbfuse_server.fusion.workers import WorkerFactory, local_worker
from orbfuse_server.logs import log, log_bug
from orbfuse_server.rpc.listener import Listener, Tls
from orbfuse_server.service.adoption import adopt_settings
from orbfuse_server.service.hub import Hub
from orbfuse_server.service.tables import TableFiles, TableWatch, adopt_tables
from orbfuse_server.store import health
from orbfuse_server.store.database import DATABASE_FILE, Store
from orbfuse_server.store.folder import occupy, open_store
from orbfuse_server.store.postgres import Postgres
from orbfuse_server.store.retention import prune
from orbfuse_server.store.schema import tokens
from orbfuse_server.web.listener import DEFAULT_HTTP, WebListener

_GRACE_S = 5.0
_PRUNE_EVERY_S = 600.0


class Server:
    """Serves from the moment it is made until it is closed.

    Workers are spawned processes, so a script that makes one needs ``if __name__ == "__main__"``.

    Args:
        data: The folder of the store, made if need be. With a database, it holds scratch files
            alone, and may be None.
        database: The URL of a PostgreSQL database, which other servers may share.
        listen: ``HOST:PORT``. Port 0 takes a free one; see ``address``.
        http: Likewise for the console, at ``url``; or ``off``; or ``auto``, which is 127.0.0.1
            on port 8080, or on a free port if that is in use or ``listen`` asks for one.
        environment: The force model and its tables, as loaded for these settings.
        table_files: Where to look for newer tables while it runs.
        make_worker: Makes the executor behind each of the jobs that run at once.
        cluster: Runs the jobs instead. It is the caller's to close.
    """

    def __init__(
        self,
        data: str | os.PathLike[str] | None,
        *,
        database: str | None = None,
        listen: str = DEFAULT_ADDRESS,
        http: str = "off",
        settings: Settings | None = None,
        environment: Environment | None = None,
        table_files: TableFiles | None = None,
        tls: Tls | None = None,
        make_worker: WorkerFactory = local_worker,
        cluster: Cluster | None = None,
    ) -> None:
        address, settings = _parse(listen), settings or Settings()
        postgres = None if database is None else Postgres(database)
        web = _http_address(http, address)
        exposed = web if web and not web.is_loopback else address
        self.url: str | None = None
        with ExitStack() as stack:
            folder, name = stack.enter_context(_home(data))
            timeout_s = settings.service.lock_timeout_s
            store = Store(postgres, timeout_s) if postgres else open_store(folder, timeout_s)
            stack.callback(store.close)
            if postgres and (folder / DATABASE_FILE).exists():
                text = "The database is served; `orbfuse migrate` copies this store into one"
                log("store_unused", logging.WARNING, data=str(folder), text=text)
            check_exposure(exposed, tls, store)
            self.hub = Hub(
                store=store,
                folder=folder,
                settings=settings,
                environment=environment or Environment(forces=settings.forces),
                loopback=exposed.is_loopback,
            )
            adopt_settings(self.hub, name)
            stack.callback(sign_off, store, name)
            adopt_tables(self.hub)
            self._tables = table_files and TableWatch(self.hub, table_files)
            self._listener = Listener(self.hub, address, tls)
            stack.callback(self._listener.stop, _GRACE_S)
            if web:
                console = WebListener(
                    self.hub, web, tls, or_any_port=http == "auto", grace_s=_GRACE_S
                )
                stack.callback(console.stop)
                self.url = console.url
            self.scheduler = Scheduler(self.hub, name, make_worker, cluster)
            stack.callback(self.scheduler.join)
            keeper = threading.Thread(target=self._keep_house, name="housekeeping", daemon=True)
            keeper.start()
            stack.callback(keeper.join)
            stack.callback(store.wake, ["jobs", "offers", "orbits", "tracks"])
            stack.callback(self.hub.stopping.set)
            self._stack = stack.pop_all()
        self.address = str(self._listener.address)
        places = {"name": name, "data": str(folder), "store": store.backend.name}
        log("started", address=self.address, url=self.url, tls=tls is not None, **places)

    def close(self) -> None:
        """Finish the calls under way, hand back the running jobs, and close the store."""
        self._stack.close()
        log("stopped")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _keep_house(self) -> None:
        prune_at = 0.0
        while not self.hub.stopping.wait(1.0):
            self._listener.stalls.drop_abandoned()
            self._check_health()
            self._check_tables()
            if time.monotonic() < prune_at:
                continue
            prune_at = time.monotonic() + _PRUNE_EVERY_S
            try:
                prune(self.hub.store, self.hub.settings.service)
            except OrbfuseError as error:
                log("pruning_failed", logging.WARNING, text=str(error))
            except Exception:
                log_bug("pruning_failed")

    def _check_tables(self) -> None:
        try:
            if self._tables:
                self._tables.step()
        except StoreError:
            return  # The next look finds the same files, and tries again.
        except Exception:
            log_bug("tables_failed")

    def _check_health(self) -> None:
        try:
            health.try_writing(self.hub.store)
            ailment = health.ailment(self.hub.store)
        except Exception:
            log_bug("health_check_failed")
            return
        if ailment and ailment != self.hub.ailment:
            log("store_unhealthy", logging.ERROR, reason=ailment.reason, text=str(ailment))
        self.hub.ailment = ailment
        self._listener.set_health(serving=ailment is None)


@contextmanager
def _home(data: str | os.PathLike[str] | None) -> Iterator[tuple[Path, str]]:
    """Yield a server's folder, and the name under which it leases jobs."""
    if data is None:
        with tempfile.TemporaryDirectory(prefix="orbfuse-") as scratch:
            yield Path(scratch), secrets.token_hex(8)
        return
    with occupy(Path(data)) as name:
        for leftover in Path(data).glob(".backup-*"):
            shutil.rmtree(leftover, ignore_errors=True)
        yield Path(data), name


def check_exposure(address: Address, tls: Tls | None, store: Store) -> None:
    """Refuse to let other machines connect without both TLS and tokens."""
    if address.is_loopback:
        return
    with store.read() as connection:
        has_tokens = connection.scalar(select(tokens.c.id).limit(1)) is not None
    steps = [] if tls else ["give --tls-cert and --tls-key"]
    if not has_tokens:
        where = "--database URL" if store.backend.shared else "--data DIR"
        steps.append(f"run `orbfuse tokens create --role administrator {where}` first")
    if steps:
        cause = f"Other machines could reach {address}, which needs both TLS and tokens"
        remedy = f"Listen on 127.0.0.1, or {' and '.join(steps)}"
        raise OrbfuseError("EXPOSED_WITHOUT_PROTECTION", cause, remedy)


def _http_address(http: str, listen: Address) -> Address | None:
    if http == "auto":
        return DEFAULT_HTTP if listen.port else Address(DEFAULT_HTTP.host, 0)
    return None if http == "off" else _parse(http)


def _parse(listen: str) -> Address:
    try:
        address = Address.parse(listen)
    except ValueError:
        cause, remedy = f"{listen!r} is no address", f"Write HOST:PORT, as in {DEFAULT_ADDRESS}"
        raise OrbfuseError("ADDRESS_INVALID", cause, remedy) from None
    # The name could be made to resolve to anything.
    return Address("127.0.0.1", address.port) if address.host.lower() == "localhost" else address
