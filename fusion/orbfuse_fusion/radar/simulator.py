"""One object's transit through the beams of a parked radar, as its receiver would record it."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, NonNegativeFloat, PositiveFloat, model_validator

from orbfuse_ccsds import OrbfuseError
from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.dynamics.trajectory import Trajectory
from orbfuse_fusion.earth.earth import Earth
from orbfuse_fusion.earth.time import parse_utc
from orbfuse_fusion.measurements.geometry import prepare
from orbfuse_fusion.measurements.model import predict
from orbfuse_fusion.measurements.table import Measurements, Observable
from orbfuse_fusion.planning.stations import Station
from orbfuse_fusion.radar.beams import unit_vectors
from orbfuse_fusion.radar.recording import read_beams
from orbfuse_fusion.section import Section
from orbfuse_fusion.simulation.object_plan import Name
from orbfuse_fusion.simulation.scenario import utc_text

_Pair = tuple[float, float]
_MOST_CELLS = 2 * 10**8


class Tone(Section):
    """Interference of constant frequency, in every beam, for all or part of the time."""

    offset_hz: float
    snr_db: float = Field(le=100)
    from_s: float = 0.0
    until_s: float = 1e9


class BeamPlan(Section):
    """The keys of a recording that describe the beams. ``grid`` is a short way to lay them out."""

    pointing_deg: _Pair
    beamwidth_deg: _Pair
    grid: tuple[Annotated[int, Field(ge=1, le=200)], Annotated[int, Field(ge=1, le=200)]] | None = (
        None
    )
    spacing_deg: tuple[PositiveFloat, PositiveFloat] | None = None
    beams_deg: tuple[_Pair, ...] | None = None
    field_deg: _Pair | None = None
    lobe_spacing_deg: _Pair | None = None
    transmitter_pointing_deg: _Pair | None = None

    @model_validator(mode="after")
    def _one_layout(self) -> Self:
        if (self.grid is None) == (self.beams_deg is None):
            raise ValueError("give either grid or beams_deg")
        return self

    def arrays(self) -> dict[str, Any]:
        """Return them as a recording holds them."""
        given = self.model_dump(exclude={"grid", "spacing_deg"}, exclude_none=True)
        if self.grid:
            cells = np.indices(self.grid).reshape(2, -1).T
            given["beams_deg"] = (cells - cells.mean(axis=0)) * (
                self.spacing_deg or self.beamwidth_deg
            )
        return {name: np.array(value) for name, value in given.items()}


class Transit(Section):
    """A scenario file. The files that it names are placed relative to it.

    Attributes:
        fluctuation_db: The amplitude of a sine by which the cross-section changes as it tumbles.
        snr_sigma_db: The scatter of each beam's gain from sample to sample.
        spectrograms: Otherwise the recording holds the SNR of each beam and the Doppler shift.
    """

    sensors: str
    receiver: Name
    orbit: str
    object: Name | None = None
    start: Annotated[str, BeforeValidator(utc_text)]
    duration_s: float = Field(gt=0, le=86_400)
    step_s: float = Field(default=0.1, ge=1e-3, le=60)
    seed: int = Field(default=0, ge=0)
    cross_section_m2: PositiveFloat = 1.0
    fluctuation_db: NonNegativeFloat = 0.0
    fluctuation_period_s: PositiveFloat = 5.0
    snr_sigma_db: float = Field(default=0.0, ge=0, le=20)
    spectrograms: bool = True
    channels: int = Field(default=1024, ge=16)
    interference: tuple[Tone, ...] = ()
    beams: BeamPlan


@dataclass(frozen=True, slots=True, eq=False)
class Observed:
    """A recording's arrays, the ranging channel (if the radar has one), and the true peak SNR."""

    arrays: dict[str, Any]
    ranging: Measurements | None
    peak_snr_db: float


