"""`Sup` and `Inf`: the best value of an expression over its controls."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np
import sympy as sp

from parabolix.errors import ProblemError
from parabolix.symbolic.calculus.calls import as_expression


class Control(NamedTuple):
    """`values` are the two ends of a range, or all the values of a list."""

    symbol: sp.Symbol
    values: tuple[sp.Expr, ...]
    is_range: bool


def _read_control(symbol: Any, given: Any) -> sp.Tuple:
    if not isinstance(symbol, sp.Symbol):
        raise ProblemError(f"A control must be a SymPy symbol; got {symbol!r}.")
    is_range = isinstance(given, tuple | sp.Tuple)
    is_list = isinstance(given, list | range) or (isinstance(given, np.ndarray) and given.ndim == 1)
    if not (len(given) == 2 if is_range else is_list):
        raise ProblemError(
            f"The control {symbol} takes a range as a tuple (low, high), or its values as a list; "
            f"got {given!r}."
        )
    values = [as_expression(value, f"A value of the control {symbol}") for value in given]
    if not values:
        raise ProblemError(f"The list of values of the control {symbol} is empty.")
    if is_range and ((gap := values[1] - values[0]).is_extended_negative or gap == sp.nan):
        raise ProblemError(
            f"The range of the control {symbol}, ({values[0]}, {values[1]}), is empty; it must run "
            "from low to high."
        )
    if not is_range and any(value.is_infinite for value in values):
        raise ProblemError(f"The values of the control {symbol} must be finite; got {given!r}.")
    return sp.Tuple(symbol, sp.Tuple(*values), sp.Integer(is_range))


class Optimum(sp.Expr):
    """A `Sup` or an `Inf`.

    The arguments are the expression, and (symbol, values, is_range) for each control.
    """

    sense: ClassVar[int]
    is_commutative = True
    is_number = False

    def __new__(cls, expression: Any, *controls: Any) -> Any:
        if len(controls) == 1 and isinstance(controls[0], Mapping):
            controls = tuple(_read_control(*item) for item in controls[0].items())
        if not controls or not all(isinstance(c, sp.Tuple) and len(c) == 3 for c in controls):
            raise ProblemError(
                f"{cls.__name__} takes an expression and {{control: (low, high)}} or "
                "{control: [values]}."
            )
        expression = as_expression(expression, f"The expression in {cls.__name__}")
        return super().__new__(cls, expression, *controls)

    @property
    def expression(self) -> sp.Expr:
        return self.args[0]

    @property
    def controls(self) -> tuple[Control, ...]:
        return tuple(Control(c[0], tuple(c[1]), bool(c[2])) for c in self.args[1:])

    @property
    def free_symbols(self) -> set[sp.Symbol]:
        limits = sp.Tuple(*(value for control in self.controls for value in control.values))
        bound = {control.symbol for control in self.controls}
        return set(self.expression.free_symbols - bound | limits.free_symbols)

    def of(self, expression: sp.Expr) -> sp.Expr:
        """The same optimum of another expression."""
        return self.func(expression, *self.args[1:])

    def _sympystr(self, printer: Any) -> str:
        sets = (f"{c.symbol}: {c.values if c.is_range else list(c.values)}" for c in self.controls)
        return f"{type(self).__name__}({printer.doprint(self.expression)}, {{{', '.join(sets)}}})"

    def _latex(self, printer: Any) -> str:
        def condition(control: Control) -> str:
            values = ", ".join(map(printer._print, control.values))
            shown = f"[{values}]" if control.is_range else rf"\{{{values}\}}"
            return rf"{printer._print(control.symbol)} \in {shown}"

        below, name = r",\ ".join(map(condition, self.controls)), type(self).__name__.lower()
        return rf"\{name}_{{{below}}}\left({printer._print(self.expression)}\right)"


class Sup(Optimum):
    """`Sup(expression, {control: (low, high)})`: the largest value over the controls.

    A tuple is a range, and a list holds all the values that a control may take. Both may depend on
    parameters, space and time. `Solution.control` gives the best choice.
    """

    sense = 1


class Inf(Optimum):
    """`Inf(expression, {control: (low, high)})`: as `Sup`, for the smallest value."""

    sense = -1
