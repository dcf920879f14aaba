"""The objects that one filter runs over, each ready to start."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from orbfuse_ccsds.errors import OrbfuseError, Problem
from orbfuse_fusion.arrays import Bools, Floats, Ints
from orbfuse_fusion.earth.time import SECOND_NS
from orbfuse_fusion.estimation.batch.start import safe_start
from orbfuse_fusion.estimation.grid import evaluation_times, output_grid
from orbfuse_fusion.estimation.inputs import Campaign, Prior, Reference
from orbfuse_fusion.estimation.priors import campaign_geometry
from orbfuse_fusion.estimation.uskf.calibration import EVER, Calibration
from orbfuse_fusion.estimation.uskf.checkpoint import Checkpoint, CheckpointError
from orbfuse_fusion.estimation.uskf.kernels import BLOCK
from orbfuse_fusion.estimation.uskf.motion import Motion
from orbfuse_fusion.estimation.uskf.settings import FilterSettings
from orbfuse_fusion.measurements.geometry import Geometry
from orbfuse_fusion.measurements.table import Measurements

# A reference counts this far to either side of the tracking.
_REFERENCE_MARGIN_NS = 3 * 3600 * SECOND_NS
# Its errors change slowly, so points closer than this would only repeat each other.
_REFERENCE_SPACING_NS = 60 * SECOND_NS


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Beginning:
    """Where an object's filter starts.

    Attributes:
        mean: The prior, at ``tai_ns``, shape (8,).
        covariance: Shape (8, 8).
        guide: A state near the truth. Until ``guided_tai_ns`` the filter linearises about its
            orbit instead of its own estimate, but it learns nothing from it.
        turns: By time, the changes of drag and the corrections to burns on the guide's way.
        contradiction: Why the prior had to be widened, if it had.
        doubt: Why a burn may hide in the guide.
        failure: Why no guide was found, if none was.
    """

    tai_ns: int
    mean: Floats
    covariance: Floats
    guide: Floats
    guided_tai_ns: int = EVER
    turns: Mapping[int, Floats] = field(default_factory=dict)
    contradiction: str = ""
    doubt: str = ""
    failure: str = ""


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Member:
    """One object of a group.

    Attributes:
        rows: Its rows of the group's table, in time order.
        doubted: Which of them the search for a guide took for outliers.
        grid: The times of its ephemeris.
        epoch_index: The place in the grid where the tracking ends.
        nodes: The times at which its motion is sampled: the grid, and more if that is coarse.
    """

    prior: Prior
    rows: Ints
    doubted: Bools
    reference: Reference | None
    beginning: Beginning
    motion: Motion
    grid: Ints
    epoch_index: int
    nodes: Ints

    @property
    def id(self) -> str:
        """The object's id."""
        return self.prior.identity.id

    def until(self, tai_ns: int, row_tai_ns: Ints) -> Self:
        """Return the member without its data after a time, given the time of each table row."""
        keep, reference = row_tai_ns[self.rows] <= tai_ns, self.reference
        if reference is not None:
            reference = _points(reference, reference.tai_ns <= tai_ns + _REFERENCE_MARGIN_NS)
        return replace(self, rows=self.rows[keep], doubted=self.doubted[keep], reference=reference)


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Group:
    """Objects, sorted by id, and their measurements.

    Attributes:
        failed: The objects that could not start, by id.
        resume: What the filter goes on from, if it does not start from the priors.
    """

    table: Measurements
    geometry: Geometry
    members: tuple[Member, ...]
    settings: FilterSettings
    failed: Mapping[str, Problem]
    resume: Checkpoint | None = None

    def without(self, object_id: str, problem: Problem) -> Self:
        """Return the group after one object has failed."""
        members = tuple(member for member in self.members if member.id != object_id)
        return replace(self, members=members, failed={**self.failed, object_id: problem})


def form_group(
    campaign: Campaign,
    sensors: Calibration,
    settings: FilterSettings,
    resume: Checkpoint | None = None,
) -> Group:
    """Prepare every object of a campaign that has measurements, a reference or a checkpoint."""
    table = campaign.measurements
    group = Group(
        table=table,
        geometry=campaign_geometry(campaign),
        members=(),
        settings=settings,
        failed={},
        resume=resume,
    )
    rows_of = _rows_by_object(table, group.geometry)
    ids = sorted(rows_of.keys() | campaign.references.keys() & campaign.priors.keys())
    if resume is not None:
        if new := (set(ids) - set(resume.objects)) | (set(resume.objects) - set(campaign.priors)):
            raise CheckpointError.because(f"The group has gained or lost object {min(new)}")
        ids = list(resume.objects)
    members, failed = [], {}
    for object_id in ids:
        rows = rows_of.get(object_id, np.empty(0, dtype=np.int64))
        try:
            members.append(_member(group, campaign, object_id, rows, sensors))
        except OrbfuseError as error:
            failed[object_id] = error.problem
    return replace(group, members=tuple(members), failed=failed)


