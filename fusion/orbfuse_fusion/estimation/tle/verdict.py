"""Whether a fitted TLE should be handed out, and what its user must know about it."""

import math
from dataclasses import dataclass

import numpy as np

from orbfuse_ccsds.errors import Problem
from orbfuse_fusion.arrays import Floats
from orbfuse_fusion.earth.time import format_utc
from orbfuse_fusion.estimation.results import Status
from orbfuse_fusion.estimation.tle.fit import TleFit
from orbfuse_fusion.estimation.tle.parameters import BSTAR, LONGITUDE, MOTION, PLANE, SHAPE
from orbfuse_fusion.estimation.tle.selection import AGREES
from orbfuse_fusion.estimation.tle.solver import UNDETERMINED_SHARE

# Any orbit that is free to move fits so few tracks; they cannot vouch for one far from the prior.
_FEW_TRACKS = 2
# In the prior's sigmas of timing, shape and plane. Any small burn upsets the timing.
_CONTRADICTED = (10.0, 4.0, 4.0)
_WILD_NOISE = 10.0
_HOPELESS_MISFIT = 30.0
_ANOTHER_ORBIT_SIGMAS = 100.0


@dataclass(frozen=True, slots=True, kw_only=True)
class Verdict:
    """A status, its reason, and warnings of tracks left out and of noisy sensors."""

    status: Status
    reason: str = ""
    warnings: tuple[Problem, ...] = ()


def judge(fit: TleFit, object_id: str, prior_states: Floats | None) -> Verdict:
    """Judge a fit.

    Args:
        prior_states: A prior TLE's states at the evidence's times, if the fit has to beat them.
    """
    solution, seconds = fit.solution, fit.solver.evidence.track_seconds
    kept, left_out = _independent_tracks(fit), np.flatnonzero(~solution.tracks)
    distances = fit.solver.prior.distances(solution.vector)[1:]
    if not solution.converged:
        return Verdict(status="kept_prior", reason="The fit did not converge")
    if solution.misfit > _HOPELESS_MISFIT:
        reason = f"No orbit fits the measurements: the best misses by {solution.misfit:.0f} sigmas"
        return Verdict(status="kept_prior", reason=reason)
    if kept == 1 and distances[1:].max() > _ANOTHER_ORBIT_SIGMAS:
        reason = (
            f"No two tracks agree on an orbit, and the nearest lies {distances.max():.0f} sigmas "
            "from the prior: the tracking seems to be of another object"
        )
        return Verdict(status="kept_prior", reason=reason)

    warnings = tuple(_left_out(fit, object_id, track) for track in left_out.tolist())
    noise, doubts = _noise_by_sensor(fit), []
    warnings += tuple(_noisy(name) for name, factor in noise.items() if factor > AGREES)
    if noise and min(noise.values()) > _WILD_NOISE:
        doubts.append(
            f"the measurements scatter {min(noise.values()):.0f} times more than declared"
        )
    if len(left_out) and (
        10 * len(left_out) > len(seconds)
        or seconds[left_out].max() > seconds[solution.tracks].max()
    ):
        doubts.append(
            f"the tracks do not fit one orbit, and {len(left_out)} of {len(seconds)} had to be "
            "left out; a manoeuvre or a wrong label can cause this"
        )
    if solution.worst > AGREES:
        doubts.append(
            f"the tracks do not fit one orbit: one misses by {solution.worst:.1f} times what its "
            "noise and SGP4's error allow"
        )
    if kept <= _FEW_TRACKS and (distances > _CONTRADICTED).any():
        doubts.append(
            f"the orbit lies {distances.max():.0f} sigmas from the prior, and there are too few "
            "tracks to confirm it"
        )
    elif distances.max() > _CONTRADICTED[0] and set(held_to_prior(fit)) - {"bstar"}:
        doubts.append(
            f"the orbit lies {distances.max():.0f} sigmas from the prior, yet rests on that prior "
            "for some of its elements"
        )
    reason = "; ".join(doubts)
    reason = reason[:1].upper() + reason[1:]
    if prior_states is not None and not _improves(fit, prior_states):
        also = f". {reason}" if reason else ""
        reason = f"The fit follows the measurements no better than the prior{also}"
        return Verdict(status="kept_prior", reason=reason, warnings=warnings)
    return Verdict(status="suspect" if doubts else "converged", reason=reason, warnings=warnings)


