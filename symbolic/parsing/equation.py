"""Reads the coefficients out of a linear parabolic equation, however it is spelled."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, NoReturn

import sympy as sp
from sympy.core.function import AppliedUndef

from parabolix.errors import ProblemError
from parabolix.symbolic.calculus.calls import (
    UNKNOWN,
    FunctionCall,
    SymbolMap,
    as_expression,
    unknown_calls,
)
from parabolix.symbolic.calculus.kinks import choose_branches, switches
from parabolix.symbolic.controls import Optimum
from parabolix.symbolic.parsing.jumps import Jump, read_jump
from parabolix.symbolic.parsing.point_masses import split_masses

STEPS = (sp.Piecewise, sp.Heaviside, sp.sign, sp.floor, sp.ceiling)
"""What may jump."""
_MOST_SWITCHES = 6


class NotLinearError(ProblemError):
    """The problem needs more than the coefficients of one linear equation."""


@dataclass(frozen=True)
class Coefficients:
    """The rate of change along the march is

    Σ diffusion[i]·u_ii + Σ mixed[i, j]·u_ij + Σ drift[i]·u_i + reaction·u + jumps + source.
    """

    diffusion: tuple[sp.Expr, ...]
    drift: tuple[sp.Expr, ...]
    mixed: tuple[tuple[int, int, sp.Expr], ...]
    reaction: sp.Expr
    source: sp.Expr
    jumps: tuple[Jump, ...]

    def expressions(self) -> list[sp.Expr]:
        return [
            *self.diffusion,
            *self.drift,
            *(coefficient for _, _, coefficient in self.mixed),
            self.reaction,
            self.source,
            *(jump.rate for jump in self.jumps),
        ]


def residual_of(equation: Any, what: str) -> sp.Expr:
    """The expression that the equation sets to zero."""
    if isinstance(equation, bool | sp.logic.boolalg.BooleanAtom):
        raise ProblemError(f"{what} is just {equation}. Write sympy.Eq(left, right), not ==.")
    return as_expression(
        equation.lhs - equation.rhs if isinstance(equation, sp.Eq) else equation, what
    )


def find_unknown(residual: sp.Expr, variables: Sequence[sp.Symbol]) -> sp.Expr:
    """The function of all the variables whose time derivative appears."""
    time = variables[-1]
    derivatives = residual.atoms(sp.Derivative)
    candidates = {
        call
        for derivative in derivatives
        if time in derivative.variables
        for call in derivative.expr.atoms(AppliedUndef)
        if not hasattr(call, "_imp_")
    }
    if not candidates:
        raise ProblemError(
            f"The equation has no derivative of an unknown function by {time}. Check that time= "
            "names the very symbol that the equation uses, assumptions included. For a steady "
            "problem, leave it out."
        )
    fitting = [c for c in candidates if sorted(c.args, key=str) == sorted(variables, key=str)]
    if not fitting:
        raise ProblemError(
            f"The unknown {min(candidates, key=str)} must depend on exactly the variables of "
            f"domain= and time=, which are {', '.join(map(str, variables))}."
        )
    if len(fitting) > 1 or residual.has(Optimum) or any(jumps_under(residual)):
        raise NotLinearError("The equation has several unknowns, a control or an interface.")
    return fitting[0]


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
        "it so, or with Max, Min or Abs, or smooth it with tanh."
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
    plain = (part for part in parts if part.has(x) and not switches(part))
    return any(part.xreplace({x: position}).has(sp.zoo, sp.nan) for part in plain)


def linear_terms(
    expression: sp.Expr, symbol_map: SymbolMap, what: str
) -> tuple[dict[FunctionCall, sp.Expr], sp.Expr]:
    """The coefficient of each occurrence of the unknown, and the rest."""
    stand_ins = {call: sp.Dummy(real=True) for call in unknown_calls(expression)}
    dummies = list(stand_ins.values())
    plain = expression.xreplace(stand_ins)

    def is_linear(candidate: sp.Expr) -> bool:
        conditions = candidate.atoms(sp.core.relational.Relational, sp.Heaviside, sp.sign, sp.floor)
        return not any(
            part.has(*dummies) for part in [*conditions, *(candidate.diff(d) for d in dummies)]
        )

    if not is_linear(plain):
        plain = sp.expand(plain)
        for term in sp.Add.make_args(plain):
            if not is_linear(term):
                culprit = term.xreplace({dummy: call for call, dummy in stand_ins.items()})
                raise NotLinearError(
                    f"{what} must be linear in {symbol_map.unknown}, but it has the term "
                    f"{symbol_map.from_calls(culprit)}."
                )
    terms = {call: plain.diff(dummy) for call, dummy in stand_ins.items()}
    rest = plain.xreplace(dict.fromkeys(dummies, sp.S.Zero))
    return {call: value for call, value in terms.items() if value != 0}, rest


def _open_integrals(
    residual: sp.Expr, symbol_map: SymbolMap
) -> tuple[sp.Expr, list[tuple[FunctionCall, sp.Expr, sp.Tuple]]]:
    """Takes the shifted values out of each integral; unshifted ones become local terms."""
    shifted = []
    for integral in sorted(residual.atoms(sp.Integral), key=sp.default_sort_key):
        if not integral.has(UNKNOWN):
            continue
        marker = sp.Dummy()
        marked = residual.xreplace({integral: marker})
        factor = marked.diff(marker)
        limits = integral.limits[0]
        if factor.has(marker, UNKNOWN) or len(integral.limits) > 1 or len(limits) != 3:
            raise ProblemError(
                f"{symbol_map.from_calls(integral)} must be a single definite integral that enters "
                "the equation linearly."
            )
        terms, rest = linear_terms(integral.function, symbol_map, "A jump integral")
        local = _integral(rest, limits)
        for call, weight in terms.items():
            if call.has(limits[0]):
                shifted.append((call, factor * weight, limits))
            else:
                local += call * _integral(weight, limits)
        residual = marked.xreplace({marker: local})
    return residual, shifted


def _integral(integrand: sp.Expr, limits: sp.Tuple) -> sp.Expr:
    if integrand == 0:
        return sp.S.Zero
    outside, inside = sp.factor_terms(integrand).as_independent(limits[0], as_Add=False)
    return outside * sp.Integral(inside, limits)


def read_coefficients(residual: sp.Expr, symbol_map: SymbolMap, direction: int) -> Coefficients:
    variables = symbol_map.variables
    dimension = len(variables) - 1
    residual = symbol_map.to_calls(residual)
    residual, shifted = _open_integrals(residual, symbol_map)
    terms, rest = linear_terms(residual, symbol_map, "The equation")
    if sp.Tuple(*terms.values()).has(sp.DiracDelta):
        raise NotLinearError("A coefficient holds DiracDelta.")
    split_masses(rest, variables)
    by_order = {}
    for call, coefficient in terms.items():
        *in_space, in_time = call.orders
        if call.arguments != variables:
            raise NotLinearError("The equation reads the unknown at another point.")
        if sum(in_space) + 2 * in_time > 2:
            raise ProblemError(
                f"The term {symbol_map.from_calls(coefficient * call)} is of too high an order: a "
                "parabolic equation is of first order in time and at most second order in space."
            )
        by_order[call.orders] = coefficient
    mass = by_order.get((0,) * dimension + (1,))
    if mass is None:
        raise ProblemError(
            f"The derivative of {symbol_map.unknown} by {variables[-1]} cancels out."
        )

    def rate(coefficient: sp.Expr) -> sp.Expr:
        quotient = -direction * coefficient / mass
        # An equation scaled through must not leave 0/0 at a degenerate end.
        return quotient if mass.is_number else sp.factor_terms(sp.cancel(quotient))

    def term(*axes: int) -> sp.Expr:
        orders = tuple(axes.count(axis) for axis in range(dimension + 1))
        return rate(by_order.get(orders, sp.S.Zero))

    pairs = [(i, j) for j in range(dimension) for i in range(j)]
    return Coefficients(
        diffusion=tuple(term(i, i) for i in range(dimension)),
        drift=tuple(term(i) for i in range(dimension)),
        mixed=tuple((i, j, term(i, j)) for i, j in pairs if term(i, j) != 0),
        reaction=term(),
        source=rate(rest),
        jumps=tuple(
            read_jump(call, -direction * weight / mass, limits, symbol_map)
            for call, weight, limits in shifted
        ),
    )
