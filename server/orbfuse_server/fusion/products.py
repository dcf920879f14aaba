"""An orbit as it is stored: a fit's, or else the latest that was given."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from orbfuse_ccsds import OrbfuseError, Problem, write
from orbfuse_fusion.dynamics.body import Manoeuvre
from orbfuse_fusion.dynamics.environment import Environment
from orbfuse_fusion.earth.time import DAY_NS, format_utc
from orbfuse_fusion.estimation.inputs import Prior
from orbfuse_fusion.estimation.priors import prior_trajectory
from orbfuse_fusion.estimation.problem.calibration import EVER
from orbfuse_fusion.estimation.results import ObjectResult
from orbfuse_fusion.exchange.orbit_messages import to_omm, to_tle
from orbfuse_fusion.exchange.other_orbits import other_orbits, with_plan
from orbfuse_fusion.jobs.fuse_arcs import Arc, plan_entries
from orbfuse_fusion.jobs.fuse_elements import with_elements
from orbfuse_fusion.jobs.fuse_later import handed_on, with_epoch
from orbfuse_server.fusion import blobs, windows
from orbfuse_server.fusion.inputs import message_numbers, other_catalogue, prior_of
from orbfuse_server.fusion.tasks import ObjectData, Product, Task

# So much of an ephemeris is kept, if it is served as it was given.
_MOST_GIVEN_NS = 14 * DAY_NS


def product_of(found: ObjectResult, tle_method: str, warnings: Sequence[Problem]) -> Product:
    """Return an object's result with its texts written and its ephemeris packed."""
    tle, omm, orbit, sigma_m, epoch_tai_ns = "", "", found.orbit, None, None
    if found.elements is not None:
        epoch_tai_ns = found.elements.epoch_tai_ns
        omm = write(
            to_omm(found.identity, found.elements, covariance=found.element_covariance)
        ).text
        try:
            tle = to_tle(found.identity, found.elements)
        except OrbfuseError as error:
            warnings = [*warnings, error.problem]
    if orbit is not None:
        epoch_tai_ns = int(orbit.tai_ns[orbit.epoch_index])
        variance_m2 = np.trace(orbit.covariances[orbit.epoch_index, :3, :3])
        sigma_m = float(np.sqrt(variance_m2)) if variance_m2 >= 0 else None
    return Product(
        status=found.status,
        epoch="" if epoch_tai_ns is None else format_utc(epoch_tai_ns),
        position_sigma_m=sigma_m,
        tle=tle,
        tle_method=tle_method if omm else "",
        omm=omm,
        warnings=warnings,
        ephemeris=blobs.pack_ephemeris(orbit) if orbit else None,
    )


def unfitted(
    task: Task, data: ObjectData, failure: Problem | None = None, noted: Sequence[Problem] = ()
) -> Product:
    """Return an object's latest orbit as its own, or that it has none that is usable."""
    warnings, environment = list(noted), task.environment
    if data.tracks:
        data = replace(data, priors=data.history[: len(data.priors)])
    try:
        prior, plan = _planned(prior_of(data, environment, warnings), data, environment, warnings)
        found = ObjectResult(identity=data.identity, status="kept_prior", elements=prior.elements)
        if prior.elements is None:
            epoch, own = prior.epoch_tai_ns, prior.ephemeris
            flight = prior_trajectory(prior, environment, epoch, epoch + 2 * DAY_NS)
            first = max(own.first_tai_ns, epoch - _MOST_GIVEN_NS) if own else epoch
            orbit = windows.tabulated(flight, prior.body, epoch, task.settings.filter, first)
            found = with_elements(replace(found, orbit=orbit), prior, environment.earth)
            found = replace(found, element_covariance=None)
        elif plan:
            found = handed_on(prior, environment, task.settings.options())
    except OrbfuseError as error:
        return Product(status="withdrawn", warnings=warnings, problem=error.problem)
    plans = plan_entries(Arc(prior=prior), plan, EVER)
    more = {"reason": failure and str(failure), "plans": plans}
    return replace(
        product_of(found, "prior", warnings),
        status="prior",
        prior_messages=message_numbers([prior.source, *plan.values()]),
        summary={"status": "prior"} | {name: value for name, value in more.items() if value},
        problem=failure,
    )


def _planned(
    prior: Prior, data: ObjectData, environment: Environment, warnings: list[Problem]
) -> tuple[Prior, dict[Manoeuvre, str]]:
    """Return an orbit with the burns that are planned after it, and whose message each is from."""
    if not (data.others or data.foreseen):
        return prior, {}
    catalogue, foreseen = other_catalogue([data], environment)
    epoch = prior.epoch_tai_ns
    others = other_orbits(catalogue, prior, (epoch, epoch), environment, warnings, foreseen)
    if others is None:
        return prior, {}
    issued = others.ephemeris
    # Of two ephemerides that overlap, the one that was issued later counts.
    if prior.ephemeris and issued and issued.ephemeris:
        end = issued.ephemeris.last_tai_ns
        if issued.source != prior.source and end > prior.ephemeris.first_tai_ns:
            prior = with_epoch(issued, end)
    plan = {b: source for b, source in others.plan.items() if b.end_tai_ns >= prior.epoch_tai_ns}
    past = [burn for burn in prior.body.manoeuvres if burn.end_tai_ns < prior.epoch_tai_ns]
    return with_plan(prior, [*past, *plan]), plan
