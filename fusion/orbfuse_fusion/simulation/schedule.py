"""When each sensor can see an object, and when it looks."""

from collections.abc import Iterator

import numpy as np

from orbfuse_ccsds.errors import OrbfuseError
from orbfuse_fusion.arrays import Bools, Floats, Ints
from orbfuse_fusion.earth.bodies import sun_position_m
from orbfuse_fusion.earth.constants import EARTH_RADIUS_M
from orbfuse_fusion.earth.earth import Earth
from orbfuse_fusion.earth.sites import east_north_up, itrf_position_m
from orbfuse_fusion.exchange.identity import key
from orbfuse_fusion.simulation.scenario import Scenario
from orbfuse_fusion.simulation.sensor_plan import SensorPlan, Site

# Visibility is tested this often, and a track lies between two times that pass the test.
GRID_STEP_NS = 60 * 10**9
_NAUTICAL_TWILIGHT_DEG = -12.0
_MOST_EPOCHS_OF_A_TRACK = 5_000_000


class Schedule:
    """The network over the scenario's span. A sensor can follow any number of objects at once.

    Attributes:
        tai_ns: The times at which `looks` wants an object's positions.
    """

    def __init__(self, scenario: Scenario, earth: Earth) -> None:
        start, end = scenario.start_tai_ns, scenario.end_tai_ns
        count = -((start - end) // GRID_STEP_NS)
        self.tai_ns = start + np.rint(np.linspace(0, end - start, count + 1)).astype(np.int64)
        self._plans = plans = scenario.sensors
        self._to_itrf = earth.rotation("ITRF", self.tai_ns).mT
        sun = self._earth_fixed(sun_position_m(self.tai_ns))
        self._sun = sun / np.linalg.norm(sun, axis=1, keepdims=True)
        self._receivers = _places(list(plans))
        self._bistatic = [index for index, plan in enumerate(plans) if plan.transmitter]
        self._transmitters = _places([plan.transmitter for plan in plans if plan.transmitter])
        self._least_sine = np.sin(np.radians([[plan.min_elevation_deg] for plan in plans]))
        self._most_range_m = 1e3 * np.array([[plan.max_range_km or np.inf] for plan in plans])
        self._needs_light = np.array([[plan.kind == "telescope"] for plan in plans])
        self._working = np.array([self._hours(*pair) for pair in enumerate(plans)])
        self._targets = [
            None if plan.objects is None else set(map(key, plan.objects)) for plan in plans
        ]

    def looks(
        self, object_key: str, positions_m: Floats, most: int | None, random: np.random.Generator
    ) -> list[tuple[int, Ints]]:
        """Return the sensor and time tags of at most so many tracks, from GCRF positions (n, 3)."""
        tasked = np.array([[ids is None or object_key in ids] for ids in self._targets])
        visible = self._visible(self._earth_fixed(positions_m)) & self._working & tasked
        sensors, edges = np.nonzero(np.diff(visible, axis=1, prepend=False, append=False))
        rises, sets = self.tai_ns[edges[::2]], self.tai_ns[edges[1::2] - 1]
        passes = zip(sensors[::2].tolist(), rises.tolist(), sets.tolist(), strict=True)
        tracks = [track for one in passes for track in self._tracks(*one)]
        if most is not None and len(tracks) > most:
            tracks = [tracks[index] for index in np.sort(random.choice(len(tracks), most, False))]
        return [(sensor, np.arange(t.start, t.stop, t.step)) for sensor, t in tracks]

    def _tracks(self, sensor: int, rise_ns: int, set_ns: int) -> Iterator[tuple[int, range]]:
        """Cut a pass into tracks. A single one sits in the middle, where the object is highest."""
        plan = self._plans[sensor]
        step_ns, whole_ns = round(plan.step_s * 1e9), set_ns - rise_ns + 1
        length_ns = min(round(plan.track_s * 1e9), whole_ns) if plan.track_s else whole_ns
        if length_ns > step_ns * _MOST_EPOCHS_OF_A_TRACK:
            cause = f"A track of {plan.id} would have over five million measurements"
            raise OrbfuseError("SCENARIO_TOO_LARGE", cause, "Raise its step_s, or set track_s")
        if plan.revisit_s:
            starts = range(rise_ns, set_ns + 1, round(plan.revisit_s * 1e9))
        else:
            starts = range(rise_ns + (whole_ns - length_ns) // 2, set_ns + 1, whole_ns)
        for start_ns in starts:
            first_ns = start_ns + (int(self.tai_ns[0]) - start_ns) % step_ns
            if tags := range(first_ns, min(start_ns + length_ns, set_ns + 1), step_ns):
                yield sensor, tags

    def _visible(self, itrf_m: Floats) -> Bools:
        """Return who can see Earth-fixed positions, shape (sensors, times)."""
        range_m, height_m = _ranges_and_heights(itrf_m, *self._receivers)
        visible = (height_m >= range_m * self._least_sine) & (range_m <= self._most_range_m)
        range_m, height_m = _ranges_and_heights(itrf_m, *self._transmitters)
        visible[self._bistatic] &= height_m >= range_m * self._least_sine[self._bistatic]
        sunward_m = np.vecdot(itrf_m, self._sun)
        off_axis_m2 = np.vecdot(itrf_m, itrf_m) - sunward_m**2
        sunlit = (sunward_m > 0) | (off_axis_m2 > EARTH_RADIUS_M**2)
        return np.asarray(visible & (sunlit | ~self._needs_light))

    def _hours(self, index: int, plan: SensorPlan) -> Bools:
        """Return when a sensor is at work, and its sky dark enough."""
        hours = (self.tai_ns - self.tai_ns[0]) / 3600e9
        highest_deg = plan.max_sun_elevation_deg
        if highest_deg is None:
            highest_deg = _NAUTICAL_TWILIGHT_DEG if plan.kind == "telescope" else 90.0
        dark = self._sun @ self._receivers[1][index] <= np.sin(np.radians(highest_deg))
        return np.asarray(
            dark & (hours >= plan.from_hours) & (hours <= (plan.until_hours or np.inf))
        )

    def _earth_fixed(self, gcrf_m: Floats) -> Floats:
        return np.asarray(np.einsum("nij,nj->ni", self._to_itrf, gcrf_m))


def _places(sites: list[Site]) -> tuple[Floats, Floats]:
    """Return the Earth-fixed position and zenith of each site, shape (sites, 3)."""
    latitude = np.radians([site.latitude_deg for site in sites])
    longitude = np.radians([site.longitude_deg for site in sites])
    position_m = itrf_position_m(latitude, longitude, np.array([site.height_m for site in sites]))
    return position_m, east_north_up(latitude, longitude)[:, 2]


def _ranges_and_heights(itrf_m: Floats, sites_m: Floats, ups: Floats) -> tuple[Floats, Floats]:
    """Return the distance from each site and from its horizon plane, shape (sites, times)."""
    squares_m2 = np.vecdot(itrf_m, itrf_m) + np.vecdot(sites_m, sites_m)[:, None]
    range_m = np.sqrt(squares_m2 - 2 * sites_m @ itrf_m.T)
    return range_m, ups @ itrf_m.T - np.vecdot(ups, sites_m)[:, None]
