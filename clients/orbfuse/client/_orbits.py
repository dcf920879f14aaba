"""Published orbits and their residuals."""

import json
from collections.abc import Iterable, Iterator
from datetime import datetime
from typing import TYPE_CHECKING, Any, Literal

from orbfuse._times import Time, utc_text
from orbfuse.client._calls import Calls, OnBreak, choice, given
from orbfuse.client._connection import ServiceError
from orbfuse_api.v1 import (
    common_pb2,
    orbits_pb2,
)
from orbfuse_ccsds.errors import OrbfuseError, Problem

if TYPE_CHECKING:
    from orbfuse._api.orbit import Orbit

Format = Literal["tle", "omm", "opm", "oem", "ocm", "rdm"]
Encoding = Literal["kvn", "xml", "json", "csv"]


class OrbitCalls(Calls):
    """The methods of `Client` for orbits."""

    def pull(
        self,
        object_id: str,
        format: Format = "tle",
        *,
        encoding: Encoding = "kvn",
        start: Time = "",
        stop: Time = "",
        step_s: float = 0.0,
        frame: str = "",
        version: int | None = None,
        as_of: datetime | None = None,
    ) -> str:
        """Return an orbit as text. ``start`` and ``stop`` are UTC; an OPM is given at ``start``."""
        window: Any = {"start": start, "stop": stop, "step_s": step_s, "frame": frame}
        return self.export(
            object_id, format, encoding=encoding, version=version, as_of=as_of, **window
        ).content

    def export(
        self,
        object_id: str,
        format: Format = "tle",
        *,
        encoding: Encoding = "kvn",
        start: Time = "",
        stop: Time = "",
        step_s: float = 0.0,
        frame: str = "",
        version: int | None = None,
        as_of: datetime | None = None,
    ) -> orbits_pb2.ExportOrbitResponse:
        """Return what `pull` does, with the orbit's version and any warnings."""
        request = orbits_pb2.ExportOrbitRequest(
            object=f"objects/{object_id}",
            format=choice(orbits_pb2.OrbitFormat, "ORBIT_FORMAT", format),
            encoding=choice(common_pb2.Encoding, "ENCODING", encoding),
            start_epoch=utc_text(start),
            stop_epoch=utc_text(stop),
            step_s=step_s,
            frame=frame,
            **_revision(version, as_of),
        )
        return self._link.call(self._orbits.ExportOrbit, request)

    def load(
        self, object_id: str | int, *, version: int | None = None, as_of: datetime | None = None
    ) -> "Orbit":
        """Return a version as an `orbfuse.Orbit`, which then needs the service no more."""
        from orbfuse._api.orbit import served_orbit

        first = self.export(str(object_id), "oem", version=version, as_of=as_of)
        described, products = first.orbit, {"oem": first.content}
        for kind in ("tle", "omm", "opm"):
            try:
                products[kind] = self.pull(described.object_id, kind, version=described.version)
            except ServiceError as error:
                if error.problem.reason != "PRODUCT_MISSING":
                    raise
        warnings = [
            Problem(reason=w.reason, cause=w.cause, remedy=w.remedy) for w in first.warnings
        ]
        is_sgp4 = json.loads(described.summary_json or "{}").get("method") == "refine"
        is_sgp4 |= any(warning.reason == "FROM_MEAN_ELEMENTS" for warning in warnings)
        return served_orbit(products, f"<version {described.version}>", warnings, is_sgp4=is_sgp4)

    def catalogue(
        self, format: Literal["tle", "omm"] = "tle", *, encoding: Encoding = "kvn"
    ) -> str:
        """Return every object's elements."""
        request = orbits_pb2.ExportCatalogueRequest(
            format=choice(orbits_pb2.OrbitFormat, "ORBIT_FORMAT", format),
            encoding=choice(common_pb2.Encoding, "ENCODING", encoding),
        )
        return self._link.download(self._orbits.ExportCatalogue, request).decode()

    def orbit(
        self, object_id: str, *, version: int | None = None, as_of: datetime | None = None
    ) -> orbits_pb2.Orbit:
        """Describe a version of an orbit, with its inputs and its uncertainty."""
        name = f"objects/{object_id}"
        request = orbits_pb2.GetOrbitRequest(object=name, **_revision(version, as_of))
        return self._link.call(self._orbits.GetOrbit, request)

    def orbits(self, object_id: str) -> Iterator[orbits_pb2.Orbit]:
        """Yield the versions of an orbit, newest first."""
        request = orbits_pb2.ListOrbitsRequest(parent=f"objects/{object_id}")
        for page in self._link.pages(self._orbits.ListOrbits, request):
            yield from page.orbits

    def arcs(self, object_id: str) -> orbits_pb2.ListArcsResponse:
        """Return an object's arcs, newest first, and where its window begins."""
        request = orbits_pb2.ListArcsRequest(parent=f"objects/{object_id}")
        return self._link.call(self._orbits.ListArcs, request)

    def restart_arc(
        self, object_id: str, start: Time = "", *, undo: bool = False
    ) -> orbits_pb2.ListArcsResponse:
        """Have an orbit forget all before a UTC time; by default, before its latest prior."""
        request = orbits_pb2.RestartArcRequest(
            object=f"objects/{object_id}", start_epoch=utc_text(start), undo=undo
        )
        return self._link.call(self._orbits.RestartArc, request, safe=not undo)

    def residuals(self, object_id: str, *, sensor_id: str = "") -> Iterator[orbits_pb2.Residual]:
        """Yield the residuals of an object's latest orbit."""
        request = orbits_pb2.ListResidualsRequest(
            parent=f"objects/{object_id}", sensor_id=sensor_id
        )
        for page in self._link.pages(self._orbits.ListResiduals, request):
            yield from page.residuals

    def watch(
        self, cursor: str = "", *, objects: Iterable[str] = (), on_break: OnBreak | None = None
    ) -> Iterator[orbits_pb2.WatchOrbitsResponse]:
        """Yield each orbit published after a cursor, for ever, and through outages.

        No cursor means from the first ``next`` on, and ``"0"`` from the beginning.
        """
        names = [f"objects/{object_id}" for object_id in objects]
        request = orbits_pb2.WatchOrbitsRequest(cursor=cursor, objects=names)
        for response in self._link.follow(self._orbits.WatchOrbits, request, on_break):
            if response.HasField("orbit"):
                yield response


def _revision(version: int | None, as_of: datetime | None) -> dict[str, Any]:
    if version is not None and as_of is not None:
        raise OrbfuseError("REVISION_AMBIGUOUS", "Both a version and a time are given", "Give one")
    return given(version=version, as_of_time=as_of)
