"""Which passes enter the standing score, and against which orbit.

A pass counts once, when it is first about to be fused. Its orbit is the last one published whose
tracking ended before the pass began, and which had none of the pass's messages.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from sqlalchemy import Connection, Row, bindparam, insert, select

from orbfuse_fusion.earth.time import parse_utc
from orbfuse_server.fusion import blobs, gather
from orbfuse_server.fusion.arcs import passes_of
from orbfuse_server.fusion.calibrations import latest_version
from orbfuse_server.fusion.holdings import Holdings
from orbfuse_server.fusion.tasks import Json, ObjectData, Pass, Prediction, Task
from orbfuse_server.service.hub import Hub
from orbfuse_server.store.database import clock_us, in_batches
from orbfuse_server.store.schema import ephemerides, orbits, scores

_VERSIONS = (
    select(*orbits.c["id", "epoch", "messages", "position_sigma_m"])
    .where(orbits.c.object == bindparam("object"))
    .order_by(orbits.c.version.desc())
)
_SCORED = select(scores.c.track).where(scores.c.track.in_(bindparam("ids", expanding=True)))
_EPHEMERIS = select(ephemerides.c.content).where(ephemerides.c.orbit == bindparam("orbit"))


def with_predictions(
    connection: Connection, hub: Hub, task: Task, group: Sequence[Holdings]
) -> Task:
    """Add to a task those of its objects' passes that are yet to be scored."""
    pairs = zip(group, task.objects, strict=True)
    due = [one for holdings, data in pairs for one in _due(connection, hub, holdings, data)]
    return replace(task, predictions=due)


def _due(
    connection: Connection, hub: Hub, holdings: Holdings, data: ObjectData
) -> Iterator[Prediction]:
    """Yield each orbit of an object that predicted some of those passes."""
    if not holdings.tracks or not holdings.row.orbit:
        return
    kept = _VERSIONS.limit(hub.settings.service.ephemeris_versions)
    versions = connection.execute(kept, {"object": holdings.row.id}).all()
    fused = {message for version in versions for message in version.messages}
    passes = passes_of(holdings.tracks, round(hub.settings.tracking.track_gap_s * 1e9))
    passes = [own for own in passes if fused.isdisjoint(track.message for track in own)]
    done = _scored(connection, [track.id for own in passes for track in own])
    epochs = [parse_utc(version.epoch) if version.epoch else -(2**62) for version in versions]
    due: defaultdict[int, list[list[Row[Any]]]] = defaultdict(list)
    for own in passes:
        earlier = [place for place, epoch in enumerate(epochs) if epoch < own[0].start_tai_ns]
        # A prior claims no covariance, so there is nothing to hold it to.
        is_claimed = earlier and versions[earlier[0]].position_sigma_m is not None
        if is_claimed and done.isdisjoint(track.id for track in own):
            due[earlier[0]].append(own)
    for place, own_passes in due.items():
        content = connection.scalar(_EPHEMERIS, {"orbit": versions[place].id}) or b""
        end = int(blobs.unpack_ephemeris(content).tai_ns[-1]) if content else epochs[place]
        ids = [track.id for own in own_passes if own[0].start_tai_ns < end for track in own]
        tracks = gather.track_parts(connection, ids)
        references = () if data.priors else data.references
        yield Prediction(
            object=holdings.row.id,
            orbit=versions[place].id,
            epoch_tai_ns=epochs[place],
            ephemeris=content if ids else b"",
            calibration=hub.calibrations.get(connection, latest_version(connection)),
            passes=[_described(own) for own in own_passes],
            data=replace(data, tracks=tracks, references=references) if ids else None,
        )


def publish_scores(connection: Connection, rows: Sequence[Json]) -> None:
    """Store a job's scores, but for the passes that another job has scored meanwhile."""
    done = _scored(connection, [row["track"] for row in rows])
    if new := sorted((row for row in rows if row["track"] not in done), key=lambda r: r["age_s"]):
        now_us = clock_us(connection)
        connection.execute(insert(scores), [row | {"create_us": now_us} for row in new])


def _described(tracks: Sequence[Row[Any]]) -> Pass:
    return Pass(
        track=tracks[0].id,
        sensor=tracks[0].sensor,
        start_tai_ns=tracks[0].start_tai_ns,
        stop_tai_ns=max(track.stop_tai_ns for track in tracks),
    )


def _scored(connection: Connection, ids: Sequence[int]) -> set[int]:
    batches = in_batches(ids)
    return {track for batch in batches for track in connection.scalars(_SCORED, {"ids": batch})}
