"""What a date does to the unknowns of a general problem: its events, floors and ceilings."""

from __future__ import annotations

import sympy as sp

from parabolix.symbolic.calculus.calls import unknown_at
from parabolix.symbolic.form import Form, once_per_form

AFTER = sp.Symbol("<just after>", real=True)
"""The time just after the date along the march. A limit may jump with an event, as by a coupon."""
Holding = tuple[tuple[bool, bool], ...]
"""For each unknown, whether its floor holds and whether its ceiling does."""


def _limited(form: Form, value: sp.Expr, unknown: int, holding: Holding, t: sp.Symbol) -> sp.Expr:
    assert form.general is not None
    component = form.general.components[unknown]
    limits = zip(
        (component.floor, component.ceiling), (sp.Max, sp.Min), holding[unknown], strict=True
    )
    for limit, choice, holds in limits:
        if limit and holds:
            value = choice(value, limit.expression.xreplace({form.time: t}))
    return value


@once_per_form
def unknowns_of(form: Form) -> tuple[sp.Expr, ...]:
    return tuple(unknown_at(form.variables, None, k) for k in range(len(form.symbol_map.unknowns)))


@once_per_form
def after_date(
    form: Form,
    before: tuple[sp.Expr, ...],
    events: tuple[int, ...],
    holding: Holding,
    opening: Holding,
) -> tuple[sp.Expr, ...]:
    """The limits that are `opening` act first, and those `holding` after each event."""
    assert form.general is not None
    values = [_limited(form, value, k, opening, form.time) for k, value in enumerate(before)]
    for index in events:
        if index < len(form.general.events):
            values = [
                values[k]
                if each == unknowns_of(form)[k]
                else _limited(form, form.compose(each, *values), k, holding, AFTER)
                for k, each in enumerate(form.general.events[index])
            ]
    return tuple(values)
