"""Block-tridiagonal systems, by block elimination without exchanges between blocks.

`bands` is (5, size, size, blocks), for the offsets −2 to 2. The outer two hold only the third block
of the last row and of the first. The right-hand side is (size, blocks), and becomes the solution.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from parabolix.jit.compilation import Array, inlined, subroutine

FAR_BELOW, BELOW, DIAGONAL, ABOVE, FAR_ABOVE = range(5)
_RANGE = 1e60
"""Minors are scaled back to 1 once they are so many times larger or smaller."""
_Row = tuple[float, float, float, float, float, float]
"""A finished row of pairs: its block beside the diagonal, and its right-hand side."""


@subroutine
def _scalar(bands: Array, x: Array) -> None:
    """From both ends at once, as each elimination waits for the one before.

    Pivots are quotients of successive minors, which keeps division out of that chain.
    """
    lower, diagonal, upper, n = (
        bands[BELOW, 0, 0],
        bands[DIAGONAL, 0, 0],
        bands[ABOVE, 0, 0],
        x.size,
    )
    middle, ratio, value, back, other = n // 2, 0.0, 0.0, 0.0, 0.0
    # Each end has its latest minor, and the one before times the entry that couples it onward.
    top, above, bottom, below = 1.0, 0.0, 1.0, 0.0
    for k in range(middle):
        i, j = np.uint64(k), np.uint64(n - 1 - k)
        minor = diagonal[i] * top - lower[i] * above
        inverse, above, top = top / minor, upper[i] * top, minor
        upper[i] = ratio = upper[i] * inverse
        x[i] = value = -lower[i] * inverse * value + x[i] * inverse
        if n - 1 - k > middle:
            minor = diagonal[j] * bottom - upper[j] * below
            inverse, below, bottom = bottom / minor, lower[j] * bottom, minor
            lower[j] = back = lower[j] * inverse
            x[j] = other = -upper[j] * inverse * other + x[j] * inverse
        if not (1 / _RANGE < abs(top) < _RANGE and 1 / _RANGE < abs(bottom) < _RANGE):
            top, above, bottom, below = 1.0, ratio, 1.0, back
    pivot = diagonal[middle] - lower[middle] * ratio - upper[middle] * back
    x[middle] = value = other = (x[middle] - lower[middle] * value - upper[middle] * other) / pivot
    for k in range(1, middle + 1):
        i, j = np.uint64(middle - k), np.uint64(middle + k)
        x[i] = value = x[i] - upper[i] * value
        if middle + k < n:
            x[j] = other = x[j] - lower[j] * other


@inlined
def _reduced(a: Array, i: int, row: _Row, last: _Row) -> _Row:
    """A diagonal block and a right-hand side, less a's block times the `last` finished row."""
    p, q, r, s, y, z = last
    a00, a01, a10, a11 = a[0, 0, i], a[0, 1, i], a[1, 0, i], a[1, 1, i]
    d00, d01 = row[0] - a00 * p - a01 * r, row[1] - a00 * q - a01 * s
    d10, d11 = row[2] - a10 * p - a11 * r, row[3] - a10 * q - a11 * s
    return d00, d01, d10, d11, row[4] - a00 * y - a01 * z, row[5] - a10 * y - a11 * z


@inlined
def _given(b: Array, x: Array, i: int) -> _Row:
    return b[0, 0, i], b[0, 1, i], b[1, 0, i], b[1, 1, i], x[0, i], x[1, i]


@inlined
def _finished(c: Array, x: Array, i: int, reduced: _Row) -> _Row:
    """Divides c's block and the right-hand side by the diagonal block."""
    d00, d01, d10, d11, f, g = reduced
    c00, c01, c10, c11 = c[0, 0, i], c[0, 1, i], c[1, 0, i], c[1, 1, i]
    inverse = 1 / (d00 * d11 - d01 * d10)
    p, q = (d11 * c00 - d01 * c10) * inverse, (d11 * c01 - d01 * c11) * inverse
    r, s = (d00 * c10 - d10 * c00) * inverse, (d00 * c11 - d10 * c01) * inverse
    y, z = (d11 * f - d01 * g) * inverse, (d00 * g - d10 * f) * inverse
    c[0, 0, i], c[0, 1, i], c[1, 0, i], c[1, 1, i], x[0, i], x[1, i] = p, q, r, s, y, z
    return p, q, r, s, y, z


@inlined
def _substituted(c: Array, x: Array, i: int, known: tuple[float, float]) -> tuple[float, float]:
    y = x[0, i] - c[0, 0, i] * known[0] - c[0, 1, i] * known[1]
    z = x[1, i] - c[1, 0, i] * known[0] - c[1, 1, i] * known[1]
    x[0, i], x[1, i] = y, z
    return y, z


