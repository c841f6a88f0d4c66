"""Time grids: which steps are taken, handed out a block at a time."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from parabolix.errors import ProblemError, whole_number
from parabolix.operators.compilation import Array, kernel
from parabolix.operators.system import SAME_TIME, Timeline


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
    """Steps that nest: a plan of `coarse`, at least `fewest` a leg, cut in `refinement`."""

    coarse: int
    fewest: int = 3
    refinement: int = 1
    graded: bool = True


class Step(NamedTuple):
    """`size` is positive whichever way time runs."""

    start: float
    end: float
    size: float


class Block(NamedTuple):
    """Consecutive steps: one more time than sizes. Damped ones are backward Euler substeps."""

    times: Array
    sizes: Array
    damped: Any


@kernel
def _graded(first: float, stride: float, count: int, power: float, reach: float) -> Array:
    offsets = np.empty(count)
    for k in range(count):
        offsets[k] = reach * (first + stride * k) ** power
    return offsets


@kernel
def _split(
    offsets: Array, origin: float, size: float, halved: int, final: int
) -> tuple[Array, Array, Any]:
    """A `Block` with its first steps halved, and its last in `final` pieces.

    A `size` other than zero is that of every step, which rounding then does not tell apart.
    """
    steps = offsets.size - 1
    most = steps + halved + final
    times, sizes, damped, n = np.empty(most + 1), np.empty(most), np.empty(most, np.bool_), 0
    for k in range(steps):
        pieces = final if final and k == steps - 1 else 2 if k < halved else 1
        piece = (offsets[k + 1] - offsets[k]) / pieces
        for j in range(pieces):
            times[n], sizes[n] = origin + (offsets[k] + j * piece), size / pieces or abs(piece)
            damped[n] = pieces > 1
            n += 1
    times[n] = origin + offsets[steps]
    return times[: n + 1], sizes[:n], damped[:n]


@dataclass
class Leg:
    """The steps between two stops. Level n lies at origin + reach·s**power, s evenly spaced."""

    timeline: Timeline
    start: float
    end: float
    count: int
    rough: bool
    """Whether the solution may be non-smooth at the start."""
    constrained: bool
    origin: float
    reach: float
    power: float = 1.0
    given: Array | None = None

    def levels(self, first: int, last: int) -> tuple[Array, Array]:
        """The times from level `first` to `last`, and the sizes between."""
        return self._block(first, last, 0, 0)[:2]

    def _block(self, first: int, last: int, halved: int, final: int) -> Block:
        if self.given is not None:
            return Block(*_split(self.given[first : last + 1].copy(), 0.0, 0.0, halved, final))
        low = ((self.start - self.origin) / self.reach) ** (1 / self.power)
        stride = (((self.end - self.origin) / self.reach) ** (1 / self.power) - low) / self.count
        offsets = _graded(low + stride * first, stride, last - first + 1, self.power, self.reach)
        size = abs(self.end - self.start) / self.count if self.power == 1 else 0.0
        return Block(*_split(offsets, self.origin, size, halved, final))

    def blocks(self, length: int, damped_steps: int, final_substeps: int) -> Iterator[Block]:
        """The first `damped_steps` steps are halved; the last is split in `final_substeps`."""
        for first in range(0, self.count, length):
            last = min(first + length, self.count)
            halved = max(0, min(damped_steps, last) - first)
            block = self._block(first, last, halved, final_substeps if last == self.count else 0)
            if first == 0:
                block.times[0] = self.timeline.just_after(self.start)
            if last == self.count:
                block.times[-1] = self.timeline.just_before(self.end)
            yield block


def snap(time: Any, timeline: Timeline, what: str) -> float:
    """`time` as a float within the span, moved onto a stop that differs only by rounding."""
    try:
        value = float(time)
    except (TypeError, ValueError):
        raise ProblemError(f"{what} must be a number; got {time!r}.") from None
    for stop in (timeline.start, timeline.end, *timeline.stops):
        if abs(value - stop) <= SAME_TIME * timeline.span:
            return stop
    low, high = sorted((timeline.start, timeline.end))
    if not low <= value <= high:
        raise ProblemError(f"{what} {value:g} is outside the time span [{low:g}, {high:g}].")
    return value


def plan(timeline: Timeline, steps: Any, saved: Iterable[float] = (), *, graded: bool) -> list[Leg]:
    """Shares the steps among the legs."""
    given, fewest, refinement = None, 1, 1
    if isinstance(steps, Nested):
        steps, fewest, refinement, graded = steps
    elif not isinstance(steps, Steps | int) and np.ndim(steps) > 0:
        given = _given_times(steps, timeline)
    elif not isinstance(steps, Steps):
        steps = whole_number(steps, "steps", 1)
    if timeline.span == 0:
        return []
    backward, total = timeline.direction < 0, steps.count if isinstance(steps, Steps) else steps
    rough = {timeline.start, timeline.end, *(t for t, kink in timeline.stops.items() if kink)}
    stops = sorted({*rough, *timeline.stops, *saved}, reverse=backward)
    legs = []
    for origin, goal in pairwise(sorted(rough, reverse=backward)):
        constrained = timeline.holds_obstacle((origin + goal) / 2)
        power = (
            float(steps.power)
            if isinstance(steps, Steps)
            else 2.0
            if graded and constrained
            else 1.0
        )
        reach = goal - origin
        for start, end in pairwise(stops[stops.index(origin) : stops.index(goal) + 1]):
            levels = None
            if given is None:
                low, high = (((t - origin) / reach) ** (1 / power) for t in (start, end))
                before, share = abs(origin - timeline.start), abs(reach)
                marks = [round(total * (before + s * share) / timeline.span) for s in (low, high)]
                count = refinement * max(fewest, marks[1] - marks[0])
            else:
                margin = SAME_TIME * timeline.span
                inside = (given > min(start, end) + margin) & (given < max(start, end) - margin)
                levels = np.r_[start, given[inside], end]
                count = levels.size - 1
            legs.append(
                Leg(
                    timeline,
                    start,
                    end,
                    count,
                    start == origin,
                    constrained,
                    origin,
                    reach,
                    power,
                    levels,
                )
            )
    return legs


def count_if_constant(legs: list[Leg]) -> int | None:
    """The number of steps, or None if their sizes differ."""
    sizes = []
    for leg in legs:
        between = leg.levels(0, leg.count if leg.given is not None else min(leg.count, 2))[1]
        sizes += [between.min(), between.max()]
    if not sizes or max(sizes) - min(sizes) > 1e-9 * max(sizes):
        return None
    return sum(leg.count for leg in legs)


def _given_times(steps: Any, timeline: Timeline) -> Array:
    try:
        times = np.array(steps, dtype=float)
    except (TypeError, ValueError):
        raise ProblemError(f"steps must be a number or an array of times; got {steps!r}.") from None
    gaps = np.diff(times) if times.ndim == 1 else np.zeros(0)
    if gaps.size == 0 or not ((gaps > 0).all() or (gaps < 0).all()):
        raise ProblemError("The times in steps= must be at least two, sorted and all different.")
    times = times if gaps[0] * timeline.direction > 0 else times[::-1]
    mismatch = max(abs(times[0] - timeline.start), abs(times[-1] - timeline.end))
    if not mismatch <= 1e-9 * timeline.span:
        low, high = sorted((timeline.start, timeline.end))
        raise ProblemError(
            f"The times in steps= must run from {low:g} to {high:g}; they run from "
            f"{times.min():g} to {times.max():g}."
        )
    times[0], times[-1] = timeline.start, timeline.end
    return times
