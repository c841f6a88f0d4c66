"""An expression on a line of nodes, averaged over each cell that a kink or a jump crosses."""

from __future__ import annotations

import numpy as np

from parabolix.jit.compilation import Array, subroutine
from parabolix.jit.lanes import generic
from parabolix.operators.tapes.interpreter import JUDGED, OUTPUTS, Machine, evaluate
from parabolix.operators.tolerances import CANCELLATION

GAUSS_POINTS, GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(4)
GAUSS_POINTS, GAUSS_WEIGHTS = (GAUSS_POINTS + 1) / 2, GAUSS_WEIGHTS / 2
SPARE_COLUMNS = GAUSS_POINTS.size
"""A machine needs so many columns besides those of the nodes and the knots."""
AROUND = 1e-5 * np.array([-2.0, -1.0, 1.0, 2.0])


@subroutine
def _insert(cuts: Array, count: int, x: float, low: float, high: float) -> int:
    """Into the sorted cuts, if it lies between low and high."""
    if not low < x < high or count == cuts.size:
        return count
    k = count
    while k and cuts[k - 1] > x:
        cuts[k], k = cuts[k - 1], k - 1
    cuts[k] = x
    return count + 1


@subroutine
def _root(machine: Machine, tape: int, row: int, left: int, right: int, spare: int) -> float:
    """The root of an output between two columns, by the Illinois form of false position."""
    rows = machine.rows
    low, high, at_low, at_high = rows[0, left], rows[0, right], rows[row, left], rows[row, right]
    tolerance = CANCELLATION * (abs(at_low) + abs(at_high))
    for _ in range(40):
        root = rows[0, spare] = high - at_high * (high - low) / (at_high - at_low)
        evaluate(machine, tape, spare, 1)
        value = rows[row, spare]
        low, at_low = (high, at_high) if value * at_high < 0 else (low, at_low / 2)
        high, at_high = root, value
        if not abs(value) > tolerance:
            break
    return float(high)


@subroutine
def bends(row: Array, first: int) -> bool:
    """Whether four values, taken `AROUND` a point, show a kink or a jump there."""
    a, b, c, d = row[first], row[first + 1], row[first + 2], row[first + 3]
    bend, step = (d - c) - (b - a), (c - b) - (d - c) - (b - a)
    return not abs(bend) + abs(step) <= 1e-15 * (abs(a) + abs(d)) + 1e-4 * abs(d - a)


@subroutine
def is_rough(machine: Machine, tape: int, x: float, cell: float, spare: int) -> bool:
    """Not if the switch lies on a branch that is not taken, where a mean would only add error."""
    rows = machine.rows
    for k in range(SPARE_COLUMNS):
        rows[0, spare + k] = x + AROUND[k] * cell
    evaluate(machine, tape, spare, SPARE_COLUMNS)
    return bends(rows[machine.tapes[tape, JUDGED]], spare)


@subroutine
def find_cuts(machine: Machine, tape: int, nodes: Array, knots: Array) -> int:
    """Sorts the kinks into the machine's last row, and counts them.

    The rows must hold the tape's switches on the nodes, if it has any.
    """
    rows, n, count = machine.rows, nodes.size, 0
    cuts, margin = rows[len(rows) - 1], 1e-12 * (nodes[1] - nodes[0])
    first, last = nodes[0] + margin, nodes[n - 1] - margin
    evaluate(machine, tape + 1, n, 1)
    known = machine.tapes[tape + 1, OUTPUTS]
    for k in range(known + knots.size):
        count = _insert(cuts, count, rows[1 + k, n] if k < known else knots[k - known], first, last)
    for row in range(2, 1 + machine.tapes[tape, OUTPUTS]):
        switch, noise, left = rows[row], 0.0, -1
        for i in range(n):
            # Where two branches coincide, as above an exercised obstacle, rounding makes no kink.
            noise = (
                CANCELLATION * abs(switch[i])
                if noise < CANCELLATION * abs(switch[i]) < np.inf
                else noise
            )
        for i in range(n):
            if noise < abs(switch[i]) < np.inf:
                if left >= 0 and (switch[i] > 0) != (switch[left] > 0):
                    count = _insert(cuts, count, _root(machine, tape, row, left, i, n), first, last)
                left = i
    return count


@subroutine
def cell_around(nodes: Array, x: float, i: int) -> tuple[int, float, float]:
    """The node, from the i-th on, whose cell holds x; and the ends of that cell."""
    last = nodes.size - 1
    while i < last and (nodes[i] + nodes[i + 1]) / 2 <= x:
        i += 1
    return i, (nodes[i] + nodes[max(i - 1, 0)]) / 2, (nodes[i] + nodes[min(i + 1, last)]) / 2


@generic
def sample(machine: Machine, tape: int, nodes: Array, knots: Array) -> None:
    """Leaves the values in `machine.rows[1]`.

    The tape gives the expression and then switches, which change sign at its kinks. The next tape
    gives the kinks that are known, and the `knots` are further ones.
    """
    rows, n = machine.rows, nodes.size
    for i in range(n):
        rows[0, i] = nodes[i]
    evaluate(machine, tape, 0, n)
    cuts, count = rows[len(rows) - 1], find_cuts(machine, tape, nodes, knots)
    i = k = 0
    while k < count:
        i, low, high = cell_around(nodes, cuts[k], i)
        is_alone = k + 1 == count or cuts[k + 1] >= high
        if is_alone and not is_rough(machine, tape, cuts[k], high - low, n):
            k += 1
            continue
        start, total = low, 0.0
        while start < high:
            end, k = (cuts[k], k + 1) if k < count and cuts[k] < high else (high, k)
            if end > start:
                for g in range(SPARE_COLUMNS):
                    rows[0, n + g] = start + GAUSS_POINTS[g] * (end - start)
                evaluate(machine, tape, n, SPARE_COLUMNS)
                for g in range(SPARE_COLUMNS):
                    total += GAUSS_WEIGHTS[g] * (end - start) * rows[1, n + g]
            start = end
        if not high > low:
            return
        rows[1, i] = total / (high - low)
