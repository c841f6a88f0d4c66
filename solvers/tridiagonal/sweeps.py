"""Compiled elimination on many grid lines at once. Layouts are those of `operators.kernels`.

Factors are (multiplier, 1 / pivot, upper / pivot); the two free slots take care of the third
entry of a one-sided first or last row.
"""

from __future__ import annotations

import numpy as np
from numba import prange

from parabolix.jit.compilation import Array, kernel, threaded_kernel

GROWTH_LIMIT = 100.0
"""Elimination without pivoting is accepted only if no row grows by more than this factor."""
SINGULAR = 1e15
"""A pivot this many times smaller than its row is rounding."""
LINES_AT_ONCE = 4
COLUMNS_AT_ONCE = 128


@kernel
def factor_lines(bands: Array, factors: Array) -> bool:
    """LU without pivoting. False if some line needs pivoting."""
    _, lines, n, width = bands.shape
    safe = True
    # Several lines are in flight in the inner loops, which hides the latency of the division.
    for first in range(0, lines, 8):
        for i in range(n):
            for p in range(first, min(first + 8, lines)):
                for q in range(width):
                    lower, pivot, upper = bands[0, p, i, q], bands[1, p, i, q], bands[2, p, i, q]
                    norm = abs(lower) + abs(pivot) + abs(upper)
                    change = fill = 0.0
                    if i == n - 1:
                        fill = upper * factors[2, p, i - 2, q]
                        lower -= fill
                        if n == 3:
                            pivot -= upper * factors[0, p, 0, q]
                    if i > 0:
                        change = lower * factors[2, p, i - 1, q]
                    if i == 1:
                        fill = lower * factors[0, p, 0, q]
                        upper -= fill
                    inverse = 1.0 / (pivot - change)
                    factors[0, p, i, q] = lower * (factors[1, p, i - 1, q] if i else inverse)
                    factors[1, p, i, q] = inverse
                    factors[2, p, i, q] = upper * (
                        inverse if i < n - 1 else factors[1, p, i - 2, q]
                    )
                    safe &= abs(change) + abs(fill) <= GROWTH_LIMIT * norm
                    safe &= abs(inverse) * norm < SINGULAR
    return safe


@kernel
def _solve_across(first: int, last: int, f: Array, x: Array) -> None:
    _, n, width = x.shape
    blocks = -(-width // COLUMNS_AT_ONCE)
    shared = f.shape[3] == 1
    for item in range(first, last):
        p, block = item // blocks, item % blocks
        b = p if f.shape[1] > 1 else 0
        # Unsigned, so that no test for a negative index stops vectorisation.
        low, high = np.uint64(width * block // blocks), np.uint64(width * (block + 1) // blocks)
        for i in range(1, n):
            multiplier = f[0, b, i, 0]
            for q in range(low, high):
                x[p, i, q] -= (multiplier if shared else f[0, b, i, q]) * x[p, i - 1, q]
        for q in range(low, high):
            c = np.uint64(0) if shared else q
            x[p, n - 1, q] = (x[p, n - 1, q] - f[2, b, n - 1, c] * x[p, n - 3, q]) * f[
                1, b, n - 1, c
            ]
        for i in range(n - 2, -1, -1):
            if shared:
                inverse, upper = f[1, b, i, 0], f[2, b, i, 0]
                for q in range(low, high):
                    x[p, i, q] = x[p, i, q] * inverse - upper * x[p, i + 1, q]
            else:
                for q in range(low, high):
                    x[p, i, q] = x[p, i, q] * f[1, b, i, q] - f[2, b, i, q] * x[p, i + 1, q]
        for q in range(low, high):
            x[p, 0, q] -= f[0, b, 0, np.uint64(0) if shared else q] * x[p, 2, q]


@kernel
def _solve_along(first: int, last: int, f: Array, x: Array) -> None:
    """Four lines in step, so that four chains of dependent operations overlap."""
    lines, n = x.shape
    own = 1 if f.shape[1] > 1 else 0
    for item in range(first, last):
        # The last group repeats its final line; all four load before any stores, so that is safe.
        p = LINES_AT_ONCE * item
        q, r, s = min(p + 1, lines - 1), min(p + 2, lines - 1), min(p + 3, lines - 1)
        fp, fq, fr, fs = own * p, own * q, own * r, own * s
        a, b, c, d = x[p, 0], x[q, 0], x[r, 0], x[s, 0]
        for i in range(1, n):
            a, b = x[p, i] - f[0, fp, i] * a, x[q, i] - f[0, fq, i] * b
            c, d = x[r, i] - f[0, fr, i] * c, x[s, i] - f[0, fs, i] * d
            x[p, i], x[q, i], x[r, i], x[s, i] = a, b, c, d
        for line in range(p, s + 1):
            k = own * line
            x[line, n - 1] = (x[line, n - 1] - f[2, k, n - 1] * x[line, n - 3]) * f[1, k, n - 1]
        a, b, c, d = x[p, n - 1], x[q, n - 1], x[r, n - 1], x[s, n - 1]
        for back in range(n - 1):
            j = np.uint64(n - 2 - back)
            a = -f[2, fp, j] * a + x[p, j] * f[1, fp, j]
            b = -f[2, fq, j] * b + x[q, j] * f[1, fq, j]
            c = -f[2, fr, j] * c + x[r, j] * f[1, fr, j]
            d = -f[2, fs, j] * d + x[s, j] * f[1, fs, j]
            x[p, j], x[q, j], x[r, j], x[s, j] = a, b, c, d
        for line in range(p, s + 1):
            x[line, 0] -= f[0, own * line, 0] * x[line, 2]


@kernel
def solve_lines(first: int, last: int, factors: Array, x: Array) -> None:
    """Solves in place, for the groups of lines `first` to `last`."""
    lines, n, width = x.shape
    if width > 1:
        _solve_across(first, last, factors, x)
    else:
        _solve_along(first, last, factors.reshape(3, factors.shape[1], n), x.reshape(lines, n))


@threaded_kernel
def solve_lines_threaded(threads: int, items: int, factors: Array, x: Array) -> None:
    for k in prange(threads):
        solve_lines(items * k // threads, items * (k + 1) // threads, factors, x)
