"""A TLE fitted to 500 RA/Dec points by orbfuse, by SciPy with sgp4, and by Orekit if it is there.

    python benchmarks/tle_fit.py [--no-orekit]

All start from the same prior and fit the six elements and B*. Times are of one thread, warm. That
of orbfuse includes placing the site, SGP4's error model, the search for outliers and the
covariance; SciPy is handed its frame rotations and site positions ready made.
"""

import dataclasses
import importlib.util
import math
import sys
import time

import numpy as np
from scipy.optimize import least_squares

from orbfuse_fusion.dynamics.environment import Environment
from orbfuse_fusion.dynamics.sgp4 import MeanElements, Sgp4Trajectory
from orbfuse_fusion.earth.constants import SPEED_OF_LIGHT_M_S
from orbfuse_fusion.earth.time import DAY_NS, SECOND_NS, parse_utc
from orbfuse_fusion.estimation.bias_plan import plan_biases
from orbfuse_fusion.estimation.inputs import Identity, Prior
from orbfuse_fusion.estimation.tle.fit import fit_tle
from orbfuse_fusion.estimation.tle.settings import RefineSettings
from orbfuse_fusion.measurements import model
from orbfuse_fusion.measurements.geometry import prepare
from orbfuse_fusion.measurements.sensors import ARCSECOND_RAD, Sensor
from orbfuse_fusion.measurements.table import Measurements, Observable

ENVIRONMENT = Environment()
EARTH = ENVIRONMENT.earth
SITE = Sensor(id="A", latitude_rad=0.73, longitude_rad=0.22, height_m=76.0)
SIGMA_RAD = 5 * ARCSECOND_RAD
FIELDS = [field.name for field in dataclasses.fields(MeanElements)][1:8]
TRUTH = MeanElements(
    epoch_tai_ns=parse_utc("2021-06-09T12:00:00"),
    mean_motion_rad_s=14.4 * math.tau / 86_400,
    eccentricity=0.004,
    inclination_rad=1.15,
    ascending_node_rad=3.6,
    argument_of_perigee_rad=1.2,
    mean_anomaly_rad=0.8,
    bstar=1e-4,
)
PRIOR = dataclasses.replace(
    TRUTH,
    mean_motion_rad_s=TRUTH.mean_motion_rad_s * (1 + 3e-6),
    eccentricity=0.00405,
    inclination_rad=1.1501,
    mean_anomaly_rad=0.8003,
    bstar=1.3e-4,
)


def tracking():
    """Return 500 points, spread over three days' passes."""

    def table(times):
        track = np.append(0, np.cumsum(np.diff(times) > 1200 * SECOND_NS))
        columns = {"observable": Observable.RADEC, "sigma": SIGMA_RAD, "track": track}
        return Measurements.build(object_ids=["1"], sensors=[SITE], tai_ns=times, **columns)

    truth = Sgp4Trajectory(TRUTH, EARTH)
    times = TRUTH.epoch_tai_ns + np.arange(0, 3 * DAY_NS, 10 * SECOND_NS)
    times = times[model.elevations(prepare(table(times), EARTH), truth.states(times)) > 0.17]
    seen = table(times[np.linspace(0, len(times) - 1, 500).astype(int)])
    angles = model.predict(prepare(seen, EARTH), truth.states(seen.tai_ns))
    noise = np.random.default_rng(1).normal(0, SIGMA_RAD, angles.shape)
    noise[:, 0] /= np.cos(angles[:, 1])
    return dataclasses.replace(seen, value=angles + noise)


def with_orbfuse(table):
    state = Sgp4Trajectory(PRIOR, EARTH).states(PRIOR.epoch_tai_ns)[0]
    prior = Prior(
        identity=Identity(id="1"), epoch_tai_ns=PRIOR.epoch_tai_ns, state=state, elements=PRIOR
    )
    options = {"settings": RefineSettings(), "environment": ENVIRONMENT}
    return lambda: (
        fit_tle(
            prior, table, prepare(table, EARTH), None, biases=plan_biases(table, ()), **options
        ).elements
    )


