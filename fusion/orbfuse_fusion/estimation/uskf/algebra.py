"""Compiled operations on small matrices."""

import math

import numpy as np

from orbfuse_fusion.arrays import Floats
from orbfuse_fusion.compiled import kernel


@kernel
def cholesky(matrix: Floats) -> Floats:
    """Return the lower factor of a positive semi-definite matrix."""
    size = len(matrix)
    root = np.zeros((size, size))
    for row in range(size):
        for column in range(row + 1):
            rest = matrix[row, column]
            for inner in range(column):
                rest -= root[row, inner] * root[column, inner]
            if column == row:
                root[row, row] = math.sqrt(max(rest, 1e-15 * matrix[row, row], 1e-300))
            else:
                # No correlation exceeds 1, whatever round-off did to a pivot.
                bound = math.sqrt(max(matrix[row, row], 0.0))
                root[row, column] = min(max(rest / root[column, column], -bound), bound)
    return root


@kernel
def inverse(matrix: Floats) -> Floats:
    """Return the inverse of a small matrix, by Gauss-Jordan elimination."""
    size = len(matrix)
    left, right = matrix.copy(), np.zeros((size, size))
    for row in range(size):
        right[row, row] = 1.0
    for column in range(size):
        pivot = column
        for row in range(column + 1, size):
            if abs(left[row, column]) > abs(left[pivot, column]):
                pivot = row
        scale = 1 / left[pivot, column]
        for inner in range(size):
            left[pivot, inner], left[column, inner] = (
                left[column, inner],
                left[pivot, inner] * scale,
            )
            kept = right[pivot, inner] * scale
            right[pivot, inner], right[column, inner] = right[column, inner], kept
        for row in range(size):
            factor = left[row, column]
            if row != column and factor != 0.0:
                for inner in range(size):
                    left[row, inner] -= factor * left[column, inner]
                    right[row, inner] -= factor * right[column, inner]
    return right


@kernel
def product(left: Floats, right: Floats) -> Floats:
    """Return ``left @ right``; for small matrices this beats a call into BLAS."""
    out = np.zeros((left.shape[0], right.shape[1]))
    for row in range(left.shape[0]):
        for inner in range(left.shape[1]):
            factor = left[row, inner]
            if factor != 0.0:
                for column in range(right.shape[1]):
                    out[row, column] += factor * right[inner, column]
    return out


@kernel
def add_mapped(total: Floats, matrix: Floats, covariance: Floats) -> None:
    """Add ``matrix @ covariance @ matrix.T`` to a symmetric total."""
    half = product(matrix, covariance)
    for row in range(len(matrix)):
        for column in range(row + 1):
            value = total[row, column]
            for inner in range(matrix.shape[1]):
                value += half[row, inner] * matrix[column, inner]
            total[row, column] = total[column, row] = value


@kernel
def map_block(matrix: Floats, start: int, transition: Floats) -> None:
    """Apply a transition to a block of rows and columns of a symmetric matrix."""
    size = len(transition)
    block = np.zeros((size, size))
    add_mapped(block, transition, matrix[start : start + size, start : start + size].copy())
    rows = product(transition, matrix[start : start + size])
    for row in range(size):
        for column in range(len(matrix)):
            inside = start <= column < start + size
            value = block[row, column - start] if inside else rows[row, column]
            matrix[start + row, column] = matrix[column, start + row] = value


@kernel
def solve_lower(root: Floats, rows: Floats) -> None:
    """Replace ``rows`` with ``inverse(root) @ rows``."""
    for row in range(len(root)):
        for inner in range(row):
            for column in range(rows.shape[1]):
                rows[row, column] -= root[row, inner] * rows[inner, column]
        for column in range(rows.shape[1]):
            rows[row, column] /= root[row, row]
