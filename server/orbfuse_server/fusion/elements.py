"""Which job's TLE is published.

The filter's TLE follows its predicted orbit, and is the better one while that orbit is known more
closely than SGP4 can follow it. With sparser data the error lies in what the tracks leave open.
There a prior TLE still knows something, in its own mean elements, and ``refine`` keeps that.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from orbfuse_ccsds import OrbfuseError
from orbfuse_fusion.estimation.problem.calibration import Calibration
from orbfuse_fusion.estimation.results import ObjectResult
from orbfuse_fusion.jobs.inputs import JobInputs
from orbfuse_fusion.jobs.refine import refine
from orbfuse_fusion.jobs.settings import Settings
from orbfuse_fusion.measurements.biases import BIASES, SITE_KINDS
from orbfuse_fusion.measurements.observables import OBSERVABLES
from orbfuse_fusion.measurements.sensors import BiasKind, BiasPrior, Sensor
from orbfuse_fusion.measurements.table import Measurements, SignalPath
from orbfuse_server.fusion.calibrations import without_biases
from orbfuse_server.fusion.inputs import job_inputs
from orbfuse_server.fusion.tasks import ObjectData, Task

_DENSE = 2000


def refined(
    task: Task,
    data: ObjectData,
    fused: ObjectResult,
    sensors: Sequence[Sensor],
    calibration: Calibration,
    inputs: JobInputs,
) -> ObjectResult | None:
    """Return the result of ``refine`` on the recent tracks, if its TLE is the one to publish.

    Args:
        inputs: Those of the task, which serve again if the recent tracks are all that it has.
    """
    # The filter can follow a manoeuvre, where one set of elements cannot.
    if (recent := data.recent) is None or "manoeuvres" in fused.details or _is_closely_known(fused):
        return None
    is_whole = len(task.objects) == 1 and not (data.start or data.references)
    try:
        if not (is_whole and (recent.tracks, recent.priors) == (data.tracks, data.priors)):
            inputs = job_inputs([recent], sensors, task.settings, task.environment)
        table = _calibrated(inputs.campaign.measurements, calibration, task)
        inputs = replace(inputs, campaign=replace(inputs.campaign, measurements=table))
        found = refine(inputs, _for_elements(task.settings)).objects.get(data.identity.id)
    except OrbfuseError:
        return None
    if found is None:
        return None
    stands = found.status == "converged" or (found.status == "suspect" and not fused.used)
    return found if stands else None


def _for_elements(settings: Settings) -> Settings:
    """Return settings that spare the comparison of the sensors, and most of the ephemeris."""
    brief = {"prediction_hours": 0.0, "output_step_s": 3600.0}
    return settings.model_copy(
        update={
            "refine": settings.refine.model_copy(update={"compare_sensors": False}),
            "filter": settings.filter.model_copy(update=brief),
        }
    )


def _is_closely_known(fused: ObjectResult) -> bool:
    sgp4_error_m = fused.details.get("tle_fit_rms_m")
    if fused.orbit is None or not isinstance(sgp4_error_m, float):
        return False
    predicted = fused.orbit.covariances[fused.orbit.epoch_index :, :3, :3]
    variances_m2 = np.trace(predicted, axis1=1, axis2=2)
    # After dense tracking the error of a prediction is the air's, of which no prior knows more.
    variance_m2 = variances_m2[0] if fused.used > _DENSE else variances_m2.mean()
    return bool(variance_m2 < sgp4_error_m**2)


def _calibrated(table: Measurements, calibration: Calibration, task: Task) -> Measurements:
    """Take out the biases that the calibration has estimated, and leave their sigmas considered."""
    per_pass: Sequence[str] | None = task.settings.refine.bias_per_pass
    if per_pass is None:
        per_pass = ["range_rate"] if (table.path < SignalPath.TWO_WAY).any() else []
    left_in = {*SITE_KINDS, *(kind for kind in BiasKind if _setting(kind) in per_pass)}
    estimated = calibration.take(
        [
            place
            for place, bias in enumerate(calibration.biases)
            if bias.mode == "estimate" and bias.kind not in left_in
        ]
    )

    def corrected(sensor: Sensor) -> Sensor:
        priors: dict[str, Any] = {}
        for kind in {*BiasKind} - {*SITE_KINDS}:
            prior = replace(sensor.bias(kind), value=0.0)
            if sigma := estimated.sigmas[estimated.places(sensor.id, kind)].max(initial=0.0):
                prior = BiasPrior(mode="consider", sigma=float(sigma))
            priors[BIASES[kind].stem] = prior
        return replace(sensor, **priors)

    seen = set(table.sensor.tolist())
    sensors = (corrected(one) if index in seen else one for index, one in enumerate(table.sensors))
    return replace(without_biases(table, estimated), sensors=tuple(sensors))


def _setting(kind: BiasKind) -> str:
    """Return what ``bias_per_pass`` calls a bias."""
    return next((about.stem for about in OBSERVABLES.values() if kind in about.biases), "time")