def with_scipy(table):
    site_m, rotation = prepare(table, EARTH).site_m, EARTH.rotation("TEME", table.tai_ns)
    right_ascension, declination = table.value.T

    def elements(values):
        return dataclasses.replace(PRIOR, **dict(zip(FIELDS, values, strict=True)))

    def misses(values):
        teme = elements(values).teme_states(table.tai_ns).reshape(-1, 2, 3)
        position, velocity = np.einsum("nij,nkj->kni", rotation, teme)
        sight = position - site_m
        sight -= velocity * np.linalg.norm(sight, axis=1, keepdims=True) / SPEED_OF_LIGHT_M_S
        east = (right_ascension - np.arctan2(sight[:, 1], sight[:, 0]) + np.pi) % math.tau - np.pi
        north = declination - np.arctan2(sight[:, 2], np.hypot(sight[:, 0], sight[:, 1]))
        return np.concatenate([east * np.cos(declination), north]) / SIGMA_RAD

    start = [getattr(PRIOR, field) for field in FIELDS]
    return lambda: elements(least_squares(misses, start, x_scale="jac").x)


def with_orekit(table):
    import jpype
    from orekit_peer import date, orekit

    root, hipparchus = orekit(), jpype.JPackage("org").hipparchus
    frames, measurements = root.frames.FramesFactory, root.estimation.measurements
    tle = root.propagation.analytical.tle
    itrf = frames.getITRF(root.utils.IERSConventions.IERS_2010, True)
    body = root.bodies.OneAxisEllipsoid(6_378_137.0, 1 / 298.257223563, itrf)
    place = root.bodies.GeodeticPoint(SITE.latitude_rad, SITE.longitude_rad, SITE.height_m)
    station = measurements.GroundStation(root.frames.TopocentricFrame(body, place, SITE.id))
    observed = [
        measurements.AngularRaDec(
            *(station, frames.getGCRF(), date(tai_ns), angles.tolist()),
            *([SIGMA_RAD / math.cos(angles[1]), SIGMA_RAD], [1.0, 1.0]),
            measurements.ObservableSatellite(0),
        )
        for tai_ns, angles in zip(table.tai_ns, table.value, strict=True)
    ]

    def fit():
        start = tle.TLE(
            *(
                1,
                "U",
                2021,
                1,
                "A",
                0,
                1,
                date(PRIOR.epoch_tai_ns),
                PRIOR.mean_motion_rad_s,
                0.0,
                0.0,
            ),
            *(PRIOR.eccentricity, PRIOR.inclination_rad, PRIOR.argument_of_perigee_rad),
            *(PRIOR.ascending_node_rad, PRIOR.mean_anomaly_rad, 1, PRIOR.bstar),
        )
        builder = root.propagation.conversion.TLEPropagatorBuilder(
            start,
            root.orbits.PositionAngleType.MEAN,
            1.0,
            tle.generation.FixedPointTleGenerationAlgorithm(),
        )
        builder.getPropagationParametersDrivers().findByName("BSTAR").setSelected(True)
        optimiser = hipparchus.optim.nonlinear.vector.leastsquares.LevenbergMarquardtOptimizer()
        estimator = root.estimation.leastsquares.BatchLSEstimator(optimiser, builder)
        estimator.setParametersConvergenceThreshold(1e-2)
        estimator.setMaxIterations(50)
        estimator.setMaxEvaluations(50)
        for measurement in observed:
            estimator.addMeasurement(measurement)
        found = estimator.estimate()[0].getTLE()
        values = found.getMeanMotion(), found.getE(), found.getI(), found.getRaan()
        values += found.getPerigeeArgument(), found.getMeanAnomaly(), found.getBStar()
        return dataclasses.replace(PRIOR, **dict(zip(FIELDS, values, strict=True)))

    return fit


def timed(fit, runs):
    """Return the least CPU time of some runs, and the result."""
    times = []
    for _ in range(runs):
        started = time.thread_time()
        elements = fit()
        times.append(time.thread_time() - started)
    return min(times), elements


def main():
    table = tracking()
    results = {"orbfuse": timed(with_orbfuse(table), 20), "SciPy": timed(with_scipy(table), 10)}
    if importlib.util.find_spec("orekit_jpype") and "--no-orekit" not in sys.argv:
        results["Orekit"] = timed(with_orekit(table), 3)
    times = TRUTH.epoch_tai_ns + np.arange(0, 3 * DAY_NS, 600 * SECOND_NS)
    for name, (seconds, elements) in results.items():
        misses = (elements.teme_states(times) - TRUTH.teme_states(times))[:, :3]
        error_m = math.sqrt(np.mean(np.sum(misses**2, axis=1)))
        ratio = seconds / results["orbfuse"][0]
        print(f"{name:8} {seconds * 1e3:8.1f} ms {ratio:6.1f} x   {error_m:5.0f} m from the truth")
        assert error_m < 100, f"{name} has not found the orbit"


if __name__ == "__main__":
    main()
