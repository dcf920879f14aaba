"""The sensors as a run has come to know them, for the next run to start from."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from orbfuse_fusion.earth.sites import east_north_up, geodetic, itrf_position_m
from orbfuse_fusion.estimation.problem.calibration import Calibration
from orbfuse_fusion.estimation.problem.noise import Component, SensorNoise, is_beacon
from orbfuse_fusion.estimation.results import BiasEstimate, Residuals
from orbfuse_fusion.jobs.result import JobResult
from orbfuse_fusion.measurements.biases import BIASES, SITE_KINDS
from orbfuse_fusion.measurements.observables import OBSERVABLES
from orbfuse_fusion.measurements.sensors import BiasKind, BiasPrior, Sensor
from orbfuse_fusion.measurements.table import Measurements

Biases = Mapping[BiasKind, BiasEstimate]

# A level that is declared is no longer learned, so one that rests on fewer tracks is left open.
_FEWEST_TRACKS = 8
_SI_UNITS = {"angle": "rad", "range": "m", "range_rate": "m_s"}


def sensors_after(result: JobResult) -> list[Sensor]:
    """Return a job's sensors. One on probation is as its trial has come to know it."""
    assert result.calibration is not None
    sensors = list(learned_sensors(result.residuals, result.biases, result.calibration))
    if result.trial is None:
        return sensors
    tried = {sensor.id: sensor for sensor in sensors_after(result.trial) if sensor.probation}
    return [tried.get(sensor.id, sensor) for sensor in sensors]


def learned_sensors(
    residuals: Residuals, biases: Mapping[str, Biases], calibration: Calibration
) -> Iterator[Sensor]:
    """Yield every sensor with its latest biases and its noise. The rest stays as declared."""
    table = residuals.measurements
    is_joint = np.array([name in calibration.group for name in table.object_ids], dtype=np.bool_)
    used = table.take(residuals.used & is_joint[table.object])
    for index, sensor in enumerate(table.sensors):
        own = used.take(used.sensor == index)
        found = {k: b for k, b in biases.get(sensor.id, {}).items() if b.mode == "estimate"}
        # The sigma of a beacon's bias is that of its carrier, which the next pass sets anew.
        if is_beacon(own).any():
            found.pop(BiasKind.RANGE_RATE, None)
        noises = [noise for noise in calibration.noises if noise.sensor == sensor.id]
        changes = _biases(sensor, found) | _site(sensor, found) | _noise(own, noises)
        yield replace(sensor, **changes)


def _prior(declared: BiasPrior, value: float, sigma: float) -> BiasPrior:
    mode = "consider" if declared.mode == "ignore" else declared.mode
    return BiasPrior(mode=mode, value=value, sigma=sigma)


def _biases(sensor: Sensor, found: Biases) -> dict[str, Any]:
    return {
        BIASES[kind].stem: _prior(sensor.bias(kind), bias.value, bias.sigma)
        for kind, bias in found.items()
        if kind not in SITE_KINDS
    }


def _site(sensor: Sensor, found: Biases) -> dict[str, Any]:
    if not found.keys() & {*SITE_KINDS}:
        return {}
    where = sensor.latitude_rad, sensor.longitude_rad
    errors_m = np.array([found[kind].value if kind in found else 0.0 for kind in SITE_KINDS])
    true_m = itrf_position_m(*where, sensor.height_m) - errors_m @ east_north_up(*where)
    names = ("latitude_rad", "longitude_rad", "height_m")
    sigma_m = max(bias.sigma for kind, bias in found.items() if kind in SITE_KINDS)
    return {
        **dict(zip(names, map(float, geodetic(true_m)), strict=True)),
        "site_bias": _prior(sensor.site_bias, 0.0, sigma_m),
    }


def _noise(own: Measurements, noises: Sequence[SensorNoise]) -> dict[str, Any]:
    """Return the levels by their fields. Where observables share a field, the largest counts."""
    fields: dict[str, float] = {}
    for noise in noises:
        if len(np.unique(own.track[own.observable == noise.observable])) < _FEWEST_TRACKS:
            continue
        stem = OBSERVABLES[noise.observable].stem
        levels = {
            f"{stem}_offset_sigma_{_SI_UNITS[stem]}": noise.levels[Component.OFFSET],
            "time_offset_sigma_s": noise.levels[Component.TIME_OFFSET],
        }
        # Tracks of a point or two show no scatter, and leave the ratio at one.
        if noise.ratio != 1:
            levels[f"{stem}_sigma_{_SI_UNITS[stem]}"] = noise.declared * noise.ratio
        fields |= {name: max(level, fields.get(name, 0.0)) for name, level in levels.items()}
    return fields
