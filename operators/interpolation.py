"""Local polynomial interpolation on a tensor grid, with derivatives."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from parabolix.operators.compilation import Array, kernel

_SMOOTH = np.zeros(0, bool)


@kernel
def _weights(
    nodes: Array, points: Array, order: int, weights: Array, starts: Any, kinks: Any
) -> None:
    """Lagrange weights of the `order`-th derivative on the nodes around each point."""
    width = weights.shape[0]
    taylor = np.empty(order + 1)
    for p in range(points.size):
        low, high = 0, nodes.size - 1
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if nodes[middle] <= points[p] else (low, middle)
        start = high - width // 2
        if kinks.size:
            for j in range(max(start, 0) + 1, min(start + width - 1, nodes.size)):
                if kinks[j]:
                    start = j if j <= low else j - width + 1
        start = starts[p] = max(0, min(start, nodes.size - width))
        for j in range(width):
            # The derivatives of the product of (x - node) / (own node - node), factor by factor.
            for k in range(order + 1):
                taylor[k] = 0.0 if k else 1.0
            for m in range(width):
                if m != j:
                    gap, offset = nodes[start + j] - nodes[start + m], points[p] - nodes[start + m]
                    for k in range(order, 0, -1):
                        taylor[k] = (taylor[k] * offset + k * taylor[k - 1]) / gap
                    taylor[0] *= offset / gap
            weights[j, p] = taylor[order]


@kernel
def along_lines(
    nodes: Array, values: Array, points: Array, order: int, width: int, kinks: Any
) -> Array:
    """Each row of `values`, on the same row of `nodes`, at the same row of `points`.

    No stencil reaches across a node flagged in `kinks`, whose rows may be empty.
    """
    count = points.shape[1]
    weights, starts = np.empty((width, count)), np.empty(count, np.int64)
    result = np.empty(points.shape)
    for line in range(nodes.shape[0]):
        _weights(nodes[line], points[line], order, weights, starts, kinks[line])
        for p in range(count):
            total = 0.0
            for j in range(width):
                total += weights[j, p] * values[line, starts[p] + j]
            result[line, p] = total
    return result


@kernel
def _gather(values: Array, shape: Any, counts: Any, weights: Array, starts: Any) -> Array:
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


def nodes_needed(nodes: int, order: int, width: int) -> int:
    """High derivatives take more nodes, so that every one keeps at least second order."""
    return min(nodes, max(width, order + 2 + order % 2))


def interpolate(
    nodes: Sequence[Array],
    values: Array,
    points: Sequence[Any],
    orders: Sequence[int],
    width: int = 4,
    kinks: Any = None,
) -> Array:
    """The derivative of the given orders at `points`, from `width` nodes along each axis."""
    flags = _SMOOTH if kinks is None else kinks
    if len(points) == 1:
        flat, count = (
            np.array(points[0], float, order="C"),
            nodes_needed(values.size, orders[0], width),
        )
        result = along_lines(
            nodes[0][None], values[None], flat.reshape(1, -1), orders[0], count, flags[None]
        )
        return result.reshape(flat.shape)
    arrays = np.broadcast_arrays(*points)
    counts = [nodes_needed(x.size, order, width) for x, order in zip(nodes, orders, strict=True)]
    weights = np.empty((len(nodes), max(counts), arrays[0].size))
    starts = np.empty((len(nodes), arrays[0].size), np.int64)
    for k, array in enumerate(arrays):
        flat = array.astype(float).ravel()
        _weights(nodes[k], flat, orders[k], weights[k, : counts[k]], starts[k], _SMOOTH)
    result = _gather(values.ravel(), np.array(values.shape), np.array(counts), weights, starts)
    return result.reshape(arrays[0].shape)
