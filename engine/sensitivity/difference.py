"""The step of a difference quotient by a parameter that moves a kink, an end or a date."""

from __future__ import annotations

import numpy as np
import sympy as sp

from parabolix.assembly.sensitivity.tangent import bump
from parabolix.engine.request import Request
from parabolix.grids.features.scales import kink_positions
from parabolix.symbolic.binding.batch import ParameterBatch

_SHARE = 1e-5
"""The furthest that anything may move, as a share of the smallest cell times their number."""


def difference_step(request: Request, parameter: sp.Symbol) -> float:
    """A step in proportion to the parameter, unless that is large beside the problem's scales."""
    form, members = request.schedule.form, request.schedule.members
    value = members.values[parameter.name]
    step = trial = bump(value)
    moved = ParameterBatch.single({**members.values, parameter.name: value + trial})
    dates = [d for each, _ in form.hints.events for d in each if d.has(parameter)]
    lengths = [np.diff(mesh.nodes).min() * (mesh.nodes.size - 1) for mesh in request.meshes]
    span = abs(request.schedule.times[0, -1] - request.schedule.starts[0])
    for axis, length in enumerate([*lengths, span]):
        is_time = axis == len(lengths)
        ends = (
            (*form.span, *(t for limit in form.limits for t in limit.window), *dates)
            if is_time
            else form.bounds[axis]
        )
        before, after = (
            np.append(each.constants(ends), () if is_time else kink_positions(form, each, axis))
            for each in (members, moved)
        )
        shift = np.fmax.reduce(abs(after - before), initial=0.0)
        if shift > 0 and length > 0:
            # A power of two, so that nested grids share their runs.
            step = min(step, 2.0 ** np.ceil(np.log2(trial * _SHARE * length / shift)))
    return float(max(step, 1e4 * np.spacing(abs(value))))
