"""Whether a track lies where an orbit that never saw it said that it would.

The track is reduced to normal points. Their residuals r have the covariance

    S = H P Hᵀ + B C Bᵀ + R

with P the orbit's, C the calibrated biases', and R the sensor's noise and the errors of a track
as they were learned. Most of r is noise, which would hide a wrong P. So only the part Uᵀ r that a
shift of the position would cause is tested: rᵀ U (Uᵀ S U)⁻¹ Uᵀ r follows χ² with one to three
degrees of freedom. U does not depend on P, so an orbit cannot choose its own test.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import chdtrc

from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.dynamics.ephemeris import Ephemeris
from orbfuse_fusion.earth.constants import EARTH_RADIUS_M
from orbfuse_fusion.estimation.equinoctial import Equinoctial
from orbfuse_fusion.estimation.initial import two_body
from orbfuse_fusion.estimation.problem.calibration import Calibration
from orbfuse_fusion.estimation.problem.noise import Component
from orbfuse_fusion.estimation.problem.tracks import (
    NormalPoints,
    bin_rows,
    normal_points,
    window_starts,
)
from orbfuse_fusion.measurements import model
from orbfuse_fusion.measurements.geometry import Geometry
from orbfuse_fusion.measurements.sensors import BiasKind
from orbfuse_fusion.measurements.table import Measurements, Observable

OrbitClass = Literal["low", "medium", "high", "eccentric"]

_STEPS = np.repeat([1.0, 1e-3], 3)
# A direction in which a track is this many times coarser than in its best is left out. It would
# test a radar's angles, which are far coarser than its ranges, and not the orbit.
_COARSEST = 10.0
# A track is rough if what no orbit could explain of it is this unlikely. Its sigmas are then
# raised to suit, up to this factor.
_ROUGH_CHANCE, _ROUGHEST = 0.01, 10.0
# A miss of kilometres bends the residuals by metres, so the model is linearised about the track.
_LINEARISATIONS = 3


@dataclass(frozen=True, slots=True)
class Miss:
    """How far a track is from a prediction.

    Attributes:
        squared_sigmas: The square of its Mahalanobis distance.
        freedom: In how many directions it was measured.
    """

    squared_sigmas: float
    freedom: int

    @property
    def chance(self) -> float:
        """The chance of a miss this large or larger. It is uniform if the covariances are true."""
        return float(chdtrc(self.freedom, self.squared_sigmas))


def orbit_class(state: Floats) -> OrbitClass:
    """Return the class of a GCRF state's orbit."""
    orbit = Equinoctial(state)
    if orbit.eccentricity > 0.25:
        return "eccentric"
    if orbit.length_m < EARTH_RADIUS_M + 2000e3:
        return "low"
    return "medium" if orbit.length_m < 35_000e3 else "high"


