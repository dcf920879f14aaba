"""One object, with all that stays the same while its orbit is estimated."""

import math
from dataclasses import dataclass, replace

import numpy as np

from orbfuse_fusion.arrays import Bools, Floats, Ints
from orbfuse_fusion.dynamics.environment import Environment
from orbfuse_fusion.earth.time import SECOND_NS
from orbfuse_fusion.estimation.default_uncertainty import offset_covariance
from orbfuse_fusion.estimation.grid import output_grid, perigee_rate_rad_s
from orbfuse_fusion.estimation.inputs import Prior, Reference
from orbfuse_fusion.estimation.numerical.apriori import (
    Apriori,
    carried,
    fresh_apriori,
    source_state,
)
from orbfuse_fusion.estimation.numerical.arc import rests
from orbfuse_fusion.estimation.numerical.motion import Motion
from orbfuse_fusion.estimation.problem.settings import Options
from orbfuse_fusion.estimation.problem.tracks import Binning, bin_rows, window_starts
from orbfuse_fusion.measurements.geometry import Geometry
from orbfuse_fusion.measurements.table import Measurements

NO_REFERENCE = Reference(
    tai_ns=np.empty(0, dtype=np.int64),
    position_m=np.empty((0, 3)),
    covariance_m2=np.empty((0, 3, 3)),
)
# A reference counts this far to either side of the tracking.
_REFERENCE_MARGIN_NS = 3 * 3600 * SECOND_NS
# Its errors change slowly, so points closer than this share of a revolution only repeat each other.
_REFERENCE_POINTS_A_REVOLUTION, _WIDEST_REFERENCE_STEP_NS = 16, 900 * SECOND_NS


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Subject:
    """An object's data, laid out along its nodes. A window's data belong to the node at its start.

    Attributes:
        nodes: Their times. The first and the last have no data.
        times: Those of the rows and the reference, each once, ascending.
        time_starts: The first of those that belongs to each node.
        row_times: Each row's place in ``times``.
        node_of_window: For the windows that ``binning`` counts.
        grid: The times of its ephemeris.
        usual_errors_m: Those of the elements of a TLE as old as the prior, at the first node.
    """

    prior: Prior
    motion: Motion
    apriori: Apriori
    table: Measurements
    geometry: Geometry
    reference: Reference
    binning: Binning
    nodes: Ints
    times: Ints
    time_starts: Ints
    row_times: Ints
    node_of_window: Ints
    grid: Ints
    usual_errors_m: Floats

    @property
    def id(self) -> str:
        """The object's id."""
        return self.prior.identity.id

    def measured(self, node: int) -> Ints:
        """Return the times of a node's data."""
        return self.times[self.time_starts[node] : self.time_starts[node + 1]]


def lay_out(
    prior: Prior,
    table: Measurements,
    geometry: Geometry,
    reference: Reference,
    environment: Environment,
    options: Options,
) -> Subject:
    """Prepare an object.

    Raises:
        PropagationError: If the prior cannot be carried to the first measurement.
    """
    reference = _thinned(reference, prior)
    times = np.union1d(geometry.tai_ns, reference.tai_ns)
    first, last = int(times[0]), int(times[-1])
    grid, epoch = output_grid(
        first, last + 1, prior.state, options.filter, prior.body.manoeuvres, prior.until_tai_ns
    )
    span = int(grid[0]), int(grid[-1])
    start = min(span[0], first - SECOND_NS)
    source = source_state(prior, environment, start)
    variances = np.einsum("nii->n", reference.covariance_m2) / 3
    sigma_m = float(np.sqrt(np.median(variances))) if len(variances) else 0.0
    motion = Motion(prior, environment, source.state, span, options, sigma_m)
    apriori = fresh_apriori(start, *carried(motion, source, start))

    end = int(grid[epoch])
    burns = [burn.start_tai_ns for burn in prior.body.manoeuvres]
    state = motion.elements.origin
    windows = window_starts(times, state, sorted(burns))
    nodes = [np.array([apriori.tai_ns])]
    for node in np.unique([*windows, end]).tolist():
        # No node may fall among the data of the one before.
        busy = int(times[: np.searchsorted(times, node)].max(initial=nodes[-1][-1]))
        nodes.append(rests(motion, busy, node))
    joined = np.concatenate(nodes)
    return Subject(
        prior=prior,
        motion=motion,
        apriori=apriori,
        table=table,
        geometry=geometry,
        reference=reference,
        binning=bin_rows(table, geometry.tai_ns, state, windows),
        nodes=joined,
        times=times,
        time_starts=np.searchsorted(times, joined),
        row_times=np.searchsorted(times, geometry.tai_ns),
        node_of_window=np.searchsorted(joined, windows),
        grid=grid[grid >= apriori.tai_ns],
        usual_errors_m=np.sqrt(np.diag(offset_covariance(prior, motion.elements, apriori.tai_ns))),
    )


def about_the_tracking(reference: Reference, tags: Ints) -> Reference:
    """Return the points of a reference that lie about some time tags, or nearest to them."""
    times = reference.tai_ns
    if not len(times):
        return reference
    keep = np.full(len(times), True)
    if len(tags):
        keep &= times <= max(tags.max(), times[0]) + _REFERENCE_MARGIN_NS
        keep &= times >= min(tags.min(), times[-1]) - _REFERENCE_MARGIN_NS
    return _points(reference, keep)


def _thinned(reference: Reference, prior: Prior) -> Reference:
    period_ns = 1e9 * math.tau / perigee_rate_rad_s(prior.state)
    step_ns = round(min(period_ns / _REFERENCE_POINTS_A_REVOLUTION, _WIDEST_REFERENCE_STEP_NS))
    keep = np.diff(reference.tai_ns // step_ns, prepend=-(2**62)) > 0
    keep[-1:] = True
    return _points(reference, keep)


def _points(reference: Reference, keep: Bools) -> Reference:
    return replace(
        reference,
        tai_ns=reference.tai_ns[keep],
        position_m=reference.position_m[keep],
        covariance_m2=reference.covariance_m2[keep],
    )
