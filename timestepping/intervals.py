"""One member's time grid as schemes see it, handed out a block of steps at a time."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from parabolix.errors import ProblemError
from parabolix.grids.time.steps import Plan, substep
from parabolix.grids.time.stops import CEILINGS, FLOORS
from parabolix.jit.compilation import Array, routine
from parabolix.operators.system import Timeline
from parabolix.operators.tolerances import SAME_TIME

FINAL_SUBSTEPS = 4
"""A moving exercise boundary or a moving balance excites high frequencies at every step, and
Crank–Nicolson keeps them. Taking a last step in this many damped pieces removes them."""


class Step(NamedTuple):
    """`size` is positive whichever way time runs."""

    start: float
    end: float
    size: float

    def between(self, before: Array, after: Array, t: float) -> Array:
        """The state at time t on the straight line between those at the two ends."""
        share = (t - self.start) / (self.end - self.start)
        return after if share == 1 else before if share == 0 else before + share * (after - before)


class Block(NamedTuple):
    """Consecutive steps: one more time than sizes. Damped ones are backward Euler substeps."""

    times: Array
    sizes: Array
    damped: NDArray[np.bool_]


def steps_of(block: Block, first: int = 0) -> Iterator[tuple[Step, bool]]:
    """A block's steps from this one on, each with whether it is damped."""
    times, sizes, damped = (array[first:].tolist() for array in block)
    return zip(map(Step, times, times[1:], sizes), damped, strict=True)


@routine
def _fill(
    interval: np.void, given: Array, first: int, halved: int, final: int, block: Block
) -> None:
    times, sizes, damped = block
    for k in range(sizes.size):
        times[k], times[k + 1], sizes[k], pieces = substep(
            interval, given, first + k, halved, final
        )
        damped[k] = pieces > 1


class TimeInterval:
    """The steps between two stops. If it is `rough`, the solution may start non-smooth."""

    def __init__(self, record: np.void, given: Array) -> None:
        self._record, self._given = record, given
        self.start, self.end = float(record["start"]), float(record["end"])
        self.count, self.rough = int(record["count"]), bool(record["is_rough"])
        holds = int(record["is_constrained"])
        self.sides = tuple(side for side, flag in enumerate((FLOORS, CEILINGS)) if holds & flag)
        """0 if an obstacle holds throughout, and 1 if a ceiling does."""
        self.constrained = bool(holds)
        self.given = given if record["given"] >= 0 else None

    def levels(self, first: int, last: int) -> tuple[Array, Array]:
        """The times from level `first` to `last`, and the sizes between."""
        times, sizes, _ = self._block(first, last, 0, 0)
        times[0] = self.start if first == 0 else times[0]
        times[-1] = self.end if last == self.count else times[-1]
        return times, sizes

    def _block(self, first: int, last: int, halved: int, final: int) -> Block:
        halved = min(halved, self.count - (final > 0))
        low, high = first + min(first, halved), last + min(last, halved)
        count = high - low + (max(final - 1, 0) if last == self.count else 0)
        block = Block(np.empty(count + 1), np.empty(count), np.empty(count, bool))
        _fill(self._record, self._given, low, halved, final, block)
        return block

    def blocks(self, length: int, damped_steps: int, final_substeps: int) -> Iterator[Block]:
        """The first `damped_steps` steps are halved; the last is split in `final_substeps`."""
        final_substeps = FINAL_SUBSTEPS if self._record["ends_damped"] else final_substeps
        for first in range(0, self.count, length):
            last = min(first + length, self.count)
            yield self._block(first, last, int(damped_steps), final_substeps)


def intervals_of(plan: Plan) -> list[TimeInterval]:
    """The first member's time intervals."""
    return [
        TimeInterval(record, plan.given) for record in plan.time_intervals[0] if record["count"]
    ]


def damped_blocks(
    time_intervals: Sequence[TimeInterval], damping: int, length: int
) -> Iterator[tuple[TimeInterval, Iterator[Block]]]:
    """Each interval with its steps, in blocks of this length.

    After each rough stop, `damping` half-steps of backward Euler remove the high frequencies that
    Crank–Nicolson would keep. That is Rannacher's damping.
    """
    to_damp = 0
    for interval in time_intervals:
        to_damp = damping // 2 if interval.rough else to_damp
        is_final = interval is time_intervals[-1] and interval.constrained and damping > 0
        yield interval, interval.blocks(length, to_damp, FINAL_SUBSTEPS if is_final else 0)
        to_damp = max(0, to_damp - interval.count)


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


def count_if_constant(time_intervals: list[TimeInterval]) -> int | None:
    """The number of steps, or None if their sizes differ."""
    sizes = []
    for interval in time_intervals:
        between = interval.levels(
            0, interval.count if interval.given is not None else min(interval.count, 2)
        )[1]
        sizes += [between.min(), between.max()]
    if not sizes or max(sizes) - min(sizes) > 1e-9 * max(sizes):
        return None
    return sum(interval.count for interval in time_intervals)
