"""Weighing explanations by how likely they make the measurements."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from orbfuse_fusion.arrays import Bools
from orbfuse_fusion.estimation.uskf import kernels
from orbfuse_fusion.estimation.uskf.calibration import Calibration
from orbfuse_fusion.estimation.uskf.forward import ObjectLostError, Run, gates
from orbfuse_fusion.estimation.uskf.group import Group
from orbfuse_fusion.estimation.uskf.motion import Burn
from orbfuse_fusion.measurements.table import Measurements
from orbfuse_fusion.trust.remedies import Manoeuvre, Remedy, Step, treat

# Trials in a larger group run on the objects nearest to the symptom.
_TRIAL_SIZE = 8
# The sigmas that are tried for a burn, as shares of the largest; a lasting push gets a tenth.
_BURN_SHARES = (1 / 3, 1 / 30, 1 / 300, 1 / 3000)
# How far before the last good point a burn may lie, in steps of the ephemeris.
_LAGS = np.array([0, 2, 8, 32])
# What follows a symptom is weighed for so many tracks, within these numbers of rows.
_DECIDING_TRACKS, _DECIDING_ROWS = 4, (30, 400)
# Costs within this of each other do not tell two explanations apart.
_TIE = 10.0


@dataclass(frozen=True, slots=True, eq=False)
class Trial:
    """Some objects, the sensors' priors and the remedies so far, on which to try one more."""

    group: Group
    sensors: Calibration
    remedies: Sequence[Remedy]

    def cost(self, *more: Remedy) -> float:
        """Return -2 ln(likelihood) of the measurements, with a heavy tail beyond the gate.

        Considered biases are estimated for this: only then are the innovations independent.
        """
        treatment = treat(self.sensors, [*self.remedies, *more])
        doubts = tuple(replace(doubt, excluded=False) for doubt in treatment.sensors.doubts)
        sensors = replace(treatment.sensors.as_estimated(), doubts=doubts)
        try:
            run = Run(self.group, replace(treatment, sensors=sensors))
        except ObjectLostError:
            return math.inf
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
        cost = self.cost(step) + (0.0 if step.tai_ns in starts else _TIE / 2)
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
        widest, cost = self._sized(firsts[0], sure, lasting=False)
        costs = {widest: cost}
        for first, last in {(first, sure) for first in firsts[1:]} | {(firsts[-1], onset)}:
            option = Manoeuvre(replace(widest.burn, first_tai_ns=first, last_tai_ns=last))
            costs[option] = cost if option == widest else self.cost(option)
        # A span that misses the burn leaves a wrong orbit with a small sigma, so take a wide one.
        likely = (option for option, cost in costs.items() if cost <= min(costs.values()) + _TIE)
        return max(likely, key=lambda option: option.burn.last_tai_ns - option.burn.first_tai_ns)

    def push(self, last_tai_ns: int) -> Manoeuvre:
        """Return the push, from the start to a time, that best suits the trial's one object."""
        return self._sized(self.group.members[0].beginning.tai_ns, last_tai_ns, lasting=True)[0]

    def _sized(self, first_tai_ns: int, last_tai_ns: int, lasting: bool) -> tuple[Manoeuvre, float]:
        """Try ever smaller sigmas for a span, until they fit worse."""
        largest = self.group.settings.largest_manoeuvre_m_s / (10 if lasting else 1)
        tried: list[tuple[Manoeuvre, float]] = []
        for share in _BURN_SHARES:
            burn = Burn(
                object_id=self.group.members[0].id,
                first_tai_ns=first_tai_ns,
                last_tai_ns=last_tai_ns,
                sigma_m_s=largest * share,
            )
            tried.append((Manoeuvre(burn, lasting), self.cost(Manoeuvre(burn, lasting))))
            if len(tried) > 1 and tried[-1][1] > tried[-2][1]:
                break
        return min(tried, key=lambda entry: entry[1])


def of_sensor(table: Measurements, sensor_id: str) -> Bools:
    """Return which rows one sensor measured."""
    return np.array([sensor.id == sensor_id for sensor in table.sensors])[table.sensor]
