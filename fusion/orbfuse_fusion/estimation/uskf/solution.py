"""A run of the filter, smoothed, and what follows from it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.estimation.results import BiasEstimate, Residuals
from orbfuse_fusion.estimation.uskf import kernels
from orbfuse_fusion.estimation.uskf.calibration import KINDS, Calibration
from orbfuse_fusion.estimation.uskf.checkpoint import CheckpointError
from orbfuse_fusion.estimation.uskf.forward import ObjectLostError, Run, Treatment
from orbfuse_fusion.estimation.uskf.group import Group
from orbfuse_fusion.estimation.uskf.smoother import Smoothed, smooth
from orbfuse_fusion.measurements.model import linearise
from orbfuse_fusion.measurements.sensors import BiasKind

_COURSE_POINTS = 200


def run_group(group: Group, treatment: Treatment, checkpoint_tai_ns: int | None = None) -> Run:
    """Run the filter; an object that it loses is taken out, so that the others can finish."""
    while True:
        try:
            return Run(group, treatment, checkpoint_tai_ns)
        except ObjectLostError as error:
            if group.resume is not None:
                raise CheckpointError.because(error.problem.cause) from error
            group = group.without(error.object_id, error.problem)


@dataclass(frozen=True, eq=False)
class Solution:
    """The best estimates from a run. Each part is worked out when it is first asked for."""

    run: Run

    @cached_property
    def smoothed(self) -> Smoothed:
        """Each step's states, given all measurements."""
        run = self.run
        return smooth(run.tape, run.first, (run.mean - run.origin, run.covariance))

    @cached_property
    def measured(self) -> tuple[Ints, Ints]:
        """The steps that took a row of the table, and those rows."""
        steps = np.flatnonzero(self.run.steps.row >= 0)
        return steps, self.run.steps.row[steps]

    @cached_property
    def residuals(self) -> Residuals:
        """Every row's residuals and tests; NaN for the rows of an object that failed."""
        run, (steps, rows) = self.run, self.measured
        table, verdicts = run.group.table, run.verdicts[steps]
        states, covariances = (
            self.smoothed.states[steps, :6],
            self.smoothed.covariances[steps, :6, :6],
        )
        after, _, by_bias = linearise(run.group.geometry.take(rows), states, self._totals())
        gained = verdicts[:, kernels.LOG_DETERMINANT] - verdicts[:, kernels.NOISE_LOG_DETERMINANT]
        used = np.zeros(len(table), dtype=np.bool_)
        used[rows] = verdicts[:, kernels.USED]
        variances = np.einsum("nii->ni", covariances)[:, :3]
        # A difference that round-off could make says nothing.
        allowed = np.maximum(run.variances[steps, :3] - variances, 1e-4 * np.abs(variances))

        def spread(values: Floats) -> Floats:
            column = np.full((len(table), *values.shape[1:]), np.nan)
            column[rows] = values
            return column

        return Residuals(
            measurements=table,
            before=spread(run.innovations[steps, :2]),
            after=spread(after),
            used=used,
            innovation=spread(run.tape.model[steps, :2, kernels.LOCAL + 1]),
            consistency=spread(
                (np.abs(run.filtered[steps, :3] - states[:, :3]) / np.sqrt(allowed)).max(axis=1)
            ),
            information_bits=spread(used[rows] * gained / (2 * math.log(2))),
            orbit_sigma_m=spread(np.sqrt(np.abs(variances).sum(axis=1))),
            clock_rate=spread(by_bias[:, :, BiasKind.TIME]),
        )

    @cached_property
    def calibration(self) -> Calibration:
        """The biases at the end of the run. Those that were not estimated are as they were."""
        run = self.run
        prior, states = run.treatment.sensors, run.bias_states
        estimated = np.array([bias.mode == "estimate" for bias in prior.biases], dtype=np.bool_)
        uncertain = (estimated & (prior.sigmas > 0)) | run.considered[states]
        covariance = np.where(
            np.outer(uncertain, uncertain), run.covariance[states, states], prior.covariance
        )
        biases = list(prior.biases)
        for place in np.flatnonzero(estimated).tolist():
            bias = biases[place]
            biases[place] = replace(bias, value=bias.value + float(run.mean[states][place]))
            steps, columns = self._steps_of(place)
            if bias.drift and len(steps):
                chosen = np.unique(np.linspace(0, len(steps) - 1, _COURSE_POINTS).astype(np.int64))
                tags = run.group.table.tai_ns[run.steps.row[steps[chosen]]]
                values = bias.value + self.smoothed.biases[steps, columns][chosen]
                course = tuple(zip(tags.tolist(), values.tolist(), strict=True))
                biases[place] = replace(biases[place], course=course)
        group = tuple(member.id for member in run.group.members)
        return replace(prior, biases=tuple(biases), covariance=covariance, group=group)

    def biases(self) -> dict[str, dict[BiasKind, BiasEstimate]]:
        """Return each sensor's latest biases, with the filter's history across any steps."""
        run, final = self.run, self.calibration
        found: dict[str, dict[BiasKind, BiasEstimate]] = {}
        courses: dict[tuple[str, BiasKind], list[tuple[Ints, Floats, Floats]]] = {}
        for place in sorted(range(len(final.biases)), key=lambda place: final.biases[place].key):
            bias, (steps, columns) = final.biases[place], self._steps_of(place)
            sigma = 0.0 if bias.mode == "ignore" else float(final.sigmas[place])
            parts, history = courses.setdefault((bias.sensor, bias.kind), []), None
            if bias.mode == "estimate" and len(steps):
                values = (
                    run.treatment.sensors.biases[place].value + run.filtered[steps, 6 + columns]
                )
                parts.append(
                    (run.steps.tai_ns[steps], values, run.variances[steps, 6 + columns] ** 0.5)
                )
                # Other sensors go on teaching it after its own last measurement.
                last = run.steps.tai_ns[-1:], np.array([bias.value]), np.array([sigma])
                times, values, sigmas = map(np.concatenate, zip(*parts, last, strict=True))
                history = times, values, sigmas
            found.setdefault(bias.sensor, {})[bias.kind] = BiasEstimate(
                mode=bias.mode, value=bias.value, sigma=sigma, history=history
            )
        return found

    def _steps_of(self, place: int) -> tuple[Ints, Ints]:
        """Return the steps in which a bias took part, and as which of their three."""
        steps, columns = np.nonzero(
            self.run.tape.places[:, 6:] == self.run.bias_states.start + place
        )
        return steps, columns

    def _totals(self) -> Floats:
        """Return the smoothed bias vector of each measured step, shape (n, 5)."""
        run, (steps, rows) = self.run, self.measured
        totals = run.known[rows]
        hit, columns = np.nonzero(run.active[rows] & ~run.considered[run.tape.places[steps, 6:]])
        kinds = KINDS[run.group.table.observable[rows[hit]], columns]
        totals[hit, kinds] += self.smoothed.biases[steps[hit], columns]
        return totals
