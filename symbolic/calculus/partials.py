"""Derivatives of real expressions, in forms that stay finite where the expression does."""

from __future__ import annotations

from functools import lru_cache

import sympy as sp
from sympy.core.function import ArgumentIndexError

from parabolix.errors import ProblemError
from parabolix.symbolic.calculus.functions import entry_of
from parabolix.symbolic.calculus.selections import Same, Where

_FLAT = (sp.sign, sp.Heaviside, sp.floor, sp.ceiling, sp.DiracDelta, sp.KroneckerDelta)


@lru_cache(maxsize=1 << 16)
def partial(expression: sp.Expr, symbol: sp.Symbol) -> sp.Expr:
    """The derivative away from jumps. At a kink it is that of one side.

    SymPy's own gives m·uᵐ/u for a power, which is 0/0 at u = 0, and deltas for a step.
    """
    if expression == symbol:
        return sp.S.One
    if isinstance(expression, _FLAT) or not expression.has(symbol):
        return sp.S.Zero
    arguments = expression.args
    if isinstance(expression, sp.Piecewise):
        pieces = [(partial(value, symbol), condition) for value, condition in arguments]
        is_uniform = len({value for value, _ in pieces}) == 1
        return pieces[0][0] if is_uniform else sp.Piecewise(*pieces, evaluate=False)
    if not (isinstance(expression, sp.Add | sp.Mul | sp.Pow | sp.Function | sp.Max | sp.Min)):
        return expression.diff(symbol)
    slopes = [partial(argument, symbol) for argument in arguments]
    if isinstance(expression, Where):
        return Where(arguments[0], *slopes[1:])
    if isinstance(expression, sp.Max | sp.Min):
        result = slopes[0]
        for argument, slope in zip(arguments[1:], slopes[1:], strict=True):
            result = Where(Same(argument, expression), slope, result)
        return result
    return sp.Add(*(_outer(expression, k) * slope for k, slope in enumerate(slopes) if slope != 0))


def _outer(expression: sp.Expr, k: int) -> sp.Expr:
    """The derivative by the k-th argument."""
    arguments = expression.args
    if expression.is_Add:
        return sp.S.One
    if expression.is_Mul:
        return sp.Mul(*arguments[:k], *arguments[k + 1 :])
    if expression.is_Pow:
        base, exponent = arguments
        return expression * sp.log(base) if k else exponent * base ** (exponent - 1)
    if (listed := entry_of(expression).derivative) and k == len(arguments) - 1:
        return listed(*arguments)
    if isinstance(expression, sp.Mod):
        return -sp.floor(arguments[0] / arguments[1]) if k else sp.S.One
    try:
        return expression.fdiff(k + 1)
    except ArgumentIndexError:
        raise ProblemError(
            f"SymPy cannot differentiate {expression.func} by its argument number {k + 1}. Write "
            "it as sympy.Function('f')(...) and pass {'f': function} with the parameters."
        ) from None
