"""A Dask cluster as an executor.

Dask is given nothing but ``pickle.loads`` and bytes, and gets bytes back. So its scheduler needs no
orbfuse, and a worker checks its installation before it reads a task.
"""

import asyncio
import logging
import pickle
import re
import socket
import threading
import time
import traceback
import uuid
import warnings
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, Future, InvalidStateError
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, ParamSpec, TypeVar

from orbfuse_ccsds.errors import OrbfuseError, Problem
from orbfuse_fusion.execution.processes import ON_A_CLUSTER, ExecutorError
from orbfuse_fusion.execution.stamp import stamp

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_ADDRESS = re.compile(r"((tcp|tls)://)?([\w.-]+|\[[0-9a-f:.]+\]):(?P<port>\d{1,5})", re.IGNORECASE)
_CONNECT_S = 10.0
_ANSWER_S = 60.0
_CLOSE_S = 2.0
_LOOK_EVERY_S = 0.5
_SAME_EVERYWHERE = (
    "Install the same orbfuse on every worker, with constraints.txt, and restart them"
)


class WorkerKilledError(BrokenExecutor):
    """A task's worker died, perhaps through another task. The executor can still be used."""


class Cluster(Executor):
    """An executor on a Dask scheduler's workers, which must have this very installation.

    A task whose worker dies is run on another. If the scheduler is lost, or stays without workers,
    the tasks under way fail with an `OrbfuseError`; later ones run once it is back.

    Args:
        address: ``tcp://HOST:PORT``, or ``tls://HOST:PORT`` with Dask's own settings for TLS.
        wait_s: How long a task waits while there is no worker.
        on_waiting: Told when tasks begin to wait for a worker.

    Attributes:
        threads: How many tasks can run at once at present.
        problem: Why none can, if so.
    """

    def __init__(
        self,
        address: str,
        *,
        wait_s: float = 60.0,
        on_waiting: Callable[[str], None] | None = None,
    ) -> None:
        found = _ADDRESS.fullmatch(address.strip())
        if not found or not 0 < int(found["port"]) < 65_536:
            cause, remedy = "That is no address of a Dask scheduler", "Write tcp://HOST:PORT"
            raise OrbfuseError("SCHEDULER_ADDRESS_INVALID", cause, remedy)
        try:
            import distributed
        except ImportError:
            cause, remedy = "A scheduler needs Dask", "Install the extra: pip install '.[scale]'"
            raise OrbfuseError("EXTRA_MISSING", cause, remedy) from None
        self._dask: Any = distributed
        self.address, self._wait_s, self._on_waiting = found[0], wait_s, on_waiting
        self.threads = 0
        self.problem: Problem | None = None
        self._pending: set[Future[Any]] = set()
        self._waiting_since: float | None = None
        self._client: Any = None
        self._closed = False
        # All that touches Dask runs on this loop, which is ours so that a failed start can end it.
        self._loop, self._closing = asyncio.new_event_loop(), asyncio.Event()
        opened: Future[None] = Future()
        self._thread = threading.Thread(
            target=self._live, args=(opened,), name="cluster", daemon=True
        )
        self._thread.start()
        try:
            opened.result()
        except BaseException:
            self.shutdown(cancel_futures=True)
            raise

    def submit(
        self,
        fn: Callable[_Arguments, _Result],
        /,
        *args: _Arguments.args,
        **kwargs: _Arguments.kwargs,
    ) -> Future[_Result]:
        """Run a function that the workers can import. Cancelling it cannot stop it half way."""
        if self._closed:
            raise RuntimeError("cannot schedule new futures after shutdown")
        payload = _payload(fn, args, kwargs)
        outcome: Future[_Result] = Future()
        self._pending.add(outcome)
        outcome.add_done_callback(self._pending.discard)
        running = asyncio.run_coroutine_threadsafe(self._run(payload, outcome), self._loop)
        outcome.add_done_callback(lambda _: _let_go(outcome, running))
        return outcome

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Disconnect, which cancels what is left after the wait. The cluster goes on running."""
        while wait and not cancel_futures and self._pending:
            time.sleep(0.05)
        self._closed = True
        for outcome in self._pending.copy():
            outcome.cancel()
        with suppress(RuntimeError):  # The loop has closed already.
            self._loop.call_soon_threadsafe(self._closing.set)
        if wait:
            self._thread.join(2 * _CLOSE_S)

    async def _run(self, payload: bytes, outcome: Future[Any]) -> None:
        client, task = self._client, None
        try:
            if client is None or client.status != "running":
                raise self._lost()
            task = client.submit(pickle.loads, payload, key=f"orbfuse-{uuid.uuid4().hex}")
            value = _opened(await task)
        except self._dask.KilledWorker:
            _fail(outcome, WorkerKilledError())
        except _TaskError as failure:
            _fail(outcome, failure.error)
        except (Exception, asyncio.CancelledError) as error:
            is_ours = task is not None and task.status in ("error", "finished")
            _fail(
                outcome, _unfit(error) if is_ours and client.status == "running" else self._lost()
            )
        else:
            with suppress(InvalidStateError):
                outcome.set_result(value)
        finally:
            if task is not None:
                task.release()

    def _live(self, opened: Future[None]) -> None:
        async def until_closed() -> None:
            watching = asyncio.create_task(self._watch(opened))
            await self._closing.wait()
            watching.cancel()
            await asyncio.wait([watching])
            await self._disconnect()

        with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
            runner.run(until_closed())

    async def _watch(self, opened: Future[None]) -> None:
        try:
            await self._connect()
            await self._look()
            await self._check_workers()
        except Exception as error:
            opened.set_exception(error)
            return
        opened.set_result(None)
        while True:
            await asyncio.sleep(_LOOK_EVERY_S)
            try:
                if self._client is None:
                    await self._connect()
                await self._look()
            except ExecutorError as error:
                self.problem, self.threads = error.problem, 0
                self._fail_pending(error.problem)
                await self._disconnect()

    async def _connect(self) -> None:
        options = {"timeout": _CONNECT_S, "set_as_default": False, "name": "orbfuse"}
        try:
            self._client = self._dask.Client(self.address, asynchronous=True, **options)
            async with asyncio.timeout(_ANSWER_S):
                await self._client
        except Exception as error:  # Dask raises many kinds for a stranger, or for TLS.
            said = str(error.__cause__ or error).strip().partition("\n")[0].rpartition(": ")[2]
            cause = f"No Dask scheduler answers at {self.address} ({said or type(error).__name__})"
            remedy = "Start `dask scheduler`, or check the address and Dask's version"
            if self.address.lower().startswith("tls:"):
                names = "CA_FILE, CLIENT__CERT and CLIENT__KEY"
                remedy += f". TLS needs the variables DASK_DISTRIBUTED__COMM__TLS__{names}"
            raise ExecutorError("SCHEDULER_UNREACHABLE", cause, remedy) from None

    async def _disconnect(self) -> None:
        client, self._client, self.threads = self._client, None, 0
        if client is not None:
            try:
                with suppress(Exception):
                    await client.close(timeout=_CLOSE_S)
            finally:
                client.status = "closed"  # Or its destructor would wait for a loop that has ended.

    async def _check_workers(self) -> None:
        """Refuse an unfit worker now, rather than after the work that is done here first."""
        try:
            async with asyncio.timeout(_ANSWER_S):
                answers = await self._client.run(
                    pickle.loads, _payload(int, (), {}), on_error="return"
                )
        except OSError:  # Each task checks again.
            return
        for worker, answer in answers.items():
            if isinstance(answer, OSError):
                continue
            if isinstance(answer, Exception):
                raise _unfit(answer, worker)
            try:
                _opened(answer, worker)
            except _TaskError as failure:
                raise failure.error from None

    async def _look(self) -> None:
        """Count the workers' threads, and give up on tasks that have had none for too long."""
        if (threads := await self._count_threads()) is None:
            raise self._lost()
        cause = f"The Dask scheduler at {self.address} has no workers"
        idle = Problem(reason="NO_WORKERS", cause=cause, remedy="Start some with `dask worker`")
        self.threads, self.problem = threads, None if threads else idle
        if threads or not self._pending:
            self._waiting_since = None
        elif self._waiting_since is None:
            self._waiting_since = time.monotonic()
            if self._on_waiting:
                self._on_waiting(f"{cause}. Waiting up to {self._wait_s:g} s for one.")
        elif time.monotonic() - self._waiting_since > self._wait_s:
            self._fail_pending(idle)

    async def _count_threads(self) -> int | None:
        """Ask the scheduler. Dask would go on trying one that is gone, so its state is watched."""
        client, deadline = self._client, time.monotonic() + _ANSWER_S
        if client.status != "running":
            return None
        asking = asyncio.ensure_future(client.nthreads())
        try:
            while not asking.done() and client.status == "running" and time.monotonic() < deadline:
                await asyncio.wait([asking], timeout=0.1)
            if not asking.done() or asking.cancelled() or asking.exception():
                return None
            return sum(asking.result().values())
        finally:
            asking.cancel()

    def _fail_pending(self, problem: Problem) -> None:
        for outcome in self._pending.copy():
            _fail(outcome, ExecutorError(problem.reason, problem.cause, problem.remedy))

    def _lost(self) -> ExecutorError:
        cause = f"The Dask scheduler at {self.address} has gone, or dropped the work"
        return ExecutorError("SCHEDULER_LOST", cause, "Check that it runs")


