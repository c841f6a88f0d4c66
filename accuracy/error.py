"""The error of a solution, from the same solve on nested grids and on a wider domain."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from parabolix.accuracy.richardson import estimate
from parabolix.engine.extrapolation import Extrapolation
from parabolix.engine.level import Level
from parabolix.grids.lines import Line
from parabolix.operators.compilation import Array, kernel
from parabolix.symbolic.bound import lattice

_MOST_POINTS = {1: 600, 2: 40}
_AROUND = np.array([-1.0, -0.5, 0.5, 1.0])
# At a single point two errors may cancel by chance, so those around it count for this much.
_EMPHASIS_AROUND = 0.3


@kernel
def _index_at(nodes: Array, x: float) -> float:
    above = 1
    while above < nodes.size - 1 and nodes[above] < x:
        above += 1
    return float(above - (nodes[above] - x) / (nodes[above] - nodes[above - 1]))


@kernel
def _probe(nodes: Array, regions: Array, trusted: Array, cell: int, most: int) -> Array:
    rows, last = nodes.shape[0], nodes.shape[1] - 1
    ends, count = np.empty((rows, 2)), 1
    for row in range(rows):
        ends[row, 0], ends[row, 1] = (
            _index_at(nodes[row], regions[row, 0]),
            _index_at(nodes[row], regions[row, 1]),
        )
        if ends[row, 1] > ends[row, 0]:
            count = max(count, min(int(2 * (ends[row, 1] - ends[row, 0])) + 5, most))
    points = np.empty((rows, count + _AROUND.size))
    for row in range(rows):
        for p in range(count + _AROUND.size):
            if p < count:
                index = ends[row, 0] + (ends[row, 1] - ends[row, 0]) * p / max(1, count - 1)
            else:
                index = ends[row, int(_AROUND[p - count] > 0)] + cell * _AROUND[p - count]
            below = min(max(int(index), 0), last - 1)
            x = nodes[row, below] + (index - below) * (nodes[row, below + 1] - nodes[row, below])
            points[row, p] = min(max(x, trusted[row, 0]), trusted[row, 1])
        points[row, 0], points[row, count - 1] = regions[row, 0], regions[row, 1]
    return points


def probes(
    nodes: Array, regions: Array, trusted: Array, refinement: int, dimension: int = 1
) -> tuple[Array, Array]:
    """Points at which to compare levels, and the emphasis on each. Each row is one grid.

    They are spread over the region as the nodes are, and four more lie around it, within a cell
    of the coarsest grid.
    """
    points = _probe(nodes, regions, trusted, refinement, _MOST_POINTS.get(dimension, 8))
    emphasis = np.ones(points.shape)
    emphasis[:, -_AROUND.size :] = _EMPHASIS_AROUND
    return points, emphasis


@dataclass(frozen=True)
class ErrorEstimate:
    """Belongs to a blend whose last levels have these `refinements`.

    Any levels before those come in pairs, each of which measures an error that refinement does
    not show: that of a cut end, or of a splitting.
    """

    region: Sequence[tuple[float, float]]
    refinements: Sequence[int]

    def points(self, lines: Sequence[Line]) -> tuple[list[Array], Array]:
        """A vector for each axis, and the emphasis on the points of their lattice."""
        vectors, emphasis = [], np.ones(1)
        for line, region in zip(lines, self.region, strict=True):
            bounds = (np.array([region], float), np.array([line.trusted], float))
            (x,), (weights,) = probes(line.nodes[None], *bounds, line.refinement, len(lines))
            vectors.append(x)
            emphasis = np.minimum.outer(emphasis, weights).ravel()
        return vectors, emphasis

    def assess(self, blend: Extrapolation) -> tuple[float, float, float]:
        """The best gain of extrapolation, the error with it, and the blend's distance from that."""
        levels = [level for _, level in blend._levels]
        vectors, emphasis = self.points(levels[-1].run.request.options.lines)
        samples = np.array(
            [sampled(blend, level, vectors) for level in levels[-len(self.refinements) :]]
        )
        (gain,), (error,) = estimate(self.refinements, samples[None], emphasis[None])
        changes = (emphasis * np.abs(samples[-2:] - samples[-3:-1])).max(axis=1)
        if (
            blend._derivatives
            and blend.problem.form.has_free_boundary
            and any(p is not None for p in blend._parameters)
        ):
            # The exercise boundary steps from node to node, so this has no order to rely on.
            error = max(error, 1.5 * changes.max())
        return float(gain), float(error), float(abs(gain + blend._levels[-2][0]) * changes[-1])

    def gap(self, blend: Extrapolation, one: Level, other: Level) -> float:
        """The largest difference of two levels on the region."""
        vectors, emphasis = self.points(other.run.request.options.lines)
        return float(
            (emphasis * np.abs(sampled(blend, one, vectors) - sampled(blend, other, vectors))).max()
        )

    def error_of(self, blend: Extrapolation) -> float:
        extra = [level for _, level in blend._levels[: -len(self.refinements)]]
        gaps = (self.gap(blend, *pair) for pair in zip(extra[::2], extra[1::2], strict=True))
        return sum(self.assess(blend)[1:]) + sum(gaps)


def sampled(blend: Extrapolation, level: Level, vectors: Sequence[Array]) -> Array:
    """What the blend stands for, by one level alone, on a lattice in the solved coordinates."""
    alone = Extrapolation(blend.problem, [(1.0, level)], blend._derivatives)
    return alone._evaluate(lattice([alone._own(k, x) for k, x in enumerate(vectors)])).ravel()
