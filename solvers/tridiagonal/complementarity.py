"""Compiled solvers for the tridiagonal problem min(M·x - rhs, x - floor) = 0.

Matrices are (3, n) as in `Banded`. `work` is (`WORK_ROWS`, n).
"""

from __future__ import annotations

import numpy as np

from parabolix.jit.callback import NODES_BETWEEN_CHECKS, check_signals
from parabolix.jit.compilation import Array, kernel, routine, subroutine
from parabolix.jit.lanes import Lanes, any_lane, generic, select
from parabolix.operators.tolerances import NOISE
from parabolix.solvers.tridiagonal import twisted

WORK_ROWS = 4
_PIVOTED_NOISE = 4 * NOISE
"""The rounding in a row that is divided by its pivot, relative to its unknown."""
NEGLIGIBLE = 1e-22
"""A residual relative to the largest value on the grid that settles ties far out in the tails."""


FROM_HIGH, FAR_END_HELD = 1, 2
"""Flags of a sweep's mode. Linear() with outward drift makes a row that is not monotone: it can
push its own node onto the floor, far from any real exercise. A sweep may hold that node there."""


@subroutine
def direction(n: int, mode: int) -> tuple[int, int, int, int]:
    """The far end, the step toward the near end, and the bands that point to each."""
    return (0, 1, 0, 2) if mode & FROM_HIGH else (n - 1, -1, 2, 0)


@generic
def is_worth_trying(matrix: Array, floor: Array, mode: int) -> bool:
    start, _, _, near = direction(floor.size, mode)
    return not mode & FAR_END_HELD or bool(matrix[near, start] > 0 and floor[start] > -np.inf)


@subroutine
def _row(
    matrix: Lanes, rhs: Lanes, x: Lanes, i: int, below: int, above: int
) -> tuple[Lanes, Lanes]:
    """A row's residual, and how much of it may be rounding."""
    a, b, c = matrix[0, i] * x[below], matrix[1, i] * x[i], matrix[2, i] * x[above]
    return a + b + c - rhs[i], NOISE * (abs(a) + abs(b) + abs(c) + abs(rhs[i]))


@subroutine
def _holds(residual: Lanes, slack: Lanes, gap: Lanes) -> Lanes:
    return (residual >= -slack) & ((residual <= slack) | (gap <= 0.0))


@subroutine
def _ends_hold(matrix: Lanes, rhs: Lanes, floor: Lanes, x: Lanes, tiny: Lanes) -> Lanes:
    n, right = x.size, True
    for i in range(0, n, n - 1):
        residual, slack = _row(matrix, rhs, x, i, i - 1 if i else 2, n - 3 if i else 1)
        right &= _holds(residual, slack + tiny, x[i] - floor[i])
    return right


@subroutine
def sweep(
    matrix: Lanes,
    bands: Lanes,
    shift: tuple[float, Lanes],
    rhs: Lanes,
    floor: Lanes,
    x: Lanes,
    factors: Lanes,
    mode: int,
    held: Lanes,
    tiny: Lanes,
) -> Lanes:
    """Brennan–Schwartz in the direction of `mode`, with the far end `held` in some lanes.

    The end rows are those of `matrix`, and the others shift[0] − shift[1]·bands. It leaves the
    `factors` (multiplier, 1 / pivot, ratio), and gives whether x is complementary.
    """
    n, (unit, scale) = x.size, shift
    start, step, far, near = direction(n, mode)
    outer, middle, inner, end = bands[far], bands[1], bands[near], n - 1 - start
    multipliers, inverses, ratios = factors[0], factors[1], factors[2]
    # Pivots are quotients of successive minors, which keeps division out of the dependent chain.
    inverse = 1.0 / select(held, 1.0, matrix[1, start])
    minor, previous, coupling = 1.0, inverse, select(held, 0.0, -matrix[near, start])
    carried, right = select(held, floor[start], rhs[start] * inverse), True
    x[start], inverses[start], ratios[start] = carried, inverse, coupling * inverse
    for k in range(1, n - 1):
        i = np.uint64(start + k * step)
        outward = scale * outer[i]
        minor, previous = (unit - scale * middle[i]) * minor - outward * coupling * previous, minor
        inverse, coupling = previous / minor, scale * inner[i]
        carried = outward * inverse * carried + rhs[i] * inverse
        x[i], multipliers[i] = carried, outward * inverse
        inverses[i], ratios[i] = inverse, coupling * inverse
        if any_lane((minor < 1e-100) | (minor > 1e100)):
            minor, previous, right = 1.0, inverse, right & (inverse > 0.0)
    inverse = inverses[end] = 1.0 / (matrix[1, end] + matrix[far, end] * ratios[end - step])
    multipliers[end], ratios[end] = -matrix[far, end] * inverse, 0.0
    x[end] = multipliers[end] * carried + rhs[end] * inverse
    value, lift, k = 0.0, 0.0, 0
    while k < n:
        i = np.uint64(end - k * step)
        free = x[i] + ratios[i] * value
        value = x[i] = select(free < floor[i], floor[i], free)
        if k > 1:
            # That of the row before, over its pivot.
            residual = lift - multipliers[end - (k - 1) * step] * (value - free)
            slack = _PIVOTED_NOISE * abs(value) + tiny
            right &= (residual >= -slack) & ((residual <= slack) | (lift > 0.0))
        lift, k = value - free, k + 1
        # Clear of the floor there is nothing to check, and the dependent chain is shorter.
        for _ in range(0 if any_lane(lift > 0.0) else n - k):
            i = np.uint64(end - k * step)
            free = x[i] + ratios[i] * value
            if any_lane(free < floor[i]):
                break
            value = x[i] = free
            k += 1
    return right & _ends_hold(matrix, rhs, floor, x, tiny)


