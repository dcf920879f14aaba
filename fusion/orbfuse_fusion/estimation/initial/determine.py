"""An orbit with a covariance from measurements alone."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from orbfuse_fusion.arrays import Bools, Floats, Ints
from orbfuse_fusion.dynamics.body import Body
from orbfuse_fusion.dynamics.elements import perigee_radius_m
from orbfuse_fusion.dynamics.environment import Environment
from orbfuse_fusion.dynamics.propagator import DRAG, RADIATION, Propagator
from orbfuse_fusion.earth.constants import EARTH_GM_M3_S2, EARTH_RADIUS_M
from orbfuse_fusion.earth.time import SECOND_NS
from orbfuse_fusion.errors import EstimationError
from orbfuse_fusion.estimation.bias_plan import plan_biases
from orbfuse_fusion.estimation.correlation.attributables import reduce_tracks
from orbfuse_fusion.estimation.correlation.conversion import states_of
from orbfuse_fusion.estimation.correlation.linking import link_all
from orbfuse_fusion.estimation.initial import two_body
from orbfuse_fusion.estimation.initial.guesses import Method, guesses
from orbfuse_fusion.estimation.initial.polish import ArcFit, Polished
from orbfuse_fusion.measurements import model
from orbfuse_fusion.measurements.geometry import prepare
from orbfuse_fusion.measurements.table import Measurements, Observable

_PASS_GAP_NS = 900 * SECOND_NS
_NIGHT_NS = 12 * 3600 * SECOND_NS
_LOWEST_M = EARTH_RADIUS_M + 60e3
# The uncertainty of an unknown object's CrA/m and CdA/m, in m²/kg.
_COEFFICIENT_SIGMAS = np.array([0.02, 0.05])
# Another minimum within this much chi-square is a rival: odds of about 1 in 150 or better.
_RIVAL_COST = 10.0
# Past this sigma of the mean anomaly, the count of revolutions up to another pass is in doubt.
_LINKABLE_RAD = 0.7
_LINKED_ORBITS = 6
_AGREES = 3.0
# The position's sigma as a share of the range: above the first an orbit is weak, and above the
# second no Gaussian describes its error.
_WEAK, _USELESS = 0.05, 0.25


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class InitialOrbit:
    """An orbit from measurements alone.

    Attributes:
        reason: In plain words, why the status is not ``converged``.
        method: The first guess that led to it: gauss, gooding, range, circular or linked.
        state: GCRF, at the middle of the first arc that was fitted, shape (6,).
        covariance: Shape (6, 6), with the sensors' biases allowed for.
        residuals: For each row of the table, shape (n, 2); NaN in passes that were not linked.
        rivals: Other states that fit about as well.
    """

    status: Literal["converged", "suspect"]
    reason: str
    method: str
    epoch_tai_ns: int
    state: Floats
    covariance: Floats
    residuals: Floats
    used: Bools
    rivals: tuple[Floats, ...] = ()


@dataclass(frozen=True, slots=True, eq=False)
class _Candidate:
    method: str
    epoch_tai_ns: int
    rows: Ints
    problem: ArcFit
    fit: Polished


# Wild first guesses overflow, and are dropped for it.
@np.errstate(all="ignore")
def initial_orbit(
    table: Measurements, environment: Environment, method: Method = "auto"
) -> InitialOrbit:
    """Find the orbit of one object's rows, or raise `EstimationError` if they do not fix one.

    It needs angles at two times or more. Ranges and range rates, also bistatic, are used if given.
    """
    order = np.argsort(table.tai_ns, kind="stable")
    finder = _Finder(table.take(order), environment, method)
    best, *others = finder.candidates()
    covariance = best.problem.covariance(best.fit)
    sigma_m = math.sqrt(np.linalg.eigvalsh(covariance[:3, :3])[-1])
    range_m = finder.range_m(best)
    share = max(
        sigma_m / range_m, math.sqrt(np.trace(covariance[3:, 3:]) / np.sum(best.fit.state[3:] ** 2))
    )
    if not share < _USELESS:
        raise _too_short(f"they leave the distance or the speed {min(share, 9.99):.0%} uncertain")

    margin = _RIVAL_COST * max(1.0, best.fit.misfit) ** 2
    rivals = tuple(
        other.fit.state
        for other in others
        if len(other.rows) == len(best.rows)
        and other.epoch_tai_ns == best.epoch_tai_ns
        and other.fit.cost < best.fit.cost + margin
        and _is_orbit(other.fit.state) >= _is_orbit(best.fit.state)
    )
    failures = list(_failed_tests(best, len(table), share, len(rivals)))
    residuals, used = np.full((len(table), 2), np.nan), np.zeros(len(table), dtype=np.bool_)
    residuals[order[best.rows]], used[order[best.rows]] = best.fit.residuals, best.fit.used
    return InitialOrbit(
        status="suspect" if failures else "converged",
        reason=". ".join(failures),
        method=best.method,
        epoch_tai_ns=best.epoch_tai_ns,
        state=best.fit.state,
        covariance=covariance,
        residuals=residuals,
        used=used,
        rivals=rivals,
    )


def _failed_tests(best: _Candidate, rows: int, share: float, rivals: int) -> Iterator[str]:
    if rivals:
        yield f"The arc is ambiguous: {rivals + 1} orbits fit, and the covariance is of one alone"
    if share > _WEAK:
        yield f"The arc is short: the distance or the speed is {share:.0%} uncertain"
    if not _is_orbit(best.fit.state):
        yield "The orbit that fits best meets the ground or escapes"
    if best.fit.misfit > _AGREES:
        yield f"The residuals are {best.fit.misfit:.1f} times the declared noise"
    if (~best.fit.used).mean() > 0.15:
        yield f"{(~best.fit.used).sum()} measurements do not fit the orbit"
    if len(best.rows) < rows:
        yield (
            f"{rows - len(best.rows)} measurements of other passes could not be linked to this "
            "orbit and are not used"
        )


class _Finder:
    """The search for orbits through one object's rows, which are in time order."""

    def __init__(self, table: Measurements, environment: Environment, method: Method) -> None:
        self._table, self._environment, self._method = table, environment, method
        self._geometry, self._plan = prepare(table, environment.earth), plan_biases(table, ())
        gaps = np.flatnonzero(np.diff(table.tai_ns) > _PASS_GAP_NS) + 1
        self._passes = [
            piece
            for rows in np.split(np.arange(len(table)), gaps)
            for piece in np.array_split(rows, 1 + np.ptp(table.tai_ns[rows]) // _NIGHT_NS)
        ]

    def candidates(self) -> list[_Candidate]:
        """Return the distinct orbits that fit, the best first."""
        table = self._table
        if len(np.unique(table.tai_ns[table.is_angle])) < 2 or table.components.sum() < 6:
            raise _too_short("it takes angles at three times, or at two with ranges")
        found: list[_Candidate] = []
        for rows in self._arcs():
            found += [self._linked(candidate) for candidate in self._of_arc(rows)]
            if any(len(c.rows) == len(table) and c.fit.misfit < _AGREES for c in found):
                break
        else:
            found += self._across_revolutions(max((len(c.rows) for c in found), default=0))
        if not found:
            raise _too_short(f"method {self._method} finds none through them")

        def rank(candidate: _Candidate) -> tuple[bool, int, float]:
            fit = candidate.fit
            penalty = 0.0 if _is_orbit(fit.state) else _RIVAL_COST * max(1.0, fit.misfit) ** 2
            return fit.misfit > 10 * _AGREES, -len(candidate.rows), fit.cost + penalty

        return _distinct(sorted(found, key=rank))

    def range_m(self, candidate: _Candidate) -> float:
        """Return the object's distance from the sensor at the epoch."""
        row = np.abs(self._geometry.tai_ns - candidate.epoch_tai_ns).argmin()
        return float(np.linalg.norm(candidate.fit.state[:3] - self._geometry.site_m[row]))

    def _arcs(self) -> Iterator[Ints]:
        """Yield the most promising pass, the half day around it, then the next best passes."""
        table = self._table

        def promise(rows: Ints) -> tuple[bool, int]:
            times = table.tai_ns[rows[table.is_angle[rows]]]
            span_ns = int(np.ptp(times)) if len(times) else 0
            return bool(span_ns and (table.observable[rows] == Observable.RANGE).any()), span_ns

        best, *rest = sorted(self._passes, key=promise, reverse=True)
        yield best
        # Passes too short to stand alone can fix a high orbit together.
        starts = table.tai_ns[[rows[0] for rows in self._passes]]
        nights = [(starts >= start) & (starts < start + _NIGHT_NS) for start in starts]
        if (night := np.flatnonzero(max(nights, key=np.count_nonzero))).size > 1:
            yield np.concatenate([self._passes[index] for index in night])
        yield from rest[:3]

    def _across_revolutions(self, rows_so_far: int) -> Iterator[_Candidate]:
        """Yield the orbits that join passes which are each too short to count the revolutions."""
        if len(self._passes) < 2 or self._method != "auto":
            return
        earth, track = self._environment.earth, np.zeros(len(self._table), dtype=np.int64)
        for number, rows in enumerate(self._passes):
            track[rows] = number
        linked = link_all(reduce_tracks(replace(self._table, track=track), earth))
        # All share one epoch, so that those with other counts of revolutions can be compared.
        epochs = [one.orbit.epoch_tai_ns // 10**6 * 10**6 for one in linked[:1]]
        for one in linked[:_LINKED_ORBITS]:
            rows, epoch = np.flatnonzero(np.isin(track, one.tracks)), int(epochs[0][0])
            if len(one.tracks) == len(linked[0].tracks) and len(rows) >= rows_so_far:
                state = states_of(one.orbit, epochs[0], earth)[0]
                if fitted := self._refitted("linked", epoch, rows, state):
                    yield fitted

    def _of_arc(self, rows: Ints) -> list[_Candidate]:
        """Polish each guess as a two-body orbit, then the likely ones under all forces."""
        table, geometry = self._table.take(rows), self._geometry.take(rows)
        if table.components.sum() < 6:
            return []
        middle = geometry.tai_ns[np.abs(geometry.tai_ns - geometry.tai_ns[[0, -1]].mean()).argmin()]
        epoch = int(middle) // 10**6 * 10**6
        seconds = (geometry.tai_ns - epoch) / 1e9
        problem = ArcFit(
            table, geometry, self._plan, lambda x: two_body.propagate(x[:, :6], seconds)
        )
        tried: list[Floats] = []
        rough: list[_Candidate] = []
        for guess in guesses(table, geometry, epoch, self._method):
            known = any(np.allclose(guess.state, state, rtol=1e-3, atol=1.0) for state in tried)
            if not known and np.linalg.norm(guess.state[:3]) > _LOWEST_M:
                tried.append(guess.state)
                fit = problem.solve(guess.state)
                if fit and np.linalg.norm(fit.state[:3]) > _LOWEST_M:
                    rough.append(_Candidate(guess.method, epoch, rows, problem, fit))
        # The stable sort credits the first method of those that reach the same minimum.
        rough = _distinct(
            sorted(rough, key=lambda candidate: round(math.log1p(candidate.fit.cost), 1))
        )
        likely = [c for c in rough[:4] if c.fit.cost < 100 * (rough[0].fit.cost + _RIVAL_COST)]
        return [
            fitted for c in likely if (fitted := self._refitted(c.method, epoch, rows, c.fit.state))
        ]

    def _refitted(self, method: str, epoch: int, rows: Ints, state: Floats) -> _Candidate | None:
        geometry = self._geometry.take(rows)
        motion = _NumericalMotion(self._environment, epoch, state, geometry.tai_ns)
        problem = ArcFit(self._table.take(rows), geometry, self._plan, motion)
        fit = problem.solve(state)
        if fit is None or not fit.converged:
            return None
        return _Candidate(method, epoch, rows, problem, fit)

    def _linked(self, candidate: _Candidate) -> _Candidate:
        """Add the other passes, nearest first, while the count of revolutions is beyond doubt."""
        times, epoch = self._geometry.tai_ns, candidate.epoch_tai_ns
        waiting = [rows for rows in self._passes if rows[0] not in candidate.rows]
        for rows in sorted(waiting, key=lambda rows: abs(times[rows[0]] - epoch)):
            start = self._start_towards(candidate, rows)
            if start is None:
                break
            trial = self._refitted(candidate.method, epoch, np.union1d(candidate.rows, rows), start)
            if (
                trial
                and trial.fit.misfit < max(_AGREES, 1.5 * candidate.fit.misfit)
                and trial.fit.used[np.isin(trial.rows, rows)].mean() > 0.5
            ):
                candidate = trial
        return candidate

    def _start_towards(self, candidate: _Candidate, rows: Ints) -> Floats | None:
        """Return the state, along the uncertainty of the period, that best meets another pass."""
        fit, geometry = candidate.fit, self._geometry.take(rows[:: 1 + len(rows) // 6])
        position, velocity = fit.state[:3], fit.state[3:]
        radius = np.linalg.norm(position)
        binding = EARTH_GM_M3_S2 / radius - velocity @ velocity / 2
        by_noise = np.append(EARTH_GM_M3_S2 * position / radius**3, velocity) @ fit.root[:6]
        energy_sigma = np.linalg.norm(by_noise) * max(1.0, fit.misfit)
        seconds = np.abs(geometry.tai_ns - candidate.epoch_tai_ns).max() / 1e9
        motion = (2 * max(binding, 0.0)) ** 1.5 / EARTH_GM_M3_S2
        if not 1.5 * motion * seconds * energy_sigma < _LINKABLE_RAD * binding:
            return None
        one_sigma = fit.root[:6] @ by_noise * energy_sigma / (by_noise @ by_noise)
        lanes = np.zeros((64, 8))
        lanes[:, :6] = fit.state + np.linspace(-4, 4, 64)[:, None] * one_sigma
        motion_model = _NumericalMotion(
            self._environment, candidate.epoch_tai_ns, fit.state, geometry.tai_ns
        )
        costs = np.log(np.sum(model.residuals(geometry, motion_model(lanes)) ** 2, axis=2) + 1e-20)
        return np.asarray(lanes[np.nan_to_num(costs.sum(axis=0), nan=np.inf).argmin(), :6])


class _NumericalMotion:
    """The `Motion` under all forces."""

    def __init__(
        self, environment: Environment, epoch_tai_ns: int, state: Floats, tai_ns: Ints
    ) -> None:
        span = min(epoch_tai_ns, int(tai_ns.min())), max(epoch_tai_ns, int(tai_ns.max()))
        self._propagator = Propagator(environment, state, *span, Body())
        self._epoch_tai_ns, self._tai_ns = epoch_tai_ns, tai_ns

    def __call__(self, lanes: Floats) -> Floats:
        parameters = self._propagator.parameters(len(lanes))
        parameters[:, [RADIATION, DRAG]] += lanes[:, 6:] * _COEFFICIENT_SIGMAS
        return self._propagator.fly(
            self._epoch_tai_ns, lanes[:, :6], self._tai_ns, parameters
        ).states


def _distinct(candidates: Sequence[_Candidate]) -> list[_Candidate]:
    """Drop each candidate that lies within the uncertainty of an earlier one."""

    def same(kept: _Candidate, other: _Candidate) -> bool:
        sigmas = np.linalg.lstsq(kept.fit.root[:6], other.fit.state - kept.fit.state, rcond=0)[0]
        near = sigmas @ sigmas < 9 * max(1.0, kept.fit.misfit) ** 2
        return kept.epoch_tai_ns == other.epoch_tai_ns and bool(near)

    distinct: list[_Candidate] = []
    for candidate in candidates:
        if not any(same(kept, candidate) for kept in distinct):
            distinct.append(candidate)
    return distinct


def _is_orbit(state: Floats) -> bool:
    bound = state[3:] @ state[3:] < 2 * EARTH_GM_M3_S2 / np.linalg.norm(state[:3])
    return bool(bound and perigee_radius_m(state) > _LOWEST_M)


def _too_short(why: str) -> EstimationError:
    return EstimationError(
        reason="ARC_TOO_SHORT",
        cause=f"The measurements are too few, or their arc too short, to fix an orbit: {why}",
        remedy="Track the object for longer, or look for it with `orbfuse associate`",
    )
