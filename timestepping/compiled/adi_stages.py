"""The two compiled halves of an ADI stage in two dimensions, eight nodes at a time.

A plane is a padded grid with `width` numbers to a row. Row 0 is a margin. In each row column 0
and column n + 1 repeat nodes 2 and n - 3, which the third entries of one-sided rows refer to.
Factors are those of `solvers.sweeps`, and bands are (rows, vectors, 3, `WIDTH`). One row stands for
all if they are alike, and so does one vector of columns.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba import prange

from parabolix.operators.compilation import Array, kernel, threaded_kernel
from parabolix.operators.vectors import WIDTH, larger, left_of, load, right_of, store, transpose

U, EXPLICIT, PREDICTED, FORCING, MULTIPLIER, FLOOR = range(6)
"""The planes of a march; it has only as many as it needs."""


class Stage(NamedTuple):
    """The predictor's right-hand side is dt·F(u).

    A stage that `corrects` adds to that the weighted parts applied to the prediction, less the
    share of the prediction that is `kept`. One that `ends` the step adds its result and that share
    to u. With an `obstacle_step` other than zero it then applies Ikonen and Toivanen's splitting.
    """

    on_axes: float
    on_mixed: float
    kept: float
    corrects: bool
    ends: bool
    obstacle_step: float


@kernel
def _entries(bands: Array, index: int) -> Any:
    return (
        load(bands, 3 * index),
        load(bands, 3 * index + WIDTH),
        load(bands, 3 * index + 2 * WIDTH),
    )


@kernel
def _times(row: Any, below: Any, here: Any, above: Any) -> Any:
    return row[0] * below + row[1] * here + row[2] * above


@kernel
def _finish_lines(f: Array, at: int, f_step: int, x: Array, first: int, step: int, n: int) -> None:
    """The last row of eight lines after forward elimination, as in `sweeps`."""
    gap, last, at = f.size // 3, first + (n - 1) * step, at + (n - 1) * f_step
    value = load(x, last) - load(f, at + 2 * gap) * load(x, last - 2 * step)
    store(x, last, value * load(f, at + gap))


@kernel
def _substitute_back(low: int, high: int, planes: Array, start: int, f: Array) -> None:
    (_, n, stride), width = f.shape, planes.shape[2]
    gap, wide = n * stride, stride > WIDTH
    for q in range(low, high, WIDTH):
        _finish_lines(f, q * wide, stride, planes, start + q, width, n)
    for i in range(n - 2, -1, -1):
        inverse, upper = load(f, gap + i * stride), load(f, 2 * gap + i * stride)
        for q in range(low, high, WIDTH):
            if wide:
                inverse, upper = load(f, gap + i * width + q), load(f, 2 * gap + i * width + q)
            b = start + i * width + q
            store(planes, b, load(planes, b) * inverse - upper * load(planes, b + width))
    for q in range(low, high, WIDTH):
        corner = load(f, q * wide) * load(planes, start + 2 * width + q)
        store(planes, start + q, load(planes, start + q) - corner)


@kernel
def _across(first: int, last: int, planes: Array, operators: Any, stage: Array) -> None:
    """The right-hand side and the solve along axis 0, on the vectors of columns first to last."""
    down, sideways, outer, inner, f = operators
    on_axes, on_mixed, kept, corrects, _, _ = stage
    (_, n, stride), (count, rows, width) = f.shape, planes.shape
    size, wide, low, high = rows * width, stride > WIDTH, first * WIDTH, last * WIDTH
    source, target = (PREDICTED * size, EXPLICIT * size) if corrects else (U, PREDICTED * size)
    for i in range(n):
        row, own = (i + 1) * width, i * width if sideways.shape[0] > 1 else 0
        a = source + (row - width if i else 3 * width)
        b, c = source + row, source + (row + width if i < n - 1 else row - 2 * width)
        vertical, slope = _entries(down, i * stride), _entries(outer, i * WIDTH)
        multiplier = load(f, i * stride)
        # The mixed term is the inner difference of the outer one, s. Both u and s roll along.
        u_before = load(planes, b + low - WIDTH)
        s_before = _times(
            slope, load(planes, a + low - WIDTH), u_before, load(planes, c + low - WIDTH)
        )
        above, u, below = load(planes, a + low), load(planes, b + low), load(planes, c + low)
        s = _times(slope, above, u, below)
        for q in range(low, high, WIDTH):
            if wide:
                vertical, multiplier = _entries(down, i * width + q), load(f, i * width + q)
            value = _times(vertical, above, u, below)
            above, below = load(planes, a + q + WIDTH), load(planes, c + q + WIDTH)
            u_after = load(planes, b + q + WIDTH)
            s_after = _times(slope, above, u_after, below)
            value += _times(
                _entries(sideways, own + q), left_of(u_before, u), u, right_of(u, u_after)
            )
            mixed = _times(_entries(inner, q), left_of(s_before, s), s, right_of(s, s_after))
            value = on_axes * value + on_mixed * mixed
            if corrects:
                value += load(planes, target + row + q) - kept * u
            else:
                if count > FORCING:
                    value += on_axes * load(planes, FORCING * size + row + q)
                if count > MULTIPLIER:
                    value += on_axes * load(planes, MULTIPLIER * size + row + q)
                store(planes, EXPLICIT * size + row + q, value)
            # Above the first row lies the margin, which is zero.
            store(
                planes,
                target + row + q,
                value - multiplier * load(planes, target + row - width + q),
            )
            u_before, u, s_before, s = u, u_after, s, s_after
    _substitute_back(low, high, planes, target + width, f)


@kernel
def _solve_transposed(f: Array, at: int, x: Array) -> None:
    """Eight lines whose nodes start at the second vector of x."""
    n, gap, value = f.shape[2], f.size // 3, load(x, WIDTH)
    for j in range(WIDTH, n * WIDTH, WIDTH):
        value = load(x, j + WIDTH) - load(f, at + j) * value
        store(x, j + WIDTH, value)
    _finish_lines(f, at, WIDTH, x, WIDTH, WIDTH, n)
    value = load(x, n * WIDTH)
    for j in range((n - 2) * WIDTH, -1, -WIDTH):
        # In this order the multiply-add takes the product on the chain of dependent operations.
        value = (-1.0 * load(f, at + 2 * gap + j)) * value + load(x, j + WIDTH) * load(
            f, at + gap + j
        )
        store(x, j + WIDTH, value)
    store(x, WIDTH, value - load(f, at) * load(x, 3 * WIDTH))
    store(x, 0, load(x, 3 * WIDTH))
    store(x, (n + 1) * WIDTH, load(x, (n - 2) * WIDTH))


@kernel
def _along(first: int, last: int, planes: Array, x: Array, f: Array, stage: Array) -> None:
    """The solve along axis 1, on the groups of eight rows first to last."""
    _, _, kept, corrects, ends, step = stage
    _, rows, width = planes.shape
    size, n, plane = rows * width, f.shape[2], EXPLICIT if corrects else PREDICTED
    for group in range(first, last):
        start = (1 + group * WIDTH) * width
        for q in range(0, width, WIDTH):
            transpose(planes, plane * size + start + q, width, x, q * WIDTH, WIDTH)
        _solve_transposed(f, group * n * WIDTH if f.shape[1] > 1 else 0, x)
        for q in range(0, width, WIDTH):
            transpose(x, q * WIDTH, WIDTH, planes, plane * size + start + q, width)
        for b in range(start, start + WIDTH * width if ends else start, WIDTH):
            value = load(planes, b) + load(planes, plane * size + b)
            if kept:
                value = value + kept * load(planes, PREDICTED * size + b)
            if step:
                free = value - step * load(planes, MULTIPLIER * size + b)
                value = larger(load(planes, FLOOR * size + b), free)
                store(planes, MULTIPLIER * size + b, (1 / step) * (value - free))
            store(planes, b, value)


@kernel
def _share_of_pass(k: int, share: Any, shares: int, arrays: Any, stages: Array) -> None:
    (planes, scratch, factors), operators = arrays[:3], arrays[3:]
    stage = stages[k // 2 % len(stages)]
    items = (planes.shape[1] if k % 2 else planes.shape[2]) // WIDTH
    first, last = items * share // shares, items * (share + 1) // shares
    if k % 2:
        _along(first, last, planes, scratch[share], factors, stage)
    else:
        _across(first, last, planes, operators, stage)


@kernel
def passes(first: int, last: int, arrays: Any, stages: Array) -> None:
    """Two passes make a stage. `stages` has a `Stage` in each row, and is gone through in turn."""
    for k in range(first, last):
        _share_of_pass(k, 0, 1, arrays, stages)


@threaded_kernel
def passes_threaded(threads: int, items: int, arrays: Any, stages: Array) -> None:
    shares = min(threads, len(arrays[1]))  # Each has a row of scratch.
    for k in range(items):
        for share in prange(shares):
            _share_of_pass(k, np.int64(share), shares, arrays, stages)
