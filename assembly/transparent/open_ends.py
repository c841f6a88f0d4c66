"""Decides how each transparent end is realised, and builds the ends of every axis."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from parabolix.assembly.linear.ends import End
from parabolix.assembly.transparent.chain import chain_layers
from parabolix.assembly.transparent.extended import ghost_layers
from parabolix.assembly.transparent.outside import Outside
from parabolix.errors import ProblemError
from parabolix.grids.mesh import Line
from parabolix.grids.quadrature import RunningIntegral
from parabolix.grids.size_limit import check_memory
from parabolix.grids.time.dates import Dates
from parabolix.symbolic.binding.bound import BoundProblem, lattice
from parabolix.symbolic.conditions import OpenEnd, Periodic, TordeuxVoltchkova, Transparent
from parabolix.symbolic.stencils.closures import EndRelation
from parabolix.symbolic.stencils.exterior import FRAME_RATIO, FRAME_SHIFT, moving_frame


@dataclass
class OpenEnds:
    """The transparent ends of a problem, by (axis, side), and what they changed about it.

    `view` is the user's unknown in terms of the one solved for, and `position` the user's
    coordinate of a grid point; they differ from the identity only in a moving frame. `shown`
    picks the user's own nodes out of each line, which may have been continued outward.
    """

    bound: BoundProblem
    lines: list[Line]
    view: Any
    position: Any
    shown: list[slice]
    places: list[tuple[int, int]]
    outsides: dict[tuple[int, int], Outside] = field(default_factory=dict)


def open_up(
    bound: BoundProblem,
    lines: list[Line],
    dates: Dates,
    times: Sequence[float],
    cover: Mapping[tuple[int, int], float],
    chains: bool,
) -> OpenEnds:
    """`cover` asks for the grid to be continued beyond an end, up to the given point."""
    form, timeline = bound.form, dates.timeline
    places = [
        (k, s) for k, pair in enumerate(form.ends) for s in (0, 1) if isinstance(pair[s], OpenEnd)
    ]
    result = OpenEnds(
        bound, lines, form.unknowns[0], form.space[0], [slice(None)] * len(lines), places
    )
    if not places:
        return result

    def survey() -> dict[tuple[int, int], Outside]:
        return {p: Outside(result.bound, result.lines, *p, times, timeline.span) for p in places}

    outsides = survey()
    has_events = any(action.events for t, action in dates.events.items() if t in timeline.stops)
    for (k, side), outside in outsides.items():
        condition = form.ends[k][side]
        if not isinstance(condition, Transparent) and (has_events or not outside.exterior.is_plain):
            raise ProblemError(
                f"{type(condition).__name__} needs one dimension, no events and, outside, no "
                "source and no dependence on time. Use Transparent()."
            )
    drifting = [outside for outside in outsides.values() if outside.exterior.drifts_in_time]
    if drifting and chains and not has_events and _can_move(bound, lines, drifting[0]):
        _enter_moving_frame(result, drifting[0], dates)
        outsides = survey()
    wide = [p for p, o in outsides.items() if has_events or o.exterior.drifts_in_time or not chains]
    for place in places:
        outside = outsides[place]
        distance = outside.distance(cover[place]) if place in cover else 0.0
        if distance > 0 or place in wide:
            _continue_grid(result, outside, distance, outside.horizon if place in wide else 0.0)
    if cover or wide:
        places = [place for place in places if place not in wide]
        outsides = survey()
    result.outsides = outsides
    return result


def _can_move(bound: BoundProblem, lines: Sequence[Line], outside: Outside) -> bool:
    """A frame may move only if the other end does not mind."""
    other = bound.form.ends[0][1 - outside.side]
    position = bound.constants(bound.form.bounds[0])[1 - outside.side]
    at_ease = other is None and (math.isinf(position) or position == outside.origin)
    return len(lines) == 1 and (at_ease or isinstance(other, Transparent))


def _enter_moving_frame(result: OpenEnds, outside: Outside, dates: Dates) -> None:
    bound, timeline, exterior = result.bound, dates.timeline, outside.exterior
    edges = np.union1d(np.linspace(timeline.start, timeline.end, 257), list(timeline.stops))

    def rate(expression: Any) -> Any:
        return lambda t: bound.raw(expression, [outside.end], t)

    diffusion, drift = rate(exterior.diffusion), rate(exterior.drift)
    ratio = (
        RunningIntegral(drift, edges).total / RunningIntegral(diffusion, edges).total
        if timeline.span
        else 0.0
    )

    def velocity(t: Any) -> Any:
        return timeline.direction * (ratio * diffusion(t) - drift(t))

    travelled = RunningIntegral(velocity, edges) if timeline.span else np.zeros_like
    values = {
        FRAME_RATIO.name: np.float64(ratio),
        FRAME_SHIFT.name: lambda orders, t: (velocity if orders[0] else travelled)(t),
    }
    form, result.view, result.position = moving_frame(bound.form, exterior)
    result.bound = BoundProblem(form, {**bound.values, **values})


def _continue_grid(result: OpenEnds, outside: Outside, even: float, stretched: float) -> None:
    """Adds nodes beyond an end: at its spacing over `even`, then ever wider over `stretched`.

    A chain cannot follow an event, which moves values across the end, so nodes stand in for it.
    """
    h, k = outside.spacing, outside.axis
    if not math.isfinite(even):
        raise ProblemError(f"That point is not in the exterior beyond {outside.name}.")
    count = math.ceil(even / h) + 3 if even else 0
    width = stretched / 4
    wider = math.ceil(width / h * math.asinh(4))
    across = math.prod(line.nodes.size for j, line in enumerate(result.lines) if j != k)
    check_memory([count + wider], 64 * across)
    distances = h * np.arange(1, count + 1)
    if stretched:
        extra = np.arange(1, wider + 1)
        distances = np.concatenate((distances, count * h + width * np.sinh(extra * h / width)))
    added, line, shown = outside.position(distances), result.lines[k], result.shown[k]
    first, last, _ = shown.indices(line.nodes.size)
    offset = 0 if outside.side else added.size
    nodes = np.concatenate((line.nodes, added) if outside.side else (added[::-1], line.nodes))
    trusted = list(line.trusted)
    trusted[outside.side] = float(outside.position(count * h))
    result.lines[k] = replace(line, nodes=nodes, trusted=(trusted[0], trusted[1]))
    result.shown[k] = slice(first + offset, last + offset)


def build_end(
    open_ends: OpenEnds, k: int, side: int, convection: str, times: Sequence[float]
) -> End:
    bound, nodes = open_ends.bound, open_ends.lines[k].nodes
    condition, outside = bound.form.ends[k][side], open_ends.outsides.get((k, side))
    position, inner, third = (nodes[-1:-4:-1] if side else nodes[:3]).tolist()
    common = (
        side,
        position,
        (abs(inner - position), abs(third - inner)),
        f"{bound.form.space[k].name} = {position:g}",
    )
    if isinstance(condition, Periodic):
        return End("wrapped", *common)
    if isinstance(condition, EndRelation):
        vectors = [
            np.float64(position) if j == k else line.nodes for j, line in enumerate(open_ends.lines)
        ]
        derivatives = (bound.raw(condition.weights[1:], lattice(vectors), t) for t in times)
        fixed = not any(np.count_nonzero(weight) for weights in derivatives for weight in weights)
        return End("fixed" if fixed else "ghost", *common, condition)
    if outside is None:
        is_cut = condition is not None or math.isinf(bound.constants(bound.form.bounds[k])[side])
        return End("ghost" if is_cut else "free", *common)
    if isinstance(condition, Transparent):
        return End("open", *common, layers=chain_layers(outside, condition, convection))
    if isinstance(condition, TordeuxVoltchkova):
        return End("open", *common, layers=ghost_layers(outside, int(condition.unknowns)))
    return End("open", *common)
