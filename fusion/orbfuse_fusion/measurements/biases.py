"""Which biases a sensor has, and how large they may be when its operator does not say."""

from typing import NamedTuple

import numpy as np

from orbfuse_fusion.arrays import Bools, Floats, Ints
from orbfuse_fusion.earth.time import from_tai_ns, to_tai_ns
from orbfuse_fusion.measurements.observables import OBSERVABLES
from orbfuse_fusion.measurements.sensors import ARCSECOND_RAD, SITE_BIASES, BiasKind
from orbfuse_fusion.measurements.table import Measurements, Observable


class BiasType(NamedTuple):
    """One kind of bias.

    Attributes:
        name: In a sentence.
        stem: How its keys begin.
        unit: As its keys end in it.
        size: That unit in SI.
        largest: The most that a working sensor can be off, in SI.
    """

    name: str
    stem: str
    unit: str
    size: float
    largest: float


BIASES = {
    # A clock on TAI is 37 s off.
    BiasKind.TIME: BiasType("time bias", "time_bias", "s", 1.0, 70.0),
    BiasKind.RANGE: BiasType("range bias", "range_bias", "m", 1.0, 1e5),
    BiasKind.RANGE_RATE: BiasType("range-rate bias", "range_rate_bias", "m_s", 1.0, 1e4),
    BiasKind.ANGLE_1: BiasType(
        "right-ascension or azimuth bias", "angle_1_bias", "arcsec", ARCSECOND_RAD, 0.02
    ),
    BiasKind.ANGLE_2: BiasType(
        "declination or elevation bias", "angle_2_bias", "arcsec", ARCSECOND_RAD, 0.02
    ),
    BiasKind.SITE_EAST: BiasType("site's error to the east", "site_east_bias", "m", 1.0, 2e4),
    BiasKind.SITE_NORTH: BiasType("site's error to the north", "site_north_bias", "m", 1.0, 2e4),
    BiasKind.SITE_UP: BiasType("site's error in height", "site_up_bias", "m", 1.0, 2e4),
}
SITE_KINDS = tuple(BiasKind)[SITE_BIASES]

# The biases that act on each observable, as rows by `Observable` and columns by `BiasKind`.
ACTS_ON: Bools = np.array(
    [
        [kind in (BiasKind.TIME, *OBSERVABLES[observable].biases, *SITE_KINDS) for kind in BiasKind]
        for observable in Observable
    ]
)

# Stations that range by laser or radio keep GNSS time. A telescope's tag also holds the delays of
# its shutter and camera.
_LASER_CLOCK_SIGMA_S = 1e-6
_RADIO_CLOCK_SIGMA_S = 1e-4
_TELESCOPE_CLOCK_SIGMA_S = 1e-2
_SITE_SIGMA_M = 10.0
_GPS_BEHIND_TAI_S = 19


def amount(kind: BiasKind, value: float) -> str:
    """Return a bias, or a change of one, with its unit."""
    if kind is BiasKind.TIME and abs(value) < 1:
        return f"{value * 1e3:.4g} ms"
    return f"{value / BIASES[kind].size:.5g} {BIASES[kind].unit.replace('_', '/')}"


def time_scale_slips_s(tai_ns: int) -> dict[int, str]:
    """Return the time scales that get taken for UTC, by how many seconds each is ahead of it."""
    ahead_s = round((tai_ns - int(to_tai_ns(*from_tai_ns(tai_ns, "UTC"), "TAI"))) / 1e9)
    return {ahead_s: "TAI", ahead_s - _GPS_BEHIND_TAI_S: "GPS time"}


def known_biases(table: Measurements) -> Floats:
    """Return the declared bias values of the sensors that have rows, shape (sensors, kinds)."""
    values = np.zeros((len(table.sensors), len(BiasKind)))
    for index in np.flatnonzero(np.bincount(table.sensor)):
        values[index] = [table.sensors[index].bias(kind).value for kind in BiasKind]
    return values


def present_biases(table: Measurements) -> Bools:
    """Return which biases act on at least one row, shape (sensors, kinds).

    A site's position is taken as right unless the sensors file casts doubt on it.
    """
    present = np.asarray(_observables(table) @ ACTS_ON)
    doubted = [bool(sensor.site_bias.mode or sensor.site_bias.sigma) for sensor in table.sensors]
    present[:, SITE_BIASES] &= np.array(doubted, dtype=np.bool_)[:, None]
    return present


def bias_sigmas(table: Measurements, *, declared: bool = True) -> Floats:
    """Return each bias's prior sigma, shape (sensors, kinds), or zero where it acts on no row.

    An undeclared one suits the kind of sensor: a clock by what the site measures, and any other
    bias as large as the noise of its observable.

    Args:
        declared: If false, every sigma is taken to be undeclared.
    """
    sigmas = np.zeros((len(table.sensors), len(BiasKind)))
    present = present_biases(table)
    for index in np.flatnonzero(present.any(axis=1)):
        sensor, rows = table.sensors[index], np.flatnonzero(table.sensor == index)
        clock_s = typical_clock_sigma_s(table, rows)
        for kind in map(BiasKind, np.flatnonzero(present[index]).tolist()):
            noise = table.sigma[rows[ACTS_ON[table.observable[rows], kind]]]
            typical = {BiasKind.TIME: clock_s} | dict.fromkeys(SITE_KINDS, _SITE_SIGMA_M)
            default = typical.get(kind, float(np.median(noise)))
            given = sensor.bias(kind).sigma if declared else None
            sigmas[index, kind] = default if given is None else given
    return sigmas


def typical_clock_sigma_s(table: Measurements, rows: Ints | slice = slice(None)) -> float:
    """Return the usual error of the clock of the sensor that made some rows."""
    if np.isfinite(table.wavelength_m[rows]).any():
        return _LASER_CLOCK_SIGMA_S
    return _TELESCOPE_CLOCK_SIGMA_S if table.is_angle[rows].all() else _RADIO_CLOCK_SIGMA_S


def _observables(table: Measurements) -> Bools:
    seen = np.zeros((len(table.sensors), len(Observable)), dtype=np.bool_)
    seen[table.sensor, table.observable] = True
    return seen
