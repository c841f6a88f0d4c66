"""`Table`: tabulated data, which compiled code can look up."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from parabolix.errors import ProblemError
from parabolix.jit.compilation import Array, kernel, subroutine

Kind = Literal["step", "linear", "cubic"]
_KINDS: tuple[Kind, ...] = get_args(Kind)
_STEP, _LINEAR, _CUBIC = range(3)

MOST_AXES = 8
SCRATCH_SIZE = 8 * MOST_AXES
"""For each axis a look-up keeps its cell, the first entry that it reads, their count, the last
argument, and four weights."""
_CELL, _FIRST, _COUNT, _ARGUMENT, _WEIGHTS = range(5)
ORDER_BITS = 3
"""The orders of a derivative are packed in one integer, with so many bits for each axis."""

_SHARP_CHANGE = 0.05
"""A knot is sharp if the values change by this share of their size on one side of it."""
_MOST_SHARP = 32
_NOTICEABLE = 1e-9


class Table:
    """Tabulated data, to stand wherever a Python function may. Immutable and callable.

    The solver knows its knots, and looks it up in compiled code. It is flat beyond its ends.

    Args:
        knots: Increasing numbers; or, for several arguments, a tuple with those of each.
        values: One for each knot. `values[i, j]` belongs to `knots[0][i]` and `knots[1][j]`.
        kind: "step" (a value holds up to and at its knot), "linear" or "cubic" (the not-a-knot
            spline); or a tuple with one for each argument.
    """

    def __init__(
        self,
        knots: ArrayLike | Sequence[ArrayLike],
        values: ArrayLike,
        kind: Kind | Sequence[Kind] = "linear",
    ) -> None:
        self._axes = _read_axes(knots)
        self._values = _read_values(values, self._axes)
        self._kinds = _read_kinds(kind, len(self._axes))
        self._packed = _pack(self._axes, self._values, self._kinds)

    @property
    def knots(self) -> Array | tuple[Array, ...]:
        """An array, or for several arguments a tuple of them."""
        return self._axes if len(self._axes) > 1 else self._axes[0]

    @property
    def values(self) -> Array:
        """The values at the knots."""
        return self._values

    @property
    def kind(self) -> Kind | tuple[Kind, ...]:
        """A name, or for several arguments a tuple of them."""
        return self._kinds if len(self._kinds) > 1 else self._kinds[0]

    def __call__(self, *arguments: ArrayLike) -> Array:
        """The values at these points; the arguments broadcast."""
        return derivative_of(self, [0] * len(arguments), arguments)

    def __reduce__(self) -> tuple[type[Table], tuple[object, ...]]:
        return Table, (self._axes, self._values, self._kinds)

    def __repr__(self) -> str:
        axes = (
            f"{x.size} {kind} knots in [{x[0]:g}, {x[-1]:g}]"
            for x, kind in zip(self._axes, self._kinds, strict=True)
        )
        return f"<Table on {' × '.join(axes)}>"


def _numbers(given: object, name: str) -> Array:
    try:
        array = np.asarray(given)
        if array.dtype.kind not in "biufO":
            raise TypeError
        array = np.array(array, dtype=float)
        array[given.mask if isinstance(given, np.ma.MaskedArray) else False] = np.nan
    except (TypeError, ValueError):
        raise ProblemError(
            f"The {name} of a Table must be an array of real numbers; got {given!r}."
        ) from None
    if not np.isfinite(array).all():
        index = tuple(np.argwhere(~np.isfinite(array))[0].tolist())
        raise ProblemError(
            f"The {name} of a Table must be finite, but {name}{list(index)} is {array[index]}."
        )
    array.flags.writeable = False
    return array


def _read_axes(knots: object) -> tuple[Array, ...]:
    named = {"knots": knots}
    if isinstance(knots, tuple | list) and knots and all(map(np.iterable, knots)):
        named = {f"knots[{k}]": axis for k, axis in enumerate(knots)}
    if len(named) > MOST_AXES:
        raise ProblemError(f"A Table takes at most {MOST_AXES} arguments; knots has {len(named)}.")
    axes = tuple(_numbers(given, name) for name, given in named.items())
    for name, x in zip(named, axes, strict=True):
        if x.ndim != 1 or not x.size:
            raise ProblemError(
                f"The {name} of a Table must be a flat array of at least one number; its shape is "
                f"{x.shape}. For several arguments give a tuple of such arrays."
            )
        for k in np.flatnonzero(x[1:] <= x[:-1]).tolist():
            fault = "repeats" if x[k + 1] == x[k] else "is below"
            raise ProblemError(
                f"The knots of a Table must increase, but {name}[{k + 1}] = {x[k + 1]:g} {fault} "
                f"{name}[{k}] = {x[k]:g}."
            )
    return axes


def _read_values(values: object, axes: Sequence[Array]) -> Array:
    array, shape = _numbers(values, "values"), tuple(x.size for x in axes)
    if array.shape != shape:
        hint = " Transpose them." if array.shape == shape[::-1] else ""
        raise ProblemError(
            f"The values of a Table must have the shape of its knots, {shape}; they have "
            f"{array.shape}.{hint}"
        )
    return array


def _read_kinds(kind: Kind | Sequence[Kind], count: int) -> tuple[Kind, ...]:
    several = isinstance(kind, tuple | list)
    kinds: tuple[Any, ...] = tuple(kind) if isinstance(kind, tuple | list) else (kind,) * count
    if len(kinds) != count:
        raise ProblemError(
            f"The kind of a Table must be one name, or one for each of its {count} arguments; got "
            f"{kind!r}."
        )
    for k, name in enumerate(kinds):
        if not (isinstance(name, str) and name in _KINDS):
            raise ProblemError(
                f"The kind{f'[{k}]' * several} of a Table is {name!r}. Known: {', '.join(_KINDS)}."
            )
    return kinds


def _pack(axes: Sequence[Array], values: Array, kinds: Sequence[Kind]) -> Array:
    """The number of axes; each one's kind and length; each one's knots; the entries.

    Along a cubic axis the spline's slope follows each value.
    """
    header = [len(axes)]
    for k, (x, kind) in enumerate(zip(axes, kinds, strict=True)):
        code = _KINDS.index(kind) if x.size > 1 else _STEP
        header += [code, x.size]
        if code == _CUBIC:
            from scipy.interpolate import CubicSpline  # Slow to import.

            pairs = np.stack((values, CubicSpline(x, values, axis=k)(x, 1)), axis=k + 1)
            values = pairs.reshape(*values.shape[:k], -1, *values.shape[k + 1 :])
    return np.concatenate((header, *axes, values.ravel()))


def packed(table: Table) -> Array:
    """The table as `look_up` reads it."""
    return table._packed


def axes_of(table: Table) -> list[tuple[Array, Kind]]:
    return list(zip(table._axes, table._kinds, strict=True))


def sharp_knots(table: Table, axis: int) -> Array:
    """The few knots along an axis at which the table changes most, where that is much."""
    knots, lines = table._axes[axis], table._values.swapaxes(0, axis)
    lines = lines.reshape(knots.size, -1)
    changes = np.zeros(knots.size)
    changes[:-1] = np.abs(lines[1:] - lines[:-1]).max(axis=1)
    if table._kinds[axis] != "step":
        changes[1:] = np.maximum(changes[1:], changes[:-1])
    largest = np.argsort(-changes, kind="stable")[:_MOST_SHARP]
    return knots.take(np.sort(largest[changes[largest] > _SHARP_CHANGE * np.abs(lines).max()]))


def swings(table: Table, axis: int) -> Array:
    """For each turn along an axis, the knots where the rise before it starts and the fall ends."""
    knots, lines = table._axes[axis], np.moveaxis(table._values, axis, -1)
    changes = np.diff(lines).reshape(-1, max(knots.size - 1, 1))
    line, cell = np.nonzero(np.abs(changes) > _NOTICEABLE * np.abs(lines).max())
    signs = np.sign(changes[line, cell])
    starts = np.flatnonzero(np.diff(signs + 3 * line, prepend=-2))
    ends = np.append(starts[1:], signs.size) - 1
    turns = np.flatnonzero(line[starts[1:]] == line[starts[:-1]])
    return knots.take([cell[starts[turns]], cell[ends[turns + 1]] + 1])


def pack_orders(orders: Sequence[int]) -> int:
    """Beyond the third, every derivative of a table is zero."""
    return sum(min(order, 2**ORDER_BITS - 1) << ORDER_BITS * k for k, order in enumerate(orders))


def derivative_of(table: Table, orders: Sequence[int], arguments: Sequence[ArrayLike]) -> Array:
    if len(arguments) != len(table._axes):
        raise ProblemError(f"{table!r} takes {len(table._axes)} arguments; got {len(arguments)}.")
    shape = np.broadcast(*arguments).shape
    rows = np.empty((len(arguments) + 1, *shape))
    for k, argument in enumerate(arguments):
        rows[k] = argument
    _look_up_rows(table._packed, pack_orders(orders), rows.reshape(len(rows), -1))
    result: Array = rows[-1]
    return result


@kernel
def _look_up_rows(table: Array, orders: int, rows: Array) -> None:
    look_up(table, orders, rows, 0, len(rows) - 1, rows.shape[1], np.empty(SCRATCH_SIZE))


@subroutine
def cell_of(nodes: Array, x: float, guess: int) -> int:
    """The k with nodes[k] < x ≤ nodes[k + 1], or the nearest cell; quick if near the guess."""
    low, high = 0, nodes.size - 1
    if nodes[guess] < x:
        if x <= nodes[guess + 1]:
            return guess
        if guess + 2 <= high and x <= nodes[guess + 2]:
            return guess + 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if nodes[middle] < x else (low, middle)
    return low


@subroutine
def _weigh(knots: Array, kind: int, order: int, x: float, axis: Array) -> None:
    """Fills one axis's part of the scratch for the argument x."""
    last = knots.size - 1
    cell = cell_of(knots, x, int(axis[_CELL])) if last else 0
    axis[_CELL], axis[_ARGUMENT] = cell, x
    if kind == _STEP or not knots[0] <= x <= knots[last]:
        knot = min(cell + 1, last) if x > knots[0] else 0
        axis[_FIRST], axis[_COUNT] = (2 * knot if kind == _CUBIC else knot), 1
        axis[_WEIGHTS] = np.nan if np.isnan(x) else 0.0 if order else 1.0
        return
    width = knots[cell + 1] - knots[cell]
    s = (x - knots[cell]) / width
    # The derivatives of s, s² and s³ by x.
    first = square = cube = 0.0
    if order == 0:
        first, square, cube = s, s * s, s * s * s
    elif order == 1:
        first, square, cube = 1 / width, 2 * s / width, 3 * s * s / width
    elif order == 2:
        square, cube = 2 / (width * width), 6 * s / (width * width)
    elif order == 3:
        cube = 6 / (width * width * width)
    one = 0.0 if order else 1.0
    if kind == _LINEAR:
        axis[_FIRST], axis[_COUNT] = cell, 2
        axis[_WEIGHTS], axis[_WEIGHTS + 1] = one - first, first
    else:
        rise = 3 * square - 2 * cube
        axis[_FIRST], axis[_COUNT] = 2 * cell, 4
        axis[_WEIGHTS], axis[_WEIGHTS + 1] = one - rise, width * (first - 2 * square + cube)
        axis[_WEIGHTS + 2], axis[_WEIGHTS + 3] = rise, width * (cube - square)