def silence_dask() -> None:
    """Keep Dask's own logs and warnings off the terminal. Its failures are reported as ours."""
    with suppress(ImportError):
        import dask.config
        import distributed  # noqa: F401  It sets up its logging when it is imported.

        dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"})
    for name in ("distributed", "distributed.client", "tornado.application"):
        logging.getLogger(name).setLevel(logging.CRITICAL + 1)
    warnings.filterwarnings("ignore", module=r"distributed\b")


@dataclass(frozen=True, slots=True)
class _Call:
    """Unpickling this runs the task that it holds."""

    expected: dict[str, str]
    task: bytes

    def __reduce__(self) -> tuple[Any, ...]:
        return _run_here, (self.expected, self.task)


class _TaskError(Exception):
    """Carries what a task raised, so that it is not taken for a failure of Dask's."""

    def __init__(self, error: BaseException) -> None:
        self.error = error


def _payload(function: Callable[..., Any], args: Any, kwargs: Any) -> bytes:
    return pickle.dumps(_Call(stamp(), pickle.dumps((function, args, kwargs), 5)), 5)


def _run_here(expected: dict[str, str], task: bytes) -> bytes:
    """Run on a worker. Its name and arguments must outlast releases, so that those can be told."""
    if stamp() != expected:
        return pickle.dumps(("unfit", stamp() | {"host": socket.gethostname()}), 5)
    mark = ON_A_CLUSTER.set(True)
    try:
        function, args, kwargs = pickle.loads(task)
        return pickle.dumps(("done", function(*args, **kwargs)), 5)
    except Exception as error:
        error.add_note(f"On the worker:\n{traceback.format_exc()}")
        with suppress(Exception):
            pickle.loads(packed := pickle.dumps(("raised", error), 5))
            return packed
        return pickle.dumps(("raised", RuntimeError(traceback.format_exc())), 5)
    finally:
        ON_A_CLUSTER.reset(mark)


