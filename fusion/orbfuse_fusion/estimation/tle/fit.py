"""A TLE from one object's prior and measurements."""

import dataclasses
import math
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from orbfuse_fusion.arrays import Bools, Floats, Ints
from orbfuse_fusion.dynamics.environment import Environment
from orbfuse_fusion.dynamics.sgp4 import MeanElements
from orbfuse_fusion.earth.time import DAY_NS, parse_utc
from orbfuse_fusion.errors import EstimationError
from orbfuse_fusion.estimation.bias_plan import BiasPlan
from orbfuse_fusion.estimation.inputs import Prior, Reference
from orbfuse_fusion.estimation.tle import parameters
from orbfuse_fusion.estimation.tle.bounds import Bounds
from orbfuse_fusion.estimation.tle.evidence import Evidence
from orbfuse_fusion.estimation.tle.from_states import finished
from orbfuse_fusion.estimation.tle.nuisance import Nuisance, bias_columns
from orbfuse_fusion.estimation.tle.selection import best_solution
from orbfuse_fusion.estimation.tle.settings import RefineSettings
from orbfuse_fusion.estimation.tle.solver import Solution, Solver
from orbfuse_fusion.estimation.tle.start import element_prior, prior_vector
from orbfuse_fusion.estimation.tle.uncertainty import sgp4_error
from orbfuse_fusion.measurements.geometry import Geometry
from orbfuse_fusion.measurements.sensors import BiasKind
from orbfuse_fusion.measurements.table import Measurements


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class TleFit:
    """A solution, with all that is needed to judge and to use it.

    Attributes:
        elements: Rounded to a TLE's digits.
        reference_sigma_m: The uncertainty of a reference, which no number of its points averages.
    """

    solver: Solver
    solution: Solution
    elements: MeanElements
    reference_sigma_m: float = 0.0

    def predict(self, tai_ns: Ints) -> tuple[Floats, Floats]:
        """Return GCRF states, (n, 6), and their covariances, (n, 6, 6); NaN where SGP4 fails.

        The covariance is of the error against the real orbit: that of the elements, with the biases
        allowed for, and SGP4's own. It grows with a misfit beyond what those account for.
        """
        evidence, solution = self.solver.evidence, self.solution
        model, vector = evidence.model.at(tai_ns), solution.vector
        states, partials = model.tle_states(self.elements), model.partials(vector)
        # What the TLE loses of the solution: its last digits, and more where SGP4 is ragged.
        lost = np.nan_to_num(states - model.states(vector))
        seconds = evidence.model.seconds[solution.used]
        error = self.solver.nuisance.error
        sigmas_m = np.hypot(error.sigmas_m, self.reference_sigma_m)
        error = dataclasses.replace(error, sigmas_m=sigmas_m)
        own = error.covariances(states, vector, model.seconds - (seconds.min() + seconds.max()) / 2)
        covariance = self.solver.prior.doubted(vector, solution.covariance)
        covariances = partials @ covariance @ partials.mT + own
        covariances += lost[:, :, None] * lost[:, None]
        return states, max(1.0, solution.misfit**2) * (covariances + covariances.mT) / 2

    def next_day_sigma_m(self) -> float:
        """Return the expected RMS position error over the day after the last measurement."""
        last_tai_ns = self.solver.evidence.model.tai_ns.max()
        _, covariances = self.predict(last_tai_ns + np.arange(1, 24) * (DAY_NS // 23))
        variances = np.trace(covariances[:, :3, :3], axis1=1, axis2=2)
        return math.sqrt(np.mean(variances))

    def row_biases(self) -> Floats:
        """Return each measurement's biases, declared and estimated together, shape (n, 5)."""
        evidence, columns = self.solver.evidence, self.solver.nuisance.biases
        changes = np.append(self.solution.biases * columns.estimated, 0.0)
        of_row = np.zeros((len(evidence.row_track), len(BiasKind)))
        of_row[evidence.row] = changes[columns.of_equation]
        return evidence.geometry.biases + of_row[: len(evidence.table)]

    def with_tracks(self, tracks: Bools) -> "TleFit | None":
        """Return the fit to only some of the tracks, if there is one."""
        solution = self.solver.solve(self.solution.vector, tracks)
        if solution is None or not solution.converged:
            return None
        elements = finished(self.solver.evidence.model, solution.vector)
        return dataclasses.replace(self, solution=solution, elements=elements)


def fit_tle(
    prior: Prior,
    table: Measurements,
    geometry: Geometry,
    reference: Reference | None,
    *,
    biases: BiasPlan,
    settings: RefineSettings,
    environment: Environment,
) -> TleFit:
    """Fit the elements to one object's rows and reference. Whether it is good is not judged."""
    times = np.concatenate([geometry.tai_ns, reference.tai_ns]) if reference else geometry.tai_ns
    first, last, earth = int(times.min()), int(times.max()), environment.earth
    epoch = chosen_epoch(settings, prior, first, last)
    model, vector = prior_vector(prior, environment, epoch, first, last)
    evidence = Evidence(table, geometry, reference, model, vector)
    error = sgp4_error(vector, model.drag_rate(vector), (last - first) / 1e9, settings.sgp4_error_m)
    columns = bias_columns(evidence, biases, settings.bias_per_pass)
    solver = Solver(
        evidence=evidence,
        nuisance=Nuisance(evidence, vector, error, columns),
        prior=element_prior(prior, model, vector, settings.prior_sigma, earth),
        bounds=Bounds(settings.bounds, model.sense),
        outlier_sigmas=settings.outlier_sigmas,
    )
    solution = best_solution(solver)
    if solution is None:
        raise EstimationError(
            reason="SGP4_FAILED",
            cause="SGP4 cannot carry the prior to the measurements within the bounds",
            remedy="Use a prior nearer their time, or wider bounds",
        )
    sigmas_m = evidence.sigma[evidence.row >= len(table)]
    return TleFit(
        solver=solver,
        solution=solution,
        elements=finished(model, solution.vector),
        reference_sigma_m=math.sqrt(np.mean(sigmas_m**2)) if reference else 0.0,
    )


def chosen_epoch(
    settings: RefineSettings, prior: Prior, first_tai_ns: int, last_tai_ns: int
) -> int:
    """Return the epoch that the settings ask for, as a TLE can hold it."""
    if isinstance(settings.epoch, datetime):
        return parameters.tle_epoch(parse_utc(settings.epoch.isoformat()))
    epochs = {
        "first": first_tai_ns,
        "middle": (first_tai_ns + last_tai_ns) // 2,
        "last": last_tai_ns,
        "prior": prior.epoch_tai_ns,
    }
    return parameters.tle_epoch(epochs[settings.epoch])
