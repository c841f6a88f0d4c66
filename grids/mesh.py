"""The nodes along one axis."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parabolix.jit.compilation import Array, routine
from parabolix.symbolic.binding.batch import Rows

_FAR = 1e3


@dataclass
class Line:
    """One member's nodes. Between the `trusted` two, the cut of an infinite end is harmless."""

    nodes: Array
    trusted: tuple[float, float]


@routine
def _widen(nodes: Array, before: int, least: float, out: Array) -> None:
    n = nodes.shape[1]
    for row in range(len(nodes)):
        x = out[row]
        for i in range(n):
            x[before + i] = nodes[row, i]
        for way in range(-1, 2, 2):
            end, count = (before, before) if way < 0 else (before + n - 1, x.size - before - n)
            step = x[end] - x[end - way]
            growth = max(step / (x[end - way] - x[end - 2 * way]), 1 + 1 / max(count, 1))
            growth = max(growth, least ** (1 / max(count, 1)))
            growth = min(growth, 1e6 ** (1 / max(count, 1)))
            for k in range(count):
                step *= growth
                x[end + way * (k + 1)] = x[end + way * k] + step


class Mesh(NamedTuple):
    """A `Line` for each member, in the rows of two arrays."""

    nodes: Array
    trusted: Array

    def take(self, rows: Rows) -> Mesh:
        return Mesh(self.nodes[rows], self.trusted[rows])

    def line(self) -> Line:
        """The first member's nodes and trusted range."""
        low, high = self.trusted[0].tolist()
        return Line(self.nodes[0], (low, high))

    def thinned(self, stride: int) -> Mesh:
        return Mesh(np.ascontiguousarray(self.nodes[:, ::stride]), self.trusted)

    def widened(self, low: bool, high: bool, is_far: bool = False) -> Mesh:
        """With ever wider cells added beyond these ends. If it `is_far`, they grow much faster."""
        count, n = self.nodes.shape
        added = max(4, n // 8)
        nodes = np.empty((count, n + added * (low + high)))
        _widen(self.nodes, added * low, _FAR if is_far else 1.0, nodes)
        return Mesh(nodes, self.trusted)
