"""Where the knots of tables fall along a variable."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import sympy as sp

from parabolix.errors import ProblemError
from parabolix.jit.compilation import Array
from parabolix.operators.table import Kind, Table, axes_of, sharp_knots, swings
from parabolix.symbolic.calculus.calls import FunctionCall
from parabolix.symbolic.calculus.kinks import invert
from parabolix.symbolic.codegen.formulas import Values, formula
from parabolix.symbolic.form import Form, once_per_form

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
    """The knots of every table in the expressions; with `sharp`, only where it changes much.

    The breaks that were found in Python functions count as sharp knots.
    """
    found = []
    for handle, axis, inverse in _inverses(form, expressions, variable):
        if (table := table_of(values, handle)) is not None:
            knots, kind = axes_of(table)[axis]
            knots = sharp_knots(table, axis) if sharp else knots[: -1 if kind == "step" else None]
        elif sharp or variable != form.time:
            knots, kind = getattr(values.get(handle), "breaks", {}).get(axis, ()), "step"
        else:
            continue  # Breaks in time are dates, so no step needs a mean for them.
        if table or len(knots):
            found.append(Knots(np.atleast_2d(formula(inverse, (_KNOT,))(values, knots)), kind))
    return found


def swings_along(
    form: Form, values: Values, expressions: tuple[sp.Expr, ...], variable: sp.Symbol
) -> Iterator[Array]:
    """For each table the two ends of its `swings`: (one or each member, end, swing)."""
    for handle, axis, inverse in _inverses(form, expressions, variable):
        if (table := table_of(values, handle)) is not None and table.values.shape[axis] > 2:
            position = formula(inverse, (_KNOT,))
            yield np.stack([np.atleast_2d(position(values, x)) for x in swings(table, axis)], 1)


def event_knots(values: Values, handle: str) -> Array:
    """The dates, as one row, of an event whose times are a function's knots."""
    table, name = table_of(values, handle), handle.removesuffix("()")
    if table is None or len(axes_of(table)) > 1:
        raise ProblemError(
            f"An event takes its times from {name}, so {name} must be a Table of one argument."
        )
    return axes_of(table)[0][0][None].copy()


def check_tables(form: Form, values: Values) -> None:
    for call in _calls_in(form, form.hints.expressions):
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
                    f"its knots. Give {name} a smoother kind, or, if it stands in a divergence, "
                    "give the Problem conservative=True."
                )