@subroutine
def look_up(
    table: Array, orders: int, rows: Array, source: int, target: int, count: int, scratch: Array
) -> None:
    """The arguments are the first `count` numbers of the rows from `source` on."""
    axes = int(table[0])
    for k in range(axes):
        scratch[8 * k + _CELL], scratch[8 * k + _ARGUMENT] = 0, np.nan
    for p in range(count):
        start, lines = 1 + 2 * axes, 1
        for k in range(axes):
            size, x = int(table[2 + 2 * k]), rows[source + k, p]
            if x != scratch[8 * k + _ARGUMENT]:
                order = (orders >> ORDER_BITS * k) & (2**ORDER_BITS - 1)
                _weigh(
                    table[start : start + size], int(table[1 + 2 * k]), order, x, scratch[8 * k :]
                )
            start += size
            lines *= int(scratch[8 * k + _COUNT])
        total = 0.0
        for line in range(lines):
            weight, at, rest = 1.0, 0, line
            for k in range(axes):
                # Counts are 1, 2 or 4, so a mask and a shift stand in for a division.
                entries = int(scratch[8 * k + _COUNT])
                j, rest = rest & (entries - 1), rest >> (entries >> 1)
                length = int(table[2 + 2 * k]) * (2 if table[1 + 2 * k] == _CUBIC else 1)
                weight *= scratch[8 * k + _WEIGHTS + j]
                at = at * length + int(scratch[8 * k + _FIRST]) + j
            total += weight * table[start + at]
        rows[target, p] = total
