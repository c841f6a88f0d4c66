"""Reads jump integrals into a standard form: a rate times an average over the sizes of jumps."""

from __future__ import annotations

from functools import lru_cache

import sympy as sp

from parabolix.errors import ProblemError
from parabolix.symbolic.calculus.calls import FunctionCall, SymbolMap, unknown_calls, unknown_index
from parabolix.symbolic.calculus.kinks import invert, switches
from parabolix.symbolic.components import SIZE, Jump
from parabolix.symbolic.parsing.equation import linear_terms


def _read_jump(
    call: FunctionCall, weight: sp.Expr, limits: sp.Tuple, symbol_map: SymbolMap
) -> Jump:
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
    density = density.xreplace({y: inverse[0]}) * inverse[0].diff(SIZE)
    ends = [size.subs(y, end).xreplace({sp.zoo: -sp.oo}) for end in (low, high)]
    if not all(end.is_extended_real in (True, None) for end in ends) or (
        multiplicative and (landing / x).subs(y, low).is_extended_negative
    ):
        raise ProblemError(f"In {shown} the factor on {x} must be positive from {y} = {low} on.")
    return Jump(unknown_index(call), axis, multiplicative, rate, density, (ends[0], ends[1]))


def _local_integral(integrand: sp.Expr, limits: sp.Tuple) -> sp.Expr:
    if integrand == 0:
        return sp.S.Zero
    outside, inside = sp.factor_terms(integrand).as_independent(limits[0], as_Add=False)
    return outside * sp.Integral(inside, limits)


def read_integral(integral: sp.Integral, symbol_map: SymbolMap) -> tuple[list[Jump], sp.Expr]:
    """The jumps in an integral that is written in calls, and its terms in unshifted values."""
    limits = integral.limits[0]
    if len(integral.limits) > 1 or len(limits) != 3:
        raise ProblemError(
            f"{symbol_map.from_calls(integral)} must be a single definite integral that enters "
            "the equation linearly."
        )
    found = linear_terms(integral.function, unknown_calls(integral.function))
    if found is None:
        raise ProblemError(
            f"The integrand of {symbol_map.from_calls(integral)} must be linear in the unknowns. "
            "Move any other factor out of the integral."
        )
    (terms, rest), jumps = found, []
    local = _local_integral(rest, limits)
    for call, weight in terms.items():
        if call.has(limits[0]):
            jumps.append(_read_jump(call, weight, limits, symbol_map))
        else:
            local += call * _local_integral(weight, limits)
    return jumps, local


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
