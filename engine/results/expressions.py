"""The expressions by which a result is read from the unknowns that were solved for."""

from __future__ import annotations

import sympy as sp

from parabolix.grids.time.dates import OutputTime
from parabolix.symbolic.calculus.calls import unknown_calls, unknown_index
from parabolix.symbolic.calculus.kinks import invert
from parabolix.symbolic.calculus.tangent import (
    total_derivative,
)
from parabolix.symbolic.components import Limit
from parabolix.symbolic.events import Action, after_date
from parabolix.symbolic.form import Form, derivative, once_per_form


@once_per_form
def composed(
    form: Form, outer: tuple[sp.Expr, ...], inner: tuple[sp.Expr, ...]
) -> tuple[sp.Expr, ...]:
    return tuple(form.compose(each, *inner) for each in outer)


@once_per_form
def at_the_start(form: Form) -> tuple[sp.Expr, ...]:
    """The data, except for what only the grid can give."""
    return tuple(
        unknown if c.balance.is_algebraic or c.data.has(sp.DiracDelta) else c.data
        for c, unknown in zip(form.components, form.unknowns, strict=True)
    )


@once_per_form
def arguments_of(form: Form, expression: sp.Expr) -> tuple[sp.Expr, ...]:
    return unknown_calls(expression)[0].arguments


@once_per_form
def inverse_of(form: Form, image: sp.Expr, k: int) -> sp.Expr:
    """The k-th variable as a function of `image`, which takes its place."""
    target, variable = sp.Dummy(), form.variables[k]
    zeros = invert(image - target, variable)
    assert zeros, "every change of variables was checked to have an inverse"
    return zeros[0].subs(target, variable)


@once_per_form
def reading_of(
    form: Form,
    solved: Form,
    before: tuple[sp.Expr, ...],
    action: Action,
    view: sp.Expr,
    by: tuple[sp.Symbol, ...],
) -> tuple[sp.Expr, tuple[int, tuple[int, ...]] | None]:
    """The expression to evaluate, in which the date's action works exactly on the interpolants.

    If that is no more than a derivative of an unknown, its index and its orders come with it.
    """
    expression = solved.compose(view, *composed(solved, after_date(solved, action), before))
    for symbol in by:
        expression = (derivative if symbol in form.variables else total_derivative)(
            form, expression, symbol
        )
    is_plain = unknown_calls(expression) == [expression] and expression.arguments == form.variables
    return expression, (unknown_index(expression), expression.orders) if is_plain else None


@once_per_form
def clamping_limits(form: Form, when: OutputTime, unknown: int) -> list[Limit]:
    limits = (form.limits[k] for k in when.holds)
    # An event has applied the ceiling of the steps to come, which may be another.
    return [b for b in limits if b.unknown == unknown and not (when.action.events and b.side)]
