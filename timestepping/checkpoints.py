"""Where a march keeps its states, so that it can be gone through backward in little memory.

From the latest checkpoint, the steps left are marched again: all of their states are kept if they
fit, and else one more checkpoint is set. The strides are binomial, as in Griewank's "revolve".
"""

from __future__ import annotations

import math

from parabolix.operators.lanes import generic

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
