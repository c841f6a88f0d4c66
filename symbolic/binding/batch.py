"""Many sets of parameter values for one problem. A single solve has one member."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from parabolix.errors import ProblemError, SolverError
from parabolix.jit.compilation import Array, Integers
from parabolix.operators.table import packed
from parabolix.symbolic.binding.knots import table_of
from parabolix.symbolic.codegen.formulas import Values, formula

Rows = Integers | Sequence[int]
_NO_TABLES, _FIRST = np.zeros(0), np.zeros(1, np.int64)


def name_member(error: ProblemError | SolverError, place: int) -> None:
    if error.member is None:
        error.member, error.args = place, (f"Member {place} of the batch: {error}",)


class naming:
    """A context that makes an error say which member of a batch it belongs to, if that is known."""

    def __init__(self, place: int | None) -> None:
        self._place = place

    def __enter__(self) -> None:
        pass

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if self._place is not None and isinstance(error, ProblemError | SolverError):
            name_member(error, self._place)


def groups(keys: Integers) -> list[Integers]:
    """The rows that share each key; a key is all that an array holds along its other axes."""
    if len(keys) == 1:
        return [_FIRST]
    keys = keys.reshape(len(keys), -1)
    order = np.lexsort(keys.T)
    changes = np.flatnonzero((keys[order[1:]] != keys[order[:-1]]).any(axis=1))
    return np.split(order, changes + 1)


def padded(rows: Sequence[Sequence[float]]) -> Array:
    """Lists of different lengths as one array, filled up with NaN."""
    array = np.full((len(rows), max(map(len, rows))), np.nan)
    for target, row in zip(array, rows, strict=True):
        target[: len(row)] = row
    return array


class ParameterBatch:
    """`numbers` has a row for each member and a column for each of `names`.

    All members share the `functions`. `places` are their indices in the user's batch, if any.
    """

    def __init__(
        self,
        names: tuple[str, ...],
        numbers: Array,
        functions: Mapping[str, Any],
        places: Integers | None = None,
    ) -> None:
        self.names, self.numbers, self.functions, self.places = names, numbers, functions, places
        self.count = len(numbers)
        self._tables = [table_of(functions, name) for name in functions]
        self.has_python_functions = None in self._tables
        self._breaks = self._count_breaks() if self.has_python_functions else 0
        self.has_tables = any(self._tables) or self._breaks > 0
        """Or Python functions with known breaks, which count as knots."""
        columns = numbers[0] if self.count == 1 else numbers.T[:, :, None]
        self.values: Values = {**dict(zip(names, columns, strict=True)), **functions}
        """For formulas: a number for one member, and else a column that broadcasts over points."""

    def _count_breaks(self) -> int:
        found = (getattr(function, "breaks", {}) for function in self.functions.values())
        return sum(points.size for breaks in found for points in breaks.values())

    @property
    def lacks_breaks(self) -> bool:
        """Whether more have been found since these members were made, and their dates listed."""
        return self._count_breaks() > self._breaks

    @classmethod
    def single(cls, values: Values) -> ParameterBatch:
        numbers = {name: value for name, value in values.items() if not callable(value)}
        functions = {name: value for name, value in values.items() if name not in numbers}
        return cls(tuple(numbers), np.array([list(numbers.values())], float), functions)

    def __reduce__(self) -> tuple[type[ParameterBatch], tuple[object, ...]]:
        return ParameterBatch, (self.names, self.numbers, self.functions, self.places)

    @property
    def signature(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """The names by whose places a tape finds numbers and functions."""
        return self.names, tuple(self.functions)

    @cached_property
    def tables(self) -> Array:
        """As `Machine.tables`."""
        if not self._tables:
            return _NO_TABLES
        pieces = [_NO_TABLES if table is None else packed(table) for table in self._tables]
        starts, end = [], len(pieces)
        for piece in pieces:
            starts.append(end if piece.size else 0)
            end += piece.size
        return np.concatenate((starts, *pieces))

    def take(self, rows: Rows) -> ParameterBatch:
        places = None if self.places is None else self.places[rows]
        return ParameterBatch(self.names, self.numbers[rows], self.functions, places)

    def joined(self, columns: Mapping[str, float]) -> ParameterBatch:
        """With further numbers, the same for all."""
        numbers = self.beside([self.numbers, np.array([list(columns.values())])])
        return ParameterBatch((*self.names, *columns), numbers, self.functions, self.places)

    def column(self, numbers: Array) -> Any:
        """One number for each member, in the shape that `values` have."""
        return numbers[0] if self.count == 1 else numbers[:, None]

    def values_of(self, row: int) -> Values:
        if self.count == 1:
            return self.values
        return {**dict(zip(self.names, self.numbers[row], strict=True)), **self.functions}

    def place_of(self, row: int) -> int | None:
        return None if self.places is None else int(self.places[row])

    @property
    def sole_place(self) -> int | None:
        return None if self.places is None or self.count > 1 else int(self.places[0])

    def refusal(self, row: int, message: str) -> ProblemError:
        error = ProblemError(message)
        if self.places is not None:
            name_member(error, int(self.places[row]))
        return error

    def constants(self, expressions: tuple[sp.Expr, ...]) -> Array:
        """Expressions in the parameters alone, in a column each."""
        results = formula(expressions).function(self.values) if expressions else ()
        if self.count == 1:
            return np.array([results], float)
        constants = np.empty((self.count, len(results)))
        for k, result in enumerate(results):
            constants[:, k : k + 1] = result
        return constants

    def beside(self, blocks: Sequence[Array]) -> Array:
        """The blocks' columns in one array; a block with a single row holds for all members."""
        if self.count > 1:
            blocks = [np.broadcast_to(block, (self.count, block.shape[1])) for block in blocks]
        return np.concatenate(blocks, axis=1)
