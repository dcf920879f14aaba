"""Measurements against given orbits, with nothing fitted."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from orbfuse_ccsds import Problem
from orbfuse_fusion.arrays import Bools, Floats, Ints
from orbfuse_fusion.estimation.inputs import Campaign
from orbfuse_fusion.estimation.priors import campaign_geometry
from orbfuse_fusion.estimation.results import Residuals
from orbfuse_fusion.exchange.diagnosis import diagnose
from orbfuse_fusion.exchange.ledger import Ledger
from orbfuse_fusion.exchange.observables import leave_out
from orbfuse_fusion.exchange.tracking import prior_states
from orbfuse_fusion.jobs.inputs import JobInputs
from orbfuse_fusion.jobs.summary import Json, plain, root_mean_squares
from orbfuse_fusion.measurements import model
from orbfuse_fusion.measurements.table import Observable


@dataclass(frozen=True, slots=True, eq=False)
class Comparison:
    """Residuals, in ``before``, and their summary as plain JSON values."""

    residuals: Residuals
    summary: Json


def residuals(inputs: JobInputs) -> Comparison:
    """Compare each measurement with its object's prior, under the sensors' declared biases."""
    campaign, ledger = inputs.campaign, Ledger()
    table, geometry = campaign.measurements, campaign_geometry(campaign)
    states = _states(campaign, geometry.tai_ns, ledger)
    known = np.isfinite(states[:, 0])
    table, offsets = table.take(known), model.residuals(geometry.take(known), states[known])
    found = Residuals(
        measurements=table,
        before=offsets,
        after=np.full_like(offsets, np.nan),
        used=np.ones(len(table), dtype=np.bool_),
    )
    warnings: list[Problem] = [*inputs.warnings, *ledger.problems(), *diagnose(found, campaign)]
    summary = {
        "objects": {name: _entry(found, rows) for name, rows in table.rows_by_object().items()},
        "sensors": {
            table.sensors[index].id: _entry(found, table.sensor == index)
            for index in np.unique(table.sensor)
        },
        "unused": {**inputs.unused, **ledger.unused},
        "warnings": [str(warning) for warning in warnings],
    }
    return Comparison(found, plain(summary))


def _states(campaign: Campaign, tai_ns: Ints, ledger: Ledger) -> Floats:
    """Return states, NaN where there is none. An ephemeris is never carried past its ends."""
    table = campaign.measurements
    moving = {name: prior for name, prior in campaign.priors.items() if prior.ephemeris is None}
    states, faults = prior_states(table, tai_ns, moving, campaign.environment)
    for name, rows in table.rows_by_object().items():
        if name in faults:
            fault = dataclasses.replace(faults[name], cause=f"{name}: {faults[name].cause}")
            ledger.leave_out(fault, len(rows))
        elif ephemeris := campaign.priors[name].ephemeris:
            covered = ephemeris.covers(tai_ns[rows])
            states[rows[covered]] = ephemeris.states(tai_ns[rows[covered]])
            cause = f"The ephemeris of {name} does not cover all its measurements"
            remedy = "Give one that does"
            leave_out(table.take(rows), ~covered, ledger, "OUTSIDE_EPHEMERIS", cause, remedy)
    return states


def _entry(found: Residuals, rows: Ints | Bools) -> Json:
    observable, offsets = found.measurements.observable[rows], found.before[rows]
    entry = {"count": len(observable), **root_mean_squares(observable, offsets)}
    for name, kind in (
        ("range_mean_m", Observable.RANGE),
        ("range_rate_mean_m_s", Observable.RANGE_RATE),
    ):
        if (observable == kind).any():
            entry[name] = offsets[observable == kind, 0].mean()
    return entry
