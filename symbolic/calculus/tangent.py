"""The tangent problem: the derivative of a problem by one of its parameters."""

from __future__ import annotations

from dataclasses import replace

import sympy as sp
from sympy.core.relational import Relational

from parabolix.operators.table import Kind, axes_of
from parabolix.symbolic.binding.batch import ParameterBatch
from parabolix.symbolic.binding.knots import table_of
from parabolix.symbolic.calculus.calls import (
    FunctionCall,
    handle_of,
    is_handle,
    is_unknown,
    unknown_calls,
    unknown_index,
)
from parabolix.symbolic.calculus.functions import JUMPING
from parabolix.symbolic.components import jets_in
from parabolix.symbolic.controls import Optimum
from parabolix.symbolic.events import held_value
from parabolix.symbolic.form import Form, derivative, once_per_form
from parabolix.symbolic.linear import Coefficients, LinearEnd
from parabolix.symbolic.stencils.closures import EndRelation


def tangent_handle(unknown: int) -> sp.Symbol:
    """The handle by which formulas call the derivative of an unknown by a parameter."""
    return handle_of(f"<tangent {unknown}>")


TANGENT = tangent_handle(0)
JUMPS = (Relational, sp.DiracDelta, *(kind for kind in JUMPING if kind is not sp.Piecewise))


def given_in(form: Form) -> list[sp.Expr]:
    """The expressions of the equations, conditions, data, bounds and events."""
    equations = form.equations
    found = [*equations.terms, *equations.conditions, *(c.data for c in form.components)]
    events = (each for event in form.events for each in event.replacements)
    return [*found, *events, *(limit.expression for limit in form.limits)]


def places_in(form: Form) -> list[sp.Expr]:
    """The ends and the dates. An event on the knots of a table does not move with its values."""
    dates = [date for event in form.events for date in event.dates if not is_handle(date)]
    dates += [*form.span, *(date for limit in form.limits for date in limit.window)]
    return [*([] if form.is_steady else dates), *(end for pair in form.bounds for end in pair)]


@once_per_form
def moves_geometry(form: Form, symbol: sp.Symbol) -> bool:
    """Whether a parameter or a table moves an end, a date or a jump."""
    ends = [end for component in form.components for pair in component.ends for end in pair]
    places = [*places_in(form), *(x for each in form.equations.shifted for x in each.point)]
    jumps = sp.Tuple(*given_in(form)).atoms(*JUMPS)
    if form.linear is None:
        places += [*jumps, *(end.pinned[0] for end in ends if end.pinned)]
    else:
        jumps = {jump for jump in jumps if jump.has(*form.variables)}
        places += jumps
    return any(map(unknown_calls, jumps)) or bool(sp.Tuple(*places).has(symbol))


@once_per_form
def has_derivative(form: Form, symbol: sp.Symbol) -> bool:
    """Whether SymPy can differentiate by this. It cannot by the order of a Bessel function, say."""
    if is_handle(symbol):
        return True
    given = sp.Tuple(*given_in(form)).replace(lambda e: isinstance(e, Optimum), lambda e: e.args[0])
    return not any(derivative(form, e, symbol).has(sp.Derivative) for e in given if e.has(symbol))


@once_per_form
def _axes_moved(form: Form, symbol: sp.Symbol) -> list[tuple[str, int]]:
    """The functions and axes whose arguments hold the symbol, and differ from point to point."""
    return [
        (call.handle.name, axis)
        for call in sp.Tuple(*given_in(form)).atoms(FunctionCall)
        for axis, argument in enumerate(call.arguments)
        if argument.has(symbol) and (argument.has(*form.variables) or jets_in(argument))
    ]


def has_tangent(form: Form, members: ParameterBatch, symbol: sp.Symbol) -> bool:
    """Whether a parameter or a table moves no end, date or jump. Else it needs a difference."""
    return (
        not moves_geometry(form, symbol)
        and not any(kind_along(members, *each) == "step" for each in _axes_moved(form, symbol))
        and has_derivative(form, symbol)
    )


def kind_along(members: ParameterBatch, handle: str, axis: int) -> Kind | None:
    """None for a function in Python."""
    table = table_of(members.functions, handle)
    return None if table is None else axes_of(table)[axis][1]


@once_per_form
def total_derivative(form: Form, expression: sp.Expr, parameter: sp.Symbol) -> sp.Expr:
    """The derivative of an expression in the unknowns, whose own derivatives are their tangents."""
    if not unknown_calls(expression):
        return derivative(form, expression, parameter) if expression.has(parameter) else sp.S.Zero
    step = sp.Dummy(real=True)

    def moved(u: FunctionCall) -> sp.Expr:
        return u + step * FunctionCall(tangent_handle(unknown_index(u)), *u.args[1:])

    through_unknowns = derivative(form, expression.replace(is_unknown, moved), step)
    return through_unknowns.xreplace({step: sp.S.Zero}) + derivative(form, expression, parameter)


@once_per_form
def driving_form(form: Form, parameter: sp.Symbol) -> Form:
    """The equation with its coefficients differentiated. Applied to u, it forces the tangent."""
    rates = form.rates

    def by(expression: sp.Expr) -> sp.Expr:
        return derivative(form, expression, parameter)

    mixed = tuple((i, j, by(c)) for i, j, c in rates.mixed if by(c) != 0)
    diffusion, drift = tuple(map(by, rates.diffusion)), tuple(map(by, rates.drift))
    changed = Coefficients(diffusion, drift, mixed, by(rates.reaction), by(rates.source), ())
    return form.with_linear(rates=changed)


@once_per_form
def own_form(form: Form, parameter: sp.Symbol) -> Form:
    """The same equation without its source, and with the derivatives of all data."""

    def end(given: LinearEnd) -> LinearEnd:
        if not isinstance(given, EndRelation) or (given.data == 0 and not form.limits):
            return given
        if any(given.weights[1:]):
            data = derivative(form, given.data, parameter)
            return given if data == given.data else replace(given, data=data)
        value = held_value(form, given.data / given.weights[0], [b.window for b in form.limits])
        return replace(given, data=given.weights[0] * derivative(form, value, parameter))

    return form.with_linear(
        rates=replace(form.rates, source=sp.S.Zero),
        ends=tuple((end(low), end(high)) for low, high in form.ends),
        data=derivative(form, form.data, parameter),
        limits=lambda bound: derivative(form, bound, parameter),
    )


@once_per_form
def bears_on_jumps(form: Form, symbol: sp.Symbol) -> bool:
    """Whether a parameter or a table enters the law of a jump, or the far field that it reaches."""
    jumps = form.rates.jumps if form.linear else form.equations.jumps.values()
    laws = [e for jump in jumps for e in (jump.density, *jump.limits)]
    data = [*(c.data for c in form.components), *(limit.expression for limit in form.limits)]
    return bool(laws) and bool(sp.Tuple(*laws, *data, *form.equations.conditions).has(symbol))
