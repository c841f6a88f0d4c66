"""The semidiscrete system of any problem, from the rows that SymPy derives for a node."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import sympy as sp

from parabolix.assembly.averaging import sample
from parabolix.assembly.cells import joined_at_seam
from parabolix.assembly.discretization import Discretization, Options
from parabolix.assembly.nonlinear.layout import NodeLayout
from parabolix.assembly.nonlinear.nodal import NodalOperator
from parabolix.assembly.nonlinear.parts import NodalParts, linearised
from parabolix.errors import ProblemError
from parabolix.grids.time.dates import EventSchedule
from parabolix.jit.compilation import Array
from parabolix.operators.base import Operator
from parabolix.operators.system import Bound
from parabolix.symbolic.binding.bound import BoundProblem
from parabolix.symbolic.components import jets_in
from parabolix.symbolic.form import Form, once_per_form
from parabolix.symbolic.parsing.equation import STEPS

_SHORT_STEP = 1e-7
"""A share of the span."""


@once_per_form
def capacities(form: Form) -> list[sp.Expr | None]:
    """Each unknown's mass, if that jumps in space."""
    masses = (component.balance.mass for component in form.components)
    return [
        mass if any(s.has(*form.space) for s in mass.atoms(*STEPS)) and not jets_in(mass) else None
        for mass in masses
    ]


@dataclass(eq=False, repr=False, kw_only=True)
class NodalDiscretization(Discretization):
    """Equations of any kind, whose rate and Jacobian come from tapes that run on all nodes."""

    nodal: NodalOperator
    parts: NodalParts

    @property
    def all_nodes(self) -> Sequence[Array]:
        return self.nodal.nodes

    @cached_property
    def labels(self) -> list[str]:
        nodal, is_alone = self.nodal, len(self.form.components) == 1
        unknowns, *indices = np.unravel_index(nodal.free, nodal.is_fixed.shape)
        columns = [
            [f"{name} = {x:.6g}" for x in nodes[index]]
            for name, nodes, index in zip(self.form.space, nodal.nodes, indices, strict=True)
        ]
        names = [self.form.symbol_map.unknowns[k].name for k in unknowns]
        return [", ".join(parts[is_alone:]) for parts in zip(names, *columns, strict=True)]

    def on_nodes(self, u: Array, t: float) -> Array:
        return self.nodal.on_all_nodes(self.expand(u, t))

    def rates(self, u: Array, t: float, unknown: int) -> tuple[Sequence[slice], Array]:
        nodal, timeline = self.nodal, self.timeline
        if self.form.components[unknown].balance.is_algebraic and not self.form.is_steady:
            raise ProblemError(
                f"The equation of {nodal.name(unknown)} has no time derivative, so none is "
                "available."
            )
        # Fixed values are differenced over a short step that stays within the span.
        step = _SHORT_STEP * timeline.span * (1 if t == timeline.start else -1)
        rates = (nodal.expand(u, t + timeline.direction * step) - nodal.expand(u, t)) / step
        rate = nodal.evaluate(t, u).rate / nodal.stored(u)[1]
        rates.ravel()[nodal.free] = np.where(nodal.is_condition, np.nan, rate)
        own = continued_to_faces(rates[unknown], nodal.nodes, is_linear=True)
        return [slice(None)] * nodal.dimension, nodal.on_all_nodes(own)

    def linearised(self, t: float, u: Array, when: float) -> Mapping[str, tuple[Operator, Array]]:
        return linearised(self.nodal, t, u, when)

    def store(
        self, u: Array, unknown: int, bound: BoundProblem, expression: sp.Expr, t: float
    ) -> None:
        values = self.nodal.scatter(u)
        values[unknown] = sampled(self.nodal, bound, expression, unknown, t)
        u[:] = self.nodal.gather(values)

    def after_events(self, t: float, u: Array) -> Array:
        return u if t == self.timeline.start else self.nodal.clipped(super().after_events(t, u), t)


def continued_to_faces(values: Array, nodes: Sequence[Array], is_linear: bool) -> Array:
    """Replaces NaN on the faces, in place, by a constant or a straight line from inside."""
    for axis, side in np.ndindex(values.ndim, 2):
        lines, x = values.swapaxes(axis, 0)[:: 1 - 2 * side], nodes[axis][:: 1 - 2 * side]
        line = lines[1] + is_linear * (lines[1] - lines[2]) * (x[0] - x[1]) / (x[1] - x[2])
        lines[0] = np.where(np.isnan(lines[0]), line, lines[0])
    return values


