"""Data that is 0/0 on a node but has a limit there, as sin(r) / r at a centre."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from parabolix.jit.compilation import Array
from parabolix.symbolic.binding.bound import BoundProblem


def with_limits(
    bound: BoundProblem, expression: Any, nodes: Sequence[Array], t: Any, values: Array
) -> Array:
    """Extrapolates from within the next cell: nearer points might lose all their digits."""
    if values.ndim != len(nodes) or not (is_open := np.isnan(values)).any():
        return values
    places = list(zip(nodes, np.nonzero(is_open), strict=True))
    cells = [x[np.where(k + 1 < x.size, k + 1, k - 1)] - x[k] for x, k in places]
    near, middle, far = (
        bound.raw(
            expression, [x[k] + share * h for (x, k), h in zip(places, cells, strict=True)], t
        )
        for share in (1 / 8, 1 / 4, 1 / 2)
    )
    settles = abs(near - middle) <= 0.75 * abs(middle - far) + 1e-6 * abs(near)
    if np.all(settles):
        values = values.copy()
        values[is_open] = (8 * near - 6 * middle + far) / 3
    return values
