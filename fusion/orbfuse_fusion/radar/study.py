"""One object of a tracking radar's study, after Losacco and Schirru (2019), section 3.2.

This is the truth, and what the radar would hear of it. The estimators are the commands' own.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from orbfuse_fusion.arrays import Bools, Floats, Ints
from orbfuse_fusion.dynamics.body import Body
from orbfuse_fusion.dynamics.elements import from_equinoctial, rtn_axes, to_equinoctial
from orbfuse_fusion.dynamics.environment import Environment
from orbfuse_fusion.dynamics.propagator import DRAG, PropagatedTrajectory
from orbfuse_fusion.earth.earth import Earth
from orbfuse_fusion.measurements import model
from orbfuse_fusion.measurements.geometry import prepare
from orbfuse_fusion.measurements.table import Measurements, Observable
from orbfuse_fusion.planning.stations import Station
from orbfuse_fusion.radar.settings import StudySettings

_NUDGE = 1e-3


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Track:
    """A stretch in which a radar looks at the object.

    Attributes:
        states: The truth in GCRF, shape (n, 6).
        lead_s: By which the antennas run ahead of the orbit that they follow.
    """

    station: Station
    tai_ns: Ints
    states: Floats
    lead_s: float

    def heard(self, followed: Floats, cross_section_m2: float, earth: Earth) -> Bools:
        """Tell when the echo is heard, with the antennas on other GCRF states, shape (n, 6)."""
        aimed = followed[:, :3] + self.lead_s * followed[:, 3:]
        true, aimed = (earth.from_gcrf("ITRF", self.tai_ns, x) for x in (self.states[:, :3], aimed))
        station, loss_db, up = self.station, np.zeros(len(true)), np.ones(len(true), np.bool_)
        for mount in (station.receiver, station.transmitter):
            sight, axis = true - mount.position_m, aimed - mount.position_m
            across = np.linalg.norm(np.cross(sight, axis), axis=1)
            loss_db -= mount.gain_db(np.arctan2(across, np.vecdot(sight, axis)))
            up &= sight @ mount.axes[2] > np.sin(mount.mask_rad) * np.linalg.norm(sight, axis=1)
        if not station.has_link_budget:
            return np.asarray(up & (loss_db <= 6))  # Half power, going and coming.
        snr_db = station.snr_db(true, cross_section_m2) - loss_db
        return np.asarray(up & (snr_db >= station.receiver.sensor.min_snr_db))

    def measured(
        self,
        label: str,
        observable: Observable,
        sigma: float,
        earth: Earth,
        random: np.random.Generator,
    ) -> Measurements:
        """Return one observable at all the times, with white noise."""
        table = self.station.table(label, self.tai_ns, observable, sigma)
        geometry = prepare(table, earth)
        late_s = (geometry.tai_ns - self.tai_ns)[:, None] / 1e9
        states = self.states + np.hstack([late_s * self.states[:, 3:], np.zeros((len(late_s), 3))])
        values = model.predict(geometry, states)
        noise = random.normal(0, sigma, values.shape) * table.components
        if observable == Observable.AZEL:
            noise[:, 0] /= np.cos(values[:, 1])
        return dataclasses.replace(table, value=values + noise)


@dataclass(frozen=True, slots=True)
class Outcome:
    """An orbit at the end of the study.

    Attributes:
        sizes: The error and the sigma of the position (m), then of the velocity (m/s).
        distance: The squared Mahalanobis distance of the true position.
        tracks: How many were heard.
    """

    sizes: Floats
    distance: float
    tracks: int = 0


def drawn_orbits(
    environment: Environment,
    start_tai_ns: int,
    state: Floats,
    body: Body,
    settings: StudySettings,
    random: np.random.Generator,
) -> tuple[PropagatedTrajectory, PropagatedTrajectory, Floats]:
    """Return the truth, a prior that is off, and the covariance that the prior claims."""
    sigmas = np.array([*settings.position_sigma_m, *settings.velocity_sigma_m_s])
    bounds = np.array([*settings.position_error_m, *settings.velocity_error_m_s])
    axes = np.kron(np.eye(2), rtn_axes(state).T)
    drag = body.drag_or_default_m2_kg * np.exp(random.normal(0, settings.drag_error_percent / 100))
    return (
        PropagatedTrajectory(
            environment, start_tai_ns, state, dataclasses.replace(body, drag_m2_kg=drag)
        ),
        PropagatedTrajectory(
            environment, start_tai_ns, state + axes @ random.uniform(-bounds, bounds), body
        ),
        axes * sigmas**2 @ axes.T,
    )


def untracked(
    prior: PropagatedTrajectory, covariance: Floats, tai_ns: int, settings: StudySettings
) -> tuple[Floats, Floats]:
    """Return a prior's state and covariance at another time, with the error of its drag."""
    moves = _NUDGE * np.vstack([np.zeros(6), np.linalg.cholesky(covariance).T, np.zeros(6)])
    propagator = prior.propagator([tai_ns])
    parameters = propagator.parameters(len(moves))
    parameters[-1, DRAG] *= 1 + _NUDGE * settings.drag_error_percent / 100
    (lanes,) = propagator.propagate(prior.epoch_tai_ns, prior.state + moves, [tai_ns], parameters)
    root = (lanes[1:] - lanes[0]) / _NUDGE
    return lanes[0], root.T @ root


def outcome(state: Floats, covariance: Floats, truth: Floats, tracks: int = 0) -> Outcome:
    """Judge an estimate. A long error bends round the orbit, so it is straightened first."""
    errors = np.linalg.norm((state - truth).reshape(2, 3), axis=1)
    sigmas = np.sqrt(covariance.diagonal().reshape(2, 3).sum(axis=1))
    elements = to_equinoctial(state)
    apart = to_equinoctial(truth) - elements
    apart[5] = (apart[5] + np.pi) % (2 * np.pi) - np.pi
    ahead, behind = from_equinoctial(elements + np.outer([_NUDGE, -_NUDGE], apart))[:, :3]
    straight_m = (ahead - behind) / (2 * _NUDGE)
    distance = straight_m @ np.linalg.solve(covariance[:3, :3], straight_m)
    return Outcome(np.column_stack([errors, sigmas]).ravel(), float(distance), tracks)


def tracks_of(
    truth: PropagatedTrajectory,
    looks: Sequence[tuple[Station, Ints]],
    settings: StudySettings,
    random: np.random.Generator,
) -> list[Track]:
    """Return the truth at the times of some looks, each with its own error of timing."""
    states = truth.states(np.concatenate([tai_ns for _, tai_ns in looks]))
    parts = np.split(states, np.cumsum([len(tai_ns) for _, tai_ns in looks])[:-1])
    return [
        Track(
            station=station,
            tai_ns=tai_ns,
            states=part,
            lead_s=settings.timing_error_s * random.uniform(-1, 1),
        )
        for (station, tai_ns), part in zip(looks, parts, strict=True)
    ]
