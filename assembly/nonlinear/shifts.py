"""An unknown at shifted points, as weighted sums of its values at the nodes."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from parabolix.errors import ProblemError
from parabolix.jit.compilation import Array, Integers
from parabolix.operators.tolerances import ROUNDING
from parabolix.symbolic.binding.bound import BoundProblem, lattice
from parabolix.symbolic.components import Shifted

_WIDTH = 4
"""Cubics, so that the error of interpolation does not disturb an extrapolation."""


def _along(nodes: Array, x: Array) -> tuple[Integers, Array]:
    """Lagrange's weights as (terms, points); beyond the ends, those of a straight line."""
    first = (nodes.searchsorted(x) - _WIDTH // 2).clip(0, nodes.size - _WIDTH)
    index = first + np.arange(_WIDTH)[:, None]
    near, weights = nodes[index], np.ones(index.shape)
    for j, k in np.argwhere(~np.eye(_WIDTH, dtype=bool)):
        weights[j] *= (x - near[k]) / (near[j] - near[k])
    for end, inner, beyond in ((0, 1, x < nodes[0]), (-1, -2, x > nodes[-1])):
        share = (x[beyond] - nodes[end]) / (nodes[inner] - nodes[end])
        weights[:, beyond] = 0.0
        weights[end, beyond], weights[inner, beyond] = 1 - share, share
    return index, weights


def shift_weights(
    bound: BoundProblem, shifted: Shifted, nodes: Sequence[Array], shape: Sequence[int], t: float
) -> tuple[Integers, Array]:
    """Indices into all unknowns' flattened values, and their weights, as (terms, nodes)."""
    form, size = bound.form, math.prod(shape)
    points = lattice([x[:count] for x, count in zip(nodes, shape, strict=True)])
    index, weights = np.full((1, size), shifted.unknown), np.ones((1, size))
    for axis, (x, landing) in enumerate(zip(nodes, shifted.point, strict=True)):
        if landing == form.space[axis]:
            own, factors = np.indices(shape)[axis].reshape(1, -1), np.ones((1, size))
        else:
            target = np.broadcast_to(bound.evaluate(landing, points, t, "A shifted point"), shape)
            ends, slack = form.components[shifted.unknown].ends[axis], ROUNDING * np.ptp(x)
            if ends[0].kind == "periodic":
                target = x[0] + (target - x[0]) % (x[-1] - x[0])
            for side, beyond in enumerate((target < x[0] - slack, target > x[-1] + slack)):
                is_open = ends[side].kind == "straight" or form.bounds[axis][side].is_infinite
                if beyond.any() and not is_open:
                    raise ProblemError(
                        f"The equation needs {form.symbol_map.unknowns[shifted.unknown]} at "
                        f"{form.space[axis]} = {form.show(landing)}, which is outside the domain "
                        f"at {bound.where(beyond, points, t)}. Clamp it with Max or Min."
                    )
            own, factors = _along(x, target.ravel())
        index = (index[:, None] * shape[axis] + own % shape[axis]).reshape(-1, size)
        weights = (weights[:, None] * factors).reshape(-1, size)
    return index, weights
