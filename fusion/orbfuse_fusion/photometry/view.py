"""How an object is lit and seen, and what that does to its brightness."""

import math
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from orbfuse_fusion.arrays import Bools, Floats, Ints
from orbfuse_fusion.dynamics.trajectory import Trajectory
from orbfuse_fusion.earth.bodies import sun_position_m
from orbfuse_fusion.earth.constants import EARTH_RADIUS_M, SPEED_OF_LIGHT_M_S
from orbfuse_fusion.earth.earth import Earth
from orbfuse_fusion.measurements.geometry import prepare
from orbfuse_fusion.measurements.sensors import Sensor
from orbfuse_fusion.measurements.table import Measurements, Observable, SignalPath

STANDARD_RANGE_M = 1e6
# Light that passes lower than this is dimmed by the air, or is part of the Sun's disc only.
_GRAZING_M, _SUN_RADIUS_RAD = 30e3, 0.0047


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class View:
    """Columns of shape (n,); directions are GCRF unit vectors from the object, shape (n, 3).

    Attributes:
        tai_ns: When the light left the object.
        lit_range_m: From the transmitter, which is the site itself unless another is given.
        sunlit: Clear of the Earth's shadow and its fringe.
    """

    tai_ns: Ints
    to_site: Floats
    to_sun: Floats
    range_m: Floats
    lit_range_m: Floats
    elevation_rad: Floats
    sunlit: Bools

    def take(self, rows: Ints | Bools | slice) -> Self:
        """Return some rows."""
        return type(self)(**{f.name: getattr(self, f.name)[rows] for f in fields(self)})

    @property
    def seconds(self) -> Floats:
        """The times from the first."""
        return np.asarray((self.tai_ns - self.tai_ns[0]) / 1e9)

    @property
    def phase_rad(self) -> Floats:
        """The angle at the object between the Sun and the site."""
        return np.asarray(np.arccos(np.vecdot(self.to_site, self.to_sun).clip(-1, 1)))

    @property
    def air_mass(self) -> Floats:
        """Relative to the zenith, by Kasten and Young (1989)."""
        elevation = np.maximum(self.elevation_rad, 0)
        low = 0.50572 * (np.degrees(elevation) + 6.07995) ** -1.6364
        return np.asarray(1 / (np.sin(elevation) + low))

    def dimming_mag(self, extinction_mag: float) -> Floats:
        """Return how much fainter the object looks than from 1,000 km with no air."""
        spreading = 5 * np.log10(self.range_m / STANDARD_RANGE_M)
        return np.asarray(spreading + extinction_mag * self.air_mass)

    def phase_mag(self) -> Floats:
        """Return how much fainter a matt sphere looks than at a phase angle of 90 degrees."""
        phase = np.minimum(self.phase_rad, math.radians(160))
        return np.asarray(-2.5 * np.log10(np.sin(phase) + (math.pi - phase) * np.cos(phase)))


def view_of(
    trajectory: Trajectory, tags_ns: Ints, earth: Earth, site: Sensor, sender: Sensor | None = None
) -> View:
    """Return the view at a site's time tags."""
    table = Measurements.build(
        object_ids=[""],
        sensors=[site, sender or site],
        tai_ns=tags_ns,
        observable=Observable.RADEC,
        sigma=1,
        path=SignalPath.BISTATIC if sender else SignalPath.DOWNLINK,
        transmitter=1 if sender else -1,
    )
    sites = prepare(table, earth)
    states = trajectory.states(sites.tai_ns)
    light_s = np.linalg.norm(sites.site_m - states[:, :3], axis=1) / SPEED_OF_LIGHT_M_S
    position_m = states[:, :3] - light_s[:, None] * states[:, 3:]
    to_site, to_sun = sites.site_m - position_m, sun_position_m(sites.tai_ns) - position_m
    range_m = np.linalg.norm(to_site, axis=1)
    to_sun /= np.linalg.norm(to_sun, axis=1, keepdims=True)
    behind_m = np.maximum(-np.vecdot(position_m, to_sun), 0)
    passing_m = np.linalg.norm(position_m + behind_m[:, None] * to_sun, axis=1)
    return View(
        tai_ns=sites.tai_ns - np.rint(light_s * 1e9).astype(np.int64),
        to_site=to_site / range_m[:, None],
        to_sun=to_sun,
        range_m=range_m,
        lit_range_m=np.linalg.norm(sites.transmitter_m - position_m, axis=1),
        elevation_rad=np.arcsin((-np.vecdot(to_site, sites.up) / range_m).clip(-1, 1)),
        sunlit=passing_m > EARTH_RADIUS_M + _GRAZING_M + _SUN_RADIUS_RAD * behind_m,
    )
