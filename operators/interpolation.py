"""Local polynomial interpolation on a tensor grid, with derivatives."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from parabolix.jit.compilation import Array, Integers, inlined, kernel, routine, subroutine
from parabolix.operators.table import cell_of


@subroutine
def _weigh(
    nodes: Array, x: float, order: int, width: int, guess: int, weights: Array
) -> tuple[int, int]:
    """Lagrange weights of the `order`-th derivative at x. Gives their first node, and x's cell.

    `weights` needs room for `order` + 1 more numbers.
    """
    cell = cell_of(nodes, x, guess)
    above = cell + 1 + (x >= nodes[cell + 1])
    start = max(0, min(above - width // 2, nodes.size - width))
    # In units of the stencil's length, the products neither overflow nor underflow.
    unit, taylor = 1 / (nodes[start + width - 1] - nodes[start]), weights[width:]
    for j in range(width):
        # The derivatives of the product of (x - node) over the other nodes, factor by factor.
        value = gaps = 1.0
        for k in range(order):
            taylor[k] = 0.0
        for m in range(width):
            if m != j:
                offset = (x - nodes[start + m]) * unit
                for k in range(order, 0, -1):
                    lower = taylor[k - 2] if k > 1 else value
                    taylor[k - 1] = taylor[k - 1] * offset + k * lower * unit
                value *= offset
                gaps *= (nodes[start + j] - nodes[start + m]) * unit
        weights[j] = (taylor[order - 1] if order else value) / gaps
    return start, cell


@subroutine
def _cubic(nodes: Array, values: Array, x: float, order: int, cell: int) -> float:
    """What `_weigh` gives for the value or the slope from four nodes, several times quicker."""
    i = max(0, min(cell - 1 + (x >= nodes[cell + 1]), nodes.size - 4))
    unit = 1 / (nodes[i + 3] - nodes[i])
    a, b = (x - nodes[i]) * unit, (x - nodes[i + 1]) * unit
    c, d = (x - nodes[i + 2]) * unit, (x - nodes[i + 3]) * unit
    first = (values[i + 1] - values[i]) / (a - b)
    middle = (values[i + 2] - values[i + 1]) / (b - c)
    last = (values[i + 3] - values[i + 2]) / (c - d)
    low, high = (middle - first) / (a - c), (last - middle) / (b - d)
    bend = low + a * (high - low)
    if order:
        return float(unit * (middle + (b + c) * bend + b * c * (high - low)))
    return float(values[i + 1] + b * (middle + c * bend))


@subroutine
def _spread_cubic(nodes: Array, weight: float, x: float, cell: int, out: Array) -> None:
    """The transpose of `_cubic` for the value."""
    i = max(0, min(cell - 1 + (x >= nodes[cell + 1]), nodes.size - 4))
    unit = 1 / (nodes[i + 3] - nodes[i])
    a, b = (x - nodes[i]) * unit, (x - nodes[i + 1]) * unit
    c, d = (x - nodes[i + 2]) * unit, (x - nodes[i + 3]) * unit
    low, high = weight * b * c * (1 - a) / (a - c), weight * a * b * c / (b - d)
    first, middle, last = -low / (a - b), (weight * b + low - high) / (b - c), high / (c - d)
    out[i] -= first
    out[i + 1] += weight + first - middle
    out[i + 2] += middle - last
    out[i + 3] += last


@inlined
def nodes_needed(nodes: int, order: int, width: int) -> int:
    """High derivatives take more nodes, so that every one keeps at least second order."""
    return min(nodes, max(width, order + 2 + order % 2))


@subroutine
def value_on_line(
    nodes: Array,
    values: Array,
    x: float,
    order: int,
    width: int,
    limits: tuple[float, float],
    linear: tuple[bool, bool],
    cell: int,
    scratch: Array,
) -> tuple[float, int]:
    """A derivative at x, and x's cell, of which `cell` is a guess.

    Beyond the `limits` the values go on in a straight line where they are `linear`, or are NaN.
    """
    if order == 0 and x == nodes[cell + 1]:
        return values[cell + 1], min(cell + 1, nodes.size - 2)
    if order <= 1 and width == 4 <= nodes.size and limits[0] <= x <= limits[1]:
        cell = cell_of(nodes, x, cell)
        return _cubic(nodes, values, x, order, cell), cell
    inside = min(max(x, limits[0]), limits[1])
    excess, total, factor = x - inside, 0.0, 1.0
    beyond = not abs(excess) <= 1e-12 * max(abs(limits[0]), abs(limits[1]))
    if beyond and not (linear[1] if excess > 0 else linear[0]):
        return np.nan, cell
    for derivative in range(order, order + 1 + (beyond and order == 0)):
        count = nodes_needed(nodes.size, derivative, width)
        start, cell = _weigh(nodes, inside, derivative, count, cell, scratch)
        for j in range(count):
            total += factor * scratch[j] * values[start + j]
        factor, width = excess, 2
    return total + 0 * x, cell


@subroutine
def values_on_line(
    nodes: Array,
    values: Array,
    points: Array,
    order: int,
    linear: tuple[bool, bool],
    scratch: Array,
    out: Array,
) -> None:
    """`value_on_line` by cubics at each point. Calling that costs more than the usual case does."""
    cell, limits = 0, (nodes[0], nodes[nodes.size - 1])
    for i in range(points.size):
        x = points[i]
        if order == 0 and x == nodes[cell + 1]:
            out[i], cell = values[cell + 1], min(cell + 1, nodes.size - 2)
        elif order == 0 and nodes.size >= 4 and limits[0] <= x <= limits[1]:
            cell = cell_of(nodes, x, cell)
            out[i] = _cubic(nodes, values, x, order, cell)
        else:
            out[i], cell = value_on_line(nodes, values, x, order, 4, limits, linear, cell, scratch)


@subroutine
def spread_on_line(
    nodes: Array,
    weight: float,
    x: float,
    order: int,
    width: int,
    limits: tuple[float, float],
    cell: int,
    scratch: Array,
    out: Array,
) -> int:
    """The transpose of `value_on_line`: adds to `out` each node's share of the weight at x."""
    if order == 0 and x == nodes[cell + 1]:
        out[cell + 1] += weight
        return min(cell + 1, nodes.size - 2)
    if order == 0 and width == 4 <= nodes.size and limits[0] <= x <= limits[1]:
        cell = cell_of(nodes, x, cell)
        _spread_cubic(nodes, weight, x, cell, out)
        return cell
    inside = min(max(x, limits[0]), limits[1])
    beyond = not abs(x - inside) <= 1e-12 * max(abs(limits[0]), abs(limits[1]))
    for derivative in range(order, order + 1 + (beyond and order == 0)):
        count = nodes_needed(nodes.size, derivative, width)
        start, cell = _weigh(nodes, inside, derivative, count, cell, scratch)
        for j in range(count):
            out[start + j] += weight * scratch[j]
        weight, width = weight * (x - inside), 2
    return cell


