"""One tridiagonal system, eliminated from both ends toward the middle.

A single elimination is one chain of dependent operations, so its speed is set by their latency.
Two chains run in the same time. Matrices are (3, n) as in `Banded`, with n ≥ `SMALLEST`.
"""

from __future__ import annotations

import numpy as np

from parabolix.jit.compilation import subroutine
from parabolix.jit.lanes import Lanes, generic
from parabolix.solvers.tridiagonal.sweeps import GROWTH_LIMIT

SMALLEST = 6


@generic
def factor(matrix: Lanes, f: Lanes) -> Lanes:
    """Fills f with (multiplier, 1 / pivot, inward entry / pivot). False if pivoting is needed.

    f may be the matrix itself.
    """
    n = matrix.shape[1]
    middle = n // 2
    safe = True
    for outer in range(0, 3, 2):
        end, step, inner = (n - 1, -1, 0) if outer else (0, 1, 2)
        inverse = 1.0 / matrix[1, end]
        corner, ratio = matrix[outer, end] * inverse, matrix[inner, end] * inverse
        f[0, end], f[1, end], f[2, end] = corner, inverse, ratio
        for k in range(1, abs(middle - end)):
            i = np.uint64(end + k * step)
            outward, diagonal, inward = matrix[outer, i], matrix[1, i], matrix[inner, i]
            norm = abs(outward) + abs(diagonal) + abs(inward)
            safe &= abs(outward) * (abs(ratio) + abs(corner)) <= GROWTH_LIMIT * norm
            f[0, i] = outward * inverse
            inverse = 1.0 / (diagonal - outward * ratio)
            ratio = (inward - outward * corner) * inverse
            f[1, i], f[2, i] = inverse, ratio
            corner = 0.0
    lower, diagonal, upper = matrix[0, middle], matrix[1, middle], matrix[2, middle]
    norm = abs(lower) + abs(diagonal) + abs(upper)
    above, below = lower * f[2, middle - 1], upper * f[2, middle + 1]
    f[0, middle], f[2, middle] = lower * f[1, middle - 1], upper * f[1, middle + 1]
    f[1, middle] = 1.0 / (diagonal - above - below)
    return (
        safe & (abs(above) + abs(below) <= GROWTH_LIMIT * norm) & (abs(f[1, middle]) * norm < 1e15)
    )


@subroutine
def solve(f: Lanes, b: Lanes, x: Lanes) -> None:
    """x may be b itself."""
    n = x.size
    middle = n // 2
    pairs = n - 1 - middle
    low, high = b[0], b[n - 1]
    x[0], x[n - 1] = low, high
    for k in range(1, pairs):
        i, j = np.uint64(k), np.uint64(n - 1 - k)
        low, high = b[i] - f[0, i] * low, b[j] - f[0, j] * high
        x[i], x[j] = low, high
    if pairs < middle:
        low = x[pairs] = b[pairs] - f[0, pairs] * low
    low = high = x[middle] = (b[middle] - f[0, middle] * low - f[2, middle] * high) * f[1, middle]
    if pairs < middle:
        low = x[pairs] = -f[2, pairs] * low + x[pairs] * f[1, pairs]
    for k in range(pairs):
        i, j = np.uint64(pairs - 1 - k), np.uint64(middle + 1 + k)
        low, high = -f[2, i] * low + x[i] * f[1, i], -f[2, j] * high + x[j] * f[1, j]
        x[i], x[j] = low, high
    x[0], x[n - 1] = x[0] - f[0, 0] * x[2], x[n - 1] - f[0, n - 1] * x[n - 3]
