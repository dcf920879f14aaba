"""An epoch state as the worker makes it and takes it up; see `epoch_states`."""

from dataclasses import replace
from typing import Any, cast

import numpy as np

from orbfuse_ccsds import Opm
from orbfuse_fusion.dynamics.body import Body
from orbfuse_fusion.earth.earth import Earth
from orbfuse_fusion.estimation.default_uncertainty import state_covariance
from orbfuse_fusion.estimation.inputs import Identity, Prior
from orbfuse_fusion.estimation.results import OrbitEstimate
from orbfuse_fusion.exchange.orbit_messages import to_opm
from orbfuse_fusion.jobs.result import JobResult
from orbfuse_server.fusion.tasks import Json

SOURCE = "an earlier fit"
_INFLATION = 2.0
# A coefficient is handed on if it is known twice as well as a prior that gives one claims.
_KNOWN_SHARES = {"radiation_m2_kg": 0.1, "drag_m2_kg": 0.175}
# The other habits follow from the orbit, or would confirm themselves for ever.
_HANDED_ON = ("thrusting", "light")


def state_after(result: JobResult, name: str) -> Json | None:
    """Return what a fit hands on to a later window, if it has an orbit of its own."""
    found, table = result.objects.get(name), result.residuals.measurements
    rows = table.rows_by_object().get(name)
    if found is None or (orbit := found.orbit) is None or rows is None or not found.used:
        return None
    details, row = cast(dict[str, Any], found.details), orbit.epoch_index
    if not np.isfinite(orbit.covariances[row]).all() or not result.residuals.used[rows].any():
        return None
    return {
        "tai_ns": int(orbit.tai_ns[row]),
        "tracked_tai_ns": int(table.tai_ns[rows[result.residuals.used[rows]]].max()),
        "state": orbit.states[row].tolist(),
        "covariance": orbit.covariances[row][np.tril_indices(6)].tolist(),
        "body": {
            key: details[key]
            for key, share in _KNOWN_SHARES.items()
            if details.get(key.replace("_m2", "_sigma_m2"), np.inf) < share * details.get(key, 0.0)
        },
        "habits": [habit for habit in details.get("habits", ()) if habit in _HANDED_ON],
    }


def as_message(state: Json, name: str, earth: Earth) -> Opm:
    """Return an epoch state for the normalisation, which takes priors as messages."""
    orbit = OrbitEstimate(
        tai_ns=np.array([state["tai_ns"]]),
        states=np.array([state["state"]]),
        covariances=np.eye(6)[None],
        epoch_index=0,
        body=Body(),
    )
    return replace(to_opm(Identity(id=name), orbit, earth), covariance=None, source=SOURCE)


def widened(prior: Prior, state: Json) -> Prior:
    """Return the prior of `as_message` with its covariance, and with what the fit learned."""
    lower = np.zeros((6, 6))
    lower[np.tril_indices(6)] = state["covariance"]
    own = _INFLATION**2 * (lower + np.tril(lower, -1).T)
    learnt = {
        key: value for key, value in state["body"].items() if getattr(prior.body, key) is None
    }
    return replace(
        prior,
        covariance=own + state_covariance(prior, prior.state, prior.epoch_tai_ns),
        body=replace(prior.body, **learnt),
        habits=prior.habits or tuple(state["habits"]),
    )
