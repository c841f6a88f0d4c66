"""Linear boundary conditions by their weights, and the ghost values that they determine."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import sympy as sp

from parabolix.symbolic.codegen.formulas import Formula, formula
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
