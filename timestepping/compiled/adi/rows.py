"""The loops of the compiled ADI march, eight nodes at a time.

Arrays arrive as places: an address divided by the size of a float, so that adding an index moves
along the array. That lets one kernel run a program over any number of arrays. Each loop is short
enough to stay in the registers of a processor with narrow vectors.

Bands are (lower, diagonal, upper), `gap` apart. Factors are (multiplier, 1 / pivot, upper / pivot),
and their two free slots take care of the third entry of a one-sided first or last row.
"""

from __future__ import annotations

from typing import NamedTuple

from parabolix.jit.addresses import array_at
from parabolix.jit.compilation import subroutine
from parabolix.jit.lanes import any_lane, select
from parabolix.jit.vectors import WIDTH, left_of, load, right_of, store, transpose
from parabolix.solvers.tridiagonal.sweeps import GROWTH_LIMIT, SINGULAR

_LINES_IN_FLIGHT = 4
"""Factoring this many groups of lines in step hides the latency of the division."""


class Columns(NamedTuple):
    low: int
    high: int


class Entries(NamedTuple):
    """One row's bands or factors. Unless they are `wide`, one number stands for all columns."""

    place: int
    gap: int
    wide: bool


@subroutine
def add_multiple(target: int, source: int, weight: float, add: bool, columns: Columns) -> None:
    out, x = array_at(target), array_at(source)
    for q in range(columns.low, columns.high, WIDTH):
        store(out, q, weight * load(x, q) + load(out, q) if add else weight * load(x, q))


@subroutine
def add_three_points(
    target: int,
    sources: tuple[int, int, int],
    bands: Entries,
    weight: float,
    add: bool,
    columns: Columns,
) -> None:
    out, before, here, after = (
        array_at(target),
        array_at(sources[0]),
        array_at(sources[1]),
        array_at(sources[2]),
    )
    lower, diagonal = array_at(bands.place), array_at(bands.place + bands.gap)
    upper = array_at(bands.place + 2 * bands.gap)
    if bands.wide:
        for q in range(columns.low, columns.high, WIDTH):
            value = load(lower, q) * load(before, q) + load(diagonal, q) * load(here, q)
            value += load(upper, q) * load(after, q)
            store(out, q, weight * value + load(out, q) if add else weight * value)
    else:
        a, b, c = weight * lower[0], weight * diagonal[0], weight * upper[0]
        for q in range(columns.low, columns.high, WIDTH):
            value = a * load(before, q) + b * load(here, q) + c * load(after, q)
            store(out, q, value + load(out, q) if add else value)


class NinePoints(NamedTuple):
    """The bands across the rows and along them, and the two factors of a mixed term."""

    across: Entries
    along: Entries
    outer: Entries
    inner: Entries


@subroutine
def add_nine_points(
    target: int,
    sources: tuple[int, int, int],
    bands: NinePoints,
    weights: tuple[float, float],
    add: bool,
    columns: Columns,
) -> None:
    """The weights are of the two axes and of the mixed term. Each node is loaded once."""
    out, before, here, after = (
        array_at(target),
        array_at(sources[0]),
        array_at(sources[1]),
        array_at(sources[2]),
    )
    across, along, outer, inner = bands
    x, y, z, weight = (
        array_at(across.place),
        array_at(along.place),
        array_at(inner.place),
        weights[0],
    )
    a, b = weights[1] * array_at(outer.place)[0], weights[1] * array_at(outer.place + outer.gap)[0]
    c, q = weights[1] * array_at(outer.place + 2 * outer.gap)[0], columns.low - WIDTH
    left = load(here, q)
    left_slope = a * load(before, q) + b * left + c * load(after, q)
    level = load(here, q + WIDTH)
    slope = a * load(before, q + WIDTH) + b * level + c * load(after, q + WIDTH)
    for q in range(columns.low, columns.high, WIDTH):
        k, right = q if across.wide else 0, load(here, q + WIDTH)
        right_slope = a * load(before, q + WIDTH) + b * right + c * load(after, q + WIDTH)
        axes = load(x, k) * load(before, q) + load(x, k + 2 * across.gap) * load(after, q)
        axes += (load(x, k + across.gap) + load(y, q + along.gap)) * level
        axes += load(y, q) * left_of(left, level)
        axes += load(y, q + 2 * along.gap) * right_of(level, right)
        value = load(z, q) * left_of(left_slope, slope) + load(z, q + inner.gap) * slope
        value += load(z, q + 2 * inner.gap) * right_of(slope, right_slope)
        value += weight * axes
        store(out, q, value + load(out, q) if add else value)
        left, level, left_slope, slope = level, right, slope, right_slope


@subroutine
def eliminate(target: int, source: int, other: int, factors: Entries, columns: Columns) -> None:
    out, x, y, multiplier = (
        array_at(target),
        array_at(source),
        array_at(other),
        array_at(factors.place),
    )
    if factors.wide:
        for q in range(columns.low, columns.high, WIDTH):
            store(out, q, load(x, q) - load(multiplier, q) * load(y, q))
    else:
        shared = -multiplier[0]
        for q in range(columns.low, columns.high, WIDTH):
            store(out, q, load(x, q) + shared * load(y, q))


