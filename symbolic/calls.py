"""One SymPy node for "a numerical function, or a derivative of it, at these arguments".

SymPy spells such a thing in three ways (`f(x)`, `Derivative`, `Subs`). A `FunctionCall` is the
single spelling used inside the library, for the unknown and for users' own functions alike.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef

from parabolix.errors import ProblemError


class FunctionCall(sp.Function):
    """`FunctionCall(name, *orders, *arguments)`; the name is a symbol, bound like any parameter."""

    is_extended_real = True

    @property
    def handle(self) -> sp.Symbol:
        return self.args[0]

    @property
    def orders(self) -> tuple[int, ...]:
        return tuple(int(order) for order in self.args[1 : 1 + len(self.args) // 2])

    @property
    def arguments(self) -> tuple[sp.Expr, ...]:
        return tuple(self.args[1 + len(self.args) // 2 :])

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        orders = list(self.orders)
        orders[argindex - 2 - len(orders)] += 1
        return FunctionCall(self.handle, *orders, *self.arguments)


def handle_of(name: str) -> sp.Symbol:
    """The symbol that stands for the function called `name`."""
    return sp.Symbol(f"{name}()")


UNKNOWN = handle_of("<unknown>")


def unknown_at(arguments: Sequence[sp.Expr], orders: Sequence[int] | None = None) -> sp.Expr:
    """The unknown; its arguments are the space variables in the domain's order, then time."""
    return FunctionCall(UNKNOWN, *(orders or [0] * len(arguments)), *arguments)


def is_unknown(node: sp.Basic) -> bool:
    return isinstance(node, FunctionCall) and bool(node.handle == UNKNOWN)


def unknown_calls(expression: sp.Expr) -> list[FunctionCall]:
    return sorted(filter(is_unknown, expression.atoms(FunctionCall)), key=sp.default_sort_key)


def as_expression(value: Any, what: str) -> sp.Expr:
    """A user's number or expression as a real SymPy expression."""
    try:
        expression = sp.sympify(value, strict=True)
    except (sp.SympifyError, TypeError):
        expression = None
    if not isinstance(expression, sp.Expr) or expression.is_Matrix:
        hint = (
            " To use a Python function, write sympy.Function('f')(x) here and pass "
            "{'f': function} with the parameters."
            if callable(value)
            else ""
        )
        raise ProblemError(f"{what} must be a number or a SymPy expression; got {value!r}.{hint}")
    if expression.has(sp.nan, sp.zoo, sp.I):
        raise ProblemError(f"{what} must be real and not NaN; got {expression}.")
    return expression


class Spelling:
    """Translates between the user's way of writing the unknown and calls."""

    def __init__(self, unknown: sp.Expr, variables: Sequence[sp.Symbol]) -> None:
        self.unknown = unknown
        self.variables = tuple(variables)
        self._positions = [unknown.args.index(variable) for variable in variables]

    def to_calls(self, expression: sp.Expr) -> sp.Expr:
        def convert(call: sp.Expr) -> sp.Expr:
            if call.func.__name__ != self.unknown.func.__name__:
                return FunctionCall(
                    handle_of(call.func.__name__), *[0] * len(call.args), *call.args
                )
            if len(call.args) != len(self.variables):
                raise ProblemError(f"{call} must have the same arguments as {self.unknown}.")
            return unknown_at([call.args[position] for position in self._positions])

        converted = expression.replace(lambda node: isinstance(node, AppliedUndef), convert)
        return converted.replace(
            lambda node: isinstance(node, sp.Derivative | sp.Subs),
            lambda node: node.doit(deep=False),
        )

    def from_calls(self, expression: sp.Expr) -> sp.Expr:
        def convert(call: FunctionCall) -> sp.Expr:
            orders, arguments = call.orders, call.arguments
            function = sp.Function(call.handle.name[:-2])
            if call.handle == UNKNOWN:
                slots = [self.variables.index(variable) for variable in self.unknown.args]
                orders = tuple(orders[slot] for slot in slots)
                arguments = tuple(arguments[slot] for slot in slots)
                function = self.unknown.func
            dummies = [sp.Dummy("xi") for _ in arguments]
            result = function(*dummies)
            for dummy, order in zip(dummies, orders, strict=True):
                result = result.diff(dummy, order)
            return result.subs(dict(zip(dummies, arguments, strict=True)))

        return expression.replace(lambda node: isinstance(node, FunctionCall), convert)
