"""Finding the orbit when the prior is far off, and the tracks that do not belong to it."""

import math

import numpy as np

from orbfuse_fusion.arrays import Bools, Floats, Ints
from orbfuse_fusion.estimation.tle.parameters import LONGITUDE, MOTION, SIZE
from orbfuse_fusion.estimation.tle.solver import Solution, Solver
from orbfuse_fusion.measurements import model as measurement_model

# The misfit, in sigmas, up to which a track agrees with an orbit.
AGREES = 3.0
# The distance, in sigmas, from which an orbit contradicts its prior.
_FAR_FROM_PRIOR = 10.0
# One track more may raise the worst misfit by this factor, so an orbit that SGP4 describes less and
# less well as the arc grows keeps its tracks.
_TOLERATED_GROWTH = 2.0
_PLAIN = 10.0
_SCAN_RAD = np.radians(np.arange(-180.0, 180.0, 0.5))


def best_solution(solver: Solver) -> Solution | None:
    """Return the fit to all tracks or, if they disagree, to the most that agree."""
    seconds, prior = solver.evidence.track_seconds, solver.prior
    together = solver.solve(prior.vector, np.ones(len(seconds), dtype=np.bool_))
    if (
        together
        and together.worst <= AGREES
        and prior.distances(together.vector)[2:].max() < _FAR_FROM_PRIOR
    ):
        return together
    found = [together] if together and together.worst <= AGREES else []
    # Seeds: the first, last and middle track, then any that no orbit has explained yet.
    order = np.argsort(seconds)
    explained = np.zeros(len(seconds), dtype=np.bool_)
    seeds = dict.fromkeys([*order[[0, -1, len(order) // 2]].tolist(), *order[::-1].tolist()])
    for attempt, seed in enumerate(seeds):
        if attempt >= 6 or (attempt and any(_is_clear(solution) for solution in found)):
            break
        if (attempt < 3 or not explained[seed]) and (grown := _grow(solver, seed)):
            found.append(grown)
            explained |= grown.tracks
    best = max(found, key=lambda solution: _merit(solver, solution), default=together)
    # Where no majority agrees and none misses plainly, no track can be blamed.
    if best and together and together.worst < _PLAIN and 2 * best.tracks.sum() <= len(seconds):
        return together
    return best


def _is_clear(solution: Solution) -> bool:
    """Tell whether so many tracks agree that no other choice of them could win."""
    count = int(solution.tracks.sum())
    return solution.worst <= AGREES and (
        count == len(solution.tracks) or count > max(4, 2 * len(solution.tracks) // 3)
    )


def _merit(solver: Solver, solution: Solution) -> tuple[bool, int, float]:
    """Rank by the tracks explained, then by the cost beyond what noise accounts for."""
    equations = int(solution.used[solver.evidence.row].sum())
    cost = solution.cost
    if not solution.tracks.all():
        cost = solver.prior.cost(solution.vector) + max(0.0, cost / equations - 1)
    return solution.converged, int(solution.tracks.sum()), -cost


def _grow(solver: Solver, seed: int) -> Solution | None:
    """Start from one track and add the others, nearest in time first, while they agree."""
    seconds, prior = solver.evidence.track_seconds, solver.prior
    none = np.zeros(len(seconds), dtype=np.bool_)
    solution = _with(solver, prior.vector, prior.root @ prior.root.T, none, np.array([seed]))
    if solution is None or not solution.converged:
        return None
    waiting = np.argsort(np.abs(seconds - seconds[seed]), kind="stable")
    waiting, size = waiting[waiting != seed], 1
    while len(waiting):
        trial = _with(solver, solution.vector, solution.covariance, solution.tracks, waiting[:size])
        if trial and trial.worst <= max(AGREES, _TOLERATED_GROWTH * solution.worst):
            solution, waiting = trial, waiting[size:]
            size = max(1, min(2 * size, int(solution.tracks.sum()) // 2))
        elif size > 1:
            size = 1
        else:
            waiting = waiting[1:]
    return solution


def _with(
    solver: Solver, vector: Floats, covariance: Floats, tracks: Bools, added: Ints
) -> Solution | None:
    """Fit some tracks more; for a single one, also from where along the orbit it fits best."""
    tracks = tracks.copy()
    tracks[added] = True
    starts = [vector]
    shift_rad = _best_shift_rad(solver, vector, int(added[0])) if len(added) == 1 else 0.0
    if abs(shift_rad) > math.radians(1.0):
        gradient = np.zeros(SIZE)
        gradient[[LONGITUDE, MOTION]] = 1.0, solver.evidence.track_seconds[added[0]]
        gain = covariance @ gradient / (gradient @ covariance @ gradient)
        # Of the likeliest change that makes the shift, only the timing is linear that far out.
        timing = np.zeros(SIZE)
        timing[MOTION] = gain[MOTION]
        timing[LONGITUDE] = 1 - gain[MOTION] * gradient[MOTION]
        starts.append(vector + shift_rad * timing)
    solutions = [solver.solve(start, tracks) for start in starts]
    return min(filter(None, solutions), key=lambda s: (not s.converged, s.cost), default=None)


def _best_shift_rad(solver: Solver, vector: Floats, track: int) -> float:
    """Return the change of mean longitude that brings the orbit nearest to a track."""
    evidence, model = solver.evidence, solver.evidence.model
    rows = np.flatnonzero(evidence.row_track[: len(evidence.table)] == track)
    if not len(rows):
        return 0.0
    rows = np.unique(rows[np.linspace(0, len(rows) - 1, 6).astype(np.int64)])
    delays_ns = (_SCAN_RAD / vector[MOTION] * 1e9).astype(np.int64)
    times = (model.tai_ns[rows, None] + delays_ns).ravel()
    states = model.at(times).states(vector)
    states = states.reshape(len(rows), len(_SCAN_RAD), 6)
    geometry = evidence.geometry.take(rows)
    misses = measurement_model.residuals(geometry, states)
    costs = np.sum(np.log1p(np.sum(misses**2, axis=2) / evidence.table.sigma[rows, None] ** 2), 0)
    hidden = np.vecdot(states[..., :3] - geometry.site_m[:, None], geometry.up[:, None]) < 0
    costs = np.where(np.isfinite(costs) & ~hidden.all(axis=0), costs, np.inf)
    return float(_SCAN_RAD[costs.argmin()]) if np.isfinite(costs.min()) else 0.0
