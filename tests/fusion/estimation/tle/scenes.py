"""Orbits and tracking for the tests of the TLE fit."""

import dataclasses
import math

import numpy as np

from orbfuse_fusion.dynamics.environment import Environment
from orbfuse_fusion.dynamics.propagator import PropagatedTrajectory
from orbfuse_fusion.dynamics.sgp4 import MeanElements, Sgp4Trajectory
from orbfuse_fusion.earth.earth import Earth
from orbfuse_fusion.earth.sites import itrf_position_m
from orbfuse_fusion.earth.time import parse_utc
from orbfuse_fusion.estimation.inputs import Campaign, Identity, Prior
from orbfuse_fusion.jobs.inputs import JobInputs
from orbfuse_fusion.jobs.refine import refine
from orbfuse_fusion.jobs.settings import Settings
from orbfuse_fusion.measurements.geometry import prepare
from orbfuse_fusion.measurements.model import predict
from orbfuse_fusion.measurements.sensors import ARCSECOND_RAD, Sensor
from orbfuse_fusion.measurements.table import Measurements, Observable, SignalPath, concatenate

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


def site(name, latitude_deg, longitude_deg, **declared):
    return Sensor(
        id=name,
        latitude_rad=math.radians(latitude_deg),
        longitude_rad=math.radians(longitude_deg),
        height_m=100.0,
        **declared,
    )


SITES = (site("NORTH", 42, 12), site("SOUTH", -26, 28), site("WEST", 5, -75), site("EAST", 1, 130))
TELESCOPE = (Observable.RADEC, SignalPath.DOWNLINK, 3 * ARCSECOND_RAD)
MOUNT = (Observable.AZEL, SignalPath.TWO_WAY, 200 * ARCSECOND_RAD)
RANGE = (Observable.RANGE, SignalPath.TWO_WAY, 20.0)
LASER = (Observable.RANGE, SignalPath.TWO_WAY, 0.05)
BEACON = (Observable.RANGE_RATE, SignalPath.DOWNLINK, 2.0)


def observe(truth, kinds, rng, *, hours=48, tracks=6, points=12, sites=SITES, first=EPOCH):
    """Return noisy tracks, spread over the span. Site k measures kinds[k], in rotation."""
    step_ns = 20 * 10**9
    starts = first + np.arange(0, hours * HOUR_NS - points * step_ns, points * step_ns)
    middles = starts + points * step_ns // 2
    fixed = EARTH.from_gcrf("ITRF", middles, truth.states(middles)[:, :3])
    places = np.array([itrf_position_m(s.latitude_rad, s.longitude_rad, 0.0) for s in sites])
    sight = fixed[:, None] - places
    sines = np.vecdot(sight, places) / np.linalg.norm(sight, axis=2) / 6.37e6
    chances = np.argwhere(sines > 0.3)
    parts = []
    for track, group in enumerate(np.array_split(chances, min(tracks, len(chances)))):
        slot, sensor = rng.choice(group)
        observable, path, sigma = kinds[sensor % len(kinds)]
        parts.append(
            Measurements.build(
                object_ids=["1"],
                sensors=sites,
                tai_ns=starts[slot] + step_ns * np.arange(points),
                observable=observable,
                path=path,
                sigma=sigma,
                sensor=sensor,
                track=track,
                atmosphere_removed=True,
            )
        )
    return measured(concatenate(parts), truth, rng)


def measured(table, truth, rng):
    """Return the table with the values that an orbit gives, and noise."""
    geometry = prepare(table, EARTH)
    value = predict(geometry, truth.states(geometry.tai_ns))
    noise = rng.normal(size=value.shape) * table.sigma[:, None] * table.components
    noise[table.is_angle, 0] /= np.cos(value[table.is_angle, 1])
    return dataclasses.replace(table, value=value + noise)


def prior_of(mean, number=1):
    return Prior(
        identity=Identity(id=str(number), catalogue_number=number),
        epoch_tai_ns=mean.epoch_tai_ns,
        state=Sgp4Trajectory(mean, EARTH).states(mean.epoch_tai_ns)[0],
        elements=mean,
    )


def numerical(mean):
    """Return an orbit near the elements' under all forces, which SGP4 can only approximate."""
    return PropagatedTrajectory(Environment(), mean.epoch_tai_ns, prior_of(mean).state)


def refined(prior, table, **settings):
    campaign = Campaign(measurements=table, priors={"1": prior})
    return refine(JobInputs(campaign=campaign), Settings.model_validate({"refine": settings}))


def miss_m(mean, truth, first_hour, last_hour):
    times = EPOCH + (np.linspace(first_hour, last_hour, 101) * HOUR_NS).astype(np.int64)
    misses = Sgp4Trajectory(mean, EARTH).states(times) - truth.states(times)
    return math.sqrt(np.mean(np.sum(misses[:, :3] ** 2, axis=1)))
