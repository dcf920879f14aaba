"""Which published orbits end soon. This runs in the worker, after the fusion."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice

import numpy as np

from orbfuse_ccsds import OrbfuseError, write
from orbfuse_fusion.earth.time import DAY_NS, parse_utc
from orbfuse_fusion.estimation.inputs import Prior
from orbfuse_fusion.exchange.catalogue import Catalogue
from orbfuse_fusion.exchange.orbit_messages import as_ephemeris
from orbfuse_fusion.jobs.reentry import from_samples, past_orbits
from orbfuse_fusion.reentry.attitude import Attitude, Sighting
from orbfuse_fusion.reentry.descent import ROUGH_MARGIN
from orbfuse_fusion.reentry.history import recent_samples
from orbfuse_fusion.reentry.prediction import is_near
from orbfuse_server.fusion.blobs import unpack_ephemeris
from orbfuse_server.fusion.inputs import object_tables, stored_orbit
from orbfuse_server.fusion.light_curves import verdicts
from orbfuse_server.fusion.tasks import ObjectData, Outcome, Part, Product, Task

_SHOWN = ("epoch", "window_start", "window_end", "confidence_percent", "criteria")


def with_reentries(task: Task, outcome: Outcome) -> Outcome:
    """Return an outcome in which each orbit whose window opens soon has its re-entry."""
    products = dict(outcome.products)
    for data in task.objects if task.settings.reentry.alert_days else ():
        if (product := products.get(data.identity.id)) and product.status != "withdrawn":
            products[data.identity.id] = _flagged(task, data, product)
    return replace(outcome, products=products)


def _flagged(task: Task, data: ObjectData, product: Product) -> Product:
    own, environment = task.settings.reentry, task.environment
    # The horizon leaves room for the end of a window that opens in time.
    own = own.model_copy(update={"horizon_days": 3 * own.alert_days})
    fused = _fused(data, product, epoch_only=True)
    latest = recent_samples(islice(chain(fused, _priors(task, data, data.history[:1])), 2), 0.01)
    if not latest or not is_near(latest, environment, own.alert_days, ROUGH_MARGIN**2):
        return product
    fused = _fused(data, product, epoch_only=False)
    samples = recent_samples(chain(fused, _priors(task, data, data.history)), own.fit_days)
    settings = task.settings.model_copy(update={"reentry": own})
    sightings = [
        Sighting(int(verdict.curve.tags_ns[-1]), verdict.state)
        for verdict in verdicts(task, data)
        if verdict.state != "unknown"
    ]
    attitude = Attitude.of(sightings) if sightings else None
    try:
        found = from_samples(
            data.identity, samples, data.settings, settings, environment, attitude=attitude
        )
    except OrbfuseError as error:
        if not is_near(samples, environment, own.alert_days, 1.0):
            return product
        why = error.problem.cause
        cause = f"It may re-enter within {own.alert_days:g} days. {why}"
        doubt = replace(error.problem, reason="REENTRY_UNPREDICTED", cause=cause)
        return replace(product, warnings=[*product.warnings, doubt])
    limit = samples[-1].tai_ns + own.alert_days * DAY_NS
    if not (start := found.summary["window_start"]) or parse_utc(start) > limit:
        return product
    return replace(
        product,
        reentry={key: found.summary[key] for key in _SHOWN if found.summary[key] is not None},
        rdm=write(found.rdm).text if found.rdm else None,
        warnings=[*product.warnings, *(w for w in found.warnings if w not in product.warnings)],
    )


def _fused(data: ObjectData, product: Product, *, epoch_only: bool) -> list[Prior]:
    """Return the fused orbit up to its last measurement, if there is one."""
    if product.status == "prior" or not product.ephemeris:
        return []
    orbit = unpack_ephemeris(product.ephemeris, epoch_only=epoch_only)
    covariance = orbit.covariances[orbit.epoch_index]
    return [
        Prior(
            identity=data.identity,
            epoch_tai_ns=int(orbit.tai_ns[orbit.epoch_index]),
            state=orbit.states[orbit.epoch_index],
            covariance=covariance if epoch_only and np.isfinite(covariance).all() else None,
            ephemeris=None if epoch_only else as_ephemeris(orbit),
            # Its coefficient may be no more than the filter's first guess.
            body=replace(orbit.body, drag_m2_kg=None),
            source="the fused orbit",
        )
    ]


def _priors(task: Task, data: ObjectData, parts: Sequence[Part]) -> Iterator[Prior]:
    messages = [stored_orbit(part, data.identity.id) for part in reversed(parts)]
    catalogue = Catalogue(messages, object_tables([data]), task.environment.earth)
    return past_orbits(catalogue, messages, data.identity.id)
