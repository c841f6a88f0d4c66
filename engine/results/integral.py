"""The integral of a solution, times a weight, over its whole domain."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from parabolix.assembly.cells import cell_edges
from parabolix.engine.results.extrapolation import Extrapolation
from parabolix.errors import ProblemError, warn
from parabolix.grids.quadrature import gauss
from parabolix.jit.compilation import Array
from parabolix.symbolic.binding.bound import BoundProblem, lattice
from parabolix.symbolic.binding.parameters import NumericalFunction
from parabolix.symbolic.calculus.calls import as_expression, unknown_calls
from parabolix.symbolic.calculus.kinks import kinks_along, switches
from parabolix.symbolic.form import Form, sealed_ends

_POINTS = {1: 4, 2: 3}
"""The points of the Gauss rule in each cell, by dimension. In more dimensions it has two."""
_NEGLIGIBLE = 1e-3
"""The share of the integrand's largest value that may be left at a cut."""
_VANISHED, _MOST_WIDENINGS = 1e-9, 4
"""Beyond a transparent end the integral goes on until the integrand has fallen to the first."""


class _Weight:
    def __init__(self, quantity: Extrapolation, given: Any) -> None:
        problem, self._quantity = quantity.problem, quantity
        self._bound, form = BoundProblem(problem.form, quantity.members.values), problem.form
        self._function, self.expression = None, sp.S.One
        if callable(given) and not isinstance(given, sp.Basic):
            self._function = NumericalFunction("that is the weight", given)
            return
        written = as_expression(given, "The weight")
        self.expression = form.symbol_map.to_calls(written)
        known = {*form.variables, *problem.parameters}
        strangers = [
            *(symbol for symbol in written.free_symbols if symbol not in known),
            *(f for f in written.atoms(AppliedUndef) if f.name not in problem.signature.functions),
            *written.atoms(sp.DiracDelta),
        ]
        if strangers or unknown_calls(self.expression):
            raise ProblemError(
                f"The weight holds {strangers[0]}. It must be an ordinary function of the "
                "problem's variables and parameters."
            )

    def kinks(self, axis: int) -> list[float]:
        form = self._bound.form
        return self._bound.constants(
            kinks_along(self.expression, form.space[axis], form.variables)[0]
        )

    def __call__(self, points: Sequence[Array]) -> Any:
        if self._function is not None:
            return self._function((0,) * len(points), *points)
        return self._bound.evaluate(self.expression, points, self._quantity.time, "The weight")


def _rule(edges: Array, count: int) -> tuple[Array, Array]:
    points, weights = gauss(count)
    widths = np.diff(edges)[:, None]
    return (edges[:-1, None] + widths * points).ravel(), (widths * weights).ravel()


def _in_cells(weight: _Weight, points: Sequence[Array], nodes: Sequence[Array], form: Form) -> Any:
    """The cell at a sealed end may hold a point mass, and so takes the weight of the end itself."""
    moved = [x.copy() for x in points]
    for axis, side in sealed_ends(form):
        moved[axis][slice(-4, None) if side else slice(4)] = nodes[axis][-side]
    with contextlib.suppress(ProblemError):  # The weight is singular there.
        return weight(lattice(moved))
    return weight(lattice(points))


def _by_cells(quantity: Extrapolation, weight: _Weight) -> float:
    """Each value times the weight of its cell: the very sum that a balance of fluxes keeps."""
    level, sums = quantity.finest, []
    for each in quantity.levels:
        alone, nodes = quantity.on([each]), [x[0] for x in each.run.nodes]
        rules = [_rule(np.sort(np.append(x, cell_edges(x))), 2) for x in nodes]
        masses = _in_cells(weight, [x for x, _ in rules], nodes, quantity.problem.form)
        masses = masses * reduce(np.multiply, lattice([w for _, w in rules]))
        for axis, x in enumerate(nodes):
            masses = np.add.reduceat(masses, 4 * np.arange(x.size), axis=axis)
        is_stored = level.output_time.is_start and not quantity.derivatives
        values = (
            each.run.values(each.slot, quantity.component.unknown or 0)[0]
            if is_stored
            else alone.values()[0]
        )
        sums.append(float((masses * values).sum()))
    gain = 0.0 if quantity.gain is None else float(quantity.gain[0])
    return sums[-1] + gain * (sums[-1] - sums[0])


def _by_gauss(
    quantity: Extrapolation, weight: _Weight, edges: Sequence[Array]
) -> tuple[float, Array]:
    """With the integrand."""
    rules = [_rule(x, _POINTS.get(len(edges), 2)) for x in edges]
    points = lattice([x for x, _ in rules])
    integrand = quantity.evaluate(points) * weight(points)
    return float((integrand * reduce(np.multiply, lattice([w for _, w in rules]))).sum()), integrand


def _is_conserved(quantity: Extrapolation, weight: _Weight) -> bool:
    """Whether the unknown is in flux form, and the weight has no kinks but the equation's own."""
    unknown, control = quantity.component
    if control is not None or quantity.problem is not quantity.solved:
        return False
    balance, *_, generator = quantity.problem.form.components[unknown or 0]
    if generator:
        return True  # No polynomial follows a density where it is infinite.
    is_smooth = set(switches(weight.expression)) <= set(switches(balance.mass))
    return bool(balance.fluxes) and not balance.is_algebraic and is_smooth


@np.errstate(all="ignore")
def integral(quantity: Extrapolation, given: Any) -> float:
    """For a single member."""
    form, weight, opened = (
        quantity.problem.form,
        _Weight(quantity, given),
        quantity.finest.run.open_ends,
    )
    edges = []
    for axis in range(len(form.space)):
        x = quantity.nodes(axis)[0]
        data = [c.data for c in form.components if quantity.finest.output_time.is_start]
        points = [
            *weight.kinks(axis),
            *BoundProblem(form, quantity.members.values).constants(
                kinks_along(sp.Tuple(*data), form.space[axis], form.variables)[0]
            ),
        ]
        edges.append(np.union1d(x, [point for point in points if x[0] < point < x[-1]]))
    bounds = [quantity.members.constants(pair)[0] for pair in form.bounds]
    cuts = [
        (k, side)
        for k, pair in enumerate(bounds)
        for side in (0, 1)
        if pair[side] != edges[k][-side] and math.isinf(pair[side])
    ]
    for _ in range(_MOST_WIDENINGS):
        total, integrand = _by_gauss(quantity, weight, edges)
        left = [
            (k, side)
            for k, side in cuts
            if abs(integrand.take(-side, k)).max() > _VANISHED * abs(integrand).max()
        ]
        if not (opened and quantity.problem.origin is None and set(left) & set(opened.places)):
            break
        for k, side in set(left) & set(opened.places):
            beyond = edges[k][-side] + (side - 0.5) * np.ptp(edges[k]) * np.linspace(0, 1, 200)
            edges[k] = np.union1d(edges[k], beyond)
    for k, side in left:
        if abs(integrand.take(-side, k)).max() > _NEGLIGIBLE * abs(integrand).max():
            warn(
                f"The integrand has not died out at {form.space[k]} = {edges[k][-side]:.4g}, where "
                "the infinite end is cut, and the integral leaves out what lies beyond. Widen the "
                "region, or give a weight that vanishes there."
            )
    return _by_cells(quantity, weight) if _is_conserved(quantity, weight) else total
