"""Writes new versions of orbits and of assessments."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from sqlalchemy import Connection, Row, bindparam, delete, insert, select, union, update

from orbfuse_ccsds import Omm, read_bytes
from orbfuse_fusion.earth.time import parse_utc
from orbfuse_server.fusion.blobs import unpack_ephemeris
from orbfuse_server.fusion.evidence import standing
from orbfuse_server.fusion.holdings import Holdings
from orbfuse_server.fusion.marks import newer_than
from orbfuse_server.fusion.tasks import Json, Product
from orbfuse_server.intake.origins import elements_key
from orbfuse_server.intake.restrictions import restrict, restriction_of
from orbfuse_server.intake.returns import NOT_FITTED
from orbfuse_server.service.conventions import MAX_PROBLEMS
from orbfuse_server.service.hub import Hub
from orbfuse_server.store.database import announce, clock_us
from orbfuse_server.store.schema import (
    PRIOR_STANDS,
    assessments,
    ephemerides,
    objects,
    orbits,
    priors,
    residuals,
    restarts,
    sensors,
    tracks,
)

_DOUBTS_TOLD = 3
# An orbit that has moved by less than this share of its sigma is the same.
_SAME_SIGMAS = 0.01
_SHOWN = (
    "status",
    "epoch",
    "position_sigma_m",
    "tle",
    "tle_method",
    "omm",
    "summary",
    "reentry",
    "rdm",
)
# Building a statement costs more than running it, and these run for every job.
_ORBIT = select(orbits).where(orbits.c.id == bindparam("orbit"))
_LAST_OMM = select(orbits.c.omm).where(orbits.c.id == bindparam("orbit"))
_EPHEMERIS = select(ephemerides.c.content).where(ephemerides.c.orbit == bindparam("orbit"))
_FORGET_ARCS = delete(restarts).where(
    restarts.c.object == bindparam("of"),
    restarts.c.creator == "",
    restarts.c.tai_ns > bindparam("after"),
)
_NEW_ORBIT = insert(orbits).returning(orbits.c.id)
_SET_OBJECT = update(objects).where(objects.c.id == bindparam("of"))
_DROP_RESIDUALS = delete(residuals).where(residuals.c.object == bindparam("of"))
_DROP_EPHEMERIDES = delete(ephemerides).where(
    ephemerides.c.orbit.in_(
        select(orbits.c.id).where(
            orbits.c.object == bindparam("of"), orbits.c.version <= bindparam("up_to")
        )
    )
)


def publish_orbit(
    connection: Connection, hub: Hub, row: Row[Any], used: Holdings, product: Product, version: int
) -> None:
    """Record how an object's run ended, and publish its orbit unless the last one should stand."""
    fitted = product.status not in ("prior", "withdrawn")
    if product.status not in NOT_FITTED and row.orbit:
        product = newer_than(product, connection.scalar(_LAST_OMM, {"orbit": row.orbit}) or "")
    calibration = version if fitted or used.tracks else 0
    changes: dict[str, Any] = {"fused_revision": used.row.revision, "calibration": calibration}
    changes |= {
        "problem": product.problem and asdict(product.problem),
        "failed": bool(product.problem),
    }
    inputs = {part.message for part in (*used.tracks, *used.references)} if fitted else set()
    seen = [track for track in used.unmeasured if track.message in product.prior_messages]
    doubts = [
        replace(why, source=f"messages/{message}") for message, why in used.doubts[:_DOUBTS_TOLD]
    ]
    new = {name: getattr(product, name) for name in _SHOWN} | {
        "object": row.id,
        "version": row.version + 1,
        "calibration": version if fitted else 0,
        "measurement_count": sum(track.measurement_count for track in used.tracks) if fitted else 0,
        "warnings": [asdict(warning) for warning in [*doubts, *product.warnings][:MAX_PROBLEMS]],
        "settings_sha256": hub.settings_sha256,
        "messages": sorted({*inputs, *product.prior_messages}),
        "create_us": clock_us(connection),
        "restriction": restriction_of(
            [*used.marked, *used.tracks, *used.priors, *used.references, *seen]
        ),
        "elements_key": _elements_key(product),
    }
    if product.status == "withdrawn":  # Even that there was an orbit is known from marked data.
        new["restriction"] = row.restriction
    if not _last_stands(connection, row, used, product, new):
        number = connection.execute(_NEW_ORBIT, new).scalar_one()
        changes |= {"orbit": number, "version": new["version"]} | standing(product)
        _store_blobs(connection, row, number, product, hub.settings.service.ephemeris_versions)
        announce(connection, "orbits")
    if changes.get("orbit") or product.residuals:
        _store_residuals(connection, row, product)
    _record_arc(connection, row, used, product)
    connection.execute(_SET_OBJECT, changes | {"of": row.id})
    if row.restriction or new["restriction"]:
        restrict(connection, [row.id])


