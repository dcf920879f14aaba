"""Small dense matrices, for kernels.

Their rows are too short for the compiler to vectorise, so a matrix that is to be reduced comes from
`blank`, which pads each row to whole packs, and is worked on a pack at a time.
"""

import math

import numpy as np

from orbfuse_fusion.arrays import Floats, Ints
from orbfuse_fusion.compiled import kernel, part
from orbfuse_fusion.dynamics.simd import WIDTH, load, pack, store, vector


@kernel
def blank(rows: int, columns: int) -> Floats:
    """Return zeros, with at least so many columns."""
    return np.zeros((rows, -(-columns // WIDTH) * WIDTH))


@kernel
def in_packs(matrix: Floats) -> Floats:
    """Return a view of a `blank`, shape (rows, packs, WIDTH)."""
    return matrix.reshape(len(matrix), matrix.shape[1] // WIDTH, WIDTH)


@part
def put(
    target: Floats, top: int, left: int, source: Floats, block: tuple[int, int, int, int]
) -> None:
    """Copy a block, given as its top, left, height and width, to a corner in another matrix."""
    for row in range(block[2]):
        for column in range(block[3]):
            value = load(source, block[0] + row, block[1] + column)
            store(value, target, top + row, left + column)


@part
def add(target: Floats, places: Ints, others: Ints, factor: float, source: Floats) -> None:
    """Add a multiple of a matrix to some rows and some columns of another."""
    for row in range(len(places)):
        for column in range(len(others)):
            here = load(target, places[row], others[column])
            store(here + factor * load(source, row, column), target, places[row], others[column])


@kernel
def take(source: Floats, places: Ints, others: Ints) -> Floats:
    """Return some rows and some columns."""
    out = np.empty((len(places), len(others)))
    for row in range(len(places)):
        for column in range(len(others)):
            store(load(source, places[row], others[column]), out, row, column)
    return out


@kernel
def triangularise(matrix: Floats, count: int) -> None:
    """Clear the first columns of a `blank` below the diagonal, by Householder reflections."""
    rows = len(matrix)
    packs, places = in_packs(matrix), np.empty(rows, dtype=np.int64)
    normal = np.empty(rows)
    for pivot in range(min(count, rows - 1)):
        # The reflection's normal is mostly zeros, and only the rows of the rest take part.
        below, used = 0.0, 1
        for row in range(pivot + 1, rows):
            value = load(matrix, row, pivot)
            if value:
                places[used], normal[used] = row, value
                below, used = below + value * value, used + 1
        if below == 0.0:
            continue
        top = matrix[pivot, pivot]
        length = -math.copysign(math.sqrt(below + top * top), top)
        places[0], normal[0] = pivot, top - length
        scale = 1 / (length * (top - length))
        for p in range(pivot // WIDTH, packs.shape[1]):
            total = pack(0.0)
            for k in range(used):
                total += load(normal, k) * load(packs, places[k], p)
            total *= scale
            for k in range(used):
                store(load(packs, places[k], p) + load(normal, k) * total, packs, places[k], p)
        for k in range(1, used):
            store(0.0, matrix, places[k], pivot)
        matrix[pivot, pivot] = length


@part
def eliminate(matrix: Floats, packs: Floats) -> None:
    """Turn a `blank` [A | B], given `in_packs` too, into [I | A⁻¹ B], by Gauss-Jordan."""
    size = len(matrix)
    for pivot in range(size):
        best = pivot
        for row in range(pivot + 1, size):
            if abs(load(matrix, row, pivot)) > abs(load(matrix, best, pivot)):
                best = row
        scale = 1 / load(matrix, best, pivot)
        for p in range(pivot // WIDTH, packs.shape[1]):
            leading = load(packs, best, p) * scale
            store(load(packs, pivot, p), packs, best, p)
            store(leading, packs, pivot, p)
        for row in range(size):
            weight = load(matrix, row, pivot)
            if weight and row != pivot:
                for p in range(pivot // WIDTH, packs.shape[1]):
                    store(load(packs, row, p) - weight * load(packs, pivot, p), packs, row, p)


@part
def multiply(target: Floats, left: Floats, right: Floats, kept: float) -> None:
    """Write left · right + kept · target. Both ``target`` and ``right`` are from `in_packs`.

    Only as many columns of ``left`` count as ``right`` has rows.
    """
    # Three rows at a time share what they read, and keep the processor's adders busy.
    for first in range(0, len(left), 3):
        second, third = min(first + 1, len(left) - 1), min(first + 2, len(left) - 1)
        for p in range(right.shape[1]):
            total = vector(0.0, 0.0, 0.0)
            if kept:
                before = load(target, first, p), load(target, second, p), load(target, third, p)
                total = kept * vector(before[0], before[1], before[2])
            for k in range(len(right)):
                factors = vector(load(left, first, k), load(left, second, k), load(left, third, k))
                total += factors * load(right, k, p)
            store(total.x, target, first, p)
            store(total.y, target, second, p)
            store(total.z, target, third, p)


@kernel
def roots(matrices: Floats) -> Floats:
    """Return Cholesky factors that round-off leaves regular, of semi-definite matrices."""
    found, size = np.zeros(matrices.shape), matrices.shape[1]
    for index in range(len(matrices)):
        for row in range(size):
            for column in range(row + 1):
                rest = whole = load(matrices, index, row, column)
                for inner in range(column):
                    rest -= load(found, index, row, inner) * load(found, index, column, inner)
                if column < row:
                    rest /= load(found, index, column, column)
                else:
                    rest = math.sqrt(max(rest, 0.0) + 1e-13 * whole + 1e-60)
                store(rest, found, index, row, column)
    return found


@kernel
def inverse_roots(matrices: Floats) -> Floats:
    """Return the inverse of each matrix's Cholesky factor, however near to singular it is."""
    inverses, size = np.zeros(matrices.shape), matrices.shape[1]
    root = np.zeros((size, size))
    for index in range(len(matrices)):
        for row in range(size):
            for column in range(row + 1):
                rest = whole = load(matrices, index, row, column)
                for inner in range(column):
                    rest -= load(root, row, inner) * load(root, column, inner)
                if column < row:
                    store(rest * load(inverses, index, column, column), root, row, column)
                else:
                    store(1 / math.sqrt(max(rest, 1e-14 * whole)), inverses, index, row, row)
            for inner in range(row):
                weight = load(root, row, inner) * load(inverses, index, row, row)
                if weight:
                    for column in range(inner + 1):
                        value = weight * load(inverses, index, inner, column)
                        store(
                            load(inverses, index, row, column) - value, inverses, index, row, column
                        )
    return inverses
