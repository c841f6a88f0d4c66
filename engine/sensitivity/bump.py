"""The same solve at a neighbouring parameter value, on a grid that follows what moves.

Placing nodes and steps afresh would round their numbers afresh, and that noise would swamp a
difference quotient.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import sympy as sp

from parabolix.engine.request import Request
from parabolix.errors import ProblemError
from parabolix.grids.arguments import bounds_of
from parabolix.grids.features.breakpoints import kinks_on
from parabolix.grids.mesh import Mesh
from parabolix.grids.time.dates import EventSchedule, event_schedules
from parabolix.jit.compilation import Array
from parabolix.symbolic.binding.batch import ParameterBatch
from parabolix.timestepping.intervals import intervals_of


def _anchors(schedule: EventSchedule, axis: int, nodes: Array) -> list[float]:
    form, members = schedule.form, schedule.members
    bounds = bounds_of(form, members, axis)
    ends = np.where(np.isfinite(bounds), bounds, nodes[:, [0, -1]])
    (low, high), (pins,) = ends[0].tolist(), kinks_on(form, members, axis, ends, schedule.starts)[0]
    return [low, *pins[(low < pins) & (pins < high)].tolist(), high]


def _moved(nodes: Array, before: list[float], after: list[float], is_plain: bool) -> Array:
    """Beside a point mass, a jump in the spacing would cost the difference an order."""
    if is_plain or len(before) < 3:
        return np.interp(nodes, before, after)
    from scipy.interpolate import PchipInterpolator  # Slow to import.

    moved = nodes + PchipInterpolator(before, np.subtract(after, before))(nodes)
    return np.where(np.isin(nodes, before), np.interp(nodes, before, after), moved)


def _stops(schedule: EventSchedule) -> Array:
    return np.sort(schedule.stops["time"][0, : schedule.counts[0]])


@np.errstate(all="ignore")
def bumped(request: Request, parameter: sp.Symbol, step: float) -> Request:
    """For a single member."""
    old, form = request.schedule, request.problem.form
    members = ParameterBatch.single(
        {**old.members.values, parameter.name: old.members.values[parameter.name] + step}
    )
    span = members.constants(form.span)[0, :: form.direction]
    dated = dict(zip((old.starts[0], old.times[0, -1]), span, strict=True))
    save = tuple(dated.get(t, t) for t in old.times[0, :-1])
    ((_, new),) = event_schedules(form, members, save)
    meshes = []
    for k, mesh in enumerate(request.meshes):
        before, after = _anchors(old, k, mesh.nodes), _anchors(new, k, mesh.nodes)
        if len(before) != len(after):
            before, after = [before[0], before[-1]], [after[0], after[-1]]
        meshes.append(Mesh(_moved(mesh.nodes, before, after, form.is_plain), mesh.trusted))
    if old.counts[0] != new.counts[0]:
        raise ProblemError(
            f"There is no derivative by {parameter} here: a date that it moves coincides with one "
            "that it does not."
        )
    steps = request.steps
    if not form.is_steady and (_stops(old) != _stops(new)).any():
        levels = (
            interval.levels(0, interval.count)[0][1:] for interval in intervals_of(request.plan())
        )
        steps = np.interp(np.concatenate([old.starts, *levels]), _stops(old), _stops(new))
    settings = request.settings._replace(save=save, sensitivities=())
    return replace(request, schedule=new, meshes=tuple(meshes), steps=steps, settings=settings)
