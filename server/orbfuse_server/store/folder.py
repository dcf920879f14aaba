"""The data folder: where the store lies, and which server has it."""

import re
import secrets
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from orbfuse_server.errors import Code, RefusalError
from orbfuse_server.store.database import DATABASE_FILE, Store
from orbfuse_server.store.sqlite import Sqlite


def open_store(
    folder: Path, lock_timeout_s: float = 10.0, *, create: bool = True, upgrade: bool = True
) -> Store:
    """Open a folder's store. A new one can be read by its owner alone."""
    _check_is_no_url(folder)
    file = folder / DATABASE_FILE
    if not file.exists():
        if not create:
            raise RefusalError(
                Code.NOT_FOUND,
                "STORE_MISSING",
                "There is no orbfuse store in this folder",
                "Name the folder that `orbfuse serve --data` uses",
                str(folder),
            )
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        file.touch(mode=0o600)
    return Store(Sqlite(file), lock_timeout_s, create=create, upgrade=upgrade)


@contextmanager
def occupy(folder: Path) -> Iterator[str]:
    """Keep other servers out of a folder, and yield the name under which this one leases jobs.

    The name outlasts a crash, so a restarted server takes its jobs back at once. The lock is
    SQLite's, which works on every system and ends with the process.
    """
    _check_is_no_url(folder)
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    try:
        lock = sqlite3.connect(folder / "server.lock", timeout=1, check_same_thread=False)
    except sqlite3.Error as error:
        raise _unusable(folder, error) from error
    with closing(lock):
        try:
            lock.execute("PRAGMA locking_mode = EXCLUSIVE")
            with lock:
                lock.execute("BEGIN EXCLUSIVE")
                lock.execute("CREATE TABLE IF NOT EXISTS server (name TEXT)")
                found = lock.execute("SELECT name FROM server").fetchone()
                name = found[0] if found else secrets.token_hex(8)
                if not found:
                    lock.execute("INSERT INTO server VALUES (?)", (name,))
        except sqlite3.Error as error:
            raise _unusable(folder, error) from error
        yield name


def _check_is_no_url(folder: Path) -> None:
    """Catch --data typed for --database, which would name a folder after a password."""
    if re.match(r"postgres(ql)?(\+\w+)?:", str(folder), re.IGNORECASE):
        cause, remedy = "The folder's name is a database's URL", "Give it with --database"
        raise RefusalError(Code.INVALID_ARGUMENT, "FOLDER_IS_URL", cause, remedy)


def _unusable(folder: Path, error: sqlite3.Error) -> RefusalError:
    if error.sqlite_errorname.startswith("SQLITE_BUSY"):
        cause, remedy = "A running server uses this folder", "Stop it, or name another folder"
        return RefusalError(Code.FAILED_PRECONDITION, "FOLDER_IN_USE", cause, remedy, str(folder))
    cause, remedy = (
        f"The folder cannot be written ({error})",
        "Check its permissions and free space",
    )
    return RefusalError(Code.FAILED_PRECONDITION, "FOLDER_UNUSABLE", cause, remedy, str(folder))
