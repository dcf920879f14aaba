"""Backup and restore. A backup is itself a store, in one SQLite file, whatever the engine."""

import os
import shutil
import tempfile
from contextlib import closing
from pathlib import Path

from sqlalchemy import Connection, func, insert, select, update

from orbfuse_server.errors import Code, RefusalError
from orbfuse_server.store.database import Store, sqlite_url
from orbfuse_server.store.schema import jobs, metadata

_SQLITE_HEADER = b"SQLite format 3\0"
_ROWS_AT_ONCE = {"contents": 1, "ephemerides": 20, "residuals": 20}


def copy_store(source: Store, target: Store) -> None:
    """Copy a snapshot of a store, which may be in use, into an empty one."""
    with source.read() as reading, target.write() as writing:
        if any(writing.execute(select(table).limit(1)).first() for table in metadata.sorted_tables):
            raise RefusalError(
                Code.FAILED_PRECONDITION,
                "STORE_NOT_EMPTY",
                "The store to be filled already holds data",
                "Name a new folder, or move the old one away",
            )
        for table in metadata.sorted_tables:
            streamed = select(table).execution_options(yield_per=_ROWS_AT_ONCE.get(table.name, 200))
            for rows in reading.execute(streamed).mappings().partitions():
                writing.execute(insert(table), [dict(row) for row in rows])
        writing.execute(update(jobs).where(jobs.c.state == "running").values(state="queued"))
        if writing.dialect.name == "postgresql":
            _advance_sequences(writing)


def write_backup(store: Store, file: Path) -> None:
    """Write a backup that only its owner can read. The file appears whole or not at all."""
    with tempfile.TemporaryDirectory(dir=file.parent, prefix=".backup-") as folder:
        partial = Path(folder, "backup.sqlite")
        partial.touch(mode=0o600)
        with closing(Store(sqlite_url(partial))) as target:
            copy_store(store, target)
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        partial.replace(file)


def restore_backup(file: Path, target: Store, scratch: Path) -> None:
    """Fill an empty store from a backup of this or an earlier release, which is left as it is."""
    with file.open("rb") as opened:
        is_sqlite = opened.read(len(_SQLITE_HEADER)) == _SQLITE_HEADER
    if not is_sqlite:
        raise _no_backup(file)
    with tempfile.TemporaryDirectory(dir=scratch, prefix=".restore-") as folder:
        copy = Path(shutil.copyfile(file, Path(folder, "backup.sqlite")))
        try:
            with closing(Store(sqlite_url(copy), create=False)) as source:
                copy_store(source, target)
        except RefusalError as error:
            if error.problem.reason in ("STORE_DAMAGED", "STORE_MISSING"):
                raise _no_backup(file) from error
            raise


def _no_backup(file: Path) -> RefusalError:
    return RefusalError(
        Code.INVALID_ARGUMENT,
        "NOT_A_BACKUP",
        "The file is not a whole backup",
        "Name a file that `orbfuse backup` wrote",
        str(file),
    )


def _advance_sequences(connection: Connection) -> None:
    for table in metadata.sorted_tables:
        if table.autoincrement_column is not None:
            sequence = func.pg_get_serial_sequence(table.name, "id")
            connection.execute(select(func.setval(sequence, func.max(table.c.id))))
