"""One SymPy node for "a numerical function, or a derivative of it, at these arguments".

SymPy spells such a thing in three ways (`f(x)`, `Derivative`, `Subs`). A `FunctionCall` is the
single spelling used inside the library, for the unknown and for users' own functions alike.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from parabolix.errors import ProblemError
from parabolix.symbolic.calculus.functions import with_known_jumps
from parabolix.symbolic.calculus.rewriting import rewritten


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


def is_handle(expression: sp.Expr) -> bool:
    """Whether this is a symbol that stands for a function."""
    return bool(expression.is_Symbol and expression.name.endswith("()"))


UNKNOWN = handle_of("<unknown>")
_OTHER_UNKNOWN = "<unknown "


def unknown_handle(index: int) -> sp.Symbol:
    return handle_of(f"{_OTHER_UNKNOWN}{index}>") if index else UNKNOWN


def unknown_index(call: FunctionCall) -> int:
    """Which unknown of a system this calls."""
    return 0 if call.handle == UNKNOWN else int(call.handle.name[len(_OTHER_UNKNOWN) : -3])


def unknown_at(
    arguments: Sequence[sp.Expr], orders: Sequence[int] | None = None, index: int = 0
) -> sp.Expr:
    """An unknown; its arguments are the space variables in the domain's order, then time."""
    return FunctionCall(unknown_handle(index), *(orders or [0] * len(arguments)), *arguments)


def is_unknown(node: sp.Basic) -> bool:
    return isinstance(node, FunctionCall) and bool(node.handle.name.startswith("<unknown"))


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
    if isinstance(value, np.float32):
        return sp.Float(from_single_precision(value))
    return with_known_jumps(expression)


def from_single_precision(value: Any) -> Any:
    """The shortest decimals that round to these numbers. As a float32, 0.3 would miss that date."""
    return np.asarray(value, np.float32).astype(str).astype(float)[()]


def for_real_symbols(
    expression: sp.Expr, work: Callable[[sp.Expr, Callable[[sp.Symbol], sp.Symbol]], sp.Expr]
) -> sp.Expr:
    """`work` on the expression with real symbols for plain ones; it gets the map to those too."""
    plain = (s for s in expression.free_symbols if s.is_real is None and not s.name.endswith("()"))
    real = {s: sp.Dummy(real=True) for s in plain}
    result = work(expression.xreplace(real), lambda symbol: real.get(symbol, symbol))
    return result.xreplace({dummy: s for s, dummy in real.items()})


def _worked_out(expression: sp.Expr, *_: object) -> sp.Expr:
    return expression.replace(
        lambda node: isinstance(node, sp.Derivative | sp.Subs), lambda node: node.doit(deep=False)
    )


class SymbolMap:
    """Translates between the user's way of writing the unknowns and calls.

    The unknowns of a steady problem lack the last of the `variables`, which their calls have.
    """

    def __init__(
        self, unknown: sp.Expr, variables: Sequence[sp.Symbol], others: Sequence[sp.Expr] = ()
    ) -> None:
        self.unknown, self.unknowns = unknown, (unknown, *others)
        self.variables, self.names = tuple(variables), tuple(map(str, self.unknowns))
        self._indices = {each.func.__name__: k for k, each in enumerate(self.unknowns)}

    def to_calls(self, expression: sp.Expr) -> sp.Expr:
        def convert(call: sp.Expr) -> sp.Expr:
            name = call.func.__name__
            if name not in self._indices:
                return FunctionCall(handle_of(name), *[0] * len(call.args), *call.args)
            unknown = self.unknowns[self._indices[name]]
            if len(call.args) != len(unknown.args):
                raise ProblemError(f"{call} must have the same arguments as {unknown}.")
            given = dict(zip(unknown.args, call.args, strict=True))
            return unknown_at([given.get(x, x) for x in self.variables], None, self._indices[name])

        converted = rewritten(expression, lambda node: isinstance(node, AppliedUndef), convert)
        if any(d.has(sp.Abs, sp.re, sp.im) for d in converted.atoms(sp.Derivative)):
            # SymPy takes a plain symbol for complex, and then cannot differentiate Abs.
            return for_real_symbols(converted, _worked_out)
        return _worked_out(converted)

    def from_calls(self, expression: sp.Expr) -> sp.Expr:
        def convert(call: FunctionCall) -> sp.Expr:
            orders, arguments = call.orders, call.arguments
            function = sp.Function(call.handle.name[:-2])
            if is_unknown(call):
                unknown = self.unknowns[unknown_index(call)]
                slots = [self.variables.index(variable) for variable in unknown.args]
                orders = tuple(orders[slot] for slot in slots)
                arguments = tuple(arguments[slot] for slot in slots)
                function = unknown.func
            dummies = [sp.Dummy("xi") for _ in arguments]
            result = function(*dummies)
            for dummy, order in zip(dummies, orders, strict=True):
                result = result.diff(dummy, order)
            return result.subs(dict(zip(dummies, arguments, strict=True)))

        return expression.replace(lambda node: isinstance(node, FunctionCall), convert)
