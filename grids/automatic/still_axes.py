"""Axes that only events move, such as a running maximum, an average or a strike that is reset.

Nothing diffuses along such an axis, so it is cut and laid out by what the events read.
"""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
import sympy as sp

from parabolix.grids.automatic.placement import Placement, extent_of
from parabolix.grids.time.dates import EventSchedule
from parabolix.jit.compilation import Array
from parabolix.symbolic.calculus.calls import UNKNOWN, unknown_calls
from parabolix.symbolic.form import Form, once_per_form

LIKELY_DEVIATIONS = 1.0
_PLATEAU, _DENSITY, _FEWEST = 0.4, 3.0, 16
"""The width of the peak as a share of what is likely, its intervals, and the fewest in all."""
_ALONG_EACH = 5
"""So many values of each variable stand for its range."""


@once_per_form
def readings_of(form: Form, axis: int) -> list[tuple[sp.Expr, ...]]:
    """For each event, where it reads along a still axis; empty unless other axes decide that."""
    x, rates = form.space[axis], form.hints.rates
    is_bounded = not any(end.is_infinite for end in form.bounds[axis])
    if is_bounded or rates.diffusion[axis] != 0 or rates.drift[axis] != 0:
        return []
    places = ({c.arguments[axis] for c in unknown_calls(event)} for _, event in form.hints.events)
    moved = [tuple(sorted((p for p in each if not p.has(UNKNOWN)), key=str)) for each in places]
    others = [other for other in form.space if other != x]
    is_still = all(jump.axis != axis for jump in rates.jumps)
    return moved if is_still and sp.Tuple(*sum(moved, ())).has(*others) else []


@once_per_form
def leader_of(form: Form, axis: int) -> int | None:
    """The moving axis whose values a still one only ever takes, as a maximum or a reset does.

    With the same nodes on both, such an event reads only at nodes.
    """
    read = {place for each in readings_of(form, axis) for place in each} - {form.space[axis]}
    for k, other in enumerate(form.space):
        own = {other, sp.Max(other, form.space[axis]), sp.Min(other, form.space[axis])}
        is_alike = form.bounds[k] == form.bounds[axis] and form.hints.rates.diffusion[k] != 0
        if read and read <= own and is_alike:
            return k
    return None


def reached(schedule: EventSchedule, axis: int, start: Array, ranges: Mapping[int, Array]) -> Array:
    """The interval that the events lead to from `start`, with the other axes in their ranges."""
    form, found = schedule.form, start
    readings, stops = readings_of(form, axis), schedule.stops[0, : schedule.counts[0]]
    for stop in stops[::-1]:
        for event in schedule.actions[stop["action"]].events[::-1]:
            ends = [found if k == axis else ranges[k] for k in range(len(form.space))]
            points = np.meshgrid(*(np.linspace(a, b, _ALONG_EACH) for a, b in ends), sparse=True)
            read = form.formula(readings[event])(schedule.members.values, *points, stop["time"])
            values = np.concatenate([found, *map(np.ravel, read)])
            values = values[np.isfinite(values)]
            found = np.array([values.min(), values.max()])
    return found


def lay_out(placement: Placement, start: Array, likely: Array, possible: Array) -> None:
    """Cuts the axis beyond what is `possible`, and gathers its nodes on what is `likely`."""
    record, pins = placement.axes[0], placement.pins.shape[1]
    is_cut, outward = np.isinf(record["bounds"]), np.array([-1.0, 1.0])
    width = _PLATEAU * (np.ptp(likely) or np.ptp(record["cut"]))
    furthest = outward * np.maximum(outward * record["cut"], outward * possible + width)
    record["cut"] = np.where(is_cut, furthest, record["cut"])
    record["trusted"] = np.where(is_cut, start, record["trusted"])
    if not placement.is_strict:
        placement.peaks[0, 0] = *likely.clip(*record["cut"]), width
        record["peaks"], record["origin"], record["core"] = 1, 0.0, 0.0
        record["intervals"] = max(_FEWEST, 4 * pins, math.ceil(_DENSITY * extent_of(placement)))
