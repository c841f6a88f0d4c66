"""Where the knots of tables fall along a variable."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import sympy as sp

from parabolix.errors import ProblemError
from parabolix.operators.compilation import Array
from parabolix.operators.table import Kind, Table, axes_of, sharp_knots
from parabolix.symbolic.calls import FunctionCall
from parabolix.symbolic.form import Form, once_per_form
from parabolix.symbolic.formulas import Values, formula
from parabolix.symbolic.kinks import invert

_KNOT = sp.Dummy("knot", real=True)


class Knots(NamedTuple):
    """The values of a variable at a table's knots: one row, or one for each member."""

    points: Array
    kind: Kind


def table_of(values: Values, handle: str) -> Table | None:
    function = getattr(values.get(handle), "function", None)
    return function if isinstance(function, Table) else None


@once_per_form
def _calls_in(form: Form, expressions: tuple[sp.Expr, ...]) -> list[FunctionCall]:
    return sorted(sp.Tuple(*expressions).atoms(FunctionCall), key=sp.default_sort_key)


@once_per_form
def _inverses(
    form: Form, expressions: tuple[sp.Expr, ...], variable: sp.Symbol
) -> list[tuple[str, int, sp.Expr]]:
    """Each argument that moves with this variable alone: its function, its place, its inverse."""
    others = [other for other in form.variables if other != variable]
    found = {
        (call.handle.name, axis, inverse): None
        for call in _calls_in(form, expressions)
        for axis, argument in enumerate(call.arguments)
        if argument.has(variable) and not argument.has(*others)
        for inverse in invert(argument - _KNOT, variable) or ()
    }
    return list(found)


def knots_along(
    form: Form,
    values: Values,
    expressions: tuple[sp.Expr, ...],
    variable: sp.Symbol,
    *,
    sharp: bool = False,
) -> list[Knots]:
    """Those of every table in the expressions; with `sharp`, only where it changes much."""
    found = []
    for handle, axis, inverse in _inverses(form, expressions, variable):
        if (table := table_of(values, handle)) is not None:
            knots, kind = axes_of(table)[axis]
            knots = sharp_knots(table, axis) if sharp else knots[: -1 if kind == "step" else None]
            found.append(Knots(np.atleast_2d(formula(inverse, (_KNOT,))(values, knots)), kind))
    return found


def moves_a_step(form: Form, values: Values, parameter: sp.Symbol) -> bool:
    """Whether the parameter moves the jumps of a step table, so that its tangent holds deltas."""
    return any(
        kind == "step" and argument.has(parameter) and argument.has(*form.variables)
        for call in _calls_in(form, form.expressions)
        if (table := table_of(values, call.handle.name)) is not None
        for argument, (_, kind) in zip(call.arguments, axes_of(table), strict=True)
    )


def check_tables(form: Form, values: Values) -> None:
    for call in _calls_in(form, form.expressions):
        if (table := table_of(values, call.handle.name)) is None:
            continue
        name, axes = call.handle.name.removesuffix("()"), axes_of(table)
        if len(axes) != len(call.arguments):
            raise ProblemError(
                f"The problem calls {name} with {len(call.arguments)} arguments, but its Table has "
                f"knots for {len(axes)}."
            )
        for order, (_, kind) in zip(call.orders, axes, strict=True):
            if kind != "cubic" and order > (kind == "linear"):
                raise ProblemError(
                    f"The problem holds {form.show(call)}, which a {kind} Table does not have at "
                    f"its knots. Give {name} a smoother kind."
                )