def sampled(
    nodal: NodalOperator, bound: BoundProblem, expression: sp.Expr, unknown: int, t: float
) -> Array:
    """An expression for an unknown on the nodes, without the repeated one of a periodic axis."""
    read = partial(
        sample, bound, nodes=nodal.nodes, t=np.float64(t), averaged=nodal.options.averaging
    )
    values, capacity = read(expression), capacities(nodal.form)[unknown]
    if capacity is not None:
        # Two materials that share a cell count by the heat that each holds.
        weighted = read(capacity * expression) / read(capacity)
        values = np.where(np.isfinite(weighted), weighted, values)
    for axis in np.flatnonzero(nodal.cyclic).tolist():
        values = joined_at_seam(values, nodal.nodes[axis], axis)
    return values


def _initial(nodal: NodalOperator) -> Array:
    form, t, values = nodal.form, nodal.timeline.start, np.empty(nodal.is_fixed.shape)
    what = "guess" if form.is_steady else ("initial data", "terminal data")[form.direction < 0]
    for k, (own, component) in enumerate(zip(values, form.components, strict=True)):
        own[:] = sampled(nodal, nodal.bound, component.data, k, t)
        for axis, side in np.ndindex(nodal.dimension, 2):
            if component.ends[axis][side].kind == "free":
                # A utility such as log(x) is infinite at x = 0, which the process never reaches.
                lines, x = (
                    own.swapaxes(axis, 0)[:: 1 - 2 * side],
                    nodal.nodes[axis][:: 1 - 2 * side],
                )
                line = lines[1] + (lines[1] - lines[2]) * (x[0] - x[1]) / (x[1] - x[2])
                lines[0] = np.where(np.isinf(lines[0]), line, lines[0])
        own[nodal.is_fixed[k]] = 0.0
        name = f"The {what} of {nodal.name(k)}"
        nodal.bound.finite(own, component.data, nodal.coordinates, t, name)
    return nodal.clipped(nodal.gather(values), t)


def nodal_bounds(
    nodal: NodeLayout, shape: tuple[int, ...], at: Callable[[float], Any]
) -> list[Bound | None]:
    """The obstacle and the ceiling of all unknowns, which `at` gives as a pair of vectors."""
    limits = nodal.form.limits
    steady = not (nodal.has_windows or nodal.bound.depends_on_time(*(b.expression for b in limits)))
    return [
        Bound(lambda t, side=side: at(t)[side].reshape(shape), steady)  # type: ignore[misc]
        if any(limit.side == side for limit in limits)
        else None
        for side in (0, 1)
    ]


def _step_limits(nodal: NodalOperator) -> tuple[float, float]:
    """The fastest growth by reaction, and the largest rate of the nonlocal terms."""
    growth = rate = 0.0
    unknowns, zones = range(len(nodal.is_fixed)), nodal.tapes.zones
    activities = [1.0] * len(nodal.equations.shifted) + [i.law.activity for i in nodal.integrals]
    for t in nodal.dates.sample_times(nodal.form):
        if nodal.tapes.has_moving_jacobian:
            nodal.run_at_zero(t)
        for k in unknowns:
            growth = max(growth, np.fmax.reduce(nodal.on_grid([z.growths[k] for z in zones]), None))
            rows = (nodal.slope_rows(k, j) for j in range(len(nodal.tapes.taps), nodal.inputs))
            rate = max(rate, np.dot([abs(nodal.on_grid(each)).max() for each in rows], activities))
    return float(growth), float(rate)


def assemble_on_nodes(
    schedule: EventSchedule,
    nodes: Sequence[Array],
    options: Options,
    parameters: tuple[sp.Symbol, ...] = (),
) -> NodalDiscretization:
    """The system of a single member. It can give the tangents by the `parameters`."""
    form, dates = schedule.form, schedule.dates()
    nodal, timeline = (
        NodalOperator(BoundProblem(form, schedule.members.values), nodes, dates),
        dates.timeline,
    )
    nodal.load(schedule.members, options, parameters)
    initial = _initial(nodal)
    if not form.is_steady:
        nodal.inspect(timeline.just_after(timeline.start), initial, is_first=True)
    nodal.start_from(timeline.just_after(timeline.start), initial)
    parts = NodalParts(nodal, initial)
    floor, ceiling = nodal_bounds(nodal, parts.shape, nodal.limits)
    growth, jump_rate = _step_limits(nodal) if form.equations.are_linear else (0.0, 0.0)
    return NodalDiscretization(
        shape=parts.shape,
        parts=parts,
        initial=initial,
        timeline=timeline,
        growth=growth,
        steady_source=nodal.tapes.is_autonomous,
        jump_rate=jump_rate,
        algebraic=np.flatnonzero(nodal.is_algebraic).tolist(),
        floor=floor,
        ceiling=ceiling,
        nonlinear=nodal,
        bound=nodal.bound,
        dates=dates,
        nodal=nodal,
    )
