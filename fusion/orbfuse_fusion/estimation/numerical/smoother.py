"""The batch solution of one object's linear model, by square-root information (Bierman 1977).

A sweep eliminates the states and the process noise node by node with Householder reflections. The
columns of the sensors' biases are carried along, so what is left are equations in the biases alone,
which many objects can share. A sweep each way gives every node the two independent estimates of
Fraser and Potter (1969). Their disagreement scores a shock there, and their agreement each piece
(de Jong and Penzer 1998), without any further run.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.compiled import kernel, part
from orbfuse_fusion.estimation.numerical.arc import Arc
from orbfuse_fusion.estimation.numerical.equations import Equations
from orbfuse_fusion.estimation.numerical.matrices import (
    blank,
    in_packs,
    inverse_roots,
    multiply,
    put,
    triangularise,
)

# In exact arithmetic no pivot of I + AᵀA is under 1.
_LEAST_PIVOT = 0.9


@dataclass(frozen=True, slots=True, eq=False)
class Gaussian:
    """A mean (k,), and a root (k, j) of the covariance."""

    mean: Floats
    root: Floats

    @property
    def covariance(self) -> Floats:
        """Shape (k, k)."""
        return self.root @ self.root.T

    def part(self, places: Ints) -> "Gaussian":
        """Return the distribution of some of the entries."""
        if np.array_equal(places, np.arange(len(self.mean))):
            return self
        root = self.root[places]
        root = np.asarray(np.linalg.qr(root.T, mode="r")).T if root.size else root
        return Gaussian(self.mean[places], root)

    def given(self, normal: Floats) -> tuple["Gaussian", float]:
        """Return this given normal equations [A | z]ᵀ[A | z], and -2 ln of their likelihood."""
        lower, moved, cost = self._factored(normal)
        root = blas.dtrsm(1.0, lower, self.root.T, lower=True).T if len(lower) else self.root
        return Gaussian(self.mean + root @ moved, root), cost

    def cost(self, normal: Floats) -> float:
        """Return the second result of `given`."""
        return self._factored(normal)[2]

    def _factored(self, normal: Floats) -> tuple[Floats, Floats, float]:
        """For the root S, return L of L Lᵀ = I + SᵀAᵀA S, L⁻¹ SᵀAᵀ (z - A mean), and a cost."""
        pull = normal[:, -1] - normal[:, :-1] @ self.mean
        cost, size = pull[-1] - pull[:-1] @ self.mean, self.root.shape[1]
        if not size:
            return np.empty((0, 0)), np.empty(0), float(cost)
        information = self.root.T @ normal[:-1, :-1] @ self.root
        information.flat[:: size + 1] += 1.0
        lower, failed = lapack.dpotrf(information, lower=True)
        if failed or (pivots := lower.diagonal()).min() < _LEAST_PIVOT:
            # Round-off has left a direction with less than no information.
            strengths, axes = np.linalg.eigh(information)
            mended = axes * np.sqrt(np.maximum(strengths, 1.0))
            lower = np.asarray(np.linalg.qr(mended.T, mode="r")).T
            pivots = np.abs(lower.diagonal())
        moved = blas.dtrsv(lower, pull[:-1] @ self.root, lower=True)
        return lower, moved, float(cost - moved @ moved + 2 * np.log(pivots).sum())


def root_of(covariance: Floats) -> Floats:
    """Return a root of a semi-definite matrix, whatever its units, without its null columns."""
    sigmas = np.sqrt(np.abs(np.diag(covariance)))
    scale = np.where(sigmas > 0, sigmas, 1.0)
    values, axes = np.linalg.eigh(covariance / np.outer(scale, scale))
    return np.asarray((sigmas[:, None] * axes * np.sqrt(np.abs(values)))[:, values > 1e-15])


class Whitened(NamedTuple):
    """Equations whose noise has been made independent.

    Attributes:
        rows: [by state | by bias | residual], shape (m, n + biases + 1).
        matrices: What did that to each piece, shape (pieces, r, r).
    """

    rows: Floats
    matrices: Floats
    log_determinant: float


def whiten(equations: Equations, rows: Floats, covariances: Floats) -> Whitened:
    """Divide rows (m, k) by the root of each piece's covariance."""
    matrices = inverse_roots(covariances)
    # Padding comes last in a piece, so no equation depends on it.
    found = (matrices @ rows[equations.index])[equations.mask]
    return Whitened(found, matrices, -2 * float(np.log(np.einsum("pii->pi", matrices)).sum()))


