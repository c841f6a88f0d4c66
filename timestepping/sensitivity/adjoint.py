"""The backward march of any system: its steps are repeated from checkpoints, and transposed."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing

from parabolix.jit.compilation import Array
from parabolix.operators.pullback import Pullback
from parabolix.operators.system import System
from parabolix.timestepping.intervals import TimeInterval, damped_blocks, steps_of
from parabolix.timestepping.method import Method
from parabolix.timestepping.schemes.base import Scheme
from parabolix.timestepping.sensitivity.checkpoints import in_reverse, states_to_keep
from parabolix.timestepping.sensitivity.linear_reversal import linear_reversal
from parabolix.timestepping.sensitivity.newton_reversal import newton_reversal
from parabolix.timestepping.sensitivity.reversal import Checkpoint, Placed

REPEATS_WITHIN = 1e-8
"""A repeated march must arrive where the run did, relative to the largest value."""


def _steps_until(
    time_intervals: Sequence[TimeInterval], scheme: Scheme, end: float
) -> Iterator[Placed]:
    longest = max((interval.count for interval in time_intervals), default=1)
    for interval, (block,) in damped_blocks(time_intervals, scheme.damping, longest):
        if interval.start == end:
            return
        for k, (step, is_damped) in enumerate(steps_of(block)):
            yield Placed(step, is_damped, interval, k == 0)


def march_back(
    system: System,
    time_intervals: Sequence[TimeInterval],
    method: Method,
    *,
    end: float,
    state: Array,
    weights: Array,
    pullback: Pullback,
    report: Callable[[float], None],
) -> Array | None:
    """Takes weights on the `state` at the stop `end` to the initial state. None if it cannot."""
    assert method.scheme is not None
    if not (steps := list(_steps_until(time_intervals, method.scheme, end))):
        return weights
    reversible = newton_reversal if method.uses_newton else linear_reversal
    if (march := reversible(system, method, steps, pullback)) is None:
        return None
    kept, weights = states_to_keep(len(steps), weights.nbytes), weights.copy()
    with closing(march):
        for index, before, after in in_reverse(
            Checkpoint(system.initial), len(steps), kept, march.advance
        ):
            is_last = index == len(steps) - 1
            if is_last and not abs(after.u - state).max() <= REPEATS_WITHIN * abs(state).max():
                return None
            weights = march.reverse(index, after, weights)
            if index and steps[index].opens_interval:
                weights = pullback.events(steps[index].interval.start, before.u, weights)
            report(steps[index].step.size)
    return weights
