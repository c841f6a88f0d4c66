"""Rows of the discrete system in symbols, for reading and printing."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import product, repeat
from typing import Any

import sympy as sp

from parabolix.errors import ProblemError
from parabolix.symbolic.calculus.calls import as_expression
from parabolix.symbolic.calculus.jets import nonlocal_calls, without_branches
from parabolix.symbolic.calculus.selections import Larger, Less, Same, Size, Where
from parabolix.symbolic.codegen.code import Code
from parabolix.symbolic.components import BoundaryCondition, jet, jets_in
from parabolix.symbolic.conditions import Periodic
from parabolix.symbolic.controls import Optimum
from parabolix.symbolic.form import Form
from parabolix.symbolic.parsing.equation import linear_terms
from parabolix.symbolic.problem import Problem
from parabolix.symbolic.stencils.closures import SIDES, EndRelation
from parabolix.symbolic.stencils.differences import Differences, cell
from parabolix.symbolic.stencils.node_rows import replacement_of
from parabolix.symbolic.stencils.volumes import Volumes
from parabolix.symbolic.stencils.weights import H

_INSIDE = sp.Dummy("inside", positive=True)
"""How far inside a centre of symmetry its coefficients are read, before the limit is taken."""


class _WrittenOut(Code):
    """Code that writes every value out where it is used."""

    def let(self, value: sp.Expr, is_frozen: bool = False) -> sp.Expr:
        return sp.S(value)


def _readable(expression: sp.Expr) -> sp.Expr:
    """With SymPy's own choices in place of those that only the library writes."""
    for kind, plain in (
        (Less, lambda a, b: sp.Piecewise((1, a < b), (0, True))),
        (Same, lambda a, b: sp.Piecewise((1, sp.Eq(a, b)), (0, True))),
        (Larger, sp.Max),
        (Size, sp.Abs),
        (Where, lambda flag, a, b: sp.Piecewise((a, sp.Ne(flag, 0)), (b, True))),
    ):
        expression = expression.replace(kind, plain)
    return expression


def _as_assembled(form: Form) -> Form:
    """One linear equation takes a time derivative in a condition from the equation itself."""
    if form.linear is None:
        return form
    (component,) = form.components
    ends = [list(pair) for pair in component.ends]
    for axis, side in product(range(len(ends)), (0, 1)):
        if ends[axis][side].kind == "rate" and isinstance(
            given := form.ends[axis][side], EndRelation
        ):
            terms = (weight * jet(0, *[axis] * k) for k, weight in enumerate(given.weights))
            ends[axis][side] = BoundaryCondition("relation", sp.Add(*terms) - given.data)
    own = component._replace(ends=tuple((low, high) for low, high in ends))
    return replace(form, equations=form.equations.with_components([own]))


