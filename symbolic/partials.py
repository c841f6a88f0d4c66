"""Derivatives of real expressions, in forms that stay finite where the expression does."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import sympy as sp

_FLAT = (sp.sign, sp.Heaviside, sp.floor, sp.ceiling, sp.DiracDelta, sp.KroneckerDelta)


def where(condition: sp.Basic, chosen: sp.Expr | float, otherwise: sp.Expr | float) -> sp.Expr:
    """A `Piecewise` that SymPy does not try to simplify, which would take it long."""
    if chosen == otherwise or condition in (sp.true, sp.false):
        return sp.S(otherwise if condition == sp.false else chosen)
    return sp.Piecewise((chosen, condition), (otherwise, True), evaluate=False)


def less(left: sp.Expr | float, right: sp.Expr | float) -> sp.Basic:
    return sp.StrictLessThan(left, right, evaluate=False)


def largest(values: Sequence[sp.Expr]) -> sp.Expr:
    distinct = list(dict.fromkeys(map(sp.S, values)))
    return sp.Max(*distinct, evaluate=False) if len(distinct) > 1 else distinct[0]


def finite_or(value: sp.Expr, otherwise: sp.Expr | float) -> sp.Expr:
    if value.has(sp.nan, sp.zoo, sp.I) or value.is_infinite:
        return sp.S(otherwise)
    if value.is_number:
        return value
    return where(less(sp.Abs(value, evaluate=False), 1e300), value, otherwise)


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
    if isinstance(expression, sp.Max | sp.Min):
        result = slopes[0]
        for argument, slope in zip(arguments[1:], slopes[1:], strict=True):
            result = where(sp.Eq(argument, expression, evaluate=False), slope, result)
        return result
    return sp.Add(*(_outer(expression, k) * slope for k, slope in enumerate(slopes) if slope != 0))


def _outer(expression: sp.Expr, k: int) -> sp.Expr:
    """The derivative by the k-th argument."""
    arguments = expression.args
    if expression.is_Add or isinstance(expression, sp.frac):
        return sp.S.One
    if expression.is_Mul:
        return sp.Mul(*arguments[:k], *arguments[k + 1 :])
    if expression.is_Pow:
        base, exponent = arguments
        return expression * sp.log(base) if k else exponent * base ** (exponent - 1)
    if isinstance(expression, sp.Abs):
        return sp.sign(arguments[0], evaluate=False)
    if isinstance(expression, sp.Mod):
        return -sp.floor(arguments[0] / arguments[1]) if k else sp.S.One
    return expression.fdiff(k + 1)
