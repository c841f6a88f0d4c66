"""Solves a `BlockBanded` line by line."""

from __future__ import annotations

import numpy as np

from parabolix.jit.compilation import Array, kernel
from parabolix.operators.block_banded import BlockBanded
from parabolix.solvers.tridiagonal.blocks import (
    ABOVE,
    BELOW,
    FAR_ABOVE,
    FAR_BELOW,
    solve_blocks,
    solve_ring,
)

_LARGEST_RESIDUAL = 1e-11
"""Relative to the terms of a row. Elimination that leaves more needs pivoting between blocks."""


@kernel
def _solve_lines(bands: Array, is_cyclic: bool, values: Array) -> None:
    """`bands` is (lines before the axis, lines after it, 3, unknowns, unknowns, nodes)."""
    count, before, n, after = values.shape
    size, half = (2 * count, (n + 1) // 2) if is_cyclic else (count, 0)
    line, x = np.zeros((5, count, count, n)), np.empty((count, n))
    row, folded = np.empty((size, 5 * size + 1)), np.empty((5, size, size, half))
    doubled = np.empty((size, half))
    for a in range(before):
        for b in range(after):
            for r in range(count):
                for i in range(n):
                    x[r, i] = values[r, a, i, b]
                for c in range(count):
                    for band in range(3):
                        for i in range(n):
                            line[BELOW + band, r, c, i] = bands[a, b, band, r, c, i]
                    if not is_cyclic:  # The slots beyond the ends hold one-sided rows.
                        first, last = line[BELOW, r, c], line[ABOVE, r, c]
                        line[FAR_ABOVE, r, c, 0], first[0] = first[0], 0.0
                        line[FAR_BELOW, r, c, n - 1], last[n - 1] = last[n - 1], 0.0
            if is_cyclic:
                solve_ring(line, x, folded, doubled, row)
            else:
                solve_blocks(line, x, row)
            for r in range(count):
                for i in range(n):
                    values[r, a, i, b] = x[r, i]


class BlockLines:
    """Block elimination along each line. It does not pivot between blocks; see `is_accurate`."""

    def __init__(self, matrix: BlockBanded) -> None:
        self._matrix, (before, n, after) = matrix, matrix.first.layout
        self._bands = np.zeros((before, after, 3, matrix.count, matrix.count, n))
        for (row, column), block in matrix.blocks.items():
            self._bands[:, :, :, row, column] = block.packed.transpose(1, 3, 0, 2)

    def solve(self, rhs: Array, guess: Array) -> Array:
        matrix = self._matrix
        values = matrix.scatter(rhs).reshape(matrix.count, *matrix.first.layout)
        _solve_lines(self._bands, matrix.first.cyclic, values)
        return values.ravel()[matrix.free]

    def is_accurate(self) -> bool:
        """Whether a trial solve leaves no more than rounding."""
        matrix, rhs = self._matrix, np.cos(np.arange(self._matrix.size))
        x, sums = self.solve(rhs, rhs), abs(self._bands).sum(axis=(2, 4)).transpose(2, 0, 3, 1)
        allowed = _LARGEST_RESIDUAL * abs(x).max() * sums.ravel()[matrix.free]
        return bool((abs(matrix @ x - rhs) <= allowed).all())
