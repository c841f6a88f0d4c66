"""A problem in the library's own terms: what assembly reads."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

import sympy as sp

from parabolix.errors import ProblemError
from parabolix.symbolic.calculus.calls import (
    UNKNOWN,
    FunctionCall,
    SymbolMap,
    for_real_symbols,
    is_unknown,
    unknown_at,
    unknown_index,
)
from parabolix.symbolic.codegen.formulas import Formula, formula
from parabolix.symbolic.components import General
from parabolix.symbolic.conditions import OpenEnd, Periodic
from parabolix.symbolic.parsing.equation import Coefficients
from parabolix.symbolic.stencils.closures import EndRelation

End = EndRelation | OpenEnd | Periodic | None
P = ParamSpec("P")
R = TypeVar("R")
_NEWTON_EFFORT, _STEADY_EFFORT = {True: 4, False: 40}, {True: 400, False: 2000}
"""For each unknown, on one axis and on several. With these a budget lasts about as long."""


@dataclass(frozen=True, eq=False)
class Form:
    """Every expression here uses calls, and `variables` is the space variables, then time.

    If there is a `general` problem, that is what is solved. The rates, data, ends, obstacle and
    events are then those of a linear stand-in, by which nodes and dates are chosen.
    """

    symbol_map: SymbolMap
    variables: tuple[sp.Symbol, ...]
    span: tuple[sp.Expr, sp.Expr]
    direction: int
    bounds: tuple[tuple[sp.Expr, sp.Expr], ...]
    rates: Coefficients
    data: sp.Expr
    ends: tuple[tuple[End, End], ...]
    obstacle: sp.Expr | None
    window: tuple[sp.Expr, sp.Expr]
    events: tuple[tuple[tuple[sp.Expr, ...], sp.Expr], ...]
    breakpoints: tuple[sp.Expr, ...] = ()
    """Further expressions, whose kinks want a node: those of point masses and interfaces."""
    general: General | None = None
    earlier_data: sp.Expr | None = None
    """Before the first date acted on it. Small scales are sought there, as for any later date."""
    derived: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def space(self) -> tuple[sp.Symbol, ...]:
        return self.variables[:-1]

    @property
    def time(self) -> sp.Symbol:
        return self.variables[-1]

    @cached_property
    def identity(self) -> sp.Expr:
        return unknown_at(self.variables)

    @property
    def stated_data(self) -> sp.Expr:
        return self.data if self.earlier_data is None else self.earlier_data

    @cached_property
    def is_plain(self) -> bool:
        """Whether it is one linear equation in time, without point masses."""
        return self.general is None and not self.breakpoints

    @property
    def is_steady(self) -> bool:
        return self.general is not None and self.general.is_steady

    def effort(self, steps: int) -> int:
        """As how many steps of a linear problem these count against the budget."""
        if self.general is None:
            return steps
        is_line, count = len(self.space) == 1, len(self.general.components)
        if self.is_steady:
            return count * _STEADY_EFFORT[is_line]
        return count * steps * _NEWTON_EFFORT[is_line]

    @cached_property
    def relations(self) -> list[EndRelation]:
        return [end for pair in self.ends for end in pair if isinstance(end, EndRelation)]

    @cached_property
    def coefficients(self) -> tuple[sp.Expr, ...]:
        return tuple(self.rates.expressions())

    @cached_property
    def constraints(self) -> tuple[sp.Expr, ...]:
        """The weights and the data of the boundary conditions, and the obstacle."""
        conditions = (e for end in self.relations for e in (*end.weights, end.data))
        # A general problem takes no means over steps, so each step of a table must be a date.
        dated = (e for e in self.breakpoints if e.has(self.time))
        return (*conditions, *dated, *([] if self.obstacle is None else [self.obstacle]))

    @cached_property
    def expressions(self) -> tuple[sp.Expr, ...]:
        """All that may depend on space or time."""
        events = (expression for _, expression in self.events)
        return (self.data, *self.coefficients, *self.constraints, *events)

    @cached_property
    def varies_in_time(self) -> bool:
        """Whether anything does that bears on the matrix or on the obstacle."""
        weights = [weight for end in self.relations for weight in end.weights]
        return bool(
            sp.Tuple(*self.rates.expressions(), *weights, self.obstacle or 0).has(self.time)
        )

    @cached_property
    def has_free_boundary(self) -> bool:
        """Whether the solution itself decides where a kink lies, as with early exercise."""
        choices = sp.Tuple(*(event for _, event in self.events)).atoms(sp.Max, sp.Min)
        return self.obstacle is not None or any(choice.has(UNKNOWN) for choice in choices)

    def refuse_unless_linear(self, what: str) -> None:
        if self.general is not None:
            raise ProblemError(
                f"{what} needs one linear equation in time, without a ceiling or flux form."
            )

    def formula(self, expression: Any) -> Formula:
        try:
            found: Formula = self.derived[expression]
        except KeyError:
            found = self.derived[expression] = formula(expression, self.variables)
        return found

    def show(self, expression: sp.Expr) -> sp.Expr:
        return self.symbol_map.from_calls(expression)

    def compose(self, outer: sp.Expr, *inner: sp.Expr) -> sp.Expr:
        """`outer` with one of `inner` in place of each unknown."""

        def insert(call: FunctionCall) -> sp.Expr:
            value = inner[unknown_index(call)]
            for variable, order in zip(self.variables, call.orders, strict=True):
                value = value.diff(variable, order) if order else value
            moved = dict(zip(self.variables, call.arguments, strict=True))
            return value.subs({k: v for k, v in moved.items() if k != v}, simultaneous=True)

        return outer.replace(is_unknown, insert)


def once_per_form(function: Callable[Concatenate[Form, P], R]) -> Callable[Concatenate[Form, P], R]:
    """Keeps a derivation with its problem, so SymPy never works twice and nothing leaks."""

    @wraps(function)
    def remembered(form: Form, /, *arguments: P.args, **named: P.kwargs) -> R:
        key = (function, arguments, *named.items())
        try:
            result: R = form.derived[key]
        except KeyError:
            result = form.derived[key] = function(form, *arguments, **named)
        return result

    return remembered


@once_per_form
def derivative(form: Form, expression: sp.Expr, symbol: sp.Symbol) -> sp.Expr:
    """The derivative for real arguments: of Abs(x), say, whatever was assumed of x."""
    return for_real_symbols(expression, lambda each, real: each.diff(real(symbol)))


@once_per_form
def after_events(form: Form, before: sp.Expr, events: tuple[int, ...], is_floored: bool) -> sp.Expr:
    """The solution once the events of one date have acted on `before`, in their listed order.

    If `is_floored`, the obstacle holds after each of them.
    """
    for index in events:
        before = form.compose(form.events[index][1], before)
        if is_floored:
            before = floored(form, before)
    return before


@once_per_form
def floored(form: Form, expression: sp.Expr) -> sp.Expr:
    return sp.Max(expression, form.obstacle)


@once_per_form
def starting_from(form: Form, events: tuple[int, ...], is_floored: bool) -> Form:
    """The form whose data already holds the obstacle and the events of the first date."""
    if form.general is not None:
        return form
    if form.data.has(sp.DiracDelta):
        raise ProblemError(
            "Data with DiracDelta cannot meet an obstacle or an event on the first date. Let those "
            "start later."
        )
    before = floored(form, form.data) if is_floored else form.data
    data = after_events(form, before, events, is_floored)
    return form if data == form.data else replace(form, data=data, earlier_data=form.data)