def miss_of(
    track: Measurements,
    geometry: Geometry,
    orbit: Ephemeris,
    calibration: Calibration,
    outlier_sigma: float,
) -> Miss | None:
    """Compare one sensor's track with an orbit; None if that has no covariance at its time.

    Of a long track only the start counts, over which process noise does not matter.

    Args:
        calibration: With the biases and the noise of the track's sensor.
    """
    first = int(geometry.tai_ns.min())
    if not orbit.covers(first)[0]:
        return None
    state = orbit.states(first)[0]
    starts = np.append(window_starts(geometry.tai_ns, state), 2**62)
    rows = (geometry.tai_ns < starts[1]) & orbit.covers(geometry.tai_ns)
    track, geometry = track.take(rows), geometry.take(rows)
    middle = int(np.sort(geometry.tai_ns)[len(track) // 2])
    covariance = orbit.covariances(middle)[0]
    if not np.isfinite(covariance).all():
        return None

    binning = bin_rows(track, geometry.tai_ns, state, starts[:1])
    places, biases = calibration.locate(track)
    own = binning.order[binning.bin_starts[:-1]]
    states, transitions = _motion(orbit, middle, geometry.tai_ns)
    shift, found = np.zeros(6), None
    for _ in range(_LINEARISATIONS):
        residuals = model.residuals(geometry, states + transitions @ shift, biases)
        if not np.isfinite(residuals).all():
            break
        points = normal_points(track, geometry, binning, residuals, outlier_sigma)
        at = np.argsort(geometry.tai_ns)
        at = at[np.searchsorted(geometry.tai_ns[at], points.geometry.tai_ns)]
        shifted = states[at] + transitions[at] @ shift
        misses, by_state, by_bias = model.linearise(points.geometry, shifted, biases[own])
        used = points.table.components
        design = (by_state @ transitions[at])[used]
        errors = _sensor_covariance(points, by_bias, places[own], calibration)
        delays = model.ionosphere_errors(points.geometry, shifted)[np.nonzero(used)[0]]
        errors += np.outer(delays, delays)
        columns = np.column_stack([design, misses[used] + design @ shift])
        white = solve_triangular(np.linalg.cholesky(errors), columns, lower=True)
        white /= _roughness(white[:, :6], white[:, 6])
        found, shift = _tested(white[:, :6], white[:, 6], covariance)
    return found


def _motion(orbit: Ephemeris, middle_tai_ns: int, tai_ns: Ints) -> tuple[Floats, Floats]:
    """Return the states (n, 6), and their partials (n, 6, 6) by the state in the middle."""
    times, place = np.unique(tai_ns, return_inverse=True)
    lanes = orbit.states(middle_tai_ns) + np.vstack([np.zeros(6), np.diag(_STEPS)])
    moved = two_body.propagate(lanes, (times - middle_tai_ns) / 1e9)
    return orbit.states(times)[place], ((moved[:, 1:] - moved[:, :1]).mT / _STEPS)[place]


def _roughness(design: Floats, residuals: Floats) -> float:
    """Return how many times noisier whitened equations are than their sensor's usually are."""
    left = residuals @ np.linalg.svd(design)[0][:, design.shape[1] :]
    if not len(left) or chdtrc(len(left), left @ left) > _ROUGH_CHANCE:
        return 1.0
    return min(float(np.sqrt(np.mean(left**2))), _ROUGHEST)


def _tested(design: Floats, residuals: Floats, covariance: Floats) -> tuple[Miss, Floats]:
    """Return the miss of whitened equations, and the error of the orbit that they show."""
    innovation = design @ covariance @ design.T + np.eye(len(design))
    axes, sharpness, _ = np.linalg.svd(design[:, :3], full_matrices=False)
    axes = axes[:, sharpness * _COARSEST >= sharpness[0]]
    seen = residuals @ axes
    squared = float(seen @ np.linalg.solve(axes.T @ innovation @ axes, seen))
    shift = covariance @ design.T @ np.linalg.solve(innovation, residuals)
    return Miss(squared, len(seen)), shift


def _sensor_covariance(
    points: NormalPoints, by_bias: Floats, places: Ints, calibration: Calibration
) -> Floats:
    """Return B C Bᵀ + R, for each component of each normal point."""
    table, learned = points.table, {noise.key: noise for noise in calibration.noises}
    noises = [
        learned[table.sensors[sensor].id, Observable(observable)]
        for sensor, observable in zip(table.sensor, table.observable.tolist(), strict=True)
    ]
    point, axis = np.nonzero(table.components)
    white = table.sigma * points.noise_ratios(np.array([noise.ratio for noise in noises]))
    total = np.diag(white[point] ** 2)

    seconds, lead = (table.tai_ns - table.tai_ns[0]) / 1e9, np.zeros(len(table))
    for observable in np.unique(table.observable):
        own = seconds[rows := table.observable == observable]
        lead[rows] = (2 * own - own.min() - own.max()) / (np.ptp(own) or 1.0)
    series, lead, clock = table.observable[point], lead[point], by_bias[point, axis, BiasKind.TIME]
    levels = np.array([noise.levels for noise in noises])[point].T
    # What each error adds to an equation, and which equations have the same draw of it.
    for column, group in (
        (levels[Component.JITTER], np.arange(len(point))),
        (levels[Component.OFFSET], 2 * series + axis),
        (levels[Component.DRIFT] * lead, 2 * series + axis),
        (levels[Component.BEND] * (1.5 * lead**2 - 0.5), 2 * series + axis),
        (levels[Component.TIME_OFFSET] * clock, series),
        (levels[Component.TIME_JITTER] * clock, point),
        (np.nan_to_num(table.time_sigma_s[point]) * clock, point),
    ):
        total += np.outer(column, column) * (group[:, None] == group)

    gains = np.zeros((len(point), len(calibration.biases)))
    row, kind = np.nonzero(places[point] >= 0)
    gains[row, places[point][row, kind]] = by_bias[point, axis][row, kind]
    return np.asarray(total + gains @ calibration.covariance @ gains.T)
