"""Reads the coefficients out of a linear parabolic equation, however it is spelled."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef

from parabolix.errors import ProblemError
from parabolix.symbolic.calls import UNKNOWN, FunctionCall, Spelling, as_expression, unknown_calls
from parabolix.symbolic.jumps import Jump, read_jump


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
            "names the very symbol that the equation uses, assumptions included."
        )
    fitting = [c for c in candidates if sorted(c.args, key=str) == sorted(variables, key=str)]
    if not fitting:
        raise ProblemError(
            f"The unknown {min(candidates, key=str)} must depend on exactly the variables of "
            f"domain= and time=, which are {', '.join(map(str, variables))}."
        )
    if len(fitting) > 1:
        names = " and ".join(sorted(map(str, fitting)))
        raise ProblemError(f"{names} both have a time derivative; only one unknown is supported.")
    for derivative in derivatives:
        for rough in derivative.expr.atoms(sp.Piecewise, sp.Heaviside, sp.sign, sp.floor):
            if rough.has(*derivative.variables):
                raise ProblemError(
                    f"{rough} may jump, and it is differentiated in {derivative}. Write the "
                    "coefficient with Max, Min or Abs, or smooth the jump with tanh."
                )
    return fitting[0]


def linear_terms(
    expression: sp.Expr, spelling: Spelling, what: str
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
                raise ProblemError(
                    f"{what} must be linear in {spelling.unknown}, but it has the term "
                    f"{spelling.from_calls(culprit)}."
                )
    terms = {call: plain.diff(dummy) for call, dummy in stand_ins.items()}
    rest = plain.xreplace(dict.fromkeys(dummies, sp.S.Zero))
    return {call: value for call, value in terms.items() if value != 0}, rest


def _open_integrals(
    residual: sp.Expr, spelling: Spelling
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
                f"{spelling.from_calls(integral)} must be a single definite integral that enters "
                "the equation linearly."
            )
        terms, rest = linear_terms(integral.function, spelling, "A jump integral")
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


def read_coefficients(residual: sp.Expr, spelling: Spelling, direction: int) -> Coefficients:
    variables = spelling.variables
    dimension = len(variables) - 1
    residual = spelling.to_calls(residual)
    if residual.has(sp.DiracDelta):
        delta = spelling.from_calls(min(residual.atoms(sp.DiracDelta), key=str))
        raise ProblemError(
            f"The equation holds {delta}, as from differentiating a jump. Smooth the jump, with "
            "tanh for example."
        )
    residual, shifted = _open_integrals(residual, spelling)
    terms, rest = linear_terms(residual, spelling, "The equation")
    by_order = {}
    for call, coefficient in terms.items():
        *in_space, in_time = call.orders
        if call.arguments != variables:
            raise ProblemError(
                f"The equation uses the unknown at another point, {spelling.from_calls(call)}. "
                "That is supported only inside an Integral over the jump size."
            )
        if sum(in_space) + 2 * in_time > 2:
            raise ProblemError(
                f"The term {spelling.from_calls(coefficient * call)} is of too high an order: a "
                "parabolic equation is of first order in time and at most second order in space."
            )
        by_order[call.orders] = coefficient
    mass = by_order.get((0,) * dimension + (1,))
    if mass is None:
        raise ProblemError(f"The derivative of {spelling.unknown} by {variables[-1]} cancels out.")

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
            read_jump(call, -direction * weight / mass, limits, spelling)
            for call, weight, limits in shifted
        ),
    )
