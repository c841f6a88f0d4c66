"""Where a march keeps its states, so that it can be gone through backward in little memory.

From the latest checkpoint, the steps left are marched again: all of their states are kept if they
fit, and else one more checkpoint is set. The strides are binomial, as in Griewank's "revolve".
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from parabolix.jit.lanes import generic

State = TypeVar("State")
_FEWEST = 20
_FREE_BYTES = 2**20
"""So much is not worth repeating steps for."""


def states_to_keep(steps: int, state_bytes: int) -> int:
    """With this many, a step is taken twice at most; or three times, from 2000 steps or so."""
    return min(steps + 1, max(_FEWEST + math.isqrt(steps), _FREE_BYTES // state_bytes))


@generic
def stride(length: int, free: int) -> int:
    """The steps to the next checkpoint, if `length` of them are left and only `free` states fit."""
    in_two_passes = free * (free + 1) // 2
    if length <= in_two_passes:
        return min(free, length - (free - 1))
    return min(in_two_passes, length - (in_two_passes - free))


def in_reverse(
    first: State, steps: int, kept: int, advance: Callable[[int, int, State], Sequence[State]]
) -> Iterator[tuple[int, State, State]]:
    """Each step from the last to the first, with the states before and after it.

    `advance` takes a step, a limit and the state before that step. It gives the states after one
    step or more, up to so many. No more than `kept` states are held at once.
    """
    positions, states = [0], [first]
    while steps > 0:
        start, free = positions[-1], kept - len(states)
        if steps - start > free:
            stop, state = start + stride(steps - start, free), states[-1]
            while start < stop:
                taken = advance(start, max(1, min(stop - start, free - 1)), state)
                start, state = start + len(taken), taken[-1]
                del taken
            positions.append(stop)
            states.append(state)
            continue
        while (step := start + len(states) - len(positions)) < steps:
            states += advance(step, steps - step, states[-1])
        for step in range(steps - 1, start - 1, -1):
            after = states.pop()
            yield step, states[-1], after
        steps = positions.pop()
        states.pop()
