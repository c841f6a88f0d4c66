"""Gauss rules, running integrals and bracketed roots, all on arrays."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from parabolix.jit.compilation import Array


@cache
def gauss(count: int) -> tuple[Array, Array]:
    """Points and weights on [0, 1]."""
    points, weights = np.polynomial.legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


class RunningIntegral:
    """The integral from `edges[0]` of a function that is smooth between neighbouring edges."""

    def __init__(self, function: Callable[[Array], Any], edges: Array) -> None:
        self._function, self._edges = function, edges
        self.panels = self._over(edges[:-1], edges[1:])
        self._sums = np.concatenate(([0.0], self.panels.cumsum()))
        self.total = float(self._sums[-1])

    def _over(self, low: Array, high: Array) -> Array:
        width = high - low
        result: Array = width * sum(
            weight * self._function(low + point * width)
            for point, weight in zip(*gauss(5), strict=True)
        )
        return result

    def __call__(self, upper: Any) -> Array:
        upper = np.clip(upper, self._edges[0], self._edges[-1])
        panel = np.clip(np.searchsorted(self._edges, upper) - 1, 0, self._edges.size - 2)
        low = self._edges[panel]
        result: Array = self._sums[panel] + np.where(upper > low, self._over(low, upper), 0.0)
        return result


def bracketed_roots(
    function: Callable[[Array], Array], low: Array, high: Array, at_low: Array, at_high: Array
) -> Array:
    """A root in each bracket, by the Illinois form of false position."""
    tolerance = 1e-13 * (np.abs(at_low) + np.abs(at_high))
    for _ in range(40):
        root = high - at_high * (high - low) / (at_high - at_low)
        root = np.where(np.isfinite(root), root, (low + high) / 2)
        value = function(root)
        if not (np.abs(value) > tolerance).any():
            break
        crossed = value * at_high < 0
        low, at_low = np.where(crossed, high, low), np.where(crossed, at_high, at_low / 2)
        high, at_high = root, value
    return root


def roots_on(function: Callable[[Array], Any], points: Array) -> list[float]:
    """Every sign change of the function between neighbouring points."""
    values = function(points) + np.zeros(points.size)
    signed = np.flatnonzero(np.isfinite(values) & (values != 0))
    changes = np.flatnonzero(np.diff(np.sign(values[signed])))
    if changes.size == 0:
        return []
    left, right = signed[changes], signed[changes + 1]
    roots = bracketed_roots(function, points[left], points[right], values[left], values[right])
    return [float(root) for root in roots]
