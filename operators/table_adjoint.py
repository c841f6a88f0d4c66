"""The transpose of looking up a `Table`: from weights at points to weights on its values."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from parabolix.jit.compilation import Array, subroutine
from parabolix.jit.lanes import generic
from parabolix.operators.table import (
    _CELL,
    _COUNT,
    _CUBIC,
    _FIRST,
    _WEIGHTS,
    ORDER_BITS,
    SCRATCH_SIZE,
    Table,
    _weigh,
    axes_of,
    pack_orders,
    packed,
)


@subroutine
def _distribute(
    table: Array, start: int, inner: int, sums: tuple[float, ...], scratch: Array, out: Array
) -> None:
    """Adds sums on the entries that the `inner` axis has weighed, times the other axes' weights."""
    axes, lines = int(table[0]), 1
    for k in range(axes):
        lines *= int(scratch[8 * k + _COUNT])
    for line in range(lines):
        weight, at, rest = 1.0, 0, line
        for k in range(axes):
            entries = int(scratch[8 * k + _COUNT])
            j, rest = rest & (entries - 1), rest >> (entries >> 1)
            length = int(table[2 + 2 * k]) * (2 if table[1 + 2 * k] == _CUBIC else 1)
            weight *= sums[j] if k == inner else scratch[8 * k + _WEIGHTS + j]
            at = at * length + int(scratch[8 * k + _FIRST]) + j
        out[start + at] += weight


@generic
def scatter(
    table: Array,
    orders: int,
    rows: Array,
    source: int,
    first: int,
    count: int,
    scratch: Array,
    out: Array,
) -> None:
    """Adds to `out`, which is laid out like the packed table.

    The row `source` holds weights in so many columns from `first` on, and the next the arguments.
    Along a row mostly one argument moves, so points in one of its cells are summed first.
    """
    axes, inner, end, p = int(table[0]), 0, first + count, first
    for k in range(axes):
        scratch[8 * k + _CELL] = 0
        inner = k if rows[source + 1 + k, first] != rows[source + 1 + k, end - 1] else inner
    weights, arguments, own = rows[source], rows[source + 1 + inner], scratch[8 * inner :]
    kind, order = int(table[1 + 2 * inner]), (orders >> ORDER_BITS * inner) & (2**ORDER_BITS - 1)
    while p < end:
        if weights[p] == 0:
            p += 1
            continue
        start, knots, leader = 1 + 2 * axes, table, p
        for k in range(axes):
            axis, x = table[start : start + int(table[2 + 2 * k])], rows[source + 1 + k, p]
            by = (orders >> ORDER_BITS * k) & (2**ORDER_BITS - 1)
            _weigh(axis, int(table[1 + 2 * k]), by, x, scratch[8 * k :])
            start, knots = start + axis.size, axis if k == inner else knots
        entry, entries, is_alike = own[_FIRST], own[_COUNT], True
        a = b = c = d = 0.0
        while is_alike:
            # Weights past the count are stale, and so are the sums that they make.
            a, b = a + weights[p] * own[_WEIGHTS], b + weights[p] * own[_WEIGHTS + 1]
            c, d = c + weights[p] * own[_WEIGHTS + 2], d + weights[p] * own[_WEIGHTS + 3]
            p += 1
            is_alike = p < end and arguments[p] == arguments[p]
            for k in range(axes if is_alike else 0):
                is_alike &= k == inner or rows[source + 1 + k, p] == rows[source + 1 + k, leader]
            if is_alike:
                _weigh(knots, kind, order, arguments[p], own)
                is_alike = own[_FIRST] == entry and own[_COUNT] == entries
        own[_FIRST], own[_COUNT] = entry, entries
        _distribute(table, start, inner, (a, b, c, d), scratch, out)


def scatter_at(
    table: Table, orders: Sequence[int], weights: Array, arguments: Sequence[ArrayLike], out: Array
) -> None:
    """`scatter` from Python. The weights and the arguments broadcast."""
    rows = np.array(np.broadcast_arrays(weights, *arguments), float)
    rows, scratch = rows.reshape(len(rows), -1), np.empty(SCRATCH_SIZE)
    scatter(packed(table), pack_orders(orders), rows, 0, 0, rows.shape[1], scratch, out)


def on_values(table: Table, scattered: Array) -> Array:
    """From what `scatter` left along the last axis, to the shape of the table's values."""
    axes = axes_of(table)
    has_slopes = [kind == "cubic" and knots.size > 1 for knots, kind in axes]
    shape = [knots.size * (1 + flag) for (knots, _), flag in zip(axes, has_slopes, strict=True)]
    entries = scattered[..., -math.prod(shape) :].reshape(*scattered.shape[:-1], *shape)
    for k in np.flatnonzero(has_slopes).tolist():
        lines = np.moveaxis(entries, k - len(axes), -1)
        lines = lines[..., ::2] + _through_slopes(axes[k][0], lines[..., 1::2])
        entries = np.moveaxis(lines, -1, k - len(axes))
    return np.array(entries)


def _through_slopes(knots: Array, weights: Array) -> Array:
    """Weights on a spline's slopes as weights on its values, in which the slopes are linear."""
    from scipy.interpolate import CubicSpline  # Slow to import.

    # A slope forgets a value by half or more with each knot between, so that knots this far apart
    # can share one probing spline.
    period = min(knots.size, 256)
    index = np.arange(knots.size)
    slopes = CubicSpline(knots, index[:, None] % period == np.arange(period))(knots, 1)
    if period == knots.size:
        return np.asarray(weights @ slopes)
    out = np.zeros(weights.shape)
    for shift in range(1 - period // 2, period // 2):
        near = index[max(0, -shift) : knots.size - max(0, shift)]
        out[..., near + shift] += weights[..., near] * slopes[near, (near + shift) % period]
    return out
