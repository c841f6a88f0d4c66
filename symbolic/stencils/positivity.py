"""Proves from the statement of a problem that mass action only uses its unknowns up."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain

import sympy as sp

from parabolix.symbolic.calculus.selections import Less, Size, Where, largest
from parabolix.symbolic.components import (
    Balance,
    BoundaryCondition,
    Equations,
    derivatives_in,
    jet,
    jets_in,
)
from parabolix.symbolic.controls import Optimum

Bounds = Sequence[tuple[sp.Expr, sp.Expr]]
_WITHIN_ONE = (sp.sin, sp.cos, sp.tanh, sp.erf)
_NEVER_NEGATIVE = (sp.Heaviside, sp.DiracDelta, sp.exp, sp.erfc, sp.Abs)


def _witnesses(expression: sp.Expr, variables: Sequence[sp.Symbol]) -> list[sp.Expr]:
    """Constants, of which one is negative if the expression can be."""
    if not expression.has(*variables):
        return [expression]
    is_square = expression.is_Pow and expression.exp.is_even
    if is_square or isinstance(expression, _NEVER_NEGATIVE) or expression.is_nonnegative:
        return []
    if expression.is_Add:
        least, varying = expression.as_independent(*variables, as_Add=True)
        parts = []
        for term in sp.Add.make_args(varying):
            factor, shape = term.as_independent(*variables, as_Add=False)
            if isinstance(shape, _WITHIN_ONE):
                least -= Size(factor)
            else:
                parts.append(term)
        parts.append(least)
    elif expression.is_Mul:
        factor, shape = expression.as_independent(*variables, as_Add=False)
        parts = [factor, *sp.Mul.make_args(shape)]
    elif isinstance(expression, sp.Piecewise):
        parts = [value for value, _ in expression.args]
    else:
        return [sp.S.NegativeOne]
    return [each for part in parts for each in _witnesses(part, variables)]


def _reaction(balance: Balance) -> sp.Expr:
    return balance.rest.xreplace(dict.fromkeys(derivatives_in(balance.rest), sp.S.Zero))


def _terms(balance: Balance) -> tuple[sp.Expr, ...]:
    return tuple(sp.Add.make_args(sp.expand(_reaction(balance), power_base=False)))


def _keeps_sign(end: BoundaryCondition, place: sp.Expr) -> bool:
    if end.kind == "straight":
        return bool(place.is_infinite)
    return not end.pinned and (end.kind == "value" or end.expression == 0)


def _is_mass_action(equations: Equations, unknown: int, bounds: Bounds) -> bool:
    """Whether the unknown is only carried, diffused and reacted, by a polynomial."""
    balance, _, ends, _, ceiling, _ = equations.components[unknown]
    fluxes = balance.fluxes
    transport = sp.Tuple(*derivatives_in(balance.rest), balance.mass, *(f.flux for f in fluxes))
    empty = dict.fromkeys(jets_in(transport), sp.S.Zero)
    return (
        not (ceiling or balance.is_algebraic or balance.rest.has(Optimum, sp.DiracDelta))
        and all(each.unknown == unknown for each in jets_in(transport).values())
        and all(flux.flux.xreplace(empty) == 0 for flux in fluxes)
        and all(map(_keeps_sign, chain(*ends), chain(*bounds)))
        and _reaction(balance).is_polynomial(*jets_in(balance.rest)) is True
        and _reaction(balance).xreplace({jet(unknown): sp.S.Zero}) == 0
    )


def is_used_up(
    equations: Equations, unknown: int, variables: Sequence[sp.Symbol], bounds: Bounds
) -> sp.Expr:
    """1 if the unknown and its partners never turn negative, and no reaction makes any; else 0."""
    partners, witnesses = [unknown], []
    for k in partners:
        if (
            equations.events
            or equations.nonlocal_symbols
            or not _is_mass_action(equations, k, bounds)
        ):
            return sp.S.Zero
        balance, data, ends, *_ = equations.components[k]
        amounts = jets_in(_reaction(balance))
        partners += sorted({each.unknown for each in amounts.values()} - set(partners))
        rates = [-term.xreplace(dict.fromkeys(amounts, sp.S.One)) for term in _terms(balance)]
        given = [data, *(end.expression for pair in ends for end in pair)]
        for each in (*given, *(rate / balance.mass for rate in rates)):
            witnesses += _witnesses(each, [*variables, *jets_in(each)])
    return 1 - Less(0, largest([0, *(-each for each in dict.fromkeys(witnesses))]))


def restoring(
    equations: Equations, unknown: int, variables: Sequence[sp.Symbol], bounds: Bounds
) -> sp.Expr:
    """Added to the balance, it turns a reaction around where two negative amounts would feed it.

    An implicit step of a fast a·b otherwise has a second root, with a just below zero and b far.

    Without it `test_a_fast_reaction_that_only_consumes` fails.
    """
    balance, found = equations.components[unknown].balance, sp.S.Zero
    if (is_safe := is_used_up(equations, unknown, variables, bounds)) == 0:
        return found
    for term in _terms(balance):
        if len(amounts := sorted(jets_in(term), key=str)) > 1:
            is_short = Less(0, largest([-amount for amount in amounts]))
            found += Where(is_safe * is_short * Less(term / balance.mass, 0), -2 * term, 0)
    return found
