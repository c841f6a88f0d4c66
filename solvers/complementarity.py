"""Compiled solvers for the tridiagonal problem min(M·x - rhs, x - floor) = 0.

Matrices are (3, n) as in `Banded`. `work` is (`WORK_ROWS`, n).
"""

from __future__ import annotations

import numpy as np

from parabolix.operators.compilation import Array, kernel, subroutine
from parabolix.operators.lanes import Lanes, any_lane, generic, select
from parabolix.solvers import twisted

WORK_ROWS = 8
ROUNDING = 2e-15
"""What a row's residual may be, relative to the terms that make it up."""
NEGLIGIBLE = 1e-22
"""The same, relative to the largest value on the grid; it settles ties far out in the tails."""


FROM_HIGH, FAR_END_HELD = 1, 2
"""Flags of a sweep's mode. Linear() with outward drift makes a row that is not monotone: it can
push its own node onto the floor, far from any real exercise. A sweep may hold that node there."""


@subroutine
def _direction(n: int, mode: int) -> tuple[int, int, int, int]:
    """The far end, the step toward the near end, and the bands that point to each."""
    return (0, 1, 0, 2) if mode & FROM_HIGH else (n - 1, -1, 2, 0)


@generic
def is_worth_trying(matrix: Array, floor: Array, mode: int) -> bool:
    start, _, _, near = _direction(floor.size, mode)
    return not mode & FAR_END_HELD or bool(matrix[near, start] > 0 and floor[start] > -np.inf)


@subroutine
def sweep(
    matrix: Lanes, rhs: Lanes, floor: Lanes, x: Lanes, ratios: Lanes, mode: int, held: Lanes
) -> None:
    """`brennan_schwartz` in the direction of `mode`, with the far end `held` in some lanes."""
    n = x.size
    start, step, far, near = _direction(n, mode)
    # Pivots are quotients of successive minors, which keeps division out of the dependent chain.
    minor, previous = select(held, 1.0, matrix[1, start]), 1.0
    coupling = select(held, 0.0, matrix[near, start])
    carried = select(held, floor[start], rhs[start] / minor)
    x[start], ratios[start] = carried, coupling / minor
    for k in range(1, n):
        i = np.uint64(start + k * step)
        outward = matrix[far, i]
        minor, previous = matrix[1, i] * minor - (outward * coupling) * previous, minor
        inverse = previous / minor
        coupling = matrix[near, i]
        carried = -(outward * inverse) * carried + rhs[i] * inverse
        x[i], ratios[i] = carried, coupling * inverse
        if any_lane((abs(minor) < 1e-100) | (abs(minor) > 1e100)):
            minor, previous = 1.0, inverse
    value = 0.0
    for k in range(n):
        i = np.uint64(start + (n - 1 - k) * step)
        value = x[i] - ratios[i] * value
        value = x[i] = select(value < floor[i], floor[i], value)


@generic
def brennan_schwartz(
    matrix: Array, rhs: Array, floor: Array, x: Array, ratios: Array, mode: int
) -> None:
    """Exact if the floor binds on one interval only, which touches the end that `mode` names."""
    sweep(matrix, rhs, floor, x, ratios, mode, mode & FAR_END_HELD > 0)


@subroutine
def _row(
    matrix: Lanes, rhs: Lanes, x: Lanes, i: int, below: int, above: int
) -> tuple[Lanes, Lanes]:
    """A row's residual, and how much of it may be rounding."""
    a, b, c = matrix[0, i] * x[below], matrix[1, i] * x[i], matrix[2, i] * x[above]
    return a + b + c - rhs[i], ROUNDING * (abs(a) + abs(b) + abs(c) + abs(rhs[i]))


@subroutine
def _holds(residual: Lanes, slack: Lanes, gap: Lanes) -> Lanes:
    return (residual >= -slack) & ((residual <= slack) | (gap <= 0.0))


