"""A tangent on one line where the solution meets its obstacle, to second order."""

from __future__ import annotations

import numpy as np

from parabolix.operators.compilation import Array, kernel


@kernel
def _edge(u: Array, floor: Array, i: int) -> tuple[int, float]:
    """For the last node in contact: the way to its free side, and where the boundary lies.

    That is the vertex of the parabola that the gap u − floor follows, in cells back from the
    middle of the first free cell. The way is 0 for any other node, and where the gap is no such
    parabola, as at a kink of the obstacle.
    """
    if not 2 <= i < u.size - 2 or (u[i - 1] > floor[i - 1]) == (u[i + 1] > floor[i + 1]):
        return 0, 0.0
    way = 1 if u[i + 1] > floor[i + 1] else -1
    near, far = u[i + way] - floor[i + way], u[i + 2 * way] - floor[i + 2 * way]
    cells = near / (far - 2 * near)
    return (way if 0 <= cells <= 1.5 and far < np.inf else 0), cells


@kernel
def hold_rows(u: Array, floor: Array, matrix: Array) -> None:
    """Makes the rows in contact say that the tangent equals that of the floor.

    Their difference vanishes at the free boundary, with a kink. Putting that zero on a node would
    cost an order, so the last row in contact extrapolates to it.
    """
    for i in range(u.size):
        if u[i] <= floor[i]:
            matrix[0, i], matrix[1, i], matrix[2, i] = 0.0, 1.0, 0.0
            way, cells = _edge(u, floor, i)
            if way:
                matrix[1 + way, i] = (0.5 - cells) / (0.5 + cells)


@kernel
def hold_values(u: Array, floor: Array, matrix: Array, held: Array, rhs: Array) -> None:
    """The right-hand sides of the rows of `hold_rows`; `held` is the tangent of the floor."""
    for i in range(u.size):
        if u[i] <= floor[i]:
            rhs[i] = held[i]
            if matrix[0, i]:
                rhs[i] += matrix[0, i] * held[i - 1]
            if matrix[2, i]:
                rhs[i] += matrix[2, i] * held[i + 1]


@kernel
def extend(before: Array, u: Array, floor: Array, held: Array, w: Array) -> None:
    """Continues w − held linearly over the nodes that this step frees, and to the next one.

    The explicit half of the step would otherwise see the kink at the old boundary as a source.
    """
    freed = 0  # Counted first, in a loop that vectorises: most steps free none.
    for i in range(u.size):
        freed += (before[i] <= floor[i]) & (floor[i] < u[i])
    for i in range(u.size if freed else 0):
        if before[i] <= floor[i] < u[i]:
            way, _ = _edge(before, floor, i)
            last = i
            while way and 0 < last < u.size - 1 and before[last] <= floor[last] < u[last]:
                last -= way
            if way and u[last] <= floor[last]:
                for k in range(i, last, -way):
                    w[k - way] = held[k - way] + 2 * (w[k] - held[k]) - (w[k + way] - held[k + way])
