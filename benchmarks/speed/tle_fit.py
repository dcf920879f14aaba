"""A TLE fitted to 500 RA/Dec points by orbfuse, by SciPy with sgp4, and by Orekit.

All start from the same prior and fit the six elements and B*. The points are SGP4's own, with
noise. orbfuse is timed with its default settings, under which it allows for an error of SGP4 that
these points lack; so it is compared with the peers once more with that allowance taken away.
"""

import dataclasses
import math

import numpy as np
from scipy.optimize import least_squares

from benchmarks import orekit_peer as peer
from benchmarks.speed.contest import Agreement, Row, race
from orbfuse_fusion.dynamics.environment import Environment
from orbfuse_fusion.dynamics.propagator import PropagatedTrajectory
from orbfuse_fusion.dynamics.sgp4 import MeanElements, Sgp4Trajectory
from orbfuse_fusion.earth.constants import SPEED_OF_LIGHT_M_S
from orbfuse_fusion.earth.sites import itrf_position_m
from orbfuse_fusion.earth.time import DAY_NS, SECOND_NS, parse_utc
from orbfuse_fusion.estimation.bias_plan import plan_biases
from orbfuse_fusion.estimation.inputs import Identity, Prior
from orbfuse_fusion.estimation.tle.fit import fit_tle
from orbfuse_fusion.estimation.tle.settings import RefineSettings
from orbfuse_fusion.measurements import model
from orbfuse_fusion.measurements.geometry import prepare
from orbfuse_fusion.measurements.sensors import ARCSECOND_RAD, Sensor
from orbfuse_fusion.measurements.table import Measurements, Observable

WORK = "TLE fit to 500 RA/Dec points"
# The last digit of a TLE's angles is worth 12 m.
AGREEMENT_M = 15.0
DEFAULT_FROM_TRUTH_M = 100.0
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
SPAN = TRUTH.epoch_tai_ns + np.arange(0, 3 * DAY_NS, 600 * SECOND_NS)


def prior_near(truth):
    elements = dataclasses.replace(
        truth,
        mean_motion_rad_s=truth.mean_motion_rad_s * (1 + 3e-6),
        eccentricity=truth.eccentricity + 5e-5,
        inclination_rad=truth.inclination_rad + 1e-4,
        mean_anomaly_rad=truth.mean_anomaly_rad + 3e-4,
        bstar=1.3 * truth.bstar,
    )
    epoch = elements.epoch_tai_ns
    state = Sgp4Trajectory(elements, EARTH).states(epoch)[0]
    return Prior(identity=Identity(id="1"), epoch_tai_ns=epoch, state=state, elements=elements)


def tracking(truth, rng):
    """Return 500 points of a trajectory, spread over three days' passes."""

    def table(times):
        track = np.append(0, np.cumsum(np.diff(times) > 1200 * SECOND_NS))
        columns = {"observable": Observable.RADEC, "sigma": SIGMA_RAD, "track": track}
        return Measurements.build(object_ids=["1"], sensors=[SITE], tai_ns=times, **columns)

    times = TRUTH.epoch_tai_ns + np.arange(0, 3 * DAY_NS, 10 * SECOND_NS)
    times = times[model.elevations(prepare(table(times), EARTH), truth.states(times)) > 0.17]
    seen = table(times[np.linspace(0, len(times) - 1, 500).astype(int)])
    angles = model.predict(prepare(seen, EARTH), truth.states(seen.tai_ns))
    noise = rng.normal(0, SIGMA_RAD, angles.shape)
    noise[:, 0] /= np.cos(angles[:, 1])
    return dataclasses.replace(seen, value=angles + noise)


def with_values(elements, values):
    return dataclasses.replace(elements, **dict(zip(FIELDS, values, strict=True)))


def with_orbfuse(prior, table, **settings):
    options = {"settings": RefineSettings(**settings), "environment": ENVIRONMENT}
    geometry, biases = prepare(table, EARTH), plan_biases(table, ())
    return fit_tle(prior, table, geometry, None, biases=biases, **options).elements


def with_scipy(prior, table):
    """SciPy has no frames, so it borrows orbfuse's tables, once a fit."""
    place_m = itrf_position_m(SITE.latitude_rad, SITE.longitude_rad, SITE.height_m)
    site_m = EARTH.rotation("ITRF", table.tai_ns) @ place_m
    rotation = EARTH.rotation("TEME", table.tai_ns)
    right_ascension, declination = table.value.T

    def misses(values):
        teme = with_values(prior.elements, values).teme_states(table.tai_ns).reshape(-1, 2, 3)
        position, velocity = np.einsum("nij,nkj->kni", rotation, teme)
        sight = position - site_m
        sight -= velocity * np.linalg.norm(sight, axis=1, keepdims=True) / SPEED_OF_LIGHT_M_S
        east = (right_ascension - np.arctan2(sight[:, 1], sight[:, 0]) + np.pi) % math.tau - np.pi
        north = declination - np.arctan2(sight[:, 2], np.hypot(sight[:, 0], sight[:, 1]))
        return np.concatenate([east * np.cos(declination), north]) / SIGMA_RAD

    start = [getattr(prior.elements, field) for field in FIELDS]
    return with_values(prior.elements, least_squares(misses, start, x_scale="jac").x)


