"""The functions of the unknowns at whose zeros an equation is singular or stands still."""

from __future__ import annotations

from collections.abc import Iterator

import sympy as sp

from parabolix.operators.nonlinear import DEGENERACY, POLE, ROOT
from parabolix.symbolic.calculus.kinks import powers_in
from parabolix.symbolic.calculus.partials import partial
from parabolix.symbolic.calculus.selections import Less, Where
from parabolix.symbolic.components import Balance, derivatives_in, jet, jets_in
from parabolix.symbolic.controls import Optimum
from parabolix.symbolic.form import Form


def holds_only_values(expression: sp.Expr, within: sp.Expr) -> bool:
    """Whether a part of an expression holds unknowns, but no derivative of one and no control."""
    controls = [c.symbol for optimum in within.atoms(Optimum) for c in optimum.controls]
    return bool(jets_in(expression)) and not (
        derivatives_in(expression) or expression.has(*controls)
    )


def _is_removable(power: sp.Expr, rest: sp.Expr) -> bool:
    """Whether the numerator may vanish with this denominator, as in sin(u)/u or u·v/(u + v)."""
    value, *others = values = jets_in(power.base)
    at_zero, slope = (
        power.base.xreplace(dict.fromkeys(values, sp.S.Zero)),
        partial(power.base, value),
    )
    if others or slope.has(value):
        return bool(at_zero == 0)
    marker = sp.Dummy(real=True)
    numerator = partial(rest.xreplace({power: marker}), marker)
    return bool(numerator.xreplace({value: -at_zero / slope}) == 0)


def _singular(rest: sp.Expr) -> Iterator[tuple[sp.Expr, int]]:
    for power, taken in powers_in(rest):
        base, exponent = power.args
        if not holds_only_values(base, rest) or jets_in(exponent) or base.is_positive:
            continue
        if not exponent.is_integer:
            yield Where(Less(0, exponent) * Less(exponent, 1), base, 0), ROOT
        elif exponent.is_negative and taken == 1 and base.is_polynomial(*jets_in(base)):
            yield from () if _is_removable(power, rest) else [(base, POLE)]


def _degenerate(balance: Balance, unknown: int, dimension: int) -> Iterator[tuple[sp.Expr, int]]:
    """A factor outside the flux stops its own node, and no neighbour can then lift that."""
    diffusions = [partial(balance.rest, jet(unknown, k, k)) for k in range(dimension)]
    for coefficient in (*diffusions, *(flux.factor for flux in balance.fluxes)):
        for factor in sp.Mul.make_args(coefficient):
            base = factor.base if factor.is_Pow else factor
            is_plain = holds_only_values(base, balance.rest) and base.is_polynomial(*jets_in(base))
            if is_plain and not base.is_positive:
                yield base, DEGENERACY


def guards_of(balance: Balance, unknown: int, dimension: int) -> dict[sp.Expr, int]:
    """What Newton's method must not carry through zero, each with its kind of guard."""
    found = (*_degenerate(balance, unknown, dimension), *_singular(balance.rest))
    return {expression: kind for expression, kind in found if expression != 0}


def may_stand_still(form: Form) -> bool:
    """Whether a factor on some diffusion vanishes with the solution, as in u·u_xx."""
    balances = (component.balance for component in form.components)
    return any(list(_degenerate(each, k, len(form.space))) for k, each in enumerate(balances))
