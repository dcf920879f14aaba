"""Sensors as those who plan their work see them: where they can point, and what they hear."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from orbfuse_ccsds.errors import OrbfuseError
from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.earth.constants import SPEED_OF_LIGHT_M_S
from orbfuse_fusion.earth.sites import east_north_up, itrf_position_m
from orbfuse_fusion.measurements.sensors import Sensor
from orbfuse_fusion.measurements.table import Measurements, Observable, SignalPath

_BOLTZMANN_J_K = 1.380649e-23
_DEFAULT_MASK_RAD = math.radians(10)


class Look(NamedTuple):
    """Where an object is from a site at an instant, without light time or refraction."""

    azimuth_rad: Floats
    elevation_rad: Floats
    range_m: Floats
    range_rate_m_s: Floats


@dataclass(frozen=True, eq=False)
class Mount:
    """An antenna or a telescope. Positions and states are Earth-fixed, shape (n, 3) or (n, 6)."""

    sensor: Sensor
    mask_rad: float

    @cached_property
    def position_m(self) -> Floats:
        """Its place."""
        site = self.sensor
        return itrf_position_m(site.latitude_rad, site.longitude_rad, site.height_m)

    @cached_property
    def axes(self) -> Floats:
        """East, north and up, as rows."""
        return east_north_up(self.sensor.latitude_rad, self.sensor.longitude_rad)

    @property
    def sector_rad(self) -> tuple[float, float]:
        """The first azimuth that it can point at, and how far it turns eastwards from there."""
        first, last = self.sensor.min_azimuth_rad or 0.0, self.sensor.max_azimuth_rad
        width = (math.tau if last is None else last) - first
        return first, width if width > 0 else width + math.tau

    def local_m(self, states: Floats) -> Floats:
        """Return east, north and up from the mount, shape (3, n)."""
        return np.asarray(self.axes @ states[:, :3].T - (self.axes @ self.position_m)[:, None])

    def range_m(self, states: Floats) -> Floats:
        """Return the distance from the mount."""
        return np.asarray(np.linalg.norm(self.local_m(states), axis=0))

    def look(self, states: Floats) -> Look:
        """Return the direction, the distance and its rate."""
        east, north, up = local = self.local_m(states)
        range_m = np.linalg.norm(local, axis=0)
        return Look(
            np.arctan2(east, north) % math.tau,
            np.arctan2(up, np.hypot(east, north)),
            range_m,
            np.vecdot(states[:, :3] - self.position_m, states[:, 3:]) / range_m,
        )

    def slew_s(self, start_rad: Floats, end_rad: Floats) -> Floats:
        """Return the time to turn between azimuths and elevations, shape (2, ...), both at once."""
        first, width = self.sector_rad
        # Measured from the middle of the sector, so that no turn crosses what lies outside it.
        start, end = (
            (azimuth - first - width / 2 + math.pi) % math.tau
            for azimuth in (start_rad[0], end_rad[0])
        )
        turn = np.abs(end - start)
        if width > math.tau - 1e-9:
            turn = np.minimum(turn, math.tau - turn)
        return np.asarray(
            np.maximum(
                turn / (self.sensor.azimuth_rate_rad_s or math.inf),
                np.abs(end_rad[1] - start_rad[1]) / (self.sensor.elevation_rate_rad_s or math.inf),
            )
        )

    def gain_db(self, off_axis_rad: Floats) -> Floats:
        """Return the gain away from the axis of a round beam, relative to the peak."""
        return lobe_db(off_axis_rad[..., None], self.sensor.beamwidth_rad or math.inf)


@dataclass(frozen=True, eq=False)
class Station:
    """A sensor with its transmitter, which is the same mount unless the radar is bistatic."""

    receiver: Mount
    transmitter: Mount

    @property
    def id(self) -> str:
        """The receiver's."""
        return self.receiver.sensor.id

    @property
    def mounts(self) -> tuple[Mount, ...]:
        """All that must point at an object, the receiver first."""
        return tuple(dict.fromkeys((self.receiver, self.transmitter)))

    @property
    def is_bistatic(self) -> bool:
        """Whether another site sends."""
        return self.transmitter is not self.receiver

    @property
    def kind(self) -> Literal["laser", "radar", "telescope", "site"]:
        """What the filled columns say that it is."""
        own = self.receiver.sensor
        radio = (own.frequency_hz, own.power_w, own.range_sigma_m, own.range_rate_sigma_m_s)
        if own.wavelength_m:
            return "laser"
        if self.is_bistatic or any(radio):
            return "radar"
        optical = own.angle_sigma_rad or own.max_sun_elevation_rad is not None
        return "telescope" if optical else "site"

    @property
    def has_link_budget(self) -> bool:
        """Whether the operator has set out to describe the radar equation."""
        return bool(self.transmitter.sensor.power_w or self.receiver.sensor.noise_temperature_k)

    @property
    def frequency_hz(self) -> float | None:
        """The carrier, if either site declares it."""
        return self.transmitter.sensor.frequency_hz or self.receiver.sensor.frequency_hz

    @property
    def wavelength_m(self) -> float:
        """The carrier's, or else a refusal."""
        return SPEED_OF_LIGHT_M_S / (self.frequency_hz or self.needed("frequency_hz", True))

    @property
    def legs(self) -> int:
        """The signal's whole path over the range of the measurement table."""
        return 1 if self.is_bistatic else 2

    def needed(self, field: str, of_transmitter: bool = False) -> float:
        """Return a value of the sensors file, or refuse to go on without it."""
        sensor = (self.transmitter if of_transmitter else self.receiver).sensor
        if (value := getattr(sensor, field)) is None:
            role = "transmitter" if of_transmitter else "receiver"
            cause = f"The {role} {sensor.id} has no {field}, which the radar needs"
            raise OrbfuseError("RADAR_INCOMPLETE", cause, "Fill it in in the sensors file")
        return float(value)

    def snr_db(self, states: Floats, cross_section_m2: ArrayLike) -> Floats:
        """Return the signal-to-noise ratio on the axes of both beams, by the radar equation."""
        sent = self.wavelength_m**2 * self.needed("power_w", True) / (4 * math.pi) ** 3
        noise_w = _BOLTZMANN_J_K * self.needed("noise_temperature_k") * self.needed("bandwidth_hz")
        gains_db = self.needed("gain_dbi", True) + self.needed("gain_dbi")
        ranges_m2 = self.receiver.range_m(states) * self.transmitter.range_m(states)
        ratio = sent * np.asarray(cross_section_m2) / (noise_w * ranges_m2**2)
        return np.asarray(gains_db + 10 * np.log10(ratio))

    def table(
        self, object_id: str, tai_ns: Ints, observable: Observable, sigma: float, **columns: Any
    ) -> Measurements:
        """Return measurements of this radar; ``columns`` as for `Measurements.build`."""
        return Measurements.build(
            object_ids=[object_id],
            sensors=[mount.sensor for mount in self.mounts],
            tai_ns=tai_ns,
            observable=observable,
            sigma=sigma,
            path=SignalPath.BISTATIC if self.is_bistatic else SignalPath.TWO_WAY,
            transmitter=1 if self.is_bistatic else -1,
            atmosphere_removed=self.receiver.sensor.atmosphere_removed,
            **columns,
        )


