"""The dates of a problem: its span, events, obstacle window and jumps of its coefficients."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from parabolix.errors import ProblemError
from parabolix.grids.quadrature import roots_on
from parabolix.grids.time.stops import (
    BACKWARD_SPAN,
    CEILINGS,
    FIRST_ACTION,
    FLOORS,
    ROUGH,
    SAVED,
    SMOOTH,
    STOP,
    merge,
)
from parabolix.jit.compilation import Array, Integers
from parabolix.operators.system import Timeline
from parabolix.symbolic.binding.batch import ParameterBatch, Rows, groups, padded
from parabolix.symbolic.binding.bound import BoundProblem
from parabolix.symbolic.binding.knots import event_knots, knots_along
from parabolix.symbolic.calculus.calls import from_single_precision
from parabolix.symbolic.calculus.kinks import kinks_along
from parabolix.symbolic.events import NOTHING, Action, starting_from
from parabolix.symbolic.form import Form, once_per_form

_NO_ROLES = np.zeros((0, 2), np.int64)


@dataclass
class Dates:
    """One member's dates. `events` has an entry for each on which the solution is replaced."""

    timeline: Timeline
    events: dict[float, Action]
    knots: Array | None
    windows: list[tuple[float, float]]
    """For each of the form's bounds, the earliest and the latest stop at which it holds."""

    def holding(self, t: float) -> tuple[int, ...]:
        """The indices of the bounds that hold at a time."""
        return tuple(k for k, (first, last) in enumerate(self.windows) if first <= t <= last)

    def sample_times(self, form: Form) -> list[float]:
        """A few times inside every stretch on which the coefficients are smooth."""
        timeline = self.timeline
        if not form.hints.varies_in_time:
            return [np.float64(timeline.just_after(timeline.start))]
        stops = np.sort([timeline.start, timeline.end, *timeline.stops])
        fractions = np.array([1e-6, 0.25, 0.5, 0.75, 1 - 1e-6] if stops.size < 12 else [0.5])
        times: list[float] = (
            (stops[:-1, None] + np.diff(stops)[:, None] * fractions).ravel().tolist()
        )
        return times[:: 1 + len(times) // 64]


class OutputTime(NamedTuple):
    """What reading the solution at a kept time must know of that time."""

    action: Action
    is_start: bool
    holds: tuple[int, ...]
    """The indices of the bounds that are in force then."""
    held: tuple[int, ...]
    """The bounds among those that were also in force just before."""


class EventSchedule(NamedTuple):
    """The dates of members that start alike and are read alike. Arrays have a row for each.

    The data of `form` already holds the events of the first date. The solution is kept at the
    times to save and then at the end: `kept` are the indices of those stops, `times` their times.
    """

    form: Form
    members: ParameterBatch
    stops: NDArray[np.void]
    counts: Integers
    kept: Integers
    times: Array
    output_times: Sequence[OutputTime]
    actions: Sequence[Action]
    """By the index that each stop holds."""
    knots: Array | None
    """The knots in time of the coefficients' tables, sorted. One row may stand for all members."""

    def take(self, rows: Rows) -> EventSchedule:
        knots = self.knots if self.knots is None or len(self.knots) == 1 else self.knots[rows]
        return self._replace(
            members=self.members.take(rows),
            stops=self.stops[rows],
            counts=self.counts[rows],
            kept=self.kept[rows],
            times=self.times[rows],
            knots=knots,
        )

    @property
    def starts(self) -> Array:
        return self.stops["time"][:, 0]

    def dates(self) -> Dates:
        """The first member's dates."""
        stops = self.stops[0, : self.counts[0]]
        times, inner = stops["time"].tolist(), stops[1:-1][stops["is_own"][1:-1]]
        windows = [(-np.inf, np.inf)] * len(self.form.limits)
        if _has_windows(self.form):
            places = _window_stops(self.form, self.members, self.stops, self.counts)[0].tolist()
            windows = [(min(times[i], times[j]), max(times[i], times[j])) for i, j in places]
        timeline = Timeline(times[0], times[-1], dict(inner[["time", "is_rough"]].tolist()))
        pairs = zip(times, stops["action"].tolist(), strict=True)
        events = {t: self.actions[k] for t, k in pairs if k}
        return Dates(timeline, events, None if self.knots is None else self.knots[0], windows)


class _Dated(NamedTuple):
    """Columns of dates with one role. If they have a `name`, they must lie within the span."""

    dates: Array
    role: int
    name: str = ""


@once_per_form
def _forcing(form: Form) -> tuple[sp.Expr, ...]:
    """Where one of these jumps in time, fast modes jump to a new balance, and must be damped."""
    return (*form.hints.constraints, form.hints.rates.source)


@once_per_form
def _time_kinks(form: Form) -> list[tuple[tuple[sp.Expr, ...], tuple[sp.Expr, ...], int]]:
    """Known dates and unsolved switches; first those that leave the solution smooth in space."""
    kinks = [
        (*kinks_along(sp.Tuple(*expressions), form.time, form.variables), role)
        for expressions, role in ((form.hints.coefficients, SMOOTH), (_forcing(form), ROUGH))
    ]
    return [entry for entry in kinks if entry[0] or entry[1]]


@once_per_form
def _event_dates(form: Form) -> list[tuple[Array, tuple[sp.Expr, ...], list[str]]]:
    """For each event its dates: numbers, expressions, and the handles of tables."""
    listed = []
    for dates, _ in form.events:
        numbers = np.array([[float(date) for date in dates if date.is_Number]])
        handles = [date.name for date in dates if date.is_Symbol and date.name.endswith("()")]
        rest = (date for date in dates if not (date.is_Number or str(date) in handles))
        listed.append((numbers, tuple(rest), handles))
    return listed


def _candidates(
    form: Form, members: ParameterBatch, spans: Array, save: Sequence[Any]
) -> list[_Dated]:
    """All dates by role.

    Among those that differ only by rounding, the first listed stands for all.
    """
    found = []
    for index, (numbers, expressions, handles) in enumerate(
        _event_dates(form) if form.events else ()
    ):
        if numbers.size:
            found.append(_Dated(numbers, index, "The event at"))
        if expressions:
            found.append(_Dated(members.constants(expressions), index, "The event at"))
        found += [_Dated(event_knots(members.functions, name), index) for name in handles]
    for limit in form.limits if _has_windows(form) else ():
        found.append(
            _Dated(members.constants(limit.window), ROUGH, f"The {limit.name}'s window at")
        )
    for points, unsolved, role in _time_kinks(form):
        found.append(_Dated(members.constants(points), role))
        for switch in unsolved:
            bound = (BoundProblem(form, members.values_of(k)) for k in range(members.count))
            roots = [
                roots_on(
                    partial(b.raw, switch, [0.0] * len(form.space)), np.linspace(low, high, 4099)
                )
                for b, (low, high) in zip(bound, spans, strict=True)
            ]
            found.append(_Dated(padded(roots), role))
    if members.has_tables:
        along = partial(knots_along, form, members.values, variable=form.time)
        found += [_Dated(k.points, SMOOTH) for k in along(form.hints.coefficients, sharp=True)]
        found += [_Dated(k.points, ROUGH) for k in along(_forcing(form), sharp=True)]
        found += [
            _Dated(k.points, ROUGH) for k in along(form.hints.constraints) if k.kind == "step"
        ]
    if len(save):
        found.append(_Dated(np.array([[_number(t) for t in save]]), SAVED, "The time to save"))
    return found


def _number(time: Any) -> float:
    try:
        return float(from_single_precision(time) if isinstance(time, np.float32) else time)
    except (TypeError, ValueError):
        raise ProblemError(f"The time to save must be a number; got {time!r}.") from None


def _complaint(form: Form, span: Array, found: list[_Dated], dates: Array, column: int) -> str:
    low, high = span
    if column == BACKWARD_SPAN:
        return (
            f"The span of {form.time}, {form.span}, is ({low:g}, {high:g}); it must not end before "
            "it starts."
        )
    owners = [each for each in found for _ in range(each.dates.shape[1])]
    name, t = owners[column].name, dates[column]
    if owners[column].role == SAVED:
        return f"{name} {t:g} is outside the time span [{low:g}, {high:g}]."
    return f"{name} {form.time} = {t:g} is outside the span [{low:g}, {high:g}]."


def _tabulated(form: Form, members: ParameterBatch) -> Array | None:
    found = [
        k.points for k in knots_along(form, members.values, form.hints.coefficients, form.time)
    ]
    if not found:
        return None
    is_shared = all(len(points) == 1 for points in found)
    return np.sort(np.concatenate(found, axis=1) if is_shared else members.beside(found))


@once_per_form
def _has_windows(form: Form) -> bool:
    return not form.is_steady and any(limit.window != form.span for limit in form.limits)


def _window_stops(
    form: Form, members: ParameterBatch, stops: NDArray[np.void], counts: Integers
) -> Integers:
    """By member and bound, the first and the last stop of its window along the march."""
    ends = members.constants(tuple(end for limit in form.limits for end in limit.window))
    times = np.where(np.arange(stops.shape[1]) < counts[:, None], stops["time"], np.inf)
    places = abs(times[:, None] - ends[..., None]).argmin(axis=2).reshape(len(ends), -1, 2)
    places = places[..., :: form.direction]
    for row, k in np.argwhere(places[..., 0] > places[..., 1]).tolist():
        first, last = ends[row, 2 * k : 2 * k + 2]
        raise members.refusal(
            row, f"The {form.limits[k].name}'s window ({first:g}, {last:g}) ends before it starts."
        )
    return np.asarray(places)


def _numbered(flags: Any) -> tuple[Integers, list[tuple[int, ...]]]:
    """Numbers the distinct rows along the last axis, and lists the places that each one flags."""
    rows, numbers = np.unique(flags.reshape(-1, flags.shape[-1]), axis=0, return_inverse=True)
    return numbers.reshape(flags.shape[:-1]), [tuple(np.flatnonzero(r).tolist()) for r in rows]


def _apply_windows(
    schedule: EventSchedule, marks: Integers
) -> tuple[list[Action], list[tuple[int, ...]]]:
    """Confines each bound to its window, in the stops and in the marks of `merge`.

    Gives the actions and the sets of bounds that those then refer to.
    """
    form, members, stops, counts, kept, *_ = schedule
    windows, k = _window_stops(form, members, stops, counts)[:, None], np.arange(stops.shape[1])
    first, last, stop = windows[..., 0], windows[..., 1], k[:, None]
    holds, is_ceiling = (
        (first <= stop) & (stop <= last),
        np.array([b.side > 0 for b in form.limits]),
    )
    stops["holds"] = FLOORS * (holds & ~is_ceiling).any(2) + CEILINGS * (holds & is_ceiling).any(2)
    # After an event the ceiling is that of the steps to come, so none if its window closes.
    closes = is_ceiling & (stop == last) & (stop < counts[:, None, None] - 1)
    (holding, opening, now, before), subsets = _numbered(
        np.array([holds & ~closes, stop == first, holds, holds & ((stop > first) | (stop == 0))])
    )
    keys = np.stack((stops["action"], holding, opening), axis=-1)
    distinct, numbers = np.unique(keys.reshape(-1, 3), axis=0, return_inverse=True)
    actions, indices = list(schedule.actions[:FIRST_ACTION]), []
    for action, own, opened in distinct.tolist():
        new = Action(schedule.actions[action].events, subsets[own], subsets[opened])
        indices.append(len(actions) if new.events or new.opening else 0)
        actions += [new] * bool(indices[-1])
    stops["action"] = np.array(indices)[numbers.reshape(stops.shape)]
    places = np.pad(kept, ((0, 0), (0, 1)))
    for column, by_stop in ((0, stops["action"]), (2, now), (3, before)):
        marks[..., column] = np.take_along_axis(by_stop, places, axis=1)
    return actions, subsets


@once_per_form
def _throughout(form: Form) -> tuple[int, list[Action], list[tuple[int, ...]]]:
    """What `merge` refers to if all bounds hold at all times: their flags, actions and sets."""
    every, holds = (
        tuple(range(len(form.limits))),
        {CEILINGS if b.side else FLOORS for b in form.limits},
    )
    return sum(holds), [NOTHING, Action((), every), Action((), every, every)], [(), every]


def event_schedules(
    form: Form, members: ParameterBatch, save: Sequence[Any] = ()
) -> Iterator[tuple[Integers, EventSchedule]]:
    """Sorts the members by how they start and are read, and gives each group's rows."""
    spans, count = members.constants(form.span), members.count
    found = _candidates(form, members, spans, save)
    dates, order, roles = np.empty((count, 0)), np.empty((count, 0), np.int64), _NO_ROLES
    if found:
        dates = members.beside([each.dates for each in found])
        order = np.argsort(form.direction * dates)
        kinds = np.array([(each.role, bool(each.name)) for each in found])
        roles = kinds.repeat([each.dates.shape[1] for each in found], axis=0)
    stops, counts = np.zeros((count, dates.shape[1] + 2), STOP), np.empty(count, np.int64)
    kept, times = np.empty((count, len(save) + 1), np.int64), np.empty((count, len(save) + 1))
    marks = np.empty((count, len(save) + 2, 4), np.int64)
    tree = np.empty((FIRST_ACTION + dates.size, 2), np.int64)
    holds, first_actions, subsets = _throughout(form)
    row, column, size = merge(
        spans,
        form.direction,
        holds,
        dates,
        order,
        roles,
        stops,
        counts,
        kept,
        times,
        marks,
        tree,
    )
    if row >= 0:
        raise members.refusal(row, _complaint(form, spans[row], found, dates[row], column))
    actions = list(first_actions)
    for parent, event in tree[FIRST_ACTION:size].tolist():
        actions.append(actions[parent]._replace(events=(*actions[parent].events, event)))
    knots = _tabulated(form, members) if members.has_tables else None
    if found:
        stops = np.ascontiguousarray(stops[:, : counts.max()])
    if _has_windows(form):
        whole = EventSchedule(form, members, stops, counts, kept, times, (), actions, knots)
        actions, subsets = _apply_windows(whole, marks)
    for rows in groups(marks):
        *output_times, first = (
            OutputTime(actions[k], bool(is_start), subsets[holds], subsets[held])
            for k, is_start, holds, held in marks[rows[0]].tolist()
        )
        own = form if first.action is NOTHING else starting_from(form, first.action)
        alike = EventSchedule(
            own, members, stops, counts, kept, times, output_times, actions, knots
        )
        yield rows, alike if rows.size == count else alike.take(rows)