def observe_transit(
    plan: Transit,
    station: Station,
    object_id: str,
    trajectory: Trajectory,
    earth: Earth,
    random: np.random.Generator,
) -> Observed:
    """Simulate the transit through the measurement model, with the noise of the sensors file."""
    arrays, sensor = plan.beams.arrays(), station.receiver.sensor
    beams, count = read_beams(arrays, ""), math.floor(plan.duration_s / plan.step_s + 1e-9) + 1
    if count * len(beams.centres) * (plan.channels if plan.spectrograms else 8) > _MOST_CELLS:
        cause = f"The recording would have over {_MOST_CELLS:,} values"
        raise OrbfuseError("SCENARIO_TOO_LARGE", cause, "Shorten duration_s, or use fewer channels")
    seconds = plan.step_s * np.arange(count)
    tai_ns: Ints = parse_utc(plan.start) + np.rint(seconds * 1e9).astype(np.int64)
    ranging = station.table(object_id, tai_ns, Observable.RANGE, sensor.range_sigma_m or 0.0)
    true_tai_ns = prepare(ranging, earth).tai_ns
    states = trajectory.states(true_tai_ns)
    angles, ranges, rates = (
        predict(prepare(station.table(object_id, tai_ns, observable, 1.0), earth), states)
        for observable in (Observable.AZEL, Observable.RANGE, Observable.RANGE_RATE)
    )
    hz_per_m_s = -station.legs / station.wavelength_m
    doppler_hz, sight = hz_per_m_s * rates[:, 0], unit_vectors(angles)

    fixed_m, places = earth.from_gcrf("ITRF", true_tai_ns, states[:, :3]), beams.places(sight)
    sent_m = station.transmitter.local_m(fixed_m).T
    shared_db = station.snr_db(fixed_m, plan.cross_section_m2)
    shared_db += beams.envelope_db(places, sent_m, station.transmitter.sensor.beamwidth_rad)
    phases = math.tau * (seconds / plan.fluctuation_period_s + random.random())
    shared_db += plan.fluctuation_db * np.sin(phases)
    shared_db[(sight @ beams.axes[2] < 0) | (sight[:, 2] < 0) | (sent_m[:, 2] < 0)] = -999
    true_db = shared_db[:, None] + beams.beam_db(places)
    snr_db = random.normal(true_db, plan.snr_sigma_db)
    heard = snr_db.max(axis=1) > sensor.min_snr_db

    arrays |= {"receiver": station.id, "start": plan.start, "time_s": seconds}
    if plan.spectrograms:
        arrays |= _spectrograms(plan, station.needed("bandwidth_hz"), doppler_hz, snr_db, random)
    else:
        sigma_hz = abs(hz_per_m_s) * station.needed("range_rate_sigma_m_s")
        arrays["doppler_hz"] = np.where(heard, random.normal(doppler_hz, sigma_hz), np.nan)
        arrays["snr_db"] = np.where(snr_db > sensor.min_snr_db, snr_db, np.nan).T
    ranges[:, 0] = random.normal(ranges[:, 0], ranging.sigma)
    ranging = dataclasses.replace(ranging, value=ranges).take(heard)
    return Observed(
        arrays,
        ranging if sensor.range_sigma_m and heard.any() else None,
        float(true_db.max(initial=-99)),
    )


def _spectrograms(
    plan: Transit,
    channel_hz: float,
    doppler_hz: Floats,
    snr_db: Floats,
    random: np.random.Generator,
) -> dict[str, Any]:
    """Return the mean of each step's FFTs, which have no window, under a rippled bandpass.

    Each beam has its own gain. The band is centred on the carrier.
    """
    looks, channels = max(round(channel_hz * plan.step_s), 1), np.arange(plan.channels)
    offset_hz = channel_hz * (channels - plan.channels // 2)
    drift_hz = np.gradient(doppler_hz) if len(doppler_hz) > 1 else 0.0
    shares = (np.arange(looks) + 0.5) / looks - 0.5
    line = sum(
        np.sinc((offset_hz - (doppler_hz + share * drift_hz)[:, None]) / channel_hz) ** 2
        for share in shares
    )
    seconds, tones = plan.step_s * np.arange(len(doppler_hz)), np.zeros_like(line)
    for tone in plan.interference:
        shape = np.sinc((offset_hz - tone.offset_hz) / channel_hz) ** 2
        tones[(tone.from_s <= seconds) & (seconds <= tone.until_s)] += (
            10 ** (tone.snr_db / 10) * shape
        )
    bandpass = 1 + 0.3 * np.cos(math.tau * channels / plan.channels + 1)
    power = [
        random.noncentral_chisquare(
            2 * looks, 2 * (10 ** (beam[:, None] / 10) * line + looks * tones)
        )
        * (bandpass * random.uniform(0.5, 2))
        for beam in snr_db.T
    ]
    return {"offset_hz": offset_hz, "power": np.array(power, dtype=np.float32)}