def lobe_db(offsets_rad: Floats, widths_rad: ArrayLike) -> Floats:
    """Return an elliptical beam's gain, relative to its peak, at offsets along the last axis.

    The widths are whole, at half power.
    """
    return np.asarray(-12 * np.sum((offsets_rad / np.asarray(widths_rad)) ** 2, axis=-1))


def stations(sensors: Sequence[Sensor], mask_rad: float | None = None) -> list[Station]:
    """Pair receivers with their transmitters. A site that only sends is no station of its own.

    Args:
        mask_rad: The lowest elevation, unless a site's own is higher.
    """
    mounts = {sensor.id.casefold(): _mount(sensor, mask_rad) for sensor in sensors}
    found = []
    for mount in mounts.values():
        name = mount.sensor.transmitter or mount.sensor.id
        if name.casefold() not in mounts:
            cause = f"The transmitter {name} of {mount.sensor.id} is not in the sensors file"
            raise OrbfuseError("TRANSMITTER_UNKNOWN", cause, "Give it a row of its own")
        found.append(Station(mount, mounts[name.casefold()]))
        if len({one.sensor.frequency_hz for one in found[-1].mounts} - {None}) > 1:
            cause = f"{mount.sensor.id} and its transmitter {name} differ in frequency_hz"
            raise OrbfuseError("FREQUENCY_AMBIGUOUS", cause, "Give it for the transmitter alone")
    senders = {station.transmitter for station in found if station.is_bistatic}
    return [one for one in found if one.receiver not in senders or receives(one.receiver.sensor)]


def station_named(sensors: Sequence[Sensor], name: str) -> Station:
    """Return the station of one receiver."""
    known = stations(sensors)
    for station in known:
        if station.id.casefold() == name.casefold():
            return station
    cause = f"The sensors file has no receiver {name}"
    remedy = f"Add its row, or use one of {', '.join(station.id for station in known[:10])}"
    raise OrbfuseError("SENSOR_UNKNOWN", cause, remedy)


def receives(sensor: Sensor) -> bool:
    """Say whether a site's row shows that it measures, whatever it may also send."""
    sigmas = (sensor.angle_sigma_rad, sensor.range_sigma_m, sensor.range_rate_sigma_m_s)
    return bool(sensor.transmitter or sensor.noise_temperature_k or any(sigmas))


def _mount(sensor: Sensor, mask_rad: float | None) -> Mount:
    given = [mask for mask in (sensor.min_elevation_rad, mask_rad) if mask is not None]
    return Mount(sensor, max(given, default=_DEFAULT_MASK_RAD))
