"""Orbits that are later than the tracking: each checks the fit, and may take its place.

Their correlation with the tracks is not known, so the two are never averaged.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from orbfuse_ccsds import OrbfuseError, Problem
from orbfuse_fusion.arrays import Floats
from orbfuse_fusion.dynamics.environment import Environment
from orbfuse_fusion.earth.time import DAY_NS, SECOND_NS, format_utc
from orbfuse_fusion.estimation.default_uncertainty import state_covariance
from orbfuse_fusion.estimation.equinoctial import Equinoctial
from orbfuse_fusion.estimation.fit.prediction import predict
from orbfuse_fusion.estimation.grid import evaluation_times, output_grid
from orbfuse_fusion.estimation.inputs import Prior
from orbfuse_fusion.estimation.numerical.apriori import carried, source_state
from orbfuse_fusion.estimation.numerical.motion import Motion
from orbfuse_fusion.estimation.priors import prior_trajectory
from orbfuse_fusion.estimation.problem.settings import FilterSettings, Options
from orbfuse_fusion.estimation.results import ObjectResult, OrbitEstimate
from orbfuse_fusion.exchange.orbit_messages import as_ephemeris
from orbfuse_fusion.exchange.other_orbits import OtherOrbits, with_plan
from orbfuse_fusion.jobs.fuse_elements import with_elements

# A fit is predicted to an orbit that is this much later. Beyond, that orbit is taken untested.
_REACH_NS = 7 * DAY_NS
# Two orbits contradict each other if chance would part them so far once in 10,000 times, with the
# fit's sigmas doubled for what the two force models differ by.
_CONTRADICTION, _FIT_INFLATION = float(chdtri(6, 1e-4)), 2.0
# A state that claims no accuracy may be exact, so it is held to this share of a prior's sigmas.
_STATE_SHARE = 0.1
# A fit has residuals to show, so it gives way only to an orbit that is this much surer.
_SURER = 1.5


def prediction_end(others: OtherOrbits, last_tai_ns: int, settings: FilterSettings) -> int | None:
    """Return how far to predict tracks that end at a time, if a later orbit calls for more."""
    if others.latest is None or not settings.later_orbits:
        return None
    ahead_ns = round(settings.prediction_hours * 3600 * SECOND_NS)
    is_late = ahead_ns // 2 < others.latest.epoch_tai_ns - last_tai_ns <= _REACH_NS
    return others.latest.epoch_tai_ns + ahead_ns if is_late else None


def ended_at(orbit: OrbitEstimate, tai_ns: int) -> OrbitEstimate:
    """Return an orbit whose epoch is at its last good track, where rejected ones lie days later."""
    if orbit.tai_ns[orbit.epoch_index] - tai_ns < DAY_NS:
        return orbit
    ahead_ns = max(orbit.tai_ns[-1] - orbit.tai_ns[orbit.epoch_index], DAY_NS)
    epoch = int(np.searchsorted(orbit.tai_ns, tai_ns))
    rows = slice(np.searchsorted(orbit.tai_ns, orbit.tai_ns[epoch] + ahead_ns, "right"))
    return replace(
        orbit,
        tai_ns=orbit.tai_ns[rows],
        states=orbit.states[rows],
        covariances=orbit.covariances[rows],
        epoch_index=epoch,
    )


def superseded(
    found: ObjectResult,
    last_tai_ns: int,
    others: OtherOrbits,
    environment: Environment,
    options: Options,
) -> tuple[ObjectResult, Problem] | None:
    """Return a later orbit in place of a fit, and why, if it is better knowledge of the present.

    Args:
        last_tai_ns: The time of the last measurement in the fit.
    """
    if not options.filter.later_orbits:
        return None
    later, why = others.latest, None
    if later is not None and later.epoch_tai_ns > last_tai_ns:
        why = _against(found, later)
    if why is None and others.ephemeris is not None and found.orbit is not None and found.used:
        later = with_epoch(others.ephemeris, int(found.orbit.tai_ns[found.orbit.epoch_index]))
        why = _departure(found.orbit, later)
    if later is None or why is None:
        return None
    (reason, cause), name = why, found.identity.id
    cause = f"Its orbit of {format_utc(later.epoch_tai_ns, 0)} is given, since {cause}"
    if later.ephemeris is None:
        later = with_plan(later, others.plan)
    try:
        result = handed_on(later, environment, options)
    except OrbfuseError:
        return None
    details = {"given_orbit_epoch": format_utc(later.epoch_tai_ns)} if found.used else {}
    result = replace(
        result,
        reason=cause if found.used else found.reason,
        rejected=0 if found.used else found.rejected,
        details={**result.details, **details},
    )
    remedy = "Newer tracks will be fitted. With later_orbits = false under [filter], the fit stands"
    warning = Problem(reason=reason, cause=f"{name}: {cause}", remedy=remedy, object_id=name)
    return result, replace(warning, source=later.source)


def handed_on(prior: Prior, environment: Environment, options: Options) -> ObjectResult:
    """Return an orbit as a result: with its burns, and a covariance that grows as a fit's would."""
    epoch, burns = prior.epoch_tai_ns, prior.body.manoeuvres
    grid, _ = output_grid(epoch, epoch + 1, prior.state, options.filter, burns)
    grid = grid[grid > epoch]
    times = evaluation_times(grid)
    source = source_state(prior, environment, epoch)
    motion = Motion(prior, environment, source.state, (epoch, int(times[-1])), options)
    start = epoch, *carried(motion, source, epoch)
    states, covariances = predict(motion, start, times, {}, np.empty((0, 3)))
    result = ObjectResult(identity=prior.identity, status="kept_prior", elements=prior.elements)
    if len(states) < 2:
        return result
    # SGP4 knows of no burn.
    if prior.elements is None or all(burn.end_tai_ns < epoch for burn in burns):
        with suppress(OrbfuseError):
            own = prior_trajectory(prior, environment, epoch, int(times[-1]))
            states = own.states(times[: len(states)])
    orbit = OrbitEstimate(
        tai_ns=grid[: len(states)],
        states=states,
        covariances=covariances,
        epoch_index=0,
        body=prior.body,
    )
    return with_elements(replace(result, orbit=orbit), prior, environment.earth)


