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
    BACKWARD_WINDOW,
    FIRST_ACTION,
    HOLDS,
    OPENS,
    ROUGH,
    SAVED,
    SMOOTH,
    STOP,
    WINDOW,
    merge,
)
from parabolix.jit.compilation import Array, Integers
from parabolix.operators.system import Timeline
from parabolix.symbolic.batch import ParameterBatch, Rows, groups, padded
from parabolix.symbolic.bound import BoundProblem
from parabolix.symbolic.calculus.kinks import kinks_along
from parabolix.symbolic.form import Form, after_events, floored, once_per_form, starting_from
from parabolix.symbolic.knots import event_knots, knots_along

_NO_ROLES = np.zeros((0, 2), np.int64)


class Action(NamedTuple):
    """What happens on a date: its events, and whether the obstacle holds, or only now starts to."""

    events: tuple[int, ...] = ()
    is_floored: bool = False
    opens: bool = False

    def replacement(self, form: Form) -> sp.Expr:
        """The solution after the date, in terms of the unknown before it."""
        before = floored(form, form.identity) if self.opens else form.identity
        return after_events(form, before, self.events, self.is_floored)


NOTHING = Action()
_ROOT_ACTIONS = {0: NOTHING, HOLDS: Action((), True), OPENS: Action((), True, True)}


@dataclass
class Dates:
    """Those of one member. `events` has an entry for each on which the solution is replaced."""

    timeline: Timeline
    events: dict[float, Action]
    knots: Array | None

    def replacement(self, form: Form, t: float) -> sp.Expr:
        return self.events.get(t, NOTHING).replacement(form)

    def sample_times(self, form: Form) -> list[float]:
        """A few times inside every stretch on which the coefficients are smooth."""
        timeline = self.timeline
        if not form.varies_in_time:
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
    holds: bool
    """Whether the obstacle is in force then."""
    held: bool
    """Whether it was just before."""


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
    """Those of the coefficients' tables in time, sorted; one row may stand for all members."""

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
        """Those of the first member."""
        stops = self.stops[0, : self.counts[0]]
        times, held = stops["time"].tolist(), stops["time"][stops["holds"]].tolist()
        inner = stops[1:-1][stops["is_own"][1:-1]]
        timeline = Timeline(
            times[0],
            times[-1],
            dict(inner[["time", "is_rough"]].tolist()),
            (min(held), max(held)) if held else None,
        )
        pairs = zip(times, stops["action"].tolist(), strict=True)
        events = {t: self.actions[k] for t, k in pairs if k}
        return Dates(timeline, events, None if self.knots is None else self.knots[0])


class _Dated(NamedTuple):
    """Columns of dates with one role. If they have a `name`, they must lie within the span."""

    dates: Array
    role: int
    name: str = ""


@once_per_form
def _forcing(form: Form) -> tuple[sp.Expr, ...]:
    """Where one of these jumps in time, fast modes jump to a new balance, and must be damped."""
    return (*form.constraints, form.rates.source)


@once_per_form
def _time_kinks(form: Form) -> list[tuple[tuple[sp.Expr, ...], tuple[sp.Expr, ...], int]]:
    """Known dates and unsolved switches; first those that leave the solution smooth in space."""
    kinks = [
        (*kinks_along(sp.Tuple(*expressions), form.time, form.variables), role)
        for expressions, role in ((form.coefficients, SMOOTH), (_forcing(form), ROUGH))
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
    """Of dates that differ only by rounding, the one listed first stands for all."""
    found = []
    for index, (numbers, expressions, handles) in enumerate(
        _event_dates(form) if form.events else ()
    ):
        if numbers.size:
            found.append(_Dated(numbers, index, "The event at"))
        if expressions:
            found.append(_Dated(members.constants(expressions), index, "The event at"))
        found += [_Dated(event_knots(members.functions, name), index) for name in handles]
    if form.window != form.span:
        found.append(_Dated(members.constants(form.window), WINDOW, "The obstacle's window at"))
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
        found += [_Dated(k.points, SMOOTH) for k in along(form.coefficients, sharp=True)]
        found += [_Dated(k.points, ROUGH) for k in along(_forcing(form), sharp=True)]
        found += [_Dated(k.points, ROUGH) for k in along(form.constraints) if k.kind == "step"]
    if len(save):
        found.append(_Dated(np.array([[_number(t) for t in save]]), SAVED, "The time to save"))
    return found


def _number(time: Any) -> float:
    try:
        return float(time)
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
    if column == BACKWARD_WINDOW:
        first, last = dates[[each.role == WINDOW for each in owners]]
        return f"The obstacle's window ({first:g}, {last:g}) ends before it starts."
    name, t = owners[column].name, dates[column]
    if owners[column].role == SAVED:
        return f"{name} {t:g} is outside the time span [{low:g}, {high:g}]."
    return f"{name} {form.time} = {t:g} is outside the span [{low:g}, {high:g}]."


def _tabulated(form: Form, members: ParameterBatch) -> Array | None:
    found = [k.points for k in knots_along(form, members.values, form.coefficients, form.time)]
    if not found:
        return None
    is_shared = all(len(points) == 1 for points in found)
    return np.sort(np.concatenate(found, axis=1) if is_shared else members.beside(found))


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
    row, column, size = merge(
        spans,
        form.direction,
        form.obstacle is not None,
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
    actions = list(_ROOT_ACTIONS.values())
    for parent, event in tree[FIRST_ACTION:size].tolist():
        actions.append(actions[parent]._replace(events=(*actions[parent].events, event)))
    knots = _tabulated(form, members) if members.has_tables else None
    if found:
        stops = np.ascontiguousarray(stops[:, : counts.max()])
    for rows in groups(marks):
        *output_times, first = (
            OutputTime(actions[k], *rest) for k, *rest in marks[rows[0]].tolist()
        )
        own = form if first.action is NOTHING else starting_from(form, *first.action[:2])
        whole = EventSchedule(
            own, members, stops, counts, kept, times, output_times, actions, knots
        )
        yield rows, whole if rows.size == count else whole.take(rows)
