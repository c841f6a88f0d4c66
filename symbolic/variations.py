"""What an expression's variation is made of: parameters, and calls of tables and of the unknown."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import sympy as sp

from parabolix.symbolic.calls import FunctionCall, is_unknown
from parabolix.symbolic.form import Form, derivative, once_per_form
from parabolix.symbolic.kinks import invert, switches
from parabolix.symbolic.knots import moves_a_step, table_of
from parabolix.symbolic.members import Members
from parabolix.symbolic.tangent import moves_geometry

Inputs = tuple[sp.Symbol, ...]
"""What a gradient is taken by: parameters, and the handles of tables."""


class Partial(NamedTuple):
    """The expression changes by `factor` times the change of `by`, a parameter or a call."""

    by: sp.Symbol | FunctionCall
    factor: sp.Expr


@once_per_form
def partials_of(form: Form, expression: sp.Expr, inputs: Inputs) -> list[Partial]:
    """A call stands for the change of its function alone; its arguments count under their own."""
    free, step = expression.free_symbols, sp.Dummy(real=True)
    found = [
        Partial(symbol, derivative(form, expression, symbol))
        for symbol in inputs
        if symbol in free and not is_handle(symbol)
    ]
    for call in sorted(expression.atoms(FunctionCall), key=sp.default_sort_key):
        if is_unknown(call) or call.handle in inputs:
            moved = expression.xreplace({call: call + step})
            found.append(Partial(call, derivative(form, moved, step).xreplace({step: sp.S.Zero})))
    return [partial for partial in found if partial.factor != 0]


def is_handle(symbol: sp.Symbol) -> bool:
    return bool(symbol.name.endswith("()"))


@once_per_form
def _without_knot_dates(form: Form) -> Form:
    """Events that fall on a table's knots do not move with its values."""
    events = tuple(
        (tuple(date for date in dates if not (date.is_Symbol and is_handle(date))), expression)
        for dates, expression in form.events
    )
    return replace(form, events=events)


@once_per_form
def moves_dates(form: Form, handle: sp.Symbol) -> bool:
    """Whether a table's values move an end or a time level, which a lent grid would not follow."""
    places = [*form.span, *form.window, *(end for pair in form.bounds for end in pair)]
    places += [date for dates, _ in _without_knot_dates(form).events for date in dates]
    kinks = switches(sp.Tuple(*form.coefficients, *form.constraints))
    places += [kink for kink in kinks if kink.has(form.time) and not kink.has(*form.space)]
    return bool(sp.Tuple(*places).has(handle))


def is_smooth_in(form: Form, members: Members, symbol: sp.Symbol) -> bool:
    """Whether the parameter or the table moves no end, date or jump, and so has a tangent."""
    return not moves_geometry(_without_knot_dates(form), symbol) and not (
        members.has_tables and moves_a_step(form, members.values, symbol)
    )


@once_per_form
def _axes_in_time(form: Form, expression: sp.Expr) -> list[tuple[str, int]] | None:
    """The functions and axes through which alone time enters; None if it has another way in."""
    calls, knot = expression.atoms(FunctionCall), sp.Dummy(real=True)
    if expression.xreplace({call: sp.Dummy() for call in calls}).has(form.time):
        return None
    axes = []
    for call in calls:
        for axis, argument in enumerate(call.arguments):
            if argument.has(form.time):
                if argument.has(*form.space) or not invert(argument - knot, form.time):
                    return None
                axes.append((call.handle.name, axis))
    return axes


def is_stepwise(form: Form, members: Members, expression: sp.Expr) -> bool:
    """Whether the expression stays the same from one knot in time to the next."""
    axes = _axes_in_time(form, expression)
    if axes is None:
        return False
    for handle, axis in axes:
        table = table_of(members.functions, handle)
        kind = table and table.kind
        if (kind[axis] if isinstance(kind, tuple) else kind) != "step":
            return False
    return True
