"""What the report says of each object."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from orbfuse_ccsds import OrbfuseError
from orbfuse_fusion.arrays import Floats
from orbfuse_fusion.dynamics.elements import rtn_axes
from orbfuse_fusion.estimation.results import ObjectResult, OrbitEstimate
from orbfuse_fusion.exchange.orbit_messages import to_tle
from orbfuse_fusion.report.plots import uncertainty_plot

_GRAVITY = {"failed": 0, "suspect": 1, "kept_prior": 2, "converged": 3}


@dataclass(frozen=True, slots=True)
class ObjectRow:
    """An object, with its radial, along-track and cross-track sigmas at the end of its tracking."""

    entry: ObjectResult
    sigmas_m: tuple[float, ...]


def rtn_sigmas(states: Floats, covariances: Floats) -> Floats:
    """Return position sigmas in RTN, (n, 3), from GCRF states (n, 6) and covariances (n, 6, 6)."""
    axes = rtn_axes(states)
    return np.asarray(np.sqrt(np.einsum("nij,njk,nik->ni", axes, covariances[:, :3, :3], axes)))


def ranked(objects: list[ObjectResult], most: int) -> list[ObjectRow]:
    """Return the objects in trouble first. Of too many, keep the least certain."""
    if len(objects) > most:
        objects = sorted(objects, key=lambda entry: -_variance_m2(entry.orbit))
    objects = sorted(objects, key=lambda entry: _GRAVITY[entry.status])
    return [ObjectRow(entry, _final_sigmas(entry.orbit)) for entry in objects[:most]]


def orbit_plot(object_id: str, orbit: OrbitEstimate) -> str:
    """Plot an orbit's position uncertainty over the tracking and the prediction."""
    return uncertainty_plot(
        orbit.tai_ns,
        rtn_sigmas(orbit.states, orbit.covariances),
        title=f"Position uncertainty of {object_id}",
        tracked_until_tai_ns=int(orbit.tai_ns[orbit.epoch_index]),
    )


def element_sets(objects: list[ObjectRow]) -> Iterator[str]:
    """Yield the TLE of each object that has one."""
    for row in objects:
        if row.entry.elements is not None:
            # The summary warns of elements that a TLE cannot hold.
            with contextlib.suppress(OrbfuseError):
                yield to_tle(row.entry.identity, row.entry.elements)


def _variance_m2(orbit: OrbitEstimate | None) -> float:
    return 0.0 if orbit is None else float(np.trace(orbit.covariances[orbit.epoch_index, :3, :3]))


def _final_sigmas(orbit: OrbitEstimate | None) -> tuple[float, ...]:
    if orbit is None:
        return (math.nan,) * 3
    row = [orbit.epoch_index]
    return tuple(rtn_sigmas(orbit.states[row], orbit.covariances[row])[0])
