"""Sensors on probation, which are assessed without affecting any orbit.

The orbits are fitted as if such a sensor had sent nothing. It is judged in a trial: one more run
of the calibration group, with its tracks, of which nothing is kept but what it says of that sensor.
So it is held to the same tests as the others, and its sigmas allow for the errors of the orbits.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from orbfuse_ccsds.errors import Problem
from orbfuse_fusion.estimation.inputs import Campaign
from orbfuse_fusion.estimation.results import ObjectResult
from orbfuse_fusion.jobs.result import JobResult
from orbfuse_fusion.measurements.table import Measurements


def on_probation(table: Measurements) -> list[str]:
    """Return the ids of the sensors on probation that have rows in a table."""
    measuring = (table.sensors[index] for index in np.unique(table.sensor))
    return [sensor.id for sensor in measuring if sensor.probation]


def probation_warnings(table: Measurements) -> Iterator[Problem]:
    """Say whose measurements are kept out of the orbits."""
    for name in on_probation(table):
        yield Problem(
            reason="ON_PROBATION",
            cause=f"Sensor {name} is on probation, so its measurements enter no orbit",
            remedy="To admit it, clear probation in the sensors file",
            sensor_id=name,
        )


def as_trial(result: JobResult) -> JobResult:
    """Return a run in which only the sensors on probation are judged."""
    names = on_probation(result.residuals.measurements)
    return replace(
        result,
        trust={name: result.trust[name] for name in names},
        biases={name: result.biases[name] for name in names if name in result.biases},
    )


def with_trial(result: JobResult, trial: JobResult, campaign: Campaign) -> JobResult:
    """Add a trial to a result. An object that no other sensor has seen keeps its prior."""
    trial = as_trial(trial)
    unseen = {
        name: ObjectResult(
            identity=prior.identity,
            status="kept_prior" if prior.elements else "failed",
            reason="Only sensors on probation have tracked it",
            elements=prior.elements,
        )
        for name, prior in campaign.priors.items()
        if name not in result.objects
    }
    return replace(
        result,
        objects={**result.objects, **unseen},
        trust={**result.trust, **trial.trust},
        biases={**result.biases, **trial.biases},
        trial=trial,
    )
