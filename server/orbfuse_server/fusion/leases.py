"""A server's hold on jobs: claiming them one lane at a time, and keeping them while they run."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeVar

from sqlalchemy import Connection, Row

from orbfuse_ccsds.errors import Problem
from orbfuse_server.errors import StoreError
from orbfuse_server.logs import log
from orbfuse_server.service.adoption import has_own_settings
from orbfuse_server.service.hub import Hub
from orbfuse_server.store import presence, queue

RENEW_EVERY_S = 1.0
_ATTEND_EVERY_S = 5.0
_Result = TypeVar("_Result")


class AbandonedError(Exception):
    """The job is no longer this server's to finish."""


@dataclass(eq=False)
class Claim:
    """Jobs that one lane runs together; mostly just one.

    Attributes:
        lost: All have been cancelled, or have gone to another server.
    """

    jobs: list[Row[Any]]
    began: float = field(default_factory=time.monotonic)
    progress: float = 0.0
    lost: bool = False


class Leases:
    """The claims of one server.

    Attributes:
        capacity: How many there may be at once.
        outdated: The store has taken up other settings, so this server must claim nothing.
    """

    def __init__(self, hub: Hub, name: str) -> None:
        self._hub, self._name = hub, name
        self.capacity, self.outdated = 0, False
        self._claims: list[Claim] = []
        self._turn = threading.Lock()
        # However many lanes there are, a push waits behind this many of them at most.
        self._at_the_store = threading.Semaphore(2)
        self._attended = time.monotonic()
        self._outage: Problem | None = None

    @contextmanager
    def take(self, runs_alone: Callable[[Row[Any]], bool]) -> Iterator[Claim]:
        """Wait for a job, and hold it until the block ends."""
        with ExitStack() as turn:
            turn.enter_context(self._turn)
            claim = Claim(self._next())
            self._claims.append(claim)
            try:
                if not runs_alone(claim.jobs[0]):
                    turn.close()
                else:
                    while len(self._claims) > 1:
                        self._pause(0.1)
                yield claim
            finally:
                self._claims.remove(claim)
                self._hub.store.wake(["jobs"])

    def renew(self) -> None:
        """Extend every lease in one transaction, and mark the claims that are lost."""
        store, now = self._hub.store, time.monotonic()
        claims = [claim for claim in self._claims.copy() if now - claim.began > RENEW_EVERY_S]
        attends = store.backend.shared and now - self._attended > _ATTEND_EVERY_S
        if not claims and not attends:
            return
        with store.write() as connection:
            if attends and has_own_settings(connection, self._hub):
                presence.attend(connection, self._name)
            held = queue.renew(connection, self._name, [j for c in claims for j in c.jobs])
            for claim in claims:
                if claim.progress:
                    queue.report(connection, claim.jobs[0], claim.progress)
        self._attended = now if attends else self._attended
        for claim in claims:
            claim.lost = held.isdisjoint(job.id for job in claim.jobs)

    def persist(self, work: Callable[[Connection], _Result], *, write: bool = True) -> _Result:
        """Run a transaction, again and again for as long as the store is full, locked or away.

        A commit may have gone through although it seemed to fail, so the work must be repeatable.
        """
        store = self._hub.store
        while True:
            try:
                with self._at_the_store, store.write() if write else store.read() as connection:
                    found = work(connection)
            except StoreError as error:
                if self._outage != error.problem:
                    log("store_failed", logging.ERROR, reason=error.problem.reason, text=str(error))
                self._outage = error.problem
                self._pause(1.0)
            else:
                self._outage = None
                return found

    def _next(self) -> list[Row[Any]]:
        store = self._hub.store
        while not self._hub.stopping.is_set():
            generation = store.generation("jobs")
            if (
                len(self._claims) < self.capacity
                and self.persist(self._is_wanted, write=False)
                and (jobs := self.persist(self._claim))
            ):
                return jobs
            store.wait("jobs", generation)
        raise AbandonedError

    def _is_wanted(self, connection: Connection) -> bool:
        if self._hub.store.backend.shared:
            self.outdated = not has_own_settings(connection, self._hub)
        return not self.outdated and queue.next_job(connection, self._at_work()) is not None

    def _claim(self, connection: Connection) -> list[Row[Any]]:
        if self._hub.store.backend.shared and not has_own_settings(connection, self._hub):
            return []
        return queue.claim(connection, self._name, self._at_work())

    def _at_work(self) -> list[int]:
        return [job.id for claim in self._claims.copy() for job in claim.jobs]

    def _pause(self, seconds: float) -> None:
        if self._hub.stopping.wait(seconds):
            raise AbandonedError
