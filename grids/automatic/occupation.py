"""Where one coordinate spends its time, from a coarse Markov chain with its drift and diffusion."""

from __future__ import annotations

import numpy as np

from parabolix.jit.compilation import Array, kernel

_STEPS = 8
"""Steps of backward Euler, which fattens the tails a little and so errs toward a wider grid."""
_NODES = 48
_KILLING = 3.0 ** np.arange(-3, 11)
"""Rates of killing, relative to the mean, which rare paths may make far larger than is typical."""


def chain_nodes(low: float, start: float, high: float, spread: float) -> Array:
    """One lies on the start, about which they cluster on the scale of its spread or nearer end."""
    width = 0.3 * min(each for each in (spread, start - low, high - start, high - low) if each > 0)
    ends = np.arcsinh((np.array([low, high]) - start) / width)
    below, above = np.ceil(_NODES * abs(ends) / np.ptp(ends)).astype(int)
    stretched = np.append(np.linspace(ends[0], 0, below, False), np.linspace(0, ends[1], above + 1))
    nodes: Array = start + width * np.sinh(stretched)
    nodes[0], nodes[-1] = low, high
    return nodes


@kernel
def _advance(down: Array, up: Array, killing: Array, values: Array, means: Array) -> None:
    """Steps each column of `values` through the span, and gathers its mean over the steps."""
    n, columns = values.shape
    inverse = np.empty((n, columns))
    for i in range(n):
        for c in range(columns):
            fill = down[i] * up[i - 1] * inverse[i - 1, c] if i else 0.0
            inverse[i, c] = 1 / (1 + down[i] + up[i] + killing[i, c] - fill)
    for _ in range(_STEPS):
        for i in range(1, n):
            for c in range(columns):
                values[i, c] += down[i] * inverse[i - 1, c] * values[i - 1, c]
        for i in range(n - 1, -1, -1):
            for c in range(columns):
                above = up[i] * values[i + 1, c] if i < n - 1 else 0.0
                values[i, c] = (values[i, c] + above) * inverse[i, c]
                means[i, c] += values[i, c] / _STEPS


class Occupation:
    """`shares[i, j]` is the share of the span that paths from node i spend at node j."""

    def __init__(self, nodes: Array, diffusion: Array, drift: Array, span: float) -> None:
        self.nodes, gaps = nodes, np.diff(nodes)
        below, above = np.append(gaps[0], gaps), np.append(gaps, gaps[-1])
        # No rate may be negative, so the drift brings the least diffusion that sees to that.
        twice = np.maximum(2 * diffusion, np.maximum(drift * above, -drift * below))
        step = span / _STEPS / (below + above)
        self._down = step * (twice - drift * above) / below
        self._up = step * (twice + drift * below) / above
        self._down[0] = self._up[-1] = 0.0
        self.shares = np.zeros((nodes.size, nodes.size))
        _advance(self._down, self._up, self.shares.copy(), np.eye(nodes.size), self.shares)

    def nearest(self, x: float) -> int:
        return int(abs(self.nodes - x).argmin())

    def quantile(self, start: int, sign: int, tail: float) -> float:
        """The point beyond which, in that direction, paths from a node spend the share `tail`."""
        nodes, shares = self.nodes[::-sign], self.shares[start, ::-sign]
        beyond = np.log(np.maximum(shares.cumsum() - shares / 2, 1e-300))
        return float(np.interp(np.log(tail), beyond, nodes))

    def exponents(self, rate: Array, start: int) -> tuple[Array, Array]:
        """Factors λ, and for each node and factor -log E exp(-λ·mean of the rate along a path)."""
        factors = _KILLING / (self.shares[start] @ rate)
        survival = np.ones((rate.size, factors.size))
        killing = np.outer(rate, factors / _STEPS)
        _advance(self._down, self._up, killing, survival, survival.copy())
        # This inverts backward Euler, so that a constant rate comes out exactly.
        return factors, _STEPS * (survival ** (-1 / _STEPS) - 1)
