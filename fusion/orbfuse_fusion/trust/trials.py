"""Weighing explanations by how likely they make the measurements."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from orbfuse_fusion.arrays import Bools
from orbfuse_fusion.estimation.uskf import kernels
from orbfuse_fusion.estimation.uskf.calibration import EVER, Calibration
from orbfuse_fusion.estimation.uskf.forward import ObjectLostError, Run, gates
from orbfuse_fusion.estimation.uskf.group import Group
from orbfuse_fusion.estimation.uskf.motion import Burn
from orbfuse_fusion.measurements.table import Measurements
from orbfuse_fusion.trust.remedies import Manoeuvre, Promotion, Remedy, Step, bias_at, treat

# Trials in a larger group run on the objects nearest to the symptom.
_TRIAL_SIZE = 8
# The sigmas that are tried for a burn, as shares of the largest; a lasting push gets a tenth.
_BURN_SHARES = (1 / 3, 1 / 30, 1 / 300, 1 / 3000)
# How far before the last good point a burn may lie, in steps of the ephemeris.
_LAGS = np.array([0, 2, 8, 32])
# What follows a symptom is weighed for so many tracks, within these numbers of rows.
_DECIDING_TRACKS, _DECIDING_ROWS = 4, (30, 150)
# A step moves to the start of a track, and a burn takes a wider span, unless that costs more than
# this. The second is about the price of three more unknowns.
_STEP_TIE, _BURN_TIE = 5.0, 30.0


@dataclass(frozen=True, slots=True, eq=False)
class Trial:
    """Some objects, the sensors' priors and the remedies so far, on which to try one more."""

    group: Group
    sensors: Calibration
    remedies: Sequence[Remedy]
    _costs: dict[tuple[Remedy, ...], float] = field(default_factory=dict, init=False)

    def _run(self, *more: Remedy) -> Run:
        """Filter with the considered biases estimated: only then are innovations independent."""
        treatment = treat(self.sensors, [*self.remedies, *more])
        doubts = tuple(replace(doubt, excluded=False) for doubt in treatment.sensors.doubts)
        sensors = replace(treatment.sensors.as_estimated(), doubts=doubts)
        return Run(self.group, replace(treatment, sensors=sensors))

    def size(self, remedy: Promotion | Step) -> float:
        """Return how large the bias, or its step, comes out, with its uncertainty added."""
        run = self._run(remedy)
        sensors, weights = run.treatment.sensors, np.zeros(len(run.treatment.sensors.biases))
        tai_ns = remedy.tai_ns if isinstance(remedy, Step) else EVER
        weights[bias_at(sensors, remedy.sensor, remedy.kind, tai_ns)] = 1.0
        if isinstance(remedy, Step):
            before = bias_at(sensors, remedy.sensor, remedy.kind, tai_ns - 1)
            weights[before] = -1.0 * (sensors.biases[before].mode != "ignore")
        variance = weights @ run.covariance[run.bias_states, run.bias_states] @ weights
        return math.hypot(weights @ run.mean[run.bias_states], math.sqrt(abs(variance)))

    def cost(self, *more: Remedy) -> float:
        """Return -2 ln(likelihood) of the measurements, with a heavy tail beyond the gate."""
        if more not in self._costs:
            try:
                self._costs[more] = self._cost(self._run(*more))
            except ObjectLostError:
                self._costs[more] = math.inf
        return self._costs[more]

    def _cost(self, run: Run) -> float:
        costs = run.verdicts[:, kernels.CHI_SQUARE] + run.verdicts[:, kernels.LOG_DETERMINANT]
        rejected = np.flatnonzero((run.steps.row >= 0) & (run.verdicts[:, kernels.USED] == 0))
        rows = run.steps.row[rejected]
        sizes, sigmas = 1 + self.group.table.is_angle[rows], run.sigmas[rows]
        limits = np.array(gates(self.group.settings.outlier_sigma))[sizes]
        beyond = np.sum(run.innovations[rejected] ** 2, axis=1) / sigmas**2 / limits
        costs[rejected] = 2 * sizes * np.log(sigmas) + limits + 2 * np.log(np.maximum(beyond, 1.0))
        return float(costs.sum()) if np.isfinite(costs).all() else math.inf

    def around(self, row: int) -> "Trial":
        """Keep a row's object, and those that its sensors of the time saw soonest after it."""
        table, members = self.group.table, self.group.members
        own = table.object == table.object[row]
        earlier = np.flatnonzero(
            own & (table.tai_ns < table.tai_ns[row]) & (table.track != table.track[row])
        )
        previous = earlier[np.argsort(table.tai_ns[earlier], kind="stable")[-1:]]
        seen = np.isin(table.sensor, table.sensor[[row, *previous]])
        delays = (table.tai_ns - table.tai_ns[row]).astype(np.float64)
        delays = np.where(seen, np.where(delays < 0, -10 * delays, delays), np.inf)
        delays[own] = -1.0
        nearness = np.array([delays[member.rows].min(initial=np.inf) for member in members])
        chosen = np.sort(np.argsort(nearness, kind="stable")[:_TRIAL_SIZE])
        kept = tuple(members[place] for place in chosen if np.isfinite(nearness[place]))
        return replace(self, group=replace(self.group, members=kept))

    def until_decided(self, row: int) -> "Trial":
        """Drop what comes after a few more tracks of a row's object and of its sensor."""
        table, tai_ns = self.group.table, self.group.geometry.tai_ns
        end = int(tai_ns[row])
        for column in (table.object, table.sensor):
            later = np.flatnonzero((column == column[row]) & (tai_ns >= tai_ns[row]))
            later = later[np.argsort(tai_ns[later], kind="stable")]
            starts = np.sort(np.unique(table.track[later], return_index=True)[1])
            enough = min(
                np.append(starts, len(later))[: _DECIDING_TRACKS + 1][-1], _DECIDING_ROWS[1]
            )
            end = max(end, int(tai_ns[later[: max(enough, _DECIDING_ROWS[0])][-1]]))
        members = (member.until(end, tai_ns) for member in self.group.members)
        return replace(self, group=replace(self.group, members=tuple(members)))

    def timed(self, step: Step) -> Step:
        """Move a step to the start of a track of its sensor, and on while that fits better."""
        table = self.group.table
        rows = np.concatenate([member.rows for member in self.group.members])
        rows = rows[of_sensor(table, step.sensor)[rows]]
        rows = rows[np.argsort(table.tai_ns[rows], kind="stable")]
        starts = np.unique(table.tai_ns[rows[np.unique(table.track[rows], return_index=True)[1]]])
        taken = [r.tai_ns for r in self.remedies if isinstance(r, Step) and r.sensor == step.sensor]
        starts = np.setdiff1d(starts[1:], taken)
        cost = self.cost(step) + (0.0 if step.tai_ns in starts else _STEP_TIE)
        for times in (starts[starts < step.tai_ns][::-1], starts[starts > step.tai_ns]):
            misses = 0
            for tai_ns in times.tolist():
                moved = replace(step, tai_ns=tai_ns)
                if (trial := self.cost(moved)) < cost:
                    step, cost, misses = moved, trial, 0
                elif (misses := misses + 1) > 1:
                    break
        return step

    def burn(self, row: int, sure_row: int) -> Manoeuvre | None:
        """Return the burn that best suits the trial's one object.

        Args:
            row: The first measurement that looks wrong.
            sure_row: The one by which something is wrong beyond doubt.
        """
        (member,), tai_ns = self.group.members, self.group.geometry.tai_ns
        times, onset, sure = np.unique(tai_ns[member.rows]), int(tai_ns[row]), int(tai_ns[sure_row])
        if not len(earlier := times[times < onset]):
            return None
        lagged = np.searchsorted(earlier, earlier[-1] - _LAGS * member.motion.step_ns, "right")
        firsts = np.unique(earlier[np.maximum(lagged - 1, 0)]).tolist()
        sized = self._sized(firsts[-1], sure, lasting=False).burn
        # The first doubtful points may be chance, so no span ends before the track that is sure.
        track = self.group.table.track
        late = max(onset, int(tai_ns[member.rows[track[member.rows] == track[sure_row]][0]]))
        spans = {*((first, sure) for first in firsts), *((first, late) for first in firsts[-2:])}
        options = [
            Manoeuvre(replace(sized, first_tai_ns=a, last_tai_ns=b))
            for a, b in sorted(spans, key=lambda span: span[0] - span[1])
        ]
        # A span that misses the burn leaves a wrong orbit with a small sigma, so take a wide one.
        least = min(map(self.cost, options))
        return next(option for option in options if self.cost(option) <= least + _BURN_TIE)

    def push(self, last_tai_ns: int) -> Manoeuvre:
        """Return the push, from the start to a time, that best suits the trial's one object."""
        return self._sized(self.group.members[0].beginning.tai_ns, last_tai_ns, lasting=True)

    def _sized(self, first_tai_ns: int, last_tai_ns: int, lasting: bool) -> Manoeuvre:
        """Try ever smaller sigmas for a span, until one helps and the next helps less."""
        largest = self.group.settings.largest_manoeuvre_m_s / (10 if lasting else 1)
        # A burn drifts along the track at three times its size; a filter can follow only so far.
        radius_m = float(np.linalg.norm(self.group.members[0].motion.first_state[:3]))
        largest = min(largest, radius_m / 3e-9 / (last_tai_ns - first_tai_ns) / 2)
        span = Burn(
            object_id=self.group.members[0].id,
            first_tai_ns=first_tai_ns,
            last_tai_ns=last_tai_ns,
            sigma_m_s=largest,
        )
        options = [Manoeuvre(replace(span, sigma_m_s=largest * s), lasting) for s in _BURN_SHARES]
        for one, smaller in pairwise(options):
            if self.cost(one) < min(self.cost(smaller), self.cost()):
                return one
        return min(options, key=self.cost)


def of_sensor(table: Measurements, sensor_id: str) -> Bools:
    """Return which rows one sensor measured."""
    return np.array([sensor.id == sensor_id for sensor in table.sensors])[table.sensor]
