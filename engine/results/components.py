"""Reads one unknown of a general problem, or one of its controls, off its runs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from parabolix.assembly.nonlinear.discretization import GeneralDiscretization
from parabolix.engine.run import GeneralRun
from parabolix.errors import ProblemError
from parabolix.jit.compilation import Array
from parabolix.operators.interpolation import interpolate
from parabolix.symbolic.actions import unknowns_of
from parabolix.symbolic.controls import Control, Optimum
from parabolix.symbolic.form import Form, derivative, once_per_form
from parabolix.symbolic.parameters import name_of

Reader = Callable[..., Array]


class ComponentKey(NamedTuple):
    """What of a solution is read. The whole of a system has no `unknown`."""

    unknown: int | None = None
    control: Control | None = None


def control_of(form: Form, component: ComponentKey, key: Any) -> ComponentKey:
    name, components = name_of(key), form.general.components if form.general else ()
    owned = [
        ComponentKey(k, control)
        for k, each in enumerate(components)
        for optimum in each.balance.rest.atoms(Optimum)
        for control in optimum.controls
        if not control.symbol.name.startswith("<")
    ]
    found = [each for each in owned if each.control and each.control.symbol.name == name]
    if not found:
        known = ", ".join(sorted({str(each.control.symbol) for each in owned if each.control}))
        raise ProblemError(
            f"{name} is not a control of Sup or Inf. This problem has: {known or 'none'}."
        )
    own = [each for each in found if each.unknown == component.unknown] or found
    if len({each.unknown for each in own}) > 1:
        raise ProblemError(
            f"Several equations have the control {name}. Write solution[u].control({name})."
        )
    if len(own) > 1:
        raise ProblemError(
            f"Several Sup or Inf choose a {name}. Give each control a name of its own."
        )
    return own[0]


class Fields:
    """The unknowns of one run at one kept time, as functions that formulas can call."""

    def __init__(self, run: GeneralRun, slot: int, width: int, is_lenient: bool) -> None:
        self._run, self._slot, self._options = run, slot, (width, float(is_lenient))
        self._system, self._time = run.system, run.time_of(slot)
        self._made: dict[tuple[int, int], Reader] = {}

    def values(self, index: int) -> Array:
        return np.asarray(self._run.all_values(self._slot)[index])

    def unknown(self, index: int, orders: Sequence[int], *arguments: Any) -> Array:
        if orders[-1] > 1:
            raise ProblemError("Only the first derivative by time is available.")
        if (key := (index, orders[-1])) not in self._made:
            values = self._rates(index) if orders[-1] else self.values(index)
            self._made[key] = self._system.field_of(index, values, self._time, *self._options)
        return self._made[key](orders, *arguments)

    def _rates(self, index: int) -> Array:
        """From the equation; where a condition or a limit decides the value, from that."""
        nodal, u, t = self._system.nodal, self._run.states[self._slot], self._time
        if nodal.general.components[index].balance.is_algebraic:
            raise ProblemError(
                f"The equation of {nodal.name(index)} has no time derivative, so none is available."
            )
        rate = nodal.evaluate(t, u).rate
        rate = np.where(nodal.is_algebraic, np.nan, rate)
        # A short explicit step, back into the march, so that fixed values move as they should.
        back = (
            nodal.form.direction
            * 1e-7
            * nodal.timeline.span
            * (1 if t == nodal.timeline.start else -1)
        )
        moved = (nodal.expand(u, t + back) - nodal.expand(u, t)) / back
        moved.ravel()[nodal.free] = nodal.form.direction * rate
        limits, values = nodal.limit_values(t), nodal.expand(u, t)
        if limits is not None and (earlier := nodal.limit_values(t + back)) is not None:
            for side, way in enumerate(nodal.form.direction * np.array([1, -1])):
                rise = (earlier[side] - limits[side]) / back
                moved = np.where((values == limits[side]) & (way * moved < way * rise), rise, moved)
        return nodal.on_all_nodes(_filled(moved[index], nodal.nodes, is_linear=True))

    def control(self, component: ComponentKey, points: Sequence[Array]) -> Array:
        """Between the nodes, a range's is linear and a list's is that of the nearest."""
        assert component.unknown is not None and component.control is not None
        nodal, is_range = self._system.nodal, component.control.is_range
        outcome = nodal.details(self._time, self._run.states[self._slot])[component.unknown]
        values = outcome[component.control.symbol].copy()
        for axis, ends in enumerate(nodal.general.components[component.unknown].ends):
            for side in (k for k, end in enumerate(ends) if end.kind in ("free", "straight")):
                # Where the equation degenerates, or the curvature is cut off, any control will do.
                values.swapaxes(axis, 0)[-side] = np.nan
        values = nodal.on_all_nodes(_filled(values, nodal.nodes, is_linear=False))
        places: list[Any] = []
        for x, nodes, is_cyclic in zip(points, nodal.nodes, nodal.cyclic, strict=True):
            x = nodes[0] + (x - nodes[0]) % (nodes[-1] - nodes[0]) if is_cyclic else x
            places.append(x if is_range else ((nodes[1:] + nodes[:-1]) / 2).searchsorted(x))
        if is_range:
            return interpolate(
                nodal.nodes, np.ascontiguousarray(values), places, [0] * len(places), 2
            )
        return np.asarray(values[tuple(places)])


def _filled(values: Array, nodes: Sequence[Array], is_linear: bool) -> Array:
    """With what is NaN on a face continued from inside."""
    for axis, way in np.ndindex(values.ndim, 2):
        lines, x = values.swapaxes(axis, 0)[:: 1 - 2 * way], nodes[axis][:: 1 - 2 * way]
        line = lines[1] + is_linear * (lines[1] - lines[2]) * (x[0] - x[1]) / (x[1] - x[2])
        lines[0] = np.where(np.isnan(lines[0]), line, lines[0])
    return values


@once_per_form
def _at_the_start(form: Form) -> tuple[sp.Expr, ...]:
    """The data, except for what only the grid can give."""
    assert form.general is not None
    return tuple(
        unknown if c.balance.is_algebraic or c.data.has(sp.DiracDelta) else c.data
        for c, unknown in zip(form.general.components, unknowns_of(form), strict=True)
    )


def expression_read(
    system: GeneralDiscretization, unknown: int, by: Sequence[sp.Symbol], t: float
) -> sp.Expr:
    """An unknown once the date t has acted, in terms of those on the grid."""
    form = system.form
    if t == system.timeline.start and not form.is_steady:
        # The fields hold the first date's events already.
        is_exact = (
            form.time not in by and _at_the_start(form)[unknown] != unknowns_of(form)[unknown]
        )
        expression = (
            system.replacements(t, _at_the_start(form)) if is_exact else unknowns_of(form)
        )[unknown]
    elif t in system.dates.events:
        expression = system.replacements(t, unknowns_of(form))[unknown]
    else:
        expression = unknowns_of(form)[unknown]
    return expression


def read(
    system: GeneralDiscretization,
    fields: Sequence[Reader],
    unknown: int,
    by: Sequence[sp.Symbol],
    points: Sequence[Array],
    t: float,
) -> Array:
    """The date's events work exactly, on the interpolants."""
    form, nodal = system.form, system.nodal
    expression = expression_read(system, unknown, by, t)
    is_plain = expression == unknowns_of(form)[unknown]
    if is_plain:
        result = fields[unknown]([by.count(x) for x in form.variables], *points, t)
    else:
        for symbol in by:
            expression = derivative(form, expression, symbol)
        result = system.with_fields(t, fields).raw(expression, points, t) + 0 * sum(points)
    for side, keep in enumerate((np.maximum, np.minimum) if is_plain and not by else ()):
        # Between nodes the interpolant may pass a limit.
        if (limit := nodal.limit(unknown, side)) and nodal.holding(t)[unknown, side]:
            result = keep(result, system.bound.raw(limit.expression, points, t))
    return np.asarray(result)
