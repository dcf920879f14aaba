"""How well an orbit will be known after a span, and how much a track in it would help.

This is covariance analysis on a small model, which serves to rank tracks and is never published.
The errors are six equinoctial elements that move by Kepler's law, and some random steps of the
semi-major axis, as large as makes the model grow like the orbit's own prediction.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import block_diag

from orbfuse_fusion.arrays import Floats
from orbfuse_fusion.dynamics.elements import rtn_axes
from orbfuse_fusion.earth.constants import EARTH_ROTATION_RAD_S
from orbfuse_fusion.estimation.default_uncertainty import offset_covariance
from orbfuse_fusion.estimation.equinoctial import ALONG, AXIS, Equinoctial
from orbfuse_fusion.estimation.inputs import Prior
from orbfuse_fusion.estimation.problem.calibration import Calibration
from orbfuse_fusion.estimation.problem.noise import Component
from orbfuse_fusion.estimation.problem.settings import FilterSettings
from orbfuse_fusion.estimation.results import OrbitEstimate
from orbfuse_fusion.measurements.observables import OBSERVABLES
from orbfuse_fusion.measurements.sensors import ARCSECOND_RAD, BiasKind
from orbfuse_fusion.measurements.table import Measurements, Observable, SignalPath
from orbfuse_fusion.planning.fleet import Span
from orbfuse_fusion.planning.passes import Search
from orbfuse_fusion.planning.stations import Station

_DAY_S = 86_400.0
# The position is judged at these times after the span.
_HORIZONS_S = np.array([0.0, 0.5, 1.0]) * _DAY_S
# The mean square of the displacement that a unit of each element causes in a revolution.
_DISPLACEMENTS = np.array([1.0, 2.5, 2.5, 0.5, 0.5, 1.0])
_STEPS_BEFORE, _STEPS_WITHIN = 2, 6
# A track stands as three points, each the mean of so many measurements.
_POINTS, _MEASUREMENTS_A_POINT = np.array([0.0, 0.5, 1.0]), 3
_NUDGE_M = 1.0
# What a station is taken to measure, and how well, if it has neither said nor shown.
_USUAL = {
    "laser": (Observable.RANGE, 0.1),
    "radar": (Observable.RANGE, 50.0),
    "telescope": (Observable.RADEC, 10 * ARCSECOND_RAD),
    "site": (Observable.RADEC, 10 * ARCSECOND_RAD),
}


@dataclass(frozen=True, slots=True)
class Accuracy:
    """What a station measures, and how well, in SI units.

    Attributes:
        errors: By observable, the sigma of a point and that of what is common to a track.
        clock_s: The sigma of a track's time.
    """

    errors: dict[Observable, tuple[float, float]]
    clock_s: float

    @classmethod
    def of(cls, station: Station, calibration: Calibration) -> Self:
        """Return what has been learned of a station, or else what it declares."""
        if not any(noise.sensor == station.id for noise in calibration.noises):
            calibration = _declared(station)

        def bias_sigma(kind: BiasKind) -> float:
            return float(calibration.sigmas[calibration.places(station.id, kind)[-1:]].sum())

        noises = [noise for noise in calibration.noises if noise.sensor == station.id]
        errors = {
            noise.observable: (
                math.hypot(
                    noise.declared * noise.ratio / math.sqrt(_MEASUREMENTS_A_POINT),
                    noise.levels[Component.JITTER],
                    noise.levels[Component.DRIFT],
                ),
                math.hypot(
                    noise.levels[Component.OFFSET],
                    bias_sigma(OBSERVABLES[noise.observable].biases[-1]),
                ),
            )
            for noise in noises
        }
        late_s = max(noise.levels[Component.TIME_OFFSET] for noise in noises)
        return cls(errors, math.hypot(late_s, bias_sigma(BiasKind.TIME)))


def _declared(station: Station) -> Calibration:
    sensor = station.receiver.sensor
    given = {
        Observable.RADEC: sensor.angle_sigma_rad,
        Observable.RANGE: sensor.range_sigma_m,
        Observable.RANGE_RATE: sensor.range_rate_sigma_m_s,
    }
    sigmas = {kind: sigma for kind, sigma in given.items() if sigma} or dict([_USUAL[station.kind]])
    table = Measurements.build(
        object_ids=[""],
        sensors=[sensor],
        tai_ns=[0] * len(sigmas),
        observable=list(sigmas),
        sigma=list(sigmas.values()),
        path=SignalPath.TWO_WAY,
        wavelength_m=sensor.wavelength_m or np.nan,
    )
    return Calibration.declared(table, (), FilterSettings())


class Forecast:
    """One object's errors over a span, which shrink as tracks are added.

    Args:
        time_s: When the state and the covariance hold, from the start of the span.
        covariance: Of the elements, shape (6, 6).
        walk_m2_s: How fast the variance of the semi-major axis grows.
    """

    def __init__(
        self, elements: Equinoctial, time_s: float, covariance: Floats, walk_m2_s: float, span: Span
    ) -> None:
        self._elements, self._time_s = elements, time_s
        self._drift = -1.5 * elements.rate_rad_s
        before = np.linspace(time_s, 0, _STEPS_BEFORE, endpoint=False)
        edges = np.append(before, np.linspace(0, span.length_s, _STEPS_WITHIN + 1)).clip(min=time_s)
        self._steps_s = (edges[1:] + edges[:-1]) / 2
        self._covariance = block_diag(covariance, np.diag(walk_m2_s * np.diff(edges)))
        later = self._carried(span.length_s + _HORIZONS_S)
        self._weights = np.mean(later.mT * _DISPLACEMENTS @ later, axis=0)
        self._floor_m2 = walk_m2_s * self._drift**2 * np.mean(_HORIZONS_S**3) / 3

    @classmethod
    def of_estimate(cls, orbit: OrbitEstimate, span: Span) -> Self:
        """Start from a published covariance."""

        def at(row: int) -> tuple[Equinoctial, Floats]:
            elements = Equinoctial(orbit.states[row])
            inverse = np.linalg.inv(elements.jacobian())
            return elements, inverse @ orbit.covariances[row] @ inverse.T

        first = orbit.epoch_index
        last = int(np.flatnonzero(np.isfinite(orbit.covariances[:, 0, 0]))[-1])
        (elements, early), (_, late) = at(first), at(last)
        reach_s, walk_m2_s = np.array(orbit.tai_ns[last] - orbit.tai_ns[first]) / 1e9, 0.0
        if reach_s > 0:
            added_m2 = late[ALONG, ALONG] - elements.along_track_sigma_m(early, reach_s) ** 2
            walk_m2_s = max(3 * added_m2 / (1.5 * elements.rate_rad_s) ** 2 / reach_s**3, 0.0)
        row = int(np.clip(np.searchsorted(orbit.tai_ns, span.start_tai_ns), first, last))
        elements, covariance = at(row)
        time_s = (int(orbit.tai_ns[row]) - span.start_tai_ns) / 1e9
        return cls(elements, time_s, covariance, walk_m2_s, span)

    @classmethod
    def of_prior(cls, prior: Prior, state: Floats, span: Span) -> Self:
        """Start from what is usual for a prior's class and age, given its state at the start."""
        elements, reach_s = Equinoctial(state), span.length_s + _DAY_S
        ends = span.tai_ns(np.array([0.0, reach_s])).tolist()
        early, late = (offset_covariance(prior, elements, tai_ns) for tai_ns in ends)
        # Only the error of the mean size makes it drift, and not that of the osculating size.
        added_m2 = abs(late[ALONG, ALONG] - early[ALONG, ALONG])
        early[AXIS, AXIS] = added_m2 / (1.5 * elements.rate_rad_s * reach_s) ** 2
        return cls(elements, 0.0, early, 0.0, span)

    @property
    def sigma_m(self) -> float:
        """The root mean square error of the position over the day after the span."""
        return math.sqrt(max(np.sum(self._weights * self._covariance), 0.0) + self._floor_m2)

    def along_track_sigma_rad(self, seconds: float) -> float:
        """Return the sigma along the track, as an angle at the Earth's centre."""
        along = self._carried(np.array([seconds]))[0, ALONG]
        return math.sqrt(abs(along @ self._covariance @ along)) / self._elements.length_m

    def equations(
        self, search: Search, accuracy: Accuracy, target: int, start_s: Floats, end_s: Floats
    ) -> Floats:
        """Return the whitened equations of some tracks of this object, (tracks, rows, errors)."""
        seconds = (start_s[:, None] + np.outer(end_s - start_s, _POINTS)).ravel()
        states = search.fleet.states(np.full(len(seconds), target), seconds)
        inertial = states.copy()
        inertial[:, 3:] += np.cross([0, 0, EARTH_ROTATION_RAD_S], states[:, :3])
        # The last column is what an error of the clock does.
        moves = rtn_axes(inertial).mT @ self._local_partials(seconds)
        moves = np.dstack([moves, states[:, 3:] * accuracy.clock_s])
        station, shape = search.station, (len(start_s), len(_POINTS), -1)
        sights = [states[:, :3] - mount.position_m for mount in station.mounts]
        ranges_m = [np.linalg.norm(sight, axis=1, keepdims=True) for sight in sights]
        outward = [sight / range_m for sight, range_m in zip(sights, ranges_m, strict=True)]
        by_range = np.vecmat(np.sum(outward, axis=0), moves).reshape(shape)
        across = rtn_axes(np.hstack([outward[0], inertial[:, 3:]]))[:, 1:]
        by_angles = across @ moves / ranges_m[0][:, None]
        series = {
            "angle": [by_angles[:, axis].reshape(shape) for axis in range(2)],
            "range": [by_range],
            "range_rate": [np.diff(by_range, axis=1) * 2 / (end_s - start_s)[:, None, None]],
        }
        rows, blocks = [], []
        for observable, (white, common) in accuracy.errors.items():
            for own in series[OBSERVABLES[observable].stem]:
                rows.append(own / white)
                blocks.append(np.eye(own.shape[1]) + (common / white) ** 2)
        design = np.nan_to_num(np.hstack(rows))
        noise = block_diag(*blocks) + design[..., -1:] * design[..., -1:].mT
        return np.asarray(np.linalg.solve(np.linalg.cholesky(noise), design[..., :-1]))

    def gains_m(self, equations: Floats) -> Floats:
        """Return by how much each of some tracks would lower `sigma_m`."""
        roots, sigma_m = self._gain_roots(equations), self.sigma_m
        saved_m2 = np.sum(roots @ self._weights * roots, axis=(1, 2))
        return np.asarray(sigma_m - np.sqrt(np.maximum(sigma_m**2 - saved_m2, 0.0)))

    def add(self, equations: Floats) -> None:
        """Take in one track."""
        root = self._gain_roots(equations)[0]
        self._covariance = self._covariance - root.T @ root

    def _gain_roots(self, equations: Floats) -> Floats:
        """Return Wᵀ = S^(-1/2) H P, by which the Kalman update is P -= W Wᵀ."""
        crossed = equations @ self._covariance
        values, axes = np.linalg.eigh(crossed @ equations.mT)
        return np.asarray(axes.mT @ crossed / np.sqrt(1 + np.abs(values))[..., None])

    def _carried(self, seconds: Floats) -> Floats:
        """Return the elements at some times by the errors, shape (n, 6, errors)."""
        since_s = seconds[:, None] - self._steps_s
        found = np.tile(np.eye(6, 6 + len(self._steps_s)), (len(seconds), 1, 1))
        found[:, AXIS, 6:] = since_s > 0
        found[:, ALONG, 6:] = self._drift * since_s.clip(min=0)
        found[:, ALONG, AXIS] = self._drift * (seconds - self._time_s)
        return found

    def _local_partials(self, seconds: Floats) -> Floats:
        """Return the radial, along-track and cross-track position by the errors, (n, 3, errors)."""
        elements = self._elements
        offsets_m = np.tile(_NUDGE_M * np.eye(7, 6, -1), (len(seconds), 1, 1))
        if elements.is_elliptic:
            turned = elements.rate_rad_s * (seconds - self._time_s) % math.tau
            offsets_m[..., ALONG] += elements.length_m * turned[:, None]
        states = elements.states(offsets_m)
        by_elements = (states[:, 1:, :3] - states[:, :1, :3]).mT / _NUDGE_M
        return np.asarray(rtn_axes(states[:, 0]) @ by_elements @ self._carried(seconds))