@dataclass(frozen=True, eq=False)
class System:
    """A linear model with all its noise settled.

    Attributes:
        prior: [R | z] on the first node, with R triangular.
        noise_roots: Of each leg, shape (legs, n, n).
    """

    arc: Arc
    equations: Equations
    prior: Floats
    noise_roots: Floats
    whitened: Whitened

    @cached_property
    def _backward(self) -> tuple[Floats, Floats, Floats, float]:
        model = self.arc.transitions, self.arc.defects, self.noise_roots
        later, laws, left, volume = _sweep(self.prior, *model, *self._data, False)
        return later, laws, left.T @ left, 2 * volume + self.whitened.log_determinant

    @cached_property
    def both_ways(self) -> Floats:
        """For each node, [R | · | B | z] on its state over [0 | T | B | z] on a prior shock."""
        back = self.arc.inverse_transitions
        model = back, -np.matvec(back, self.arc.defects), -back @ self.noise_roots
        return _join(_sweep(self.prior, *model, *self._data, True)[0], self._backward[0])

    @property
    def normal(self) -> Floats:
        """The normal equations of the biases, with the states eliminated."""
        return self._backward[2]

    @property
    def noise_laws(self) -> Floats:
        """[R | X | B | z] on each leg's noise, given the state at its start."""
        return self._backward[1]

    @property
    def volume(self) -> float:
        """The part of -2 ln(likelihood) that does not depend on the residuals."""
        return self._backward[3]

    @property
    def _data(self) -> tuple[Floats, Ints]:
        return self.whitened.rows, self.equations.starts

    def log_evidence(self, biases: Gaussian) -> float:
        """Return the log likelihood of the data, with all unknowns integrated out."""
        return -(biases.cost(self.normal) + self.volume) / 2


class Smoothed(NamedTuple):
    """The mean (legs + 1, 2n) and covariance of each node's state and its leg's noise."""

    means: Floats
    covariances: Floats


@dataclass(frozen=True, eq=False)
class Posterior:
    """A system's solution, given the posterior of its biases."""

    system: System
    biases: Gaussian

    @cached_property
    def _states(self) -> tuple[Floats, Floats]:
        """R⁻¹ of each node, and R⁻¹ [B | z]."""
        size = self.system.arc.motion.size
        top = self.system.both_ways[:, :size]
        inverse = np.asarray(np.linalg.inv(top[:, :, :size]), dtype=np.float64)
        return inverse, inverse @ top[:, :, 2 * size :]

    @property
    def offsets(self) -> Floats:
        """The state at each node, less its reference."""
        return np.asarray(self._states[1] @ np.append(-self.biases.mean, 1.0))

    def smoothed(self) -> Smoothed:
        """Return the joint estimates that an ephemeris needs."""
        (inverse, solved), size = self._states, self.system.arc.motion.size
        laws = self.system.noise_laws
        # The last node has no leg.
        laws = np.concatenate([laws, np.eye(size, laws.shape[2])[None]])
        own = np.linalg.inv(laws[:, :, :size])
        by_state = -own @ laws[:, :, size : 2 * size]
        solved = np.hstack([solved, own @ laws[:, :, 2 * size :] + by_state @ solved])
        roots = np.block([[inverse, 0 * inverse], [by_state @ inverse, own]])
        roots = np.dstack([roots, solved[:, :, :-1] @ self.biases.root])
        return Smoothed(solved @ np.append(-self.biases.mean, 1.0), roots @ roots.mT)

    @cached_property
    def shocks(self) -> tuple[Floats, Floats]:
        """The score (legs, n) of a shock at each leg's end, and a root of its information."""
        size = self.system.arc.motion.size
        bottom = self.system.both_ways[1:, size:]
        by_shock, rest = bottom[:, :, size : 2 * size], bottom[:, :, 2 * size :]
        spread = rest[:, :, :-1] @ self.biases.root
        shares, axes = np.linalg.eigh(np.eye(size) - spread @ spread.mT)
        root = np.sqrt(np.maximum(shares, 1e-12))[:, :, None] * (axes.mT @ by_shock)
        return np.vecmat(rest @ np.append(-self.biases.mean, 1.0), by_shock), root

    @cached_property
    def pieces(self) -> tuple[Floats, Floats]:
        """The score (pieces, r) of an error in each piece's equations, and its information.

        They are C⁻¹ z and the diagonal blocks of C⁻¹, with C the covariance of all equations.
        """
        equations, whitened, (inverse, solved) = self._parts
        size, node = inverse.shape[1], equations.node[equations.index[:, 0]]
        rows = equations.padded(whitened.rows)
        rest = rows[:, :, size:] - rows[:, :, :size] @ solved[node]
        spread = np.dstack([rows[:, :, :size] @ inverse[node], rest[:, :, :-1] @ self.biases.root])
        matrices, left = whitened.matrices, rest @ np.append(-self.biases.mean, 1.0)
        share = equations.mask[:, None] * np.eye(rows.shape[1]) - spread @ spread.mT
        return np.vecmat(left, matrices), matrices.mT @ share @ matrices

    def of_columns(self, columns: Floats) -> tuple[Floats, Floats]:
        """Return the score (k,) and information (k, k) of errors with columns (pieces, r, k)."""
        equations, whitened, count = *self._parts[:2], len(self.biases.mean)
        more = (whitened.matrices @ columns)[equations.mask]
        rows = np.hstack([whitened.rows[:, :-1], more, whitened.rows[:, -1:]])
        normal = replace(self.system, whitened=whitened._replace(rows=rows)).normal[count:-1]
        shared = normal[:, :count] @ self.biases.root
        score = normal[:, -1] - normal[:, :count] @ self.biases.mean
        return score, normal[:, count:-1] - shared @ shared.T

    @property
    def _parts(self) -> tuple[Equations, Whitened, tuple[Floats, Floats]]:
        return self.system.equations, self.system.whitened, self._states


