"""What every operation of one server shares."""

import hashlib
import json
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from orbfuse_ccsds.errors import Problem
from orbfuse_fusion.dynamics.environment import Environment
from orbfuse_fusion.jobs.settings import Settings
from orbfuse_server.correlation.catalogue import Catalogue
from orbfuse_server.errors import Code, RefusalError
from orbfuse_server.fusion.calibrations import Calibrations
from orbfuse_server.store.database import Store

_OF_OTHER_COMMANDS = ("correlation", "passes", "study", "detect", "interferometry")
_WINDOW = {"window_passes", "smoothing_days", "window_days"}


class RateLimit:
    """A token bucket for each key, which holds two seconds' worth."""

    def __init__(self, per_s: float) -> None:
        self._per_s = per_s
        self._burst = max(1.0, 2 * per_s)
        self._buckets: dict[object, tuple[float, float]] = {}
        self._lock = threading.Lock()

    def admit(self, key: object) -> bool:
        """Spend one request, if there is one to spend."""
        with self._lock:
            now = time.monotonic()
            level, then = self._buckets.get(key, (self._burst, now))
            level = min(self._burst, level + (now - then) * self._per_s)
            self._buckets[key] = (level - 1 if level >= 1 else level, now)
            return level >= 1


@dataclass(kw_only=True, eq=False)
class Hub:
    """The store, the settings and the limits of one server.

    Attributes:
        folder: For scratch files, such as a backup on its way out.
        loopback: Only this machine can connect, so access is open until a token is made.
        hindrance: Why this server can run no job at present, if so.
        ailment: Why its store would take no message, as of a second ago.
        table_fault: Why the files of the environment's tables cannot be read again, if so.
    """

    store: Store
    folder: Path
    settings: Settings
    environment: Environment
    loopback: bool
    stopping: threading.Event = field(default_factory=threading.Event)
    hindrance: Problem | None = None
    ailment: Problem | None = None
    table_fault: Problem | None = None

    def __post_init__(self) -> None:
        self.fusion_settings = {
            table: values
            for table, values in self.settings.changed().items()
            if table not in _OF_OTHER_COMMANDS
        }
        if window := self.settings.service.model_dump(include=_WINDOW, exclude_defaults=True):
            self.fusion_settings["service"] = window
        changed = json.dumps(self.fusion_settings, sort_keys=True)
        self.settings_sha256 = hashlib.sha256(changed.encode()).hexdigest()
        self.calibrations = Calibrations()
        self.catalogue = Catalogue()
        self.requests = RateLimit(self.settings.service.max_requests_per_s)
        self.audited_refusals = RateLimit(50)
        # Reading a large file takes many times its size in memory.
        self.large_reads = threading.Semaphore(1)
        self._streams = threading.Semaphore(self.settings.service.max_streams)

    @contextmanager
    def stream(self) -> Iterator[None]:
        """Hold one of the places for calls that last, so that they cannot crowd out the rest."""
        if not self._streams.acquire(blocking=False):
            raise RefusalError(
                Code.RESOURCE_EXHAUSTED,
                "TOO_MANY_STREAMS",
                f"{self.settings.service.max_streams} streams are open already",
                "Close one, or raise max_streams under [service]",
            )
        try:
            yield
        finally:
            self._streams.release()
