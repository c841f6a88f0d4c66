"""Finite-difference weights and their truncation error, derived by SymPy."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from itertools import count
from typing import Any

import sympy as sp

from parabolix.errors import ProblemError, whole_number
from parabolix.symbolic.calculus.calls import as_expression
from parabolix.symbolic.codegen.formulas import Formula

H = sp.Symbol("h", positive=True)
SPACINGS = _BELOW, _ABOVE = sp.symbols("h_below h_above", positive=True)
_F, _X = sp.Function("f"), sp.Symbol("x")


@dataclass(frozen=True)
class Stencil:
    """The derivative of f at x is about the sum of `weights[i] * f(x + points[i])`."""

    derivative: int
    points: tuple[sp.Expr, ...]
    weights: tuple[sp.Expr, ...]

    @cached_property
    def error(self) -> sp.Expr:
        """The leading term of the exact derivative minus the formula."""
        if self.derivative == 0 and 0 in self.points:
            return sp.S.Zero
        pairs = list(zip(self.weights, self.points, strict=True))
        output_times = ((k, sp.factor(sum(w * p**k for w, p in pairs))) for k in count(len(pairs)))
        power, output_time = next(item for item in output_times if item[1] != 0)
        return -output_time / sp.factorial(power) * _F(_X).diff(_X, power)

    @property
    def equation(self) -> sp.Eq:
        terms = [w * _F(_X + p) for w, p in zip(self.weights, self.points, strict=True)]
        formula_and_error = sp.Add(*terms, self.error)
        return sp.Eq(_F(_X).diff(_X, self.derivative), formula_and_error, evaluate=False)

    def latex(self) -> str:
        return str(sp.latex(self.equation))

    def __str__(self) -> str:
        return f"{self.equation.lhs} = {self.equation.rhs} + ..."

    def _repr_latex_(self) -> str:
        return f"${self.latex()} + \\dots$"


def stencil(derivative: int, offsets: Iterable[Any], spacing: Any = H) -> Stencil:
    """The most accurate formula on the points `offset * spacing`.

    For an uneven grid give symbolic offsets and `spacing=1`: `stencil(2, [-a, 0, b], 1)`.
    """
    derivative = whole_number(derivative, "derivative", 0)
    unit = as_expression(spacing, "spacing")
    points = tuple(as_expression(offset, "An offset") * unit for offset in offsets)
    if len(set(points)) != len(points) or len(points) <= derivative:
        raise ProblemError(
            f"A derivative of order {derivative} needs at least {derivative + 1} offsets, all "
            f"different; got {points}."
        )
    return _derive(derivative, points)


@lru_cache(maxsize=256)
def _derive(derivative: int, points: tuple[sp.Expr, ...]) -> Stencil:
    weights = sp.finite_diff_weights(derivative, points, 0)[derivative][-1]
    return Stencil(derivative, points, tuple(sp.factor(weight) for weight in weights))


_THREE_POINT_RULES = {
    "second": (2, (-_BELOW, 0, _ABOVE)),
    "central": (1, (-_BELOW, 0, _ABOVE)),
    "central-a": (1, (-_BELOW, _ABOVE)),
    "backward": (1, (-_BELOW, 0)),
    "forward": (1, (0, _ABOVE)),
}


@cache
def three_point_terms(rules: tuple[str, ...]) -> tuple[sp.Expr, ...]:
    """Each rule's weights on (below, node, above), in the two `SPACINGS`."""
    weights = []
    for derivative, offsets in map(_THREE_POINT_RULES.__getitem__, rules):
        derived = stencil(derivative, offsets, 1)
        by_point = dict(zip(derived.points, derived.weights, strict=True))
        weights += [by_point.get(point, sp.S.Zero) for point in (-_BELOW, sp.S.Zero, _ABOVE)]
    return tuple(weights)


@cache
def three_point_weights(rules: tuple[str, ...]) -> Formula:
    return Formula(three_point_terms(rules), SPACINGS, share_terms=True)