def _elements_key(product: Product) -> str | None:
    if not product.omm or product.status in NOT_FITTED:
        return None
    omm = read_bytes(product.omm.encode()).messages[0]
    assert isinstance(omm, Omm)
    return elements_key(omm)


def _last_stands(
    connection: Connection, row: Row[Any], used: Holdings, product: Product, new: Json
) -> bool:
    """Say whether an orbit, or the lack of one, would add nothing to what is published."""
    last = connection.execute(_ORBIT, {"orbit": row.orbit}).first() if row.orbit else None
    if last is None:
        return product.status == "withdrawn"
    if product.problem and last.measurement_count:
        # The last good fit beats the prior, unless some of what went into it has been withdrawn.
        live = union(
            select(priors.c.message).where(priors.c.object == row.id, PRIOR_STANDS),
            select(tracks.c.message).where(
                tracks.c.object == row.id,
                tracks.c.state == "accepted",
                tracks.c.sensor.not_in(used.barred),
                tracks.c.stop_tai_ns >= used.since_tai_ns,
            ),
        )
        return set(last.messages) <= set(connection.scalars(live))
    same = ["status", "epoch", "tle", "messages", "settings_sha256", "restriction"]
    same += ["measurement_count", "rdm", "warnings", *([] if product.tle else ["omm"])]
    if product.status in NOT_FITTED:
        same.append("omm")
    return (
        all(last._mapping[name] == new[name] for name in same)
        and _findings(last.summary) == _findings(product.summary)
        and _is_same_orbit(connection.scalar(_EPHEMERIS, {"orbit": last.id}), product.ephemeris)
    )


def _findings(summary: Any) -> Any:
    """Return a summary without its measured figures."""
    if isinstance(summary, dict):
        return {key: _findings(value) for key, value in summary.items() if key != "iterations"}
    if isinstance(summary, list | tuple):
        return [_findings(item) for item in summary]
    return None if isinstance(summary, float) else summary


def _is_same_orbit(stored: bytes | None, new: bytes | None) -> bool:
    if not stored or not new or stored == new:
        return stored == new
    one, other = unpack_ephemeris(stored), unpack_ephemeris(new)
    if not np.array_equal(one.tai_ns, other.tai_ns):
        return False
    rows = [one.epoch_index, -1]
    sigmas = [np.sqrt(np.einsum("nii->ni", orbit.covariances[rows])) for orbit in (one, other)]
    apart = np.abs([one.states[rows] - other.states[rows], sigmas[0] - sigmas[1]])
    return bool((apart < _SAME_SIGMAS * sigmas[0]).all())


def _record_arc(connection: Connection, row: Row[Any], used: Holdings, product: Product) -> None:
    """Note where the data show a new arc to begin, in place of what earlier runs made of them."""
    start = product.summary.get("arc_start")
    if any(warning.reason == "LATER_ORBIT_DIFFERS" for warning in product.warnings):
        start = product.summary.get("given_orbit_epoch")
    if not used.tracks or not (start or (product.status == "converged" and row.version)):
        return
    connection.execute(_FORGET_ARCS, {"of": row.id, "after": used.span[0]})
    if start:
        new = {"object": row.id, "tai_ns": int(parse_utc(start)), "creator": ""}
        connection.execute(insert(restarts), new | {"create_us": clock_us(connection)})


def _store_blobs(
    connection: Connection, row: Row[Any], orbit: int, product: Product, versions_kept: int
) -> None:
    if product.ephemeris:
        connection.execute(insert(ephemerides), {"orbit": orbit, "content": product.ephemeris})
    if row.version >= versions_kept:
        connection.execute(
            _DROP_EPHEMERIDES, {"of": row.id, "up_to": row.version + 1 - versions_kept}
        )


def _store_residuals(connection: Connection, row: Row[Any], product: Product) -> None:
    if row.version:
        connection.execute(_DROP_RESIDUALS, {"of": row.id})
    if product.residuals:
        connection.execute(insert(residuals), {"object": row.id, "content": product.residuals})


def publish_assessments(connection: Connection, found: Mapping[str, Json], version: int) -> None:
    """Add to each sensor's history, if its assessment has changed."""
    latest = select(*sensors.c["id", "measurement_count"], assessments.c.summary).outerjoin(
        assessments, assessments.c.id == sensors.c.assessment
    )
    for sensor in connection.execute(latest).all():
        point = update(sensors).where(sensors.c.id == sensor.id)
        if not sensor.measurement_count:
            if sensor.summary is not None:
                connection.execute(point.values(assessment=None))
        elif sensor.id in found and found[sensor.id]["summary"] != sensor.summary:
            new = found[sensor.id] | {
                "sensor": sensor.id,
                "calibration": version,
                "create_us": clock_us(connection),
            }
            number = connection.scalar(insert(assessments).returning(assessments.c.id), new)
            connection.execute(point.values(assessment=number))