@generic
def is_solution(matrix: Lanes, rhs: Lanes, floor: Lanes, x: Lanes, tiny: Lanes) -> Lanes:
    """Whether x, which is not below the floor, is complementary to within rounding."""
    n = x.size
    residual, slack = _row(matrix, rhs, x, 0, 2, 1)
    right = _holds(residual, slack + tiny, x[0] - floor[0])
    for j in range(n - 2):
        residual, slack = _row(matrix, rhs, x, j + 1, j, j + 2)
        right &= _holds(residual, slack + tiny, x[j + 1] - floor[j + 1])
    residual, slack = _row(matrix, rhs, x, n - 1, n - 2, n - 3)
    return right & _holds(residual, slack + tiny, x[n - 1] - floor[n - 1])


@generic
def policy_iteration(
    matrix: Array, rhs: Array, floor: Array, x: Array, work: Array, tiny: float, release_only: bool
) -> int:
    """Howard's method from the guess x. Gives the solves it took, or 0 if it failed.

    With `release_only` no inner node ever returns to the floor, which is Cryer's method.
    """
    n = x.size
    pinned, system, factors = work[0], work[1:4], work[4:7]
    for i in range(n):
        pinned[i] = 1.0 if x[i] <= floor[i] else 0.0
    for iteration in range(1, n + 3):
        for i in range(n):
            free = 1.0 - pinned[i]
            system[0, i], system[2, i] = free * matrix[0, i], free * matrix[2, i]
            system[1, i] = free * matrix[1, i] + pinned[i]
            x[i] = floor[i] if pinned[i] else rhs[i]
        if not twisted.factor(system, factors):
            return 0
        twisted.solve(factors, x, x)
        changes = 0
        for i in range(n):
            if pinned[i]:
                below, above = i - 1 if i else 2, i + 1 if i < n - 1 else n - 3
                residual, slack = _row(matrix, rhs, x, i, below, above)
                if residual < -slack - tiny:
                    pinned[i], changes = 0.0, changes + 1
            elif x[i] < floor[i] - 8 * ROUNDING * abs(x[i]) - tiny:
                if release_only and 0 < i < n - 1:
                    return 0
                pinned[i], changes = 1.0, changes + 1
        if changes == 0:
            for i in range(n):
                if pinned[i] or x[i] < floor[i]:
                    x[i] = floor[i]
            return iteration
    return 0


@generic
def solve_exactly(
    matrix: Array, rhs: Array, floor: Array, x: Array, work: Array, tiny: float, mode: int
) -> tuple[int, int]:
    """Brennan–Schwartz if its result checks out in some mode, else policy iteration.

    Gives the solves it took (0 if it failed) and the mode to try first next time.
    """
    other, sweeps = work[7], 0
    for change in (0, FAR_END_HELD, FROM_HIGH, FAR_END_HELD | FROM_HIGH):
        if not change or is_worth_trying(matrix, floor, mode ^ change):
            brennan_schwartz(matrix, rhs, floor, other, work[0], mode ^ change)
            sweeps += 1
            exact = is_solution(matrix, rhs, floor, other, tiny)
            # Each sweep is a lower bound, sharp near its own end, so the largest is a close guess.
            for i in range(x.size):
                x[i] = other[i] if exact or not change else max(x[i], other[i])
            if exact:
                return sweeps, mode ^ change
    solves = policy_iteration(matrix, rhs, floor, x, work, tiny, False)
    return (sweeps + solves if solves else 0), mode


@kernel
def front_tracking(
    matrix: Array, rhs: Array, floor: Array, x: Array, ratios: Array, mode: int
) -> None:
    """Han and Wu: move the front in until the node beside it clears the floor, then substitute."""
    n = x.size
    start, step, far, near = _direction(n, mode)
    ratio = carried = 0.0
    for k in range(n):
        i = start + k * step
        if k == 0 and mode & FAR_END_HELD:
            ratios[i] = 0.0
            carried = x[i] = floor[i]
        else:
            pivot = matrix[1, i] - matrix[far, i] * ratio
            ratio = ratios[i] = matrix[near, i] / pivot
            carried = x[i] = (rhs[i] - matrix[far, i] * carried) / pivot
    value, exercising = 0.0, True
    for k in range(n - 1, -1, -1):
        i = start + k * step
        value = x[i] - ratios[i] * value
        exercising = exercising and value <= floor[i] + 8 * ROUNDING * abs(value)
        value = x[i] = floor[i] if exercising else value
