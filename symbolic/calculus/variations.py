"""What an expression's variation is made of: parameters, and calls of tables and of the unknown."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import sympy as sp
from sympy.core.relational import Relational

from parabolix.operators.table import Kind, axes_of
from parabolix.symbolic.batch import ParameterBatch
from parabolix.symbolic.calculus.calls import FunctionCall, is_unknown
from parabolix.symbolic.calculus.kinks import invert, switches
from parabolix.symbolic.calculus.tangent import moves_geometry
from parabolix.symbolic.form import Form, derivative, once_per_form
from parabolix.symbolic.knots import table_of

Inputs = tuple[sp.Symbol, ...]
"""What a gradient is taken by: parameters, and the handles of tables."""
_JUMPS = (Relational, sp.Heaviside, sp.sign, sp.floor, sp.ceiling, sp.frac, sp.Mod, sp.DiracDelta)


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


def _places(form: Form) -> list[sp.Expr]:
    """Its ends and dates. The span of a steady problem only stands in for one."""
    dates = [date for dates, _ in _without_knot_dates(form).events for date in dates]
    dates = [] if form.is_steady else [*form.span, *form.window, *dates]
    return [*dates, *(end for pair in form.bounds for end in pair)]


@once_per_form
def moves_dates(form: Form, handle: sp.Symbol) -> bool:
    """Whether a table's values move an end or a time level, which a lent grid would not follow."""
    places = _places(form)
    kinks = switches(sp.Tuple(*form.coefficients, *form.constraints))
    places += [kink for kink in kinks if kink.has(form.time) and not kink.has(*form.space)]
    return bool(sp.Tuple(*places).has(handle))


@once_per_form
def _moves_general(form: Form, symbol: sp.Symbol) -> bool:
    """As `moves_geometry`, which sees only the stand-in of a general problem."""
    general = form.general
    assert general is not None
    ends = [end for component in general.components for pair in component.ends for end in pair]
    places = _places(form)
    places += [date for limit in general.limits if not form.is_steady for date in limit.window]
    places += [x for shifted in general.shifted for x in shifted.point]
    places += [end.pinned[0] for end in ends if end.pinned]
    everything = sp.Tuple(*_general_expressions(form))
    jumps = everything.atoms(*_JUMPS)
    if not is_handle(symbol):
        # `diff` moves the nodes with such a kink, and the gradient should agree with it.
        places += [kink for kink in switches(form.data) if kink.has(*form.space)]
    by_unknown = any(is_unknown(call) for jump in jumps for call in jump.atoms(FunctionCall))
    return by_unknown or bool(sp.Tuple(*places, *jumps).has(symbol))


def _general_expressions(form: Form) -> list[sp.Expr]:
    general = form.general
    assert general is not None
    found = [*general.terms, *general.conditions, *(e for event in general.events for e in event)]
    return found + [c.data for c in general.components] + [e for e, _ in general.limits]


@once_per_form
def _axes_moved(form: Form, symbol: sp.Symbol) -> list[tuple[str, int]]:
    """The functions and axes whose arguments hold the symbol, and differ from point to point."""
    is_general = form.general is not None
    expressions = _general_expressions(form) if is_general else form.expressions
    return [
        (call.handle.name, axis)
        for call in sp.Tuple(*expressions).atoms(FunctionCall)
        for axis, argument in enumerate(call.arguments)
        if argument.has(symbol) and (is_general or argument.has(*form.variables))
    ]


def kind_along(members: ParameterBatch, handle: str, axis: int) -> Kind | None:
    """None for a function in Python."""
    table = table_of(members.functions, handle)
    return None if table is None else axes_of(table)[axis][1]


@once_per_form
def _has_derivative(form: Form, symbol: sp.Symbol) -> bool:
    """SymPy knows none by the order of a Bessel function, say, or by the limit of a sum."""
    expressions = [c.data for c in form.general.components] if form.general else form.expressions
    own = (e for e in expressions if e.has(symbol) and not is_handle(symbol))
    return not any(derivative(form, e, symbol).has(sp.Derivative) for e in own)


def is_smooth_in(form: Form, members: ParameterBatch, symbol: sp.Symbol) -> bool:
    """Whether the parameter or the table moves no end, date or jump, and so has a tangent."""
    moves = moves_geometry if form.general is None else _moves_general
    return (
        not moves(_without_knot_dates(form), symbol)
        and not any(kind_along(members, *each) == "step" for each in _axes_moved(form, symbol))
        and _has_derivative(form, symbol)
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


def is_stepwise(form: Form, members: ParameterBatch, expression: sp.Expr) -> bool:
    """Whether the expression stays the same from one knot in time to the next."""
    axes = _axes_in_time(form, expression)
    return axes is not None and all(kind_along(members, *each) == "step" for each in axes)