class _Node:
    """A node of a uniform grid, at which differences are written out in indexed values."""

    def __init__(self, form: Form, side: int | None) -> None:
        self._form, self._side, self._code = form, side, _WrittenOut()
        self._taps: dict[tuple[int, tuple[int, ...]], sp.Symbol] = {}
        zone = (side, *[None] * (len(form.space) - 1))
        self._differences = Differences(
            form, self._code, zone, self._taps, "central", [False] * len(form.components), _INSIDE
        )
        self.index = [sp.Symbol("ijklmn"[k]) for k in range(len(form.space))]
        self._grid: dict[sp.Symbol, sp.Expr] = {}
        if side is not None:
            self.index[0] = sp.Symbol("M") if side else sp.S.Zero
        for axis, (x, end) in enumerate(zip(form.space, zone, strict=True)):
            position = (
                sp.IndexedBase(x.name)[self.index[axis]] if end is None else form.bounds[0][end]
            )
            half = sp.S.Half
            values = position, H * int(end != 0), H * int(end != 1), H, sp.S.Zero, half, half
            self._grid |= zip(cell(axis), values, strict=True)

    def value(self, unknown: int, suffix: str = "", offset: Sequence[int] | None = None) -> sp.Expr:
        name = self._form.symbol_map.unknowns[unknown].func.__name__ + suffix
        return sp.IndexedBase(name)[
            tuple(i + k for i, k in zip(self.index, offset or repeat(0), strict=False))
        ]

    def _written(self, expression: sp.Expr) -> sp.Expr:
        form = self._form
        meanings = self._differences.meanings(expression.free_symbols | set(jets_in(expression)))
        expression = without_branches(expression).xreplace(nonlocal_calls(form))
        for _ in range(2):  # A condition's slope brings in the space variables again.
            expression = expression.xreplace(meanings)
        expression = expression.xreplace(self._grid)
        expression = expression.xreplace(
            {s: self.value(k, "", at) for (k, at), s in self._taps.items()}
        )
        expression = form.symbol_map.from_calls(_readable(expression))
        return sp.limit(expression, _INSIDE, 0) if expression.has(_INSIDE) else expression

    def equation(self, unknown: int, step: Any) -> sp.Eq:
        balance, here = self._form.components[unknown].balance, self.value(unknown)
        closure = self._differences.closure(unknown, 0)
        if closure is not None and closure.kind == "value":
            return sp.Eq(here, self._written(closure.expression))
        if balance.is_algebraic:
            balance = balance._replace(mass=sp.S.One)
        if (replaced := replacement_of(self._differences, unknown)) is None:
            volumes = Volumes(self._code, self._differences, unknown, balance)
            fluxes = (volumes.divergence(flux, None) for flux in balance.fluxes)
            replaced = balance.rest / balance.mass + sp.Add(*fluxes), balance.is_algebraic
        rate, is_algebraic = self._written(replaced[0]), replaced[1]
        values = [self.value(k, "", at) for k, at in self._taps]
        terms, rest = _collected(rate, values)
        right = sum(weight * value for value, weight in terms.items()) + rest
        if is_algebraic or step is None:
            return sp.Eq(0 if is_algebraic else self.value(unknown, "'"), right, evaluate=False)
        old = self.value(unknown, "^old")
        if rest.has(*values):
            return sp.Eq(here - step * right, old)
        left = sum((int(v == here) - step * w) * v for v, w in ({here: 0} | terms).items())
        return sp.Eq(left, old + step * rest)


def _collected(rate: sp.Expr, values: Sequence[sp.Expr]) -> tuple[dict[sp.Expr, sp.Expr], sp.Expr]:
    """The weight of each value and the rest, which is all of a rate that is not linear."""
    found = None if rate.has(Optimum) else linear_terms(rate, values)
    if found is None:
        return {}, rate
    terms, rest = found
    return {v: sp.factor_terms(sp.cancel(w)) for v, w in terms.items()}, sp.factor_terms(rest)


def row(problem: Problem, where: str = "interior", *, spacing: Any = H, step: Any = None) -> Any:
    """The row of a problem on a uniform grid at "low", "high" (index M) or "interior" (i).

    It is the semidiscrete equation along the march, with the ghost point eliminated. Given the
    symbol `step`, it is the backward Euler row instead: the new level on the left. A system gives a
    list with a row for each unknown. In several dimensions the ends are those of the first axis.

    Differences are central, as they are wherever no cell needs upwinding. Jump integrals and
    shifted values stay as they are, and bounds are left out.
    """
    form = problem.form
    if where not in (*SIDES, "interior"):
        raise ProblemError(f'where must be "low", "high" or "interior"; got {where!r}.')
    side = SIDES.index(where) if where in SIDES else None
    for end in (c.ends[0][side] for c in form.components if side is not None):
        if end.kind in ("open", "periodic"):
            raise ProblemError(
                f"{end.exterior or Periodic()} has no single row; use discretize() to see it."
            )
        if form.bounds[0][side or 0].is_infinite:
            raise ProblemError(f"The {where} end is infinite; the row at its cut is Linear()'s.")
    node, spacings = _Node(_as_assembled(form), side), {H: as_expression(spacing, "spacing")}
    rows = [node.equation(k, step) for k in range(len(form.components))]
    rows = [sp.Eq(*(each.xreplace(spacings) for each in own.args), evaluate=False) for own in rows]
    return rows if len(rows) > 1 else rows[0]
