"""How far the positions of a reference ephemeris can be trusted."""

import numpy as np

from orbfuse_ccsds import Notes, Problem
from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.dynamics.elements import rtn_axes
from orbfuse_fusion.dynamics.ephemeris import EphemerisSegment
from orbfuse_fusion.earth.time import format_utc
from orbfuse_fusion.exchange import orbits

_PRECISE_SIGMA_M = 0.05
_PREDICTION_SIGMA_M = 100.0


def reference_positions(
    object_id: str,
    segment: EphemerisSegment,
    notes: Notes,
    sigma_m: float | None,
    doubts: list[Problem],
) -> tuple[Ints, Floats, Floats]:
    """Return the times of a segment's useable span, the positions, and their covariances.

    Args:
        sigma_m: From the settings, for a segment that has no covariances.
    """
    usable = (segment.tai_ns >= segment.first_tai_ns) & (segment.tai_ns <= segment.last_tai_ns)
    tai_ns = segment.tai_ns[usable]
    if segment.covariances is not None and segment.covariance_tai_ns is not None:
        # Beyond the covariances given, the nearest one turns with the orbit.
        known = segment.covariance_tai_ns
        nearest = tai_ns.clip(known[0], known[-1])
        turn = rtn_axes(segment.states[usable]).mT @ rtn_axes(segment.interpolate(nearest))
        own = turn @ segment.covariances_at(nearest)[:, :3, :3] @ turn.mT
        if orbits.is_covariance(own):
            return (
                tai_ns,
                segment.states[usable, :3],
                _no_surer_than(orbits.positive(own), segment.scatter_m),
            )
        cause = f"The covariance of {object_id} after {format_utc(known[0], 0)} is not positive"
        remedy = "reference_sigma_m stands in"
        doubts.append(Problem(reason="COVARIANCE_NOT_POSITIVE", cause=cause, remedy=remedy))
    if sigma_m is None and notes.position_sigma_m:
        sigma_m = max(notes.position_sigma_m, _PRECISE_SIGMA_M)
    elif sigma_m is None and notes.prediction:
        sigma_m = _PREDICTION_SIGMA_M
        cause = f"The reference of {object_id} is a prediction, taken as good to {sigma_m:g} m"
        remedy = f"Set reference_sigma_m under [objects.{object_id}] if you know better"
        doubts.append(Problem(reason="REFERENCE_IS_PREDICTION", cause=cause, remedy=remedy))
    covariance = np.eye(3) * (sigma_m or _PRECISE_SIGMA_M) ** 2
    covariance = _no_surer_than(covariance, segment.scatter_m)
    return tai_ns, segment.states[usable, :3], np.tile(covariance, (len(tai_ns), 1, 1))


def _no_surer_than(covariances_m2: Floats, scatter_m: float) -> Floats:
    """Add the positions' own scatter to the covariances that leave no room for it."""
    too_sure = scatter_m**2 > 4 * np.trace(covariances_m2, axis1=-2, axis2=-1)[..., None, None]
    return np.asarray(covariances_m2 + too_sure * scatter_m**2 * np.eye(3))
