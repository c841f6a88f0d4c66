"""A coefficient of the time derivative that depends on the unknown, in a form that integrates."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import sympy as sp

from parabolix.symbolic.calculus.kinks import indicator, switches
from parabolix.symbolic.components import derivatives_in, jet, jets_in
from parabolix.symbolic.form import Form, once_per_form
from parabolix.symbolic.frozen import FrozenCoefficients

_Terms = list[tuple[sp.Expr, sp.Expr]]
_MOST_TERMS = 32


class Capacity(NamedTuple):
    """The mass of an equation as factor·Σ weight(x)·c(u), in which the sum is not negative."""

    factor: sp.Expr
    terms: tuple[tuple[sp.Expr, sp.Expr], ...]


def _separated(expression: sp.Expr, u: sp.Symbol, others: Sequence[sp.Symbol]) -> _Terms | None:
    """The expression as a sum of products of a part in the `others` and a part in u."""
    if not expression.has(u):
        return [(expression, sp.S.One)]
    if not expression.has(*others):
        return [(sp.S.One, expression)]
    if expression.is_Add or expression.is_Mul:
        found = [_separated(each, u, others) for each in expression.args]
        if len(parts := [each for each in found if each is not None]) == len(found):
            if expression.is_Add:
                return [term for part in parts for term in part]
            return [tuple(map(sp.prod, zip(*each, strict=True))) for each in product(*parts)]
    for choice in sorted(expression.atoms(sp.Piecewise, sp.Heaviside), key=sp.default_sort_key):
        piecewise = choice.rewrite(sp.Piecewise)
        conditions = sp.Tuple(*(condition for _, condition in piecewise.args))
        # Layers that differ in their parameters, or phases that differ in their layers.
        if not conditions.has(u) or (choice == expression and not conditions.has(*others)):
            cases = [
                (
                    indicator(piecewise, k),
                    _separated(expression.xreplace({choice: value}), u, others),
                )
                for k, (value, _) in enumerate(piecewise.args)
            ]
            if any(terms is None for _, terms in cases):
                return None
            return [
                (a, sp.Piecewise((c, sp.Eq(flag, 1)), (0, True))) if flag.has(u) else (flag * a, c)
                for flag, terms in cases
                for a, c in terms or ()
            ]
    return None


@once_per_form
def capacity_of(form: Form, unknown: int) -> Capacity | None:
    """None if the mass is free of its own unknown, or is no such sum."""
    balance, u = form.components[unknown].balance, jet(unknown)
    if balance.is_algebraic or not balance.mass.has(u):
        return None
    factor, own = sp.factor_terms(balance.mass).as_independent(u, as_Add=False)
    moving = [form.time, *(s for s in jets_in(own) if s != u), *form.equations.nonlocal_symbols]
    terms = None if own.has(*moving) else _separated(own, u, form.space)
    if terms is None or len(terms) > _MOST_TERMS:
        return None
    frozen = FrozenCoefficients(
        form.equations, form.variables, form.bounds, form.span[form.direction < 0]
    )
    sign = frozen.sign_of_mass(unknown, own)
    sums: dict[sp.Expr, sp.Expr] = {}
    for weight, c in terms:
        constant, varying = weight.as_independent(*form.space, as_Add=False)
        sums[varying] = sums.get(varying, sp.S.Zero) + constant * c
    return Capacity(sign * factor, tuple((sign * weight, c) for weight, c in sums.items()))


@once_per_form
def may_have_fronts(form: Form) -> bool:
    """Whether a capacity depends on the solution, or a flux has a kink in it."""
    balances = [component.balance for component in form.components]
    fluxes = sp.Tuple(*(each.flux for balance in balances for each in balance.fluxes))
    is_kinked = any(jets_in(s) and not derivatives_in(s) for s in switches(fluxes))
    return is_kinked or any(balance.mass.has(jet(k)) for k, balance in enumerate(balances))
