"""A tridiagonal system that may be closed into a ring, by Sherman and Morrison's formula.

The corners are c·(1, 0, …, 0, r) for a column c that is zero but for its ends. Taking that product
out leaves a plain tridiagonal matrix. Matrices are (3, n) as in a cyclic `Banded`.
"""

from __future__ import annotations

from parabolix.jit.compilation import subroutine
from parabolix.jit.lanes import Lanes, generic
from parabolix.operators.tolerances import ABOVE_DENORMAL
from parabolix.solvers.tridiagonal import twisted

FACTOR_ROWS = 5
"""The rows of `twisted.factor`, the correction's column, and one whose first entry is r."""


@generic
def factor(matrix: Lanes, f: Lanes, is_ring: bool) -> Lanes:
    """As `twisted.factor`. On a ring it overwrites the two end rows of the matrix."""
    last, column = matrix.shape[1] - 1, f[3 * is_ring]
    if is_ring:
        ratio = f[4, 0] = -matrix[0, 0] / matrix[1, 0]
        for i in range(last):
            column[i] = ABOVE_DENORMAL + 0.0 * ratio
        column[0], column[last] = -matrix[1, 0], matrix[2, last]
        matrix[1, 0], matrix[1, last] = 2.0 * matrix[1, 0], matrix[1, last] - ratio * column[last]
        matrix[0, 0] = matrix[2, last] = 0.0 * ratio
    is_safe = twisted.factor(matrix, f)
    if is_ring:
        twisted.solve(f, column, column)
        inverse = 1.0 / (1.0 + column[0] + f[4, 0] * column[last])
        for i in range(last + 1):
            column[i] *= inverse
    return is_safe


@subroutine
def solve(f: Lanes, b: Lanes, x: Lanes, is_ring: bool) -> None:
    """x may be b itself."""
    twisted.solve(f, b, x)
    if is_ring:
        weight, column = x[0] + f[4, 0] * x[x.size - 1], f[3]
        for i in range(x.size):
            x[i] -= weight * column[i]
