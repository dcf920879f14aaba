"""A safe start for a filter, from a prior that may be far off or wrongly sure of itself.

A filter linearises once, so it must start close. A batch fit to the first measurements gets
there, but the filter is about to use them too. So it is handed the fit to linearise about, and
apart from that a belief to start from, in which those measurements count for little or nothing.
"""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from orbfuse_fusion.arrays import Bools, Floats
from orbfuse_fusion.dynamics.environment import Environment
from orbfuse_fusion.dynamics.propagator import coarsened
from orbfuse_fusion.earth.constants import EARTH_RADIUS_M
from orbfuse_fusion.earth.time import DAY_NS
from orbfuse_fusion.errors import PropagationError
from orbfuse_fusion.estimation.batch.arc import DRAG, ELEMENTS, RADIATION, Arc
from orbfuse_fusion.estimation.batch.belief import Anchor, Belief, carry_prior, information_root
from orbfuse_fusion.estimation.batch.fit import Fit, Fitter
from orbfuse_fusion.estimation.batch.observations import Observations, bias_slots
from orbfuse_fusion.estimation.batch.settings import BatchSettings
from orbfuse_fusion.estimation.batch.step import triangular
from orbfuse_fusion.estimation.batch.verdict import contradiction
from orbfuse_fusion.estimation.bias_plan import BiasPlan
from orbfuse_fusion.estimation.chart import Chart
from orbfuse_fusion.estimation.inputs import Prior, Reference
from orbfuse_fusion.measurements.geometry import Geometry
from orbfuse_fusion.measurements.table import Measurements, Observable

# The orbit is fixed once its place a revolution later is known to this share of its size.
_FIXED = 2e-5
_FEWEST_TRACKS, _FEWEST_EQUATIONS = 3, 18
_LONGEST_NS = 3 * DAY_NS
_MOST_POINTS_OF_A_TRACK = 100
# Residuals that grow by this factor as the arc grows mean a manoeuvre or a faulty pass.
_BREAK = 3.0
# A fit of a day leaves less than one part in this many of the drift from harmonics that it lacks.
_ABSORBED = 20.0
_LEAST_HEIGHT_M = 100e3
# So far from its prior, a coefficient under zero is a burn, and one above zero may be.
_NEGATIVE_SIGMAS, _STRAINED_SIGMAS = 3.0, 20.0


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Start:
    """Estimates of GCRF position and velocity, CrA/m and CdA/m, shapes (8,) and (8, 8).

    Attributes:
        mean: With ``covariance``, what a filter starts from before it takes every measurement.
        fitted: With ``fitted_covariance``, the fit at full weight.
        contradicted: The data contradict the prior's orbit, which has been widened.
        converged: If not, all four are the prior's.
        reason: In plain words, what was contradicted or why the fit failed.
        doubt: Why a burn may hide in the fit, until more tracks bear it out.
        outliers: The rows of the table that the fit rejected.
        last_tai_ns: The last measurement that was used.
        turns: By time, what to add to ``fitted``, as it is flown on, to stay on the fit's orbit.
    """

    mean: Floats
    covariance: Floats
    fitted: Floats
    fitted_covariance: Floats
    contradicted: bool = False
    converged: bool = True
    reason: str = ""
    doubt: str = ""
    outliers: Bools
    last_tai_ns: int
    turns: Mapping[int, Floats] = field(default_factory=dict)