@subroutine
def _smooth_stretch(kinks: Array, nodes: Array, x: float, width: int) -> tuple[int, int]:
    """The nodes between the kinks around x, widened outward to at least `width` of them."""
    first, last = 0, nodes.size
    for kink in kinks:
        if nodes[0] < kink < nodes[nodes.size - 1]:
            node = cell_of(nodes, kink, 0) + 1
            first, last = (max(first, node), last) if kink <= x else (first, min(last, node + 1))
    first = max(0, min(first, last - width))
    return first, min(nodes.size, max(last, first + width))


@routine
def along_lines(
    nodes: Array,
    values: Array,
    points: Array,
    order: int,
    width: int,
    limits: Array,
    linear: tuple[bool, bool],
    kinks: Array,
    scratch: Array,
    out: Array,
) -> None:
    """`value_on_line` for a row of each array at a time. No stencil reaches across the `kinks`."""
    for row in range(len(nodes)):
        cell, ends = 0, (limits[row, 0], limits[row, 1])
        for p in range(points.shape[1]):
            x = points[row, p]
            first, last = _smooth_stretch(kinks[row], nodes[row], x, width)
            out[row, p], cell = value_on_line(
                nodes[row][first:last],
                values[row][first:last],
                x,
                order,
                width,
                ends,
                linear,
                min(cell, last - first - 2),
                scratch,
            )


