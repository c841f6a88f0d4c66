"""The backward march of a linear system, under any scheme that is written against `Workspace`."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from copy import deepcopy
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from parabolix.jit.compilation import Array
from parabolix.operators.system import System
from parabolix.solvers.obstacle import Complementarity, Exact, ObstacleMethod
from parabolix.solvers.protocol import Backend
from parabolix.timestepping.intervals import FINAL_SUBSTEPS, Step, TimeInterval
from parabolix.timestepping.march import _checked
from parabolix.timestepping.schemes.base import Scheme
from parabolix.timestepping.schemes.trbdf2 import TRBDF2
from parabolix.timestepping.sensitivity.checkpoints import in_reverse, states_to_keep
from parabolix.timestepping.sensitivity.recording import (
    AFTER,
    BEFORE,
    FINISHED,
    STAGE,
    Kind,
    Operation,
    Recorder,
)
from parabolix.timestepping.sensitivity.reversal import (
    Owed,
    Pullback,
    Seen,
    TransposedWorkspace,
    reverse,
)
from parabolix.timestepping.unsplit import UnsplitWorkspace, outlasts_its_modes
from parabolix.timestepping.workspace import Rule, Workspace

REPEATS_WITHIN = 1e-8
"""A repeated march must arrive where the run did, relative to the largest value."""


class MarchPullback(Pullback, Protocol):
    def events(self, t: float, u: Array, weights: Array) -> Array: ...

    def data(self, weights: Array) -> None: ...


class Placed(NamedTuple):
    """A step of a march, and the interval that it lies in."""

    step: Step
    is_damped: bool
    interval: TimeInterval
    opens_interval: bool

    def rule(self, scheme: Scheme) -> Rule:
        return scheme.damped_step if self.is_damped else scheme.step


def steps_until(
    time_intervals: Sequence[TimeInterval], scheme: Scheme, end: float
) -> Iterator[Placed]:
    """Those that `march` takes up to a stop."""
    to_damp = 0
    for interval in time_intervals:
        if interval.start == end:
            return
        to_damp = scheme.damping // 2 if interval.rough else to_damp
        is_final = interval is time_intervals[-1] and interval.constrained and scheme.damping > 0
        (block,) = interval.blocks(interval.count, to_damp, FINAL_SUBSTEPS if is_final else 0)
        times, sizes, damped = (array.tolist() for array in block)
        for k, size in enumerate(sizes):
            yield Placed(Step(times[k], times[k + 1], size), damped[k], interval, k == 0)
        to_damp = max(0, to_damp - interval.count)


def arrives(state: Array, expected: Array) -> bool:
    return bool(np.abs(state - expected).max() <= REPEATS_WITHIN * np.abs(expected).max())


class _Recorded(NamedTuple):
    """A step's operations, and the numbers of the level before and after a date's events."""

    earlier: int
    level: int
    operations: list[Operation]


def _record(recorder: Recorder, scheme: Scheme, steps: Sequence[Placed]) -> list[_Recorded]:
    w, level, recorded = np.zeros(recorder.system.size), -1, []
    for placed in steps:
        earlier = level
        if placed.opens_interval:
            level = recorder.renew(w)
            recorder.begin_interval(placed.interval.constrained, placed.interval.rough)
        recorded.append(
            _Recorded(earlier, level, recorder.operations(placed.rule(scheme), placed.step, w))
        )
        level = recorded[-1].operations[-1].result
    return recorded


def _is_built_in(scheme: Scheme) -> bool:
    return type(scheme).__module__.startswith("parabolix.")


def _recording(
    system: System, scheme: Scheme, method: ObstacleMethod, steps: Sequence[Placed]
) -> list[_Recorded] | None:
    """None for a user's scheme that does more with its vectors than to combine them."""
    if _is_built_in(scheme):
        return _record(Recorder(system, method), scheme, steps)
    try:
        # Other unit vectors show whatever is not linear, goes by position or looks too far back.
        first = _record(Recorder(system, method), deepcopy(scheme), steps)
        second = _record(Recorder(system, method, length=251, unit=-4.0), deepcopy(scheme), steps)
    except Exception:  # The stand-ins lack what it asked for, and that may raise anything.
        return None

    def sums(recorded: list[_Recorded]) -> Iterator[tuple[Kind, dict[int, float]]]:
        for operation in (operation for step in recorded for operation in step.operations):
            yield operation.kind, dict(zip(operation.sources, operation.weights, strict=True))

    return first if list(sums(first)) == list(sums(second)) else None


