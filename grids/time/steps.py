"""Time grids: how many steps each member takes between its stops, and where they fall."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from parabolix.errors import ProblemError, whole_number
from parabolix.grids.time.dates import EventSchedule
from parabolix.jit.compilation import Array, Integers, routine, subroutine
from parabolix.operators.tolerances import SAME_TIME
from parabolix.symbolic.binding.batch import Rows
from parabolix.symbolic.conditions import OpenEnd, Transparent
from parabolix.symbolic.form import Form, once_per_form

INTERVAL = np.dtype(
    [
        *((name, float) for name in ("start", "end", "sliver")),
        # Level n lies at origin + reach·(low + n·stride)**power, unless the times are given.
        *((name, float) for name in ("origin", "reach", "low", "stride", "power")),
        ("given", np.int64),  # The index of its first inner level among those times, or -1.
        ("count", np.int64),  # 0 past a member's last interval.
        ("action", np.int64),
        ("is_rough", bool),
        ("is_constrained", np.int8),  # As `holds` of a stop.
        ("ends_damped", bool),
    ],
    align=True,
)
"""The steps between two stops. Data may jump at a stop, so it is read a `sliver` away."""
_NOT_GIVEN = np.zeros(0)


@dataclass(frozen=True)
class Steps:
    """`count` steps at the times (n / count)**power of each stretch between events."""

    count: int
    power: float = 1.0

    def __post_init__(self) -> None:
        whole_number(self.count, "The number of steps", 1)
        if not 1 <= self.power <= 4:
            raise ProblemError(f"Steps needs a power from 1 to 4; got {self.power}.")


class Nested(NamedTuple):
    """Steps that nest: each member's `coarse`, at least `fewest` an interval, cut in
    `refinement`."""

    coarse: Integers
    fewest: int = 3
    refinement: int = 1
    power: float = 2.0
    """The grading under an obstacle."""
    free_power: float = 1.0
    """The grading elsewhere."""
    grades_once: bool = False
    """Whether `power` holds only from where the obstacle starts to the first rough stop."""
    ends_damped: bool = False
    """Whether the last step before each kept time is taken in damped pieces."""
    times: Array = _NOT_GIVEN
    """For a single member: all its inner levels, in place of the counts above."""

    def take(self, rows: Rows) -> Nested:
        return self._replace(coarse=self.coarse[rows])


class Plan(NamedTuple):
    """A row of `time_intervals` for each member, which take `total` steps; any `given` times are
    shared."""

    time_intervals: NDArray[np.void]
    given: Array
    total: int


@subroutine
def _offset(interval: np.void, given: Array, level: int) -> float:
    if interval["given"] >= 0:
        inner = 0 < level < interval["count"]
        end = interval["end"] if level else interval["start"]
        return float(given[interval["given"] + level - 1] if inner else end)
    s, power = interval["low"] + interval["stride"] * level, interval["power"]
    return float(interval["reach"] * (s if power == 1 else s * s if power == 2 else s**power))


@subroutine
def substeps(interval: np.void, halved: int, final: int) -> int:
    """The number of substeps, if the first steps are `halved` and the last has `final` pieces."""
    count: int = interval["count"]
    return count + min(halved, count - (final > 0)) + max(final - 1, 0)


@subroutine
def substep(
    interval: np.void, given: Array, index: int, halved: int, final: int
) -> tuple[float, float, float, int]:
    """A substep's start, end and size, and the number of pieces that its step is cut in."""
    count = interval["count"]
    halved = min(halved, count - (final > 0))
    k, piece, pieces = index - halved, 0, 1
    if index < 2 * halved:
        k, piece, pieces = index >> 1, index & 1, 2
    elif final and k >= count - 1:
        k, piece, pieces = count - 1, k - count + 1, final
    before, after = _offset(interval, given, k), _offset(interval, given, k + 1)
    step = (after - before) / pieces
    start = interval["origin"] + (before + piece * step)
    end = interval["origin"] + (after if piece == pieces - 1 else before + (piece + 1) * step)
    if interval["power"] == 1 and interval["given"] < 0:
        # Equal steps are equal to the last digit, and so share a factorisation.
        step = (interval["end"] - interval["start"]) / count / pieces
    start = interval["start"] + interval["sliver"] if index == 0 else start
    end = interval["end"] - interval["sliver"] if k == count - 1 and piece == pieces - 1 else end
    return start, end, abs(step), pieces


