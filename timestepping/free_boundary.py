"""Finds where contact with a bound begins and ends on one axis, level by level."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from parabolix.jit.compilation import Array, Integers, routine, subroutine
from parabolix.operators.tolerances import ROUNDING, TOUCHING

_LEAST_PRESSURE = 1e-9
"""The rounding in a multiplier times the span, relative to the bound."""
_SAMPLES = 64
"""So many nodes show the size of a bound."""


class Trace(NamedTuple):
    """The free boundaries of one unknown against its obstacle (`side` 0) or its ceiling (1).

    A march fills `level` and calls `note_edges`. Each level adds a row (time, NaN) to `found`, and
    then one (time, position) for each boundary. `total` goes on counting once that is full.
    """

    unknown: int
    side: int
    span: float
    level: Array
    """Rows for the nodes, the solution, the bound, and the bound's multiplier."""
    found: Array
    total: Integers


NO_TRACE = Trace(0, 0, 0.0, np.zeros((4, 0)), np.zeros((0, 2)), np.zeros(1, np.int64))


@subroutine
def _add(trace: Trace, t: float, position: float) -> None:
    if trace.total[0] < len(trace.found):
        trace.found[trace.total[0], 0], trace.found[trace.total[0], 1] = t, position
    trace.total[0] += 1


@subroutine
def _locate(x: Array, u: Array, bound: Array, k: int, way: int) -> float:
    """Where the gap's slope vanishes, from the last node in contact and the free ones past it."""
    if not (0 <= k + 2 * way < x.size and 0 <= k - way < x.size):
        return float(x[k])
    i, j = k + way, k + 2 * way
    near = (u[i] - bound[i] - (u[k] - bound[k])) / (x[i] - x[k])
    far = (u[j] - bound[j] - (u[i] - bound[i])) / (x[j] - x[i])
    vertex = (x[k] + x[i]) / 2 - near * (x[j] - x[k]) / 2 / (far - near)
    # At a kink of the bound the solution does not paste smoothly, and the node is the edge.
    return float(vertex if x[k - 1] <= vertex <= x[k + 1] else x[k])


@subroutine
def _is_exercised(bound: Array, multiplier: Array, span: float, first: int, stop: int) -> bool:
    """Whether the bound presses on a stretch of contact. `span` has the bound's sign.

    Contact without pressure is a tie, as where a worthless option meets its zero payoff.
    """
    largest = 0.0
    for i in range(0, bound.size, 1 + bound.size // _SAMPLES):
        largest = abs(bound[i]) if largest < abs(bound[i]) < np.inf else largest
    is_pressed, is_worthless = False, largest > 0
    for i in range(first, stop):
        is_pressed |= multiplier[i] * span > _LEAST_PRESSURE * abs(bound[i]) + ROUNDING * largest
        is_worthless &= bound[i] == 0
        if is_pressed and not is_worthless:
            return True
    return False


@routine
def note_edges(trace: Trace, t: float, n: int) -> None:
    """Adds the level that the first n columns of `trace.level` hold."""
    x, u, bound, multiplier = trace.level[0, :n], trace.level[1], trace.level[2], trace.level[3]
    sign, first = 1.0 - 2.0 * trace.side, -1
    _add(trace, t, np.nan)
    for i in range(n + 1):
        if i < n and sign * (u[i] - bound[i]) <= TOUCHING * abs(u[i]):
            first = i if first < 0 else first
        elif first >= 0:
            if _is_exercised(bound[:n], multiplier, sign * trace.span, first, i):
                if first > 0:
                    _add(trace, t, _locate(x, u, bound, first, -1))
                if i < n:
                    _add(trace, t, _locate(x, u, bound, i - 1, 1))
            first = -1
