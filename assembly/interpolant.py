"""Values on the nodes, as a function that formulas can call in place of an unknown."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from parabolix.jit.compilation import Array
from parabolix.operators.interpolation import along_lines, interpolate
from parabolix.operators.reductions import extremes
from parabolix.operators.tolerances import ROUNDING
from parabolix.symbolic.form import Form, once_per_form

Box = tuple[slice, ...]


class Interpolant(NamedTuple):
    """A piecewise polynomial on `width` nodes along each axis.

    Every array has a first axis over the members, of which there are several only in one dimension.
    Beyond an end it is periodic or a straight line where the boundary condition says so, and else
    NaN. That is no error, because a formula evaluates even the branches that it then discards.
    """

    nodes: Sequence[Array]
    values: Array
    domain: Sequence[Array]
    """The two ends of each axis, which may lie a cell beyond the nodes."""
    periodic: Sequence[bool]
    straight: Sequence[tuple[bool, bool]]
    width: int
    kinks: Sequence[Array]
    """The nodes along each axis that no stencil reaches across. NaN stands for none."""

    def __call__(self, orders: Sequence[int], *arguments: Any) -> Array:
        """A derivative at points. An order and an argument for the time are ignored."""
        if len(self.nodes) == 1:
            return self._on_lines(orders[0], arguments[0])
        points = [self.wrapped(k, np.asarray(arguments[k], float)) for k in range(len(self.nodes))]
        if not any(each.size for each in self.kinks):
            return self._on_box((slice(None),) * len(points), orders, points)
        points = list(np.broadcast_arrays(*points))
        result = np.empty(points[0].shape)
        for box, inside in self.pieces(points):
            result[inside] = self._on_box(box, orders, [x[inside] for x in points])
        return result

    def wrapped(self, axis: int, x: Array) -> Array:
        """Coordinates moved by whole periods into the domain, if the axis is periodic."""
        if not self.periodic[axis]:
            return x
        ends = self.domain[axis]
        low, high = ends[0] if len(ends) == 1 else ends.T[..., None]
        return np.where((x < low) | (x > high), np.minimum(low + (x - low) % (high - low), high), x)

    def pieces(self, points: Sequence[Array]) -> Iterator[tuple[Box, Any]]:
        """Each box of nodes between the kinks that holds any points, with flags for those."""
        places = [k[0].searchsorted(x, "right") for k, x in zip(self.kinks, points, strict=True)]
        edges = [
            [0, *x[0].searchsorted(kinks[0]), x.size - 1]
            for x, kinks in zip(self.nodes, self.kinks, strict=True)
        ]
        counts = [len(each) - 1 for each in edges]
        keys = np.ravel_multi_index(places, counts)
        for key in np.unique(keys):
            pairs = zip(edges, np.unravel_index(key, counts), strict=True)
            yield tuple(slice(each[k], each[k + 1] + 1) for each, k in pairs), keys == key

    def _on_lines(self, order: int, x: Any) -> Array:
        (nodes,), values, (ends,), (is_periodic,), (straight,), width, (kinks,) = self
        points = np.array(x, float, order="C")
        if len(nodes) > 1 and points.shape[:1] != (len(nodes),):
            points = points + np.zeros((len(nodes), 1))
        rows, scratch = points.reshape(len(nodes), -1), np.empty(2 * (width + order))
        at, nodes = self.wrapped(0, rows) if is_periodic else rows, np.ascontiguousarray(nodes)
        along_lines(nodes, values, at, order, width, ends, straight, kinks, scratch, rows)
        return points

    def _on_box(self, box: Box, orders: Sequence[int], points: Sequence[Array]) -> Array:
        nodes = [x[0, part] for x, part in zip(self.nodes, box, strict=True)]
        values, orders = np.ascontiguousarray(self.values[0][box]), orders[: len(nodes)]
        inside, excesses = zip(*(self._clipped(k, x) for k, x in enumerate(points)), strict=True)
        result = interpolate(nodes, values, inside, orders, self.width)
        for k, excess in enumerate(excesses):
            if excess is not None:
                steeper = [order + (j == k) for j, order in enumerate(orders)]
                slope = 0.0 if orders[k] else interpolate(nodes, values, inside, steeper, 2)
                result = result + excess * slope
        return result

    def _clipped(self, axis: int, x: Array) -> tuple[Array, Array | None]:
        """The nearest coordinates in the domain, and how far any lie beyond them."""
        (low, high), (least, largest) = self.domain[axis][0], extremes(x)
        if low <= least and largest <= high:
            return x, None
        nearest = np.clip(x, low, high)
        excess = np.where(abs(x - nearest) <= ROUNDING * max(-low, high), 0.0, x - nearest)
        for is_straight, beyond in zip(self.straight[axis], (excess < 0, excess > 0), strict=True):
            excess = excess if is_straight else np.where(beyond, np.nan, excess)
        return np.nan_to_num(nearest, nan=low), excess


@once_per_form
def _straight_ends(
    form: Form, unknown: int, chained: tuple[tuple[int, int], ...]
) -> list[tuple[bool, bool]]:
    def is_straight(axis: int, side: int) -> bool:
        kind = form.components[unknown].ends[axis][side].kind
        return kind == "straight" or (kind == "open" and (axis, side) not in chained)

    return [(is_straight(axis, 0), is_straight(axis, 1)) for axis in range(len(form.space))]


def interpolant(
    form: Form,
    unknown: int,
    nodes: Sequence[Array],
    values: Array,
    width: int = 4,
    *,
    kinks: Sequence[Array] | None = None,
    domain: Sequence[Array] | None = None,
    chained: Iterable[tuple[int, int]] = (),
) -> Interpolant:
    """The interpolant of an unknown, continued as its boundary conditions say.

    `chained` are the transparent ends, by axis and side, at which a chain replaces the exterior. At
    any other the grid runs far out and ends straight.
    """
    if kinks is None:
        kinks = [np.empty((len(values), 0))] * len(nodes)
    straight, values = _straight_ends(form, unknown, tuple(chained)), np.ascontiguousarray(values)
    return Interpolant(
        nodes, values, domain or list(map(ends_of, nodes)), form.periodic, straight, width, kinks
    )


def ends_of(nodes: Array) -> Array:
    """The first and the last node of each member."""
    return nodes[:, :: nodes.shape[1] - 1].copy()
