"""A jump integral in standard form: a rate times the average of the unknown over jump sizes."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import sympy as sp

from parabolix.errors import ProblemError
from parabolix.symbolic.calculus.calls import FunctionCall, SymbolMap
from parabolix.symbolic.calculus.kinks import invert, switches

SIZE = sp.Symbol("jump size", real=True)


@dataclass(frozen=True)
class Jump:
    """rate·∫ u(landing)·density dw, with w = `SIZE` running between the two `limits`.

    The landing point along `axis` is x·exp(w) if `multiplicative`, else x + w.
    """

    axis: int
    multiplicative: bool
    rate: sp.Expr
    density: sp.Expr
    limits: tuple[sp.Expr, sp.Expr]


def read_jump(call: FunctionCall, weight: sp.Expr, limits: sp.Tuple, symbol_map: SymbolMap) -> Jump:
    y, low, high = limits
    variables = symbol_map.variables
    shown = symbol_map.from_calls(call)
    moved = [k for k, argument in enumerate(call.arguments) if argument != variables[k]]
    if any(call.orders) or len(moved) != 1 or moved[0] == len(variables) - 1:
        raise ProblemError(f"{shown} must be the unknown itself, shifted along one space variable.")
    axis = moved[0]
    x, landing = variables[axis], call.arguments[axis]
    multiplicative = sp.expand(landing - x).has(x)
    size = sp.log(sp.cancel(landing / x)) if multiplicative else sp.expand(landing - x)
    size = sp.expand_log(size, force=True)
    inverse = None if size.has(*variables) else invert(size - SIZE, y)
    if not inverse or len(inverse) > 1 or sp.Tuple(low, high).has(*variables):
        raise ProblemError(
            f"In {shown} the jump must be {x}·m({y}) or {x} + m({y}) with m monotone, between "
            f"limits that do not depend on {x} or time."
        )
    rate, density = sp.factor_terms(weight).as_independent(y, as_Add=False)
    if density.has(*variables):
        rate, density = sp.separatevars(weight).as_independent(y, as_Add=False)
    if density.has(*variables):
        raise ProblemError(
            f"The jump density {symbol_map.from_calls(density)} depends on space or time. Only a "
            f"rate that does, times a density in {y} alone, is supported."
        )
    constant, rate = rate.as_independent(*variables, as_Add=False)
    density = constant * density.xreplace({y: inverse[0]}) * inverse[0].diff(SIZE)
    ends = [size.subs(y, end).xreplace({sp.zoo: -sp.oo}) for end in (low, high)]
    if not all(end.is_extended_real in (True, None) for end in ends) or (
        multiplicative and (landing / x).subs(y, low).is_extended_negative
    ):
        raise ProblemError(f"In {shown} the factor on {x} must be positive from {y} = {low} on.")
    return Jump(axis, multiplicative, rate, density, (ends[0], ends[1]))


@lru_cache(maxsize=256)
def gaussian_pieces(density: sp.Expr) -> tuple[tuple[sp.Expr, ...], ...] | None:
    """The density as a sum of scale·exp(a·w² + b·w), each as (scale, a, b), or None.

    That family holds Merton's and Kou's densities and has closed-form moments. It is recognised
    by differentiating, which always ends, and never by integrating, which may not.
    """
    if switches(density):
        return None
    pieces = []
    for term in sp.Add.make_args(sp.expand_mul(density, deep=False)):
        scale, exponent = sp.S.One, sp.S.Zero
        for factor in sp.Mul.make_args(term):
            if isinstance(factor, sp.exp):
                exponent += factor.args[0]
            else:
                scale *= factor
        polynomial = sp.expand(sp.expand_log(exponent, force=True)).as_poly(SIZE)
        if scale.has(SIZE) or polynomial is None or polynomial.degree() > 2:
            return None
        pieces.append((scale, *(polynomial.nth(power) for power in (2, 1, 0))))
    return tuple(pieces)
