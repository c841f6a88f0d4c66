"""Which unknown or control of a solution is read, and the values of a control."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from parabolix.assembly.nonlinear.discretization import NodalDiscretization, continued_to_faces
from parabolix.engine.results.level import Level
from parabolix.engine.run import SystemSolution
from parabolix.errors import ProblemError
from parabolix.jit.compilation import Array
from parabolix.symbolic.binding.parameters import name_of
from parabolix.symbolic.controls import Control, Optimum
from parabolix.symbolic.form import Form


class ComponentKey(NamedTuple):
    """What of a solution is read. The whole of a system has no `unknown`."""

    unknown: int | None = None
    control: Control | None = None


def control_of(form: Form, component: ComponentKey, key: Any) -> ComponentKey:
    name, components = name_of(key), form.components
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


def control_values(level: Level, component: ComponentKey, points: Sequence[Array]) -> Array:
    """A control between the nodes: linear if it has a range, and else that of the nearest node."""
    run, (unknown, control) = level.run, component
    assert isinstance(run, SystemSolution) and isinstance(run.system, NodalDiscretization)
    assert unknown is not None and control is not None
    nodal = run.system.nodal
    values = nodal.details(run.time_of(level.slot), run.states[level.slot])[unknown][control.symbol]
    for axis, ends in enumerate(nodal.form.components[unknown].ends):
        for side in (k for k, end in enumerate(ends) if end.kind in ("free", "straight")):
            # Where the equation degenerates, or the curvature is cut off, any control will do.
            values.swapaxes(axis, 0)[-side] = np.nan
    values = nodal.on_all_nodes(continued_to_faces(values, nodal.nodes, is_linear=False))
    field = run.interpolant_on(unknown, run.nodes, values[None], 2)
    if control.is_range:
        return field([0] * len(points), *points)
    middles = ((x[1:] + x[:-1]) / 2 for x in nodal.nodes)
    places = (x.searchsorted(field.wrapped(k, points[k])) for k, x in enumerate(middles))
    return np.asarray(values[tuple(places)])
