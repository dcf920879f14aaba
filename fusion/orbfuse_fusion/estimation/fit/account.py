"""What becomes of one object: its ephemeris, its residuals and the verdict on them."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from orbfuse_ccsds.errors import Problem
from orbfuse_fusion.arrays import Bools, Floats, Ints
from orbfuse_fusion.dynamics.environment import Environment
from orbfuse_fusion.earth.time import format_utc
from orbfuse_fusion.errors import PropagationError
from orbfuse_fusion.estimation.fit.final import Final
from orbfuse_fusion.estimation.fit.findings import Findings
from orbfuse_fusion.estimation.fit.prediction import physical, predict
from orbfuse_fusion.estimation.grid import evaluation_times
from orbfuse_fusion.estimation.inputs import Prior
from orbfuse_fusion.estimation.numerical.ephemeris import ephemeris
from orbfuse_fusion.estimation.numerical.smoother import Smoothed
from orbfuse_fusion.estimation.numerical.subject import Subject
from orbfuse_fusion.estimation.priors import prior_trajectory
from orbfuse_fusion.estimation.problem.noise import is_beacon
from orbfuse_fusion.estimation.problem.verdict import Figures, judge, product_figures
from orbfuse_fusion.estimation.results import ObjectResult, OrbitEstimate, Residuals
from orbfuse_fusion.estimation.uskf.filter import Record
from orbfuse_fusion.measurements import model
from orbfuse_fusion.measurements.geometry import Geometry
from orbfuse_fusion.measurements.sensors import BiasKind
from orbfuse_fusion.measurements.table import Measurements

# A fit within this many declared sigmas need not be compared with its prior.
_AGREES = 3.0
# The usual chance that a rival is right, and not the likeliest cause.
RIVAL_SHARE = 0.25


@dataclass(frozen=True, slots=True, eq=False)
class Account:
    """One object's result, the residuals of its rows, and what the user should be warned of."""

    result: ObjectResult
    residuals: Residuals
    warnings: tuple[Problem, ...] = ()


def account_for(
    final: Final, smoothed: Smoothed, widened: Smoothed, record: Record, biases: Floats
) -> Account:
    """Conclude an object.

    Args:
        smoothed: Under the likeliest causes, as the record is.
        widened: Under all their rivals too.
        biases: Its own as they are reported, less the calibration's.
    """
    subject, widened = final.fit.subject, _mixed(final, smoothed, widened)
    findings = Findings(final, widened)
    orbit = _orbit(final, widened, findings)
    residuals, states = _residuals(final, smoothed, record, biases)
    table, used, pieces = subject.table, residuals.used, findings.left_out_pieces
    last = orbit.states[orbit.epoch_index], orbit.covariances[orbit.epoch_index]
    product = product_figures(table, subject.geometry, states, residuals.after, used, last)
    kept = record.innovations[~final.left_out]
    is_track = final.model.equations.source[final.model.equations.index[:, 0]] >= 0
    figures = Figures(
        settled=final.fit.settled and bool(np.isfinite(orbit.covariances).all()),
        tracks=int(np.sum(~pieces)),
        left_out=int(np.sum(pieces & is_track)) * bool(is_track.all()),
        latest_left_out=bool(pieces[-1:].any() and is_track.all()),
        misfit=math.sqrt(kept @ kept / max(len(kept), 1)),
        contradicts_prior=findings.chance_of("prior") > 0.5,
        beats_prior=product["noise_ratio"] < _AGREES
        or _beats_prior(subject, used, product["noise_ratio"]),
        doubt=findings.doubt,
        **product,
    )
    status, reason = judge(figures)
    result = ObjectResult(
        identity=subject.prior.identity,
        status=status,
        reason=reason,
        used=int(used.sum()),
        rejected=int((~used).sum()),
        orbit=orbit,
        is_reference=bool(not is_track.all() and findings.chance_of("reference") < 0.5),
        details=findings.details(),
    )
    warnings = [*findings.warnings(), *subject.motion.propagator.warnings()]
    if orbit.tai_ns[-1] < final.grid[-1]:
        end = format_utc(int(orbit.tai_ns[-1]), 0)
        cause = f"The ephemeris of {subject.id} ends at {end}, after which it comes down"
        warnings.append(Problem(reason="ORBIT_DECAYED", cause=cause, object_id=subject.id))
    return Account(result, residuals, tuple(warnings))


