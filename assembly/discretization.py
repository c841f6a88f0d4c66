"""Problem + grid → semidiscrete system."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from parabolix.assembly.averaging import on_grid, sample
from parabolix.assembly.convection import check_rule
from parabolix.assembly.fields import Field
from parabolix.assembly.jumps import PRODUCTS, jump_part
from parabolix.assembly.linear import checks
from parabolix.assembly.linear.axes import Axis, Grid
from parabolix.assembly.linear.parts import axis_part, mixed_part, recent
from parabolix.assembly.transparent.convolutions import with_memory_rows
from parabolix.assembly.transparent.extended import with_extended_rows
from parabolix.assembly.transparent.open_ends import OpenEnds, build_end, open_up
from parabolix.errors import ProblemError
from parabolix.grids.mesh import Line
from parabolix.grids.time.dates import Dates
from parabolix.jit.compilation import Array
from parabolix.operators.system import Floor, StepMeans, System
from parabolix.symbolic.bound import BoundProblem, lattice
from parabolix.symbolic.calculus.calls import UNKNOWN
from parabolix.symbolic.conditions import EhrhardtMickens, OpenEnd, TordeuxVoltchkova, Transparent
from parabolix.symbolic.form import Form, once_per_form
from parabolix.symbolic.stencils.closures import SIDES
from parabolix.symbolic.stencils.exterior import Exterior


class Options(NamedTuple):
    """What shapes the semidiscrete system on given nodes. The first three are the user's."""

    convection: str = "central"
    averaging: bool = True
    jump_product: str = "auto"
    chains: bool = True
    """Without chains, the grid is continued far beyond each transparent end."""
    cover: tuple[tuple[tuple[int, int], float], ...] = ()
    """Transparent ends, by axis and side, with the points up to which the grid is continued."""

    def check(self) -> None:
        check_rule(self.convection)
        if self.jump_product not in PRODUCTS:
            raise ProblemError(
                f"Unknown jump_product {self.jump_product!r}. Known: {', '.join(PRODUCTS)}."
            )


@dataclass(eq=False, repr=False, kw_only=True)
class Discretization(System):
    """The system M·u' = A(t)·u + g(t) of a problem on a grid.

    Its unknowns are the nodes without Dirichlet ends, plus the auxiliary unknowns of transparent
    ends, flattened in C order from `shape`. `parts` names the terms: one for each axis, "mixed"
    and "jumps". u' is the rate of change along the march, so -du/dt for terminal data.
    """

    grid: Grid
    open_ends: OpenEnds
    dates: Dates

    @property
    def nodes(self) -> tuple[Array, ...]:
        pairs = zip(self.grid.axes, self.open_ends.shown, strict=True)
        return tuple(axis.nodes[shown] for axis, shown in pairs)

    def values(self, u: Any, t: float) -> Array:
        """A vector of unknowns at time t as an array over `nodes`."""
        return self.grid.expand(np.asarray(u, dtype=float), t)[tuple(self.open_ends.shown)]

    @cached_property
    def labels(self) -> list[str]:
        """A name for each unknown, and so for each row."""
        space = self.grid.bound.form.space
        names = [axis.labels(x.name) for axis, x in zip(self.grid.axes, space, strict=True)]
        return [", ".join(combination) for combination in product(*names)]

    def exterior(self, side: str, axis: int = 0) -> Exterior:
        """The `symbol` and the free `solution` beyond the "low" or "high" transparent end."""
        outside = self.open_ends.outsides.get((axis, SIDES.index(side) if side in SIDES else -1))
        if outside is None:
            raise ProblemError(f"Axis {axis} has no transparent end on the side {side!r}.")
        return outside.exterior

    def field(self, values: Array, nodes: Any = None, width: int = 4) -> Field:
        axes = self.grid.axes
        return Field(
            nodes or [axis.nodes for axis in axes],
            np.ascontiguousarray(values),
            [axis.cyclic for axis in axes],
            [(axis.ends[0].is_linear, axis.ends[1].is_linear) for axis in axes],
            [(axis.ends[0].position, axis.ends[1].position) for axis in axes],
            width,
        )

    def after_events(self, t: float, u: Array) -> Array:
        if t not in self.dates.events or t == self.timeline.start:
            return u
        expression = self.dates.replacement(self.grid.bound.form, t)
        return self.replaced(t, u, expression, {UNKNOWN.name: self.field_before(t, u)})

    def field_before(self, t: float, u: Array) -> Field:
        return self.field(self.grid.expand(u, self.timeline.just_before(t)))

    def replaced(self, t: float, u: Array, expression: Any, fields: Mapping[str, Field]) -> Array:
        """Overwrites u with the expression, which may call the named fields."""
        grid, bound = self.grid, self.grid.bound
        with_fields = BoundProblem(bound.form, {**bound.values, **fields})
        nodes = [axis.nodes for axis in grid.axes]
        free = tuple(axis.free for axis in grid.axes)
        after = sample(with_fields, expression, nodes, np.float64(t), grid.averaged)[free]
        if not np.isfinite(after).all():
            points = lattice([x[part] for x, part in zip(nodes, free, strict=True)])
            raise ProblemError(
                f"The event {bound.form.show(expression)} has no value at "
                f"{bound.where(~np.isfinite(after), points, t)}: it needs the solution outside "
                "the domain, where no condition gives it, or it is not finite. Clamp its argument "
                "with Max or Min, or widen the domain."
            )
        u.reshape(self.shape)[tuple(axis.real for axis in grid.axes)] = after
        return u


