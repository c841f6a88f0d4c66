"""One tridiagonal system, eliminated from both ends toward the middle.

A single elimination is one chain of dependent operations, so its speed is set by their latency.
Two chains run in the same time. Matrices are (3, n) as in `Banded`, with n ≥ `SMALLEST`.
"""

from __future__ import annotations

import numpy as np

from parabolix.operators.compilation import Array, inlined, kernel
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


@inlined
def _solve_both(f: Array, x: Array, y: Array) -> None:
    """Each statement loads before it stores, so x and y may be one vector."""
    n = x.size
    middle = n // 2
    pairs = n - 1 - middle
    a, b, c, d = x[0], y[0], x[n - 1], y[n - 1]
    for k in range(1, pairs):
        j = np.uint64(n - 1 - k)
        a, b = x[k] - f[0, k] * a, y[k] - f[0, k] * b
        c, d = x[j] - f[0, j] * c, y[j] - f[0, j] * d
        x[k], y[k], x[j], y[j] = a, b, c, d
    if pairs < middle:
        a, b = x[pairs] - f[0, pairs] * a, y[pairs] - f[0, pairs] * b
        x[pairs], y[pairs] = a, b
    a = c = (x[middle] - f[0, middle] * a - f[2, middle] * c) * f[1, middle]
    b = d = (y[middle] - f[0, middle] * b - f[2, middle] * d) * f[1, middle]
    x[middle], y[middle] = a, b
    if pairs < middle:
        a, b = x[pairs] * f[1, pairs] - f[2, pairs] * a, y[pairs] * f[1, pairs] - f[2, pairs] * b
        x[pairs], y[pairs] = a, b
    for k in range(pairs):
        i, j = np.uint64(pairs - 1 - k), np.uint64(middle + 1 + k)
        a, b = -f[2, i] * a + x[i] * f[1, i], -f[2, i] * b + y[i] * f[1, i]
        c, d = -f[2, j] * c + x[j] * f[1, j], -f[2, j] * d + y[j] * f[1, j]
        x[i], y[i], x[j], y[j] = a, b, c, d
    for end, third in ((0, 2), (n - 1, n - 3)):
        x[end], y[end] = x[end] - f[0, end] * x[third], y[end] - f[0, end] * y[third]


@kernel
def solve(f: Array, x: Array) -> None:
    """Solves in place. The compiler merges the two copies of the work."""
    _solve_both(f, x, x)


@kernel
def solve_rows(f: Array, rows: Array) -> None:
    """Two right-hand sides at a time take hardly longer than one."""
    for k in range(0, len(rows), 2):
        _solve_both(f, rows[k], rows[min(k + 1, len(rows) - 1)])
