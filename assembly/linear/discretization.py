"""The semidiscrete system of one linear equation, assembled from its coefficients as bands."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product
from typing import Any

import numpy as np
import sympy as sp

from parabolix.assembly.averaging import sample
from parabolix.assembly.bounds import bound_values, check_order, held_bounds
from parabolix.assembly.discretization import Discretization, Options
from parabolix.assembly.linear import checks
from parabolix.assembly.linear.axes import Axis, Grid
from parabolix.assembly.linear.jumps import jump_part
from parabolix.assembly.linear.parts import axis_part, mixed_part
from parabolix.assembly.recent import recent
from parabolix.assembly.transparent.convolutions import with_memory_rows
from parabolix.assembly.transparent.extended import with_extended_rows
from parabolix.assembly.transparent.open_ends import OpenEnds, build_end, open_up
from parabolix.errors import ProblemError
from parabolix.grids.mesh import Line
from parabolix.grids.time.dates import Dates
from parabolix.jit.compilation import Array
from parabolix.operators.system import Bound, StepMeans
from parabolix.symbolic.binding.bound import BoundProblem, lattice
from parabolix.symbolic.components import Limit
from parabolix.symbolic.conditions import OpenEnd, TordeuxVoltchkova, Transparent
from parabolix.symbolic.form import Form, once_per_form


@dataclass(eq=False, repr=False, kw_only=True)
class BandedDiscretization(Discretization):
    """One linear equation in time, with a tridiagonal part for each axis."""

    grid: Grid
    open_ends: OpenEnds

    @property
    def all_nodes(self) -> Sequence[Array]:
        return [axis.nodes for axis in self.grid.axes]

    @cached_property
    def labels(self) -> list[str]:
        names = [
            axis.labels(x.name) for axis, x in zip(self.grid.axes, self.form.space, strict=True)
        ]
        return [", ".join(combination) for combination in product(*names)]

    def on_nodes(self, u: Array, t: float) -> Array:
        return self.grid.expand(u, t)[None]

    def rates(self, u: Array, t: float, unknown: int) -> tuple[Sequence[slice], Array]:
        rate, nodes, rows = (self.operator(t) @ u + self.forcing(t)).reshape(self.shape), [], []
        for axis in self.grid.axes:
            real, free = axis.real, axis.free
            low, high = (int(row in self.algebraic) for row in (real.start, real.stop - 1))
            picks = np.arange(real.start + low, real.stop - high)
            nodes.append(slice(None) if axis.cyclic else slice(free.start + low, free.stop - high))
            rows.append(np.append(picks, 0) if axis.cyclic else picks)
        return nodes, rate[tuple(lattice(rows))]

    def store(
        self, u: Array, unknown: int, bound: BoundProblem, expression: sp.Expr, t: float
    ) -> None:
        axes, values = (
            self.grid.axes,
            sample(bound, expression, self.all_nodes, t, self.grid.averaged),
        )
        u.reshape(self.shape)[tuple(a.real for a in axes)] = values[tuple(a.free for a in axes)]


@once_per_form
def needs_constant_steps(form: Form) -> bool:
    return any(_has_memory(end) for pair in form.hints.ends for end in pair)


def _has_memory(end: Any) -> bool:
    return isinstance(end, OpenEnd) and not isinstance(end, Transparent | TordeuxVoltchkova)


def lay_out(
    bound: BoundProblem, dates: Dates, lines: list[Line], options: Options
) -> tuple[OpenEnds, list[float]]:
    """The lines as their transparent ends leave them, and times that sample the span."""
    times = dates.sample_times(bound.form)
    return open_up(bound, lines, dates, times, dict(options.cover), options.chains), times


def build_axes(open_ends: OpenEnds, convection: str, times: list[float]) -> tuple[Axis, ...]:
    def axis(k: int) -> Axis:
        low, high = (build_end(open_ends, k, side, convection, times) for side in (0, 1))
        return Axis(open_ends.lines[k].nodes, (low, high), convection)

    return tuple(map(axis, range(len(open_ends.lines))))


def assemble_on(
    axes: tuple[Axis, ...],
    open_ends: OpenEnds,
    dates: Dates,
    times: list[float],
    options: Options,
    steps: int | None,
) -> BandedDiscretization:
    """The first work on the whole grid; all before it is along single axes.

    `steps` is the number of time steps if all are equal; only some boundaries need it.
    """
    bound, form, timeline = open_ends.bound, open_ends.bound.form, dates.timeline
    start = np.float64(timeline.just_after(timeline.start))
    means = None if dates.knots is None else StepMeans(dates.knots)
    grid = Grid(bound, axes, held_bounds(form, dates), options.averaging, means)
    parts = [axis_part(grid, k, start) for k in range(len(axes))]
    for part in parts:
        part.patches(start)  # Refuses an ill-posed problem now, and not in the first step.
    jump_rate = 0.0
    if form.rates.mixed:
        checks.check_mixed_terms(grid, times)
        parts.append(mixed_part(grid, start))
    if form.rates.jumps:
        part, jump_rate = jump_part(grid, dates, times, options.jump_product)
        parts.append(part)
    what = "The initial data" if form.direction == 1 else "The terminal data"
    for outside, limit in product(open_ends.outsides.values(), form.limits):
        outside.check_bound(limit, timeline.span)
    floor, ceiling = bounds_on(grid, open_ends, start)
    system = BandedDiscretization(
        shape=grid.shape,
        parts={part.name: part for part in parts},
        initial=grid.data(form.data, np.float64(timeline.start), what).ravel(),
        timeline=timeline,
        growth=checks.largest_growth(grid, times),
        steady_source=not (form.hints.varies_in_time and bound.depends_on_time(form.rates.source)),
        jump_rate=jump_rate,
        floor=floor,
        ceiling=ceiling,
        means=means,
        bound=bound,
        grid=grid,
        open_ends=open_ends,
        dates=dates,
    )
    if open_ends.outsides and timeline.span:
        _add_published_conditions(system, options.convection, steps)
    return system


def bounds_on(grid: Grid, open_ends: OpenEnds, start: float) -> list[Bound | None]:
    """The obstacle and the ceiling. Neither binds at or beyond a transparent end."""
    bound, inside, faces = grid.bound, [axis.real for axis in grid.axes], []
    for (k, side), outside in open_ends.outsides.items():
        real = inside[k]
        inside[k] = slice(real.start + 1 - side, real.stop - side)
        index = real.stop - 1 if side else real.start
        faces.append((tuple(index if j == k else a.real for j, a in enumerate(grid.axes)), outside))

    def values(limit: Limit, t: float) -> Array:
        own = bound_values(bound, limit, grid.coordinates, t)
        if len(grid.held) == 2 and all(each.holds(t) for each in grid.held):
            pair = [own, bound_values(bound, grid.held[1 - limit.side].limit, grid.coordinates, t)]
            check_order(bound, 0, pair[limit.side], pair[1 - limit.side], grid.coordinates, t)
        return own

    found: list[Bound | None] = [None, None]
    for limit in bound.form.limits:
        steady = not bound.depends_on_time(*(each.expression for each in bound.form.limits))
        steady &= len({each.window for each in bound.form.limits}) == 1
        watched = [(face, outside.binding_message(limit)) for face, outside in faces]
        at = recent(partial(values, limit), steady, start)
        found[limit.side] = Bound(at, steady, tuple(inside), watched)
    return found


def _add_published_conditions(
    system: BandedDiscretization, convection: str, steps: int | None
) -> None:
    form, timeline = system.grid.bound.form, system.timeline
    ends = [(o, form.ends[k][side]) for (k, side), o in system.open_ends.outsides.items()]
    remembering: Any = [(outside, end) for outside, end in ends if _has_memory(end)]
    extended = [(o, int(end.unknowns)) for o, end in ends if isinstance(end, TordeuxVoltchkova)]
    if not (remembering or extended):
        return
    (part,) = system.parts.values()
    if remembering:
        if steps is None:
            raise ProblemError(
                f"{type(remembering[0][1]).__name__} needs constant time steps. Give steps= as a "
                "number, with any saved times or windows on time levels; or use Transparent()."
            )
        part, system.algebraic, system.memories = with_memory_rows(
            part, remembering, convection, timeline, steps
        )
    if extended:
        (axis,) = system.grid.axes
        flags = [isinstance(end, TordeuxVoltchkova) for end in form.ends[0]]
        core = slice(axis.real.start if flags[0] else 0, axis.real.stop if flags[1] else axis.size)
        part, rows = with_extended_rows(part, extended, core, timeline.start)
        system.algebraic = [*system.algebraic, *rows]
    system.parts = {part.name: part}