@routine
def _share(
    stops: NDArray[np.void],
    counts: Integers,
    kept: Integers,
    steps: Nested,
    is_given: bool,
    time_intervals: NDArray[np.void],
) -> int:
    total, given = 0, steps.times
    for row in range(len(stops)):
        own, last, inner = stops[row], counts[row] - 1, 0
        first, span = own[0]["time"], abs(own[last]["time"] - own[0]["time"])
        direction = 1.0 if own[last]["time"] >= first else -1.0
        sliver = direction * min(4 * np.spacing(abs(first) + abs(own[last]["time"])), span)
        origin = reach = 0.0
        is_graded = True
        for k in range(last):
            interval, start, end = time_intervals[row, k], own[k]["time"], own[k + 1]["time"]
            if own[k]["is_rough"]:
                goal = k + 1
                while not own[goal]["is_rough"]:
                    goal += 1
                origin, reach = start, own[goal]["time"] - start
                is_graded = not (steps.grades_once and k and own[k - 1]["holds"])
            interval["start"], interval["end"], interval["sliver"] = start, end, sliver
            interval["is_rough"], interval["action"] = (
                own[k]["is_rough"],
                own[k]["action"] if k else 0,
            )
            interval["is_constrained"] = own[k]["holds"] & own[k + 1]["holds"]
            if is_given:
                while inner < given.size and direction * (given[inner] - start) <= SAME_TIME * span:
                    inner += 1
                interval["given"] = inner
                while inner < given.size and direction * (end - given[inner]) > SAME_TIME * span:
                    inner += 1
                interval["count"] = inner - interval["given"] + 1
            else:
                power = (
                    steps.power if interval["is_constrained"] and is_graded else steps.free_power
                )
                low = ((start - origin) / reach) ** (1 / power)
                high = ((end - origin) / reach) ** (1 / power)
                before, coarse = abs(origin - first), steps.coarse[row]
                share = np.rint(coarse * (before + high * abs(reach)) / span)
                share -= np.rint(coarse * (before + low * abs(reach)) / span)
                interval["count"] = steps.refinement * max(steps.fewest, int(share))
                interval["origin"], interval["reach"], interval["power"] = origin, reach, power
                interval["low"], interval["stride"], interval["given"] = (
                    low,
                    (high - low) / interval["count"],
                    -1,
                )
            total += interval["count"]
        for stop in kept[row]:
            time_intervals[row, max(stop - 1, 0)]["ends_damped"] |= steps.ends_damped and stop > 0
    return total


@once_per_form
def _has_memory(form: Form) -> bool:
    ends = (end for pair in form.hints.ends for end in pair)
    return any(isinstance(end, OpenEnd) and not isinstance(end, Transparent) for end in ends)


@once_per_form
def _has_moving_balance(form: Form) -> bool:
    """Whether fast modes follow a balance that changes with time."""
    forcing = (form.hints.rates.source, *(end.data for end in form.hints.relations))
    weights = (weight for end in form.hints.relations for weight in end.weights)
    return any(forcing) and sp.Tuple(*forcing, *weights, *form.hints.coefficients).has(form.time)


def may_ring(schedule: EventSchedule) -> bool:
    """Whether fast modes may be excited where no damping follows, so Crank–Nicolson keeps them.

    After a saved time, the steps may be far longer than those that were damped.
    """
    form = schedule.form
    is_abrupt = schedule.members.has_tables or schedule.stops.shape[1] > 2
    is_excited = schedule.kept.shape[1] > 1 or (is_abrupt and _has_moving_balance(form))
    return is_excited and len(form.space) == 1 and not _has_memory(form)


def usual_steps(schedule: EventSchedule) -> Nested:
    base = 200 if len(schedule.form.space) == 1 else 100
    inner = np.arange(schedule.stops.shape[1]) < schedule.counts[:, None] - 1
    counts = base + 4 * (schedule.stops["is_own"] & inner)[:, 1:].sum(axis=1)
    return Nested(counts, fewest=1)


def plan(schedule: EventSchedule, steps: Any, *, is_graded: bool) -> Plan:
    """Shares the steps among the intervals. Without `is_graded`, only `Steps` may grade them."""
    is_given = False
    if steps is None or isinstance(steps, Nested):
        steps = steps or usual_steps(schedule)
        steps, is_given = steps if is_graded else steps._replace(power=1.0), steps.times.size > 0
    else:
        totals = np.zeros(schedule.members.count, np.int64)
        if isinstance(steps, Steps):
            totals[:], power = steps.count, float(steps.power)
            steps = Nested(totals, 1, 1, power, power)
        elif not isinstance(steps, int) and np.ndim(steps) > 0:
            steps, is_given = Nested(totals, times=_inner_times(steps, schedule)), True
        else:
            totals[:] = whole_number(steps, "steps", 1)
            steps = Nested(totals, 1, 1, 2.0 if is_graded else 1.0)
    time_intervals = np.zeros(schedule.stops.shape, INTERVAL)
    total = _share(schedule.stops, schedule.counts, schedule.kept, steps, is_given, time_intervals)
    return Plan(time_intervals, steps.times, total)


def _inner_times(steps: Any, schedule: EventSchedule) -> Array:
    try:
        times = np.array(steps, dtype=float)
    except (TypeError, ValueError):
        raise ProblemError(f"steps must be a number or an array of times; got {steps!r}.") from None
    gaps = np.diff(times) if times.ndim == 1 else np.zeros(0)
    if gaps.size == 0 or not ((gaps > 0).all() or (gaps < 0).all()):
        raise ProblemError("The times in steps= must be at least two, sorted and all different.")
    times = times if gaps[0] * schedule.form.direction > 0 else times[::-1]
    start, end = schedule.starts, schedule.times[:, -1]
    fits = np.maximum(abs(times[0] - start), abs(times[-1] - end)) <= 1e-9 * abs(end - start)
    for row in np.flatnonzero(~fits).tolist():
        low, high = sorted((start[row], end[row]))
        raise schedule.members.refusal(
            row,
            f"The times in steps= must run from {low:g} to {high:g}; they run from "
            f"{times.min():g} to {times.max():g}.",
        )
    return times[1:-1].copy()
