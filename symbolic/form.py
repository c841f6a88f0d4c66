"""The canonical form of a problem, and the cache of all that SymPy derives from it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

import sympy as sp

from parabolix.symbolic.calculus.calls import (
    FunctionCall,
    SymbolMap,
    for_real_symbols,
    unknown_at,
    unknown_calls,
    unknown_index,
)
from parabolix.symbolic.calculus.functions import differentiated
from parabolix.symbolic.codegen.formulas import Formula, formula
from parabolix.symbolic.components import Component, DatedEvent, Equations, Limit
from parabolix.symbolic.hints import GridHints, linear_hints
from parabolix.symbolic.linear import Coefficients, LinearEnd, LinearEquation

P = ParamSpec("P")
R = TypeVar("R")


@dataclass(frozen=True, eq=False)
class Form:
    """The one form that every problem is read into. `variables` is the space variables, then time.

    Data, obstacles and events refer to an unknown as a function call. Equations and conditions use
    a symbol for each derivative, a jet. `bounds` are the ends of the domain.
    """

    symbol_map: SymbolMap
    variables: tuple[sp.Symbol, ...]
    span: tuple[sp.Expr, sp.Expr]
    direction: int
    bounds: tuple[tuple[sp.Expr, sp.Expr], ...]
    equations: Equations
    linear: LinearEquation | None
    """The equations by their coefficients, if they are one linear equation in time."""
    hints: GridHints
    derived: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def space(self) -> tuple[sp.Symbol, ...]:
        return self.variables[:-1]

    @property
    def time(self) -> sp.Symbol:
        return self.variables[-1]

    @cached_property
    def unknowns(self) -> tuple[sp.Expr, ...]:
        """The call of each unknown at the variables."""
        return tuple(unknown_at(self.variables, None, k) for k in range(len(self.components)))

    @cached_property
    def components(self) -> tuple[Component, ...]:
        return self.equations.components

    @cached_property
    def events(self) -> tuple[DatedEvent, ...]:
        return self.equations.events

    @cached_property
    def limits(self) -> list[Limit]:
        return self.equations.limits

    @cached_property
    def is_steady(self) -> bool:
        return self.equations.is_steady

    @cached_property
    def periodic(self) -> tuple[bool, ...]:
        """For each axis, whether its ends are joined."""
        return tuple(low.kind == "periodic" for low, _ in self.components[0].ends)

    @cached_property
    def is_plain(self) -> bool:
        """Whether the problem is one linear equation in time, without point masses."""
        return self.linear is not None and not self.hints.breakpoints

    # Short names for the parts of one linear equation. No other problem has them.

    @cached_property
    def rates(self) -> Coefficients:
        assert self.linear is not None
        return self.linear.rates

    @cached_property
    def ends(self) -> tuple[tuple[LinearEnd, LinearEnd], ...]:
        assert self.linear is not None
        return self.linear.ends

    @cached_property
    def data(self) -> sp.Expr:
        assert self.linear is not None
        return self.components[0].data

    def with_linear(
        self,
        rates: Coefficients | None = None,
        ends: tuple[tuple[LinearEnd, LinearEnd], ...] | None = None,
        data: sp.Expr | None = None,
        limits: Callable[[sp.Expr], sp.Expr] = lambda expression: expression,
    ) -> Form:
        """A related linear problem to assemble, as a tangent's is. `limits` changes each bound."""
        linear, own = LinearEquation(rates or self.rates, ends or self.ends), self.components[0]
        floor, ceiling = (
            limit and limit._replace(expression=limits(limit.expression))
            for limit in (own.floor, own.ceiling)
        )
        own = own._replace(data=self.data if data is None else data, floor=floor, ceiling=ceiling)
        equations = self.equations.with_components([own])
        hints = replace(
            linear_hints(linear, equations, self.variables),
            stated_data=self.hints.stated_data,
            breakpoints=self.hints.breakpoints,
        )
        return replace(self, equations=equations, linear=linear, hints=hints)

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
            arguments = (self.compose(each, *inner) for each in call.arguments)
            moved = dict(zip(self.variables, arguments, strict=True))
            return value.subs({k: v for k, v in moved.items() if k != v}, simultaneous=True)

        # `replace` would go on to replace a call that is left when two signs cancel.
        return outer.xreplace({call: insert(call) for call in unknown_calls(outer)})


def once_per_form(function: Callable[Concatenate[Form, P], R]) -> Callable[Concatenate[Form, P], R]:
    """Keeps a derivation with its problem, so SymPy never works twice and nothing leaks."""

    @wraps(function)
    def remembered(form: Form, /, *arguments: P.args, **named: P.kwargs) -> R:
        key = (function, arguments, *named.items()) if named else (function, arguments)
        try:
            result: R = form.derived[key]
        except KeyError:
            result = form.derived[key] = function(form, *arguments, **named)
        return result

    return remembered


@once_per_form
def derivative(form: Form, expression: sp.Expr, symbol: sp.Symbol) -> sp.Expr:
    """The derivative for real arguments: of Abs(x), say, whatever was assumed of x."""
    return for_real_symbols(expression, lambda each, real: differentiated(each, real(symbol)))


@once_per_form
def sealed_ends(form: Form) -> list[tuple[int, int]]:
    """The axis and the side of each end at which the diffusion of a forward equation vanishes."""
    return sorted(
        {
            (axis, side)
            for component in form.components
            for axis, pair in enumerate(component.ends if component.generator else ())
            for side, end in enumerate(pair)
            if end.kind == "free"
        }
    )
