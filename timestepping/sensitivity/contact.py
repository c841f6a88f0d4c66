"""A tangent on one line where the solution meets a bound, to second order.

`sign` is 1 for an obstacle and −1 for a ceiling.
"""

from __future__ import annotations

import numpy as np

from parabolix.jit.compilation import inlined, subroutine
from parabolix.jit.lanes import Lanes, any_lane, generic, select
from parabolix.solvers.tridiagonal.complementarity import direction

_LEAST_BEND = 0.5
"""The share of its curvature that the gap keeps over a step in which a free boundary moves."""


@inlined
def gap(u: Lanes, bound: Lanes, sign: float, i: int) -> Lanes:
    """How far a node is clear of the bound."""
    return sign * (u[i] - bound[i])


@subroutine
def _edge(u: Lanes, bound: Lanes, sign: float, i: int, way: int) -> tuple[Lanes, Lanes]:
    """Whether node i is the last in contact before free ones that way, and where contact ends.

    That is the vertex of the parabola that the gap follows, in cells back from the middle of the
    first free cell. Where the gap is no such parabola, as at a kink of the bound, there is no edge.
    """
    near, far = gap(u, bound, sign, i + way), gap(u, bound, sign, i + 2 * way)
    cells = near / (far - 2.0 * near)
    is_last = (gap(u, bound, sign, i) <= 0.0) & (gap(u, bound, sign, i - way) <= 0.0) & (near > 0.0)
    return is_last & (cells >= 0.0) & (cells <= 1.5) & (far < np.inf), cells


@generic
def hold_rows(u: Lanes, bound: Lanes, sign: float, matrix: Lanes) -> None:
    """Makes the rows in contact say that the tangent equals that of the bound.

    Their difference vanishes at the free boundary, with a kink. Putting that zero on a node would
    cost an order, so the last row in contact extrapolates to it.
    """
    for i in range(u.size):
        touches = gap(u, bound, sign, i) <= 0.0
        if not any_lane(touches):
            continue
        matrix[0, i] = select(touches, 0.0, matrix[0, i])
        matrix[1, i] = select(touches, 1.0, matrix[1, i])
        matrix[2, i] = select(touches, 0.0, matrix[2, i])
        for way in range(-1, 2 if 2 <= i < u.size - 2 else -1, 2):
            if any_lane(gap(u, bound, sign, i + way) > 0.0):
                is_edge, cells = _edge(u, bound, sign, i, way)
                weight = (0.5 - cells) / (0.5 + cells)
                matrix[1 + way, i] = select(is_edge, weight, matrix[1 + way, i])


@generic
def hold_values(
    u: Lanes, bound: Lanes, sign: float, matrix: Lanes, held: Lanes, rhs: Lanes
) -> None:
    """The right-hand sides of the rows of `hold_rows`; `held` is the tangent of the bound."""
    n = u.size
    for j in range(n - 2):
        value = held[j + 1] + select(abs(matrix[0, j + 1]) > 0.0, matrix[0, j + 1] * held[j], 0.0)
        value += select(abs(matrix[2, j + 1]) > 0.0, matrix[2, j + 1] * held[j + 2], 0.0)
        rhs[j + 1] = select(gap(u, bound, sign, j + 1) <= 0.0, value, rhs[j + 1])
    for i in range(0, n, n - 1):
        rhs[i] = select(gap(u, bound, sign, i) <= 0.0, held[i], rhs[i])


@inlined
def is_freed(before: Lanes, u: Lanes, bound: Lanes, sign: float, i: int) -> Lanes:
    """Whether a node that touched the bound before the step is clear of it after."""
    return (gap(before, bound, sign, i) <= 0.0) & (gap(u, bound, sign, i) > 0.0)


@subroutine
def retreat(
    before: Lanes, u: Lanes, bound: Lanes, sign: float, i: int, way: int
) -> tuple[Lanes, int]:
    """Whether a free boundary falls back from node i in this step, and the furthest it goes.

    Then the gap's parabola moves with it. After an event the solution may instead lift off a
    whole stretch at once, and a tangent continued over that would be far too large.
    """
    n = u.size
    near, far = gap(before, bound, sign, i + way), gap(before, bound, sign, i + 2 * way)
    walking = is_edge = (gap(u, bound, sign, i) > 0.0) & _edge(before, bound, sign, i, way)[0]
    last, anchored, cells = i, False, 0.0
    while any_lane(walking) and 0 < last < n - 1:
        last -= way
        anchored |= walking & (gap(u, bound, sign, last) <= 0.0)
        walking &= is_freed(before, u, bound, sign, last)
        cells += select(walking, 1.0, 0.0)
    keeps_bend = 2.0 * gap(u, bound, sign, i) >= _LEAST_BEND * (far - 2.0 * near) * cells * cells
    return is_edge & anchored & keeps_bend, last


@generic
def extend(before: Lanes, u: Lanes, bound: Lanes, sign: float, held: Lanes, w: Lanes) -> None:
    """Continues w − held linearly over the nodes that this step frees, and to the next one.

    The explicit half of the step would otherwise see the kink at the old boundary as a source.
    """
    n, freed = u.size, False
    for i in range(n):  # A first look, in a loop that vectorises: most steps free none.
        freed |= is_freed(before, u, bound, sign, i)
    for i in range(2, n - 2 if any_lane(freed) else 0):
        freed = is_freed(before, u, bound, sign, i)
        for way in range(-1, 2 if any_lane(freed) else -1, 2):
            walking, last = retreat(before, u, bound, sign, i, way)
            for k in range(i, last, -way):
                line = held[k - way] + 2.0 * (w[k] - held[k]) - (w[k + way] - held[k + way])
                w[k - way] = select(walking, line, w[k - way])
                walking &= gap(u, bound, sign, k - way) > 0.0


@subroutine
def follow_sweep(
    u: Lanes, floor: Lanes, held: Lanes, factors: Lanes, rhs: Lanes, w: Lanes, mode: int, pin: Lanes
) -> None:
    """Solves the rows of `hold_rows` with the factors of the sweep that gave u.

    `pin` flags the lanes in which that held the far end.
    """
    n = u.size
    start, step, _, _ = direction(n, mode)
    multipliers, inverses, ratios = factors[0], factors[1], factors[2]
    value = w[start] = select(pin, held[start], rhs[start] * inverses[start])
    for k in range(1, n):
        i = np.uint64(start + k * step)
        value = w[i] = multipliers[i] * value + rhs[i] * inverses[i]
    for k in range(n):
        i = np.uint64(start + (n - 1 - k) * step)
        value, touches = w[i] + ratios[i] * value, u[i] <= floor[i]
        if any_lane(touches):
            here, value = np.int64(i), select(touches, held[i], value)
            free = here - step
            if 2 <= k < n - 2 and any_lane(touches & (u[free] > floor[free])):
                is_edge, cells = _edge(u, floor, 1.0, int(here), -step)
                weight = (0.5 - cells) / (0.5 + cells)
                at_edge = (value + weight * (held[free] - w[free])) / (1.0 + weight * ratios[free])
                value = select(is_edge, at_edge, value)
        w[i] = value