def _rows_by_object(table: Measurements, geometry: Geometry) -> dict[str, Ints]:
    """Return each object's rows in an order that owes nothing to the order of the table."""
    rank = np.argsort(np.argsort([sensor.id for sensor in table.sensors]))
    keys = (*table.value.T, table.observable, rank[table.sensor], geometry.tai_ns, table.object)
    order = np.lexsort(keys)
    objects, starts = np.unique(table.object[order], return_index=True)
    groups = zip(objects, np.split(order, starts[1:]), strict=False)
    return {table.object_ids[index]: rows for index, rows in groups}


def _member(
    group: Group, campaign: Campaign, object_id: str, rows: Ints, sensors: Calibration
) -> Member:
    prior, settings, resume = campaign.priors[object_id], group.settings, group.resume
    reference = _useful_part(campaign.references.get(object_id), group)
    times = np.concatenate(
        [group.geometry.tai_ns[rows], *([reference.tai_ns] if reference else [])]
    )
    if resume is None:
        beginning, doubted = _begin(group, campaign, prior, rows, reference, sensors, times.min())
    else:
        place, doubted = resume.objects.index(object_id), np.zeros(len(rows), dtype=np.bool_)
        block = slice(BLOCK * place, BLOCK * (place + 1))
        beginning = Beginning(
            tai_ns=int(resume.object_tai_ns[place]),
            mean=resume.mean[block],
            covariance=resume.covariance[block, block],
            guide=resume.first_states[place],
        )
    last = int(times.max(initial=beginning.tai_ns))
    state, body = beginning.guide[:6], prior.body
    grid, epoch_index = output_grid(beginning.tai_ns, last, state, settings, body.manoeuvres)
    motion = Motion(campaign.environment, body, beginning.guide, (grid[0], grid[-1]), settings)
    nodes = evaluation_times(grid)
    if np.diff(nodes).max() > motion.step_ns:
        nodes = np.union1d(nodes, np.arange(nodes[0], nodes[-1], motion.step_ns))
    return Member(
        prior=prior,
        rows=rows,
        doubted=doubted,
        reference=reference,
        beginning=beginning,
        motion=motion,
        grid=grid,
        epoch_index=epoch_index,
        nodes=nodes,
    )


def _begin(
    group: Group,
    campaign: Campaign,
    prior: Prior,
    rows: Ints,
    reference: Reference | None,
    sensors: Calibration,
    tai_ns: int,
) -> tuple[Beginning, Bools]:
    table = group.table.take(rows)
    ratios = sensors.noise_ratios(table)
    kept, doubted = np.isfinite(ratios), np.zeros(len(rows), dtype=np.bool_)
    table = replace(table, sigma=table.sigma * ratios).take(kept)
    geometry, plan = group.geometry.take(rows[kept]), sensors.plan(table)
    start = safe_start(
        prior, table, geometry, reference, campaign.environment, plan, int(tai_ns), share=0.0
    )
    doubted[kept] = start.outliers
    beginning = Beginning(
        tai_ns=int(tai_ns),
        mean=start.mean,
        covariance=start.covariance,
        guide=start.fitted,
        guided_tai_ns=start.last_tai_ns if start.converged else EVER,
        turns=start.turns,
        contradiction=start.reason if start.contradicted else "",
        doubt=start.doubt,
        failure="" if start.converged else start.reason,
    )
    return beginning, doubted


def _useful_part(reference: Reference | None, group: Group) -> Reference | None:
    """Return the points of a reference that lie about the group's tracking, or nearest to it."""
    if reference is None or not len(reference.tai_ns):
        return None
    times, tags = reference.tai_ns, group.table.tai_ns
    keep = np.diff(times // _REFERENCE_SPACING_NS, prepend=EVER) > 0
    if len(tags):
        keep &= times <= max(tags.max(), times[0]) + _REFERENCE_MARGIN_NS
    if group.resume is not None:
        keep &= times >= group.resume.tai_ns
    elif len(tags):
        keep &= times >= min(tags.min(), times[-1]) - _REFERENCE_MARGIN_NS
    return _points(reference, keep)


def _points(reference: Reference, keep: Bools) -> Reference | None:
    if not keep.any():
        return None
    return replace(
        reference,
        tai_ns=reference.tai_ns[keep],
        position_m=reference.position_m[keep],
        covariance_m2=reference.covariance_m2[keep],
    )
