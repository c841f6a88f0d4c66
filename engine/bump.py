"""The same solve at a neighbouring parameter value, on a grid that follows what moves.

Placing nodes and steps afresh would round their numbers afresh, and that noise would swamp a
difference quotient.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from parabolix.engine.request import Request
from parabolix.errors import ProblemError
from parabolix.grids.dates import dates_of
from parabolix.grids.landmarks import kinks_on
from parabolix.grids.lines import Line, bounds_of
from parabolix.operators.system import Timeline
from parabolix.symbolic.bound import BoundProblem


def _anchors(bound: BoundProblem, axis: int, line: Line, t: float) -> list[float]:
    cut = (line.nodes[0], line.nodes[-1])
    low, high = (
        b if math.isfinite(b) else c for b, c in zip(bounds_of(bound, axis), cut, strict=True)
    )
    return [low, *kinks_on(bound, axis, low, high, t)[0], high]


def _stops(timeline: Timeline, saved: list[float]) -> list[float]:
    return sorted({timeline.start, timeline.end, *timeline.stops, *saved})


def bumped(request: Request, parameter: Any, step: float) -> Request:
    values = {**request.values, parameter.name: request.values[parameter.name] + step}
    bound, dates, lines = request.survey()
    moved, old = BoundProblem(bound.form, values), dates.timeline
    with np.errstate(all="ignore"):
        new = dates_of(moved).timeline
        followed = []
        for k, line in enumerate(lines):
            before, after = (
                _anchors(bound, k, line, old.start),
                _anchors(moved, k, line, new.start),
            )
            if len(before) != len(after):
                before, after = [before[0], before[-1]], [after[0], after[-1]]
            followed.append(Line(np.interp(line.nodes, before, after), line.trusted))
    legs, saved = request.schedule(dates)
    dated = {old.start: new.start, old.end: new.end}
    kept = [dated.get(t, t) for t in saved]
    before, after = _stops(old, saved), _stops(new, kept)
    if len(before) != len(after):
        raise ProblemError(
            f"There is no derivative by {parameter} here: a date that it moves coincides with one "
            "that it does not."
        )
    steps = request.steps
    if before != after:
        times = np.concatenate([[old.start], *(leg.levels(0, leg.count)[0][1:] for leg in legs)])
        steps = np.interp(times, before, after)
    changed = replace(request, values=values, steps=steps, save=tuple(kept), sensitivities=())
    return changed.with_options(lines=tuple(followed))
