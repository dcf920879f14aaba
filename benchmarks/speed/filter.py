"""The filter beside Orekit's unscented Kalman filter.

One geostationary object is seen at 300 epochs in angles and range, under an 8×8 field, the Sun,
the Moon and radiation pressure. Both estimate the state and Cr, from the same prior.

Orekit runs twice. Its usual adaptive integrator starts afresh at each epoch, with a tiny step. One
fixed Runge-Kutta step from epoch to epoch is as exact on this orbit, and the fastest that it goes.
"""

import math
from functools import partial

import numpy as np

from benchmarks import orekit_peer as peer
from benchmarks.speed.contest import Agreement, Row, race
from orbfuse_fusion.estimation.fit.estimate import estimate
from orbfuse_fusion.estimation.problem.calibration import Calibration
from orbfuse_fusion.estimation.problem.settings import FilterSettings, Options
from orbfuse_fusion.exchange.orbit_messages import as_ephemeris
from tests.fusion.trust import networks

WORK = "Unscented filter, one GEO object, 300 epochs"
AGREEMENT_SIGMAS = 1.0
RADIATION_SIGMA_SHARE = 0.2
EXACT = {"value": 0, "mode": "ignore"}


def simulated():
    site = {**networks.SPAIN, "atmosphere_removed": True, "time_bias_s": EXACT, "until_hours": 4.99}
    sensors = [
        {"id": "SCOPE", "kind": "telescope", "angle_sigma_arcsec": 1, "angle_bias_arcsec": EXACT}
        | {"max_sun_elevation_deg": 90, **site},
        {"id": "RANGER", "kind": "radar", "range_sigma_m": 10, "range_bias_m": EXACT, **site},
    ]
    off = dict.fromkeys(["drag", "tides", "relativity"], False)
    return networks.run([networks.geo("1", 5)], sensors, 5, forces={"gravity_degree": 8, **off})


def with_orbfuse(campaign):
    """From the table to the smoothed orbit, with the diagnosis, as for a catalogue object."""
    options = Options(filter=FilterSettings(prediction_hours=0))
    sensors = Calibration.declared(campaign.measurements, (), options.filter)
    return estimate(campaign, sensors, options, calibrating=False).objects["1"].orbit


def orekit_epochs(table):
    """Return the measurements, those of one time as one, so that Orekit propagates to it once."""
    kinds, new_list = peer.orekit().estimation.measurements, peer.package("java").util.ArrayList
    site = peer.station(table.sensors[0], peer.itrf(tidal_wobble=False))
    satellite, epochs = kinds.ObservableSatellite(0), new_list()
    for tai_ns in np.unique(table.tai_ns):
        together, date = new_list(), peer.date(tai_ns)
        for row in np.flatnonzero(table.tai_ns == tai_ns):
            value, sigma = table.value[row].tolist(), float(table.sigma[row])
            if table.is_angle[row]:
                together.add(peer.ra_dec(site, tai_ns, value, sigma))
            else:
                together.add(kinds.Range(site, True, date, value[0], sigma, 1.0, satellite))
        epochs.add(kinds.MultiplexedMeasurement(together))
    return epochs


def with_orekit(campaign, epochs, integrator):
    """Return the GCRF state after the last update."""
    root, hipparchus = peer.orekit(), peer.package("org").hipparchus
    (prior,), sequential = campaign.priors.values(), root.estimation.sequential
    frame = peer.itrf(tidal_wobble=False)
    builder = peer.builder(prior, campaign.environment.forces, integrator, frame, "CARTESIAN")
    diagonal = hipparchus.linear.MatrixUtils.createRealDiagonalMatrix
    variances = [*np.diag(prior.covariance).tolist(), RADIATION_SIGMA_SHARE**2]
    noise = sequential.ConstantProcessNoise(diagonal(variances), diagonal([1e-14] * 7))
    estimator = (
        sequential.UnscentedKalmanEstimatorBuilder()
        .addPropagationConfiguration(builder, noise)
        .unscentedTransformProvider(hipparchus.util.MerweUnscentedTransform(7))
        .build()
    )
    last = estimator.processMeasurements(epochs)[0].getInitialState()
    return peer.numbers(last.getPVCoordinates())


def run():
    simulation = simulated()
    campaign = simulation.campaign
    entrants = {
        "orbfuse": lambda: with_orbfuse(campaign),
        "fuse": lambda: networks.fused(simulation),
    }
    peers = {}
    if lack := peer.missing():
        yield f"Left out: {lack}."
    else:
        epochs, builders = (
            orekit_epochs(campaign.measurements),
            peer.orekit().propagation.conversion,
        )
        for name, integrator in (
            ("Orekit, adaptive step", builders.DormandPrince853IntegratorBuilder(1e-3, 300.0, 1.0)),
            ("Orekit, fixed step", builders.ClassicalRungeKuttaIntegratorBuilder(60.0)),
        ):
            peers[name] = partial(with_orekit, campaign, epochs, integrator)
    seconds, answers = race(entrants | peers)

    ours, last = as_ephemeris(answers["orbfuse"]), int(campaign.measurements.tai_ns.max())
    for name in peers:
        miss = answers[name][:3] - ours.states(last)[0, :3]
        sigmas = math.sqrt(miss @ np.linalg.solve(ours.covariances(last)[0, :3, :3], miss))
        apart = Agreement(sigmas, AGREEMENT_SIGMAS, "σ")
        yield Row(WORK, seconds["orbfuse"], name, seconds[name], 100, apart)
    if not peers:
        yield Row(WORK, seconds["orbfuse"])
    yield Row("… with calibration, trust, prediction and TLE", seconds["fuse"])