@kernel
def brennan_schwartz(
    matrix: Array, rhs: Array, floor: Array, x: Array, _: Array, mode: int
) -> None:
    """Exact if the floor binds on one interval only, which touches the end that `mode` names."""
    factors, held = np.empty((3, x.size)), mode & FAR_END_HELD > 0
    sweep(matrix, matrix, (0.0, -1.0), rhs, floor, x, factors, mode, held, 0.0)


@routine
def is_solution(matrix: Array, rhs: Array, floor: Array, x: Array, tiny: float) -> bool:
    """Whether x, which is not below the floor, is complementary to within rounding."""
    n, right = x.size, bool(_ends_hold(matrix, rhs, floor, x, tiny))
    for j in range(n - 2):
        residual, slack = _row(matrix, rhs, x, j + 1, j, j + 2)
        right &= _holds(residual, slack + tiny, x[j + 1] - floor[j + 1])
    return right


@generic
def policy_iteration(
    matrix: Array, rhs: Array, floor: Array, x: Array, work: Array, tiny: float, release_only: bool
) -> int:
    """Howard's method from the guess x. Gives the solves it took, or 0 if it failed.

    With `release_only` no inner node ever returns to the floor, which is Cryer's method.
    """
    n = x.size
    pinned, system = work[0], work[1:4]
    for i in range(n):
        pinned[i] = 1.0 if x[i] <= floor[i] else 0.0
    for iteration in range(1, n + 3):
        if iteration % (2 + NODES_BETWEEN_CHECKS // n) == 0:
            check_signals()
        for i in range(n):
            free = 1.0 - pinned[i]
            system[0, i], system[2, i] = free * matrix[0, i], free * matrix[2, i]
            system[1, i] = free * matrix[1, i] + pinned[i]
            x[i] = floor[i] if pinned[i] else rhs[i]
        if not twisted.factor(system, system):
            return 0
        twisted.solve(system, x, x)
        changes = 0
        for i in range(n):
            if pinned[i]:
                below, above = i - 1 if i else 2, i + 1 if i < n - 1 else n - 3
                residual, slack = _row(matrix, rhs, x, i, below, above)
                if residual < -slack - tiny:
                    pinned[i], changes = 0.0, changes + 1
            elif x[i] < floor[i] - 8 * NOISE * abs(x[i]) - tiny:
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
    other, sweeps = work[3], 0
    for change in (0, FAR_END_HELD, FROM_HIGH, FAR_END_HELD | FROM_HIGH):
        if not change or is_worth_trying(matrix, floor, mode ^ change):
            trial, held = mode ^ change, (mode ^ change) & FAR_END_HELD > 0
            exact = sweep(matrix, matrix, (0.0, -1.0), rhs, floor, other, work, trial, held, tiny)
            sweeps += 1
            # Each sweep is a lower bound, sharp near its own end, so the largest is a close guess.
            for i in range(x.size):
                x[i] = other[i] if exact or not change else max(x[i], other[i])
            if exact:
                return sweeps, trial
    solves = policy_iteration(matrix, rhs, floor, x, work, tiny, False)
    return (sweeps + solves if solves else 0), mode


@kernel
def front_tracking(
    matrix: Array, rhs: Array, floor: Array, x: Array, ratios: Array, mode: int
) -> None:
    """Han and Wu: move the front in until the node beside it clears the floor, then substitute."""
    n = x.size
    start, step, far, near = direction(n, mode)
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
        exercising = exercising and value <= floor[i] + 8 * NOISE * abs(value)
        value = x[i] = floor[i] if exercising else value
