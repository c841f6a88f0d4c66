"""Expressions turned into NumPy functions, once each."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
import sympy as sp
from sympy.printing.codeprinter import PrintMethodNotImplementedError
from sympy.printing.numpy import SciPyPrinter

from parabolix.errors import ProblemError
from parabolix.symbolic.calls import FunctionCall

Values = Mapping[str, Any]
"""Parameter name to number, and function handle to `function(orders, *arguments)`."""
_BREAKS = np.concatenate((-np.geomspace(16, 1 / 64, 11), [0.0], np.geomspace(1 / 64, 16, 11)))


def _integrate(integrand: Callable[..., float], low: Any, high: Any, *arguments: Any) -> Any:
    from scipy.integrate import quad

    def one(start: float, end: float, *rest: float) -> float:
        def finite(y: float) -> float:
            value = integrand(np.float64(y), *rest)
            # Far out, a formula may overflow into inf·0 where the integrand has long vanished.
            return 0.0 if abs(y) > 30 and np.isnan(value) else value

        # On an infinite range the rule would step over a narrow peak, so it gets short pieces.
        infinite = np.isinf(start) or np.isinf(end)
        inside = _BREAKS[(min(start, end) < _BREAKS) & (max(start, end) > _BREAKS) & infinite]
        pieces = pairwise([start, *inside[:: 1 if start < end else -1], end])
        options = {"epsabs": 1e-14, "epsrel": 1e-12, "limit": 400, "full_output": True}
        value, error = np.sum([quad(finite, a, b, **options)[:2] for a, b in pieces], axis=0)
        # The caller's check for NaN says where the integral failed.
        return float(value) if error <= 1e-7 * max(1.0, abs(value)) else np.nan

    return np.vectorize(one, otypes=[float])(low, high, *arguments)


class _Printer(SciPyPrinter):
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
            if condition == sp.true:
                code = self._print(value)
            else:
                test = self._print(condition.to_nnf() if condition.has(sp.ITE) else condition)
                code = f"{self._module_format('numpy.where')}({test}, {self._print(value)}, {code})"
        return f"({code})"

    def _print_Float(self, number: sp.Expr) -> str:
        return repr(float(number))

    def _print_DiracDelta(self, _: sp.Expr) -> str:
        # Only derivatives of kinks get here, and those are asked for away from the kink.
        return "0.0"

    def _print_FunctionCall(self, call: FunctionCall) -> str:
        arguments = ", ".join(self._print(argument) for argument in call.arguments)
        return f"{self._print(call.handle)}({call.orders}, {arguments})"

    def _print_Integral(self, integral: sp.Expr) -> str:
        *inner, (variable, low, high) = integral.limits
        integrand = sp.Integral(integral.function, *inner) if inner else integral.function
        dummy = sp.Symbol(f"_y{len(integral.atoms(sp.Integral))}")
        integrand = integrand.xreplace({variable: dummy})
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
        try:
            steps = "".join(f"    {name} = {printer.doprint(term)}\n" for name, term in shared)
            code = printer.doprint(whole)
        except PrintMethodNotImplementedError as error:
            raise ProblemError(
                f"{expression} holds a function that NumPy and SciPy cannot evaluate. Write it as "
                "sympy.Function('f')(...) and pass {'f': function} with the parameters."
            ) from error
        namespace: dict[str, Any] = {"_integrate": _integrate}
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
