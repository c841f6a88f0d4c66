"""The transpose of looking up a `Table`: from weights at points to weights on its values."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from parabolix.operators.compilation import Array
from parabolix.operators.lanes import generic
from parabolix.operators.table import (
    _ARGUMENT,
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
    """
    axes = int(table[0])
    for k in range(axes):
        scratch[8 * k + _CELL], scratch[8 * k + _ARGUMENT] = 0, np.nan
    for p in range(first, first + count):
        if rows[source, p] == 0:
            continue
        start, lines = 1 + 2 * axes, 1
        for k in range(axes):
            size, x = int(table[2 + 2 * k]), rows[source + 1 + k, p]
            if x != scratch[8 * k + _ARGUMENT]:
                order = (orders >> ORDER_BITS * k) & (2**ORDER_BITS - 1)
                _weigh(
                    table[start : start + size], int(table[1 + 2 * k]), order, x, scratch[8 * k :]
                )
            start += size
            lines *= int(scratch[8 * k + _COUNT])
        for line in range(lines):
            weight, at, rest = rows[source, p], 0, line
            for k in range(axes):
                entries = int(scratch[8 * k + _COUNT])
                j, rest = rest & (entries - 1), rest >> (entries >> 1)
                length = int(table[2 + 2 * k]) * (2 if table[1 + 2 * k] == _CUBIC else 1)
                weight *= scratch[8 * k + _WEIGHTS + j]
                at = at * length + int(scratch[8 * k + _FIRST]) + j
            out[start + at] += weight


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
