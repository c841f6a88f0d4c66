"""Coefficients at an end where their formulas have no value, though the equation has a limit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from parabolix.assembly.linear.axes import Grid
from parabolix.symbolic.binding.bound import lattice


def with_limits_at_free_ends(grid: Grid, expressions: Any, values: list[Any], t: Any) -> list[Any]:
    """S·log(S) is 0·∞ at S = 0; a point just inside gives the limit."""
    vectors = [axis.coordinates.copy() for axis in grid.axes]
    for vector, axis in zip(vectors, grid.axes, strict=True):
        for end in axis.ends:
            if end.kind == "free":
                nudge = np.maximum(1e-60 * end.spacings[0], 2 * np.spacing(abs(end.position)))
                vector[..., end.edge] += (1 - 2 * end.side) * nudge
    inside = grid.bound.raw(expressions, lattice(vectors), t)
    return [np.where(np.isnan(v), w, v) for v, w in zip(values, inside, strict=True)]


def with_centres(grid: Grid, k: int, expressions: Sequence[Any], t: Any) -> list[Any]:
    """Diffusion, drift and reaction along axis k.

    At a centre of symmetry the slope is zero and the drift has a pole: (c / r)·u_r tends to c·u_rr.
    """
    bound, coordinates = grid.bound, grid.coordinates
    diffusion, drift, reaction = bound.raw(expressions, coordinates, t)
    for end in grid.axes[k].ends:
        if not (end.relation.is_flat and isinstance(drift, np.ndarray)):
            continue
        at_end = coordinates[k] == end.position
        # Rounding may leave the pole finite, as for cot(π), so its residue is what shows it.
        points = (end.position + (1 - 2 * end.side) * f * end.spacings[0] for f in (1e-6, 2e-6))
        near, further = (
            (x - end.position)
            * bound.raw(expressions[1], [*coordinates[:k], x, *coordinates[k + 1 :]], t)
            for x in points
        )
        pole = at_end & (np.abs(further - near) < 1e-3 * np.abs(near))
        pole = pole & ((near > 0) | (not grid.parabolic))
        if pole.any():
            diffusion = diffusion + np.where(pole, 2 * near - further, 0.0)
            drift = np.where(pole, 0.0, drift)
    return [diffusion, drift, reaction]
