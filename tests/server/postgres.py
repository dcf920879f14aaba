"""A throw-away PostgreSQL on loopback, from installed programs. No system cluster is used."""

import atexit
import os
import secrets
import shutil
import socket
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import pytest

USER = "orbfuse"


@cache
def programs():
    """Return the folder of initdb and pg_ctl, if there is one."""
    folders = [Path(found).resolve().parent for found in [shutil.which("initdb")] if found]
    if config := shutil.which("pg_config"):
        told = subprocess.run([config, "--bindir"], capture_output=True, text=True).stdout.strip()
        folders += [Path(told)] if told else []
    debian = Path("/usr/lib/postgresql").glob("*/bin")
    folders += sorted(debian, key=lambda folder: -float(folder.parent.name))
    return next((f for f in folders if (f / "initdb").exists() and (f / "pg_ctl").exists()), None)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


class Postgres:
    """A cluster whose TCP port needs a password, and whose socket, in a private folder, does not.

    Args:
        durable: Sync to the disk, as a benchmark must. A crash of PostgreSQL alone needs no sync.
    """

    def __init__(self, durable=False):
        if programs() is None:
            reason = "no PostgreSQL: install it, or put its initdb and pg_ctl on PATH"
            (pytest.fail if os.environ.get("ORBFUSE_REQUIRE_TEST_DATA") else pytest.skip)(reason)
        self.folder, self.port = Path(tempfile.mkdtemp(prefix="orbfuse-pg-")), free_port()
        self.password, self._as = secrets.token_hex(8), ()
        if os.geteuid() == 0:  # PostgreSQL refuses to run as root.
            shutil.chown(self.folder, "nobody")
            # Popen's own `user` would fork this process, which gRPC's threads do not survive.
            self._as = ("setpriv", "--reuid=nobody", "--regid=65534", "--clear-groups")
        atexit.register(self.close)
        made = ("initdb", "--no-sync", "-U", "root", "-E", "UTF8", "--locale=C")
        made += ("--auth-local=trust", "--auth-host=scram-sha-256")
        try:  # A language's collation, as most databases have, sorts unlike SQLite.
            self._run(*made, "--locale-provider=icu", "--icu-locale=en-US")
        except RuntimeError:
            self._run(*made)
        with (self.folder / "data" / "postgresql.conf").open("a") as settings:
            print(f"listen_addresses = '127.0.0.1'\nport = {self.port}", file=settings)
            print(f"unix_socket_directories = '{self.folder}'\nfsync = {durable}", file=settings)
        self.start()
        self.execute(f"CREATE ROLE {USER} LOGIN PASSWORD '{self.password}'")

    def start(self):
        self._run("pg_ctl", "start", "--wait", "--log", self.folder / "log")

    def stop(self, mode="fast"):
        self._run("pg_ctl", "stop", "--wait", "--mode", mode)

    def restart(self, mode):
        self._run("pg_ctl", "restart", "--wait", "--mode", mode, "--log", self.folder / "log")

    def close(self):
        if (self.folder / "data" / "postmaster.pid").exists():
            self.stop("immediate")
        shutil.rmtree(self.folder, ignore_errors=True)

    def execute(self, statement, database="postgres"):
        """Run a statement as the superuser, and return its rows."""
        import psycopg

        place = {"host": str(self.folder), "port": self.port, "dbname": database}
        with psycopg.connect(user="root", autocommit=True, **place) as connection:
            cursor = connection.execute(statement)
            return cursor.fetchall() if cursor.description else []

    def url(self, name):
        return f"postgresql://{USER}:{self.password}@127.0.0.1:{self.port}/{name}"

    def create(self, options=f"OWNER {USER}"):
        """Return the URL of a new, empty database."""
        name = f"test_{secrets.token_hex(4)}"
        self.execute(f"CREATE DATABASE {name} {options}")
        return self.url(name)

    def _run(self, program, *arguments):
        done = subprocess.run(
            [*self._as, programs() / program, *arguments, "-D", self.folder / "data"],
            cwd=self.folder,
            env={name: value for name, value in os.environ.items() if not name.startswith("PG")},
            capture_output=True,
            text=True,
        )
        if done.returncode:
            log = self.folder / "log"
            raise RuntimeError(done.stderr + (log.read_text()[-2000:] if log.exists() else ""))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()


@cache
def common():
    """The cluster that the tests of one process share. None of them stops it."""
    return Postgres()


def name_of(url):
    return url.rpartition("/")[2]