def _opened(answer: bytes, worker: str = "") -> Any:
    kind, value = pickle.loads(answer)
    if kind == "raised":
        raise _TaskError(value)
    if kind == "unfit":
        differences = "; ".join(
            f"{name} {value.get(name, 'of no version')}, where this has {own}"
            for name, own in stamp().items()
            if value.get(name) != own
        )
        remedy = _SAME_EVERYWHERE
        if value.get("leap seconds") != stamp()["leap seconds"]:
            remedy += "; run `orbfuse data update` on every machine"
        cause = f"A Dask worker has {differences}"
        raise _TaskError(ExecutorError("WORKER_DIFFERS", cause, remedy, worker or value["host"]))
    return value


def _unfit(error: BaseException, worker: str = "") -> ExecutorError:
    cause = f"A Dask worker cannot load this orbfuse ({type(error).__name__}: {error})"
    return ExecutorError("WORKER_UNFIT", cause, _SAME_EVERYWHERE, worker)


def _fail(outcome: Future[Any], error: BaseException) -> None:
    with suppress(InvalidStateError):
        outcome.set_exception(error)


def _let_go(outcome: Future[Any], running: Future[Any]) -> None:
    if outcome.cancelled():
        outcome.set_running_or_notify_cancel()  # Only this wakes those who `wait` for it.
    with suppress(RuntimeError):  # Its loop may have closed.
        running.cancel()