@kernel
def _sweep(
    first: Floats,
    maps: Floats,
    shifts: Floats,
    roots: Floats,
    rows: Floats,
    starts: Ints,
    forward: bool,
) -> tuple[Floats, Floats, Floats, float]:
    """Carry equations [R | B | z] through the nodes, where old = map · new + shift + root · w.

    Args:
        first: [R | z] on the first node. It starts the way forward, and ends the way back.

    Returns:
        Those equations at each node, with its own data only on the way back; the equations
        [R | X | B | z] of each w; what is left of the data on the biases; Σ ln |R| of all unknowns.
    """
    size, width, legs = len(first), rows.shape[1], len(maps)
    saved, laws = np.empty((legs + 1, size, width)), np.empty((legs, size, size + width))
    left, volume = np.zeros((len(rows) + size, width - size)), 0.0
    held, prior, step = np.zeros((size, width)), np.zeros((size, width)), blank(size, 2 * size)
    put(prior, 0, 0, first, (0, 0, size, size))
    put(prior, 0, width - 1, first, (0, size, size, 1))
    whole = 0, 0, size, width
    if forward:
        put(held, 0, 0, prior, whole)
    for turn in range(legs + 1):
        node = turn if forward else legs - turn
        put(saved[node], 0, 0, held, whole)
        _absorb(held, rows[starts[node] : starts[node + 1]], left[starts[node] :])
        if not forward:
            put(saved[node], 0, 0, held, whole)
        if turn == legs:
            break
        leg, moving = node if forward else node - 1, blank(2 * size, size + width)
        put(step, 0, 0, roots[leg], (0, 0, size, size))
        put(step, 0, size, maps[leg], (0, 0, size, size))
        put(moving, size, 2 * size, held, (0, size, size, width - size))
        multiply(in_packs(moving)[size:], held, in_packs(step), 1.0)
        for row in range(size):
            moving[row, row] = 1.0
            for inner in range(size):
                moving[size + row, size + width - 1] -= held[row, inner] * shifts[leg, inner]
        triangularise(moving, size)
        volume += _log_determinant(moving, size)
        put(laws[leg], 0, 0, moving, (0, 0, size, size + width))
        put(held, 0, 0, moving, (size, size, size, width))
    if not forward:
        _absorb(held, prior, left[len(rows) :])
        volume += _log_determinant(held, size) - _log_determinant(first, size)
    return saved, laws, left, volume


@kernel
def _absorb(held: Floats, rows: Floats, left: Floats) -> None:
    """Take more rows into [R | B | z], and write what is left of them on the biases."""
    (size, width), count = held.shape, len(rows)
    if count:
        stack = blank(size + count, width)
        put(stack, 0, 0, held, (0, 0, size, width))
        put(stack, size, 0, rows, (0, 0, count, width))
        triangularise(stack, size)
        put(held, 0, 0, stack, (0, 0, size, width))
        put(left, 0, 0, stack, (size, size, count, width - size))


@part
def _log_determinant(triangle: Floats, size: int) -> float:
    total = 0.0
    for row in range(size):
        total += math.log(abs(triangle[row, row]))
    return total


@kernel
def _join(earlier: Floats, later: Floats) -> Floats:
    nodes, size, width = earlier.shape
    joined = np.empty((nodes, 2 * size, size + width))
    for node in range(nodes):
        both = blank(2 * size, size + width)
        put(both, 0, 0, earlier[node], (0, 0, size, size))
        put(both, 0, 2 * size, earlier[node], (0, size, size, width - size))
        put(both, size, 0, later[node], (0, 0, size, size))
        put(both, size, size, later[node], (0, 0, size, width))
        triangularise(both, size)
        put(joined[node], 0, 0, both, (0, 0, 2 * size, size + width))
    return joined
