"""Nodes or time levels for one member that meet demands for small cells here and there."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from parabolix.grids.mesh import Mesh
from parabolix.jit.compilation import Array, Integers
from parabolix.symbolic.binding.batch import ParameterBatch, Rows

_GROWTH = 0.4
"""Away from a demand, coarse cells may grow by this share of the distance."""
_SMALLEST = 1e-10
"""The smallest cell, relative to its coordinate.

A smaller one could not be refined before rounding shows.
"""
_TOO_WIDE = 3.0
"""A hierarchy soon gets to cells that are this much smaller, and needs no fitting for that."""


class SizeConstraint(NamedTuple):
    """Coarse cells should be no larger than `sizes` about the `points` of some members' `rows`.

    The last axis is time. What `travels` is carried along by the drift.
    """

    axis: int
    rows: Integers
    points: Array
    sizes: Array
    travels: bool = False

    def unmet(self, edges: Array) -> Integers:
        """The rows whose coarse nodes are far from meeting it."""
        if not self.rows.size:
            return self.rows
        if len(edges) == 1:
            above = edges[0].searchsorted(self.points)
        else:
            above = (edges[self.rows] < self.points[:, None]).sum(axis=1)
        above = np.minimum(np.maximum(above, 1), edges.shape[1] - 1)
        cells = edges[self.rows, above] - edges[self.rows, above - 1]
        is_inside = (edges[self.rows, 0] <= self.points) & (self.points <= edges[self.rows, -1])
        return np.extract(is_inside & (_TOO_WIDE * self.sizes < cells), self.rows)


def _refined(nodes: Array, refinement: int) -> Array:
    """By cubics in the index, so that the spacing does not jump: a spline, if that keeps rising."""
    from scipy.interpolate import CubicSpline, PchipInterpolator  # Slow to import.

    indices, cells = np.arange(nodes.size), np.diff(nodes)
    curve = CubicSpline(indices, nodes - nodes[0])
    slopes = curve(indices[:-1] + np.array([[0.0], [0.5], [1.0]]), 1)
    if (slopes < cells / 4).any():
        curve = PchipInterpolator(indices, nodes - nodes[0])
    refined = nodes[0] + curve(np.arange(cells.size * refinement + 1) / refinement)
    refined[::refinement] = nodes
    return np.asarray(refined)


class Fitted(NamedTuple):
    """Nodes from a tabulated density, in place of a `Placement`.

    `counts` is the integral of the density up to `points`.

    The `pins`, of which the two ends are the outermost, are always nodes.
    """

    points: Array
    counts: Array
    pins: Array
    trusted: Array
    intervals: int

    def take(self, _: Rows) -> Fitted:
        return self

    def _stretches(self) -> list[Array]:
        """The coarse nodes from each pin to the next."""
        at_pins, spare = np.interp(self.pins, self.points, self.counts), np.arange(self.pins.size)
        beyond_one = np.append(0.0, np.maximum(np.diff(at_pins) - 1, 1e-9).cumsum())
        indices = spare + np.rint(beyond_one / beyond_one[-1] * max(self.intervals - spare[-1], 0))
        stretches = []
        for k, count in enumerate(np.diff(indices).astype(int).tolist()):
            counts = np.linspace(at_pins[k], at_pins[k + 1], count + 1)
            nodes = np.interp(counts, self.counts, self.points)
            nodes[[0, -1]] = self.pins[k : k + 2]
            stretches.append(nodes)
        return stretches

    def mesh(self, _: ParameterBatch, __: str, refinement: int = 1) -> Mesh:
        coarse = np.concatenate([self.pins[:1], *(nodes[1:] for nodes in self._stretches())])
        return Mesh(_refined(coarse, refinement)[None], self.trusted)

    def levels(self, refinement: int) -> Array:
        """As times, whose steps may jump at a pin."""
        stretches = (_refined(times, refinement)[1:] for times in self._stretches())
        return np.concatenate([self.pins[:1], *stretches])


def _allowed_sizes(points: Array, wanted: Array) -> Array:
    """The largest that meet those wanted and grow slowly enough."""
    sizes = wanted.tolist()
    for way in (range(len(sizes)), range(len(sizes) - 1, -1, -1)):
        for before, k in pairwise(way):
            sizes[k] = min(sizes[k], sizes[before] + _GROWTH * abs(points[k] - points[before]))
    return np.array(sizes)


def fit(
    edges: Array,
    pins: Array,
    size_constraints: Sequence[SizeConstraint],
    trusted: Array,
    is_periodic: bool = False,
) -> Fitted:
    """With at least the density of the coarse `edges`."""
    low, high, cells = edges[0], edges[-1], np.diff(edges)
    points = np.concatenate([size_constraint.points for size_constraint in size_constraints])
    wanted = np.concatenate([size_constraint.sizes for size_constraint in size_constraints])
    if is_periodic:
        points = np.concatenate([points + shift * (high - low) for shift in (-1, 0, 1)])
        wanted = np.tile(wanted, 3)
    pins = np.unique(np.concatenate(([low, high], pins[(low < pins) & (pins < high)])))
    # Only beside a lower end at zero can nodes come as close as they like.
    least = _SMALLEST * np.maximum(abs(points), 1e-2 * (high - low))
    wanted = np.where((points == 0) & (low == 0), wanted, np.maximum(wanted, least))
    points, owners = np.unique(np.concatenate((points, edges, pins)), return_inverse=True)
    sizes = np.full(points.size, np.inf)
    np.minimum.at(sizes, owners[: wanted.size], wanted)
    sizes, is_inside = _allowed_sizes(points, sizes), (low <= points) & (points <= high)
    points, sizes = points[is_inside], sizes[is_inside]
    while (is_long := (gaps := np.diff(points)) > np.minimum(sizes[1:], sizes[:-1]) / 4).any():
        between = np.minimum(sizes[1:], sizes[:-1]) + _GROWTH * gaps / 2
        places = np.flatnonzero(is_long) + 1
        points = np.insert(points, places, (points[:-1] + gaps / 2)[is_long])
        sizes = np.insert(sizes, places, between[is_long])
    usual = np.diff(np.interp(points, _refined(edges, 4), np.arange(4 * cells.size + 1) / 4))
    counts = np.append(0.0, np.hypot(usual, 2 * gaps / (sizes[1:] + sizes[:-1])).cumsum())
    stretches = np.maximum(np.diff(np.interp(pins, points, counts)), 1.0)
    return Fitted(points, counts, pins, trusted, math.ceil(stretches.sum()))
