"""The transposes of `lanes.py` and `rows.py`: from weights on rows to a gradient.

There are no layers here: for tangents, nodes continue the grid beyond a transparent end.
"""

from __future__ import annotations

import numpy as np

from parabolix.jit.compilation import Array, subroutine
from parabolix.jit.lanes import Lanes
from parabolix.operators.line.lanes import next_piece
from parabolix.operators.line.layout import (
    AMPLITUDES,
    DRIFT,
    FIRST_SAMPLED,
    FIXED,
    FLAT,
    FREE,
    NEXT_SPACING,
    POSITION,
    REACTION,
    SPACING,
)
from parabolix.operators.tapes.adjoint import Reverse, differentiate, pull, pull_cell_means
from parabolix.operators.tapes.interpreter import TIME, Machine


@subroutine
def pull_sampled(
    machine: Machine,
    reverse: Reverse,
    ends: tuple[int, int],
    nodes: Array,
    knots: Array,
    expression: int,
    t: float,
    share: float,
    given: Array,
    gradient: Array,
) -> None:
    """The transpose of `put`, for the weights `given` on the unknowns."""
    rows, weights, n = machine.rows, reverse.weights[0], nodes.size
    tape, machine.constants[TIME] = FIRST_SAMPLED + 2 * expression, t
    weights[0] = weights[n - 1] = 0.0
    free = weights[int(ends[0] == FIXED) :]
    for i in range(given.size):
        free[i] = share * given[i]
    for side in range(2 if expression == DRIFT else 0):
        i, inward = side * (n - 1), 1 - 2 * side
        if ends[side] == FLAT:
            # The row there holds the residue of a pole, extrapolated from two points.
            for j in range(2):
                rows[0, n + j] = nodes[i] + (j + 1) * 1e-6 * (nodes[i + inward] - nodes[i])
                weights[n + j] = (2 - 3 * j) * (rows[0, n + j] - nodes[i]) * weights[i]
            differentiate(machine, reverse, tape, n, 2)
            pull(machine, reverse, tape, n, 2, gradient)
            weights[i] = 0.0
    pull_cell_means(machine, reverse, tape, nodes, knots, gradient)
    differentiate(machine, reverse, tape, 0, n)
    for side in range(2):
        i, inward, total = side * (n - 1), 1 - 2 * side, 0.0
        for leaf in reverse.leaves[reverse.starts[tape] : reverse.starts[tape + 1]]:
            total += rows[leaf["row"], i]
        if ends[side] == FREE and total != total:
            step = abs(nodes[i + inward] - nodes[i])
            rows[0, i] += inward * max(1e-60 * step, 2 * np.spacing(abs(nodes[i])))
            differentiate(machine, reverse, tape, i, 1)
    pull(machine, reverse, tape, 0, n, gradient)


@subroutine
def pull_over_time(
    machine: Machine,
    reverse: Reverse,
    tape: int,
    nodes: Array,
    times: Array,
    knots: Array,
    has_means: bool,
    given: Array,
    gradient: Array,
) -> None:
    """The transpose of `run_over_time`, for the weights `given` by time and output."""
    rows, constants, weights, count = machine.rows, machine.constants, reverse.weights, 0
    if tape != AMPLITUDES:
        i, inward = (nodes.size - 1, -1) if tape - 1 else (0, 1)
        constants[POSITION], constants[SPACING] = nodes[i], abs(nodes[i + inward] - nodes[i])
        constants[NEXT_SPACING] = abs(nodes[i + 2 * inward] - nodes[i + inward])
    for k in range(len(times)):
        if not (has_means and tape == AMPLITUDES):
            for at_end in range(2):
                rows[0, count] = times[k, at_end]
                for output in range(4):
                    weights[output, count] = given[2 * k + at_end, output]
                count += 1
            continue
        low, high = min(times[k, 0], times[k, 1]), max(times[k, 0], times[k, 1])
        start, is_first = low, True
        while is_first or start < high:
            end, share = next_piece(knots, start, low, high)
            rows[0, count] = (start + end) / 2
            for output in range(4):
                weights[output, count] = share * (given[2 * k, output] + given[2 * k + 1, output])
            start, is_first, count = end, False, count + 1
    differentiate(machine, reverse, tape, 0, count)
    pull(machine, reverse, tape, 0, count, gradient)


@subroutine
def weigh_coefficient(
    expression: int, stencils: Lanes, weights: Lanes, state: Lanes, size: Lanes, out: Lanes
) -> None:
    """The weights on a coefficient, from `weights` on the rows' product with a state.

    The source counts `size` times.
    """
    if expression < REACTION:
        # The stencils `SECOND` and `FIRST` are numbered as their coefficients are.
        lower, middle, upper = (
            stencils[expression, 0],
            stencils[expression, 1],
            stencils[expression, 2],
        )
        for i in range(out.size):
            out[i] = weights[i] * (
                lower[i] * state[i] + middle[i] * state[i + 1] + upper[i] * state[i + 2]
            )
    elif expression == REACTION:
        for i in range(out.size):
            out[i] = weights[i] * state[i + 1]
    else:
        for i in range(out.size):
            out[i] = weights[i] * size


@subroutine
def dot(a: Lanes, b: Lanes) -> Lanes:
    """In four sums, since a single one would wait for each addition."""
    first = second = third = fourth = 0.0
    for j in range(a.size // 4):
        i = np.uint64(4 * j)
        first += a[i] * b[i]
        second += a[i + np.uint64(1)] * b[i + np.uint64(1)]
        third += a[i + np.uint64(2)] * b[i + np.uint64(2)]
        fourth += a[i + np.uint64(3)] * b[i + np.uint64(3)]
    for k in range(a.size - a.size % 4, a.size):
        first += a[k] * b[k]
    return (first + second) + (third + fourth)
