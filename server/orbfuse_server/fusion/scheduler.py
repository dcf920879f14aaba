"""Keeps as many jobs running as there are workers for."""

import logging
import threading
from contextlib import suppress

from orbfuse_ccsds.errors import Problem
from orbfuse_fusion.execution.cluster import Cluster
from orbfuse_fusion.execution.processes import worker_count
from orbfuse_server.errors import StoreError
from orbfuse_server.fusion.lane import Lane
from orbfuse_server.fusion.leases import RENEW_EVERY_S, Leases
from orbfuse_server.fusion.workers import WorkerFactory
from orbfuse_server.logs import log, log_bug
from orbfuse_server.service.hub import Hub
from orbfuse_server.store import presence, queue
from orbfuse_server.store.database import Store

# One server plans and publishes too slowly to keep more of a cluster's threads busy.
_MOST_ON_A_CLUSTER = 256
_OUTDATED = Problem(
    reason="SETTINGS_DIFFER",
    cause="The database has taken up other settings than this server's, so it runs no jobs",
    remedy="Restart it with the same --config as the others",
)


class Scheduler:
    """Runs jobs until the hub is stopping: on a cluster, or else on workers of its own."""

    def __init__(
        self, hub: Hub, name: str, make_worker: WorkerFactory, cluster: Cluster | None = None
    ) -> None:
        self._hub, self._make_worker, self._cluster = hub, make_worker, cluster
        self._leases = Leases(hub, name)
        self.lanes: list[Lane] = []
        with suppress(StoreError), hub.store.write() as connection:
            queue.release(connection, name)
        self._adjust()
        self._keeper = threading.Thread(target=self._keep, name="leases", daemon=True)
        self._keeper.start()

    def join(self) -> None:
        """Wait for the workers to end."""
        self._keeper.join()
        for lane in self.lanes:
            lane.thread.join()

    def _keep(self) -> None:
        while not self._hub.stopping.wait(RENEW_EVERY_S):
            try:
                self._adjust()
                # The lanes report an outage; this has only to try again.
                with suppress(StoreError):
                    self._leases.renew()
            except Exception:
                log_bug("scheduler_failed")

    def _adjust(self) -> None:
        """Follow a cluster's size, and say what keeps jobs from running."""
        hub, cluster, wanted = self._hub, self._cluster, self._hub.settings.service.workers
        if cluster is None:
            self._leases.capacity = wanted or worker_count()
        else:
            self._leases.capacity = min(cluster.threads, wanted or _MOST_ON_A_CLUSTER)
        while len(self.lanes) < self._leases.capacity:
            self.lanes.append(Lane(hub, self._leases, cluster or self._make_worker))
        causes = [
            _OUTDATED if self._leases.outdated else None,
            cluster.problem if cluster else None,
        ]
        hindrance = next(filter(None, causes + [lane.hindrance for lane in self.lanes]), None)
        if hindrance and not (hub.hindrance and hub.hindrance.reason == hindrance.reason):
            log("jobs_hindered", logging.WARNING, reason=hindrance.reason, text=str(hindrance))
        elif hub.hindrance and not hindrance:
            log("jobs_resumed")
        hub.hindrance = hindrance


def sign_off(store: Store, name: str) -> None:
    """Hand a server's jobs back. If the store cannot be written now, the leases lapse instead."""
    with suppress(StoreError), store.write() as connection:
        queue.release(connection, name)
        presence.leave(connection, name)
