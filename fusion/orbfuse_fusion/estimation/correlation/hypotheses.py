"""How far an object may be from its orbit, and where objects that are not catalogued may be.

Both are sums of Gaussians in the orbit's elements. The first `KNOWN` terms are the object itself:
its usual error at several scales, since real errors have heavy tails; two sizes of manoeuvre; and
station-keeping, which holds it where it was instead of where its orbit leads.
The rest are "none of these": an unknown object near it. Unknown objects crowd where known ones do,
in a slot, a launch or a cloud of debris, so their density is taken from the catalogue itself.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from orbfuse_fusion.arrays import Bools, Floats, Ints
from orbfuse_fusion.earth.constants import EARTH_RADIUS_M, EARTH_ROTATION_RAD_S
from orbfuse_fusion.earth.time import DAY_NS
from orbfuse_fusion.estimation.correlation.orbits import (
    DAY_S,
    DECAY,
    ECCENTRICITY,
    LONGITUDE,
    MOTION,
    PLANE,
    SIZE,
    Orbits,
    difference,
    secular,
)

# The sigmas of mean elements in metres and days, for low, medium, high and eccentric orbits.
# What SGP4 itself leaves out, on each axis:
_THEORY = np.array([250.0, 400.0, 1000.0, 4000.0])
# A catalogue's element set at its epoch: across the orbit, along it, and the drift along it.
_ACROSS = np.array([400.0, 1000.0, 3000.0, 4000.0])
_ALONG = np.array([1500.0, 2500.0, 6000.0, 10_000.0])
_DRIFT = np.array([1000.0, 700.0, 3000.0, 4000.0])
# What a day adds, as a random walk: across the orbit, to the drift, and to the drift's rate.
_ACROSS_WALK = np.array([150.0, 300.0, 1000.0, 3000.0])
_DRIFT_WALK = np.array([300.0, 300.0, 1000.0, 4000.0])
_DECAY_WALK = np.array([50.0, 30.0, 150.0, 400.0])
# The air's density changes by about this share in a day.
_WEATHER = 0.25

# Multiples of the usual error, the share of orbits that each describes, and what it makes of the
# variance that an orbit claims for itself. SGP4's own error grows with that.
_SCALES = np.array([0.3, 1.0, 3.0, 10.0])
_SHARES = np.array([0.45, 0.38, 0.13, 0.04])
_INFLATIONS = np.array([1.0, 1.0, 3.0, 9.0])
# The sigmas of a manoeuvre, and how many there are in a day: in general, and on station.
_BURNS_M_S = np.array([0.1, 1.0])
_BURN_RATES = np.array([[0.005, 0.002], [0.07, 0.005]])
# An object on station is put back about this often. The sigmas of its cycle are of its drift in
# m/day, and of its longitude, eccentricity and plane in m: a box of ±0.05° is ±37 km.
_CYCLE_DAYS = 10.0
_CYCLE_M = (5e3, 2.5e4, 8e3, 1.5e4)
# An object that drifts by less may be on station. Below this tilt it holds its plane too.
_ON_STATION_RAD_DAY = math.radians(0.05)
_HELD_PLANE = math.tan(math.radians(0.15) / 2)
_EARTH_RAD_DAY = EARTH_ROTATION_RAD_S * DAY_S
# Unknown neighbours: how many an object has, and their sigmas in axis, along and across, in m.
# They stand for a formation, a constellation's plane, a slot or a launch, and the rest.
_NEIGHBOURS = np.array([0.003, 0.003, 0.02, 0.1])
_NEIGHBOURHOODS_M = np.array(
    [[500.0, 3e4, 3e3], [500.0, 5e5, 3e3], [5e3, 3e5, 2e4], [5e4, 3e6, 2e5]]
)

_ALONG_TRACK = np.array([LONGITUDE, MOTION, DECAY])

KNOWN = len(_SCALES) + len(_BURNS_M_S) + 1
USUAL = 1
_REACH_SIGMAS = 3.0


@dataclass(frozen=True, slots=True, eq=False)
class Prediction:
    """Orbits at new epochs, with the terms of the sum.

    Attributes:
        log_shares: Shape (n, terms).
        offsets: Their means, from the orbits' vectors, shape (n, terms, 7).
        covariances: Shape (n, terms, 7, 7).
    """

    orbits: Orbits
    log_shares: Floats
    offsets: Floats
    covariances: Floats


def predict(orbits: Orbits, tai_ns: Ints) -> Prediction:
    """Carry each orbit to its time, forwards or backwards."""
    days, later = (tai_ns - orbits.epoch_tai_ns) / DAY_NS, orbits.at(tai_ns)
    transition, kind = orbits.transition(days), _kind(orbits)
    change = np.abs(later.vector[:, MOTION] - orbits.vector[:, MOTION])
    decay_m = np.nan_to_num(orbits.axis_m * change / np.maximum(np.abs(days), 1e-3))
    at_epoch = _diagonal(orbits, _DRIFT[kind], _ALONG[kind], _ACROSS[kind])
    at_epoch[:, DECAY, DECAY] = ((_DECAY_WALK[kind] + _WEATHER * decay_m) / orbits.axis_m) ** 2
    usual = orbits.untested[:, None, None] * transition @ at_epoch @ transition.mT
    usual += process_noise(orbits, days, decay_m)
    own = transition @ orbits.covariance @ transition.mT

    theory, scales = theory_error(later), zip(_INFLATIONS, _SCALES, strict=True)
    terms = [k * own + (k**2 - 1) / 3 * theory + scale**2 * usual for k, scale in scales]
    terms += [terms[USUAL] + size**2 * _manoeuvre(orbits, days) for size in _BURNS_M_S]
    widest = terms[len(_SCALES) - 1] + terms[-1]
    on_station, offset, cycle = _kept_on_station(orbits, later)
    terms.append(terms[0] + cycle)
    drift = 1.5 * orbits.vector[:, MOTION]
    around = [_diagonal(orbits, drift * axis_m, *rest) for axis_m, *rest in _NEIGHBOURHOODS_M]
    # The widest also stands for the object itself, if it has been lost.
    around[-1] += _REACH_SIGMAS**2 * widest
    terms += [terms[USUAL] + one for one in around]

    offsets = np.zeros((len(days), len(terms), SIZE))
    offsets[:, KNOWN - 1] = offset

    span = np.abs(days) + 1e-3
    burns, kept = _BURN_RATES[1 * on_station] * span[:, None], on_station * span / _CYCLE_DAYS
    known = np.column_stack([np.tile(_SHARES, (len(days), 1)), burns, np.expm1(kept.clip(0, 3))])
    shares = [known / known.sum(axis=1, keepdims=True), np.tile(_NEIGHBOURS, (len(days), 1))]
    return Prediction(later, np.log(np.hstack(shares)), offsets, np.stack(terms, axis=1))


def process_noise(orbits: Orbits, days: Floats, decay_m: Floats) -> Floats:
    """Return the covariance (n, 7, 7) that some days add, given the decay in m/day² along track."""
    kind, span, axis_m = _kind(orbits), np.abs(days), orbits.axis_m
    noise = _diagonal(orbits, 0.0, 0.0, _ACROSS_WALK[kind] * np.sqrt(span))
    drift = ((_DRIFT_WALK[kind] + _WEATHER * decay_m) / axis_m) ** 2 * span
    decay = ((_DECAY_WALK[kind] + _WEATHER * decay_m) / axis_m) ** 2 * span
    # White noise, integrated once and twice.
    one = np.ones_like(days)
    chain = np.column_stack([days, one, 0 * one]), np.column_stack([days**2 / 2, days, one])
    for variance, powers, orders in zip((drift, decay), chain, ([1, 0, 0], [2, 1, 0]), strict=True):
        block = powers[:, :, None] * powers[:, None] / (1 + np.add.outer(orders, orders))
        noise[:, _ALONG_TRACK[:, None], _ALONG_TRACK] += variance[:, None, None] * block
    return noise


def theory_error(orbits: Orbits) -> Floats:
    """Return the covariance (n, 7, 7) of what SGP4 leaves out, which is new for each track."""
    size_m = _THEORY[_kind(orbits)]
    return _diagonal(orbits, 0.5 * size_m * orbits.vector[:, MOTION], 1.5 * size_m, size_m)


def with_theory_error(orbits: Orbits) -> Orbits:
    """Return orbits whose covariance is a numerical orbit's, with what a fitted TLE adds to it."""
    size_m = _THEORY[_kind(orbits)]
    fitted = _diagonal(orbits, 2 * size_m, 2 * size_m, size_m)
    return replace(orbits, covariance=orbits.covariance + fitted)


