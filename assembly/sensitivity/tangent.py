"""The tangent problem on the grid of the problem itself."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from parabolix.assembly.discretization import Discretization
from parabolix.assembly.linear.axes import Axis, Grid
from parabolix.assembly.linear.discretization import BandedDiscretization, bounds_on
from parabolix.assembly.linear.jumps import jump_part
from parabolix.assembly.linear.parts import axis_part, has_data, mixed_part
from parabolix.jit.compilation import Array
from parabolix.operators.system import Part, Tangent
from parabolix.symbolic.binding.bound import BoundProblem
from parabolix.symbolic.calculus import tangent
from parabolix.symbolic.calculus.means import event_tangent
from parabolix.symbolic.stencils.closures import EndRelation

Drivers = list[tuple[float, Part]]


def bump(value: float) -> float:
    """The step of a central difference in a parameter."""
    return 1e-5 * (abs(value) or 1e-2)


def _with_ends(axis: Axis, conditions: Any) -> Axis:
    changed = copy(axis)
    low, high = (
        replace(end, relation=condition) if isinstance(condition, EndRelation) else end
        for end, condition in zip(axis.ends, conditions, strict=True)
    )
    changed.ends = (low, high)
    if low.kind == "free" and low.position == 0:
        # The derivative of S**p holds log(S), and so 0·∞ at zero, unless it is read just inside.
        changed.nodes, changed.coordinates = axis.nodes.copy(), axis.coordinates.copy()
        changed.nodes[0] = changed.coordinates[0] = 1e-60 * low.spacings[0]
    return changed


def banded_tangent(system: BandedDiscretization, parameter: Any, jump_product: str) -> Tangent:
    grid, timeline = system.grid, system.timeline
    form, values = grid.bound.form, grid.bound.values
    start: Any = np.float64(timeline.just_after(timeline.start))
    driving = replace(
        grid, bound=BoundProblem(tangent.driving_form(form, parameter), values), parabolic=False
    )
    own_form = tangent.own_form(form, parameter)
    axes = tuple(map(_with_ends, grid.axes, own_form.ends))
    own = Grid(BoundProblem(own_form, values), axes, (), grid.averaged, grid.means)

    def differenced(build: Callable[[Grid], Part]) -> Drivers:
        """For rows that are not linear in the coefficients: the difference of two assemblies."""
        step = bump(values[parameter.name])
        moved = ({**values, parameter.name: values[parameter.name] + s} for s in (step, -step))
        above, below = (build(replace(grid, bound=BoundProblem(form, v))) for v in moved)
        return [(0.5 / step, above), (-0.5 / step, below)]

    in_weights = any(
        weight.has(parameter) for end in form.hints.relations for weight in end.weights
    )
    in_jumps = tangent.bears_on_jumps(form, parameter)
    in_jumps |= any(jump.rate.has(parameter) for jump in form.rates.jumps)
    nonlinear = in_weights or not grid.axes[0].convection.startswith("central")
    has_own_data = any(has_data(own, end) for axis in axes for end in axis.ends)
    parts, drivers = {}, {}
    for k, (name, part) in enumerate(system.parts.items()):

        def build(on: Grid, k: int = k, kind: str = part.kind) -> Part:
            if kind == "nonlocal":
                return jump_part(on, system.dates, [start], jump_product)[0]
            return axis_part(on, k, start) if kind == "axis" else mixed_part(on, start)

        parts[name] = replace(part, patches=lambda _: (), steady_forcing=True)
        if part.kind == "nonlocal":
            drivers[name] = differenced(build) if in_jumps else []
        elif nonlinear:
            drivers[name] = differenced(build)
        else:
            drivers[name] = [(1.0, build(driving))] if _drives(driving, k) else []
            if has_own_data:
                forced = build(own)
                parts[name] = replace(
                    part,
                    patches=forced.patches,
                    steady_forcing=forced.steady_forcing,
                    forcing_profiles=forced.forcing_profiles,
                )
    floor, ceiling = bounds_on(own, system.open_ends, start)
    own_system = replace(
        system,
        parts=parts,
        initial=own.data(own_form.data, np.float64(timeline.start), "The data's slope").ravel(),
        floor=floor,
        ceiling=ceiling,
        grid=own,
    )

    return Tangent(
        own_system, drivers, partial(tangent_after_events, system, own_system, parameter)
    )


def tangent_after_events(
    system: Discretization, own: Discretization, parameter: Any, t: float, u: Array, w: Array
) -> Array:
    """The tangent once a date has acted, from the solution u and the tangent w before it."""
    if not (replacements := system.replacements(t)):
        return w
    expressions = {k: event_tangent(system.form, e, parameter) for k, e in replacements.items()}
    fields = system.before_date(t, u) | own.before_date(t, w, tangent.tangent_handle)
    return own.replaced(t, w, expressions, fields)


def _drives(driving: Grid, k: int) -> bool:
    """Whether the k-th part, which is the mixed one after the axes, depends on the parameter."""
    rates = driving.bound.form.rates
    if k == len(driving.axes):
        return bool(rates.mixed)
    terms = (rates.diffusion[k], rates.drift[k], rates.reaction, *([] if k else [rates.source]))
    return not all(driving.bound.form.formula(term).is_zero for term in terms)
