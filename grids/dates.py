"""The dates of a problem: its span, events, obstacle window and jumps of its coefficients."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import sympy as sp

from parabolix.errors import ProblemError
from parabolix.grids.quadrature import roots_on
from parabolix.operators.compilation import Array
from parabolix.operators.system import SAME_TIME, Timeline
from parabolix.symbolic.bound import BoundProblem
from parabolix.symbolic.form import Form, after_events, floored, once_per_form
from parabolix.symbolic.kinks import kinks_along
from parabolix.symbolic.knots import knots_along


@dataclass
class Dates:
    """`events` gives, for each date on which the solution is replaced, the events that act."""

    timeline: Timeline
    events: dict[float, tuple[int, ...]]
    knots: Array | None = None

    def replacement(self, form: Form, t: float) -> sp.Expr:
        """The solution after the date t, in terms of the unknown before it."""
        if t not in self.events:
            return form.identity
        timeline = self.timeline
        opens = timeline.window is not None and t == timeline.window[timeline.direction < 0]
        before = floored(form, form.identity) if opens else form.identity
        return after_events(form, before, self.events[t], timeline.holds_obstacle(t))

    def sample_times(self) -> list[float]:
        """A few times inside every stretch on which the coefficients are smooth."""
        timeline = self.timeline
        stops = np.sort([timeline.start, timeline.end, *timeline.stops])
        fractions = np.array([1e-6, 0.25, 0.5, 0.75, 1 - 1e-6] if stops.size < 12 else [0.5])
        times: list[float] = (
            (stops[:-1, None] + np.diff(stops)[:, None] * fractions).ravel().tolist()
        )
        return times[:: 1 + len(times) // 64]


@once_per_form
def _time_kinks(form: Form) -> list[tuple[tuple[Any, ...], tuple[Any, ...], bool]]:
    """Known dates and unsolved switches; first those that leave the solution smooth in space."""
    rough = [e for end in form.relations for e in (*end.weights, end.data)]
    rough += [] if form.obstacle is None else [form.obstacle]
    groups = ((form.rates.expressions(), False), (rough, True))
    kinks = [(*kinks_along(sp.Tuple(*g), form.time, form.variables), flag) for g, flag in groups]
    return [entry for entry in kinks if entry[0] or entry[1]]


def dates_of(bound: BoundProblem) -> Dates:
    form = bound.form
    low, high = bound.constants(form.span)
    if not (math.isfinite(high - low) and low <= high):
        raise ProblemError(
            f"The span of {form.time}, {form.span}, is ({low:g}, {high:g}); it must not end before "
            "it starts."
        )
    stops: dict[float, bool] = {}
    margin = SAME_TIME * (high - low)
    known = {round((t - low) / margin) if margin else 0: t for t in (high, low)}

    def add(t: float, rough: bool, what: str) -> float:
        if not low - margin <= t <= high + margin:
            raise ProblemError(
                f"{what} {form.time} = {t:g} is outside the span [{low:g}, {high:g}]."
            )
        slot = round((t - low) / margin) if margin else 0
        t = next((known[s] for s in (slot, slot - 1, slot + 1) if s in known), t)
        known[slot] = t
        if low < t < high:
            stops[t] = rough or stops.get(t, False)
        return t

    events: dict[float, tuple[int, ...]] = {}
    for index, (times, _) in enumerate(form.events):
        for t in bound.constants(times):
            date = add(t, True, "The event at")
            events[date] = (*events.get(date, ()), index)
    window = None
    if form.obstacle is not None:
        first, last = (
            add(t, True, "The obstacle's window at") for t in bound.constants(form.window)
        )
        if first > last:
            raise ProblemError(
                f"The obstacle's window ({first:g}, {last:g}) ends before it starts."
            )
        window = (first, last)
        events.setdefault(window[form.direction < 0], ())
    for points, unsolved, rough in _time_kinks(form):
        found = bound.constants(points)
        for switch in unsolved:
            function = partial(bound.raw, switch, [0.0] * len(form.space))
            found += roots_on(function, np.linspace(low, high, 4099))
        for t in found:
            if low < t < high:
                add(t, rough, "")
    start, end = (low, high) if form.direction == 1 else (high, low)
    for found in knots_along(form, bound.values, form.coefficients, form.time, sharp=True):
        for t in found.points[0].tolist():
            if low < t < high:
                add(t, False, "")
    tabulated = [k.points[0] for k in knots_along(form, bound.values, form.coefficients, form.time)]
    knots = np.sort(np.concatenate(tabulated)) if tabulated else None
    return Dates(Timeline(start, end, stops, window), events, knots)