def safe_start(
    prior: Prior,
    table: Measurements,
    geometry: Geometry,
    reference: Reference | None,
    environment: Environment,
    plan: BiasPlan,
    tai_ns: int,
    share: float = 0.01,
) -> Start:
    """Fit as many of one object's first measurements as fix its orbit at a time.

    Args:
        share: The weight of those measurements in ``mean`` and ``covariance``; the prior has its
            full weight. At 0.01 a filter's final sigmas are at most half a percent too small.
            At zero they are the prior alone, mapped linearly about the fit.

    Raises:
        PropagationError: If the prior cannot be carried to that time.
    """
    anchor = carry_prior(prior, environment, int(tai_ns))
    geometry = dataclasses.replace(geometry, biases=plan.values[table.sensor])
    data = Observations(table, geometry, reference, bias_slots(table, plan))
    if not len(data):
        return _from_prior(anchor, len(table))
    data = _first_points(data, anchor.tai_ns)
    settings, span = BatchSettings(), (int(data.tai_ns.min()), int(data.tai_ns.max()))
    if not share:
        # A fit that only guides a filter need not be better than the measurements.
        days = max((span[1] - span[0]) / DAY_NS, 1.0)
        error_m = _ABSORBED / days * _finest_m(data, anchor.chart)
        environment = coarsened(environment, anchor.chart.origin, error_m)
    arc = Arc(environment, prior.body, anchor.chart, anchor.tai_ns, span, settings, rough=True)
    belief = Belief(anchor, arc, plan.sigmas.flat[data.slots], 0.0)
    free = np.ones(len(belief.mean), dtype=np.bool_)
    fitter = Fitter(arc=arc, belief=belief, free=free, settings=settings)
    try:
        fit = _fit_first(fitter, data)
        values, strains = _coefficients(fitter, fit)
        if ((values < 0) & (strains < -_NEGATIVE_SIGMAS)).any():
            # That is a burn. With the coefficients held, it is left for the filter to find.
            fitter = dataclasses.replace(fitter, widen_coefficients=False)
            fit = _fit_first(fitter, data)
    except PropagationError as error:
        return _from_prior(anchor, len(table), error.problem.cause)
    if fit.failure:
        reason = f"The fit to the first measurements failed: {fit.failure}"
        return _from_prior(anchor, len(table), reason)
    return _tempered(fitter, fit, prior, len(table), share)


