"""Where an infinite end is cut."""

from __future__ import annotations

import numpy as np

from parabolix.grids.automatic.propagation import beyond, local
from parabolix.jit.compilation import Array, subroutine
from parabolix.operators.tapes.interpreter import Machine

DEVIATIONS = 5.5
"""Standard deviations between the points of interest and the cut of an infinite end."""
_UNASKED = 2.5
"""Without a region, this many more around the kinks count as being of interest."""
_TO_TRANSPARENT = 2.0
"""What stands for `DEVIATIONS` at an infinite end that is transparent."""


@subroutine
def wanted(axis: np.void, side: int) -> float:
    """An end of the region, which may reach beyond a transparent end of the domain; or NaN."""
    x: float = axis["region"][side]
    return min(max(x, axis["bounds"][0]), axis["bounds"][1]) if x == x else x


@subroutine
def cut(
    machine: Machine,
    axis: np.void,
    kinks: Array,
    side: int,
    deviations: float,
    is_affine: bool,
    is_open: bool,
) -> bool:
    """Fills in the cut of one end and what is trusted there. False if nothing tells where."""
    axis["cut"][side] = axis["trusted"][side] = axis["bounds"][side]
    if abs(axis["bounds"][side]) < np.inf:
        return True
    # Outward is positive from here on.
    sign = 2.0 * side - 1
    other, asked = sign * axis["bounds"][1 - side], sign * wanted(axis, side)
    edge = asked if asked == asked else -np.inf
    if kinks.size:
        edge = max(edge, sign * kinks[(kinks.size - 1) * side])
    is_blind = edge == -np.inf
    if is_blind:
        edge = other if other > -np.inf else 0.0
    spread, shift = local(machine, sign * edge)
    if is_blind and other > -np.inf and spread == shift == 0:
        return False
    carried = edge + max(0.0, -sign * shift)
    least = edge + (1e-3 * abs(edge) if spread else 0.25 * (abs(edge) or 1.0))
    if asked != asked:
        room = 2 * abs(edge - other) if other > -np.inf else 0.0
        least = edge + (room or max(1.0, abs(edge)))
        edge = carried if is_affine else sign * beyond(machine, sign * carried, sign, _UNASKED)
        edge = edge if is_affine or kinks.size else max(edge, least)
    end = beyond(machine, sign * edge, sign, _TO_TRANSPARENT if is_open else deviations)
    end = max(sign * (end + axis["reach"][side]), least)
    # Far from every kink a piecewise affine solution is affine, as the cut assumes.
    is_clear = is_affine and end >= carried + deviations * spread
    axis["edge"][side], axis["cut"][side] = sign * edge, sign * end
    axis["trusted"][side] = sign * (end if is_clear or is_open else edge)
    return True
