"""What moves the cut of an infinite end: events that read elsewhere, and a drift that turns."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from parabolix.grids.time.dates import EventSchedule
from parabolix.jit.compilation import Array, Integers, routine
from parabolix.symbolic.calculus.calls import UNKNOWN, unknown_calls
from parabolix.symbolic.form import Form, once_per_form

_SHARE = 0.1
"""Events may read this share of the way from the region to the cut without moving the cut."""
_TIMES = np.sort(np.arange(1, 234) * (5**0.5 - 1) / 2 % 1)
"""Shares of the span that no period falls in step with."""


@once_per_form
def _readings(form: Form, axis: int) -> list[tuple[sp.Expr, ...]]:
    """For each event, where along the axis it reads, unless that is in place."""
    if not any(limit.is_infinite for limit in form.bounds[axis]):
        return []
    places = (
        {call.arguments[axis] for call in unknown_calls(event)} for _, event in form.hints.events
    )
    moved = [
        tuple(sorted((x for x in each if x != form.space[axis] and not x.has(UNKNOWN)), key=str))
        for each in places
    ]
    return moved if any(moved) else []


@routine
def _take_in(reached: Array, read: Array, actions: Integers, action: int) -> None:
    """Widens the intervals of those members that meet this action."""
    for row in range(len(reached)):
        for x in read[row][: 2 * (actions[row] == action)]:
            reached[row, 0] = x if x < reached[row, 0] else reached[row, 0]
            reached[row, 1] = x if x > reached[row, 1] else reached[row, 1]


def take_in_events(
    schedule: EventSchedule, axis: int, axes: NDArray[np.void], point: Sequence[float]
) -> bool:
    """Widens each member's region to all that its events lead to, if that is far. Says if so."""
    form, members = schedule.form, schedule.members
    if not form.hints.events or not (readings := _readings(form, axis)):
        return False
    is_open = np.isinf(axes["bounds"])
    edges = np.where(is_open, axes["edge"], axes["region"])
    start = reached = np.where(edges == edges, edges, axes["cut"])
    at: list[object] = list(point)
    for stop in range(schedule.stops.shape[1] - 1, 0, -1):
        actions, t = schedule.stops["action"][:, stop], schedule.stops["time"][:, stop, None]
        for action in set(actions.tolist()):
            for event in schedule.actions[action].events[::-1]:
                at[axis], read = reached, np.empty(reached.shape)
                for x in form.formula(readings[event]).function(members.values, *at, t):
                    read[:], reached = x, reached.copy()
                    _take_in(reached, read, actions, action)
    is_far = is_open & (abs(reached - start) > _SHARE * abs(axes["cut"] - start))
    rows = (is_far & np.isfinite(reached)).any(axis=1)
    axes["region"][rows] = reached[rows]
    return bool(rows.any())


def take_in_excursions(
    schedule: EventSchedule, axis: int, axes: NDArray[np.void], point: Sequence[float]
) -> bool:
    """Widens the cuts and the region by how far a drift goes and comes back. Says if it is far."""
    form, members = schedule.form, schedule.members
    drift = form.formula(form.hints.rates.drift[axis])
    if not (drift.uses[-1] and np.isinf(axes["bounds"]).any()):
        return False
    starts, ends = schedule.starts[:, None], schedule.times[:, -1:]
    at: list[object] = list(point)
    at[axis], times = axes["edge"].sum(axis=1, keepdims=True) / 2, ends + _TIMES * (starts - ends)
    speeds = drift.function(members.values, *at, times) * abs(ends - starts) / _TIMES.size
    if not (speeds.min() < 0 < speeds.max()):
        return False
    paths = speeds.cumsum(axis=1)
    net = paths[:, -1]
    reach = np.stack((paths.min(1) - np.minimum(net, 0), paths.max(1) - np.maximum(net, 0)), 1)
    is_far = np.isinf(axes["bounds"]) & (abs(reach) > _SHARE * abs(axes["cut"] - axes["edge"]))
    reach = np.where(is_far, reach, 0.0)
    axes["reach"] += reach
    axes["region"] += reach
    return bool(is_far.any())
