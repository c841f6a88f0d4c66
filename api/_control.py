"""The error of a solution, from the same solve on nested grids and on a wider domain."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from parabolix._blend import Blend
from parabolix._estimate import estimate
from parabolix._level import Level
from parabolix.assembly.mesh import Line
from parabolix.assembly.setting import lattice
from parabolix.operators.compilation import Array

_MOST_POINTS = {1: 600, 2: 40}
_AROUND = np.array([-1.0, -0.5, 0.5, 1.0])
# At a single point two errors may cancel by chance, so those around it count for this much.
_EMPHASIS_AROUND = 0.3


def probes(
    nodes: Array, region: Any, trusted: Any, refinement: int, count: int
) -> tuple[Array, Array]:
    """Points at which to compare levels, and the emphasis on each. Each row is one grid.

    `count` of them are spread over the region as the nodes are, and four lie around it, within
    a cell of the coarsest grid.
    """
    index = np.arange(nodes.shape[1])
    points = np.empty((len(nodes), count + _AROUND.size))
    fractions, sides = np.arange(count) / max(1, count - 1), (_AROUND > 0).astype(int)
    for row, x, bounds, limits in zip(points, nodes, region, trusted, strict=True):
        ends = np.interp(bounds, x, index)
        places = (ends[0] + (ends[1] - ends[0]) * fractions, ends[sides] + refinement * _AROUND)
        row[:] = np.minimum(
            np.maximum(np.interp(np.concatenate(places), index, x), limits[0]), limits[1]
        )
        row[0], row[count - 1] = bounds
    emphasis = np.ones(points.shape)
    emphasis[:, count:] = _EMPHASIS_AROUND
    return points, emphasis


@dataclass(frozen=True)
class Control:
    """Belongs to a blend whose last levels have these `refinements`.

    If there are more, the first two are one coarse solve on a wider domain and on the usual one.
    """

    region: Sequence[tuple[float, float]]
    refinements: Sequence[int]

    def points(self, lines: Sequence[Line]) -> tuple[list[Array], Array]:
        """A vector for each axis, and the emphasis on the points of their lattice."""
        vectors, emphasis = [], np.ones(1)
        for line, (low, high) in zip(lines, self.region, strict=True):
            cells = int(line.nodes.searchsorted(high) - line.nodes.searchsorted(low))
            count = 1 if low == high else min(2 * cells + 5, _MOST_POINTS.get(len(lines), 8))
            (x,), (weights,) = probes(
                line.nodes[None], [(low, high)], [line.trusted], line.refinement, count
            )
            vectors.append(x)
            emphasis = np.minimum.outer(emphasis, weights).ravel()
        return vectors, emphasis

    def assess(self, blend: Blend) -> tuple[float, float, float]:
        """The best gain of extrapolation, the error with it, and the blend's distance from that."""
        levels = [level for _, level in blend._levels]
        vectors, emphasis = self.points(levels[-1].run.request.options.lines)
        samples = np.array(
            [sampled(blend, level, vectors) for level in levels[-len(self.refinements) :]]
        )
        (gain,), (error,) = estimate(self.refinements, samples[None], emphasis[None])
        distance = (
            abs(gain + blend._levels[-2][0]) * (emphasis * np.abs(samples[-1] - samples[-2])).max()
        )
        return float(gain), float(error), float(distance)

    def truncation(self, blend: Blend) -> float:
        if len(blend._levels) == len(self.refinements):
            return 0.0
        (_, wide), (_, usual) = blend._levels[:2]
        return self.gap(blend, wide, usual)

    def gap(self, blend: Blend, one: Level, other: Level) -> float:
        """The largest difference of two levels on the region."""
        vectors, emphasis = self.points(other.run.request.options.lines)
        return float(
            (emphasis * np.abs(sampled(blend, one, vectors) - sampled(blend, other, vectors))).max()
        )

    def error_of(self, blend: Blend) -> float:
        return sum(self.assess(blend)[1:]) + self.truncation(blend)


def sampled(blend: Blend, level: Level, vectors: Sequence[Array]) -> Array:
    """What the blend stands for, by one level alone, on a lattice in the solved coordinates."""
    alone = Blend(blend.problem, [(1.0, level)], blend._derivatives)
    return alone._evaluate(lattice([alone._own(k, x) for k, x in enumerate(vectors)])).ravel()