@routine
def spread_along_lines(
    nodes: Array,
    weights: Array,
    points: Array,
    order: int,
    width: int,
    limits: Array,
    kinks: Array,
    scratch: Array,
    out: Array,
) -> None:
    """The transpose of `along_lines`, for points and weights by line, by sum and by term.

    It adds to `out`, which is by line, by sum and by node.
    """
    for row in range(len(nodes)):
        ends = (limits[row, 0], limits[row, 1])
        for total in range(points.shape[1]):
            for p in range(points.shape[2]):
                x, weight = points[row, total, p], weights[row, total, p]
                if weight != 0:
                    first, last = _smooth_stretch(kinks[row], nodes[row], x, width)
                    own, target = nodes[row][first:last], out[row, total][first:last]
                    spread_on_line(own, weight, x, order, width, ends, 0, scratch, target)


@kernel
def _weights(nodes: Array, points: Array, order: int, weights: Array, starts: Integers) -> None:
    width, cell = len(weights), 0
    scratch = np.empty(width + order + 1)
    for p in range(points.size):
        starts[p], cell = _weigh(nodes, points[p], order, width, cell, scratch)
        for j in range(width):
            weights[j, p] = scratch[j]


@kernel
def _gather(
    values: Array, shape: Integers, counts: Integers, weights: Array, starts: Integers
) -> Array:
    """The tensor product of each axis's `_weights`, applied to the flattened `values`."""
    last, lines = shape.size - 1, 1
    for k in range(last):
        lines *= counts[k]
    result = np.empty(starts.shape[1])
    for p in range(result.size):
        total = 0.0
        for line in range(lines):
            weight, at, rest = 1.0, 0, line
            for k in range(last):
                rest, j = divmod(rest, counts[k])
                weight, at = weight * weights[k, j, p], (at + starts[k, p] + j) * shape[k + 1]
            along = 0.0
            for j in range(counts[last]):
                along += weights[last, j, p] * values[at + starts[last, p] + j]
            total += weight * along
        result[p] = total
    return result


def _stencils(
    nodes: Sequence[Array], points: Sequence[Array], orders: Sequence[int], width: int
) -> tuple[list[int], Array, Integers]:
    """Along each axis: how many nodes a point reads, their weights, and the first of them."""
    counts = [nodes_needed(x.size, order, width) for x, order in zip(nodes, orders, strict=True)]
    weights = np.empty((len(nodes), max(counts), points[0].size))
    starts = np.empty((len(nodes), points[0].size), np.int64)
    for k, array in enumerate(points):
        flat = array.astype(float).ravel()
        _weights(nodes[k], flat, orders[k], weights[k, : counts[k]], starts[k])
    return counts, weights, starts


def interpolate(
    nodes: Sequence[Array],
    values: Array,
    points: Sequence[Any],
    orders: Sequence[int],
    width: int = 4,
) -> Array:
    """The derivative of the given orders at `points`, from `width` nodes along each axis."""
    arrays = np.broadcast_arrays(*points)
    counts, weights, starts = _stencils(nodes, arrays, orders, width)
    result = _gather(values.ravel(), np.array(values.shape), np.array(counts), weights, starts)
    return result.reshape(arrays[0].shape)


def spread(
    nodes: Sequence[Array], weights: Array, points: Sequence[Any], orders: Sequence[int], width: int
) -> Array:
    """The transpose of `interpolate`: each node's share of the weights at the points."""
    weights, *arrays = np.broadcast_arrays(weights, *points)
    counts, factors, starts = _stencils(nodes, arrays, orders, width)
    shares, index = weights.reshape(1, -1), np.zeros((1, weights.size), np.int64)
    for x, count, factor, start in zip(nodes, counts, factors, starts, strict=True):
        shares = (shares[:, None] * factor[:count]).reshape(-1, weights.size)
        index = (index[:, None] * x.size + start + np.arange(count)[:, None]).reshape(shares.shape)
    shape = tuple(x.size for x in nodes)
    totals = np.bincount(index.ravel(), shares.ravel(), math.prod(shape))
    return np.asarray(totals, float).reshape(shape)
