"""How an axis that drives the diffusion of others, as a variance does, moves within the span.

What a driven axis feels is the mean of its diffusion along the driver's path. That mean is random:
calm paths keep a kink sharp, and wild ones carry it far.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from parabolix.grids.automatic.occupation import Occupation
from parabolix.jit.compilation import Array

_TYPICAL, _CALM = 1.0, 3.0
"""Waves that the span damps by e to these powers tell the typical and the calm diffusion."""
_NARROWEST = 0.03
"""A driver may start, and stay, where nothing diffuses; the peaks still need a width."""


class Driver(NamedTuple):
    chain: Occupation
    interest: tuple[int, int]
    """The chain's nodes at the ends of what is of interest."""
    typical: float
    diffusion: Array
    """The diffusion of a driven axis, on the chain's nodes."""
    scale: float
    """How far from the chain's first node the solution has changed by a fair share."""
    narrowing: dict[int, float]
    """For each driven axis, its spread on calm paths over that on typical ones."""

    def wild(self, deviations: float) -> float:
        """A value that is as rare as so many deviations, on the side where more diffuses."""
        tail, (start, stop) = math.exp(-(deviations**2) / 2), self.interest
        extremes = self.chain.quantile(start, -1, tail), self.chain.quantile(stop, 1, tail)
        return extremes[np.interp(extremes, self.chain.nodes, self.diffusion).argmax()]


def follow(
    chain: Occupation, first: float, last: float, diffusions: Mapping[int, Array]
) -> Driver | None:
    """From the `diffusions` of the driven axes on the chain's nodes; None if all stay at zero."""
    nodes, found = chain.nodes, []
    start, middle, stop = (chain.nearest(x) for x in (first, (first + last) / 2, last))
    for axis, diffusion in diffusions.items():
        if not chain.shares[middle] @ diffusion > 0:
            continue
        factors, exponents = chain.exponents(diffusion, middle)
        typical = _effective(factors, exponents[middle], _TYPICAL)
        calm = min(_effective(factors, exponents[i], _CALM) for i in (start, middle, stop))
        # The finest wave that survives varies along the driver as the solution does.
        finest = exponents[:, abs(np.log(factors * calm / _CALM)).argmin()]
        change = np.append(0.0, np.abs(np.diff(finest)).cumsum())
        driver = Driver(
            chain,
            (start, stop),
            typical=_where_equal(nodes, diffusion, typical, middle),
            diffusion=diffusion,
            scale=float(np.interp(1.0, change, nodes) - nodes[0]),
            narrowing={axis: min(max(math.sqrt(calm / typical), _NARROWEST), 1.0)},
        )
        found.append(driver)
    if not found:
        return None
    narrowing = {axis: share for each in found for axis, share in each.narrowing.items()}
    return min(found, key=lambda each: each.scale)._replace(narrowing=narrowing)


def _effective(factors: Array, exponents: Array, level: float) -> float:
    """The constant diffusion that damps as the random one does, for the wave damped by e**level."""
    logarithms = np.log(np.maximum(exponents, 1e-300))
    return level / math.exp(np.interp(math.log(level), logarithms, np.log(factors)))


def _where_equal(nodes: Array, values: Array, level: float, near: int) -> float:
    """The point nearest a node at which the values cross the level; failing that, the node."""
    crossings = np.flatnonzero((values[:-1] > level) != (values[1:] > level))
    if not crossings.size:
        return float(nodes[near])
    i = crossings[abs(crossings - near).argmin()]
    share = (level - values[i]) / (values[i + 1] - values[i])
    return float(nodes[i] + share * (nodes[i + 1] - nodes[i]))
