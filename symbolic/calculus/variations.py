"""What an expression's variation is made of: parameters, and calls of tables and of the unknown."""

from __future__ import annotations

from typing import NamedTuple

import sympy as sp

from parabolix.symbolic.binding.batch import ParameterBatch
from parabolix.symbolic.calculus.calls import FunctionCall, is_handle, is_unknown
from parabolix.symbolic.calculus.kinks import invert, switches
from parabolix.symbolic.calculus.tangent import kind_along, places_in
from parabolix.symbolic.form import Form, derivative, once_per_form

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


@once_per_form
def moves_dates(form: Form, handle: sp.Symbol) -> bool:
    """Whether a table's values move an end or a time level, which a lent grid would not follow."""
    places = places_in(form)
    kinks = switches(sp.Tuple(*form.hints.coefficients, *form.hints.constraints))
    places += [kink for kink in kinks if kink.has(form.time) and not kink.has(*form.space)]
    return bool(sp.Tuple(*places).has(handle))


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


def is_stepwise(form: Form, members: ParameterBatch, expression: sp.Expr) -> bool:
    """Whether the expression stays the same from one knot in time to the next."""
    axes = _axes_in_time(form, expression)
    return axes is not None and all(kind_along(members, *each) == "step" for each in axes)
