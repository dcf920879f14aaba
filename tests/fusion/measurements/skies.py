"""Lines of sight from a radio site, and the ionosphere that the model finds along them."""

from dataclasses import replace

import numpy as np

from orbfuse_fusion.earth.sites import east_north_up, itrf_position_m
from orbfuse_fusion.measurements.geometry import prepare
from orbfuse_fusion.measurements.model import ionosphere_errors, predict
from orbfuse_fusion.measurements.sensors import Sensor
from orbfuse_fusion.measurements.table import Measurements, Observable

HZ = 400e6
TECU_M = 40.3e16 / HZ**2


def site_at(latitude_deg, longitude_deg, **more):
    latitude, longitude = np.radians([latitude_deg, longitude_deg]).tolist()
    place = {"latitude_rad": latitude, "longitude_rad": longitude, "height_m": 0.0}
    return Sensor(**{"id": "RADAR", "frequency_hz": HZ} | place | more)


def delays(table, earth, states):
    """Return what the ionosphere adds to each range or rate."""
    sensors = tuple(replace(sensor, ionosphere_removed=True) for sensor in table.sensors)
    tables = table, replace(table, sensors=sensors)
    through, clear = (predict(prepare(one, earth), states)[:, 0] for one in tables)
    return through - clear


class Sky:
    def __init__(self, earth, sensor, tai_ns, azimuth_deg, elevation_deg, height_m):
        looks = np.broadcast_arrays(tai_ns, np.radians(azimuth_deg), np.radians(elevation_deg))
        self.tai_ns, azimuth, elevation = map(np.atleast_1d, looks)
        self.earth, self.sensor = earth, sensor
        place, level = (sensor.latitude_rad, sensor.longitude_rad), np.cos(elevation)
        local = np.column_stack(
            [level * np.sin(azimuth), level * np.cos(azimuth), np.sin(elevation)]
        )
        site_m, sight = itrf_position_m(*place, sensor.height_m), local @ east_north_up(*place)
        along_m, radius_m = sight @ site_m, np.linalg.norm(site_m)
        distance_m = np.sqrt(along_m**2 + (radius_m + height_m) ** 2 - radius_m**2) - along_m
        fixed = np.hstack([site_m + distance_m[:, None] * sight, 0 * sight])
        self.states = earth.to_gcrf("ITRF", self.tai_ns, fixed)

    def table(self, **more):
        columns = {"observable": Observable.RANGE, "sigma": 5.0, "sensors": [self.sensor]} | more
        return Measurements.build(object_ids=["1"], tai_ns=self.tai_ns, **columns)

    def tecu(self, **more):
        return delays(self.table(**more), self.earth, self.states) / TECU_M

    def error_tecu(self, **more):
        return ionosphere_errors(prepare(self.table(**more), self.earth), self.states) / TECU_M