def _mixed(final: Final, smoothed: Smoothed, widened: Smoothed) -> Smoothed:
    """Return the likeliest means, with covariances that also cover the way to the rivals'."""
    size, apart = final.fit.motion.size, widened.means - smoothed.means
    # Each solution counts a leg's noise in its own sigmas.
    drawn = final.likeliest.noise_roots @ smoothed.means[:-1, size:, None]
    own = np.linalg.solve(final.system.noise_roots, drawn)[..., 0]
    apart[:-1, size:] = widened.means[:-1, size:] - own
    spread = RIVAL_SHARE * apart[:, :, None] * apart[:, None]
    return Smoothed(smoothed.means, widened.covariances + spread)


def kept_prior(
    prior: Prior,
    table: Measurements,
    geometry: Geometry,
    environment: Environment,
    reason: str,
    subject: Subject | None,
) -> Account:
    """Hand back the prior: its own elements, and its own ephemeris as far as that reaches."""
    misses = _prior_residuals(prior, environment, geometry)
    orbit = _prior_orbit(subject) if subject else None
    stands = orbit is not None or prior.elements is not None
    result = ObjectResult(
        identity=prior.identity,
        status="kept_prior" if stands else "failed",
        reason=reason,
        rejected=len(table),
        elements=prior.elements,
        orbit=orbit,
    )
    unknown: dict[str, Any] = {
        name: np.full(len(table), np.nan)
        for name in ("consistency", "information_bits", "orbit_sigma_m")
    }
    unknown |= {name: np.full((len(table), 2), np.nan) for name in ("innovation", "clock_rate")}
    used = np.zeros(len(table), dtype=np.bool_)
    return Account(
        result, Residuals(measurements=table, before=misses, after=misses, used=used, **unknown)
    )


def _prior_orbit(subject: Subject) -> OrbitEstimate | None:
    apriori, motion, times = subject.apriori, subject.motion, evaluation_times(subject.grid)
    root = np.linalg.inv(apriori.rows[:, : motion.size])
    start = apriori.tai_ns, apriori.vector, root @ root.T
    states, covariances = predict(motion, start, times, {}, np.empty((0, 3)))
    times = times[: len(states)]
    if len(times) < 2:
        return None
    given = prior_trajectory(
        subject.prior, motion.propagator.environment, int(times[0]), int(times[-1])
    )
    with suppress(PropagationError):
        states = given.states(times)
    epoch_index = min(int(np.searchsorted(times, subject.nodes[-1])), len(times) - 1)
    return OrbitEstimate(
        tai_ns=subject.grid[: len(times)],
        states=states,
        covariances=covariances,
        epoch_index=epoch_index,
        body=subject.prior.body,
    )


def _prior_residuals(prior: Prior, environment: Environment, geometry: Geometry) -> Floats:
    times = geometry.tai_ns
    with suppress(PropagationError):
        if len(times):
            given = prior_trajectory(prior, environment, int(times.min()), int(times.max()))
            return model.residuals(geometry, given.states(times))
    return np.full((len(times), 2), np.nan)


def _beats_prior(subject: Subject, used: Bools, noise_ratio: float) -> bool:
    environment = subject.motion.propagator.environment
    misses = _prior_residuals(subject.prior, environment, subject.geometry.take(used))
    return (
        not np.median(np.linalg.norm(misses, axis=1) / subject.table.sigma[used]) < noise_ratio / 2
    )


