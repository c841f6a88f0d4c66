"""Expressions turned into NumPy functions, once each."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp
from sympy.printing.numpy import SciPyPrinter

from parabolix.errors import ProblemError
from parabolix.symbolic.calculus.calls import FunctionCall
from parabolix.symbolic.calculus.functions import entry_of, with_known_jumps
from parabolix.symbolic.codegen.special import HELPERS

Values = Mapping[str, Any]
"""Parameter name to number, and function handle to `function(orders, *arguments)`."""
_LARGEST_EXACT_INTEGER = 2**53
_HYPERGEOMETRIC = {(0, 1): "hyp0f1", (1, 1): "hyp1f1", (2, 1): "hyp2f1"}


class _Printer(SciPyPrinter):
    _dummies = 0

    def _print(self, expression: Any, **options: Any) -> str:
        if template := entry_of(expression).numpy:
            if "scipy" in template:
                self.module_imports.setdefault("scipy.special", set())
            return f"({template.format(*map(self._print, expression.args))})"
        if entry_of(expression).rewrite:
            return f"({self._print(with_known_jumps(expression))})"
        try:
            code = str(super()._print(expression, **options))
            # SymPy prints some functions as a sum or a product, without parentheses.
            return f"({code})" if isinstance(expression, sp.Function) else code
        except NotImplementedError as error:
            raise ProblemError(
                f"{type(expression).__name__} is a function that NumPy and SciPy cannot evaluate. "
                "Write it as sympy.Function('f')(...) and pass {'f': function} with the parameters."
            ) from error

    def _as_ordered_terms(self, expression: Any, order: Any = None) -> Any:
        """To sort them SymPy would evaluate an integral of numbers, which can take minutes."""
        return super()._as_ordered_terms(
            expression, "none" if expression.has(sp.Integral) else order
        )

    def _print_not_supported(self, expression: Any) -> str:
        raise NotImplementedError(expression)

    _print_Derivative = _print_Limit = _print_Subs = _print_not_supported

    def _print_ComplexInfinity(self, _: sp.Expr) -> str:
        """SymPy makes it of a branch that is zero in a denominator."""
        return str(self._print(sp.oo))

    def _print_hyper(self, expression: sp.Expr) -> str:
        name = _HYPERGEOMETRIC.get((len(expression.ap), len(expression.bq)))
        if name is None:
            return self._print_not_supported(expression)
        arguments = map(self._print, (*expression.ap, *expression.bq, expression.argument))
        return f"{self._module_format(f'scipy.special.{name}')}({', '.join(arguments)})"

    def _nested(self, function: str, arguments: tuple[sp.Expr, ...]) -> str:
        code: str = self._print(arguments[0])
        for argument in arguments[1:]:
            code = f"{self._module_format(function)}({code}, {self._print(argument)})"
        return code

    def _print_Max(self, expression: sp.Expr) -> str:
        return self._nested("numpy.maximum", expression.args)

    def _print_Min(self, expression: sp.Expr) -> str:
        return self._nested("numpy.minimum", expression.args)

    # SymPy's own And and Or stack their arguments, which fails when they only broadcast.
    def _print_And(self, expression: sp.Expr) -> str:
        return self._nested("numpy.logical_and", expression.args)

    def _print_Or(self, expression: sp.Expr) -> str:
        return self._nested("numpy.logical_or", expression.args)

    def _print_Piecewise(self, expression: sp.Expr) -> str:
        code = self._module_format("numpy.nan")
        for value, condition in reversed(expression.args):
            # An array of integers would overflow, and refuses negative powers.
            branch = self._print_Float(value) if value.is_Integer else self._print(value)
            if condition == sp.true:
                code = branch
            else:
                test = self._print(condition.to_nnf() if condition.has(sp.ITE) else condition)
                code = f"{self._module_format('numpy.where')}({test}, {branch}, {code})"
        return f"({code})"

    def _print_Float(self, number: sp.Expr) -> str:
        value = float(number)
        return repr(value) if math.isfinite(value) else f"float('{value}')"

    def _print_Integer(self, number: sp.Expr) -> str:
        # NumPy takes an integer beyond 64 bits for an object, and has no functions of it.
        return (
            str(number.p) if abs(number.p) <= _LARGEST_EXACT_INTEGER else self._print_Float(number)
        )

    def _print_Rational(self, number: sp.Expr) -> str:
        return self._print_Float(number)

    def _print_ComplexRootOf(self, root: sp.Expr) -> str:
        return f"({self._print_Float(root if root.is_real else sp.nan)})"

    def _print_Pow(self, power: sp.Expr, **options: Any) -> str:
        if power.free_symbols or power.exp == sp.S.Half:
            return str(super()._print_Pow(power, **options))
        # Python's own power raises on overflow, and turns complex where NumPy's gives NaN.
        return f"numpy.float_power({self._print(power.base)}, {self._print(power.exp)})"

    def _print_DiracDelta(self, _: sp.Expr) -> str:
        # Only derivatives of kinks get here, and those are asked for away from the kink.
        return "0.0"

    def _print_FunctionCall(self, call: FunctionCall) -> str:
        arguments = ", ".join(self._print(argument) for argument in call.arguments)
        return f"{self._print(call.handle)}({call.orders}, {arguments})"

    def _outermost(self, expression: sp.Expr) -> tuple[sp.Symbol, sp.Expr, sp.Expr, sp.Expr]:
        """A new name for the last variable of an integral or series, its term, and its limits."""
        *inner, (variable, *limits) = expression.limits
        if len(limits) != 2:
            raise ProblemError("An Integral needs both its limits, as in Integral(f, (y, 0, x)).")
        term = expression.func(expression.function, *inner) if inner else expression.function
        self._dummies += 1
        dummy = sp.Symbol(f"_y{self._dummies}")
        return dummy, term.xreplace({variable: dummy}), limits[0], limits[1]

    def _print_Sum(self, series: sp.Expr) -> str:
        dummy, *parts = self._outermost(series)
        code = ", ".join(map(self._print, parts))
        return f"_series({isinstance(series, sp.Product)}, lambda {dummy}: {code})"

    _print_Product = _print_Sum

    def _print_Integral(self, integral: sp.Expr) -> str:
        dummy, integrand, low, high = self._outermost(integral)
        handles = {call.handle for call in integrand.atoms(FunctionCall)}
        free = ", ".join(sorted(map(self._print, integrand.free_symbols - handles - {dummy})))
        return (
            f"_integrate(lambda {dummy}, {free}: {self._print(integrand)}, "
            f"{self._print(low)}, {self._print(high)}, {free})"
        )


class Formula:
    """An expression, or a tuple of them, as a function of `variables` and named parameters."""

    def __init__(
        self, expression: Any, variables: tuple[sp.Symbol, ...], share_terms: bool = False
    ) -> None:
        whole = sp.Tuple(*expression) if isinstance(expression, tuple) else expression
        free = whole.free_symbols
        parameters = sorted(free - set(variables), key=str)
        self.uses = tuple(variable in free for variable in variables)
        self.is_zero = bool(whole == 0 or whole.is_zero)
        # Plain names in the generated code, whatever the user called things.
        renamed = {s: sp.Symbol(f"_{i}") for i, s in enumerate([*variables, *parameters])}
        with sp.evaluate(False):
            whole = whole.xreplace(renamed)
        printer = _Printer({"fully_qualified_modules": True, "strict": True})
        shared, (whole,) = sp.cse([whole]) if share_terms else ([], [whole])
        steps = "".join(f"    {name} = {printer.doprint(term)}\n" for name, term in shared)
        code = printer.doprint(whole)
        namespace: dict[str, Any] = {**HELPERS, "numpy": np}
        for module in printer.module_imports:
            namespace[module.partition(".")[0]] = __import__(module)
        arguments = ", ".join(str(renamed[variable]) for variable in variables)
        lookups = "".join(f"    {renamed[p]} = values[{p.name!r}]\n" for p in parameters)
        exec(f"def function(values, {arguments}):\n{lookups}{steps}    return {code}", namespace)
        self.function: Callable[..., Any] = namespace["function"]

    def __call__(self, values: Values, *arguments: Any) -> Any:
        return self.function(values, *arguments)


@lru_cache(maxsize=8192)
def formula(expression: Any, variables: tuple[sp.Symbol, ...] = ()) -> Formula:
    return Formula(expression, variables)
