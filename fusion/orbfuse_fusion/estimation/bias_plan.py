"""How each sensor bias is treated: ignored, considered or estimated, and with what prior."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from orbfuse_fusion.arrays import Bools, Floats
from orbfuse_fusion.measurements.biases import bias_sigmas, known_biases, present_biases
from orbfuse_fusion.measurements.sensors import BiasKind, BiasMode
from orbfuse_fusion.measurements.table import Measurements, Observable

# A bias is estimated to find out how large it is, so its typical size would hold it too tightly.
_ESTIMATED_WIDENING = 100.0
# A ranging station keeps better time than this, and so can bear witness against a reference.
_RANGING_CLOCK_SIGMA_S = 3e-3
# Angles measured against catalogue stars have little offset but the one that the clock causes, and
# the two are hard to tell apart.
_ON_STARS_NARROWING = 0.1


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class BiasPlan:
    """The treatment of every bias. Each array has shape (sensors, kinds), by `BiasKind`.

    Attributes:
        values: The declared values, which are applied in every mode.
        sigmas: The prior sigmas; also of ignored biases, should one be promoted.
        present: The biases that act on some measurement. The two masks below lie within it.
    """

    values: Floats
    sigmas: Floats
    present: Bools
    estimated: Bools
    considered: Bools

    def mode(self, sensor: int, kind: int) -> BiasMode:
        """Return how one bias is treated."""
        if self.estimated[sensor, kind]:
            return "estimate"
        return "consider" if self.considered[sensor, kind] else "ignore"


def plan_biases(table: Measurements, referenced: Collection[str]) -> BiasPlan:
    """Settle the modes and sigmas that the sensors file leaves open.

    A bias with no mode is estimated if its sensor is tied to one of the ``referenced`` objects,
    directly or through objects that it shares with other sensors, and considered otherwise.
    """
    present, sigmas = present_biases(table), bias_sigmas(table)
    estimated, considered = np.zeros_like(present), np.zeros_like(present)
    tied = _tied_to_reference(table, referenced)
    has_mount_angles = np.zeros(len(table.sensors), dtype=np.bool_)
    has_mount_angles[table.sensor[table.observable == Observable.AZEL]] = True
    is_ranging = np.isin(np.arange(len(table.sensors)), table.sensor[~table.is_angle])
    for sensor, kind in np.argwhere(present & (sigmas > 0)):
        declared = table.sensors[sensor].bias(BiasKind(kind))
        mode = declared.mode or ("estimate" if tied[sensor] else "consider")
        estimated[sensor, kind] = mode == "estimate"
        considered[sensor, kind] = mode == "consider"
        if mode == "estimate" and declared.sigma is None:
            is_angle = kind in (BiasKind.ANGLE_1, BiasKind.ANGLE_2)
            on_stars = is_angle and not (declared.mode or has_mount_angles[sensor])
            sigmas[sensor, kind] *= _ON_STARS_NARROWING if on_stars else _ESTIMATED_WIDENING
            if kind == BiasKind.TIME and is_ranging[sensor] and not declared.mode:
                sigmas[sensor, kind] = min(sigmas[sensor, kind], _RANGING_CLOCK_SIGMA_S)
    return BiasPlan(
        values=known_biases(table),
        sigmas=sigmas,
        present=present,
        estimated=estimated,
        considered=considered,
    )


def _tied_to_reference(table: Measurements, referenced: Collection[str]) -> Bools:
    """Return which sensors have a path to a referenced object in the graph of who saw what."""
    sensors = len(table.sensors)
    roots = [sensors + index for index, name in enumerate(table.object_ids) if name in referenced]
    if not roots:
        return np.zeros(sensors, dtype=np.bool_)
    # These are slow to import, and a run without references has no need of them.
    from scipy.sparse import coo_array, csgraph

    size = sensors + len(table.object_ids)
    links = coo_array((np.ones(len(table)), (table.sensor, sensors + table.object)), (size, size))
    _, part = csgraph.connected_components(links, directed=False)
    return np.isin(part[:sensors], part[roots])
