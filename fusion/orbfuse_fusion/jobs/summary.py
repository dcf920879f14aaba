"""A job's result as plain JSON values: ``summary.json``."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from orbfuse_ccsds import OrbfuseError, Problem
from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.earth.time import format_utc
from orbfuse_fusion.estimation.results import ObjectResult, Residuals
from orbfuse_fusion.exchange.file_names import file_stems
from orbfuse_fusion.exchange.orbit_messages import to_tle
from orbfuse_fusion.jobs.products import joint_marks
from orbfuse_fusion.jobs.result import JobResult
from orbfuse_fusion.measurements.biases import BIASES
from orbfuse_fusion.measurements.sensors import ARCSECOND_RAD
from orbfuse_fusion.measurements.table import Observable

Json = dict[str, Any]

# Each bias's name, its unit as a key ends in it, and that unit in SI.
BIAS_KEYS = {kind: (bias.stem, bias.unit, bias.size) for kind, bias in BIASES.items()}
_NO_ROWS = np.empty(0, dtype=np.int64)


def summarise(result: JobResult) -> Json:
    """Return the summary. It holds no NaN: a figure that is not known is ``None`` or absent."""
    fitted, held = result.residuals, result.holdout
    rows = fitted.measurements.rows_by_object()
    held_rows = {} if held is None else held.measurements.rows_by_object()
    stems, objects = file_stems(result.objects), {}
    for name in sorted(result.objects, key=lambda name: (len(name), name)):
        entry = objects[name] = _object_entry(
            result.objects[name], fitted, rows.get(name, _NO_ROWS)
        )
        if held is not None and name in held_rows:
            entry["holdout"] = _holdout_entry(held, held_rows[name])
        if stems[name] != name:
            entry["file_stem"] = stems[name]
    table = fitted.measurements
    measuring = (table.sensors[index].id for index in np.unique(table.sensor))
    sensors = sorted({*measuring, *result.biases, *result.trust})
    summary = {
        "method": result.method,
        **({"classification": marking} if (marking := joint_marks(result).classification) else {}),
        "objects": objects,
        "sensors": {name: sensor_entry(result, name) for name in sensors},
        "holdout": None if held is None else _holdout_entry(held, np.arange(len(held.used))),
        "unused": result.unused,
        "warnings": [str(warning) for warning in (*result.warnings, *_without_tle(result))],
        "sources": result.sources,
        "settings": result.settings,
    }
    return dict(plain(summary))


def sensor_entry(result: JobResult, sensor_id: str) -> Json:
    """Return one sensor's stage, residuals and biases."""
    result = result.assessing(sensor_id)
    residuals, trust = result.residuals, result.trust.get(sensor_id)
    table = residuals.measurements
    own = np.isin(table.sensor, [i for i, s in enumerate(table.sensors) if s.id == sensor_id])
    used = own & residuals.used
    entry: Json = {"trust": trust.stage if trust else "unverified"}
    if trust:
        entry["reason"] = trust.reason
    if any(sensor.probation for sensor in table.sensors if sensor.id == sensor_id):
        entry["probation"] = True
    entry |= {"used": used.sum(), "rejected": (own & ~used).sum()}
    entry |= root_mean_squares(table.observable[used], residuals.after[used])
    for kind, bias in sorted(result.biases.get(sensor_id, {}).items()):
        name, unit, size = BIAS_KEYS[kind]
        entry[f"{name}_{unit}"] = bias.value / size
        entry[f"{name}_sigma_{unit}"] = bias.sigma / size
        entry[f"{name}_mode"] = bias.mode
    return dict(plain(_with_details(entry, trust.details if trust else {})))


def root_mean_squares(observable: Ints, residuals: Floats) -> dict[str, float]:
    """Return the RMS of each kind of residual, shape (n, 2), that is known.

    ``angle_rms_arcsec`` is per component, like a sigma; ``angle_miss_rms_arcsec`` is of the whole
    angle between the observed and the computed direction.
    """
    squares, figures = (residuals**2).sum(axis=1), {}
    kinds = (
        ("angle_rms_arcsec", observable <= Observable.AZEL, math.sqrt(2) * ARCSECOND_RAD),
        ("angle_miss_rms_arcsec", observable <= Observable.AZEL, ARCSECOND_RAD),
        ("range_rms_m", observable == Observable.RANGE, 1.0),
        ("range_rate_rms_m_s", observable == Observable.RANGE_RATE, 1.0),
    )
    for name, rows, unit in kinds:
        if len(known := squares[rows & np.isfinite(squares)]):
            figures[name] = math.sqrt(known.mean()) / unit
    return figures


def plain(value: object) -> Any:
    """Return a value in the types of strict JSON, with ``None`` for what is not finite."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(name): plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _object_entry(result: ObjectResult, residuals: Residuals, rows: Ints) -> Json:
    identity, rows = result.identity, rows[residuals.used[rows]]
    entry: Json = {"status": result.status, "used": result.used, "rejected": result.rejected}
    words = {"reason": result.reason, "name": identity.name, "designator": identity.designator}
    entry |= {name: text for name, text in words.items() if text}
    entry |= root_mean_squares(residuals.measurements.observable[rows], residuals.after[rows])
    if (orbit := result.orbit) is not None:
        variance_m2 = np.trace(orbit.covariances[orbit.epoch_index, :3, :3])
        entry["epoch"] = format_utc(int(orbit.tai_ns[orbit.epoch_index]))
        entry["position_sigma_m"] = math.sqrt(variance_m2) if variance_m2 >= 0 else None
    return _with_details(entry, result.details)


def _holdout_entry(residuals: Residuals, rows: Ints) -> Json:
    """Judge both orbits on the same rows, so that one which fails part way gains nothing."""
    judged = rows[np.isfinite(residuals.before[rows] + residuals.after[rows]).all(axis=1)]
    observable = residuals.measurements.observable[judged]
    return {
        "count": len(judged),
        "before": root_mean_squares(observable, residuals.before[judged]),
        "after": root_mean_squares(observable, residuals.after[judged]),
    }


def _with_details(entry: Json, details: Mapping[str, object]) -> Json:
    return entry | {name: value for name, value in details.items() if name not in entry}


def _without_tle(result: JobResult) -> Iterator[Problem]:
    for name, found in result.objects.items():
        if found.elements is not None:
            try:
                to_tle(found.identity, found.elements)
            except OrbfuseError as error:
                cause = f"{name} gets no TLE: {error.problem.cause}"
                yield Problem(reason=error.problem.reason, cause=cause, remedy="Use its OMM")
