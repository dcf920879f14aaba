"""The stored versions of the calibration, and which objects a new one leaves behind."""

import threading
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
from sqlalchemy import Connection, func, select

from orbfuse_fusion.estimation.problem.calibration import Calibration
from orbfuse_fusion.measurements.sensors import ANGLE_BIASES, BiasKind
from orbfuse_fusion.measurements.table import Measurements, Observable
from orbfuse_server.store.schema import calibrations

NONE = Calibration(biases=(), covariance=np.zeros((0, 0)))
_MOST_CACHED = 128
_CONTRADICTING_SIGMAS = 3.0
_OBJECTS_A_SENSOR = 3


def latest_version(connection: Connection) -> int:
    """Return the current version, or zero."""
    return connection.scalar(select(func.max(calibrations.c.id))) or 0


class Calibrations:
    """Reads committed versions, which never change, through a cache."""

    def __init__(self) -> None:
        self._cached: dict[int, Calibration] = {}
        self._lock = threading.Lock()

    def get(self, connection: Connection, version: int) -> Calibration:
        """Return a version. One that does not exist, or no longer does, knows no sensor."""
        if found := self._cached.get(version):
            return found
        stored = select(calibrations.c.content).where(calibrations.c.id == version)
        if (content := connection.scalar(stored)) is None:
            return NONE
        found = Calibration.from_json(content)
        with self._lock:
            self._cached[version] = found
            if len(self._cached) > _MOST_CACHED:
                del self._cached[min(self._cached)]
        return found


def moved_sensors(newer: Calibration, older: Calibration, share: float) -> set[str]:
    """Return the sensors whose biases differ by more than a share of their sigma."""
    if newer is older:
        return set()
    return {sensor for sensor, move in newer.moved_sigmas(older).items() if move > share}


def contradicted_sensors(newer: Calibration, older: Calibration) -> set[str]:
    """Return the sensors whose present biases lie outside what the older calibration allowed.

    The covariance of an orbit holds the sigmas of its biases, so it still stands for the rest.
    """

    def present(calibration: Calibration) -> dict[tuple[str, BiasKind], tuple[float, float]]:
        pairs = zip(calibration.biases, calibration.sigmas.tolist(), strict=True)
        ordered = sorted(pairs, key=lambda pair: pair[0].start_tai_ns)
        return {bias.key[:2]: (bias.value, sigma) for bias, sigma in ordered}

    before, known, found = present(older), {noise.sensor for noise in older.noises}, set()
    for key, (value, sigma) in present(newer).items():
        # A bias that was not modelled counts once it is plainly there.
        old_value, old_sigma = before.get(key, (0.0, sigma))
        if key[0] not in known or abs(value - old_value) > _CONTRADICTING_SIGMAS * (
            old_sigma or sigma
        ):
            found.add(key[0])
    return found


def steady_group(
    present: Collection[str],
    best: Collection[str],
    counts: Mapping[str, Mapping[str, int]],
    references: Collection[str],
) -> tuple[str, ...]:
    """Return the present calibration group, unless the best one would serve some sensor far better.

    A few tracks can change most of the best group, and other objects give the biases other errors.

    Args:
        counts: The number of measurements, by object and then by sensor.
    """
    kept = [name for name in present if name in counts]
    has, could = (
        Counter(s for name in group for s in counts.get(name, ())) for group in (kept, best)
    )
    is_served = all(has[s] >= min(count / 2, _OBJECTS_A_SENSOR) for s, count in could.items())
    lacks_references = len({*best} & {*references}) > len({*kept} & {*references})
    fits = len(best) / 2 < len(kept) <= len(best)
    return tuple(sorted(kept if is_served and fits and not lacks_references else best))


def without_biases(table: Measurements, calibration: Calibration) -> Measurements:
    """Return measurements with the biases that held at their times taken out."""
    _, biases = calibration.locate(table)
    is_range = table.observable == Observable.RANGE
    radial = np.where(is_range, biases[:, BiasKind.RANGE], biases[:, BiasKind.RANGE_RATE])
    offsets = np.where(table.is_angle[:, None], biases[:, ANGLE_BIASES], radial[:, None])
    tai_ns = table.tai_ns - np.rint(biases[:, BiasKind.TIME] * 1e9).astype(np.int64)
    return replace(table, tai_ns=tai_ns, value=table.value - offsets * table.components)
