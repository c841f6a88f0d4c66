"""BiCGStab with an incomplete LU that has no fill, for matrices that change at every solve.

SciPy's incomplete LU costs nearly as much as a complete one, and so does not pay for one solve.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from parabolix.jit.compilation import Array, routine
from parabolix.operators.base import Operator
from parabolix.solvers.protocol import LinearSolver
from parabolix.solvers.scipy_backend import SciPy

Indices = NDArray[np.int32]
_TOLERANCE = 1e-7
"""Newton's method corrects the rest in its next iteration."""
_MOST_WITH_OLD_FACTORS = 4


@routine
def _factor(starts: Indices, columns: Indices, entries: Array, diagonal: Indices) -> None:
    """In place, with the pivots inverted. The columns of each row are sorted."""
    for i in range(starts.size - 1):
        k = starts[i]
        while columns[k] < i:
            above, own = diagonal[columns[k]], k + 1
            entries[k] *= entries[above]
            for j in range(above + 1, starts[columns[k] + 1]):
                while own < starts[i + 1] and columns[own] < columns[j]:
                    own += 1
                if own < starts[i + 1] and columns[own] == columns[j]:
                    entries[own] -= entries[k] * entries[j]
            k += 1
        diagonal[i], entries[k] = k, 1 / entries[k]


@routine
def _substitute(
    starts: Indices, columns: Indices, entries: Array, diagonal: Indices, x: Array
) -> None:
    for i in range(x.size):
        total = x[i]
        for k in range(starts[i], diagonal[i]):
            total -= entries[k] * x[np.uint32(columns[k])]
        x[i] = total
    for i in range(x.size - 1, -1, -1):
        total = x[i]
        for k in range(starts[i + 1] - 1, diagonal[i], -1):
            total -= entries[k] * x[np.uint32(columns[k])]
        x[i] = total * entries[diagonal[i]]


class Incomplete:
    """A backend that turns to SuperLU for good once so many iterations have not sufficed.

    Its factors then precondition later matrices, for as long as a few iterations do.
    """

    def __init__(self, most_iterations: int) -> None:
        self._most_iterations, self.iterations = most_iterations, 0
        self._direct: LinearSolver | None = None
        self._is_exact = False

    def prepare(self, matrix: Operator) -> LinearSolver:
        self.update(matrix)
        return self

    def update(self, matrix: Operator) -> None:
        self._operator, self._matrix, self._is_exact = matrix, matrix.tocsr(), False
        if self._direct is None:
            csr = self._matrix
            self._factors = csr.indptr, csr.indices, csr.data.copy(), np.empty_like(csr.indptr)
            _factor(*self._factors)

    def _preconditioned(self, vector: Array) -> Array:
        x = vector.copy()
        if self._direct is not None:
            return self._direct.solve(x, x)
        _substitute(*self._factors, x)
        return x

    def solve(self, rhs: Array, guess: Array) -> Array:
        from scipy.sparse.linalg import LinearOperator, bicgstab

        self.iterations, size = 0, float(abs(rhs).max())
        if not self._is_exact and size:

            def count(_: Array) -> None:
                self.iterations += 1

            x, has_failed = bicgstab(
                self._matrix,
                rhs / size,
                rtol=_TOLERANCE,
                maxiter=self._most_iterations if self._direct is None else _MOST_WITH_OLD_FACTORS,
                M=LinearOperator(self._matrix.shape, self._preconditioned, dtype=float),
                callback=count,
            )
            if not has_failed and np.isfinite(x).all():
                return np.asarray(size * x)
            self._direct, self._is_exact = SciPy("superlu").prepare(self._operator), True
        return rhs if self._direct is None else self._direct.solve(rhs, guess)