def unknown_decay_m(orbits: Orbits) -> Floats:
    """Return the sigma of a new object's acceleration along track, in m/day².

    That is drag on 0.05 m²/kg under a moderate Sun, at the height of the perigee.
    """
    axis_m, e = orbits.axis_m, orbits.eccentricity
    height_m = np.maximum(axis_m * (1 - e) - EARTH_RADIUS_M, 150e3)
    drag = 7e4 * np.exp((400e3 - height_m) / 80e3)
    return np.asarray(drag + 5 * _DECAY_WALK[_kind(orbits)])


def reach_m(orbits: Orbits, days: Floats) -> tuple[Floats, Floats]:
    """Return how far along and across its orbit to look for each object, so many days on."""
    kind, span, axis_m = _kind(orbits), np.abs(days), orbits.axis_m
    chain = np.column_stack([days, np.ones_like(days), np.zeros((len(days), 4)), days**2 / 2])
    own_along = np.sqrt(np.abs(np.einsum("ni,nij,nj->n", chain, orbits.covariance, chain)))
    own_across = 2 * np.sqrt(np.einsum("nii->n", orbits.covariance[:, 2:6, 2:6]))
    usual_m = _SCALES[-1] * (_ALONG[kind] + _DRIFT[kind] * span)
    along_m = 2 * axis_m * own_along + usual_m + np.sqrt(3) * _BURNS_M_S[-1] * DAY_S * span
    across_m = axis_m * own_across + _SCALES[-1] * (_ACROSS[kind] + _ACROSS_WALK[kind] * span)
    return np.minimum(_REACH_SIGMAS * along_m, 0.5 * axis_m), _REACH_SIGMAS * across_m