def _orbit(final: Final, smoothed: Smoothed, findings: Findings) -> OrbitEstimate:
    arc, motion, times = final.model.arc, final.fit.motion, evaluation_times(final.grid)
    end, size = int(arc.tai_ns[-1]), motion.size
    tracked = ephemeris(
        arc, final.variances, smoothed, times[times <= end], final.likeliest_variances
    )
    vector, covariance = physical(
        motion, arc.vectors[-1] + smoothed.means[-1, :size], smoothed.covariances[-1, :size, :size]
    )
    burns = np.array([burn.delta_v_rtn_m_s for burn in findings.burns]).reshape(-1, 3)
    ahead = predict(
        motion, (end, vector, covariance), times[times > end], final.explanation.levels, burns
    )
    states, covariances = map(np.concatenate, zip(tracked, ahead, strict=True))
    coefficients: dict[str, Any] = {
        f"{name}_m2_kg": float(vector[places].sum())
        for name, places in (
            ("radiation", motion.places("radiation")),
            ("drag", [*motion.places("drag"), *motion.places("density")]),
        )
        if len(places)
    }
    return OrbitEstimate(
        tai_ns=final.grid[: len(states)],
        states=states,
        covariances=covariances,
        epoch_index=len(tracked[0]) - 1,
        body=replace(motion.prior.body, **coefficients),
    )


def _residuals(
    final: Final, smoothed: Smoothed, record: Record, biases: Floats
) -> tuple[Residuals, Floats]:
    """Return every row's residuals and tests, and the object's state at each."""
    fit, equations, size = final.fit, final.model.equations, final.fit.motion.size
    subject, points, (states, partials) = fit.subject, equations.points, fit.at_data()
    table, at = subject.table, subject.row_times
    node = np.searchsorted(subject.time_starts, np.arange(len(states)), "right") - 1
    solved = (states + np.matvec(partials, smoothed.means[node, :size]))[at]
    after = model.residuals(subject.geometry, solved, fit.row_biases(biases))
    predicted = (states + np.matvec(partials, record.predicted[node, :size]))[at]
    before = model.residuals(
        subject.geometry, predicted, fit.row_biases(record.predicted[node[at], size:])
    )

    def by_point(values: Floats) -> Floats:
        spread = np.zeros((len(points.table), 2))
        spread[points.table.components] = values[equations.source >= 0]
        return spread[points.of_row]

    used = points.kept & ~by_point(final.left_out.astype(np.float64)).any(axis=1)
    ratios = points.noise_ratios()[points.of_row]
    used &= ratios < fit.motion.options.excluded_noise_ratio
    counts = np.bincount(points.of_row, points.kept, len(points.table))[points.of_row]
    position = partials[np.searchsorted(subject.times, points.geometry.tai_ns), :3, :6]
    own = subject.node_of_window[subject.binning.window]
    wide, narrow = (
        np.einsum("pij,pjk,pik->pi", position, c[own, :6, :6], position)
        for c in (record.covariances, smoothed.covariances)
    )
    apart = np.matvec(position, (record.filtered[:, :6] - smoothed.means[:, :6])[own])
    # A difference that round-off could make says nothing.
    consistency = np.abs(apart) / np.sqrt(np.maximum(wide - narrow, 1e-4 * np.abs(narrow)))
    sigmas = np.repeat(points.table.sigma, 1 + points.table.is_angle)
    clock = np.zeros(len(equations.source))
    clock[equations.source >= 0] = equations.by_bias[equations.source >= 0, BiasKind.TIME] * sigmas
    residuals = Residuals(
        measurements=table,
        before=before,
        after=_without_carriers(table, after, points.table.track[points.of_row], used),
        used=used,
        innovation=by_point(record.innovations),
        consistency=consistency.max(axis=1)[points.of_row],
        information_bits=used * by_point(record.bits).sum(axis=1) / np.maximum(counts, 1),
        orbit_sigma_m=np.sqrt(np.abs(narrow).sum(axis=1))[points.of_row],
        clock_rate=by_point(clock),
        az_el_rad=subject.geometry.az_el_rad(solved),
    )
    return residuals, solved


def _without_carriers(table: Measurements, residuals: Floats, piece: Ints, used: Bools) -> Floats:
    """Take each pass's carrier out of a beacon's residuals: it is no error of anyone's."""
    beacon = is_beacon(table)
    for one in np.unique(piece[beacon & used]):
        rows = np.flatnonzero(beacon & (piece == one))
        design = np.vander((table.tai_ns[rows] - table.tai_ns[rows[0]]) / 1e9, 3)
        if used[rows].sum() > 6:
            residuals[rows, 0] -= (
                design @ np.linalg.lstsq(design[used[rows]], residuals[rows[used[rows]], 0])[0]
            )
    return residuals
