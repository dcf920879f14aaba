"""The iod job: an orbit for each tracked object, with no prior."""

import contextlib
import dataclasses
import math
from concurrent.futures import Executor

import numpy as np

from orbfuse_ccsds.errors import Problem
from orbfuse_fusion.arrays import Floats
from orbfuse_fusion.dynamics.body import Body
from orbfuse_fusion.dynamics.elements import to_keplerian
from orbfuse_fusion.dynamics.environment import Environment
from orbfuse_fusion.dynamics.propagator import PropagatedTrajectory
from orbfuse_fusion.dynamics.sgp4 import MeanElements
from orbfuse_fusion.earth.constants import EARTH_RADIUS_M
from orbfuse_fusion.errors import EstimationError, PropagationError
from orbfuse_fusion.estimation.correlation.passes import with_passes_joined
from orbfuse_fusion.estimation.initial.determine import InitialOrbit, initial_orbit
from orbfuse_fusion.estimation.initial.guesses import Method
from orbfuse_fusion.estimation.inputs import Identity
from orbfuse_fusion.estimation.results import ObjectResult, OrbitEstimate, Residuals
from orbfuse_fusion.estimation.tle.from_states import fit_states
from orbfuse_fusion.estimation.tle.start import period_of
from orbfuse_fusion.exchange.batches import is_unidentified
from orbfuse_fusion.execution.parallel import Progress, map_objects
from orbfuse_fusion.jobs.inputs import JobInputs
from orbfuse_fusion.jobs.result import JobResult
from orbfuse_fusion.jobs.settings import Settings
from orbfuse_fusion.measurements.table import Measurements

# What the loader says of measurements without a prior, which are the point of this job.
NO_PRIOR_REASONS = ("PRIOR_MISSING", "OBJECT_UNIDENTIFIED", "OBJECT_AMBIGUOUS")


def iod(
    inputs: JobInputs,
    settings: Settings,
    *,
    method: Method = "auto",
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> JobResult:
    """Find an orbit for each label among the measurements that have no prior."""
    assert inputs.unmatched is not None
    table, environment = with_unlabelled_joined(inputs.unmatched), inputs.campaign.environment
    rows = table.rows_by_object()
    outcomes = map_objects(
        _determine,
        list(rows),
        lambda name: (table.take(rows[name]), environment, method),
        executor=executor,
        progress=progress,
    )
    after, used = np.full((len(table), 2), np.nan), np.zeros(len(table), dtype=np.bool_)
    objects = {}
    for name, outcome in outcomes.items():
        identity = inputs.failed[name].identity
        if isinstance(outcome, Problem):
            objects[name] = ObjectResult(identity=identity, status="failed", reason=str(outcome))
        else:
            after[rows[name]], used[rows[name]] = outcome[0].residuals, outcome[0].used
            objects[name] = _result(identity, *outcome)
    return JobResult(
        method="iod",
        objects=objects,
        residuals=Residuals(measurements=table, before=after * np.nan, after=after, used=used),
        warnings=tuple(w for w in inputs.warnings if w.reason not in NO_PRIOR_REASONS),
        sources=inputs.sources,
        unused={why: n for why, n in inputs.unused.items() if why not in NO_PRIOR_REASONS},
        settings=settings.changed(),
    )


def with_unlabelled_joined(table: Measurements) -> Measurements:
    """Return a table in which the segments of each pass with no label are one track."""
    unlabelled = np.array([is_unidentified(name) for name in table.object_ids])
    return with_passes_joined(table, np.where(unlabelled, 0, -1))


def _determine(
    task: tuple[Measurements, Environment, Method],
) -> tuple[InitialOrbit, MeanElements | None]:
    """Return the orbit, and a TLE to look for the object with, if there can be one."""
    orbit, environment, elements = initial_orbit(*task), task[1], None
    times = orbit.epoch_tai_ns + (np.linspace(0, 2e9, 97) * period_of(orbit.state)).astype(np.int64)
    with contextlib.suppress(EstimationError, PropagationError):
        states = PropagatedTrajectory(environment, orbit.epoch_tai_ns, orbit.state).states(times)
        elements = fit_states(times, states, environment.earth).elements
    return orbit, elements


def _result(identity: Identity, orbit: InitialOrbit, elements: MeanElements | None) -> ObjectResult:
    result = ObjectResult(
        identity=identity,
        status=orbit.status,
        reason=orbit.reason,
        used=int(orbit.used.sum()),
        rejected=int((~orbit.used).sum()),
        elements=elements,
        orbit=OrbitEstimate(
            tai_ns=np.array([orbit.epoch_tai_ns]),
            states=orbit.state[None],
            covariances=orbit.covariance[None],
            epoch_index=0,
            body=Body(),
            abridged=True,
        ),
    )
    details = {
        "first_guess": orbit.method,
        "velocity_sigma_m_s": math.sqrt(np.trace(orbit.covariance[3:, 3:])),
        **shape_of(orbit.state),
        "other_orbits": [shape_of(state) for state in orbit.rivals],
    }
    return dataclasses.replace(result, details=details)


def shape_of(state: Floats) -> dict[str, float]:
    """Return the size, the eccentricity and the inclination of an orbit, for a summary."""
    axis_m, eccentricity, inclination_rad = to_keplerian(state)[:3].tolist()
    return {
        "semi_major_axis_km": axis_m / 1e3,
        "eccentricity": eccentricity,
        "inclination_deg": math.degrees(inclination_rad),
        "perigee_height_km": (axis_m * (1 - eccentricity) - EARTH_RADIUS_M) / 1e3,
    }
