"""Keeps Newton's method on the side of a singularity that it starts from.

Beyond the pole of c/(K + c), or the zero of the diffusion in u·u_xx, the equations of a level have
roots that no solution passes through, and all grids may find the same one. So, as in an interior
point method, an update takes only a fraction of the way to the zero of each guard.

The values of the guards are (guards, nodes).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from parabolix.jit.compilation import Array, Integers, routine
from parabolix.operators.nonlinear import ROOT
from parabolix.operators.tolerances import ATTAINABLE, ROUNDING

_LEFT = 0.01
"""The share of a guard that an update leaves at least."""


class Guards(NamedTuple):
    kinds: Integers
    signs: Array
    """The side of zero that each keeps to, or 0 if it is on both."""
    sizes: Array


@routine
def arm(guards: Guards, values: Array) -> None:
    """Fills in the signs and the sizes from the values at the start of an iteration."""
    for g in range(len(values)):
        least = most = 0.0
        for value in values[g]:
            least, most = min(least, value), max(most, value)
        size = guards.sizes[g] = max(-least, most)
        sign = 1.0 * (least >= -ROUNDING * size) - 1.0 * (most <= ROUNDING * size)
        guards.signs[g] = 1.0 if guards.kinds[g] == ROOT else sign


@routine
def shorten(guards: Guards, old: Array, new: Array, shares: Array) -> bool:
    """Fills in the share of its update that each node may take, and says if any is below 1.

    A guard that is already negligible may cross zero, if the update takes it far beyond.
    """
    is_short = False
    for i in range(shares.size):
        shares[i] = 1.0
    for g in range(len(old)):
        sign, size = guards.signs[g], guards.sizes[g]
        for i in range(shares.size):
            size = max(size, sign * old[g, i])
        for i in range(shares.size):
            before, after = sign * old[g, i], sign * new[g, i]
            if not (before > 0 and after < _LEFT * before / 2):
                continue
            if before > ATTAINABLE * size:
                shares[i] = min(shares[i], (1 - _LEFT) * before / (before - after))
                is_short = True
            elif _LEFT * after > -before:
                shares[i], is_short = 0.0, True
    return is_short


@routine
def crossing(guards: Guards, values: Array) -> tuple[int, int]:
    """The first guard and node beyond a pole or a degeneracy, or (−1, −1)."""
    for g in range(len(values)):
        for i in range(0 if guards.kinds[g] == ROOT else values.shape[1]):
            if guards.signs[g] * values[g, i] < -ROUNDING * guards.sizes[g]:
                return g, i
    return -1, -1


def guards_for(kinds: Integers) -> Guards:
    return Guards(kinds, np.zeros(kinds.size), np.zeros(kinds.size))
