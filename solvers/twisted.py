"""One tridiagonal system, eliminated from both ends toward the middle.

A single elimination is one chain of dependent operations, so its speed is set by their latency.
Two chains run in the same time. Matrices are (3, n) as in `Banded`, with n ≥ `SMALLEST`.
"""

from __future__ import annotations

import numpy as np

from parabolix.operators.compilation import Array, kernel
from parabolix.solvers.sweeps import GROWTH_LIMIT

SMALLEST = 6


@kernel
def factor(matrix: Array, f: Array) -> bool:
    """Fills f with (multiplier, 1 / pivot, inward entry / pivot). False if pivoting is needed."""
    n = matrix.shape[1]
    middle = n // 2
    safe = True
    for end, step, outer, inner in ((0, 1, 0, 2), (n - 1, -1, 2, 0)):
        inverse = 1.0 / matrix[1, end]
        corner, ratio = matrix[outer, end] * inverse, matrix[inner, end] * inverse
        f[0, end], f[1, end], f[2, end] = corner, inverse, ratio
        for i in range(end + step, middle, step):
            outward, diagonal, inward = matrix[outer, i], matrix[1, i], matrix[inner, i]
            norm = abs(outward) + abs(diagonal) + abs(inward)
            safe &= abs(outward) * (abs(ratio) + abs(corner)) <= GROWTH_LIMIT * norm
            pivot = diagonal - outward * ratio
            f[0, i] = outward * inverse
            inverse, ratio = 1.0 / pivot, (inward - outward * corner) / pivot
            f[1, i], f[2, i] = inverse, ratio
            corner = 0.0
    lower, diagonal, upper = matrix[0, middle], matrix[1, middle], matrix[2, middle]
    norm = abs(lower) + abs(diagonal) + abs(upper)
    above, below = lower * f[2, middle - 1], upper * f[2, middle + 1]
    f[0, middle], f[2, middle] = lower * f[1, middle - 1], upper * f[1, middle + 1]
    f[1, middle] = 1.0 / (diagonal - above - below)
    return bool(
        safe and abs(above) + abs(below) <= GROWTH_LIMIT * norm and abs(f[1, middle]) * norm < 1e15
    )


@kernel
def solve(f: Array, x: Array) -> None:
    """Solves in place."""
    n = x.size
    middle = n // 2
    pairs = n - 1 - middle
    top, bottom = x[0], x[n - 1]
    for k in range(1, pairs):
        j = np.uint64(n - 1 - k)
        top, bottom = x[k] - f[0, k] * top, x[j] - f[0, j] * bottom
        x[k], x[j] = top, bottom
    if pairs < middle:
        top = x[pairs] = x[pairs] - f[0, pairs] * top
    top = bottom = (x[middle] - f[0, middle] * top - f[2, middle] * bottom) * f[1, middle]
    x[middle] = top
    if pairs < middle:
        top = x[pairs] = x[pairs] * f[1, pairs] - f[2, pairs] * top
    for k in range(pairs):
        i, j = np.uint64(pairs - 1 - k), np.uint64(middle + 1 + k)
        top = -f[2, i] * top + x[i] * f[1, i]
        bottom = -f[2, j] * bottom + x[j] * f[1, j]
        x[i], x[j] = top, bottom
    x[0] -= f[0, 0] * x[2]
    x[n - 1] -= f[0, n - 1] * x[n - 3]
