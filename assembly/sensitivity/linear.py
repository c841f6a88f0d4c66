"""From weights on a linear system's forcing, floor, events and data to a gradient.

A parameter forces its tangent as `banded_tangent` says. A table has too many entries for that, so
the weights are taken to the coefficients and the boundary data that call it, node by node.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import sympy as sp

from parabolix.assembly.averaging import is_rough
from parabolix.assembly.linear.axes import Grid
from parabolix.assembly.linear.discretization import BandedDiscretization
from parabolix.assembly.linear.ends import End
from parabolix.assembly.linear.jumps import jump_part
from parabolix.assembly.linear.parts import axis_part, has_data, mixed_part
from parabolix.assembly.linear.singular_ends import with_centres
from parabolix.assembly.sensitivity.accumulator import GradientAccumulator, Reading
from parabolix.assembly.sensitivity.interpolation import (
    pull_replacements,
    pull_sample,
    split_at_seam,
)
from parabolix.assembly.sensitivity.tangent import _with_ends, banded_tangent
from parabolix.jit.compilation import Array
from parabolix.operators.system import Part
from parabolix.symbolic.binding.bound import BoundProblem, lattice
from parabolix.symbolic.calculus.calls import is_handle
from parabolix.symbolic.calculus.variations import Inputs, is_stepwise, partials_of
from parabolix.symbolic.form import Form, once_per_form
from parabolix.symbolic.linear import Coefficients

Times = tuple[tuple[float, float], ...]
"""Times and their shares."""


@once_per_form
def _with_rates(form: Form, rates: Coefficients) -> Form:
    return form.with_linear(rates=rates)


def _boundary_expressions(grid: Grid, end: End) -> tuple[sp.Expr, ...]:
    bounds = (held.limit.expression for held in grid.held if end.kind == "fixed")
    return (end.relation.data, *bounds)


def reached(system: BandedDiscretization, inputs: Inputs) -> Inputs:
    """Without the tables that enter the rows in a way that is not taken node by node."""
    grid, form = system.grid, system.grid.bound.form
    rates, start = form.rates, system.timeline.just_after(system.timeline.start)
    awkward = [weight for end in form.hints.relations for weight in end.weights]
    for k, axis in enumerate(grid.axes):
        own = (rates.diffusion[k], rates.drift[k], rates.reaction)
        if not axis.convection.startswith("central"):
            awkward += own[:2]
        drift = grid.bound.raw(own[1], grid.coordinates, start)
        if not np.array_equal(with_centres(grid, k, own, start)[1], drift):
            awkward.append(own[1])  # It has a pole.
        for end in axis.ends if rates.mixed else ():
            data = sp.Tuple(*_boundary_expressions(grid, end))
            if data.has(*form.space[:k], *form.space[k + 1 :]):
                awkward += data
    found = sp.Tuple(*awkward).free_symbols
    return tuple(symbol for symbol in inputs if not (is_handle(symbol) and symbol in found))


@dataclass
class _Term:
    """An expression that multiplies, node by node, what the `units` give for these parts.

    Weights on it are gathered for as long as it stays the same, and then pulled back.
    """

    units: Mapping[str, Callable[[float, Array], Any]]
    pull: Callable[[float, Array], None]
    is_steady: bool
    has_means: bool = False
    is_stepwise: bool = False
    key: Hashable = None
    times: Times = ()
    weights: Array | None = None

    def add(self, key: Hashable, times: Times, weights: Array) -> None:
        if self.weights is not None and key == self.key:
            self.weights += weights
        else:
            self.settle()
            self.key, self.times, self.weights = key, times, weights.copy()

    def settle(self) -> None:
        if self.weights is not None:
            for t, share in self.times:
                self.pull(np.float64(t), share * self.weights)
        self.weights = None


def _rate_of(part: Part) -> Callable[[float, Array], Array]:
    def rate(t: float, u: Array) -> Array:
        out = part.operator(t) @ u
        part.add_forcing(t, out)
        return out

    return rate


class BandedPullback:
    """Adds to the accumulator what weights on the parts of a system mean. Call `settle` last."""

    def __init__(
        self, system: BandedDiscretization, accumulator: GradientAccumulator, jump_product: str
    ) -> None:
        self._system, self._grid, self._bound = system, system.grid, system.grid.bound
        self._accumulator, self._jump_product = accumulator, jump_product
        self._tables = accumulator.of_tables()
        self._start = system.timeline.just_after(system.timeline.start)
        parameters = (symbol for symbol in accumulator.inputs if not is_handle(symbol))
        self._tangents = {p: banded_tangent(system, p, jump_product) for p in parameters}
        self._totals, self._scratch = dict.fromkeys(self._tangents, 0.0), np.empty(system.size)
        self._terms = [*self._coefficient_terms(), *self._boundary_terms()]
        self._bounds = {
            limit.side: _Term(
                {},
                partial(self._pull_pointwise, accumulator, limit.expression),
                not limit.expression.has(system.form.time),
            )
            for limit in system.form.limits
        }

    def _calls_tables(self, *expressions: sp.Expr) -> bool:
        return any(partials_of(self._bound.form, e, self._tables.inputs) for e in expressions)

    def _coefficient_terms(self) -> Iterator[_Term]:
        grid, form, start = self._grid, self._bound.form, self._start
        rates, zero, one, names = form.rates, sp.S.Zero, sp.S.One, list(self._system.parts)
        zeros = (zero,) * len(grid.axes)

        def on_unit(**coefficients: Any) -> Grid:
            unit = replace(Coefficients(zeros, zeros, (), zero, zero, ()), **coefficients)
            bound = BoundProblem(_with_rates(form, unit), self._bound.values)
            return replace(grid, bound=bound, parabolic=False)

        def term(expression: sp.Expr, units: Any, is_sampled: bool = False) -> _Term:
            pull = self._pull_sampled if is_sampled else self._pull_pointwise
            return _Term(
                units,
                partial(pull, self._tables, expression),
                is_steady=not expression.has(form.time),
                has_means=True,
                is_stepwise=is_stepwise(form, self._accumulator.members, expression),
            )

        def is_averaged(expression: sp.Expr) -> bool:
            return len(grid.axes) == 1 and (grid.axes[0].cyclic or is_rough(form, expression))

        for k, name in enumerate(names[: len(zeros)]):
            unit = (*zeros[:k], one, *zeros[k + 1 :])
            if self._calls_tables(rates.diffusion[k]):
                part = axis_part(on_unit(diffusion=unit), k, start)
                yield term(rates.diffusion[k], {name: _rate_of(part)})
            if self._calls_tables(rates.drift[k]):
                part = axis_part(on_unit(drift=unit), k, start)
                yield term(rates.drift[k], {name: _rate_of(part)}, is_averaged(rates.drift[k]))
        if self._calls_tables(rates.reaction):
            shared = dict.fromkeys(names[: len(zeros)], lambda _, u: u / len(zeros))
            yield term(rates.reaction, shared, is_averaged(rates.reaction))
        if self._calls_tables(rates.source):
            yield term(rates.source, {names[0]: lambda *_: 1.0}, True)
        for i, j, coefficient in rates.mixed:
            if self._calls_tables(coefficient):
                part = mixed_part(on_unit(mixed=((i, j, one),)), start)
                yield term(coefficient, {part.name: _rate_of(part)})
        for jump in rates.jumps:
            if self._calls_tables(jump.rate):
                unit_grid = on_unit(jumps=(replace(jump, rate=one),))
                part, _ = jump_part(unit_grid, self._system.dates, [start], self._jump_product)
                yield term(jump.rate, {part.name: _rate_of(part)})

    def _boundary_terms(self) -> Iterator[_Term]:
        grid, form = self._grid, self._bound.form
        sourceless = _with_rates(form, replace(form.rates, source=sp.S.Zero))
        for k, end in ((k, end) for k, axis in enumerate(grid.axes) for end in axis.ends):
            expressions = _boundary_expressions(grid, end)
            if not (has_data(grid, end) and self._calls_tables(*expressions)):
                continue
            axes = tuple(
                _with_ends(
                    axis,
                    [
                        has_data(grid, e) and replace(e.relation, data=sp.S(int(e is end)))
                        for e in axis.ends
                    ],
                )
                for axis in grid.axes
            )
            unit = Grid(
                BoundProblem(sourceless, self._bound.values), axes, (), grid.averaged, grid.means
            )
            parts = [axis_part(unit, k, self._start)]
            parts += [mixed_part(unit, self._start)] if form.rates.mixed else []
            units = {part.name: lambda t, _, part=part: part.forcing(t) for part in parts}
            is_steady = not sp.Tuple(*expressions).has(form.time)
            is_steady &= all(limit.window == form.span for limit in form.limits)
            yield _Term(units, partial(self._pull_boundary, k, end), is_steady)

    def _pull_pointwise(
        self, accumulator: GradientAccumulator, expression: sp.Expr, t: float, weights: Array
    ) -> None:
        points = self._grid.coordinates
        accumulator.pull(self._bound, expression, points, t, weights.reshape(self._grid.shape))

    def _pull_sampled(
        self, accumulator: GradientAccumulator, expression: sp.Expr, t: float, weights: Array
    ) -> None:
        """The transpose of `Grid.data`."""
        grid = self._grid
        weights = weights.reshape(grid.shape)
        for k, axis in enumerate(grid.axes):
            if axis.cyclic and grid.averaged:
                weights = split_at_seam(weights, axis.nodes, k)
            else:
                widths = [(0, 0)] * len(grid.axes)
                widths[k] = (axis.free.start, axis.nodes.size - axis.free.stop)
                weights = np.pad(weights, widths)
        nodes = [axis.nodes for axis in grid.axes]
        pull_sample(accumulator, self._bound, expression, nodes, t, grid.averaged, weights)

    def _pull_boundary(self, k: int, end: End, t: float, weights: Array) -> None:
        weights, face = weights.reshape(self._grid.shape), self._grid.face(k, end)
        weights = weights.sum(axis=k, keepdims=True)
        if end.kind == "fixed":
            weights = weights * self._bound.raw(end.relation.weights[0], face, t)
            self._pull_fixed(self._tables, end, face, t, weights)
        else:
            self._tables.pull(self._bound, end.relation.data, face, t, weights)

    def _pull_fixed(
        self, accumulator: GradientAccumulator, end: End, face: Any, t: float, weights: Array
    ) -> None:
        """Pulls back weights on the values at a fixed end, where a bound may bind."""
        value = end.relation.data / end.relation.weights[0]
        limits = [held.limit for held in self._grid.held if held.holds(t)]
        accumulator.pull_held(self._bound, value, limits, face, t, weights)

    def rate(self, t: float, u: Array, weights: Array, name: str | None = None) -> None:
        assert name is not None
        out, means = self._scratch, self._system.means
        for parameter, tangent in self._tangents.items():
            own, drivers = tangent.system.parts[name], tangent.drivers[name]
            if drivers or own.patches(t):
                out[:] = 0.0
                for share, part in drivers:
                    part.operator(t).accumulate(u, out, share, 1.0)
                    part.add_forcing(t, out, share)
                own.add_forcing(t, out)
                self._totals[parameter] += float(np.einsum("i,i", weights, out))
        for term in self._terms:
            if name in term.units:
                times: Times = means.samples if means and term.has_means else ((t, 1.0),)
                key: Hashable = None if term.is_steady else times
                if means and term.is_stepwise and len(times) == 1:
                    key = int(means.knots.searchsorted(times[0][0]))
                term.add(key, times, weights * term.units[name](t, u))

    def bound(self, side: int, t: float, weights: Array) -> None:
        term = self._bounds[side]
        term.add(None if term.is_steady else t, ((t, 1.0),), weights)

    def from_nodes(self, t: float, weights: Array) -> Array:
        """The transpose of `Grid.expand`: the weights on the unknowns. It spoils those given."""
        axes, weights = self._grid.axes, np.asarray(weights[0])
        for k, axis in reversed(list(enumerate(axes))):
            lines = weights.swapaxes(k, 0)
            if axis.cyclic:
                lines[0] += lines[-1]
            for end in (end for end in axis.ends if end.kind == "fixed"):
                face = lattice([end.position if j == k else a.nodes for j, a in enumerate(axes)])
                self._pull_fixed(self._accumulator, end, face, t, lines[end.edge].swapaxes(k, 0))
                lines[end.edge] = 0.0
        return weights[tuple(axis.free for axis in axes)].flatten()

    def events(self, t: float, u: Array, weights: Array) -> Array:
        """The weights on the state u before a date, from those on the state after it."""
        grid = self._grid

        def pull_stored(bound: BoundProblem, expression: sp.Expr, _: int) -> list[Reading]:
            nodes = self._system.all_nodes
            given = np.zeros([x.size for x in nodes])
            given[tuple(axis.free for axis in grid.axes)] = weights.reshape(grid.shape)
            return pull_sample(
                self._accumulator, bound, expression, nodes, np.float64(t), grid.averaged, given
            )

        found = pull_replacements(self._system, t, u, pull_stored)
        return (
            weights
            if found is None
            else self.from_nodes(self._system.timeline.just_before(t), found)
        )

    def data(self, weights: Array) -> None:
        start = np.float64(self._system.timeline.start)
        self._pull_sampled(self._tables, self._bound.form.data, start, weights)
        for parameter, tangent in self._tangents.items():
            self._totals[parameter] += float(np.einsum("i,i", weights, tangent.system.initial))

    def settle(self) -> None:
        for term in (*self._terms, *self._bounds.values()):
            term.settle()
        for parameter, total in self._totals.items():
            self._accumulator.add(parameter, total)
            self._totals[parameter] = 0.0
