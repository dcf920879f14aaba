"""Connections and transactions.

Writers take turns, on every engine and across servers. So ids rise in commit order, which makes
them cursors, and what a write transaction reads stays true until it commits. Readers see a
snapshot and wait for nobody.
"""

import sqlite3
import threading
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar

from alembic import command
from alembic.config import Config
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import (
    URL,
    Connection,
    Engine,
    bindparam,
    create_engine,
    event,
    func,
    insert,
    select,
    update,
)
from sqlalchemy.exc import DatabaseError, OperationalError

from orbfuse_server.errors import Code, RefusalError, StoreError
from orbfuse_server.store.schema import counters

DATABASE_FILE = "orbfuse.sqlite"
_WRITERS_LOCK = int.from_bytes(b"orbfuse")
_COUNTER = select(counters.c.value).where(counters.c.name == bindparam("of"))
_SET_COUNTER = update(counters).where(counters.c.name == bindparam("of"))
_Item = TypeVar("_Item")


def sqlite_url(file: Path) -> URL:
    """Return the URL of a SQLite file, whatever characters its path holds."""
    return URL.create("sqlite", database=str(file))


class Store:
    """A database, brought to the current schema when it is opened."""

    def __init__(self, url: URL, lock_timeout_s: float = 10.0, *, create: bool = True) -> None:
        self.engine = _connect(url, lock_timeout_s)
        self._lock_timeout_s = lock_timeout_s
        self._turn = threading.Lock()
        self._changed = threading.Condition()
        self._generations: Counter[str] = Counter()
        try:
            self._migrate(create)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        """Close every connection."""
        self.engine.dispose()

    @contextmanager
    def read(self) -> Iterator[Connection]:
        """Yield a consistent snapshot."""
        with _explained(), self.engine.connect() as connection:
            if connection.dialect.name == "sqlite":
                connection.exec_driver_sql("BEGIN")
            else:
                connection.execution_options(isolation_level="REPEATABLE READ")
            yield connection

    @contextmanager
    def write(self) -> Iterator[Connection]:
        """Yield a transaction that is on disk, whole, when the block ends, or else not at all."""
        if not self._turn.acquire(timeout=self._lock_timeout_s):
            raise _locked()
        try:
            with _explained(), self.engine.begin() as connection:
                if connection.dialect.name == "sqlite":
                    connection.exec_driver_sql("BEGIN IMMEDIATE")
                else:
                    connection.execute(select(func.pg_advisory_xact_lock(_WRITERS_LOCK)))
                topics = connection.info["topics"] = set()
                yield connection
        finally:
            self._turn.release()
        self.wake(topics)

    def wake(self, topics: Iterable[str]) -> None:
        """End the waits on some topics."""
        with self._changed:
            self._generations.update(topics)
            self._changed.notify_all()

    def generation(self, topic: str) -> int:
        """Return a mark to take before a read, and to give to `wait` after it."""
        return self._generations[topic]

    def wait(self, topic: str, generation: int, timeout_s: float = 0.5) -> None:
        """Sleep until a topic is announced. Another server's writes show only by the timeout."""
        with self._changed:
            self._changed.wait_for(lambda: self._generations[topic] != generation, timeout_s)

    def _migrate(self, create: bool) -> None:
        config = migration_config()
        scripts = ScriptDirectory.from_config(config)
        with self.read() as connection:
            present = MigrationContext.configure(connection).get_current_revision()
        if present == scripts.get_current_head():
            return
        if not present and not create:
            raise RefusalError(
                Code.NOT_FOUND,
                "STORE_MISSING",
                "There is no orbfuse store here",
                "Name the one that `orbfuse serve` uses",
            )
        if present and present not in {script.revision for script in scripts.walk_revisions()}:
            raise RefusalError(
                Code.FAILED_PRECONDITION,
                "STORE_TOO_NEW",
                f"The store has format {present}, which a later release wrote",
                "Upgrade orbfuse, or restore a backup made by this release",
            )
        with self.write() as connection:
            config.attributes["connection"] = connection
            command.upgrade(config, "head")


def migration_config() -> Config:
    """Return Alembic's settings, which lack only a ``connection`` attribute."""
    config = Config()
    folder = str(Path(__file__).with_name("migrations"))
    config.set_main_option("script_location", folder.replace("%", "%%"))
    return config


def announce(connection: Connection, topic: str) -> None:
    """Wake those who wait on a topic, once this write has committed."""
    connection.info["topics"].add(topic)


def now_us() -> int:
    """Return the time in microseconds since 1970."""
    return time.time_ns() // 1000


def counter(connection: Connection, name: str) -> int:
    """Return a named number, zero until it is set."""
    return connection.scalar(_COUNTER, {"of": name}) or 0


def set_counter(connection: Connection, name: str, value: int) -> None:
    """Set a named number."""
    if not connection.execute(_SET_COUNTER, {"of": name, "value": value}).rowcount:
        connection.execute(insert(counters).values(name=name, value=value))


def in_batches(items: Iterable[_Item], size: int = 500) -> Iterator[list[_Item]]:
    """Split values into lists that fit one statement."""
    remaining = iter(items)
    while batch := list(islice(remaining, size)):
        yield batch


def _connect(url: URL, lock_timeout_s: float) -> Engine:
    pool: dict[str, Any] = {"pool_size": 8, "max_overflow": -1, "hide_parameters": True}
    if url.get_backend_name() != "sqlite":
        return create_engine(url, pool_pre_ping=True, **pool)
    options = {"timeout": lock_timeout_s, "isolation_level": None}
    engine = create_engine(url, connect_args=options, **pool)

    @event.listens_for(engine, "connect")
    def prepare(connection: sqlite3.Connection, _: object) -> None:
        connection.execute("PRAGMA journal_mode = WAL")
        # In WAL mode, only FULL syncs each commit to the disk.
        connection.execute("PRAGMA synchronous = FULL")
        connection.execute("PRAGMA foreign_keys = ON")
        connection.execute(f"PRAGMA journal_size_limit = {64 << 20}")

    return engine


def _locked() -> StoreError:
    return StoreError(
        Code.UNAVAILABLE,
        "STORE_LOCKED",
        "The database is locked by another writer, so nothing was stored",
        "Try again; if it lasts, close the program that holds the lock",
    )


@contextmanager
def _explained() -> Iterator[None]:
    """Turn a failure of the database's surroundings into a refusal."""
    try:
        yield
    except DatabaseError as error:
        name = getattr(error.orig, "sqlite_errorname", "")
        if name.startswith(("SQLITE_BUSY", "SQLITE_LOCKED")):
            raise _locked() from error
        if name == "SQLITE_FULL" or getattr(error.orig, "sqlstate", "") == "53100":
            raise StoreError(
                Code.RESOURCE_EXHAUSTED,
                "DISK_FULL",
                "The database's disk is full, so nothing was stored",
                "Free space there, then send it again",
            ) from error
        if name.startswith(("SQLITE_NOTADB", "SQLITE_CORRUPT")):
            raise StoreError(
                Code.INTERNAL,
                "STORE_DAMAGED",
                f"The file is damaged, or is no orbfuse store ({error.orig})",
                "Restore a backup with `orbfuse restore`",
            ) from error
        if isinstance(error, OperationalError):
            raise StoreError(
                Code.UNAVAILABLE,
                "STORE_FAILED",
                f"The database cannot be used ({str(error.orig).strip()})",
                "Check its disk, free space and permissions, then try again",
            ) from error
        raise
