"""Expressions turned into NumPy functions, once each."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import lru_cache
from itertools import pairwise
from typing import Any

import mpmath
import numpy as np
import sympy as sp
from sympy.printing.numpy import SciPyPrinter

from parabolix.errors import ProblemError
from parabolix.symbolic.calculus.calls import FunctionCall

Values = Mapping[str, Any]
"""Parameter name to number, and function handle to `function(orders, *arguments)`."""
_BREAKS = np.concatenate((-np.geomspace(16, 1 / 64, 11), [0.0], np.geomspace(1 / 64, 16, 11)))
_MOST_TERMS = 10**6
_LARGEST_EXACT_INTEGER = 2**53
# What SymPy's printer lacks or gets wrong on arrays of floats, by name and number of arguments.
_TEMPLATES = {
    ("Chi", 1): "numpy.where(({0}) < 0, numpy.nan, scipy.special.shichi({0})[1])",
    ("Heaviside", 2): "numpy.heaviside({0}, {1})",
    ("KroneckerDelta", 2): "(1.0*numpy.equal({0}, {1}))",
    ("LambertW", 1): "_lambert_w({0}, 0)",
    ("LambertW", 2): "_lambert_w({0}, {1})",
    ("Larger", 2): "numpy.maximum({0}, {1})",
    ("Less", 2): "(1.0*numpy.less({0}, {1}))",
    ("Li", 1): "(scipy.special.expi(numpy.log({0})) - scipy.special.expi(numpy.log(2)))",
    ("Rem", 2): "numpy.fmod({0}, {1})",
    ("Same", 2): "(1.0*numpy.equal({0}, {1}))",
    ("Shi", 1): "scipy.special.shichi({0})[0]",
    ("Size", 1): "numpy.abs({0})",
    ("Where", 3): "numpy.where({0}, {1}, {2})",
    ("conjugate", 1): "numpy.conjugate({0})",
    ("elliptic_e", 1): "scipy.special.ellipe({0})",
    ("elliptic_e", 2): "scipy.special.ellipeinc({0}, {1})",
    ("elliptic_f", 2): "scipy.special.ellipkinc({0}, {1})",
    ("elliptic_k", 1): "scipy.special.ellipk({0})",
    ("erfcinv", 1): "scipy.special.erfcinv({0})",
    ("erfi", 1): "scipy.special.erfi({0})",
    ("erfinv", 1): "scipy.special.erfinv({0})",
    ("expint", 2): "_exponential_integral({0}, {1})",
    ("factorial", 1): "scipy.special.gamma({0} + 1)",
    ("hermite", 2): "_of_whole_order(scipy.special.eval_hermite, {0}, {1})",
    ("hermite_prob", 2): "_of_whole_order(scipy.special.eval_hermitenorm, {0}, {1})",
    ("jn", 2): "_of_whole_order(scipy.special.spherical_jn, {0}, {1})",
    ("li", 1): "scipy.special.expi(numpy.log({0}))",
    ("yn", 2): "_of_whole_order(scipy.special.spherical_yn, {0}, {1})",
}
_HYPERGEOMETRIC = {(0, 1): "hyp0f1", (1, 1): "hyp1f1", (2, 1): "hyp2f1"}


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


def _series(is_product: bool, term: Callable[[Any], Any], low: Any, high: Any) -> Any:
    """A sum or a product. As in SymPy, reversed limits give the inverse of the terms between."""
    limits = np.append(low, high)
    if not np.isfinite(limits).all() or (limits % 1).any() or np.ptp(limits) > _MOST_TERMS:
        raise ProblemError(
            f"The limits of a {'Product' if is_product else 'Sum'} must be whole numbers, at most "
            f"{_MOST_TERMS} apart; got {np.min(low):g} and {np.max(high):g}. Cut it off where its "
            "terms no longer matter."
        )
    total = neutral = np.float64(is_product)
    for k in np.arange(np.min(np.minimum(low, high + 1)), np.max(np.maximum(low - 1, high)) + 1.0):
        sign = 1.0 * (low <= k) - 1.0 * (high < k)
        value = np.where(sign, term(k), neutral)
        total = total * value**sign if is_product else total + sign * value
    return total


def _of_whole_order(function: Callable[..., Any], order: Any, x: Any) -> Any:
    """SciPy refuses an order that is a float, or truncates it."""
    whole = (order >= 0) & (order % 1 == 0)
    return np.where(whole, function(np.where(whole, order, 0).astype(int), x), np.nan)


def _lambert_w(x: Any, branch: Any) -> Any:
    from scipy.special import lambertw

    value = lambertw(x, np.asarray(branch).astype(int), tol=1e-15)
    real = np.where(value.imag == 0, value.real, np.nan)
    # SciPy gives NaN at the branch point, which rounding puts just outside the domain.
    return np.where((x == -math.exp(-1)) & np.isin(branch, (0, -1)), -1.0, real)


def _exponential_integral(order: Any, x: Any) -> Any:
    from scipy.special import expn

    def one(order: float, x: float) -> float:
        if x == 0:
            return 1 / (order - 1) if order > 1 else math.inf
        value = complex(mpmath.expint(order, x))
        return math.nan if value.imag else value.real

    if np.all((order > 0) & (order % 1 == 0)):
        return _of_whole_order(expn, order, x)
    return np.vectorize(one, otypes=[float])(order, x)


_HELPERS = (_integrate, _series, _of_whole_order, _lambert_w, _exponential_integral)


class _Printer(SciPyPrinter):
    _dummies = 0

    def _print(self, expression: Any, **options: Any) -> str:
        arguments = getattr(expression, "args", ())
        template = _TEMPLATES.get((type(expression).__name__, len(arguments)))
        if template is not None:
            if "scipy" in template:
                self.module_imports.setdefault("scipy.special", set())
            return template.format(*map(self._print, arguments))
        try:
            return str(super()._print(expression, **options))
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

    def _print_SingularityFunction(self, expression: sp.Expr) -> str:
        if not expression.args[2].is_number:
            return self._print_not_supported(expression)
        return self._print(expression.rewrite(sp.Piecewise))

    def _print_hyper(self, expression: sp.Expr) -> str:
        name = _HYPERGEOMETRIC.get((len(expression.ap), len(expression.bq)))
        if name is None:
            return self._print_not_supported(expression)
        arguments = map(self._print, (*expression.ap, *expression.bq, expression.argument))
        return f"{self._module_format(f'scipy.special.{name}')}({', '.join(arguments)})"

    def _print_zeta(self, expression: sp.Expr) -> str:
        arguments = ", ".join(map(self._print, expression.args))
        return f"{self._module_format('scipy.special.zeta')}({arguments})"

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
        namespace: dict[str, Any] = {helper.__name__: helper for helper in _HELPERS}
        namespace["numpy"] = np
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
