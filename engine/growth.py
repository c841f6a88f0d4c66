"""Refuses a result that is larger than the maximum principle allows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp

from parabolix.engine.run import GridSolution
from parabolix.errors import SolverError
from parabolix.grids.features.breakpoints import has_affine_tails
from parabolix.jit.compilation import Array
from parabolix.symbolic.binding.batch import name_member
from parabolix.symbolic.binding.knots import table_of
from parabolix.symbolic.calculus.calls import UNKNOWN, FunctionCall
from parabolix.symbolic.calculus.enclosures import ANYTHING, Interval, enclose, magnitude
from parabolix.symbolic.calculus.partials import partial
from parabolix.symbolic.conditions import OpenEnd
from parabolix.symbolic.form import Form, once_per_form
from parabolix.symbolic.stencils.closures import ZERO_CURVATURE
from parabolix.symbolic.stencils.volumes import jumps_along
from parabolix.timestepping.schemes.base import Scheme, is_built_in

_MARGIN = 10.0
"""Coarse grids overshoot, and steps compound a growth a little faster than the equation does."""
_MOST_CELLS = 4096
Box = dict[sp.Symbol, Interval]


class _Inflow(NamedTuple):
    """An end through which the drift carries data from so far a `distance`, and its axis."""

    variable: sp.Symbol
    distance: float
    length: float
    spacing: float


@once_per_form
def _straight_ends(form: Form) -> list[tuple[int, int]]:
    """The axis and the side of each `Linear` end."""
    pairs = np.ndindex(len(form.space), 2)
    return [(axis, side) for axis, side in pairs if form.hints.ends[axis][side] == ZERO_CURVATURE]


def _keeps_slopes(form: Form, axis: int) -> bool:
    """Whether the slope along the axis obeys a maximum principle of its own."""
    rates = form.hints.rates
    others = [c[k] for c in (rates.diffusion, rates.drift) for k in range(len(c)) if k != axis]
    return not (rates.mixed or sp.Tuple(rates.reaction, *others).has(form.space[axis]))


@once_per_form
def _is_bounded(form: Form) -> bool:
    """Whether the principle holds and could fail. The cut of affine tails adds no error."""
    ends = [end for pair in form.hints.ends for end in pair]
    is_cut = any(limit.is_infinite for pair in form.bounds for limit in pair)
    return (
        form.is_plain
        and not form.hints.rates.jumps
        and not any(isinstance(end, OpenEnd) for end in ends)
        and all(
            e.is_flat or e == ZERO_CURVATURE or not any(e.weights[1:]) for e in form.hints.relations
        )
        and all(_keeps_slopes(form, axis) for axis, _ in _straight_ends(form))
        and not (is_cut and has_affine_tails(form))
    )


def _bound(run: GridSolution, row: int) -> float:
    """On the size of the exact solution at any time, from bounds on all that is given."""
    schedule, form = run.schedule, run.schedule.form
    values, box, dimension = schedule.members.values_of(row), {}, len(form.space)
    for k, (x, mesh) in enumerate(zip(form.space, run.request.meshes, strict=True)):
        picks = np.linspace(0, mesh.nodes.shape[1] - 1, round(_MOST_CELLS ** (1 / dimension)))
        edges = mesh.nodes[row, np.unique(picks.astype(int))].reshape(-1, *[1] * k)
        box[x] = edges[:-1], edges[1:]
    first, last = np.sort([schedule.starts[row], schedule.times[row, -1]])
    box[form.time] = first, last
    size = np.float64(0.0)

    def of_call(node: sp.Basic) -> Interval:
        if not isinstance(node, FunctionCall) or any(node.orders):
            return ANYTHING
        table = table_of(values, node.handle.name)
        if table is not None and "cubic" not in table.kind:
            return table.values.min(), table.values.max()
        return (-size, size) if node.handle == UNKNOWN else ANYTHING

    def largest(expression: sp.Expr) -> np.float64:
        return np.float64(np.max(magnitude(enclose(expression, box, values, of_call))[1]))

    def highest(expression: sp.Expr, face: Box | None = None) -> np.float64:
        own = box | (face or {})
        return np.float64(np.maximum(np.max(enclose(expression, own, values, of_call)[1]), 0.0))

    growth, inflows = highest(form.hints.rates.reaction), []
    for axis, side in _straight_ends(form):
        x, drift = form.space[axis], form.hints.rates.drift[axis]
        nodes = run.request.meshes[axis].nodes[row]
        if speed := highest((2 * side - 1) * drift, {x: (nodes[-side], nodes[-side])}):
            inflows.append(_Inflow(x, speed * (last - first), np.ptp(nodes), np.diff(nodes).min()))
            growth += np.inf if jumps_along(drift, x) else highest(partial(drift, x))

    def carried(expression: sp.Expr, ends: Sequence[_Inflow] = inflows) -> np.float64:
        """Where the drift enters by a `Linear` end, it brings in the straight continuation."""
        if not ends:
            return largest(expression)
        (x, distance, length, spacing), others = ends[0], ends[1:]
        own = carried(expression, others)
        slope = 2 * own / spacing
        if not jumps_along(expression, x):
            slope = np.fmin(slope, own / length + carried(partial(expression, x), others))
        return np.float64(own + distance * slope)

    fixed = [e for e in form.hints.relations if not any(e.weights[1:])]
    given = [
        form.hints.data,
        *(limit.expression for limit in form.limits),
        *(end.data / end.weights[0] for end in fixed),
    ]
    size = np.max([carried(e) for e in given]) + (last - first) * carried(form.hints.rates.source)
    for drift, mesh, bounds in zip(
        form.hints.rates.drift, run.request.meshes, form.bounds, strict=True
    ):
        ends = mesh.nodes[row, [0, -1]]
        if any(b.is_infinite and x in mesh.trusted[row] for b, x in zip(bounds, ends, strict=True)):
            growth += largest(drift) / np.ptp(ends)  # It brings in larger data from beyond.
    for action in schedule.stops["action"][row, 1:].tolist():
        for event in schedule.actions[action].events:
            size = np.maximum(size, carried(form.hints.events[event][1]))
    return float(size * np.exp(1.5 * growth * (last - first)))


def _may_be_unstable(scheme: Scheme | None) -> bool:
    """On purpose: who insists, or writes a scheme, may want to see just that."""
    is_own = scheme is not None and not is_built_in(scheme)
    return is_own or getattr(scheme, "allow_unstable", False)


def _trusted_sizes(run: GridSolution) -> Array:
    sizes = abs(run.values(-1))
    for x, mesh in zip(run.nodes[::-1], run.request.meshes[::-1], strict=True):
        is_trusted = (mesh.trusted[:, :1] <= x) & (x <= mesh.trusted[:, 1:])
        sizes = np.where(is_trusted, sizes, 0.0).max(axis=-1)
    return np.asarray(sizes)


@np.errstate(all="ignore")
def check_growth(run: GridSolution) -> None:
    schedule, form, members = run.schedule, run.schedule.form, run.schedule.members
    if not _is_bounded(form) or _may_be_unstable(run.request.settings.scheme):
        return
    sizes = _trusted_sizes(run)
    # The data at a few nodes clears most members at little cost.
    few = [x[:, :: 1 + x.shape[1] // 16] for x in run.nodes]
    few = few if len(few) == 1 else list(np.ix_(*(x[0] for x in few)))
    data = form.formula(form.hints.data)(members.values, *few, members.column(schedule.starts))
    least = abs(data + 0 * sum(few)).reshape(members.count, -1).max(axis=1)
    for row in np.flatnonzero(sizes > _MARGIN * least).tolist():
        if sizes[row] > _MARGIN * (bound := _bound(run, row)) + 1e-100:
            error = SolverError(
                f"The result reaches {sizes[row]:.3g}, but this equation cannot take its data "
                f"beyond {bound:.3g}. The scheme is unstable on this grid: give tol= in its place, "
                'refine it, or pass convection="upwind".'
            )
            if (place := members.place_of(row)) is not None:
                name_member(error, place)
            raise error
