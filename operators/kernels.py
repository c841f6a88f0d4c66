"""Compiled products and vector updates.

A state is seen as (P, n, Q): n runs along the operator's axis, P over the axes before it and Q
over those after. Bands are (3, P, n, Q), with P or Q equal to 1 where lines share them.
"""

from __future__ import annotations

from numba import prange

from parabolix.jit.compilation import Array, kernel, routine, threaded_kernel


@kernel
def _apply_across(
    first: int,
    last: int,
    bands: Array,
    cyclic: bool,
    u: Array,
    out: Array,
    scale: float,
    keep: float,
) -> None:
    _, n, width = u.shape
    for row in range(first, last):
        p, i = row // n, row % n
        b = p if bands.shape[1] > 1 else 0
        below = i - 1 if i > 0 else (n - 1 if cyclic else 2)
        above = i + 1 if i < n - 1 else (0 if cyclic else n - 3)
        if bands.shape[3] == 1:
            lower, diagonal, upper = bands[0, b, i, 0], bands[1, b, i, 0], bands[2, b, i, 0]
            for q in range(width):
                value = lower * u[p, below, q] + diagonal * u[p, i, q] + upper * u[p, above, q]
                out[p, i, q] = scale * value + (keep * out[p, i, q] if keep else 0.0)
        else:
            for q in range(width):
                value = bands[0, b, i, q] * u[p, below, q] + bands[1, b, i, q] * u[p, i, q]
                value += bands[2, b, i, q] * u[p, above, q]
                out[p, i, q] = scale * value + (keep * out[p, i, q] if keep else 0.0)


@kernel
def _apply_along(
    first: int,
    last: int,
    bands: Array,
    cyclic: bool,
    u: Array,
    out: Array,
    scale: float,
    keep: float,
) -> None:
    n = u.shape[1]
    for p in range(first, last):
        b = p if bands.shape[1] > 1 else 0
        for j in range(n - 2):
            value = bands[0, b, j + 1] * u[p, j] + bands[1, b, j + 1] * u[p, j + 1]
            value += bands[2, b, j + 1] * u[p, j + 2]
            out[p, j + 1] = scale * value + (keep * out[p, j + 1] if keep else 0.0)
        for i, below, above in (
            (0, n - 1 if cyclic else 2, 1),
            (n - 1, n - 2, 0 if cyclic else n - 3),
        ):
            value = bands[0, b, i] * u[p, below] + bands[1, b, i] * u[p, i]
            value += bands[2, b, i] * u[p, above]
            out[p, i] = scale * value + (keep * out[p, i] if keep else 0.0)


@kernel
def apply_bands(
    first: int,
    last: int,
    bands: Array,
    cyclic: bool,
    u: Array,
    out: Array,
    scale: float,
    keep: float,
) -> None:
    """out = scale·A·u + keep·out, on lines (if Q is 1) or on rows `first` to `last`."""
    lines, n, width = u.shape
    if width > 1:
        _apply_across(first, last, bands, cyclic, u, out, scale, keep)
    else:
        flat = bands.reshape(3, bands.shape[1], n)
        _apply_along(
            first, last, flat, cyclic, u.reshape(lines, n), out.reshape(lines, n), scale, keep
        )


@threaded_kernel
def apply_bands_threaded(
    threads: int,
    items: int,
    bands: Array,
    cyclic: bool,
    u: Array,
    out: Array,
    scale: float,
    keep: float,
) -> None:
    for k in prange(threads):
        first, last = items * k // threads, items * (k + 1) // threads
        apply_bands(first, last, bands, cyclic, u, out, scale, keep)


@kernel
def combine(first: int, last: int, y: Array, b: float, a: float, x: Array) -> None:
    """y = b·y + a·x; with b = 0, whatever y held."""
    target, source = y[first:last], x[first:last]
    for i in range(target.size):
        target[i] = a * source[i] + (b * target[i] if b else 0.0)


@threaded_kernel
def combine_threaded(threads: int, items: int, y: Array, b: float, a: float, x: Array) -> None:
    for k in prange(threads):
        combine(items * k // threads, items * (k + 1) // threads, y, b, a, x)


@routine
def add_transposed_bands(bands: Array, cyclic: bool, x: Array, out: Array) -> None:
    """Layouts are those of `kernels.py`."""
    lines, n, width = x.shape
    for p in range(lines):
        for band in range(3):
            weights = bands[band, p if bands.shape[1] > 1 else 0]
            if width == 1:
                # Along the last axis, the rows but the two outermost are one loop.
                for j in range(n - 2):
                    out[p, j + band, 0] += weights[j + 1, 0] * x[p, j + 1, 0]
            for i in range(0, n, n - 1 if width == 1 else 1):
                j = i + band - 1
                if not 0 <= j < n:
                    j = j % n if cyclic else 2 if j < 0 else n - 3
                source, target, row = x[p, i], out[p, j], weights[i]
                if row.size == 1:
                    for q in range(width):
                        target[q] += row[0] * source[q]
                else:
                    for q in range(width):
                        target[q] += row[q] * source[q]
