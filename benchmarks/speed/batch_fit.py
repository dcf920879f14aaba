"""The batch fit of LAGEOS 2's normal points beside Orekit's.

Both estimate the state and CrA/m, with the same models; but Orekit has no ocean loading and none of
the Earth's light. orbfuse's time also holds the diagnosis, the ephemeris with covariance
to a day past the tracking, and its TLE.
"""

import numpy as np

from benchmarks import orekit_peer as peer
from benchmarks.speed.contest import CASES, Agreement, Row, lacking, race
from orbfuse._api._files import load_inputs
from orbfuse_fusion.dynamics.propagator import PropagatedTrajectory
from orbfuse_fusion.earth.constants import EARTH_GM_M3_S2, EARTH_RADIUS_M, SPEED_OF_LIGHT_M_S
from orbfuse_fusion.jobs.fuse import fuse
from orbfuse_fusion.measurements.media import vapour_pressure_pa

WORK = "Batch fit of LAGEOS 2's 95 normal points"
AGREEMENT_M = 0.5
STEP_ERROR_M = 1e-3
SETTLED_M = 1.0


def orekit_ranges(table, offset_m):
    """Return the table's two-way laser ranges, tagged at transmission, as Orekit's."""
    root = peer.orekit()
    measurements, earth_models = root.estimation.measurements, root.models.earth
    bodies, constants = root.bodies.CelestialBodyFactory, root.utils.Constants
    tides = earth_models.displacement.TidalDisplacement(
        EARTH_RADIUS_M,
        constants.JPL_SSD_SUN_EARTH_PLUS_MOON_MASS_RATIO,
        constants.JPL_SSD_EARTH_MOON_MASS_RATIO,
        bodies.getSun(),
        bodies.getMoon(),
        root.utils.IERSConventions.IERS_2010,
        False,
    )
    stations = [peer.station(sensor, peer.itrf(), tides) for sensor in table.sensors]

    satellite, ranges = measurements.ObservableSatellite(0), []
    vapour_pa = vapour_pressure_pa(table.pressure_pa, table.temperature_k, table.humidity)
    for row, range_m in enumerate(table.value[:, 0]):
        received = peer.date(table.tai_ns[row]).shiftedBy(2 * range_m / SPEED_OF_LIGHT_M_S)
        site, sigma_m = table.sensor[row], table.sigma[row]
        one = measurements.Range(
            stations[site], True, received, range_m + offset_m, sigma_m, 1.0, satellite
        )
        air = table.pressure_pa[row], table.temperature_k[row], vapour_pa[row], np.nan, np.nan
        weather = earth_models.weather.ConstantPressureTemperatureHumidityProvider(
            earth_models.weather.PressureTemperatureHumidity(table.sensors[site].height_m, *air)
        )
        delay = earth_models.troposphere.MendesPavlisModel(
            weather, table.wavelength_m[row], root.utils.units.Unit.METRE
        )
        one.addModifier(measurements.modifiers.RangeTroposphericDelayModifier(delay))
        one.addModifier(measurements.modifiers.ShapiroRangeModifier(EARTH_GM_M3_S2))
        ranges.append(one)
    return ranges


def with_orekit(prior, forces, ranges):
    """Return the fitted propagator, and the RMS of the residuals in sigmas."""
    root, optim = peer.orekit(), peer.package("org").hipparchus.optim
    integrator = root.propagation.conversion.DormandPrince853IntegratorBuilder(
        1e-3, 600.0, STEP_ERROR_M
    )
    estimator = root.estimation.leastsquares.BatchLSEstimator(
        optim.nonlinear.vector.leastsquares.GaussNewtonOptimizer(),
        peer.builder(prior, forces, integrator, peer.itrf(), "EQUINOCTIAL"),
    )
    estimator.setParametersConvergenceThreshold(SETTLED_M)
    estimator.setMaxIterations(20)
    estimator.setMaxEvaluations(20)
    for one in ranges:
        estimator.addMeasurement(one)
    return estimator.estimate()[0], estimator.getOptimum().getRMS()


def run():
    if not (case := CASES / "laser-lageos2").is_dir():
        yield lacking(case.name)
        return
    inputs, settings = load_inputs(
        case / "tracking.tdm",
        prior=case / "prior.opm",
        sensors=case / "sensors.csv",
        config=case / "settings.toml",
    )
    campaign, table = inputs.campaign, inputs.campaign.measurements
    ((name, prior),) = campaign.priors.items()
    entrants = {"orbfuse": lambda: fuse(inputs, settings, method="batch")}
    if lack := peer.missing():
        yield f"Left out: {lack}."
        yield Row(WORK, race(entrants)[0]["orbfuse"])
        return
    path = PropagatedTrajectory(campaign.environment, prior.epoch_tai_ns, prior.state)
    degree = path.propagator(table.tai_ns).gravity_degree
    forces = settings.forces.model_copy(update={"gravity_degree": degree, "drag": False})
    ranges = orekit_ranges(table, prior.centre_of_mass_offset_m)
    entrants["Orekit"] = lambda: with_orekit(prior, forces, ranges)
    seconds, answers = race(entrants)

    job, (fitted, rms) = answers["orbfuse"], answers["Orekit"]
    orbit = job.objects[name].orbit
    misses = [
        peer.numbers(fitted.propagate(peer.date(orbit.tai_ns[row])).getPVCoordinates())[:3]
        - orbit.states[row, :3]
        for row in range(0, orbit.epoch_index, 10)
    ]
    apart = Agreement(np.sqrt(3 * np.mean(np.square(misses))), AGREEMENT_M, "m")
    yield Row(WORK, seconds["orbfuse"], "Orekit", seconds["Orekit"], 20, apart)
    ours_m = np.sqrt(np.mean(job.residuals.after[:, 0] ** 2))
    yield (
        f"LAGEOS 2's ranges are fitted to {100 * ours_m:.1f} cm RMS by orbfuse and "
        f"{100 * rms * table.sigma[0]:.1f} cm by Orekit."
    )
