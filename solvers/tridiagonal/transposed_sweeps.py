"""Solves with the transposes of many tridiagonal lines, from their own factors."""

from __future__ import annotations

import numpy as np

from parabolix.jit.compilation import Array, routine


@routine
def _solve_across(f: Array, x: Array) -> None:
    """Lines side by side; x is (n, Q), and f is (3, n, Q or 1)."""
    (n, width), own = x.shape, np.uint64(f.shape[2] > 1)
    for k in range(width):
        x[2, k] -= f[0, 0, k * (f.shape[2] > 1)] * x[0, k]
    for i in range(n):
        here, inverse, upper = x[i], f[1, i], f[2, i]
        if i < n - 1:
            after = x[i + 1]
            for q in range(np.uint64(width)):
                after[q] -= upper[own * q] * here[q]
                here[q] *= inverse[own * q]
        else:
            for q in range(np.uint64(width)):
                here[q] *= inverse[own * q]
                x[n - 3, q] -= upper[own * q] * here[q]
    for i in range(n - 1, 0, -1):
        here, before, multiplier = x[i], x[i - 1], f[0, i]
        for q in range(np.uint64(width)):
            before[q] -= multiplier[own * q] * here[q]


class TransposedLines:
    """Solves with the transpose of a `Banded` matrix that `sweeps.factor_lines` has factored."""

    def __init__(self, factors: Array, layout: tuple[int, int, int]) -> None:
        self._layout, self._is_last = layout, layout[2] == 1
        # Lines along the last axis are turned, so that they too lie side by side.
        self._factors = np.ascontiguousarray(
            factors.transpose(3, 0, 2, 1) if self._is_last else factors.swapaxes(0, 1)
        )

    def solve(self, rhs: Array, guess: Array) -> Array:
        x = rhs.reshape(self._layout)
        if self._is_last:
            turned = np.ascontiguousarray(x[..., 0].T)
            _solve_across(self._factors[0], turned)
            x[..., 0] = turned.T
        else:
            for p, lines in enumerate(x):
                _solve_across(self._factors[p % len(self._factors)], lines)
        return rhs
