"""Rows of the discrete system in symbols, for reading and printing."""

from __future__ import annotations

from typing import Any

import sympy as sp

from parabolix.errors import ProblemError
from parabolix.symbolic.problem import Problem
from parabolix.symbolic.stencils.closures import SIDES, EndRelation, extrapolation, ghost_value
from parabolix.symbolic.stencils.weights import H, stencil


def row(problem: Problem, where: str = "interior", *, spacing: Any = H, step: Any = None) -> sp.Eq:
    """The row of a 1-D problem on a uniform grid at "low", "high" (index M) or "interior" (i).

    It is the semidiscrete equation along the march, with the ghost point eliminated. Given the
    symbol `step`, it is the backward Euler row instead: the new level on the left.
    """
    form = problem.form
    form.refuse_unless_linear("row()")
    if len(form.space) > 1 or form.rates.jumps:
        raise ProblemError("row() is for one dimension without jumps; use discretize() instead.")
    if where not in (*SIDES, "interior"):
        raise ProblemError(f'where must be "low", "high" or "interior"; got {where!r}.')
    (x,) = form.space
    name = problem.unknown.func.__name__
    index = {"low": sp.S.Zero, "high": sp.Symbol("M"), "interior": sp.Symbol("i")}[where]
    level = sp.IndexedBase(name)
    values = [level[index - 1], level[index], level[index + 1]]
    position = sp.IndexedBase(x.name)[index]
    nodes, rates = list(values), form.rates
    diffusion, drift = rates.diffusion[0], rates.drift[0]
    if where != "interior":
        side = SIDES.index(where)
        condition, inward = form.ends[0][side], 1 - 2 * side
        if form.bounds[0][side].is_finite is not False:
            position = form.bounds[0][side]
        inside = [level[index + k * inward] for k in range(3)]
        nodes += inside[2:]
        if isinstance(condition, EndRelation) and not any(condition.weights[1:]):
            value = form.symbol_map.from_calls(condition.data / condition.weights[0])
            return sp.Eq(level[index], value.subs(x, position))
        if isinstance(condition, EndRelation):
            values[2 * side] = ghost_value(side, condition, inside[0], inside[1], spacing)
            if condition.is_flat and drift.subs(x, position).has(sp.zoo, sp.nan):
                diffusion, drift = diffusion + sp.limit((x - position) * drift, x, position), 0
        elif condition is None and form.bounds[0][side].is_infinite:
            raise ProblemError(f"The {where} end is infinite; the row at its cut is Linear()'s.")
        elif condition is None:
            values[2 * side] = sp.Matrix(extrapolation(spacing, spacing)).dot(inside)
        else:
            raise ProblemError(f"{condition} has no single row; use discretize() to see it.")
    rate = rates.source + sum(
        coefficient * sp.Matrix(stencil(order, (-1, 0, 1), spacing).weights).dot(values)
        for order, coefficient in enumerate([rates.reaction, drift, diffusion])
    )
    rate = sp.expand(form.symbol_map.from_calls(rate).subs(x, position))
    terms = {node: sp.factor_terms(sp.cancel(rate.diff(node))) for node in dict.fromkeys(nodes)}
    rest = sp.factor_terms(rate.subs(dict.fromkeys(nodes, 0)))
    if step is None:
        change = sp.IndexedBase(f"{name}'")[index]
        return sp.Eq(change, sum(value * node for node, value in terms.items()) + rest)
    left = sum((int(n == level[index]) - step * value) * n for n, value in terms.items())
    return sp.Eq(left, sp.IndexedBase(f"{name}^old")[index] + step * rest)
