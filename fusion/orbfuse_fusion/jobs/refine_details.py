"""What the summary says of a refined TLE, as plain JSON values."""

import math
from collections.abc import Iterator

import numpy as np

from orbfuse_fusion.earth.time import format_utc
from orbfuse_fusion.estimation.tle.fit import TleFit
from orbfuse_fusion.estimation.tle.verdict import held_to_prior
from orbfuse_fusion.jobs.summary import BIAS_KEYS
from orbfuse_fusion.measurements.sensors import BiasKind

# By `Observable`: the order of Vellutini's comparison. Telescopes, then radars, then ranges.
_RANK = np.array([0, 1, 2, 1])


def describe(fit: TleFit) -> dict[str, object]:
    """Return the object's details. Those that do not apply are left out."""
    solver, solution = fit.solver, fit.solution
    details: dict[str, object] = {
        "misfit_sigmas": solution.misfit,
        "sgp4_error_m": float(np.linalg.norm(solver.nuisance.error.sigmas_m)),
        "next_day_sigma_m": fit.next_day_sigma_m(),
        "held_to_prior": held_to_prior(fit),
    }
    left_out = np.flatnonzero(~solution.tracks).tolist()
    optional = {
        "position_rms_m": _position_rms_m(fit),
        "on_bounds": list(solution.on_bounds),
        "tracks_left_out": [_track(fit, track) for track in left_out],
        "pass_biases": _pass_biases(fit),
    }
    return details | {key: value for key, value in optional.items() if value}


def with_sensors_added(fit: TleFit) -> Iterator[tuple[str, TleFit]]:
    """Yield each sensor with the fit to it and to those before it, if there are several."""
    evidence, table = fit.solver.evidence, fit.solver.evidence.table
    used = fit.solution.used[: len(table)]

    def rank(sensor: int) -> tuple[int, float, str]:
        rows = table.sensor == sensor
        # Of two sensors of one kind, the less precise has the first chance to add something.
        noise = float(np.median(table.sigma[rows]))
        return _RANK[table.observable[rows]].min(), -noise, table.sensors[sensor].id

    sensors = sorted(np.unique(table.sensor[used]).tolist(), key=rank)
    tracks = np.zeros_like(fit.solution.tracks)
    tracks[evidence.row_track[len(table) :]] = True
    for sensor in sensors if len(sensors) > 1 else ():
        tracks[evidence.row_track[: len(table)][table.sensor == sensor]] = True
        part = fit if sensor == sensors[-1] else fit.with_tracks(tracks & fit.solution.tracks)
        if part:
            yield table.sensors[sensor].id, part


def _position_rms_m(fit: TleFit) -> float | None:
    evidence = fit.solver.evidence
    positions = (evidence.row >= len(evidence.table)) & fit.solution.used[evidence.row]
    if not positions.any():
        return None
    states = evidence.model.tle_states(fit.elements)
    return math.sqrt(3 * np.mean(evidence.residuals(states)[positions] ** 2))


def _track(fit: TleFit, track: int) -> dict[str, object]:
    evidence, table = fit.solver.evidence, fit.solver.evidence.table
    rows = np.flatnonzero(evidence.row_track == track)
    sensor = table.sensors[table.sensor[rows[0]]].id if rows[0] < len(table) else None
    return {"sensor": sensor, "start": format_utc(int(evidence.model.tai_ns[rows].min()))}


def _pass_biases(fit: TleFit) -> list[dict[str, object]]:
    columns, solution = fit.solver.nuisance.biases, fit.solution
    totals, evidence = fit.row_biases(), fit.solver.evidence
    passes: dict[int, dict[str, object]] = {}
    for column in np.flatnonzero(columns.estimated & (columns.track >= 0)):
        track, kind = int(columns.track[column]), columns.kind[column]
        if solution.tracks[track]:
            name, unit, size = BIAS_KEYS[BiasKind(kind)]
            row = evidence.row[(columns.of_equation[:, kind] == column).argmax()]
            entry = passes.setdefault(track, _track(fit, track))
            entry[f"{name}_{unit}"] = float(totals[row, kind] / size)
            entry[f"{name}_sigma_{unit}"] = float(solution.bias_sigmas[column] / size)
    return sorted(passes.values(), key=lambda entry: str(entry["start"]))
