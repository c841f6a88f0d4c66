"""Pulls weights on a tape's outputs back to parameters, to tables' entries and to the unknown.

Each tape has a second one that gives its partial derivatives. A leaf says what one of them is by.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from parabolix.jit.compilation import Array, Integers, routine, subroutine
from parabolix.operators.interpolation import spread_on_line
from parabolix.operators.table_adjoint import scatter
from parabolix.operators.tapes.interpreter import OUTPUTS, Machine, evaluate
from parabolix.operators.tapes.sampling import (
    AROUND,
    GAUSS_POINTS,
    GAUSS_WEIGHTS,
    SPARE_COLUMNS,
    bends,
    cell_around,
    find_cuts,
    is_rough,
)

BY_PARAMETER, BY_TABLE, BY_UNKNOWN = range(3)
LEAF = np.dtype(
    [(name, np.int64) for name in ("kind", "output", "row", "index", "orders", "mean", "skip")]
)
"""The derivative of an `output` lies in a `row` of the machine, and a call's arguments in the next.

`index` is that of the parameter or of the function. `skip` is scratch.
"""
LIKE_OUTPUT, IF_ROUGH, AT_KNOTS = 1, 2, 4
"""Flags for where a leaf takes its `mean` over a cell: where the output does, where it is rough
itself, or at a knot. A flat table has no kinks, but any change of an entry would make them."""


class Reverse(NamedTuple):
    """What the reverse sweep needs besides the machine. One thread may use it at a time."""

    leaves: NDArray[np.void]
    starts: Integers
    """Where each tape's leaves start. The tape of its partials is `starts.size - 1` further on."""
    parameters: int
    """The number of parameters.

    A gradient holds them, and then is laid out like `Machine.tables`.
    """
    weights: Array
    """By output and column of the machine."""
    unknown: Array
    """The weights gathered on the unknown's values at the nodes."""


@subroutine
def has_leaves(reverse: Reverse, tape: int) -> bool:
    return bool(reverse.starts[tape + 1] > reverse.starts[tape])


@subroutine
def differentiate(machine: Machine, reverse: Reverse, tape: int, first: int, count: int) -> None:
    """Evaluates the tape's partial derivatives on so many columns, from `first` on."""
    evaluate(machine, tape + reverse.starts.size - 1, first, count)


@subroutine
def pull(
    machine: Machine, reverse: Reverse, tape: int, first: int, count: int, gradient: Array
) -> None:
    """Adds the weighted partials in these columns to the gradient, and spoils them."""
    rows, nodes = machine.rows, machine.fields[0]
    for leaf in reverse.leaves[reverse.starts[tape] : reverse.starts[tape + 1]]:
        if leaf["skip"]:
            continue
        row, weights = rows[leaf["row"]][first:], reverse.weights[leaf["output"]][first:]
        for p in range(count):
            # Where nothing is read, as at a fixed end, a partial need not be finite.
            row[p] = row[p] * weights[p] if weights[p] != 0 else 0.0
        if leaf["kind"] == BY_PARAMETER:
            total = 0.0
            for p in range(count):
                total += row[p]
            gradient[leaf["index"]] += total
        elif leaf["kind"] == BY_TABLE:
            start = int(machine.tables[leaf["index"]])
            table, out = machine.tables[start:], gradient[reverse.parameters + start :]
            scatter(table, leaf["orders"], rows, leaf["row"], first, count, machine.scratch, out)
        else:
            points, limits, cell = rows[leaf["row"] + 1][first:], (nodes[0], nodes[-1]), 0
            order, scratch, out = leaf["orders"], machine.scratch, reverse.unknown
            for p in range(count):
                if row[p] != 0:
                    x = points[p]
                    cell = spread_on_line(nodes, row[p], x, order, 4, limits, cell, scratch, out)


@subroutine
def pull_cell_means(
    machine: Machine, reverse: Reverse, tape: int, nodes: Array, knots: Array, gradient: Array
) -> None:
    """The transpose of the averaging in `sample`, for weights on the nodes.

    It clears those of the cells that it has served, and leaves the nodes in the first row.
    """
    rows, n, weights = machine.rows, nodes.size, reverse.weights[0]
    leaves = reverse.leaves[reverse.starts[tape] : reverse.starts[tape + 1]]
    for i in range(n):
        rows[0, i] = nodes[i]
    evaluate(machine, tape, 0, n if machine.tapes[tape, OUTPUTS] > 1 else 0)
    cuts, count = rows[len(rows) - 1], find_cuts(machine, tape, nodes, knots)
    i = k = 0
    while k < count:
        i, low, high = cell_around(nodes, cuts[k], i)
        if not high > low:
            break
        if k + 1 == count or cuts[k + 1] >= high:
            flags = LIKE_OUTPUT * is_rough(machine, tape, cuts[k], high - low, n)
            for knot in knots:
                flags |= AT_KNOTS * (knot == cuts[k])
            for g in range(SPARE_COLUMNS):
                rows[0, n + g] = cuts[k] + AROUND[g] * (high - low)
            differentiate(machine, reverse, tape, n, SPARE_COLUMNS)
            for leaf in leaves:
                leaf["skip"] = leaf["mean"] & (flags + IF_ROUGH * bends(rows[leaf["row"]], n)) == 0
        start = low
        while start < high:
            end, k = (cuts[k], k + 1) if k < count and cuts[k] < high else (high, k)
            for g in range(SPARE_COLUMNS):
                rows[0, n + g] = start + GAUSS_POINTS[g] * (end - start)
                weights[n + g] = weights[i] * GAUSS_WEIGHTS[g] * (end - start) / (high - low)
            differentiate(machine, reverse, tape, n, SPARE_COLUMNS)
            pull(machine, reverse, tape, n, SPARE_COLUMNS, gradient)
            start = end
        for leaf in leaves:
            leaf["skip"] = not leaf["skip"]
        differentiate(machine, reverse, tape, i, 1)
        pull(machine, reverse, tape, i, 1, gradient)
        weights[i] = 0.0
        for leaf in leaves:
            leaf["skip"] = False


@routine
def find_averaged(machine: Machine, nodes: Array, knots: Array, out: NDArray[np.bool_]) -> int:
    """Flags the cells that `sample` averages for the first tape. Gives what `find_cuts` does."""
    rows, n, i = machine.rows, nodes.size, 0
    for j in range(n):
        rows[0, j] = nodes[j]
    evaluate(machine, 0, 0, n)
    cuts, count = rows[len(rows) - 1], find_cuts(machine, 0, nodes, knots)
    for k in range(count):
        i, low, high = cell_around(nodes, cuts[k], i)
        is_alone = k + 1 == count or cuts[k + 1] >= high
        out[i] |= not is_alone or is_rough(machine, 0, cuts[k], high - low, n)
    return count