def _kept_on_station(orbits: Orbits, later: Orbits) -> tuple[Bools, Floats, Floats]:
    """Return which objects may keep station, with the offset and the covariance that follow."""
    days = (later.epoch_tai_ns - orbits.epoch_tai_ns) / DAY_NS
    moved = secular(orbits.vector, orbits.sense, np.ones(len(days))) - orbits.vector
    drift = moved[:, LONGITUDE] - _EARTH_RAD_DAY
    on_station = (np.abs(drift) < _ON_STATION_RAD_DAY) & (orbits.eccentricity < 0.01)
    holds_plane = np.hypot(*orbits.vector[:, PLANE].T) < _HELD_PLANE
    held = orbits.vector.copy()
    held[:, MOTION] -= drift
    held[:, LONGITUDE] += _EARTH_RAD_DAY * days
    held[~holds_plane, PLANE] = later.vector[~holds_plane, PLANE]
    drift_m, along_m, shape_m, plane_m = _CYCLE_M
    cycle = _diagonal(orbits, drift_m, along_m, shape_m)
    cycle[:, PLANE, PLANE] *= holds_plane[:, None, None] * (plane_m / shape_m) ** 2
    offset = np.where(on_station[:, None], difference(held, later.vector), 0.0)
    return on_station, offset, cycle * on_station[:, None, None]


def _manoeuvre(orbits: Orbits, days: Floats) -> Floats:
    """Return the covariance from an impulse of 1 m/s on each axis, at any time within some days."""
    axis_m = orbits.axis_m
    noise = _diagonal(orbits, 0.0, 0.0, 1.5 * DAY_S / orbits.vector[:, MOTION])
    block = np.array([[np.ones_like(days), days / 2], [days / 2, days**2 / 3]])
    noise[:, :2, :2] += (block * (3 * DAY_S / axis_m) ** 2).transpose(2, 0, 1)
    return noise


def _diagonal(
    orbits: Orbits, drift_m: Floats | float, along_m: Floats | float, across_m: Floats | float
) -> Floats:
    sigmas = np.zeros((SIZE, len(orbits)))
    sigmas[MOTION], sigmas[LONGITUDE] = drift_m, along_m
    # A plane's elements are half of its tilt, and an eccentricity moves along track by its double.
    sigmas[ECCENTRICITY] = across_m / 2
    sigmas[PLANE] = across_m / 2 * (1 + np.sum(orbits.vector[:, PLANE] ** 2, axis=1))
    return np.asarray((sigmas / orbits.axis_m).T[:, None] ** 2 * np.eye(SIZE))


def _kind(orbits: Orbits) -> Ints:
    by_size = np.searchsorted([EARTH_RADIUS_M + 2000e3, 35_000e3], orbits.axis_m)
    return np.where(orbits.eccentricity > 0.25, 3, by_size)
