"""Nodes that follow the solution: a coarse run shows the layers that no formula foretold."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from parabolix.accuracy.estimate.error import near_singularity, quantities
from parabolix.accuracy.hierarchy import GridHierarchy
from parabolix.accuracy.layout import fitted
from parabolix.engine.run import GridSolution
from parabolix.grids.automatic.fitted import SizeConstraint
from parabolix.jit.compilation import Array

_ISOLATED = 10.0
"""A layer narrower than a cell bends the solution this much more than a few nodes away."""
_NOISE = 1e-9
"""A bend below this share of the solution is no layer, however vast that is far out."""


def _misses(x: Array, values: Array, axis: int) -> Array:
    """At each inner node, the most by which the chord between its neighbours misses it."""
    lines = np.moveaxis(values, axis, -1).reshape(-1, x.size)
    share = (x[1:-1] - x[:-2]) / (x[2:] - x[:-2])
    chords = lines[:, :-2] + share * (lines[:, 2:] - lines[:, :-2])
    misses = abs(lines[:, 1:-1] - chords) - _NOISE * abs(chords)
    return np.asarray(np.fmax.reduce(misses, initial=0.0))


def _demands(hierarchy: GridHierarchy, run: GridSolution, tol: float) -> Iterator[SizeConstraint]:
    trusted = [mesh.trusted[0] for mesh in run.request.meshes]
    for quantity in quantities(hierarchy.problem, run):
        if quantity.finest.output_time.is_start:
            continue
        nodes = [quantity.nodes(k)[0] for k in range(len(trusted))]
        inside = [(low <= x) & (x <= high) for x, (low, high) in zip(nodes, trusted, strict=True)]
        if min(map(np.count_nonzero, inside)) < 8:
            return
        values = np.where(near_singularity(run, nodes), np.nan, quantity.values()[0])
        values = values[np.ix_(*inside)]
        for axis, placement in enumerate(hierarchy.placements):
            x = nodes[axis][inside[axis]]
            misses, cells = _misses(x, values, axis), (x[2:] - x[:-2]) / 2
            # Half the coarse cells, shared out so that each has the same error of interpolation.
            sizes = 2 * cells * np.sqrt(misses).sum() / (placement.intervals * np.sqrt(misses))
            around = np.pad(misses, 3)
            is_spike = misses > _ISOLATED * np.maximum(around[:-6], around[6:])
            sizes = np.where(is_spike, np.minimum(sizes, cells / 2), sizes)
            matters = misses > tol / 4
            rows = np.zeros(np.count_nonzero(matters), np.int64)
            yield SizeConstraint(axis, rows, x[1:-1][matters], sizes[matters])


def adapted(hierarchy: GridHierarchy, run: GridSolution, tol: float) -> GridHierarchy | None:
    """For one member. None if the hierarchy's nodes suit the run well enough."""
    edges, size_constraints = hierarchy.edges(), list(_demands(hierarchy, run, tol))
    is_needed = any(
        size_constraint.unmet(edges[size_constraint.axis]).size
        for size_constraint in size_constraints
    )
    return fitted(hierarchy, size_constraints) if is_needed else None
