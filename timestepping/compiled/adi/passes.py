"""Runs the program of an ADI step, for step after step, on a grid of any dimension.

A plane is the grid as rows along its last axis, each padded to `width` numbers, with a margin row
at each end. Columns 0 and n + 1 are halos: they repeat nodes 2 and n - 3, which the third entries
of one-sided rows refer to.

A program is a list of passes, and a pass a list of operations. A pass takes a row through all its
operations while that row is in the cache. Each operation has a weight for each step, and is
skipped where that is zero.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba import prange
from numpy.typing import NDArray

from parabolix.jit.compilation import Array, kernel, subroutine, threaded_kernel
from parabolix.jit.vectors import WIDTH
from parabolix.timestepping.compiled.adi import rows
from parabolix.timestepping.compiled.adi.rows import Columns, ContactUpdate, Entries, NinePoints

Record = Any
"""An entry of a structured array, with the fields of the NamedTuple that it was made from."""

MATRICES, DOWN, UP, GROUPS = range(4)
"""Passes: over bands, over the rows in order and in reverse, and over whole rows by eights."""

MULTIPLE, BANDED, PRODUCT, COMMUTED, ELIMINATE, SUBSTITUTE, SOLVE, HOLD, FOLLOW, FACTOR = range(10)
"""Operations. The first four add a weighted term to their target; see `PassOperation`."""
NINE_POINTS, OPERAND = -1, -2
"""A COMMUTED term and the BANDED ones of its two axes at once. Those follow it as OPERANDs."""

SCRATCH_ROWS = WIDTH + 2
"""For each thread: a group of rows, between margins."""


class LineBands(NamedTuple):
    """Bands or factors (3, lines, n, across), with n running along their axis.

    `neighbours` and `owner` are columns of the table of rows: the first of the two that say how
    many rows away the neighbours lie, or -1 along the last axis; and the one that gives the row of
    the bands, in which a row has `length` numbers.
    """

    place: int
    lines: int
    n: int
    across: int
    length: int
    wide: int
    neighbours: int
    owner: int


class PassOperation(NamedTuple):
    """`target` and `source` are places, and `outer` and `inner` number the stencils.

    A PRODUCT is outer·inner; it is COMMUTED if inner·outer is the same, and inner is along the
    rows. The first term of a sum `starts` it: the first with a weight overwrites the target.
    """

    kind: int
    target: int
    source: int = 0
    outer: int = 0
    inner: int = 0
    starts: int = 0
    floor: int = 0
    multiplier: int = 0
    shortfall: int = 0


class Pass(NamedTuple):
    kind: int
    first: int
    last: int


class Span(NamedTuple):
    start: int
    stop: int
    step: int


class PassCode(NamedTuple):
    """A program in arrays. `weights` is (steps, operations), and `scratch` a place."""

    passes: NDArray[np.void]
    operations: NDArray[np.void]
    stencils: NDArray[np.void]
    weights: Array
    table: NDArray[np.int64]
    width: int
    scratch: int
    shares: int
    stopped: NDArray[np.int64]
    """One entry, which receives the step whose matrix needs pivoting."""


@subroutine
def _entries(stencil: Record, owner: int) -> Entries:
    gap = stencil.lines * stencil.n * stencil.across
    return Entries(stencil.place + owner * stencil.length, gap, stencil.wide != 0)


@subroutine
def _points(stencil: Record, table: Any, row: int, here: int, width: int) -> tuple[int, int, int]:
    if stencil.neighbours < 0:
        return here - 1, here, here + 1
    before, after = table[row, stencil.neighbours], table[row, stencil.neighbours + 1]
    return here + before * width, here, here + after * width


@subroutine
def _over_rows(
    code: PassCode, current: Record, weights: Array, span: Span, columns: Columns, scratch: int
) -> None:
    table, width, add = code.table, code.width, True
    for row in range(span.start, span.stop, span.step):
        offset = row * width
        for k in range(current.first, current.last):
            operation, weight = code.operations[k], weights[k]
            add &= not operation.starts
            if weight == 0 or operation.kind == SOLVE or operation.kind == OPERAND:
                continue
            kind, target = operation.kind, operation.target + offset
            source = operation.source + offset
            if kind == MULTIPLE:
                rows.add_multiple(target, source, weight, add, columns)
            elif kind == NINE_POINTS:
                across = code.stencils[code.operations[k + 1].outer]
                along = code.stencils[code.operations[k + 2].outer]
                outer = code.stencils[operation.outer]
                bands = NinePoints(
                    _entries(across, table[row, across.owner]),
                    _entries(along, table[row, along.owner]),
                    _entries(outer, table[row, outer.owner]),
                    _entries(code.stencils[operation.inner], 0),
                )
                points = _points(outer, table, row, source, width)
                rows.add_nine_points(target, points, bands, (weights[k + 1], weight), add, columns)
            elif kind >= HOLD:
                contact = ContactUpdate(
                    operation.floor + offset,
                    operation.multiplier + offset,
                    operation.shortfall + offset if operation.shortfall else 0,
                )
                base = source if operation.source else 0
                rows.hold(target, base, contact, kind == FOLLOW, weight, columns)
            else:
                outer, inner = code.stencils[operation.outer], code.stencils[operation.inner]
                entries = _entries(outer, table[row, outer.owner])
                points = _points(outer, table, row, source, width)
                before, _, after = _points(outer, table, row, target, width)
                is_first = before > target
                if kind == ELIMINATE and is_first:
                    rows.add_multiple(target, source, 1.0, False, columns)
                elif kind == ELIMINATE:
                    rows.eliminate(target, source, before, entries, columns)
                elif kind == SUBSTITUTE:
                    rows.substitute(target, after, entries, columns)
                    if is_first:
                        rows.eliminate(target, target, before, entries, columns)
                else:
                    if kind == COMMUTED:
                        wider = Columns(
                            max(columns.low - WIDTH, 0), min(columns.high + WIDTH, width)
                        )
                        rows.add_three_points(scratch, points, entries, 1.0, False, wider)
                        entries, points = _entries(inner, 0), (scratch - 1, scratch, scratch + 1)
                    elif kind == PRODUCT:
                        for j in range(3):
                            near = row if j == 1 else row + table[row, outer.neighbours + j // 2]
                            around = _points(inner, table, near, points[j], width)
                            slope = _entries(inner, table[near, inner.owner])
                            rows.add_three_points(
                                scratch + j * width, around, slope, 1.0, False, columns
                            )
                        points = (scratch, scratch + width, scratch + 2 * width)
                    rows.add_three_points(target, points, entries, weight, add, columns)
            add = True


@subroutine
def _over_matrices(code: PassCode, current: Record, weights: Array) -> bool:
    """Blends and factors bands. False if some line needs pivoting."""
    add = safe = True
    for k in range(current.first, current.last):
        operation, weight = code.operations[k], weights[k]
        add &= not operation.starts
        if weight != 0:
            stencil = code.stencils[operation.outer]
            if operation.kind == FACTOR:
                layout = (stencil.lines, stencil.n, stencil.across)
                safe &= rows.factor(operation.target, operation.source, layout, weight)
            else:
                whole = Columns(0, 3 * stencil.lines * stencil.n * stencil.across)
                rows.add_multiple(operation.target, operation.source, weight, add, whole)
            add = True
    return safe


@subroutine
def _share_of_pass(code: PassCode, item: int, share: int, shares: int) -> None:
    """A GROUPS pass begins with its SOLVE. Threads share it by rows, and the others by columns."""
    step, count, width = item // len(code.passes), len(code.table), code.width
    current, weights = code.passes[item % len(code.passes)], code.weights[step]
    scratch = code.scratch + share * SCRATCH_ROWS * width
    if current.kind == MATRICES:
        if share == 0 and not _over_matrices(code, current, weights):
            code.stopped[0] = step
        return
    idle = True
    for k in range(current.first, current.last):
        idle &= weights[k] == 0
    if idle:
        return
    if current.kind != GROUPS:
        vectors = width // WIDTH
        low, high = vectors * share // shares, vectors * (share + 1) // shares
        span = Span(0, count, 1) if current.kind == DOWN else Span(count - 1, -1, -1)
        _over_rows(code, current, weights, span, Columns(low * WIDTH, high * WIDTH), scratch)
        return
    groups, solve = -(-count // WIDTH), code.operations[current.first]
    factors = code.stencils[solve.outer]
    for group in range(groups * share // shares, groups * (share + 1) // shares):
        first = group * WIDTH
        if weights[current.first]:
            entries = _entries(factors, group if factors.lines > 1 else 0)
            rows.solve_rows(solve.target + first * width, width, factors.n, entries, scratch)
        span = Span(first, min(first + WIDTH, count), 1)
        _over_rows(code, current, weights, span, Columns(0, width), scratch)


@kernel
def run_passes(_: int, items: int, first: int, code: PassCode) -> None:
    """So many passes from `first` on, which counts on through the steps."""
    for item in range(first, first + items):
        if code.stopped[0] < 0:
            _share_of_pass(code, item, 0, 1)


@threaded_kernel
def run_passes_threaded(threads: int, items: int, first: int, code: PassCode) -> None:
    shares = min(threads, code.shares)
    for item in range(first, first + items):
        if code.stopped[0] < 0:
            for share in prange(shares):
                _share_of_pass(code, item, int(np.int64(share)), shares)
