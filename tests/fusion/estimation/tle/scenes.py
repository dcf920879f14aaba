"""Orbits and tracking for the tests of the TLE fit."""

import math

from orbfuse_fusion.dynamics.sgp4 import MeanElements
from orbfuse_fusion.earth.earth import Earth
from orbfuse_fusion.earth.time import parse_utc

EARTH = Earth()
EPOCH = parse_utc("2021-06-09T12:00:00")
HOUR_NS = 3_600 * 10**9


def elements(rev_day, e, inclination_deg, node_deg=40.0, perigee_deg=70.0, bstar=0.0):
    return MeanElements(
        epoch_tai_ns=EPOCH,
        mean_motion_rad_s=rev_day * math.tau / 86_400,
        eccentricity=e,
        inclination_rad=math.radians(inclination_deg),
        ascending_node_rad=math.radians(node_deg),
        argument_of_perigee_rad=math.radians(perigee_deg),
        mean_anomaly_rad=1.0,
        bstar=bstar,
    )


ORBITS = {
    "sun-synchronous": elements(14.3, 0.0012, 98.6, bstar=3e-5),
    "circular": elements(15.1, 0.0, 53.0, bstar=1e-4),
    "equatorial": elements(14.9, 0.0, 0.0),
    "retrograde-equatorial": elements(13.0, 0.01, 179.9),
    "navigation": elements(2.0056, 0.005, 55.0),
    "molniya": elements(2.006, 0.72, 63.4, perigee_deg=270.0),
    "transfer": elements(2.28, 0.73, 6.0, bstar=2e-4),
    "geostationary": elements(1.0027, 0.0002, 0.02, node_deg=260.0),
    "inclined-geosynchronous": elements(1.0027, 0.0005, 12.0, node_deg=359.9),
    "high": elements(0.3, 0.6, 30.0),
}
