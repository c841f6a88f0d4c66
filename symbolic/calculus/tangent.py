"""The tangent problem: the derivative of a problem by one of its parameters."""

from __future__ import annotations

from dataclasses import replace

import sympy as sp
from sympy.core.relational import Relational

from parabolix.symbolic.batch import ParameterBatch
from parabolix.symbolic.calculus.calls import UNKNOWN, FunctionCall, handle_of, is_unknown
from parabolix.symbolic.calculus.selections import Less, Where, between
from parabolix.symbolic.form import End, Form, derivative, once_per_form
from parabolix.symbolic.knots import moves_a_step
from parabolix.symbolic.parsing.equation import Coefficients
from parabolix.symbolic.stencils.closures import EndRelation

TANGENT = handle_of("<tangent>")


@once_per_form
def moves_geometry(form: Form, parameter: sp.Symbol) -> bool:
    """Whether the parameter moves an end, a date or a jump: its tangent would hold a delta."""
    if sp.Tuple(*form.breakpoints).has(parameter):
        return True
    places = [*form.span, *form.window, *(end for pair in form.bounds for end in pair)]
    places += [date for dates, _ in form.events for date in dates]
    everything = sp.Tuple(
        *(form.data, form.obstacle or 0, *form.rates.expressions()),
        *(e for end in form.relations for e in (*end.weights, end.data)),
        *(expression for _, expression in form.events),
    )
    jumps = everything.atoms(Relational, sp.Heaviside, sp.sign, sp.floor, sp.ceiling, sp.frac)
    moving = (j for j in jumps | everything.atoms(sp.Mod) if j.has(*form.variables))
    return bool(sp.Tuple(*places).has(parameter)) or any(j.has(parameter, UNKNOWN) for j in moving)


def has_no_tangent(form: Form, members: ParameterBatch, parameter: sp.Symbol) -> bool:
    """Whether the derivative by the parameter must be taken as a difference."""
    return (
        form.general is not None
        or moves_geometry(form, parameter)
        or (members.has_tables and moves_a_step(form, members.values, parameter))
    )


@once_per_form
def total_derivative(form: Form, expression: sp.Expr, parameter: sp.Symbol) -> sp.Expr:
    """The derivative of an expression in the unknown, whose own derivative is `TANGENT`."""
    if not expression.has(UNKNOWN):
        return derivative(form, expression, parameter) if expression.has(parameter) else sp.S.Zero
    step = sp.Dummy(real=True)
    moved = expression.replace(is_unknown, lambda u: u + step * FunctionCall(TANGENT, *u.args[1:]))
    through_unknown = derivative(form, moved, step).xreplace({step: sp.S.Zero})
    return through_unknown + derivative(form, expression, parameter)


@once_per_form
def driving_form(form: Form, parameter: sp.Symbol) -> Form:
    """The equation with its coefficients differentiated. Applied to u, it forces the tangent."""
    rates = form.rates

    def by(expression: sp.Expr) -> sp.Expr:
        return derivative(form, expression, parameter)

    mixed = tuple((i, j, by(c)) for i, j, c in rates.mixed if by(c) != 0)
    diffusion, drift = tuple(map(by, rates.diffusion)), tuple(map(by, rates.drift))
    changed = Coefficients(diffusion, drift, mixed, by(rates.reaction), by(rates.source), ())
    return replace(form, rates=changed)


@once_per_form
def own_form(form: Form, parameter: sp.Symbol) -> Form:
    """The same equation without its source, and with the derivatives of all data."""

    def end(given: End) -> End:
        if not isinstance(given, EndRelation) or (given.data == 0 and form.obstacle is None):
            return given
        if any(given.weights[1:]):
            data = derivative(form, given.data, parameter)
            return given if data == given.data else replace(given, data=data)
        value = given.data / given.weights[0]
        slope = derivative(form, value, parameter)
        if form.obstacle is not None:
            binds = between(form.time, *form.window) * Less(value, form.obstacle)
            slope = Where(binds, derivative(form, form.obstacle, parameter), slope)
        return replace(given, data=given.weights[0] * slope)

    return replace(
        form,
        rates=replace(form.rates, source=sp.S.Zero),
        data=derivative(form, form.data, parameter),
        ends=tuple((end(low), end(high)) for low, high in form.ends),
        obstacle=None if form.obstacle is None else derivative(form, form.obstacle, parameter),
    )


@once_per_form
def nonlinear_uses(form: Form, parameter: sp.Symbol) -> tuple[bool, bool]:
    """Whether the parameter is in a condition's weights, and whether it bears on the jumps."""
    weights = [weight for end in form.relations for weight in end.weights]
    jumps = [e for jump in form.rates.jumps for e in (jump.rate, jump.density, *jump.limits)]
    far_field = [form.data, form.obstacle or 0, *weights, *(end.data for end in form.relations)]
    return sp.Tuple(*weights).has(parameter), sp.Tuple(*jumps, *far_field).has(parameter)
