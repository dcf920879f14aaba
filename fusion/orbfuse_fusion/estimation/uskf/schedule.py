"""The order in which the filter takes its steps."""

from dataclasses import dataclass

import numpy as np

from orbfuse_fusion.arrays import Ints
from orbfuse_fusion.estimation.uskf.group import Group, Member


@dataclass(frozen=True, slots=True, eq=False)
class Schedule:
    """Steps in time order. One with neither a row nor a point only moves its object.

    Attributes:
        tai_ns: The time that the step brings its object to.
        member: That object's place in the group.
        row: The measurement's row of the table, or -1.
        point: The point of the object's reference, or -1.
    """

    tai_ns: Ints
    member: Ints
    row: Ints
    point: Ints

    def __len__(self) -> int:
        return len(self.tai_ns)


def schedule(group: Group) -> Schedule:
    """Merge the members' steps. At one time, reference points come before any measurement."""
    parts = [_steps(group, place, member) for place, member in enumerate(group.members)]
    steps = np.concatenate([np.empty((4, 0), dtype=np.int64), *parts], axis=1)
    order = np.lexsort((steps[2] >= 0, steps[0]))
    return Schedule(*np.ascontiguousarray(steps[:, order]))


def _steps(group: Group, place: int, member: Member) -> Ints:
    points = member.reference.tai_ns if member.reference else np.empty(0, dtype=np.int64)
    measured = group.geometry.tai_ns[member.rows]
    times = np.unique(np.concatenate([[member.beginning.tai_ns], points, measured]))
    turns = np.array([t for t in member.beginning.turns if times[0] < t < times[-1]], np.int64)
    times = np.union1d(times, turns)
    leg_ns = member.motion.leg_ns
    gaps = np.flatnonzero(np.diff(times) > leg_ns)
    rests = [np.arange(times[gap] + leg_ns, times[gap + 1], leg_ns) for gap in gaps]
    idle = np.concatenate([[member.beginning.tai_ns], turns, *rests])
    steps = np.full((4, len(idle) + len(points) + len(measured)), -1)
    steps[0], steps[1] = np.concatenate([idle, points, measured]), place
    steps[2, len(idle) + len(points) :] = member.rows
    steps[3, len(idle) : len(idle) + len(points)] = np.arange(len(points))
    return steps
