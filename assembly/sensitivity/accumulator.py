"""Gathers a gradient from weights on expressions, outside compiled code."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from parabolix.jit.compilation import Array
from parabolix.operators.table import packed
from parabolix.operators.table_adjoint import on_values, scatter_at
from parabolix.symbolic.binding.batch import ParameterBatch
from parabolix.symbolic.binding.bound import BoundProblem
from parabolix.symbolic.binding.knots import table_of
from parabolix.symbolic.calculus.calls import FunctionCall, is_handle, is_unknown
from parabolix.symbolic.calculus.variations import Inputs, partials_of
from parabolix.symbolic.components import Limit


class Reading(NamedTuple):
    """Weights on a call of an unknown, at its arguments."""

    call: FunctionCall
    weights: Array
    arguments: Sequence[Any]


class GradientAccumulator:
    """The gradients of so many `sums` for each member. `totals` is laid out as in `Reverse`."""

    def __init__(self, members: ParameterBatch, inputs: Inputs, sums: int = 1) -> None:
        self.members, self.inputs = members, inputs
        self.totals = np.zeros((members.count, sums, len(members.names) + members.tables.size))

    def of_tables(self) -> GradientAccumulator:
        """One that adds to the same totals, but passes over the parameters."""
        other = copy(self)
        other.inputs = tuple(filter(is_handle, self.inputs))
        return other

    def _entries(self, handle: str) -> slice:
        members, table = self.members, table_of(self.members.functions, handle)
        assert table is not None
        start = len(members.names) + int(members.tables[list(members.functions).index(handle)])
        return slice(start, start + packed(table).size)

    def add(self, by: sp.Expr, weights: Any, arguments: Sequence[Any] = ()) -> None:
        """For a parameter or a call of a table. Each sum takes an equal run of the weights."""
        totals = self.totals.reshape(-1, self.totals.shape[2])
        if by.is_Symbol:
            column = self.members.names.index(by.name)
            totals[:, column] += np.reshape(weights, (len(totals), -1)).sum(axis=1)
            return
        table, entries = (
            table_of(self.members.functions, by.handle.name),
            self._entries(by.handle.name),
        )
        assert table is not None
        rows = np.array(np.broadcast_arrays(weights, *arguments))
        for total, own in zip(
            totals, rows.reshape(len(rows), len(totals), -1).swapaxes(0, 1), strict=True
        ):
            scatter_at(table, by.orders, own[0], list(own[1:]), total[entries])

    def pull(
        self,
        bound: BoundProblem,
        expression: sp.Expr,
        points: Sequence[Any],
        t: Any,
        weights: Array,
    ) -> list[Reading]:
        """Adds what weights on the expression at the points mean. Gives what is left of them."""
        readings = []
        for by, factor in partials_of(bound.form, expression, self.inputs):
            # Where nothing is read, as at a fixed end, a partial need not be finite.
            own = np.where(weights != 0, weights * bound.raw(factor, points, t), 0.0)
            arguments = () if by.is_Symbol else bound.raw(by.arguments, points, t)
            if is_unknown(by):
                readings.append(Reading(by, own, arguments))
            else:
                self.add(by, own, arguments)
        return readings

    def pull_held(
        self,
        bound: BoundProblem,
        value: sp.Expr,
        limits: Sequence[Limit],
        points: Sequence[Any],
        t: Any,
        weights: Array,
    ) -> None:
        """`pull` for a Dirichlet value, which gives way to any of these bounds that it passes."""
        for limit in limits:
            binds = (
                limit.sign * (bound.raw(value, points, t) - bound.raw(limit.expression, points, t))
                < 0
            )
            self.pull(bound, limit.expression, points, t, np.where(binds, weights, 0.0))
            weights = np.where(binds, 0.0, weights)
        self.pull(bound, value, points, t, weights)

    def by_name(self) -> dict[str, Array]:
        """Each is by member and by sum, and then like a table's values."""
        found = {}
        for symbol in self.inputs:
            if is_handle(symbol):
                table = table_of(self.members.functions, symbol.name)
                assert table is not None
                found[symbol.name] = on_values(table, self.totals[..., self._entries(symbol.name)])
            else:
                found[symbol.name] = self.totals[..., self.members.names.index(symbol.name)]
        return found
