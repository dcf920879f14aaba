"""What a tracking radar does for one orbit: the study of Losacco and Schirru (2019), section 3.2.

As there, SGP4 is both the truth and the filter's model. The filter's state is not the position and
velocity at the pass, whose uncertainty bends round the orbit over thousands of kilometres, but the
error at the start, in sigmas of the prior. That stays Gaussian, and its sigma points are carried
to each pass.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.dynamics.elements import rtn_axes
from orbfuse_fusion.dynamics.sgp4 import MeanElements
from orbfuse_fusion.errors import EstimationError
from orbfuse_fusion.estimation.tle.parameters import MOTION, Sgp4Model, sense_of, to_vector
from orbfuse_fusion.measurements import model
from orbfuse_fusion.measurements.geometry import Geometry, prepare
from orbfuse_fusion.measurements.table import Observable, concatenate
from orbfuse_fusion.radar.fleet import Span
from orbfuse_fusion.radar.passes import Search
from orbfuse_fusion.radar.settings import StudySettings
from orbfuse_fusion.radar.stations import Station

# What each case of the study measures.
CASES = {
    "free": (),
    "doppler": (Observable.RANGE_RATE,),
    "range_doppler": (Observable.RANGE, Observable.RANGE_RATE),
}
_SPREAD = math.sqrt(6)
_POINTS = _SPREAD * np.vstack([np.zeros(6), np.eye(6), -np.eye(6)])
_SCAN_SIGMAS = np.linspace(-4, 4, 65)


@dataclass(frozen=True, slots=True)
class Outcome:
    """An orbit at the end of the study.

    Attributes:
        sizes: The error and the sigma of the position (m), then of the velocity (m/s).
        distance: The squared Mahalanobis distance of the truth, of six degrees of freedom.
    """

    sizes: Floats
    distance: float


def heard_s(search: Search, target: int, seconds: Floats, lead_s: float) -> Floats:
    """Return the times of a track at which the echo is heard, with the antennas ahead of it."""
    station, objects = search.station, np.full(len(seconds), target)
    if not station.has_link_budget:
        return seconds
    true, aimed = (search.fleet.states(objects, seconds + s)[:, :3] for s in (0.0, lead_s))
    snr_db = search.snr_db(true, objects)
    for mount in (station.receiver, station.transmitter):
        sight, axis = true - mount.position_m, aimed - mount.position_m
        across = np.linalg.norm(np.cross(sight, axis), axis=1)
        snr_db += mount.gain_db(np.arctan2(across, np.vecdot(sight, axis)))
    return seconds[snr_db >= station.receiver.sensor.min_snr_db]


def refine_in_study(
    elements: MeanElements,
    tracks: Sequence[tuple[Station, Ints]],
    span: Span,
    settings: StudySettings,
    random: np.random.Generator,
) -> dict[str, Outcome]:
    """Draw a prior and the measurements of some tracks, and return how each case ends."""
    sense = sense_of(elements.inclination_rad)
    ends = Sgp4Model(
        elements.epoch_tai_ns, sense, span.tai_ns(np.array([0, span.length_s])), span.earth
    )
    vector = to_vector(elements, sense)
    sigmas = np.array([*settings.position_sigma_m, *settings.velocity_sigma_m_s])
    bounds = np.array([*settings.position_error_m, *settings.velocity_error_m_s])
    truth = random.uniform(-bounds, bounds) / sigmas
    to_state = np.kron(np.eye(2), rtn_axes(ends.states(vector)[0]).T) * sigmas
    by_error = np.zeros((len(vector), 6))
    by_error[MOTION:] = np.linalg.solve(ends.partials(vector)[0, :, MOTION:], to_state)

    def fly(sgp4: Sgp4Model, points: Floats) -> Floats:
        vectors = vector + (points - truth) @ by_error.T
        return np.stack([sgp4.states(one) for one in vectors], axis=1)

    beliefs = {case: (np.zeros(6), np.eye(6)) for case in CASES}
    for station, tai_ns in tracks:
        sensor = station.receiver.sensor
        noises = (sensor.range_sigma_m, sensor.range_rate_sigma_m_s)
        table = concatenate(
            [
                station.table("", tai_ns, observable, sigma)
                for observable, sigma in zip(CASES["range_doppler"], noises, strict=True)
                if sigma
            ]
        )
        geometry = prepare(table, span.earth)
        exact = model.predict(geometry, ends.at(geometry.tai_ns).states(vector))
        exact[:, 0] += random.normal(0, table.sigma)
        geometry = prepare(dataclasses.replace(table, value=exact), span.earth)
        for case, observables in CASES.items():
            if (rows := np.isin(table.observable, observables)).any():
                flight = partial(fly, ends.at(geometry.tai_ns[rows]))
                misses = partial(_misses, geometry.take(rows), table.sigma[rows], flight)
                beliefs[case] = _update(*beliefs[case], misses)
    return {case: _outcome(*belief, truth, partial(fly, ends)) for case, belief in beliefs.items()}


def _misses(
    geometry: Geometry, sigma: Floats, flight: Callable[[Floats], Floats], points: Floats
) -> Floats:
    return np.asarray(model.residuals(geometry, flight(points))[..., 0] / sigma[:, None])


def _update(
    mean: Floats, root: Floats, misses: Callable[[Floats], Floats]
) -> tuple[Floats, Floats]:
    """Return the mean and the covariance's root after a pass, by an iterated unscented update.

    The sigma points are drawn anew about each estimate. The first
    estimate comes from a scan along the axis that the pass sees best: the object's timing.

    Args:
        misses: Takes points (k, 6) to the residuals in sigmas, shape (n, k).
    """

    def slopes(centre: Floats, spread: Floats) -> tuple[Floats, Floats]:
        images = misses(mean + (centre + _POINTS @ spread.T) @ root.T)
        if not np.isfinite(images).all():
            raise _lost()
        return images[:, 0], (images[:, 7:] - images[:, 1:7]) / (2 * _SPREAD) @ np.linalg.inv(
            spread
        )

    def best(candidates: Floats) -> Floats:
        costs = np.sum(misses(mean + candidates @ root.T) ** 2, axis=0) + np.sum(
            candidates**2, axis=1
        )
        return np.asarray(candidates[np.nan_to_num(costs, nan=np.inf).argmin()])

    spread = 1e-4 * np.eye(6)
    axis = np.linalg.svd(slopes(np.zeros(6), spread)[1], full_matrices=False)[2][0]
    centre = best(_SCAN_SIGMAS[:, None] * axis)
    for _ in range(30):
        miss, slope = slopes(centre, spread)
        spread = np.linalg.inv(np.linalg.qr(np.vstack([slope, np.eye(6)]), mode="r"))
        gain = spread.T @ (slope.T @ miss - centre)
        if gain @ gain < 0.01:
            break
        centre = best(centre + np.outer([1, 0.3, 0.1], spread @ gain))
    return mean + root @ centre, root @ spread


def _outcome(mean: Floats, root: Floats, truth: Floats, fly: Callable[[Floats], Floats]) -> Outcome:
    """Carry a belief to the end by the unscented transform; the estimate is its central point."""
    states = fly(np.vstack([truth, mean + _POINTS @ root.T]))[-1]
    if not np.isfinite(states).all():
        raise _lost()
    errors = np.linalg.norm((states[1] - states[0]).reshape(2, 3), axis=1)
    variances = np.mean((states[2:] - states[1]) ** 2, axis=0).reshape(2, 3).sum(axis=1)
    distance = np.sum(np.linalg.solve(root, truth - mean) ** 2)
    return Outcome(np.column_stack([errors, np.sqrt(variances)]).ravel(), float(distance))


def _lost() -> EstimationError:
    cause = "Within its uncertainty the orbit decays"
    return EstimationError("ORBIT_DECAYED", cause, "Shorten the span")
