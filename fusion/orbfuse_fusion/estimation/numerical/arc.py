"""An orbit between nodes, as a linear model about a reference trajectory.

Each *leg* is flown afresh from its own node (multiple shooting), so the reference may jump there.
With x the state's offset from a node's reference,

    x[k+1] = transition[k] x[k] + defect[k] + Σ effects[j] w[j]

where j runs over the *samples* of the leg, and the w are independent. Process noise, planned burns
and every hypothesis about the motion are then nothing but variances of w, shape (samples, columns).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.compiled import kernel, part
from orbfuse_fusion.dynamics.elements import rtn_axes
from orbfuse_fusion.dynamics.simd import load, store
from orbfuse_fusion.errors import PropagationError
from orbfuse_fusion.estimation.numerical.matrices import (
    blank,
    eliminate,
    in_packs,
    multiply,
    put,
    roots,
)
from orbfuse_fusion.estimation.numerical.motion import ELEMENTS, Flight, Motion

# The columns of w. A burn somewhere since the sample before is an impulse in the middle of that
# time (radial, along, across) and a part of the same variance for when it was. A step in each
# parameter follows, in the parameter's own place. The last is a gust of drag. At the first sample
# of a leg, the first six columns are instead steps in the elements.
IMPULSE, TIMING, GUST = slice(0, 3), slice(3, 6), -1
# A jump of the reference is linear in the elements, but for about this much of its square.
_BEND = 0.005
_NO_TIMES = np.empty(0, dtype=np.int64)


@dataclass(frozen=True, slots=True, eq=False)
class Leg:
    """A flight to the times of some measurements, and then to its samples."""

    samples: Ints
    flight: Flight

    @property
    def measured(self) -> slice:
        """Where the measurements' times lie in the flight."""
        return slice(len(self.flight.states) - len(self.samples))