@once_per_form
def needs_constant_steps(form: Form) -> bool:
    return any(_has_memory(end) for pair in form.ends for end in pair)


def _has_memory(end: Any) -> bool:
    return isinstance(end, OpenEnd) and not isinstance(end, Transparent | TordeuxVoltchkova)


def lay_out(
    bound: BoundProblem, dates: Dates, lines: list[Line], options: Options
) -> tuple[OpenEnds, list[float]]:
    """The lines as their transparent ends leave them, and times that sample the span."""
    times = dates.sample_times(bound.form)
    return open_up(bound, lines, dates, times, dict(options.cover), options.chains), times


def build_axes(open_ends: OpenEnds, convection: str, times: list[float]) -> tuple[Axis, ...]:
    if open_ends.bound.form.general is not None:
        raise ProblemError(
            "Only one linear equation in time, without a ceiling or flux form, is distributed. Run "
            "on one process, or pass PETSc(distributed=False) to give each rank its own problem."
        )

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
) -> Discretization:
    """The first work on the whole grid; all before it is along single axes.

    `steps` is the number of time steps if all are equal; only some boundaries need it.
    """
    bound, form, timeline = open_ends.bound, open_ends.bound.form, dates.timeline
    start = np.float64(timeline.just_after(timeline.start))
    means = None if dates.knots is None else StepMeans(dates.knots)
    grid = Grid(bound, axes, timeline.window, options.averaging, means)
    parts = [axis_part(grid, k, start) for k in range(len(axes))]
    for part in parts:
        part.patches(start)  # Refuses an ill-posed problem now, and not in the first step.
    jump_rate = 0.0
    if form.rates.mixed:
        checks.check_correlations(grid, times)
        parts.append(mixed_part(grid, start))
    if form.rates.jumps:
        part, jump_rate = jump_part(grid, start, times, options.jump_product)
        parts.append(part)
    what = "The initial data" if form.direction == 1 else "The terminal data"
    system = Discretization(
        shape=grid.shape,
        parts={part.name: part for part in parts},
        initial=grid.data(form.data, np.float64(timeline.start), what).ravel(),
        timeline=timeline,
        growth=checks.largest_growth(grid, times),
        steady_source=not (form.varies_in_time and bound.depends_on_time(form.rates.source)),
        jump_rate=jump_rate,
        floor=floor_of(grid, open_ends, timeline.span, start),
        means=means,
        starts_at_a_point=bool(form.breakpoints) and form.data.has(sp.DiracDelta),
        grid=grid,
        open_ends=open_ends,
        dates=dates,
    )
    if open_ends.outsides and timeline.span:
        _add_published_conditions(system, options.convection, steps)
    return system


def floor_of(grid: Grid, open_ends: OpenEnds, span: float, start: float) -> Floor | None:
    bound, obstacle = grid.bound, grid.bound.form.obstacle
    if grid.window is None:
        return None
    inside, watched = [axis.real for axis in grid.axes], []
    for (k, side), outside in open_ends.outsides.items():
        outside.check_obstacle(span)
        real = inside[k]
        inside[k] = slice(real.start + 1 - side, real.stop - side)
        index = real.stop - 1 if side else real.start
        face = tuple(index if j == k else axis.real for j, axis in enumerate(grid.axes))
        watched.append((face, outside.exercise_message))

    def values(t: Any) -> Array:
        return on_grid(bound.evaluate(obstacle, grid.coordinates, t, "The obstacle"), grid.shape)

    steady = not bound.depends_on_time(obstacle)
    return Floor(recent(values, steady, start), steady, tuple(inside), watched)


def _add_published_conditions(system: Discretization, convection: str, steps: int | None) -> None:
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
        if any(isinstance(end, EhrhardtMickens) for _, end in remembering):
            system.needs_crank_nicolson = "EhrhardtMickens"
    if extended:
        (axis,) = system.grid.axes
        flags = [isinstance(end, TordeuxVoltchkova) for end in form.ends[0]]
        core = slice(axis.real.start if flags[0] else 0, axis.real.stop if flags[1] else axis.size)
        part, rows = with_extended_rows(part, extended, core, timeline.start)
        system.algebraic = [*system.algebraic, *rows]
    system.parts = {part.name: part}
