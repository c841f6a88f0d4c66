"""`DiracDelta` in data and sources: where each one sits, and what it weighs."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import sympy as sp

from parabolix.errors import ProblemError


class Delta(NamedTuple):
    """scale·δ(x − position), for the variable x of `axis`."""

    axis: int
    position: sp.Expr
    scale: sp.Expr


class PointMass(NamedTuple):
    """`weight` times a unit mass at each of the `positions`, given with its axis."""

    weight: sp.Expr
    positions: tuple[tuple[int, sp.Expr], ...]


def read_delta(delta: sp.Expr, variables: Sequence[sp.Symbol]) -> Delta:
    argument, axes = delta.args[0], [k for k, x in enumerate(variables) if delta.has(x)]
    if axes == [len(variables) - 1]:
        raise ProblemError(f"{delta} acts at an instant. Write that as an Event.")
    slope = argument.diff(variables[axes[0]]) if len(axes) == 1 else variables[0]
    if slope.has(*variables) or any(delta.args[1:]):
        raise ProblemError(
            f"{delta} is not supported. Write DiracDelta(x - a) for one space variable x and a "
            "fixed position a, or a product of those for several variables."
        )
    position = -argument.xreplace({variables[axes[0]]: sp.S.Zero}) / slope
    return Delta(axes[0], position, 1 / abs(slope))


@lru_cache(maxsize=256)
def split_masses(
    expression: sp.Expr, variables: tuple[sp.Symbol, ...]
) -> tuple[sp.Expr, tuple[PointMass, ...]]:
    """The ordinary part of the expression, and its point masses."""
    deltas = sorted(expression.atoms(sp.DiracDelta), key=sp.default_sort_key)
    if not deltas:
        return expression, ()
    (axis, position, scale), marker = read_delta(deltas[0], variables), sp.Dummy(real=True)
    marked = expression.xreplace({deltas[0]: marker})
    factor, x = marked.diff(marker), variables[axis]
    if factor.has(marker) or any(other.has(x) for other in factor.atoms(sp.DiracDelta)):
        raise ProblemError(
            f"{deltas[0]} must enter as a factor of a term, with no other DiracDelta in {x}."
        )
    ordinary, masses = split_masses(marked.xreplace({marker: sp.S.Zero}), variables)
    weight, inner = split_masses(scale * factor.subs(x, position), variables)
    own = [PointMass(weight, ())] * (weight != 0) + list(inner)
    return ordinary, (*masses, *(PointMass(w, ((axis, position), *at)) for w, at in own))


def breakpoints_of(expression: sp.Basic, variables: Sequence[sp.Symbol]) -> list[sp.Expr]:
    """Expressions with a kink at each delta, where a grid should put a node."""
    deltas = sorted(expression.atoms(sp.DiracDelta), key=sp.default_sort_key)
    read = (read_delta(delta, variables) for delta in deltas)
    return [sp.Max(variables[axis] - position, 0) for axis, position, _ in read]
