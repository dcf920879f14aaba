"""When a station can observe each object of a fleet."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.earth.constants import EARTH_RADIUS_M
from orbfuse_fusion.planning.fleet import Fleet, Span
from orbfuse_fusion.planning.stations import Mount, Station
from orbfuse_fusion.planning.windows import Function, Windows, highest, where_positive

# Takes Earth-fixed positions (n, 3), objects and times to what is positive where a condition holds.
Margin = Callable[[Floats, Ints, Floats], Floats]

_NAUTICAL_TWILIGHT_RAD = math.radians(-12)
_NUDGE_S = 0.002
# Within a pass a condition is sampled at least this often.
_SAMPLES_A_PASS = 4
# A pass that ends this near the failure of its orbit ends because of it.
_LOST_MARGIN_S = 60.0


class Search:
    """The passes of a fleet over one station.

    Args:
        cross_sections_m2: For each object.
    """

    def __init__(self, fleet: Fleet, station: Station, cross_sections_m2: Floats) -> None:
        self.fleet, self.station, self._cross_sections_m2 = fleet, station, cross_sections_m2
        self._hours = _working_hours(fleet.span, station)

    def passes(self, objects: Ints) -> Windows:
        """Return the stretches in which all the station's conditions hold for some objects."""
        fleet, hours = self.fleet, self._hours
        objects = objects[fleet.lost_s[objects] > 0]
        windows = Windows(
            objects.repeat(len(hours)),
            np.tile(hours.start_s, len(objects)),
            np.tile(hours.end_s, len(objects)),
        )
        for place, margin in enumerate(self._margins()):
            step_s = self._step_s(windows) if place else fleet.step_s[windows.object]
            windows = where_positive(windows, self._along_orbits(margin), step_s)
        return windows.take(windows.end_s < fleet.lost_s[windows.object] - _LOST_MARGIN_S)

    def culminations_s(self, windows: Windows) -> Floats:
        """Return when the object stands highest over the receiver in each window."""

        def sine(positions_m: Floats, *_: object) -> Floats:
            local_m = self.station.receiver.local_m(positions_m)
            return np.asarray(local_m[2] / np.linalg.norm(local_m, axis=0))

        return highest(windows, self._along_orbits(sine), self.fleet.step_s[windows.object])

    def snr_db(self, states: Floats, objects: Ints) -> Floats:
        """Return the signal-to-noise ratio of objects in the middle of both beams."""
        return self.station.snr_db(states, self._cross_sections_m2[objects])

    def _margins(self) -> Iterator[Margin]:
        station, sensor = self.station, self.station.receiver.sensor
        for mount in station.mounts:
            yield partial(_above, mount, mount.mask_rad, 1)
        for mount in station.mounts:
            if (top := mount.sensor.max_elevation_rad) is not None and top < math.pi / 2 - 1e-9:
                yield partial(_above, mount, top, -1)
            if mount.sector_rad[1] < math.tau - 1e-9:
                yield partial(_in_sector, mount)
        if reach_m := sensor.max_range_m:
            yield lambda positions_m, *_: reach_m - station.receiver.range_m(positions_m)
        if station.kind == "telescope":
            yield partial(_sunlit, self.fleet.span)
        if station.has_link_budget:
            yield lambda at_m, objects, _: self.snr_db(at_m, objects) - sensor.min_snr_db

    def _along_orbits(self, margin: Margin) -> Function:
        def function(objects: Ints, seconds: Floats) -> tuple[Floats, Floats]:
            states = self.fleet.states(objects, seconds)
            value = margin(states[:, :3], objects, seconds)
            ahead = margin(states[:, :3] + _NUDGE_S * states[:, 3:], objects, seconds + _NUDGE_S)
            return value, (ahead - value) / _NUDGE_S

        return function

    def _step_s(self, windows: Windows) -> Floats:
        share_s = (windows.end_s - windows.start_s) / _SAMPLES_A_PASS
        return np.asarray(np.minimum(share_s * (1 + 1e-9), self.fleet.step_s[windows.object]))


def _working_hours(span: Span, station: Station) -> Windows:
    """Return the nights of a station that needs them, and else the whole span."""
    whole = Windows(np.zeros(1, dtype=np.int64), np.zeros(1), np.array([span.length_s]))
    limit_rad = station.receiver.sensor.max_sun_elevation_rad
    if limit_rad is None and station.kind != "telescope":
        return whole
    sun_rad = _NAUTICAL_TWILIGHT_RAD if limit_rad is None else limit_rad

    def darkness(_: Ints, seconds: Floats) -> tuple[Floats, Floats]:
        now, later = (
            _above(station.receiver, sun_rad, -1, span.sun_m(seconds + s)) for s in (0, 1)
        )
        return now, later - now

    return where_positive(whole, darkness, np.array([3600.0]))


def _above(
    mount: Mount, elevation_rad: float, sign: int, positions_m: Floats, *_: object
) -> Floats:
    """Return the height over a cone of elevation, which bends far less than the elevation does."""
    local_m = mount.local_m(positions_m)
    range_m = np.sqrt(np.einsum("in,in->n", local_m, local_m))
    return np.asarray(sign * (local_m[2] - math.sin(elevation_rad) * range_m))


def _in_sector(mount: Mount, positions_m: Floats, *_: object) -> Floats:
    (first, width), (east, north, _up) = mount.sector_rad, mount.local_m(positions_m)
    ahead = east * math.sin(first + width / 2) + north * math.cos(first + width / 2)
    return np.asarray(ahead - np.hypot(east, north) * math.cos(width / 2))


def _sunlit(span: Span, positions_m: Floats, _: Ints, seconds: Floats) -> Floats:
    """Return by how much the line to the Sun's centre clears a round Earth, in square metres."""
    sunward = span.sun_m(seconds) - positions_m
    behind_m = np.minimum(np.vecdot(positions_m, sunward) / np.linalg.norm(sunward, axis=1), 0)
    return np.asarray(np.vecdot(positions_m, positions_m) - behind_m**2 - EARTH_RADIUS_M**2)