def _first_points(data: Observations, tai_ns: int) -> Observations:
    """Return the first days' points, or the first tracks', with dense tracks thinned."""
    distance_ns = np.abs(data.tai_ns - tai_ns)
    ends_ns = np.zeros(data.track.max() + 1, dtype=np.int64)
    np.maximum.at(ends_ns, data.track, distance_ns)
    reach_ns = max(distance_ns.min() + _LONGEST_NS, np.sort(ends_ns)[:_FEWEST_TRACKS][-1])
    counts, rank = np.bincount(data.track), np.empty(len(data), dtype=np.int64)
    rank[np.lexsort((data.tai_ns, data.track))] = np.arange(len(data))
    rank -= (np.cumsum(counts) - counts)[data.track]
    stride = -(-counts // _MOST_POINTS_OF_A_TRACK)
    return data.take((distance_ns <= reach_ns) & (rank % stride[data.track] == 0))


def _finest_m(data: Observations, chart: Chart) -> float:
    """Return the least displacement that any one point could show."""
    table = data.table
    height_m = max(chart.length_m * (1 - chart.eccentricity) - EARTH_RADIUS_M, _LEAST_HEIGHT_M)
    # A displacement turns the line of sight, which changes a range rate far more than its speed.
    crossing_s = height_m / float(np.linalg.norm(chart.origin[3:]))
    is_range = table.observable == Observable.RANGE
    lengths_m = table.sigma * np.select([table.is_angle, is_range], [height_m, 1.0], crossing_s)
    reference_m = np.sqrt(np.abs(np.einsum("nii->ni", data.reference.covariance_m2)))
    return max(float(np.append(lengths_m, reference_m).min()), 1e-3)


def _fit_first(fitter: Fitter, data: Observations) -> Fit:
    chart, sound = fitter.arc.chart, None
    try:
        for fit in fitter.grow(data):
            if sound is not None and fit.misfit > _BREAK * sound.misfit:
                return sound
            if not _is_checked(fit):
                continue
            sound, covariance = fit, fitter.covariance(fit)[ELEMENTS, ELEMENTS]
            sigma_m = chart.along_track_sigma_m(covariance, np.array([0.0, chart.period_s])).max()
            if sigma_m < _FIXED * chart.length_m:
                return fit
    except PropagationError:
        return sound or fitter.converge(data, fitter.belief.mean)
    return fitter.converge(data, fitter.belief.mean) if fit.failure else fit


def _is_checked(fit: Fit) -> bool:
    """Tell whether a fit has enough to spare that its agreement with the data means something."""
    has_spare = len(fit.data.point) >= _FEWEST_EQUATIONS and fit.weights.used.mean() > 0.75
    return bool(has_spare and not fit.failure and fit.data.track.max() + 1 >= _FEWEST_TRACKS)


def _coefficients(fitter: Fitter, fit: Fit) -> tuple[Floats, Floats]:
    """Return CrA/m and each piece's CdA/m, and by how many sigmas they lie above their priors."""
    belief, pieces = fitter.belief, fit.parameters[fitter.arc.drag_pieces]
    places = [RADIATION, *[DRAG] * len(pieces)]
    values = fit.parameters[places] + np.append(0.0, pieces)
    sigmas = np.sqrt(np.diag(belief.covariance(belief.mean)))[places]
    return values, (values - belief.mean[places]) / sigmas


def _doubt(fitter: Fitter, fit: Fit) -> str:
    values, strains = _coefficients(fitter, fit)
    if strains[worst := int(strains.argmax())] < _STRAINED_SIGMAS:
        return ""
    return (
        f"Its first tracks need a {'CdA/m' if worst else 'CrA/m'} of {values[worst]:.2g} m²/kg: "
        "it is much lighter than its prior says, or it has manoeuvred"
    )


def _tempered(fitter: Fitter, fit: Fit, prior: Prior, table_rows: int, share: float) -> Start:
    """Solve again with the data, and the priors of the nuisance parameters, at a low weight."""
    size, parameters = len(fit.parameters), fit.parameters
    prior_root = information_root(fitter.belief.covariance(parameters, fit.widening))
    prior_rows = np.column_stack([prior_root, prior_root @ (fitter.belief.mean - parameters)])
    prior_rows[8:] *= np.sqrt(share or 1.0)
    rows = np.column_stack([fit.equations.design, fit.equations.residuals])
    rows *= np.sqrt(share) * fit.weights.root[:, None]
    triangle = triangular(np.vstack([rows, prior_rows]))[:size]
    root = np.linalg.inv(triangle[:, :size])[:8]

    chart, mapping = fitter.arc.chart, np.eye(8)
    mapping[ELEMENTS, ELEMENTS] = chart.jacobian(parameters[ELEMENTS])
    fitted = np.append(chart.states(parameters[ELEMENTS]), parameters[6:8])
    root = mapping @ root
    return Start(
        mean=fitted + root @ triangle[:, size],
        covariance=root @ root.T,
        fitted=fitted,
        fitted_covariance=mapping @ fitter.covariance(fit)[:8, :8] @ mapping.T,
        contradicted=bool(fit.widening[2]),
        reason=contradiction(prior, fitter.arc, fit),
        doubt=_doubt(fitter, fit),
        outliers=np.isin(np.arange(table_rows), fit.data.origin[~fit.weights.used]),
        last_tai_ns=int(fit.data.tai_ns.max()),
        turns=fitter.arc.turns(parameters, int(fit.data.tai_ns.max())),
    )


def _from_prior(anchor: Anchor, table_rows: int, failure: str = "") -> Start:
    mapping = np.eye(8)
    mapping[ELEMENTS, ELEMENTS] = anchor.chart.jacobian()
    mean = np.append(anchor.chart.origin, anchor.mean[6:])
    covariance = mapping @ anchor.covariance @ mapping.T
    return Start(
        mean=mean,
        covariance=covariance,
        fitted=mean,
        fitted_covariance=covariance,
        converged=not failure,
        reason=failure,
        outliers=np.zeros(table_rows, dtype=np.bool_),
        last_tai_ns=anchor.tai_ns,
    )
