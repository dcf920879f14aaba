"""An orbit over any window: the stored ephemeris where it reaches, and propagated beyond."""

from dataclasses import replace

import numpy as np

from orbfuse_ccsds import OrbfuseError, Problem
from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.dynamics.body import Body
from orbfuse_fusion.dynamics.environment import Environment
from orbfuse_fusion.dynamics.propagator import PropagatedTrajectory
from orbfuse_fusion.dynamics.trajectory import Trajectory
from orbfuse_fusion.earth.time import DAY_NS, format_utc
from orbfuse_fusion.estimation.grid import evaluation_times, output_grid
from orbfuse_fusion.estimation.problem.settings import FilterSettings
from orbfuse_fusion.estimation.results import OrbitEstimate
from orbfuse_fusion.exchange.orbit_messages import as_ephemeris
from orbfuse_fusion.jobs.service_settings import ServiceSettings

_MOST_DAYS_BEYOND = 60
_NODES_BEFORE = 8
_NO_PREDICTION = FilterSettings(prediction_hours=0)


def tabulated(
    trajectory: Trajectory,
    body: Body,
    epoch_tai_ns: int,
    settings: FilterSettings,
    first_tai_ns: int | None = None,
) -> OrbitEstimate:
    """Return an orbit that has no covariance, from its epoch, or earlier, over the prediction."""
    state = trajectory.states(np.array([epoch_tai_ns]))[0]
    first = epoch_tai_ns if first_tai_ns is None else first_tai_ns
    tai_ns, epoch_index = output_grid(first, epoch_tai_ns, state, settings, body.manoeuvres)
    return OrbitEstimate(
        tai_ns=tai_ns,
        states=trajectory.states(evaluation_times(tai_ns)),
        covariances=np.full((len(tai_ns), 6, 6), np.nan),
        epoch_index=epoch_index,
        body=body,
    )


def recent(orbit: OrbitEstimate, settings: ServiceSettings) -> OrbitEstimate:
    """Return as much of an orbit as is stored."""
    first_tai_ns = orbit.tai_ns[orbit.epoch_index] - round(settings.smoothing_days * DAY_NS)
    first = max(int(np.searchsorted(orbit.tai_ns, first_tai_ns)) - _NODES_BEFORE, 0)
    return replace(
        orbit,
        tai_ns=orbit.tai_ns[first:],
        states=orbit.states[first:],
        covariances=orbit.covariances[first:],
        epoch_index=orbit.epoch_index - first,
    )


def extended(
    orbit: OrbitEstimate,
    first_tai_ns: int,
    last_tai_ns: int,
    environment: Environment,
    trajectory: Trajectory | None = None,
) -> tuple[OrbitEstimate, list[Problem]]:
    """Return an orbit that covers a window, by its own trajectory if it has one.

    What is added has no covariance: without the filter's process noise it would be too small.
    """
    begins, ends = int(orbit.tai_ns[0]), int(orbit.tai_ns[-1])
    if begins <= first_tai_ns and last_tai_ns <= ends:
        return orbit, []
    reach = f"The stored orbit reaches from {format_utc(begins, 0)} to {format_utc(ends, 0)}"
    if max(begins - first_tai_ns, last_tai_ns - ends) > _MOST_DAYS_BEYOND * DAY_NS:
        remedy = (
            f"Ask for times within {_MOST_DAYS_BEYOND} days of that, or use `orbfuse propagate`"
        )
        raise OrbfuseError("WINDOW_TOO_FAR", reach, remedy)
    span = min(first_tai_ns, begins), max(last_tai_ns, ends)
    grid, _ = output_grid(*span, orbit.states[0], _NO_PREDICTION, orbit.body.manoeuvres)

    def flown(tai_ns: Ints, row: int) -> Floats:
        start = (int(orbit.tai_ns[row]), orbit.states[row])
        flight = trajectory or PropagatedTrajectory(environment, *start, orbit.body)
        return flight.states(evaluation_times(tai_ns)) if len(tai_ns) else np.empty((0, 6))

    before = grid[grid < begins] if first_tai_ns < begins else grid[:0]
    after = grid[grid > ends] if last_tai_ns > ends else grid[:0]
    padding = ((len(before), len(after)), (0, 0), (0, 0))
    longer = replace(
        orbit,
        tai_ns=np.concatenate([before, orbit.tai_ns, after]),
        states=np.concatenate([flown(before, 0), orbit.states, flown(after, -1)]),
        covariances=np.pad(orbit.covariances, padding, constant_values=np.nan),
        epoch_index=orbit.epoch_index + len(before),
    )
    warning = Problem(
        reason="BEYOND_THE_ESTIMATE",
        cause=f"{reach}; beyond, it is propagated and has no covariance",
        remedy="The server's prediction_hours and smoothing_days set that reach",
    )
    return longer, [warning, *environment.earth.warnings(*span)]


def at(orbit: OrbitEstimate, tai_ns: int) -> OrbitEstimate:
    """Return the orbit at one time within its span."""
    ephemeris, times = as_ephemeris(orbit), np.array([tai_ns])
    states, covariances = ephemeris.states(times), ephemeris.covariances(times)
    return replace(orbit, tai_ns=times, states=states, covariances=covariances, epoch_index=0)
