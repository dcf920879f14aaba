"""Four days of real radar passes of six objects: `fuse` beside Orekit's batch fit.

orbfuse has its defaults and every point, and its time holds the reading of the files. Orekit has
one point in twelve, a 40×40 field, NRLMSISE-00 and one drag coefficient. It is spared the editing:
it gets the points that orbfuse kept, each pass weighted by its scatter. The proving ground's own
geometry scores both on the next day's ranges.
"""

import dataclasses
import gzip
import importlib
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from scipy.interpolate import make_interp_spline

import orbfuse
from benchmarks import orekit_peer as peer
from benchmarks.speed.contest import CASES, Row, timed
from orbfuse._api._files import load_inputs
from orbfuse_fusion.dynamics.body import Body
from orbfuse_fusion.earth.time import DAY_NS, SECOND_NS, parse_utc
from orbfuse_fusion.estimation.default_uncertainty import coefficient_priors
from orbfuse_fusion.estimation.priors import prior_trajectory
from orbfuse_fusion.exchange.orbit_messages import as_ephemeris
from orbfuse_fusion.jobs.fuse import fuse

WORK = "`fuse` of six objects' real radar passes"
PROVING = CASES.parent / "proving"
OBJECTS = ("81900", "81901", "81904", "81907", "81908", "81912")
START, DAYS, EVERY = "1996-12-16T00:00:00", 4, 12
SETTLED_M = 10.0


def orekit_points(table, residuals):
    """Return every twelfth range and pair of angles of each pass."""
    kinds = peer.orekit().estimation.measurements
    stations = [peer.station(sensor, peer.itrf(tidal_wobble=False)) for sensor in table.sensors]
    satellite, points = kinds.ObservableSatellite(0), []
    series = 2 * table.track + table.is_angle
    for rows in (np.flatnonzero(series == one) for one in np.unique(series)):
        if len(rows) < 2:
            continue
        sigma = float(np.sqrt(np.mean(np.var(residuals[rows, : 1 + table.is_angle[rows[0]]], 0))))
        for row in rows[::EVERY]:
            site, date = stations[table.sensor[row]], peer.date(table.tai_ns[row])
            value = table.value[row].tolist()
            if table.is_angle[row]:
                sigmas = [sigma / np.cos(value[1]), sigma]
                points.append(kinds.AngularAzEl(site, date, value, sigmas, [1.0, 1.0], satellite))
            else:
                points.append(kinds.Range(site, True, date, value[0], sigma, 1.0, satellite))
    return points


def with_orekit(prior, forces, points):
    root, optim = peer.orekit(), peer.package("org").hipparchus.optim
    integrator = root.propagation.conversion.DormandPrince853IntegratorBuilder(1e-3, 300.0, 0.1)
    frame = peer.itrf(tidal_wobble=False)
    estimator = root.estimation.leastsquares.BatchLSEstimator(
        optim.nonlinear.vector.leastsquares.GaussNewtonOptimizer(),
        peer.builder(prior, forces, integrator, frame, "EQUINOCTIAL", "drag coefficient"),
    )
    # The threshold is in metres for the elements, and in eighths for the coefficient.
    estimator.setParametersConvergenceThreshold(SETTLED_M)
    estimator.setMaxIterations(20)
    estimator.setMaxEvaluations(20)
    for point in points:
        estimator.addMeasurement(point)
    return estimator.estimate()[0]


def started_at(prior, environment, tai_ns):
    """Return the prior's state at a time, with the coefficients that orbfuse starts from."""
    state = prior_trajectory(prior, environment, tai_ns, tai_ns).states(tai_ns)[0]
    radiation, drag = coefficient_priors(prior, state)[0].tolist()
    body = Body(radiation_m2_kg=radiation, drag_m2_kg=drag)
    return dataclasses.replace(prior, epoch_tai_ns=tai_ns, state=state, body=body)


def run():
    if not PROVING.is_dir():
        yield f"Left out: there is no {PROVING}."
        return
    sys.dont_write_bytecode, sys.path[:0] = True, [str(PROVING)]
    radar, oracle = map(importlib.import_module, ("radar", "oracle"))
    case, start_s = PROVING / "radar", oracle.seconds(START)
    end_s = start_s + DAYS * 86_400
    passes = {
        name: radar.passes(gzip.decompress((case / f"tracking/{name}.b3.gz").read_bytes()).decode())
        for name in OBJECTS
    }
    files = {"prior": case / "prior.tle", "sensors": case / "sensors.csv"}
    files |= {"space_weather": case / "space-weather.csv"}
    with tempfile.TemporaryDirectory() as folder:
        tracking, settings = Path(folder) / "tracking.tdm", Path(folder) / "settings.toml"
        fitted = {name: radar.between(own, start_s, end_s) for name, own in passes.items()}
        tracking.write_text(radar.tdm(fitted))
        settings.write_text("[filter]\nprediction_hours = 48\n")
        runs = [timed(lambda: orbfuse.fuse(tracking, config=settings, **files)) for _ in range(2)]
        ours_s, result = min(runs, key=lambda run: run[0])
        inputs, options = load_inputs(tracking, config=settings, **files)

    grid_s = np.arange(-600, 87_000, 60)
    grid = parse_utc(START) + DAYS * DAY_NS + grid_s * SECOND_NS
    earth = inputs.campaign.environment.earth

    def misses_m(name, states, sensors):
        path = make_interp_spline(end_s + grid_s, earth.from_gcrf("EME2000", grid, states), k=7)
        for site, times, values in radar.between(passes[name], end_s, end_s + 86_400):
            if len(times) >= 40:
                own = sensors.get(site, {})
                times = times - own.get("time_bias_s", 0)
                found = radar.range_misses(path, site, times, values[:, 2])[0]
                yield oracle.rms(radar.pass_miss(found - own.get("range_bias_m", 0)))

    job, ours, theirs, theirs_s = fuse(inputs, options), [], [], 0.0
    for name in OBJECTS:
        ours += misses_m(
            name, as_ephemeris(job.objects[name].orbit).states(grid), result.summary["sensors"]
        )
    if lack := peer.missing():
        yield f"Left out: {lack}."
        yield Row(WORK, ours_s)
        return
    table = job.residuals.measurements
    changes = {"gravity_degree": 40, "drag": True, "tides": False, "relativity": False}
    forces = options.forces.model_copy(update=changes)
    for name, rows in table.rows_by_object().items():
        rows = rows[job.residuals.used[rows]]
        points = orekit_points(table.take(rows), job.residuals.after[rows])
        first = int(table.tai_ns[rows].min())
        prior = started_at(inputs.campaign.priors[name], inputs.campaign.environment, first)
        spent_s, fitted = timed(partial(with_orekit, prior, forces, points))
        generator = fitted.getEphemerisGenerator()
        fitted.propagate(peer.date(grid[-1]))
        path = generator.getGeneratedEphemeris()
        states = [peer.numbers(path.propagate(peer.date(t)).getPVCoordinates()) for t in grid]
        theirs += misses_m(name, np.array(states), {})
        theirs_s += spent_s
    yield Row(WORK, ours_s, "Orekit", theirs_s, 20)
    yield (
        f"The median miss of the next day's {len(ours)} radar passes is {np.median(ours):.1f} m "
        f"for orbfuse and {np.median(theirs):.1f} m for Orekit."
    )
