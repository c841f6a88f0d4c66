"""`solvers.two_sided.solve_between` for one tridiagonal system, compiled."""

from __future__ import annotations

from parabolix.jit.compilation import Array, subroutine
from parabolix.operators.tolerances import ROUNDING, TOUCHING
from parabolix.solvers.tridiagonal import complementarity
from parabolix.solvers.two_sided import MOST_TURNS

TWO_SIDED_ROWS = complementarity.WORK_ROWS + 6


@subroutine
def solve_two_sided(
    matrix: Array, rhs: Array, bounds: Array, x: Array, work: Array, tiny: float, mode: int
) -> tuple[int, int]:
    """As `complementarity.solve_exactly`, between the floor and the ceiling that `bounds` holds."""
    spare = work[complementarity.WORK_ROWS :]
    system, target, floor, pinned = spare[:3], spare[3], spare[4], spare[5]
    total = 0
    for i in range(x.size):
        pinned[i] = 0.0
        if bounds[1, i] < bounds[0, i] - ROUNDING * abs(bounds[0, i]):
            return 0, mode
    for turn in range(MOST_TURNS):
        own, other, sign = bounds[turn % 2], bounds[1 - turn % 2], 1.0 - 2.0 * (turn % 2)
        for i in range(x.size):
            free = 1.0 - pinned[i]
            system[0, i], system[2, i] = free * matrix[0, i], free * matrix[2, i]
            system[1, i] = free * matrix[1, i] + pinned[i]
            target[i] = sign * (other[i] if pinned[i] else rhs[i])
            floor[i] = sign * (other[i] if pinned[i] else own[i])
        solves, used = complementarity.solve_exactly(system, target, floor, x, work, tiny, mode)
        if not solves:
            return 0, mode
        total, mode, passes = total + solves, mode if turn else used, False
        for i in range(x.size):
            value = other[i] if pinned[i] else sign * x[i]
            passes |= sign * (value - other[i]) > TOUCHING * abs(value)
            pinned[i] = 1.0 if x[i] <= floor[i] and not pinned[i] else 0.0
            x[i] = other[i] if sign * (value - other[i]) > 0 else value
        if not passes:
            return total, mode
    return 0, mode
