"""Many tridiagonal problems above a floor, side by side, so that the sweeps vectorise.

Arrays are (n, `LANES`), and matrices (3, n, `LANES`). Every lane sweeps toward its high end.
"""

from __future__ import annotations

from typing import Any

from parabolix.operators.compilation import Array, kernel
from parabolix.solvers import complementarity
from parabolix.solvers.complementarity import FAR_END_HELD, ROUNDING

LANES = 32


@kernel
def _brennan_schwartz(
    matrix: Array, rhs: Array, floor: Array, x: Array, ratios: Array, modes: Any
) -> None:
    n, lanes = x.shape
    for k in range(lanes):
        held = modes[k] & FAR_END_HELD
        x[0, k] = floor[0, k] if held else rhs[0, k] / matrix[1, 0, k]
        ratios[0, k] = 0.0 if held else matrix[2, 0, k] / matrix[1, 0, k]
    for i in range(1, n):
        lower, diagonal, upper, given = matrix[0, i], matrix[1, i], matrix[2, i], rhs[i]
        last_ratio, ratio, last, value = ratios[i - 1], ratios[i], x[i - 1], x[i]
        for k in range(lanes):
            inverse = 1.0 / (diagonal[k] - lower[k] * last_ratio[k])
            ratio[k], value[k] = upper[k] * inverse, (given[k] - lower[k] * last[k]) * inverse
    for k in range(lanes):
        x[n - 1, k] = max(x[n - 1, k], floor[n - 1, k])
    for i in range(n - 2, -1, -1):
        ratio, last, value, least = ratios[i], x[i + 1], x[i], floor[i]
        for k in range(lanes):
            free = value[k] - ratio[k] * last[k]
            value[k] = least[k] if free < least[k] else free


@kernel
def _count_wrong(
    matrix: Array, rhs: Array, floor: Array, x: Array, tiny: Array, wrong: Array
) -> None:
    n, lanes = x.shape
    wrong[:] = 0.0
    for i in range(n):
        lower, diagonal, upper, given, least = (
            matrix[0, i],
            matrix[1, i],
            matrix[2, i],
            rhs[i],
            floor[i],
        )
        below, here, above = x[i - 1 if i else 2], x[i], x[i + 1 if i < n - 1 else n - 3]
        for k in range(lanes):
            a, b, c = lower[k] * below[k], diagonal[k] * here[k], upper[k] * above[k]
            slack = ROUNDING * (abs(a) + abs(b) + abs(c) + abs(given[k])) + tiny[k]
            wrong[k] += complementarity.is_wrong(a + b + c - given[k], slack, here[k] - least[k])


@kernel
def solve_lanes(
    matrix: Array,
    rhs: Array,
    floor: Array,
    x: Array,
    ratios: Array,
    one: Array,
    tiny: Array,
    modes: Any,
) -> None:
    """As `complementarity.solve_exactly`, which takes over any lane whose sweep proves wrong.

    `one` is its space, (6 + `WORK_ROWS`, n). A lane on which that fails too becomes NaN.
    """
    _brennan_schwartz(matrix, rhs, floor, x, ratios, modes)
    wrong = ratios[0]
    _count_wrong(matrix, rhs, floor, x, tiny, wrong)
    for k in range(x.shape[1]):
        if wrong[k]:
            for i in range(x.shape[0]):
                one[0, i], one[1, i], one[2, i] = matrix[0, i, k], matrix[1, i, k], matrix[2, i, k]
                one[3, i], one[4, i] = rhs[i, k], floor[i, k]
            solves, modes[k] = complementarity.solve_exactly(
                one[:3], one[3], one[4], one[5], one[6:], tiny[k], modes[k]
            )
            for i in range(x.shape[0]):
                x[i, k] = one[5, i] if solves else float("nan")