def held_to_prior(fit: TleFit) -> list[str]:
    """Name the elements of which the data leave some direction as uncertain as it was."""
    solution = fit.solution
    groups = {
        "bstar": slice(BSTAR, BSTAR + 1),
        "mean_motion": slice(MOTION, MOTION + 1),
        "mean_longitude": slice(LONGITUDE, LONGITUDE + 1),
        "eccentricity_and_perigee": SHAPE,
        "inclination_and_node": PLANE,
    }
    shares = solution.covariance / np.outer(solution.prior_sigmas, solution.prior_sigmas)
    return [
        name
        for name, part in groups.items()
        if np.linalg.eigvalsh(shares[part, part])[-1] > UNDETERMINED_SHARE**2
    ]


def _noise_by_sensor(fit: TleFit) -> dict[str, float]:
    """Return how much noisier than declared each sensor in the fit is, at its worst."""
    evidence, table = fit.solver.evidence, fit.solver.evidence.table
    chosen = (evidence.row < len(table)) & fit.solution.used[evidence.row]
    sensors, factors = table.sensor[evidence.row[chosen]], fit.solution.noise_factors[chosen]
    return {table.sensors[s].id: float(factors[sensors == s].max()) for s in np.unique(sensors)}


def _noisy(sensor_id: str) -> Problem:
    return Problem(
        reason="NOISIER_THAN_DECLARED",
        cause=f"{sensor_id} scatters over three times more than declared, and is weighted so",
        remedy="Check its sigmas in the sensors file",
    )


def _independent_tracks(fit: TleFit) -> int:
    """Count the tracks in the fit; a long one once more for each twelfth of a revolution."""
    evidence, solution = fit.solver.evidence, fit.solution
    spans_s = [
        np.ptp(evidence.model.seconds[evidence.row_track == track])
        for track in np.flatnonzero(solution.tracks)
    ]
    return int(np.sum(1 + np.array(spans_s) * solution.vector[MOTION] // (math.tau / 12)))


def _improves(fit: TleFit, prior_states: Floats) -> bool:
    """Compare the TLE as it will be written with the prior, on the rows and biases of the fit."""
    evidence, solution = fit.solver.evidence, fit.solution
    fitted = evidence.model.tle_states(fit.elements)

    def miss(states: Floats) -> float:
        residuals = (evidence.residuals(states) - solution.bias_effects) / solution.whole_sigmas
        return float(np.sum(np.nan_to_num(residuals[solution.used[evidence.row]], nan=1e9) ** 2))

    return miss(fitted) < miss(prior_states)


def _left_out(fit: TleFit, object_id: str, track: int) -> Problem:
    evidence, table = fit.solver.evidence, fit.solver.evidence.table
    rows, equations = np.flatnonzero(evidence.row_track == track), evidence.track == track
    first = int(rows[evidence.model.tai_ns[rows].argmin()])
    misses = evidence.residuals(evidence.model.states(fit.solution.vector))[equations]
    sigmas = math.sqrt(np.mean((misses / fit.solution.whole_sigmas[equations]) ** 2))
    measured = first < len(table)
    what = f"track of {table.sensors[table.sensor[first]].id}" if measured else "ephemeris stretch"
    return Problem(
        reason="TRACK_LEFT_OUT",
        cause=(
            f"The {what} from {format_utc(int(evidence.model.tai_ns[first]), 0)} misses the orbit "
            f"of {object_id} by {sigmas:,.0f} sigmas and was left out"
        ),
        remedy="Look for a manoeuvre, or find the track's object with `orbfuse associate`",
        source=table.sources[table.source[first]] if measured else "",
        line=int(table.line[first]) or None if measured else None,
    )
