"""One object of the radar study, through the ``fuse`` and ``iod`` jobs."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from orbfuse_ccsds import Message, OrbfuseError
from orbfuse_fusion.arrays import Bools, Floats, Ints
from orbfuse_fusion.dynamics.body import Body
from orbfuse_fusion.dynamics.environment import Environment
from orbfuse_fusion.dynamics.propagator import PropagatedTrajectory
from orbfuse_fusion.dynamics.trajectory import Trajectory
from orbfuse_fusion.earth.time import SECOND_NS
from orbfuse_fusion.estimation.inputs import Identity
from orbfuse_fusion.estimation.results import OrbitEstimate
from orbfuse_fusion.exchange.orbit_messages import as_ephemeris, to_opm
from orbfuse_fusion.exchange.tracking_messages import to_tdm
from orbfuse_fusion.jobs.fuse import fuse
from orbfuse_fusion.jobs.inputs import JobInputs, assemble
from orbfuse_fusion.jobs.iod import iod
from orbfuse_fusion.jobs.settings import Settings
from orbfuse_fusion.measurements.table import Measurements, Observable
from orbfuse_fusion.planning.stations import Station
from orbfuse_fusion.radar import study
from orbfuse_fusion.radar.study import Outcome, Track

_NAME = "STUDIED"
# The times after a discovery at which its orbit's error is looked at: ten seconds to a day.
_AFTER_S = np.geomspace(10, 86_400, 80)


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Subject:
    """An object, and when the radars look at it.

    Attributes:
        state: GCRF, at the start of the span.
        looks: Its scheduled tracks, in order of time.
        next_pass: The first pass after the first of them, scheduled or not.
        seed: Of all that is drawn for it.
    """

    state: Floats
    body: Body
    cross_section_m2: float
    span_tai_ns: tuple[int, int]
    looks: Sequence[tuple[Station, Ints]]
    next_pass: tuple[Station, Ints] | None
    seed: tuple[int, int]
    settings: Settings
    environment: Environment


@dataclass(frozen=True, slots=True, kw_only=True)
class Revisit:
    """What an orbit from one short track is good for, had the object been unknown.

    Attributes:
        in_beam_s: How long its error stays within half the beam's width, at that track's range.
        wait_s: Until the next pass. This and the next two are NaN if there is none.
        late_s: The size of the error of timing in that pass.
        heard: One if a beam that follows the orbit hears the object then, else zero.
    """

    in_beam_s: float
    wait_s: float = math.nan
    late_s: float = math.nan
    heard: float = math.nan


@dataclass(frozen=True, slots=True)
class Studied:
    """How each case ends, and the revisit if an orbit came of the first track."""

    cases: dict[str, Outcome]
    revisit: Revisit | None


def study_object(subject: Subject) -> Studied:
    """Draw a truth, a prior and the measurements, and run every case."""
    return _Run(subject).studied()


class _Run:
    def __init__(self, subject: Subject) -> None:
        self._subject, self._earth = subject, subject.environment.earth
        self._random, own = np.random.default_rng(subject.seed), subject.settings.study
        (start, self._end), environment = subject.span_tai_ns, subject.environment
        self._truth, self._prior, covariance = study.drawn_orbits(
            environment, start, subject.state, subject.body, own, self._random
        )
        self._true_end = self._truth.states([self._end])[0]
        ending = study.untracked(self._prior, covariance, self._end, own)
        self._free = study.outcome(*ending, self._true_end)
        claimed = OrbitEstimate(
            tai_ns=np.array([start]),
            states=self._prior.state[None],
            covariances=covariance[None],
            epoch_index=0,
            body=subject.body,
        )
        self._opm = to_opm(Identity(id=_NAME, name=_NAME), claimed, self._earth)
        self._tracks = study.tracks_of(self._truth, subject.looks, own, self._random)
        self._measured = [self._radial(track) for track in self._tracks]

    def studied(self) -> Studied:
        on_truth = [self._heard(track, track.states) for track in self._tracks]
        cases = {"free": self._free, "doppler": self._fused(on_truth, ranges=False)[0]}
        if any(len(tables) > 1 for tables in self._measured):
            cases["range_doppler"] = self._fused(on_truth)[0]
        cases["predicted"] = self._following_the_estimate()
        return Studied(cases, self._revisit(on_truth[0]))

    def _radial(self, track: Track) -> list[Measurements]:
        """Return a track's range rates, then its ranges if the radar has any."""
        sensor = track.station.receiver.sensor
        sigmas = {
            Observable.RANGE_RATE: sensor.range_rate_sigma_m_s,
            Observable.RANGE: sensor.range_sigma_m,
        }
        return [
            track.measured(_NAME, observable, sigma, self._earth, self._random)
            for observable, sigma in sigmas.items()
            if sigma
        ]

    def _heard(self, track: Track, followed: Floats) -> Bools:
        return track.heard(followed, self._subject.cross_section_m2, self._earth)

    def _following_the_estimate(self) -> Outcome:
        """Point each track by what is known before it, so that the beam can miss."""
        heard, found = list[Bools](), self._free
        orbit: Trajectory = self._prior
        for track in self._tracks:
            heard.append(self._heard(track, orbit.states(track.tai_ns)))
            if heard[-1].any():
                found, orbit = self._fused(heard)
        return found

    def _fused(self, heard: Sequence[Bools], ranges: bool = True) -> tuple[Outcome, Trajectory]:
        """Fuse what was heard of the first tracks. With no result, the prior stands."""
        tables = [
            table.take(rows)
            for measured, rows in zip(self._measured, heard, strict=False)
            for table in measured[: None if ranges else 1]
            if rows.any()
        ]
        if not tables:
            return self._free, self._prior
        count, settings = sum(bool(rows.any()) for rows in heard), self._subject.settings
        # The first track may be the last that the filter accepts.
        hours = (self._end - int(tables[0].tai_ns[0])) / 3.6e12 + 0.5
        ahead = settings.filter.model_copy(update={"prediction_hours": hours})
        settings = settings.model_copy(update={"filter": ahead, "objects": {}})
        found = fuse(self._inputs(tables, [self._opm], settings), settings).objects[_NAME]
        if found.orbit is None or found.status == "kept_prior":
            return dataclasses.replace(self._free, tracks=count), self._prior
        orbit, end = as_ephemeris(found.orbit), np.array([self._end])
        ending = orbit.states(end)[0], orbit.covariances(end)[0]
        return study.outcome(*ending, self._true_end, count), orbit

    def _inputs(
        self, tables: Sequence[Measurements], priors: Sequence[Message], settings: Settings
    ) -> JobInputs:
        # The tables are written as the whole path, which the study need not leave to be guessed.
        sensors = {
            sensor.id: dataclasses.replace(
                sensor, range_convention=sensor.range_convention or "path"
            )
            for table in tables
            for sensor in table.sensors
        }
        return assemble(
            tracking=[to_tdm(table, self._earth) for table in tables],
            priors=priors,
            sensors=list(sensors.values()),
            settings=settings,
            environment=self._subject.environment,
        )

    def _revisit(self, heard: Bools) -> Revisit | None:
        """Take the middle of the first track for a discovery, with the antenna's own angles."""
        track, subject = self._tracks[0], self._subject
        sensor = track.station.receiver.sensor
        if not sensor.beamwidth_rad or not heard.any():
            return None
        middle_ns = np.median(track.tai_ns[heard])
        rows = heard & (
            np.abs(track.tai_ns - middle_ns) <= subject.settings.study.discovery_s * 5e8
        )
        # The object is anywhere in the beam.
        sigma_rad = sensor.angle_sigma_rad or sensor.beamwidth_rad / math.sqrt(12)
        angles = track.measured(_NAME, Observable.AZEL, sigma_rad, self._earth, self._random)
        receiver = dataclasses.replace(sensor, angle_sigma_rad=sigma_rad)
        angles = dataclasses.replace(angles, sensors=(receiver, *angles.sensors[1:]))
        tables = [table.take(rows) for table in (*self._measured[0], angles)]
        try:
            first = iod(self._inputs(tables, [], subject.settings), subject.settings).objects[_NAME]
            if first.orbit is None:
                return None
            epoch, state = int(first.orbit.tai_ns[0]), first.orbit.states[0]
            orbit = PropagatedTrajectory(subject.environment, epoch, state)
            return self._lost(orbit, int(track.tai_ns[rows][-1]), track, sensor.beamwidth_rad)
        except OrbfuseError:  # Too few samples, or an orbit that meets the ground.
            return None

    def _lost(self, orbit: Trajectory, last_ns: int, track: Track, width_rad: float) -> Revisit:
        fixed_m = self._earth.from_gcrf("ITRF", track.tai_ns, track.states[:, :3])
        reach_m = width_rad / 2 * track.station.receiver.range_m(fixed_m).min()
        times = last_ns + np.rint(_AFTER_S * SECOND_NS).astype(np.int64)
        errors_m = np.linalg.norm((orbit.states(times) - self._truth.states(times))[:, :3], axis=1)
        in_beam_s = float(_AFTER_S[np.append(errors_m[1:] > reach_m, True).argmax()])
        if (look := self._subject.next_pass) is None:
            return Revisit(in_beam_s=in_beam_s)
        (later,) = study.tracks_of(self._truth, [look], self._subject.settings.study, self._random)
        followed = orbit.states(later.tai_ns)
        position_m, velocity_m_s = later.states[0].reshape(2, 3)
        normal = np.cross(position_m, velocity_m_s)
        turned = np.cross(position_m, followed[0, :3]) @ normal / np.linalg.norm(normal)
        rate_rad_s = np.linalg.norm(normal) / (position_m @ position_m)
        return Revisit(
            in_beam_s=in_beam_s,
            wait_s=(int(later.tai_ns[0]) - last_ns) / 1e9,
            late_s=abs(math.atan2(turned, position_m @ followed[0, :3])) / float(rate_rad_s),
            heard=float(self._heard(later, followed).any()),
        )
