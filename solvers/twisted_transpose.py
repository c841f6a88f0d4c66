"""A solve with the transpose of a matrix that `twisted.factor` has factored."""

from __future__ import annotations

import numpy as np

from parabolix.operators.compilation import subroutine
from parabolix.operators.lanes import Lanes


@subroutine
def solve_transposed(f: Lanes, x: Lanes) -> None:
    """In place. It is `twisted.solve` read backward."""
    n = x.size
    middle = n // 2
    pairs = n - 1 - middle
    x[2] -= f[0, 0] * x[0]
    x[n - 3] -= f[0, n - 1] * x[n - 1]
    low = high = 0.0
    for k in range(pairs):
        i, j = np.uint64(k), np.uint64(n - 1 - k)
        low, high = x[i] + low, x[j] + high
        x[i], x[j] = low * f[1, i], high * f[1, j]
        low, high = -f[2, i] * low, -f[2, j] * high
    if pairs < middle:
        low += x[pairs]
        x[pairs], low = low * f[1, pairs], -f[2, pairs] * low
    centre = x[middle] = (x[middle] + low + high) * f[1, middle]
    low, high = -f[0, middle] * centre, -f[2, middle] * centre
    if pairs < middle:
        low = x[pairs] = x[pairs] + low
        low = -f[0, pairs] * low
    for k in range(pairs):
        i, j = np.uint64(pairs - 1 - k), np.uint64(middle + 1 + k)
        low, high = x[i] + low, x[j] + high
        x[i], x[j] = low, high
        low, high = -f[0, i] * low, -f[0, j] * high
