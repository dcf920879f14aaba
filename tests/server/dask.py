"""A Dask scheduler and its workers, each a process of its own on loopback, with no dashboard."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.server.postgres import free_port

ROOT = Path(__file__).resolve().parents[2]


class Dask:
    def __init__(self, *arguments, scheme="tcp"):
        self._scratch, self._arguments = tempfile.TemporaryDirectory(), arguments
        self.folder, self.port, self._scheme = Path(self._scratch.name), free_port(), scheme
        self.address, self.workers = f"{scheme}://127.0.0.1:{self.port}", []
        self.start_scheduler()

    def start_scheduler(self):
        where = ("--host", "127.0.0.1", "--port", self.port, "--protocol", self._scheme)
        self.scheduler = self._start("scheduler", *where)

    def add_worker(self, threads=1, nanny=False, **environment):
        """Start a worker. Without a nanny, the process is the worker, and nothing restarts it."""
        options = ("--host", "127.0.0.1", "--nthreads", threads, "--local-directory", self.folder)
        options += ("--nanny" if nanny else "--no-nanny", "--memory-limit", 0)
        self.workers.append(self._start("worker", self.address, *options, **environment))
        return self.workers[-1]

    def _start(self, role, *arguments, **environment):
        words = (role, *arguments, *self._arguments, "--no-dashboard")
        words += ("--dashboard-address", "127.0.0.1:0")  # Its plain HTTP routes are always served.
        # Its folder is not the client's, and it has the tests on its path for their functions.
        path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
        environment = os.environ | {"PYTHONPATH": path, "OPENBLAS_NUM_THREADS": "1"} | environment
        with (self.folder / "log").open("a") as log:
            return subprocess.Popen(
                [sys.executable, "-m", "dask", *map(str, words)],
                cwd=self.folder,
                env=environment,
                stdout=log,
                stderr=log,
            )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in (*self.workers, self.scheduler):
            process.kill()  # A nanny's worker ends with it.
            process.wait()
        self._scratch.cleanup()


def kill(process):
    process.kill()
    process.wait()


def busy_workers(address):
    """Return the process ids of the workers that hold a task."""
    from distributed import Client

    with Client(address, set_as_default=False) as client:
        busy = [worker for worker, tasks in client.processing().items() if tasks]
        return list(client.run(os.getpid, workers=busy, on_error="ignore").values()) if busy else []
