"""Which biases a sensor has, and how large they may be when its operator does not say."""

import numpy as np

from orbfuse_fusion.arrays import Bools, Floats
from orbfuse_fusion.measurements.sensors import BiasKind
from orbfuse_fusion.measurements.table import Measurements, Observable

# The biases that act on each observable, as rows by `Observable` and columns by `BiasKind`.
ACTS_ON: Bools = np.array(
    [[1, 0, 0, 1, 1], [1, 0, 0, 1, 1], [1, 1, 0, 0, 0], [1, 0, 1, 0, 0]], dtype=np.bool_
)

# Stations that range by laser or radio keep GNSS time. A telescope's tag also holds the delays of
# its shutter and camera.
_LASER_CLOCK_SIGMA_S = 1e-6
_RADIO_CLOCK_SIGMA_S = 1e-4
_TELESCOPE_CLOCK_SIGMA_S = 1e-2


def known_biases(table: Measurements) -> Floats:
    """Return each sensor's declared bias values, shape (sensors, 5)."""
    values = [[sensor.bias(kind).value for kind in BiasKind] for sensor in table.sensors]
    return np.array(values, dtype=np.float64).reshape(-1, len(BiasKind))


def present_biases(table: Measurements) -> Bools:
    """Return which biases act on at least one row, shape (sensors, 5)."""
    return np.asarray(_observables(table) @ ACTS_ON)


def bias_sigmas(table: Measurements) -> Floats:
    """Return each bias's prior sigma, shape (sensors, 5), or zero where it acts on no row.

    An undeclared one suits the kind of sensor: a clock by what the site measures, and any other
    bias as large as the noise of its observable.
    """
    sigmas = np.zeros((len(table.sensors), len(BiasKind)))
    present, observables = present_biases(table), _observables(table)
    for index in np.flatnonzero(present.any(axis=1)):
        sensor, rows = table.sensors[index], np.flatnonzero(table.sensor == index)
        if np.isfinite(table.wavelength_m[rows]).any():
            clock_s = _LASER_CLOCK_SIGMA_S
        elif observables[index, Observable.RANGE :].any():
            clock_s = _RADIO_CLOCK_SIGMA_S
        else:
            clock_s = _TELESCOPE_CLOCK_SIGMA_S
        for kind in map(BiasKind, np.flatnonzero(present[index]).tolist()):
            noise = table.sigma[rows[ACTS_ON[table.observable[rows], kind]]]
            default = clock_s if kind is BiasKind.TIME else float(np.median(noise))
            declared = sensor.bias(kind).sigma
            sigmas[index, kind] = default if declared is None else declared
    return sigmas


def _observables(table: Measurements) -> Bools:
    seen = np.zeros((len(table.sensors), len(Observable)), dtype=np.bool_)
    seen[table.sensor, table.observable] = True
    return seen
