"""The default backend: compiled kernels where the structure allows, SciPy elsewhere."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from parabolix.jit.compilation import Array, run
from parabolix.operators.banded import Banded
from parabolix.operators.base import Operator
from parabolix.operators.block_banded import BlockBanded
from parabolix.operators.bordered import Bordered
from parabolix.operators.implicit import Implicit
from parabolix.solvers.alternating import Alternating
from parabolix.solvers.protocol import LinearSolver
from parabolix.solvers.scipy_backend import SciPy
from parabolix.solvers.tridiagonal import sweeps
from parabolix.solvers.tridiagonal.block_lines import BlockLines


@dataclass(frozen=True)
class Compiled:
    """What `backend="auto"` selects. A matrix that needs pivoting goes to LAPACK or SuperLU."""

    def prepare(self, matrix: Operator) -> LinearSolver:
        if isinstance(matrix, Implicit):
            return Alternating(matrix, self)
        if isinstance(matrix, Bordered):
            return _Condensed(matrix, self.prepare(matrix.condensed))
        if isinstance(matrix, Banded) and not matrix.cyclic:
            factors = np.empty_like(matrix.packed)
            if sweeps.factor_lines(matrix.packed, factors):
                return _Lines(factors, matrix.layout)
        if isinstance(matrix, BlockBanded) and (lines := BlockLines(matrix)).is_accurate():
            return lines
        return SciPy().prepare(matrix)


class _Lines:
    def __init__(self, factors: Array, layout: tuple[int, int, int]) -> None:
        self._factors, self._layout = factors, layout
        lines, _, width = layout
        self._items = (
            lines * -(-width // sweeps.COLUMNS_AT_ONCE)
            if width > 1
            else -(-lines // sweeps.LINES_AT_ONCE)
        )

    def solve(self, rhs: Array, guess: Array) -> Array:
        arguments = (self._items, rhs.size, self._factors, rhs.reshape(self._layout))
        run(sweeps.solve_lines, sweeps.solve_lines_threaded, *arguments)
        return rhs


class _Condensed:
    def __init__(self, matrix: Bordered, inner: LinearSolver) -> None:
        self._matrix, self._inner = matrix, inner

    def solve(self, rhs: Array, guess: Array) -> Array:
        return self._matrix.solve(lambda b: self._inner.solve(b, guess[self._matrix.core]), rhs)