def orekit_points(table):
    site = peer.station(SITE, peer.itrf(tidal_wobble=False))
    return [
        peer.ra_dec(site, *row, SIGMA_RAD) for row in zip(table.tai_ns, table.value, strict=True)
    ]


def with_orekit(prior, points):
    root, mean = peer.orekit(), prior.elements
    tle = root.propagation.analytical.tle
    start = tle.TLE(
        *(1, "U", 2021, 1, "A", 0, 1, peer.date(mean.epoch_tai_ns)),
        *(mean.mean_motion_rad_s, 0.0, 0.0, mean.eccentricity, mean.inclination_rad),
        *(mean.argument_of_perigee_rad, mean.ascending_node_rad, mean.mean_anomaly_rad),
        *(1, mean.bstar),
    )
    builder = root.propagation.conversion.TLEPropagatorBuilder(
        start,
        root.orbits.PositionAngleType.MEAN,
        1.0,
        tle.generation.FixedPointTleGenerationAlgorithm(),
    )
    builder.getPropagationParametersDrivers().findByName("BSTAR").setSelected(True)
    optimisers = peer.package("org").hipparchus.optim.nonlinear.vector.leastsquares
    # Gauss-Newton settles in three evaluations, where Levenberg-Marquardt takes fourteen or more.
    estimator = root.estimation.leastsquares.BatchLSEstimator(
        optimisers.GaussNewtonOptimizer(), builder
    )
    estimator.setParametersConvergenceThreshold(10.0)
    estimator.setMaxIterations(20)
    estimator.setMaxEvaluations(20)
    for point in points:
        estimator.addMeasurement(point)
    found = estimator.estimate()[0].getTLE()
    values = found.getMeanMotion(), found.getE(), found.getI(), found.getRaan()
    values += found.getPerigeeArgument(), found.getMeanAnomaly(), found.getBStar()
    return with_values(mean, values)


def distance_m(elements, other, times=SPAN):
    misses = (Sgp4Trajectory(elements, EARTH).states(times) - other.states(times))[:, :3]
    return math.sqrt(np.mean(np.sum(misses**2, axis=1)))


def on_real_orbits(rng, count=8):
    """Say how the two weightings fare where SGP4 is not the truth."""
    errors_m, next_day = [], SPAN[:144] + 3 * DAY_NS
    for node, anomaly in rng.uniform(0, math.tau, (count, 2)):
        mean = dataclasses.replace(TRUTH, ascending_node_rad=node, mean_anomaly_rad=anomaly)
        state = Sgp4Trajectory(mean, EARTH).states(mean.epoch_tai_ns)[0]
        truth = PropagatedTrajectory(ENVIRONMENT, mean.epoch_tai_ns, state)
        given = prior_near(mean), tracking(truth, rng)
        fits = with_orbfuse(*given), with_scipy(*given)
        errors_m.append([distance_m(fit, truth, next_day) for fit in fits])
    ours_m, theirs_m = np.mean(errors_m, axis=0)
    return (
        f"On {count} such orbits flown under all forces, the next day's mean error is "
        f"{ours_m:.0f} m for orbfuse's TLE and {theirs_m:.0f} m for SciPy's."
    )


def run():
    rng, truth = np.random.default_rng(1), Sgp4Trajectory(TRUTH, EARTH)
    prior, table = prior_near(TRUTH), tracking(truth, rng)
    entrants = {"orbfuse": lambda: with_orbfuse(prior, table)}
    if lack := peer.missing():
        yield f"Left out: {lack}."
    else:
        points = orekit_points(table)
        entrants["Orekit"] = lambda: with_orekit(prior, points)
    entrants["SciPy"] = lambda: with_scipy(prior, table)
    seconds, answers = race(entrants)

    exact = Sgp4Trajectory(with_orbfuse(prior, table, sgp4_error_m=1.0), EARTH)
    for name, target in (("Orekit", 50), ("SciPy", 3)):
        if name in seconds:
            apart = Agreement(distance_m(answers[name], exact), AGREEMENT_M, "m")
            yield Row(WORK, seconds["orbfuse"], name, seconds[name], target, apart)
    default_m, plain_m = (distance_m(answers[name], truth) for name in ("orbfuse", "SciPy"))
    if not default_m < DEFAULT_FROM_TRUTH_M:
        raise SystemExit(f"orbfuse's TLE is {default_m:.0f} m from the truth")
    yield (
        f"Where SGP4 is the truth, orbfuse's default TLE is {default_m:.0f} m from it and SciPy's "
        f"{plain_m:.0f} m. {on_real_orbits(rng)}"
    )
