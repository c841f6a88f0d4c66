"""What a date does to the unknowns: its events, and the bounds that hold on it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import sympy as sp

from parabolix.errors import ProblemError
from parabolix.operators.tolerances import SAME_TIME
from parabolix.symbolic.calculus.calls import FunctionCall
from parabolix.symbolic.calculus.kinks import switches
from parabolix.symbolic.calculus.selections import Larger, Less, Where, between
from parabolix.symbolic.components import Limit
from parabolix.symbolic.form import Form, once_per_form


class Action(NamedTuple):
    """What happens on a date, by indices into a form's `events` and `limits`."""

    events: tuple[int, ...] = ()
    holding: tuple[int, ...] = ()
    """The bounds that hold after each event."""
    opening: tuple[int, ...] = ()
    """The bounds that start to hold on the date. They act before the events."""


NOTHING = Action()


def _just_after(form: Form, limit: Limit) -> sp.Expr:
    """A bound may jump with an event, as a call price does with a coupon."""
    expression, t, (first, last) = limit.expression, form.time, form.span
    if not sp.Tuple(*switches(expression), *expression.atoms(FunctionCall)).has(t):
        return expression
    sliver = 2 * SAME_TIME * (last - first)
    later = Larger(t - sliver, first) if form.direction < 0 else -Larger(-t - sliver, -last)
    after = expression.xreplace({t: later})
    return after if limit.side else Larger(expression, after)


def bounded(
    form: Form, value: sp.Expr, unknown: int, limits: Sequence[int], is_after_event: bool = False
) -> sp.Expr:
    """A value of the unknown, kept within those of these bounds that are the unknown's own."""
    for limit in (form.limits[k] for k in limits if form.limits[k].unknown == unknown):
        bound = _just_after(form, limit) if is_after_event else limit.expression
        value = (sp.Min if limit.side else sp.Max)(value, bound)
    return value


def held_value(form: Form, value: sp.Expr, windows: Sequence[Sequence[sp.Expr]]) -> sp.Expr:
    """A Dirichlet value, moved onto any bound that it passes. Each bound comes with its window."""
    for limit, window in zip(form.limits, windows, strict=True):
        holds = 1 if limit.window == form.span else between(form.time, *window)
        pair = (value, limit.expression)[:: limit.sign]
        value = Where(holds * Less(*pair), limit.expression, value)
    return value


@once_per_form
def after_date(
    form: Form, action: Action, before: tuple[sp.Expr, ...] | None = None
) -> tuple[sp.Expr, ...]:
    """Each unknown once the date has acted on `before`, which by default is the unknowns."""
    values = [bounded(form, e, k, action.opening) for k, e in enumerate(before or form.unknowns)]
    for index in action.events:
        values = [
            values[k]
            if each == form.unknowns[k]
            else bounded(form, form.compose(each, *values), k, action.holding, True)
            for k, each in enumerate(form.events[index].replacements)
        ]
    return tuple(values)


@once_per_form
def starting_from(form: Form, action: Action) -> Form:
    """The form whose data already holds the bounds and the events of the first date."""
    before = tuple(component.data for component in form.components)
    has_masses = sp.Tuple(*before).has(sp.DiracDelta)
    if has_masses and action.events:
        raise ProblemError(
            "Data with DiracDelta cannot meet an event on the first date. Let that start later."
        )
    # A point mass, or a guess, is kept within the bounds once it is on the grid.
    if has_masses or form.is_steady or (after := after_date(form, action, before)) == before:
        return form
    if form.linear is not None:
        return form.with_linear(data=after[0])
    components = (c._replace(data=data) for c, data in zip(form.components, after, strict=True))
    return replace(form, equations=form.equations.with_components(components))
