"""Boundary conditions in one form, and the ghost values that SymPy eliminates with them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import sympy as sp

from parabolix.errors import ProblemError
from parabolix.symbolic.calculus.calls import UNKNOWN, SymbolMap, as_expression
from parabolix.symbolic.codegen.formulas import Formula, formula
from parabolix.symbolic.conditions import Dirichlet, Linear, Neumann, Robin
from parabolix.symbolic.parsing.equation import (
    Coefficients,
    NotLinearError,
    linear_terms,
    residual_of,
    vanishes_in_part,
)
from parabolix.symbolic.stencils.weights import H, stencil

SIDES = ("low", "high")
_A, _B, _C, _DATA, _NEXT = sp.symbols("a b c data h_next")
_GHOST, _END, _INNER = sp.symbols("ghost end inner")


@dataclass(frozen=True)
class EndRelation:
    """weights[0]·u + weights[1]·u_x + weights[2]·u_xx = data."""

    weights: tuple[sp.Expr, sp.Expr, sp.Expr]
    data: sp.Expr

    @cached_property
    def is_flat(self) -> bool:
        """Whether it says u_x = 0."""
        return bool(self.weights[0] == self.weights[2] == self.data == 0)


def _relation(a: Any, b: Any, c: Any, data: Any) -> EndRelation:
    return EndRelation((sp.S(a), sp.S(b), sp.S(c)), sp.S(data))


ZERO_CURVATURE = _relation(0, 0, 1, 0)


def read_condition(
    condition: Any,
    axis: int,
    end: sp.Expr,
    symbol_map: SymbolMap,
    rates: Coefficients,
    direction: int,
) -> EndRelation:
    relation = _read_condition(condition, axis, end, symbol_map, rates, direction)
    if all(weight.is_zero for weight in relation.weights):
        raise ProblemError(
            f"The condition at {symbol_map.variables[axis]} = {end} says nothing about the "
            "solution: all its weights are zero."
        )
    along_face = [x for k, x in enumerate(symbol_map.variables[:-1]) if k != axis]
    if (
        along_face
        and relation.weights[2] == 0
        and vanishes_in_part(relation.weights[1], along_face)
    ):
        raise NotLinearError("The condition fixes the solution on only a part of the face.")
    return relation


def _read_condition(
    condition: Any,
    axis: int,
    end: sp.Expr,
    symbol_map: SymbolMap,
    rates: Coefficients,
    direction: int,
) -> EndRelation:
    x = symbol_map.variables[axis]
    what = f"The condition at {x} = {end}"

    def data(value: Any) -> sp.Expr:
        expression = symbol_map.to_calls(as_expression(value, what))
        if expression.has(UNKNOWN):
            raise NotLinearError(f"{what} has {symbol_map.unknown} in its data.")
        if expression.has(sp.DiracDelta):
            raise ProblemError(f"{what} cannot hold DiracDelta. Write that as a source.")
        return expression

    if isinstance(condition, Dirichlet):
        return _relation(1, 0, 0, data(condition.value))
    if isinstance(condition, Neumann):
        return _relation(0, 1, 0, data(condition.slope))
    if isinstance(condition, Robin):
        return _relation(data(condition.a), data(condition.b), 0, data(condition.value))
    if isinstance(condition, Linear):
        return ZERO_CURVATURE
    if not isinstance(condition, sp.Eq):
        raise ProblemError(
            f"{what} is {condition!r}. Use Dirichlet(value), Neumann(slope), Robin(a, b, value), "
            "Linear(), Transparent(), an Eq or None; Periodic() stands for both ends."
        )
    terms, rest = linear_terms(symbol_map.to_calls(residual_of(condition, what)), symbol_map, what)
    if not terms:
        raise ProblemError(f"{what} does not involve {symbol_map.unknown}.")
    weights = [sp.S.Zero] * 3
    on_the_end = tuple(end if variable == x else variable for variable in symbol_map.variables)
    for call, coefficient in terms.items():
        order = call.orders[axis]
        here = call.arguments in (symbol_map.variables, on_the_end)
        if here and sum(call.orders) == order <= 2:
            weights[order] += coefficient
        elif here and call.orders == (0, 1) and not rates.jumps:
            # The equation itself says what the time derivative is.
            for k, rate in enumerate([rates.reaction, rates.drift[0], rates.diffusion[0]]):
                weights[k] += direction * coefficient * rate
            rest += direction * coefficient * rates.source
        else:
            raise ProblemError(
                f"{what} has the term {symbol_map.from_calls(call)}. A condition may hold the "
                f"unknown at that end, its first two derivatives by {x} and, in one dimension "
                "without jumps, its time derivative."
            )
    return EndRelation((weights[0], weights[1], weights[2]), -rest)


def ghost_value(
    side: int, relation: EndRelation, end: sp.Expr, inner: sp.Expr, spacing: sp.Expr
) -> sp.Expr:
    """The value one spacing outside the grid that satisfies the condition centrally."""
    values = (_GHOST, end, inner) if side == 0 else (inner, end, _GHOST)
    left: sp.Expr = sum(
        weight * sp.Matrix(stencil(order, (-1, 0, 1), spacing).weights).dot(values)
        for order, weight in enumerate(relation.weights)
    )
    return (relation.data - left.subs(_GHOST, 0)) / left.diff(_GHOST)


@cache
def _ghost_terms(side: int) -> tuple[sp.Expr, ...]:
    ghost = ghost_value(side, _relation(_A, _B, _C, _DATA), _END, _INNER, H)
    return tuple(sp.cancel(ghost.diff(v)) for v in (_END, _INNER, _DATA))


@cache
def ghost_weights(side: int) -> Formula:
    """Weights of (end, inner, data) in the ghost value, as a function of (a, b, c, h)."""
    return formula(_ghost_terms(side), (_A, _B, _C, H))


def ghost_terms(side: int, relation: EndRelation, spacing: sp.Expr) -> tuple[sp.Expr, ...]:
    """The same for one condition."""
    given = dict(zip((_A, _B, _C, H), (*relation.weights, spacing), strict=True))
    return tuple(term.xreplace(given) for term in _ghost_terms(side))


def extrapolation(first: sp.Expr, second: sp.Expr) -> tuple[sp.Expr, ...]:
    """Weights of the three outermost nodes in the ghost value of an end without a condition.

    With them the central formula becomes the one-sided formula of second order.
    """
    return stencil(0, (first, 2 * first, 2 * first + second), 1).weights


@cache
def extrapolation_weights() -> Formula:
    return formula(extrapolation(H, _NEXT), (H, _NEXT))
