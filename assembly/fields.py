"""Values on the nodes, as a function that formulas can call in place of the unknown."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from parabolix.jit.compilation import Array
from parabolix.operators.interpolation import along_lines, interpolate
from parabolix.operators.reductions import extremes


@dataclass
class Field:
    """Beyond an end it is periodic or linear where the boundary condition says so, else NaN.

    NaN and not an error, because a formula evaluates even the branches that it then discards.
    `limits` are the ends; they may lie a cell beyond `nodes`, where a fixed node is left out.
    """

    nodes: Sequence[Array]
    values: Array
    cyclic: Sequence[bool]
    linear: Sequence[tuple[bool, bool]]
    limits: Sequence[tuple[float, float]]
    width: int = 4

    def __call__(self, orders: Sequence[int], *arguments: Any) -> Array:
        """The last order and argument belong to time, and are ignored."""
        points, excesses = [], []
        for k, (low, high) in enumerate(self.limits):
            x = np.asarray(arguments[k], dtype=float)
            least, largest = extremes(x)
            if not (low <= least and largest <= high):
                if self.cyclic[k]:
                    x = low + (x - low) % (high - low)
                else:
                    excess, x = (
                        x - np.clip(x, low, high),
                        np.nan_to_num(np.clip(x, low, high), nan=low),
                    )
                    slack = 1e-12 * max(abs(low), abs(high))
                    excess = np.where(np.abs(excess) <= slack, 0.0, excess)
                    for allowed, beyond in zip(
                        self.linear[k], (excess < 0, excess > 0), strict=True
                    ):
                        excess = excess if allowed else np.where(beyond, np.nan, excess)
                    excesses.append((k, excess))
            points.append(x)
        orders = list(orders[: len(points)])
        result = interpolate(self.nodes, self.values, points, orders, self.width)
        for k, excess in excesses:
            if orders[k] == 0:
                steeper = [order + (j == k) for j, order in enumerate(orders)]
                result = result + excess * interpolate(self.nodes, self.values, points, steeper, 2)
            else:
                result = result + 0 * excess
        return result


@dataclass
class PiecewiseField:
    """A `Field` whose interpolation does not reach across the `kinks`, nodes along each axis."""

    whole: Field
    kinks: Sequence[Array]

    def __call__(self, orders: Sequence[int], *arguments: Any) -> Array:
        whole = self.whole
        given = np.broadcast_arrays(*(np.asarray(x, float) for x in arguments[: len(self.kinks)]))
        points = [
            low + (x - low) % (high - low) if is_cyclic else x
            for x, is_cyclic, (low, high) in zip(given, whole.cyclic, whole.limits, strict=True)
        ]
        pieces = [
            kinks.searchsorted(x, "right") for kinks, x in zip(self.kinks, points, strict=True)
        ]
        counts = [kinks.size + 1 for kinks in self.kinks]
        keys, result = np.ravel_multi_index(pieces, counts), np.empty(points[0].shape)
        for key in np.unique(keys):
            parts = []
            for x, kinks, piece in zip(
                whole.nodes, self.kinks, np.unravel_index(key, counts), strict=True
            ):
                edges = [0, *x.searchsorted(kinks), x.size - 1]
                parts.append(slice(edges[piece], edges[piece + 1] + 1))
            nodes = [x[part] for x, part in zip(whole.nodes, parts, strict=True)]
            field = replace(
                whole, nodes=nodes, values=np.ascontiguousarray(whole.values[tuple(parts)])
            )
            result[keys == key] = field(orders, *(np.asarray(x)[keys == key] for x in points))
        return result


class LineField(NamedTuple):
    """A `Field` on one axis that is not periodic, with a row in each array for each member.

    The first axis of the points runs over the members, if there are several.
    """

    nodes: Array
    values: Array
    linear: tuple[bool, bool]
    limits: Array
    width: int
    kinks: Array
    """Nodes that interpolation must not reach across; NaN stands for none."""

    def __call__(self, orders: Sequence[int], x: Any, *_: Any) -> Array:
        nodes, values, linear, limits, width, kinks = self
        points = np.array(x, float, order="C")
        if len(nodes) > 1 and points.shape[:1] != (len(nodes),):
            points = points + np.zeros((len(nodes), 1))
        rows, scratch = points.reshape(len(nodes), -1), np.empty(2 * (width + orders[0]))
        along_lines(nodes, values, rows, orders[0], width, limits, linear, kinks, scratch, rows)
        return points