@subroutine
def substitute(target: int, other: int, factors: Entries, columns: Columns) -> None:
    x, y = array_at(target), array_at(other)
    inverse, upper = (
        array_at(factors.place + factors.gap),
        array_at(factors.place + 2 * factors.gap),
    )
    if factors.wide:
        for q in range(columns.low, columns.high, WIDTH):
            store(x, q, load(x, q) * load(inverse, q) - load(upper, q) * load(y, q))
    else:
        a, b = inverse[0], -upper[0]
        for q in range(columns.low, columns.high, WIDTH):
            store(x, q, a * load(x, q) + b * load(y, q))


@subroutine
def solve_rows(target: int, width: int, n: int, factors: Entries, scratch: int) -> None:
    """Solves along eight rows of n nodes at once, in transposed form, and fills their halos."""
    rows, x, line = array_at(target), array_at(scratch), array_at(scratch + WIDTH)
    multiplier, inverse = array_at(factors.place), array_at(factors.place + factors.gap)
    upper, last = array_at(factors.place + 2 * factors.gap), (n - 1) * WIDTH
    for q in range(0, width, WIDTH):
        transpose(rows, q, width, x, q * WIDTH, WIDTH)
    value = load(line, 0)
    for j in range(WIDTH, last + WIDTH, WIDTH):
        value = load(line, j) - load(multiplier, j) * value
        store(line, j, value)
    value = load(line, last - 2 * WIDTH)
    for j in range(last, -1, -WIDTH):
        # In this order the multiply-add takes the product on the chain of dependent operations.
        value = -load(upper, j) * value + load(line, j) * load(inverse, j)
        store(line, j, value)
    store(line, 0, value - load(multiplier, 0) * load(line, 2 * WIDTH))
    store(x, 0, load(line, 2 * WIDTH))
    store(line, last + WIDTH, load(line, last - 2 * WIDTH))
    for q in range(0, width, WIDTH):
        transpose(x, q * WIDTH, WIDTH, rows, q, width)


class ContactUpdate(NamedTuple):
    """The rows of an obstacle. A place of zero means that there is no such row.

    `shortfall` is how far the solution would have fallen below its floor.
    """

    floor: int
    multiplier: int
    shortfall: int


@subroutine
def hold(
    target: int, base: int, contact: ContactUpdate, follows: bool, size: float, columns: Columns
) -> None:
    """Ikonen and Toivanen's update of base + target. A tangent `follows` the solution's contact."""
    x, origin, floor = array_at(target), array_at(base), array_at(contact.floor)
    multiplier, shortfall, rate = (
        array_at(contact.multiplier),
        array_at(contact.shortfall),
        1 / size,
    )
    for q in range(columns.low, columns.high, WIDTH):
        free = load(x, q) + load(origin, q) if base else load(x, q)
        free -= size * load(multiplier, q)
        missing = load(shortfall, q) if follows else load(floor, q) - free
        if contact.shortfall and not follows:
            store(shortfall, q, missing)
        level = select(missing >= 0.0, load(floor, q), free)
        store(multiplier, q, rate * (level - free))
        store(x, q, level - load(origin, q) if base else level)


@subroutine
def factor(target: int, source: int, layout: tuple[int, int, int], scale: float) -> bool:
    """The factors of I - scale·A, for bands (3, *layout). False if some line needs pivoting."""
    lines, n, across = layout
    f, bands, gap, unsafe = array_at(target), array_at(source), lines * n * across, False
    for first in range(0, lines, _LINES_IN_FLIGHT):
        for i in range(n):
            for line in range(first, min(first + _LINES_IN_FLIGHT, lines)):
                start = (line * n + i) * across
                for at in range(start, start + across, WIDTH):
                    lower, upper = -scale * load(bands, at), -scale * load(bands, 2 * gap + at)
                    pivot = 1.0 - scale * load(bands, gap + at)
                    norm = abs(lower) + abs(pivot) + abs(upper)
                    change = fill = 0.0
                    if i == n - 1:
                        fill = upper * load(f, 2 * gap + at - 2 * across)
                        lower -= fill
                    if i > 0:
                        change = lower * load(f, 2 * gap + at - across)
                    if i == 1:
                        fill = lower * load(f, at - across)
                        upper -= fill
                    if i == n - 1:
                        upper *= load(f, gap + at - 2 * across)
                    inverse = 1.0 / (pivot - change)
                    store(f, at, lower * (load(f, gap + at - across) if i else inverse))
                    store(f, gap + at, inverse)
                    store(f, 2 * gap + at, upper * inverse)
                    bounded = abs(change) + abs(fill) <= GROWTH_LIMIT * norm
                    unsafe |= any_lane(~(bounded & (abs(inverse) * norm < SINGULAR)))
    return not unsafe
