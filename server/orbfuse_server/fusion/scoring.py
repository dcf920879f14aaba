"""The worker's part of the standing score: new passes against the orbits that predicted them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from orbfuse_ccsds import OrbfuseError
from orbfuse_fusion.estimation.priors import campaign_geometry
from orbfuse_fusion.estimation.problem.calibration import Calibration
from orbfuse_fusion.exchange.orbit_messages import as_ephemeris
from orbfuse_fusion.exchange.sensors_file import sensor_from_row
from orbfuse_fusion.measurements.sensors import own_id
from orbfuse_fusion.trust.prediction import miss_of, orbit_class
from orbfuse_server.fusion import blobs
from orbfuse_server.fusion.inputs import job_inputs
from orbfuse_server.fusion.tasks import Json, Outcome, Prediction, Task

# A measurement's time differs from its tag by delays and half an integration interval.
_MARGIN_NS = 60 * 10**9


def with_scores(task: Task, outcome: Outcome) -> Outcome:
    """Add a row of the table of scores for each of a task's new passes."""
    rows = [row for prediction in task.predictions for row in _scores(task, prediction)]
    return replace(outcome, scores=rows)


def _scores(task: Task, prediction: Prediction) -> Iterator[Json]:
    try:
        found = dict(_compared(task, prediction)) if prediction.data else {}
    except OrbfuseError:
        found = {}  # The fit meets the same fault, and reports it.
    for one in prediction.passes:
        row = {"track": one.track, "object": prediction.object, "orbit": prediction.orbit}
        row |= {"age_s": (one.start_tai_ns - prediction.epoch_tai_ns) // 10**9}
        yield row | found.get(one.track, {"orbit_class": "", "chance": None})


def _compared(task: Task, prediction: Prediction) -> Iterator[tuple[int, Json]]:
    assert prediction.data is not None
    sensors = [sensor_from_row(cells) for cells in task.sensors]
    campaign = job_inputs([prediction.data], sensors, task.settings, task.environment).campaign
    table, settings = campaign.measurements, task.settings.filter
    if not len(table):
        return
    orbit = blobs.unpack_ephemeris(prediction.ephemeris)
    ephemeris, kind = as_ephemeris(orbit), orbit_class(orbit.states[orbit.epoch_index])
    known = prediction.calibration.completed(Calibration.declared(table, (), settings))
    geometry = campaign_geometry(campaign)
    sensor_ids = np.array([own_id(sensor.id) for sensor in table.sensors])[table.sensor]
    for one in prediction.passes:
        rows = (sensor_ids == one.sensor) & (table.tai_ns >= one.start_tai_ns - _MARGIN_NS)
        rows &= table.tai_ns <= one.stop_tai_ns + _MARGIN_NS
        if not rows.any():
            continue
        try:
            track = table.take(rows), geometry.take(rows)
            miss = miss_of(*track, ephemeris, known, settings.outlier_sigma)
        except np.linalg.LinAlgError:
            continue
        if miss and np.isfinite(miss.chance):
            yield one.track, {"orbit_class": kind, "chance": miss.chance}