def fly_leg(
    motion: Motion,
    span_tai_ns: tuple[int, int],
    vector: Floats,
    measured: Ints = _NO_TIMES,
    wanted: Ints | None = None,
    offsets: Floats | None = None,
) -> Leg:
    """Fly from one node to the next, with samples at any ``wanted`` times that lie between."""
    start, end = span_tai_ns
    count = -((start - end) // motion.sample_ns)
    edges = [t for m in motion.prior.body.manoeuvres for t in (m.start_tai_ns, m.end_tai_ns + 1)]
    wanted = _NO_TIMES if wanted is None else wanted
    inner = wanted[np.searchsorted(wanted, start) : np.searchsorted(wanted, end)]
    evenly = start + (end - start) // max(count, 1) * np.arange(count)
    samples = np.concatenate([evenly, inner, [*(t for t in edges if start < t < end), end]])
    samples.sort()
    samples = samples[np.concatenate([[True], samples[1:] > samples[:-1]])]
    return Leg(samples, motion.fly(start, vector, np.concatenate([measured, samples]), offsets))


def rests(motion: Motion, start_tai_ns: int, end_tai_ns: int) -> Ints:
    """Return nodes that cut a span into legs of equal length, the last at its end."""
    count = max(-((start_tai_ns - end_tai_ns) // motion.leg_ns), 1)
    return end_tai_ns - (end_tai_ns - start_tai_ns) // count * np.arange(count)[::-1]


def onward(motion: Motion, vector: Floats, leg: Leg) -> Floats:
    """Return the state vector at the end of a leg."""
    decay = np.exp(int(leg.samples[0] - leg.samples[-1]) / 1e9 / motion.memories_s)
    return np.concatenate([leg.flight.image, vector[6:] * decay])


class Arc:
    """The linear model of successive legs.

    Attributes:
        vectors: The reference at each node, shape (legs + 1, n).
        tai_ns: Of the samples. An inner node is the last of one leg and the first of the next.
        seconds: From the sample before; zero at the first of a leg.
        leg: Of each sample.
        firsts: The first sample of each leg, and then the number of samples.
        effects: Of each w on the state at the end of its leg, shape (samples, n, n + 1).
        errors: The covariance of what is not linear in each leg, shape (legs, n, n).
    """

    def __init__(self, motion: Motion, vectors: Floats, legs: Sequence[Leg]) -> None:
        self.motion, self.vectors, self.legs, size = motion, vectors, legs, motion.size
        counts = [len(leg.samples) for leg in legs]
        self.firsts, self.leg = np.cumsum([0, *counts]), np.repeat(np.arange(len(legs)), counts)
        self.tai_ns = np.concatenate([leg.samples for leg in legs])
        self.seconds = np.diff(self.tai_ns, prepend=self.tai_ns[0]) / 1e9
        self.states = np.concatenate([leg.flight.states[-len(leg.samples) :] for leg in legs])
        self._partials = np.concatenate([leg.flight.partials[-len(leg.samples) :] for leg in legs])
        self._ends = ends = np.array([leg.flight.transition[:, ELEMENTS] for leg in legs])

        self.effects = np.zeros((len(self.leg), size, size + 1))
        self._relaxed = np.zeros((len(self.leg), 6))
        drag = motion.places("drag")
        _fill_effects(
            _to_end(self._partials, rtn_axes(self.states), ends, self.leg),
            np.exp(-self.seconds[:, None] / motion.memories_s),
            np.ascontiguousarray(vectors[:, 6:]),
            self.firsts,
            int(drag[0]) - 6 if len(drag) else -1,
            self.effects,
            self._relaxed,
        )
        self.effects[self.firsts[:-1], ELEMENTS, ELEMENTS] = ends
        self.transitions = np.ascontiguousarray(self.effects[self.firsts[:-1], :, :size])

        images = np.array([onward(motion, *pair) for pair in zip(vectors, legs, strict=False)])
        images[:, ELEMENTS] += self._relaxed[self.firsts[1:] - 1]
        self.defects = motion.elements.difference(images, vectors[1:])
        bend_m = _BEND * np.sum(self.defects[:, ELEMENTS] ** 2, axis=1) / motion.elements.length_m
        self.errors = np.zeros((len(legs), size, size))
        self.errors[:, ELEMENTS, ELEMENTS] = [leg.flight.scatter for leg in legs]
        self.errors[:, ELEMENTS, ELEMENTS] += bend_m[:, None, None] ** 2 * np.eye(6)

    @cached_property
    def nodes_tai_ns(self) -> Ints:
        """The time of each node."""
        return np.append(self.tai_ns[self.firsts[:-1]], self.tai_ns[-1])

    def no_variances(self) -> Floats:
        """Return variances of zero, shape (samples, columns)."""
        return np.zeros((len(self.leg), self.motion.size + 1))

    @cached_property
    def inverse_transitions(self) -> Floats:
        """Shape (legs, n, n)."""
        return np.asarray(np.linalg.inv(self.transitions), dtype=np.float64)

    def noise(self, variances: Floats) -> Floats:
        """Return the covariance of each leg's process noise, shape (legs, n, n)."""
        return _noise(self.effects, variances, self.firsts)

    def noise_roots(self, noise: Floats) -> Floats:
        """Return a lower triangular root of each leg's `noise` and linearisation error."""
        return roots(noise + self.errors)

    def outward(self, samples: Ints) -> tuple[Floats, Floats]:
        """Return the GCRF states at some samples as s + M ξ: s, shape (k, 6), and M, (k, 6, n).

        ξ is the offset that the state would have at the end of the leg, with no further noise.
        """
        back = np.asarray(np.linalg.inv(self._ends), dtype=np.float64)
        matrices = _outward(self._partials, back, self.effects, self.leg, samples)
        moved = np.matvec(matrices[:, :, ELEMENTS], self._relaxed[samples])
        return self.states[samples] + moved, matrices


def coast(
    motion: Motion, start_tai_ns: int, vector: Floats, end_tai_ns: int, wanted: Ints = _NO_TIMES
) -> tuple[Arc | None, PropagationError | None]:
    """Return the arc from a state as far as it gets toward a later time, and why it stops short."""
    vectors, legs, failure = [vector], [], None
    ends = rests(motion, start_tai_ns, end_tai_ns).tolist()
    while ends:
        try:
            legs.append(fly_leg(motion, (start_tai_ns, ends[0]), vectors[-1], wanted=wanted))
        except PropagationError as error:
            failure, half_ns = failure or error, (ends[0] - start_tai_ns) // 2
            ends = [start_tai_ns + half_ns, ends[0]] if half_ns > motion.sample_ns / 4 else []
        else:
            vectors.append(onward(motion, vectors[-1], legs[-1]))
            start_tai_ns = ends.pop(0)
    return Arc(motion, np.array(vectors), legs) if legs else None, failure


@kernel
def _to_end(partials: Floats, axes: Floats, ends: Floats, leg: Ints) -> Floats:
    """Return what moves the elements at the leg's end, shape (samples, 6, 3 + parameters).

    First comes an impulse at the sample, and then each parameter, if it is held until the sample.
    """
    size = partials.shape[2]
    found, system = np.empty((len(leg), 6, size - 3)), blank(6, size + 3)
    mapped = np.empty(system.shape)
    packs, into = in_packs(system), in_packs(mapped)
    for sample in range(len(leg)):
        for row in range(6):
            for column in range(size):
                value = load(partials, sample, row, column)
                store(value, system, row, column if column < 6 else column + 3)
            for axis in range(3):
                store(load(axes, sample, axis, row - 3) if row >= 3 else 0.0, system, row, 6 + axis)
        eliminate(system, packs)
        multiply(into, ends[leg[sample]], packs, 0.0)
        put(found[sample], 0, 0, mapped, (0, 6, 6, size - 3))
    return found


@kernel
def _outward(partials: Floats, back: Floats, effects: Floats, leg: Ints, samples: Ints) -> Floats:
    """Map the elements back from the leg's end, less what each parameter has still to do."""
    size = partials.shape[2]
    found = np.empty((len(samples), 6, size))
    for place, sample in enumerate(samples):
        for row in range(6):
            for column in range(6):
                total = 0.0
                for k in range(6):
                    total += load(partials, sample, row, k) * load(back, leg[sample], k, column)
                store(total, found, place, row, column)
        for column in range(6, size):
            share = -1 / load(effects, sample, column, column)
            for row in range(6):
                total = 0.0
                for k in range(6):
                    total += load(found, place, row, k) * load(effects, sample, k, column)
                store(share * total, found, place, row, column)
    return found


@kernel
def _fill_effects(
    to_end: Floats,
    decays: Floats,
    references: Floats,
    firsts: Ints,
    drag: int,
    effects: Floats,
    relaxed: Floats,
) -> None:
    """Write the effects, by variation of constants, and what the reference's parameters lose."""
    by_impulse, by_parameter, count = to_end[:, :, :3], to_end[:, :, 3:], references.shape[1]
    for leg in range(len(firsts) - 1):
        first, last = firsts[leg], firsts[leg + 1] - 1
        for place in range(count):
            effects[last, 6 + place, 6 + place] = 1.0
        for sample in range(last, first, -1):
            here, before = effects[sample], effects[sample - 1]
            for row in range(6):
                for axis in range(3):
                    early, late = by_impulse[sample - 1, row, axis], by_impulse[sample, row, axis]
                    here[row, axis], here[row, 3 + axis] = (
                        (early + late) / 2,
                        (late - early) / 12**0.5,
                    )
                for place in range(count):
                    pushed = by_parameter[sample, row, place] - by_parameter[sample - 1, row, place]
                    decay = decays[sample, place]
                    before[row, 6 + place] = pushed * decay**0.5 + here[row, 6 + place] * decay
                    if place == drag:
                        here[row, 6 + count] = pushed
            for place in range(count):
                before[6 + place, 6 + place] = here[6 + place, 6 + place] * decays[sample, place]
        for place in range(count):
            if decays[last, place] == 1:
                continue
            left, lost = 1.0, np.zeros(6)
            for sample in range(first + 1, last + 1):
                share = references[leg, place] * (left * decays[sample, place] ** 0.5 - 1)
                left *= decays[sample, place]
                for row in range(6):
                    pushed = by_parameter[sample, row, place] - by_parameter[sample - 1, row, place]
                    lost[row] += pushed * share
                    relaxed[sample, row] += lost[row]


@kernel
def _noise(effects: Floats, variances: Floats, firsts: Ints) -> Floats:
    found = np.zeros((len(firsts) - 1, effects.shape[1], effects.shape[1]))
    for leg in range(len(found)):
        add_noise(found[leg], effects, variances, firsts[leg], firsts[leg + 1])
    return found


@part
def add_noise(total: Floats, effects: Floats, variances: Floats, first: int, stop: int) -> None:
    """Add the noise of some samples. A column moves the elements, and at most its own parameter."""
    size = effects.shape[1]
    for sample in range(first, stop):
        for column in range(size + 1):
            variance = load(variances, sample, column)
            if variance == 0.0:
                continue
            for row in range(6):
                weight = variance * load(effects, sample, row, column)
                for other in range(row + 1):
                    value = weight * load(effects, sample, other, column)
                    store(load(total, row, other) + value, total, row, other)
            if 6 <= column < size:
                weight = variance * load(effects, sample, column, column)
                for other in range(6):
                    value = weight * load(effects, sample, other, column)
                    store(load(total, column, other) + value, total, column, other)
                value = weight * load(effects, sample, column, column)
                store(load(total, column, column) + value, total, column, column)
    for row in range(size):
        for other in range(row if row < 6 else 6):
            store(load(total, row, other), total, other, row)