@subroutine
def _pairs(bands: Array, x: Array) -> None:
    """From both ends at once, as `_scalar`."""
    a, b, c, n = bands[BELOW], bands[DIAGONAL], bands[ABOVE], x.shape[1]
    middle = n // 2
    top = bottom = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    for k in range(middle):
        i: Any = np.uint64(k)
        j: Any = np.uint64(n - 1 - k)
        top = _finished(c, x, i, _reduced(a, i, _given(b, x, i), top))
        if n - 1 - k > middle:
            bottom = _finished(a, x, j, _reduced(c, j, _given(b, x, j), bottom))
    both = _reduced(c, middle, _reduced(a, middle, _given(b, x, middle), top), bottom)
    upward = downward = _finished(c, x, middle, both)[4:]
    for k in range(1, middle + 1):
        i, j = np.uint64(middle - k), np.uint64(middle + k)
        upward = _substituted(c, x, i, upward)
        if middle + k < n:
            downward = _substituted(a, x, j, downward)


@subroutine
def _eliminate(bands: Array, x: Array, i: int, band: int, row: Array) -> None:
    """Clears a band of block row i, which `row` holds, with the finished row that it points to."""
    size, k = x.shape[0], i + band - DIAGONAL
    for r in range(size):
        for j in range(size):
            factor = row[r, band * size + j]
            if factor:
                for way in range(1, 3 if k == 0 else 2):
                    for c in range(size):
                        row[r, (band + way) * size + c] -= factor * bands[DIAGONAL + way, j, c, k]
                row[r, 5 * size] -= factor * x[j, k]


@subroutine
def _any_size(bands: Array, x: Array, row: Array) -> None:
    size, n = x.shape
    for i in range(n):
        first, last = FAR_BELOW if i == n - 1 else BELOW, FAR_ABOVE if i == 0 else ABOVE
        for r in range(size):
            for band in range(first, last + 1):
                for c in range(size):
                    row[r, band * size + c] = bands[band, r, c, i]
            row[r, 5 * size] = x[r, i]
        for band in range(first, DIAGONAL if i else 0):
            _eliminate(bands, x, i, band, row)
        for j in range(size):
            # Gauss–Jordan on the diagonal block, with partial pivoting.
            column, best = DIAGONAL * size + j, j
            for r in range(j + 1, size):
                best = r if abs(row[r, column]) > abs(row[best, column]) else best
            inverse = 1 / row[best, column]
            for c in range(column, (last + 1) * size + 1):
                place = c if c < (last + 1) * size else 5 * size
                row[best, place], row[j, place] = row[j, place], row[best, place] * inverse
            for r in range(size):
                factor = row[r, column]
                if r != j and factor:
                    for c in range(column, (last + 1) * size):
                        row[r, c] -= factor * row[j, c]
                    row[r, 5 * size] -= factor * row[j, 5 * size]
        for r in range(size):
            for band in range(ABOVE, last + 1):
                for c in range(size):
                    bands[band, r, c, i] = row[r, band * size + c]
            x[r, i] = row[r, 5 * size]
    for i in range(n - 2, -1, -1):
        for way in range(1, 3 if i == 0 else 2):
            for r in range(size):
                for c in range(size):
                    x[r, i] -= bands[DIAGONAL + way, r, c, i] * x[c, i + way]


@subroutine
def solve_blocks(bands: Array, x: Array, row: Array) -> None:
    """Solves in place, and overwrites the bands. `row` is scratch of (size, 5·size + 1)."""
    size, n = x.shape
    is_wide = False
    for r in range(size):
        for c in range(size):
            is_wide |= (bands[FAR_ABOVE, r, c, 0] != 0) | (bands[FAR_BELOW, r, c, n - 1] != 0)
    if is_wide or size > 2:
        _any_size(bands, x, row)
    elif size == 2:
        _pairs(bands, x)
    else:
        _scalar(bands, x[0])


@subroutine
def solve_ring(bands: Array, x: Array, folded: Array, y: Array, row: Array) -> None:
    """The first and last blocks are neighbours. Folded in two, the ring is a line of double blocks.

    `folded` and `y` are scratch for that line.
    """
    size, n = x.shape
    half = y.shape[1]
    for band in range(5):
        for r in range(2 * size):
            for c in range(2 * size):
                for k in range(half):
                    folded[band, r, c, k] = 0.0
    for r in range(size):
        # With an odd number of blocks, the last double one is half empty.
        y[size + r, half - 1], folded[DIAGONAL, size + r, size + r, half - 1] = 0.0, n % 2
        for i in range(n):
            k, own = (i, r) if i < half else (n - 1 - i, size + r)
            y[own, k] = x[r, i]
            for way in range(-1, 2):
                j = n - 1 if i + way < 0 else 0 if i + way == n else i + way
                place, first = (j, 0) if j < half else (n - 1 - j, size)
                for c in range(size):
                    folded[DIAGONAL + place - k, own, first + c, k] += bands[
                        DIAGONAL + way, r, c, i
                    ]
    solve_blocks(folded, y, row)
    for r in range(size):
        for i in range(n):
            x[r, i] = y[r, i] if i < half else y[size + r, n - 1 - i]