def contradicts(orbit: OrbitEstimate, other: Prior) -> bool:
    """Tell whether a state within the span of an orbit lies further from it than chance allows."""
    return (
        bool(orbit.tai_ns[0] <= other.epoch_tai_ns <= orbit.tai_ns[-1])
        and _compared(orbit, other)[1]
    )


def _against(found: ObjectResult, later: Prior) -> tuple[str, str] | None:
    """Return why a fit is worth less than a later state, if it is."""
    orbit, tai_ns = found.orbit, later.epoch_tai_ns
    if not found.used:
        return "LATER_ORBIT_GIVEN", "it is the latest"
    if orbit is None or not orbit.tai_ns[0] <= tai_ns <= orbit.tai_ns[-1]:
        return "LATER_ORBIT_GIVEN", "it is later than the tracks can be predicted to"
    apart_m, differs, covariance = _compared(orbit, later)
    if differs:
        return "LATER_ORBIT_DIFFERS", f"the prediction from the tracks is {_km(apart_m)} from it"
    own = (
        state_covariance(later, later.state, tai_ns)
        if later.covariance is None
        else later.covariance
    )
    if np.trace(covariance[:3, :3]) > _SURER**2 * np.trace(own[:3, :3]):
        return "LATER_ORBIT_GIVEN", "it is surer than the prediction from the tracks"
    return None


def _departure(orbit: OrbitEstimate, given: Prior) -> tuple[str, str] | None:
    """Return how an ephemeris that agrees with the tracks leaves their prediction, if it does."""
    end = with_epoch(given, int(orbit.tai_ns[-1]))
    if (
        not orbit.tai_ns[orbit.epoch_index]
        <= given.epoch_tai_ns
        < end.epoch_tai_ns
        <= orbit.tai_ns[-1]
    ):
        return None
    apart_m, differs, _ = _compared(orbit, end)
    if not differs or contradicts(orbit, given):
        return None
    cause = f"it agrees with the tracks, and then leaves their prediction by {_km(apart_m)}"
    return "LATER_ORBIT_DIFFERS", cause


def with_epoch(given: Prior, tai_ns: int) -> Prior:
    """Return an ephemeris with its epoch as near a time as it reaches."""
    ephemeris = given.ephemeris
    assert ephemeris is not None
    ends = (min(max(tai_ns, s.first_tai_ns), s.last_tai_ns) for s in ephemeris.segments)
    epoch = min(ends, key=lambda end: abs(end - tai_ns))
    covariance = ephemeris.covariances(epoch)[0]
    return replace(
        given,
        epoch_tai_ns=epoch,
        state=ephemeris.states(epoch)[0],
        covariance=covariance if np.isfinite(covariance).all() else None,
    )


def _compared(orbit: OrbitEstimate, other: Prior) -> tuple[float, bool, Floats]:
    """Return a state's distance from an orbit, whether that is too far, and the orbit's covariance.

    The test is on equinoctial elements, in which an error along the track stays straight.
    """
    ephemeris, tai_ns = as_ephemeris(orbit), other.epoch_tai_ns
    state, covariance = ephemeris.states(tai_ns)[0], ephemeris.covariances(tai_ns)[0]
    if (theirs := other.covariance) is None:
        share = 1.0 if other.elements else _STATE_SHARE
        theirs = share**2 * state_covariance(other, other.state, tai_ns)
    elements = Equinoctial(state)
    offsets = elements.offsets(np.array([state, other.state]))
    inverses = np.linalg.inv([elements.jacobian(offset) for offset in offsets])
    both = (inverses @ [_FIT_INFLATION**2 * covariance, theirs] @ inverses.mT).sum(axis=0)
    apart = elements.difference(offsets[1], offsets[0])
    agrees = apart @ np.linalg.solve(both, apart) < _CONTRADICTION
    return float(np.linalg.norm((other.state - state)[:3])), not agrees, covariance


def _km(distance_m: float) -> str:
    return f"{distance_m / 1e3:,.1f} km"