class _State(NamedTuple):
    """All that a march carries on after a step, and what its reversal must see of that step."""

    u: Array
    multipliers: Any
    memory: Any
    """A user's scheme with its scratch vectors."""
    seen: Seen | None


class _ForwardReplay:
    """Takes any step of a march again."""

    def __init__(self, work: Workspace, scheme: Scheme, steps: Sequence[Placed]) -> None:
        self._work, self._scheme, self._steps = work, scheme, steps
        memory: Any = None if _is_built_in(scheme) else (scheme, {})
        self.first = _State(work.system.initial, None, memory, None)

    def advance(self, index: int, _most: int, state: _State) -> list[_State]:
        work, scheme, before = self._work, self._scheme, state.u
        step, _, interval, opens_interval = placed = self._steps[index]
        if state.memory is not None:
            scheme, work._vectors = deepcopy(state.memory)
        work.constrained, work.multiplier = interval.constrained, None
        if state.multipliers is not None:
            work.multiplier, work.earlier_multiplier = (each.copy() for each in state.multipliers)
        if opens_interval:
            before = work.system.after_events(interval.start, before.copy())
            work.begin_interval(interval.constrained, interval.rough)
        work.begin_step(step)
        u = before.copy()
        work.take(placed.rule(scheme), step, u)
        states = {BEFORE: before, AFTER: u, FINISHED: u}
        if interval.constrained and not isinstance(work.method, Complementarity):
            states[AFTER] = u.copy()
        elif interval.constrained and isinstance(scheme, TRBDF2):
            states[STAGE] = work.vector(0).copy()
        work.finish_step(step, u)
        multipliers = (
            None if work.multiplier is None else (work.multiplier, work.earlier_multiplier)
        )
        memory = None if state.memory is None else (scheme, work._vectors)
        return [_State(u, multipliers, memory, Seen(states, work.held_midway))]


def _schemes(system: System, scheme: Any, method: Any) -> Iterator[tuple[Scheme, ObstacleMethod]]:
    """Those that `march` may have ended with."""
    may_unsplit = scheme is None and method is None and len(system.shape) > 1
    if not (may_unsplit and outlasts_its_modes(system)):
        yield _checked(system, scheme, method)
    if may_unsplit:
        yield TRBDF2(), Exact()


def march_back(
    system: System,
    time_intervals: Sequence[TimeInterval],
    scheme: Scheme | None,
    backend: Backend,
    method: ObstacleMethod | None,
    *,
    end: float,
    state: Array,
    seed: Array,
    pullback: MarchPullback,
    report: Callable[[float], None],
) -> bool:
    """Takes weights on the `state` at the stop `end` back to the start. False if it cannot."""
    for chosen, how in _schemes(system, scheme, method):
        steps = list(steps_until(time_intervals, chosen, end))
        if not steps:
            pullback.data(seed)
            return True
        if (recorded := _recording(system, chosen, how, steps)) is None:
            return False
        is_unsplit = isinstance(chosen, TRBDF2) and len(system.shape) > 1
        work = (UnsplitWorkspace if is_unsplit else Workspace)(system, backend, how)
        back, replay = (
            TransposedWorkspace(system, backend, pullback),
            _ForwardReplay(work, chosen, steps),
        )
        owed: Owed = {recorded[-1].operations[-1].result: seed.copy()}
        kept = states_to_keep(len(steps), seed.nbytes)
        try:
            for index, before, after in in_reverse(replay.first, len(steps), kept, replay.advance):
                if index == len(steps) - 1 and not arrives(after.u, state):
                    break
                (earlier, level, operations), (step, _, interval, opens_interval) = (
                    recorded[index],
                    steps[index],
                )
                assert after.seen is not None
                back.begin_step(step)
                reverse(operations, owed, partial(back.transpose, after.seen))
                report(step.size)
                if index == 0:
                    pullback.data(owed.pop(level))
                    return True
                if opens_interval:
                    weights = pullback.events(interval.start, before.u, owed.pop(level))
                    owed[earlier] = owed.get(earlier, 0.0) + weights
        finally:
            work.close()
            back.close()
            if system.means:
                system.means.leave()
    return False
