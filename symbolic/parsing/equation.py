"""Questions about an equation as it is written: its residual, jumps, poles and linear terms."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from itertools import product
from typing import Any, NoReturn

import sympy as sp

from parabolix.errors import ProblemError
from parabolix.symbolic.calculus.calls import (
    as_expression,
)
from parabolix.symbolic.calculus.kinks import choose_branches, switches

STEPS = (sp.Piecewise, sp.Heaviside, sp.sign, sp.floor, sp.ceiling)
"""What may jump."""
_MOST_SWITCHES = 6


def residual_of(equation: Any, what: str) -> sp.Expr:
    """The expression that the equation sets to zero."""
    if isinstance(equation, bool | sp.logic.boolalg.BooleanAtom):
        raise ProblemError(f"{what} is just {equation}. Write sympy.Eq(left, right), not ==.")
    return as_expression(
        equation.lhs - equation.rhs if isinstance(equation, sp.Eq) else equation, what
    )


def jumps_under(expression: sp.Expr) -> Iterator[tuple[sp.Expr, sp.Derivative]]:
    """Each part that may jump, with a derivative that it stands under."""
    for derivative in sorted(expression.atoms(sp.Derivative), key=sp.default_sort_key):
        for rough in derivative.expr.atoms(*STEPS):
            if rough.has(*derivative.variables):
                yield rough, derivative


def refuse_differentiated_jump(rough: sp.Expr, derivative: sp.Derivative) -> NoReturn:
    raise ProblemError(
        f"{rough} may jump, and it is differentiated in {derivative}. A jump may stand only in a "
        "flux that holds an unknown and is differentiated once, as a term of the equation. Write "
        "it so, or with Max, Min or Abs, or smooth it with tanh. Under a derivative by time, the "
        "branches of a function of the unknown must meet."
    )


def vanishes_in_part(weight: sp.Expr, variables: Sequence[sp.Symbol]) -> bool:
    """Whether the weight is zero on one side of a switch in these variables."""
    own = [s for s in switches(weight) if s.has(*variables)][:_MOST_SWITCHES]
    sides = product((-1, 1), repeat=len(own)) if own else ()
    return any(choose_branches(weight, dict(zip(own, s, strict=True))) == 0 for s in sides)


def has_rough_pole(drift: sp.Expr, x: sp.Symbol, position: sp.Expr) -> bool:
    """Whether the drift has kinks, and no value at this end."""
    return any(s.has(x) for s in switches(drift)) and has_pole(drift, x, position)


def has_pole(expression: sp.Expr, x: sp.Symbol, position: sp.Expr) -> bool:
    """Whether a part of the expression is infinite at x = position."""
    parts = expression.atoms(sp.Pow, sp.log, sp.cot, sp.tan, sp.coth)
    plain = (p for p in parts if p.has(x) and not (switches(p) or p.has(sp.Derivative)))
    return any(part.xreplace({x: position}).has(sp.zoo, sp.nan) for part in plain)


def value_at(expression: sp.Expr, x: sp.Symbol, end: sp.Expr) -> sp.Expr:
    """The value at an end, where a power with an exponent in symbols counts as zero."""
    try:
        value = sp.expand(sp.powsimp(expression).xreplace({x: end}))
    except (TypeError, ValueError):  # A comparison with what has no value there.
        return sp.nan
    return value.replace(lambda e: e.is_Pow and e.base == 0, lambda _: sp.S.Zero)


def linear_terms(
    expression: sp.Expr, values: Iterable[sp.Expr]
) -> tuple[dict[sp.Expr, sp.Expr], sp.Expr] | None:
    """The coefficient of each of the values and the rest; None unless the expression is linear."""
    stand_ins = {value: sp.Dummy(real=True) for value in values}
    dummies = list(stand_ins.values())
    plain = expression.xreplace(stand_ins)

    def is_linear(candidate: sp.Expr) -> bool:
        conditions = candidate.atoms(sp.core.relational.Relational, sp.Heaviside, sp.sign, sp.floor)
        return not any(
            part.has(*dummies) for part in [*conditions, *(candidate.diff(d) for d in dummies)]
        )

    if not is_linear(plain):
        plain = sp.expand(plain)
        if not all(map(is_linear, sp.Add.make_args(plain))):
            return None
    terms = {value: plain.diff(dummy) for value, dummy in stand_ins.items()}
    rest = plain.xreplace(dict.fromkeys(dummies, sp.S.Zero))
    return {value: factor for value, factor in terms.items() if factor != 0}, rest
