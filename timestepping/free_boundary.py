"""Finds where contact with a bound begins and ends on one axis, level by level."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from parabolix.jit.compilation import Array, Integers, routine, subroutine
from parabolix.operators.tolerances import ROUNDING, TOUCHING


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


@routine
def note_edges(trace: Trace, t: float, n: int) -> None:
    """Adds the level that the first n columns of `trace.level` hold."""
    x, u, bound, multiplier = trace.level[0, :n], trace.level[1], trace.level[2], trace.level[3]
    sign, largest, first = 1.0 - 2.0 * trace.side, 0.0, -1
    _add(trace, t, np.nan)
    for i in range(n):
        largest = abs(bound[i]) if largest < abs(bound[i]) < np.inf else largest
    is_pressed = is_worthless = False
    for i in range(n + 1):
        if i < n and sign * (u[i] - bound[i]) <= TOUCHING * abs(u[i]):
            if first < 0:
                first, is_pressed, is_worthless = i, False, largest > 0
            # Contact without pressure is a tie, as where a worthless option meets its zero payoff.
            noise = 1e-9 * abs(bound[i]) + ROUNDING * largest
            is_pressed |= sign * multiplier[i] * trace.span > noise
            is_worthless &= bound[i] == 0
        elif first >= 0:
            if is_pressed and not is_worthless and first > 0:
                _add(trace, t, _locate(x, u, bound, first, -1))
            if is_pressed and not is_worthless and i < n:
                _add(trace, t, _locate(x, u, bound, i - 1, 1))
            first = -1
